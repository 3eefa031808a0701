"""Tracing a rule on made-up information, to find what it reads and what it returns."""

import dataclasses
import itertools
import zlib
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from mse.loop.closed_loop import ClosedLoop
from mse.loop.logbook import YearlyData, length_sampling, records_of
from mse.loop.state import Moment
from mse.loop.timetable import Timetable
from mse.procedures.estimate import Asked, Estimate, estimate_of
from mse.procedures.information import Information, Series
from mse.procedures.procedure import Procedure, Rule
from operating_models import InputError, OperatingModel


class _Watched(eqx.Module):
    """Stands in for an estimate that can hold any name, and notes those that a rule asks for."""

    _estimate: Estimate
    _asked: Asked = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._asked.estimates.add(name)
        # Each name gives another value, so that the traced program shows which one is read.
        return getattr(self._estimate, name, jnp.asarray(float(zlib.crc32(name.encode()))))

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class Setting(NamedTuple):
    """Where a rule is tried.

    Attributes:
        model: Of the kind that its estimate has. None if it has no estimate.
        any_name: The estimator names its own quantities.
    """

    loop: ClosedLoop
    lag: int
    model: OperatingModel | None
    any_name: bool
    has_catch_sd: bool = False

    @classmethod
    def of(cls, loop: ClosedLoop, procedure: Procedure) -> tuple["Setting", "Setting"]:
        """For the rule, and for the fallback."""
        blind = cls(loop, procedure.management_lag, None, False)
        if not procedure.is_fitted:
            return blind._replace(
                model=loop.simulator.model if procedure.knows_truth else None
            ), blind
        own = procedure.assessment
        return cls(
            loop,
            blind.lag,
            own.example_model(),
            own.names_own_quantities,
            "catch error" in own.offers,
        ), blind


def trial(setting: Setting, rule: Rule, memory: Any = None, asked: Asked | None = None) -> Any:
    """Its advice and memory. The names that it reads are noted in `asked`."""
    (loop, lag, model, any_name, has_catch_sd), one = setting, jnp.ones(())
    year, stock = jnp.asarray(loop.years[0]), loop.stock
    estimate: Any = None
    if model is not None:
        schedule, fleets = stock.schedule().at(0), jnp.ones(len(stock.fleets))
        state, future = model.dynamics(schedule).unfished, loop.process.recruitment.after(one)
        estimate = estimate_of(model, (schedule,) * 2, state, (fleets, one, fleets), one, future)
        extra: dict[str, Any] = {
            "_columns": loop.mean_f_columns,
            "_catch_sd": one if has_catch_sd else None,
        }
        estimate = dataclasses.replace(estimate, **extra)
    if any_name:
        estimate = _Watched(estimate, asked or Asked())
    indices = {
        survey: Series(jnp.ones(count + 1), year, count, jnp.arange(count + 1.0))
        for survey, count in Timetable.of(loop).reported.items()
    }
    # Each series has other values, so that the traced program shows which one is read.
    count, series = len(stock.years), itertools.count(2.0)
    values = YearlyData(
        jnp.full(count, next(series)),
        jnp.stack([jnp.full(count, next(series)) for _ in stock.fleets], axis=1),
        jnp.full(count + lag, next(series)),
        [
            jnp.full((len(ages.years), len(ages.ages)), next(series))
            for ages in loop.monitoring.compositions
        ],
        None if length_sampling(loop) is None else (jnp.full(count, next(series)), one),
    )
    records = dataclasses.replace(
        records_of(Moment(loop, lag, 1, year), values, memory or {}), asked=asked
    )
    history = loop.simulator.stock.years
    return rule.outcome(Information(year, one, one, indices, estimate, records, history))


def _traced(setting: Setting, rule: Rule, asked: Asked) -> dict[str, Any]:
    """The shapes of what it stores."""
    return eqx.filter_eval_shape(
        lambda where, own: trial(where, own, None, asked)[1], setting, rule
    )


def memory_of(loop: ClosedLoop, procedure: Procedure) -> dict[str, Any]:
    """The shape of each value that its rule or its fallback stores."""
    asked, rules = Asked(), (procedure.rule, procedure.fallback)
    rule, fallback = (
        _traced(setting, own, asked) if own.is_own else {}
        for setting, own in zip(Setting.of(loop, procedure), rules, strict=True)
    )
    for name in rule.keys() & fallback.keys():
        if rule[name].shape != fallback[name].shape:
            raise InputError(f"the rule and the fallback store {name!r} in different shapes")
    if unstored := asked.memories - {*rule, *fallback}:
        name = min(unstored)
        raise InputError(f"the rule recalls {name!r}, but never stores it in an Advice's memory")
    return rule | fallback


def names_read(loop: ClosedLoop, procedure: Procedure) -> list[str]:
    """Those that its rule asks of an estimator that names its own quantities."""
    _traced(Setting.of(loop, procedure)[0], procedure.rule, asked := Asked())
    return sorted(asked.estimates)
