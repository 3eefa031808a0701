"""The settings of a fit: defaults that suit the data, then the stock's own, then the user's."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import Field

from estimators import Estimator
from estimators.data_checks import check_values
from estimators.models import MODELS, built_in_keys, default_tables, settings_class
from estimators.settings import EstimatorSettings, warned
from experiments.commands.fit.other_models import passed_over, translated
from experiments.studies.idle_settings import IdleSettings, without_effect
from experiments.studies.merging import merged, nested
from experiments.studies.schema import check_mean_f_ages
from mse.advice.targets import PointName
from operating_models import Discards, InputError, StockData
from operating_models.checks import listing, naming, position_of, suggestion
from operating_models.observation.missing_catch import MissingCatch
from operating_models.readers.files.settings import Settings, key_lines, validated
from operating_models.readers.files.text import read_text
from operating_models.readers.shared_tables import Span
from operating_models.readers.suitability import check_suited

_FOR_STUDIES = {"model", "stock", "standard_errors", "pilots", "restarts"}


class Reporting(Settings):
    """The keys of `[assessment]` that are not an estimator's."""

    mean_f_ages: Span | None = None
    reference: PointName | None = None
    draws: int = Field(default=200, ge=10, le=10_000)


@dataclass(frozen=True)
class Plan:
    """A fit whose settings have all been checked.

    Attributes:
        data: As the estimator is to see them.
        given: The estimator's settings, without the defaults of a study file.
        stated: The keys that the stock or the user gave.
        doubts: Reasons why the fit can give no status and no advice.
    """

    data: StockData
    estimator: Estimator
    settings: EstimatorSettings
    given: dict[str, Any]
    reporting: Reporting
    stated: frozenset[str]
    doubts: list[str]


class Checked(NamedTuple):
    """A fit's settings, before they meet the data.

    Attributes:
        others: The part of `[assessment]` that the model does not have.
    """

    reporting: Reporting
    given: dict[str, Any]
    settings: EstimatorSettings
    stated: frozenset[str]
    others: dict[str, Any]


def configured_model(data: StockData) -> str:
    """The one that `[assessment]` names, or whose settings the stock's files hold."""
    if "model" in data.assessment:
        model = str(data.assessment["model"])
        with naming(_origin(data), "assessment.model"):
            position_of("model", model, list(MODELS))
        return model
    configured = (name for name in MODELS if settings_class(name).defaults_key in data.assessment)
    usual = "density-dependent" if "density_dependence" in data.assessment else "conventional"
    return next(configured, usual)


def plan_fit(data: StockData, model: str, overrides: Mapping[str, Any], load: Any = None) -> Plan:
    """`load` is as for `settings_class`.

    Raises:
        InputError: If the model cannot use the data or a setting, and the answer would change.
    """
    reporting, given, settings, stated, others = checked_settings(data, model, overrides, load)
    try:
        check_mean_f_ages(reporting.mean_f_ages, data.stock.ages)
        check_values(data.stock, data.observations)
        _check_data(data, settings)
        check_suited(data, type(settings).model_fields, settings.estimator.label)
        doubts, ignored = settings.doubts(data), settings.overridden(data, given)
        added = [
            without_effect(f"assessment.{key}", ignored[key])
            for key in data.assessment
            if key in ignored
        ]
        if "discards" in data.tables and Discards not in settings.estimator.reads:
            added.append(f"The recorded discards are not fitted by {settings.estimator.label}.")
        data = settings.prepared(warned(data, added + _idle(data, overrides, settings, ignored)))
        # A Laplace fit measures its curvature only if asked.
        estimator = settings.model_copy(update={"standard_errors": True}).build_for(data)
        estimator.check_series(data.observations)
        estimator.check_values(data.observations)
        data = warned(data, passed_over(others, estimator) + _single_values(data, estimator, given))
    except InputError as error:
        raise InputError(f"{_origin(data)}: {error}") from None
    return Plan(data, estimator, settings, given, reporting, stated, doubts)


