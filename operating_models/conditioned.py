"""An assessed stock as one value, from which advice, studies and the closed loop all start."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from operating_models.batching import map_replicates
from operating_models.checks import InputError
from operating_models.compiling import briefly
from operating_models.dynamics.interface import OperatingModel
from operating_models.history import History, simulate
from operating_models.monitoring import Monitoring
from operating_models.readers.data import SamplingErrors, StockData
from operating_models.recorded_monitoring import recorded_monitoring
from operating_models.recruitment import RecruitmentVariation
from operating_models.replaced_recruits import Draws, with_curve_recruits
from operating_models.simulator import Simulator
from operating_models.stock import Stock


@dataclass(frozen=True)
class StatedFuture:
    """What an assessment itself assumes of the years after its data. By default, nothing.

    Attributes:
        stock: With the schedules of those years.
        fleet_pattern: The directed fleets' proportions of F.
        bycatch_f: By fleet, its F in each of those years. The last repeats.
        interim_catch: By year and fleet, what is already settled. So is `interim_f`.
        benchmark_stock: For the benchmark in which all fleets scale, with `benchmark_pattern`.
        yield_cv: By year, the standard error of the forecast yield over its value.
        harvest_rate: Whether the assessment reports F as a harvest rate in numbers.
    """

    stock: Stock | None = None
    fleet_pattern: np.ndarray | None = None
    bycatch_f: dict[str, np.ndarray] = field(default_factory=dict)
    interim_catch: dict[int, dict[str, float]] = field(default_factory=dict)
    interim_f: dict[int, dict[str, float]] = field(default_factory=dict)
    benchmark_stock: Stock | None = None
    benchmark_pattern: np.ndarray | None = None
    yield_cv: pd.Series = field(default_factory=lambda: pd.Series([], dtype=float))
    harvest_rate: bool = False

    def bycatch_for(self, years: int) -> dict[str, np.ndarray]:
        """`bycatch_f` over so many years."""
        return {
            name: rates[np.minimum(np.arange(years), len(rates) - 1)]
            for name, rates in self.bycatch_f.items()
        }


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
            cautions=cautions,
            alarms=known.alarms,
            survival_sd=known.survival_sd,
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
            monitoring: In place of its own.
            recruitment: Random recruitment in place of the estimated, in the past and the future.
            options: Other arguments of `Simulator`.
        """
        power, draws = float(recruitment is None), self.draws
        return Simulator(
            self.stock,
            self.model,
            self.monitoring if monitoring is None else monitoring,
            recruitment,
            fishing_mortality=self.estimate[1],
            recruitment_multipliers=self.estimate[2] ** power,
            alternatives=None if draws is None else (*draws[:2], draws[2] ** power),
            future_recruitment=recruitment or self.recruitment,
            **options,
        )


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
