"""From catches to the F that takes them, when fleets fish at the same time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from operating_models.dynamics.interface import Dynamics, Removals, State, Year
from operating_models.engine.roots import solve_small
from operating_models.schedule import Schedule

_TOLERANCE = 1e-12  # on log catch
_MAX_ITERATIONS = 100
_TINY_F = 1e-12


class _NewtonSearch(NamedTuple):
    """Where a search for log F stands. `free` flags the fleets whose F is being solved for."""

    log_f: Float[Array, " fleet"]
    free: Bool[Array, " fleet"]
    jacobian: Float[Array, "fleet fleet"]
    error: Scalar
    iterations: Scalar


def take_together(
    dynamics: Dynamics, state: State, schedule: Schedule, removals: Removals, multiplier: ArrayLike
) -> tuple[State, Year, Float[Array, " fleet"]]:
    """Step one year at the F that takes the `removals`, when all fleets fish at the same time.

    Returns:
        Next year's state, this year's record, and the catch that each fleet could not take.
    """
    fishing, is_short = solve_fishing(
        lambda fishing: dynamics.step(state, schedule, fishing, multiplier)[1].catch, removals
    )
    following, year = dynamics.step(state, schedule, fishing, multiplier)
    return following, year, jnp.where(is_short, removals.target - year.catch, 0.0)


def solve_fishing(
    catch_at: Callable[[Array], Array], removals: Removals
) -> tuple[Float[Array, " fleet"], Bool[Array, " fleet"]]:
    """Return each fleet's F in one year, and whether that fleet falls short of its catch.

    `catch_at` gives all the catches for a vector of F. Fleets compete for the same fish, so they
    are solved together, by Newton's method on log catch against log F. It starts from the F that
    would do if the stock were not depleted during the year, which is always too low. A fleet that
    cannot take its catch stays at the largest F, and the others are solved around it.
    """
    cap = jnp.log(removals.max_fishing_mortality)
    given = jnp.where(removals.is_catch, 0.0, removals.target)
    wanted = removals.is_catch & (removals.target > 0)
    catch_rate = jax.lax.stop_gradient(catch_at(jnp.full_like(given, _TINY_F))) / _TINY_F
    # Below this floor the stock is extinct for this fleet, and logs of its catch would underflow.
    solvable = wanted & (catch_rate > 1e-100 * removals.target)
    log_target = jnp.log(jnp.where(solvable, removals.target, 1.0))

    def fishing(log_f: Array) -> Array:
        return jnp.where(wanted, jnp.exp(log_f), given)

    def misfit(log_f: Array) -> Array:
        """Return the log of each fleet's catch over its target."""
        return jnp.log(jnp.where(solvable, catch_at(fishing(log_f)), 1.0)) - log_target

    def improve(search: _NewtonSearch) -> _NewtonSearch:
        """Take one Newton step in log F, for the fleets that are below the largest F."""
        log_f = search.log_f
        residual, linear = jax.linearize(misfit, log_f)
        free = solvable & ((log_f < cap) | (residual > _TOLERANCE))
        residual = jnp.where(free, residual, 0.0)
        jacobian = _jacobian(linear, free)
        log_f = jnp.minimum(log_f - jnp.clip(solve_small(jacobian, residual), -2.0, 2.0), cap)
        error, iterations = jnp.max(jnp.abs(residual)), search.iterations + 1
        return jax.lax.stop_gradient(_NewtonSearch(log_f, free, jacobian, error, iterations))

    start = jnp.where(solvable, log_target - jnp.log(jnp.where(solvable, catch_rate, 1.0)), cap)
    start = jax.lax.stop_gradient(jnp.minimum(start, cap))
    root, free, jacobian, _, _ = jax.lax.while_loop(
        lambda search: (search.error > _TOLERANCE) & (search.iterations < _MAX_ITERATIONS),
        improve,
        _NewtonSearch(start, solvable, jnp.eye(start.size), jnp.ones(()), jnp.zeros(())),
    )

    # The rest tells JAX how the root moves with its inputs, without differentiating the search.
    def equations(log_f: Array) -> Array:
        return jnp.where(free, misfit(log_f), log_f - cap)

    def tangent(linear: Callable[[Array], Array], change: Array) -> Array:
        return solve_small(_jacobian(linear, jnp.ones_like(free)), change)

    def with_derivative(equations: Callable[[Array], Array], log_f: Array) -> Array:
        # A Newton step of no length. Within a scan, JAX takes a second derivative through this
        # function and not by the rule of `custom_root`, so it must move as the root does.
        residual = equations(log_f)
        return log_f - solve_small(jacobian, residual - jax.lax.stop_gradient(residual))

    log_f = jax.lax.custom_root(equations, root, with_derivative, tangent)
    met = solvable & (jax.lax.stop_gradient(misfit(root)) > -1e-9)
    return fishing(log_f), wanted & ~met


def _jacobian(linear: Callable[[Array], Array], free: Array) -> Array:
    """Return the matrix of a linear map, with identity rows and columns outside `free`."""
    identity = jnp.eye(free.size)
    return jnp.where(
        free[:, None] & free[None, :], jax.vmap(linear, out_axes=1)(identity), identity
    )
