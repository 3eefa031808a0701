"""The three programs of a catch-at-age fit: its start, its search, and its population.

Compiling is most of the wait for one fit, and each copy of the model adds to it. So whatever else
needs gradients or populations, such as a Hessian or draws, runs these same programs again.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from estimators.catch_at_age.assumptions import Assumptions
from estimators.catch_at_age.laplace.search import minimise_marginal
from estimators.catch_at_age.layout import outer_places, parameter_names
from estimators.catch_at_age.objective import Objective
from estimators.catch_at_age.starting import starting_vector
from estimators.catch_at_age.steering import Steering
from estimators.likelihoods import Terms
from estimators.optimisers.curvature import STEP
from estimators.optimisers.interface import Box, Minimum, Status, Vector
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.optimisers.quadratic import Correction
from estimators.smooth.interface import Population
from operating_models import Observations, select
from operating_models.engine.batching import LastOnly, map_replicates, repeated, replicate_count
from operating_models.engine.compiling import briefly, is_brief

# The data, and the values at which to hold leading parameters.
Problem = tuple[Observations, Any]


class Shared(NamedTuple):
    """What all the searches of a batch have in common.

    Attributes:
        trusted: Whether the `covariance` and `correction` are those of similar problems.
        steered: Whether to search in the coordinates of a `Steering`, which the covariance then
            has too. None leaves that out of the program.
    """

    estimator: Assumptions
    covariance: Any
    correction: Correction | None
    trusted: Any
    steered: Any


class End(NamedTuple):
    """Where a search stopped.

    Attributes:
        determinant: Half the log determinant of a Laplace fit. Like `correction`, None otherwise.
    """

    minimum: Minimum
    box: Box
    determinant: Array | None
    correction: Correction | None


class Described(NamedTuple):
    """What a vector stands for."""

    population: Population
    deviations: Array
    terms: Terms


def start_of(estimator: Assumptions, item: tuple[Problem, Any]) -> Vector:
    """From the data alone, and a `size` as for `starting_vector`."""
    (observations, held), size = item
    return starting_vector(Objective(estimator.holding(held), observations), size)


def search_from(shared: Shared, item: tuple[Problem, Vector]) -> tuple[End, LastOnly]:
    """For the joint mode, or with a correction for the minimum of the Laplace approximation.

    The second part has the `slopes` of the minimum.
    """
    (estimator, covariance, correction, trusted, steered), ((data, held), start) = shared, item
    objective = Objective(estimator.holding(held), data)
    box = objective.layout.box(start, objective.layout.suggested_recruits())
    if correction is not None:
        found = minimise_marginal(objective, start, box, (covariance, correction, trusted))
        return End(found[0], box, *found[1:]), LastOnly(None)
    steering = None
    if steered is not None:
        steering = Steering.at(objective, jnp.clip(start, box.lower, box.upper), steered)

    def value(position: Vector) -> Scalar:
        return objective(position) if steering is None else steering.objective(objective, position)

    function = jax.jit(jax.value_and_grad(value))
    end = estimator.optimiser.minimise(function, start, box, covariance, trusted)
    vector = end.position if steering is None else steering.vector(objective, end.position)
    minimum = dataclasses.replace(end, position=vector, slopes=None)
    return End(minimum, box, None, None), LastOnly(end.slopes)


def describe(estimator: Assumptions, item: tuple[Observations, Vector]) -> Described:
    """Its population and the terms of its objective."""
    objective = Objective(estimator, item[0])
    estimates = objective.layout.unpack(item[1])
    history = objective.history(estimates)
    return Described(
        Population(estimates.model, history, estimates.stated),
        estimates.recruitment_deviations,
        objective.terms(estimates, history),
    )


def can_steer(estimator: Assumptions) -> bool:
    """It is not worth the longer compiling for code that runs only a few times."""
    return estimator.method == "mode" and not is_brief()


def shared_by(estimator: Assumptions, observations: Observations, start: Any = None) -> Shared:
    """Given any `WarmStart`. All shapes are the same without one, and so is the program."""
    limits = jax.tree.map(np.asarray, estimator.optimiser)
    estimator = eqx.tree_at(lambda old: old.optimiser, estimator, limits)
    no, yes = np.asarray(False), np.asarray(True)
    steered = no if can_steer(estimator) else None
    if start is not None and start.steered_covariance is not None and can_steer(estimator):
        return Shared(estimator, start.steered_covariance, None, yes, yes)
    if start is not None:
        return Shared(estimator, start.covariance, start.correction, yes, steered)
    correction: Any = None
    if estimator.method == "laplace":
        size = outer_places(estimator, observations).size
        correction = Correction(*map(np.zeros, (size, (size, size))))  # type: ignore[arg-type]
    covariance = np.eye(len(parameter_names(estimator, observations)))
    return Shared(estimator, covariance, correction, no, steered)


def problems_of(estimator: Assumptions, observations: Observations, held: Any = None) -> Problem:
    """For a batch. Nothing is held if `held` is None."""
    shape = replicate_count(observations), len(estimator.leading_names)
    return observations, np.full(shape, np.nan) if held is None else held


def measured_at(
    estimator: Assumptions, data: Observations, vector: Any, step: float = STEP, **changes: Any
) -> tuple[Any, Box, Any]:
    """The slopes of the joint objective's gradient in one data set, the box, and that gradient.

    `changes` are to what searches share.
    """
    measuring = eqx.tree_at(
        lambda old: old.optimiser, estimator, PreconditionedLBFGS.measuring(step)
    )
    shared = shared_by(measuring, data)._replace(correction=None, **changes)
    items = problems_of(estimator, repeated(data, 1)), np.asarray(vector)[None]
    # For a Laplace fit this is not the program that searches, and it is seldom run.
    with briefly(is_brief() or estimator.method == "laplace"):
        end, slopes = map_replicates(search_from, shared, items)
    # No slopes are measured where the objective is not finite.
    is_finite = end.minimum.status[0] != Status.NOT_FINITE.value
    box, gradient = select((end.box, end.minimum.gradient), 0)
    return np.where(is_finite, slopes.value, np.nan), box, gradient


def box_at(estimator: Assumptions, data: Observations, vector: Any) -> Box:
    """The bounds, and the scale of each parameter near `vector`."""
    return measured_at(estimator, data, vector, trusted=np.asarray(True))[1]


def described_at(estimator: Assumptions, data: Observations, vectors: np.ndarray) -> Described:
    """Each vector of one data set."""
    return map_replicates(describe, estimator, (repeated(data, len(vectors)), vectors))
