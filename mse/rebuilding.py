"""Constant-catch policies, and how soon a stock recovers under them (McAllister 2005, part G)."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from mse.projection import for_years, project
from operating_models import History, InputError, OperatingModel, Stock
from operating_models.checks import Values, checked, checked_number, is_traced, position_of
from operating_models.engine.compiling import compiled
from operating_models.engine.roots import narrow
from operating_models.history import by_year as by_year_of


class Recovery(eqx.Module):
    """When spawning output first reaches a target.

    Attributes:
        recovered: Whether it does within the years projected.
        year: The first such year. If there is none, the year after the last one projected.
        sustained: Whether it then stays there to the end, with every catch taken.
    """

    recovered: Bool[Array, "*replicate"]
    year: Int[Array, "*replicate"]
    sustained: Bool[Array, "*replicate"]


class LargestTac(eqx.Module):
    """The most that can be caught each year while still recovering in time.

    Attributes:
        achievable: False if even a TAC of zero fails. `tac` is then zero.
    """

    tac: Float[Array, "*replicate"]
    achievable: Bool[Array, "*replicate"]


def project_tac(
    stock: Stock,
    model: OperatingModel,
    history: History,
    years: int,
    tac: Values,
    allocation: Mapping[str, ArrayLike],
    *,
    catch: Mapping[str, Values] | None = None,
    **options: Any,
) -> History:
    """Return a projection in which a total allowable catch is divided among some fleets.

    Args:
        tac: One number, or one for each year.
        allocation: Each of those fleets' share. The shares sum to 1.
        catch: The catch of other fleets, such as bycatch. For a fleet with a share, it is taken
            on top of that share, as discards out of season are.
        options: `fishing_mortality` and the other options of `project`.
    """
    shares = checked_allocation(stock, allocation)
    total, catch = for_years("tac", tac, history, years), dict(catch or {})
    for name, share in shares.items():
        beyond = for_years(f"catch of {name!r}", catch.get(name, 0.0), history, years)
        catch[name] = share * total + beyond
    return project(stock, model, history, years, catch=catch, **options)


def recovery(projection: History, target_ssb: Values) -> Recovery:
    """Return when a projection, or each of a batch, first has an SSB at or above the target."""
    target = checked("target_ssb", target_ssb, above=0)
    reached = (
        jnp.asarray(projection.ssb)
        >= jnp.broadcast_to(target, projection.ssb.shape[:-1])[..., None]
    )
    recovered = reached.any(axis=-1)
    waited = jnp.where(recovered, reached.argmax(axis=-1), len(projection.years))
    stays = reached.astype(int).sum(axis=-1) == len(projection.years) - waited
    taken = ~jnp.any(projection.shortfall > 0, axis=(-2, -1))
    return Recovery(recovered, projection.years[0] + waited, recovered & stays & taken)


def largest_tac(
    stock: Stock,
    model: OperatingModel,
    history: History,
    allocation: Mapping[str, ArrayLike],
    *,
    target_ssb: ArrayLike,
    by_year: int,
    **options: Any,
) -> LargestTac:
    """Return the largest constant TAC after `history` that leaves the target SSB in `by_year`.

    Every catch up to that year must be one that the stock can supply. The `options` are those of
    `project_tac`. Works under `jit` and `vmap`.
    """
    if not isinstance(by_year, int | np.integer) or by_year < history.years.stop:
        raise InputError(f"by_year must be a year after {history.years[-1]}")
    years = int(by_year) - history.years[-1]
    shares = checked_allocation(stock, allocation)
    target = checked_number("target_ssb", target_ssb, above=0)
    if not is_traced((stock, model, history, options)):
        project_tac(stock, model, history, years, 0.0, shares, **options)  # checks the options
    future = range(history.years.stop, int(by_year) + 1)

    def as_array(value: Values) -> Array:
        return jnp.asarray(by_year_of("catch, F or multipliers", value, future), float)

    arrays = jax.tree.map(as_array, options, is_leaf=lambda value: isinstance(value, list | tuple))
    return _largest_tac(stock, model, history, years, shares, target, arrays)


def without_size_limit(stock: Stock, model: OperatingModel, *fleets: str) -> Stock:
    """Return `stock` with these fleets, or all directed ones, keeping every fish they catch.

    In the discrete model a fish escapes only if it is neither kept nor released under the limit
    (McAllister 2005, eqs 1.24 and 1.25). In the instantaneous one the two rates add.
    """
    for name in fleets:
        position_of("fleet", name, stock.fleet_names)
    changed = []
    for fleet in stock.fleets:
        if fleet.name in fleets or not (fleets or fleet.bycatch):
            selectivity = fleet.selectivity
            if model.fishes_in_pulses:
                kept = selectivity * fleet.retention
                selectivity = 1 - (1 - kept) * (1 - (selectivity - kept).clip(max=1))
            fleet = eqx.tree_at(
                lambda old: (old.selectivity, old.retention),
                fleet,
                (selectivity, 0 * selectivity + 1),
            )
        changed.append(fleet)
    return eqx.tree_at(lambda old: old.fleets, stock, tuple(changed))


def checked_allocation(stock: Stock, allocation: Mapping[str, ArrayLike]) -> dict[str, Array]:
    """Return each fleet's share of a TAC. Refuse mixed units, and shares that do not sum to 1."""
    fleets = [stock.fleets[position_of("fleet", name, stock.fleet_names)] for name in allocation]
    if len({fleet.catch_unit for fleet in fleets}) > 1:
        raise InputError("allocation mixes fleets whose catch is in numbers and in weight")
    shares = {
        name: checked_number(f"allocation of {name!r}", share, at_least=0)
        for name, share in allocation.items()
    }
    total = sum(shares.values())
    if not is_traced(total) and abs(total - 1) > 1e-6:
        raise InputError(f"allocation must sum to 1, but sums to {total:g}")
    return shares


@compiled
def _largest_tac(
    stock: Stock,
    model: OperatingModel,
    history: History,
    years: int,
    shares: dict[str, Array],
    target: Scalar,
    options: dict[str, Any],
) -> LargestTac:
    """Search by bisection for the largest TAC that is all taken and leaves the `target` SSB."""

    def recovers(tac: Scalar) -> Array:
        future = project_tac(stock, model, history, years, tac, shares, **options)
        return (future.ssb[-1] >= target) & ~jnp.any(future.shortfall > 0)

    # No TAC can exceed what its fleets would catch in the first year at the largest F.
    first = project_tac(stock, model, history, years, jnp.asarray(1e30), shares, **options).catch[0]
    ceiling = 2 * sum(first[stock.fleet_names.index(name)] for name in shares)
    zero = jnp.zeros(())
    achievable = recovers(zero)
    return LargestTac(
        jnp.where(achievable, narrow(recovers, zero, zero + ceiling)[0], 0.0), achievable
    )
