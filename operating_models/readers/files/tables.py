"""Tables of values by year, group and age, long or wide."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from operating_models.checks import InputError, percent_hint, suggestion
from operating_models.readers.files.cells import (
    KEY_COLUMNS,
    Cells,
    plain,
    refuse_unsaved,
    text_cells,
)
from operating_models.readers.files.text import decimal_marks, is_missing, parse_number

_AGE_HEADING = re.compile(r"(?:age|a|x)?_?(\d{1,4})(?:\+|_?plus|_0|_)?")
_PLUS = re.compile(r"(\+|plus)$")
_MOST_NAMED = 3
# The line of a value, and its column.
_Place = tuple[int, str]


class Table:
    """Cells kept with their line numbers, so that errors can name them.

    Args:
        path: A delimited text file, or with `cells` only a name for messages.
        decimal: The decimal mark. Found from the numbers if None.

    Attributes:
        warnings: Of rows that have been passed over so far.
    """

    def __init__(self, path: Path, cells: Cells | None = None, decimal: str | None = None) -> None:
        self.path, self._decimal = path, decimal
        lines, self._usual_decimal = cells or text_cells(path)
        # Anything above the headings is a title.
        keyed = (
            n
            for n, row in lines.items()
            if sum(map(bool, row)) > 1 and {*map(plain, row)} & {*KEY_COLUMNS}
        )
        self._first = first = next(keyed, min(lines, default=1))
        rows = {line: row for line, row in lines.items() if line > first}
        if not rows:
            raise InputError(f"{path}: needs a header and at least one row")
        self.header = lines[first]
        refuse_unsaved(path, self.header)
        while not self.header[-1]:
            self.header = self.header[:-1]
        self._columns: dict[str, list[str]] = {}
        for column in filter(None, self.header):
            if column in self._columns.setdefault(plain(column), []):
                raise InputError(f"{path}, line {first}: column {column!r} is given twice")
            self._columns[plain(column)].append(column)
        width = len(self.header)
        for line, row in rows.items():
            if len(row) < width or any(row[width:]):
                count = max((n for n, own in enumerate(row, 1) if own), default=0)
                raise InputError(
                    f"{path}, line {line}: has {len(row) if len(row) < width else count} cells, "
                    f"but the header has {width}"
                )
        self._unheaded = [
            (place, line)
            for place in range(width)
            if not self.header[place]
            for line in itertools.islice((n for n, row in rows.items() if row[place]), 1)
        ]
        # R and pandas write the names of rows in a first column without a heading.
        is_before_key = plain([*self.header, ""][1]) in KEY_COLUMNS
        self._has_row_names = is_before_key or _counts_rows([row[0] for row in rows.values()])
        self.warnings: list[str] = []
        named = {name: place for place, name in enumerate(self.header) if name}
        self.rows = {
            line: {name: row[n] for name, n in named.items()} for line, row in rows.items()
        }
        self._required: set[str] = set()
        self._marks: dict[str, set[str]] = {}

    def has(self, column: str) -> bool:
        """Whether there is such a column, whatever its case and spacing."""
        return plain(column) in self._columns

    def require(self, *columns: str) -> None:
        """Refuse a table that lacks any of these columns. They may differ only in case."""
        self._required.update(columns)
        for column in columns:
            self._heading(column)

    def values(
        self, column: str | None, axes: dict[str, Sequence[Any]], at_most: float
    ) -> np.ndarray:
        """A column of non-negative numbers, as an array along `axes`. None reads a column an age.

        The last axis must be in the table. Where another is not, the values apply all along it. A
        `from_year` column may replace `year`: its rows hold until the next such year. Rows for
        years outside the axis are ignored, so a stock can use part of a longer series.
        """
        *leading, last = axes
        if self.has("from_year") and self.has("year"):
            raise InputError(f"{self.path}: has both year and from_year; keep one")
        keys = {axis: axes[axis] for axis in leading if self.has(axis)} | {last: axes[last]}
        if self.has("from_year") and "year" in leading:
            keys = {"from_year": self._block_starts(axes["year"]), **keys}
        places = self._places(column, keys)
        if last == "age" and self.plus_age(column, axes[last]) not in (None, axes[last][-1]):
            raise InputError(f"{self.path}: has a plus group before the stock's last age")
        numbers = [
            self._amount(*self._place(places, keys, label), at_most)
            for label in itertools.product(*keys.values())
        ]
        lengths = {axis.removeprefix("from_"): len(labels) for axis, labels in keys.items()}
        array = np.reshape(numbers, [lengths.get(axis, 1) for axis in axes])
        return np.broadcast_to(array, [len(labels) for labels in axes.values()]).copy()

    def series(self, column: str, years: range, *, positive: bool = True) -> np.ndarray:
        """A column along `years`, with NaN where a row is missing or a cell is empty."""
        values = np.full(len(years), np.nan)
        for (year,), (line, heading) in (places := self._places(column, {"year": years})).items():
            text = self.rows[line][heading]
            if year in years and not is_missing(text):
                values[years.index(year)] = value = self.number(line, column)
                if positive and value <= 0:
                    raise InputError(
                        f"{self.path}, line {line}: {column} is {text}, but must be above 0; "
                        "leave the cell empty in a year without data"
                    )
        self._note_other_years(column, years, places)
        if np.isnan(values).all():
            raise InputError(f"{self.path}: {column} has no value in {years[0]}-{years[-1]}")
        return values

    def samples(self, column: str | None, years: range, ages: range) -> tuple[range, np.ndarray]:
        """The ages that it covers, and `[year, age]` amounts, NaN in years without data."""
        keys = {"year": years, "age": ages}
        places = self._places(column, keys)
        covered = range(min(age for _, age in places), max(age for _, age in places) + 1)
        sampled = {
            year
            for (year, _), (line, heading) in places.items()
            if not is_missing(self.rows[line][heading])
        }
        values = np.full((len(years), len(covered)), np.nan)
        for year in sorted(sampled & set(years)):
            values[years.index(year)] = [
                self._amount(*self._place(places, keys, (year, age)), math.inf) for age in covered
            ]
        self._note_other_years(column or "a sample", years, places)
        if not np.nansum(values):
            raise InputError(f"{self.path}: has no age sample in {years[0]}-{years[-1]}")
        return covered, values

    def plus_age(self, column: str | None, ages: Sequence[int]) -> int | None:
        """The age of a sample that is marked like "6+", to hold all older fish, if there is one."""
        if column is None:
            labels = {heading: age for age, heading in self._age_columns(ages)}
        else:
            labels = {self.text(n, "age"): self._label(n, "age", ages) for n in self.rows}
        marked = {age: label for label, age in labels.items() if _PLUS.search(plain(label))}
        for age, label in marked.items():
            if older := [own for own in labels.values() if own > age]:
                raise InputError(
                    f"{self.path}: {label!r} is a plus group, but it has age {min(older)} too. "
                    "Each table can pool at only one age, its last"
                )
        return min(marked, default=None)

    def note_other_years(self, years: range) -> None:
        """Add a warning of any rows whose year is not one of these."""
        places = {
            (self._label(line, "year", years),): (line, self._heading("year")) for line in self.rows
        }
        self._note_other_years("rows", years, places)

    def _note_other_years(self, what: str, years: range, places: dict[Any, _Place]) -> None:
        """A series may have gaps, so a mistyped year would otherwise be lost without a word."""
        outside = {
            label[0]: line
            for label, (line, heading) in reversed(places.items())
            if label[0] not in years and not is_missing(self.rows[line][heading])
        }
        if outside:
            rows = sorted(outside.items(), key=lambda pair: pair[1])
            named = ", ".join(f"{year} (line {line})" for year, line in rows[:_MOST_NAMED])
            # Any that is out of order or far from the rest is the likeliest to be mistyped.
            odd = [
                (year, line)
                for year, line in rows[_MOST_NAMED:]
                if not {year - 1, year + 1} & {*outside}
            ]
            named += "".join(f", {year} (line {line})" for year, line in odd[:_MOST_NAMED])
            more = " and others" * (len(rows) > _MOST_NAMED + len(odd[:_MOST_NAMED]))
            self.warnings.append(
                f"{self.path.name} has {what} for {named}{more}, outside the stock's "
                f"{years[0]}-{years[-1]}. They are left out, so check for a mistyped year."
            )

    def text(self, line: int, column: str) -> str:
        """One cell, as it is written."""
        text = self.rows[line][self._heading(column)]
        refuse_unsaved(self.path, [text])
        return text

    def place_of(self, column: str | None, **labels: int | str | None) -> str:
        """The file, line and column of the value for a `year`, `group` and `age`, for a message.

        A label that is None, or that the table has no column of, matches any row.
        """
        lines = list(self.rows)
        for key, label in labels.items():
            if label is None:
                continue
            if key == "year" and self.has("from_year"):
                key, label = "from_year", self._block_starts([int(label)])[0]
            if self.has(key):
                known = [self.text(n, key) for n in lines] if key == "group" else range(1000)
                lines = [n for n in lines if self._label(n, key, known) == label] or lines
        place = f"{self.path}, line {lines[0]}"
        return f"{place}, column {self._heading(column)!r}" if column else place

    def number(self, line: int, column: str) -> float:
        """The finite number in one cell."""
        heading, text = self._heading(column), self.text(line, column)
        value = parse_number(text, self._decimal_for(line, heading) if {*text} & {*".,"} else ".")
        if math.isnan(value):
            raise InputError(f"{self.path}, line {line}: {column} is {text!r}, not a number")
        return value

    def _decimal_for(self, line: int, heading: str) -> str:
        """The mark that the cell's column needs, or else that which the table does."""
        if self._decimal:
            return self._decimal
        marks = self._marks_of(heading) or self._all_marks or {*filter(None, [self._usual_decimal])}
        if len(marks) == 1:
            return next(iter(marks))
        text = self.rows[line][heading]
        if all(math.isnan(parse_number(text, mark)) for mark in ".,"):
            return "."  # it is not a number with either
        cause = (
            "the table mixes decimal points and commas"
            if marks
            else "that could mark thousands or decimals"
        )
        raise InputError(
            f"{self.path}, line {line}: {heading} is {text!r}, but {cause}. "
            'Write numbers alike, or set decimal_mark to "." or "," in the stock\'s settings'
        )

    def _marks_of(self, heading: str) -> set[str]:
        if heading not in self._marks:
            self._marks[heading] = decimal_marks(cells[heading] for cells in self.rows.values())
        return self._marks[heading]

    @functools.cached_property
    def _all_marks(self) -> set[str]:
        return set().union(*map(self._marks_of, filter(None, self.header)))

    def _heading(self, column: str) -> str:
        found = self._columns.get(plain(column), [])
        if len(found) == 1:
            return found[0]
        if column in found and self._required.issuperset(found):
            return column
        where = f"{self.path}, line {self._first}"
        if found:
            raise InputError(
                f"{where}: column {column!r} is given twice, as {found[0]!r} and {found[1]!r}. "
                "Delete or rename one"
            )
        raise InputError(f"{where}: has no column {column!r}. {suggestion(column, self.header)}")

    def _age_columns(self, ages: Sequence[int]) -> Iterator[tuple[int, str]]:
        """In a wide table, every column is a key or an age."""
        for place, line in self._unheaded:
            if place or not self._has_row_names:
                raise InputError(
                    f"{self.path}, line {self._first}: column {place + 1} has no heading, but has "
                    f"a value on line {line}. Head it with its age, or delete it"
                )
        for heading in self.header:
            if not heading or plain(heading) in KEY_COLUMNS:
                continue
            match = _AGE_HEADING.fullmatch(plain(heading))
            if not match or int(match[1]) not in ages:
                raise InputError(
                    f"{self.path}, line {self._first}: column {heading!r} is not one of the ages "
                    f'{ages[0]}-{ages[-1]}. For a long table, write "{self.path.name}:column"'
                )
            yield int(match[1]), heading

    def _places(self, column: str | None, keys: dict[str, Any]) -> dict[tuple[Any, ...], _Place]:
        """Where the value for each combination of `keys` is."""
        columns: list[tuple[tuple[int, ...], str]]
        if column is not None:
            named, columns = list(keys), [((), self._heading(column))]
        elif "age" in keys:
            named = [key for key in keys if key != "age"]
            columns = [((age,), heading) for age, heading in self._age_columns(keys["age"])]
        else:
            raise InputError(
                f'{self.path}: name the column to read, as in "{self.path.name}:column"'
            )
        headings: dict[tuple[int, ...], str] = {}
        for age, heading in columns:
            if headings.setdefault(age, heading) != heading:
                raise InputError(
                    f"{self.path}, line {self._first}: age {age[0]} is given twice, as "
                    f"{headings[age]!r} and {heading!r}. Delete or rename one"
                )
        places: dict[tuple[Any, ...], _Place] = {}
        for line in self.rows:
            row = tuple(self._label(line, key, keys[key]) for key in named)
            for age, heading in columns:
                if (label := row + age) in places:
                    raise InputError(
                        f"{self.path}, line {line}: {_words(keys, label)} repeats line "
                        f"{places[label][0]}"
                    )
                places[label] = line, heading
        return places

    def _place(
        self, places: dict[Any, _Place], keys: dict[str, Any], label: tuple[Any, ...]
    ) -> _Place:
        if label in places:
            return places[label]
        earlier = [known for known in places if known < label]
        near = (
            f"after line {places[max(earlier)][0]}" if earlier else f"before line {min(self.rows)}"
        )
        raise InputError(
            f"{self.path}: has no row for {_words(keys, label)}, which would come {near}"
        )

    def _block_starts(self, years: Sequence[int]) -> list[int]:
        """The `from_year` in force in each year."""
        starts = {self._label(line, "from_year", years) for line in self.rows}
        if min(starts) > years[0]:
            raise InputError(f"{self.path}: the first from_year must be {years[0]} or earlier")
        for line in (n for n in self.rows if self._label(n, "from_year", years) > years[-1]):
            self.warnings.append(
                f"{self.path.name}, line {line}: its from_year is after the stock's last year, "
                f"{years[-1]}, so that block is not used. Check for a mistyped year."
            )
            break
        return [max(start for start in starts if start <= year) for year in years]

    def _label(self, line: int, key: str, labels: Sequence[Any]) -> Any:
        label: Any = self.text(line, key)
        if key == "group":
            # An apostrophe before a name keeps a spreadsheet from running it.
            label = label[1:] if label[:1] == "'" and label[1:] in labels else label
        elif re.fullmatch(r"\d+\+?", label, re.ASCII) and (key == "age" or label[-1] != "+"):
            label = int(label.rstrip("+"))
        else:
            label = self._amount(line, key, math.inf)
            if label % 1:
                raise InputError(f"{self.path}, line {line}: {key} {label:g} is not a whole number")
            label = int(label)
        if key in ("group", "age") and label not in labels:
            raise InputError(f"{self.path}, line {line}: the stock has no {key} {label!r}")
        return label

    def _amount(self, line: int, column: str, at_most: float) -> float:
        value = self.number(line, column)
        if not 0 <= value <= at_most:
            text = self.rows[line][self._heading(column)]
            limit = "negative" if value < 0 else f"above {at_most:g}{percent_hint(value, at_most)}"
            raise InputError(f"{self.path}, line {line}: {column} is {text}, which is {limit}")
        return value


def _counts_rows(cells: list[str]) -> bool:
    """Whether a first column only numbers the rows."""
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _words(keys: dict[str, Any], label: tuple[Any, ...]) -> str:
    return ", ".join(f"{key} {value}" for key, value in zip(keys, label, strict=True))
