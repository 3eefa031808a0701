"""What every estimator provides. `docs/how-to/add-an-estimator.md` walks through it."""

import abc
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Scalar

from estimators.arrays import Values
from estimators.belief import Belief
from estimators.data_checks import check_structure, check_values
from estimators.optimisers.quadratic import Correction
from estimators.peeling import masked, peeled
from estimators.results import Fit, catchability_name, extra_sd_name
from operating_models import (
    Conditioned,
    History,
    Index,
    InputError,
    InstantaneousModel,
    Monitoring,
    Observations,
    OperatingModel,
    Stock,
)
from operating_models.assessed.conditioned import Draws
from operating_models.engine.activity import doing
from operating_models.observation.expected_data import expected_index

Derived = Callable[[OperatingModel, History], dict[str, Array]]
"""Quantities by name, as a traceable function of an estimated model and its history."""

# What an estimator can offer beyond a fit, with the words that say when it does not.
FEATURES = {
    "tracing": "fit that can run inside jit or vmap",
    "warm start": "use for a warm start",
    "residuals": "residuals",
    "retrospective": "retrospective analysis",
    "hindcast": "hindcast",
    "leave-one-out": "leave-one-out analysis",
    "profile": "likelihood profile",
    "jitter": "jitter",
    "self-test": "self-test",
    "intervals": "intervals that a study can check",
    "curvature": "Hessian for the delta method or the separability check",
    "posterior": "posterior sampling",
    "operating model": "age-structured population to save as an operating model",
}


# The method that an estimator must write itself to offer each of these.
METHODS = {
    "tracing": "fit_traced",
    "warm start": "warm_start",
    "profile": "fits_holding",
    "jitter": "fit_from",
    "intervals": "intervals",
    "curvature": "objective",
    "posterior": "objective",
    "operating model": "conditioned",
}


class WarmStart(eqx.Module):
    """Where fits to similar data sets ended, and the inverse of their mean Hessian there.

    It shortens the search and leaves the objective as it is. Make one with `warm_start`.

    Attributes:
        correction: How the log determinant of a Laplace fit varied. None for the joint mode.
        steered_covariance: The inverse Hessian in the objective's steered coordinates. None if
            those were not the quicker way to fit the pilots.
    """

    vector: Float[Values, " parameter"]
    covariance: Float[Values, "parameter parameter"]
    correction: Correction | None = None
    steered_covariance: Float[Values, "parameter parameter"] | None = None


class Uncertainty(NamedTuple):
    """The ends of each quantity's 95% interval, and draws of the population. None if it has none.

    Attributes:
        problems: A sentence for each reason to doubt them, or for their absence.
        tables: Any more of the estimator's own, by file name.
    """

    lower: dict[str, np.ndarray] | None
    upper: dict[str, np.ndarray] | None
    draws: Draws | None
    problems: list[str]
    tables: Mapping[str, pd.DataFrame] = {}


class LoopTiming(NamedTuple):
    """A closed loop's projected years, and the years until its catches and ages are reported."""

    years: range
    catch_lag: int
    age_lags: tuple[int, ...]


