"""Approximate Hessians, for preconditioning."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from estimators.arrays import Values
from estimators.optimisers.interface import Box, Matrix, ValueAndGradient, Vector
from operating_models.engine.compiling import numpy_for

STEP = 1e-6  # in units of the box's scale
_LEAST_CURVATURE = 0.05  # the floor on a scaled Hessian's eigenvalues, before it is inverted


def difference_hessian(function: ValueAndGradient, position: Vector, box: Box) -> Matrix:
    """Return the Hessian at `position`, by forward differences of the function's gradient.

    Parameters that the `box` fixes get stand-in rows and columns: see `hessian_from_slopes`.
    """
    steps, axis = difference_steps(position, box), jnp.arange(position.size)

    def gradient_after_moving(parameter: Array) -> Vector:
        return function(position + jnp.where(axis == parameter, steps, 0.0))[1]

    # The first, at -1, moves no parameter.
    gradients = jax.lax.map(gradient_after_moving, jnp.arange(-1, position.size))
    return hessian_from_slopes((gradients[1:] - gradients[:1]) / steps[:, None], box)


def difference_steps(position: Vector, box: Box, step: float = STEP) -> Vector:
    """Return how far to move each parameter: the other way, if it would cross a bound."""
    moved = position + step * box.scale
    is_outside = (moved > box.upper) | (moved < box.lower)
    return numpy_for(moved, box).where(is_outside, -step, step) * box.scale


def hessian_from_slopes(slopes: Values, box: Box) -> Matrix:
    """Return a symmetric Hessian from a matrix of the gradient's slopes in each parameter.

    Entries of fixed parameters, and any that are not finite, get stand-ins that keep the matrix
    invertible: `1 / scale**2` on the diagonal, and zero off it.
    """
    module = numpy_for(slopes, box)
    usable = ~box.fixed[:, None] & ~box.fixed[None, :] & module.isfinite(slopes)
    hessian = module.where(usable, slopes, module.diag(box.scale**-2))
    return (hessian + hessian.T) / 2


def positive_inverse(hessian: Values, scale: Values) -> Matrix:
    """Return the inverse of a Hessian, after making every curvature positive.

    Away from a minimum, or at one on a bound, a Hessian can be indefinite. Taking the size of
    each eigenvalue keeps steps downhill and of a sensible length.
    """
    scales, module = scale[:, None] * scale[None, :], numpy_for(hessian, scale)
    values, vectors = module.linalg.eigh(hessian * scales)
    values = module.maximum(module.abs(values), _LEAST_CURVATURE)
    return (vectors / values[None, :]) @ vectors.T * scales


def newton_decrement(
    function: ValueAndGradient, position: Vector, gradient: Vector, box: Box
) -> Array:
    """Return the squared Newton decrement, `g' H^-1 g`, over the parameters that no bound stops."""
    blocked = box.blocked(position, gradient)
    lower, upper = (jnp.where(blocked, position, end) for end in (box.lower, box.upper))
    hessian = difference_hessian(
        function, position, Box(lower, upper, box.scale, box.origin, box.reach)
    )
    free = jnp.where(blocked, 0.0, gradient)
    return free @ positive_inverse(hessian, box.scale) @ free


def sweep(matrix: Matrix, index: Array) -> Matrix:
    """Hold a free parameter of an inverse Hessian, or free a held one: the sweep operator.

    Afterwards the block of free parameters is the inverse of their own Hessian, and a held
    parameter's diagonal entry is negative. It costs n**2 where inverting afresh would cost n**3.
    """
    row = matrix[index]
    pivot = row[index]
    chosen = jnp.arange(row.size) == index
    edge = jnp.where(chosen, -1 / pivot, row / jnp.abs(pivot))
    swept = matrix - row[:, None] * (row / pivot)[None, :]
    return jnp.where(
        chosen[:, None], edge[None, :], jnp.where(chosen[None, :], edge[:, None], swept)
    )
