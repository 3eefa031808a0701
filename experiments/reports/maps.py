"""Tables drawn as coloured cells, with the value written in each."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from experiments.reports import style
from experiments.reports.parts import percent

_FULL_COLOUR = np.log(4)  # an estimate four times too high or too low


def error_map(
    errors: pd.DataFrame, notes: pd.DataFrame, outlined: pd.DataFrame, title: str
) -> Figure:
    """Draw relative errors: blue for too low and red for too high, on a scale of ratios.

    Args:
        notes: Text to write beneath each value.
        outlined: True for each cell that is to have a border.
    """
    shade = 0.5 + np.log1p(errors.astype(float).clip(lower=-0.999)) / _FULL_COLOUR / 2
    return _draw_map(errors, partial(percent, signed=True), shade, "RdBu_r", notes, outlined, title)


def share_map(
    shares: pd.DataFrame, notes: pd.DataFrame, outlined: pd.DataFrame, title: str
) -> Figure:
    """Draw shares from 0 to 1 in shades of blue, with `notes` and borders as in `error_map`."""
    return _draw_map(shares, percent, shares.astype(float), "Blues", notes, outlined, title)


def paint(
    axes: Axes, shade: pd.DataFrame, palette: str, texts: pd.DataFrame, size: float = 11
) -> None:
    """Fill a cell for each `shade` from 0 to 1, grey where missing, and write its text."""
    colours = colormaps[palette].with_extremes(bad="#eeeeee")(shade.clip(0, 1).to_numpy(float))
    axes.imshow(colours, aspect="auto")
    for (row, column), text in np.ndenumerate(texts.to_numpy()):
        brightness = colours[row, column, :3] @ [0.3, 0.6, 0.1]  # as the eye sees it
        ink = "white" if brightness < 0.5 else "black"
        axes.text(column, row, text, color=ink, size=size, ha="center", va="center")
    axes.set_xticks(range(shade.shape[1]), map(str, shade.columns))
    axes.set_yticks(range(shade.shape[0]), map(str, shade.index))
    axes.set(xlabel=shade.columns.name, ylabel=shade.index.name)
    axes.spines[:].set_visible(False)


def _draw_map(
    values: pd.DataFrame,
    write: Callable[[float], str],
    shade: pd.DataFrame,
    palette: str,
    notes: pd.DataFrame,
    outlined: pd.DataFrame,
    title: str,
) -> Figure:
    """Draw a cell for each value with its note beneath, and a border if it is `outlined`.

    Args:
        write: Turns a value into its text.
        shade: Each cell's place in the `palette`, from 0 to 1.
    """
    figure = Figure(figsize=(style.WIDTH, 0.62 * len(values) + 1), layout="constrained")
    axes = figure.subplots()
    texts = values.astype(float).map(write) + "\n" + notes.fillna("").astype(str)
    paint(axes, shade, palette, texts, size=min(9.5, 60 / values.shape[1]))
    for row, column in np.argwhere(outlined.fillna(False).to_numpy(bool)):
        corner = column - 0.48, row - 0.46
        axes.add_patch(Rectangle(corner, 0.96, 0.92, fill=False, lw=1.8, ec="black"))
    axes.set_title(title)
    return figure