class Estimator(eqx.Module):
    """A way to estimate a stock from its data. Subclass it to add an assessment model.

    A subclass needs a `stock` and `fit_many`. That is enough for `fit`, a study and a closed loop.
    The other methods have defaults that suit an age-structured model. Code elsewhere calls them,
    and never asks which estimator it has. `check_estimator` tests the result.

    Attributes:
        stock: The biology, fleets and surveys that it assumes.
        label: What messages call it, such as "a VPA".
        offers: The keys of `FEATURES` that it has. It declines the others by name.
        interval_method: A sentence for reports, on where its intervals come from.
        averages_selectivity: Its F at age is free in every year. The future then has the mean of
            the last three years, and in reference points all fleets scale together.
        needs_catch: It fails after a year without catch.
        fills_missing_catch: It estimates a catch that is missing, and does not take it for zero.
        fits_discards: It fits a stock's recorded discards.
        keeps_constants: Its objective is the whole negative log-likelihood.
        uses_later_samples: In a closed loop, it fits surveys that are later than the last catch.
        gives_advice_sd: It has an `advice_sd`.
        names_own_quantities: Each fit decides which `quantities` it states, and may have no
            population. A rule can read any of them, and a fit that lacks one has failed.
    """

    stock: eqx.AbstractVar[Stock]

    label: ClassVar[str] = "this estimator"
    offers: ClassVar[frozenset[str]] = frozenset({"retrospective"})
    interval_method: ClassVar[str] = "This estimator gives no intervals."
    averages_selectivity: ClassVar[bool] = False
    needs_catch: ClassVar[bool] = False
    fills_missing_catch: ClassVar[bool] = False
    fits_discards: ClassVar[bool] = False
    keeps_constants: ClassVar[bool] = False
    uses_later_samples: ClassVar[bool] = False
    gives_advice_sd: ClassVar[bool] = False
    names_own_quantities: ClassVar[bool] = False

    @abc.abstractmethod
    def fit_many(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        """Fit each data set of a batch. A failure sets that fit's status and affects no other."""

    # What it has, and which data suit it.

    @classmethod
    def require(cls, feature: str) -> None:
        """Refuse one of `FEATURES` that it does not offer."""
        if feature not in cls.offers:
            raise InputError(f"{cls.label} has no {FEATURES[feature]}")

    @property
    def leading_names(self) -> list[str]:
        """The parameters that reports show first. The first of them sizes the stock."""
        return ["R0"]

    @property
    def mean_f_ages(self) -> tuple[int, ...] | None:
        """The first and last ages of its mean F. If None, its F is the directed fleets' total."""
        return None

    def check_series(self, data: Observations | Monitoring) -> None:
        """Refuse data, or the monitoring that will give them, that lack a series which it needs."""

    def check_monitoring(self, monitoring: Monitoring, loop: LoopTiming | None = None) -> None:
        """Refuse the monitoring of a study, or with its timing that of a closed `loop`."""
        self.check_series(monitoring)

    def check_values(self, observations: Observations) -> None:
        """Refuse a value in one data set that no parameters could explain."""
        check_values(self.stock, observations)

    def check_fit(self, observations: Observations, fitted: Fit, *, converged: bool = True) -> None:
        """Refuse a batch, a fit of another stock, or one that did not converge."""
        check_structure(self.stock, observations, batched=False)
        if np.ndim(fitted.status):
            raise InputError("this takes one fit: select one from the batch")
        if (fitted.history.years, fitted.history.ages) != (self.stock.years, self.stock.ages):
            raise InputError("the fit has other years or ages than the estimator's stock")
        if converged and not fitted.converged:
            raise InputError(f"the fit did not converge: its status is {fitted.table().status[0]}")

    def is_infinite(self, fits: Fit) -> np.ndarray:
        """Flag the fits of a batch that failed only because a larger stock always fits better.

        A study ranks their estimates above all others. To leave them out would bias its medians.
        """
        return np.zeros(np.shape(fits.status), bool)

    # Other ways to search.

    def fit_traced(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        """Fit one data set inside compiled code, if it offers "tracing"."""
        raise NotImplementedError

    def fit_from(self, observations: Observations, vectors: Values) -> Fit:
        """Search each data set of a batch once from its row of `vectors`, for a "jitter"."""
        raise NotImplementedError

    def parameter_scale(self, observations: Observations, vector: Values) -> np.ndarray:
        """Return a sizeable change in each parameter near `vector`, which scales a jitter."""
        return np.ones_like(vector)

    def warm_start(self, pilots: Observations, fits: Fit | None = None) -> WarmStart | None:
        """Return a start for data like the batch `pilots`, from any `fits` already made to them."""
        return None

    def accepts(self, start: object, observations: Observations) -> bool:
        """Return whether `start` is a warm start that suits this estimator and these data."""
        return False

    @property
    def has_restarts(self) -> bool:
        """Whether it can search again from other starts, by `restarts`."""
        return False

    @property
    def restart_count(self) -> int:
        """How many thorough `restarts` there are, if it knows. It is only shown as progress."""
        return 0

    def restarts(self, observations: Observations, *, thorough: bool) -> Iterator[Fit]:
        """Yield a batch of fits from each of some other starts: a few, or many if `thorough`."""
        return iter(())

    def searches(self, observations: Observations) -> list[Fit]:
        """Return the fit of every search of a batch of one data set, the usual one first."""
        searches: list[Fit] = []
        others, total = self.restarts(observations, thorough=True), 1 + self.restart_count
        for number in itertools.count(1):
            out_of = f" of {total}" if 1 < total >= number else ""
            with doing(f"fitting start {number}{out_of}"):
                fits = next(others, None) if searches else self.fit_many(observations)
            if fits is None:
                break
            searches.append(fits)
        return searches

    # Fewer years, and more.

    def until(self, observations: Observations, last_year: int) -> tuple["Estimator", Observations]:
        """Return the estimator and the data for a fit that knows nothing after `last_year`."""
        return self, peeled(self.stock, observations, last_year)

    def without_years(
        self, observations: Observations, count: int
    ) -> tuple["Estimator", Observations]:
        """Return the estimator and the data for a retrospective peel of so many years."""
        return self.until(observations, self.stock.years[-1] - count)

    def leaving_out(
        self, observations: Observations
    ) -> Mapping[str, tuple["Estimator", Observations]]:
        """Return, by survey, the estimator and the data for a fit without it."""
        before = self.stock.years[0] - 1
        names = [index.survey for index in observations.indices]
        return {name: (self, masked(observations, {name: before})) for name in names}

    def moved_on(
        self, observations: Observations, first: int, last_year: int
    ) -> tuple["Estimator", Observations]:
        """Return the estimator and a batch of data for a closed loop's assessment to `last_year`.

        Arrays that keep the shapes of the first assessment, which ended in the year `first`, need
        no new compilation.
        """
        return self.until(observations, last_year)

    def refit(
        self,
        observations: Observations,
        start: WarmStart | None,
        previous: tuple[Observations, Fit] | None,
    ) -> Fit:
        """Fit a batch in a closed loop, given the data and fits of the `previous` assessment."""
        return self.fit_many(observations, start)

    # What it tells a rule.

    def belief(self, fitted: Fit, catch: Array, last: Array) -> Belief:
        """Return the stock after the year at position `last`, as one fit has it. It is traced."""
        return Belief.after(self.stock, fitted, last)

    def last_uncertainty(self, fitted: Fit) -> tuple[Array | None, Array | None]:
        """Return two errors for a short-term forecast with draws, or None for each. It is traced.

        The first turns independent normals into the errors of the last estimated year's log numbers
        and then log F at age. The second is the sd of log survival to each age but the first.
        """
        return None, None

    def advice_sd(self, observations: Observations, fitted: Fit, last: Array) -> Scalar:
        """Return the standard error of the log catch at FMSY after year `last`. It is traced."""
        raise NotImplementedError

    def example_model(self) -> OperatingModel:
        """Return a model of the kind that it estimates, to try rules on before a loop starts."""
        return InstantaneousModel(1.0, 2.0)

    # Residuals and profiles.

    def expected_index(self, model: OperatingModel, history: History, index: Index) -> Array:
        """Return what an index is proportional to, in each of its years."""
        return expected_index(model.applied_to(self.stock), history, index.survey, index.years)

    def catchability_of(self, fitted: Fit, survey: str) -> Scalar | None:
        """Return the catchability of an index of absolute abundance, or None for a relative one."""
        return fitted.quantities.get(catchability_name(survey))

    def varying_catchability(
        self, fitted: Fit, index: Index, logs: np.ndarray, used: np.ndarray
    ) -> np.ndarray | None:
        """Return an index's log catchability in each `used` year, or None if it is constant.

        The `logs` are those of the index over the abundance that it sees.
        """
        return None

    def recorded(self, history: History) -> History:
        """Return the history without any catches that the data lack."""
        return history

    def further_series(self, fitted: Fit) -> list[tuple[str, Any, np.ndarray]]:
        """Any other data that it fits: a name, an `Index` or `AgeComposition`, and its fit."""
        return []

    def for_self_test(self, fitted: Fit) -> "Estimator":
        """With the fitted values in place of any such data."""
        return self

    def assumed_sd(self, index: Index, fitted: Fit) -> Values | None:
        """Return the yearly sd that weights an index in a fit, or None if all years are alike."""
        extra = fitted.standard_deviations.get(extra_sd_name(index.survey))
        return index.sd if index.sd is None or extra is None else np.hypot(index.sd, extra)

    def fitted_ages(self, observations: Observations, fitted: Fit) -> dict[str, np.ndarray | None]:
        """Return, by source, the yearly effective size of each composition that it fits.

        That is None for one with a logistic likelihood.
        """
        return {}

    def own_residuals(self, observations: Observations, fitted: Fit) -> pd.DataFrame | None:
        """Return residuals in place of the usual, with the columns of `residuals` and an `sd`."""
        return None

    def resampled(
        self, observations: Observations, fitted: Fit, count: int, seed: int
    ) -> Observations | None:
        """Return a batch drawn from the fit for a self-test, or None for the usual sampling."""
        return None

    def profiled(self, fitted: Fit) -> dict[str, float]:
        """Return the estimate of each parameter that a profile can hold. Reports show the first."""
        values = fitted.model.parameters()
        return {name: float(values[name]) for name in values if name in self.leading_names}

    def fits_holding(
        self, observations: Observations, fitted: Fit, name: str, values: np.ndarray
    ) -> Fit:
        """Return a batch of refits with one parameter at each value, if it offers a "profile"."""
        raise NotImplementedError

    # Uncertainty, and what follows from a fit.

    def intervals(
        self, observations: Observations, fitted: Fit, derived: Derived
    ) -> dict[str, Array]:
        """Return each quantity's standard error and the ends of its 95% interval, for a study.

        It is traced, and needed only if it offers "intervals".
        """
        raise NotImplementedError

    def uncertainty(
        self, observations: Observations, fitted: Fit, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        """Return a real stock's intervals, and `count` draws if it offers an "operating model"."""
        return Uncertainty(None, None, None, [])

    def remarks(self) -> list[str]:
        """Return what any report must say for its estimates to be read rightly, on any data."""
        return []

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        """Return a sentence for each assumption that a converged fit rests on, or contradicts."""
        return []

    def conditioned(self, observations: Observations, fitted: Fit) -> Conditioned:
        """Return the fit as the truth of later studies, if it offers an "operating model"."""
        raise NotImplementedError

    @property
    def assumed_recruitment_sd(self) -> ArrayLike:
        """The sd of log recruitment where a fit does not estimate it, or NaN if it has none."""
        return np.nan
