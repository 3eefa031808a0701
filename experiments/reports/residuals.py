"""How a fit meets its data: indices, their residuals, and residuals at age."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimators import Estimator, Fit, residuals, runs_test
from experiments.reports import style
from experiments.reports.parts import capitalised, number
from operating_models import InputError, Observations

AREA = 28  # of the circle for a residual of one standard deviation, in square points
_LOG_AREA = 60  # of the circle for a log residual of 1
_TITLE_LENGTH = 30


def plot_residuals(estimator: Estimator, observations: Observations, fitted: Fit) -> Figure:
    """Draw the fit and residuals of each index and age composition, with its runs test.

    Save the Matplotlib figure with its `savefig`.
    """
    table = residuals(estimator, observations, fitted)
    if table.empty:
        raise InputError("the data have no index or age composition, and so no residuals")
    with style.applied():
        return residual_figure(table, runs_test(estimator, observations, fitted).p_value)


def residual_figure(table: pd.DataFrame, p_values: pd.Series) -> Figure:
    """Draw a row for each series of a table of `residuals`, with the p of its runs test."""
    series = table.groupby("series", sort=False)
    figure, axes = style.regular_panels(len(series), 2, height=2.0)
    for (name, rows), left, right in zip(series, axes[::2], axes[1::2], strict=True):
        if rows.age.nunique() > 1:
            _draw_ages(left, right, rows)
        else:
            _draw_index(left, right, rows)
        left.set_title(capitalised(str(name)), y=1)
        right.set_title(f"Runs test: p = {number(p_values[name], 2)}", y=1)
        for panel in (left, right):
            panel.set_xlabel("Year")
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    style.shared_legend(figure)
    return figure


def index_fits(table: pd.DataFrame) -> Figure:
    """Draw many indices against their fits, in small panels that share their years."""
    series = table.groupby("series", sort=False)
    figure, axes = style.yearly_panels(len(series), "Index", height=1.15)
    for panel, (name, rows) in zip(axes, series, strict=True):
        years, observed, fitted = (rows[key].to_numpy() for key in ("year", "observed", "fitted"))
        panel.plot(years, observed, "o", color="black", ms=2, label="Observed")
        panel.plot(years, fitted, color=style.BLUE, lw=1.2, label="Fitted")
        title = textwrap.fill(str(name).removeprefix("index "), _TITLE_LENGTH)
        panel.set_title(title, y=1, pad=2, fontsize=8.5 if "\n" not in title else 6.5)
        highest = 1.08 * max(observed.max(), fitted.max())
        panel.set(xlim=(table.year.min() - 1, table.year.max() + 1), ylim=(0, highest))
        panel.yaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10]))
    style.shared_legend(figure)
    return figure


def index_residuals(table: pd.DataFrame, p_values: pd.Series) -> Figure:
    """Draw many indices' log residuals in one panel, each named with the p of its runs test."""
    names = list(dict.fromkeys(table.series))
    labels = [
        f"{series.removeprefix('index ')} (p = {number(p_values[series], 2)})" for series in names
    ]
    figure, axes = style.labelled_rows(labels)
    rows = table.series.map({name: row for row, name in enumerate(names)})
    bubbles(axes, table.year, rows, table.residual, _LOG_AREA * table.residual)
    axes.scatter([], [], _LOG_AREA, color=style.GREY, label="A log residual of 1")
    style.shared_legend(figure)
    return figure


def _draw_index(left: Axes, right: Axes, rows: pd.DataFrame) -> None:
    """Draw an index or a series of discards with its fit, and beside that its log residuals."""
    is_discards = rows.series.iloc[0].startswith("discards ")
    _draw_fit(left, rows.set_index("year"), "Discards (unit of catch)" if is_discards else "Index")
    left.set_ylim(bottom=0)
    right.axhline(0, color="black", lw=0.8)
    years, values = rows.year.to_numpy(), rows.residual.to_numpy()
    # One line draws every stem: from zero to the residual, and then a gap.
    stems = np.outer(values, [0, 1, np.nan]).ravel()
    right.plot(years.repeat(3), stems, color=style.GREY, lw=1)
    right.plot(years, values, "o", color="black", ms=3)
    right.set_ylabel("Log residual")


def _draw_ages(left: Axes, right: Axes, rows: pd.DataFrame) -> None:
    """Draw a composition's mean age with its fit, and beside that its residuals at age."""
    ages = rows.age.astype(float)
    _draw_fit(
        left,
        rows[["observed", "fitted"]].mul(ages, axis=0).groupby(rows.year).sum(),
        "Mean age (years)",
    )
    bubbles(right, rows.year, ages, rows.residual, AREA * rows.standardised)
    right.set(ylabel="Age (years)", ylim=(ages.min() - 0.7, ages.max() + 0.7))
    right.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def bubbles(
    axes: Axes,
    years: pd.Series,
    heights: pd.Series,
    residuals: pd.Series,
    areas: pd.Series,
    labels: tuple[str, str] = ("More than fitted", "Fewer than fitted"),
) -> None:
    """Draw filled circles for residuals above zero, and open ones for the rest.

    Args:
        heights: Each circle's place on the vertical axis, such as its age.
        areas: In square points. Their signs are ignored.
        labels: The legend's words for the filled circles, and for the open ones.
    """
    for side, fill, edge, label in (
        (residuals > 0, style.VERMILION, style.VERMILION, labels[0]),
        (residuals <= 0, "none", style.BLUE, labels[1]),
    ):
        axes.scatter(
            years[side],
            heights[side],
            np.abs(areas[side]),
            facecolors=fill,
            edgecolors=edge,
            lw=0.8,
            label=label,
        )


def _draw_fit(axes: Axes, by_year: pd.DataFrame, label: str) -> None:
    """Draw the observed values as points, and the fitted ones as a line."""
    axes.plot(by_year.index, by_year.observed, "o", color="black", ms=3.5, label="Observed")
    axes.plot(by_year.index, by_year.fitted, color=style.BLUE, label="Fitted")
    axes.set_ylabel(label)
