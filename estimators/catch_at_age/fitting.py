"""Catch-at-age fits to one data set, or to thousands that resemble each other."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimators.catch_at_age.assumptions import Assumptions
from estimators.catch_at_age.layout import outer_count, parameter_names
from estimators.catch_at_age.objective import Objective
from estimators.catch_at_age.starting import BEST_RANKED, size_of, starting_vector
from estimators.laplace.quadratic import Correction
from estimators.laplace.search import minimise_marginal
from estimators.optimisers.curvature import difference_hessian, positive_inverse
from estimators.optimisers.interface import Matrix, Status, Vector
from estimators.results import SAME_MINIMUM, Fit, keep_lowest
from operating_models import Observations, select
from operating_models.batching import map_replicates, replicate_count

# Multiples of the R0 that the catches suggest, from which to search again.
MANY_SIZES = (0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0)
FEW_SIZES = (1.0, 16.0)
_LARGEST_START = np.log(2.0)  # of log F in a year that is new to a closed loop
# The estimator, the covariance and correction of similar problems, and whether to trust those.
_Shared = tuple[Assumptions, Any, Any, Any]
# The data, and the values at which to hold leading parameters.
_Problem = tuple[Observations, Any]


class WarmStart(eqx.Module):
    """Where fits to similar data sets ended, and the inverse of their mean Hessian there.

    It shortens the search and leaves the objective as it is. Make one with `warm_start`.
    """

    vector: Vector
    covariance: Matrix
    correction: Correction | None = None

    def suits(self, estimator: Assumptions, observations: Observations | None = None) -> bool:
        """Whether `estimator` has as many parameters. A Laplace fit's depend on the data too."""
        same_method = (self.correction is not None) == (estimator.method == "laplace")
        return same_method and self.vector.shape == (len(parameter_names(estimator, observations)),)


def fit_traced(estimator: Assumptions, observations: Observations, start: WarmStart | None) -> Fit:
    """One attempt at one data set, inside compiled code."""
    problem = observations, np.full(len(estimator.leading_names), np.nan)
    vector = _starting_vector(estimator, (problem, BEST_RANKED)) if start is None else start.vector
    return _fit_from(_shared(estimator, observations, start), (problem, vector))


def fit_batch(
    estimator: Assumptions,
    observations: Observations,
    start: WarmStart | None,
    held: Any = None,
    *,
    vectors: Any = None,
) -> Fit:
    """Every data set of a batch. Those that fail from a warm start are tried again cold.

    `held` has a row for each, as for `Assumptions.holding`. So has `vectors`, which replaces the
    vector of `start`.
    """
    problems = _problems(estimator, observations, held)
    is_warm = start is not None or vectors is not None
    if not is_warm:
        sizes = np.full(replicate_count(observations), BEST_RANKED)
        vectors = map_replicates(_starting_vector, estimator, (problems, sizes))
    elif vectors is None and start is not None:
        vectors = np.tile(start.vector, (replicate_count(observations), 1))
    fits = map_replicates(_fit_from, _shared(estimator, observations, start), (problems, vectors))
    failed = np.flatnonzero(~fits.converged)
    if is_warm and failed.size:
        data, values = select(problems, failed)
        again = fit_batch(estimator, data, None, values)
        # A local minimum must not hide that the first search found lower ground.
        better = again.converged & ~(again.objective > fits.objective[failed] + SAME_MINIMUM)
        for first, second in zip(jax.tree.leaves(fits), jax.tree.leaves(again), strict=True):
            first[failed[better]] = second[better]
    return fits


def fit_from_size(estimator: Assumptions, observations: Observations, multiple: float) -> Fit:
    """Every data set of a batch, from this multiple of the R0 that its catches suggest."""
    sizes = np.full(replicate_count(observations), size_of(multiple))
    items = _problems(estimator, observations, None), sizes
    return fit_from_starts(
        estimator, observations, map_replicates(_starting_vector, estimator, items)
    )


def fit_from_starts(estimator: Assumptions, observations: Observations, vectors: Any) -> Fit:
    """One attempt at each data set of a batch, each from its own start and curvature."""
    items = _problems(estimator, observations, None), vectors
    return map_replicates(_fit_from, _shared(estimator, observations, None), items)


def _problems(estimator: Assumptions, observations: Observations, held: Any) -> _Problem:
    shape = replicate_count(observations), len(estimator.leading_names)
    return observations, np.full(shape, np.nan) if held is None else held


