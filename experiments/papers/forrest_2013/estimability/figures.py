"""Methods side by side within each scenario. A run is one scenario fitted by one method."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimators.smooth.hessians import Z_95
from experiments.kinds.simulation.scenario_view import ScenarioView, label, parameter_label
from experiments.reports import style

_MARKERS = "os^Dv<"
_LOG_SCALE = ("R0", "CR")


def levels(views: list[ScenarioView], factor: str) -> list[str]:
    """Return the levels that were run of a `factor`, "scenarios" or "method", in their order."""
    return list(dict.fromkeys(view.about["levels"][factor] for view in views))


def estimates(views: list[ScenarioView], names: list[str]) -> Figure:
    """Draw the spread of estimates over data sets, as Figure 8 of Forrest et al. (2013)."""
    figure, axes = style.panels(len(names), 1, height=2.3)
    figure.set_figwidth(style.WIDTH)
    for panel, name in zip(axes, names, strict=True):
        for view in views:
            place, width, look = _place(views, view)
            true = view.summary.median_true[name]
            panel.hlines(
                true, place - width / 2, place + width / 2, "black", lw=1, label="True value"
            )
            sample = view.estimate[name].dropna()
            if sample.empty:
                continue
            lowest, low, median, high, highest = sample.quantile([0.025, 0.25, 0.5, 0.75, 0.975])
            panel.vlines(place, lowest, highest, look["color"], lw=1.2)
            panel.vlines(place, low, high, look["color"], lw=9, alpha=0.45)
            panel.plot(place, median, mec="white", ms=7, **look)
        if name in _LOG_SCALE:
            style.as_log(panel)
        _label(panel, views, parameter_label(name, views[0]).replace(" (", "\n("))
    style.shared_legend(figure)
    return figure


def performance(
    views: list[ScenarioView], names: list[str], column: str, error: str, title: str
) -> Figure:
    """Draw one measure of performance for each run, with its 95% Monte Carlo interval.

    Args:
        names: The quantities, which have a panel each.
        column: The summary's column with the measure, such as "coverage".
        error: The column with its Monte Carlo standard error.
        title: The label of the vertical axis.
    """
    figure, axes = style.panels(len(names), 2, height=2.4)
    for panel, name in zip(axes, names, strict=True):
        panel.axhline(0.95 if column == "coverage" else 0, color="black", lw=0.8)
        for view in views:
            place, _, look = _place(views, view)
            value, spread = view.summary.loc[name].reindex([column, error]).astype(float)
            panel.vlines(place, value - Z_95 * spread, value + Z_95 * spread, look["color"], lw=1.2)
            panel.plot(place, value, ms=5, **look)
        panel.set_title(label(name, views[0]))
        style.as_percent(panel.yaxis)
        _label(panel, views, title)
    style.shared_legend(figure)
    return figure


def _place(views: list[ScenarioView], view: ScenarioView) -> tuple[float, float, dict[str, Any]]:
    """Return a run's position along the axis of scenarios, its width, and its method's look."""
    scenario, method = view.about["levels"].values()
    methods = levels(views, "method")
    rank, width = methods.index(method), 0.7 / len(methods)
    look = {
        "color": style.COLOURS[rank % len(style.COLOURS)],
        "marker": _MARKERS[rank % len(_MARKERS)],
        "linestyle": "",
        "label": f"Method: {method}",
    }
    offset = (rank - (len(methods) - 1) / 2) * width
    return levels(views, "scenarios").index(scenario) + offset, width, look


def _label(axes: Axes, views: list[ScenarioView], title: str) -> None:
    """Name the scenarios along the horizontal axis, and give the vertical one this `title`."""
    scenarios = levels(views, "scenarios")
    axes.set_xticks(np.arange(len(scenarios)), scenarios)
    axes.set(xlabel="Scenario", ylabel=title, xlim=(-0.5, len(scenarios) - 0.5))
