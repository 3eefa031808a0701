"""What every estimator provides. `docs/how-to/add-an-estimator.md` walks through it."""

import abc
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from estimators.belief import Belief
from estimators.data_checks import check_structure, check_values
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

Derived = Callable[[OperatingModel, History], dict[str, Any]]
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


class Uncertainty(NamedTuple):
    """The ends of each quantity's 95% interval, and draws of the population. None if it has none.

    Attributes:
        problems: A sentence for each reason to doubt them, or for their absence.
        tables: Any more of the estimator's own, by file name.
    """

    lower: dict[str, Any] | None
    upper: dict[str, Any] | None
    draws: Draws | None
    problems: list[str]
    tables: Mapping[str, Any] = {}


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
    def fit_many(self, observations: Observations, start: Any = None) -> Fit:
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
        """Which of a batch failed only because a larger stock always fits better.

        A study ranks their estimates above all others. To leave them out would bias its medians.
        """
        return np.zeros(np.shape(fits.status), bool)

    # Other ways to search.

    def fit_traced(self, observations: Observations, start: Any = None) -> Fit:
        """Fit one data set inside compiled code, if it offers "tracing"."""
        raise NotImplementedError

    def fit_from(self, observations: Observations, vectors: Any) -> Fit:
        """One search of each data set of a batch from its row of `vectors`, for a "jitter"."""
        raise NotImplementedError

    def parameter_scale(self, observations: Observations, vector: Any) -> Any:
        """A sizeable change in each parameter near `vector`, by which a jitter scatters it."""
        return np.ones_like(vector)

    def warm_start(self, pilots: Observations, fits: Fit | None = None) -> Any:
        """A start for data like the batch `pilots`, from their `fits` if those are already made."""
        return None

    def accepts(self, start: Any, observations: Observations) -> bool:
        """Whether `start` is from a `warm_start` that suits it."""
        return False

    @property
    def has_restarts(self) -> bool:
        """Whether `restarts` gives any."""
        return False

    @property
    def restart_count(self) -> int:
        """How many thorough `restarts` there are, if it knows. It is only shown as progress."""
        return 0

    def restarts(self, observations: Observations, *, thorough: bool) -> Iterator[Fit]:
        """A batch of fits from each of some other stock sizes: a few, or many if `thorough`."""
        return iter(())

    def searches(self, observations: Observations) -> list[Fit]:
        """Every search of a batch of one data set, the usual one first."""
        found: list[Fit] = []
        others, total = self.restarts(observations, thorough=True), 1 + self.restart_count
        for number in itertools.count(1):
            with doing(f"fitting start {number}" + f" of {total}" * (1 < total >= number)):
                fits = next(others, None) if found else self.fit_many(observations)
            if fits is None:
                break
            found.append(fits)
        return found

    # Fewer years, and more.

    def until(self, observations: Observations, last_year: int) -> tuple["Estimator", Observations]:
        """The estimator and the data for a fit that knows nothing after `last_year`."""
        return self, peeled(self.stock, observations, last_year)

    def without_years(
        self, observations: Observations, count: int
    ) -> tuple["Estimator", Observations]:
        """As `until`, for a retrospective peel of so many years."""
        return self.until(observations, self.stock.years[-1] - count)

    def leaving_out(
        self, observations: Observations
    ) -> Mapping[str, tuple["Estimator", Observations]]:
        """By survey, the estimator and the data for a fit without it."""
        before = self.stock.years[0] - 1
        names = [index.survey for index in observations.indices]
        return {name: (self, masked(observations, {name: before})) for name in names}

    def moved_on(
        self, observations: Observations, first: int, last_year: int
    ) -> tuple["Estimator", Observations]:
        """As `until`, for a batch in a closed loop whose first assessment ended in year `first`.

        Arrays that keep the shapes of that first assessment need no new compilation.
        """
        return self.until(observations, last_year)

    def refit(
        self, observations: Observations, start: Any, previous: tuple[Observations, Fit] | None
    ) -> Fit:
        """`fit_many` in a closed loop, given the data and fits of the `previous` assessment."""
        return self.fit_many(observations, start)

    # What it tells a rule.

    def belief(self, fitted: Fit, catch: Array, last: Any) -> Belief:
        """The stock after the year at position `last`, from one fit and its catches. Traceable."""
        return Belief.after(self.stock, fitted, last)

    def last_uncertainty(self, fitted: Fit) -> tuple[Any, Any]:
        """For a short-term forecast with draws. Traceable, and either may be None.

        The first turns independent normals into the errors of the last estimated year's log numbers
        and then log F at age. The second is the sd of log survival to each age but the first.
        """
        return None, None

    def advice_sd(self, observations: Observations, fitted: Fit, last: Any) -> Any:
        """The standard error of the log catch at FMSY after the year `last`. Traceable."""
        raise NotImplementedError

    def example_model(self) -> OperatingModel:
        """A model of the kind that it estimates, on which rules are tried before a loop starts."""
        return InstantaneousModel(1.0, 2.0)

    # Residuals and profiles.

    def expected_index(self, model: OperatingModel, history: History, index: Index) -> Array:
        """What an index is proportional to, in each of its years."""
        return expected_index(model.applied_to(self.stock), history, index.survey, index.years)

    def catchability_of(self, fitted: Fit, survey: str) -> Any:
        """That of an index of absolute abundance. None for one that is only relative."""
        return fitted.quantities.get(catchability_name(survey))

    def varying_catchability(self, fitted: Fit, index: Index, logs: Any, used: Any) -> Any:
        """Its log in each year that is `used`, from the `logs` of the index over what it sees.

        None if it is constant.
        """
        return None

    def recorded(self, history: History) -> History:
        """Without any catches that the data lack."""
        return history

    def further_series(self, fitted: Fit) -> list[tuple[str, Any, np.ndarray]]:
        """Any other data that it fits: a name, an `Index` or `AgeComposition`, and its fit."""
        return []

    def for_self_test(self, fitted: Fit) -> "Estimator":
        """With the fitted values in place of any such data."""
        return self

    def assumed_sd(self, index: Index, fitted: Fit) -> Any:
        """The yearly errors by which a fit weights an index, or None if all years weigh alike."""
        extra = fitted.standard_deviations.get(extra_sd_name(index.survey))
        return index.sd if index.sd is None or extra is None else np.hypot(index.sd, extra)

    def fitted_ages(self, observations: Observations, fitted: Fit) -> dict[str, np.ndarray | None]:
        """By source, the yearly effective size of each composition that it fits.

        That is None for one with a logistic likelihood.
        """
        return {}

    def own_residuals(self, observations: Observations, fitted: Fit) -> Any:
        """A table in place of the usual one, with the columns of `residuals` and an `sd`."""
        return None

    def resampled(
        self, observations: Observations, fitted: Fit, count: int, seed: int
    ) -> Observations | None:
        """A batch drawn from the fit for a self-test, if the usual sampling would not suit it."""
        return None

    def profiled(self, fitted: Fit) -> dict[str, float]:
        """What `fits_holding` can hold. Reports profile the first, about its value."""
        values = fitted.model.parameters()
        return {name: float(values[name]) for name in values if name in self.leading_names}

    def fits_holding(self, observations: Observations, fitted: Fit, name: str, values: Any) -> Fit:
        """A batch of refits with a leading parameter at each value, if it offers a "profile"."""
        raise NotImplementedError

    # Uncertainty, and what follows from a fit.

    def intervals(
        self, observations: Observations, fitted: Fit, derived: Derived
    ) -> dict[str, Array]:
        """Each quantity's standard error and the ends of its 95% interval, for a study.

        It is traced, and needed only if it offers "intervals".
        """
        raise NotImplementedError

    def uncertainty(
        self, observations: Observations, fitted: Fit, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        """Intervals for a real stock's fit, and `count` draws if it offers an "operating model"."""
        return Uncertainty(None, None, None, [])

    def remarks(self) -> list[str]:
        """What any report must say for its estimates to be read rightly, whatever the data."""
        return []

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        """A sentence for each assumption that a converged fit rests on, or contradicts."""
        return []

    def conditioned(self, observations: Observations, fitted: Fit) -> Conditioned:
        """The fit as the truth of later studies, if it offers an "operating model"."""
        raise NotImplementedError

    @property
    def assumed_recruitment_sd(self) -> Any:
        """Of log recruitment deviations, where a fit does not estimate it. NaN if it has none."""
        return np.nan
