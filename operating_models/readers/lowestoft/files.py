"""The two kinds of Lowestoft (ICES) file: a table by year and age, and tuning fleets."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.building import check_dimensions
from operating_models.readers.files.text import is_missing, parse_number, read_text
from operating_models.readers.files.tokens import Tokens, words
from operating_models.stock import span

_Line = tuple[int, list[str]]  # its number, and its fields
_MARKERS = -1, -9, -99, -999, -9999  # of a value that is missing
_DECIMAL = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class YearByAge(NamedTuple):
    """One file's values, repeated along any axis that it lacks.

    Attributes:
        values: NaN where they are missing.
        lines: The line of each value.
    """

    path: Path
    years: range
    ages: range
    values: np.ndarray
    lines: np.ndarray

    def covers(self, years: range, ages: range) -> bool:
        """Return whether the table has all these years and ages."""
        return {years[0], years[-1]} <= {*self.years} and {ages[0], ages[-1]} <= {*self.ages}

    def within(self, years: range, ages: range, *, gaps: bool = False) -> np.ndarray:
        """Return the values of some years and ages, refusing any missing one unless `gaps`."""
        for name, held, wanted, line in (
            ("years", self.years, years, 3),
            ("ages", self.ages, ages, 4),
        ):
            if wanted[0] < held[0] or wanted[-1] > held[-1]:
                raise InputError(
                    f"{self.path}, line {line}: has the {name} {span(held)}, but the catch has "
                    f"{span(wanted)}"
                )
        cells = np.ix_(np.array(years) - self.years[0], np.array(ages) - self.ages[0])
        values = self.values[cells]
        if not gaps and np.isnan(values).any():
            row, column = np.argwhere(np.isnan(values))[0]
            raise InputError(
                f"{self.path}, line {self.lines[cells][row, column]}: has no value for age "
                f"{ages[column]} in {years[row]}. Only catches and their weights may be missing, "
                "so fill it in"
            )
        return values


class Tuning(NamedTuple):
    """One tuning fleet.

    Attributes:
        start: The share of the year gone when it starts to fish. It stops at `end`.
        values: `[year, age]`, per unit of effort. Not above zero where there are no data.
        has_more: Its rows have more numbers than it has ages.
        lines: The line of each year's row.
    """

    name: str
    years: range
    ages: range
    start: float
    end: float
    values: np.ndarray
    has_more: bool
    lines: list[int]


def read_table(
    path: Path, warnings: list[str], at_most: float = np.inf, *, any_negative: bool = False
) -> YearByAge:
    """Read a table: a title, a line of codes, the years, the ages, a layout code and the values.

    Layout 1 has a value for each year and age, 2 for each age, 3 for all, and 5 for each year. NA
    and markers such as -1 are missing.

    Args:
        warnings: Remarks on the file are appended to it.
        at_most: A larger value is refused, as a proportion above 1 would be.
        any_negative: Every value below zero is missing. Otherwise one that is no marker is refused.
    """
    text = _lines_of(path)
    lines = _LineSplitter(path, warnings).of(text)
    if len(text) > 1 and words(text[1]):  # SAM never reads the codes, so they may be anything
        next(lines)
    years = _span(path, lines, "years")
    ages = _span(path, lines, "ages")
    check_dimensions(path, years=len(years), ages=len(ages))
    header = _header(path, lines, "the layout code", 1)
    shapes = {1: (len(years), len(ages)), 2: (1, len(ages)), 3: (1, 1), 5: (len(years), 1)}
    layout = int(header.whole("the layout code"))
    if layout not in shapes:
        raise header.error(f"the layout code is {layout}, but must be 1, 2, 3 or 5")
    count, width = shapes[layout]
    rest = [*_LineSplitter(path, warnings, width == 1).of(text, header.line + 1)]
    if layout == 5:
        rest = _one_year_a_line(rest, count, header)
    rows = _rows(path, later := iter(rest), count, width)
    tokens = Tokens(path, [(number, fields[:width]) for number, fields in rows])
    values = tokens.take("the table", count, width, most=at_most, gaps=True)
    if not any_negative and (is_negative := (values < 0) & ~np.isin(values, _MARKERS)).any():
        row, column = np.argwhere(is_negative)[0]
        raise InputError(
            f"{path}, line {tokens.lines[row, column]}: the table has {values[row, column]:g}, "
            "which is negative. Write -1 or NA for a catch that is missing"
        )
    beyond = [(number, numbers) for number, fields in later if (numbers := _leading_values(fields))]
    warnings += _surplus_warnings(path, layout, rows, beyond, width)
    shape = len(years), len(ages)
    values = np.where(values < 0, np.nan, values)
    return YearByAge(
        path, years, ages, np.broadcast_to(values, shape), np.broadcast_to(tokens.lines, shape)
    )


def _one_year_a_line(lines: list[_Line], year_count: int, header: Tokens) -> list[_Line]:
    """Return the `lines` of layout 5, split up if they hold the values of several years each."""
    is_ragged = len({len(_leading_values(fields)) for _, fields in lines[:year_count]} - {0}) > 1
    if is_ragged and sum(len(fields) for _, fields in lines) > year_count:
        raise header.error(f"layout 5 has one value a year, but there are more than {year_count}")
    if is_ragged or len(lines) < year_count:
        return [(number, [word]) for number, fields in lines for word in fields]
    return lines


def _lines_of(path: Path) -> list[str]:
    """Return the lines of a file, refusing one that is empty."""
    if not (text := read_text(path)).strip():
        raise InputError(
            f"{path}: is empty. Fill it in, or remove it if the stock has no such data"
        )
    return text.split("\n")


def _surplus_warnings(
    path: Path, layout: int, rows: list[_Line], beyond: list[_Line], width: int
) -> list[str]:
    """Check a table for numbers that its layout has no place for, and return any warning.

    Further rows are refused, unless they only repeat the single row of layout 2 or 3. Further
    columns get a warning in layouts 1 and 2, since that is how SAM's users drop an age. In layouts
    3 and 5 they are refused, unless they only repeat the row's value.

    Args:
        rows: The rows that the layout has a place for, each of which should have `width` values.
        beyond: Any lines of numbers after those.
    """
    first = _leading_values(rows[0][1])
    if beyond and not (layout in (2, 3) and all(numbers == first for _, numbers in beyond)):
        raise InputError(
            f"{path}, line {beyond[0][0]}: has more rows than the {len(rows)} of its years and its "
            f"layout code, {layout}. Correct the years on line 3 or the code on line 5, or delete "
            "the rows that are not wanted"
        )
    wider = [
        number
        for number, fields in rows
        if len(values := _leading_values(fields)) > width and (width > 1 or len({*values}) > 1)
    ]
    if not wider:
        return []
    problem = f"has more values than the {width} of its ages and its layout code, {layout}"
    if layout in (3, 5):
        raise InputError(
            f"{path}, line {wider[0]}: {problem}. For a value at each age, the code is 1 or 2"
        )
    return [f"{path.name}, line {wider[0]}: {problem}. As in SAM, the first {width} are read."]


def _leading_values(fields: list[str]) -> list[str]:
    """Return the fields of a line that come before any remark."""
    return [*itertools.takewhile(_is_value, fields)]


def _is_value(word: str, decimal: str = ".") -> bool:
    """Return whether a word is a number, or a marker of no data."""
    return is_missing(word) or not math.isnan(parse_number(word, decimal))


class _LineSplitter:
    """Splits a file's lines into fields, telling decimal commas from those that part numbers.

    Commas usually part fields, as spaces do. But in `0,5 1,25`, where spaces already part them,
    commas are decimal marks, and a warning says so. A file in which they could as well mark
    thousands, as in `1,250 2,500`, is refused.

    Args:
        is_single: Each line should hold one number, so a lone `0,5` has a decimal mark too.
    """

    def __init__(self, path: Path, warnings: list[str], is_single: bool = False) -> None:
        self._path, self._warnings, self._is_single = path, warnings, is_single

    def of(self, text: list[str], first: int = 2) -> Iterator[_Line]:
        """Yield the number and fields of each line that holds anything, from line `first` on."""
        lines = dict(enumerate(text[first - 1 :], start=first))
        marked = {
            number: pieces
            for number, line in lines.items()
            if (pieces := self._with_inner_commas(line))
        }
        commas = [word for fields in marked.values() for word in fields if "," in word]
        unsure = [word for word in commas if not _DECIMAL.fullmatch(word)]
        if commas and (unsure or all(_THOUSANDS.fullmatch(word) for word in commas)):
            word = (unsure or commas)[0]
            place = next(n for n, pieces in marked.items() if word in pieces)
            raise InputError(
                f"{self._path}, line {place}: has "
                f"{word}, whose comma could mark decimals or thousands, or part two numbers. Write "
                "numbers with a decimal point, and without separators of thousands"
            )
        if commas:
            self._warnings.append(
                f"The commas inside numbers in {self._path.name} are read as decimal marks."
            )
        for number, line in lines.items():
            fields = [word.replace(",", ".") for word in marked.get(number, [])] or words(line)
            if fields:
                yield number, fields

    def _with_inner_commas(self, line: str) -> list[str]:
        """Return a line's fields if they are numbers with commas inside, or else an empty list."""
        fields = re.findall(r"[^\s;]+", line.partition("#")[0])
        if not any("," in word for word in fields) or len(fields) < (1 if self._is_single else 2):
            return []
        is_number = (_is_value(word) or _is_value(word, ",") for word in fields)
        return (
            fields
            if all(is_number) and not any(field.strip(",") != field for field in fields)
            else []
        )


