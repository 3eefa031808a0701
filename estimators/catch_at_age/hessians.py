"""Hessians by differences of exact gradients, which need no program of their own."""

from typing import Any, cast

import jax
import numpy as np

from estimators.catch_at_age.assumptions import Assumptions
from estimators.catch_at_age.programs import measured_at
from estimators.optimisers.curvature import positive_inverse, symmetric_part
from estimators.optimisers.interface import Matrix
from estimators.results import Fit
from estimators.smooth.delta_method import on_free
from operating_models import Observations, select

# In units of each parameter's scale. Truncation and rounding each leave errors of about 1e-10 of
# the largest curvature.
_CENTRAL_STEP = 1e-5


def mean_covariance(
    estimator: Assumptions, cases: tuple[Observations, Any, Any], **changes: Any
) -> Matrix:
    """The inverse of the mean Hessian of a batch of data sets, vectors and corrections.

    It is by forward differences, for preconditioning. `changes` are as for `measured_at`.
    """
    total: Any = 0.0
    scales: Any = []
    for row in range(len(cases[1])):
        data, vector, correction = select(cases, row)
        slopes, box, _ = measured_at(estimator, data, vector, **changes)
        curvature = estimator.added_derivatives(data, correction)[1]
        added = np.where(np.outer(~box.fixed, ~box.fixed), curvature, 0.0)
        total += symmetric_part(slopes, box) + added
        scales.append(box.scale)
    return positive_inverse(total / len(scales), cast(Any, np.median(scales, axis=0)))


def central_hessian(
    estimator: Assumptions, data: Observations, fitted: Fit, at_zero: bool
) -> tuple[Any, ...]:
    """As `scaled_hessian`, by central differences. Beside a bound they are one-sided."""
    (ahead, box, gradient), (behind, *_) = (
        measured_at(estimator, data, fitted.vector, sign * _CENTRAL_STEP) for sign in (1, -1)
    )
    slope, curvature = estimator.added_derivatives(data, fitted.correction)
    hessian = (ahead + behind + ahead.T + behind.T) / 4 + curvature
    return on_free(jax.device_get(fitted), box, gradient + slope, hessian, at_zero)
