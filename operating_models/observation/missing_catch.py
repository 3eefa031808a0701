"""Catches at age that are unknown. A fit compares only the others, in the total and by age."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from operating_models.checks import InputError
from operating_models.dynamics.interface import Year
from operating_models.engine.compiling import numpy_for
from operating_models.observation.ages import AgeComposition
from operating_models.observation.records import Records
from operating_models.stock import Stock

AnyYear = TypeVar("AnyYear", bound=Year)


class MissingCatch(Records):
    """A record for each year and `age` whose catch is unknown, in a stock with one fleet.

    That fleet's recorded catch is the sum of the known ages.
    """

    age: tuple[int, ...] = eqx.field(static=True)

    label = "missing_catch"
    is_catch = True

    def check(self, stock: Stock) -> None:
        super().check(stock)
        if unknown := set(self.age) - set(stock.ages):
            raise InputError(f"missing_catch: the stock has no age {min(unknown)}")

    def is_missing(self, stock: Stock) -> Bool[Array, "*replicate year age"]:
        """Return a flag for each of the stock's years and ages."""
        places = np.zeros((len(self.age), len(stock.years), len(stock.ages)))
        places[
            np.arange(len(self.age)), self.cells(stock)[0], np.array(self.age) - stock.ages[0]
        ] = 1
        return numpy_for(self).tensordot(self.observed.astype(float), places, 1) > 0

    def may_have_fished(self, stock: Stock, catch: Array) -> Bool[Array, "year fleet"]:
        """Flag the years in which the fleet may have fished, although its `catch` is zero."""
        return (catch == 0) & self.is_missing(stock).any(axis=1, keepdims=True)

    def as_recorded(self, stock: Stock, record: AnyYear) -> AnyYear:
        """Return a history without the catch of the unknown ages, to compare with the data."""
        if len(stock.fleets) > 1:
            raise InputError(
                "missing_catch: does not name a fleet, so the stock must have just one"
            )
        module, fleet = numpy_for(self, record), stock.fleets[0]
        caught = module.where(self.is_missing(stock)[:, None, None, :], 0.0, record.catch_at_age)
        worth = fleet.weight[:, None] if fleet.catch_unit == "weight" else 1.0
        total = module.sum(caught * worth, axis=(2, 3))
        return dataclasses.replace(record, catch_at_age=caught, catch=total)

    def blanked(self, stock: Stock, ages: AgeComposition) -> AgeComposition:
        """Return the fleet's ages with nothing where the catch is unknown. A survey's stay."""
        if ages.source not in stock.fleet_names:
            return ages
        first_row, first_column = ages.first_year - stock.years[0], ages.first_age - stock.ages[0]
        is_missing = self.is_missing(stock)[first_row:, first_column:]
        is_missing = is_missing[: len(ages.years), : len(ages.ages)]
        kept = numpy_for(self, ages).where(is_missing, 0.0, ages.proportions)
        return eqx.tree_at(lambda old: old.proportions, ages, kept)
