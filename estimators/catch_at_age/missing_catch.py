"""Catches at age that are unknown. The fit compares only the others, in the total and by age."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool

from operating_models import AgeComposition, InputError, Stock, Year

Record = TypeVar("Record", bound=Year)

# Of the change in log F to and from a year with no catch data. Only the surveys speak of that F.
CHANGE_SD = 0.5


class MissingCatch(eqx.Module):
    """The unknown cells of a lone fleet's catch at age. Its recorded catch sums the others."""

    cells: Bool[np.ndarray, "year age"]

    @classmethod
    def of(cls, stock: Stock, table: pd.DataFrame) -> "MissingCatch":
        """Read a stock's table `missing_catch`, passing over years that the stock lacks."""
        if len(stock.fleets) > 1:
            raise InputError(
                "missing_catch: does not name a fleet, so the stock must have just one"
            )
        if unknown_ages := {*table.age} - {*stock.ages}:
            raise InputError(f"missing_catch: the stock has no age {min(unknown_ages)}")
        rows, cells = table[table.year.isin(stock.years)], np.zeros(stock.weight[:, 0].shape, bool)
        cells[rows.year - stock.years[0], rows.age - stock.ages[0]] = True
        return cls(cells)

    def unknown(self, catch: Array) -> Bool[Array, "year fleet"]:
        """Flag the years in which the fleet may have fished although its `catch` is zero."""
        return (catch == 0) & jnp.any(self.cells, axis=1, keepdims=True)

    def recorded(self, stock: Stock, record: Record) -> Record:
        """Return a `Year` or a `History` without the catch of the unknown cells."""
        caught = jnp.where(self.cells[:, None, None, :], 0.0, record.catch_at_age)
        fleet = stock.fleets[0]
        worth = fleet.weight[:, None] if fleet.catch_unit == "weight" else 1.0
        total = jnp.sum(caught * worth, axis=(2, 3))
        return dataclasses.replace(record, catch_at_age=caught, catch=total)

    def blanked(self, stock: Stock, ages: AgeComposition) -> AgeComposition:
        """Return the fleet's ages with zero in the unknown cells, or a survey's unchanged."""
        if ages.source not in stock.fleet_names:
            return ages
        cells = self.cells[ages.first_year - stock.years[0] :, ages.first_age - stock.ages[0] :]
        kept = jnp.where(cells[: len(ages.years), : len(ages.ages)], 0.0, ages.proportions)
        return eqx.tree_at(lambda old: old.proportions, ages, kept)
