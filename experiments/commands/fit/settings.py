"""The settings of a fit: defaults that suit the data, then the stock's own, then the user's."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from estimators import CatchAtAge, StockReduction, VirtualPopulation
from estimators.data_checks import check_values
from estimators.fitting import Estimator
from estimators.vpa.recorded_data import for_vpa
from experiments.studies import schema
from experiments.studies.estimators import estimator_for
from experiments.studies.idle import estimator_reasons
from experiments.studies.idle_settings import IdleSettings
from experiments.studies.merging import merged, nested
from experiments.studies.schema import check_mean_f_ages
from operating_models import InputError, StockData
from operating_models.checks import position_of, suggestion
from operating_models.readers.settings import Settings, key_lines, validated
from operating_models.readers.text import read_text

MODELS = schema.MODELS["estimator"]
_FOR_STUDIES = {"model", "stock", "standard_errors", "pilots", "restarts"}
# A steepness of 0.75, with 95% of the prior between 0.3 and 0.96.
_COMPENSATION = {"prior": {"median": 12.0, "sd": 1.0}}


class Reporting(Settings):
    """The keys of `[assessment]` that are not an estimator's."""

    mean_f_ages: schema.Span | None = None
    reference: Literal["Fmsy", "Fmax", "F0.1", "F20%", "F30%", "F40%"] | None = None
    draws: int = Field(default=200, ge=10, le=10_000)


@dataclass(frozen=True)
class Plan:
    """A fit whose settings have all been checked.

    Attributes:
        data: As the estimator is to see them.
        given: The estimator's settings, without the defaults of a study file.
        doubts: Ways in which the model does not suit the data.
    """

    data: StockData
    estimator: Estimator
    settings: Any
    given: dict[str, Any]
    reporting: Reporting
    doubts: list[str]


def plan_fit(data: StockData, model: str, overrides: Mapping[str, Any]) -> Plan:
    """Keys of `[assessment]` that only other models use are passed over, but not in `overrides`."""
    position_of("model", model, list(MODELS))
    reporting, given, settings = checked_settings(data, model, overrides)
    origin = data.files[0] if data.files else data.stock.name
    try:
        check_mean_f_ages(reporting.mean_f_ages, data.stock.ages)
        check_values(data.stock, data.observations)
        if not (data.indices or data.compositions):
            raise InputError(
                "has no index or age composition, and catches alone cannot size a stock"
            )
        doubts = _doubts(data, model)
        ignored = _without_effect(data, given)
        added = [
            f"assessment.{key} has no effect, because {ignored[key]}."
            for key in data.assessment
            if key in ignored
        ]
        added += _idle(data, overrides, settings, ignored)
        added += _passed_over(data, model, settings)
        data = dataclasses.replace(data, warnings=tuple(dict.fromkeys([*data.warnings, *added])))
        data = for_vpa(data) if model == "vpa" else data
        # A Laplace fit measures its curvature only if asked.
        asking = settings.model_copy(update={"standard_errors": model != "vpa"})
        estimator = estimator_for(asking, data.stock)
        if isinstance(estimator, CatchAtAge):
            for ages_of in data.compositions:
                estimator.likelihood_of(ages_of)
        elif isinstance(estimator, StockReduction):
            estimator.fitted_indices(data.observations)
        elif isinstance(estimator, VirtualPopulation):
            estimator.years_of(data.observations)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return Plan(data, estimator, settings, given, reporting, doubts)


def checked_settings(
    data: StockData, model: str, overrides: Mapping[str, Any]
) -> tuple[Reporting, dict[str, Any], Any]:
    """The reporting settings, and the estimator's as given and as resolved."""
    origin = str(data.files[0]) if data.files else data.stock.name
    lines = key_lines(read_text(data.files[0])) if origin.endswith(".toml") else {}
    own = {*MODELS[model].model_fields, *Reporting.model_fields} - _FOR_STUDIES
    known = own.union(*(kind.model_fields for kind in MODELS.values())) - _FOR_STUDIES
    for key in data.assessment.keys() - known:
        line = f", line {lines[f'assessment.{key}']}" if f"assessment.{key}" in lines else ""
        raise InputError(
            f"{origin}{line}: assessment.{key}: unknown key. {suggestion(key, sorted(known))}"
        )

    contents = {key: value for key, value in data.assessment.items() if key in own}
    changes = [nested(key.removeprefix("assessment."), value) for key, value in overrides.items()]
    for key, change in zip(overrides, changes, strict=True):
        for name in change.keys() - own:
            raise InputError(
                f"--set {key}: the {model} model has no such setting. "
                f"{suggestion(name, sorted(own))}"
            )
    defaults = _defaults(data, model, functools.reduce(merged, changes, contents))
    contents = functools.reduce(_over, [contents, *changes], defaults)
    for name, reason in _without_effect(data, contents).items():
        if any(name in change for change in changes):
            raise InputError(f"--set {name}: would change nothing, because {reason}")
        contents.pop(name, None)
    if overrides:
        origin, lines = f"{origin} with the settings given", {}
    shown = {key: contents.pop(key) for key in Reporting.model_fields if key in contents}
    given = {"model": model} | contents
    return (
        validated(Reporting, shown, origin, "assessment", lines),
        given,
        validated(MODELS[model], given, origin, "assessment", lines),
    )


