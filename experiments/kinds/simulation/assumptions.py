"""What a scenario's assessment takes as known, and which of that the truth contradicts.

The timing of density dependence is left to `model_forms`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from estimators.features import assumed_recruitment_sd
from estimators.results import catchability_name
from estimators.settings import Bounds
from experiments.kinds.simulation.model_forms import dynamics_of
from experiments.kinds.simulation.scenario import Scenario
from experiments.studies.schema import TRUTHS
from operating_models import Fleet, Stock, Survey, steepness_from_compensation
from operating_models.quantities import is_strength

_SAME = 0.01  # a share, within which two values differ only by rounding
_SAME_ERROR = 0.25  # the share allowed in an sd of the data, which only weights them
_DOME = 0.9  # of the peak, below which selectivity is no longer flat
_EXACT_CATCH_SD = 0.05  # an sd of catches up to this is how a fit takes them as exact


class Assumption(NamedTuple):
    """One thing that an assessment takes as known.

    Attributes:
        verdict: "true", "wrong", or "unchecked" if the truth has nothing to compare it with.
        words: The assumption, as a phrase that can follow "the assessment has".
    """

    verdict: str
    words: str


def assumptions_of(scenario: Scenario) -> dict[str, list[str]]:
    """Return the words of each assumption, by verdict. Only fixed parameters count as true."""
    assumptions = list(_schedules(scenario))
    if dynamics_of(scenario.settings)[1] is not None:  # it has the truth's kind of parameters
        assumptions[:0] = _parameters(scenario)
        assumptions += [*_recruitment(scenario), *_selectivity(scenario), *_errors(scenario)]
    assumptions += [Assumption("unchecked", f"{key} set") for key in scenario.assumed.constraints]
    return {
        verdict: [assumption.words for assumption in assumptions if assumption.verdict == verdict]
        for verdict in ("wrong", "true", "unchecked")
    }


def _parameters(scenario: Scenario) -> Iterator[Assumption]:
    """Yield a verdict on each parameter that is fixed, or whose bounds or prior miss the truth."""
    assumed, true = scenario.assumed, _true_parameters(scenario)
    words = {"CR": "the compensation ratio", "sd_recruitment": "the recruitment sd"}
    for index in scenario.simulator.monitoring.indices:
        words[catchability_name(index.survey)] = f"the catchability of {index.survey}"
    for name, treatment in assumed.parameters.items():
        if (value := true.get(name, 0.0 if is_strength(name) else None)) is not None:
            yield from _judged_parameter(words.get(name, name), treatment, value)
    if assumed.steepness is not None and _true_form(scenario)[0] == "beverton-holt":
        steepness = float(steepness_from_compensation(true["CR"]))
        yield _judged_value("steepness", assumed.steepness, steepness)


def _true_parameters(scenario: Scenario) -> dict[str, float]:
    """Return the truth's parameters, M, sd of recruitment and catchabilities, by name."""
    simulator, assumed = scenario.simulator, scenario.estimator.stock
    true = {name: float(value) for name, value in simulator.model.parameters().items()}
    mortality = _true_stock(scenario).natural_mortality[..., -1].mean()
    # A fit's M is that of the first year, and its own stock gives the pattern over the years.
    mortality *= assumed.adult_mortality / assumed.natural_mortality[..., -1].mean()
    for index in simulator.monitoring.indices:
        true[catchability_name(index.survey)] = float(np.mean(index.catchability))
    return true | {"M": float(mortality), "sd_recruitment": _true_variation(scenario)[0]}


def _judged_parameter(name: str, treatment: Bounds, true: float) -> Iterator[Assumption]:
    """Yield a verdict on a fixed parameter, or on bounds or a prior that miss the truth.

    A prior misses if its centre is more than one sd from the `true` value.
    """
    if treatment.fixed is not None:
        yield _judged_value(name, treatment.fixed, true)
        return
    truly = f"(truly {true:.3g})"
    if treatment.lower is not None and true < treatment.lower:
        yield Assumption("wrong", f"{name} at least {treatment.lower:g} {truly}")
    if treatment.upper is not None and true > treatment.upper:
        yield Assumption("wrong", f"{name} at most {treatment.upper:g} {truly}")
    if prior := treatment.prior:
        centre = prior.median or prior.mean or 0.0
        gap = np.log(max(true, 1e-300) / centre) if prior.median else true - centre
        if abs(gap) > prior.sd:
            yield Assumption("wrong", f"a prior that centres {name} on {centre:g} {truly}")


