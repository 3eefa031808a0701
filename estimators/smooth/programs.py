"""The three compiled programs of a smooth fit: its start, its search, and its population.

Compiling is most of the wait for one fit, and each copy of the model adds to it. So whatever else
needs gradients or populations, such as a Hessian or draws, runs these same programs again.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, Scalar

from estimators.arrays import Values
from estimators.interface import WarmStart
from estimators.optimisers.curvature import STEP
from estimators.optimisers.interface import Box, Minimum, Status, Vector
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.optimisers.quadratic import Correction
from estimators.smooth.objective import CurvatureGuess, Described
from operating_models import Observations, select
from operating_models.engine.batching import LastOnly, map_replicates, repeated
from operating_models.engine.compiling import is_unoptimised, without_optimisation
from operating_models.engine.iteration import Iteration

if TYPE_CHECKING:
    from estimators.smooth.interface import SmoothEstimator


class Problem(NamedTuple):
    """A data set, or a batch, and the value at which to hold each entry of the vector, or NaN."""

    observations: Observations
    held: Float[Values, "*replicate parameter"]

    @classmethod
    def free(cls, estimator: SmoothEstimator, observations: Observations) -> Problem:
        """Return the problem in which nothing is held."""
        shape = *observations.catch.shape[:-2], len(estimator.parameters(observations))
        return cls(observations, np.full(shape, np.nan))


class SearchPlan(NamedTuple):
    """What all the searches of a batch have in common."""

    estimator: SmoothEstimator
    guess: CurvatureGuess

    @classmethod
    def of(
        cls, estimator: SmoothEstimator, observations: Observations, start: WarmStart | None = None
    ) -> SearchPlan:
        """Return the plan of searches from a warm `start`, or with None from the data alone.

        Both plans have the same shapes, and so share one compiled program.
        """
        # As arrays, the optimiser's limits can change without compiling again.
        optimiser = jax.tree.map(
            lambda limit: limit if eqx.is_array(limit) else np.asarray(limit), estimator.optimiser
        )
        estimator = eqx.tree_at(lambda old: old.optimiser, estimator, optimiser)
        no, yes = np.asarray(False), np.asarray(True)
        unsteered = no if may_steer(estimator) else None
        if start is None:
            outer = estimator.outer_places(observations)
            correction = None if outer is None else Correction.flat(outer.size)
            identity = np.eye(len(estimator.parameters(observations)))
            return cls(estimator, CurvatureGuess(identity, correction, no, no, unsteered))
        plan = cls(
            estimator, CurvatureGuess(start.covariance, start.correction, yes, yes, unsteered)
        )
        if start.steered_covariance is not None and may_steer(estimator):
            return plan.told(covariance=start.steered_covariance, is_steered=yes)
        return plan

    def told(self, **changes: PyTree) -> SearchPlan:
        """Return the plan with these changes to its `guess`."""
        return self._replace(guess=self.guess._replace(**changes))


class SearchEnd(NamedTuple):
    """Where a search stopped, the box that it searched, and any Laplace correction there.

    Attributes:
        gradients: How many of the joint objective's it took.
    """

    minimum: Minimum
    box: Box
    correction: Correction | None
    gradients: Values


class Derivatives(NamedTuple):
    """The joint objective's gradient at one vector, and the box about that vector.

    Attributes:
        slopes: The Hessian by one-sided differences of the gradient, with a row for each parameter
            moved. All NaN if the objective is not finite.
    """

    slopes: Float[np.ndarray, "parameter parameter"]
    gradient: Float[np.ndarray, " parameter"]
    box: Box


def may_steer(estimator: SmoothEstimator) -> bool:
    """Return whether to compile steering, which does not pay in code that runs only a few times."""
    return estimator.can_steer and not is_unoptimised()


def start_of(estimator: SmoothEstimator, request: tuple[Problem, Scalar]) -> Vector:
    """Return where a problem's search begins, given one of the `restart_values` or else NaN."""
    problem, restart = request
    return estimator.start_for(problem.observations, restart, problem.held)


