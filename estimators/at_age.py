"""From estimated numbers and F at age to the yearly record that the dynamics would give."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from operating_models import InstantaneousModel, State, Stock, Year


def years_from(
    stock: Stock,
    rows: slice,
    numbers: Float[Array, "year group age"],
    f_at_age: Float[Array, "year fleet group age"],
    peak: Any = 1.0,
) -> tuple[State, Year, dict[str, Array]]:
    """Step each year in `rows` from its own numbers.

    Returns each year's survivors, the record, and by fleet the selectivity that gives that F.
    Each fleet's own F is its highest at any age, over `peak`.
    """
    apical, selectivity = f_at_age.max(axis=(2, 3)) / peak, {}
    for number, fleet in enumerate(stock.fleets):
        dying = (fleet.retention + (1 - fleet.retention) * fleet.discard_mortality)[rows]
        scale = dying * apical[:, number, None, None]
        own = jnp.where(
            scale > 0,
            f_at_age[:, number] / jnp.where(scale > 0, scale, 1.0),
            fleet.selectivity[rows],
        )
        selectivity[fleet.name] = jnp.asarray(fleet.selectivity).at[rows].set(own)

    schedule = stock.with_selectivity(selectivity).schedule().at(rows)
    dynamics = InstantaneousModel(1.0, curve="constant").dynamics(schedule.at(0))
    recruits = numbers[..., 0].sum(axis=1, keepdims=True)
    shares = jnp.where(recruits > 0, numbers[..., 0] / recruits, schedule.recruitment_share)
    following, record = jax.vmap(lambda *year: dynamics.step(*year))(
        State(numbers[..., 1:], jnp.zeros((len(numbers), stock.ages[0]))),
        dataclasses.replace(schedule, recruitment_share=shares),
        apical,
        recruits[:, 0],
    )
    return following, record, selectivity
