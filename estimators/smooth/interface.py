"""What such an estimator provides beyond the usual. In return it has errors and a posterior."""

import abc
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Scalar

from estimators.interface import FEATURES, Derived, Estimator, Uncertainty
from estimators.optimisers.interface import Box, Vector
from estimators.results import Fit
from estimators.smooth.delta_method import delta_intervals, scale_at, scaled_hessian
from estimators.smooth.real_stock import normal_uncertainty
from operating_models import History, Observations, OperatingModel
from operating_models.assessed.conditioned import Draws
from operating_models.engine.batching import map_replicates


class Population(NamedTuple):
    """What a parameter vector stands for. `stated` is as in `Fit.stated`."""

    model: OperatingModel
    history: History
    stated: dict[str, Scalar]


class SmoothObjective(eqx.Module):
    """The negative log posterior of one data set. JAX must be able to trace every method."""

    @abc.abstractmethod
    def __call__(self, vector: Vector) -> Scalar:
        """Its value, less constants."""

    @abc.abstractmethod
    def box(self, vector: Vector) -> Box:
        """The bounds, and the scale of each parameter near `vector`."""

    @abc.abstractmethod
    def population(self, vector: Vector) -> Population:
        """The model and history."""

    def straightening(self, vector: Vector, box: Box) -> Any:
        """Helps a sampler along a curved ridge: an object with `shifted(objective, vector)`.

        That returns the parameters that the vector stands for, and the log of the Jacobian, or
        None if volumes are unchanged. It may also have `variants()`, which lists others of the
        same structure for the sampler to choose among.
        """
        return None


class SmoothEstimator(Estimator):
    """An estimator that minimises a `SmoothObjective`."""

    offers = frozenset(FEATURES) - {"warm start", "leave-one-out", "operating model"}
    interval_method = "Intervals are 95%, by the delta method."

    @abc.abstractmethod
    def objective(self, observations: Observations) -> SmoothObjective:
        """That of one data set."""

    @abc.abstractmethod
    def fit_from(self, observations: Observations, vectors: Any) -> Fit:
        """One search of each data set of a batch, each from its own row of `vectors`."""

    def parameter_scale(self, observations: Observations, vector: Any) -> Any:
        return np.asarray(scale_at(self, observations, vector))

    def check_for(self, feature: str) -> None:
        """Refuse a feature that it offers, but not with these settings."""

    def intervals(
        self, observations: Observations, fitted: Fit, derived: Derived
    ) -> dict[str, Array]:
        return delta_intervals(self, observations, fitted, derived)

    def uncertainty(
        self, observations: Observations, fitted: Fit, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        return normal_uncertainty(self, observations, fitted, derived, count, seed)

    def added_derivatives(self, observations: Observations, correction: Any) -> tuple[Any, Any]:
        """What the `correction` of a fit that integrates adds to the gradient and the Hessian."""
        return 0.0, 0.0

    def hessian_at(
        self, observations: Observations, fitted: Fit, at_zero: bool = False
    ) -> tuple[Any, Any, Any]:
        """As `scaled_hessian`, in NumPy arrays. Override it to use code that a fit has compiled."""
        return jax.device_get(scaled_hessian(self, observations, fitted, at_zero))

    def populations(self, observations: Observations, vectors: Any) -> Population:
        """That of each vector, as a batch. It can be overridden for the same reason."""
        return map_replicates(_population, (self, observations), vectors)

    def draws_at(self, observations: Observations, vectors: Any, fish: Any = None) -> Draws | None:
        """The operating model of each vector, with any drawn `fish` in place of its own."""
        return None

    def log_fish(self, population: Population) -> Any:
        """For a batch, logs of the numbers that are better drawn directly than by parameters."""
        return None

    def sampling_problems(self, names: tuple[str, ...], vectors: np.ndarray) -> list[str]:
        """A sentence for each sign, particular to this model, that draws cannot be trusted."""
        return []

    def future_multipliers(
        self, names: tuple[str, ...], vectors: np.ndarray, years: int, seed: int
    ) -> np.ndarray:
        """Future recruitment over its mean, for each of the `[chain, draw]` vectors."""
        return np.ones((*vectors.shape[:2], years))


def smooth(estimator: Estimator, feature: str) -> SmoothEstimator:
    """The estimator, once it is known to have a `feature` that only a smooth one can."""
    estimator.require(feature)
    own = cast(SmoothEstimator, estimator)
    own.check_for(feature)
    return own


def _population(shared: tuple[SmoothEstimator, Observations], vector: Vector) -> Population:
    return shared[0].objective(shared[1]).population(vector)