def search_from(plan: SearchPlan, task: tuple[Problem, Vector]) -> tuple[SearchEnd, LastOnly]:
    """Search for a problem's joint mode, or for a Laplace fit its marginal one.

    Args:
        task: The problem, and the vector at which to begin.

    Returns:
        Where the search ended, and the optimiser's `slopes`. Those are a Hessian only if it is
        `PreconditionedLBFGS.measuring`, as in `derivatives_at`.
    """
    end = search_in_steps(plan, task).run()
    minimum = dataclasses.replace(end.minimum, slopes=None)
    return end._replace(minimum=minimum), LastOnly(end.minimum.slopes)


def search_in_steps(plan: SearchPlan, task: tuple[Problem, Vector]) -> Iteration[SearchEnd]:
    """Return the same search as an iteration. Its steps are small if its guess `is_shared`."""
    (problem, start), guess, optimiser = task, plan.guess, plan.estimator.optimiser
    objective = plan.estimator.objective(problem.observations)
    box = objective.search_box(start).holding(problem.held)
    if guess.correction is not None:
        return objective.marginal_search(start, box, guess).then(
            lambda end: SearchEnd(end.minimum, box, end.correction, end.gradients)
        )
    coordinates = objective.coordinates(jnp.clip(start, box.lower, box.upper), guess.is_steered)
    function = jax.jit(jax.value_and_grad(lambda position: coordinates.value(position)))

    def ended(end: Minimum) -> SearchEnd:
        minimum = dataclasses.replace(end, position=coordinates.vector(end.position))
        return SearchEnd(minimum, box, None, end.evaluations)

    search = function, start, box, jnp.asarray(guess.covariance)
    if guess.is_shared:
        return optimiser.in_steps(*search).then(ended)
    return Iteration.at_once(lambda: ended(optimiser.minimise(*search, guess.is_trusted)))


def describe(estimator: SmoothEstimator, estimate: tuple[Observations, Vector]) -> Described:
    """Return the population and the terms of the objective, for a data set and a vector."""
    observations, vector = estimate
    return estimator.objective(observations).describe(vector)


def described_at(estimator: SmoothEstimator, data: Observations, vectors: Values) -> Described:
    """Return the populations and terms of many vectors for one data set, as a batch."""
    return map_replicates(describe, estimator, (repeated(data, len(vectors)), vectors))


def derivatives_at(
    estimator: SmoothEstimator,
    data: Observations,
    vector: Values,
    step: float = STEP,
    *,
    steered: bool = False,
    with_slopes: bool = True,
) -> Derivatives:
    """Measure the joint objective's derivatives in one data set, with the program that searches.

    Args:
        step: The length of the differences, in units of each parameter's scale.
        steered: Measure them in the objective's steered coordinates.
        with_slopes: If False, only the gradient is taken, and the `slopes` are meaningless.
    """
    optimiser = PreconditionedLBFGS.measuring(step)
    plan = SearchPlan.of(eqx.tree_at(lambda old: old.optimiser, estimator, optimiser), data)
    plan = plan.told(
        is_trusted=np.asarray(not with_slopes),
        is_steered=np.asarray(True) if steered else plan.guess.is_steered,
    )
    # Otherwise this is not the program that searches, and it is seldom run.
    is_apart = plan.guess.correction is not None and not estimator.marginal_search_measures
    plan = plan.told(correction=None) if is_apart else plan
    task = Problem.free(estimator, repeated(data, 1)), np.asarray(vector)[None]
    with without_optimisation(is_unoptimised() or is_apart):
        end, slopes = map_replicates(search_from, plan, task)
    # No slopes are measured where the objective is not finite.
    is_finite = end.minimum.status[0] != Status.NOT_FINITE.value
    gradient, box = select((end.minimum.gradient, end.box), 0)
    return Derivatives(np.where(is_finite, slopes.value, np.nan), gradient, box)


def box_at(estimator: SmoothEstimator, data: Observations, vector: Values) -> Box:
    """Return the bounds, and the scale of each parameter near `vector`."""
    return derivatives_at(estimator, data, vector, with_slopes=False).box
