"""The numbers that fleets kill at each age, for models that fit those: landings plus dead discards.

Recorded discards are used where there are any. Elsewhere the landings are raised by the fleet's
retention. At an age that is never landed there is nothing to raise, so `Unlanded` gives its F.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from estimators.at_age import in_all_years
from operating_models import DiscardAges, Discards, Observations, Stock
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.observation.windows import window

Deaths = Float[np.ndarray, "*replicate year fleet age"]


def deaths_by_fleet(stock: Stock, observations: Observations) -> Deaths:
    """Return the numbers at age that each fleet killed in each year.

    NaN marks a year with a catch but no ages.
    """
    module, caught = numpy_for(stock, observations), _caught_at_age(stock, observations)
    per_fish_caught = []  # the dead discards that go unrecorded with each fish in the catch
    for fleet in stock.fleets:
        fates = dataclasses.replace(fleet, selectivity=1.0).fates()
        unrecorded = 0 * fates.caught if fleet.records_all_deaths else fates.dead_discarded
        per_fish_caught.append(
            (unrecorded / module.where(fates.caught > 0, fates.caught, np.inf))[:, 0]
        )
    rates = _with_batch_axis(module.stack(per_fish_caught, axis=1), caught)
    discarded = module.where(rates > 0, caught, 0.0) * rates
    if (totals := observations.of_kind(Discards)) is not None:
        discarded = _recorded_discards(stock, totals, observations.of_kind(DiscardAges), discarded)
    deaths = caught + discarded
    return module.where(deaths < 0, np.nan, deaths)


def has_aged_discards(stock: Stock, data: Observations) -> Bool[Array, "*replicate year fleet"]:
    """Flag the years in which a fleet's discards are recorded, both in total and by age."""
    totals, ages = data.of_kind(Discards), data.of_kind(DiscardAges)
    if totals is None or ages is None:
        return numpy_for(data).zeros(data.catch.shape, bool)
    return totals.in_cells(stock, totals.observed) & ages.in_cells(stock, ages.observed)


def with_discards_scaled(
    stock: Stock, data: Observations, factors: Float[np.ndarray, "replicate year age"]
) -> Observations:
    """Return a batch in which any recorded discards at each age are multiplied by the `factors`."""
    totals, ages = data.of_kind(Discards), data.of_kind(DiscardAges)
    if totals is None:
        return data
    discarded = deaths_by_fleet(stock, data) - _caught_at_age(stock, data)
    before = discarded * _worth_of_discards(stock, totals)
    after = before * factors[:, :, None]
    change = after.sum(axis=-1) / np.maximum(before.sum(axis=-1), 1e-300)
    change = np.where(change > 0, change, 1.0)[:, *totals.cells(stock)]
    data = data.with_records(with_fields(totals, amount=totals.amount * change))
    if ages is None:
        return data
    proportions = ages.proportions * factors[:, ages.cells(stock)[0]]
    return data.with_records(with_fields(ages, proportions=proportions))


class Unlanded(NamedTuple):
    """The ages that a fleet kills but never lands. Their F follows that of the nearest landed age.

    Attributes:
        nearest: For each age, the position of the nearest age that the fleet lands.
        ratio: The F at an unlanded age over the F at that nearest one, from selectivity and
            discard mortality. Zero at the ages that are landed.
    """

    nearest: Int[Array, "year fleet age"]
    ratio: Float[Array, "year fleet age"]

    @classmethod
    def of(cls, stock: Stock) -> "Unlanded":
        """Return the unlanded ages of each fleet, for a stock with one group."""
        module, ages = numpy_for(stock), np.arange(len(stock.ages))
        fates = [fleet.fates() for fleet in stock.fleets]
        killed = module.stack([fleet.killed[:, 0] for fleet in fates], axis=1)
        is_caught = module.stack([fleet.caught[:, 0] > 0 for fleet in fates], axis=1)
        distance = np.abs(ages[None] - ages[:, None] - 0.1)  # which settles a tie for the older
        nearest = module.where(is_caught[:, :, None], distance[None, None], np.inf).argmin(axis=-1)
        at_nearest = module.take_along_axis(killed, nearest, axis=-1)
        ratio = killed / module.where(at_nearest > 0, at_nearest, np.inf)
        is_unlanded = ~is_caught & is_caught.any(axis=-1, keepdims=True)
        return cls(nearest, module.where(is_unlanded, ratio, 0.0))


def _caught_at_age(stock: Stock, observations: Observations) -> Deaths:
    """Return each fleet's recorded catch in numbers at age, from its total and its composition."""
    samples, by_fleet = {ages.source: ages for ages in observations.compositions}, []
    module = numpy_for(stock, observations)
    for number, fleet in enumerate(stock.fleets):
        ages, catch = samples[fleet.name], observations.catch[..., number]
        columns = window("ages", ages.ages, stock.ages)
        margins = [(0, 0)] * catch.ndim + [(columns.start, len(stock.ages) - columns.stop)]
        shares = module.pad(in_all_years(stock, ages, ages.proportions, 0.0), margins)
        worth = fleet.weight[:, 0] if fleet.catch_unit == "weight" else 1.0
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = module.where(catch == 0, 0.0, catch / module.sum(shares * worth, axis=-1))
            by_fleet.append(scale[..., None] * shares)
    return module.stack(by_fleet, axis=-2)


def _recorded_discards(
    stock: Stock, totals: Discards, ages: DiscardAges | None, implied: Deaths
) -> Deaths:
    """Return dead discards at age that add up to each recorded total.

    They have the recorded ages, or else those `implied` by the landings, which also serve in years
    without a total.
    """
    module, shares = numpy_for(stock, totals, implied), implied
    if ages is not None:
        is_aged = ages.in_cells(stock, ages.observed)[..., None]
        shares = module.where(is_aged, ages.in_cells(stock, ages.proportions), implied)
    amount = totals.in_cells(stock, totals.amount)[..., None]
    worth = module.sum(shares * _worth_of_discards(stock, totals), axis=-1, keepdims=True)
    is_known = (amount > 0) & (worth > 0)
    return module.where(is_known, shares * amount / module.where(is_known, worth, 1.0), implied)


def _worth_of_discards(stock: Stock, totals: Discards) -> Deaths:
    """Return what one discarded fish adds to a recorded total: its weight, or 1 in numbers.

    It is zero at any age that the total does not count.
    """
    weights = [
        fleet.discard_weight[:, 0]
        if fleet.catch_unit == "weight"
        else np.ones(stock.weight[:, 0].shape)
        for fleet in stock.fleets
    ]
    is_counted = totals.in_cells(stock, totals.is_counted).astype(float)
    return _with_batch_axis(numpy_for(stock).stack(weights, axis=1), is_counted) * is_counted


def _with_batch_axis(values: Deaths, batch: Deaths | Array) -> Deaths:
    """Return `[year, fleet, age]` values with any leading axis that the `batch` has."""
    return values.reshape((1,) * (batch.ndim - 3) + values.shape)
