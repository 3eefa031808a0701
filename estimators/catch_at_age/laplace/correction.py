"""What the Laplace approximation adds to the joint objective: half a log determinant."""

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from estimators.catch_at_age.laplace.riccati import Factor
from estimators.catch_at_age.laplace.stages import stages_at
from estimators.catch_at_age.objective import Objective
from estimators.optimisers.interface import Vector
from estimators.optimisers.quadratic import Outer


def marginal_at(objective: Objective, vector: Vector) -> tuple[Scalar, Vector, Scalar, Outer]:
    """The joint objective and its gradient, then the correction and its slope.

    The integrated parameters of `vector` must be at their conditional mode.
    """
    layout = objective.layout
    free = layout.yearly(~layout.box(vector).fixed)
    stages, pull_back = jax.vjp(lambda at: stages_at(objective, layout.unpack(at), free), vector)
    factor = Factor.of(stages)
    partial = pull_back(factor.log_determinant_gradient())[0] / 2

    # By the implicit function theorem, one solve and one Hessian product move the mode.
    adjoint = jax.grad(lambda part: factor.inverse_form(jnp.where(free, layout.yearly(part), 0.0)))(
        partial
    )
    (value, gradient), (_, through_mode) = jax.jvp(
        jax.value_and_grad(objective), (vector,), (adjoint,)
    )
    return value, gradient, factor.log_determinant() / 2, (partial - through_mode)[objective.outer]
