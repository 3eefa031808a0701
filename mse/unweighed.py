"""Weights of zero, which mark an age that was not sampled in some year."""

import numpy as np
from jaxtyping import Array, Bool

from operating_models import Fleet, Stock, Survey
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.gears import ByAge


def with_weights_filled(stock: Stock, is_pooled: Bool[Array | np.ndarray, " year"]) -> Stock:
    """Return the stock with its missing weights filled in, in the years that `is_pooled` marks.

    Those years are about to be averaged or drawn from. In them, each weight of zero becomes the
    mean of that age's weights in the others, as in eqsim. Spawning output that was zero only for
    want of a weight follows it.
    """
    module, pooled = numpy_for(stock, is_pooled), is_pooled[:, None, None]

    def total(values: ByAge, weight: ByAge) -> ByAge:
        """Sum `values` over the pooled years in which each age was weighed."""
        return module.where(pooled & (weight > 0), values, 0.0).sum(axis=0, keepdims=True)

    def filled(weight: ByAge) -> ByAge:
        mean = total(weight, weight) / module.maximum(total(1 + 0 * weight, weight), 1.0)
        return module.where(pooled & (weight == 0), mean, weight)

    def filled_fleet(fleet: Fleet) -> Fleet:
        landed = filled(fleet.landed_weight)
        fleet = with_fields(fleet, discard_weight=filled(fleet.released_weight))
        return with_fields(fleet, weight=fleet.weight_of_catch(landed))

    def filled_survey(survey: Survey) -> Survey:
        return (
            survey if survey.weight is None else with_fields(survey, weight=filled(survey.weight))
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
        fleets=tuple(map(filled_fleet, stock.fleets)),
        surveys=tuple(map(filled_survey, stock.surveys)),
    )
