"""From a closed-loop study's settings to its estimators, procedures and metrics."""

import dataclasses
from typing import Any

import numpy as np

from estimators.settings import EstimatorSettings
from experiments.kinds.closed_loop import schema
from experiments.studies.inputs import Inputs
from experiments.studies.merging import merged
from experiments.studies.models import estimator_settings
from experiments.studies.truths import check_alike
from mse import (
    Metric,
    PerfectInformation,
    Procedure,
    Rule,
    Shortcut,
    Trajectories,
    Tuning,
    YearlyError,
    standard_metrics,
)
from mse.loop.future_years import extended
from operating_models import InputError, Stock
from operating_models.checks import naming, position_of, require_unique
from operating_models.readers.settings import validated


def estimators_of(
    file: schema.File, years: range, stated: Stock | None, inputs: Inputs, origin: str
) -> dict[str, Any]:
    """By name. A fitted one assumes the study's own stock, whatever an operating model has.

    Args:
        stated: The future schedules of that stock's own assessment, if it has any.
    """
    stock, found = inputs.stock(file.stock).stock, dict[str, Any](perfect=PerfectInformation())
    future = inputs.stock(file.loop["future"]).stock if file.loop.get("future") else stated
    if file.estimator and not any(is_fitted(file, name) for name in file.estimators):
        raise InputError(f"{origin}: estimator: has no use, since only fitted models inherit it")
    for name, own in file.estimators.items():
        where = f"{origin}: estimators.{name}"
        if name in found:
            raise InputError(f"{where}: that name is taken")
        if not is_fitted(file, name):
            error = validated(schema.Error, merged(own, {"model": False}), where)
            found[name] = Shortcut(YearlyError(**dict(error)))
            continue
        given = fitted_settings(file, name, where, inputs)
        for key in sorted(given.model_fields_set & {"standard_errors", "posterior", "pilots"}):
            raise InputError(f"{where}: {key}: has no use in a closed loop")
        with naming(origin, f"estimators.{name}"):
            assumed = stock if given.stock is None else inputs.stock(given.stock).stock
            check_alike(stock, assumed)
            found[name] = given.continuing(years).build(
                extended(assumed, years, None if given.stock else future)
            )
    return found


def fitted_settings(file: schema.File, name: str, origin: str, inputs: Inputs) -> EstimatorSettings:
    """The checked table of one of `[estimators]` that is not a shortcut."""
    own = file.estimators[name]
    return estimator_settings(merged(file.estimator, own), own, origin, inputs, file.estimator)


def is_fitted(file: schema.File, name: Any) -> bool:
    """Whether a procedure's `estimator` names a real assessment."""
    return name in list(file.estimators) and file.estimators[name].get("model") != "shortcut"


def procedure_of(
    file: schema.File, own: dict[str, Any], estimators: dict[str, Any], inputs: Inputs, origin: str
) -> tuple[Procedure, Tuning | None]:
    """One of `[procedures]`."""
    given = validated(schema.Procedure, inheriting(file, own), origin)
    options, tuning = dict(given), None
    for key in ("rule", "fallback"):
        with naming(origin, key):
            options[key] = _rule(options[key], inputs)
    if given.estimator is not None:
        with naming(origin, "estimator"):
            position_of("estimator", given.estimator, list(estimators))
        options["estimator"] = estimators[given.estimator]
    if is_fitted(file, given.estimator):
        options["restarts"] = (
            merged(file.estimator, file.estimators[str(given.estimator)]).get("restarts")
            or "sample"
        )
    if options.pop("tune"):
        limits = file.performance
        tuning = Tuning(
            **dict(given.tune or {}),
            max_risk=limits.max_risk,
            limit=limits.limit,
            first_year=limits.first_year,
        )
    try:
        procedure = Procedure(**options)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    if "fallback" in own and not procedure.is_fitted:
        raise InputError(f"{origin}: fallback: has no use, since only a fitted model can fail")
    return procedure, tuning


def inheriting(file: schema.File, own: dict[str, Any]) -> dict[str, Any]:
    """A procedure that names its own rule or fallback inherits none of its parameters."""
    shared = {
        key: value
        for key, value in file.procedure.items()
        if not (isinstance(own.get(key), dict) and "name" in own[key])
    }
    return merged(shared, own)


def heirs_of(file: schema.File, models: list[str], procedures: list[str]) -> list[tuple[Any, Any]]:
    """As `Study.heirs`. The last holds what is not inherited."""
    shared, heirs = file.model_dump(), []
    for own in map(file.operating_models.__getitem__, models):
        heirs.append((own, merged(file.inherited, own)))
    for own in map(file.procedures.__getitem__, procedures):
        whole = inheriting(file, own)
        heirs.append(({"procedure": own}, {"procedure": whole}))
        if is_fitted(file, whole.get("estimator")):
            fitted = file.estimators[whole["estimator"]]
            heirs.append(({"estimator": fitted}, {"estimator": merged(file.estimator, fitted)}))
    tables = "truth", "observation", "loop", "estimator", "procedure"
    return [*heirs, ({}, {key: value for key, value in shared.items() if key not in tables})]


def _rule(table: dict[str, Any], inputs: Inputs) -> Rule:
    parameters = dict(table)
    if not isinstance(name := parameters.pop("name", None), str):
        raise InputError('needs a name, such as "hockey-stick" or "file.py:function"')
    return Rule(inputs.function(name) if ":" in name else name, **parameters)


def metrics_of(
    given: schema.Performance, years: range, stock: Stock, inputs: Inputs
) -> list[Metric]:
    """The standard ones and the user's, which are tried on made-up values."""
    keys = "limit", "first_year", "target", "rebuild_by", "short_years", "long_years"
    metrics = standard_metrics(years, **{key: getattr(given, key) for key in keys})
    metrics = [part for part in metrics if part.name != "bycatch" or stock.is_bycatch.any()]
    for name, own in given.metrics.items():
        function = inputs.function(own.function)
        metrics.append(Metric(name, own.caption, function, own.is_share))
        with np.errstate(all="ignore"):
            metrics[-1].values(made_up(years, stock))
    require_unique("metric", [metric.name for metric in metrics])
    position_of("metric for regret:", given.regret, [metric.name for metric in metrics])
    return metrics


def made_up(years: range, stock: Stock) -> Trajectories:
    """Two replicates of the right shape."""
    yearly = np.ones((2, len(years)))
    values: dict[str, Any] = {part.name: yearly for part in dataclasses.fields(Trajectories)}
    values |= dict.fromkeys(("replicate", "unfished_ssb", "fmsy", "msy", "ssb_msy"), yearly[:, 0])
    values |= dict.fromkeys(("assessed", "fallback", "faulty"), yearly == 0)
    values["fleet_catch"] = np.ones((*yearly.shape, len(stock.fleets)))
    values |= {
        "years": years,
        "fleets": stock.fleet_names,
    } | dict.fromkeys(("searched", "misled", "failures"))
    return Trajectories(**values)
