"""Smooth fits to one data set, or to thousands that resemble each other."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from estimators.arrays import Values
from estimators.interface import WarmStart
from estimators.likelihoods import by_name
from estimators.optimisers.interface import Status, Vector
from estimators.results import SAME_MINIMUM, Fit
from estimators.roles import Role, has_run_off
from estimators.smooth.objective import Described
from estimators.smooth.programs import (
    Problem,
    SearchEnd,
    SearchPlan,
    describe,
    search_from,
    search_in_steps,
    start_of,
)
from operating_models import Observations, select
from operating_models.engine.accelerators import accelerator_for, on_cpu
from operating_models.engine.batching import map_replicates, put, replicate_count
from operating_models.engine.compiling import is_unoptimised, numpy_for, without_optimisation
from operating_models.engine.refilling import iterate_replicates

if TYPE_CHECKING:
    from estimators.smooth.interface import SmoothEstimator


def fit_traced(
    estimator: SmoothEstimator, observations: Observations, start: WarmStart | None
) -> Fit:
    """Make one attempt at one data set, inside compiled code."""
    problem = Problem.free(estimator, observations)
    if start is None:
        vector = start_of(estimator, (problem, jnp.asarray(np.nan, float)))
    else:
        vector = jnp.asarray(start.vector)
    end = search_from(SearchPlan.of(estimator, observations, start), (problem, vector))[0]
    described = describe(estimator, (observations, _estimates(end)))
    return _fit_of(estimator, observations, end, described)


def fit_batch(
    estimator: SmoothEstimator,
    observations: Observations,
    start: WarmStart | None,
    *,
    held: np.ndarray | None = None,
    vectors: Values | None = None,
) -> Fit:
    """Fit every data set of a batch.

    A search that fails from a given start is tried again: first in the plain coordinates, if it
    used the objective's `steering`, and then "cold", from a start that follows from its data alone.

    Args:
        held: For each data set, the value at which to hold each entry of the vector, or NaN.
        vectors: For each data set, where to begin in place of the vector of `start`.
    """
    problems = Problem.free(estimator, observations)
    if held is not None:
        problems = problems._replace(held=held)
    if vectors is None and start is not None:
        vectors = np.tile(start.vector, (replicate_count(observations), 1))
    if vectors is None:
        return _fits(estimator, observations, _cold_searches(estimator, problems))
    ends = search_batch(estimator, problems, start, vectors)
    if start is not None and start.steered_covariance is not None:
        # Steering can lose its way in a stock that has crashed.
        plain = dataclasses.replace(start, steered_covariance=None)
        _retry_failures(
            ends, lambda rows: search_batch(estimator, select(problems, rows), plain, vectors[rows])
        )
    _retry_failures(ends, lambda rows: _cold_searches(estimator, select(problems, rows)))
    return _fits(estimator, observations, ends)


def fit_restarted(
    estimator: SmoothEstimator,
    observations: Observations,
    restart: float,
    start: WarmStart | None = None,
) -> Fit:
    """Fit each data set of a batch from one of the `restart_values`, or with NaN its usual start.

    A search that fails with the curvature of a warm `start` is tried again without.
    """
    problems = Problem.free(estimator, observations)
    vectors = _cold_starts(estimator, problems, restart)
    ends = search_batch(estimator, problems, start, vectors, is_near=False)
    if start is not None:
        _retry_failures(
            ends, lambda rows: search_batch(estimator, select(problems, rows), None, vectors[rows])
        )
    return _fits(estimator, observations, ends)


def fit_from_vectors(
    estimator: SmoothEstimator, observations: Observations, vectors: Values
) -> Fit:
    """Make one attempt at each data set of a batch, from its own row of `vectors`."""
    ends = search_batch(estimator, Problem.free(estimator, observations), None, vectors)
    return _fits(estimator, observations, ends)


def search_batch(
    estimator: SmoothEstimator,
    problems: Problem,
    start: WarmStart | None,
    vectors: Values,
    *,
    is_near: bool = True,
) -> SearchEnd:
    """Search each problem from its row of `vectors`, with the curvature of any warm `start`.

    On a GPU, warm searches share that curvature. The CPU repeats any that fail to converge so.

    Args:
        is_near: Whether the vectors are like the estimates of that start.
    """
    plan = SearchPlan.of(estimator, problems.observations, start)
    plan, tasks = plan if is_near else plan.told(is_near=np.asarray(False)), (problems, vectors)
    if start is None or accelerator_for(len(vectors)) is None:
        return map_replicates(search_from, plan, tasks)[0]
    ends, is_finished = iterate_replicates(search_in_steps, plan.told(is_shared=True), tasks)
    left = np.flatnonzero(~is_finished | (ends.minimum.status != Status.CONVERGED.value))
    if left.size:
        with on_cpu():
            put(ends, left, map_replicates(search_from, plan, select(tasks, left))[0])
    return ends


def _cold_starts(estimator: SmoothEstimator, problems: Problem, restart: float) -> np.ndarray:
    """Return a start for each problem that follows from its data alone."""
    with without_optimisation(is_unoptimised() or not estimator.has_costly_start):
        return map_replicates(start_of, estimator, (problems, np.full(len(problems.held), restart)))


def _cold_searches(estimator: SmoothEstimator, problems: Problem) -> SearchEnd:
    """Search each problem with no help from any other."""
    return search_batch(estimator, problems, None, _cold_starts(estimator, problems, np.nan))


def _retry_failures(ends: SearchEnd, search: Callable[[np.ndarray], SearchEnd]) -> None:
    """Replace the `ends` that failed with those of another `search` of their rows, if better."""
    if not (failed := np.flatnonzero(ends.minimum.status != Status.CONVERGED.value)).size:
        return
    again = search(failed)
    # A local minimum must not hide that the first search reached a lower objective.
    better = ~(again.minimum.value > ends.minimum.value[failed] + SAME_MINIMUM)
    better &= again.minimum.status == Status.CONVERGED.value
    put(ends, failed[better], select(again, np.flatnonzero(better)))


def _estimates(end: SearchEnd) -> Vector:
    """Return the last vector, or NaN if the objective was never finite and so it never moved."""
    has_estimates = end.minimum.status[..., None] != Status.NOT_FINITE.value
    return numpy_for(end).where(has_estimates, end.minimum.position, np.nan)


def _fits(estimator: SmoothEstimator, observations: Observations, ends: SearchEnd) -> Fit:
    """Return the fits of a batch, given where their searches ended."""
    described = map_replicates(describe, estimator, (observations, _estimates(ends)))
    return _fit_of(estimator, observations, ends, described)


def _fit_of(
    estimator: SmoothEstimator, observations: Observations, end: SearchEnd, described: Described
) -> Fit:
    """Build the `Fit` of one data set or of a batch."""
    minimum, vector, module = end.minimum, _estimates(end), numpy_for(end, described)
    model, history, stated, deviations = described.population
    parameters = estimator.parameters(observations)
    roles = tuple(parameters.values())
    components, is_counted = by_name(described.terms), ~end.box.fixed
    if (outer := estimator.outer_places(observations)) is not None:
        is_counted = is_counted[..., outer]
        components[estimator.laplace_component] = minimum.value - sum(components.values())
    is_short = (history.shortfall > 0).any(axis=(-2, -1))
    is_infeasible = is_short & (minimum.status != Status.NOT_FINITE.value)
    sds = {name for name in stated if parameters.get(name) is Role.STANDARD_DEVIATION}
    fitted = Fit(
        model=model,
        history=history,
        recruitment_deviations=module.zeros_like(history.ssb) if deviations is None else deviations,
        objective=minimum.value,
        components=dict(sorted(components.items())),
        parameter_count=is_counted.astype(int).sum(axis=-1),
        status=module.where(is_infeasible, Status.INFEASIBLE.value, minimum.status),
        largest_gradient=minimum.largest_gradient,
        evaluations=minimum.evaluations,
        vector=vector,
        on_bound=end.box.on_bound(vector) | (~end.box.fixed & has_run_off(roles, vector)),
        names=tuple(parameters),
        roles=roles,
        standard_deviations={name: value for name, value in stated.items() if name in sds},
        quantities={name: value for name, value in stated.items() if name not in sds},
        correction=end.correction,
    )
    return estimator.amended(fitted, observations, end.box)
