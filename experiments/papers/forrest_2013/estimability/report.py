"""The report of an estimability study, in which a run is one scenario fitted by one method."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from experiments.kinds.simulation.findings import alarms, cautions, convergence
from experiments.kinds.simulation.report import convergence_section, coverage_sections
from experiments.kinds.simulation.scenario_table import scenario_table
from experiments.kinds.simulation.scenario_view import ScenarioView, label, views_of
from experiments.papers.forrest_2013.estimability import figures
from experiments.papers.forrest_2013.estimability.figures import levels
from experiments.reports.parts import Chart, Section, TextTable, percent, with_error
from experiments.storage.results import Results
from operating_models.checks import listing

__all__ = ["alarms", "cautions", "findings", "sections"]


class _Measure(NamedTuple):
    """A measure of performance, whose value and Monte Carlo error are columns of the summary."""

    heading: str
    column: str
    error_column: str
    axis: str
    caption: str


_MEASURES = [
    _Measure("Bias", "median_relative_error", "mc_se", "Median error", "Median relative error"),
    _Measure(
        "Accuracy", "relative_rmse", "rmse_mc_se", "RMSE", "Root mean square relative error (RMSE)"
    ),
    _Measure(
        "Coverage",
        "coverage",
        "coverage_mc_se",
        "Coverage",
        "How often the 95% interval holds the truth, among fits that have one",
    ),
]
_STATISTICS = {
    "bias": "median error",
    "spread": "interquartile range of errors",
    "uncertainty": "median of standard error over estimate",
    "same_direction": "share of errors with the same sign",
}


def findings(results: Results) -> list[str]:
    """State each method's bias and coverage, then which claims hold or fail under the first one."""
    views, sentences = views_of(results), []
    quantities = views[0].settings["report"]["quantities"][:2]
    for method in levels(views, "method"):
        runs = [view for view in views if view.about["levels"]["method"] == method]
        clauses = [
            f"the median error of {label(name, runs[0])} is {errors}"
            for name in quantities
            if (errors := _span(runs, name, "median_relative_error"))
        ]
        if coverage := _span(runs, "ssb_final", "coverage"):
            clauses.append(f"95% intervals for final SSB hold the truth in {coverage}")
        if clauses:
            sentences.append(f"With {_method_in_words(method, views)}, {'; '.join(clauses)}.")
    verdicts = _verdicts(results.claims)
    if len(verdicts):
        method = verdicts.columns[0]
        for verdict, words in (("holds", "hold"), ("fails", "do not hold")):
            texts = verdicts.index[verdicts[method] == verdict]
            if len(texts):
                sentences.append(
                    f"With {_method_in_words(method, views)}, {len(texts)} of {len(verdicts)} "
                    f"claims {words} over many data sets: "
                    f"{'; '.join(f'“{text}”' for text in texts)}."
                )
    return [*sentences, convergence(results)]


def sections(results: Results) -> list[Section]:
    """Return the sections on the design, the estimates, the claims and each measure."""
    views = views_of(results)
    index, methods = views[0].summary.index, levels(views, "method")
    leading = [name for name in index if name in ("R0", "CR") or name.startswith(("Md", "sd_"))]
    estimates = Chart(
        "estimates",
        "Estimates over the simulated data sets, the equivalent of Figure 8 of Forrest et al. "
        "(2013), which shows one posterior a scenario. Markers are medians, bars the middle half "
        "of converged fits, and lines the central 95%. "
        "A value that a method assumes has no spread.",
        partial(figures.estimates, views, leading),
    )
    return [
        Section("The study", [*filter(None, [results.manifest["description"]]), *_design(views)]),
        Section("Estimates", [estimates]),
        *([Section("Claims", _claims(results.claims))] if len(results.claims) else []),
        *(
            _measure_section(views, measure)
            for measure in _MEASURES
            if measure.column in results.summary
        ),
        *coverage_sections(
            sorted(views, key=lambda view: methods.index(view.about["levels"]["method"]))
        ),
        Section("Every run", [scenario_table(views)]),
        convergence_section(views),
    ]


def _method_in_words(level: str, views: list[ScenarioView]) -> str:
    """Write a level of the factor `method`, followed by how its assessments are fitted."""
    methods = dict.fromkeys(
        view.method for view in views if view.about["levels"]["method"] == level
    )
    return f"“{level}” ({listing(list(methods))})"


def _span(views: list[ScenarioView], quantity: str, column: str) -> str:
    """Write the lowest and highest value in a `column` of the summary, each with its scenario.

    It is "" if no scenario has a value for that quantity.
    """
    values = {
        view.about["levels"]["scenarios"]: view.summary.loc[quantity].get(column, math.nan)
        for view in views
    }
    ranked = sorted((value, name) for name, value in values.items() if not math.isnan(value))
    ends = ranked[:1] + ranked[1:][-1:]
    signed = column != "coverage"
    return " to ".join(f"{percent(value, signed=signed)} ({name})" for value, name in ends)


