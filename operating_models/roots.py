"""Small solvers that batch, differentiate and never raise.

Optimistix's bisection reports a bad bracket through a host callback, and a LAPACK solve stops
XLA from fusing the loop around it. Neither suits code that runs inside thousands of replicates.

Each solver searches without derivatives. It then attaches those of the implicit function, so
the cost of a gradient does not grow with the number of iterations.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

ScalarFunction = Callable[[Scalar], Scalar]


def newton_from_below(function: ScalarFunction) -> Scalar:
    """The root of a rising, concave function on `[0, inf)`, or 0 if it starts above zero.

    Newton's steps from zero rise to such a root without passing it.
    """

    def improve(x: Scalar) -> Scalar:
        value, slope = jax.jvp(function, (x,), (jnp.ones(()),))
        return jnp.maximum(x - value / slope, 0.0)

    def search(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        return carry[1], jax.lax.stop_gradient(improve(carry[1]))

    _, root = jax.lax.while_loop(
        lambda carry: carry[1] > carry[0] * (1 + 1e-9), search, (-jnp.ones(()), jnp.zeros(()))
    )
    # Two steps from the root carry its exact derivatives up to the third.
    return improve(improve(root))


def narrow(
    too_low: Callable[[Scalar], Array], lower: Scalar, upper: Scalar, halvings: Any = 48
) -> tuple[Scalar, Scalar]:
    """The two ends of a short interval in which `too_low` turns false."""

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bracket[0] + bracket[1]) / 2
        beyond = too_low(middle)
        return jnp.where(beyond, middle, bracket[0]), jnp.where(beyond, bracket[1], middle)

    return jax.lax.fori_loop(0, halvings, halve, (lower, upper))


def bisect(function: ScalarFunction, lower: Scalar, upper: Scalar) -> Scalar:
    """Where `function` falls through zero between `lower` and `upper`.

    If it never does, the result is the end nearer to a crossing, with a derivative of zero.
    """
    lower, upper = jax.lax.stop_gradient((lower, upper))
    left, right = narrow(lambda x: function(x) > 0, lower, upper)
    inside = (left > lower) & (right < upper)
    root = jnp.where(inside, (left + right) / 2, jnp.where(left > lower, upper, lower))

    def tangent(linear: ScalarFunction, change: Scalar) -> Scalar:
        slope = linear(jnp.ones(()))
        usable = inside & (slope != 0)
        return change * jnp.where(usable, 1 / jnp.where(usable, slope, 1.0), 0.0)

    return jax.lax.custom_root(function, root, lambda _, found: found, tangent)


def solve_small(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gauss-Jordan elimination without pivoting, for a few diagonally dominant equations."""
    rows = jnp.arange(vector.size)
    for pivot in range(vector.size):
        factors = (matrix[:, pivot] - (rows == pivot).astype(float)) / matrix[pivot, pivot]
        vector = vector - factors * vector[pivot]
        matrix = matrix - factors[:, None] * matrix[pivot][None, :]
    return vector


def fixed_point(function: Callable[[Array], Array], start: Array) -> Array:
    """The positive values that `function` leaves unchanged, or NaN if they do not settle.

    Each step goes part of the way to the function's values, and a shorter part after overshooting.
    """

    def search(gap_at: Callable[[Array], Array], values: Array) -> Array:
        def is_moving(values: Array, gap: Array) -> Array:
            return jnp.max(jnp.abs(gap) / values) > 1e-11

        def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            values, gap, share, steps = carry
            values += share * gap
            new = gap_at(values)
            share = jnp.where(jnp.sum(new * gap) < 0, share / 2, jnp.minimum(1.2 * share, 1.0))
            return values, new, share, steps + 1

        values, gap, _, _ = jax.lax.while_loop(
            lambda carry: is_moving(*carry[:2]) & (carry[3] < 2000),
            improve,
            (values, gap_at(values), jnp.full((), 0.5, float), 0),
        )
        return jnp.where(is_moving(values, gap), jnp.nan, values + gap)

    def tangent(linear: Callable[[Array], Array], change: Array) -> Array:
        matrix = jax.jacfwd(linear)(change).reshape(change.size, -1)
        return jnp.linalg.solve(matrix, change.ravel()).reshape(change.shape)

    return jax.lax.custom_root(lambda own: function(own) - own, jnp.asarray(start), search, tangent)
