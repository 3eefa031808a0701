"""Making a warm start from fits to a few typical data sets, the "pilots".

It holds their mean estimates and curvature, from which searches of similar data are short.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from estimators.interface import WarmStart
from estimators.results import SAME_MINIMUM, Fit, keep_lowest
from estimators.smooth.fitting import fit_batch, fit_restarted, search_batch
from estimators.smooth.hessians import mean_covariance
from estimators.smooth.programs import Problem, may_steer
from operating_models import Observations, select

if TYPE_CHECKING:
    from estimators.smooth.interface import SmoothEstimator


def fit_pilots(estimator: SmoothEstimator, pilots: Observations) -> Fit:
    """Fit a batch of pilots, with some care to find their lowest minima.

    The first is searched from several starts. So are the rest, if that finds a lower minimum.
    Each begins from its own data, but all later searches have the curvature of the very first.
    """
    first = select(pilots, slice(1))
    start = start_among(estimator, first, fit_batch(estimator, first, None))
    fits = fit_restarted(estimator, pilots, np.nan, start)
    restarts = estimator.restart_values(thorough=False)
    for rows in np.split(np.arange(len(fits.status)), [1]):
        others = (fit_restarted(estimator, select(pilots, rows), size, start) for size in restarts)
        if not (rows.size and keep_lowest(fits, rows, others).any()):
            break
    return fits


def start_among(
    estimator: SmoothEstimator, observations: Observations, fits: Fit
) -> WarmStart | None:
    """Return a start for data sets like a batch, or None if none of its `fits` converged.

    The mean over several fits gives a vector and a Hessian that suit a new data set better than
    those of any one. If the objective has a `steering`, which is other coordinates to search in,
    the batch is fitted again with and without it, and the better way is kept.
    """
    if not (usable := np.flatnonzero(fits.converged)).size:
        return None
    observations, fits = select((observations, fits), usable)
    # A curvature that was not measured is left for the search to learn.
    fits = dataclasses.replace(fits, correction=jax.tree.map(np.nan_to_num, fits.correction))
    vector, correction = jax.tree.map(
        lambda values: values.mean(axis=0), (fits.vector, fits.correction)
    )
    plain = WarmStart(vector, mean_covariance(estimator, observations, fits), correction)
    if usable.size == 1 or not may_steer(estimator):
        return plain
    # Where fishing is hard, a change to one year grows in the next, and steering can be slower.
    covariance = mean_covariance(estimator, observations, fits, steered=True)
    steered = dataclasses.replace(plain, steered_covariance=covariance)
    problems, vectors = Problem.free(estimator, observations), np.tile(vector, (usable.size, 1))

    def misses_and_evaluations(start: WarmStart) -> tuple[int, int]:
        """Return how many searches from `start` miss their minimum, and their total cost."""
        ends = search_batch(estimator, problems, start, vectors)
        is_missed = ~(ends.minimum.value < fits.objective + SAME_MINIMUM)
        return int(is_missed.sum()), int(ends.gradients.sum())

    return min(plain, steered, key=misses_and_evaluations)
