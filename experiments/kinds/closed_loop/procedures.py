"""From a closed-loop study's settings to its estimators, procedures and metrics."""

import dataclasses
from typing import Any

import numpy as np

from estimators.settings import EstimatorSettings
from experiments.kinds.closed_loop import schema
from experiments.stocks.conditioned import fitted_settings_of
from experiments.studies.inputs import Inputs
from experiments.studies.merging import merged
from experiments.studies.models import estimator_settings
from experiments.studies.schema import years_of
from experiments.studies.truths import check_alike
from mse import (
    ClosedLoop,
    Grid,
    Metric,
    PerfectInformation,
    Procedure,
    Rule,
    Shortcut,
    ShortTermForecast,
    Trajectories,
    Tuning,
    YearlyError,
    standard_metrics,
)
from mse.evaluation.grids import MOST_CELLS
from mse.evaluation.metrics import term_of
from mse.evaluation.periods import usual_periods
from mse.loop.process import managers_stock
from mse.loop.trajectories import OF_FITS
from operating_models import InputError, Stock
from operating_models.checks import naming, position_of, require_unique
from operating_models.observation.windows import window
from operating_models.readers.files.settings import validated
from operating_models.stock import span

AS_FITTED = "as-fitted"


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
        if unused := given.model_fields_set & {"standard_errors", "posterior", "pilots"}:
            raise InputError(f"{where}: {min(unused)}: has no use in a closed loop")
        with naming(origin, f"estimators.{name}"):
            assumed = stock if given.stock is None else inputs.stock(given.stock).stock
            check_alike(stock, assumed)
            loop = validated(schema.Loop, file.loop, origin, "loop")
            resampling = (loop.resample or schema.Resample()).build()
            assumed = managers_stock(assumed, years, None if given.stock else future, resampling)
            data = dataclasses.replace(inputs.stock(file.stock), stock=assumed)
            own_years = given.continuing(years)
            found[name] = (
                own_years.build_for(data) if loop.recorded_data else own_years.build(assumed)
            )
    return found


def fitted_settings(file: schema.File, name: str, origin: str, inputs: Inputs) -> EstimatorSettings:
    """The checked table of one of `[estimators]` that is not a shortcut."""
    own = file.estimators[name]
    if merged(file.estimator, own).get("model") == AS_FITTED:
        with naming(origin, "model"):
            saved = _as_fitted(file, inputs)
        own = merged(saved, merged(merged(file.estimator, own), {"model": saved["model"]}))
        return estimator_settings(own, own, origin, inputs)
    return estimator_settings(merged(file.estimator, own), own, origin, inputs, file.estimator)


def _as_fitted(file: schema.File, inputs: Inputs) -> dict[str, Any]:
    """Without what has no use in a loop, or describes only real data that it does not keep."""
    saved = fitted_settings_of(inputs.stock(file.stock))
    changes = estimator_settings(saved, saved, "", inputs).for_simulated_data()
    if file.loop.get("recorded_data"):
        changes = {key: own for key, own in changes.items() if key == "forecast"}
    changes |= dict.fromkeys(("standard_errors", "posterior", "pilots", "bias_ramp"))
    return {key: value for key, value in (saved | changes).items() if value is not None}


def is_fitted(file: schema.File, name: Any) -> bool:
    """Whether a procedure's `estimator` names a real assessment."""
    return name in list(file.estimators) and file.estimators[name].get("model") != "shortcut"


def procedure_of(
    file: schema.File,
    own: dict[str, Any],
    estimators: dict[str, Any],
    periods: dict[str, range],
    inputs: Inputs,
    origin: str,
) -> tuple[Procedure, Tuning | Grid | None]:
    """One of `[procedures]`."""
    given = validated(schema.Procedure, inheriting(file, own), origin)
    options, limits = dict(given), file.performance
    if given.tune and given.grid:
        raise InputError(f"{origin}: give tune or grid, not both")
    tuning: Tuning | Grid | None = None
    if options.pop("grid") and given.grid:
        with naming(origin, "grid"):
            tuning = _grid(given.grid, limits, periods, estimators)
        options["rule"] = {key: own[0] for key, own in tuning.values.items()} | options["rule"]
    if options["rule"].get("name") == "ices" and file.loop.get("blim"):
        options["rule"] = {"blim": file.loop["blim"]} | options["rule"]
    if given.forecast:
        with naming(origin, "forecast"):
            options["forecast"] = ShortTermForecast(**dict(given.forecast))
    if given.estimator is None and "forecast" not in own:
        options["forecast"] = None  # it was only inherited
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
    if options.pop("tune") and given.tune:
        with naming(origin, "tune"):
            counted = _period(given.tune.period, periods)
        tuning = Tuning(
            **given.tune.model_dump(exclude={"period"}),
            max_risk=limits.max_risk,
            limit=limits.limit,
            first_year=counted[0] if counted else limits.first_year,
            last_year=counted[-1] if counted else None,
        )
    try:
        procedure = Procedure(**options)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    if "fallback" in own and procedure.estimator is None:
        raise InputError(
            f"{origin}: fallback: has no use, since only a fitted model can fail, and only an "
            "estimate can lack a benchmark"
        )
    if "fail_on_bounds" in own and not procedure.is_fitted:
        raise InputError(f"{origin}: fail_on_bounds: has no use without a fitted model")
    return procedure, tuning


