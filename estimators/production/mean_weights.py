"""The mean weight of the fish in a catch or a survey, by which numbers become biomass."""

import numpy as np
from jaxtyping import Array, Float

from estimators.arrays import Values
from estimators.at_age import in_all_years
from operating_models import AgeComposition, Observations, Stock
from operating_models.engine.compiling import numpy_for
from operating_models.observation.ages import is_pooled
from operating_models.observation.windows import window


def mean_catch_weights(stock: Stock, data: Observations | None) -> Float[Array, "year fleet"]:
    """Return the biomass in one unit of each fleet's catch, which is 1 for a catch in weight.

    For a catch in numbers it is the mean weight of the sampled ages. A fleet with no samples in the
    `data` is taken to catch the ages that it would from an unfished stock.
    """
    samples = {} if data is None else {ages.source: ages for ages in data.compositions}
    module, columns = numpy_for(stock, data), list[Values]()
    for fleet in stock.fleets:
        if fleet.catch_unit == "weight":
            columns.append(np.ones(len(stock.years)))
        elif fleet.name in samples:
            columns.append(mean_weight(stock, samples[fleet.name], fleet.weight))
        else:
            caught = unfished_numbers(stock) * fleet.fates().caught + 1e-300
            columns.append(module.sum(caught * fleet.weight, (1, 2)) / caught.sum(axis=(1, 2)))
    return module.stack(columns, axis=1)


def mean_weight(stock: Stock, ages: AgeComposition, weight: Values) -> Float[Array, " year"]:
    """Return the mean weight of a fish in each year's sample of ages, given its `weight` at age."""
    module, shares = numpy_for(stock, ages, weight), latest_shares(stock, ages)
    by_age = weight[:, :, window("ages", ages.ages, stock.ages)].mean(axis=1)
    if is_pooled(stock, ages.source, ages.ages):
        oldest = weight[:, :, stock.ages.index(ages.ages[-1]) :].mean(axis=1)
        pooled = module.sum(oldest * _within_plus_group(shares, oldest.shape[1]), 1, keepdims=True)
        by_age = module.concatenate([by_age[:, :-1], pooled], axis=1)
    return module.sum(shares * by_age, axis=1) / shares.sum(axis=1)


def latest_shares(stock: Stock, ages: AgeComposition) -> Float[Array, "year age"]:
    """Return an age composition for each of the stock's years.

    A year without a sample takes the latest one before it, or if there is none the first.
    """
    module, years = numpy_for(stock, ages), np.arange(len(stock.years))
    shares = in_all_years(stock, ages, ages.proportions, 0.0)
    is_sampled = shares.sum(axis=1) > 0
    last = module.where(is_sampled[None] & (years[None] <= years[:, None]), years[None], -1).max(1)
    return shares[module.where(last < 0, module.argmax(is_sampled), last)]


def _within_plus_group(shares: Float[Array, "year age"], count: int) -> Float[Array, "1 age"]:
    """Return the share of a plus group's fish at each of the `count` ages that it pools.

    Numbers fall with age at a constant survival: the plus group's size in the samples, over that of
    itself and the age below. The last share has all older fish.
    """
    survival = shares[:, -1].sum() / (shares[:, -2:].sum() + 1e-300)  # 0 if no old fish is seen
    steps = np.arange(count)
    return (survival**steps * (1 - survival * (steps < count - 1)))[None]


def unfished_numbers(stock: Stock) -> Float[Array, "year group age"]:
    """Return unfished numbers at age per recruit, under each year's natural mortality."""
    module, mortality = numpy_for(stock), stock.natural_mortality
    alive = module.exp(mortality - mortality.cumsum(axis=2))
    is_plus_group = stock.has_plus_group & (np.array(stock.ages) == stock.ages[-1])[None, None]
    shares = module.broadcast_to(stock.recruitment_share, mortality.shape[:2])[:, :, None]
    return shares * alive / module.where(is_plus_group, -module.expm1(-mortality), 1.0)
