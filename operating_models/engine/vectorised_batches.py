"""Making `vmap` put its axis last, where a CPU can work on eight replicates at a time.

`vmap` puts replicates first. Sums over a few ages then leave most of each vector instruction
idle, and a loop through the years is about three times slower. Each replicate along that last axis
is called a lane.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree


def in_lanes(function: Callable[[PyTree], PyTree], arguments: PyTree) -> PyTree:
    """Return `function(arguments)`, for a function whose arrays all have a last axis of lanes.

    That axis is hidden from the caller, whose arguments and result do not have it. Under `vmap` it
    holds the replicates, with length 1 in arguments that they share. Otherwise it has length 1.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def single(*leaves: Array) -> PyTree:
        """Run the function on one replicate, as a single lane."""
        result = function(jax.tree.unflatten(structure, [leaf[..., None] for leaf in leaves]))
        return jax.tree.map(lambda values: values[..., 0], result)

    batched = jax.custom_batching.custom_vmap(single)

    @batched.def_vmap
    def across(size: int, mapped: list[bool], *leaves: Array) -> tuple[PyTree, PyTree]:
        """Run the function on `size` replicates at once, with `vmap`'s axis moved to the end.

        `mapped` says which arguments differ among replicates. As `custom_vmap` requires, it returns
        the result with replicates first, and a True for each array to say that it has that axis.
        """

        def to_front(values: Array) -> Array:
            return jnp.moveaxis(jnp.broadcast_to(values, (*values.shape[:-1], size)), -1, 0)

        moved = [
            jnp.moveaxis(leaf, 0, -1) if is_mapped else leaf[..., None]
            for leaf, is_mapped in zip(leaves, mapped, strict=True)
        ]
        result = function(jax.tree.unflatten(structure, moved))
        return jax.tree.map(to_front, result), jax.tree.map(lambda _: True, result)

    # Reverse-mode differentiation cannot pass through `custom_vmap`, so derivatives bypass it.
    def derivative(
        leaves: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]
    ) -> tuple[PyTree, PyTree]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_moving(*values: Array) -> PyTree:
            return single(
                *(dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))).values()
            )

        return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])

    differentiable = jax.custom_jvp(lambda *leaves: batched(*leaves))
    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable(*map(jnp.asarray, leaves))


def broadcast_to_batch(tree: PyTree, *others: PyTree) -> PyTree:
    """Return `tree` with as many lanes as the widest array in it or in `others`."""
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves((tree, others)))
    return jax.tree.map(lambda values: jnp.broadcast_to(values, (*values.shape[:-1], lanes)), tree)


def sum_over_ages(values: Array, weights: Array) -> Array:
    """Sum `values * weights` over the first two axes, of groups and ages. Any lanes remain.

    XLA vectorises a sum across lanes only if it is a product of matrices.
    """
    if values.ndim == 2 or values.shape[-1] == 1:
        return jnp.sum(values * weights, axis=(0, 1))
    if weights.shape[-1] > 1:
        values, weights = values * weights, jnp.ones((*values.shape[:2], 1))
    return (weights.reshape(1, -1) @ values.reshape(-1, values.shape[-1]))[0]