def periods_of(given: schema.Performance, years: range) -> dict[str, range]:
    """The study's own, or the usual ones. "" is the years that count if none is named."""
    periods: dict[str, Any] = {
        name: years_of(f"periods.{name}", own) for name, own in (given.periods or {}).items()
    }
    for name, own in periods.items():
        window(f"periods.{name}:", own, years)
    for term, ends in (("short", years[: given.short_years]), ("long", years[-given.long_years :])):
        named = term_of(term, periods)
        if f"{term}_years" in given.model_fields_set and named not in (None, ends):
            raise InputError(
                f"{term}_years: makes the {term} term {span(ends)}, but periods has it as "
                f"{span(named or ends)}. Give only one"
            )
    usual = usual_periods(years, max(given.short_years, 1), max(given.long_years, 1))
    return (periods or usual) | {"": range(given.first_year or years[0], years.stop)}


def _period(name: str | None, periods: dict[str, range]) -> range | None:
    if name is not None:
        position_of("period", name, [own for own in periods if own])
    return None if name is None else periods[name]


def _grid(
    given: schema.Grid,
    limits: schema.Performance,
    periods: dict[str, range],
    estimators: dict[str, Any],
) -> Grid:
    values: dict[str, Any] = dict(given.values)
    for key, own in given.values.items():
        if isinstance(own, schema.Steps):
            count = (own.last - own.first) / own.step
            if count >= MOST_CELLS:
                raise InputError(f"values.{key}: has more than the limit of {MOST_CELLS:,} cells")
            if count < 0 or abs(count - round(count)) > 1e-6:
                raise InputError(f"values.{key}: its steps must lead from first to last")
            values[key] = [
                float(f"{own.first + n * own.step:.12g}") for n in range(round(count) + 1)
            ]
        elif not own:
            raise InputError(f"values.{key}: has none")
    if given.screen is not None:
        position_of("estimator for screen:", given.screen, list(estimators))
    years = _period(given.period, periods) or periods[""]
    screen = None if given.screen is None else estimators[given.screen]
    return Grid(values, limits.max_risk, given.risk, limits.limit, years, screen, given.confirm)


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


def metrics_of(given: schema.Performance, loop: ClosedLoop, inputs: Inputs) -> list[Metric]:
    """The standard ones and the user's, which are tried on made-up values."""
    keys = "limit", "first_year", "target", "rebuild_by", "short_years", "long_years"
    years, stock = loop.years, loop.stock
    metrics = standard_metrics(
        years,
        has_blim=loop.blim is not None,
        periods=periods_of(given, years),
        **{key: getattr(given, key) for key in keys},
    )
    metrics = [part for part in metrics if part.name != "bycatch" or stock.is_bycatch.any()]
    for name, own in given.metrics.items():
        function = inputs.function(own.function)
        metrics.append(Metric(name, own.caption, function, own.is_share))
        with np.errstate(all="ignore"):
            metrics[-1].values(made_up(loop))
    require_unique("metric", [metric.name for metric in metrics])
    position_of("metric for regret:", given.regret, [metric.name for metric in metrics])
    return metrics


def made_up(loop: ClosedLoop) -> Trajectories:
    """Two replicates of the right shape."""
    years, stock = loop.years, loop.stock
    yearly = np.ones((2, len(years)))
    values: dict[str, Any] = {part.name: yearly for part in dataclasses.fields(Trajectories)}
    values |= dict.fromkeys(("replicate", "unfished_ssb", "fmsy", "msy", "ssb_msy"), yearly[:, 0])
    values |= dict.fromkeys(
        ("assessed", "fallback", "faulty", "decided", "no_benchmark"), yearly == 0
    )
    values["fleet_catch"] = np.ones((*yearly.shape, len(stock.fleets)))
    values |= {
        "years": years,
        "fleets": stock.fleet_names,
    } | dict.fromkeys(OF_FITS)
    values["blim"] = None if loop.blim is None else yearly[:, 0]
    values["mean_f"] = None if loop.mean_f_ages is None else yearly
    return Trajectories(**values)
