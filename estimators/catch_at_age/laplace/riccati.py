"""The determinant and inverse of a Hessian that is made of one small block a year.

Each year has some `inputs`, which are parameters, and a state that earlier inputs determine. If
the objective is a sum over years of terms in those two, the inputs can be eliminated from the last
year to the first: a Riccati recursion. The cost grows with the years, not with their cube.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from operating_models.engine.small_matrices import kept, times, times_transposed, transposed_times

Inputs = Float[Array, "year input"]
Rows = Float[Array, "year row variable"]  # such as the gradients of some quantities


class Products(NamedTuple):
    """A matrix for each year, as the sum of the outer products of some pairs of rows."""

    left: Rows
    right: Rows


class Sparse(NamedTuple):
    """A matrix for each year: a constant pattern whose rows have `weights`, plus a few products."""

    weights: Float[Array, "year variable"]
    products: Products

    def whole(self, pattern: np.ndarray) -> Array:
        """Return the matrix of one year."""
        return self.weights[:, None] * pattern + transposed_times(*self.products)


class Stages(eqx.Module):
    """A Hessian in yearly blocks. A year's variables are its inputs, then its state.

    Attributes:
        curvature: The Hessian of the year's terms, plus that of the next state weighted by the
            objective's gradient in it. Its pattern is a diagonal. Only its symmetric part counts.
        late_curvature: What is to be added to that in the last years, of which there must be one.
        slopes: The derivatives of the next year's variables, which are zero for its inputs.
        final_curvature: The Hessian of any terms in the state after the last year.
        successors: The pattern of the slopes: for each variable, which of next year's it passes
            to, if any.
    """

    curvature: Sparse
    late_curvature: Float[Array, "late_year variable variable"]
    slopes: Sparse
    final_curvature: Float[Array, "variable variable"]
    successors: tuple[int | None, ...] = eqx.field(static=True)

    @property
    def passes(self) -> np.ndarray:
        """The pattern of the slopes, as a matrix."""
        places = range(len(self.successors))
        return np.array([[to == place for place in places] for to in self.successors], float)


class Factor(NamedTuple):
    """The Hessian in all the free inputs, factored.

    Attributes:
        gains: How far each input's minimum falls as each later variable of its year rises.
        variances: One over the curvature in each input, given those variables. Zero if it is held.
        slopes: Those of the `Stages`, as whole matrices.
        later_curvature: That of all later years in the next state, with their inputs eliminated.
    """

    gains: Float[Array, "year input variable"]
    variances: Inputs
    slopes: Float[Array, "year variable next_variable"]
    later_curvature: Float[Array, "year variable variable"]

    @classmethod
    def of(cls, stages: Stages, free: Bool[Array, "year input"]) -> "Factor":
        """Factor the Hessian, by eliminating each year's inputs from the last year to the first."""
        (years, inputs), variables = free.shape, np.arange(len(stages.successors))
        late_rows = jnp.arange(years) - (years - len(stages.late_curvature))

        def earlier(
            later: Array, year: tuple[Sparse, Array, Sparse, Array]
        ) -> tuple[Array, "Factor"]:
            """Eliminate one year's inputs, and return the curvature left in its first state."""
            curvature, late_row, sparse_slopes, is_free = year
            late = jnp.where(late_row >= 0, stages.late_curvature[jnp.maximum(late_row, 0)], 0.0)
            slopes = sparse_slopes.whole(stages.passes)
            block = curvature.whole(np.eye(variables.size)) + late
            block += times_transposed(times(slopes, later), slopes)
            block = (block + block.T) / 2
            rows, gains, variances = list(block[:inputs]), [], []
            for position in range(inputs):
                variances.append(jnp.where(is_free[position], 1 / rows[position][position], 0.0))
                gains.append(jnp.where(variables > position, rows[position] * variances[-1], 0.0))
                for other in range(position + 1, inputs):
                    rows[other] -= gains[-1][other] * rows[position]
            left = block - transposed_times(jnp.stack(rows), jnp.stack(gains))
            return left, cls(jnp.stack(gains), jnp.stack(variances), slopes, later)

        yearly = stages.curvature, late_rows, stages.slopes, free
        return jax.lax.scan(earlier, stages.final_curvature, yearly, reverse=True)[1]

    def log_determinant(self) -> Scalar:
        """Return the log determinant of the Hessian, or NaN unless that is positive definite."""
        return -jnp.sum(jnp.log(jnp.where(self.variances == 0, 1.0, self.variances)))

    def log_determinant_gradient(self, stages: Stages) -> Stages:
        """Return the gradient of the log determinant in the `stages` that were factored.

        In a year's curvature it is the covariance of that year's variables. This forward pass is
        several times faster than differentiating the elimination.
        """
        inputs, variables = self.gains.shape[1:]
        is_passed, successors = stages.passes.sum(axis=1), stages.passes.argmax(axis=1)
        identity, late_years = np.eye(variables), len(stages.late_curvature)
        late_rows = jnp.maximum(np.arange(len(self.gains)) - (len(self.gains) - late_years), 0)

        def later(
            carried: tuple[Array, Array], year: tuple["Factor", Sparse, Array, Sparse]
        ) -> tuple[tuple[Array, Array], list[Sparse]]:
            """Return the next state's covariance, and this year's part of the gradient."""
            (covariance, late), (factor, curvature, late_row, slopes) = carried, year
            for position in reversed(range(inputs)):
                gain, place = factor.gains[position], identity[position]
                side = -jnp.sum(covariance * gain[None], axis=1)
                side += place * (factor.variances[position] - side @ gain) / 2
                covariance += place[:, None] * side[None] + side[:, None] * place[None]
            covariance = kept(covariance)
            with_next = times(covariance, factor.slopes)
            in_curvature = Sparse(
                jnp.diagonal(covariance),
                Products(
                    *(times_transposed(rows, covariance) for rows in curvature.products[::-1])
                ),
            )
            # The gradient in the whole slopes is `with_next @ weights`.
            weights, (left, right) = kept(2 * factor.later_curvature), slopes.products
            in_slopes = Sparse(
                is_passed * jnp.sum(with_next * weights[successors], axis=1),
                Products(
                    times_transposed(times_transposed(right, weights), with_next),
                    times_transposed(times(left, with_next), weights),
                ),
            )
            following = transposed_times(factor.slopes, with_next)
            return (following, late.at[late_row].set(covariance)), [in_curvature, in_slopes]

        first = jnp.zeros((variables, variables)), jnp.zeros_like(stages.late_curvature)
        yearly = self, stages.curvature, late_rows, stages.slopes
        (final, late), (curvature, slopes) = jax.lax.scan(later, first, yearly)
        return Stages(curvature, late, slopes, final, stages.successors)

    def solve(self, vector: Inputs) -> Inputs:
        """Return `inverse(H) @ vector`, with zero for the inputs that are held."""
        inputs, variables = self.gains.shape[1:]
        identity = np.eye(variables)

        def later(values: Array, year: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """Find one year's inputs, given its state. Return the next state too."""
            gains, slopes, unmoved = year
            for position in reversed(range(inputs)):
                values += identity[position] * (unmoved[position] - gains[position] @ values)
            return transposed_times(values[:, None], slopes)[0], values[:inputs]

        years = self.gains, self.slopes, self.variances * self._eliminated(vector)
        return jax.lax.scan(later, jnp.zeros(variables), years)[1]

    def _eliminated(self, vector: Inputs) -> Inputs:
        """Return what is left of each entry once all that follow it have been eliminated."""
        inputs, variables = self.gains.shape[1:]

        def earlier(later: Array, year: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """Eliminate one year's entries. Return what passes to its state, and what is left."""
            gains, slopes, entries = year
            rest = jnp.sum(slopes * later[None], axis=1) + jnp.pad(entries, (0, variables - inputs))
            for position in range(inputs):
                rest -= rest[position] * gains[position]
            return rest, rest[:inputs]

        years = self.gains, self.slopes, vector
        return jax.lax.scan(earlier, jnp.zeros(variables), years, reverse=True)[1]
