"""Looking up the values that a stock's settings name, such as "catch.csv:trawl"."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.files.cells import Cells
from operating_models.readers.files.settings import Settings
from operating_models.readers.files.tables import Table
from operating_models.readers.folder import schema
from operating_models.readers.unusual import Unusual

# From the name of a table to a label for messages, and its cells if it is not a file of its own.
Finder = Callable[[str], tuple[Path, Cells | None]]
# The keys that hold a value at age. The shares among them cannot be above 1.
_SHARES = ("maturity", "retention", "discard_mortality", "fishing_before_spawning")
_SCHEDULES: tuple[str, ...] = (*_SHARES, "natural_mortality", "weight", "fecundity", "selectivity")
_SCHEDULES += ("dead_discards", "discard_weight")


class Sources:
    """The tables of one stock. Each is opened when a setting first names it.

    In every method, `source` is a setting's value, such as "catch.csv:trawl", and `key` is that
    setting's dotted name, for messages.

    Attributes:
        path: The file of settings.
        tables: Those opened so far, by file name.
    """

    def __init__(self, path: Path, settings: schema.StockFile, find: Finder) -> None:
        self.path, self._find, self._decimal_mark = path, find, settings.decimal_mark
        self.years = range(settings.first_year, settings.last_year + 1)
        self.ages = range(settings.first_age, settings.last_age + 1)
        self.groups = list(settings.groups)
        self.tables: dict[str, Table] = {}

    def table(self, key: str, source: str) -> tuple[Table, str | None]:
        """Return the table that a source names, and its column if it names one."""
        file, _, column = source.partition(":")
        if not file or Path(file).name != file or "\\" in file or file == "..":
            raise InputError(
                f'{self.path}: {key}: {source!r} must be "file.csv:column", or "file.csv" with a '
                "column for each age, for a file beside it"
            )
        if file not in self.tables:
            with self.naming(key):
                label, cells = self._find(file)
            self.tables[file] = Table(label, cells, self._decimal_mark)
        return self.tables[file], column or None

    def yearly(self, key: str, source: str) -> np.ndarray:
        """Return a value for every year, such as a catch. No year may be missing."""
        table, column = self.table(key, source)
        return table.values(column, {"year": self.years}, math.inf)

    def series(self, key: str, source: str, positive: bool = True) -> np.ndarray:
        """Return a yearly series that may have gaps, such as an index. The gaps are NaN."""
        table, column = self.table(key, source)
        if column is None:
            raise InputError(f'{self.path}: {key}: must be "file.csv:column"')
        return table.series(column, self.years, positive=positive)

    def precision(self, key: str, source: str | float, needed: np.ndarray) -> np.ndarray:
        """Return each year's sd, CV or sample size. It must be above 0 in the years `needed`."""
        if not isinstance(source, str):
            return np.full(len(self.years), float(source))
        values = self.series(key, source, positive=False)
        if (lacking := needed & ~(values > 0)).any():
            raise InputError(
                f"{self.path}: {key}: {source} needs a value above 0 for "
                f"{self.years[lacking.argmax()]}"
            )
        return values

    def schedules(self, key: str, section: Settings) -> dict[str, Any]:
        """Return a section's values at age by their keys, reading those that name a table."""
        schedules = {name: source for name, source in section if name in _SCHEDULES}
        for name, source in schedules.items():
            if isinstance(source, str):
                at_most = 1 if name in _SHARES else math.inf
                schedules[name] = self._schedule(f"{key}.{name}", source, at_most)
            elif isinstance(source, list) and len(source) != len(self.ages):
                raise InputError(
                    f"{self.path}: {key}.{name}: has {len(source)} values for {len(self.ages)} ages"
                )
        return schedules

    def place_of(self, source: str, unusual: Unusual) -> str:
        """Return where in its table an unusual value stands, as a message gives it."""
        table, column = self.table(unusual.key, source)
        return table.place_of(column, year=unusual.year, group=unusual.group, age=unusual.age)

    @contextlib.contextmanager
    def naming(self, key: str = "") -> Iterator[None]:
        """Put the file of settings, and any key, before the message of any bad input."""
        try:
            yield
        except InputError as error:
            raise InputError(": ".join(filter(None, [str(self.path), key, str(error)]))) from None

    def _schedule(self, key: str, source: str, at_most: float) -> np.ndarray:
        """Return `[year, group, age]` values. Only discard mortality may be by year alone."""
        table, column = self.table(key, source)
        is_by_year_alone = column and not table.has("age") and table.has("year")
        if is_by_year_alone and key.endswith("discard_mortality"):
            return table.values(column, {"year": self.years}, at_most)[:, None, None]
        return table.values(
            column, {"year": self.years, "group": self.groups, "age": self.ages}, at_most
        )
