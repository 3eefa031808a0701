"""Numbers and F at age that another program wrote, as an operating model."""

import dataclasses
from collections.abc import Callable

import numpy as np

from operating_models import ConditionedModel, InputError, StockData
from operating_models.checks import position_of
from operating_models.readers.files.settings import Settings
from operating_models.readers.files.tables import Table


class AtAge(Settings):
    """The tables of numbers and F at age. A stock of several fleets has a table of F for each.

    Each is `"file.csv:column"`, or `"file.csv"` with a column for each age.
    """

    numbers: str
    f: str | dict[str, str]


def conditioned_on(data: StockData, given: AtAge, read: Callable[[str], Table]) -> ConditionedModel:
    """Return the operating model that repeats these tables of numbers and F at age.

    Tables with a `draw` column give a history for each draw. `read` returns the table in a file.
    """
    stock = data.stock
    sources = given.f if isinstance(given.f, dict) else {stock.fleet_names[0]: given.f}
    for name in sources:
        position_of("fleet", name, stock.fleet_names)
    if len(sources) != len(stock.fleets):
        raise InputError(f"f: needs a table for each fleet: {', '.join(stock.fleet_names)}")

    files = [given.numbers, *(sources[name] for name in stock.fleet_names)]
    draw_labels, (numbers, *f_by_fleet) = zip(
        *(by_year_and_age(file, read, stock.years, stock.ages) for file in files), strict=True
    )
    if any(labels != draw_labels[0] for labels in draw_labels):
        raise InputError("the tables of numbers and of F must have the same draws")
    conditioned = ConditionedModel.from_numbers(data, numbers, np.stack(f_by_fleet, axis=2))
    if conditioned.draws is not None:
        return conditioned
    text = (
        f"The history is that of {given.numbers}, which has no draws, so it is taken as exact. "
        "Errors of survival and of the data are their scatter about it, which understates them."
    )
    return dataclasses.replace(conditioned, cautions=(*conditioned.cautions, text))


def by_year_and_age(
    source: str, read: Callable[[str], Table], years: range, ages: range
) -> tuple[list[int], np.ndarray]:
    """Return a table's draw numbers (`[0]` if it has none) and its `[draw, year, age]` values."""
    # A colon in second place is that of a Windows drive.
    file, _, column = source.rpartition(":") if ":" in source[2:] else (source, "", "")
    table, draws = read(file), [0]
    table.require("year")
    if table.has("draw"):
        draws = sorted({int(table.number(line, "draw")) for line in table.rows})
    return draws, table.values(column or None, {"draw": draws, "year": years, "age": ages}, np.inf)
