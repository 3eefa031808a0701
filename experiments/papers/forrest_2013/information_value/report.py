"""The report of an `information-value` study."""

import math
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from estimators.smooth.hessians import Z_95
from experiments.kinds.simulation import error_figures
from experiments.kinds.simulation.contrast_report import contrasts_of
from experiments.kinds.simulation.findings import alarms, cautions, convergence
from experiments.kinds.simulation.report import convergence_section, coverage_sections
from experiments.kinds.simulation.scenario_view import ScenarioView, in_words, label, views_of
from experiments.reports import style
from experiments.reports.parts import Chart, Section, TextTable, percent, quoted, with_error
from experiments.storage.results import Results
from operating_models.checks import listing

__all__ = ["alarms", "cautions", "findings", "sections"]

_DETECTION = ["scenario", "detected", "mc_se", "n"]
_ERROR = "The typical error is the median of |estimate / truth - 1|."


def findings(results: Results) -> list[str]:
    """Rank the added data by how far they cut the error in the first of `report.quantities`.

    For each other quantity, only the best addition is named.
    """
    views, contrasts = views_of(results), contrasts_of(results)
    detection, sentences = results.detection.set_index("scenario"), []
    subject, *others = views[0].settings["report"]["quantities"]
    if (rows := _ranked_contrasts(contrasts, subject)).empty:
        return ["No scenario was run together with its control.", convergence(results)]
    name, best = in_words(subject, views[0]), rows.iloc[0]
    clear = rows[(rows.error_ratio - 1).abs() > Z_95 * rows.ratio_mc_se]

    def detected(scenario: str) -> str:
        return with_error(*detection.loc[scenario, ["detected", "mc_se"]])

    sentences.append(
        f"{quoted(best.scenario)} does most for {name}. It changes the typical error by "
        f"{_change(best)}, from {percent(best.control_absolute_error)} to "
        f"{percent(best.absolute_error)}."
    )
    rest = rows.iloc[1:]
    for group, opening in (
        (rest[rest.index.isin(clear.index)], "Other changes to that error are"),
        (rest[~rest.index.isin(clear.index)], "These cannot be told from no change:"),
    ):
        if len(group):
            changes = [f"{_change(row)} with {quoted(row.scenario)}" for _, row in group.iterrows()]
            sentences.append(f"{opening} {listing(changes)}.")
    shares = [f"{detected(scenario)} with {quoted(scenario)}" for scenario in rows.scenario]
    methods = listing(list(dict.fromkeys(view.method for view in views)))
    sentences.append(
        f"The 95% interval for {name} ({methods}) lies above zero in {detected(best.control)} of "
        f"data sets in {quoted(best.control)}, and in {listing(shares)}."
    )
    leaders = [
        f"{quoted(row.scenario)} for {in_words(quantity, views[0])} ({_change(row)})"
        for quantity in others
        for _, row in _ranked_contrasts(contrasts, quantity)[:1].iterrows()
    ]
    if leaders:
        sentences.append(f"For other quantities, the best are {listing(leaders)}.")
    return [*sentences, f"{_ERROR} {convergence(results)}"]


def sections(results: Results) -> list[Section]:
    """Return the sections on the designs, what each gains, and the errors behind that."""
    views, contrasts = views_of(results), contrasts_of(results)
    names, detection = views[0].settings["report"]["quantities"], results.detection
    designs = TextTable(
        "The data of each scenario. All share their random draws.",
        ["Scenario", "Description", "Method", "Wrong assumptions", "Control"],
        [
            [
                *(view.label, view.settings["description"], view.method),
                *("; ".join(view.assumptions("wrong")) or "none", view.settings["control"] or ""),
            ]
            for view in views
        ],
        labels=5,
    )
    gains: list[Chart | TextTable] = [
        Chart(
            "gains",
            f"The typical error over that of the control, with 95% Monte Carlo intervals. {_ERROR}",
            partial(_gains, views[0], contrasts, names),
        ),
        TextTable(
            "The typical error, and its change from the control's, ± the Monte Carlo error.",
            ["Scenario", *(label(name, views[0]) for name in names)],
            [
                [
                    scenario,
                    *(
                        f"{percent(row.absolute_error)} ({_change(row)})"
                        for _, row in contrast.reindex(names).iterrows()
                    ),
                ]
                for scenario, contrast in contrasts.items()
            ],
        ),
    ]
    fits = results.estimates[results.estimates.quantity == names[0]]
    fits = fits[(fits.status == "converged") & (fits["true"] != 0)]
    precision = (fits.se / fits["true"]).groupby(fits.scenario).median()
    detections = TextTable(
        f"How often the 95% interval for {label(names[0], views[0])} lies above zero. A fit that "
        "fails, or has no interval, counts as a miss. Beside that is its median standard error.",
        ["Scenario", "Detected", "Standard error / true value", "Data sets"],
        [
            [name, with_error(share, error), percent(precision.get(name, math.nan)), f"{count:,}"]
            for name, share, error, count in detection[_DETECTION].to_numpy()
        ],
    )
    errors = Chart(
        "errors",
        "Relative errors. Bars mark the median, boxes the middle half of converged fits, and lines "
        "the central 95%.",
        partial(error_figures.relative_errors, views, names),
    )
    return [
        Section("The study", [*filter(None, [results.manifest["description"]]), designs]),
        Section("What each addition gains", [*gains, detections] if contrasts else [detections]),
        Section("Errors", [errors]),
        *coverage_sections(views),
        convergence_section(views),
    ]


def _ranked_contrasts(contrasts: dict[str, pd.DataFrame], quantity: str) -> pd.DataFrame:
    """Return each scenario's contrast with its control for a quantity, best first.

    The best has the lowest `error_ratio`, which is its median absolute relative error over the
    control's. Scenarios without that ratio are left out.
    """
    rows = [
        contrast.loc[quantity]
        for contrast in contrasts.values()
        if contrast.error_ratio[quantity] >= 0
    ]
    return pd.DataFrame(sorted(rows, key=lambda row: row.error_ratio)).reset_index(drop=True)


def _change(row: pd.Series) -> str:
    """Write the change in the typical error from the control's, with its Monte Carlo error."""
    return with_error(row.error_ratio - 1, row.ratio_mc_se, signed=True)


def _gains(view: ScenarioView, contrasts: dict[str, pd.DataFrame], names: list[str]) -> Figure:
    """Draw each scenario's typical error over its control's, with a panel for each quantity."""
    height = 0.3 * len(contrasts) + 0.9
    figure, axes = style.panels(len(names), 3, height=height, sharey=True, sharex=True)
    for panel, name in zip(axes, names, strict=True):
        rows = pd.DataFrame([contrast.loc[name] for contrast in contrasts.values()])
        panel.axvline(1, color="black", lw=0.8)
        panel.errorbar(
            rows.error_ratio, range(len(rows)), xerr=Z_95 * rows.ratio_mc_se, fmt="o", c=style.BLUE
        )
        panel.set(title=label(name, view), xlabel="Typical error / control's")
        panel.set_yticks(range(len(rows)), list(contrasts))
    axes[0].set(xlim=(0, None), ylim=(len(contrasts) - 0.5, -0.5))
    return figure
