"""The report of a demography study."""

import math
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.reports import style
from experiments.reports.parts import Chart, Section, TextTable, number
from experiments.storage.results import Results
from experiments.studies.single_study import WHOLE
from operating_models.checks import listing


def findings(results: Results) -> list[str]:
    """State the range of each case's rate, the agreement with the paper, and the prior."""
    first = results.rates[results.rates.table == results.rates.table.iloc[0]]
    spans = [
        f"{rows.growth_rate.min():.2f} to {rows.growth_rate.max():.2f} for {case}"
        for case, rows in first.groupby("case", sort=False)
    ]
    sentences = [
        f"As steepness goes from {first.steepness.min():g} to {first.steepness.max():g}, the "
        f"yearly rate of increase of a small stock runs from {listing(spans)}."
    ]
    compared = results.comparison.query("quantity == 'growth_rate'")
    if len(compared):
        gaps = (compared.computed - compared.published).abs().groupby(compared.table).max()
        largest = [f"{gap:.3f} in Table {table}" for table, gap in gaps.items()]
        sentences.append(
            f"The largest differences from the published rates are {listing(largest)}."
        )
    rates = results.prior.growth_rate
    lower, median, upper = rates.quantile([0.025, 0.5, 0.975])
    logs = np.log(rates)
    spread = (
        f" Its log has a mean of {logs.mean():.2f} and a standard deviation of {logs.std():.2f}."
    )
    sentences.append(
        f"Over {len(rates):,} draws of steepness and natural mortality, the maximum rate has a "
        f"median of {median:.2f}, with 95% between {lower:.2f} and {upper:.2f}."
        + (spread if len(rates) > 1 else "")
    )
    return sentences


def cautions(results: Results) -> list[str]:
    """Return the notes of the stock and of the study."""
    notes = [results.manifest["about"]["notes"], *results.manifest["settings"][WHOLE]["notes"]]
    return list(filter(None, notes))


def sections(results: Results) -> list[Section]:
    """Return each table beside the published one, and a chart of the prior."""
    tables = [
        _grid(table, rows, results.comparison) for table, rows in results.rates.groupby("table")
    ]
    rates = Chart(
        "growth-rates",
        "Rate of increase against steepness. Lines are computed, and markers published.",
        partial(_rates, results.rates, results.comparison),
    )
    prior = Chart(
        "prior",
        "The maximum rate of increase over draws of an uncertain life history, for use as a prior.",
        partial(_prior, results.prior),
    )
    return [
        Section(
            "Rates of increase", [*filter(None, [results.manifest["description"]]), rates, *tables]
        ),
        Section("A prior for r", [prior]),
    ]


def _grid(table: int, rates: pd.DataFrame, comparison: pd.DataFrame) -> TextTable:
    """Return the computed rates of the paper's `table` of this number, with its own in brackets."""
    published = {
        (row.row, row.case, row.quantity): row.published
        for row in comparison[comparison.table == table].itertuples()
    }

    def cell(rate: pd.Series, quantity: str, digits: int) -> str:
        value, known = rate[quantity], published.get((rate.row, rate.case, quantity))
        text = "never" if math.isinf(value) else f"{value:,.{digits}f}"
        return text if known is None else f"{text} ({known:g})"

    rows = [
        [
            rate.case,
            f"{rate.steepness:g}",
            cell(rate, "growth_rate", 3),
            cell(rate, "doubling_time", 1),
            cell(rate, "egg_mortality", 2),
        ]
        for _, case in rates.groupby("case", sort=False)
        for _, rate in case.iterrows()
    ]
    caption = (
        f"The equivalent of the published Table {table}, whose values are in brackets. Generation "
        f"time is {number(rates.generation_time.iloc[0])} years."
    )
    return TextTable(
        caption,
        ["Case", "Steepness", "r (per year)", "Doubling time (years)", "Egg mortality"],
        rows,
    )


def _rates(rates: pd.DataFrame, comparison: pd.DataFrame) -> Figure:
    """Draw the rate of increase against steepness, with a panel for each table."""
    varied = [
        (table, rows) for table, rows in rates.groupby("table") if rows.steepness.nunique() > 1
    ]
    varied = varied or list(rates.groupby("table"))
    figure, axes = style.panels(len(varied), 2, height=3.6, sharey=True)
    for panel, (table, rows) in zip(axes, varied, strict=True):
        known = comparison[(comparison.table == table) & (comparison.quantity == "growth_rate")]
        for position, (case, line) in enumerate(rows.groupby("case", sort=False)):
            look, points = style.line_style(position), known[known.case == case]
            panel.plot(line.steepness, line.growth_rate, marker=".", ms=3, label=case, **look)
            panel.plot(points.steepness, points.published, "o", mfc="none", color=look["color"])
        panel.axhline(0, color="black", lw=0.8)
        panel.set(title=f"Table {table}", xlabel="Steepness", ylabel="Rate of increase (per year)")
    style.shared_legend(figure)
    return figure


def _prior(draws: pd.DataFrame) -> Figure:
    """Draw the spread of the maximum rate of increase, and its relation to steepness."""
    figure, (left, right) = style.panels(2, 2, height=2.8)
    left.hist(draws.growth_rate, bins=40, color=style.BLUE)
    left.set(xlabel="Maximum rate of increase (per year)", ylabel="Draws")
    right.plot(
        draws.steepness[:2000], draws.growth_rate[:2000], ".", color=style.BLUE, alpha=0.3, mew=0
    )
    right.set(xlabel="Steepness", ylabel="Maximum rate (per year)")
    return figure
