"""The L-BFGS update of a preconditioner P, by the two-loop recursion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from estimators.optimisers.interface import Vector


class Memory(NamedTuple):
    """A ring of recent steps s and the changes y in gradient over them.

    P y is kept too. It is a difference of products that were needed anyway, and with it a new
    direction takes only one multiplication by the dense P.

    Attributes:
        conditioned_changes: P y of each pair.
        inverse_products: One over `s @ y` of each pair.
        stretch: The factor on P, from the latest pair.
    """

    steps: Float[Array, "slot parameter"]
    changes: Float[Array, "slot parameter"]
    conditioned_changes: Float[Array, "slot parameter"]
    inverse_products: Float[Array, " slot"]
    stored: Int[Array, ""]  # how many pairs it has ever taken
    stretch: Scalar

    @classmethod
    def empty(cls, slots: int, size: int) -> "Memory":
        """Return a memory whose directions are those of P alone."""
        rows = jnp.zeros((slots, size))
        return cls(rows, rows, rows, jnp.zeros(slots), jnp.zeros((), int), jnp.ones(()))

    def kept_if(self, is_wanted: Array) -> "Memory":
        """Return this memory if it `is_wanted`, and otherwise one that acts as if it were empty."""
        return self._replace(
            stored=jnp.where(is_wanted, self.stored, 0),
            stretch=jnp.where(is_wanted, self.stretch, 1.0),
        )

    def remember(
        self, step: Vector, change: Vector, conditioned: Vector, wanted: Array
    ) -> "Memory":
        """Return the memory with a step s, its `change` y in gradient and its `conditioned` P y.

        The pair counts only if it is `wanted` and shows positive curvature.
        """
        product, length = step @ change, change @ conditioned
        keep = wanted & (product > 0) & (length > 0)
        slot = self.stored % len(self.steps)

        def store(rows: Array, row: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(rows, jnp.where(keep, row, 0.0), slot, 0)

        return Memory(
            store(self.steps, step),
            store(self.changes, change),
            store(self.conditioned_changes, conditioned),
            store(self.inverse_products, 1 / product),
            self.stored + keep.astype(int),
            # The usual factor is the ratio itself. Its root suits a P whose scale is nearly right.
            jnp.where(keep, jnp.sqrt(product / length), self.stretch),
        )

    def direction(self, gradient: Vector, conditioned_gradient: Vector) -> Vector:
        """Return the quasi-Newton step for a gradient g, given P g."""
        slots = len(self.steps)
        used = jnp.minimum(self.stored, slots)

        def back(age: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            remainder, weights = carry
            slot = (self.stored - 1 - age) % slots
            weight = self.inverse_products[slot] * (self.steps[slot] @ remainder)
            weights = jax.lax.dynamic_update_index_in_dim(weights, weight, slot, 0)
            return remainder - weight * self.changes[slot], weights

        _, weights = jax.lax.fori_loop(0, used, back, (gradient, jnp.zeros(slots)))

        def forward(order: Array, result: Vector) -> Vector:
            slot = (self.stored - used + order) % slots
            correction = self.inverse_products[slot] * (self.changes[slot] @ result)
            return result + (weights[slot] - correction) * self.steps[slot]

        core = self.stretch * (conditioned_gradient - weights @ self.conditioned_changes)
        return -jax.lax.fori_loop(0, used, forward, core)
