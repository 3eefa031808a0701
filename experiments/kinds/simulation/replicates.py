"""A worker's task: simulate, fit and evaluate some replicates of one scenario."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from estimators import (
    Estimator,
    Fit,
    fit_many,
    sample_posteriors,
    warm_start,
)
from estimators.features import (
    WithIntervals,
    assumed_recruitment_sd,
    has_restarts,
    is_infinite,
    offering,
)
from estimators.restarts import is_chosen, search_again
from estimators.results import catchability_name
from experiments.kinds.simulation.posteriors import posterior_outcomes
from experiments.kinds.simulation.scenario import Scenario
from experiments.studies.evaluation import Evaluation, Outcome, mean_mortality
from experiments.studies.truths import at_shared_f, shortfall_share
from operating_models import History, Observations, Simulator
from operating_models.engine.batching import map_replicates, repeated
from operating_models.quantities import NEXT_RECRUITS

_SCENARIOS_REMEMBERED = 64
_FIT_COLUMNS = ["status", "on_bound", "objective", "aic", "largest_gradient", "evaluations"]


@dataclass(frozen=True)
class Chunk:
    """Results with a first axis of replicates.

    Attributes:
        fits: How each fit ended.
        intervals: Standard error, lower and upper end by quantity, if they were asked for.
    """

    scenario: str
    fits: pd.DataFrame
    true: Outcome
    estimated: Outcome
    intervals: dict[str, np.ndarray]


@dataclass(frozen=True)
class Prepared:
    """What all replicates of a scenario share.

    Attributes:
        shortfall: The share of the recorded catch that the shared F history fails to take.
    """

    simulator: Simulator
    start: Any
    shortfall: float


_prepared: dict[tuple[str, int], Prepared] = {}


def prepare(scenario: Scenario, seed: int) -> Prepared:
    """Find the F history and fit the pilots, once in each process.

    Pilots are extra data sets from their own random stream. They are the same in every worker,
    so no result depends on how replicates are divided, and only their data reach the estimator.
    """
    key = scenario.token, seed
    if key in _prepared:
        return _prepared[key]
    simulator, shortfall = scenario.simulator, 0.0
    if scenario.settings["truth"].get("condition_on") == "fishing_mortality":
        simulator, shortfall = at_shared_f(simulator, scenario.effort, scenario.fished_like)
    start = None
    if count := scenario.settings["estimator"].get("pilots"):
        numbers = np.arange(count) * simulator.draws_per_history
        _, pilots = simulator.replicates(numbers.tolist(), seed=seed, stream="pilots")
        start = warm_start(scenario.estimator, pilots)

    if len(_prepared) >= _SCENARIOS_REMEMBERED:
        del _prepared[next(iter(_prepared))]
    _prepared[key] = Prepared(simulator, start, shortfall)
    return _prepared[key]


def run_chunk(scenario: Scenario, seed: int, replicates: range) -> Chunk:
    """The results of the numbered `replicates`."""
    prepared, estimator = prepare(scenario, seed), scenario.estimator
    simulator = prepared.simulator
    truths, data = simulator.replicates(replicates, seed=seed)
    fits, settings = fit_many(estimator, data, prepared.start), scenario.settings["estimator"]
    searched = is_chosen(replicates, settings["restarts"]) & has_restarts(estimator)
    misled = search_again(estimator, data, fits, searched)

    last_catch = data.catch[:, -1]
    true_models = simulator.truth(np.array(replicates))[0]
    if simulator.alternatives is None:
        true_models = repeated(true_models, len(replicates))
    averaged = scenario.averaged_selectivity
    evaluation = Evaluation(simulator.stock, scenario.settings, averaged)
    true = map_replicates(_evaluate, evaluation, (true_models, truths, last_catch))
    averaged &= estimator.averages_selectivity
    evaluation = Evaluation(estimator.stock, scenario.settings, averaged)
    stated = dict(fits.quantities)
    population: tuple[Any, ...] = fits.model, fits.history, last_catch
    if NEXT_RECRUITS in stated:
        population += None, stated.pop(NEXT_RECRUITS)
    estimated = map_replicates(_evaluate, evaluation, population)
    table = fits.table()
    columns = _FIT_COLUMNS if fits.message is None else [*_FIT_COLUMNS, "message"]
    table = table[columns].assign(at_edge=table.get("at_edge", False), indefinite=False)
    table = table.assign(searched=searched, misled=misled, infinite=is_infinite(estimator, fits))
    ranges: dict[str, np.ndarray] = {}
    if sampler := settings.get("posterior"):
        every = sample_posteriors(
            estimator, data, fits, first_replicate=replicates[0], seed=seed, **sampler
        )
        estimated, ranges, unmixed = posterior_outcomes(every, evaluation, estimated)
        table.loc[unmixed, "status"] = "not_mixed"
    elif settings["standard_errors"]:
        ranges = map_replicates(_intervals, (estimator, evaluation), (data, fits))
        if "curvature" in estimator.offers:
            table["indefinite"] = fits.converged & np.isnan(ranges["ssb_final"][:, 0])

    for outcome, sd in (
        (true, simulator.recruitment.sd if scenario.settings["truth"]["recruitment"] else np.nan),
        (
            estimated,
            fits.standard_deviations.get("sd_recruitment", assumed_recruitment_sd(estimator)),
        ),
    ):
        outcome.quantities["sd_recruitment"] = np.broadcast_to(sd, len(replicates))
    known = {
        catchability_name(own.survey): own.catchability for own in simulator.monitoring.indices
    }
    known["M"] = true.quantities.get("M", _true_mortality(simulator, truths))
    for name in known.keys() & {*estimated.quantities, *fits.quantities}:
        true.quantities[name] = np.broadcast_to(known[name], len(replicates))
    if not sampler:
        estimated = estimated.with_stated(stated)
    table.index = pd.Index(replicates, name="replicate")
    table["catch_shortfall"] = prepared.shortfall + shortfall_share(truths)
    table["true_projection_short"] = true.projection_short
    table["estimated_projection_short"] = estimated.projection_short
    table["fmsy_at_limit"] = true.fmsy_at_limit | estimated.fmsy_at_limit
    return Chunk(scenario.name, table, true, estimated, ranges)


def _true_mortality(simulator: Simulator, truths: History) -> Any:
    """Of a model that has no parameter for it: the stock's, or what a user's function gave."""
    realised = truths.natural_mortality
    return mean_mortality(simulator.stock.natural_mortality if realised is None else realised)


def _evaluate(evaluation: Evaluation, item: tuple[Any, ...]) -> Outcome:
    return evaluation(*item)


def _intervals(shared: tuple[Estimator, Evaluation], item: tuple[Observations, Fit]) -> Any:
    (estimator, evaluation), (data, fitted) = shared, item
    return offering(estimator, WithIntervals).intervals(
        data, fitted, lambda model, history: evaluation(model, history, data.catch[-1]).quantities
    )
