"""The size of stock that some catches imply, as a place to start looking."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from operating_models import OperatingModel
from operating_models.schedule import Schedule


def recruits_for_catch(
    model: OperatingModel, schedule: Schedule, catch: Float[Array, "year fleet"], multipliers: Array
) -> Scalar:
    """Return the R0 at which the hardest catch would need an F of 1 from an unfished stock.

    It scales up the catch per unit of F that a stock with an R0 of 1 gives under negligible
    fishing. It is 1 if there are no catches.

    Args:
        multipliers: Each year's recruits over those of the stock-recruit curve.
    """
    dynamics = model.with_recruits(jnp.ones(())).dynamics(schedule.at(0))
    negligible_f = jnp.full(catch.shape, 1e-9)
    _, years = dynamics.run(dynamics.unfished, schedule, negligible_f, multipliers)
    needed = jnp.max(jnp.where(years.catch > 0, catch * negligible_f / years.catch, 0.0))
    return jnp.where(needed > 0, needed, 1.0)