def read_tuning(path: Path, warnings: list[str]) -> list[Tuning]:
    """Read the tuning fleets of a file.

    After a title and a code, each has its name, years, timing and ages, and then a row for each
    year.
    """
    text = _lines_of(path)
    numbered = dict(_LineSplitter(path, warnings).of(text, 3))
    code = [*words([*text, ""][1]), ""][0]  # on line 2: the number of fleets, plus 100
    promised = parse_number(code) - 100
    order = list(numbered)
    # A name is whatever comes before a line of years and a line of timing. It may start with #.
    starts = [
        place
        for place, (years, timing) in enumerate(itertools.pairwise(numbered.values()))
        if _is_fleet(years, timing) and _name_line(text, order[place], numbered)
    ]
    if order and starts[:1] not in ([0], [1]):
        # The first fleet is faulty. It is read all the same, so that its fault is named.
        starts = [0 if _is_value(numbered[order[0]][0]) else 1, *starts]
    fleets: list[Tuning] = []
    for start, following in itertools.zip_longest(starts, starts[1:]):
        last = len(text) + 1 if following is None else _name_line(text, order[following], numbered)
        lines = ((number, numbered[number]) for number in order[start:] if number < last)
        title = _name_line(text, order[start], numbered) if start < len(order) else 0
        name = " ".join(text[title - 1].strip(", \t").split()) if title else "fleet"
        fleets.append(_fleet(path, name, lines))
        check_dimensions(path, years=1, ages=1, surveys=len(fleets))
    if not any((fleet.values > 0).any() for fleet in fleets):
        raise InputError(
            f"{path}: has no tuning fleet with a value. Fill it in, or remove it if the stock has "
            "no survey"
        )
    # SAM ignores the count, and its files often hold any number there.
    if len(fleets) < promised < 100:
        problem = f"line 2: promises {promised:g} fleets, but the file ends after {len(fleets)}"
        if not path.name.lower().endswith("survey.dat"):
            raise InputError(f"{path}, {problem}")
        warnings.append(f"{path.name}, {problem}. Check that it is not cut short.")
    return fleets


