"""The sections of a simulation-estimation report."""

import math
from collections.abc import Callable
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from experiments.kinds.simulation import (
    contrast_report,
    crossed_report,
    error_figures,
    series_figures,
)
from experiments.kinds.simulation.findings import alarms, cautions
from experiments.kinds.simulation.findings import findings as listed_findings
from experiments.kinds.simulation.model_forms import density_ages
from experiments.kinds.simulation.scenario_table import scenario_table
from experiments.kinds.simulation.scenario_view import ScenarioView, label, views_of
from experiments.reports.parts import Chart, Section, TextTable, number, percent, with_error
from experiments.storage.results import Results
from operating_models.quantities import is_strength

__all__ = ["alarms", "cautions", "convergence_section", "coverage_sections", "findings", "sections"]

_BOXES = "Bars mark the median, boxes the middle half of converged fits, and lines the central 95%."
_COMPARED = [
    *("R0", "ssb_unfished", "depletion", "f_final", "msy"),
    *("fmsy", "bmsy", "ssb_over_bmsy", "f_over_fmsy"),
]
_BIAS = ["median_relative_error", "mc_se"]
_SCENARIOS_IN_A_FIGURE = 6


def findings(results: Results) -> list[str]:
    """Return the sentences that open the report."""
    views = views_of(results)
    write = crossed_report.findings if crossed_report.is_crossed(views) else listed_findings
    return write(results, views)


def sections(results: Results) -> list[Section]:
    """Return every section below the findings."""
    views = views_of(results)
    contrasts = contrast_report.contrasts_of(results)
    controlled = [contrast_report.section(views, contrasts)] if contrasts else []
    if crossed_report.is_crossed(views):
        study = [*filter(None, [results.manifest["description"]]), scenario_table(views)]
        shown = [*crossed_report.sections(results, views), *controlled]
        shown += [Section("The study", study), *coverage_sections(views)]
        return [*shown, convergence_section(views)]
    has_parameters = any(view.estimate.R0.notna().any() for view in views)
    return [
        _overview(results, views),
        *controlled,
        _trajectories(views),
        _errors(views),
        *coverage_sections(views),
        *([_parameters(views)] if has_parameters else []),
        _status(views),
        convergence_section(views),
    ]


def _paged_charts(name: str, caption: str, draw: Callable[..., Figure], items: list) -> list[Chart]:
    """Return a chart for each six `items`, so that no figure has too many scenarios.

    `draw` makes a figure from a list of items. Charts after the first add their number to `name`.
    """
    size = _SCENARIOS_IN_A_FIGURE
    pages = [items[start : start + size] for start in range(0, len(items), size)]
    return [
        Chart(f"{name}-{count}" if count > 1 else name, caption, partial(draw, page))
        for count, page in enumerate(pages, start=1)
    ]


def _overview(results: Results, views: list[ScenarioView]) -> Section:
    """Return the section with the study's description, headline figure and scenarios."""
    return Section(
        "The study",
        [
            *filter(None, [results.manifest["description"]]),
            Chart(
                "headline",
                f"Error in spawning stock biomass (SSB), as estimate / truth - 1. {_BOXES}",
                partial(error_figures.headline, views),
            ),
            scenario_table(views),
        ],
    )


def _trajectories(views: list[ScenarioView]) -> Section:
    """Return the section of true and estimated SSB and F over the years."""
    charts = _paged_charts(
        "trajectories",
        "True and estimated SSB and directed fishing mortality (F), over converged fits. Bands "
        "show the spread among replicates, not the uncertainty of one fit. Horizontal lines are "
        "the true BMSY and FMSY. Scales differ between rows.",
        series_figures.trajectories,
        views,
    )
    usable = [view for view in views if not math.isnan(view.bias("ssb_projected"))]
    if len(usable) > 1:
        worst = max(usable, key=lambda view: abs(view.bias("ssb_projected")))
        caption = f"SSB in {worst.mention}, the scenario with the largest error in projected SSB."
        charts.append(Chart("largest-error", caption, partial(series_figures.close_up, worst)))
    return Section("Biomass and fishing mortality", charts)


def _errors(views: list[ScenarioView]) -> Section:
    """Return the section with the boxes and the table of relative errors."""
    others = [name for name in views[0].summary.index if name == "M" or name.startswith("q_")]
    rows = [
        [
            label(name, views[0]),
            *(with_error(*v.summary.reindex([name]).iloc[0][_BIAS], signed=True) for v in views),
        ]
        for name in ("ssb_final", "ssb_projected", *_COMPARED, *others)
    ]
    at = f" at a bycatch F of {views[0].bycatch_f[0]:g}" if views[0].about["has_bycatch"] else ""
    contents: list[Chart | TextTable] = [
        Chart(
            "relative-errors",
            f"Relative errors, with reference points{at}. {_BOXES}",
            partial(error_figures.relative_errors, views, _COMPARED),
        ),
        TextTable(
            "Median relative errors, with Monte Carlo standard errors in percentage points.",
            ["", *(view.label for view in views)],
            [*rows, ["Converged fits", *(v.converged for v in views)]],
        ),
    ]
    return Section("Errors", contents)


