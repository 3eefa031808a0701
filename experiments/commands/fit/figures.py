"""The figures of an assessment."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style
from experiments.reports.parts import capitalised

_MOST_LINES = 6  # in a panel with a legend. More are coloured by year
_PEEL_YEARS = 25  # shown in the retrospective


def series(table: pd.DataFrame, labels: dict[str, str], reference: pd.Series) -> Figure:
    """Draw SSB, recruits and F with their intervals, and their levels at the reference point.

    Args:
        labels: The axis label of each series to draw, by its column in the `table`.
        reference: The level of any of those columns at the reference point, which it is named for.
    """
    figure, axes = style.panels(len(labels), 1, height=2.2)
    figure.set_figwidth(style.WIDTH)
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        panel.fill_between(
            table.year,
            table[f"{name}_lower"],
            table[f"{name}_upper"],
            color=style.BLUE,
            alpha=0.2,
            lw=0,
        )
        panel.plot(table.year, table[name], color=style.BLUE, label="Estimate and 95% interval")
        if name in reference:
            panel.axhline(
                reference[name], color=style.VERMILION, ls="--", label=f"At {reference.name}"
            )
        _label_yearly_axes(panel, label)
        # A very wide interval is cut off, so that the estimates stay readable.
        if np.isfinite(highest := table[name].max()) and panel.get_ylim()[1] > 3 * highest > 0:
            panel.set_ylim(top=max(3 * highest, 1.1 * reference.get(name, 0)))
    style.shared_legend(figure)
    return figure


def coverage(table: pd.DataFrame) -> Figure:
    """Draw a row for each series, filled in the years in which it has data."""
    rows = {name: row for row, name in enumerate(dict.fromkeys(table.series))}
    figure, axes = style.labelled_rows(list(rows))
    colours = {"catch": style.BLUE, "discards": style.BLUE, "index": style.VERMILION}
    for kind, present in table.groupby(table.series.str.split().str[0]):
        centres = np.column_stack([present.year, present.series.map(rows)])
        corners = centres[:, None] + np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [0.5, 0.35]
        colour = colours.get(kind, style.GREEN)
        axes.add_collection(PolyCollection(list(corners), color=colour, lw=0, antialiased=False))
    axes.set_xlim(table.year.min() - 1, table.year.max() + 1)
    return figure


def catches(table: pd.DataFrame, units: dict[str, str], bases: dict[str, str]) -> Figure:
    """Draw each fleet's recorded and fitted catches.

    Args:
        units: By fleet, its unit of catch.
        bases: By fleet, what its catch counts, such as "landings", where that is known.
    """
    figure, axes = style.panels(len(units), 2, height=2.3)
    for panel, (name, unit) in zip(axes, units.items(), strict=True):
        rows = table[table.fleet == name]
        panel.plot(rows.year, rows.observed, "o", color="black", ms=3, label="Observed")
        panel.plot(rows.year, rows.fitted, color=style.BLUE, label="Fitted")
        panel.set_title(f"{name}: {bases[name]}" if name in bases else name)
        _label_yearly_axes(panel, f"Catch ({unit})")
    style.shared_legend(figure)
    return figure


def removals(table: pd.DataFrame, unit: str) -> Figure:
    """Draw each year's landings, dead discards and surviving discards, as stacked bars."""
    figure, (axes,) = style.panels(1, 1, height=2.6)
    figure.set_figwidth(style.WIDTH)
    yearly = table.groupby("year")[["landings", "discards", "dead_discards"]].sum()
    fates = {
        "Landings": (yearly.landings, style.BLUE),
        "Dead discards": (yearly.dead_discards, style.VERMILION),
        "Discards that survive": (yearly.discards - yearly.dead_discards, "0.7"),
    }
    below = 0 * yearly.landings
    for label, (weight, colour) in fates.items():
        if weight.max() > 1e-9 * yearly.discards.max():
            axes.bar(yearly.index, weight, bottom=below, color=colour, label=label)
            below = below + weight
    _label_yearly_axes(axes, f"Weight ({unit})")
    style.shared_legend(figure, 3)
    return figure


