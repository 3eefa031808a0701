"""The distributions of errors. Every density keeps its constants, as SAM's do."""

from typing import Any

import numpy as np

from estimators.state_space.design import Correlated, Design
from estimators.state_space.parameters import NONE
from operating_models.engine.compiling import numpy_for

_NORMAL_PEAK, _T3_PEAK = 1 / np.sqrt(2 * np.pi), 2 / (np.pi * np.sqrt(3))
_SHIFT = 8  # beyond which four terms of Stirling's series are good to 1e-11


def misfit(standardised: Any, heavy_tails: Any = None) -> Any:
    """Minus the log density of a standard normal, mixed with a share of t with 3 degrees."""
    squares, module = standardised**2, numpy_for(standardised, heavy_tails)
    normal = squares / 2 - np.log(_NORMAL_PEAK)
    if heavy_tails is None:
        return normal
    share = module.where(heavy_tails > 0, heavy_tails, 0.5)
    mixed = (1 - share) * module.exp(-normal) + share * _T3_PEAK / (1 + squares / 3) ** 2
    return module.where(heavy_tails > 0, -module.log(mixed), normal)


def missing_constant(heavy_tails: Any) -> Any:
    """The error of SAM's Laplace approximation over one missing cell, which is 0 for a normal."""
    module = numpy_for(heavy_tails)
    normal, other = (1 - heavy_tails) * _NORMAL_PEAK, heavy_tails * _T3_PEAK
    curvature = (normal + 4 * other / 3) / (2 * np.pi)
    return module.log(curvature) / 2 - 1.5 * module.log(normal + other)


def linked_log_sd(log_sd: Any, slope: Any, predicted: Any) -> Any:
    """Where the variance is a power of the prediction, whose log is `predicted`."""
    module = numpy_for(log_sd, slope, predicted)
    return module.log(module.log1p(module.exp(log_sd + slope * predicted))) / 2


def recapture_misfit(recaptures: Any, mean: Any, precision: Any) -> Any:
    """Negative binomial, with a variance of `mean / precision`. The factorial is left out."""
    module, size = numpy_for(mean, precision), mean * precision / (1 - precision)
    coefficient = _log_gamma(recaptures + size) - _log_gamma(size)
    return -(coefficient + size * module.log(precision) + recaptures * module.log1p(-precision))


def _log_gamma(value: Any) -> Any:
    """Less a constant. The third derivative of JAX's own takes many times longer to compile."""
    module, moved = numpy_for(value), value + _SHIFT
    product = value * (value + _SHIFT - 1)
    inverse, passed = 1 / moved**2, product * (product + 6) * (product + 10) * (product + 12)
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / moved
    return (moved - 0.5) * module.log(moved) - moved + series - module.log(passed)


def f_process(design: Design, vector: Any) -> tuple[Any, Any, Any, Any]:
    """`now`, `before`, `level` and the log determinant of the F states' yearly step.

    `now @ f[t] - before @ f[t - 1] - level` are independent standard errors.
    """
    module, count, values = numpy_for(design, vector), design.f_states, vector[design.f_keys]
    if design.f_correlation == "separable":
        which = (np.arange(count) == count - 1).astype(int)
        rho, log_sd = module.tanh(values[count : count + 2])[which], values[count + 2 :][which]
        contrasts = np.where(which[:, None], 1 / count, np.eye(count) - 1 / count)
        now = contrasts * module.exp(-log_sd)[:, None]
        level = values[:count] * (1.0 - 2 * which) * module.exp(-log_sd)
        return now, rho[:, None] * now, level, log_sd.sum() + np.log(count)

    # Each increment is regressed on those of the states before it.
    rho = 0.99 + 0 * values[-1] if design.f_correlation == "parallel" else module.tanh(values[-1])
    earlier = np.arange(count, dtype=float)
    if design.f_correlation == "ar1":
        slopes, variances = rho * np.eye(count, k=-1), 1 - rho**2 * np.sign(earlier)
    else:
        each = rho / (1 + np.maximum(earlier - 1, 0) * rho)
        slopes, variances = each[:, None] * np.tri(count, k=-1), 1 - earlier * rho * each
    log_sd = module.log(variances) / 2
    now = (np.eye(count) - slopes) * module.exp(-log_sd[:, None] - values[None, :count])
    return now, now, module.zeros(count), log_sd.sum() + values[:count].sum()


def correlations(correlated: Correlated, vector: Any) -> Any:
    """`[series, age, age]`."""
    module, width = numpy_for(correlated, vector), correlated.columns.shape[1]
    places = module.exp(vector[correlated.distance_keys]) @ np.tri(width, width - 1, -1).T
    order = np.sign(np.subtract.outer(np.arange(width), np.arange(width))).astype(float)
    by_distance = module.exp(-np.log(2) * order[None] * (places[:, :, None] - places[:, None, :]))
    loadings = module.where(correlated.loading_keys == NONE, 0.0, vector[correlated.loading_keys])
    loadings = loadings + np.eye(width)[None]
    loadings = loadings / module.sqrt((loadings**2).sum(axis=2, keepdims=True))
    unstructured = loadings @ loadings.swapaxes(1, 2)
    return module.where(correlated.is_autoregressive[:, None, None], by_distance, unstructured)
