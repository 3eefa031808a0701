"""Hessians of a smooth objective, exactly or by differences of its exact gradient.

Differences need no program of their own, and so are much the quicker for one fit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from estimators.arrays import Values
from estimators.optimisers.curvature import hessian_from_slopes, positive_inverse
from estimators.optimisers.interface import Box, Matrix, Vector
from estimators.optimisers.quadratic import Correction
from estimators.results import Fit
from estimators.roles import Role
from estimators.smooth.programs import derivatives_at
from operating_models import Observations, select
from operating_models.engine.compiling import compiled, numpy_for

if TYPE_CHECKING:
    from estimators.smooth.interface import SmoothEstimator

Z_95 = 1.959963984540054
# In units of each parameter's scale. Truncation and rounding each leave errors of about 1e-10 of
# the largest curvature.
_CENTRAL_STEP = 1e-5


class ScaledHessian(NamedTuple):
    """A Hessian in units of each parameter's `scale`, with identity rows where not `free`."""

    matrix: Float[Values, "parameter parameter"]
    free: Bool[Values, " parameter"]
    scale: Float[Values, " parameter"]


@compiled
def exact_hessian(
    estimator: SmoothEstimator, observations: Observations, fitted: Fit, at_zero: bool = False
) -> ScaledHessian:
    """Return the Hessian at a fit, by automatic differentiation. `at_zero` is as for `on_free`."""
    objective = estimator.objective(observations)
    box = objective.box(fitted.vector)

    def column(direction: Vector) -> tuple[Vector, Vector]:
        """Return the gradient, and the Hessian times a direction."""
        if objective.is_explicit:
            return jax.jvp(jax.grad(objective), (fitted.vector,), (direction,))
        # The gradient of a scan forgets how a root inside it moves, so cannot be differentiated
        # again. The slope along one direction can.
        pull_back = jax.vjp(lambda at: jax.jvp(objective, (at,), (direction,)), fitted.vector)[1]
        one, zero = jnp.ones(()), jnp.zeros(())
        return pull_back((one, zero))[0], pull_back((zero, one))[0]

    gradients, hessian = jax.lax.map(column, jnp.eye(box.scale.size))
    slope, curvature = _laplace_derivatives(estimator, observations, fitted.correction)
    return on_free(fitted, box, gradients[0] + slope, hessian + curvature, at_zero)


class Reduced(NamedTuple):
    """A fit's curvature, with any integrated parameters set apart.

    Attributes:
        hessian: In the others, at these `places`, while the integrated ones follow their mode.
        tangents: How all parameters move as each of the others does. None if none is set apart.
        conditional_covariance: As for `SmoothObjective`.
    """

    hessian: ScaledHessian
    places: np.ndarray
    tangents: Float[Array, "place parameter"] | None = None
    conditional_covariance: Callable[[Vector], Vector] | None = None


def reduced_hessian(estimator: SmoothEstimator, observations: Observations, fitted: Fit) -> Reduced:
    """Return the exact curvature at a fit, in the quickest form that its objective allows.

    A parameter that is `NON_NEGATIVE` stays free at zero, as in `on_free`.
    """
    objective, outer = estimator.objective(observations), estimator.outer_places(observations)
    solve = None if outer is None else objective.conditional_covariance(fitted.vector)
    if outer is None or solve is None:
        hessian = exact_hessian(estimator, observations, fitted, at_zero=True)
        return Reduced(hessian, np.arange(fitted.vector.size))
    assert fitted.correction is not None
    gradient, hessian_times = jax.linearize(jax.grad(objective), fitted.vector)
    moves = jnp.eye(fitted.vector.size)[outer]
    columns = jax.lax.map(hessian_times, moves)
    tangents = moves - jax.lax.map(solve, columns)
    gradient = gradient[outer] + fitted.correction.slope
    marginal = tangents @ columns.T + fitted.correction.curvature
    box = objective.box(fitted.vector)
    return Reduced(on_free(fitted, box, gradient, marginal, True, outer), outer, tangents, solve)


