"""Small solvers that batch, differentiate and never raise.

Optimistix's bisection reports a bad bracket through a host callback, and a LAPACK solve stops
XLA from fusing the loop around it. Neither suits code that runs inside thousands of replicates.

Each solver searches without derivatives. It then attaches those of the implicit function, so
the cost of a gradient does not grow with the number of iterations.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

ScalarFunction = Callable[[Scalar], Scalar]
Carry = TypeVar("Carry")
_SHARE_LEFT = 2.0**-47  # of the interval, when a crossing has been found


def repeat_while(
    goes_on: Callable[[Carry], Array], step: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """Repeat a long `step` while `goes_on`. This compiles sooner than `lax.while_loop`.

    XLA takes the one value that a condition reads for a counter, and copies the whole step many
    times in trying to count it. It gives up at once if the condition reads two.
    """
    return jax.lax.while_loop(
        lambda carry: goes_on(carry[0]) & (carry[1] >= 0),
        lambda carry: (step(carry[0]), carry[1] + 1),
        (first, jnp.zeros((), int)),
    )[0]


def newton_from_below(function: ScalarFunction) -> Scalar:
    """Return the root of a rising, concave function on `[0, inf)`, or 0 if it starts above 0.

    Newton's steps from zero rise to such a root without passing it.
    """

    def search(function: ScalarFunction, start: Scalar) -> Scalar:
        def improve(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            value, slope = jax.jvp(function, carry[1:], (jnp.ones(()),))
            return carry[1], jnp.maximum(carry[1] - value / slope, 0.0)

        return jax.lax.while_loop(
            lambda carry: carry[1] > carry[0] * (1 + 1e-9), improve, (start - 1, start)
        )[1]

    root = jax.lax.custom_root(
        function, jnp.zeros(()), search, lambda linear, change: change / linear(jnp.ones(()))
    )
    return jnp.where(root <= 0, 0.0, root)


def narrow(
    too_low: Callable[[Scalar], Array], lower: Scalar, upper: Scalar, halvings: int | Array = 48
) -> tuple[Scalar, Scalar]:
    """Return the two ends of a short interval in which `too_low` turns false, by bisection.

    If it is true throughout, the interval ends at `upper`. If it never is, it starts at `lower`.
    """

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bracket[0] + bracket[1]) / 2
        beyond = too_low(middle)
        return jnp.where(beyond, middle, bracket[0]), jnp.where(beyond, bracket[1], middle)

    return jax.lax.fori_loop(0, halvings, halve, (lower, upper))


class _SecantSearch(NamedTuple):
    """The state of a search for a root, which lies between `left` and `right`.

    Attributes:
        x: The next point to try.
        last_x: The point that was tried last, at which the function had the `last_value`.
        last_step: The length of the step to `last_x`.
    """

    left: Scalar
    right: Scalar
    x: Scalar
    last_x: Scalar
    last_value: Scalar
    last_step: Scalar


def _bracket_of_root(
    function: ScalarFunction, lower: Scalar, upper: Scalar
) -> tuple[Scalar, Scalar]:
    """Return the two ends of a short interval in which `function` stops being positive.

    It takes the secant through its last two points, and halves the interval whenever that would
    leave it or is not converging (Dekker's method, with Brent's safeguard). That needs about a
    fifth of the steps of bisection.
    """
    least = (upper - lower) * _SHARE_LEFT

    def is_open(search: _SecantSearch) -> Array:
        left, right = search.left, search.right
        middle = (left + right) / 2
        return (right - left > 2 * least) & (left < middle) & (middle < right)

    def improve(search: _SecantSearch) -> _SecantSearch:
        """Evaluate the next point, shorten the interval, and choose the point after it."""
        left, right, x, last_x, last_value, last_step = search
        value = jax.lax.stop_gradient(function(x))
        left, right = jnp.where(value > 0, x, left), jnp.where(value > 0, right, x)
        step = value * (last_x - x) / (value - last_value)
        # A step of the least length crosses a root that has been reached, and so closes on it.
        step = jnp.where(jnp.abs(step) < least, jnp.where(value > 0, least, -least), step)
        is_good = (left < x + step) & (x + step < right) & (jnp.abs(step) < last_step / 2)
        following = jnp.where(is_good, x + step, (left + right) / 2)
        return _SecantSearch(left, right, following, x, value, jnp.abs(x - last_x))

    unknown = lower + jnp.nan
    first = _SecantSearch(lower, upper, (lower + upper) / 2, lower, unknown, upper - lower)
    last = jax.lax.while_loop(is_open, improve, first)
    return last.left, last.right


def crossing(function: ScalarFunction, lower: Scalar, upper: Scalar) -> Scalar:
    """Return the point where `function` falls through zero, between `lower` and `upper`.

    If it never does, the result is the end nearer to a crossing, with a derivative of zero.
    """
    lower, upper = jax.lax.stop_gradient((jnp.asarray(lower, float), jnp.asarray(upper, float)))
    left, right = _bracket_of_root(function, lower, upper)
    inside = (left > lower) & (right < upper)
    root = jnp.where(inside, (left + right) / 2, jnp.where(left > lower, upper, lower))

    def tangent(linear: ScalarFunction, change: Scalar) -> Scalar:
        slope = linear(jnp.ones(()))
        usable = inside & (slope != 0)
        return change * jnp.where(usable, 1 / jnp.where(usable, slope, 1.0), 0.0)

    return jax.lax.custom_root(function, root, lambda _, known: known, tangent)


def solve_small(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return x such that `matrix @ x = vector`, for a small, diagonally dominant matrix.

    It uses Gauss-Jordan elimination without pivoting.
    """
    rows = jnp.arange(vector.size)
    for pivot in range(vector.size):
        factors = (matrix[:, pivot] - (rows == pivot).astype(float)) / matrix[pivot, pivot]
        vector = vector - factors * vector[pivot]
        matrix = matrix - factors[:, None] * matrix[pivot][None, :]
    return vector


def fixed_point(function: Callable[[Array], Array], start: Array) -> Array:
    """Return the positive values that `function` leaves unchanged, or NaN if they do not settle.

    Each step goes part of the way to the function's values, and a shorter part after overshooting.
    """

    def search(gap_at: Callable[[Array], Array], values: Array) -> Array:
        def is_moving(values: Array, gap: Array) -> Array:
            return jnp.max(jnp.abs(gap) / values) > 1e-11

        def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            values, gap, share, steps = carry
            values += share * gap
            new = gap_at(values)
            share = jnp.where(jnp.sum(new * gap) < 0, share / 2, jnp.minimum(1.2 * share, 1.0))
            return values, new, share, steps + 1

        values, gap, _, _ = jax.lax.while_loop(
            lambda carry: is_moving(*carry[:2]) & (carry[3] < 2000),
            improve,
            (values, gap_at(values), jnp.full((), 0.5, float), jnp.zeros((), int)),
        )
        return jnp.where(is_moving(values, gap), jnp.nan, values + gap)

    def tangent(linear: Callable[[Array], Array], change: Array) -> Array:
        matrix = jax.jacfwd(linear)(change).reshape(change.size, -1)
        return jnp.linalg.solve(matrix, change.ravel()).reshape(change.shape)

    return jax.lax.custom_root(
        lambda values: function(values) - values, jnp.asarray(start), search, tangent
    )
