"""Steps along a direction, within bounds, and whether to accept them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from estimators.optimisers.interface import Box, Vector

_SUFFICIENT_DECREASE = 1e-4  # Armijo's condition: the least share of the fall that a slope promises
_SLOPE_LEFT = 0.9  # Wolfe's condition: the largest share of the slope that a step may leave
# The rounding of an objective. Its terms can cancel, so its own size does not limit that.
_ROUNDING, _LEAST_ROUNDING = 1e-11, 1e-7
_SHORT_STEP = 1e-6  # over which an objective is as good as quadratic


class Point(NamedTuple):
    """A position, with the objective and its gradient there."""

    position: Vector
    value: Scalar
    gradient: Vector


def room(box: Box, position: Vector, direction: Vector) -> Vector:
    """Return the step length at which each parameter would meet a bound."""
    gap = jnp.where(direction > 0, box.upper, box.lower) - position
    return jnp.where(direction == 0, jnp.inf, gap / direction)


def moved(box: Box, position: Vector, direction: Vector, length: Scalar) -> Vector:
    """Return the position after a step, exactly on any bound that the step reaches."""
    bound = jnp.where(direction > 0, box.upper, box.lower)
    inside = jnp.clip(position + length * direction, box.lower, box.upper)
    return jnp.where(room(box, position, direction) <= length, bound, inside)


def judge_step(
    box: Box, old: Point, new: Point, direction: Vector, length: Scalar
) -> tuple[Array, Scalar]:
    """Return whether to accept a step, and the length to try next if not.

    Near a minimum the fall in value is lost in rounding, so there the slope decides: an
    approximate Wolfe condition.
    """
    slope, new_slope = old.gradient @ direction, new.gradient @ direction
    rise = new.value - old.value
    falls = rise <= _SUFFICIENT_DECREASE * length * slope
    unclear = rise <= _LEAST_ROUNDING + _ROUNDING * jnp.abs(old.value)
    unclear |= length * jnp.max(jnp.abs(direction) / box.scale) <= _SHORT_STEP
    level = unclear & (jnp.abs(new_slope) <= -_SLOPE_LEFT * slope)
    # The minimum of a parabola through the old value and slope and the new value, over `length`.
    parabola = -slope * length / (2 * (rise - slope * length))
    return falls | level, length * jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5)
