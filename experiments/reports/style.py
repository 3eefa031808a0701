"""The look of every figure, in the Okabe-Ito colours, which colour-blind readers can tell apart."""

import itertools
import math
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter

from experiments.reports.lettering import families_for, legible

BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#555555"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))

STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.dpi": 130,
    "font.size": 9.5,
    "legend.frameon": False,
    "text.parse_math": False,  # a dollar sign in a user's label stays a dollar sign
}
WIDTH = 10.0  # of a figure, in inches
_MARGINS = 0.9, 0.15, 0.5, 0.25  # of a panel, in inches: left, right, below, above
_LEGEND = 0.4  # inches above the panels
_IN_LEGENDS = Line2D, Patch, Collection
_UNLABELLED = re.compile(r"_nolegend_|_(child|container)\d+")  # as Matplotlib names its own


def applied() -> AbstractContextManager[None]:
    """Return a context in which figures have this look."""
    return matplotlib.rc_context(matplotlib.RcParams(STYLE))


def line_style(position: int) -> dict[str, Any]:
    """Return a colour and a dash pattern for `plot`, so that lines differ in grey too."""
    return {"color": COLOURS[position % len(COLOURS)], "linestyle": DASHES[position % len(DASHES)]}


def panels(
    count: int, columns: int, height: float = 2.9, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels, in rows of `height` inches.

    `sharing` is Matplotlib's `sharex` and `sharey`.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = WIDTH if columns > 1 else 0.75 * WIDTH
    figure = Figure(figsize=(width, rows * height + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def regular_panels(
    rows: int, columns: int, height: float, *, is_bare: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels with fixed margins, so that a hundred are drawn in seconds.

    Fitting the margins to their labels, as `panels` does, takes three times as long. If it
    `is_bare`, only the last row has room for the labels of its horizontal axis.
    """
    left, right, below, above = _MARGINS
    foot, below = (below, 0.05) if is_bare else (0.0, below)
    width, whole = WIDTH / columns, rows * height + _LEGEND + foot
    size = width - left - right, height - below - above
    figure, axes = Figure(figsize=(WIDTH, whole)), []
    for row, column in itertools.product(reversed(range(rows)), range(columns)):
        corner = (column * width + left) / WIDTH, (row * height + below + foot) / whole
        panel = figure.add_axes((*corner, size[0] / WIDTH, size[1] / whole))
        panel.xaxis.set_label_coords(0.5, -0.28 / size[1])
        panel.yaxis.set_label_coords((0.24 - left) / size[0], 0.5)
        panel.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        panel.xaxis.set_major_formatter("{x:.0f}")
        panel.yaxis.set_major_formatter(lambda value, _: _short_number(value))
        axes.append(panel)
    return figure, axes


def yearly_panels(count: int, label: str, height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure of `count` small panels, four to a row, with years across them.

    Only the first of each row has the `label`, and only the last of each column shows its years.
    """
    columns = 4
    figure, axes = regular_panels(math.ceil(count / columns), columns, height, is_bare=True)
    for place, panel in enumerate(axes[:count]):
        if place % columns == 0:
            panel.set_ylabel(label)
        if place + columns < count:
            panel.xaxis.set_visible(False)
        else:
            panel.set_xlabel("Year")
            panel.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def labelled_rows(labels: list[str]) -> tuple[Figure, Axes]:
    """Return a figure of one panel, with years across it and a row for each label from the top."""
    height, below = 0.2 * len(labels) + 0.1, _MARGINS[2]
    whole, figure = height + below + _LEGEND, Figure()
    figure.set_size_inches(WIDTH, whole)
    ruler = RendererAgg(1, 1, figure.dpi).get_text_width_height_descent
    longest = (
        max(
            ruler(legible(text), FontProperties(family=families_for(text)), False)[0]
            for text in labels
        )
        / figure.dpi
    )
    left = min(longest + 0.2, 0.7 * WIDTH) / WIDTH
    axes = figure.add_axes((left, below / whole, 0.985 - left, height / whole))
    # Ticks would take several times as long to draw.
    for row, text in enumerate(labels):
        axes.text(-0.008, row, text, ha="right", va="center", transform=axes.get_yaxis_transform())
    axes.set(xlabel="Year", yticks=[], ylim=(len(labels) - 0.3, -0.7))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:.0f}")
    return figure, axes


def _short_number(value: float) -> str:
    """Return a tick's label in at most about seven characters."""
    text = f"{value:z,.6g}" if abs(value) < 1e6 else f"{value:.3g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("-", "\N{MINUS SIGN}")


def shared_legend(figure: Figure, columns: int = 4) -> None:
    """Add one legend above the panels, with each label once."""
    entries: dict[str, Any] = {}  # Matplotlib takes containers too, which its types leave out
    for axes in figure.axes:
        # Matplotlib's own list would leave out a user's name that starts with an underscore.
        drawn = [child for child in axes.get_children() if isinstance(child, _IN_LEGENDS)]
        for handle in (*drawn, *axes.containers):
            if (label := str(handle.get_label() or "")) and not _UNLABELLED.fullmatch(label):
                entries[label] = handle
    if entries:
        above: Literal["upper center", "outside upper center"] = "upper center"
        if figure.get_layout_engine() is not None:
            above = "outside upper center"
        legend = figure.legend(entries.values(), [" "] * len(entries), loc=above, ncols=columns)
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)


def boxes(axes: Axes, labels: list[str], samples: Sequence[np.ndarray]) -> None:
    """Draw the median, the middle half and the central 95% of each sample, from the top down."""
    for row, sample in enumerate(samples):
        if not len(sample):
            continue
        lowest, low, median, high, highest = np.quantile(sample, [0.025, 0.25, 0.5, 0.75, 0.975])
        axes.hlines(row, lowest, highest, color=BLUE, lw=1.2)
        axes.hlines(row, low, high, color=SKY, lw=10)
        axes.plot(median, row, "|", color="black", ms=12, mew=2)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    if not any(map(len, samples)):
        say_empty(axes, "nothing to compare")


def as_percent(axis: Axis) -> None:
    """Label an axis of fractions in percent."""
    axis.set_major_formatter(PercentFormatter(1))


def as_log(axes: Axes) -> None:
    """Give the vertical axis a log scale, labelled in plain numbers."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 10 * low:
        axes.yaxis.set_major_locator(MaxNLocator(5))
    else:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_locator(NullLocator())


def say_empty(axes: Axes, text: str = "no converged fits") -> None:
    """Explain a panel that has nothing to show."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", color=GREY)
