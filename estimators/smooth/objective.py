"""The function that a smooth estimator minimises, and the population behind it."""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from estimators.arrays import Values
from estimators.likelihoods import Terms
from estimators.optimisers.interface import Box, Minimum, Vector
from estimators.optimisers.quadratic import Correction
from operating_models import History, OperatingModel
from operating_models.engine.iteration import Iteration

ObjectiveT = TypeVar("ObjectiveT", bound="SmoothObjective")


class EstimatedPopulation(NamedTuple):
    """The stock that a parameter vector stands for.

    Attributes:
        stated: Further estimates to report, by name, such as a catchability or an sd.
        recruitment_deviations: Log recruits less the curve's. None if the model has none.
    """

    model: OperatingModel
    history: History
    stated: dict[str, Scalar]
    recruitment_deviations: Float[Array, " year"] | None = None


class Described(NamedTuple):
    """The population that a vector stands for, and the terms of the objective there."""

    population: EstimatedPopulation
    terms: Terms


class CurvatureGuess(NamedTuple):
    """What a search is told of the curvature before it starts.

    Attributes:
        covariance: An inverse Hessian of the objective.
        correction: How the log determinant of a Laplace fit varies. None for the joint mode.
        is_trusted: Whether those are from similar problems. If not, the search measures its own.
        is_near: Whether the search also starts near where those problems ended.
        is_steered: Whether to search in the quicker coordinates of the objective's `steering`,
            which the `covariance` then has too. None leaves steering out of the program.
        is_shared: Many searches run side by side, as for `Optimiser.unlearnt`.
    """

    covariance: Float[Values, "parameter parameter"]
    correction: Correction | None
    is_trusted: Bool[Values, ""]
    is_near: Bool[Values, ""]
    is_steered: Bool[Values, ""] | None
    is_shared: bool = False


class MarginalMinimum(NamedTuple):
    """Where a Laplace fit ended.

    Attributes:
        correction: How the term that integrating adds to the objective varies there.
        gradients: How many of the joint objective's its searches for the mode took.
    """

    minimum: Minimum
    correction: Correction
    gradients: Array


class Coordinates(NamedTuple):
    """An objective as a function of a search's position, and the parameters at a position."""

    value: Callable[[Vector], Scalar]
    vector: Callable[[Vector], Vector]


class SmoothObjective(eqx.Module):
    """The negative log posterior of one data set. JAX must be able to trace every method.

    A subclass needs `population` and `components`, and `box` if its parameters have bounds. The
    other methods are optional: they make it quicker, or integrate some parameters out.

    Attributes:
        is_explicit: It solves no equation, such as for the F that takes a catch. Its exact Hessian
            can then be found in a quicker way, which would otherwise be wrong.
    """

    is_explicit: ClassVar[bool] = False

    @abc.abstractmethod
    def population(self, vector: Vector) -> EstimatedPopulation:
        """Return the model and the history that `vector` stands for."""

    @abc.abstractmethod
    def components(self, vector: Vector) -> dict[str, Scalar]:
        """Return the terms of the objective by name, less constants. Masked data add nothing."""

    def box(self, vector: Vector) -> Box:
        """Return the bounds, and the scale of each parameter near `vector`."""
        return Box.around(vector)

    def __call__(self, vector: Vector) -> Scalar:
        """Return the sum of the components."""
        return sum(self.components(vector).values(), jnp.zeros(()))

    def describe(self, vector: Vector) -> Described:
        """Return the population and the terms. Override it to run the dynamics once for both."""
        terms: Terms = {(name,): value[None] for name, value in self.components(vector).items()}
        return Described(self.population(vector), terms)

    def search_box(self, start: Vector) -> Box:
        """Return the bounds and scales of a search from `start`.

        A parameter has diverged if it ends far from the box's origin, which by default is `start`.
        Override this if that may itself be far out.
        """
        return self.box(start)

    def steering(self, vector: Vector, is_wanted: Bool[Values, ""]) -> "Steering[Self]":
        """Return coordinates for a quicker search from `vector`, if the estimator `can_steer`."""
        raise NotImplementedError

    def straightening(self, vector: Vector, box: Box) -> "Straightening[Self] | None":
        """Return coordinates that help a sampler along a curved ridge through the mode `vector`.

        With None, the default, it samples the parameters as they are.
        """
        return None

    def coordinates(self, start: Vector, is_steered: Bool[Values, ""] | None) -> Coordinates:
        """Return those of a search from `start`: the usual ones, or those of its `steering`."""
        if is_steered is None:
            return Coordinates(self, lambda position: position)
        steering = self.steering(start, is_steered)
        return Coordinates(partial(steering.value, self), partial(steering.vector, self))

    def marginal_search(
        self, start: Vector, box: Box, guess: CurvatureGuess
    ) -> Iteration[MarginalMinimum]:
        """Return the search for a Laplace fit, if the estimator has `outer_places`."""
        raise NotImplementedError

    def conditional_covariance(self, vector: Vector) -> Callable[[Vector], Vector] | None:
        """Return the product with the inverse Hessian in the integrated parameters alone.

        That product ignores the other entries, and is zero there. With None, the default, standard
        errors come from the whole Hessian, which takes longer.
        """
        return None


class Steering(eqx.Module, Generic[ObjectiveT]):
    """Coordinates in which similar data sets have more nearly the same curvature.

    They have the same bounds and minimum as the usual ones, and equal those at the search's start.
    """

    @abc.abstractmethod
    def value(self, objective: ObjectiveT, position: Vector) -> Scalar:
        """Return the objective at a `position` in these coordinates."""

    @abc.abstractmethod
    def vector(self, objective: ObjectiveT, position: Vector) -> Vector:
        """Return the parameters that a `position` in these coordinates stands for."""


class Straightening(eqx.Module, Generic[ObjectiveT]):
    """Coordinates in which a posterior is nearer to a normal, and so quicker to sample."""

    @abc.abstractmethod
    def shifted(self, objective: ObjectiveT, vector: Vector) -> tuple[Vector, Scalar | None]:
        """Return the parameters that a sampler's `vector` stands for, and the log of the Jacobian.

        That log is None if volumes are unchanged.
        """

    def variants(self) -> Sequence[Self]:
        """Return other such coordinates, with arrays of the same shapes, for a sampler to try."""
        return []
