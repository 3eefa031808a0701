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
    """The years from one decision to the next.

    Attributes:
        years: The true stock's full record of each.
        results: Yearly values by their names in `Trajectories`, and `ssb_share_left`.
    """

    years: Year
    results: dict[str, Array]


def advance(now: Moment, replicate: tuple[ReplicateDraws, LoopState]) -> tuple[LoopState, Interval]:
    """Fish the true stock until the next decision.

    Returns:
        The replicate's state at that decision, and the years in between. If the interval runs past
        the loop's last year, that year's biology is repeated, and the caller drops those years.
    """
    loop, (draws, loop_state) = now.loop, replicate
    stock = realised_stock(loop, draws)
    schedules, directed = stock.schedule(), (~stock.is_bycatch).astype(float)
    dynamics = loop.simulator.truth(draws.number)[0].dynamics(schedules.at(0))

    def one_year(loop_state: LoopState, time: Array) -> tuple[LoopState, Interval]:
        """Fish the true stock through one projected year."""
        row = jnp.minimum(time, len(loop.years) - 1) - len(loop.years)  # counted from the end
        schedule = schedules.at(row)
        plan_row = loop.reporting.catch_lag - 1  # after the past years whose catch is unreported
        limit, bycatch_multiplier = loop_state.plan[plan_row]
        borrowed = limit * loop_state.banking[plan_row]
        allowed = jnp.maximum(limit + borrowed - loop_state.borrowed, 0.0)
        harvest = _harvest(loop, draws, loop_state, schedule, row, allowed, bycatch_multiplier)
        population, year, shortfall = _fish_one_year(
            loop, draws, row, dynamics, loop_state.population, schedule, harvest
        )
        f, pattern = year.fishing_mortality @ directed, loop_state.pattern
        if loop.fishery.allocation is not None:
            shares = directed * year.fishing_mortality / jnp.where(f > 0, f, 1.0)
            pattern = jnp.where(f > 0, shares, pattern)

        if loop.process.predation is not None and year.natural_mortality is not None:
            schedule = dataclasses.replace(schedule, natural_mortality=year.natural_mortality)
        _, without_fishing = dynamics.step(
            loop_state.population, schedule, 0 * harvest.held, draws.multipliers[row]
        )
        results = {
            "ssb": year.ssb,
            # The share of SSB that is left by this year's fishing before the time of spawning.
            "ssb_share_left": jnp.where(
                without_fishing.ssb > 0, year.ssb / without_fishing.ssb, 1.0
            ),
            "recruits": year.recruits,
            "f": f,
            "advised": limit,
            "catch": year.directed_catch,
            "landings": year.directed_yield,
            "discards": year.discards @ directed,
            "dead_discards": year.dead_discards @ directed,
            "shortfall": shortfall,
            "bycatch": jnp.sum(year.catch_at_age[stock.is_bycatch]),  # in fish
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
            past_bycatch_multipliers=jnp.append(
                loop_state.past_bycatch_multipliers[1:], loop_state.plan[0, 1]
            ),
            indices=_with_new_index_values(loop, stock, year, row, loop_state.indices),
            # The fleet banks and borrows in alternate years.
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
    """Return what each sector sets out to catch of the `allowed` weight, and the bycatch F.

    Args:
        row: The year's position, counted back from the end of the loop.
    """
    fishery = loop.fishery
    members, shares = jnp.asarray(~loop.stock.is_bycatch[None], float), jnp.ones(1)
    if fishery.allocation is not None:
        members, shares = fishery.allocation.members, fishery.allocation.shares
    patterns = members * draws.pattern[None] / (members @ draws.pattern)[:, None]
    wanted, held = (
        allowed * shares * draws.implementation[row],
        bycatch_multiplier * draws.bycatch[row],
    )
    # After a year without catch the guess is NaN, and the search then starts from zero.
    guess = jax.lax.stop_gradient(loop_state.f * wanted.sum() / loop_state.catch)
    if fishery.max_mean_f is None or not (columns := loop.mean_f_columns):
        return Harvest(patterns, wanted, held, loop.simulator.max_fishing_mortality, guess)
    numbers = group_sizes(loop_state.population, schedule)
    mean_f_per_unit = jax.vmap(
        lambda pattern: mean_f(pattern[:, None, None] * schedule.killed, numbers, columns)
    )(patterns)
    load = mean_f_per_unit / fishery.max_mean_f
    # A sector that takes none of those ages has only the usual cap.
    caps = jnp.where(load > 0, 1 / load, loop.simulator.max_fishing_mortality)
    if len(caps) == 1:
        return Harvest(patterns, wanted, held, caps[0], guess)
    return Harvest(patterns, wanted, held, caps, guess, load)


def _fish_one_year(
    loop: ClosedLoop,
    draws: ReplicateDraws,
    row: Array,
    dynamics: Dynamics,
    state: State,
    schedule: Schedule,
    harvest: Harvest,
) -> tuple[State, Year, Scalar]:
    """Take a harvest from the true stock, with any predation and random survival.

    With `survival_after_catch`, F is that which would take the catch from the stock as it was
    before last year's survival errors. The catch is recorded as taken, and that F is then applied
    to the true stock.

    Args:
        row: The year's position, counted back from the end of the loop.

    Returns:
        Next year's stock, this year's record, and the weight that could not be caught.
    """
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


def _with_new_index_values(
    loop: ClosedLoop, stock: Stock, year: Year, row: Array, indices: dict[str, Array]
) -> dict[str, Array]:
    """Return the `indices` with their values for the year in `row` filled in.

    That row arrives holding only each index's random error, which is here multiplied by what the
    survey sees of the true stock. Where the loop has a real value for that year, it is kept.
    """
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
