"""What every estimator provides. `docs/how-to/add-an-estimator.md` walks through it."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from estimators.arrays import Values
from estimators.data_checks import check_structure, check_values
from estimators.optimisers.quadratic import Correction
from estimators.perceived_stock import PerceivedStock
from estimators.results import Fit
from operating_models import (
    InputError,
    InstantaneousModel,
    Monitoring,
    Observations,
    OperatingModel,
    Records,
    Stock,
)
from operating_models.observation.observations import LastYears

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
    "uncertainty": "intervals",
    "restarts": "searches from other starts",
    "catch error": "standard error of its catch at FMSY",
    "state errors": "errors of its last year's numbers and F",
    "choice of curve": "choice of stock-recruit curve",
    "operating model": "age-structured population to save as an operating model",
}


class WarmStart(eqx.Module):
    """Where fits to similar data sets ended, and the inverse of their mean Hessian there.

    It shortens the search and leaves the objective as it is. Make one with `warm_start`.

    Attributes:
        vector: The mean of those fits' parameter vectors.
        covariance: The inverse of their mean Hessian.
        correction: How the log determinant of a Laplace fit varied. None for the joint mode.
        steered_covariance: The same as `covariance`, in other coordinates that the objective
            offers for a quicker search (its `steering`). None if those proved no quicker.
    """

    vector: Float[Values, " parameter"]
    covariance: Float[Values, "parameter parameter"]
    correction: Correction | None = None
    steered_covariance: Float[Values, "parameter parameter"] | None = None


class LoopTiming(NamedTuple):
    """A closed loop's projected years, and the years until its catches and ages are reported."""

    years: range
    catch_lag: int
    age_lags: tuple[int, ...]


class Estimator(eqx.Module):
    """A way to estimate a stock from its data. Subclass it to add an assessment model.

    A subclass needs a `stock` and `fit_many`. That is enough for `fit`, a study, a retrospective
    and a closed loop. The other methods have defaults that suit an age-structured model. For
    anything more, such as residuals or intervals, it also subclasses a class of `features`.
    Code elsewhere never asks which estimator it has. `check_estimator` tests the result.

    Attributes:
        stock: The biology, fleets and surveys that it assumes.
        label: What messages call it, such as "a VPA".
        reads: The kinds of `Records` that it uses. It passes over any others.
        offers: The keys of `FEATURES` that its classes provide, less any that it `declines`.
        interval_method: A sentence for reports, on where its intervals come from.
        averages_selectivity: Its F at age is free in every year. The future then has the mean of
            the last three years, and in reference points all fleets scale together.
        needs_catch: It fails after a year without catch.
        keeps_constants: Its objective is the whole negative log-likelihood.
        uses_later_samples: In a closed loop, it fits surveys that are later than the last catch.
        names_own_quantities: Each fit decides which `quantities` it states, and may have no
            population. A rule can read any of them, and a fit that lacks one has failed.
    """

    stock: eqx.AbstractVar[Stock]

    label: ClassVar[str] = "this estimator"
    reads: ClassVar[tuple[type[Records], ...]] = ()
    provides: ClassVar[frozenset[str]] = frozenset({"retrospective"})
    declines: ClassVar[tuple[str, ...]] = ()
    offers: ClassVar[frozenset[str]]
    interval_method: ClassVar[str] = "This estimator gives no intervals."
    averages_selectivity: ClassVar[bool] = False
    needs_catch: ClassVar[bool] = False
    keeps_constants: ClassVar[bool] = False
    uses_later_samples: ClassVar[bool] = False
    names_own_quantities: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        provided = {name for kind in cls.__mro__ for name in vars(kind).get("provides", ())}
        cls.offers = frozenset(provided - set(cls.declines))

    @abc.abstractmethod
    def fit_many(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        """Fit each data set of a batch. A failure sets that fit's status and affects no other."""

    # What it has.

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

    # Which data suit it.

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

    # Fewer years of data.

    def until(self, observations: Observations, last_year: int) -> tuple["Estimator", Observations]:
        """Return the estimator and the data for a fit that knows nothing after `last_year`."""
        return self, observations.masked(self.stock, LastYears.all(last_year))

    def without_years(
        self, observations: Observations, count: int
    ) -> tuple["Estimator", Observations]:
        """Return the estimator and the data for a retrospective peel of the last `count` years."""
        return self.until(observations, self.stock.years[-1] - count)

    # In a closed loop.

    def for_assessment_year(
        self, observations: Observations, first: int, last_year: int
    ) -> tuple["Estimator", Observations]:
        """Return the estimator and the data for a loop's assessment of catches to `last_year`.

        Whatever has not been reported is already masked. Arrays that keep the shapes of the first
        assessment, which ended in the year `first`, need no new compilation.
        """
        return (
            (self, observations) if self.uses_later_samples else self.until(observations, last_year)
        )

    def refit(
        self,
        observations: Observations,
        start: WarmStart | None,
        previous: tuple[Observations, Fit] | None,
    ) -> Fit:
        """Fit a batch in a closed loop, given the data and fits of the `previous` assessment."""
        return self.fit_many(observations, start)

    def belief(self, fitted: Fit, catch: Array, last: Array) -> PerceivedStock:
        """Return the stock that one fit passes to a harvest rule. JAX traces it.

        Args:
            catch: The `[year, fleet]` catches of the fit's data set.
            last: The position, among the stock's years, of the last year of data. The result is the
                stock on the next 1 January.
        """
        return PerceivedStock.after(self.stock, fitted, last)

    def example_model(self) -> OperatingModel:
        """Return a model of the kind that it estimates, to try rules on before a loop starts."""
        return InstantaneousModel(1.0, 2.0)

    # In a report.

    def remarks(self) -> list[str]:
        """Return what any report must say for its estimates to be read rightly, on any data."""
        return []

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        """Return a sentence for each assumption that a converged fit rests on, or contradicts."""
        return []
