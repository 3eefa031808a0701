"""From any assessment's numbers and F at age to an operating model that repeats them exactly."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from operating_models.assessed.replaced_recruits import Draws
from operating_models.checks import InputError, checked
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.interface import State, Year
from operating_models.engine.batching import map_replicates
from operating_models.engine.compiling import briefly
from operating_models.stock import Stock


def draws_from_numbers(stock: Stock, numbers: Any, f_at_age: Any) -> Draws:
    """With constant recruitment. Survival multipliers make up any gap between the years.

    Args:
        numbers: `[draw, year, age]` on 1 January, for a stock of one group.
        f_at_age: `[draw, year, fleet, age]`.
    """
    shape = len(stock.years), len(stock.fleets), len(stock.ages)
    numbers, f_at_age = checked("numbers", numbers, above=0), checked("F", f_at_age, at_least=0)
    if len(stock.groups) > 1:
        raise InputError("numbers and F at age can describe only a stock of one group")
    if numbers.shape[1:] != shape[::2] or f_at_age.shape != (len(numbers), *shape):
        raise InputError(
            f"numbers and F need {shape[0]} years and {shape[2]} ages, and F {shape[1]} fleets"
        )
    with briefly():
        return map_replicates(_repeating, stock, (numbers[:, :, None], f_at_age[:, :, :, None]))


def _repeating(stock: Stock, item: tuple[Array, Array]) -> Draws:
    numbers, f_at_age = item
    following, record, selectivity = years_from(stock, slice(None), numbers, f_at_age)
    survival, level = numbers[1:, :, 1:] / following.survivors[:-1], record.recruits.mean()
    model = InstantaneousModel(
        level,
        curve="constant",
        initial_numbers=numbers[0, :, 1:],
        selectivity=selectivity,
        survival_multipliers=jnp.pad(survival, ((0, 1), (0, 0), (0, 0)), constant_values=1.0),
    )
    return model, record.fishing_mortality, record.recruits / level


def first_years(draw: Draws, count: int) -> Draws:
    """Return one draw of a history, or several, cut to so many of their first years."""
    model, fishing, multipliers = draw
    return model.over(count), fishing[..., :count, :], multipliers[..., :count]


def years_from(
    stock: Stock,
    rows: slice,
    numbers: Float[Array, "year group age"],
    f_at_age: Float[Array, "year fleet group age"],
    peak: Any = 1.0,
    density_dependence: dict[int, Any] | None = None,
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
    model = InstantaneousModel(1.0, curve="constant", density_dependence=density_dependence)
    dynamics = model.dynamics(schedule.at(0))
    recruits = numbers[..., 0].sum(axis=1, keepdims=True)
    shares = jnp.where(recruits > 0, numbers[..., 0] / recruits, schedule.recruitment_share)
    following, record = jax.vmap(lambda *year: dynamics.step(*year))(
        State(numbers[..., 1:], jnp.zeros((len(numbers), stock.ages[0]))),
        dataclasses.replace(schedule, recruitment_share=shares),
        apical,
        recruits[:, 0],
    )
    return following, record, selectivity
