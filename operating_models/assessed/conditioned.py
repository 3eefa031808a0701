"""An assessed stock as one value, from which advice, studies and the closed loop all start."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from operating_models.assessed.at_age_history import conditioned_on_numbers
from operating_models.assessed.draws import Draws, first_years, history_of
from operating_models.assessed.recorded_monitoring import recorded_monitoring
from operating_models.assessed.refitted_curves import with_fitted_curves
from operating_models.assessed.replaced_recruits import replacement_cautions, with_curve_recruits
from operating_models.assessed.stated_future import StatedFuture
from operating_models.assessed.stock_data import SamplingErrors, StockData
from operating_models.checks import InputError, Values
from operating_models.dynamics.interface import OperatingModel
from operating_models.dynamics.recruitment import RecruitmentVariation
from operating_models.engine.batching import map_replicates, select, stacked
from operating_models.engine.compiling import without_optimisation
from operating_models.history import History
from operating_models.observation.monitoring import Monitoring
from operating_models.simulator import Simulator
from operating_models.stock import Stock

_MANY = 0.25  # the share of fitted curves that may fail to level off without a caution


class LaterYears(NamedTuple):
    """What an assessment knows of the years after a history that has been cut short.

    Attributes:
        data: The stock and its recorded data, in all the assessed years.
        multipliers: `[draw, later year]` estimated recruits, over those of the curve.
    """

    data: StockData
    multipliers: np.ndarray


@dataclass(frozen=True)
class ConditionedModel:
    """All that an assessment gives to later work. `experiments.load_conditioned` reads one.

    Attributes:
        data: The stock and its recorded data.
        estimate: The model, with its F and recruitment multipliers in each year.
        recruitment: How recruitment is to vary, going on from the last of those multipliers.
        averaged_selectivity: The future has the mean F at age of the last three years.
        monitoring: How the recorded series were sampled, with their own years and errors.
        unmonitored: The series that `monitoring` lacks, since their error is unknown.
        draws: Other histories like the `estimate`, drawn from its uncertainty.
        future: What the assessment assumes of later years.
        cautions: Sentences for every report to repeat.
        alarms: Reasons not to trust the assessment.
        survival_sd: The sd of log errors in survival to each age but the first, if it has any.
        sd_draws: Each draw's own sds, with columns `draw`, `source`, `age` and `sd`.
        later: What is known of the years that `until` has cut off.
        reference: The name of the reference point by which the assessment judged status.
        has_level: Whether the data determine the stock's unfished size, and so that at any target.
        curve_cautions: Those of the `cautions` that lapse if the stock-recruit curve is replaced.
    """

    data: StockData
    estimate: Draws
    recruitment: RecruitmentVariation
    averaged_selectivity: bool
    monitoring: Monitoring
    unmonitored: tuple[str, ...] = ()
    draws: Draws | None = None
    future: StatedFuture = field(default_factory=StatedFuture)
    cautions: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()
    survival_sd: tuple[float, ...] = ()
    sd_draws: pd.DataFrame | None = None
    later: LaterYears | None = None
    reference: str | None = None
    has_level: bool = True
    curve_cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: StockData, draws: Draws | None = None) -> "ConditionedModel":
        """Return the model of a stock that has been fitted, with any `draws` from the same fit.

        Any last recruitments that the fit marks as unreliable are replaced by the curve's, with a
        caution.
        """
        if (known := data.conditioned) is None:
            raise InputError(
                "a conditioned model needs a stock with an [operating_model]: the folder `stock` "
                "that `jaxmse fit` writes, or a Stock Synthesis run"
            )
        cautions, count = known.cautions, known.unreliable_years
        estimate = known.model, known.fishing_mortality, known.recruitment_multipliers
        if count:
            with without_optimisation():
                estimate = jax.device_get(with_curve_recruits((data.stock, count), estimate))
                draws = draws and map_replicates(with_curve_recruits, (data.stock, count), draws)
            cautions += replacement_cautions(
                data.stock.years, count, known.recruitment_multipliers, replaced=estimate[2]
            )
        monitoring, unknown = recorded_monitoring(data, known.errors or SamplingErrors())
        return cls(
            data,
            estimate,
            known.variation,
            known.averaged_selectivity,
            monitoring,
            tuple(unknown),
            draws,
            known.future,
            cautions=cautions,
            alarms=known.alarms,
            survival_sd=known.survival_sd,
            reference=known.reference,
            has_level=known.has_level,
            curve_cautions=known.curve_cautions,
        )

    @classmethod
    def from_numbers(cls, data: StockData, numbers: Values, f_at_age: Values) -> "ConditionedModel":
        """Return the model that repeats another program's numbers and F at age.

        Recruitment is constant until `with_curve` is used. Errors of observation that the data do
        not state are the scatter about that history.

        Args:
            numbers: On 1 January, `[year, age]`, or `[draw, year, age]` with uncertainty.
            f_at_age: Of the same shape. A stock of several fleets needs a fleet axis before age.
        """
        return cls.of(*conditioned_on_numbers(data, numbers, f_at_age))

    def with_curve(
        self, curve: str, years: range | None = None, break_ssb: float | None = None
    ) -> "ConditionedModel":
        """Return a copy with a stock-recruit curve fitted to the estimate, and one to each draw.

        The history stays as it is. Future recruitment has the curve as its median, no
        autocorrelation, and the sd of log recruits about the curve: the median over those fits.

        Args:
            curve: "segmented", "ricker", "beverton-holt" or "constant".
            years: In which the recruits that are fitted entered the stock. By default, all.
            break_ssb: Fixes the bend of a segmented curve.
        """
        if self.later is not None:
            raise InputError("fit the curve before cutting the history short")
        batch = stacked([self.estimate])
        if self.draws is not None:
            estimate = self._like_draws(self.draws)
            batch = jax.tree.map(lambda *arrays: np.concatenate(arrays), estimate, self.draws)
        batch, fits = with_fitted_curves(self.stock, batch, curve, years, break_ssb)
        cautions = self.cautions_with_any_curve
        if (share := fits.is_unbent.mean()) > _MANY and break_ssb is None:
            cautions += (
                f"In {share:.0%} of the fitted curves, recruitment does not level off within the "
                "data. Those say little of the stock at a low F.",
            )
        return replace(
            self,
            estimate=select(batch, 0),
            draws=None if self.draws is None else select(batch, slice(1, None)),
            recruitment=RecruitmentVariation(np.median(fits.sd), 0.0, bias_correction=False),
            cautions=cautions,
            has_level=True,
            curve_cautions=(),
        )

    def _like_draws(self, draws: Draws) -> Draws:
        """Return the estimate as a batch of one, whose model has the same arrays as the draws'."""
        model, applied, drawn = self.model, self.model.applied_to(self.stock), draws[0]
        if gears := drawn.estimated_selectivity:
            model = model.with_selectivity({name: applied.gear(name).selectivity for name in gears})
        if "M" in drawn.parameters():
            model = model.with_estimates({"M": applied.adult_mortality})
        return stacked([(model, *self.estimate[1:])])

    def until(self, last_year: int) -> "ConditionedModel":
        """Return a copy whose history ends sooner, so a closed loop starts in an assessed year.

        The loop keeps the recruits, biology and recorded data that are known of the later years.
        """
        if (count := self.stock.year_position(last_year) + 1) == len(self.stock.years):
            return self
        if self.later is not None or self.future.stock is not None:
            raise InputError("a history can be cut only once, and not if it has its own forecast")
        multipliers = self.estimate[2][None] if self.draws is None else self.draws[2]
        return replace(
            self,
            data=self.data.until(last_year),
            estimate=first_years(self.estimate, count),
            draws=self.draws and first_years(self.draws, count),
            monitoring=self.monitoring.until(last_year),
            later=LaterYears(self.data, np.asarray(multipliers)[:, count:]),
        )

    @property
    def stock(self) -> Stock:
        """The stock, with the estimated selectivity."""
        return self.data.stock

    @property
    def model(self) -> OperatingModel:
        """The operating model of the best estimate."""
        return self.estimate[0]

    @property
    def cautions_with_any_curve(self) -> tuple[str, ...]:
        """The cautions that still hold if another stock-recruit curve replaces its own."""
        return tuple(text for text in self.cautions if text not in self.curve_cautions)

    def history(self) -> History:
        """Return the estimated population, with the recruitment that is to follow it."""
        return history_of(self.stock, self.estimate, self.recruitment)

    def simulator(
        self,
        monitoring: Monitoring | None = None,
        recruitment: RecruitmentVariation | None = None,
        **options: Any,
    ) -> Simulator:
        """Return a simulator of data from this history. Replicates take any draws in turn.

        Args:
            monitoring: Replaces the recorded monitoring, but keeps its patterns of error.
            recruitment: Random recruitment in place of the estimated, in the past and the future.
            options: Other arguments of `Simulator`.
        """
        _, fishing, multipliers = self.estimate
        draws = self.draws
        if recruitment is not None:  # the estimated deviations give way to random ones
            multipliers = np.ones(multipliers.shape)
            draws = draws and (draws[0], draws[1], np.ones(draws[2].shape))
        return Simulator(
            self.stock,
            self.model,
            self.monitoring if monitoring is None else monitoring.patterned_like(self.monitoring),
            recruitment,
            fishing_mortality=fishing,
            recruitment_multipliers=multipliers,
            alternatives=draws,
            future_recruitment=recruitment or self.recruitment,
            **options,
        )
