"""What a scenario's assessment takes as known, and which of that the truth contradicts.

The timing of density dependence is left to `model_forms`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from estimators.features import assumed_recruitment_sd
from estimators.models import settings_class
from estimators.settings import USUAL_SRA_SD
from experiments.kinds.simulation.model_forms import dynamics_of
from experiments.kinds.simulation.scenario import Scenario
from experiments.studies.schema import TRUTHS
from operating_models import Fleet, Stock, Survey, steepness_from_compensation

_SAME = 0.01  # a share, within which two values differ only by rounding
_SAME_ERROR = 0.25  # the share allowed in an sd of the data, which only weights them
_DOME = 0.9  # of the peak, below which selectivity is no longer flat
# Settings that constrain a fit, but have no one true value to be compared with.
_CONSTRAINTS = (
    *("recruitment_deviations", "recruitment_sds", "deviations_sum_to_zero", "bias_ramp"),
    *("fishing_mortality", "first_f", "f_change_sd", "unfished_numbers"),
)


class Assumption(NamedTuple):
    """One thing that an assessment takes as known.

    Attributes:
        verdict: "true", "wrong", or "unchecked" if the truth has nothing to compare it with.
        words: They can follow "the assessment has".
    """

    verdict: str
    words: str


def assumptions_of(scenario: Scenario) -> dict[str, list[str]]:
    """Return the words of each assumption, by verdict. Only fixed parameters count as true."""
    assumptions = list(_schedules(scenario))
    if dynamics_of(scenario.settings)[1] is not None:  # it has the truth's kind of parameters
        assumptions[:0] = _parameters(scenario)
        assumptions += [*_recruitment(scenario), *_selectivity(scenario), *_errors(scenario)]
    estimator = scenario.settings["estimator"]
    assumptions += [
        Assumption("unchecked", f"{key} set") for key in _CONSTRAINTS if estimator.get(key)
    ]
    return {
        verdict: [assumption.words for assumption in assumptions if assumption.verdict == verdict]
        for verdict in ("wrong", "true", "unchecked")
    }


def _parameters(scenario: Scenario) -> Iterator[Assumption]:
    """Yield a verdict on each parameter that the assessment fixes or holds from the truth."""
    estimator, simulator = scenario.settings["estimator"], scenario.simulator
    true = {name: float(value) for name, value in simulator.model.parameters().items()}
    mortality = _true_stock(scenario).natural_mortality[..., -1].mean()
    # A fit's M is that of the first year, and its own stock gives the pattern over the years.
    assumed = scenario.estimator.stock
    mortality *= assumed.adult_mortality / assumed.natural_mortality[..., -1].mean()
    tables = [
        ("R0", estimator.get("unfished_recruits"), true["R0"]),
        ("the compensation ratio", estimator.get("compensation_ratio"), true.get("CR")),
        ("M", estimator.get("natural_mortality"), float(mortality)),
        ("the recruitment sd", estimator.get("recruitment_sd"), _true_variation(scenario)[0]),
    ]
    tables += [
        (f"Md{age}", table, true.get(f"Md{age}", 0.0))
        for age, table in estimator.get("density_dependence", {}).items()
        if table.get("fixed") != 0
    ]
    tables += [
        (f"the catchability of {index.survey}", table, float(index.catchability))
        for index in simulator.monitoring.indices
        if (table := estimator.get("catchability", {}).get(index.survey))
    ]
    if estimator.get("curve") == "constant":
        del tables[1]
    for name, table, value in tables:
        if isinstance(table, dict) and value is not None:
            yield from _judged_parameter(name, table, value)
    if "steepness" in estimator and _true_form(scenario)[0] == "beverton-holt":
        steepness = float(steepness_from_compensation(true["CR"]))
        yield _judged_value("steepness", estimator["steepness"], steepness)


def _judged_parameter(name: str, table: dict[str, Any], true: float) -> Iterator[Assumption]:
    """Yield a verdict on a fixed parameter, or on bounds or a prior that miss the truth."""
    if table.get("fixed") is not None:
        yield _judged_value(name, table["fixed"], true)
        return
    truly = f"(truly {true:.3g})"
    if table.get("lower") is not None and true < table["lower"]:
        yield Assumption("wrong", f"{name} at least {table['lower']:g} {truly}")
    if table.get("upper") is not None and true > table["upper"]:
        yield Assumption("wrong", f"{name} at most {table['upper']:g} {truly}")
    if prior := table.get("prior"):
        is_normal = prior.get("median") is None
        centre = prior["mean" if is_normal else "median"]
        gap = true - centre if is_normal else np.log(max(true, 1e-300) / centre)
        if abs(gap) > prior["sd"]:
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
    estimator = scenario.settings["estimator"]
    true_curve, starts_fished = _true_form(scenario)
    curves = estimator.get("curve") or "beverton-holt", true_curve
    if curves[0] != curves[1]:
        yield Assumption("wrong", f"a {curves[0]} curve (truly {curves[1]})")
    if starts_fished and estimator.get("initial_state") == "unfished":
        yield Assumption("wrong", "an unfished stock in the first year")
    sd, autocorrelation, is_corrected = _true_variation(scenario)
    if not (assumed := estimator.get("recruitment")):
        if assumed_recruitment_sd(scenario.estimator) == 0 and sd > 0:
            yield Assumption("wrong", f"no recruitment variation (truly an sd of {sd:.3g})")
        return
    # An sd that is a parameter is judged with the others.
    is_parameter = settings_class(estimator["model"]).has_recruitment_sd_parameter(estimator)
    if not is_parameter and assumed["sd"] is not None:
        yield from _if_wrong(_judged_value("the recruitment sd", assumed["sd"], sd))
    if sd > 0 and assumed["sd"] != 0:
        name = "recruitment's autocorrelation"
        yield from _if_wrong(_judged_value(name, assumed["autocorrelation"], autocorrelation))
        if assumed["bias_correction"] != is_corrected:
            which = "a" if assumed["bias_correction"] else "no"
            yield Assumption("wrong", f"{which} bias correction of recruitment, unlike the truth")


def _true_stock(scenario: Scenario) -> Stock:
    """Return the stock with any biology and selectivity that the true model has of its own."""
    return scenario.simulator.model.applied_to(scenario.simulator.stock)


def _schedules(scenario: Scenario) -> Iterator[Assumption]:
    """Yield what is wrong in the biology and gear that the assessment's stock gives it."""
    estimator = scenario.settings["estimator"]
    true, assumed = _true_stock(scenario), scenario.estimator.stock
    if (true.ages, true.groups) != (assumed.ages, assumed.groups):
        yield Assumption("wrong", "other ages or groups than the truth")
        return
    mortality = assumed.natural_mortality
    if estimator.get("natural_mortality"):  # then only its pattern is taken as known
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
    if true.survival_multipliers is not None and "catch_sd" in estimator:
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
    estimator = scenario.settings["estimator"]
    true, assumed = _true_stock(scenario), scenario.estimator.stock
    if scenario.estimator.averages_selectivity or true.weight.shape != assumed.weight.shape:
        return
    for name in _gears_in_use(scenario):
        shape, blocks = _scaled_selectivity(true, name), estimator.get("selectivity", {}).get(name)
        if fleet := estimator.get("selectivity_of_fleet", {}).get(name):
            if not _are_alike(shape, _scaled_selectivity(true, fleet)):
                yield Assumption("wrong", f"the selectivity of {fleet} for {name}")
        elif not blocks:
            if not _are_alike(shape, _scaled_selectivity(assumed, name)):
                yield Assumption("wrong", f"the wrong selectivity of {name}")
        elif len(blocks) > 1 or blocks[0]["years"] or blocks[0]["parameters"]:
            yield Assumption("unchecked", f"blocks or limits on the selectivity of {name}")
        elif not _are_alike(shape[shape.any(axis=(1, 2))], shape[-1:]):
            yield Assumption("wrong", f"a constant selectivity of {name}")
        elif blocks[0]["form"] == "logistic" and _is_domed(shape[-1]):
            yield Assumption("wrong", f"a logistic selectivity of {name} (truly domed)")
        elif not _is_conditioned(scenario):
            yield Assumption("unchecked", f"a {blocks[0]['form']} selectivity of {name}")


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
    """Yield each error of observation that the assessment has wrong, so misweights its data."""
    estimator, monitoring = scenario.settings["estimator"], scenario.simulator.monitoring
    sds = {
        index.survey: float(np.mean(index.sd))
        for index in monitoring.indices
        if not index.known_sd and index.survey in (estimator.get("indices") or [index.survey])
    }
    variance = estimator.get("index_variance", "fixed" if "index_sd" in estimator else None)
    if variance == "fixed":
        for survey, sd in sds.items():
            assumed = estimator["index_sd"] or USUAL_SRA_SD
            yield from _if_wrong(_judged_value(f"the sd of {survey}", assumed, sd, _SAME_ERROR))
    elif variance == "pooled" and sds and max(sds.values()) > (1 + _SAME_ERROR) * min(sds.values()):
        yield Assumption("wrong", "one sd for indices whose errors differ")
    for ages in monitoring.compositions:
        if estimator.get("composition_variance") and ages.sample_size is None and ages.sd is None:
            name, true = f"the variance of the ages of {ages.source}", float(ages.variance)
            yield from _if_wrong(
                _judged_value(name, estimator["composition_variance"], true, _SAME_ERROR)
            )
    # A small sd is how a fit takes catches as exact.
    assumed, true = estimator.get("catch_sd"), float(monitoring.catch_sd)
    if assumed is not None and max(assumed, true) > 0.05:
        yield from _if_wrong(_judged_value("the sd of catches", assumed, true, _SAME_ERROR))
