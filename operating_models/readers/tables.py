"""CSV tables of values by year, group and age."""

import csv
import io
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from operating_models.checks import InputError, suggestion
from operating_models.readers.settings import read_text


class Table:
    """The cells of a CSV file, kept with their line numbers so that errors can name them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        reader = csv.reader(io.StringIO(read_text(path)))
        try:
            lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from None
        lines = [(line, cells) for line, cells in lines if any(cells)]
        if len(lines) < 2:
            raise InputError(f"{path}: needs a header and at least one row")
        self.header = lines[0][1]
        for column in self.header:
            if column and self.header.count(column) > 1:
                raise InputError(f"{path}, line {lines[0][0]}: column {column!r} is given twice")
        for line, cells in lines[1:]:
            if len(cells) != len(self.header):
                raise InputError(
                    f"{path}, line {line}: has {len(cells)} cells, but the header has "
                    f"{len(self.header)}"
                )
        self.rows = {line: dict(zip(self.header, cells, strict=True)) for line, cells in lines[1:]}

    def values(self, column: str, axes: dict[str, Sequence[Any]], at_most: float) -> np.ndarray:
        """A column of non-negative numbers, as an array along `axes`.

        The last axis must be a column of the table. Where another is not, the values apply all
        along it. A `from_year` column may replace `year`: its rows hold until the next such year.
        Rows for years outside the axis are ignored, so a stock can use part of a longer series.
        """
        *_, required = axes
        self.require(column, required)
        if "from_year" in self.header and "year" in self.header:
            raise InputError(f"{self.path}: has both year and from_year; keep one")
        keys = {axis: labels for axis, labels in axes.items() if axis in self.header}
        if "from_year" in self.header:
            keys = {"from_year": self._block_starts(axes["year"]), **keys}

        cells: dict[tuple[Any, ...], int] = {}
        for line in self.rows:
            label = tuple(self._label(line, key, labels) for key, labels in keys.items())
            if label in cells:
                raise InputError(
                    f"{self.path}, line {line}: {_words(keys, label)} repeats line {cells[label]}"
                )
            cells[label] = line
        numbers = []
        for label in itertools.product(*keys.values()):
            if label not in cells:
                raise InputError(f"{self.path}: has no row for {_words(keys, label)}")
            numbers.append(self._amount(cells[label], column, at_most))

        lengths = {axis.removeprefix("from_"): len(labels) for axis, labels in keys.items()}
        array = np.reshape(numbers, [lengths.get(axis, 1) for axis in axes])
        return np.broadcast_to(array, [len(labels) for labels in axes.values()]).copy()

    def series(self, column: str, years: range, *, positive: bool = True) -> np.ndarray:
        """A column along `years`, with NaN where a row is missing or a cell is empty."""
        self.require(column, "year")
        values = np.full(len(years), np.nan)
        seen: dict[int, int] = {}
        for line, cells in self.rows.items():
            year = self._label(line, "year", years)
            if year in seen:
                raise InputError(f"{self.path}, line {line}: year {year} repeats line {seen[year]}")
            seen[year] = line
            if cells[column] and year in years:
                values[years.index(year)] = value = self.number(line, column)
                if positive and value <= 0:
                    raise InputError(
                        f"{self.path}, line {line}: {column} is {cells[column]}, but must be above "
                        "0; leave the cell empty in a year without data"
                    )
        if np.isnan(values).all():
            raise InputError(f"{self.path}: {column} has no value in {years[0]}-{years[-1]}")
        return values

    def require(self, *columns: str) -> None:
        """Refuse a table that lacks any of these columns."""
        for needed in columns:
            if needed not in self.header:
                raise InputError(
                    f"{self.path}: has no column {needed!r}. {suggestion(needed, self.header)}"
                )

    def number(self, line: int, column: str) -> float:
        """The finite number in one cell."""
        text = self.rows[line][column]
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{self.path}, line {line}: {column} is {text!r}, not a number")
        return value

    def _block_starts(self, years: Sequence[int]) -> list[int]:
        """The `from_year` in force in each year."""
        starts = {self._label(line, "from_year", years) for line in self.rows}
        if min(starts) > years[0]:
            raise InputError(f"{self.path}: the first from_year must be {years[0]} or earlier")
        return [max(start for start in starts if start <= year) for year in years]

    def _label(self, line: int, key: str, labels: Sequence[Any]) -> Any:
        label: Any = self.rows[line][key]
        if key != "group":
            label = self._amount(line, key, math.inf)
            if label % 1:
                raise InputError(f"{self.path}, line {line}: {key} {label:g} is not a whole number")
            label = int(label)
        if key in ("group", "age") and label not in labels:
            raise InputError(f"{self.path}, line {line}: the stock has no {key} {label!r}")
        return label

    def _amount(self, line: int, column: str, at_most: float) -> float:
        text, value = self.rows[line][column], self.number(line, column)
        if not 0 <= value <= at_most:
            limit = "negative" if value < 0 else f"above {at_most:g}"
            raise InputError(f"{self.path}, line {line}: {column} is {text}, which is {limit}")
        return value


def _words(keys: dict[str, Any], label: tuple[Any, ...]) -> str:
    return ", ".join(f"{key} {value}" for key, value in zip(keys, label, strict=True))
