"""The true stock and its fishery, in the years between two decisions, for one replicate."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from mse.harvest import Harvest, take
from mse.loop.closed_loop import ClosedLoop
from mse.loop.draws import ReplicateDraws, realised_stock, surviving
from mse.loop.state import LoopState, Moment
from operating_models import State, Stock, Year
from operating_models.dynamics.interface import Dynamics
from operating_models.quantities import group_sizes, mean_f
from operating_models.schedule import Schedule

# The parts of a year's record that follow from its catch.
_CATCHES = (
    *("catch", "catch_at_age", "landings", "discards", "dead_discards", "dead_discards_at_age"),
    *("directed_yield", "directed_catch"),
)


class Interval(NamedTuple):
    """The years from one decision to the next: their full record, and their row of results."""

    years: Year
    results: dict[str, Array]


def advance(now: Moment, replicate: tuple[ReplicateDraws, LoopState]) -> tuple[LoopState, Interval]:
    """Fish until the next decision. Any years beyond the loop's last are to be thrown away."""
    loop, (draws, loop_state) = now.loop, replicate
    stock = realised_stock(loop, draws)
    schedules, directed = stock.schedule(), (~stock.is_bycatch).astype(float)
    dynamics = loop.simulator.truth(draws.number)[0].dynamics(schedules.at(0))

    def one_year(loop_state: LoopState, time: Array) -> tuple[LoopState, Interval]:
        """Fish the true stock through one projected year."""
        row = jnp.minimum(time, len(loop.years) - 1) - len(loop.years)  # counted from the end
        schedule, this_year = schedules.at(row), loop.reporting.catch_lag - 1
        limit, bycatch_multiplier = loop_state.plan[this_year]
        borrowed = limit * loop_state.banking[this_year]
        allowed = jnp.maximum(limit + borrowed - loop_state.borrowed, 0.0)
        harvest = _harvest(loop, draws, loop_state, schedule, row, allowed, bycatch_multiplier)
        population, year, shortfall = _fished(
            loop, draws, row, dynamics, loop_state.population, schedule, harvest
        )
        f, pattern = year.fishing_mortality @ directed, loop_state.pattern
        if loop.fishery.allocation is not None:
            shares = directed * year.fishing_mortality / jnp.where(f > 0, f, 1.0)
            pattern = jnp.where(f > 0, shares, pattern)

        if loop.process.predation is not None and year.natural_mortality is not None:
            schedule = dataclasses.replace(schedule, natural_mortality=year.natural_mortality)
        idle = dynamics.step(
            loop_state.population, schedule, 0 * harvest.held, draws.multipliers[row]
        )
        results = {
            "ssb": year.ssb,
            "spared": jnp.where(idle[1].ssb > 0, year.ssb / idle[1].ssb, 1.0),
            "recruits": year.recruits,
            "f": f,
            "advised": limit,
            "catch": year.directed_catch,
            "landings": year.directed_yield,
            "discards": year.discards @ directed,
            "dead_discards": year.dead_discards @ directed,
            "shortfall": shortfall,
            "bycatch": jnp.sum(year.catch_at_age[stock.is_bycatch]),
            "fleet_catch": year.catch,
        }
        if (columns := loop.mean_f_columns) is not None:
            results["mean_f"] = mean_f(year.f_at_age, year.numbers, columns)
        following = LoopState(
            population=population,
            pattern=pattern,
            f=f,
            catch=year.directed_catch,
            plan=jnp.concatenate([loop_state.plan[1:], loop_state.plan[-1:]]),
            reported=jnp.append(loop_state.reported[1:], loop_state.plan[0, 1]),
            indices=_surveyed(loop, stock, year, row, loop_state.indices),
            banking=jnp.append(loop_state.banking[1:], -loop_state.banking[-1]),
            borrowed=borrowed,
        )
        return following, Interval(year, results)

    return jax.lax.scan(one_year, loop_state, now.time + jnp.arange(now.interval))


def _harvest(
    loop: ClosedLoop,
    draws: ReplicateDraws,
    loop_state: LoopState,
    schedule: Schedule,
    row: Array,
    allowed: Scalar,
    bycatch_multiplier: Scalar,
) -> Harvest:
    """Return what each sector sets out to catch of the `allowed` weight, and the bycatch F."""
    fishery = loop.fishery
    members, shares = jnp.asarray(~loop.stock.is_bycatch[None], float), jnp.ones(1)
    if fishery.allocation is not None:
        members, shares = fishery.allocation.members, fishery.allocation.shares
    patterns = members * draws.pattern[None] / (members @ draws.pattern)[:, None]
    wanted, cap = allowed * shares * draws.implementation[row], loop.simulator.max_fishing_mortality
    if fishery.max_mean_f is not None and (columns := loop.mean_f_columns):
        killed = patterns.mean(axis=0)[:, None, None] * schedule.killed
        mean_per_unit = mean_f(killed, group_sizes(loop_state.population, schedule), columns)
        cap = fishery.max_mean_f / mean_per_unit / len(patterns)
    guess = jax.lax.stop_gradient(loop_state.f * wanted.sum() / loop_state.catch)
    return Harvest(patterns, wanted, bycatch_multiplier * draws.bycatch[row], cap, guess)


def _fished(
    loop: ClosedLoop,
    draws: ReplicateDraws,
    row: Array,
    dynamics: Dynamics,
    state: State,
    schedule: Schedule,
    harvest: Harvest,
) -> tuple[State, Year, Scalar]:
    """Return the next state, the year and its shortfall, with any predation and survival errors."""
    predation, multiplier = loop.process.predation, draws.multipliers[row]
    if predation is not None:
        numbers = dynamics.step(state, schedule, 0 * harvest.held, multiplier)[1].numbers
        schedule = dataclasses.replace(schedule, natural_mortality=predation(numbers))
    if draws.survival is not None and loop.process.survival_after_catch:
        expected = surviving(state, 1 / draws.survival[row - 1])
        _, taken, short = take(dynamics, expected, schedule, harvest, multiplier)
        state, year = dynamics.step(state, schedule, taken.fishing_mortality, multiplier)
        year = dataclasses.replace(year, **{name: vars(taken)[name] for name in _CATCHES})
    else:
        state, year, short = take(dynamics, state, schedule, harvest, multiplier)
    if predation is not None:
        year = dataclasses.replace(year, natural_mortality=schedule.natural_mortality)
    return state if draws.survival is None else surviving(state, draws.survival[row]), year, short


def _surveyed(
    loop: ClosedLoop, stock: Stock, year: Year, row: Array, indices: dict[str, Array]
) -> dict[str, Array]:
    """Return the `indices` with this year's value: its error, times what the survey sees."""
    this_year = jax.tree.map(
        lambda values: jnp.asarray(values)[row][None] if np.ndim(values) == 3 else values, stock
    )
    record = jax.tree.map(lambda values: values[None], year)
    sampling = {index.survey: index for index in loop.monitoring.indices}
    indices = {
        name: values.at[row].multiply(sampling[name].seen(this_year, record, stock.years[-1:])[0])
        for name, values in indices.items()
    }
    recorded = loop.reporting.recorded
    return indices if recorded is None else recorded.kept_at(row, indices)
