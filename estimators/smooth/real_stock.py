"""Intervals and draws for the fit to a real stock, from its curvature or from its posterior."""

import functools
from typing import Any

import jax
import numpy as np

from estimators.conditioning import central
from estimators.interface import Derived, Uncertainty
from estimators.results import Fit
from estimators.smooth.delta_method import Z_95, can_be_zero, scaled_hessian
from operating_models import Observations, select
from operating_models.batching import map_replicates

_STEP = 1e-4


def normal_uncertainty(
    estimator: Any, data: Observations, fitted: Fit, derived: Derived, count: int, seed: int
) -> Uncertainty:
    """By the delta method, with draws from the normal approximation."""
    hessian, free, scale = map(np.asarray, scaled_hessian(estimator, data, fitted))
    if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0):
        problem = "There are no intervals, since the Hessian is not positive definite."
        return Uncertainty(None, None, None, [problem])
    # Independent steps of one standard deviation each. Differences along them give the delta
    # method, and compile in a tenth of the time that derivatives of the reference points take.
    steps = (np.linalg.inv(np.linalg.cholesky(hessian)) * scale * free)[free]
    at = functools.partial(map_replicates, _at_vector, (estimator, data, derived))
    ahead, behind = (at(fitted.vector + size * steps) for size in (_STEP, -_STEP))
    estimates, fish = select(at(fitted.vector[None]), 0)
    slopes, fish_slopes = jax.tree.map(lambda a, b: (a - b) / (2 * _STEP), ahead, behind)
    bounded, lower, upper = np.array(fitted.names)[fitted.on_bound], {}, {}
    for name, value in estimates.items():
        reach = np.nan if name in bounded else Z_95 * np.linalg.norm(slopes[name], axis=0)
        if can_be_zero(name):
            lower[name], upper[name] = np.maximum(value - reach, 0), value + reach
            continue
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            factor = np.exp(np.where(reach == 0, 0, reach / value))
            lower[name], upper[name] = value / factor, value * factor
    normals = np.random.default_rng(seed).standard_normal((count, len(steps)))
    fish = jax.tree.map(
        lambda logs, slope: np.exp(logs + np.tensordot(normals, slope, 1)), fish, fish_slopes
    )
    return Uncertainty(
        lower, upper, estimator.draws_at(data, fitted.vector + normals @ steps, fish), []
    )


def posterior_uncertainty(chains: Any, derived: Derived, count: int) -> Uncertainty:
    """From `Chains`. The `count` draws that are kept are evenly spread over them."""
    estimator, data = chains.estimator, chains.observations
    vectors = chains.vectors.reshape(-1, len(chains.names))
    values = map_replicates(_at_vector, (estimator, data, derived), vectors)[0]
    kept = np.linspace(0, len(vectors) - 1, min(count, len(vectors))).astype(int)
    return Uncertainty(*central(values), estimator.draws_at(data, vectors[kept]), chains.problems())


def _at_vector(shared: tuple[Any, Observations, Derived], vector: Any) -> tuple[Any, Any]:
    estimator, data, derived = shared
    found = estimator.objective(data).population(vector)
    return derived(found.model, found.history) | found.stated, estimator.log_fish(found)
