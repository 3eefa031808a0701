"""How a fit meets its data: indices, their residuals, and residuals at age."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimators import Fit, residuals, runs_test
from experiments.reports import style
from experiments.reports.parts import number
from operating_models import InputError, Observations

_AREA = 28  # of the circle for a residual of one standard deviation, in square points


def plot_residuals(estimator: Any, observations: Observations, fitted: Fit) -> Figure:
    """A row for each index and age composition, with the result of its runs test.

    Save the Matplotlib figure with its `savefig`.
    """
    table = residuals(estimator, observations, fitted)
    if table.empty:
        raise InputError("the data have no index or age composition, and so no residuals")
    with style.applied():
        return residual_figure(table, runs_test(estimator, observations, fitted).p_value)


def residual_figure(table: pd.DataFrame, p_values: pd.Series) -> Figure:
    """From the table that `residuals` gives, and each series' runs test."""
    series = table.groupby("series", sort=False)
    figure, axes = style.panels(2 * len(series), 2, height=2.0)
    for (name, rows), left, right in zip(series, axes[::2], axes[1::2], strict=True):
        (_ages if rows.age.notna().all() else _index)(left, right, rows)
        left.set_title(str(name)[0].upper() + str(name)[1:])
        right.set_title(f"Runs test: p = {number(p_values[name], 2)}")
        for panel in (left, right):
            panel.set_xlabel("Year")
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    style.shared_legend(figure)
    return figure


def _index(left: Axes, right: Axes, rows: pd.DataFrame) -> None:
    _against_data(left, rows.set_index("year"), "Index")
    left.set_ylim(bottom=0)
    right.axhline(0, color="black", lw=0.8)
    right.vlines(rows.year, 0, rows.residual, style.GREY, lw=1)
    right.plot(rows.year, rows.residual, "o", color="black", ms=3)
    right.set_ylabel("Log residual")


def _ages(left: Axes, right: Axes, rows: pd.DataFrame) -> None:
    ages = rows.age.astype(float)
    _against_data(
        left,
        rows[["observed", "fitted"]].mul(ages, axis=0).groupby(rows.year).sum(),
        "Mean age (years)",
    )
    for side, fill, edge, label in (
        (rows.residual > 0, style.VERMILION, style.VERMILION, "More than fitted"),
        (rows.residual <= 0, "none", style.BLUE, "Fewer than fitted"),
    ):
        areas = _AREA * np.abs(rows.standardised[side])
        right.scatter(
            rows.year[side],
            ages[side],
            areas,
            facecolors=fill,
            edgecolors=edge,
            lw=0.8,
            label=label,
        )
    right.set(ylabel="Age (years)", ylim=(ages.min() - 0.7, ages.max() + 0.7))
    right.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def _against_data(axes: Axes, by_year: pd.DataFrame, label: str) -> None:
    axes.plot(by_year.index, by_year.observed, "o", color="black", ms=3.5, label="Observed")
    axes.plot(by_year.index, by_year.fitted, color=style.BLUE, label="Fitted")
    axes.set_ylabel(label)
