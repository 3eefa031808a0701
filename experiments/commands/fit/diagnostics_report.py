"""The part of a fit's report that shows its diagnostics."""

from functools import partial

from experiments.commands.fit import figures
from experiments.commands.fit.saved import (
    about_of,
    f_measure,
    interval,
    series_labels,
    settings_of,
)
from experiments.reports.labels import label_of, unit_of
from experiments.reports.parts import Chart, Grid, number
from experiments.storage.results import Results


def diagnostic_parts(results: Results) -> list[Chart | Grid]:
    """For each one that was run."""
    tables, parts = results.tables, list[Chart | Grid]()
    labels, measure = series_labels(results), f"F is {f_measure(results)}."
    if settings_of(results)["estimator"].get("mean_f_ages") is None:
        labels["f"], measure = "Directed F (per year)", "F is the sum of the directed fleets' own."
    if "retrospective.csv" in tables:
        parts.append(
            Chart(
                "retrospective",
                f"Refits without the last years. {measure}",
                partial(figures.peels, results.retrospective, labels),
            )
        )
        rows = [
            [labels[row.series], f"{row.rho:.2f}", f"{row.n_compared} of {row.n}"]
            for row in results.mohns_rho.itertuples()
            if row.series in labels
        ]
        parts.append(
            Grid(
                "Mohn's rho: the mean relative difference of each refit's last year from "
                "the full fit.",
                ["Series", "Rho", "Compared"],
                rows,
            )
        )
    if "mase.csv" in tables:
        rows = [
            [row["index"], number(row.mase, 2), f"{row.n_compared} of {row.n}"]
            for _, row in results.mase.iterrows()
        ]
        parts.append(
            Grid(
                "Hindcasts one year ahead. A MASE below 1 is better than repeating the last value.",
                ["Index", "MASE", "Compared"],
                rows,
            )
        )
    if "leave_one_out.csv" in tables:
        table = results.leave_one_out.fillna({"left_out": ""})
        caption = (
            "Refits without each survey. Where one stands apart, the fit rests on that survey."
        )
        if failed_fits := list(table.left_out[table.status != "converged"].unique()):
            caption += f" These did not converge: {', '.join(failed_fits)}."
        parts.append(Chart("leave-one-out", caption, partial(figures.left_out, table, labels)))
    if "profile.csv" in tables:
        size = results.profile.columns[0]
        label = f"{size} ({unit_of(size, about_of(results))})"
        failed = results.profile[size][results.profile.status != "converged"].nunique()
        caption = (
            f"Refits with {size} fixed. Terms that fall in opposite directions are in conflict."
            + " M is that of the last age, and the other ages keep in proportion." * (size == "M")
            + f" {failed} did not converge." * bool(failed)
        )
        parts.append(
            Chart(
                "profile",
                caption,
                partial(figures.profile, results.profile, size, label),
            )
        )
    if "jitter.csv" in tables:
        rows = [[row.outcome, str(row.fits)] for row in results.jitter.itertuples()]
        parts.append(
            Grid(
                "Refits from scattered starts. Any with a lower objective shows that this "
                "fit is not the best.",
                ["Objective", "Fits"],
                rows,
            )
        )
    if "self_test.csv" in tables:
        rows = [
            [
                label_of(row.quantity, about_of(results)["last_year"], 0),
                number(row["true"]),
                interval(row.rename({"median": "estimate"})),
                f"{row.n_converged} of {row.n}",
            ]
            for _, row in results.self_test.iterrows()
        ]
        parts.append(
            Grid(
                "Self-test: refits to data simulated from this fit, which should recover it.",
                ["", "This fit", "Median refit (95%)", "Converged"],
                rows,
            )
        )
    return parts
