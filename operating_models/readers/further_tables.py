"""Tables beside a stock's catches and samples, which only some models can use."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.engine.copying import with_fields
from operating_models.readers.files.tables import Table
from operating_models.stock import Stock

# By table, its columns. `docs/reference/stock-folders.md` describes them. An "outer" table is of
# the years before the stock's first year or after its last.
COLUMNS = {
    "age_samples": ("source", "year", "first_age", "last_age", "sample_size"),
    "discards": ("source", "year", "amount", "sd", "sample_size"),
    "discards_at_age": ("source", "year", "age", "proportion", "weight"),
    "missing_catch": ("year", "age"),
    "outer_biology": (
        *("year", "age", "natural_mortality", "weight", "maturity", "fecundity"),
        "fishing_before_spawning",
    ),
    "outer_indices": ("year", "survey", "value"),
    "tags": ("ReleaseY", "RecaptureY", "Yearclass", "Nscan", "R", "r", "Type"),
    "weights": ("year", "series", "age", "weight"),
}
# The tables whose rows are of no use in a year outside the stock's.
WITHIN_YEARS = "age_samples", "discards", "discards_at_age", "missing_catch"
NO_CATCH = (
    "Some catches at age are missing. The catch-at-age and state-space models estimate them, but "
    "the recorded catch of such a year is only that of its other ages."
)
# The columns of text, those of whole numbers, and by table the column that must be above 0.
_TEXT = "survey", "series", "source"
_WHOLE: tuple[str, ...] = "year", "age", "fleet", "ReleaseY", "RecaptureY", "Yearclass", "Type"
_WHOLE += "first_age", "last_age"
_POSITIVE = {"weights": "weight", "outer_indices": "value", "age_samples": "sample_size"}


def read_further(name: str, table: Table, renamed: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Read the table that `COLUMNS` lists under this `name`, checking every cell.

    `renamed` maps a column's usual heading to the one that it has in this file and in the result.
    """
    columns = [(renamed or {}).get(column, column) for column in COLUMNS[name]]
    table.require(*columns)
    rows = [[_cell(name, table, line, column) for column in columns] for line in table.rows]
    return pd.DataFrame(rows, columns=columns)


def _cell(name: str, table: Table, line: int, column: str) -> str | int | float:
    """Return one cell of a table as text or a number, refusing an impossible value."""
    if column in _TEXT:
        # An apostrophe before a name keeps a spreadsheet from running it.
        return table.text(line, column).removeprefix("'")
    value = table.number(line, column)
    start = f"{table.path}, line {line}: {column} is {value:g}, which"
    if column in _WHOLE and value % 1:
        raise InputError(f"{start} is not a whole number")
    if value < 0 and column != "age":
        raise InputError(f"{start} is negative")
    if value == 0 and column == _POSITIVE.get(name):
        raise InputError(f"{start} must be above 0")
    return int(value) if column in _WHOLE else value


def unrecorded(tables: Mapping[str, pd.DataFrame], fleet: str, years: range) -> np.ndarray:
    """Flag the years in which a fleet discards, or has catches that are missing."""
    listed = [*tables["missing_catch"].year] if "missing_catch" in tables else []
    if (discards := tables.get("discards")) is not None:
        listed += [*discards.year[(discards.source == fleet) & (discards.amount > 0)]]
    return np.isin(years, listed)


def by_year_and_age(
    years: range, ages: range, used: np.ndarray, **values: np.ndarray
) -> pd.DataFrame:
    """Return a long table, with a row for each `[year, age]` cell that `used` flags.

    Its columns are `year`, `age`, and one for each `[year, age]` array in `values`.
    """
    rows, columns = np.nonzero(used)
    labels = {"year": years[0] + rows, "age": ages[0] + columns}
    return pd.DataFrame(labels | {name: array[used] for name, array in values.items()})


def with_discard_weights(stock: Stock, discards_at_age: pd.DataFrame) -> Stock:
    """Return `stock` with the weights of discarded fish that this table gives, where above zero."""
    fleets = []
    for fleet in stock.fleets:
        rows = discards_at_age[discards_at_age.source == fleet.name]
        rows = rows[rows.year.isin(stock.years) & rows.age.isin(stock.ages) & (rows.weight > 0)]
        weight = np.array(fleet.discard_weight)
        cells = (rows.year - stock.years[0]).to_numpy(int), (rows.age - stock.ages[0]).to_numpy(int)
        weight[cells[0], :, cells[1]] = rows.weight.to_numpy(float)[:, None]
        fleets.append(with_fields(fleet, discard_weight=weight))
    return with_fields(stock, fleets=tuple(fleets))
