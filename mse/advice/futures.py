"""One policy, projected under many draws of recruitment."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mse.advice.forecast import Forecast
from operating_models import InputError, InstantaneousModel, RecruitmentVariation, State, Year
from operating_models.checks import checked, checked_count
from operating_models.dynamics.interface import scan_years
from operating_models.randomness import seed_key

_BLOCK = 128


class Futures(eqx.Module):
    """What each draw of recruitment leads to.

    Attributes:
        directed_yield: Weight retained by the directed fleets.
        short: A catch could not all be taken.
    """

    ssb: Float[Array, "draw year"]
    directed_yield: Float[Array, "draw year"]
    short: Bool[Array, "draw year"]
    years: range = eqx.field(static=True)


def recruitment_draws(
    variation: RecruitmentVariation, years: range, count: int, seed: int = 0
) -> Float[np.ndarray, "draw year"]:
    """Multipliers on the stock-recruit curve. A row is the same for any `count`."""
    numbers = np.arange(checked_count("count", count))
    return np.asarray(_draws(variation, seed_key(seed, "futures"), years, numbers))


def futures(forecast: Forecast, multipliers: Any, *, f: Any = None, catch: Any = None) -> Futures:
    """Project at an F or at a catch, as `Forecast` does, for each row of `multipliers`."""
    if (f is None) == (catch is None):
        raise InputError("give one of f and catch")
    multipliers = checked("multipliers", multipliers, at_least=0)
    if multipliers.ndim != 2 or multipliers.shape[1] != len(forecast.years):
        raise InputError(f"multipliers must be [draw, year], with {len(forecast.years)} years")
    levels = forecast.by_managed_year(*(("f", f) if catch is None else ("catch", catch)))
    return jax.device_get(_futures(forecast, multipliers, levels, catch is not None))


@eqx.filter_jit
def _draws(variation: RecruitmentVariation, key: Array, years: range, numbers: Any) -> Array:
    return jax.vmap(lambda number: variation.draw(jax.random.fold_in(key, number), years))(numbers)


@eqx.filter_jit
def _futures(forecast: Forecast, multipliers: Array, levels: Array, is_catch: bool) -> Futures:
    skipped = len(forecast.years) - len(forecast.managed)
    lean, dynamics = _one_fleet(forecast), forecast.model.dynamics(forecast.unfished)

    def kept(year: Year, shortfall: Array) -> tuple[Array, Array, Array]:
        return year.ssb, year.directed_yield, shortfall.any(axis=-1)

    def one_year(state: State, *inputs: Any) -> tuple[State, Array, Array, Array]:
        state, year, shortfall = lean.managed_year(dynamics, is_catch, state, *inputs)
        return state, *kept(year, shortfall)

    def one(row: Array) -> Futures:
        drawn = forecast.with_recruitment(row)
        inputs = lean.schedule.at(slice(skipped, None)), levels, lean.held, row[skipped:]
        parts = scan_years(one_year, drawn.state, inputs)[1:]
        if drawn.interim is not None:
            parts = [jnp.append(*pair) for pair in zip(kept(*drawn.interim), parts, strict=True)]
        return Futures(parts[0], parts[1], parts[2], forecast.years)

    # Whole blocks, since a remainder would be compiled apart.
    count = len(multipliers)
    padded = jnp.pad(multipliers, ((0, -count % _BLOCK), (0, 0)), constant_values=1.0)
    return jax.tree.map(lambda part: part[:count], jax.lax.map(one, padded, batch_size=_BLOCK))


def _one_fleet(forecast: Forecast) -> Forecast:
    """The same managed years at far less cost, where continuous mortalities simply add.

    The fleets that scale together become one, and bycatch that is held joins natural mortality.
    """
    if forecast.allocation is not None or not isinstance(forecast.model, InstantaneousModel):
        return forecast
    schedule, held = forecast.schedule, forecast.held
    held = jnp.pad(held, ((len(forecast.years) - len(held), 0), (0, 0)))
    killed, value = (
        jnp.einsum("f,yfga->yga", forecast.pattern, part)[:, None]
        for part in (schedule.killed, schedule.yield_value)
    )
    other = schedule.natural_mortality + jnp.einsum("yf,yfga->yga", held, schedule.killed)
    merged = dataclasses.replace(
        schedule,
        natural_mortality=other,
        killed=killed,
        caught=killed,
        catch_value=value,
        yield_value=value,
        timing=(0.5,),
        bycatch=(False,),
    )
    return eqx.tree_at(
        lambda old: (old.schedule, old.pattern, old.held),
        forecast,
        (merged, jnp.ones(1), jnp.zeros((len(forecast.managed), 1))),
    )
