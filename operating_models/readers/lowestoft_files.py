"""The two kinds of Lowestoft (ICES) file: a table by year and age, and tuning fleets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.data import check_dimensions
from operating_models.readers.text import parse_number, read_text
from operating_models.readers.tokens import Tokens, words

_Line = tuple[int, list[str]]


class YearByAge(NamedTuple):
    """One file's values, repeated along any axis that it lacks."""

    path: Path
    years: range
    ages: range
    values: np.ndarray

    def within(self, years: range, ages: range) -> np.ndarray:
        """The part for some years and ages."""
        for name, own, wanted, line in (
            ("years", self.years, years, 3),
            ("ages", self.ages, ages, 4),
        ):
            if wanted[0] < own[0] or wanted[-1] > own[-1]:
                raise InputError(
                    f"{self.path}, line {line}: has the {name} {own[0]}-{own[-1]}, but the "
                    "catch has "
                    f"{wanted[0]}-{wanted[-1]}"
                )
        return self.values[years[0] - self.years[0] :, ages[0] - self.ages[0] :][
            : len(years), : len(ages)
        ]


class Tuning(NamedTuple):
    """One tuning fleet.

    Attributes:
        values: `[year, age]`, per unit of effort. Not above zero where there are no data.
        has_more: Its rows have more numbers than it has ages.
    """

    name: str
    years: range
    ages: range
    start: float
    end: float
    values: np.ndarray
    has_more: bool


def read_table(path: Path, most: float = np.inf, *, gaps: bool = False) -> YearByAge:
    """A title, a line of codes, the years, the ages, a layout code, and the values.

    With `gaps`, a negative value or NA is missing, and is read as NaN.
    """
    lines = _lines(path)
    limits: dict[str, Any] = {"least": -np.inf if gaps else 0, "most": most, "gaps": gaps}
    _header(path, lines, "the sex and type codes", 2)
    years = _span(path, lines, "years")
    ages = _span(path, lines, "ages")
    check_dimensions(path, years=len(years), ages=len(ages))
    header = _header(path, lines, "the layout code", 1)
    shapes = {1: (len(years), len(ages)), 2: (1, len(ages)), 3: (1, 1), 5: (len(years), 1)}
    layout = int(header.whole("the layout code"))
    if layout not in shapes:
        raise header.error(f"the layout code is {layout}, but must be 1, 2, 3 or 5")
    count, width = shapes[layout]
    if layout == 5:
        rest = list(lines)
        if len(rest) == count and all(len(set(fields)) == 1 for _, fields in rest):
            rest = [(number, fields[:1]) for number, fields in rest]  # repeated across the ages
        if sum(len(fields) for _, fields in rest) > count:
            raise header.error(f"layout 5 has one value a year, but there are more than {count}")
        values = Tokens(path, rest).take("the table", count, width, **limits)
    else:
        rows = _rows(path, lines, count, width)
        values = Tokens(path, [(n, fields[:width]) for n, fields in rows]).take(
            "the table", count, width, **limits
        )
        number, fields = rows[0]
        if len(fields) > width and not np.isnan(parse_number(fields[width])):
            raise InputError(f"{path}, line {number}: has {len(fields)} values for {width} ages")
        extra = next(lines, None)
        if layout == 1 and extra and not np.isnan(parse_number(extra[1][0])):
            raise InputError(
                f"{path}, line {extra[0]}: is a row beyond the {count} years of line 3"
            )
    values = np.where(values < 0, np.nan, values)
    return YearByAge(path, years, ages, np.broadcast_to(values, (len(years), len(ages))))


def read_tuning(path: Path) -> list[Tuning]:
    """A title and a code, then for each fleet its name, years, timing, ages, and a row a year."""
    names, lines = read_text(path).split("\n"), _lines(path)
    header = _header(path, lines, "100 plus the number of fleets", 1)
    count = int(header.whole("100 plus the number of fleets")) - 100
    fleets: list[Tuning] = []
    for number, _ in lines:
        years = _span(path, lines, "years")
        timing = _header(path, lines, "the sex, effort code, start and end", 4)
        timing.take("the sex and effort code", 2)
        start, end = timing.take("the start and end of fishing", 2, least=0, most=1)
        if end < start:
            raise timing.error("fishing ends before it starts")
        ages = _span(path, lines, "ages")
        check_dimensions(path, years=len(years), ages=len(ages), surveys=len(fleets) + 1)
        rows = _rows(path, lines, len(years), len(ages) + 1)
        kept = Tokens(path, [(n, fields[: len(ages) + 1]) for n, fields in rows])
        table = kept.take("a tuning fleet", len(years), len(ages) + 1, gaps=True)
        values = table[:, 1:] / np.where(table[:, :1] > 0, table[:, :1], np.nan)
        more = len(rows[0][1]) > len(ages) + 1
        fleets.append(
            Tuning(
                " ".join(names[number - 1].strip(", \t").split()),
                years,
                ages,
                start,
                end,
                values,
                more,
            )
        )
    # SAM ignores the count, and its files often hold any number there.
    if len(fleets) < count < 100:
        raise header.error(f"promises {count} fleets, but the file ends after {len(fleets)}")
    return fleets


def _lines(path: Path) -> Iterator[_Line]:
    """Those after the title that hold anything."""
    lines = enumerate(read_text(path).split("\n")[1:], start=2)
    return ((number, fields) for number, line in lines if (fields := words(line)))


def _header(path: Path, lines: Iterator[_Line], what: str, count: int) -> Tokens:
    if (line := next(lines, None)) is None:
        raise InputError(f"{path}: ends before {what}")
    if len(line[1]) < count:
        raise InputError(f"{path}, line {line[0]}: should hold {what}")
    return Tokens(path, [line])


def _span(path: Path, lines: Iterator[_Line], name: str) -> range:
    tokens = _header(path, lines, f"the first and last {name}", 2)
    first, last = tokens.whole(f"the first and last {name}", 2, least=-9, most=9999)
    if last < first:
        raise tokens.error(f"the last of the {name} is before the first")
    return range(first, last + 1)


def _rows(path: Path, lines: Iterator[_Line], count: int, width: int) -> list[_Line]:
    """`count` rows of like length. One may run on over several lines, if they add up exactly."""
    rows: list[_Line] = []
    number = 0
    while len(rows) < count:
        first, fields = 0, list[str]()
        while len(fields) < width:
            if (line := next(lines, None)) is None:
                where = f", line {number}" if number else ""
                raise InputError(f"{path}{where}: ends after {len(rows)} of its {count} rows")
            if fields and len(fields) + len(line[1]) > width:
                raise InputError(
                    f"{path}, line {first}: has {len(fields)} values, but needs {width}"
                )
            number, first, fields = line[0], first or line[0], fields + line[1]
        if rows and len(fields) != len(rows[0][1]):
            raise InputError(
                f"{path}, line {first}: has {len(fields)} values, but line {rows[0][0]} "
                f"has {len(rows[0][1])}"
            )
        rows.append((first, fields))
    return rows
