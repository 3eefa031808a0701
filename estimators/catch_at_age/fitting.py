"""Catch-at-age fits to one data set, or to thousands that resemble each other."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimators.catch_at_age.layout import parameter_names
from estimators.catch_at_age.objective import Objective
from estimators.catch_at_age.settings import CatchAtAge
from estimators.catch_at_age.starting import starting_vector
from estimators.data_checks import check_structure
from estimators.optimisers.curvature import difference_hessian, positive_inverse
from estimators.optimisers.interface import Matrix, Status, Vector
from estimators.results import Fit
from operating_models import InputError, Observations, select
from operating_models.batching import map_replicates, replicate_count

SAME_MINIMUM = 1e-3


class WarmStart(eqx.Module):
    """Where fits to similar data sets ended, and the inverse of their mean Hessian there.

    It shortens the search and leaves the objective as it is. Make one with `warm_start`.
    """

    vector: Vector
    covariance: Matrix

    def suits(self, estimator: CatchAtAge) -> bool:
        """Whether `estimator` has as many parameters."""
        return self.vector.shape == (len(parameter_names(estimator)),)


def fit_traced(estimator: CatchAtAge, observations: Observations, start: WarmStart | None) -> Fit:
    """One attempt at one data set, inside compiled code."""
    vector = _starting_vector(estimator, observations) if start is None else start.vector
    return _fit_from(_shared(estimator, start), (observations, vector))


def fit_batch(estimator: CatchAtAge, observations: Observations, start: WarmStart | None) -> Fit:
    """Every data set of a batch. Those that fail from a warm start are tried again cold."""
    if start is None:
        vectors = map_replicates(_starting_vector, estimator, observations)
        return fit_from_starts(estimator, observations, vectors)

    vectors = np.tile(start.vector, (replicate_count(observations), 1))
    fits = map_replicates(_fit_from, _shared(estimator, start), (observations, vectors))
    failed = np.flatnonzero(~fits.converged)
    if failed.size:
        again = fit_batch(estimator, select(observations, failed), None)
        # A local minimum must not hide that the first search found lower ground.
        better = again.converged & ~(again.objective > fits.objective[failed] + SAME_MINIMUM)
        for first, second in zip(jax.tree.leaves(fits), jax.tree.leaves(again), strict=True):
            first[failed[better]] = second[better]
    return fits


def fit_from_starts(estimator: CatchAtAge, observations: Observations, vectors: Any) -> Fit:
    """One attempt at each data set of a batch, each from its own start and curvature."""
    return map_replicates(_fit_from, _shared(estimator, None), (observations, vectors))


def warm_start(estimator: CatchAtAge, pilots: Observations) -> WarmStart | None:
    """A start for data sets like the batch `pilots`, or None if no fit to those converges.

    Averaging over several pilots gives a start and a Hessian that suit a new data set better than
    those of any one.
    """
    if not isinstance(estimator, CatchAtAge):
        raise InputError("only a catch-at-age estimator has a use for a warm start")
    check_structure(estimator.stock, pilots, batched=True)
    fits = fit_batch(estimator, pilots, None)
    usable = np.flatnonzero(fits.converged)
    if not usable.size:
        return None
    return _start_among(estimator, select(pilots, usable), fits.vector[usable])


def start_near(estimator: CatchAtAge, observations: Observations, fitted: Fit) -> WarmStart:
    """A start for problems like the one that `fitted` solved."""
    return _start_among(
        estimator,
        *jax.tree.map(lambda values: np.asarray(values)[None], (observations, fitted.vector)),
    )


def _start_among(estimator: CatchAtAge, observations: Observations, vectors: Any) -> WarmStart:
    hessians, scales = map_replicates(_curvature, estimator, (observations, vectors))
    covariance = _positive_inverse(hessians.mean(axis=0), np.median(scales, axis=0))
    return WarmStart(vectors.mean(axis=0), jax.device_get(covariance))


_positive_inverse = jax.jit(positive_inverse)


def _shared(estimator: CatchAtAge, start: WarmStart | None) -> tuple[CatchAtAge, Any, Any]:
    if start is None:
        return estimator, np.eye(len(parameter_names(estimator))), np.asarray(False)
    return estimator, start.covariance, np.asarray(True)


def _starting_vector(estimator: CatchAtAge, observations: Observations) -> Vector:
    return starting_vector(Objective(estimator, observations))


def _curvature(estimator: CatchAtAge, item: tuple[Observations, Vector]) -> tuple[Matrix, Vector]:
    observations, vector = item
    objective = Objective(estimator, observations)
    box = objective.layout.box(vector)
    return difference_hessian(jax.value_and_grad(objective), vector, box), box.scale


def _fit_from(shared: tuple[CatchAtAge, Matrix, Any], item: tuple[Observations, Vector]) -> Fit:
    (estimator, covariance, trusted), (observations, start) = shared, item
    objective = Objective(estimator, observations)
    box = objective.layout.box(start)
    function = jax.jit(jax.value_and_grad(lambda vector: objective(vector)))
    minimum = estimator.optimiser.minimise(function, start, box, covariance, trusted)

    # A fit that never had a finite objective has no estimates, only its starting values.
    has_estimates = minimum.status != Status.NOT_FINITE.value
    vector = jnp.where(has_estimates, minimum.position, jnp.nan)
    estimates = objective.layout.unpack(vector)
    history = objective.history(estimates)
    return Fit(
        model=estimates.model,
        history=history,
        recruitment_deviations=estimates.recruitment_deviations,
        objective=minimum.value,
        components=objective.components(estimates, history),
        parameter_count=jnp.sum((~box.fixed).astype(int)) + len(observations.indices),
        status=minimum.status,
        largest_gradient=minimum.largest_gradient,
        evaluations=minimum.evaluations,
        vector=vector,
        on_bound=box.on_bound(vector),
        names=parameter_names(estimator),
    )