def _error_in_words(error: float | list[float] | None) -> str:
    """Write a series' sd or variance, or the range of its yearly values."""
    if error is None:
        return "none"
    values = error if isinstance(error, list) else [error]
    return " to ".join(f"{value:g}" for value in sorted({min(values), max(values)}))


def _design(views: list[ScenarioView]) -> list[TextTable]:
    """Return tables of each scenario's true variation, and of the methods."""

    def distinct(series: dict[str, Any], key: str) -> str:
        """Write one setting of every series: once if they agree, or else by name."""
        values = {name: _error_in_words(sampling[key]) for name, sampling in series.items()}
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        return ", ".join(f"{name} {value}" for name, value in values.items())

    scenarios, methods = {}, {}
    for view in views:
        (scenario, method), settings = view.about["levels"].values(), view.settings
        scenarios[scenario] = [
            scenario,
            f"{variation['sd']:g}"
            if (variation := settings["truth"]["recruitment"])
            else "as fitted",
            distinct(settings["observation"]["indices"], "sd"),
            distinct(settings["observation"]["ages"], "variance"),
        ]
        methods[method] = [_method_in_words(method, views), settings["description"]]
    header = ["Scenario", "Recruitment SD", "Index SD", "Variance of ages"]
    return [
        TextTable(
            "True variation. All scenarios share their random draws.",
            header,
            [*scenarios.values()],
            4,
        ),
        TextTable(
            "Every method fits the same data sets.",
            ["Method", "Description"],
            [*methods.values()],
            2,
        ),
    ]


def _measure_section(views: list[ScenarioView], measure: _Measure) -> Section:
    """Return a chart and a table of one measure, for every run."""
    heading, column, error, axis, caption = measure
    names = views[0].settings["report"]["quantities"]
    rows = [
        [
            view.name,
            *(
                with_error(*view.summary.loc[name, [column, error]], signed=heading == "Bias")
                for name in names
            ),
            view.converged,
        ]
        for view in views
    ]
    chart = Chart(
        heading.lower(),
        f"{caption}. Lines are 95% Monte Carlo intervals.",
        partial(figures.performance, views, names, column, error, axis),
    )
    grid = TextTable(
        "The same, with Monte Carlo standard errors in percentage points.",
        ["Run", *(label(name, views[0]) for name in names), "Converged"],
        rows,
    )
    return Section(heading, [chart, grid])


def _verdicts(claims: pd.DataFrame) -> pd.DataFrame:
    """Return verdicts by claim and method. A claim has the worst verdict of its parts."""

    def combined(verdicts: pd.Series) -> str:
        return min(verdicts, key=["fails", "too few fits", "unclear", "holds"].index)

    table = claims.groupby(["claim", "method"], sort=False).verdict.agg(combined).unstack()
    return table.reindex(index=claims.claim.unique(), columns=claims.method.unique())


def _claims(claims: pd.DataFrame) -> list[str | TextTable]:
    """Return tables of the verdicts, and of the statistics behind them."""
    verdicts = _verdicts(claims).fillna("not run")
    methods, rows = list(verdicts.columns), []
    keys = ["claim", "scenario", "versus", "statistic", "quantity", "above", "below"]
    for _, by_method in claims.groupby(keys, sort=False):
        first = by_method.iloc[0]
        ratio = bool(first.versus) and first.statistic == "spread"
        signed = bool(first.versus) or first.statistic == "bias"
        write: Callable[[float], str] = (
            "{:.2f}".format if ratio else partial(percent, signed=signed)
        )
        against = f" {'over' if ratio else 'less'} that in {first.versus}" if first.versus else ""
        limits = [
            f"{side} {write(first[side])}"
            for side in ("above", "below")
            if math.isfinite(first[side])
        ]
        cells = {
            row.method: f"{write(row.value)} ({write(row.lower)} to {write(row.upper)})"
            for row in by_method.itertuples()
        }
        test = f"{first.quantity}: {_STATISTICS[first.statistic]} in {first.scenario}{against}"
        rows.append([test, listing(limits), *(cells.get(method, "not run") for method in methods)])
    return [
        "A claim holds when the 95% Monte Carlo interval of each of its statistics lies within "
        "the range claimed, and fails when any lies wholly outside. Otherwise it is unclear.",
        TextTable(
            "Verdicts under each method.",
            ["Claim", *methods],
            [[str(claim), *row] for claim, row in verdicts.iterrows()],
            labels=1 + len(methods),
        ),
        TextTable(
            "The statistics behind them, with 95% bootstrap intervals over data sets.",
            ["Statistic", "Claimed", *methods],
            rows,
            labels=2,
        ),
    ]
