"""Approximate Hessians for preconditioning. Standard errors use the exact one instead."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from estimators.optimisers.interface import Box, Matrix, ValueAndGradient, Vector

_STEP = 1e-6
_LEAST_CURVATURE = 0.05


def difference_hessian(function: ValueAndGradient, position: Vector, box: Box) -> Matrix:
    """The Hessian by forward differences of the gradient, with fixed parameters set apart.

    Differencing reuses the gradient's code, so it adds little to compile time.
    """
    steps = _STEP * box.scale
    steps = jnp.where(position + steps > box.upper, -steps, steps)
    axis = jnp.arange(position.size)

    def gradient_after_moving(parameter: Array) -> Vector:
        return function(position + jnp.where(axis == parameter, steps, 0.0))[1]

    gradients = jax.lax.map(gradient_after_moving, jnp.arange(-1, position.size))
    hessian = (gradients[1:] - gradients[:1]) / steps[:, None]
    usable = ~box.fixed[:, None] & ~box.fixed[None, :] & jnp.isfinite(hessian)
    hessian = jnp.where(usable, hessian, jnp.diag(box.scale**-2))
    return (hessian + hessian.T) / 2


def positive_inverse(hessian: Matrix, scale: Vector) -> Matrix:
    """The inverse of a Hessian, after making every curvature positive.

    Away from a minimum, or at one on a bound, a Hessian can be indefinite. Taking the size of
    each eigenvalue keeps steps downhill and of a sensible length.
    """
    scales = scale[:, None] * scale[None, :]
    values, vectors = jnp.linalg.eigh(hessian * scales)
    values = jnp.maximum(jnp.abs(values), _LEAST_CURVATURE)
    return (vectors / values[None, :]) @ vectors.T * scales


def newton_decrement(
    function: ValueAndGradient, position: Vector, gradient: Vector, box: Box
) -> Array:
    """`g' H^-1 g`, over the parameters that no bound stops."""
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
