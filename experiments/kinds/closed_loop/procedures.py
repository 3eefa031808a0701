"""From a closed-loop study's settings to its estimators, procedures and metrics."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators import Estimator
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

AS_FITTED = "as-fitted"  # as an estimator's model, it means the settings of the stock's saved fit
# What tells a procedure the state of the stock.
StockEstimator = Estimator | Shortcut | PerfectInformation


def estimators_of(
    file: schema.ClosedLoopFile, years: range, stated: Stock | None, inputs: Inputs, origin: str
) -> dict[str, StockEstimator]:
    """Return the study's estimators by name, with perfect information as "perfect".

    A fitted one assumes the study's stock, whatever an operating model has.

    Args:
        years: The projected years.
        stated: That stock in the future years, as its own assessment assumes it, or None.
        origin: The name of the study file, with which error messages start.
    """
    estimators: dict[str, StockEstimator] = {"perfect": PerfectInformation()}
    stock = inputs.stock(file.stock).stock
    future = inputs.stock(file.loop["future"]).stock if file.loop.get("future") else stated
    if file.estimator and not any(is_fitted(file, name) for name in file.estimators):
        raise InputError(f"{origin}: estimator: has no use, since only fitted models inherit it")
    for name, table in file.estimators.items():
        where = f"{origin}: estimators.{name}"
        if name in estimators:
            raise InputError(f"{where}: that name is taken")
        if not is_fitted(file, name):
            error = validated(schema.YearlyErrorSettings, merged(table, {"model": False}), where)
            estimators[name] = Shortcut(YearlyError(**dict(error)))
            continue
        given = fitted_settings(file, name, where, inputs)
        if unused := given.model_fields_set & {"standard_errors", "posterior", "pilots"}:
            raise InputError(f"{where}: {min(unused)}: has no use in a closed loop")
        with naming(origin, f"estimators.{name}"):
            assumed = stock if given.stock is None else inputs.stock(given.stock).stock
            check_alike(stock, assumed)
            loop = validated(schema.LoopSettings, file.loop, origin, "loop")
            resampling = (loop.resample or schema.Resample()).build()
            assumed = managers_stock(assumed, years, None if given.stock else future, resampling)
            data = dataclasses.replace(inputs.stock(file.stock), stock=assumed)
            continued = given.continuing(years)
            estimators[name] = (
                continued.build_for(data) if loop.recorded_data else continued.build(assumed)
            )
    return estimators


def fitted_settings(
    file: schema.ClosedLoopFile, name: str, origin: str, inputs: Inputs
) -> EstimatorSettings:
    """Return the checked table of one of `[estimators]` that is not a shortcut."""
    table = file.estimators[name]
    if merged(file.estimator, table).get("model") == AS_FITTED:
        with naming(origin, "model"):
            saved = _as_fitted(file, inputs)
        table = merged(saved, merged(merged(file.estimator, table), {"model": saved["model"]}))
        return estimator_settings(table, table, origin, inputs)
    return estimator_settings(merged(file.estimator, table), table, origin, inputs, file.estimator)


def _as_fitted(file: schema.ClosedLoopFile, inputs: Inputs) -> dict[str, Any]:
    """Return the settings of the stock's saved fit, for refits in a loop.

    They lack what has no use in a loop, or describes only real data that the loop does not keep.
    """
    saved = fitted_settings_of(inputs.stock(file.stock))
    changes = estimator_settings(saved, saved, "", inputs).for_simulated_data()
    if file.loop.get("recorded_data"):
        changes = {key: value for key, value in changes.items() if key == "forecast"}
    changes |= dict.fromkeys(("standard_errors", "posterior", "pilots", "bias_ramp"))
    return {key: value for key, value in (saved | changes).items() if value is not None}


def is_fitted(file: schema.ClosedLoopFile, name: object) -> bool:
    """Return whether a procedure's `estimator` names a real assessment."""
    return name in list(file.estimators) and file.estimators[name].get("model") != "shortcut"


