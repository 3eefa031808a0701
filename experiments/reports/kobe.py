"""The Kobe plot of an assessed stock."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style


def kobe(table: pd.DataFrame, reference: pd.Series, ratios: pd.DataFrame | None = None) -> Figure:
    """Draw each year's F against its SSB, both over their levels at the `reference` point.

    Args:
        table: With the columns `year`, `ssb` and `f`.
        reference: The point's `ssb` and `f`. Its name labels the axes.
        ratios: The `lower` and `upper` ends of the last year's intervals, in the rows
            `ssb_over_reference` and `f_over_reference`.
    """
    figure, (axes,) = style.panels(1, 1, height=4.8)
    ssb_ratio, f_ratio = table.ssb / reference.ssb, table.f / reference.f
    right, top = 1.1 * max(2.0, ssb_ratio.max()), 1.1 * max(2.0, f_ratio.max())
    quadrants = (
        (0, 1, 1, top, style.VERMILION),
        (1, right, 0, 1, style.GREEN),
        (0, 1, 0, 1, style.ORANGE),
        (1, right, 1, top, style.ORANGE),
    )
    for left, end, bottom, height, colour in quadrants:
        axes.fill_between(
            [left, end],
            bottom,
            height,
            color=colour,
            alpha=0.08 if colour == style.ORANGE else 0.2,
            lw=0,
        )
    axes.axvline(1, color="black", lw=0.8)
    axes.axhline(1, color="black", lw=0.8)
    axes.plot(ssb_ratio, f_ratio, color=style.GREY, lw=0.7, zorder=2)
    dots = axes.scatter(ssb_ratio, f_ratio, c=table.year, s=18, cmap="cividis_r", zorder=3)
    if ratios is not None:
        across, up = (ratios.loc[f"{name}_over_reference"] for name in ("ssb", "f"))
        axes.hlines(f_ratio.iloc[-1], across.lower, across.upper, "black", lw=1.5)
        axes.vlines(ssb_ratio.iloc[-1], up.lower, up.upper, "black", lw=1.5)
    for row, marker in ((0, "s"), (-1, "D")):
        axes.plot(
            ssb_ratio.iloc[row],
            f_ratio.iloc[row],
            marker,
            color="white",
            mec="black",
            ms=7,
            zorder=4,
            label=str(table.year.iloc[row]),
        )
    axes.set(
        xlabel=f"SSB / SSB at {reference.name}",
        ylabel=f"F / {reference.name}",
        xlim=(0, right),
        ylim=(0, top),
    )
    figure.colorbar(dots, label="Year", ticks=MaxNLocator(integer=True))
    style.shared_legend(figure)
    return figure
