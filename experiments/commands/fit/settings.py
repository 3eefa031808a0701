"""The settings of a fit: defaults that suit the data, then the stock's own, then the user's."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import Field

from estimators import Estimator, models
from estimators.data_checks import check_values
from estimators.models import built_in_keys, default_tables, settings_class
from estimators.results import catchability_name
from estimators.settings import EstimatorSettings, warned
from experiments.commands.fit.other_models import passed_over
from experiments.studies.idle_settings import IdleSettings, without_effect
from experiments.studies.merging import merged, nested
from experiments.studies.schema import check_mean_f_ages
from mse.advice.targets import PointName
from operating_models import Discards, InputError, StockData
from operating_models.checks import listing, naming, suggestion
from operating_models.observation.missing_catch import MissingCatch
from operating_models.readers.files.settings import Settings, key_lines, validated
from operating_models.readers.files.text import read_text
from operating_models.readers.shared_tables import Span
from operating_models.readers.suitability import check_suited

# Keys of an estimator that a study file sets, and a fit does not take as settings.
_FOR_STUDIES = {"model", "stock", "standard_errors", "pilots", "restarts"}
FunctionLoader = Callable[[str], Callable[..., object]]
"""Finds a user's function by its name, `"file.py:function"`."""


class ReportSettings(Settings):
    """The keys of `[assessment]` that are not an estimator's."""

    mean_f_ages: Span | None = None
    reference: PointName | None = None
    draws: int = Field(default=200, ge=10, le=10_000)


@dataclass(frozen=True)
class FitPlan:
    """A fit whose settings have all been checked.

    Attributes:
        data: The stock and its data, as the estimator is to see them.
        settings: The estimator's checked settings, with every default filled in.
        given: The table that `settings` was made from: the defaults that suit these data, then the
            stock's keys and the user's.
        stated: The keys that the stock or the user gave.
        doubts: Reasons why the fit can give no status and no advice.
    """

    data: StockData
    estimator: Estimator
    settings: EstimatorSettings
    given: dict[str, Any]
    reporting: ReportSettings
    stated: frozenset[str]
    doubts: list[str]


class CheckedSettings(NamedTuple):
    """A fit's settings, before they meet the data.

    Attributes:
        given: The estimator's settings as a table, which `settings` holds in checked form.
        stated: The keys that the stock or the user gave.
        others: The part of `[assessment]` that the model does not have.
    """

    reporting: ReportSettings
    given: dict[str, Any]
    settings: EstimatorSettings
    stated: frozenset[str]
    others: dict[str, Any]


def configured_model(data: StockData) -> str:
    """Return the model that `[assessment]` names, or whose settings the stock's files hold."""
    with naming(_origin(data), "assessment.model"):
        return models.configured_model(data.assessment)


def plan_fit(
    data: StockData, model: str, overrides: Mapping[str, Any], load: FunctionLoader | None = None
) -> FitPlan:
    """Return the estimator, data and settings of a fit, all checked against each other.

    `overrides` are the user's dotted keys, and `load` finds a model that is a user's function.

    Raises:
        InputError: If the model cannot use the data or a setting, and the answer would change.
    """
    reporting, given, settings, stated, others = checked_settings(data, model, overrides, load)
    try:
        check_mean_f_ages(reporting.mean_f_ages, data.stock.ages)
        check_values(data.stock, data.observations)
        _check_data(data, settings)
        check_suited(data, type(settings).model_fields, settings.estimator.label)
        doubts = settings.doubts(data)
        data = settings.prepared(warned(data, _unused_inputs(data, settings, given, overrides)))
        # A Laplace fit measures its curvature only if asked.
        estimator = settings.model_copy(update={"standard_errors": True}).build_for(data)
        estimator.check_series(data.observations)
        estimator.check_values(data.observations)
        data = warned(
            data, passed_over(others, estimator) + _single_value_warnings(data, estimator, settings)
        )
    except InputError as error:
        raise InputError(f"{_origin(data)}: {error}") from None
    return FitPlan(data, estimator, settings, given, reporting, stated, doubts)


