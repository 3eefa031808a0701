"""The look of every figure, in the Okabe-Ito colours, which colour-blind readers can tell apart."""

import math
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter

BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#555555"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))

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
WIDTH = 10.0


def applied() -> Any:
    """A context in which figures have this look."""
    settings: Any = STYLE
    return matplotlib.rc_context(settings)


def line_style(position: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that lines differ in grey too."""
    return {"color": COLOURS[position % len(COLOURS)], "linestyle": DASHES[position % len(DASHES)]}


def panels(
    count: int, columns: int, height: float = 2.9, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in rows of `height` inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = WIDTH if columns > 1 else 0.75 * WIDTH
    figure = Figure(figsize=(width, rows * height + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def shared_legend(figure: Figure, columns: int = 4) -> None:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        above: Any = "outside upper center"
        figure.legend(entries.values(), entries.keys(), loc=above, ncols=columns)


def as_percent(axis: Any) -> None:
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
