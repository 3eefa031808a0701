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
from experiments.reports.parts import Chart, TextTable, number
from experiments.storage.results import Results


def diagnostic_parts(results: Results) -> list[Chart | TextTable]:
    """Return the charts and tables of each diagnostic that was run."""
    tables, parts = results.tables, list[Chart | TextTable]()
    labels, measure = series_labels(results), f"F is {f_measure(results)}."
    if settings_of(results)["estimator"].get("mean_f_ages") is None:
        labels["f"], measure = "Directed F (per year)", "F is the sum of the directed fleets' own."
    if "retrospective.csv" in tables:
        draw = partial(figures.peels, results.retrospective, labels)
        parts.append(Chart("retrospective", f"Refits without the last years. {measure}", draw))
        parts.append(_mohns_rho_grid(results, labels))
    if "mase.csv" in tables:
        parts.append(_hindcast_grid(results))
    if "leave_one_out.csv" in tables:
        parts.append(_leave_one_out_chart(results, labels))
    if "profile.csv" in tables:
        parts.append(_profile_chart(results))
    if "jitter.csv" in tables:
        parts.append(_jitter_grid(results))
    if "self_test.csv" in tables:
        parts.append(_self_test_grid(results))
    return parts


def _mohns_rho_grid(results: Results, labels: dict[str, str]) -> TextTable:
    """Return the table of Mohn's rho, for each series that has a label."""
    rows = [
        [labels[row.series], f"{row.rho:.2f}", f"{row.n_compared} of {row.n}"]
        for row in results.mohns_rho.itertuples()
        if row.series in labels
    ]
    caption = (
        "Mohn's rho: the mean relative difference of each refit's last year from the full fit."
    )
    return TextTable(caption, ["Series", "Rho", "Compared"], rows)


def _hindcast_grid(results: Results) -> TextTable:
    """Return the table of each index's mean absolute scaled error (MASE)."""
    rows = [
        [row["index"], number(row.mase, 2), f"{row.n_compared} of {row.n}"]
        for _, row in results.mase.iterrows()
    ]
    caption = "Hindcasts one year ahead. A MASE below 1 is better than repeating the last value."
    return TextTable(caption, ["Index", "MASE", "Compared"], rows)


def _leave_one_out_chart(results: Results, labels: dict[str, str]) -> Chart:
    """Return the chart of refits without each survey. Its caption names any that failed."""
    table = results.leave_one_out.fillna({"left_out": ""})
    caption = "Refits without each survey. Where one stands apart, the fit rests on that survey."
    if failed := list(table.left_out[table.status != "converged"].unique()):
        caption += f" These did not converge: {', '.join(failed)}."
    return Chart("leave-one-out", caption, partial(figures.left_out, table, labels))


def _profile_chart(results: Results) -> Chart:
    """Return the chart of the likelihood profile, whose parameter is its table's first column."""
    table, name = results.profile, results.profile.columns[0]
    caption = f"Refits with {name} fixed. Terms that fall in opposite directions are in conflict."
    if name == "M":
        caption += " M is that of the last age, and the other ages keep in proportion."
    if failed := table[name][table.status != "converged"].nunique():
        caption += f" {failed} did not converge."
    label = f"{name} ({unit_of(name, about_of(results))})"
    return Chart("profile", caption, partial(figures.profile, table, name, label))


def _jitter_grid(results: Results) -> TextTable:
    """Return the counts of refits that found a lower objective, the same, a higher or none."""
    rows = [[row.outcome, str(row.fits)] for row in results.jitter.itertuples()]
    caption = (
        "Refits from scattered starts. Any with a lower objective shows that this "
        "fit is not the best."
    )
    return TextTable(caption, ["Objective", "Fits"], rows)


def _self_test_grid(results: Results) -> TextTable:
    """Return the table of each quantity in the fit, beside its median among the refits."""
    rows = [
        [
            label_of(row.quantity, about_of(results)["last_year"], 0),
            number(row["true"]),
            interval(row.rename({"median": "estimate"})),
            f"{row.n_converged} of {row.n}",
        ]
        for _, row in results.self_test.iterrows()
    ]
    caption = "Self-test: refits to data simulated from this fit, which should recover it."
    return TextTable(caption, ["", "This fit", "Median refit (95%)", "Converged"], rows)
