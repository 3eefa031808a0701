"""Numbers and F at age that another program wrote, as an operating model."""

import dataclasses
from collections.abc import Callable

import numpy as np

from operating_models import ConditionedModel, InputError, StockData
from operating_models.checks import position_of
from operating_models.readers.files.settings import Settings
from operating_models.readers.files.tables import Table


class AtAge(Settings):
    """Each is `"file.csv:column"`, or a wide `"file.csv"`. Several fleets each have their own F."""

    numbers: str
    f: str | dict[str, str]


def conditioned_on(data: StockData, given: AtAge, read: Callable[[str], Table]) -> ConditionedModel:
    """Tables with a `draw` column have a history for each draw."""
    stock = data.stock
    sources = given.f if isinstance(given.f, dict) else {stock.fleet_names[0]: given.f}
    for name in sources:
        position_of("fleet", name, stock.fleet_names)
    if len(sources) != len(stock.fleets):
        raise InputError(f"f: needs a table for each fleet: {', '.join(stock.fleet_names)}")

    every = [given.numbers, *(sources[name] for name in stock.fleet_names)]
    labels, arrays = zip(
        *(by_year_and_age(own, read, stock.years, stock.ages) for own in every), strict=True
    )
    if any(own != labels[0] for own in labels):
        raise InputError("the tables of numbers and of F must have the same draws")
    found = ConditionedModel.from_numbers(data, arrays[0], np.stack(arrays[1:], axis=2))
    text = (
        f"The history is that of {given.numbers}, which has no draws, so it is taken as exact. "
        "Errors of survival and of the data are their scatter about it, which understates them."
    )
    return dataclasses.replace(found, cautions=found.cautions + (text,) * (found.draws is None))


def by_year_and_age(
    source: str, read: Callable[[str], Table], years: range, ages: range
) -> tuple[list[int], np.ndarray]:
    """The draws that a table has, or only one, and its `[draw, year, age]` values."""
    file, _, column = source.rpartition(":") if ":" in source[2:] else (source, "", "")
    table, draws = read(file), [0]
    table.require("year")
    if table.has("draw"):
        draws = sorted({int(table.number(line, "draw")) for line in table.rows})
    return draws, table.values(column or None, {"draw": draws, "year": years, "age": ages}, np.inf)