def coverage_sections(views: list[ScenarioView]) -> list[Section]:
    """Return a section on how often intervals hold the truth, or none if there are none."""
    views = [view for view in views if view.summary.get("n_intervals", pd.Series()).sum()]
    grids = []
    for first in range(0, len(views), _SCENARIOS_IN_A_FIGURE):
        page = views[first : first + _SCENARIOS_IN_A_FIGURE]
        names = dict.fromkeys(name for v in page for name in v.summary.coverage.dropna().index)
        rows = [[label(name, page[0]), *(_coverage(view, name) for view in page)] for name in names]
        caption = (
            "How often the 95% interval holds the truth, with its Monte Carlo standard error in "
            "percentage points. In brackets are the fits that have an interval, if some do not."
        )
        grids.append(TextTable(caption, ["", *(view.label for view in page)], rows))
    return [Section("Coverage of every quantity", grids)] if grids else []


def _coverage(view: ScenarioView, quantity: str) -> str:
    """Return a cell: the coverage of one quantity, and its fits with intervals if not all."""
    row = view.summary.reindex([quantity]).iloc[0]
    lacking = f" ({row.n_intervals:,.0f})" if 0 < row.n_intervals < row.n else ""
    return with_error(row.coverage, row.coverage_mc_se) + lacking


def _parameters(views: list[ScenarioView]) -> Section:
    """Return the section on the leading parameters, and on how R0 and Md are confounded."""
    mortality = [name for name in views[0].summary.index if name == "M" or is_strength(name)]
    names = ["R0", "CR", *mortality]
    pairs = [
        (view, f"Md{age}") for view in views for age in density_ages(view.settings["estimator"])
    ]
    return Section(
        "Parameters",
        [
            Chart(
                "parameters",
                f"Estimates of unfished recruits (R0) and the other leading parameters. {_BOXES} "
                "A model without density-dependent mortality has it at zero.",
                partial(error_figures.parameters, views, names),
            ),
            *_paged_charts(
                "confounding",
                "R0 against density-dependent mortality. More recruits with more mortality can "
                "leave the same number of older fish, so data may not tell the two apart.",
                error_figures.confounding,
                pairs,
            ),
        ],
    )


def _status(views: list[ScenarioView]) -> Section:
    """Return the section on how often "overfished" and "overfishing" are misjudged."""
    rows = []
    for view in views:
        for bycatch_f in view.bycatch_f:
            case = view.status[view.status.bycatch_f == bycatch_f].set_index(["measure", "year"])
            overfished, overfishing = (
                case.loc[[(measure, view.last_year)]].iloc[0]
                for measure in ("overfished", "overfishing")
            )
            shares = [
                percent(verdict[column])
                for verdict in (overfished, overfishing)
                for column in ("true_share", "missed", "false_alarm")
            ]
            counts = f"{overfished.n_compared:,} of {overfished.n:,}"
            rows.append([view.label, f"{bycatch_f:g}", counts, *shares])
    levels = {view.settings["reference_points"]["overfished_below"] for view in views}
    level = "a set share of BMSY" if len(levels) > 1 else f"{percent(min(levels))} of BMSY"
    return Section(
        "Stock status",
        [
            f"A stock is overfished when SSB is below {level}, and suffers overfishing when "
            "directed F is above FMSY. Each fit is judged by its own estimates of those, as a "
            "real assessment would be, and the truth by the true ones.",
            *_paged_charts(
                "status",
                "How often a fit gives the wrong verdict on whether the stock is overfished. "
                "Mistakes gather in the years when the stock is near the line.",
                series_figures.misjudged,
                views,
            ),
            TextTable(
                "Status in the last year of data, as shares of the fits compared. A problem is "
                "missed when it is real but not found. Fits that failed are not compared, nor "
                "those in which the truth or the estimate has no FMSY.",
                [
                    *("Scenario", "Bycatch F", "Compared"),
                    *("Truly overfished", "Missed", "False alarm"),
                    *("Truly overfishing", "Missed", "False alarm"),
                ],
                rows,
            ),
        ],
    )


def convergence_section(views: list[ScenarioView]) -> Section:
    """Return the section with a table of how each scenario's fits ended."""
    rows = []
    for view in views:
        fits, good = view.fits, view.fits[view.fits.status == "converged"]
        failures = fits.status[fits.status != "converged"].value_counts()
        bounded = good.on_bound.str.split(", ").explode().loc[lambda names: names != ""]
        rows.append(
            [
                view.label,
                view.method,
                f"{len(fits):,}",
                f"{len(good):,}",
                ", ".join(f"{count:,} {name}" for name, count in failures.items()) or "0",
                ", ".join(f"{name} in {n:,}" for name, n in bounded.value_counts()[:3].items())
                or "none",
                number(fits.evaluations.median()),
            ]
        )
    header = [
        "Scenario",
        "Method",
        "Fits",
        "Converged",
        "Failed",
        "On a bound",
        "Median evaluations",
    ]
    caption = (
        "A fit has converged when its projected gradient is small at a finite optimum. The "
        "parameters most often on a bound are named. Failed fits keep their rows in the tables."
    )
    return Section("Convergence", [TextTable(caption, header, rows, labels=2)])