def start_from_pilots(estimator: Assumptions, pilots: Observations) -> WarmStart | None:
    """A start for data sets like the batch `pilots`, or None if no fit to those converges.

    Averaging over several pilots gives a start and a Hessian that suit a new data set better than
    those of any one. The first is fitted from several stock sizes, and so are the rest if that
    finds a lower minimum.
    """
    measuring = eqx.tree_at(lambda old: old.measure_curvature, estimator, np.asarray(True))
    fits = fit_batch(measuring, pilots, None)
    for rows in np.split(np.arange(len(fits.status)), [1]):
        others = (fit_from_size(measuring, select(pilots, rows), size) for size in FEW_SIZES)
        if not (rows.size and keep_lowest(fits, rows, others).any()):
            break
    return start_among(estimator, pilots, fits)


def start_among(estimator: Assumptions, observations: Observations, fits: Fit) -> WarmStart | None:
    """A start for problems like a batch, from those of its `fits` that converged."""
    if not (usable := np.flatnonzero(fits.converged)).size:
        return None
    observations, fits = select((observations, fits), usable)
    # A curvature that was not measured is left for the search to learn.
    corrections = jax.tree.map(np.nan_to_num, fits.correction)
    items = observations, fits.vector, corrections
    hessians, scales = map_replicates(_curvature, estimator, items)
    covariance = _positive_inverse(hessians.mean(axis=0), np.median(scales, axis=0))
    vector, correction = jax.tree.map(lambda part: part.mean(axis=0), (fits.vector, corrections))
    return WarmStart(vector, jax.device_get(covariance), correction)


_positive_inverse = jax.jit(positive_inverse)


def _shared(estimator: Assumptions, observations: Observations, start: WarmStart | None) -> _Shared:
    if start is not None:
        return estimator, start.covariance, start.correction, np.asarray(True)
    correction = None
    if estimator.method == "laplace":
        size = outer_count(estimator, observations)
        correction = Correction(jnp.zeros(size), jnp.zeros((size, size)))
    covariance = np.eye(len(parameter_names(estimator, observations)))
    return estimator, covariance, correction, np.asarray(False)


def _starting_vector(estimator: Assumptions, item: tuple[_Problem, Any]) -> Vector:
    (observations, held), size = item
    return starting_vector(Objective(estimator.holding(held), observations), size)


def _curvature(estimator: Assumptions, item: tuple[Any, ...]) -> tuple[Matrix, Vector]:
    observations, vector, correction = item
    objective = Objective(estimator, observations)
    box = objective.layout.box(vector)
    hessian = difference_hessian(jax.value_and_grad(objective), vector, box)
    if correction is not None:
        added = correction.spread_over(vector.size, objective.layout.outer)
        hessian += jnp.where(box.fixed[:, None] | box.fixed[None, :], 0.0, added)
    return hessian, box.scale


def _fit_from(shared: _Shared, item: tuple[_Problem, Vector]) -> Fit:
    (estimator, covariance, correction, trusted), ((observations, held), start) = shared, item
    objective = Objective(estimator.holding(held), observations)
    box = objective.layout.box(start)
    if correction is None:
        function = jax.jit(jax.value_and_grad(lambda vector: objective(vector)))
        minimum = estimator.optimiser.minimise(function, start, box, covariance, trusted)
        estimated, added = ~box.fixed, {}
    else:
        guess = covariance, correction, trusted
        minimum, half, correction = minimise_marginal(objective, start, box, guess)
        estimated, added = ~box.fixed[objective.layout.outer], {"determinant": half}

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
        components=objective.components(estimates, history) | added,
        parameter_count=jnp.sum(estimated.astype(int)) + len(observations.indices),
        status=minimum.status,
        largest_gradient=minimum.largest_gradient,
        evaluations=minimum.evaluations,
        vector=vector,
        on_bound=box.on_bound(vector),
        names=parameter_names(estimator, observations),
        standard_deviations=estimates.standard_deviations,
        correction=correction,
    )


def continued_vectors(
    estimator: Assumptions, fits: Fit, before: np.ndarray, catch: Any
) -> np.ndarray:
    """The last estimates. Each new catch starts at its fleet's latest ratio of F to catch."""
    stock, vectors = estimator.stock, np.array(fits.vector)
    places = {name: place for place, name in enumerate(fits.names)}
    latest = len(stock.years) - 1 - np.argmax(before[:, ::-1] > 0, axis=1)
    for replicate, row, fleet in np.argwhere((catch > 0) & (before == 0)):
        then = replicate, latest[replicate, fleet], fleet
        ratio = fits.history.fishing_mortality[then] / before[then] if before[then] else np.inf
        with np.errstate(divide="ignore"):
            log_f = np.minimum(np.log(ratio * catch[replicate, row, fleet]), _LARGEST_START)
        vectors[replicate, places[f"f_{stock.fleet_names[fleet]}[{stock.years[row]}]"]] = log_f
    return vectors
