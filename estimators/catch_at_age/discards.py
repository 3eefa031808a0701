"""Recorded dead discards, fitted as in ASAP3: lognormal totals and multinomial ages.

They follow from each fleet's F, selectivity, retention and discard mortality, so they add data but
no parameters. A fleet has an F in a year in which it only discards.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from estimators.likelihoods import Logged, Terms, counts_likelihood
from operating_models import AgeComposition, Index, InputError, Stock, Survey, Year
from operating_models.checks import checked, position_of
from operating_models.observation.expected_data import numbers_seen
from operating_models.readers.further_tables import COLUMNS

_ALL_YEAR = Survey("", duration=1.0)


class Discards(eqx.Module):
    """Zero marks a year without a total, or without ages.

    Attributes:
        amounts: In each fleet's unit of catch.
        worth: Of one discarded fish in that unit.
    """

    amounts: Float[np.ndarray, "fleet year"]
    sd: Float[np.ndarray, "fleet year"]
    worth: Float[np.ndarray, "fleet year group age"]
    proportions: Float[np.ndarray, "fleet year age"]
    sample_size: Float[np.ndarray, "fleet year"]
    fleets: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, stock: Stock, totals: pd.DataFrame, at_age: pd.DataFrame | None) -> "Discards":
        """From a stock's tables `discards` and `discards_at_age`. Other years are passed over."""
        at_age = pd.DataFrame(columns=COLUMNS["discards_at_age"]) if at_age is None else at_age
        names = tuple(dict.fromkeys(totals.source))
        for table, keys in ((totals, ["source", "year"]), (at_age, ["source", "year", "age"])):
            for row in table[table.duplicated(keys)][keys].itertuples(index=False):
                raise InputError(f"discards: {', '.join(map(str, row))} is given twice")
        for name in {*at_age.source} - {*names}:
            raise InputError(f"discards: {name!r} has discards_at_age, but no row in discards")
        for age in {*at_age.age} - {*stock.ages}:
            raise InputError(f"discards: the stock has no age {age}")
        parts = []
        for name in names:
            fleet = stock.fleets[position_of("fleet in discards:", name, stock.fleet_names)]
            own = totals[totals.source == name].set_index("year").reindex(stock.years)
            ages = at_age[at_age.source == name].set_index(["year", "age"])
            ages = ages.reindex(pd.MultiIndex.from_product([stock.years, stock.ages]))
            shares, weight = (
                ages[key].to_numpy(float).reshape(len(stock.years), 1, -1)
                for key in ("proportion", "weight")
            )
            worth = np.where(np.isnan(weight), fleet.weight, weight)
            worth = worth if fleet.catch_unit == "weight" else np.ones(worth.shape)
            dying = np.asarray(fleet.caught_and_discarded()[1]) > 0
            dying &= stock.is_operating[:, stock.fleet_names.index(name), None, None]
            amounts, size = (
                own[key].fillna(0).to_numpy(float) for key in ("amount", "sample_size")
            )
            for row in np.flatnonzero((amounts > 0) & ~(dying * worth).any(axis=(1, 2))):
                raise InputError(
                    f"discards: {name!r} has some in {stock.years[row]}, but its retention and "
                    "discard_mortality leave none dead then"
                )
            sd = checked(f"discards: sd of {name!r}", own.sd.where(amounts > 0, 1.0), above=0)
            # Ages that it never discards count for nothing, and take their share of the sample.
            every = np.nan_to_num(shares[:, 0])
            shares = every * dying.any(axis=1)
            size = size * shares.sum(axis=1) / np.maximum(every.sum(axis=1), 1e-300)
            parts.append((amounts, sd, worth, shares * (size > 0)[:, None], size))
        amounts, sd, worth, shares, size = map(np.stack, zip(*parts, strict=True))
        return cls(amounts, sd, worth, shares, size, names)

    def has_total(self, stock: Stock) -> Bool[Array, "year fleet"]:
        """For all the stock's fleets."""
        is_own = np.array(self.fleets)[:, None] == np.array(stock.fleet_names)[None, :]
        return jnp.any((self.amounts > 0).T[:, :, None] & is_own[None], axis=1)

    def expected(self, stock: Stock, record: Year) -> tuple[Array, Array]:
        """The totals, and the numbers at age. The `stock` has any estimated selectivity."""
        places = [stock.fleet_names.index(name) for name in self.fleets]
        rates = [
            record.fishing_mortality[:, place, None, None]
            * stock.fleets[place].caught_and_discarded()[1]
            for place in places
        ]
        dead = jnp.stack(rates) * numbers_seen(stock, record, [_ALL_YEAR], slice(None))
        return jnp.sum(dead * self.worth, axis=(2, 3)), dead.sum(axis=2)

    def terms(self, stock: Stock, record: Year, fished: Bool[Array, "year fleet"]) -> Terms:
        """Of the years in which a fleet has `fished`, which leaves out any that are peeled."""
        totals, at_age = self.expected(stock, record)
        counts = fished.T[np.array([stock.fleet_names.index(name) for name in self.fleets])]
        data = Logged.of(jnp.asarray(self.amounts), counts & (self.amounts > 0))
        size = jnp.where(counts, self.sample_size, 0.0)
        return {
            tuple(f"discards {name}" for name in self.fleets): (
                jnp.sum((data.residuals(totals) / self.sd) ** 2, axis=1) / 2
            ),
            tuple(f"discard ages {name}" for name in self.fleets): counts_likelihood(
                jnp.asarray(self.proportions), at_age, size, None
            ),
        }

    def series(self, stock: Stock, record: Year) -> list[tuple[str, Any, np.ndarray]]:
        """As `Estimator.further_series`."""
        totals, at_age = map(np.asarray, self.expected(stock, record))
        found: list[tuple[str, Any, np.ndarray]] = []
        for row, name in enumerate(self.fleets):
            first, amounts, size = stock.years[0], self.amounts[row], self.sample_size[row]
            index = Index(name, first, amounts, amounts * totals[row] > 0, self.sd[row])
            is_aged = size * totals[row] > 0
            ages = AgeComposition(name, first, stock.ages[0], self.proportions[row], is_aged, size)
            found += [(f"discards {name}", index, totals[row])]
            found += [(f"discard ages {name}", ages, at_age[row])]
        return found

    def like(self, stock: Stock, record: Year) -> "Discards":
        """With the `record`'s own values in place of the recorded ones."""
        totals, at_age = map(np.asarray, self.expected(stock, record))
        return dataclasses.replace(
            self,
            amounts=totals * (self.amounts > 0),
            proportions=at_age * (self.sample_size > 0)[:, :, None],
        )