def _over(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """As `merged`, except that a prior or a fixed value replaces both of an earlier treatment."""
    base, either = dict(base), {"prior", "fixed"}
    for key, change in changes.items():
        if isinstance(base.get(key), dict) and isinstance(change, dict) and change.keys() & either:
            base[key] = {name: part for name, part in base[key].items() if name not in either}
    return merged(base, changes)


def _without_effect(data: StockData, contents: dict[str, Any]) -> dict[str, str]:
    """The catch-at-age settings that these data or other settings override, with the reasons."""
    if "recruitment" not in contents:
        return {}
    editing = "To change those, import the stock and edit its stock.toml"
    reasons, likelihood = {}, contents.get("composition_likelihood")
    if contents.get("curve") == "constant":
        reasons["compensation_ratio"] = "recruitment is constant. Set curve=beverton-holt too"
    if data.catch_sd is not None:
        reasons["catch_sd"] = f"the catches have errors of their own. {editing}"
    if all(index.sd is not None for index in data.indices):
        reasons |= dict.fromkeys(
            ("index_sd", "index_variance"), f"every index has errors of its own. {editing}"
        )
    if likelihood != "logistic" and all(ages.sample_size is not None for ages in data.compositions):
        reasons["composition_variance"] = "no age composition is logistic"
    return reasons


def _idle(
    data: StockData, overrides: Mapping[str, Any], settings: Any, named: dict[str, str]
) -> list[str]:
    """The other settings that change nothing. They are not refused, even in `overrides`."""
    own = {key: value for key, value in data.assessment.items() if key not in named}
    changes = [nested(key.removeprefix("assessment."), value) for key, value in overrides.items()]
    idle, reasons = IdleSettings(), estimator_reasons(settings, data.observations)
    idle.add([("assessment.", own), *(("--set ", change) for change in changes)], reasons)
    return idle.sentences()


def _passed_over(data: StockData, model: str, settings: Any) -> list[str]:
    """What the stock gives that other models use, and a user would expect this one to."""
    if model != "sra":
        unused = "steepness" in data.assessment and "compensation_ratio" not in data.assessment
        text = "assessment.steepness is for the sra model alone. This one has compensation_ratio."
        return [text] * unused
    return [
        f"An SRA gives index {index.survey!r} the error index_sd, in place of its own."
        for index in data.indices
        if index.sd is not None and index.survey in (settings.indices or [index.survey])
    ]


def unknown_selectivity(data: StockData) -> list[str]:
    """The fleets and surveys that have ages, and the same selectivity at every age."""
    return [
        ages.source
        for ages in data.compositions
        if np.ptp(data.stock.gear(ages.source).selectivity) == 0
    ]


def _defaults(data: StockData, model: str, given: dict[str, Any]) -> dict[str, Any]:
    if model == "sra":
        return {"steepness": 0.75}
    if model == "vpa":
        return {"compensation_ratio": _COMPENSATION}
    linked = given.get("selectivity_of_fleet")
    linked = linked if isinstance(linked, dict) else {}
    defaults = {
        "compensation_ratio": _COMPENSATION,
        "recruitment": {"sd": 0.6},
        "initial_state": "estimated" if data.compositions else "equilibrium",
        "index_variance": "separate",
        "catch_sd": 0.05,
        "max_fishing_mortality": 5.0,
        "selectivity": {
            name: "logistic" for name in unknown_selectivity(data) if name not in linked
        },
    }
    if model == "density-dependent" and "density_dependence" not in given:
        defaults["density_dependence"] = {str(data.stock.ages[0]): {}}
    return defaults


def _doubts(data: StockData, model: str) -> list[str]:
    """Models that take selectivity as known are wrong where the stock has only a guess of it."""
    sampled = {ages.source for ages in data.compositions}
    guessed = {*unknown_selectivity(data), *data.assessment.get("selectivity", {})}
    guessed |= {*data.assessment.get("selectivity_of_fleet", {})}
    if model == "vpa":
        guessed = (guessed & {index.survey for index in data.indices}) - sampled
    if model not in ("sra", "vpa") or not guessed:
        return []
    names = ", ".join(map(repr, sorted(guessed)))
    return [f"This model takes selectivity as known, but that of {names} is only a starting guess."]
