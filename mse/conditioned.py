"""The forecast and the closed loop of an assessed stock, which assume the same future."""

from typing import Any

import equinox as eqx
import numpy as np

from mse.advice.forecast import Forecast
from mse.loop.closed_loop import ClosedLoop
from operating_models import (
    ConditionedModel,
    History,
    OperatingModel,
    RecruitmentVariation,
    Simulator,
    Stock,
)
from operating_models.assessed.conditioned import Draws, history_of
from operating_models.benchmarks.recent_fishery import recent_fishery


def forecast_of(conditioned: ConditionedModel, years: int, **options: Any) -> Forecast:
    """Its estimate's next `years`. `options` of `Forecast` replace what the assessment assumes."""
    assumptions = ForecastAssumptions.of(conditioned, years, **options)
    return assumptions.forecast(conditioned.model, conditioned.history())


def closed_loop_of(
    conditioned: ConditionedModel,
    years: int,
    simulator: Simulator | None = None,
    *,
    recorded_data: bool = False,
    **options: Any,
) -> ClosedLoop:
    """With its draws, monitoring and future. A loop has no interim years.

    Args:
        simulator: From `conditioned.simulator`, to change the monitoring or the past recruitment.
        recorded_data: Procedures see the stock's real data of the past, and not simulated ones.
        options: Arguments of `ClosedLoop`, which replace what the assessment assumes.
    """
    future = conditioned.future
    own: dict[str, Any] = {
        "future": future.stock,
        "fleet_pattern": future.fleet_pattern,
        "bycatch_f": future.bycatch_for(years),
        "averaged_selectivity": conditioned.averaged_selectivity,
        "survival_sd": conditioned.survival_sd or 0.0,
        "later": conditioned.later,
        "mean_f_ages": conditioned.data.assessment.get("mean_f_ages"),
        "sd_draws": None if conditioned.draws is None else conditioned.sd_draws,
    }
    if future.recruitment is not None:
        own["recruitment_multipliers"] = future.recruitment_for(years)
    if recorded_data:
        own["recorded"] = (conditioned.later or conditioned).data.observations
    return ClosedLoop(simulator or conditioned.simulator(), years, **own | options)


class ForecastAssumptions(eqx.Module):
    """What makes a `Forecast` of any draw of the population.

    Attributes:
        options: Arguments of `Forecast`.
        bycatch_f: By fleet, for every projected year. A fleet that is left out keeps its recent F.
        bycatch_multiplier: On that F, in the managed years.
    """

    stock: Stock
    recruitment: RecruitmentVariation
    options: dict[str, Any]
    bycatch_f: dict[str, Any]
    bycatch_multiplier: Any
    averaged_selectivity: bool

    @classmethod
    def of(
        cls,
        conditioned: ConditionedModel,
        years: int,
        bycatch_multiplier: Any = 1.0,
        **options: Any,
    ) -> "ForecastAssumptions":
        """The assessment's own, changed by any `options` of `Forecast`."""
        future = conditioned.future
        own = {
            "years": years,
            "future": future.stock,
            "fleet_pattern": future.fleet_pattern,
            "interim_catch": future.interim_catch,
            "interim_f": future.interim_f,
            "recruitment_multipliers": future.recruitment_for(years),
        }
        return cls(
            conditioned.stock,
            conditioned.recruitment,
            own | options,
            future.bycatch_for(years),
            bycatch_multiplier,
            conditioned.averaged_selectivity,
        )

    def population(self, draw: Draws) -> tuple[OperatingModel, History]:
        """The model and history of one draw."""
        return draw[0], history_of(self.stock, draw, self.recruitment)

    def forecast(self, model: OperatingModel, history: History, **changes: Any) -> Forecast:
        """With `changes` to the options."""
        options: dict[str, Any] = {"recruitment": history.recruitment} | self.options | changes
        fishery = recent_fishery(
            self.stock, model, history.fishing_mortality, self.averaged_selectivity
        )
        if self.averaged_selectivity and options.get("fleet_pattern") is None:
            options["fleet_pattern"] = fishery.pattern
        if options.get("linked"):
            return Forecast(self.stock, fishery.model, history, **options)
        catch, given = options.get("interim_catch") or {}, options.get("interim_f") or {}
        settled, bycatch = sorted({*catch, *given}), {}
        fishing = {year: dict(given.get(year, {})) for year in settled}
        for fleet, rate in zip(self.stock.fleets, fishery.bycatch_f, strict=True):
            if fleet.bycatch:
                rates = self.bycatch_f.get(fleet.name, rate * np.ones(options["years"]))
                bycatch[fleet.name] = self.bycatch_multiplier * rates[len(settled) :]
                for year, own in zip(settled, rates[: len(settled)], strict=False):
                    if fleet.name not in catch.get(year, {}):
                        fishing[year].setdefault(fleet.name, own)
        options |= {"interim_f": fishing, "bycatch_f": bycatch | (options.get("bycatch_f") or {})}
        return Forecast(self.stock, fishery.model, history, **options)