def selectivity(table: pd.DataFrame) -> Figure:
    """Draw each gear's selectivity at age, with a line for each block of years and each group."""
    gears = table.groupby("gear", sort=False)
    figure, axes = style.panels(len(gears), 3, height=2.4)
    for panel, (gear, rows) in zip(axes, gears, strict=True):
        lines = [
            (key, curve)
            for key, curve in rows.groupby(["from_year", "group"], sort=False)
            if curve.selectivity.any()
        ]
        shade = ScalarMappable(
            Normalize(rows.from_year.min(), rows.from_year.max()), colormaps["cividis_r"]
        )
        for position, ((year, group), curve) in enumerate(lines):
            if len(lines) > _MOST_LINES:
                panel.plot(curve.age, curve.selectivity, color=shade.to_rgba(year), lw=0.7)
            else:
                label = f"From {year}, {group}" if rows.group.nunique() > 1 else f"From {year}"
                panel.plot(curve.age, curve.selectivity, label=label, **style.line_style(position))
        if len(lines) > _MOST_LINES:
            figure.colorbar(shade, ax=panel, label="Year", ticks=MaxNLocator(4, integer=True))
        elif len(lines) > 1:
            panel.legend(fontsize=8)
        panel.set(
            title=f"{gear} ({'estimated' if rows.estimated.any() else 'given'})",
            xlabel="Age (years)",
            ylabel="Selectivity",
        )
        panel.set_ylim(bottom=0)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def peels(table: pd.DataFrame, labels: dict[str, str]) -> Figure:
    """Draw the full fit, and each converged fit to fewer years, over the last 25 years."""
    figure, axes = style.panels(len(labels), len(labels), height=2.6)
    recent = table[(table.year > table.year.max() - _PEEL_YEARS) & (table.status == "converged")]
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        for peel, rows in recent.groupby("peel"):
            if peel:
                panel.plot(
                    rows.year,
                    rows[name],
                    color=style.BLUE,
                    lw=0.9,
                    marker="o",
                    ms=4,
                    markevery=[-1],
                    label="Fewer years",
                )
            else:
                panel.plot(rows.year, rows[name], color="black", lw=2, label="All years")
        _label_yearly_axes(panel, label)
    style.shared_legend(figure)
    return figure


def left_out(table: pd.DataFrame, labels: dict[str, str]) -> Figure:
    """Draw the full fit, and each converged fit without one survey."""
    figure, axes = style.panels(len(labels), 1, height=2.2)
    figure.set_figwidth(style.WIDTH)
    runs = table[table.status == "converged"].groupby("left_out", sort=False)
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        for position, (survey, rows) in enumerate(runs):
            if survey:
                look = style.line_style(position - 1)
                panel.plot(rows.year, rows[name], label=f"Without {survey}", **look)
            else:
                panel.plot(rows.year, rows[name], color="black", lw=2, label="All data")
        _label_yearly_axes(panel, label)
    style.shared_legend(figure, 3)
    return figure


def catch_weight(table: pd.DataFrame, unit: str, bases: dict[str, str]) -> Figure:
    """Draw the estimated catch of all fleets, with its interval and the recorded catch.

    Its title says what that catch counts, from the `bases` of the fleets.
    """
    figure, (axes,) = style.panels(1, 1, height=2.4)
    figure.set_figwidth(style.WIDTH)
    axes.fill_between(table.year, table.lower, table.upper, color=style.BLUE, alpha=0.2, lw=0)
    axes.plot(table.year, table.estimate, color=style.BLUE, label="Estimate and 95% interval")
    axes.plot(table.year, table.observed, "x", color="black", ms=4, label="Recorded")
    axes.set_title(", plus ".join(dict.fromkeys(bases.values())).capitalize())
    _label_yearly_axes(axes, f"Catch ({unit})")
    style.shared_legend(figure)
    return figure


def stock_recruit(table: pd.DataFrame, labels: dict[str, str]) -> Figure:
    """Draw each year's recruits against their parents, and the curve that projections use."""
    figure, (axes,) = style.panels(1, 1, height=3.2)
    points = axes.scatter(table.ssb, table.recruits, 18, table.year, cmap="cividis_r")
    ordered = table.sort_values("ssb")
    axes.plot(ordered.ssb, ordered.curve, color=style.VERMILION, label="Median of projections")
    figure.colorbar(points, ax=axes, label="Year recruited", ticks=MaxNLocator(4, integer=True))
    axes.set(xlabel=labels["ssb"], ylabel=labels["recruits"], xlim=(0, None), ylim=(0, None))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5))
        axis.set_major_formatter(_plain_number)
    style.shared_legend(figure)
    return figure


def profile(table: pd.DataFrame, name: str, label: str) -> Figure:
    """Draw the likelihood profile of the parameter `name`, on an axis with this `label`.

    Each line is the rise in the objective, or in one kind of its components, such as all indices.
    """
    figure, (axes,) = style.panels(1, 1, height=3.4)
    good = table[table.status == "converged"]
    kinds = (
        good.component.str.split()
        .str[0]
        .replace({"index": "indices", "Laplace": "Laplace correction"})
    )
    totals = good.groupby([kinds, name], sort=False).rise.sum()
    for position, kind in enumerate(dict.fromkeys(kinds)):
        look = {"color": "black", "lw": 2} if kind == "total" else style.line_style(position - 1)
        axes.plot(totals[kind].index, totals[kind], label=capitalised(kind), **look)
    axes.set(xlabel=label, ylabel="Rise in the objective")
    style.shared_legend(figure)
    return figure


def _label_yearly_axes(axes: Axes, label: str) -> None:
    """Label a panel of years, and start its vertical axis at zero."""
    axes.set(xlabel="Year", ylabel=label)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(_plain_number)


def _plain_number(value: float, _position: float) -> str:
    """Return a tick's label, with commas and, below a billion, no exponent."""
    return f"{value:,.10g}" if abs(value) < 1e9 else f"{value:.3g}"
