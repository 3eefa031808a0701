"""One policy, projected under many draws of recruitment."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mse.advice.forecast import Forecast
from mse.advice.one_fleet import OneFleet
from operating_models import (
    FutureRecruitment,
    InputError,
    RecruitmentVariation,
    Year,
)
from operating_models.checks import Values, checked, checked_count
from operating_models.engine.compiling import compiled, compiled_for_lanes, numpy_for
from operating_models.engine.randomness import seed_key

_BLOCK = 128  # draws whose arrays fit in a CPU's nearest cache


class Futures(eqx.Module):
    """What each draw of recruitment leads to.

    Attributes:
        directed_yield: The weight landed.
        directed_catch: The weight that a catch limit counts, which may include dead discards.
        short: A catch could not all be taken.
    """

    ssb: Float[Array, "draw year"]
    directed_yield: Float[Array, "draw year"]
    directed_catch: Float[Array, "draw year"]
    short: Bool[Array, "draw year"]
    years: range = eqx.field(static=True)


def recruitment_draws(
    variation: RecruitmentVariation | FutureRecruitment, years: range, count: int, seed: int = 0
) -> Float[np.ndarray, "draw year"]:
    """Return multipliers on the stock-recruit curve. A row is the same for any `count`.

    Give a history's `recruitment` for them to continue from its last deviation.
    """
    numbers = np.arange(checked_count("count", count))
    return np.asarray(_draws(variation, seed_key(seed, "futures"), years, numbers))


def futures(
    forecast: Forecast, multipliers: Values, *, f: Values | None = None, catch: Values | None = None
) -> Futures:
    """Project at an F or at a catch, as `Forecast` does, for each row of `multipliers`."""
    if (f is None) == (catch is None):
        raise InputError("give one of f and catch")
    multipliers = checked("multipliers", multipliers, at_least=0)
    if multipliers.ndim != 2 or multipliers.shape[1] != len(forecast.years):
        raise InputError(f"multipliers must be [draw, year], with {len(forecast.years)} years")
    levels = forecast._by_managed_year(*(("f", f) if catch is None else ("catch", catch)))
    padded = _futures(forecast, multipliers, levels, catch is not None)
    return jax.tree.map(
        lambda values: numpy_for(values).asarray(values)[: len(multipliers)], padded
    )


@compiled
def _draws(
    variation: RecruitmentVariation | FutureRecruitment,
    key: Array,
    years: range,
    numbers: np.ndarray,
) -> Array:
    """Return a row of recruitment multipliers for each of the draws' `numbers`."""
    return jax.vmap(lambda number: variation.draw(jax.random.fold_in(key, number), years))(numbers)


@compiled_for_lanes
def _futures(forecast: Forecast, multipliers: Array, levels: Array, is_catch: bool) -> Futures:
    """Project every draw at these `levels` of F or catch, one block of draws at a time.

    With fewer draws than a block, the result has extra rows that repeat the last.
    """
    interim_years, size = len(forecast.years) - len(forecast.managed), _BLOCK

    def outcomes_of(year: Year, shortfall: Array) -> tuple[Array, ...]:
        """Return SSB, landings, catch, and whether any fleet's catch fell short."""
        return year.ssb, year.directed_yield, year.directed_catch, shortfall.any(axis=-1)

    if forecast.allocation is None and forecast.model.mortalities_add:
        managed = OneFleet.of(forecast, levels, is_catch).run
    else:
        managed = jax.vmap(
            lambda state, row: outcomes_of(
                *forecast._run_managed(levels, is_catch, (state, row))[1:]
            )
        )

    def block(rows: Array) -> Futures:
        """Return the futures of some rows of recruitment multipliers."""
        state, interim = jax.vmap(forecast._after_interim)(rows)
        outcomes = managed(state, rows[:, interim_years:])
        if interim is not None:
            outcomes = jax.tree.map(lambda *pair: jnp.hstack(pair), outcomes_of(*interim), outcomes)
        ssb, landings, catch, short = outcomes
        return Futures(ssb, landings, catch, short, forecast.years)

    padded = jnp.pad(multipliers, ((0, max(size - len(multipliers), 0)), (0, 0)), "edge")

    def fill(number: Array, so_far: Futures) -> Futures:
        """Project the block with this `number`, and write it into the results so far."""
        first = jnp.minimum(number * size, len(padded) - size)  # the last block overlaps
        outcome = block(jax.lax.dynamic_slice_in_dim(padded, first, size))
        return jax.tree.map(
            lambda whole, new: jax.lax.dynamic_update_slice_in_dim(whole, new, first, 0),
            so_far,
            outcome,
        )

    zeros = jnp.zeros_like(padded)
    empty = Futures(zeros, zeros, zeros, zeros > 0, forecast.years)
    blocks = -(-len(padded) // size)  # rounded up
    return jax.lax.fori_loop(0, blocks, fill, empty)