def procedure_of(
    file: schema.ClosedLoopFile,
    table: dict[str, Any],
    estimators: dict[str, StockEstimator],
    periods: dict[str, range],
    inputs: Inputs,
    origin: str,
) -> tuple[Procedure, Tuning | Grid | None]:
    """Return the procedure of one `table` of `[procedures]`, and any search for its parameters."""
    given = validated(schema.ProcedureSettings, inheriting(file, table), origin)
    options = {key: value for key, value in given if key not in ("tune", "grid")}
    if given.tune and given.grid:
        raise InputError(f"{origin}: give tune or grid, not both")
    search: Tuning | Grid | None = None
    if given.grid:
        with naming(origin, "grid"):
            search = _grid(given.grid, file.performance, periods, estimators)
        first_cell = {key: values[0] for key, values in search.values.items()}
        options["rule"] = first_cell | options["rule"]
    if options["rule"].get("name") == "ices" and file.loop.get("blim"):
        options["rule"] = {"blim": file.loop["blim"]} | options["rule"]
    if given.forecast:
        with naming(origin, "forecast"):
            options["forecast"] = ShortTermForecast(**dict(given.forecast))
    if given.estimator is None and "forecast" not in table:
        options["forecast"] = None  # it was only inherited
    for key in ("rule", "fallback"):
        with naming(origin, key):
            options[key] = _rule(options[key], inputs)
    if given.estimator is not None:
        with naming(origin, "estimator"):
            position_of("estimator", given.estimator, list(estimators))
        options["estimator"] = estimators[given.estimator]
        if is_fitted(file, given.estimator):
            assessment = merged(file.estimator, file.estimators[given.estimator])
            options["restarts"] = assessment.get("restarts") or "sample"
    if given.tune:
        search = _tuning(given.tune, file.performance, periods, origin)
    try:
        procedure = Procedure(**options)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    _check_keys_are_used(table, procedure, origin)
    return procedure, search


def _tuning(
    given: schema.Tune, limits: schema.PerformanceSettings, periods: dict[str, range], origin: str
) -> Tuning:
    """Return the tuning of a `tune` table, which counts risk in its period if it names one."""
    with naming(origin, "tune"):
        counted = _period(given.period, periods)
    return Tuning(
        **given.model_dump(exclude={"period"}),
        max_risk=limits.max_risk,
        limit=limits.limit,
        first_year=counted[0] if counted else limits.first_year,
        last_year=counted[-1] if counted else None,
    )


def _check_keys_are_used(table: dict[str, Any], procedure: Procedure, origin: str) -> None:
    """Refuse keys about failed assessments in the table of a procedure that can have none."""
    if "fallback" in table and procedure.estimator is None:
        raise InputError(
            f"{origin}: fallback: has no use, since only a fitted model can fail, and only an "
            "estimate can lack a benchmark"
        )
    if "fail_on_bounds" in table and not procedure.is_fitted:
        raise InputError(f"{origin}: fail_on_bounds: has no use without a fitted model")


def periods_of(given: schema.PerformanceSettings, years: range) -> dict[str, range]:
    """Return the study's periods by name, or the usual short, medium and long terms.

    The extra key "" has the years that count for a grid that names no period.
    """
    periods = {
        name: period
        for name, first_and_last in (given.periods or {}).items()
        if (period := years_of(f"periods.{name}", first_and_last))
    }
    for name, period in periods.items():
        window(f"periods.{name}:", period, years)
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
    """Return the years of a named period, or None for no name. An unknown name is refused."""
    if name is not None:
        position_of("period", name, [known for known in periods if known])
    return None if name is None else periods[name]


def _grid(
    given: schema.GridSettings,
    limits: schema.PerformanceSettings,
    periods: dict[str, range],
    estimators: dict[str, StockEstimator],
) -> Grid:
    """Return the grid of a rule's parameters that a `grid` table describes."""
    values = {key: _grid_values(key, listed) for key, listed in given.values.items()}
    if given.screen is not None:
        position_of("estimator for screen:", given.screen, list(estimators))
    years = _period(given.period, periods) or periods[""]
    screen = None if given.screen is None else estimators[given.screen]
    if isinstance(screen, Estimator):
        raise InputError("screen: must be a shortcut, for a procedure that fits an assessment")
    return Grid(values, limits.max_risk, given.risk, limits.limit, years, screen, given.confirm)


def _grid_values(key: str, given: Sequence[float | str] | schema.Steps) -> Sequence[float | str]:
    """Return the values of one parameter of a grid, which are listed or are even steps."""
    if not isinstance(given, schema.Steps):
        if not given:
            raise InputError(f"values.{key}: has none")
        return given
    count = (given.last - given.first) / given.step
    if count >= MOST_CELLS:
        raise InputError(f"values.{key}: has more than the limit of {MOST_CELLS:,} cells")
    if count < 0 or abs(count - round(count)) > 1e-6:
        raise InputError(f"values.{key}: its steps must lead from first to last")
    return [float(f"{given.first + n * given.step:.12g}") for n in range(round(count) + 1)]


