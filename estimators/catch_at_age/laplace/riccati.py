"""The determinant and inverse of a Hessian that is made of one small block a year.

Each year has some `inputs`, which are parameters, and a state that earlier inputs determine. If
the objective is a sum over years of terms in those two, the inputs can be eliminated from the last
year to the first: a Riccati recursion. The cost grows with the years, not with their cube.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar


class Stages(NamedTuple):
    """A Hessian in yearly blocks. A year's variables are its inputs, then its state.

    Attributes:
        curvature: The Hessian of the year's terms, plus that of the next state weighted by the
            objective's gradient in it.
        slopes: The derivatives of the next state, with a row for each variable.
        final_curvature: The Hessian of any terms in the state after the last year.
    """

    curvature: Float[Array, "year variable variable"]
    slopes: Float[Array, "year variable state"]
    final_curvature: Float[Array, "state state"]


class Factor(NamedTuple):
    """The Hessian in all the inputs, factored.

    Attributes:
        rows: The rows by which each year's inputs were eliminated, each zero before its pivot.
        weighted_slopes: `slopes` times the curvature in the next state.
    """

    rows: Float[Array, "year input variable"]
    slopes: Float[Array, "year variable state"]
    weighted_slopes: Float[Array, "year variable state"]

    @classmethod
    def of(cls, stages: Stages) -> "Factor":
        """Factor the Hessian, by eliminating each year's inputs from the last year to the first."""
        variables, states = stages.slopes.shape[1:]

        def earlier(later: Array, year: tuple[Array, Array]) -> tuple[Array, list[Array]]:
            """Eliminate one year's parameters, and return the curvature left in its first state."""
            curvature, slopes = year
            weighted = slopes @ later
            block, rows = curvature + weighted @ slopes.T, []
            for position in range(variables - states):
                row = block[0]
                block = block[1:, 1:] - row[1:, None] * (row[1:] / row[0])[None, :]
                rows.append(jnp.pad(row, (position, 0)))
            return (block + block.T) / 2, [jnp.stack(rows), weighted]

        years = stages.curvature, stages.slopes
        rows, weighted = jax.lax.scan(earlier, stages.final_curvature, years, reverse=True)[1]
        return cls(rows, stages.slopes, weighted)

    def log_determinant(self) -> Scalar:
        """Return the log determinant of the Hessian, or NaN unless that is positive definite."""
        return jnp.sum(jnp.log(jnp.diagonal(self.rows, axis1=1, axis2=2)))

    def log_determinant_gradient(self) -> Stages:
        """Return the gradient of the log determinant in each entry of the stages.

        For `curvature` it is the covariance of a year's variables.
        This forward pass is several times faster than differentiating the elimination.
        """
        inputs, states = self.rows.shape[1], self.slopes.shape[2]

        def later(covariance: Array, year: "Factor") -> tuple[Array, list[Array]]:
            """Return the next state's covariance, and this year's part of the gradient."""
            for position in reversed(range(inputs)):
                pivot = year.rows[position, position]
                gain = -year.rows[position, position + 1 :] / pivot
                side = covariance @ gain
                top = jnp.append(1 / pivot + gain @ side, side)
                covariance = jnp.vstack([top, jnp.hstack([side[:, None], covariance])])
            following = year.slopes.T @ (covariance @ year.slopes)
            return following, [covariance, 2 * covariance @ year.weighted_slopes]

        final, yearly = jax.lax.scan(later, jnp.zeros((states, states)), self)
        curvature, slopes = yearly
        return Stages(curvature, slopes, final)

    def inverse_form(self, vector: Float[Array, "year input"]) -> Scalar:
        """Return half of `vector @ inverse(H) @ vector`. Its gradient is `inverse(H) @ vector`."""
        inputs, states = vector.shape[1], self.slopes.shape[2]

        def earlier(later: Array, year: tuple[Array, Array, Array]) -> tuple[Array, Scalar]:
            """Eliminate one year's entries. Return what passes to its state, and its term."""
            rows, slopes, entries = year
            rest, total = slopes @ later + jnp.pad(entries, (0, states)), jnp.zeros(())
            for position in range(inputs):
                step = rest[position] / rows[position, position]
                rest, total = rest - step * rows[position], total + step * rest[position]
            return rest[inputs:], total

        years = self.rows, self.slopes, vector
        return jnp.sum(jax.lax.scan(earlier, jnp.zeros(states), years, reverse=True)[1]) / 2
