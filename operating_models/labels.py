"""Pandas tables as arrays, placed by their labels and not by their order."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from operating_models.checks import InputError

_NUMBER = re.compile(r"(?:age|a|x)?[ _]?(\d+)(?:\.0*)?(\+?)", re.IGNORECASE)
Axes = Mapping[str, Sequence[int] | Sequence[str]]


def by_labels(name: str, value: object, axes: Axes) -> Any:
    """Return a Series or DataFrame as an array along `axes`, and anything else as it is.

    For example, `axes` may be `{"year": range(2001, 2021), "age": range(1, 7)}`. The result has
    length 1 along any axis that the table lacks. Years beyond those asked for are passed over.
    Rows or columns that pandas has only numbered are taken in order: the innermost as the last
    axis, and a frame's rows as the first.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    sides = [side.get_level_values(n) for side in value.axes for n in range(side.nlevels)]
    in_order = [next(iter(axes))] * (len(sides) - 1) + [list(axes)[-1]]
    matched = [
        _axis_of(name, side, axes, usual) for side, usual in zip(sides, in_order, strict=True)
    ]
    cells: dict[str, np.ndarray] = {}
    for level, (axis, labels) in enumerate(matched):
        if axis is None:
            continue
        if axis in cells:
            raise InputError(f"{name}: has the same kind of label on two of its axes")
        if isinstance(value, pd.DataFrame):  # a label for every cell, row by row
            rows, columns = value.shape
            is_of_rows = level < value.index.nlevels
            labels = np.repeat(labels, columns) if is_of_rows else np.tile(labels, rows)
        cells[axis] = labels
    return _placed(name, np.ravel(value.to_numpy()), cells, axes)


def _placed(name: str, values: np.ndarray, cells: dict[str, np.ndarray], axes: Axes) -> np.ndarray:
    """Return `values` in the order of `axes`, refusing a cell that is missing or given twice.

    `cells` has each value's label along some of the axes.
    """
    present = [axis for axis in axes if axis in cells]
    keys = list(zip(*(cells[axis].tolist() for axis in present), strict=True)) or [()]
    places = {key: place for place, key in enumerate(keys)}
    wanted = list(itertools.product(*(axes[axis] for axis in present)))
    repeated = [key for place, key in enumerate(keys) if places[key] != place]
    lacking = [key for key in wanted if key not in places]
    if repeated or lacking:
        labels = zip(present, (repeated or lacking)[0], strict=True)
        cell = ", ".join(f"{axis} {label}" for axis, label in labels)
        raise InputError(f"{name}: has {'two values' if repeated else 'no value'} for {cell}")
    shape = [len(labels) if axis in cells else 1 for axis, labels in axes.items()]
    return values[[places[key] for key in wanted]].reshape(shape)


def _axis_of(name: str, side: pd.Index, axes: Axes, usual: str) -> tuple[str | None, np.ndarray]:
    """Work out whether a table's row or column labels are years, groups or ages.

    The `usual` axis is tried first.

    Returns:
        The axis's name, and the labels as that axis has them, such as 3 for "age 3". The name is
        None for a single row or column that belongs to no axis.
    """
    stated = str(side.name).lower().removesuffix("s")
    is_numbered = stated not in axes and side.equals(pd.RangeIndex(len(side)))
    if is_numbered and len(side) == len(axes[usual]):
        return usual, np.array(axes[usual], object)
    for axis in [stated] if stated in axes else dict.fromkeys([usual, *axes]):
        known = axes[axis]
        labels = [label if label in known else _whole(label, axis, known) for label in side]
        if set(labels) & set(known) and (axis == "year" or set(labels) <= set(known)):
            return axis, np.array(labels, object)
    if len(side) == 1 and stated not in axes and (is_numbered or _whole(side[0], "", ()) is None):
        return None, np.zeros(1)
    shown = ", ".join(map(str, side[:3])) + (f" ... {side[-1]}" if len(side) > 3 else "")
    choices = " or ".join(
        f"{axis}s ({names[0]} to {names[-1]})" if len(names) > 1 else f"{axis} ({names[0]})"
        for axis, names in axes.items()
    )
    raise InputError(
        f"{name}: is labelled {shown}, which are not the stock's {choices}. Relabel it, or give "
        "its `.to_numpy()` to place the values by their order"
    )


def _whole(label: object, axis: str, known: Sequence[int] | Sequence[str]) -> int | None:
    """Return the number in a label such as "2001", "age 3" or "8+", or None if it has none.

    A plus sign is allowed only on the last age.
    """
    match = _NUMBER.fullmatch(str(label).strip())
    if not match or (match[2] and axis and (axis != "age" or int(match[1]) != known[-1])):
        return None
    return int(match[1])
