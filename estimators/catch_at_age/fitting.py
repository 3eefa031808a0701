"""Catch-at-age fits to one data set, or to thousands that resemble each other."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from estimators.catch_at_age.assumptions import Assumptions
from estimators.catch_at_age.hessians import mean_covariance
from estimators.catch_at_age.layout import outer_places, parameter_names, sd_names_for
from estimators.catch_at_age.programs import (
    Described,
    End,
    Problem,
    can_steer,
    describe,
    problems_of,
    search_from,
    shared_by,
    start_of,
)
from estimators.catch_at_age.starting import BEST_RANKED, size_of
from estimators.likelihoods import by_name
from estimators.optimisers.interface import Matrix, Status, Vector
from estimators.optimisers.quadratic import Correction
from estimators.results import SAME_MINIMUM, Fit, keep_lowest
from estimators.smooth.delta_method import is_unlimited
from operating_models import Observations, select
from operating_models.engine.batching import map_replicates, replicate_count
from operating_models.engine.compiling import briefly, numpy_for

# Multiples of the R0 that the catches suggest, from which to search again.
MANY_SIZES = (0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0)
FEW_SIZES = (1.0, 16.0)
_LARGEST_START = np.log(2.0)  # of log F in a year that is new to a closed loop


class WarmStart(eqx.Module):
    """Where fits to similar data sets ended, and the inverse of their mean Hessian there.

    It shortens the search and leaves the objective as it is. Make one with `warm_start`.

    Attributes:
        steered_covariance: The same for searches that take each F relative to the fish that its
            fleet can reach. None if those were not the quicker way to fit the pilots.
    """

    vector: Vector
    covariance: Matrix
    correction: Correction | None = None
    steered_covariance: Matrix | None = None

    def suits(self, estimator: Assumptions, observations: Observations | None = None) -> bool:
        """Whether `estimator` has as many parameters. A Laplace fit's depend on the data too."""
        same_method = (self.correction is not None) == (estimator.method == "laplace")
        return same_method and self.vector.shape == (len(parameter_names(estimator, observations)),)


def fit_traced(estimator: Assumptions, observations: Observations, start: WarmStart | None) -> Fit:
    """One attempt at one data set, inside compiled code."""
    problem = observations, np.full(len(estimator.leading_names), np.nan)
    vector = start_of(estimator, (problem, BEST_RANKED)) if start is None else start.vector
    end = search_from(shared_by(estimator, observations, start), (problem, vector))[0]
    return _fit_of(estimator, observations, end, describe(estimator, (observations, _vector(end))))


def fit_batch(
    estimator: Assumptions,
    observations: Observations,
    start: WarmStart | None,
    held: Any = None,
    *,
    vectors: Any = None,
) -> Fit:
    """Every data set of a batch. Those that fail are tried again unsteered, and then cold.

    `held` has a row for each, as for `Assumptions.holding`. So has `vectors`, which replaces the
    vector of `start`.
    """
    problems = problems_of(estimator, observations, held)
    if vectors is None and start is not None:
        vectors = np.tile(start.vector, (replicate_count(observations), 1))
    ends = _searches(estimator, problems, start, vectors)
    if start is not None and start.steered_covariance is not None:
        # Steering can lose its way in a stock that has crashed.
        plain = dataclasses.replace(start, steered_covariance=None)
        _mend(ends, lambda rows: _searches(estimator, select(problems, rows), plain, vectors[rows]))
    if vectors is not None:
        _mend(ends, lambda rows: _searches(estimator, select(problems, rows)))
    return _fits(estimator, observations, ends)


def _mend(ends: End, search: Callable[[np.ndarray], End]) -> None:
    """Replace the `ends` that failed with those of another `search` of their rows, if better."""
    if not (failed := np.flatnonzero(ends.minimum.status != Status.CONVERGED.value)).size:
        return
    again = search(failed)
    # A local minimum must not hide that the first search found lower ground.
    better = ~(again.minimum.value > ends.minimum.value[failed] + SAME_MINIMUM)
    better &= again.minimum.status == Status.CONVERGED.value
    for first, second in zip(jax.tree.leaves(ends), jax.tree.leaves(again), strict=True):
        first[failed[better]] = second[better]


