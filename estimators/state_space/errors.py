"""The distributions of errors, for NumPy or JAX. Every density keeps its constants, as SAM's do.

A misfit is minus a log density.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from estimators.state_space.design import Correlated, Design, Values
from estimators.state_space.parameters import NONE
from operating_models.engine.compiling import numpy_for

# The densities at zero of a standard normal, and of a t with 3 degrees of freedom.
_NORMAL_PEAK, _T3_PEAK = 1 / np.sqrt(2 * np.pi), 2 / (np.pi * np.sqrt(3))
_SHIFT = 8  # beyond which four terms of Stirling's series are good to 1e-11
_PARALLEL = 0.99  # the correlation of "parallel" F states


def misfit(standardised: Values, heavy_tails: Values | None = None) -> Values:
    """Return the misfit of standardised errors.

    They are normal, but for a share `heavy_tails` that follow a t with 3 degrees of freedom.
    """
    squares, module = standardised**2, numpy_for(standardised, heavy_tails)
    normal = squares / 2 - np.log(_NORMAL_PEAK)
    if heavy_tails is None:
        return normal
    share = module.where(heavy_tails > 0, heavy_tails, 0.5)
    mixed = (1 - share) * module.exp(-normal) + share * _T3_PEAK / (1 + squares / 3) ** 2
    return module.where(heavy_tails > 0, -module.log(mixed), normal)


def missing_constant(heavy_tails: Values) -> Values:
    """Return what one missing observation adds to SAM's objective.

    SAM integrates it out by the Laplace approximation, which gives 0 only for a normal error.
    """
    module = numpy_for(heavy_tails)
    normal_peak, t_peak = (1 - heavy_tails) * _NORMAL_PEAK, heavy_tails * _T3_PEAK
    curvature = (normal_peak + 4 * t_peak / 3) / (2 * np.pi)
    return module.log(curvature) / 2 - 1.5 * module.log(normal_peak + t_peak)


def linked_log_sd(log_sd: Values, slope: Values, log_predicted: Values) -> Values:
    """Return the log sd of a log observation whose variance is a power of its prediction.

    `variance = log(1 + exp(log_sd + slope * log_predicted))`, as for SAM's `predVarObsLink`.
    """
    module = numpy_for(log_sd, slope, log_predicted)
    return module.log(module.log1p(module.exp(log_sd + slope * log_predicted))) / 2


def recapture_misfit(recaptures: Values, mean: Values, precision: Values) -> Values:
    """Return the misfit of negative binomial recaptures, less the log of their factorial.

    Their variance is `mean / precision`.
    """
    module, size = numpy_for(mean, precision), mean * precision / (1 - precision)
    coefficient = _log_gamma(recaptures + size) - _log_gamma(size)
    return -(coefficient + size * module.log(precision) + recaptures * module.log1p(-precision))


def _log_gamma(value: Values) -> Values:
    """Return the log of the gamma function, less a constant, by Stirling's series.

    The third derivative of JAX's `gammaln` takes many times longer to compile.
    """
    module, shifted = numpy_for(value), value + _SHIFT
    pair = value * (value + _SHIFT - 1)
    skipped = pair * (pair + 6) * (pair + 10) * (pair + 12)  # x (x + 1) ... (x + 7)
    inverse = 1 / shifted**2
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / shifted
    return (shifted - 0.5) * module.log(shifted) - shifted + series - module.log(skipped)


class FProcess(NamedTuple):
    """The yearly step of the log F states f.

    `now @ f[t] - before @ f[t - 1] - level` are independent standardised errors.

    Attributes:
        log_determinant: That of the inverse of `now`, which is the constant of their density.
        heavy_tails: The share of those errors that follow a t distribution.
    """

    now: Float[Values, "f_state f_state"]
    before: Float[Values, "f_state f_state"]
    level: Float[Values, " f_state"]
    log_determinant: Float[Values, ""]
    heavy_tails: Float[Values, ""] | None


def f_process(design: Design, vector: Values) -> FProcess:
    """Return the process that moves log F from one year to the next, at this parameter vector."""
    process = _separable_f if design.f_correlation == "separable" else _random_walk_f
    return process(design, vector[design.f_keys])


def _separable_f(design: Design, parameters: Values) -> FProcess:
    """Return the step in which the mean of log F, and each state's departure from it, are AR(1).

    `parameters` has a level for each F state, then two correlations and two log sds: those of the
    departures, and then of the mean. The last row of the result is that of the mean, whose level
    SAM subtracts.
    """
    module, count = numpy_for(design, parameters), design.f_state_count
    is_mean = (np.arange(count) == count - 1).astype(int)
    rho = module.tanh(parameters[count : count + 2])[is_mean]
    log_sd = parameters[count + 2 :][is_mean]
    contrasts = np.where(is_mean[:, None], 1 / count, np.eye(count) - 1 / count)
    now = contrasts * module.exp(-log_sd)[:, None]
    level = parameters[:count] * (1.0 - 2 * is_mean) * module.exp(-log_sd)
    return FProcess(now, rho[:, None] * now, level, log_sd.sum() + np.log(count), None)


def _random_walk_f(design: Design, parameters: Values) -> FProcess:
    """Return the step of a random walk whose increments are correlated among the F states.

    The correlation of states i and j is `rho ** |i - j|` for "ar1", and otherwise rho. Regressing
    each increment on those of the states before it gives independent errors. `parameters` has each
    state's log sd, and then `arctanh(rho)`.
    """
    module, count = numpy_for(design, parameters), design.f_state_count
    if design.f_correlation == "parallel":
        rho = _PARALLEL + 0 * parameters[-1]
    else:
        rho = module.tanh(parameters[-1])
    earlier = np.arange(count, dtype=float)  # how many states come before each
    if design.f_correlation == "ar1":
        slopes, unexplained = rho * np.eye(count, k=-1), 1 - rho**2 * np.sign(earlier)
    else:
        slope = rho / (1 + np.maximum(earlier - 1, 0) * rho)
        slopes, unexplained = slope[:, None] * np.tri(count, k=-1), 1 - earlier * rho * slope
    log_sd, log_unexplained_sd = parameters[:count], module.log(unexplained) / 2
    now = (np.eye(count) - slopes) * module.exp(-log_unexplained_sd[:, None] - log_sd[None])
    log_determinant = log_unexplained_sd.sum() + log_sd.sum()
    return FProcess(now, now, module.zeros(count), log_determinant, design.f_heavy_tails)


def correlations(correlated: Correlated, vector: Values) -> Float[Values, "series age age"]:
    """Return the correlation among the ages of each correlated series.

    An autoregressive series has its ages along a line, and a correlation of `0.5 ** distance`.
    An unstructured one has `L L'`, scaled to a unit diagonal, where L holds its loadings.
    """
    module, width = numpy_for(correlated, vector), correlated.columns.shape[1]
    places = module.exp(vector[correlated.distance_keys]) @ np.tri(width, width - 1, -1).T
    order = np.sign(np.subtract.outer(np.arange(width), np.arange(width))).astype(float)
    by_distance = module.exp(-np.log(2) * order[None] * (places[:, :, None] - places[:, None, :]))
    loadings = module.where(correlated.loading_keys == NONE, 0.0, vector[correlated.loading_keys])
    loadings = loadings + np.eye(width)[None]
    loadings = loadings / module.sqrt((loadings**2).sum(axis=2, keepdims=True))
    unstructured = loadings @ loadings.swapaxes(1, 2)
    return module.where(correlated.is_autoregressive[:, None, None], by_distance, unstructured)
