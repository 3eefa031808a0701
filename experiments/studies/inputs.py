"""The data files that a study names, read once and remembered for the manifest."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from operating_models import InputError, StockData, bundled_stocks, load_stock
from operating_models.readers.tables import Table


class Inputs:
    """Reads stocks and tables relative to a study file's `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._stocks: dict[str, StockData] = {}
        self._tables: dict[str, Table] = {}
        self._others: list[Path] = []

    @property
    def files(self) -> tuple[Path, ...]:
        """Everything read so far."""
        paths = [file for data in self._stocks.values() for file in data.files]
        return tuple(
            dict.fromkeys([*paths, *self._others, *(table.path for table in self._tables.values())])
        )

    def stock(self, source: str) -> StockData:
        """A bundled stock, or one in any format."""
        if source not in self._stocks:
            bundled = source in bundled_stocks()
            self._stocks[source] = load_stock(source if bundled else self._folder / source)
        return self._stocks[source]

    def file(self, name: str) -> Path:
        """The path of any other file."""
        self._others.append(self._folder / name)
        return self._others[-1]

    def table(self, file: str) -> Table:
        """A CSV file."""
        if file not in self._tables:
            self._tables[file] = Table(self._folder / file)
        return self._tables[file]

    def column(self, source: str) -> tuple[Table, str]:
        """The table and the column name of `"file.csv:column"`."""
        file, _, column = source.rpartition(":")
        if not file:
            raise InputError(f'{source!r} must be "file.csv:column"')
        return self.table(file), column


def about_stock(data: StockData) -> dict[str, Any]:
    """What a report needs to know of a stock."""
    stock = data.stock
    return {
        "stock": stock.name,
        "notes": " ".join([data.notes, *data.warnings]).strip(),
        "units": vars(stock.units),
        "first_age": stock.ages[0],
        "last_year": stock.years[-1],
        "has_bycatch": bool(stock.is_bycatch.any()),
    }


@contextlib.contextmanager
def naming(origin: str, key: str) -> Iterator[None]:
    """Put the file and the key before the message of any bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {key}: {error}") from None