def _is_fleet(years: list[str], timing: list[str]) -> bool:
    """Return whether the fields of two lines could be a tuning fleet's years and its timing."""
    span, times = ([*map(parse_number, _leading_values(fields))] for fields in (years, timing))
    return len(span) == 2 and span[0] % 1 == span[1] % 1 == 0 and len(times) >= 4


def _name_line(text: list[str], years_line: int, numbered: dict[int, list[str]]) -> int:
    """Return the number of the line with a fleet's name, given that of the line with its years.

    It is the nearest line above that is not blank. If that is a row of numbers, the fleet has no
    name, and the result is 0. `numbered` has the fields of each line, by its number.
    """
    number = next((n for n in range(years_line - 1, 2, -1) if text[n - 1].strip(", \t")), 0)
    fields = numbered.get(number, [])
    return 0 if len(fields) > 1 and all(map(_is_value, fields)) else number


def _fleet(path: Path, name: str, lines: Iterator[_Line]) -> Tuning:
    """Read one tuning fleet from the `lines` after its name, and divide its catches by effort."""
    years = _span(path, lines, "years")
    timing = _header(path, lines, "the sex, effort code, start and end", 4)
    timing.take("the sex and effort code", 2)
    start, end = timing.take("the start and end of fishing", 2, least=0, most=1)
    if end < start:
        raise timing.error("fishing ends before it starts")
    ages = _span(path, lines, "ages")
    check_dimensions(path, years=len(years), ages=len(ages))
    rows = _rows(path, lines, len(years), len(ages) + 1)
    kept = Tokens(path, [(n, fields[: len(ages) + 1]) for n, fields in rows])
    table = kept.take("a tuning fleet", len(years), len(ages) + 1, gaps=True)
    values = table[:, 1:] / np.where(table[:, :1] > 0, table[:, :1], np.nan)
    rest = list(lines)
    if names := [number for number, fields in rest[:-1] if not _leading_values(fields)]:
        raise InputError(
            f"{path}, line {names[0]}: seems to name a fleet, so the next lines should hold its "
            "first and last years, and then its sex, effort code, start and end"
        )
    if rest and _leading_values(rest[0][1]):
        raise InputError(
            f"{path}, line {rest[0][0]}: tuning fleet {name!r} has more rows than the "
            f"{len(years)} of its years, {span(years)}. Correct those, or delete the rows that are "
            "not wanted"
        )
    has_more = any(len(_leading_values(fields)) > len(ages) + 1 for _, fields in rows)
    return Tuning(name, years, ages, start, end, values, has_more, [number for number, _ in rows])


