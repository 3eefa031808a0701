"""From a `[truth]` table to an operating model and its simulator."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from experiments.studies import schema
from experiments.studies.idle_settings import IdleSettings
from experiments.studies.inputs import Inputs
from operating_models import (
    ConditionedModel,
    DiscreteModel,
    History,
    InputError,
    InstantaneousModel,
    Monitoring,
    OperatingModel,
    RecruitmentVariation,
    Simulator,
    Stock,
    StockData,
    simulate,
)
from operating_models.dynamics.custom import CustomModel
from operating_models.engine.compiling import without_optimisation
from operating_models.readers.files.settings import Reasons, within
from operating_models.readers.shared_tables import Recruitment, variation_reasons


def operating_model(truth: Any, inputs: Inputs) -> OperatingModel:
    """The model that a checked `[truth]` table describes."""
    if isinstance(truth, schema.DiscreteTruth):
        return DiscreteModel(
            truth.unfished_recruits,
            truth.compensation_ratio,
            steepness=truth.steepness,
            density_dependence_age=truth.density_dependence_age,
        )
    strengths = getattr(truth, "density_dependence", {})
    options = {
        "steepness": truth.steepness,
        "density_dependence": {int(age): value for age, value in strengths.items()},
        "curve": inputs.model_function(truth.curve) if ":" in truth.curve else truth.curve,
    }
    own = {
        "curve_parameters": truth.curve_parameters,
        "natural_mortality": truth.natural_mortality
        and inputs.model_function(truth.natural_mortality),
        "mortality_parameters": truth.mortality_parameters,
    }
    if ":" in truth.curve or any(own.values()):
        return CustomModel(truth.unfished_recruits, truth.compensation_ratio, **options, **own)
    return InstantaneousModel(truth.unfished_recruits, truth.compensation_ratio, **options)


def simulator_of(
    truth: Any,
    source: StockData | ConditionedModel,
    monitoring: Monitoring,
    draws: int,
    inputs: Inputs,
) -> Simulator:
    """Of a checked `[truth]` table. Unless its model is conditioned, it takes the catches."""
    assessed = source.recruitment if isinstance(source, ConditionedModel) else None
    variation = variation_of(truth.recruitment, assessed)
    options = {"max_fishing_mortality": truth.max_fishing_mortality, "draws_per_history": draws}
    if isinstance(source, ConditionedModel):
        return source.simulator(monitoring, variation, **options)
    model = operating_model(truth, inputs)
    return Simulator(source.stock, model, monitoring, variation, catch=source.catch, **options)


def variation_of(
    given: Recruitment | None, inherited: RecruitmentVariation | None
) -> RecruitmentVariation | None:
    """That of a `recruitment` table, whose missing keys keep their `inherited` values.

    Recruitment that does not vary has no autocorrelation or bias correction to pass on.
    """
    if given is None or inherited is None or inherited.sd == 0:
        return None if given is None else given.build()
    kept: dict[str, Any] = {
        "autocorrelation": inherited.autocorrelation,
        "bias_correction": inherited.bias_correction,
    }
    return RecruitmentVariation(**kept | given.model_dump(exclude_unset=True))


def check_alike(true: Stock, assumed: Stock) -> None:
    """Refuse a stock that could not be fitted to the data of the other."""

    def described(stock: Stock) -> tuple[Any, ...]:
        fleets = [
            (each.name, each.catch_unit, each.bycatch, each.first_year) for each in stock.fleets
        ]
        return stock.years, stock.ages[0], stock.units, fleets

    if described(true) != described(assumed):
        raise InputError("must have the same years, first age, units and fleets as the true stock")


@without_optimisation()
def at_shared_f(
    simulator: Simulator, effort: Any = 1.0, model: OperatingModel | None = None
) -> tuple[Simulator, float]:
    """At the F that takes its catches when recruitment is steady, and the share not taken.

    Args:
        effort: Multiplies that `[year, fleet]` F.
        model: The F is that of this model, in place of the simulator's own.
    """
    smooth = simulate(
        simulator.stock,
        simulator.model if model is None else model,
        catch=simulator.catch,
        max_fishing_mortality=simulator.max_fishing_mortality,
    )
    shared = Simulator(
        simulator.stock,
        simulator.model,
        simulator.monitoring,
        simulator.recruitment,
        fishing_mortality=np.asarray(smooth.fishing_mortality) * effort,
        max_fishing_mortality=simulator.max_fishing_mortality,
        draws_per_history=simulator.draws_per_history,
    )
    return shared, float(shortfall_share(smooth))


def shortfall_share(history: History) -> np.ndarray:
    """The largest share of any fleet's total catch that could not be taken."""
    missing, taken = (np.sum(np.asarray(part), -2) for part in (history.shortfall, history.catch))
    return np.max(missing / np.where(missing > 0, missing + taken, 1.0), axis=-1)


def truth_reasons(truth: Any, follows_history: bool = False) -> Reasons:
    """Of a checked `[truth]` table."""
    reasons = within("recruitment", variation_reasons(truth.recruitment, follows_history))
    if getattr(truth, "curve", None) == "constant":
        reasons |= dict.fromkeys(("steepness", "compensation_ratio"), "recruitment is constant")
    return reasons


def idle_in_states(
    shared: dict[str, Any], states: dict[str, Any], truths: Iterable[Any]
) -> list[str]:
    """Sentences for a study whose `states` inherit a `shared` truth, and so become `truths`."""
    idle = IdleSettings()
    for (name, own), truth in zip(states.items(), truths, strict=True):
        reasons = truth_reasons(truth, isinstance(truth, schema.ConditionedTruth))
        idle.add([("truth.", shared), (f"states.{name}.", own)], reasons)
    return idle.sentences()