def _judged_value(name: str, value: float, true: float, tolerance: float = _SAME) -> Assumption:
    """Return the verdict on a fixed value: true if within a relative `tolerance` of the truth."""
    if np.isclose(value, true, rtol=tolerance, atol=0):
        return Assumption("true", f"{name} fixed at its true {value:g}")
    return Assumption("wrong", f"{name} fixed at {value:g} (truly {true:.3g})")


def _if_wrong(assumption: Assumption) -> Iterator[Assumption]:
    """Yield an assumption only if it is wrong."""
    if assumption.verdict == "wrong":
        yield assumption


def _true_form(scenario: Scenario) -> tuple[str, bool]:
    """Return the truth's stock-recruit curve, and whether it starts from a fished stock."""
    truth, model = scenario.settings["truth"], scenario.simulator.model
    if _is_conditioned(scenario):  # then the study's settings say neither
        curve = model.settings().get("curve", "beverton-holt")
        return str(curve), "initial_numbers" in model.tables()
    return truth.get("curve", "beverton-holt"), False


def _is_conditioned(scenario: Scenario) -> bool:
    """Return whether the truth comes from an assessment of the stock."""
    return TRUTHS[scenario.settings["truth"]["model"]].is_conditioned


def _true_variation(scenario: Scenario) -> tuple[float, float, bool]:
    """Return the sd and autocorrelation of true recruitment, and whether it is bias-corrected."""
    variation = scenario.simulator.future_recruitment
    return float(variation.sd), float(variation.autocorrelation), variation.bias_correction


def _recruitment(scenario: Scenario) -> Iterator[Assumption]:
    """Yield what the assessment has wrong of the curve, the first year and recruits' variation."""
    assumed = scenario.assumed
    true_curve, starts_fished = _true_form(scenario)
    if assumed.curve not in (None, true_curve):
        yield Assumption("wrong", f"a {assumed.curve} curve (truly {true_curve})")
    if starts_fished and assumed.starts_unfished:
        yield Assumption("wrong", "an unfished stock in the first year")
    sd, autocorrelation, is_corrected = _true_variation(scenario)
    if (variation := assumed.recruitment) is None:
        if assumed_recruitment_sd(scenario.estimator) == 0 and sd > 0:
            yield Assumption("wrong", f"no recruitment variation (truly an sd of {sd:.3g})")
        return
    if variation.sd is not None:  # an sd that is a parameter is judged with the others
        yield from _if_wrong(_judged_value("the recruitment sd", variation.sd, sd))
    if sd > 0 and variation.sd != 0:
        name = "recruitment's autocorrelation"
        yield from _if_wrong(_judged_value(name, variation.autocorrelation, autocorrelation))
        if variation.bias_correction != is_corrected:
            which = "a" if variation.bias_correction else "no"
            yield Assumption("wrong", f"{which} bias correction of recruitment, unlike the truth")


def _true_stock(scenario: Scenario) -> Stock:
    """Return the stock with any biology and selectivity that the true model has of its own."""
    return scenario.simulator.model.applied_to(scenario.simulator.stock)


def _schedules(scenario: Scenario) -> Iterator[Assumption]:
    """Yield what is wrong in the biology and gear that the assessment's stock gives it."""
    true, assumed = _true_stock(scenario), scenario.estimator.stock
    if (true.ages, true.groups) != (assumed.ages, assumed.groups):
        yield Assumption("wrong", "other ages or groups than the truth")
        return
    mortality = assumed.natural_mortality
    if "M" in scenario.assumed.parameters:  # then only its pattern is taken as known
        mortality = mortality * true.adult_mortality / assumed.adult_mortality
    pairs: dict[str, tuple[ArrayLike, ArrayLike]] = {
        "M": (mortality, true.natural_mortality),
        "weights": (assumed.weight, true.weight),
        "spawning output": (assumed.fecundity, true.fecundity),
        "time of spawning": (assumed.spawning_time, true.spawning_time),
    }
    for name in _gears_in_use(scenario):
        gears = assumed.gear(name), true.gear(name)
        pairs |= {
            f"{key.replace('_', ' ')} of {name}": (
                _gear_value(gears[0], key),
                _gear_value(gears[1], key),
            )
            for key in ("weight", "discard_weight", "retention", "discard_mortality", "timing")
        }
    for name, (one, other) in pairs.items():
        if not np.allclose(one, other, rtol=_SAME, atol=0):
            yield Assumption("wrong", f"the wrong {name} in its stock's files")
    if true.survival_multipliers is not None and scenario.assumed.has_exact_survival:
        yield Assumption("wrong", "no random survival")


