"""Intervals and draws for the fit to a real stock, from its curvature or from its posterior."""

from typing import Any

import jax
import numpy as np

from estimators.conditioning import central, derived_from
from estimators.interface import Derived, Uncertainty
from estimators.results import Fit
from estimators.smooth.delta_method import Z_95, can_be_zero, holding, is_held, widening
from operating_models import Observations, select

_STEP = 1e-6  # in standard deviations
_MOST_REDRAWS = 200
_MOST_COMPENSATION = 10.0  # above the estimate's log, which leaves recruitment all but constant
_AT_ONCE = 128  # populations, each of which has a whole history


def normal_uncertainty(
    estimator: Any, data: Observations, fitted: Fit, derived: Derived, count: int, seed: int
) -> Uncertainty:
    """By the delta method, with draws from the normal approximation."""
    hessian, free, scale = estimator.hessian_at(data, fitted, at_zero=True)
    if not is_positive_definite(hessian):
        free = free & ~np.asarray(is_held(fitted))
        hessian = holding(hessian, free)
    if not is_positive_definite(hessian):
        problem = "There are no intervals, since the Hessian is not positive definite."
        return Uncertainty(None, None, None, [problem])
    # Independent steps of one standard deviation each. Differences along them give the delta
    # method, and compile in a tenth of the time that derivatives of the reference points take.
    steps = (np.linalg.inv(np.linalg.cholesky(hessian)) * scale * free)[free]
    moved = _at_vectors(
        estimator, data, derived, np.vstack([fitted.vector, fitted.vector + _STEP * steps])
    )
    estimates, fish = select(moved, 0)
    slopes, fish_slopes = jax.tree.map(lambda values: (values[1:] - values[:1]) / _STEP, moved)
    bounded, lower, upper = np.array(fitted.names)[fitted.on_bound & ~free], {}, {}
    wider = widening(fitted)[free]
    for name, value in estimates.items():
        spread = slopes[name].T * (1.0 if name in fitted.standard_deviations else wider)
        reach = np.nan if name in bounded else Z_95 * np.linalg.norm(spread, axis=-1).T
        if can_be_zero(name):
            lower[name], upper[name] = np.maximum(value - reach, 0), value + reach
            continue
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ends = np.multiply.outer([-1, 1], np.where(reach == 0, 0, reach / value))
            ends = compensation_changes(ends, reach / value / Z_95) if name == "CR" else ends
            lower[name], upper[name] = value * np.exp(ends)
    normals = wider * _possible_normals(fitted, wider[:, None] * steps, count, seed)
    fish = jax.tree.map(
        lambda logs, slope: np.exp(logs + np.tensordot(normals, slope, 1)), fish, fish_slopes
    )
    changes = normals @ steps
    for place in np.flatnonzero(np.array(fitted.names) == "CR"):
        sd = np.linalg.norm(wider * steps[:, place])
        changes[:, place] = compensation_changes(changes[:, place], sd)
    return Uncertainty(lower, upper, estimator.draws_at(data, fitted.vector + changes, fish), [])


def compensation_changes(normal: Any, sd: Any) -> Any:
    """Changes in log CR, for `normal` ones of this `sd`.

    Data that show no fall in recruitment rule out a low CR but not a high one. Its log then has a
    large sd, and normal draws of that would give many stocks no compensation at all. The curve is
    linear in 1 / CR, so as the sd goes from 1 to 2 the errors pass over to being normal in that.
    """
    if not (power := min(sd - 1, 1)) > 0:
        return normal
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(np.maximum(-power * normal, -1)) / power, _MOST_COMPENSATION)


def _possible_normals(fitted: Fit, steps: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Multiples of the `steps`, drawn again where they make an Md negative.

    To clip that Md would leave the small R0 that goes with it, and so too few fish.
    """
    generator, vector = np.random.default_rng(seed), np.asarray(fitted.vector)
    limited = np.array([*map(can_be_zero, fitted.names)]) & (vector >= 0)
    normals = generator.standard_normal((count, len(steps)))
    for _ in range(_MOST_REDRAWS):
        if not (is_bad := (vector + normals @ steps)[:, limited].min(axis=1, initial=0) < 0).any():
            break
        normals[is_bad] = generator.standard_normal((is_bad.sum(), len(steps)))
    return normals


def posterior_uncertainty(chains: Any, derived: Derived, count: int) -> Uncertainty:
    """From `Chains`. The `count` draws that are kept are evenly spread over them."""
    estimator, data = chains.estimator, chains.observations
    vectors = chains.vectors.reshape(-1, len(chains.names))
    values = _at_vectors(estimator, data, derived, vectors)[0]
    kept = np.linspace(0, len(vectors) - 1, min(count, len(vectors))).astype(int)
    return Uncertainty(*central(values), estimator.draws_at(data, vectors[kept]), chains.problems())


def is_positive_definite(hessian: np.ndarray) -> bool:
    """By more than the error of its entries, whatever the units of its parameters."""
    if not (np.isfinite(hessian).all() and (np.diag(hessian) > 0).all()):
        return False
    units = np.sqrt(np.diag(hessian))
    return bool(np.all(np.linalg.eigvalsh(hessian / np.outer(units, units)) > 1e-10))


def _at_vectors(estimator: Any, data: Observations, derived: Derived, vectors: Any) -> Any:
    """The quantities of each, and its `log_fish`."""
    parts = []
    for first in range(0, len(vectors), _AT_ONCE):
        found = estimator.populations(data, vectors[first : first + _AT_ONCE])
        parts.append((derived_from(found, derived) | found.stated, estimator.log_fish(found)))
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)
