"""Intervals and draws for the fit to a real stock, from its curvature or from its posterior."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from estimators.conditioning import central, derived_from
from estimators.features import Derived, Uncertainty
from estimators.results import Fit
from estimators.roles import Role
from estimators.smooth.delta_method import widening
from estimators.smooth.hessians import (
    Z_95,
    central_hessian,
    identity_where_held,
    is_positive_definite,
)
from estimators.smooth.programs import described_at
from operating_models import Observations, select

if TYPE_CHECKING:
    from estimators.mcmc.chains import Chains
    from estimators.smooth.interface import SmoothEstimator

_STEP = 1e-6  # in standard deviations
_MOST_REDRAWS = 200
_MOST_COMPENSATION = 10.0  # above the estimate's log, which leaves recruitment all but constant
_AT_ONCE = 128  # populations, each of which has a whole history


class _Outputs(NamedTuple):
    """The quantities that follow from some vectors, and the estimator's `log_fish` at each."""

    quantities: dict[str, np.ndarray]
    log_fish: PyTree[np.ndarray]


def normal_uncertainty(
    estimator: SmoothEstimator,
    data: Observations,
    fitted: Fit,
    derived: Derived,
    count: int,
    seed: int,
) -> Uncertainty:
    """Return intervals by the delta method, and `count` draws from the normal approximation.

    A parameter that is taken as known on its bound has NaN for both ends.
    """
    hessian, free, scale = central_hessian(estimator, data, fitted, at_zero=True)
    if not is_positive_definite(hessian):
        free = free & ~np.asarray(fitted.stopped_by_bound)
        hessian = identity_where_held(hessian, free)
    if not is_positive_definite(hessian):
        problem = "There are no intervals, since the Hessian is not positive definite."
        return Uncertainty(None, None, None, [problem])
    # Independent steps of one standard deviation each. Differences along them give the delta
    # method, and compile in a tenth of the time that derivatives of the reference points take.
    steps = (np.linalg.inv(np.linalg.cholesky(hessian)) * scale * free)[free]
    vectors = np.vstack([fitted.vector, fitted.vector + _STEP * steps])
    outputs = _outputs_at(estimator, data, derived, vectors)
    estimates = select(outputs, 0)
    slopes = jax.tree.map(lambda values: (values[1:] - values[:1]) / _STEP, outputs)

    bounded, wider = np.array(fitted.names)[fitted.on_bound & ~free], widening(fitted)[free]
    lower, upper = {}, {}
    for name, value in estimates.quantities.items():
        spread = slopes.quantities[name].T * (1.0 if name in fitted.standard_deviations else wider)
        reach = np.nan if name in bounded else Z_95 * np.linalg.norm(spread, axis=-1).T
        lower[name], upper[name] = _interval(fitted.role_of(name), value, reach)

    normals = wider * _possible_normals(fitted, wider[:, None] * steps, count, seed)
    fish = jax.tree.map(
        lambda logs, slope: np.exp(logs + np.tensordot(normals, slope, 1)),
        estimates.log_fish,
        slopes.log_fish,
    )
    changes = normals @ steps
    for place in np.flatnonzero(fitted.has_role(Role.COMPENSATION)):
        sd = np.linalg.norm(wider * steps[:, place])
        changes[:, place] = _compensation_changes(changes[:, place], float(sd))
    return Uncertainty(lower, upper, estimator.draws_at(data, fitted.vector + changes, fish), [])


def posterior_uncertainty(chains: Chains, derived: Derived, count: int) -> Uncertainty:
    """Return the posterior's central intervals, and `count` draws spread evenly over the chains."""
    estimator, data = chains.estimator, chains.observations
    vectors = chains.vectors.reshape(-1, len(chains.names))
    values = _outputs_at(estimator, data, derived, vectors).quantities
    kept = np.linspace(0, len(vectors) - 1, min(count, len(vectors))).astype(int)
    return Uncertainty(*central(values), estimator.draws_at(data, vectors[kept]), chains.problems())


def _interval(
    role: Role, value: np.ndarray, reach: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a quantity's interval, given 1.96 standard errors as its `reach`.

    It is symmetric on the log scale for a positive quantity, and skewed further for a poorly
    known compensation ratio.
    """
    if not role.is_log:
        return np.maximum(value - reach, role.limits.get("at_least", -np.inf)), value + reach
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        log_changes = np.multiply.outer([-1, 1], np.where(reach == 0, 0, reach / value))
        if role is Role.COMPENSATION:
            log_changes = _compensation_changes(log_changes, float(reach / value / Z_95))
        lower, upper = value * np.exp(log_changes)
    return lower, upper


def _compensation_changes(normal: np.ndarray, sd: float) -> np.ndarray:
    """Return the changes in log CR that take the place of `normal` ones of this `sd`.

    Data that show no fall in recruitment rule out a low CR but not a high one. Its log then has a
    large sd, and normal draws of that would give many stocks no compensation at all. The curve is
    linear in 1 / CR, so as the sd goes from 1 to 2 the errors pass over to being normal in that.
    """
    if not (power := min(sd - 1, 1)) > 0:
        return normal
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(np.maximum(-power * normal, -1)) / power, _MOST_COMPENSATION)


def _possible_normals(
    fitted: Fit, steps: Float[np.ndarray, "step parameter"], count: int, seed: int
) -> Float[np.ndarray, "draw step"]:
    """Draw normal multiples of the `steps`, redrawing any that make an Md or its like negative.

    To clip a negative Md (density-dependent mortality) would leave the small R0 that goes with it,
    and so too few fish.
    """
    generator, vector = np.random.default_rng(seed), np.asarray(fitted.vector)
    limited = fitted.has_role(Role.NON_NEGATIVE) & (vector >= 0)
    normals = generator.standard_normal((count, len(steps)))
    for _ in range(_MOST_REDRAWS):
        if not (is_bad := (vector + normals @ steps)[:, limited].min(axis=1, initial=0) < 0).any():
            break
        normals[is_bad] = generator.standard_normal((is_bad.sum(), len(steps)))
    return normals


def _outputs_at(
    estimator: SmoothEstimator, data: Observations, derived: Derived, vectors: np.ndarray
) -> _Outputs:
    """Return what follows from each vector, with only a few histories in memory at once."""
    blocks = []
    for first in range(0, len(vectors), _AT_ONCE):
        populations = described_at(estimator, data, vectors[first : first + _AT_ONCE]).population
        quantities = derived_from(populations, derived) | jax.device_get(populations.stated)
        blocks.append(_Outputs(quantities, estimator.log_fish(populations)))
    return jax.tree.map(lambda *values: np.concatenate(values), *blocks)
