"""Figures of a model that fits each age of each series on its own."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style
from experiments.reports.parts import capitalised
from experiments.reports.residuals import AREA, bubbles


def fits_by_age(table: pd.DataFrame) -> Figure:
    """Draw observed and fitted logs for each age of one source, from a table of `residuals`."""
    series = table.groupby("series", sort=False)
    figure, axes = style.yearly_panels(len(series), "Log value", height=1.5)
    for panel, (_, rows) in zip(axes, series, strict=True):
        values = rows.set_index("year")[["observed", "fitted"]]
        yearly = np.log(values.where(values > 0))
        yearly = yearly.reindex(range(rows.year.min(), rows.year.max() + 1))
        years, age = yearly.index.to_numpy(), rows.age.astype(float).iloc[0]
        panel.plot(years, yearly.observed.to_numpy(), "o", color="black", ms=2, label="Observed")
        marker = "_" if len(rows) < len(years) else "None"  # to show a year between two gaps
        panel.plot(
            years,
            yearly.fitted.to_numpy(),
            color=style.BLUE,
            lw=1.2,
            marker=marker,
            ms=2,
            label="Fitted",
        )
        if len(zeros := rows.year[rows.observed == 0]):  # which have no log, so lie along the foot
            foot, heights = panel.get_xaxis_transform(), np.full(len(zeros), 0.04)
            panel.plot(
                zeros, heights, "x", transform=foot, color="black", ms=2.5, label="None found"
            )
        panel.set_title(
            "All ages" if math.isnan(age) else f"Age {age:.0f}", y=1, pad=2, fontsize=8.5
        )
        panel.set_xlim(table.year.min() - 1, table.year.max() + 1)
    style.shared_legend(figure)
    return figure


def residuals_by_age(table: pd.DataFrame) -> Figure:
    """Draw standardised residuals by year and age, with a panel for each source."""
    sources = table.groupby("source", sort=False)
    height = 0.9 + 0.19 * max(table.groupby("source").age.nunique().max(), 4)
    figure, axes = style.regular_panels(len(sources), 1, height=height)
    for panel, (name, rows) in zip(axes, sources, strict=True):
        ages = rows.age.astype(float).fillna(0)
        labels = "Above the prediction", "Below it"
        bubbles(panel, rows.year, ages, rows.standardised, AREA * rows.standardised, labels)
        panel.set(xlabel="Year", ylabel="Age (years)", ylim=(ages.min() - 0.7, ages.max() + 0.7))
        panel.set_xlim(table.year.min() - 1, table.year.max() + 1)
        panel.set_title(capitalised(str(name)), y=1)
        if rows.age.isna().all():
            panel.set(ylabel="All ages", yticks=[])
        else:
            panel.set_yticks(np.unique(ages)[:: 1 + ages.nunique() // 9])
        panel.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10]))
    axes[0].scatter([], [], 2 * AREA, color=style.GREY, label="Two standard deviations")
    style.shared_legend(figure)
    return figure
