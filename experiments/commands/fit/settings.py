"""The settings of a fit: defaults that suit the data, then the stock's own, then the user's."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field

from estimators import Estimator
from estimators.data_checks import check_values
from estimators.models import built_in_keys, default_tables, settings_class
from estimators.settings import EstimatorSettings, warned
from experiments.studies.idle_settings import IdleSettings, without_effect
from experiments.studies.merging import merged, nested
from experiments.studies.schema import check_mean_f_ages
from operating_models import InputError, StockData
from operating_models.checks import listing, suggestion
from operating_models.readers.settings import Settings, key_lines, validated
from operating_models.readers.shared_tables import Span
from operating_models.readers.text import read_text

_FOR_STUDIES = {"model", "stock", "standard_errors", "pilots", "restarts"}
# Other models' keys are passed over in silence, except these, which change what the data mean.
_WEIGHTY = {
    "catchability": "takes every index as relative",
    "natural_mortality": "does not estimate M",
}


class Reporting(Settings):
    """The keys of `[assessment]` that are not an estimator's."""

    mean_f_ages: Span | None = None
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
    settings: EstimatorSettings
    given: dict[str, Any]
    reporting: Reporting
    doubts: list[str]


def plan_fit(data: StockData, model: str, overrides: Mapping[str, Any], load: Any = None) -> Plan:
    """Keys of `[assessment]` that only other models use are passed over, but not in `overrides`.

    `load` is as for `settings_class`.
    """
    reporting, given, settings = checked_settings(data, model, overrides, load)
    origin = data.files[0] if data.files else data.stock.name
    try:
        check_mean_f_ages(reporting.mean_f_ages, data.stock.ages)
        check_values(data.stock, data.observations)
        if not (data.indices or data.compositions or settings.estimator.names_own_quantities):
            raise InputError(
                "has no index or age composition, and catches alone cannot size a stock"
            )
        if "missing_catch" in data.tables and not settings.estimator.fills_missing_catch:
            years = listing([str(year) for year in data.tables["missing_catch"].year.unique()][:5])
            raise InputError(
                f"has missing catches at age, in years such as {years}, which "
                f"{settings.estimator.label} would take for zero. "
                "The conventional, density-dependent and state-space models estimate them"
            )
        doubts, ignored = settings.doubts(data), settings.overridden(data, given)
        added = [
            without_effect(f"assessment.{key}", ignored[key])
            for key in data.assessment
            if key in ignored
        ]
        added += [
            without_effect(f"assessment.{key}", f"{settings.estimator.label} {lack}")
            for key, lack in _WEIGHTY.items()
            if key in data.assessment and key not in type(settings).model_fields
        ]
        if "discards" in data.tables and not settings.estimator.fits_discards:
            added.append(f"The recorded discards are not fitted by {settings.estimator.label}.")
        data = settings.prepared(warned(data, added + _idle(data, overrides, settings, ignored)))
        # A Laplace fit measures its curvature only if asked.
        estimator = settings.model_copy(update={"standard_errors": True}).build_for(data)
        estimator.check_series(data.observations)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return Plan(data, estimator, settings, given, reporting, doubts)


def checked_settings(
    data: StockData, model: str, overrides: Mapping[str, Any], load: Any = None
) -> tuple[Reporting, dict[str, Any], EstimatorSettings]:
    """The reporting settings, and the estimator's as given and as resolved."""
    origin = str(data.files[0]) if data.files else data.stock.name
    lines = key_lines(read_text(data.files[0])) if origin.endswith(".toml") else {}
    changes = [nested(key.removeprefix("assessment."), value) for key, value in overrides.items()]
    kind = settings_class(model, load, set().union(*changes) - Reporting.model_fields.keys())
    own = {*kind.model_fields, *Reporting.model_fields} - _FOR_STUDIES
    known = (own | built_in_keys() | default_tables()) - _FOR_STUDIES
    for key in data.assessment.keys() - known:
        line = f", line {lines[f'assessment.{key}']}" if f"assessment.{key}" in lines else ""
        raise InputError(
            f"{origin}{line}: assessment.{key}: unknown key. {suggestion(key, sorted(known))}"
        )

    contents = {key: value for key, value in data.assessment.items() if key in own}
    for key, change in zip(overrides, changes, strict=True):
        for name in change.keys() - own:
            raise InputError(
                f"--set {key}: the {model} model has no such setting. "
                f"{suggestion(name, sorted(own))}"
            )
    defaults = kind.defaults(data, functools.reduce(merged, changes, contents))
    contents = functools.reduce(_over, [contents, *changes], defaults)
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
    return (
        validated(Reporting, shown, origin, "assessment", lines),
        given,
        validated(kind, given, origin, "assessment", lines),
    )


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
