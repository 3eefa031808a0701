"""The virtual population analysis, as the rest of jaxmse sees it."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from estimators.at_age import check_all_ages_sampled
from estimators.conditioning import (
    CONSTANT_CURVE,
    central,
    derived_from,
    draws_of,
    extra_index_sds,
    unstated_index_sds,
)
from estimators.deaths import deaths_by_fleet
from estimators.features import (
    Conditioning,
    Derived,
    Predicting,
    Restarting,
    Traceable,
    Uncertainty,
    WithCurve,
    WithUncertainty,
)
from estimators.interface import Estimator, LoopTiming, WarmStart
from estimators.perceived_stock import PerceivedStock
from estimators.results import Fit
from estimators.vpa.after_tuning import bootstrap, with_reliable_recruits
from estimators.vpa.assumptions import VpaAssumptions
from estimators.vpa.fitting import fit_vpa, fit_vpa_from
from estimators.vpa.objective import START
from estimators.vpa.window import moving_window
from operating_models import (
    Conditioned,
    DiscardAges,
    Discards,
    InputError,
    Monitoring,
    Observations,
    select,
)
from operating_models.assessed.stock_data import SamplingErrors
from operating_models.benchmarks.recent_fishery import averaged_selectivity
from operating_models.engine.batching import map_replicates, replicate_count
from operating_models.observation.observations import LastYears
from operating_models.observation.windows import window
from operating_models.quantities import directed_f

# Values of the last year's F, which sets the size of the stock, from which to search again: many
# for a thorough search, or else a few.
_MANY_F, _FEW_F = (0.01, 0.05, 1.0, 3.0), (0.03, 1.5)


class VirtualPopulation(
    VpaAssumptions, Traceable, Restarting, Predicting, WithUncertainty, Conditioning, WithCurve
):
    __doc__ = VpaAssumptions.__doc__
    __init__ = VpaAssumptions.__init__

    label = "a VPA"
    reads = Discards, DiscardAges
    declines = ("hindcast",)
    interval_method = (
        "Intervals are the central 95% of a bootstrap of the indices and of the recruits behind "
        "the curve, and take catches as exact."
    )
    averages_selectivity = needs_catch = True

    @property
    def curve_name(self) -> str:
        return self.curve

    def fit_many(self, observations: Observations, start: object = None) -> Fit:
        return self._fit_from(observations, START)

    def _fit_from(self, observations: Observations, log_f: float) -> Fit:
        """Fit each data set of a batch, from this log F at every tuned age."""
        starts = np.full(replicate_count(observations), log_f)
        return map_replicates(fit_vpa_from, self, (observations, starts))

    def check_series(self, data: Observations | Monitoring) -> None:
        """Refuse a stock without a plus group, or data that lack some ages of the catch."""
        if not self.stock.has_plus_group:
            raise InputError("a VPA needs a plus group, so cannot have has_plus_group off")
        self.years_of(data)
        check_all_ages_sampled(self.stock, data, self.stock.fleet_names, self.label)

    def check_monitoring(self, monitoring: Monitoring, loop: LoopTiming | None = None) -> None:
        """Refuse monitoring that would not give every fleet's catch at age up to the last year."""
        check_all_ages_sampled(self.stock, monitoring, self.stock.fleet_names, self.label)
        if loop is None:
            if (years := self.years_of(monitoring)).stop != self.stock.years.stop:
                raise InputError("a VPA needs the ages of every fleet up to the stock's last year")
            if monitoring.outside_f is not None:
                window("outside F: years", monitoring.outside_f.years, years)
            return
        windows = {}
        for ages, lag in zip(monitoring.compositions, loop.age_lags, strict=True):
            if ages.source in self.stock.fleet_names:
                if not set(loop.years) <= set(ages.sampled_years) or lag > loop.catch_lag:
                    raise InputError(
                        "a VPA needs the ages of every fleet to continue, as soon as its catch"
                    )
                windows[ages.source] = range(ages.years[0], loop.years[0] - loop.catch_lag + 1)
        if monitoring.outside_f is not None:
            raise InputError("a VPA's window of years moves, so it cannot use an outside F")
        self.years_given(windows, bool(monitoring.indices))

    def check_values(self, observations: Observations) -> None:
        """Refuse values that it cannot use, such as no catch at one of the two oldest ages."""
        super().check_values(observations)
        stock, years = self.stock, self.years_of(observations)
        deaths = deaths_by_fleet(stock, observations)
        if not (is_caught := np.nansum(deaths, axis=(0, 1))[-2:] > 0).all():
            raise InputError(
                f"a VPA sizes each cohort from its catch at the two oldest ages, but no fish of "
                f"age {stock.ages[-2:][is_caught.argmin()]} is ever caught. Lower last_age"
            )
        is_unaged = np.isnan(deaths).any(axis=2) & np.isin(stock.years, years)[:, None]
        if is_unaged.any():
            row, fleet = np.argwhere(is_unaged)[0]
            raise InputError(
                f"a VPA needs every catch by age, but {stock.fleet_names[fleet]!r} has no ages "
                f"in {stock.years[row]}"
            )

    def fit_traced(self, observations: Observations, start: object = None) -> Fit:
        """Return the fit to one data set, in a form that JAX can compile within other code."""
        return fit_vpa(self, observations)

    @property
    def restart_count(self) -> int:
        """How many further starting points a thorough search tries."""
        return len(_MANY_F)

    def restarts(
        self, observations: Observations, *, thorough: bool, start: WarmStart | None = None
    ) -> Iterator[Fit]:
        """Yield a batch of fits from each of some other values of the last year's F."""
        return (self._fit_from(observations, np.log(f)) for f in (_MANY_F if thorough else _FEW_F))

    def until(self, observations: Observations, last_year: int) -> tuple[Estimator, Observations]:
        """Return the estimator and the data up to `last_year`.

        A VPA ends where its catches at age do, so those are cut as well as masked.
        """
        data = observations.masked(self.stock, LastYears.all(last_year))
        cut = data.cut_after(self.stock, last_year).compositions
        return self, eqx.tree_at(lambda old: old.compositions, data, cut)

    def for_assessment_year(
        self, observations: Observations, first: int, last_year: int
    ) -> tuple[Estimator, Observations]:
        """Return the estimator and the data for a closed loop's assessment up to `last_year`.

        It covers as many years as the first assessment, which ended in the year `first`, so the
        earliest years drop out.
        """
        return moving_window(self, observations, first, last_year - first)

    def belief(self, fitted: Fit, catch: Array, last: ArrayLike) -> PerceivedStock:
        """Return the stock as a harvest rule sees it, after the last year of the analysis.

        A VPA ends with its data, so `last` is ignored. The assessment counts as failed if it did
        not converge, or if the directed fleets took no `catch` in that year.
        """
        stock, (model, history) = self.stock, with_reliable_recruits(self, fitted)
        model, recent_f = averaged_selectivity(stock, model, history.fishing_mortality)
        schedule = model.applied_to(stock).schedule()
        directed = jnp.where(stock.is_bycatch, 0.0, recent_f)
        # Each cohort is sized from its last catch, so a year without one tells it nothing.
        has_failed = ~fitted.converged | (directed_f(stock, catch[-1]) == 0)
        return PerceivedStock(
            model,
            (schedule.at(0), schedule.at(-1)),
            history.final_state,
            directed / directed.sum(),
            recent_f,
            fitted.history.recruitment,
            has_failed,
        )

    def uncertainty(
        self, observations: Observations, fitted: Fit, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        """Return intervals and draws from `count` bootstraps, or none if under half converge."""
        fits = bootstrap(self, observations, fitted, count, seed=seed)
        good, problems = np.flatnonzero(fits.converged), []
        if len(good) < count:
            problems.append(f"Only {len(good):,} of {count:,} bootstrap fits converged.")
        if len(good) < count / 2:
            return Uncertainty(None, None, None, problems)
        fits = select(fits, good)
        return Uncertainty(*central(derived_from(fits, derived)), draws_of(fits), problems)

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        """Return sentences for a report, on what to bear in mind about this fit."""
        sentences = [CONSTANT_CURVE] if self.curve == "constant" else []
        years = self.years_of(observations)
        deaths = deaths_by_fleet(self.stock, observations)[window("years", years, self.stock.years)]
        is_zero, is_fished = deaths.sum(axis=1)[:, -2:] == 0, deaths.any(axis=(1, 2))
        if filled := int(is_zero[is_fished].sum()):
            sentences.append(
                f"No fish were aged in {filled} of the catches at the two oldest ages, which size "
                "a VPA's cohorts. Each has the catch expected from its cohort and nearby years."
            )
        return sentences

    def conditioned(self, observations: Observations, fitted: Fit) -> Conditioned:
        """Return the fit as an operating model, with the errors with which to simulate its data."""
        sds, index_cautions = unstated_index_sds(self, observations, fitted)
        extra = extra_index_sds(self, observations, fitted)
        exact = "A VPA takes catches at age as exact, and so do data that are simulated from it."
        return Conditioned(
            *draws_of(fitted),
            recruitment_sd=float(fitted.history.recruitment.sd),
            bias_correction=False,
            averaged_selectivity=True,
            unreliable_years=self.replaced_years,
            errors=SamplingErrors(
                0.0, sds, {ages.source: 0.0 for ages in observations.compositions}, extra_sd=extra
            ),
            cautions=(*index_cautions, exact),
        )
