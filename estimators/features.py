"""What an estimator can offer beyond a fit. It subclasses each class here that it can.

Shared code asks for a feature with `offering`, or by one of the functions at the end, which give
the plain answer for an estimator that lacks it.
"""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Scalar

from estimators.interface import Estimator, WarmStart
from estimators.predictions import IndexFit, residual_table, self_test_data
from estimators.results import Fit, catchability_name, extra_sd_name
from operating_models import (
    Conditioned,
    History,
    Index,
    Observations,
    OperatingModel,
)
from operating_models.assessed.conditioned import Draws
from operating_models.engine.activity import activity
from operating_models.observation.index import expected_index

# Quantities by name, as a traceable function of an estimated model and its history.
Derived = Callable[[OperatingModel, History], dict[str, Array]]


class Uncertainty(NamedTuple):
    """The ends of each quantity's 95% interval, and draws of the population.

    Attributes:
        lower: The lower ends, by quantity. It and `upper` are None if there are no intervals.
        draws: Each draw's model, F and recruitment multipliers. None if there are no draws.
        problems: A sentence for each reason to doubt them, or for their absence.
        tables: Any further tables that the estimator wants saved, by file name.
    """

    lower: dict[str, np.ndarray] | None
    upper: dict[str, np.ndarray] | None
    draws: Draws | None
    problems: list[str]
    tables: Mapping[str, pd.DataFrame] = {}


