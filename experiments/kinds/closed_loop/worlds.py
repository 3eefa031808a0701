"""From a closed-loop study's settings to its operating models."""

import dataclasses
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from experiments.kinds.closed_loop import schema
from experiments.stocks.at_age_tables import by_year_and_age
from experiments.studies.inputs import Inputs
from experiments.studies.merging import merged
from experiments.studies.models import truth_settings
from experiments.studies.observation import monitoring_of
from experiments.studies.schema import TruthSettings
from experiments.studies.truths import check_alike, simulator_of, variation_of
from mse import ClosedLoop, Procedure, YearlyError, closed_loop_of
from operating_models import (
    ConditionedModel,
    IndexCorrelation,
    InputError,
    LengthSampling,
    Monitoring,
    Predation,
    Simulator,
    Stock,
    StockData,
)
from operating_models.checks import naming
from operating_models.readers.files.settings import validated
from operating_models.readers.files.tables import Table
from operating_models.readers.files.text import is_missing

_PREDATION = (
    "M depends on the stock, but unfished SSB, MSY and the Kobe plot are for the stock's own M."
)
# The keys that change an operating model's future, and leave its history as it was.
_OF_THE_FUTURE = {
    "truth": ("fitted_curve",),
    "loop": (
        *("recruitment", "resample", "future", "bycatch_effort"),
        *("fleet_pattern", "allocation", "sectors"),
    ),
}


@dataclass(frozen=True)
class World:
    """An operating model, checked and ready to send to a worker.

    Attributes:
        truth: Its checked `[truth]` table. `settings` has the rest.
        stated: Its stock in the future years, as its own assessment assumes it, or None.
        cautions: Sentences for the report, such as the notes and warnings of a stock of its own.
        unmonitored: The series of its real data that it cannot simulate, since their error is
            unknown, by their keys in `[observation]`.
        own_rules: By name, each procedure with a user's rule, as it was when the study was read.
        token: Lets a worker recognise one that it has already prepared.
    """

    loop: ClosedLoop
    settings: schema.WorldSettings
    truth: TruthSettings
    stated: Stock | None
    cautions: list[str]
    unmonitored: list[str]
    own_rules: dict[str, Procedure] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def weight(self) -> float:
        """Its weight in the reference set. A robustness trial has none."""
        return self.settings.weight

    @property
    def shares_f(self) -> bool:
        """Whether its replicates are to share one F history, which needs compiled code to find."""
        return self.truth.shares_f


def world_of(
    file: schema.ClosedLoopFile,
    table: dict[str, Any],
    needs_data: bool,
    inputs: Inputs,
    origin: str,
) -> World:
    """Return the operating model of one `table` of `[operating_models]`.

    Unless it asks for `own_benchmarks`, its unfished SSB and MSY are those of the study's shared
    future, whatever changes it makes to that future.

    Args:
        needs_data: A procedure uses data. If the study describes none, an assessed stock is then
            monitored as it really was.
        origin: Where the table is, with which error messages start.
    """
    world = _world(file, table, needs_data, inputs, origin)
    if world.settings.own_benchmarks or (usual := _with_shared_future(file, table)) == table:
        return world
    where = f"{origin}: needs own_benchmarks = true, since it cannot have the shared future"
    yardstick = _world(file, usual, needs_data, inputs, where).loop
    return dataclasses.replace(world, loop=world.loop.judged_by(yardstick))


def _with_shared_future(file: schema.ClosedLoopFile, table: dict[str, Any]) -> dict[str, Any]:
    """Return an operating model's table, without its changes to the future."""
    usual = dict(table)
    for heading in _OF_THE_FUTURE.keys() & table.keys():
        # The future schedules of another stock are part of that stock.
        dropped = set(_OF_THE_FUTURE[heading]) - ({"future"} if "stock" in table else set())
        if isinstance(table[heading], dict):
            usual[heading] = {
                key: value for key, value in table[heading].items() if key not in dropped
            }
    truth = merged(file.inherited, usual)["truth"]
    if "at_age" in truth and "fitted_curve" not in truth:
        # Such tables have no curve of their own, so the first that is fitted to them serves.
        every = (merged(file.inherited, other)["truth"] for other in file.operating_models.values())
        first = next(other for other in every if other.get("at_age") == truth["at_age"])
        usual = merged(usual, {"truth": {"fitted_curve": first["fitted_curve"]}})
    return usual


