"""Standing in for the zeros that a small sample leaves at the two oldest ages.

A VPA sizes each cohort from its catch at those ages. A zero there would say that the cohort had
died out, and give it an enormous F the year before, when no such fish happened to be aged.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from operating_models import Stock

_EARLIER_AGES = 3  # at which a cohort's catches show its strength
_NEARBY_YEARS = 3.0  # over which the weight of another year falls by a factor of e
_STRENGTHS = 0.1, 10.0  # the least and most, against the cohorts of nearby years

Deaths = Float[Array, "year fleet age"]


def with_oldest_ages_filled(deaths: Deaths, stock: Stock, rows: slice) -> Deaths:
    """Return the deaths with each zero at the two oldest ages replaced by its expected catch.

    The fleets share that catch as they usually share the age. Each fleet's deaths at all ages are
    then scaled so that its total for the year is as recorded.

    Args:
        rows: Where the years of `deaths` lie among the stock's.
    """
    total, by_fleet = deaths.sum(axis=1), deaths.sum(axis=2)
    added = jnp.zeros_like(deaths)
    for column in (total.shape[1] - 2, total.shape[1] - 1):
        usual = jnp.where(by_fleet > 0, deaths[:, :, column].sum(axis=0, keepdims=True), 0.0)
        shares = _ratio(usual, usual.sum(axis=1, keepdims=True))
        lacking = jnp.where(total[:, column] == 0, _expected_catch(total, column), 0.0)
        added = added.at[:, :, column].set(lacking[:, None] * shares)
    worth = jnp.stack(
        [
            fleet.weight[rows, 0] if fleet.catch_unit == "weight" else jnp.ones_like(total)
            for fleet in stock.fleets
        ],
        axis=1,
    )
    recorded, extra = (jnp.sum(fish * worth, axis=2, keepdims=True) for fish in (deaths, added))
    return (deaths + added) * (1 - _ratio(extra, recorded + extra))


def _expected_catch(catch: Float[Array, "year age"], column: int) -> Float[Array, " year"]:
    """Return the catch that each year would be expected to have at the age in this `column`.

    It is the mean catch of that age in nearby years, times the strength of the cohort: its catch at
    younger ages, over that of the cohorts of nearby years.
    """
    years = np.arange(len(catch))
    weights = np.exp(-np.abs(years[:, None] - years) / _NEARBY_YEARS)
    nearby = (weights / weights.sum(axis=1, keepdims=True)) @ catch

    def when_younger(table: Array) -> Array:
        """Return the total, over its last few ages, of the cohort that has this age each year."""
        gaps = range(1, min(_EARLIER_AGES, column) + 1)
        return jnp.stack([jnp.pad(table[:-gap, column - gap], (gap, 0)) for gap in gaps]).sum(0)

    usual = when_younger(nearby)
    strength = jnp.where(usual > 0, _ratio(when_younger(catch), usual), 1.0)
    return nearby[:, column] * jnp.clip(strength, *_STRENGTHS)


def _ratio(part: Array, whole: Array) -> Array:
    """Return `part / whole`, taking 0 / 0 as 0."""
    return part / jnp.where(whole == 0, 1.0, whole)
