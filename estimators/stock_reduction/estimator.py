"""The stock reduction analysis, as the rest of jaxmse sees it."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from estimators.conditioning import USUAL_INDEX_SD, draws_of, unstated_index_sds
from estimators.features import (
    Conditioning,
    Derived,
    Predicting,
    Profiling,
    Restarting,
    Traceable,
    Uncertainty,
    WithIntervals,
    WithUncertainty,
)
from estimators.interface import WarmStart
from estimators.optimisers.interface import Status
from estimators.predictions import IndexFit
from estimators.results import Fit
from estimators.stock_reduction.assumptions import StockReductionAssumptions
from estimators.stock_reduction.search import StockReductionFit, fit_stock_reduction
from estimators.stock_reduction.uncertainty import fits_at, profile_intervals, profile_uncertainty
from estimators.stock_reduction.valleys import confined_to_valleys
from operating_models import (
    Conditioned,
    Index,
    Monitoring,
    Observations,
    OperatingModel,
    select,
    steepness_from_compensation,
)
from operating_models.assessed.stock_data import SamplingErrors
from operating_models.engine.batching import map_replicates

_FAR = 100  # times the least feasible R0


class StockReduction(
    StockReductionAssumptions,
    Traceable,
    Restarting,
    Profiling,
    Predicting,
    WithIntervals,
    WithUncertainty,
    Conditioning,
):
    __doc__ = StockReductionAssumptions.__doc__
    __init__ = StockReductionAssumptions.__init__

    label = "an SRA"
    interval_method = "Intervals span the values within the 95% profile interval of R0."

    def fit_many(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        return map_replicates(fit_stock_reduction, self, observations, vectorise=True)

    def check_series(self, data: Observations | Monitoring) -> None:
        self.check_data([index.survey for index in data.indices], data.outside_f is not None)

    def fit_traced(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        """Return the fit to one data set, in a form that JAX can compile within other code."""
        return fit_stock_reduction(self, observations)

    @property
    def restart_count(self) -> int:
        """How many further starting points a thorough search tries."""
        return 0

    def restarts(
        self, observations: Observations, *, thorough: bool, start: WarmStart | None = None
    ) -> Iterator[Fit]:
        """Yield none, since its one search already covers every size of stock."""
        return iter(())

    def searches(self, observations: Observations) -> list[Fit]:
        """Return the usual fit, and then one at each other local minimum in R0.

        `observations` is a batch of one data set. The usual fit covers all of R0, and has the
        lowest.
        """
        first = self.fit_many(observations)
        valleys = confined_to_valleys(self, *select((observations, first), 0))
        return [first, *(confined.fit_many(observations) for confined in valleys)]

    def is_infinite(self, fits: Fit) -> np.ndarray:
        """Flag the fits whose R0 ran off towards infinity, far above the least feasible one.

        A fit whose objective is flat from that least R0 on is not flagged: it says nothing either
        way.
        """
        assert isinstance(fits, StockReductionFit)
        is_far = fits.model.unfished_recruits > _FAR * fits.least_recruits
        return np.asarray(is_far & (fits.status == Status.DIVERGED.value))

    def example_model(self) -> OperatingModel:
        """Return its kind of model, with placeholder values, for trying out a loop's rules."""
        return self.model

    def index_fit(self, fitted: Fit, index: Index) -> IndexFit:
        """Return how the fit predicts an index, with the errors that weighted it."""
        usual = super().index_fit(fitted, index)
        return IndexFit.of(
            index, usual.abundance, self.errors_of(index), usual.absolute_catchability
        )

    def fits_holding(
        self, observations: Observations, fitted: Fit, name: str, values: np.ndarray
    ) -> Fit:
        """Return a batch of fits for a likelihood profile, with R0 fixed at each of the `values`.

        R0 is the only parameter, so `name` can be no other. The values are not logged.
        """
        return fits_at(self, observations, values)

    def intervals(
        self, observations: Observations, fitted: Fit, derived: Derived
    ) -> dict[str, Array]:
        """Return each quantity's 95% interval, as `[NaN, lower, upper]`.

        The NaN stands for a standard error. `derived(model, history)` gives the quantities by name,
        such as SSB or MSY.
        """
        assert isinstance(fitted, StockReductionFit)
        return profile_intervals(self, observations, fitted, derived)

    def uncertainty(
        self, observations: Observations, fitted: Fit, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        """Return the 95% intervals of the `derived` quantities, and `count` random populations.

        `derived(model, history)` gives those quantities by name, such as SSB or MSY.
        """
        assert isinstance(fitted, StockReductionFit)
        return profile_uncertainty(self, observations, fitted, derived, count, seed)

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        """Return sentences for a report, on what to bear in mind about this fit."""
        steepness = steepness_from_compensation(self.model.compensation_ratio)
        return [
            "A stock reduction analysis starts from an unfished stock, has no recruitment "
            f"variation, uses no ages, and assumes a steepness, here {steepness:g}."
        ]

    def conditioned(self, observations: Observations, fitted: Fit) -> Conditioned:
        """Return the fit as an operating model, with the errors with which to simulate its data.

        Like the SRA itself, that model has exact catches and no variation in recruitment.
        """
        used = [self.index_sd[index.survey] for index in self.fitted_indices(observations)]
        sds, cautions = unstated_index_sds(
            self, observations, fitted, float(np.median(used or USUAL_INDEX_SD))
        )
        extra = {survey: float(sd) for survey, sd in self.extra_sd.items()}
        errors = SamplingErrors(0.0, sds, extra_sd=extra)
        return Conditioned(*draws_of(fitted), 0.0, False, errors=errors, cautions=cautions)

    @property
    def assumed_recruitment_sd(self) -> float:
        return 0.0
