"""From a `[truth]` table to an operating model and its simulator."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from experiments.studies import schema
from experiments.studies.idle_settings import IdleSettings
from experiments.studies.inputs import Inputs
from operating_models import (
    ConditionedModel,
    History,
    InputError,
    Monitoring,
    OperatingModel,
    RecruitmentVariation,
    Simulator,
    Stock,
    StockData,
    simulate,
)
from operating_models.engine.compiling import without_optimisation
from operating_models.readers.shared_tables import Recruitment


def simulator_of(
    truth: schema.TruthSettings,
    source: StockData | ConditionedModel,
    monitoring: Monitoring,
    draws_per_history: int,
    inputs: Inputs,
) -> Simulator:
    """Return the simulator of a checked `[truth]` table.

    A conditioned `source` repeats its assessment's history. Any other takes its recorded catches.
    """
    cap = truth.max_fishing_mortality
    if isinstance(source, ConditionedModel):
        variation = variation_of(truth.recruitment, source.recruitment)
        return source.simulator(
            monitoring, variation, max_fishing_mortality=cap, draws_per_history=draws_per_history
        )
    variation = variation_of(truth.recruitment, None)
    return Simulator(
        source.stock,
        truth.build(inputs),
        monitoring,
        variation,
        catch=source.catch,
        max_fishing_mortality=cap,
        draws_per_history=draws_per_history,
    )


def variation_of(
    given: Recruitment | None, inherited: RecruitmentVariation | None
) -> RecruitmentVariation | None:
    """Return the variation in a `recruitment` table, or None if no table is `given`.

    Missing keys keep the values `inherited` from an assessment. Recruitment that does not vary has
    no autocorrelation or bias correction to pass on.
    """
    if given is None or inherited is None or inherited.sd == 0:
        return None if given is None else given.build()
    kept: dict[str, Any] = {
        "autocorrelation": inherited.autocorrelation,
        "bias_correction": inherited.bias_correction,
    }
    return RecruitmentVariation(**kept | given.model_dump(exclude_unset=True))


def check_alike(true: Stock, assumed: Stock) -> None:
    """Refuse an `assumed` stock that could not be fitted to the data of the `true` one."""

    def described(stock: Stock) -> tuple[object, ...]:
        """Return what two stocks must share to have data of the same shape and meaning."""
        fleets = [
            (fleet.name, fleet.catch_unit, fleet.bycatch, fleet.first_year)
            for fleet in stock.fleets
        ]
        return stock.years, stock.ages[0], stock.units, fleets

    if described(true) != described(assumed):
        raise InputError("must have the same years, first age, units and fleets as the true stock")


@without_optimisation()
def at_shared_f(
    simulator: Simulator, effort: np.ndarray | float = 1.0, model: OperatingModel | None = None
) -> tuple[Simulator, float]:
    """Return a simulator whose replicates share one F history, and the share of catch it misses.

    That F is the one that takes the recorded catches when recruitment is steady. The share is the
    largest part of any fleet's total catch that the stock could not supply.

    Args:
        effort: Multiplies that `[year, fleet]` F.
        model: The model with which to find that F, if not the simulator's own.
    """
    steady = simulate(
        simulator.stock,
        simulator.model if model is None else model,
        catch=simulator.catch,
        max_fishing_mortality=simulator.max_fishing_mortality,
    )
    at_fixed_f = Simulator(
        simulator.stock,
        simulator.model,
        simulator.monitoring,
        simulator.recruitment,
        fishing_mortality=np.asarray(steady.fishing_mortality) * effort,
        max_fishing_mortality=simulator.max_fishing_mortality,
        draws_per_history=simulator.draws_per_history,
    )
    return at_fixed_f, float(shortfall_share(steady))


def shortfall_share(history: History) -> np.ndarray:
    """Return the largest share of any fleet's total catch that could not be taken."""
    missing, taken = (np.sum(np.asarray(catch), -2) for catch in (history.shortfall, history.catch))
    return np.max(missing / np.where(missing > 0, missing + taken, 1.0), axis=-1)


def idle_in_states(
    shared: dict[str, Any], states: dict[str, Any], truths: Iterable[schema.TruthSettings]
) -> list[str]:
    """Return a sentence for each setting of the states of nature that changes nothing.

    Each of the `states` inherits the `shared` table, and so becomes one of the `truths`.
    """
    idle = IdleSettings()
    for (name, state), truth in zip(states.items(), truths, strict=True):
        reasons = truth.idle(follows_history=truth.is_conditioned)
        idle.add([("truth.", shared), (f"states.{name}.", state)], reasons)
    return idle.sentences()