def checked_settings(
    data: StockData, model: str, overrides: Mapping[str, Any], load: FunctionLoader | None = None
) -> CheckedSettings:
    """Return the model's settings, from three layers in which the later wins.

    They are the defaults that suit the data, the stock's `[assessment]`, and the `overrides`.
    """
    origin = _origin(data)
    lines = key_lines(read_text(data.files[0])) if origin.endswith(".toml") else {}
    changes = [nested(key.removeprefix("assessment."), value) for key, value in overrides.items()]
    settings_type = settings_class(
        model, load, set().union(*changes) - ReportSettings.model_fields.keys()
    )
    keys = {*settings_type.model_fields, *ReportSettings.model_fields} - _FOR_STUDIES
    known = (keys | built_in_keys() | default_tables()) - _FOR_STUDIES | {"model"}
    _check_known_keys(data, known, lines)

    curve = functools.reduce(merged, changes, data.assessment).get("curve")
    with naming(origin, "assessment"):
        table, *changes = (
            settings_type.translated(layer, curve) for layer in (data.assessment, *changes)
        )
    contents = {key: value for key, value in table.items() if key in keys}
    others = {
        key: table[key] for key in table if key not in {*keys, "model", settings_type.defaults_key}
    }
    for key, change in zip(overrides, changes, strict=True):
        for name in sorted(change.keys() - keys):
            if change[name] is not False or name not in others:
                raise InputError(
                    f"--set {key}: the {model} model has no such setting. "
                    f"{suggestion(name, sorted(keys))}"
                )
            del others[name], change[name]  # `--set KEY=false` drops another model's key
    chosen = functools.reduce(merged, changes, contents)
    contents = functools.reduce(
        _merged_treatments, [contents, *changes], settings_type.defaults(data, chosen)
    )
    for name, reason in settings_type.overridden(data, contents).items():
        if any(name in change for change in changes):
            raise InputError(f"--set {name}: would change nothing, because {reason}")
        contents.pop(name, None)
    if overrides:
        origin, lines = f"{origin} with the settings given", {}
    report_keys = ReportSettings.model_fields.keys() - settings_type.model_fields.keys()
    for_report = {key: contents.pop(key) for key in report_keys & contents.keys()}
    for_report |= {key: contents[key] for key in {"mean_f_ages"} & contents.keys()}
    given = {"model": model} | contents
    return CheckedSettings(
        validated(ReportSettings, for_report, origin, "assessment", lines),
        given,
        validated(settings_type, given, origin, "assessment", lines),
        frozenset(chosen),
        others,
    )


def _check_known_keys(data: StockData, known: set[str], lines: Mapping[str, int]) -> None:
    """Refuse a key of `[assessment]` that no model has, giving its line in the stock's file."""
    if unknown := sorted(data.assessment.keys() - known):
        key = unknown[0]
        line = f", line {lines[f'assessment.{key}']}" if f"assessment.{key}" in lines else ""
        raise InputError(
            f"{_origin(data)}{line}: assessment.{key}: unknown key. "
            f"{suggestion(key, sorted(known))}"
        )


def _origin(data: StockData) -> str:
    """Return what messages call the stock: its main file, or else its name."""
    return str(data.files[0]) if data.files else data.stock.name


def _check_data(data: StockData, settings: EstimatorSettings) -> None:
    """Refuse a stock with catches alone, or with missing catches that the model takes for zero."""
    if not (data.indices or data.compositions or settings.estimator.names_own_quantities):
        raise InputError("has no index or age composition, and catches alone cannot size a stock")
    if "missing_catch" in data.tables and MissingCatch not in settings.estimator.reads:
        years = listing([str(year) for year in data.tables["missing_catch"].year.unique()][:5])
        raise InputError(
            f"has missing catches at age, in years such as {years}, which "
            f"{settings.estimator.label} would take for zero. "
            "The conventional, density-dependent and state-space models estimate them"
        )


def _unused_inputs(
    data: StockData,
    settings: EstimatorSettings,
    given: dict[str, Any],
    overrides: Mapping[str, Any],
) -> list[str]:
    """Return a warning for each setting without effect, and for discards that are not fitted."""
    ignored = settings.overridden(data, given)
    sentences = [
        without_effect(f"assessment.{key}", ignored[key])
        for key in data.assessment
        if key in ignored
    ]
    if "discards" in data.tables and Discards not in settings.estimator.reads:
        sentences.append(f"The recorded discards are not fitted by {settings.estimator.label}.")
    return sentences + _idle_settings(data, overrides, settings, ignored)


def _single_value_warnings(
    data: StockData, estimator: Estimator, settings: EstimatorSettings
) -> list[str]:
    """Return a warning on relative indices of one year, which show no trend and so say nothing.

    Raises:
        InputError: If the fit has no other index and no tags.
    """
    unfitted, assumed = settings.unfitted(data, data.stock.fleet_names), settings.assumed()
    fitted = [index for index in data.indices if f"indices.{index.survey}" not in unfitted]
    single = [
        repr(index.survey)
        for index in fitted
        if index.observed.sum() < 2 and catchability_name(index.survey) not in assumed.parameters
    ]
    if not single or estimator.names_own_quantities:
        return []
    text = f"index {listing(single)} has one value, and a relative index needs two to show a trend"
    if len(single) == len(fitted) and "tags" not in data.tables:
        raise InputError(
            f"{text}. Add other years. If it is an absolute count, give its catchability"
        )
    return [f"The {text}, so it has no effect."]


def _merged_treatments(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of `base`, with the `changes` merged in.

    A change that gives a parameter a `prior` or a `fixed` value removes both of its old ones.
    """
    base, either = dict(base), {"prior", "fixed"}
    for key, change in changes.items():
        if isinstance(base.get(key), dict) and isinstance(change, dict) and change.keys() & either:
            base[key] = {name: value for name, value in base[key].items() if name not in either}
    return merged(base, changes)


def _idle_settings(
    data: StockData,
    overrides: Mapping[str, Any],
    settings: EstimatorSettings,
    already_named: dict[str, str],
) -> list[str]:
    """Return a warning for each setting that changes nothing, apart from those `already_named`."""
    stock_settings = {
        key: value for key, value in data.assessment.items() if key not in already_named
    }
    changes = [nested(key.removeprefix("assessment."), value) for key, value in overrides.items()]
    idle, reasons = IdleSettings(), settings.idle(data.observations)
    idle.add(
        [("assessment.", stock_settings), *(("--set ", change) for change in changes)], reasons
    )
    return idle.sentences()
