"""The report of a study whose scenarios cross two or more factors."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from experiments.kinds.simulation.findings import RIGHT_TIMING, WRONG_TIMING, case_of, convergence
from experiments.kinds.simulation.scenario_view import ScenarioView, label
from experiments.reports.maps import error_map, share_map
from experiments.reports.parts import Chart, Section, percent
from experiments.storage.results import Results
from operating_models.checks import listing
from operating_models.quantities import is_strength

_TIMINGS = {
    "under the wrong timing of density dependence": WRONG_TIMING,
    "under the right timing": RIGHT_TIMING,
    "under another kind of model": ("other",),
}
_EXPLAINED = {
    "bycatch_gain": " The gain is the share by which MSY rises when bycatch F goes from its "
    "last year's value to zero. Where the true gain is small, relative errors are large.",
}


def is_crossed(views: list[ScenarioView]) -> bool:
    """Return whether the study has two or more factors."""
    return len(views[0].about["levels"]) > 1


def findings(results: Results, views: list[ScenarioView]) -> list[str]:
    """Return sentences on the range of bias, by whether density dependence is timed rightly."""
    sentences = []
    groups = {
        words: group
        for words, cases in _TIMINGS.items()
        if (group := [view for view in views if case_of(view) in cases])
    }
    for quantity in _quantities(views):
        spreads = [
            f"{spread} {words}" if len(groups) > 1 else spread
            for words, group in groups.items()
            if (spread := _bias_range(group, quantity))
        ]
        if spreads:
            sentences.append(f"{label(quantity, views[0])} is off by {', and by '.join(spreads)}.")
    if count := sum(bool(view.assumptions("wrong")) for view in views):
        sentences.append(
            f"In {count} of the {len(views)} scenarios, the assessment has a wrong assumption "
            "other than that timing. The table of scenarios names each."
        )
    labels = {view.name: view.label for view in views}
    true = results.selection.query("true_timing and n_compared > 0")
    if len(true):
        low, high = (true.loc[pick] for pick in (true.chosen.idxmin(), true.chosen.idxmax()))
        sentences.append(
            f"Among comparable models, AIC picks the true timing in between {percent(low.chosen)} "
            f"({labels[low.scenario]}) and {percent(high.chosen)} ({labels[high.scenario]}) of "
            "data sets."
        )
    return [*sentences, convergence(results)]


def sections(results: Results, views: list[ScenarioView]) -> list[Section]:
    """Return the sections with maps of bias, of estimability and of model selection."""
    outlined = _layout(views, lambda view: case_of(view) in RIGHT_TIMING)
    outline = "Outlined cells have the true timing of density dependence."
    if outlined.fillna(True).astype(bool).all(axis=None):
        outlined, outline = outlined.map(lambda _: False), ""
    bias = [
        Chart(
            f"bias-{quantity}",
            "Median relative error, ± its Monte Carlo error in percentage "
            f"points, and the fits compared.{_EXPLAINED.get(quantity, '')} {outline}",
            partial(
                error_map,
                _layout(views, partial(ScenarioView.bias, quantity=quantity)),
                _layout(views, partial(_bias_note, quantity=quantity)),
                outlined,
                label(quantity, views[0]),
            ),
        )
        for quantity in _quantities(views)
    ]
    methods = list(dict.fromkeys(view.method for view in views))
    close = [
        Chart(
            f"estimable-{quantity}",
            f"Where it can be estimated by {listing(methods)}: the share of all data sets whose "
            "fit converged to within a factor of two of the truth. A true value of zero has no "
            f"such range. {outline}",
            partial(
                share_map,
                _layout(views, partial(_close_share, quantity=quantity)),
                _layout(views, lambda view: f"of {view.shown:,}, {view.method}"),
                outlined,
                f"{label(quantity, views[0])} within a factor of two",
            ),
        )
        for quantity in _quantities(views)
        if is_strength(quantity)
    ]
    maps = [Section("Bias", bias)]
    if close:
        maps.append(Section("Estimability", close))
    if len(results.selection):
        maps.append(Section("Model selection", [_selection_map(results, views, outlined, outline)]))
    return maps


def _selection_map(
    results: Results, views: list[ScenarioView], outlined: pd.DataFrame, outline: str
) -> Chart:
    """Return the map of how often AIC picks each model. `outline` explains the `outlined` cells."""
    chosen = results.selection.set_index("scenario").reindex([view.name for view in views])
    return Chart(
        "selection",
        "How often each model has the lowest AIC in its set. A set holds the models that fit "
        "the same data with the same likelihood, so stock reduction and catch-at-age models "
        "are never compared with each other. A data set counts only if all of its set's fits "
        f"converged. {outline}",
        partial(
            share_map,
            _layout(views, lambda view: chosen.chosen[view.name]),
            _layout(views, lambda view: _selection_note(chosen.loc[view.name])),
            outlined,
            "Chosen by AIC",
        ),
    )


def _quantities(views: list[ScenarioView]) -> list[str]:
    """Return those of the study's `report.quantities` that its summary has."""
    return [
        name for name in views[0].settings["report"]["quantities"] if name in views[0].summary.index
    ]


def _layout(views: list[ScenarioView], value: Callable[[ScenarioView], object]) -> pd.DataFrame:
    """Return a table of each scenario's `value`, with a column for each level of the last factor.

    Each row is one combination of the other factors. A scenario that was not run is NaN.
    """
    cells: dict[str, dict[str, object]] = {}
    for view in views:
        *row, column = view.about["levels"].values()
        cells.setdefault("/".join(row), {})[column] = value(view)
    *down, across = views[0].about["levels"]
    columns = list(dict.fromkeys(column for row in cells.values() for column in row))
    table = pd.DataFrame(
        [[row.get(c, np.nan) for c in columns] for row in cells.values()], list(cells), columns
    )
    return table.rename_axis(index="/".join(down), columns=across)


def _bias_note(view: ScenarioView, quantity: str) -> str:
    """Return a cell's note: the Monte Carlo error of its bias, and the fits compared."""
    row = view.summary.loc[quantity]
    error = "" if math.isnan(row.mc_se) else f"± {100 * row.mc_se:,.1f}, "
    return f"{error}{row.n_compared:,} of {row.n:,}"


def _close_share(view: ScenarioView, quantity: str) -> float:
    """Return the share of data sets whose estimate is within a factor of two of the truth.

    A fit that failed is not within it. The share is NaN if the true value is zero.
    """
    if view.summary.median_true[quantity] == 0:
        return np.nan
    return float(view.errors(quantity).between(-0.5, 1).sum() / view.shown)


def _selection_note(row: pd.Series) -> str:
    """Return a cell's note: its set of comparable models, and the data sets compared."""
    return "" if pd.isna(row.n) else f"set {row.set:.0f}, {row.n_compared:,.0f} of {row.n:,.0f}"


def _bias_range(views: list[ScenarioView], quantity: str) -> str:
    """Return the lowest and highest bias in words, each with its scenario, or "" if none."""
    known = [view for view in views if not math.isnan(view.bias(quantity))]
    ranked = sorted(known, key=lambda view: view.bias(quantity))
    ends = [
        f"{percent(v.bias(quantity), signed=True)} ({v.label})"
        for v in ranked[:1] + ranked[1:][-1:]
    ]
    return " to ".join(ends)
