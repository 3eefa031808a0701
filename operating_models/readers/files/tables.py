"""Tables of values by year, group and age, long or wide."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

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
_MOST_NAMED = 3  # a warning names this many of the first stray years, and as many isolated ones
_Labels = tuple[Any, ...]  # of one value: its year, group and age, or some of those


class _Place(NamedTuple):
    """Where a value is written."""

    line: int
    heading: str


class Table:
    """Cells kept with their line numbers, so that errors can name them.

    Args:
        path: A delimited text file, or with `cells` only a name for messages.
        decimal: The decimal mark. Found from the numbers if None.

    Attributes:
        rows: By line number, the text of each cell under its heading.
        warnings: One for any rows that have been passed over so far.
    """

    def __init__(self, path: Path, cells: Cells | None = None, decimal: str | None = None) -> None:
        self.path, self._decimal = path, decimal
        lines, self._usual_decimal = cells or text_cells(path)
        self._header_line = _header_line(lines)
        rows = {line: row for line, row in lines.items() if line > self._header_line}
        if not rows:
            raise InputError(f"{path}: needs a header and at least one row")
        self.header = lines[self._header_line]
        refuse_unsaved(path, self.header)
        while not self.header[-1]:
            self.header = self.header[:-1]
        self._columns = self._headings_by_plain_name()
        width = len(self.header)
        _check_widths(path, rows, width)
        # The position of each column that has values but no heading, and its first such line.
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

    def _headings_by_plain_name(self) -> dict[str, list[str]]:
        """Return the headings that differ only in case or spacing, refusing an exact repeat."""
        headings: dict[str, list[str]] = {}
        for heading in filter(None, self.header):
            if heading in headings.setdefault(plain(heading), []):
                raise InputError(
                    f"{self.path}, line {self._header_line}: column {heading!r} is given twice"
                )
            headings[plain(heading)].append(heading)
        return headings

    def has(self, column: str) -> bool:
        """Return whether there is such a column, whatever its case and spacing."""
        return plain(column) in self._columns

    def require(self, *columns: str) -> None:
        """Refuse a table that lacks any of these columns. They may differ only in case."""
        self._required.update(columns)
        for column in columns:
            self._heading(column)

    def values(
        self, column: str | None, axes: dict[str, Sequence[Any]], at_most: float
    ) -> np.ndarray:
        """Return a column of non-negative numbers as an array along `axes`.

        If `column` is None, the table is wide, with a column for each age.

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
        """Return a column along `years`, with NaN where a row is missing or a cell is empty."""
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
        """Return the ages sampled, and `[year, age]` amounts that are NaN in years without data.

        If `column` is None, the table is wide, with a column for each age.
        """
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
        """Return the age that is marked like "6+", to hold all older fish, if there is one."""
        if column is None:
            labels = {heading: age for age, heading in self._age_columns(ages)}
        else:
            labels = {self.text(n, "age"): int(self._label(n, "age", ages)) for n in self.rows}
        marked = {age: label for label, age in labels.items() if _PLUS.search(plain(label))}
        for age, label in marked.items():
            if older := [other for other in labels.values() if other > age]:
                raise InputError(
                    f"{self.path}: {label!r} is a plus group, but it has age {min(older)} too. "
                    "Each table can pool at only one age, its last"
                )
        return min(marked, default=None)

    def note_other_years(self, years: range) -> None:
        """Add a warning of any rows whose year is outside `years`."""
        places = {
            (self._whole_number(line, "year"),): _Place(line, self._heading("year"))
            for line in self.rows
        }
        self._note_other_years("rows", years, places)

    def _note_other_years(self, what: str, years: range, places: dict[_Labels, _Place]) -> None:
        """Warn of values outside `years`. A mistyped year would otherwise pass for a gap."""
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
            more = " and others" if len(rows) > _MOST_NAMED + len(odd[:_MOST_NAMED]) else ""
            self.warnings.append(
                f"{self.path.name} has {what} for {named}{more}, outside the stock's "
                f"{years[0]}-{years[-1]}. They are left out, so check for a mistyped year."
            )

    def text(self, line: int, column: str) -> str:
        """Return one cell as it is written."""
        text = self.rows[line][self._heading(column)]
        refuse_unsaved(self.path, [text])
        return text

    def place_of(self, column: str | None, **labels: int | str | None) -> str:
        """Return the file, line and column of a `year`, `group` and `age`, for a message.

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
        """Return the number in one cell, refusing anything that is not a finite number."""
        heading, text = self._heading(column), self.text(line, column)
        value = parse_number(text, self._decimal_for(line, heading) if {*text} & {*".,"} else ".")
        if math.isnan(value):
            raise InputError(f"{self.path}, line {line}: {column} is {text!r}, not a number")
        return value

    def _decimal_for(self, line: int, heading: str) -> str:
        """Return the decimal mark that a cell's column needs, or else that which the table does."""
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
        """Return the decimal marks that the cells of one column need."""
        if heading not in self._marks:
            self._marks[heading] = decimal_marks(cells[heading] for cells in self.rows.values())
        return self._marks[heading]

    @functools.cached_property
    def _all_marks(self) -> set[str]:
        """The decimal marks that the cells of any column need."""
        return set().union(*map(self._marks_of, filter(None, self.header)))

    def _heading(self, column: str) -> str:
        """Return a column's heading as it is written, refusing one that is absent or ambiguous."""
        alike = self._columns.get(plain(column), [])
        if len(alike) == 1:
            return alike[0]
        if column in alike and self._required.issuperset(alike):
            return column
        where = f"{self.path}, line {self._header_line}"
        if alike:
            raise InputError(
                f"{where}: column {column!r} is given twice, as {alike[0]!r} and {alike[1]!r}. "
                "Delete or rename one"
            )
        raise InputError(f"{where}: has no column {column!r}. {suggestion(column, self.header)}")

    def _age_columns(self, ages: Sequence[int]) -> Iterator[tuple[int, str]]:
        """Yield the age and heading of each column of a wide table that is not a key."""
        for place, line in self._unheaded:
            if place or not self._has_row_names:
                raise InputError(
                    f"{self.path}, line {self._header_line}: column {place + 1} has no heading, "
                    f"but has a value on line {line}. Head it with its age, or delete it"
                )
        for heading in self.header:
            if not heading or plain(heading) in KEY_COLUMNS:
                continue
            match = _AGE_HEADING.fullmatch(plain(heading))
            if not match or int(match[1]) not in ages:
                raise InputError(
                    f"{self.path}, line {self._header_line}: column {heading!r} is not one of "
                    f"the ages {ages[0]}-{ages[-1]}. For a long table, write "
                    f'"{self.path.name}:column"'
                )
            yield int(match[1]), heading

    def _places(
        self, column: str | None, keys: Mapping[str, Sequence[Any]]
    ) -> dict[_Labels, _Place]:
        """Return the line and heading of each value in the table, by its labels along `keys`.

        `keys` has the stock's labels on each axis, such as "year" and "age". A `column` of None
        means a wide table, with a column for each age.
        """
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
                    f"{self.path}, line {self._header_line}: age {age[0]} is given twice, as "
                    f"{headings[age]!r} and {heading!r}. Delete or rename one"
                )
        places: dict[_Labels, _Place] = {}
        for line in self.rows:
            row = tuple(self._label(line, key, keys[key]) for key in named)
            for age, heading in columns:
                if (label := row + age) in places:
                    raise InputError(
                        f"{self.path}, line {line}: {_words(keys, label)} repeats line "
                        f"{places[label].line}"
                    )
                places[label] = _Place(line, heading)
        return places

    def _place(
        self, places: dict[_Labels, _Place], keys: Mapping[str, Sequence[Any]], label: _Labels
    ) -> _Place:
        """Return where one value is written, or raise an error that says where its row belongs."""
        if label in places:
            return places[label]
        earlier = [known for known in places if known < label]
        near = (
            f"after line {places[max(earlier)].line}"
            if earlier
            else f"before line {min(self.rows)}"
        )
        raise InputError(
            f"{self.path}: has no row for {_words(keys, label)}, which would come {near}"
        )

    def _block_starts(self, years: Sequence[int]) -> list[int]:
        """Return the `from_year` in force in each year."""
        starts = {self._whole_number(line, "from_year") for line in self.rows}
        if min(starts) > years[0]:
            raise InputError(f"{self.path}: the first from_year must be {years[0]} or earlier")
        if late := [n for n in self.rows if self._whole_number(n, "from_year") > years[-1]]:
            self.warnings.append(
                f"{self.path.name}, line {late[0]}: its from_year is after the stock's last year, "
                f"{years[-1]}, so that block is not used. Check for a mistyped year."
            )
        return [max(start for start in starts if start <= year) for year in years]

    def _label(self, line: int, key: str, labels: Sequence[Any]) -> int | str:
        """Return a row's year, age or group, refusing an age or group that is not in `labels`."""
        label: int | str
        if key == "group":
            text = self.text(line, key)
            # An apostrophe before a name keeps a spreadsheet from running it.
            label = text[1:] if text[:1] == "'" and text[1:] in labels else text
        else:
            label = self._whole_number(line, key)
        if key in ("group", "age") and label not in labels:
            raise InputError(f"{self.path}, line {line}: the stock has no {key} {label!r}")
        return label

    def _whole_number(self, line: int, key: str) -> int:
        """Return a row's year or age. An age may be marked as a plus group, like "6+"."""
        text = self.text(line, key)
        if re.fullmatch(r"\d+\+?", text, re.ASCII) and (key == "age" or text[-1] != "+"):
            return int(text.rstrip("+"))
        if (number := self._amount(line, key, math.inf)) % 1:
            raise InputError(f"{self.path}, line {line}: {key} {number:g} is not a whole number")
        return int(number)

    def _amount(self, line: int, column: str, at_most: float) -> float:
        """Return the number in one cell, refusing one below 0 or above `at_most`."""
        value = self.number(line, column)
        if not 0 <= value <= at_most:
            text = self.rows[line][self._heading(column)]
            limit = "negative" if value < 0 else f"above {at_most:g}{percent_hint(value, at_most)}"
            raise InputError(f"{self.path}, line {line}: {column} is {text}, which is {limit}")
        return value


def _header_line(lines: dict[int, list[str]]) -> int:
    """Return the first line that names a key column among others. Anything above is a title."""
    for line, row in lines.items():
        if sum(map(bool, row)) > 1 and {*map(plain, row)} & {*KEY_COLUMNS}:
            return line
    return min(lines, default=1)


def _check_widths(path: Path, rows: dict[int, list[str]], width: int) -> None:
    """Refuse a row that has fewer cells than the header, or a value beyond its end."""
    for line, row in rows.items():
        if len(row) < width or any(row[width:]):
            last_filled = max((n for n, cell in enumerate(row, 1) if cell), default=0)
            count = len(row) if len(row) < width else last_filled
            raise InputError(f"{path}, line {line}: has {count} cells, but the header has {width}")


def _counts_rows(cells: list[str]) -> bool:
    """Return whether a first column only numbers the rows."""
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _words(keys: Mapping[str, Sequence[Any]], label: _Labels) -> str:
    """Return a value's labels for a message, as "year 1990, age 3"."""
    return ", ".join(f"{key} {value}" for key, value in zip(keys, label, strict=True))
