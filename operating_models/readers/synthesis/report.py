"""The tables of a Stock Synthesis report, found by their titles and headings."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.files.text import read_text
from operating_models.readers.synthesis.layouts import HEADINGS, SETTINGS, TABLES

_LARGEST_FILE = 500_000_000  # bytes
_LONGEST_PREAMBLE = 60  # lines between a title and its headings
_FIRST_WORD = re.compile(r"[ \t]*([A-Za-z][^\s:]*)")


def is_report(opening: str) -> bool:
    """Whether a file starts as a `Report.sso` does."""
    names_it = re.search("Stock.Synthesis", opening)
    return bool(names_it and re.search(r"^\s*Convergence_Level", opening, re.M))


def headings(fields: list[str]) -> list[str]:
    """In lower case, and as the newest version has them."""
    return [HEADINGS.get(field.lower(), field.lower()) for field in fields]


class Report:
    """The lines of `Report.sso` or `CompReport.sso`. Tables have the names in `layouts`."""

    def __init__(self, path: Path) -> None:
        self.path, self.lines = path, read_text(path, _LARGEST_FILE).split("\n")
        version = re.search(r"V(3\.\d\d)", "\n".join(self.lines[:5]))
        self.version = version[1] if version else "of an unknown version"
        if not "3.24" <= self.version < "4":
            raise InputError(
                f"{path}: is from Stock Synthesis {self.version}, which is not supported. Repeat "
                "the run with 3.24 or later"
            )
        self._starts: dict[str, list[int]] = {}
        for position, line in enumerate(self.lines):
            if word := _FIRST_WORD.match(line):
                self._starts.setdefault(word[1].lower(), []).append(position)
        self._tables: dict[str, pd.DataFrame | None] = {}

    def beside(self, *names: str) -> Path | None:
        """The first of these files in the report's folder, in any case, gzipped or not."""
        files = {own.name.lower(): own for own in sorted(self.path.parent.iterdir())}
        wanted = (name.lower() + ending for name in names for ending in ("", ".gz"))
        return next((files[name] for name in wanted if name in files), None)

    def fields(self, *words: str) -> list[str]:
        """Those after the first of these words that starts a line, or none."""
        starts = [self._starts[word][0] for word in words if word in self._starts]
        return self.lines[starts[0]].partition("#")[0].split()[1:] if starts else []

    def setting(self, name: str) -> list[str]:
        """The fields of one of `layouts.SETTINGS`, or none."""
        return self.fields(*SETTINGS[name])

    def number(self, text: str, what: str) -> float:
        """A field that is not in a table."""
        value = float(pd.to_numeric(text, errors="coerce"))
        if not np.isfinite(value):
            raise InputError(f"{self.path}: {what} is {text!r}, not a number")
        return value

    def section(self, title: str) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and fields, from a title on. There are none if it is absent."""
        for start in self._starts.get(title, [])[:1]:
            for position in range(start, len(self.lines)):
                yield position + 1, self.lines[position].split()

    def table(self, name: str) -> pd.DataFrame:
        """As `optional`, for one that must be there."""
        if (table := self.optional(name)) is not None:
            return table
        title = TABLES[name].titles[0].upper()
        listed = re.compile(rf"N +{re.escape(title)} ", re.I)
        cause = "Either the run did not write it or the file is cut short"
        if any(listed.match(self.lines[line]) for line in self._starts.get("n", [])):
            cause = "The run's starter.ss switches it off"
        raise InputError(
            f"{self.path}: has no table {title}, which an import needs. {cause}. Repeat the run "
            "with the detailed output of starter.ss set to 1"
        )

    def optional(self, name: str) -> pd.DataFrame | None:
        """A table's cells as text, by line number. None if it is absent or has no rows."""
        if name not in self._tables:
            titles, starts = TABLES[name]
            places = (place for title in titles for place in self._starts.get(title, []))
            found = (self._table_at(place, starts) for place in places)
            self._tables[name] = next((own for own in found if own is not None), None)
        return self._tables[name]

    def _table_at(self, title: int, starts: tuple[str, ...]) -> pd.DataFrame | None:
        for top in range(title + 1, min(title + _LONGEST_PREAMBLE, len(self.lines))):
            fields = self.lines[top].split()
            if len(fields) > 2 and fields[0].lower() in starts:
                break
            if len(fields) > 1 and fields[1].startswith("report:"):  # the next table's title
                return None
        else:
            return None
        header, rows = headings(fields), []
        for position in range(top + 1, len(self.lines)):
            fields = self.lines[position].split()
            if not fields or fields[0].startswith(("#", "End_comp_data")):
                break
            rows.append(fields[: len(header)] + [""] * (len(header) - len(fields)))
        else:
            name = self.lines[title].split()[0]
            raise InputError(f"{self.path}, line {len(self.lines)}: is cut short inside {name}")
        table = pd.DataFrame(rows, range(top + 2, top + 2 + len(rows)), header, dtype=object)
        return table.loc[:, ~table.columns.duplicated()] if rows else None

    def require(self, table: pd.DataFrame, *columns: str) -> None:
        """Refuse a table that lacks any of these columns."""
        for column in (column for column in columns if column not in table):
            raise InputError(
                f"{self.path}, near line {min(table.index, default=2) - 1}: the table has no "
                f"column {column!r}, so its layout is not one that jaxmse supports"
            )

    def numbers(self, table: pd.DataFrame, columns: list[str]) -> np.ndarray:
        """Some columns, which must be there and hold finite numbers."""
        self.require(table, *columns)
        cells = table[columns].to_numpy(object)
        try:
            values = cells.astype(float)
        except ValueError:
            values = pd.to_numeric(cells.ravel(), errors="coerce").reshape(cells.shape)
        for row, column in np.argwhere(~np.isfinite(values)):
            text = cells[row, column]
            raise InputError(
                f"{self.path}, line {table.index[row]}: {columns[column]} is {text!r}, not a number"
            )
        return values.astype(float)

    def column(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """As `numbers`, for one."""
        return self.numbers(table, [name])[:, 0]

    def parameters(self) -> dict[str, float]:
        """The run's, by label."""
        self.require(table := self.table("parameters"), "label", "value")
        return dict(zip(table.label, pd.to_numeric(table.value, errors="coerce"), strict=True))