def _gear_value(gear: Fleet | Survey, key: str) -> ArrayLike:
    """Return one attribute of a fleet or survey, or zero if it has none."""
    value = vars(gear).get(key)
    return 0.0 if value is None else value


def _gears_in_use(scenario: Scenario) -> list[str]:
    """Return the names of every fleet, and of each survey that gives data."""
    monitoring = scenario.simulator.monitoring
    sources = [index.survey for index in monitoring.indices]
    sources += [ages.source for ages in monitoring.compositions]
    return list(dict.fromkeys([*scenario.simulator.stock.fleet_names, *sources]))


def _selectivity(scenario: Scenario) -> Iterator[Assumption]:
    """Yield a verdict on each gear's selectivity that is wrong or cannot be checked."""
    true, assumed = _true_stock(scenario), scenario.estimator.stock
    if scenario.estimator.averages_selectivity or true.weight.shape != assumed.weight.shape:
        return
    for name in _gears_in_use(scenario):
        shape, estimated = _scaled_selectivity(true, name), scenario.assumed.selectivity.get(name)
        if fleet := scenario.assumed.selectivity_of_fleet.get(name):
            if not _are_alike(shape, _scaled_selectivity(true, fleet)):
                yield Assumption("wrong", f"the selectivity of {fleet} for {name}")
        elif estimated is None:
            if not _are_alike(shape, _scaled_selectivity(assumed, name)):
                yield Assumption("wrong", f"the wrong selectivity of {name}")
        elif not estimated.is_plain:
            yield Assumption("unchecked", f"blocks or limits on the selectivity of {name}")
        elif not _are_alike(shape[shape.any(axis=(1, 2))], shape[-1:]):
            yield Assumption("wrong", f"a constant selectivity of {name}")
        elif estimated.form == "logistic" and _is_domed(shape[-1]):
            yield Assumption("wrong", f"a logistic selectivity of {name} (truly domed)")
        elif not _is_conditioned(scenario):
            yield Assumption("unchecked", f"a {estimated.form} selectivity of {name}")


def _scaled_selectivity(stock: Stock, gear: str) -> np.ndarray:
    """Return a gear's `[year, group, age]` selectivity, scaled to a peak of 1 each year."""
    values = np.asarray(stock.gear(gear).selectivity)
    return values / np.maximum(values.max(axis=(1, 2), keepdims=True), 1e-300)


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two scaled selectivities differ only by rounding."""
    return np.allclose(one, other, rtol=0, atol=_SAME)


def _is_domed(shape: np.ndarray) -> bool:
    """Return whether selectivity falls after its peak, leaving out ages that have none."""
    return bool(np.any((shape > 0) & (shape < _DOME * np.maximum.accumulate(shape, axis=1))))


def _errors(scenario: Scenario) -> Iterator[Assumption]:
    """Yield each observation error that the assessment has wrong, which misweights its data."""
    errors, monitoring = scenario.assumed.errors, scenario.simulator.monitoring
    sds = {
        index.survey: float(np.mean(index.sd))
        for index in monitoring.indices
        if not index.known_sd and index.survey in (errors.indices or [index.survey])
    }
    if errors.index_sd is not None:
        for survey, sd in sds.items():
            yield from _if_wrong(
                _judged_value(f"the sd of {survey}", errors.index_sd, sd, _SAME_ERROR)
            )
    elif (
        errors.pools_index_sd and sds and max(sds.values()) > (1 + _SAME_ERROR) * min(sds.values())
    ):
        yield Assumption("wrong", "one sd for indices whose errors differ")
    for ages in monitoring.compositions:
        if errors.composition_variance and ages.sample_size is None and ages.sd is None:
            name, true = f"the variance of the ages of {ages.source}", float(ages.variance)
            yield from _if_wrong(
                _judged_value(name, errors.composition_variance, true, _SAME_ERROR)
            )
    assumed, true = errors.catch_sd, float(monitoring.catch_sd)
    if assumed is not None and max(assumed, true) > _EXACT_CATCH_SD:
        yield from _if_wrong(_judged_value("the sd of catches", assumed, true, _SAME_ERROR))