def fit_from_size(estimator: Assumptions, observations: Observations, multiple: float) -> Fit:
    """Every data set of a batch, from this multiple of the R0 that its catches suggest."""
    vectors = _starts(estimator, problems_of(estimator, observations), size_of(multiple))
    return fit_from_starts(estimator, observations, vectors)


def fit_from_starts(estimator: Assumptions, observations: Observations, vectors: Any) -> Fit:
    """One attempt at each data set of a batch, each from its own start and curvature."""
    ends = _searches(estimator, problems_of(estimator, observations), None, vectors)
    return _fits(estimator, observations, ends)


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
    cases = observations, fits.vector, corrections
    vector, correction = jax.tree.map(lambda part: part.mean(axis=0), (fits.vector, corrections))
    plain = WarmStart(vector, mean_covariance(estimator, cases), correction)
    if usable.size == 1 or not can_steer(estimator):
        return plain
    # Where fishing is hard, a change to one year grows in the next, and steering can be slower.
    covariance = mean_covariance(estimator, cases, steered=np.asarray(True))
    starts = plain, dataclasses.replace(plain, steered_covariance=covariance)
    problems, vectors = problems_of(estimator, observations), np.tile(vector, (usable.size, 1))

    def cost(start: WarmStart) -> tuple[int, int]:
        ends = _searches(estimator, problems, start, vectors).minimum
        return int(np.sum(~(ends.value < fits.objective + SAME_MINIMUM))), int(
            ends.evaluations.sum()
        )

    return min(starts, key=cost)


def _starts(estimator: Assumptions, problems: Problem, size: Any) -> np.ndarray:
    with briefly():
        return map_replicates(start_of, estimator, (problems, np.full(len(problems[1]), size)))


def _searches(
    estimator: Assumptions, problems: Problem, start: WarmStart | None = None, vectors: Any = None
) -> End:
    if vectors is None:
        vectors = _starts(estimator, problems, BEST_RANKED)
    shared = shared_by(estimator, problems[0], start)
    return map_replicates(search_from, shared, (problems, vectors))[0]


def _vector(end: End) -> Vector:
    """A fit that never had a finite objective has no estimates, only its starting values."""
    has_estimates = end.minimum.status[..., None] != Status.NOT_FINITE.value
    return numpy_for(end).where(has_estimates, end.minimum.position, np.nan)


def _fits(estimator: Assumptions, observations: Observations, ends: End) -> Fit:
    found = map_replicates(describe, estimator, (observations, _vector(ends)))
    return _fit_of(estimator, observations, ends, found)


def _fit_of(estimator: Assumptions, observations: Observations, end: End, found: Described) -> Fit:
    """One or a batch."""
    minimum, vector, estimated, added = end.minimum, _vector(end), ~end.box.fixed, {}
    if end.determinant is not None:
        estimated = estimated[..., outer_places(estimator, observations)]
        added = {"determinant": end.determinant}
    stated, sds = found.population.stated, sd_names_for(estimator, observations)
    names = parameter_names(estimator, observations)
    relative = len(observations.indices) - len(estimator.catchability)
    return Fit(
        model=found.population.model,
        history=found.population.history,
        recruitment_deviations=found.deviations,
        objective=minimum.value,
        components=dict(sorted((by_name(found.terms) | added).items())),
        parameter_count=estimated.astype(int).sum(axis=-1) + relative,
        status=minimum.status,
        largest_gradient=minimum.largest_gradient,
        evaluations=minimum.evaluations,
        vector=vector,
        on_bound=end.box.on_bound(vector) | (~end.box.fixed & is_unlimited(names, vector)),
        names=names,
        standard_deviations={name: value for name, value in stated.items() if name in sds},
        quantities={name: value for name, value in stated.items() if name not in sds},
        correction=end.correction,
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
