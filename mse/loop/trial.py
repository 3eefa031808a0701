"""Tracing a rule on made-up information, to find what it reads and what it returns."""

import dataclasses
import itertools
import zlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mse.loop.closed_loop import ClosedLoop
from mse.loop.logbook import YearlyData, length_sampling, records_of
from mse.loop.state import Moment
from mse.loop.timetable import Timetable
from mse.procedures.estimate import Asked, Estimate, estimate_of
from mse.procedures.information import Information, Series
from mse.procedures.procedure import Procedure, Proposal, Rule
from operating_models import InputError, OperatingModel

MemoryShapes = dict[str, jax.ShapeDtypeStruct]


class RuleContext(NamedTuple):
    """What a rule will be able to see in a loop.

    Attributes:
        lag: The procedure's management lag, in years.
        model: One of the kind that its estimate will have. None if it gets no estimate.
        has_any_name: The estimator names its own quantities, so the rule may read any name.
        has_catch_sd: The estimate has a standard error of its catch at FMSY.
    """

    loop: ClosedLoop
    lag: int
    model: OperatingModel | None = None
    has_any_name: bool = False
    has_catch_sd: bool = False


def rule_contexts(loop: ClosedLoop, procedure: Procedure) -> tuple[RuleContext, RuleContext]:
    """Return the context of a procedure's rule, and that of its fallback, which has no estimate."""
    without_estimate = RuleContext(loop, procedure.management_lag)
    if not procedure.is_fitted:
        return without_estimate._replace(
            model=loop.simulator.model if procedure.knows_truth else None
        ), without_estimate
    estimator = procedure.assessment
    informed = without_estimate._replace(
        model=estimator.example_model(),
        has_any_name=estimator.names_own_quantities,
        has_catch_sd="catch error" in estimator.offers,
    )
    return informed, without_estimate


def trial_advice(
    context: RuleContext,
    rule: Rule,
    memory: dict[str, tuple[Array, Array]] | None = None,
    asked: Asked | None = None,
) -> Proposal:
    """Return what a rule advises from made-up information.

    Args:
        memory: By name, whether an earlier decision stored a value, and that value.
        asked: If given, it collects the names of the memories that the rule recalls, and of what it
            reads from a user's own estimator.
    """
    loop, one = context.loop, jnp.ones(())
    year, estimate = jnp.asarray(loop.years[0]), _made_up_estimate(context)
    if context.has_any_name:
        estimate = _WatchedEstimate(estimate, asked or Asked())  # type: ignore[assignment]
    indices = {
        survey: Series(jnp.ones(count + 1), year, count, jnp.arange(count + 1.0))
        for survey, count in Timetable.of(loop).reported.items()
    }
    reported = records_of(Moment(loop, context.lag, 1, year), _made_up_data(context), memory or {})
    reported, history = dataclasses.replace(reported, asked=asked), loop.simulator.stock.years
    return rule.outcome(Information(year, one, one, indices, estimate, reported, history))


def memory_of(loop: ClosedLoop, procedure: Procedure) -> MemoryShapes:
    """Return the shape of each value that a procedure's rule or its fallback stores."""
    asked, rules = Asked(), (procedure.rule, procedure.fallback)
    of_rule, of_fallback = (
        _stored_shapes(context, rule, asked) if rule.is_own else {}
        for context, rule in zip(rule_contexts(loop, procedure), rules, strict=True)
    )
    for name in of_rule.keys() & of_fallback.keys():
        if of_rule[name].shape != of_fallback[name].shape:
            raise InputError(f"the rule and the fallback store {name!r} in different shapes")
    if unstored := asked.memories - {*of_rule, *of_fallback}:
        name = min(unstored)
        raise InputError(f"the rule recalls {name!r}, but never stores it in an Advice's memory")
    return of_rule | of_fallback


def names_read(loop: ClosedLoop, procedure: Procedure) -> list[str]:
    """Return the quantities that a procedure's rule reads from its estimate."""
    asked = Asked()
    _stored_shapes(rule_contexts(loop, procedure)[0], procedure.rule, asked)
    return sorted(asked.estimates)


def _stored_shapes(context: RuleContext, rule: Rule, asked: Asked) -> MemoryShapes:
    """Trace a rule without running it, and return the shapes of what it stores in its memory."""

    def memory(context: RuleContext, rule: Rule) -> dict[str, Array]:
        return trial_advice(context, rule, None, asked).memory

    shapes: MemoryShapes = eqx.filter_eval_shape(memory, context, rule)
    return shapes


def _made_up_estimate(context: RuleContext) -> Estimate | None:
    """Return an estimate of an unfished stock, or None if the rule gets no estimate."""
    loop, model, one = context.loop, context.model, jnp.ones(())
    if model is None:
        return None
    schedule, fleets = loop.stock.schedule().at(0), jnp.ones(len(loop.stock.fleets))
    state, future = model.dynamics(schedule).unfished, loop.process.recruitment.after(one)
    estimate = estimate_of(model, (schedule,) * 2, state, (fleets, one, fleets), one, future)
    catch_sd = one if context.has_catch_sd else None
    return dataclasses.replace(estimate, _columns=loop.mean_f_columns, _catch_sd=catch_sd)


def _made_up_data(context: RuleContext) -> YearlyData:
    """Return fishery data with another constant in each series, so a trace shows which is read."""
    loop, levels = context.loop, itertools.count(2.0)
    count = len(loop.stock.years)
    return YearlyData(
        jnp.full(count, next(levels)),
        jnp.stack([jnp.full(count, next(levels)) for _ in loop.stock.fleets], axis=1),
        jnp.full(count + context.lag, next(levels)),
        [
            jnp.full((len(ages.years), len(ages.ages)), next(levels))
            for ages in loop.monitoring.compositions
        ],
        None if length_sampling(loop) is None else (jnp.full(count, next(levels)), jnp.ones(())),
    )


class _WatchedEstimate(eqx.Module):
    """Stands in for an estimate that can hold any name, and notes those that a rule asks for."""

    _estimate: Estimate | None
    _asked: Asked = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._asked.estimates.add(name)
        # Each name gives another value, so that the traced program shows which one is read.
        return getattr(self._estimate, name, jnp.asarray(float(zlib.crc32(name.encode()))))

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)
