"""Symmetric block-tridiagonal matrices: their factors, solutions and selected inverses.

A matrix is stored as `Strips`. Each step of the chain, such as a year, has its diagonal block, and
beside that the block which ties it to the next step. The loops are plain arithmetic, so each
compiles to one kernel. Calls to LAPACK would cost more than their work on blocks this small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from operating_models.engine.small_matrices import kept, times_transposed, transposed_times

Strips = Float[Array, "step state two_states"]
States = Float[Array, "step state"]


def row_of(values: Array, position: Array, axis: int = 0) -> Array:
    """Return `values[position]`, without the cost of allowing for a negative position."""
    return jax.lax.dynamic_index_in_dim(values, position, axis, False, allow_negative_indices=False)


def _put(values: Array, row: Array, position: Array) -> Array:
    """Return `values` with `row` at `position`, which must not be negative."""
    return jax.lax.dynamic_update_index_in_dim(
        values, row, position, 0, allow_negative_indices=False
    )


def eliminated(strip: Array) -> tuple[Array, Array]:
    """Turn `[S, C]` into `[inverse(S), inverse(S) C]` by Gauss-Jordan, and return S's pivots too.

    S must be positive definite.
    """
    size, width = strip.shape

    def clear(position: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        """Do one step of Gauss-Jordan elimination, and note its pivot."""
        strip, pivots = carried
        row, column = row_of(strip, position), row_of(strip, position, 1)
        pivot = row_of(row, position)
        in_row, in_column = jnp.arange(size) == position, jnp.arange(width) == position
        row = jnp.where(in_column, 1.0, row) * (1 / pivot)
        row, column = jax.lax.optimization_barrier((row, column))
        others = jnp.where(in_column[None], 0.0, strip) - column[:, None] * row[None]
        return jnp.where(in_row[:, None], row[None], others), _put(pivots, pivot, position)

    return jax.lax.fori_loop(0, size, clear, (strip, jnp.ones(size)))


class BlockFactor(NamedTuple):
    """The block factorisation of a matrix's first `steps`. The rest is taken to be the identity.

    Attributes:
        strips: If the matrix is the states' precision, each step has the covariance of its states
            given all later ones, and then minus their regression on the next step's.
        pivots: All are above zero if the matrix is positive definite.
    """

    strips: Strips
    pivots: States
    steps: Array

    @classmethod
    def of(cls, upper: Strips, diagonal: States, steps: Array) -> "BlockFactor":
        """Return the factor of `upper + upper.T`, with `diagonal` added to its diagonal.

        Only its first `steps` are factored.
        """
        size = upper.shape[1]

        def one_step(step: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            """Invert one step's block, less what earlier steps explain of it."""
            strips, pivots, from_earlier = carried
            block, ties = jnp.split(row_of(upper, step), 2, axis=1)
            block = block + block.T + np.eye(size) * row_of(diagonal, step)[None] - from_earlier
            strip, new_pivots = eliminated(jnp.hstack([block, ties]))
            to_next = transposed_times(ties, strip[:, size:])
            return _put(strips, strip, step), _put(pivots, new_pivots, step), to_next

        first = jnp.zeros_like(upper), jnp.ones_like(diagonal), jnp.zeros((size, size))
        strips, pivots, _ = jax.lax.fori_loop(0, steps, one_step, first)
        return cls(strips, pivots, steps)

    @property
    def is_positive(self) -> Array:
        """Whether the matrix is positive definite."""
        return jnp.all(self.pivots > 0)

    def log_determinant(self) -> Scalar:
        """Return the log determinant of the matrix, or NaN unless it is positive definite."""
        return jnp.log(self.pivots).sum()

    def solve(self, values: States) -> States:
        """Return the inverse of the matrix times `values`."""
        size = values.shape[1]

        def forward(step: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, from_earlier = carried
            row, to_next = jnp.split((row_of(values, step) - from_earlier) @ self._strip(step), 2)
            return _put(rows, row, step), to_next

        def backward(turn: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, next_row = carried
            step = self.steps - 1 - turn
            row = row_of(halfway, step) - self._strip(step)[:, size:] @ next_row
            return _put(rows, row, step), row

        first = jnp.zeros_like(values), jnp.zeros(size)
        halfway = jax.lax.fori_loop(0, self.steps, forward, first)[0]
        return jax.lax.fori_loop(0, self.steps, backward, first)[0]

    def inverse(self) -> Strips:
        """Return the blocks of the inverse where the matrix has any, by Takahashi's recursion."""
        size = self.strips.shape[1]

        def backward(turn: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            """Turn one step's strip into covariances, from those of the step after it."""
            strips, next_block = carried
            step = self.steps - 1 - turn
            block, slopes = jnp.split(self._strip(step), 2, axis=1)
            slopes = kept(slopes)
            ties = -times_transposed(slopes, next_block)  # which is symmetric
            block -= times_transposed(ties, slopes)
            return _put(strips, jnp.hstack([block, ties]), step), block

        first = jnp.zeros_like(self.strips), jnp.zeros((size, size))
        return jax.lax.fori_loop(0, self.steps, backward, first)[0]

    def _strip(self, step: Array) -> Array:
        return row_of(self.strips, step)


def correlated(strips: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Turn independent `[draw, step, state]` normals into ones whose precision is a matrix.

    `strips` are those of that matrix's `BlockFactor`, over every step.
    """
    blocks, slopes = np.split(np.asarray(strips), 2, axis=2)
    roots = np.linalg.cholesky((blocks + blocks.swapaxes(1, 2)) / 2)
    draws = np.empty(normals.shape)
    later = np.zeros_like(draws[:, 0])
    for step in reversed(range(len(strips))):
        draws[:, step] = later = normals[:, step] @ roots[step].T - later @ slopes[step].T
    return draws
