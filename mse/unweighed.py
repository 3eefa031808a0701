"""Weights of zero, which mark an age that was not sampled in some year."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from operating_models import Fleet, Stock, Survey
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields

ByAge = Float[Array, "year group age"]


def with_weights_filled(stock: Stock, is_pooled: Bool[Array | np.ndarray, " year"]) -> Stock:
    """The stock, ready for some of its years to be averaged or drawn from.

    In those years, each weight of zero becomes the mean of that age's weights in the others, as in
    eqsim. Spawning output that was zero only for want of a weight follows it.
    """
    module, pooled = numpy_for(stock, is_pooled), is_pooled[:, None, None]

    def total(values: ByAge, weight: ByAge) -> ByAge:
        return module.where(pooled & (weight > 0), values, 0.0).sum(axis=0, keepdims=True)

    def filled(weight: ByAge) -> ByAge:
        mean = total(weight, weight) / module.maximum(total(1 + 0 * weight, weight), 1.0)
        return module.where(pooled & (weight == 0), mean, weight)

    def gears(every: tuple[Fleet, ...] | tuple[Survey, ...]) -> tuple[Any, ...]:
        return tuple(
            gear if gear.weight is None else with_fields(gear, weight=filled(gear.weight))
            for gear in every
        )

    weight = filled(stock.weight)
    output, mature = (
        total(values, stock.weight) for values in (stock.fecundity, stock.weight * stock.maturity)
    )
    per_weight = module.where(mature > 0, output / module.where(mature > 0, mature, 1.0), 1.0)
    lacks_output = (stock.weight == 0) & (stock.fecundity == 0)
    return with_fields(
        stock,
        weight=weight,
        fecundity=module.where(lacks_output, per_weight * weight * stock.maturity, stock.fecundity),
        fleets=gears(stock.fleets),
        surveys=gears(stock.surveys),
    )
