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
    """Return whether the `opening` of a file is that of a `Report.sso`."""
    names_it = re.search("Stock.Synthesis", opening)
    return bool(names_it and re.search(r"^\s*Convergence_Level", opening, re.M))


def headings(fields: list[str]) -> list[str]:
    """Return a table's headings in lower case, in the one spelling used for every version."""
    return [HEADINGS.get(field.lower(), field.lower()) for field in fields]


class SynthesisReport:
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
        """Return the first of these files in the report's folder, in any case, gzipped or not."""
        files = {path.name.lower(): path for path in sorted(self.path.parent.iterdir())}
        wanted = (name.lower() + ending for name in names for ending in ("", ".gz"))
        return next((files[name] for name in wanted if name in files), None)

    def fields(self, *words: str) -> list[str]:
        """Return the rest of the first line that starts with one of these `words`, if any does."""
        starts = [self._starts[word][0] for word in words if word in self._starts]
        return self.lines[starts[0]].partition("#")[0].split()[1:] if starts else []

    def setting(self, name: str) -> list[str]:
        """Return the fields of one of `layouts.SETTINGS`, or none if the report lacks it."""
        return self.fields(*SETTINGS[name])

    def number(self, text: str, what: str) -> float:
        """Return the value of a field outside any table. An error calls it `what`."""
        value = float(pd.to_numeric(text, errors="coerce"))
        if not np.isfinite(value):
            raise InputError(f"{self.path}: {what} is {text!r}, not a number")
        return value

    def section(self, title: str) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the fields of each line, from a `title` to the end of the file.

        The title is in lower case. Nothing is yielded if the report lacks it.
        """
        for start in self._starts.get(title, [])[:1]:
            for position in range(start, len(self.lines)):
                yield position + 1, self.lines[position].split()

    def table(self, name: str) -> pd.DataFrame:
        """Return a table's cells as text, by line number, or refuse a report that lacks it."""
        if (table := self.optional_table(name)) is not None:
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

    def optional_table(self, name: str) -> pd.DataFrame | None:
        """Return a table's cells as text, by line number, or None if it is absent or empty."""
        if name not in self._tables:
            titles, starts = TABLES[name]
            places = (place for title in titles for place in self._starts.get(title, []))
            candidates = (self._table_at(place, starts) for place in places)
            self._tables[name] = next((table for table in candidates if table is not None), None)
        return self._tables[name]

    def _table_at(self, title: int, starts: tuple[str, ...]) -> pd.DataFrame | None:
        """Return the table under a title, or None if no headings or no rows follow that.

        Args:
            title: The position of the title among the `lines`.
            starts: The words with which the line of headings may start.
        """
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
        if missing := [column for column in columns if column not in table]:
            raise self.error(
                f"the table has no column {missing[0]!r}, so its layout is not one that jaxmse "
                "supports",
                f"near line {min(table.index, default=2) - 1}",
            )

    def error(self, problem: str, place: str = "") -> InputError:
        """Return an error that names this file, and any `place` in it such as "line 12"."""
        return InputError(
            f"{self.path}, {place}: {problem}" if place else f"{self.path}: {problem}"
        )

    def numbers(self, table: pd.DataFrame, columns: list[str]) -> np.ndarray:
        """Return some columns as `[row, column]` numbers, refusing any that is not finite."""
        self.require(table, *columns)
        cells = table[columns].to_numpy(object)
        try:
            values = cells.astype(float)
        except ValueError:
            values = pd.to_numeric(cells.ravel(), errors="coerce").reshape(cells.shape)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            problem = f"{columns[column]} is {cells[row, column]!r}, not a number"
            raise self.error(problem, f"line {table.index[row]}")
        return values.astype(float)

    def column(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """Return one column as numbers, refusing any that is not finite."""
        return self.numbers(table, [name])[:, 0]

    def parameters(self) -> dict[str, float]:
        """Return the value of each of the run's parameters by label, or NaN if it has none."""
        self.require(table := self.table("parameters"), "label", "value")
        return dict(zip(table.label, pd.to_numeric(table.value, errors="coerce"), strict=True))
