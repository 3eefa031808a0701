"""The stock-recruit curve of a fit, which reference points and projections need.

A model whose recruitment has a curve or a mean gives its own. A random walk has neither, so a curve
is fitted afterwards to the estimated recruits and spawners.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.parameters import Parameter
from operating_models import InstantaneousModel, RecruitmentVariation
from operating_models.dynamics.recruitment import CONSTANT_RECRUITMENT, CURVES
from operating_models.stock import Schedule

COMPENSATION = 1.05, 12.0, 4000.0  # least, start and most: a steepness of 0.999
_MOST_STEPS, _MOST_AUTOCORRELATION = 200, 0.95


class Pairs(NamedTuple):
    """Each year's recruits and their parents' SSB. Only some are `is_used` to fit a curve."""

    recruits: Array
    parents: Array
    is_used: Array


class Recruitment(NamedTuple):
    """R0 and CR, and the scatter of recruits about the curve, which is their median.

    Attributes:
        on_bound: Whether R0 is, or an estimated CR is on its lower one.
    """

    logs: Array
    sd: Array
    autocorrelation: Array
    on_bound: Array

    @property
    def variation(self) -> RecruitmentVariation:
        """Of future recruits."""
        return RecruitmentVariation(self.sd, self.autocorrelation, bias_correction=False)


class CurveFit(eqx.Module):
    """How the curve is found.

    Attributes:
        is_own: It is that of the `recruitment_model`.
    """

    compensation_ratio: Parameter
    curve: str = eqx.field(static=True)
    is_own: bool = eqx.field(static=True)

    def model(self, logs: Array, **others: Any) -> InstantaneousModel:
        """From log R0 and log CR."""
        ratio = None if self.curve == "constant" else jnp.exp(logs[1])
        return InstantaneousModel(jnp.exp(logs[0]), ratio, curve=self.curve, **others)

    def own(
        self, name: str, values: Array, sd: Array, first: Schedule, strengths: Any
    ) -> Recruitment:
        """From the two parameters of the recruitment model of this `name`, and its sd."""
        zero, never = jnp.zeros(()), jnp.array(False)
        if self.curve == "constant":
            rho = jnp.tanh(values[1] / 2) if name == "ar1" else zero
            logs = jnp.stack([values[0], zero + np.log(CONSTANT_RECRUITMENT)])
            return Recruitment(logs, sd / jnp.sqrt(1 - rho**2), rho, never)
        idle = jnp.zeros(len(first.killed))
        dynamics = self.model(jnp.ones(2), density_dependence=strengths).dynamics(first)
        dynamics = dataclasses.replace(dynamics, curve=CURVES[self.curve](*jnp.exp(values)))
        year = dynamics.step(dynamics.equilibrium(first, idle), first, idle, 1.0)[1]
        logs = jnp.log(jnp.stack([year.recruits, year.ssb / year.recruits])) + values[
            0
        ] * np.arange(2.0)
        return Recruitment(logs, sd, zero, never)

    def fitted(self, pairs: Pairs, first: Schedule, strengths: Any, normals: Array) -> Recruitment:
        """By least squares on logs, moved by so many `normals` of its own sampling error."""
        weights, treatment = pairs.is_used.astype(float), self.compensation_ratio
        count, logs = jnp.maximum(weights.sum(), 1.0), jnp.log(pairs.recruits)
        least, most = treatment.bounds(COMPENSATION[0])
        ends = jnp.log(jnp.stack([least, jnp.minimum(most, jnp.maximum(COMPENSATION[2], least))]))
        level = weights @ logs / count
        # Recruits often show no levelling off. R0 is then kept within the year classes seen.
        seen = jnp.where(pairs.is_used, logs, level)
        lower, upper = jnp.stack([seen.min(), ends[0]]), jnp.stack([seen.max(), ends[1]])
        is_fixed = (lower == upper) | np.array([False, self.curve == "constant"])

        def deviations(at: Array) -> tuple[Array, Array]:
            curve = self.model(at, density_dependence=strengths).dynamics(first).curve
            found = weights * (logs - jnp.log(curve(pairs.parents)))
            return found, found

        def penalty(log_ratio: Array) -> Array:
            prior = treatment.prior
            return 0 * log_ratio if prior is None else prior.penalty(jnp.exp(log_ratio))

        def improve(carried: Any) -> Any:
            """Gauss-Newton, with steps that halve whenever they turn back."""
            at, last, share, _, _, steps = carried
            slopes, found = jax.jacfwd(deviations, has_aux=True)(at)
            variance = found @ found / count + 1e-12
            # The curve is the median of recruitment, but the prior is of the mean's compensation.
            slope, bend = jax.jvp(jax.grad(penalty), (at[1] + variance / 2,), (jnp.ones(()),))
            gradient = found @ slopes / variance + slope * np.arange(2.0)
            is_held = is_fixed | ((at <= lower) & (gradient > 0)) | ((at >= upper) & (gradient < 0))
            hessian = slopes.T @ slopes / variance + jnp.diag(jnp.abs(bend) * np.arange(2.0) + 1e-6)
            (a, b), (_, d) = jnp.where(is_held[:, None] | is_held[None], np.eye(2), hessian)
            inverse = jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)
            inverse = jnp.where(is_held[:, None] | is_held[None], 0.0, inverse)
            step = -inverse @ gradient
            share = jnp.where(step @ last < 0, share / 2, jnp.minimum(1.5 * share, 1.0))
            new = jnp.clip(at + share * step / jnp.maximum(jnp.abs(step).max(), 1.0), lower, upper)
            return new, step, share, inverse, found, steps + 1

        start = jnp.stack([level, jnp.log(treatment.first(COMPENSATION[1], COMPENSATION[0]))])
        at, _, _, covariance, found, _ = jax.lax.while_loop(
            lambda own: (own[5] == 0) | ((jnp.abs(own[1]).max() > 1e-11) & (own[5] < _MOST_STEPS)),
            improve,
            (start, jnp.zeros(2), jnp.ones(()), jnp.eye(2), 0 * logs, jnp.zeros((), int)),
        )
        squares = found @ found + 1e-12
        rho = jnp.clip(
            found[1:] @ found[:-1] / squares, -_MOST_AUTOCORRELATION, _MOST_AUTOCORRELATION
        )
        # Autocorrelated deviations say less about the curve than independent ones would.
        first_sd = jnp.sqrt(covariance[0, 0])
        shared = jnp.where(
            first_sd > 0, covariance[0, 1] / jnp.where(first_sd > 0, first_sd, 1.0), 0.0
        )
        rest = jnp.sqrt(jnp.maximum(covariance[1, 1] - shared**2, 0.0))
        inflation = jnp.sqrt(jnp.maximum((1 + rho) / (1 - rho), 1.0))
        moved = jnp.stack([inflation * first_sd, inflation * shared]) * normals[0]
        moved += rest * normals[1] * np.arange(2.0)
        on_bound = jnp.any(~is_fixed & ((at <= lower) | ((at >= upper) & (np.arange(2) == 0))))
        logs = jnp.clip(at + moved, lower, upper)
        return Recruitment(logs, jnp.sqrt(squares / count), rho, on_bound)
