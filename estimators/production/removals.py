"""The biomass that fleets kill, and how it divides between landings and discards."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from estimators.deaths import Unlanded
from estimators.production.mean_weights import latest_shares, mean_catch_weights, unfished_numbers
from operating_models import Discards, Observations, Stock
from operating_models.dynamics.production import RemovalShares
from operating_models.engine.compiling import numpy_for
from operating_models.observation.windows import window

ByFleet = Float[Array, "year fleet"]


class RemovedPerCatch(NamedTuple):
    """What each fleet takes for one unit of its recorded catch, by weight."""

    landings: ByFleet
    discards: ByFleet
    dead_discards: ByFleet

    @classmethod
    def of(cls, stock: Stock, data: Observations | None) -> "RemovedPerCatch":
        """Work out each fleet's yearly landings and discards per unit of its recorded catch.

        The fleet's retention and weights are applied to the ages that it meets. In a year with
        recorded dead discards above zero, the discards are then scaled to equal that record.
        Without `data`, the ages are those of an unfished stock.
        """
        schedule = stock.schedule()
        module = numpy_for(schedule, data)
        exposed, per_unit = _implied_numbers(stock, data), mean_catch_weights(stock, data)
        landings, discards, dead = (
            module.sum(exposed * weight, axis=(2, 3))
            for weight in (
                schedule.landed_weight,
                schedule.discarded_weight,
                schedule.dead_discarded_weight,
            )
        )
        recorded = landings + dead * np.array(schedule.records_all_deaths, float)[None]
        scale = per_unit / module.where(recorded > 0, recorded, 1.0)
        landings = module.where(recorded > 0, landings * scale, per_unit)
        discards, dead = discards * scale, dead * scale
        if data is not None and (totals := data.of_kind(Discards)) is not None:
            fish = module.sum(exposed * schedule.dead_discarded, axis=(2, 3)) * scale
            is_by_weight = np.array([[fleet.catch_unit == "weight" for fleet in stock.fleets]])
            implied = data.catch * module.where(is_by_weight, dead, fish)
            amount = totals.in_cells(stock, totals.amount)
            is_known = (amount > 0) & (implied > 0)
            change = module.where(is_known, amount / module.where(is_known, implied, 1.0), 1.0)
            discards, dead = discards * change, dead * change
        return cls(landings, discards, dead)

    @property
    def killed(self) -> ByFleet:
        """The landings and the dead discards together."""
        return self.landings + self.dead_discards

    def at_last_catch(self, catch: ByFleet) -> tuple[Float[Array, " fleet"], RemovalShares]:
        """Describe each fleet as it fished in the last year in which it had a catch.

        Returns:
            The biomass that it killed per unit of recorded catch, and its landings and discards as
            shares of that biomass.
        """
        module, years = numpy_for(self, catch), np.arange(len(catch))[:, None]
        cells = module.where(catch > 0, years, 0).max(axis=0), np.arange(catch.shape[1])
        killed, landings, discards = (
            module.asarray(values)[cells] for values in (self.killed, self.landings, self.discards)
        )
        killed = module.where(killed > 0, killed, 1.0)
        return killed, RemovalShares(landings / killed, discards / killed)


def _implied_numbers(
    stock: Stock, data: Observations | None
) -> Float[Array, "year fleet group age"]:
    """Return the relative numbers at age in the sea, as each fleet's age samples imply them.

    They are the sampled ages of its catch divided by its selectivity and retention. An age that it
    never lands follows the nearest that it does, in the ratio of unfished numbers. A fleet with no
    samples meets an unfished stock.
    """
    module, unfished = numpy_for(stock, data), unfished_numbers(stock)
    samples = {} if data is None else {ages.source: ages for ages in data.compositions}
    nearest, by_fleet = Unlanded.of(stock).nearest, []
    for number, fleet in enumerate(stock.fleets):
        if (ages := samples.get(fleet.name)) is None:
            by_fleet.append(unfished)
            continue
        columns = window("ages", ages.ages, stock.ages)
        margins = (0, 0), (columns.start, len(stock.ages) - columns.stop)
        expected = module.sum(unfished * fleet.fates().caught, axis=1)
        ratio = module.pad(latest_shares(stock, ages), margins) / module.where(
            expected > 0, expected, np.inf
        )
        by_fleet.append(
            unfished * module.take_along_axis(ratio, nearest[:, number], axis=1)[:, None]
        )
    return module.stack(by_fleet, axis=1)
