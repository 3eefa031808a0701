"""Every option, projected in every state of nature with the same draws of recruitment."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from pydantic import Field, model_validator

from experiments.running.jobs import Job
from experiments.studies import schema
from experiments.studies.collapse import check_history
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import MOST_YEARLY_VALUES, Name, check_size
from experiments.studies.merging import merged
from experiments.studies.models import truth_settings
from experiments.studies.single_study import SingleStudy
from experiments.studies.truths import idle_in_states, variation_of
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
    """A constant directed `catch` or `f`, with a multiplier on the last bycatch F."""

    catch: NonNegative | None = None
    f: NonNegative | None = None
    bycatch_multiplier: NonNegative = 1.0

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        if (self.catch is None) == (self.f is None):
            raise ValueError("needs one of catch and f")
        return self


class _DecisionSettings(Settings):
    """The keys of a decision table. `target` is the share of unfished SSB due by `rebuild_by`."""

    stock: str
    rebuild_by: int
    target: float = Field(gt=0, lt=1)
    truth: dict[str, Any] = Field(default_factory=dict)
    states: dict[Name, dict[str, Any]] = Field(min_length=1, max_length=20)
    options: dict[Name, _Option] = Field(min_length=1, max_length=20)


class _StateOfNature(NamedTuple):
    """One hypothesis about the stock.

    Attributes:
        conditions: The arguments of `simulate` that give its history.
        draws: Draws of its parameters and history, if its assessment has any.
        may_collapse: If False, a history in which it dies out or cannot supply its catches is
            refused.
    """

    model: OperatingModel
    conditions: dict[str, Any]
    assumptions: ForecastAssumptions
    draws: Draws | None = None
    may_collapse: bool = True


class DecisionStudy(SingleStudy):
    """The risk and the yield of every option in every state of nature."""

    schema = _DecisionSettings

    def prepare(self, settings: _DecisionSettings, inputs: Inputs, origin: str) -> Job:
        """Return the job that projects every cell, after checking the states and options."""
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
        for name, table in settings.states.items():
            where = f"{origin}: states.{name}"
            truth = truth_settings(merged(settings.truth, table), table, where)
            with naming(origin, f"states.{name}"):
                states[name] = _state_of_nature(truth, settings, inputs)
            truths.append(truth)
        drawn = [name for name, state in states.items() if state.draws is not None]
        self.about = about_stock(data) | {"states_with_draws": drawn}
        self.warnings = idle_in_states(settings.truth, settings.states, truths)
        return Job(
            _decision_tables, (settings, data, states, self.header.replicates, self.header.seed), 1
        )


def _state_of_nature(
    truth: schema.TruthSettings, settings: _DecisionSettings, inputs: Inputs
) -> _StateOfNature:
    """Return the model, history and future that a state's checked `[truth]` describes."""
    if "condition_on" in truth.model_fields_set:
        raise InputError("condition_on is not for decision tables, whose states have one history")
    data = inputs.stock(settings.stock)
    years = settings.rebuild_by - data.stock.years[-1]
    cap = {"max_fishing_mortality": np.asarray(truth.max_fishing_mortality)}
    assessed = truth.assessed(settings.stock, inputs)
    if assessed is None:
        assert truth.recruitment is not None  # only an assessment can stand in for it
        model = truth.build(inputs)
        model.check(data.stock)
        assumptions = ForecastAssumptions(
            data.stock, truth.recruitment.build(), {"years": years} | cap, {}, 1.0, False
        )
        return _StateOfNature(
            model, cap | {"catch": data.catch}, assumptions, None, bool(truth.allow_collapse)
        )
    variation = variation_of(truth.recruitment, assessed.recruitment)
    assessed = dataclasses.replace(assessed, recruitment=variation or assessed.recruitment)
    model, fishing, multipliers = assessed.estimate
    conditions = {"fishing_mortality": fishing, "recruitment_multipliers": multipliers}
    return _StateOfNature(
        model, cap | conditions, ForecastAssumptions.of(assessed, years, **cap), assessed.draws
    )


def _decision_tables(
    settings: _DecisionSettings,
    data: StockData,
    states: dict[str, _StateOfNature],
    replicates: int,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """Return the tables of risk and yield, of depletion by year, and of each state's start."""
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
            projections, depletion = _project_option(policy, state, history, replicates, seed)
            cells[name, label] = _cell(projections, depletion, settings.target)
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
    """An option as it is projected: its `level` is a catch if `is_catch`, and otherwise an F."""

    assumptions: ForecastAssumptions
    is_catch: bool
    level: np.ndarray


def _project_option(
    policy: _Policy, state: _StateOfNature, history: History, replicates: int, seed: int
) -> tuple[Futures, np.ndarray]:
    """Project one option in one state, and return the futures and their depletion.

    Depletion is `[replicate, year]` SSB over unfished SSB. The replicates take the state's draws of
    parameters in turn, or start from `history` if it has none.
    """
    if state.draws is not None:
        numbers = np.arange(replicates)
        draws = select(state.draws, numbers % len(state.draws[1]))
        return map_replicates(_project_draw, (policy, seed_key(seed, "futures")), (draws, numbers))
    forecast = policy.assumptions.forecast(state.model, history)
    multipliers = recruitment_draws(history.recruitment, forecast.years, replicates, seed)
    projections = futures(
        forecast, multipliers, **{"catch" if policy.is_catch else "f": policy.level}
    )
    return projections, depletion_of(
        np.asarray(projections.ssb), np.asarray(forecast.unfished_ssb())
    )


def _project_draw(
    policy_and_key: tuple[_Policy, PRNGKeyArray], numbered_draw: tuple[Draws, Array]
) -> tuple[Futures, Array]:
    """Return the future and the depletion by year of one numbered draw of the parameters."""
    (policy, key), (draw, number) = policy_and_key, numbered_draw
    model, history = policy.assumptions.population(draw)
    forecast = policy.assumptions.forecast(model, history)
    multipliers = history.recruitment.draw(jax.random.fold_in(key, number), forecast.years)
    forecast = forecast.with_recruitment(multipliers)
    path = (forecast.at_catch if policy.is_catch else forecast.at_f)(policy.level)
    projections = Futures(
        path.ssb, path.directed_yield, path.directed_catch, path.shortfall.any(axis=1), path.years
    )
    return projections, depletion_of(path.ssb, forecast.unfished_ssb())


def _cell(projections: Futures, depletion: np.ndarray, target: float) -> dict[str, float]:
    """Return the risk and the mean yearly yield of one option in one state, with their errors.

    `risk` is the share of futures that do not end at or above the `target` depletion. `short` is
    the share in which some catch could not be taken.
    """
    replicates, yields = len(depletion), np.mean(projections.directed_yield, axis=1)
    risk = float(np.mean(~(depletion[:, -1] >= target)))
    return {
        "n": replicates,
        "risk": risk,
        "risk_mc_se": np.sqrt(risk * (1 - risk) / replicates),
        "mean_yield": float(yields.mean()),
        "yield_mc_se": float(yields.std() / np.sqrt(replicates)),
        "median_depletion": float(np.median(depletion[:, -1])),
        "short": float(np.any(projections.short, axis=1).mean()),
    }


STUDY = DecisionStudy
