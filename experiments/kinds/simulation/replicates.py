"""A worker's task: simulate, fit and evaluate some replicates of one scenario."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array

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
from estimators.interface import WarmStart
from estimators.restarts import is_chosen, search_again
from estimators.results import catchability_name
from experiments.kinds.simulation.posteriors import posterior_outcomes
from experiments.kinds.simulation.scenario import Scenario
from experiments.studies.evaluation import Evaluation, Outcome, mean_mortality
from experiments.studies.truths import at_shared_f, shortfall_share
from operating_models import History, Observations, OperatingModel, Simulator
from operating_models.engine.accelerators import on_cpu
from operating_models.engine.batching import map_replicates, repeated
from operating_models.quantities import NEXT_RECRUITS

_SCENARIOS_REMEMBERED = 64  # by `prepare`, in each process
_FIT_COLUMNS = ["status", "on_bound", "objective", "aic", "largest_gradient", "evaluations"]


@dataclass(frozen=True)
class Chunk:
    """The results of some replicates of one scenario, which are the first axis of each array.

    Attributes:
        fits: How each fit ended.
        intervals: By quantity, the `[replicate, 3]` standard error and the ends of the 95%
            interval. Empty unless they were asked for.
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
        start: Where each fit's search starts, from fits to pilot data sets. None without pilots.
        shortfall: The share of the recorded catch that the shared F history fails to take.
    """

    simulator: Simulator
    start: WarmStart | None
    shortfall: float


class _Population(NamedTuple):
    """A population to evaluate, with any estimate of the recruits of the year after the data."""

    model: OperatingModel
    history: History
    last_catch: Array
    next_recruits: Array | None = None


_prepared: dict[tuple[str, int], Prepared] = {}


def prepare(scenario: Scenario, seed: int) -> Prepared:
    """Return a scenario's F history and warm start, which each process finds only once.

    The warm start shortens each search. It comes from fits to pilots, which are extra data sets
    from their own random stream. They are the same in every worker, so no result depends on how
    replicates are divided, and only their data reach the estimator.
    """
    key = scenario.token, seed
    if key in _prepared:
        return _prepared[key]
    simulator, shortfall, start = scenario.simulator, 0.0, None
    with on_cpu():
        if scenario.settings["truth"].get("condition_on") == "fishing_mortality":
            simulator, shortfall = at_shared_f(simulator, scenario.effort, scenario.fished_like)
        if count := scenario.settings["estimator"].get("pilots"):
            numbers = np.arange(count) * simulator.draws_per_history
            _, pilots = simulator.replicates(numbers.tolist(), seed=seed, stream="pilots")
            start = warm_start(scenario.estimator, pilots)

    if len(_prepared) >= _SCENARIOS_REMEMBERED:
        del _prepared[next(iter(_prepared))]
    _prepared[key] = Prepared(simulator, start, shortfall)
    return _prepared[key]


def run_chunk(scenario: Scenario, seed: int, replicates: range) -> Chunk:
    """Simulate the numbered `replicates`, fit each, and return the truths beside the estimates."""
    prepared, estimator = prepare(scenario, seed), scenario.estimator
    simulator, settings = prepared.simulator, scenario.settings["estimator"]
    truths, data = simulator.replicates(replicates, seed=seed)
    fits = fit_many(estimator, data, prepared.start)
    searched = is_chosen(replicates, settings["restarts"]) & has_restarts(estimator)
    misled = search_again(estimator, data, fits, searched, start=prepared.start)
    table = _fits_table(estimator, fits, searched, misled)

    true = _true_outcomes(scenario, simulator, truths, data, replicates)
    averaged = scenario.averaged_selectivity and estimator.averages_selectivity
    evaluation = Evaluation(estimator.stock, scenario.settings, averaged)
    stated = dict(fits.quantities)  # values that the estimator gives itself
    population = _Population(
        fits.model, fits.history, data.catch[:, -1], stated.pop(NEXT_RECRUITS, None)
    )
    estimated = _outcomes(evaluation, population)

    ranges: dict[str, np.ndarray] = {}
    if sampler := settings.get("posterior"):
        posteriors = sample_posteriors(
            estimator, data, fits, first_replicate=replicates[0], seed=seed, **sampler
        )
        estimated, ranges, unmixed = posterior_outcomes(posteriors, evaluation, estimated)
        table.loc[unmixed, "status"] = "not_mixed"
    elif settings["standard_errors"]:
        ranges = map_replicates(_intervals, (estimator, evaluation), (data, fits))
        if "curvature" in estimator.offers:
            table["indefinite"] = fits.converged & np.isnan(ranges["ssb_final"][:, 0])

    # Quantities that are inputs of the simulation, so that no evaluation gives them.
    true_sd = simulator.recruitment.sd if scenario.settings["truth"]["recruitment"] else np.nan
    fitted_sd = fits.standard_deviations.get("sd_recruitment", assumed_recruitment_sd(estimator))
    true.quantities["sd_recruitment"] = np.broadcast_to(true_sd, len(replicates))
    estimated.quantities["sd_recruitment"] = np.broadcast_to(fitted_sd, len(replicates))
    known = {
        catchability_name(index.survey): index.catchability
        for index in simulator.monitoring.indices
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


def _fits_table(
    estimator: Estimator, fits: Fit, searched: np.ndarray, misled: np.ndarray
) -> pd.DataFrame:
    """Return a row for each replicate, with how its fit ended.

    Args:
        searched: Flags the fits that were repeated from other starts.
        misled: Flags those of them whose first search had stopped at a higher, local minimum.
    """
    table = fits.table()
    columns = _FIT_COLUMNS if fits.message is None else [*_FIT_COLUMNS, "message"]
    table = table[columns].assign(at_edge=table.get("at_edge", False), indefinite=False)
    return table.assign(searched=searched, misled=misled, infinite=is_infinite(estimator, fits))


def _true_outcomes(
    scenario: Scenario, simulator: Simulator, truths: History, data: Observations, replicates: range
) -> Outcome:
    """Return the status, reference points and projection of each replicate's true population."""
    models = simulator.truth(np.array(replicates))[0]
    if simulator.alternatives is None:
        models = repeated(models, len(replicates))
    evaluation = Evaluation(simulator.stock, scenario.settings, scenario.averaged_selectivity)
    return _outcomes(evaluation, _Population(models, truths, data.catch[:, -1]))


def _true_mortality(simulator: Simulator, truths: History) -> Array:
    """Return the true M where it is no parameter: the stock's, or that of a user's function."""
    realised = truths.natural_mortality
    return mean_mortality(simulator.stock.natural_mortality if realised is None else realised)


def _outcomes(evaluation: Evaluation, populations: _Population) -> Outcome:
    """Return the outcomes of a batch. Their many tiny steps are twice as quick side by side."""
    return map_replicates(
        _evaluate, evaluation, populations, vectorise=True, lanes=16, purpose="ages"
    )


def _evaluate(evaluation: Evaluation, population: _Population) -> Outcome:
    """Return the outcome of one true or estimated population."""
    model, history, last_catch, next_recruits = population
    return evaluation(model, history, last_catch, next_recruits=next_recruits)


def _intervals(
    methods: tuple[Estimator, Evaluation], replicate: tuple[Observations, Fit]
) -> dict[str, Array]:
    """Return each quantity's standard error and 95% interval, for one replicate's fit."""
    (estimator, evaluation), (data, fitted) = methods, replicate
    return offering(estimator, WithIntervals).intervals(
        data, fitted, lambda model, history: evaluation(model, history, data.catch[-1]).quantities
    )
