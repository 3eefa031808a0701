"""jaxopt's L-BFGS-B, as an independent check on the default optimiser.

jaxopt is no longer maintained, so this is the only module that imports it.
"""

import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from estimators.optimisers.curvature import difference_hessian, newton_decrement, positive_inverse
from estimators.optimisers.interface import (
    Box,
    Matrix,
    Minimum,
    Optimiser,
    ValueAndGradient,
    Vector,
)

if TYPE_CHECKING:
    from jaxopt import OptStep


class JaxoptLBFGSB(Optimiser):
    """jaxopt's bounded L-BFGS-B, in coordinates whitened as far as the bounds allow.

    Args:
        gradient_tolerance: The largest scaled, projected gradient that counts as converged.
        max_evaluations: Of the objective, not counting those spent on measuring curvature.
    """

    gradient_tolerance: float = 1e-3
    max_evaluations: int = 5000

    def minimise(
        self,
        function: ValueAndGradient,
        start: Vector,
        box: Box,
        covariance: Matrix,
        trusted: ArrayLike,
    ) -> Minimum:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            import jaxopt

        start = jnp.clip(start, box.lower, box.upper)
        covariance = jax.lax.cond(
            trusted,
            lambda: covariance,
            lambda: positive_inverse(difference_hessian(function, start, box), box.scale),
        )
        basis = _whitening(covariance, box)
        unit = jnp.where(box.fixed, 1.0, jnp.diagonal(basis))
        lower = jnp.where(box.fixed, -jnp.inf, (box.lower - start) / unit)
        upper = jnp.where(box.fixed, jnp.inf, (box.upper - start) / unit)

        def position_of(whitened: Vector) -> Vector:
            """Return the parameters at a point in whitened coordinates, exactly on any bound."""
            inside = jnp.clip(start + basis @ whitened, box.lower, box.upper)
            near = 1e-10  # L-BFGS-B reaches a bound only to within rounding
            inside = jnp.where(whitened <= lower + near, box.lower, inside)
            return jnp.where(whitened >= upper - near, box.upper, inside)

        def whitened_function(whitened: Vector) -> tuple[tuple[Scalar, tuple[Array, ...]], Vector]:
            position = position_of(whitened)
            value, gradient = function(position)
            return (value, (position, value, gradient)), gradient @ basis

        solver = jaxopt.LBFGSB(
            whitened_function,
            value_and_grad=True,
            has_aux=True,
            implicit_diff=False,
            history_size=20,
        )

        def unfinished(step: "OptStep") -> Array:
            position, value, gradient = step.state.aux
            steep = box.largest_gradient(position, gradient) > self.gradient_tolerance
            has_time = step.state.num_fun_eval.astype(int) < self.max_evaluations
            return steep & jnp.isfinite(value) & has_time

        origin = jnp.zeros_like(start)
        last = jax.lax.while_loop(
            unfinished,
            lambda step: solver.update(*step, bounds=(lower, upper)),
            jaxopt.OptStep(origin, solver.init_state(origin, bounds=(lower, upper))),
        )
        evaluations = last.state.num_fun_eval.astype(int)
        position, _, gradient = last.state.aux
        settled = jax.lax.cond(
            box.largest_gradient(position, gradient) > self.gradient_tolerance,
            lambda: self.is_settled(newton_decrement(function, position, gradient, box)),
            lambda: jnp.array(False),
        )
        return self.conclude(box, last.state.aux, evaluations, settled)


def _whitening(covariance: Matrix, box: Box) -> Matrix:
    """Return a basis in which the Hessian is nearly the identity, and bounds follow the axes.

    Each bounded parameter depends on one coordinate alone. The others follow their regression on
    the bounded ones, plus a Cholesky factor of the covariance that remains.
    """
    bounded = (jnp.isfinite(box.lower) | jnp.isfinite(box.upper)) & ~box.fixed
    unbounded = ~bounded & ~box.fixed
    identity = jnp.eye(bounded.size)

    def block(matrix: Matrix, rows: Array, columns: Array, otherwise: ArrayLike) -> Matrix:
        return jnp.where(rows[:, None] & columns[None, :], matrix, otherwise)

    cross = block(covariance, bounded, unbounded, 0.0)
    regression = jnp.linalg.solve(block(covariance, bounded, bounded, identity), cross).T
    remaining = block(covariance - regression @ cross, unbounded, unbounded, identity)
    spread = jnp.where(bounded, jnp.sqrt(jnp.diagonal(covariance)), 0.0)
    factor = block(jnp.linalg.cholesky(remaining), unbounded, unbounded, 0.0)
    return (identity + regression) * spread[None, :] + factor
