"""Products of small matrices, in forms that XLA vectorises.

Inside a compiled loop, XLA's own product takes one number at a time. These are about eight times as
fast, provided that the rows have a `padded` length. Any leading axes hold separate matrices.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_VECTOR = 8  # numbers that a processor can take at once
_MOST_WRITTEN_OUT = 48  # terms of a sum; beyond that, a loop over them is as fast


def kept(values: Array) -> Array:
    """Return the values, and have XLA work them out once and not anew wherever they are used.

    It does that only for what it takes to be costly, such as this division by a 1 that it cannot
    foresee. On a CPU it ignores `lax.optimization_barrier`.
    """
    return values / jnp.where(jnp.isnan(values), jnp.nan, 1.0)


def padded(length: int) -> int:
    """Return the least length, from this one up, that fills whole vectors."""
    return -(-length // _VECTOR) * _VECTOR


def times_transposed(
    left: Float[Array, "*matrix row term"], right: Float[Array, "*matrix column term"]
) -> Float[Array, "*matrix row column"]:
    """Return `left @ right.T`."""
    return jnp.sum(left[..., :, None, :] * right[..., None, :, :], axis=-1)


@jax.custom_vjp
def transposed_times(
    left: Float[Array, "*matrix term row"], right: Float[Array, "*matrix term column"]
) -> Float[Array, "*matrix row column"]:
    """Return `left.T @ right`, which is the sum of the outer products of their rows."""
    return _sum_of_outer_products(left, right, left_axis=-2)


def times(
    left: Float[Array, "*matrix row term"], right: Float[Array, "*matrix term column"]
) -> Float[Array, "*matrix row column"]:
    """Return `left @ right`."""
    return _sum_of_outer_products(left, right, left_axis=-1)


def _sum_of_outer_products(left: Array, right: Array, left_axis: int) -> Array:
    """Multiply each row of `right` by the matching slice along an axis of `left`, and add up."""
    if right.shape[-2] > _MOST_WRITTEN_OUT:
        return times_transposed(jnp.moveaxis(left, left_axis, -1), jnp.swapaxes(right, -1, -2))
    pairs = zip(jnp.unstack(left, axis=left_axis), jnp.unstack(right, axis=-2), strict=True)
    terms = [column[..., :, None] * row[..., None, :] for column, row in pairs]
    return kept(_sum_in_pairs(terms))


def _sum_in_pairs(terms: list[Array]) -> Array:
    """Add the terms so that few of the additions wait for one another."""
    half = len(terms) // 2
    return _sum_in_pairs(terms[:half]) + _sum_in_pairs(terms[half:]) if half else terms[0]


def _pull_back(factors: tuple[Array, Array], weights: Array) -> tuple[Array, Array]:
    """Return the gradient of `transposed_times` in each factor, by products of the same forms."""
    left, right = factors
    return times_transposed(right, weights), times(left, weights)


transposed_times.defvjp(lambda *factors: (transposed_times(*factors), factors), _pull_back)