def checked_settings(
    data: StockData, model: str, overrides: Mapping[str, Any], load: Any = None
) -> Checked:
    """Defaults that suit the data, then the stock's `[assessment]`, then the `overrides`."""
    origin = _origin(data)
    lines = key_lines(read_text(data.files[0])) if origin.endswith(".toml") else {}
    changes = [nested(key.removeprefix("assessment."), value) for key, value in overrides.items()]
    kind = settings_class(model, load, set().union(*changes) - Reporting.model_fields.keys())
    keys = {*kind.model_fields, *Reporting.model_fields} - _FOR_STUDIES
    known = (keys | built_in_keys() | default_tables()) - _FOR_STUDIES | {"model"}
    if unknown := sorted(data.assessment.keys() - known):
        key = unknown[0]
        line = f", line {lines[f'assessment.{key}']}" if f"assessment.{key}" in lines else ""
        raise InputError(
            f"{origin}{line}: assessment.{key}: unknown key. {suggestion(key, sorted(known))}"
        )

    curve = functools.reduce(merged, changes, data.assessment).get("curve")
    with naming(origin, "assessment"):
        table, *changes = (translated(part, keys, curve) for part in (data.assessment, *changes))
    contents = {key: value for key, value in table.items() if key in keys}
    others = {key: table[key] for key in table if key not in {*keys, "model", kind.defaults_key}}
    for key, change in zip(overrides, changes, strict=True):
        for name in sorted(change.keys() - keys):
            if change[name] is not False or name not in others:
                raise InputError(
                    f"--set {key}: the {model} model has no such setting. "
                    f"{suggestion(name, sorted(keys))}"
                )
            del others[name], change[name]
    chosen = functools.reduce(merged, changes, contents)
    contents = functools.reduce(_over, [contents, *changes], kind.defaults(data, chosen))
    for name, reason in kind.overridden(data, contents).items():
        if any(name in change for change in changes):
            raise InputError(f"--set {name}: would change nothing, because {reason}")
        contents.pop(name, None)
    if overrides:
        origin, lines = f"{origin} with the settings given", {}
    reported = Reporting.model_fields.keys() - kind.model_fields.keys()
    shown = {key: contents.pop(key) for key in reported & contents.keys()}
    shown |= {key: contents[key] for key in {"mean_f_ages"} & contents.keys()}
    given = {"model": model} | contents
    return Checked(
        validated(Reporting, shown, origin, "assessment", lines),
        given,
        validated(kind, given, origin, "assessment", lines),
        frozenset(chosen),
        others,
    )


def _origin(data: StockData) -> str:
    return str(data.files[0]) if data.files else data.stock.name


def _check_data(data: StockData, settings: EstimatorSettings) -> None:
    if not (data.indices or data.compositions or settings.estimator.names_own_quantities):
        raise InputError("has no index or age composition, and catches alone cannot size a stock")
    if "missing_catch" in data.tables and MissingCatch not in settings.estimator.reads:
        years = listing([str(year) for year in data.tables["missing_catch"].year.unique()][:5])
        raise InputError(
            f"has missing catches at age, in years such as {years}, which "
            f"{settings.estimator.label} would take for zero. "
            "The conventional, density-dependent and state-space models estimate them"
        )


def _single_values(data: StockData, estimator: Estimator, given: dict[str, Any]) -> list[str]:
    """A sentence on the relative indices of one year, which show no trend and so say nothing."""
    fitted = [one for one in data.indices if one.survey in (given.get("indices") or [one.survey])]
    single = [
        repr(index.survey)
        for index in fitted
        if index.observed.sum() < 2 and index.survey not in given.get("catchability", {})
    ]
    if not single or estimator.names_own_quantities:
        return []
    text = f"index {listing(single)} has one value, and a relative index needs two to show a trend"
    if len(single) == len(fitted) and "tags" not in data.tables:
        raise InputError(
            f"{text}. Add other years. If it is an absolute count, give its catchability"
        )
    return [f"The {text}, so it has no effect."]


def _over(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """As `merged`, except that a prior or a fixed value replaces both of an earlier treatment."""
    base, either = dict(base), {"prior", "fixed"}
    for key, change in changes.items():
        if isinstance(base.get(key), dict) and isinstance(change, dict) and change.keys() & either:
            base[key] = {name: part for name, part in base[key].items() if name not in either}
    return merged(base, changes)


def _idle(
    data: StockData, overrides: Mapping[str, Any], settings: Any, named: dict[str, str]
) -> list[str]:
    """The other settings that change nothing. They are not refused, even in `overrides`."""
    own = {key: value for key, value in data.assessment.items() if key not in named}
    changes = [nested(key.removeprefix("assessment."), value) for key, value in overrides.items()]
    idle, reasons = IdleSettings(), settings.idle(data.observations)
    idle.add([("assessment.", own), *(("--set ", change) for change in changes)], reasons)
    return idle.sentences()