def _world(
    file: schema.ClosedLoopFile,
    table: dict[str, Any],
    needs_data: bool,
    inputs: Inputs,
    origin: str,
) -> World:
    """Return the operating model of a table, judged by the benchmarks of its own future."""
    given = validated(schema.WorldSettings, merged(file.inherited, table), origin)
    truth = truth_settings(given.truth, table.get("truth", {}), origin)
    with naming(origin, "stock"):
        data = inputs.stock(given.stock)
        check_alike(inputs.stock(file.stock).stock, data.stock)
    cautions, unmonitored = list[str](), list[str]()
    if given.stock != file.stock:
        cautions += [*filter(None, [data.notes]), *data.warnings]
    with naming(origin, "truth"):
        assessed = truth.assessed(given.stock, inputs)

    with naming(origin, "observation"):
        observation = given.observation
        monitoring = monitoring_of(observation, data.stock) if observation else Monitoring()
    if assessed is not None and needs_data and not observation:
        monitoring, unmonitored = assessed.monitoring, _unmonitored(assessed, data)
    if assessed is None and (file.first_year is not None or given.loop.recorded_data):
        raise InputError(f'{origin}: first_year and loop.recorded_data need a "conditioned" truth')
    with naming(origin, "loop.correlated"):
        monitoring = _correlated(monitoring, given.loop.correlated or {})
    if assessed is not None and file.first_year is not None:
        with naming(origin, "first_year"):
            assessed = assessed.until(file.first_year - 1)
            monitoring = monitoring.until(file.first_year - 1)

    if given.loop.recorded_data and truth.recruitment is not None:
        raise InputError(
            f"{origin}: loop.recorded_data: the real data would not be of a history with other "
            "recruits. Give loop.recruitment in place of truth.recruitment"
        )
    with naming(origin, "truth"):
        draws = observation.draws_per_history if observation else 1
        simulator = simulator_of(truth, assessed or data, monitoring, draws, inputs)
    if given.stock != file.stock and given.loop.future and "future" not in table.get("loop", {}):
        raise InputError(f"{origin}: has its own stock, so needs its own loop.future, or false")
    with naming(origin, "loop"):
        loop = _closed_loop(file, given.loop, simulator, data.stock, assessed, inputs)
    if loop.process.predation is not None:
        cautions.append(_PREDATION)
    stated = assessed.future.stock if assessed else None
    return World(loop, given, truth, stated, cautions, unmonitored)


def _unmonitored(assessed: ConditionedModel, data: StockData) -> list[str]:
    """Return the `[observation]` keys of the real series whose errors are unknown."""
    keys = {f"index {index.survey!r}": f"indices.{index.survey}" for index in data.indices}
    keys |= {f"the ages of {ages.source!r}": f"ages.{ages.source}" for ages in data.compositions}
    return [keys[name] for name in assessed.unmonitored]


def _closed_loop(
    file: schema.ClosedLoopFile,
    given: schema.LoopSettings,
    simulator: Simulator,
    stock: Stock,
    assessed: ConditionedModel | None,
    inputs: Inputs,
) -> ClosedLoop:
    """Return the loop that goes on from a simulator's history, or from an `assessed` stock's."""
    options = _options(given, stock, inputs)
    options["recruitment"] = variation_of(given.recruitment, simulator.future_recruitment)
    options.setdefault("mean_f_ages", _usual_mean_f_ages(file, inputs))
    if assessed is None:
        return ClosedLoop(simulator, file.years, **options)
    return closed_loop_of(
        assessed, file.years, simulator, recorded_data=given.recorded_data, **options
    )


def _usual_mean_f_ages(file: schema.ClosedLoopFile, inputs: Inputs) -> list[int] | None:
    """Return the ages of mean F of the study's stock, if every operating model has those ages."""
    ages = inputs.stock(file.stock).assessment.get("mean_f_ages")
    named = (table.get("stock") for table in file.operating_models.values())
    stocks = [inputs.stock(name).stock for name in (file.stock, *named) if isinstance(name, str)]
    return ages if ages and all(age in stock.ages for stock in stocks for age in ages) else None


def _correlated(monitoring: Monitoring, given: dict[str, schema.Correlation]) -> Monitoring:
    """Return the monitoring with these correlations between the errors of its indices.

    A name without a list of `indices` stands for those named "NAME age 1" and so on.
    """
    correlations = []
    for name, table in given.items():
        by_age = [i.survey for i in monitoring.indices if i.survey.rpartition(" age ")[0] == name]
        if not (table.indices or by_age):
            raise InputError(f"no index is named like '{name} age 1', so list its `indices`")
        correlations.append(IndexCorrelation(table.indices or by_age, table.correlation))
    return (
        dataclasses.replace(monitoring, correlations=tuple(correlations)) if given else monitoring
    )


def _as_data_frame(table: Table, text: tuple[str, ...] = ()) -> pd.DataFrame:
    """Return a table's columns as numbers, but for those of `text`. An empty cell is NaN."""

    def cell(line: int, column: str) -> str | float:
        if column in text:
            return table.text(line, column)
        return np.nan if is_missing(table.text(line, column)) else table.number(line, column)

    return pd.DataFrame(
        [{heading: cell(line, heading) for heading in table.header} for line in table.rows]
    )


def _options(loop: schema.LoopSettings, stock: Stock, inputs: Inputs) -> dict[str, Any]:
    """Return the arguments of `ClosedLoop` that a `[loop]` table gives."""
    options = {key: value for key, value in loop if value is not None}
    for key in ("recorded_data", "correlated", "resample"):
        options.pop(key, None)
    if loop.resample:
        options["resampling"] = resampling = loop.resample.build()
        if source := loop.resample.f_at_age:
            if resampling.selectivity is None:
                raise InputError("resample.f_at_age: needs the years of resample.selectivity")
            f = by_year_and_age(source, inputs.table, resampling.selectivity, stock.ages)[1][0]
            options["resampling"] = dataclasses.replace(resampling, f_at_age=f)
    if loop.lengths:
        options["lengths"] = LengthSampling(**dict(loop.lengths))
    if loop.predation:
        table = _as_data_frame(inputs.table(loop.predation.table))
        options["predation"] = Predation(table, stock.ages, loop.predation.residual)
    if loop.sd_draws:
        options["sd_draws"] = _as_data_frame(inputs.table(loop.sd_draws), ("source",))
    for key in options.keys() & {"implementation", "bycatch_effort"}:
        options[key] = YearlyError(**dict(options[key]))
    if future := options.pop("future", None):
        options["future"] = inputs.stock(future).stock
    return options