def inheriting(file: schema.ClosedLoopFile, table: dict[str, Any]) -> dict[str, Any]:
    """Return a procedure's `table` with what it inherits from the shared `[procedure]`.

    If it names a rule or a fallback itself, it inherits none of that one's parameters.
    """
    shared = {
        key: value
        for key, value in file.procedure.items()
        if not (isinstance(table.get(key), dict) and "name" in table[key])
    }
    return merged(shared, table)


def heirs_of(
    file: schema.ClosedLoopFile, models: list[str], procedures: list[str]
) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Return the settings of each operating model, procedure and estimator that is to be run.

    They show `--set` whether a change to a shared key reaches any of them.

    Returns:
        A pair for each: the settings in its own table, and all that it has after inheriting the
        shared ones. The last pair has the keys that nothing inherits.
    """
    shared, heirs = file.model_dump(), []
    for stated in map(file.operating_models.__getitem__, models):
        heirs.append((stated, merged(file.inherited, stated)))
    for stated in map(file.procedures.__getitem__, procedures):
        whole = inheriting(file, stated)
        heirs.append(({"procedure": stated}, {"procedure": whole}))
        if is_fitted(file, whole.get("estimator")):
            fitted = file.estimators[whole["estimator"]]
            heirs.append(({"estimator": fitted}, {"estimator": merged(file.estimator, fitted)}))
    tables = "truth", "observation", "loop", "estimator", "procedure"
    return [*heirs, ({}, {key: value for key, value in shared.items() if key not in tables})]


def _rule(table: dict[str, Any], inputs: Inputs) -> Rule:
    """Return the library's rule, or the user's, that a table names, with its parameters."""
    parameters = dict(table)
    if not isinstance(name := parameters.pop("name", None), str):
        raise InputError('needs a name, such as "hockey-stick" or "file.py:function"')
    return Rule(inputs.function(name) if ":" in name else name, **parameters)


def metrics_of(given: schema.PerformanceSettings, loop: ClosedLoop, inputs: Inputs) -> list[Metric]:
    """Return the standard metrics and the user's, after checking those on made-up values."""
    years, stock = loop.years, loop.stock
    metrics = standard_metrics(
        years,
        has_blim=loop.blim is not None,
        periods=periods_of(given, years),
        limit=given.limit,
        first_year=given.first_year,
        target=given.target,
        rebuild_by=given.rebuild_by,
        short_years=given.short_years,
        long_years=given.long_years,
        has_discards=any(
            np.any(fleet.retention < 1) for fleet in stock.fleets if not fleet.bycatch
        ),
    )
    metrics = [metric for metric in metrics if metric.name != "bycatch" or stock.is_bycatch.any()]
    for name, table in given.metrics.items():
        function = inputs.function(table.function)
        metrics.append(Metric(name, table.caption, function, table.is_share))
        with np.errstate(all="ignore"):
            metrics[-1].values(made_up(loop))
    require_unique("metric", [metric.name for metric in metrics])
    position_of("metric for regret:", given.regret, [metric.name for metric in metrics])
    return metrics


def made_up(loop: ClosedLoop) -> Trajectories:
    """Return two replicates of ones in a loop's shapes, on which to try metrics and names."""
    years, stock = loop.years, loop.stock
    yearly = np.ones((2, len(years)))
    values: dict[str, Any] = {field.name: yearly for field in dataclasses.fields(Trajectories)}
    values |= dict.fromkeys(("replicate", "unfished_ssb", "fmsy", "msy", "ssb_msy"), yearly[:, 0])
    values |= dict.fromkeys(
        ("assessed", "fallback", "faulty", "decided", "no_benchmark"), yearly == 0
    )
    values["fleet_catch"] = np.ones((*yearly.shape, len(stock.fleets)))
    values |= {"years": years, "fleets": stock.fleet_names} | dict.fromkeys(OF_FITS)
    values["blim"] = None if loop.blim is None else yearly[:, 0]
    values["mean_f"] = None if loop.mean_f_ages is None else yearly
    return Trajectories(**values)
