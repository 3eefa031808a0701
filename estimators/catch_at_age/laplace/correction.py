"""What the Laplace approximation adds to the joint objective: half a log determinant."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from estimators.catch_at_age.laplace.riccati import Factor
from estimators.catch_at_age.laplace.stages import stages_at
from estimators.optimisers.interface import Vector
from estimators.optimisers.quadratic import Outer

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective


class LaplaceApproximation(NamedTuple):
    """The two parts of the marginal objective at one vector, and their derivatives.

    Attributes:
        gradient: The gradient of the `joint` objective, in all the parameters.
        slope: The gradient of the `half_log_determinant` in the outer parameters, which are those
            not integrated out. The others move with them, to stay at their conditional mode.
    """

    joint: Scalar
    gradient: Vector
    half_log_determinant: Scalar
    slope: Outer


def marginal_at(objective: CatchAtAgeObjective, vector: Vector) -> LaplaceApproximation:
    """Return the parts of `joint + log|H| / 2`, where H is the Hessian in the deviations and log F.

    The integrated parameters of `vector` must be at their conditional mode.
    """
    layout = objective.layout
    free = layout.yearly(~layout.box(vector).fixed)
    stages, pull_back = jax.vjp(lambda at: stages_at(objective, layout.unpack(at)), vector)
    factor = Factor.of(stages, free)
    partial = pull_back(factor.log_determinant_gradient(stages))[0] / 2

    # By the implicit function theorem, one solve and one Hessian product move the mode.
    adjoint = layout.from_yearly(factor.solve(layout.yearly(partial)))
    (value, gradient), (_, through_mode) = jax.jvp(
        jax.value_and_grad(objective), (vector,), (adjoint,)
    )
    slope = (partial - through_mode)[objective.outer]
    return LaplaceApproximation(value, gradient, factor.log_determinant() / 2, slope)