class Traceable(Estimator):
    """It can fit inside `jit` and `vmap`."""

    provides = frozenset({"tracing"})

    @abc.abstractmethod
    def fit_traced(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        """Fit one data set inside compiled code."""


class WarmStarting(Estimator):
    """It fits faster from where fits to similar data ended."""

    provides = frozenset({"warm start"})

    @abc.abstractmethod
    def warm_start(self, pilots: Observations, fits: Fit | None = None) -> WarmStart | None:
        """Return where to start searches of data sets like `pilots`, or None if no fit converged.

        Args:
            pilots: A small batch of typical data sets.
            fits: Any fits already made to them. If None, they are fitted here.
        """

    @abc.abstractmethod
    def accepts(self, start: object, observations: Observations) -> bool:
        """Return whether `start` is a warm start that suits this estimator and these data."""


class Restarting(Estimator):
    """Its objective can have several minima, so it searches from several starts."""

    provides = frozenset({"restarts"})

    @property
    @abc.abstractmethod
    def restart_count(self) -> int:
        """How many further starts a thorough search tries with these settings. It may be 0."""

    @abc.abstractmethod
    def restarts(
        self, observations: Observations, *, thorough: bool, start: WarmStart | None = None
    ) -> Iterator[Fit]:
        """Yield a batch of fits from each of some other starts: a few, or many if `thorough`.

        They may use the curvature of any warm `start`, but not its estimates.
        """

    def searches(self, observations: Observations) -> list[Fit]:
        """Return the fit of every search of a batch of one data set, the usual one first."""
        others, total = self.restarts(observations, thorough=True), 1 + self.restart_count
        searches: list[Fit] = []
        for number in range(1, total + 1):
            with activity(f"fitting start {number} of {total}" if total > 1 else "fitting start 1"):
                searches.append(next(others) if searches else self.fit_many(observations))
        return searches

    def is_infinite(self, fits: Fit) -> np.ndarray:
        """Flag the fits of a batch that failed only because a larger stock always fits better.

        A study ranks their estimates above all others. To leave them out would bias its medians.
        """
        return np.zeros(np.shape(fits.status), bool)


class Jittering(Estimator):
    """It can search from any vector of parameters."""

    provides = frozenset({"jitter"})

    @abc.abstractmethod
    def fit_from(self, observations: Observations, vectors: np.ndarray) -> Fit:
        """Search each data set of a batch once, from its row of `vectors`."""

    @abc.abstractmethod
    def parameter_scale(self, observations: Observations, vector: np.ndarray) -> np.ndarray:
        """Return a sizeable change in each parameter near `vector`, which scales a jitter."""


class Profiling(Estimator):
    """It can fit with one parameter held."""

    provides = frozenset({"profile"})

    def profiled(self, fitted: Fit) -> dict[str, float]:
        """Return the estimate of each parameter that a profile can hold. Reports show the first."""
        values = fitted.model.parameters()
        return {name: float(values[name]) for name in values if name in self.leading_names}

    @abc.abstractmethod
    def fits_holding(
        self, observations: Observations, fitted: Fit, name: str, values: np.ndarray
    ) -> Fit:
        """Return a batch of refits, with the parameter `name` held at each of the `values`."""


class Predicting(Estimator):
    """It says what it expects of its data. The defaults suit an age-structured model."""

    provides = frozenset({"residuals", "hindcast", "self-test"})

    def index_fit(self, fitted: Fit, index: Index) -> IndexFit:
        """Return the abundance that an index tracks in a fit, with its sd and its catchability.

        A relative index has the catchability that best fits the years marked as observed.
        """
        stock = fitted.model.applied_to(self.stock)
        abundance = expected_index(stock, fitted.history, index.survey, index.years)
        extra = fitted.standard_deviations.get(extra_sd_name(index.survey))
        sd = index.sd if index.sd is None or extra is None else np.hypot(index.sd, extra)
        return IndexFit.of(
            index, abundance, sd, fitted.quantities.get(catchability_name(index.survey))
        )

    def fitted_ages(self, observations: Observations, fitted: Fit) -> dict[str, np.ndarray | None]:
        """Return, by fleet or survey, the yearly effective sample size of the ages that it fits.

        A composition with a logistic likelihood has None. One that is not fitted is left out.
        """
        return {}

    def fitted_data(self, observations: Observations) -> Observations:
        """Return the data without any records that it passes over."""
        return observations.with_only(self.reads)

    def residual_table(self, observations: Observations, fitted: Fit) -> pd.DataFrame:
        """Return the columns of `residuals`, not standardised, and the `sd` that weights each."""
        return residual_table(self, observations, fitted)

    def self_test_data(
        self, observations: Observations, fitted: Fit, count: int, seed: int
    ) -> Observations:
        """Return a batch of data sets drawn from a fit, with the real data's years and errors."""
        return self_test_data(self, observations, fitted, count, seed)


class LeavingOut(Estimator):
    """It can fit without each of its sources of data in turn."""

    provides = frozenset({"leave-one-out"})

    @abc.abstractmethod
    def leaving_out(self, observations: Observations) -> Mapping[str, Observations]:
        """Return, by survey, the data without it."""


class WithIntervals(Estimator):
    """It gives intervals for every replicate of a study."""

    provides = frozenset({"intervals"})

    @abc.abstractmethod
    def intervals(
        self, observations: Observations, fitted: Fit, derived: Derived
    ) -> dict[str, Array]:
        """Return `[standard error, lower, upper]` of each quantity, at 95%. JAX traces it.

        The standard error is NaN for a method that gives none.
        """


class WithUncertainty(Estimator):
    """It gives intervals for a real stock, where it can take its time over them."""

    provides = frozenset({"uncertainty"})

    @abc.abstractmethod
    def uncertainty(
        self, observations: Observations, fitted: Fit, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        """Return the intervals, and `count` draws if it is also `Conditioning`."""


class Conditioning(Estimator):
    """Its fit is an age-structured population, from which advice and closed loops can start."""

    provides = frozenset({"operating model"})

    @abc.abstractmethod
    def conditioned(self, observations: Observations, fitted: Fit) -> Conditioned:
        """Return the fit as the truth of later studies."""

    @property
    def assumed_recruitment_sd(self) -> ArrayLike:
        """The sd of log recruitment where a fit does not estimate it, or NaN if it has none."""
        return np.nan


class WithCurve(Estimator):
    """The user chooses its stock-recruit curve by the key `curve`, which can be "constant".

    Its keys `unfished_recruits` and `compensation_ratio` fix or bound that curve.
    """

    provides = frozenset({"choice of curve"})

    @property
    @abc.abstractmethod
    def curve_name(self) -> str:
        """The name of the stock-recruit curve of its estimated model."""

    @property
    def replaced_years(self) -> int:
        """How many of the last recruitments give way to the curve's after the fit."""
        return 0


class WithCatchError(Estimator):
    """It tells a harvest rule how uncertain its catch is."""

    provides = frozenset({"catch error"})

    @abc.abstractmethod
    def advice_sd(self, observations: Observations, fitted: Fit, last: Array) -> Scalar:
        """Return the standard error of next year's log catch at FMSY. JAX traces it.

        Args:
            last: The position, among the stock's years, of the last year of data.
        """


class WithStateErrors(Estimator):
    """It tells a short-term forecast how uncertain the stock's last year is."""

    provides = frozenset({"state errors"})

    @abc.abstractmethod
    def last_uncertainty(self, fitted: Fit) -> tuple[Array, Array]:
        """Return the errors of the last estimated year and of survival, for a forecast with draws.

        JAX traces it.

        Returns:
            A matrix that turns independent normals into the errors of that year's log numbers and
            then log F at age; and the sd of log survival to each age but the first.
        """


Feature = TypeVar("Feature", bound=Estimator)


def offering(
    estimator: Estimator, kind: Callable[..., Feature], name: str | None = None
) -> Feature:
    """Return the estimator as a `kind`, refusing one that does not offer what that provides.

    Args:
        kind: One of this module's classes, such as `Profiling`.
        name: The one feature that is wanted, where the class provides several.
    """
    for feature in [name] if name else vars(kind)["provides"]:
        estimator.require(feature)
    return cast(Feature, estimator)


def has_restarts(estimator: Estimator) -> bool:
    """Return whether the estimator can search again from other starts."""
    return isinstance(estimator, Restarting) and estimator.restart_count > 0


def is_infinite(estimator: Estimator, fits: Fit) -> np.ndarray:
    """Flag the fits that failed only because a larger stock always fits better."""
    if isinstance(estimator, Restarting):
        return estimator.is_infinite(fits)
    return np.zeros(np.shape(fits.status), bool)


def start_from(estimator: Estimator, pilots: Observations, fits: Fit) -> WarmStart | None:
    """Return a warm start from the `fits` to a batch of typical data sets, the `pilots`.

    It is None if the estimator has no use for one, or none of the fits converged.
    """
    return estimator.warm_start(pilots, fits) if isinstance(estimator, WarmStarting) else None


def assumed_recruitment_sd(estimator: Estimator) -> ArrayLike:
    """Return the sd of log recruitment that the estimator assumes, or NaN if it has none."""
    return estimator.assumed_recruitment_sd if isinstance(estimator, Conditioning) else np.nan


def assumes_constant_recruitment(estimator: Estimator) -> bool:
    """Return whether the estimator takes mean recruitment as the same at any SSB."""
    return isinstance(estimator, WithCurve) and estimator.curve_name == "constant"


def replaced_years(estimator: Estimator) -> int:
    """Return how many of a fit's last recruitments give way to its curve's. It may be none."""
    return estimator.replaced_years if isinstance(estimator, WithCurve) else 0


def last_uncertainty(estimator: Estimator, fitted: Fit) -> tuple[Array | None, Array | None]:
    """Return `WithStateErrors.last_uncertainty`, or two Nones if the estimator lacks it."""
    if isinstance(estimator, WithStateErrors):
        return estimator.last_uncertainty(fitted)
    return None, None


def uncertainty_of(
    estimator: Estimator, data: Observations, fitted: Fit, derived: Derived, count: int, seed: int
) -> Uncertainty:
    """Return a real stock's intervals and draws, which are None if the estimator gives none."""
    if isinstance(estimator, WithUncertainty):
        return estimator.uncertainty(data, fitted, derived, count, seed)
    return Uncertainty(None, None, None, [])
