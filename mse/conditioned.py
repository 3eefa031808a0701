"""The forecast and the closed loop of an assessed stock, which assume the same future."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from mse.advice.forecast import Forecast
from mse.loop.closed_loop import ClosedLoop
from operating_models import (
    ConditionedModel,
    History,
    InputError,
    OperatingModel,
    RecruitmentVariation,
    Simulator,
    Stock,
)
from operating_models.assessed.conditioned import Draws, history_of
from operating_models.benchmarks.recent_fishery import recent_fishery


def forecast_of(conditioned: ConditionedModel, years: int, **options: Any) -> Forecast:
    """Return the forecast of an assessed stock's next `years`, from its best estimate.

    `options` are arguments of `Forecast`, which replace what the assessment assumes.
    """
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
    """Return an assessed stock's closed loop, with its draws, monitoring and stated future.

    Unlike a forecast, a loop has no interim years.

    Args:
        simulator: From `conditioned.simulator`, to change the monitoring or the past recruitment.
        recorded_data: Procedures see the stock's real data of the past, and not simulated ones.
        options: Arguments of `ClosedLoop`, which replace what the assessment assumes.
    """
    future = conditioned.future
    assumed: dict[str, Any] = {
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
        assumed["recruitment_multipliers"] = future.recruitment_for(years)
    if recorded_data:
        assumed["recorded"] = (conditioned.later or conditioned).data.observations
    return ClosedLoop(simulator or conditioned.simulator(), years, **assumed | options)


class ForecastAssumptions(eqx.Module):
    """What is assumed of the future. With any draw of the population, it makes a `Forecast`.

    Attributes:
        options: Arguments of `Forecast`.
        bycatch_f: By fleet, for every projected year. A fleet that is left out keeps its recent F.
        bycatch_multiplier: Multiplies that F in the managed years, which follow any interim years
            whose catch or F is already settled.
        averaged_selectivity: The future has the mean F at age of the last three years.
    """

    stock: Stock
    recruitment: RecruitmentVariation
    options: dict[str, Any]
    bycatch_f: dict[str, np.ndarray]
    bycatch_multiplier: ArrayLike
    averaged_selectivity: bool

    @classmethod
    def of(
        cls,
        conditioned: ConditionedModel,
        years: int,
        bycatch_multiplier: ArrayLike = 1.0,
        **options: Any,
    ) -> "ForecastAssumptions":
        """Return what the assessment assumes, changed by any `options` of `Forecast`."""
        if options.get("linked") and np.any(bycatch_multiplier != 1):
            raise InputError("give bycatch_multiplier or linked, not both")
        future = conditioned.future
        assumed = {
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
            assumed | options,
            future.bycatch_for(years),
            bycatch_multiplier,
            conditioned.averaged_selectivity,
        )

    def population(self, draw: Draws) -> tuple[OperatingModel, History]:
        """Return the model and the history of one draw."""
        return draw[0], history_of(self.stock, draw, self.recruitment)

    def forecast(self, model: OperatingModel, history: History, **changes: Any) -> Forecast:
        """Return the forecast of one population, with any `changes` to the options."""
        options: dict[str, Any] = {"recruitment": history.recruitment} | self.options | changes
        fishery = recent_fishery(
            self.stock, model, history.fishing_mortality, self.averaged_selectivity
        )
        if self.averaged_selectivity and options.get("fleet_pattern") is None:
            options["fleet_pattern"] = fishery.pattern
        if not options.get("linked"):  # linked bycatch follows directed F, so has no F of its own
            options |= self._bycatch_options(options, fishery.bycatch_f)
        return Forecast(self.stock, fishery.model, history, **options)

    def _bycatch_options(self, options: dict[str, Any], recent_f: Array) -> dict[str, object]:
        """Return the `interim_f` and `bycatch_f` of a `Forecast`, covering every bycatch fleet.

        Where the `options` give a fleet no catch or F, it has the assumed F, or else its
        `recent_f`.
        """
        catch, given_f = options.get("interim_catch") or {}, options.get("interim_f") or {}
        interim_years = sorted({*catch, *given_f})
        interim_f = {year: dict(given_f.get(year, {})) for year in interim_years}
        managed_f = {}
        for fleet, recent in zip(self.stock.fleets, recent_f, strict=True):
            if not fleet.bycatch:
                continue
            rates = self.bycatch_f.get(fleet.name, recent * np.ones(options["years"]))
            managed_f[fleet.name] = self.bycatch_multiplier * rates[len(interim_years) :]
            for year, rate in zip(interim_years, rates[: len(interim_years)], strict=False):
                if fleet.name not in catch.get(year, {}):
                    interim_f[year].setdefault(fleet.name, rate)
        return {"interim_f": interim_f, "bycatch_f": managed_f | (options.get("bycatch_f") or {})}
