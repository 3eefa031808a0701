"""The stock-recruit curve of a fit, which reference points and projections need.

A model whose recruitment has a curve or a mean gives that. A random walk has neither, so a curve
is fitted afterwards to the estimated recruits and spawners. A curve's two parameters are the logs
of unfished recruitment, R0, and of the compensation ratio, CR.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from estimators.parameters import Parameter
from estimators.settings import USUAL_COMPENSATION, Treatment
from estimators.state_space.design import Values
from estimators.state_space.options import StateSpaceOptions
from operating_models import InstantaneousModel, RecruitmentVariation
from operating_models.dynamics.recruitment import CONSTANT_RECRUITMENT, CURVES
from operating_models.schedule import Schedule

CurveLogs = Float[Array, " 2"]  # log R0 and log CR

_LEAST_CR, _START_CR, _MOST_CR = 1.05, 12.0, 4000.0  # the most is a steepness of 0.999
_MOST_STEPS, _MOST_AUTOCORRELATION = 200, 0.95
_ON_CR = np.array([0.0, 1.0])  # puts a value on log CR alone
_CURVE_OF_MODEL = {
    "ricker": "ricker",
    "beverton-holt": "beverton-holt",
    "constant": "constant",
    "ar1": "constant",
}


class StockRecruitPairs(NamedTuple):
    """Each year's recruits and their parents' SSB, and whether the pair is used to fit a curve."""

    recruits: Float[Array, " year"]
    parents: Float[Array, " year"]
    is_used: Bool[Array, " year"]


class RecruitmentCurve(NamedTuple):
    """A stock-recruit curve, and the scatter of log recruits about it. The curve is their median.

    Attributes:
        logs: Log R0 and log CR.
        on_bound: Whether R0 is on a bound, or an estimated CR is on its lower one.
    """

    logs: CurveLogs
    sd: Scalar
    autocorrelation: Scalar
    on_bound: Bool[Array, ""]

    @property
    def variation(self) -> RecruitmentVariation:
        """The variation of future recruits about the curve."""
        return RecruitmentVariation(self.sd, self.autocorrelation, bias_correction=False)


class CurveFit(eqx.Module):
    """How a state-space fit gets its stock-recruit curve.

    Attributes:
        compensation_ratio: Any prior, bounds or fixed value, for a curve fitted afterwards.
        curve: The name of the curve's form, such as "ricker".
        is_from_fit: The curve is that of the `recruitment_model`, so none is fitted afterwards.
    """

    compensation_ratio: Parameter
    curve: str = eqx.field(static=True)
    is_from_fit: bool = eqx.field(static=True)

    @classmethod
    def of(cls, options: StateSpaceOptions) -> "CurveFit":
        """Choose the curve from the options: the recruitment model's own, or one fitted afterwards.

        One is fitted afterwards for a random walk or a hockey stick, or if the options set `curve`
        or `compensation_ratio`.
        """
        implied = _CURVE_OF_MODEL.get(options.recruitment_model)
        is_asked_for = options.curve is not None or options.compensation_ratio is not None
        treatment = options.compensation_ratio or Treatment.model_validate(USUAL_COMPENSATION)
        curve = options.curve or implied or "beverton-holt"
        return cls(treatment.build(), curve, is_from_fit=implied is not None and not is_asked_for)

    def model(
        self,
        logs: CurveLogs,
        density_dependence: Mapping[int, Scalar],
        *,
        initial_numbers: Array | None = None,
        selectivity: Mapping[str, Array] | None = None,
        survival_multipliers: Array | None = None,
    ) -> InstantaneousModel:
        """Return the operating model that has this curve, at log R0 and log CR."""
        return InstantaneousModel(
            jnp.exp(logs[0]),
            None if self.curve == "constant" else jnp.exp(logs[1]),
            curve=self.curve,
            density_dependence=density_dependence,
            initial_numbers=initial_numbers,
            selectivity=selectivity,
            survival_multipliers=survival_multipliers,
        )

    def from_fit(
        self,
        recruitment_model: str,
        parameters: Array,
        sd: Scalar,
        first_year: Schedule,
        strengths: Mapping[int, Scalar],
    ) -> RecruitmentCurve:
        """Return the curve, as R0 and CR, that the fit's own recruitment model amounts to.

        Args:
            parameters: Log alpha and log beta, or without a curve the mean of log recruits and the
                parameter of any autocorrelation.
            sd: The sd of the yearly errors in log recruits.
            first_year: The biology of the first year, which defines the unfished stock.
            strengths: The density-dependent mortality Md, by age.
        """
        zero, never = jnp.zeros(()), jnp.array(False)
        if self.curve == "constant":
            rho = jnp.tanh(parameters[1] / 2) if recruitment_model == "ar1" else zero
            logs = jnp.stack([parameters[0], zero + np.log(CONSTANT_RECRUITMENT)])
            return RecruitmentCurve(logs, sd / jnp.sqrt(1 - rho**2), rho, never)
        # R0 is the unfished equilibrium of the curve, and CR is alpha times unfished SSB / R0.
        no_f = jnp.zeros(len(first_year.killed))
        dynamics = self.model(jnp.ones(2), strengths).dynamics(first_year)
        dynamics = dataclasses.replace(dynamics, curve=CURVES[self.curve](*jnp.exp(parameters)))
        unfished = dynamics.step(dynamics.equilibrium(first_year, no_f), first_year, no_f, 1.0)[1]
        logs = jnp.log(jnp.stack([unfished.recruits, unfished.ssb / unfished.recruits]))
        return RecruitmentCurve(logs + parameters[0] * _ON_CR, sd, zero, never)

    def fitted(
        self,
        pairs: StockRecruitPairs,
        first_year: Schedule,
        strengths: Mapping[int, Scalar],
        normals: Values,
    ) -> RecruitmentCurve:
        """Return the curve that fits log recruits by least squares, with any prior on CR.

        Args:
            first_year: The biology of the first year, which defines the unfished stock.
            strengths: The density-dependent mortality Md, by age.
            normals: Two standard normals, which move the curve by its sampling error for a draw.
                Zeros give the estimate.
        """
        weights, treatment = pairs.is_used.astype(float), self.compensation_ratio
        count, log_recruits = jnp.maximum(weights.sum(), 1.0), jnp.log(pairs.recruits)
        level = weights @ log_recruits / count
        # Recruits often show no levelling off. R0 is then kept within the year classes seen.
        seen = jnp.where(pairs.is_used, log_recruits, level)
        least, most = treatment.bounds(_LEAST_CR)
        lower = jnp.stack([seen.min(), jnp.log(least)])
        upper = jnp.stack([seen.max(), jnp.log(jnp.minimum(most, jnp.maximum(_MOST_CR, least)))])
        is_fixed = (lower == upper) | np.array([False, self.curve == "constant"])

        def residuals(logs: CurveLogs) -> Array:
            curve = self.model(logs, strengths).dynamics(first_year).curve
            return weights * (log_recruits - jnp.log(curve(pairs.parents)))

        def penalty(log_ratio: Scalar) -> Scalar:
            prior = treatment.prior
            return 0 * log_ratio if prior is None else prior.penalty(jnp.exp(log_ratio))

        start = jnp.stack([level, jnp.log(treatment.first(_START_CR, _LEAST_CR))])
        end = _least_squares(residuals, penalty, weights, start, lower, upper, is_fixed)
        squares = end.residuals @ end.residuals + 1e-12
        # The autocorrelation of the residuals, at a lag of one year.
        rho = end.residuals[1:] @ end.residuals[:-1] / squares
        rho = jnp.clip(rho, -_MOST_AUTOCORRELATION, _MOST_AUTOCORRELATION)
        is_at_limit = (end.logs <= lower) | ((end.logs >= upper) & np.array([True, False]))
        logs = jnp.clip(end.logs + _sampling_error(end.covariance, rho, normals), lower, upper)
        return RecruitmentCurve(
            logs, jnp.sqrt(squares / count), rho, jnp.any(~is_fixed & is_at_limit)
        )


class _CurveSearch(NamedTuple):
    """The state of a search for a curve.

    Attributes:
        step: The last Gauss-Newton step, of which a `share` was taken.
        covariance: That of log R0 and log CR, if residuals are independent. It is zero for either
            that is fixed or stopped by a bound.
        steps: How many steps have been taken.
    """

    logs: CurveLogs
    step: CurveLogs
    share: Scalar
    covariance: Float[Array, "2 2"]
    residuals: Float[Array, " year"]
    steps: Array


def _least_squares(
    residuals_at: Callable[[CurveLogs], Array],
    penalty: Callable[[Scalar], Scalar],
    weights: Float[Array, " year"],
    start: CurveLogs,
    lower: CurveLogs,
    upper: CurveLogs,
    is_fixed: Array,
) -> _CurveSearch:
    """Search for log R0 and log CR within bounds by Gauss-Newton, and return where that ends.

    Steps halve whenever they turn back.

    Args:
        residuals_at: Gives each year's residual of log recruits, with 0 for a year that is unused.
        penalty: Gives minus the log of the prior on CR, from log CR.
        weights: 1 for each year that is used, and otherwise 0.
    """
    count = jnp.maximum(weights.sum(), 1.0)

    def improve(search: _CurveSearch) -> _CurveSearch:
        logs = search.logs
        slopes, residuals = jax.jacfwd(lambda at: (residuals_at(at),) * 2, has_aux=True)(logs)
        variance = residuals @ residuals / count + 1e-12
        # The curve is the median of recruitment, but the prior is of the mean's compensation.
        slope, bend = jax.jvp(jax.grad(penalty), (logs[1] + variance / 2,), (jnp.ones(()),))
        gradient = residuals @ slopes / variance + slope * _ON_CR
        hessian = slopes.T @ slopes / variance + jnp.diag(jnp.abs(bend) * _ON_CR + 1e-6)
        is_held = is_fixed | ((logs <= lower) & (gradient > 0)) | ((logs >= upper) & (gradient < 0))
        either_held = is_held[:, None] | is_held[None]
        # The inverse of the 2 by 2 Hessian, over the logs that are free to move.
        (a, b), (_, d) = jnp.where(either_held, np.eye(2), hessian)
        covariance = jnp.where(either_held, 0.0, jnp.array([[d, -b], [-b, a]]) / (a * d - b * b))
        step = -covariance @ gradient
        has_turned = step @ search.step < 0
        share = jnp.where(has_turned, search.share / 2, jnp.minimum(1.5 * search.share, 1.0))
        logs = jnp.clip(logs + share * step / jnp.maximum(jnp.abs(step).max(), 1.0), lower, upper)
        return _CurveSearch(logs, step, share, covariance, residuals, search.steps + 1)

    def goes_on(search: _CurveSearch) -> Array:
        is_moving = jnp.abs(search.step).max() > 1e-11
        return (search.steps == 0) | (is_moving & (search.steps < _MOST_STEPS))

    zeros = jnp.zeros_like(weights)
    first = _CurveSearch(start, jnp.zeros(2), jnp.ones(()), jnp.eye(2), zeros, jnp.zeros((), int))
    return jax.lax.while_loop(goes_on, improve, first)


def _sampling_error(covariance: Array, rho: Scalar, normals: Values) -> CurveLogs:
    """Return errors of log R0 and log CR from two normals, by the covariance's Cholesky factor.

    Autocorrelated residuals say less about R0 than independent ones would, so its variance is
    multiplied by `(1 + rho) / (1 - rho)`.
    """
    r0_sd = jnp.sqrt(covariance[0, 0])
    cr_with_r0 = jnp.where(r0_sd > 0, covariance[0, 1] / jnp.where(r0_sd > 0, r0_sd, 1.0), 0.0)
    cr_alone = jnp.sqrt(jnp.maximum(covariance[1, 1] - cr_with_r0**2, 0.0))
    inflation = jnp.sqrt(jnp.maximum((1 + rho) / (1 - rho), 1.0))
    along_r0 = jnp.stack([inflation * r0_sd, inflation * cr_with_r0]) * normals[0]
    return along_r0 + cr_alone * normals[1] * _ON_CR