def central_hessian(
    estimator: SmoothEstimator, data: Observations, fitted: Fit, at_zero: bool = False
) -> ScaledHessian:
    """Return the Hessian at a fit, by central differences. Beside a bound they are one-sided.

    `at_zero` is as for `on_free`.
    """
    ahead = derivatives_at(estimator, data, fitted.vector, _CENTRAL_STEP)
    behind = derivatives_at(estimator, data, fitted.vector, -_CENTRAL_STEP)
    slope, curvature = _laplace_derivatives(estimator, data, fitted.correction)
    hessian = (ahead.slopes + behind.slopes + ahead.slopes.T + behind.slopes.T) / 4 + curvature
    return on_free(jax.device_get(fitted), ahead.box, ahead.gradient + slope, hessian, at_zero)


def mean_covariance(
    estimator: SmoothEstimator, observations: Observations, fits: Fit, *, steered: bool = False
) -> Matrix:
    """Return the inverse of the mean Hessian of a batch of fits, to precondition later searches.

    It is by forward differences. If `steered`, it is in the other coordinates that the objective
    offers for a quicker search: see `Steering`.
    """
    hessians, scales = [], []
    for row in range(len(fits.vector)):
        data, vector, correction = select((observations, fits.vector, fits.correction), row)
        slopes, _, box = derivatives_at(estimator, data, vector, steered=steered)
        curvature = _laplace_derivatives(estimator, data, correction)[1]
        added = np.where(np.outer(~box.fixed, ~box.fixed), curvature, 0.0)
        hessians.append(hessian_from_slopes(slopes, box) + added)
        scales.append(box.scale)
    return positive_inverse(np.mean(hessians, axis=0), np.median(scales, axis=0))


def on_free(
    fitted: Fit,
    box: Box,
    gradient: Values,
    hessian: Values,
    at_zero: bool,
    places: np.ndarray | slice = slice(None),
) -> ScaledHessian:
    """Scale a Hessian, and set apart the parameters that are fixed or that a bound stops.

    With `at_zero`, a `NON_NEGATIVE` parameter on its lower bound stays free. The data may well
    allow a larger Md, say, and with it a much larger R0. The objective's slope there counts as the
    curvature that would end a 95% interval at the same place: `(2 slope / 1.96)^2`.

    Args:
        places: Those in the fit's vector of the parameters that the gradient and Hessian are in.
    """
    module = numpy_for(gradient, hessian)
    is_at_zero = ((fitted.has_role(Role.NON_NEGATIVE) & at_zero) & fitted.on_bound)[places]
    freed, scale = is_at_zero & (gradient >= 0), box.scale[places]
    hessian = hessian + module.diag(module.where(freed, 2 * gradient / Z_95, 0.0) ** 2)
    free = ~box.fixed[places] & (~fitted.stopped_by_bound[places] | freed)
    return ScaledHessian(
        identity_where_held(hessian * module.outer(scale, scale), free), free, scale
    )


def identity_where_held(hessian: Values, free: Values) -> Values:
    """Return the Hessian with rows of the identity for the parameters that are not `free`."""
    module = numpy_for(hessian, free)
    return module.where(free[:, None] & free[None, :], hessian, np.eye(free.size))


def is_positive_definite(hessian: Values) -> bool:
    """Return whether a Hessian is positive definite by more than its error, in any units."""
    if not (np.isfinite(hessian).all() and (np.diag(hessian) > 0).all()):
        return False
    units = np.sqrt(np.diag(hessian))
    return bool(np.all(np.linalg.eigvalsh(hessian / np.outer(units, units)) > 1e-10))


def _laplace_derivatives(
    estimator: SmoothEstimator, observations: Observations, correction: Correction | None
) -> tuple[Values | float, Values | float]:
    """Return what integrating some parameters out adds to the gradient and to the Hessian.

    Both are zero for a fit of the joint mode.
    """
    outer = estimator.outer_places(observations)
    if correction is None or outer is None:
        return 0.0, 0.0
    return correction.spread_over(len(estimator.parameters(observations)), outer)
