"""An estimator that minimises a smooth function of a parameter vector.

It writes its parameters, its start and its objective. In return it has batches, warm starts,
restarts, refits in a closed loop, standard errors, profiles, jitter and posterior sampling.
"""

import abc
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from estimators.arrays import Values
from estimators.features import (
    Derived,
    Jittering,
    Predicting,
    Profiling,
    Restarting,
    Traceable,
    Uncertainty,
    WarmStarting,
    WithIntervals,
    WithUncertainty,
)
from estimators.interface import FEATURES, Estimator, WarmStart
from estimators.optimisers.interface import Box, Optimiser, Vector
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.results import Fit
from estimators.roles import Role, natural_values
from estimators.smooth import fitting
from estimators.smooth.delta_method import delta_intervals
from estimators.smooth.objective import EstimatedPopulation, SmoothObjective
from estimators.smooth.real_stock import normal_uncertainty
from estimators.smooth.warm_starts import fit_pilots, start_among
from operating_models import InputError, Observations
from operating_models.assessed.conditioned import Draws
from operating_models.engine.batching import repeated, stacked
from operating_models.engine.compiling import compiled

# Multiples of the stock's starting size, from which to search again.
MANY_SIZES = (0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0)
FEW_SIZES = (1.0, 16.0)


class SmoothEstimator(
    Traceable,
    WarmStarting,
    Restarting,
    Jittering,
    Profiling,
    Predicting,
    WithIntervals,
    WithUncertainty,
):
    """An estimator that minimises a `SmoothObjective`.

    A subclass needs a `stock`, `parameters`, `start` and `objective`.

    Attributes:
        has_costly_start: Finding its start takes as long as a search, and so is compiled as fully.
        marginal_search_measures: Its `marginal_search` can give the joint objective's Hessian, as
            `PreconditionedLBFGS.measuring` does, which spares compiling another program.
        laplace_component: The name in `Fit.components` of what integrating adds to the objective.
    """

    optimiser: Optimiser = eqx.field(default=PreconditionedLBFGS(), kw_only=True)

    provides = frozenset({"curvature", "posterior"})
    interval_method = "Intervals are 95%, by the delta method."
    has_costly_start: ClassVar[bool] = False
    marginal_search_measures: ClassVar[bool] = False
    laplace_component: ClassVar[str] = "determinant"

    # What every smooth estimator writes.

    @abc.abstractmethod
    def parameters(self, observations: Observations) -> dict[str, Role]:
        """Return the name and the role of each entry of the vector, in order.

        They may depend on which series the data have, but not on their values: it can be a batch.
        """

    @abc.abstractmethod
    def start(self, observations: Observations) -> Vector:
        """Return the vector at which a search of one data set begins. It is traced by JAX."""

    @abc.abstractmethod
    def objective(self, observations: Observations) -> SmoothObjective:
        """Return the function to minimise for one data set."""

    # How it searches, if the defaults do not suit.

    def restart_values(self, *, thorough: bool) -> tuple[float, ...]:
        """Return a number for each further search, which `start_for` turns into its start."""
        return MANY_SIZES if thorough else FEW_SIZES

    def start_for(self, observations: Observations, restart: Scalar, held: Values) -> Vector:
        """Return the start of a restart or of a profile. JAX must be able to trace it.

        Args:
            restart: One of the `restart_values`, or NaN for the usual start. By default it
                multiplies the parameter that sizes the stock, or else the first.
            held: The value at which the search will hold each entry of the vector, or NaN.
        """
        size = np.argmax([role.sizes_stock for role in self.parameters(observations).values()])
        vector = jnp.asarray(self.start(observations), float)
        vector = vector.at[size].add(jnp.nan_to_num(jnp.log(restart)))
        return jnp.where(jnp.isnan(held), vector, held)

    def continued(self, fits: Fit, before: Observations, now: Observations) -> np.ndarray:
        """Return the vectors from which a loop refits, given its `fits` to the data `before`."""
        return np.array(fits.vector)

    @property
    def can_steer(self) -> bool:
        """Whether its objective has a `steering`: other coordinates that shorten a warm search."""
        return False

    def outer_places(self, observations: Observations) -> np.ndarray | None:
        """Return the places in the vector that a Laplace fit does not integrate out.

        It is None for a fit of the joint mode. Otherwise the objective has `marginal_search`.
        """
        return None

    def amended(self, fitted: Fit, observations: Observations, box: Box) -> Fit:
        """Return a fit, or a batch, with any correction that is this estimator's own to make."""
        return fitted

    # Its draws, if the defaults do not suit.

    def check_for(self, feature: str) -> None:
        """Refuse a feature that it offers, but not with these settings."""

    def log_fish(self, populations: EstimatedPopulation) -> PyTree[np.ndarray]:
        """Return the logs of any numbers of fish to draw directly, or None if there are none.

        Data can fix such numbers, as of recruits, far better than the parameters behind them.
        `draws_at` then receives the drawn numbers as its `fish`.
        """
        return None

    def draws_at(
        self, observations: Observations, vectors: Values, fish: PyTree[np.ndarray] = None
    ) -> Draws | None:
        """Return each vector's model, F and recruitment multipliers, or None if it gives no draws.

        Any drawn `fish`, as `log_fish` chose them, replace those that the vectors imply.
        """
        return None

    def sampling_problems(self, names: tuple[str, ...], vectors: np.ndarray) -> list[str]:
        """Return a sentence for each sign, in this model alone, that draws cannot be trusted."""
        return []

    def future_multipliers(
        self, names: tuple[str, ...], vectors: np.ndarray, years: int, seed: int
    ) -> Float[np.ndarray, "chain draw year"]:
        """Return future recruitment over its mean, for each of the `[chain, draw]` vectors.

        `years` is how many to draw. By default recruitment does not vary, so all are 1.
        """
        return np.ones((*vectors.shape[:2], years))

    # What follows for all of them.

    def fit_many(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        return fitting.fit_batch(self, observations, start)

    def fit_traced(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        """Return the fit to one data set, in a form that JAX can compile within other code."""
        return fitting.fit_traced(self, observations, start)

    def fit_from(self, observations: Observations, vectors: Values) -> Fit:
        """Return a batch of fits, each searched from its own row of `vectors`."""
        return fitting.fit_from_vectors(self, observations, vectors)

    def parameter_scale(self, observations: Observations, vector: Values) -> np.ndarray:
        """Return a sizeable change in each parameter near `vector`, which scales a jitter."""
        return np.asarray(_scale_at(self, observations, vector))

    def warm_start(self, pilots: Observations, fits: Fit | None = None) -> WarmStart | None:
        """Return a start and a curvature for later searches, from fits to some `pilots`.

        Pilots are data sets like those to come. They are fitted here, unless their `fits` are
        given.
        """
        if "warm start" not in self.offers:
            return None
        return start_among(self, pilots, fit_pilots(self, pilots) if fits is None else fits)

    def accepts(self, start: object, observations: Observations) -> bool:
        """Return whether `start` is a warm start of the same method and number of parameters."""
        if "warm start" not in self.offers or not isinstance(start, WarmStart):
            return False
        same_method = (start.correction is None) == (self.outer_places(observations) is None)
        return same_method and start.vector.shape == (len(self.parameters(observations)),)

    @property
    def restart_count(self) -> int:
        """How many further starting points a thorough search tries."""
        return len(self.restart_values(thorough=True))

    def restarts(
        self, observations: Observations, *, thorough: bool, start: WarmStart | None = None
    ) -> Iterator[Fit]:
        """Yield the batch's fits from each other starting size of stock, in turn."""
        if self.restart_count:
            for restart in self.restart_values(thorough=thorough):
                yield fitting.fit_restarted(self, observations, restart, start)

    def refit(
        self,
        observations: Observations,
        start: WarmStart | None,
        previous: tuple[Observations, Fit] | None,
    ) -> Fit:
        """Fit a batch in a closed loop, starting each search from its last assessment if it can."""
        if previous is None or "warm start" not in self.offers:
            return self.fit_many(observations, start)
        before, fits = previous
        vectors = self.continued(fits, before, observations)
        # A search from NaN fails at once, and is then made again from the data alone.
        vectors[~fits.converged] = np.nan if start is None else start.vector
        return fitting.fit_batch(self, observations, start, vectors=vectors)

    def check_fit(self, observations: Observations, fitted: Fit, *, converged: bool = True) -> None:
        """Refuse a fit that does not belong to this estimator and these data."""
        if (fitted.correction is None) != (self.outer_places(observations) is None):
            raise InputError("the fit was made by another method than the estimator's")
        super().check_fit(observations, fitted, converged=converged)

    def profiled(self, fitted: Fit) -> dict[str, float]:
        """Return the estimate of every parameter.

        Override it to leave out any that are integrated or steered, since those cannot be held.
        """
        values = natural_values(fitted.roles, fitted.vector)
        return {name: float(value) for name, value in zip(fitted.names, values, strict=True)}

    def fits_holding(
        self, observations: Observations, fitted: Fit, name: str, values: np.ndarray
    ) -> Fit:
        """Return a batch of fits for a profile, with the parameter `name` at each of `values`.

        The values are not logged.
        """
        held = np.full((len(values), len(fitted.names)), np.nan)
        held[:, fitted.names.index(name)] = (
            np.log(values) if fitted.role_of(name).is_log else values
        )
        start = self.warm_start(*stacked([(observations, fitted)]))
        return fitting.fit_batch(self, repeated(observations, len(values)), start, held=held)

    def intervals(
        self, observations: Observations, fitted: Fit, derived: Derived
    ) -> dict[str, Array]:
        """Return each `derived` quantity's standard error and 95% limits, by the delta method."""
        return delta_intervals(self, observations, fitted, derived)

    def uncertainty(
        self, observations: Observations, fitted: Fit, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        """Return the 95% intervals of the `derived` quantities, and `count` random populations.

        `derived(model, history)` gives those quantities by name, such as SSB or MSY.
        """
        return normal_uncertainty(self, observations, fitted, derived, count, seed)


def smooth(estimator: Estimator, feature: str) -> SmoothEstimator:
    """Return the estimator as a smooth one, or refuse a `feature` that only those can have."""
    estimator.require(feature)
    if not isinstance(estimator, SmoothEstimator):
        raise InputError(f"{estimator.label} has no {FEATURES[feature]}")
    estimator.check_for(feature)
    return estimator


@compiled
def _scale_at(estimator: SmoothEstimator, observations: Observations, vector: Values) -> Vector:
    """Return a sizeable change in each parameter, near `vector`."""
    return estimator.objective(observations).box(jnp.asarray(vector)).scale
