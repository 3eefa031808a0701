"""An assessed stock as one value, from which advice, studies and the closed loop all start."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from operating_models.assessed.at_age_history import draws_from_numbers, first_years
from operating_models.assessed.recorded_monitoring import recorded_monitoring, scatter_about
from operating_models.assessed.refitted_curves import with_fitted_curves
from operating_models.assessed.replaced_recruits import Draws, with_curve_recruits
from operating_models.assessed.stated_future import StatedFuture
from operating_models.assessed.stock_data import Conditioned, SamplingErrors, StockData
from operating_models.checks import InputError
from operating_models.dynamics.interface import OperatingModel
from operating_models.dynamics.recruitment import RecruitmentVariation
from operating_models.engine.batching import map_replicates, select, stacked
from operating_models.engine.compiling import briefly
from operating_models.history import History, simulate
from operating_models.observation.monitoring import Monitoring
from operating_models.simulator import Simulator
from operating_models.stock import Stock

_SAMPLED = 50  # draws, whose scatter about the data gives the errors of observation
_MANY = 0.25  # of the curves


class LaterYears(NamedTuple):
    """What an assessment knows of the years after a history that has been cut short.

    Attributes:
        data: The stock and its recorded data, in all the assessed years.
        multipliers: `[draw, later year]`, of the recruits that it has estimated.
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
        monitoring: The recorded series, with their own years and errors.
        unmonitored: The series that `monitoring` lacks, since their error is unknown.
        draws: Of the estimate, from its uncertainty.
        cautions: For every report to repeat. `alarms` are reasons not to trust the assessment.
        survival_sd: Of the log errors in survival to each age but the first, if it has any.
        sd_draws: Each draw's own sds, with columns `draw`, `source`, `age` and `sd`.
        later: Set by `until`.
        reference: The name of the point by which the assessment judged status.
        has_level: The data set the stock's size when it is unfished, and so at any target.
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

    @classmethod
    def of(cls, data: StockData, draws: Draws | None = None) -> "ConditionedModel":
        """From a stock that has an operating model, and any draws from the same fit."""
        if (known := data.conditioned) is None:
            raise InputError(
                "a conditioned model needs a stock with an [operating_model]: the folder `stock` "
                "that `jaxmse fit` writes, or a Stock Synthesis run"
            )
        cautions, count = known.cautions, known.unreliable_years
        estimate = known.model, known.fishing_mortality, known.recruitment_multipliers
        if count:
            cautions += (
                f"The assessment hardly knows its last {count} recruitments. For reference points "
                "and projections they are replaced by the curve's, and F is solved again to take "
                "the same catches. Those years then differ from the assessment's own estimates.",
            )
            with briefly():
                estimate = jax.device_get(with_curve_recruits((data.stock, count), estimate))
                draws = draws and map_replicates(with_curve_recruits, (data.stock, count), draws)
            late = slice(-count, None)
            cautions += tuple(
                f"The catches from the recruits of {year} are too large for the curve's number, so "
                f"they are {multiplier:.2g} times that. The assessment had {assessed:.2g} times: "
                "to use its own recruitments, fit with `unreliable_years = 0`."
                for year, multiplier, assessed in zip(
                    data.stock.years[late],
                    estimate[2][late],
                    known.recruitment_multipliers[late],
                    strict=True,
                )
                if multiplier > 1.05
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
        )

    @classmethod
    def from_numbers(cls, data: StockData, numbers: Any, f_at_age: Any) -> "ConditionedModel":
        """From another program's assessment. Recruitment is constant until `with_curve` is used.

        Errors of observation that the data do not state are the scatter about that history.

        Args:
            numbers: On 1 January, `[year, age]`, or `[draw, year, age]` with uncertainty.
            f_at_age: Of the same shape. A stock of several fleets needs a fleet axis before age.
        """
        numbers, f_at_age = np.asarray(numbers, float), np.asarray(f_at_age, float)
        f_at_age = f_at_age[..., None, :] if f_at_age.ndim == numbers.ndim else f_at_age
        if numbers.ndim == 2:
            numbers, f_at_age = numbers[None], f_at_age[None]
        middles = (np.median(own, axis=0, keepdims=True) for own in (numbers, f_at_age))
        pairs = zip(middles, (numbers, f_at_age), strict=True)
        every = draws_from_numbers(data.stock, *map(np.concatenate, pairs))
        estimate, draws = select(every, 0), select(every, slice(1, None))
        with briefly():
            histories = map_replicates(_history, data.stock, select(draws, slice(_SAMPLED)))
        logs = np.log(estimate[2])
        survival = np.log(draws[0].survival_multipliers[:, :-1, 0])
        known = Conditioned(
            estimate[0],
            estimate[1],
            estimate[2],
            recruitment_sd=float(logs.std()),
            averaged_selectivity=True,
            errors=scatter_about(data, histories),
            survival_sd=tuple(np.sqrt(np.mean(survival**2, axis=(0, 1))).round(4).tolist()),
        )
        data = replace(data, stock=data.stock.with_selectivity(estimate[0].selectivity))
        return cls.of(replace(data, conditioned=known), draws if len(numbers) > 1 else None)

    def with_curve(
        self, curve: str, years: range | None = None, break_ssb: float | None = None
    ) -> "ConditionedModel":
        """With a stock-recruit curve fitted to the estimate, and another to each draw.

        The history stays as it is. The curve is the median of future recruitment.

        Args:
            curve: "segmented", "ricker", "beverton-holt" or "constant".
            years: In which the recruits that are fitted entered the stock. By default, all.
            break_ssb: Fixes the bend of a segmented curve.
        """
        if self.later is not None:
            raise InputError("fit the curve before cutting the history short")
        every = stacked([self.estimate])
        if self.draws is not None:
            estimate = self._like_draws(self.draws)
            every = jax.tree.map(lambda *parts: np.concatenate(parts), estimate, self.draws)
        every, fits = with_fitted_curves(self.stock, every, curve, years, break_ssb)
        cautions = tuple(text for text in self.cautions if not is_about_the_curve(text))
        if (share := fits.is_unbent.mean()) > _MANY and break_ssb is None:
            cautions += (
                f"In {share:.0%} of the fitted curves, recruitment does not level off within the "
                "data. Those say little of the stock at a low F.",
            )
        return replace(
            self,
            estimate=select(every, 0),
            draws=None if self.draws is None else select(every, slice(1, None)),
            recruitment=RecruitmentVariation(np.median(fits.sd), 0.0, bias_correction=False),
            cautions=cautions,
            has_level=True,
        )

    def _like_draws(self, draws: Draws) -> Draws:
        """Return the estimate as a batch of one, with the same parts as the `draws` have."""
        model, applied, drawn = self.model, self.model.applied_to(self.stock), draws[0]
        if gears := drawn.estimated_selectivity:
            model = model.with_selectivity({name: applied.gear(name).selectivity for name in gears})
        if "M" in drawn.parameters():
            model = model.with_estimates({"M": applied.adult_mortality})
        return stacked([(model, *self.estimate[1:])])

    def until(self, last_year: int) -> "ConditionedModel":
        """With a history that ends sooner, so that a closed loop starts in an assessed year.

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
        """With the estimated selectivity."""
        return self.data.stock

    @property
    def model(self) -> OperatingModel:
        """That of the estimate."""
        return self.estimate[0]

    def history(self) -> History:
        """The estimated population, with the recruitment that is to follow it."""
        return history_of(self.stock, self.estimate, self.recruitment)

    def simulator(
        self,
        monitoring: Monitoring | None = None,
        recruitment: RecruitmentVariation | None = None,
        **options: Any,
    ) -> Simulator:
        """Of data from this history. Replicates take any draws in turn.

        Args:
            monitoring: In place of its own, whose patterns of error it keeps.
            recruitment: Random recruitment in place of the estimated, in the past and the future.
            options: Other arguments of `Simulator`.
        """
        power, draws = float(recruitment is None), self.draws
        return Simulator(
            self.stock,
            self.model,
            self.monitoring if monitoring is None else monitoring.patterned_like(self.monitoring),
            recruitment,
            fishing_mortality=self.estimate[1],
            recruitment_multipliers=self.estimate[2] ** power,
            alternatives=None if draws is None else (*draws[:2], draws[2] ** power),
            future_recruitment=recruitment or self.recruitment,
            **options,
        )


def is_about_the_curve(text: str) -> bool:
    return any(words in text for words in ("curve is fitted afterwards", "That curve has CR"))


def _history(stock: Stock, draw: Draws) -> History:
    return history_of(stock, draw, None)


def history_of(stock: Stock, draw: Draws, recruitment: RecruitmentVariation | None) -> History:
    """Of an estimate or of one draw, with the `recruitment` that is to follow it."""
    model, fishing, multipliers = draw
    return simulate(
        stock,
        model,
        fishing_mortality=fishing,
        recruitment_multipliers=multipliers,
        future_recruitment=recruitment,
    )
