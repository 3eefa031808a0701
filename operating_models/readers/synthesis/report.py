"""The tables of a Stock Synthesis `Report.sso`, under the same headings for 3.24 and 3.30."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.text import read_text

_LARGEST_FILE = 500_000_000  # bytes
_SYNONYMS = {
    "year": "yr",
    "gender": "sex",
    "gpattern": "gp",
    "bio_pattern": "gp",
    "name": "fleet_name",
    "yr.s": "time",
    "wt_len_f": "wt_f",
    "wt_len_m": "wt_m",
}


class Report:
    """A report's lines. Headings and the `factor` column are in lower case."""

    def __init__(self, path: Path) -> None:
        self.path, self.lines = path, read_text(path, _LARGEST_FILE).split("\n")
        version = re.search(r"V(3\.\d\d)", "\n".join(self.lines[:5]))
        self.version = version[1] if version else "unknown"
        if self.version not in ("3.24", "3.30"):
            raise InputError(
                f"{path}: is from Stock Synthesis {self.version}, but must be 3.24 or 3.30"
            )
        self._starts: dict[str, list[int]] = {}
        for position, line in enumerate(self.lines):
            if line[:1].isalpha():
                self._starts.setdefault(line.split(maxsplit=1)[0].rstrip(":").lower(), []).append(
                    position
                )

    def has(self, name: str) -> bool:
        """Whether any line starts with this word."""
        return name.lower() in self._starts

    def start(self, name: str) -> int:
        """The position of the first line that starts with this word."""
        if not self.has(name):
            raise InputError(
                f"{self.path}: has no {name}. The file is cut short, or the run must be repeated "
                "with detailed output in starter.ss"
            )
        return self._starts[name.lower()][0]

    def setting(self, *names: str) -> list[str]:
        """The fields after the first of these words that starts a line."""
        name = next(filter(self.has, names), names[0])
        return self.lines[self.start(name)].partition("#")[0].split()[1:]

    def after(self, name: str) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and fields, from the line after a section's title."""
        for position in range(self.start(name) + 1, len(self.lines)):
            yield position + 1, self.lines[position].split()

    def table(self, name: str, *first: str) -> pd.DataFrame:
        """The rows under a section's header, which starts with one of `first`, by line number."""
        lines = self.after(name)
        for count, (_, fields) in enumerate(lines):
            if fields and fields[0].lower() in first:
                break
            if count > 40:
                raise InputError(f"{self.path}, line {self.start(name) + 1}: {name} has no table")
        header = [_SYNONYMS.get(field.lower(), field.lower()) for field in fields]
        rows = {}
        for number, fields in lines:
            if not fields or fields[0].startswith("#"):
                break
            rows[number] = fields[: len(header)] + [""] * (len(header) - len(fields))
        else:
            raise InputError(f"{self.path}, line {len(self.lines)}: ends inside {name}")
        table = pd.DataFrame.from_dict(rows, orient="index", columns=header)
        table = table.loc[:, ~table.columns.duplicated()]
        return table.assign(factor=table.factor.str.lower()) if "factor" in table else table

    def numbers(self, table: pd.DataFrame, columns: list[str]) -> np.ndarray:
        """Some columns, which must be there and hold finite numbers."""
        for column in columns:
            if column not in table:
                raise InputError(
                    f"{self.path}, line {min(table.index, default=2) - 1}: has no column {column}"
                )
        cells = table[columns].to_numpy(object)
        values = pd.to_numeric(cells.ravel(), errors="coerce").astype(float).reshape(cells.shape)
        for row, column in np.argwhere(~np.isfinite(values)):
            text = cells[row, column]
            raise InputError(
                f"{self.path}, line {table.index[row]}: {columns[column]} is {text!r}, not a number"
            )
        return values

    def by_year(self, table: pd.DataFrame, columns: list[str], years: range) -> np.ndarray | None:
        """`[year, column]` from rows that each hold until the next. None if there are none."""
        given = self.numbers(table, ["yr"])[:, 0]
        table = table[(given >= years[0]) & (given <= years[-1])]
        if table.empty:
            return None
        starts, rows = np.unique(table.yr.astype(int), return_index=True)
        latest = np.maximum(np.searchsorted(starts, years, side="right") - 1, 0)
        return self.numbers(table, columns)[rows[latest]]

    def age_length_keys(self) -> dict[str, np.ndarray]:
        """By morph, `[length, age]` proportions at mid-year in the last year."""
        seasons = int(self.setting("N_sub_seasons")[0]) if self.has("N_sub_seasons") else 2
        keys: dict[str, list[list[float]]] = {}
        rows: list[list[float]] = []
        for _, fields in self.after("AGE_LENGTH_KEY") if self.has("AGE_LENGTH_KEY") else ():
            if fields[:1] == ["Seas:"]:
                middle = "Sub_Seas:" not in fields or fields[3] == str(seasons // 2 + 1)
                rows = keys.setdefault(fields[-1], []) if middle else []
            elif fields and fields[0].isupper() and "_" in fields[0]:
                break
            elif fields and fields[0][0].isdigit():
                rows.append([float(field) for field in fields])
        return {morph: np.array(sorted(rows))[:, 1:] for morph, rows in keys.items()}
