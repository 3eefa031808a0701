"""Every option, projected in every state of nature with the same draws of recruitment."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from experiments.running.jobs import Job
from experiments.studies import schema
from experiments.studies.collapse import check_history
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import MOST_YEARLY_VALUES, Name, check_size
from experiments.studies.merging import merged
from experiments.studies.models import truth_settings
from experiments.studies.single_study import SingleStudy
from experiments.studies.truths import idle_in_states, operating_model, variation_of
from mse import Futures, futures, recruitment_draws
from mse.conditioned import ForecastAssumptions
from operating_models import (
    History,
    InputError,
    OperatingModel,
    StockData,
    select,
    simulate,
)
from operating_models.assessed.conditioned import Draws
from operating_models.benchmarks.yields import check_fleets_for_yield
from operating_models.checks import naming
from operating_models.engine.batching import map_replicates
from operating_models.engine.randomness import seed_key
from operating_models.quantities import depletion_of
from operating_models.readers.files.settings import NonNegative, Settings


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
    states: dict[Name, dict[str, Any]] = Field(min_length=1, max_length=20)
    options: dict[Name, _Option] = Field(min_length=1, max_length=20)


class _State(NamedTuple):
    """`conditions` are the arguments of `simulate` that give its history."""

    model: OperatingModel
    conditions: dict[str, Any]
    assumptions: ForecastAssumptions
    draws: Draws | None = None
    may_collapse: bool = True


class DecisionStudy(SingleStudy):
    """Risk and yield in each cell."""

    schema = _Settings

    def prepare(self, settings: _Settings, inputs: Inputs, origin: str) -> Job:
        with naming(origin, "stock"):
            data = inputs.stock(settings.stock)
            check_fleets_for_yield(data.stock, 0)
        if not 2 <= settings.rebuild_by - (last := data.stock.years[-1]) <= 500:
            raise InputError(f"{origin}: rebuild_by: must be 2 to 500 years after {last}")
        counts = {"replicates": self.header.replicates, "years": settings.rebuild_by - last}
        check_size(origin, counts, MOST_YEARLY_VALUES)
        for name, option in settings.options.items():
            if option.bycatch_multiplier != 1 and not data.stock.is_bycatch.any():
                raise InputError(f"{origin}: options.{name}: the stock has no bycatch to change")
        states, truths = {}, []
        for name, own in settings.states.items():
            where = f"{origin}: states.{name}"
            truth = truth_settings(merged(settings.truth, own), own, where)
            with naming(origin, f"states.{name}"):
                states[name] = _state(truth, settings, inputs)
            truths.append(truth)
        drawn = [name for name, state in states.items() if state.draws is not None]
        self.about = about_stock(data) | {"states_with_draws": drawn}
        self.warnings = idle_in_states(settings.truth, settings.states, truths)
        return Job(_compute, (settings, data, states, self.header.replicates, self.header.seed), 1)


def _state(truth: Any, settings: _Settings, inputs: Inputs) -> _State:
    if "condition_on" in truth.model_fields_set:
        raise InputError("condition_on is not for decision tables, whose states have one history")
    data = inputs.stock(settings.stock)
    years = settings.rebuild_by - data.stock.years[-1]
    cap = {"max_fishing_mortality": np.asarray(truth.max_fishing_mortality)}
    if not isinstance(truth, schema.ConditionedTruth):
        model = operating_model(truth, inputs)
        model.check(data.stock)
        assumptions = ForecastAssumptions(
            data.stock, truth.recruitment.build(), {"years": years} | cap, {}, 1.0, False
        )
        return _State(
            model, cap | {"catch": data.catch}, assumptions, None, bool(truth.allow_collapse)
        )
    known = inputs.conditioned(settings.stock, truth)
    variation = variation_of(truth.recruitment, known.recruitment)
    known = dataclasses.replace(known, recruitment=variation or known.recruitment)
    model, fishing, multipliers = known.estimate
    conditions = {"fishing_mortality": fishing, "recruitment_multipliers": multipliers}
    return _State(model, cap | conditions, ForecastAssumptions.of(known, years, **cap), known.draws)


def _compute(
    settings: _Settings, data: StockData, states: dict[str, _State], count: int, seed: int
) -> dict[str, pd.DataFrame]:
    stock, cells, paths, starts = data.stock, {}, {}, {}
    years = range(stock.years.stop, settings.rebuild_by + 1)
    for name, state in states.items():
        future = state.assumptions.recruitment
        history = simulate(stock, state.model, future_recruitment=future, **state.conditions)
        if not state.may_collapse:
            with naming(f"states.{name}", "truth"):
                check_history(stock, history)
        starts[name] = float(history.final()["depletion"]), bool(history.shortfall.any())
        for label, option in settings.options.items():
            level = option.f if option.catch is None else option.catch
            cut = np.asarray(option.bycatch_multiplier)
            assumptions = dataclasses.replace(state.assumptions, bycatch_multiplier=cut)
            policy = _Policy(assumptions, option.catch is not None, np.asarray(level))
            found, depletion = _projected(policy, state, history, count, seed)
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


class _Policy(NamedTuple):
    assumptions: ForecastAssumptions
    is_catch: bool
    level: Any


def _projected(
    policy: _Policy, state: _State, history: History, count: int, seed: int
) -> tuple[Futures, np.ndarray]:
    """With the depletion of each future. Futures take any parameter draws in turn."""
    if state.draws is not None:
        numbers = np.arange(count)
        draws = select(state.draws, numbers % len(state.draws[1]))
        return map_replicates(_one_draw, (policy, seed_key(seed, "futures")), (draws, numbers))
    forecast = policy.assumptions.forecast(state.model, history)
    multipliers = recruitment_draws(history.recruitment, forecast.years, count, seed)
    found = futures(forecast, multipliers, **{"catch" if policy.is_catch else "f": policy.level})
    return found, depletion_of(np.asarray(found.ssb), np.asarray(forecast.unfished_ssb()))


def _one_draw(shared: tuple[_Policy, Any], item: Any) -> tuple[Futures, Any]:
    (policy, key), (draw, number) = shared, item
    model, history = policy.assumptions.population(draw)
    forecast = policy.assumptions.forecast(model, history)
    multipliers = history.recruitment.draw(jax.random.fold_in(key, number), forecast.years)
    forecast = forecast.with_recruitment(multipliers)
    path = (forecast.at_catch if policy.is_catch else forecast.at_f)(policy.level)
    found = Futures(
        path.ssb, path.directed_yield, path.directed_catch, path.shortfall.any(axis=1), path.years
    )
    return found, depletion_of(path.ssb, forecast.unfished_ssb())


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
