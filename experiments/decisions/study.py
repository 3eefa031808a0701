"""Every option, projected in every state of nature with the same draws of recruitment."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from experiments.simulation import schema
from experiments.simulation.scenario import model_settings, operating_model
from experiments.studies.inputs import Inputs, about_stock, naming
from experiments.studies.interface import Job
from experiments.studies.merging import merged
from experiments.studies.single import SingleStudy
from mse import Forecast, Futures, futures, recruitment_draws
from operating_models import InputError, OperatingModel, RecruitmentVariation, StockData, simulate
from operating_models.readers.settings import NonNegative, Settings
from operating_models.yields import check_fleets_for_yield


class _Option(Settings):
    catch: NonNegative | None = None
    f: NonNegative | None = None
    bycatch_multiplier: NonNegative = 1.0

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        if (self.catch is None) == (self.f is None):
            raise ValueError("needs one of catch and f")
        return self


class _Settings(Settings):
    stock: str
    rebuild_by: int
    target: float = Field(gt=0, lt=1)
    truth: dict[str, Any] = Field(default_factory=dict)
    states: dict[str, dict[str, Any]] = Field(min_length=1, max_length=20)
    options: dict[str, _Option] = Field(min_length=1, max_length=20)


class _State(NamedTuple):
    """`conditions` are the arguments of `simulate` that give its history."""

    model: OperatingModel
    conditions: dict[str, Any]
    variation: RecruitmentVariation


class DecisionStudy(SingleStudy):
    """Risk and yield in each cell."""

    schema = _Settings

    def prepare(self, settings: _Settings, inputs: Inputs, origin: str) -> Job:
        with naming(origin, "stock"):
            data = inputs.stock(settings.stock)
            check_fleets_for_yield(data.stock, 0)
        if not 2 <= settings.rebuild_by - (last := data.stock.years[-1]) <= 500:
            raise InputError(f"{origin}: rebuild_by: must be 2 to 500 years after {last}")
        for name, option in settings.options.items():
            if option.bycatch_multiplier != 1 and not data.stock.is_bycatch.any():
                raise InputError(f"{origin}: options.{name}: the stock has no bycatch to change")
        states = {}
        for name, own in settings.states.items():
            where = f"{origin}: states.{name}"
            truth = model_settings("truth", merged(settings.truth, own), {"truth": own}, where)
            with naming(origin, f"states.{name}"):
                states[name] = _state(truth, data)
        self.about = about_stock(data)
        return Job(_compute, (settings, data, states, self.header.replicates, self.header.seed), 1)


def _state(truth: Any, data: StockData) -> _State:
    variation = RecruitmentVariation(**dict(truth.recruitment or {}))
    if truth.model_fields_set & {"condition_on", "draws"}:
        raise InputError("condition_on and draws are not for decision tables")
    conditions = {"max_fishing_mortality": truth.max_fishing_mortality}
    if not isinstance(truth, schema.ConditionedTruth):
        model = operating_model(truth)
        model.check(data.stock)
        return _State(model, conditions | {"catch": data.catch}, variation)
    if (known := data.conditioned) is None:
        raise InputError("a conditioned model needs a stock with an [operating_model]")
    conditions |= {
        "fishing_mortality": known.fishing_mortality,
        "recruitment_multipliers": known.recruitment_multipliers,
    }
    own = RecruitmentVariation(known.recruitment_sd)
    return _State(known.model, conditions, variation if truth.recruitment else own)


def _compute(
    settings: _Settings, data: StockData, states: dict[str, _State], count: int, seed: int
) -> dict[str, pd.DataFrame]:
    stock, cells, paths, starts = data.stock, {}, {}, {}
    years = range(stock.years.stop, settings.rebuild_by + 1)
    for name, state in states.items():
        history = simulate(stock, state.model, **state.conditions)
        unfished, last_f = float(history.unfished_ssb), np.asarray(history.fishing_mortality[-1])
        starts[name] = float(history.ssb[-1]) / unfished, bool(history.shortfall.any())
        multipliers = recruitment_draws(state.variation, years, count, seed)
        for label, option in settings.options.items():
            bycatch = {
                fleet.name: option.bycatch_multiplier * rate
                for fleet, rate in zip(stock.fleets, last_f, strict=True)
                if fleet.bycatch
            }
            forecast = Forecast(
                stock,
                state.model,
                history,
                len(years),
                bycatch_f=bycatch,
                max_fishing_mortality=state.conditions["max_fishing_mortality"],
            )
            found = futures(forecast, multipliers, f=option.f, catch=option.catch)
            depletion = np.asarray(found.ssb) / unfished
            cells[name, label] = _cell(found, depletion, settings.target)
            ends = np.quantile(depletion, [0.5, 0.025, 0.975], axis=0).T
            paths[name, label] = pd.DataFrame(ends, years, ["median", "lower", "upper"])
    start = pd.DataFrame.from_dict(starts, "index", columns=["depletion", "catch_shortfall"])
    names = ["state", "option"]
    return {
        "decisions.csv": pd.DataFrame.from_dict(cells, "index").rename_axis(names).reset_index(),
        "trajectories.csv": pd.concat(paths, names=[*names, "year"]).reset_index(),
        "states.csv": start.rename_axis("state").reset_index(),
    }


def _cell(found: Futures, depletion: np.ndarray, target: float) -> dict[str, float]:
    count, yields = len(depletion), np.mean(found.directed_yield, axis=1)
    risk = float(np.mean(~(depletion[:, -1] >= target)))
    return {
        "n": count,
        "risk": risk,
        "risk_mc_se": np.sqrt(risk * (1 - risk) / count),
        "mean_yield": float(yields.mean()),
        "yield_mc_se": float(yields.std() / np.sqrt(count)),
        "median_depletion": float(np.median(depletion[:, -1])),
        "short": float(np.any(found.short, axis=1).mean()),
    }


STUDY = DecisionStudy
