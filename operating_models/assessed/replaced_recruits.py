"""Replacing the last recruitments of a history with the curve's, while its catches stay."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from operating_models.dynamics.interface import (
    MAX_FISHING_MORTALITY,
    OperatingModel,
    State,
    scan_years,
)
from operating_models.dynamics.within_year import decline
from operating_models.engine.compiling import compiled
from operating_models.history import simulate
from operating_models.schedule import Schedule
from operating_models.stock import Stock

# A model, its `[year, fleet]` F and its `[year]` recruitment multipliers. Several draws of them
# have a first axis of draws.
Draws = tuple[OperatingModel, Any, Any]
_NEWTON_STEPS = 20
_PASSES = 4  # recruits that are spawned later in the year depend a little on that year's F


@compiled
def with_curve_recruits(shared: tuple[Stock, int], draw: Draws) -> Draws:
    """With the curve's recruits in so many last years, and the F that takes the same catches.

    F is solved again at each age, so older year classes stay as they were. A year class whose
    catches are too large for the curve's size gets the least size that could have supplied them.
    A model with density dependence or discrete catches keeps its selectivity instead, and each
    fleet's total catch.
    """
    (stock, count), (model, fishing, multipliers) = shared, draw
    first = max(len(stock.years) - count, 0)
    before = simulate(stock, model, fishing_mortality=fishing, recruitment_multipliers=multipliers)
    if not model.follows_baranov:
        multipliers = jnp.where(np.arange(len(multipliers)) < first, multipliers, 1.0)
        after = simulate(stock, model, catch=before.catch, recruitment_multipliers=multipliers)
        return model, after.fishing_mortality, multipliers

    own = model.applied_to(stock)
    schedules, rates = own.schedule(), before.f_at_age.sum(axis=1)
    dynamics = model.dynamics(schedules.at(0))
    deaths = before.numbers * _share_killed(rates, schedules.natural_mortality)
    enough = jnp.minimum(_enough_recruits(deaths, rates, schedules, first), before.recruits[first:])

    def one_year(state: State, schedule: Schedule, f: Array, *old: Array) -> tuple[Any, ...]:
        rate, dead, least = old

        def step(factor: Array, multiplier: Any) -> Any:
            changed = dataclasses.replace(schedule, killed=schedule.killed * factor[None])
            return dynamics.step(state, changed, f, multiplier)

        def improve(_: int, found: tuple[Array, Array]) -> tuple[Array, Array]:
            multiplier = jnp.fmax(least / step(found[0], 1.0)[1].recruits, 1.0)
            numbers = step(found[0], multiplier)[1].numbers
            new = _rate_that_kills(dead, numbers, schedule.natural_mortality, rate)
            return jnp.where(rate > 0, new / jnp.where(rate > 0, rate, 1.0), 1.0), multiplier

        found = jax.lax.fori_loop(0, _PASSES, improve, (jnp.ones_like(rate), jnp.ones(())))
        return step(*found)[0], *found

    early, late = slice(first), slice(first, None)
    state = dynamics.run(dynamics.initial, schedules.at(early), fishing[early], multipliers[early])
    old = fishing[late], rates[late], deaths[late], enough
    _, factors, later = scan_years(one_year, state[0], (schedules.at(late), *old))
    factors = jnp.concatenate([jnp.ones_like(rates[early]), factors])

    selectivity, raised = dict(model.estimated_selectivity), []
    for name in stock.fleet_names:  # F still refers to the most selected age
        usual = own.gear(name).selectivity
        new, largest = (part.max(axis=(1, 2)) for part in (usual * factors, usual))
        raised.append(jnp.where(new > 0, new / jnp.where(new > 0, largest, 1.0), 1.0))
        selectivity[name] = usual * factors / raised[-1][:, None, None]
    return (
        eqx.tree_at(lambda old: old.selectivity, model, selectivity),
        fishing * jnp.stack(raised, axis=1),
        jnp.concatenate([multipliers[early], later]),
    )


def multipliers_for(stock: Stock, wanted: tuple[OperatingModel, Any, Any]) -> Array:
    """Those on a model's curve that give, at a `[year, fleet]` F, the `[year]` recruits."""
    model, *yearly = wanted
    schedules = model.applied_to(stock).schedule()
    dynamics = model.dynamics(schedules.at(0))

    def one_year(state: State, schedule: Schedule, f: Array, recruits: Array) -> tuple[Any, ...]:
        multiplier = recruits / dynamics.step(state, schedule, f, 1.0)[1].recruits
        return dynamics.step(state, schedule, f, multiplier)[0], multiplier

    return scan_years(one_year, dynamics.initial, (schedules, *yearly))[1]


def _share_killed(rate: Array, mortality: Array) -> Array:
    """Return the share of the fish that this F kills in a year, by the catch equation."""
    return rate * decline(rate + mortality)[1]


def _rate_that_kills(deaths: Array, numbers: Array, mortality: Array, old: Array) -> Array:
    """Newton's steps from zero rise to it. It goes no higher than the usual limit, or the `old`."""
    share = deaths / jnp.where(numbers > 0, numbers, 1.0)

    def improve(_: int, rate: Array) -> Array:
        value, slope = jax.jvp(
            lambda rate: _share_killed(rate, mortality), (rate,), (jnp.ones_like(rate),)
        )
        return jnp.minimum(rate + (share - value) / slope, jnp.maximum(old, MAX_FISHING_MORTALITY))

    found = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(old))
    return jnp.where(numbers > 0, found, old)


def _enough_recruits(deaths: Array, rates: Array, schedules: Schedule, first: int) -> Array:
    """For each year from the `first`, the recruits that supply their catches at a credible F.

    That is no more than the year's largest F at any age, or the age's largest in any year.
    """
    credible = jnp.maximum(rates.max(axis=2, keepdims=True), rates.max(axis=0, keepdims=True))
    needed, rows = jnp.zeros_like(deaths[0]), []
    for year in reversed(range(first, len(deaths))):
        mortality, later = schedules.natural_mortality[year], needed[:, 1:-1]
        by_pope = jnp.pad(later, ((0, 0), (0, 2))) + deaths[year] * jnp.exp(-mortality / 2)
        now = deaths[year] / _share_killed(credible[year], mortality)
        needed = jnp.fmax(by_pope * jnp.exp(mortality), now)
        rows.append(jnp.max(needed[:, 0] / schedules.recruitment_share[year]))
    return jnp.stack(rows[::-1])
