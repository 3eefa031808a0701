"""The figures of an `sra-tables` report. A row is one run in the paper's Table 6 or 7."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from experiments.reports import maps, style


def agreement(comparison: pd.DataFrame, labels: dict[str, str]) -> Figure:
    """Draw computed against published values, with a panel for each quantity."""
    groups = comparison.groupby("quantity", sort=False)
    figure, axes = style.panels(len(groups), 4, height=2.3)
    for panel, (quantity, rows) in zip(axes, groups, strict=True):
        for agrees, marker, colour, label in (
            (True, "o", style.BLUE, "Reproduces"),
            (False, "x", style.VERMILION, "Does not"),
        ):
            shown = rows[rows.agrees == agrees]
            panel.plot(shown.published, shown.computed, marker, color=colour, ms=4, label=label)
        ends = [rows.published.min(), rows.published.max()]
        panel.plot(ends, ends, color=style.GREY, lw=0.7, zorder=0)
        # Values that span more than a factor of 30 get log scales.
        if ends[1] > 30 * ends[0] > 0:
            panel.set(xscale="log", yscale="log")
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_major_formatter(lambda value, _: f"{value:g}")
                axis.set_minor_formatter(NullFormatter())
        panel.set(title=labels.get(quantity, quantity), xlabel="Published", ylabel="Computed")
    style.shared_legend(figure)
    return figure


def trajectories(table: pd.DataFrame) -> Figure:
    """Draw every row's eggs over unfished, with a panel for each age of density dependence."""
    groups = table.groupby("density_dependence_age")
    figure, axes = style.panels(len(groups), 3, sharey=True)
    for panel, (age, rows) in zip(axes, groups, strict=True):
        for _, run in rows.groupby(["table", "row"]):
            panel.plot(run.year, run.depletion, color=style.BLUE, alpha=0.5, lw=1)
        panel.set(title=f"Density dependence at age {age}", xlabel="Year")
    axes[0].set(ylabel="Eggs / unfished eggs", ylim=(0, None))
    return figure


def index_fits(table: pd.DataFrame) -> Figure:
    """Draw each index with the fits of the rows in `table`."""
    groups, runs = table.groupby("index", sort=False), list(table.name.unique())
    figure, axes = style.panels(len(groups), 3, height=2.4)
    for panel, (index, rows) in zip(axes, groups, strict=True):
        panel.plot(rows.year, rows.observed, "k.", label="Observed")
        for name, run in rows.groupby("name", sort=False):
            panel.plot(
                run.year, run.fitted, label=f"Row {name}", **style.line_style(runs.index(name))
            )
        panel.set(title=index, xlabel="Year", ylabel="Index (own units)", ylim=(0, None))
        panel.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    style.shared_legend(figure)
    return figure


def recovery_maps(table: pd.DataFrame, units: dict[str, str]) -> Figure:
    """Draw the year of recovery at each TAC and bycatch."""
    groups = table.groupby("name", sort=False)
    figure, axes = style.panels(len(groups), 2, height=3.2)
    years = pd.to_numeric(table.year, errors="coerce")
    for panel, (name, rows) in zip(axes, groups, strict=True):
        texts = rows.pivot(index="tac", columns="bycatch", values="year").iloc[::-1]
        texts = texts.rename(index="{:g}".format, columns="{:g}".format).rename_axis(
            index=f"TAC ({units['biomass']})", columns=f"Bycatch ({units['numbers']} a year)"
        )
        recovery_years = texts.apply(pd.to_numeric, errors="coerce")
        maps.paint(
            panel,
            (recovery_years - years.min()) / max(years.max() - years.min(), 1),
            "viridis_r",
            texts,
            size=9,
        )
        panel.set_title(f"Row {name}")
    return figure


def fans(bands: pd.DataFrame, printed: pd.DataFrame) -> Figure:
    """Draw each row's posterior of depletion, beside its run at the paper's printed R0.

    `bands` has the posterior's yearly median and 95% interval, and `printed` has those runs.
    """
    groups = bands.groupby("name", sort=False)
    figure, axes = style.panels(len(groups), 2, sharey=True)
    for panel, (name, band) in zip(axes, groups, strict=True):
        panel.fill_between(band.year, band.lower, band.upper, color=style.BLUE, alpha=0.2, lw=0)
        panel.plot(
            band.year, band["median"], color=style.BLUE, label="Stochastic SRA: median and 95%"
        )
        run = printed[printed.name == name]
        panel.plot(run.year, run.depletion, "k--", label="At the printed R0")
        panel.set(title=f"Row {name}", xlabel="Year")
    axes[0].set(ylabel="Eggs / unfished eggs", ylim=(0, None))
    style.shared_legend(figure)
    return figure
