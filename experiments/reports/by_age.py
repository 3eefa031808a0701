"""Figures of a model that fits each age of each series on its own."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style
from experiments.reports.residuals import AREA, bubbles

_COLUMNS = 4


def fits_by_age(table: pd.DataFrame) -> Figure:
    """A small panel of logs for each age of one source, from the table that `residuals` gives."""
    series = table.groupby("series", sort=False)
    rows = math.ceil(len(series) / _COLUMNS)
    figure, axes = style.regular_panels(rows, _COLUMNS, height=1.5, is_bare=True)
    for place, (panel, (_, own)) in enumerate(zip(axes, series, strict=False)):
        values = own.set_index("year")[["observed", "fitted"]]
        yearly = np.log(values.where(values > 0))
        yearly = yearly.reindex(range(own.year.min(), own.year.max() + 1))
        years, age = yearly.index.to_numpy(), own.age.astype(float).iloc[0]
        panel.plot(years, yearly.observed.to_numpy(), "o", color="black", ms=2, label="Observed")
        look: dict[str, Any] = {"marker": "_", "ms": 2} if len(own) < len(years) else {}
        panel.plot(
            years, yearly.fitted.to_numpy(), color=style.BLUE, lw=1.2, label="Fitted", **look
        )
        if len(zeros := own.year[own.observed == 0]):  # which have no log, so lie along the foot
            look = {"transform": panel.get_xaxis_transform(), "color": "black", "ms": 2.5}
            panel.plot(zeros, np.full(len(zeros), 0.04), "x", label="None found", **look)
        panel.set_title(
            "All ages" if math.isnan(age) else f"Age {age:.0f}", y=1, pad=2, fontsize=8.5
        )
        panel.set_xlim(table.year.min() - 1, table.year.max() + 1)
        if place % _COLUMNS == 0:
            panel.set_ylabel("Log value")
        if place + _COLUMNS < len(series):
            panel.xaxis.set_visible(False)
        else:
            panel.set_xlabel("Year")
            panel.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    for unused in axes[len(series) :]:
        unused.remove()
    style.shared_legend(figure)
    return figure


def residuals_by_age(table: pd.DataFrame) -> Figure:
    """Standardised residuals by year and age, with a panel for each source."""
    sources = table.groupby("source", sort=False)
    height = 0.9 + 0.19 * max(table.groupby("source").age.nunique().max(), 4)
    figure, axes = style.regular_panels(len(sources), 1, height=height)
    for panel, (name, rows) in zip(axes, sources, strict=True):
        ages = rows.age.astype(float).fillna(0)
        labels = "Above the prediction", "Below it"
        bubbles(panel, rows.year, ages, rows.standardised, AREA * rows.standardised, labels)
        panel.set(xlabel="Year", ylabel="Age (years)", ylim=(ages.min() - 0.7, ages.max() + 0.7))
        panel.set_xlim(table.year.min() - 1, table.year.max() + 1)
        panel.set_title(str(name)[0].upper() + str(name)[1:], y=1)
        if rows.age.isna().all():
            panel.set(ylabel="All ages", yticks=[])
        else:
            panel.set_yticks(np.unique(ages)[:: 1 + ages.nunique() // 9])
        panel.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10]))
    axes[0].scatter([], [], 2 * AREA, color=style.GREY, label="Two standard deviations")
    style.shared_legend(figure)
    return figure
