"""Replacing the last recruitments of a history with the curve's, while its catches stay."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from operating_models.assessed.draws import Draws, history_of
from operating_models.dynamics.interface import (
    MAX_FISHING_MORTALITY,
    OperatingModel,
    State,
    Year,
    scan_years,
)
from operating_models.dynamics.within_year import decline
from operating_models.engine.compiling import compiled
from operating_models.history import simulate
from operating_models.schedule import Schedule
from operating_models.stock import Stock

_NEWTON_STEPS = 20
_NOTABLE = 1.05  # a multiplier of the curve's recruits that is worth a caution
_PASSES = 4  # recruits that are spawned later in the year depend a little on that year's F


@compiled
def with_curve_recruits(stock_and_count: tuple[Stock, int], draw: Draws) -> Draws:
    """Return a history with the curve's recruits in its last `count` years, and the same catches.

    F is solved again at each age, so older year classes stay as they were. A year class whose
    catches are too large for the curve's size gets the least size that could have supplied them.
    A model with density dependence or discrete catches keeps its selectivity instead, and each
    fleet's total catch.
    """
    (stock, count), (model, fishing, multipliers) = stock_and_count, draw
    first = max(len(stock.years) - count, 0)
    before = history_of(stock, draw, None)
    if not model.follows_baranov:
        multipliers = jnp.where(np.arange(len(multipliers)) < first, multipliers, 1.0)
        after = simulate(stock, model, catch=before.catch, recruitment_multipliers=multipliers)
        return model, after.fishing_mortality, multipliers

    applied = model.applied_to(stock)
    factors, later = _solve_late_years(applied.schedule(), draw, before, first)
    # `raised` has each fleet's new F over its old, by year.
    selectivity, raised = dict(model.estimated_selectivity), []
    for name in stock.fleet_names:  # F still refers to the most selected age
        usual = applied.gear(name).selectivity
        new, largest = (usual * factors).max(axis=(1, 2)), usual.max(axis=(1, 2))
        raised.append(jnp.where(new > 0, new / jnp.where(new > 0, largest, 1.0), 1.0))
        selectivity[name] = usual * factors / raised[-1][:, None, None]
    return (
        eqx.tree_at(lambda old: old.selectivity, model, selectivity),
        fishing * jnp.stack(raised, axis=1),
        jnp.concatenate([multipliers[:first], later]),
    )


def replacement_cautions(
    years: range, count: int, assessed: np.ndarray, replaced: np.ndarray
) -> tuple[str, ...]:
    """Return what a report must say of replacing the recruits of the last `count` of the `years`.

    `assessed` and `replaced` are the multipliers of the curve in every year, before and after.
    """
    cautions = [
        f"The assessment hardly knows its last {count} recruitments. For reference points "
        "and projections they are replaced by the curve's, and F is solved again to take "
        "the same catches. Those years then differ from the assessment's own estimates."
    ]
    for year, old, new in zip(years[-count:], assessed[-count:], replaced[-count:], strict=True):
        if new > _NOTABLE:
            cautions.append(
                f"The catches from the recruits of {year} are too large for the curve's number, so "
                f"they are {new:.2g} times that. The assessment had {old:.2g} times: "
                "to use its own recruitments, fit with `unreliable_years = 0`."
            )
    return tuple(cautions)


def _solve_late_years(
    schedules: Schedule, draw: Draws, before: Year, first: int
) -> tuple[Float[Array, "year group age"], Float[Array, " late_year"]]:
    """Solve the years from the position `first` on again, for the same deaths from new recruits.

    `before` is the history as it was assessed, whose deaths at each age are matched.

    Returns:
        The new F at age over the old, in every year, and the new recruitment multipliers from
        `first` on.
    """
    model, fishing, multipliers = draw
    dynamics, rates = model.dynamics(schedules.at(0)), before.f_at_age.sum(axis=1)
    deaths = before.numbers * _share_killed(rates, schedules.natural_mortality)
    enough = jnp.minimum(_enough_recruits(deaths, rates, schedules, first), before.recruits[first:])

    def one_year(
        state: State, schedule: Schedule, f: Array, rate: Array, dead: Array, least_recruits: Array
    ) -> tuple[State, Array, Array]:
        """Step one year, with the F at age and recruits that still give its recorded deaths.

        `f` is each fleet's old F, `rate` the old total F at age, and `dead` the fish that it
        killed. The result is the next state, the new F at age over the old, and the recruitment
        multiplier.
        """

        def step(factor: Array, multiplier: ArrayLike) -> tuple[State, Year]:
            changed = dataclasses.replace(schedule, killed=schedule.killed * factor[None])
            return dynamics.step(state, changed, f, multiplier)

        def improve(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
            factor = guess[0]
            multiplier = jnp.fmax(least_recruits / step(factor, 1.0)[1].recruits, 1.0)
            numbers = step(factor, multiplier)[1].numbers
            new = _rate_that_kills(dead, numbers, schedule.natural_mortality, rate)
            return jnp.where(rate > 0, new / jnp.where(rate > 0, rate, 1.0), 1.0), multiplier

        unchanged = jnp.ones_like(rate), jnp.ones(())
        factor, multiplier = jax.lax.fori_loop(0, _PASSES, improve, unchanged)
        return step(factor, multiplier)[0], factor, multiplier

    early, late = slice(first), slice(first, None)
    state, _ = dynamics.run(
        dynamics.initial, schedules.at(early), fishing[early], multipliers[early]
    )
    yearly = schedules.at(late), fishing[late], rates[late], deaths[late], enough
    _, factors, later = scan_years(one_year, state, yearly)
    return jnp.concatenate([jnp.ones_like(rates[early]), factors]), later


def multipliers_for(stock: Stock, wanted: tuple[OperatingModel, Array, Array]) -> Array:
    """Return the multipliers of a model's curve that give it the recruits wanted.

    `wanted` is the model, its `[year, fleet]` F, and those `[year]` recruits.
    """
    model, *yearly = wanted
    schedules = model.applied_to(stock).schedule()
    dynamics = model.dynamics(schedules.at(0))

    def one_year(
        state: State, schedule: Schedule, f: Array, recruits: Array
    ) -> tuple[State, Array]:
        multiplier = recruits / dynamics.step(state, schedule, f, 1.0)[1].recruits
        return dynamics.step(state, schedule, f, multiplier)[0], multiplier

    return scan_years(one_year, dynamics.initial, (schedules, *yearly))[1]


def _share_killed(rate: Array, mortality: Array) -> Array:
    """Return the share of the fish that this F kills in a year, by the catch equation."""
    return rate * decline(rate + mortality)[1]


def _rate_that_kills(deaths: Array, numbers: Array, mortality: Array, old: Array) -> Array:
    """Return the F at which these `deaths` come from these `numbers`, by the catch equation.

    Newton's steps from zero rise to it. It goes no higher than the usual limit, or the `old` F.
    """
    share = deaths / jnp.where(numbers > 0, numbers, 1.0)

    def improve(_: int, rate: Array) -> Array:
        value, slope = jax.jvp(
            lambda rate: _share_killed(rate, mortality), (rate,), (jnp.ones_like(rate),)
        )
        return jnp.minimum(rate + (share - value) / slope, jnp.maximum(old, MAX_FISHING_MORTALITY))

    solved = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(old))
    return jnp.where(numbers > 0, solved, old)


def _enough_recruits(deaths: Array, rates: Array, schedules: Schedule, first: int) -> Array:
    """Return, from the position `first` on, the fewest recruits that supply their catches.

    The F that takes those `deaths` must be credible: no more than the year's largest F at any age
    in `rates`, or the age's largest in any year. Each year class is followed backwards by Pope's
    approximation, N = (N' + C exp(-M / 2)) exp(M).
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
