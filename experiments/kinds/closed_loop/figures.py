"""The figures of a closed-loop study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style

HIGHEST = 3  # the largest ratio drawn, so that one collapse does not flatten a panel
_MARKERS = "os^DvP*X<>"
_SINGLE_TRAJECTORIES = 3


def trade_off(performance: pd.DataFrame, max_risk: float, unit: str) -> Figure:
    """Draw mean landings against risk 3, with the frontier that no procedure beats on both."""
    figure, axes = style.panels(performance.operating_model.nunique(), 2, 3.2)
    for panel, (model, rows) in zip(axes, _grouped(performance, "operating_model"), strict=True):
        points = {}
        for position, (name, metrics) in enumerate(_grouped(rows, "procedure")):
            risk, taken = (metrics.set_index("metric").loc[key] for key in ("risk3", "yield"))
            errors = {"xerr": 2 * risk.mc_se, "yerr": 2 * taken.mc_se, "elinewidth": 0.8}
            panel.errorbar(risk.value, taken.value, label=name, **errors, **_marker_style(position))
            points[name] = risk.value, taken.value
        best = frontier(np.array([*points.values()]))
        panel.plot(*best.T, color=style.GREY, lw=1, zorder=0, label="Frontier")
        panel.axvline(max_risk, color=style.GREY, lw=0.8, ls=":", label="Most risk allowed")
        panel.set(title=model, xlabel="Risk 3", ylabel=f"Mean landings ({unit})")
        panel.set_xlim(left=max(panel.get_xlim()[0], -0.02 * panel.get_xlim()[1]))
        style.as_percent(panel.xaxis)
    style.shared_legend(figure, 3)
    return figure


def frontier(points: np.ndarray) -> np.ndarray:
    """Return the `[risk, yield]` rows that yield more than any with less risk, by rising risk."""
    points = points[np.isfinite(points).all(axis=1)]
    points = points[np.lexsort((-points[:, 1], points[:, 0]))]
    return points[points[:, 1] > np.append(-np.inf, np.maximum.accumulate(points[:, 1]))[:-1]]


def kobe(table: pd.DataFrame) -> Figure:
    """Draw each procedure's median status in the last year, with its central 90% on both axes.

    `table` is the study's trajectories, with a row for each replicate and year of each run.
    """
    last = table[table.year == table.year.max()]
    last = last.assign(
        x=last.ssb / last.ssb_msy.where(last.ssb_msy > 0),
        y=(last.f / last.fmsy.where(last.fmsy > 0)).clip(upper=HIGHEST),
    )
    figure, axes = style.panels(last.operating_model.nunique(), 3, 3.2)
    for panel, (model, rows) in zip(axes, _grouped(last, "operating_model"), strict=True):
        for position, (name, replicates) in enumerate(_grouped(rows, "procedure")):
            x, y = (replicates[key].quantile([0.5, 0.05, 0.95]).to_numpy() for key in "xy")
            spans = {"xerr": np.abs(x[1:, None] - x[0]), "yerr": np.abs(y[1:, None] - y[0])}
            panel.errorbar(
                x[0], y[0], label=name, elinewidth=0.8, **spans, **_marker_style(position)
            )
        right, top = max(panel.get_xlim()[1], 1.5), max(1.04 * panel.get_ylim()[1], 1.5)
        panel.fill_between([1, right], 0, 1, color=style.GREEN, alpha=0.1, lw=0, zorder=0)
        panel.fill_between([0, 1], 1, top, color=style.VERMILION, alpha=0.1, lw=0, zorder=0)
        if rows.y.isna().all():
            style.say_empty(panel, "no FMSY")
        panel.axhline(1, color=style.GREY, lw=0.8)
        panel.axvline(1, color=style.GREY, lw=0.8)
        panel.set(title=model, xlim=(0, right), ylim=(0, top))
        panel.set(xlabel="SSB / SSB at MSY", ylabel="Directed F / FMSY")
    style.shared_legend(figure)
    return figure


def fans(
    table: pd.DataFrame, values: pd.Series, label: str, line: tuple[str, float] | None
) -> Figure:
    """Draw `values` over the years, with a row a procedure and a column an operating model.

    `values` has one for each row of `table`. `line` is the label and height of a reference line.
    """
    cells = (
        table.assign(value=values).dropna(subset="value").groupby(["procedure", "operating_model"])
    )
    procedures, models = table.procedure.unique(), table.operating_model.unique()
    columns = len(models) if len(models) > 1 else 3
    figure, axes = style.panels(
        len(procedures) * len(models),
        columns,
        1.55,
        sharex=len(models) > 1,
        sharey="col" if len(models) > 1 else True,
    )
    keys = [(name, model) for name in procedures for model in models]
    for panel, key in zip(axes, keys, strict=True):
        panel.set_title(" | ".join(key[: 1 + (len(models) > 1)]), size=8.5)
        if key not in cells.groups:
            style.say_empty(panel, "no values")
            continue
        _fan(panel, cells.get_group(key).pivot(index="year", columns="replicate", values="value"))
        if line:
            panel.axhline(line[1], color=style.VERMILION, lw=0.9, ls="--", label=line[0])
    for panel in axes:
        panel.set_ylim(bottom=0)
    figure.supxlabel("Year", size=10)
    figure.supylabel(label, size=10)
    style.shared_legend(figure, 5)
    return figure


def _fan(panel: Axes, paths: pd.DataFrame) -> None:
    """Draw the median, the central 50% and 90%, and a few of some year-by-replicate paths."""
    ends = paths.quantile([0.05, 0.25, 0.5, 0.75, 0.95], axis=1).to_numpy()
    for rows, alpha, label in (((0, 4), 0.18, "Central 90%"), ((1, 3), 0.35, "Central 50%")):
        lower, upper = ends[list(rows)]
        panel.fill_between(
            paths.index, lower, upper, color=style.BLUE, alpha=alpha, lw=0, label=label
        )
    single = paths.iloc[:, :_SINGLE_TRAJECTORIES]
    panel.plot(
        single.index, single, color="black", lw=0.5, label=["Single replicates"] * single.shape[1]
    )
    panel.plot(paths.index, ends[2], color=style.BLUE, lw=1.8, label="Median")
    panel.xaxis.set_major_locator(MaxNLocator(4, integer=True))


def _grouped(table: pd.DataFrame, column: str) -> list[tuple[str, pd.DataFrame]]:
    """Return each value of a column with its rows, in order of first appearance."""
    return list(table.groupby(column, sort=False))


def _marker_style(position: int) -> dict[str, Any]:
    """Return the marker and colour of the procedure at this position."""
    colour = (*style.COLOURS, "black")[position % (len(style.COLOURS) + 1)]
    return {"marker": _MARKERS[position % len(_MARKERS)], "color": colour, "ls": "", "ms": 7}