def _header(path: Path, lines: Iterator[_Line], what: str, count: int) -> Tokens:
    """Return the next line, refusing it if it has under `count` fields. Errors call it `what`."""
    if (line := next(lines, None)) is None:
        raise InputError(f"{path}: ends before {what}")
    if len(line[1]) < count:
        raise InputError(f"{path}, line {line[0]}: should hold {what}")
    return Tokens(path, [line])


def _span(path: Path, lines: Iterator[_Line], name: str) -> range:
    """Read the first and last of the years or ages from the next line."""
    tokens = _header(path, lines, f"the first and last {name}", 2)
    first, last = tokens.whole(f"the first and last {name}", 2, least=-9, most=9999)
    if last < first:
        raise tokens.error(f"the last of the {name} is before the first")
    return range(first, last + 1)


def _rows(path: Path, lines: Iterator[_Line], count: int, width: int) -> list[_Line]:
    """Read `count` rows of at least `width` fields each, refusing rows of unequal length.

    A row may run over several lines, if they add up to exactly `width`. It is returned with the
    number of its first line.
    """
    rows: list[_Line] = []
    number = 0
    while len(rows) < count:
        first, fields = 0, list[str]()
        while len(fields) < width:
            if (line := next(lines, None)) is None:
                where = f", line {number}" if number else ""
                raise InputError(
                    f"{path}{where}: ends after {len(rows)} of its {count} rows. Check its years, "
                    "and any layout code"
                )
            if fields and len(fields) + len(line[1]) > width:
                raise InputError(
                    f"{path}, line {first}: has {len(fields)} values, but needs {width}"
                )
            number, first, fields = line[0], first or line[0], fields + line[1]
        sizes = [
            max(len(_leading_values(row)), width) for row in (fields, *(row for _, row in rows[:1]))
        ]
        if sizes[0] != sizes[-1]:
            raise InputError(
                f"{path}, line {first}: has {sizes[0]} values, but line {rows[0][0]} has {sizes[1]}"
            )
        rows.append((first, fields))
    return rows
