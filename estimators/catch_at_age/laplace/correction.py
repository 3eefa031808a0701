"""What the Laplace approximation adds to the joint objective: half a log determinant."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from estimators.catch_at_age.laplace.riccati import Factor
from estimators.catch_at_age.laplace.stages import stages_at
from estimators.optimisers.interface import Vector
from estimators.optimisers.quadratic import Outer

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective


class LaplaceApproximation(NamedTuple):
    """The two parts of the marginal objective near one vector, and their derivatives.

    The outer parameters are those that are not integrated out. Derivatives in them allow for the
    others' moving to stay at their conditional mode.

    Attributes:
        gradient: That of the sum of the two parts.
        slope: That of the `half_log_determinant` alone.
        off_mode: The largest gradient of the `joint` objective in an integrated parameter.
        step: That of Newton's method in those parameters.
        tangent: How all parameters move as a chosen outer one does.
    """

    joint: Scalar
    half_log_determinant: Scalar
    gradient: Outer
    slope: Outer
    off_mode: Scalar
    step: Vector
    tangent: Vector


def marginal_at(
    objective: CatchAtAgeObjective, vector: Vector, chosen: Array
) -> LaplaceApproximation:
    """Return the parts of `joint + log|H| / 2`, where H is the Hessian in the deviations and log F.

    The integrated parameters of `vector` must be near their conditional mode. The values and the
    joint's gradient allow for the step of Newton's method that would take them there.

    Args:
        chosen: The place among the outer parameters of the one whose `tangent` is wanted.
    """
    layout, outer, free = objective.layout, objective.outer, _integrated(objective, vector)
    stages, pull_back = jax.vjp(lambda at: stages_at(objective, layout.unpack(at)), vector)
    factor = Factor.of(stages, free)
    partial = pull_back(factor.log_determinant_gradient(stages))[0] / 2
    (joint, gradient), hessian_times = jax.linearize(jax.value_and_grad(objective), vector)
    solve = _solver(objective, factor)

    # By the implicit function theorem, one solve and one Hessian product move the mode.
    adjoint, step = jax.lax.map(solve, jnp.stack([partial, -gradient]))
    moved = (jnp.arange(vector.size) == jnp.asarray(outer)[chosen]).astype(float)
    through_mode, after_step, after_move = jax.lax.map(
        lambda direction: hessian_times(direction)[1], jnp.stack([adjoint, step, moved])
    )
    slope = (partial - through_mode)[outer]
    return LaplaceApproximation(
        joint=joint + gradient @ step / 2,
        half_log_determinant=factor.log_determinant() / 2 + partial @ step,
        gradient=(gradient + after_step)[outer] + slope,
        slope=slope,
        off_mode=jnp.max(jnp.abs(jnp.where(free, layout.yearly(gradient), 0.0))),
        step=step,
        tangent=moved - solve(after_move),
    )


def conditional_covariance(
    objective: CatchAtAgeObjective, vector: Vector
) -> Callable[[Vector], Vector]:
    """Return the product with the inverse of H, which is NaN unless H is positive definite."""
    stages = stages_at(objective, objective.layout.unpack(vector))
    factor = Factor.of(stages, _integrated(objective, vector))
    failure = jnp.where(jnp.all(factor.variances >= 0), 0.0, jnp.nan)
    return _solver(objective, factor._replace(variances=factor.variances + failure))


def _integrated(objective: CatchAtAgeObjective, vector: Vector) -> Bool[Array, "year input"]:
    """Flag each year's deviation and log F, unless it is fixed."""
    return objective.layout.yearly(~objective.layout.box(vector).fixed)


def _solver(objective: CatchAtAgeObjective, factor: Factor) -> Callable[[Vector], Vector]:
    """Return the product with the inverse of a factored H, for vectors of all the parameters."""
    layout = objective.layout
    return jax.jit(lambda values: layout.from_yearly(factor.solve(layout.yearly(values))))
