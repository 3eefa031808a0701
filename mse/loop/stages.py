"""A decision, and the years until the next, for one replicate.

`time` counts the projected years from 0.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from mse.harvest import Harvest, take
from mse.loop.closed_loop import ClosedLoop
from mse.loop.past import Past, realised_stock, surviving, truth_of
from mse.procedures.estimate import Asked, Estimate, carried_forward, estimate_of, without_fishing
from mse.procedures.information import Information, Records, Series
from mse.procedures.procedure import Procedure, Rule
from mse.procedures.rules import AT_A_BENCHMARK
from mse.procedures.short_term import Start, outlook_of
from operating_models import State, Year
from operating_models.benchmarks.recent_fishery import RECENT_YEARS
from operating_models.dynamics.interface import Dynamics
from operating_models.quantities import directed_f, group_sizes, mean_f
from operating_models.stock import Schedule


class Progress(NamedTuple):
    """A replicate between two years.

    Attributes:
        pattern: The directed fleets' proportions of F when they last fished.
        f: The sum of their F last year.
        catch: What that took.
        plan: The catch limit and the multiplier of bycatch F. Its rows run from the first year
            whose catch is not yet reported to the first that a decision would be for.
        reported: That multiplier in the last few years before those.
        banking: For each row of the plan, the share of its limit that is borrowed, or if negative
            banked.
        borrowed: What was borrowed last year, to be paid back.
    """

    state: State
    pattern: Float[Array, " fleet"]
    f: Scalar
    catch: Scalar
    plan: Float[Array, "planned_year two"]
    reported: Float[Array, " recent_year"]
    indices: dict[str, Float[Array, " index_year"]]
    banking: Float[Array, " planned_year"]
    borrowed: Scalar


class Finding(NamedTuple):
    """What an estimator makes of the stock, at the start of a year that is planned.

    Attributes:
        between: The schedule and bycatch F of each year from then to the first to be decided,
            before any reduction. A fit has none, and uses its own recent ones.
        start: Of the procedure's short-term forecast.
    """

    estimate: Estimate
    failed: Bool[Array, ""]
    between: tuple[Schedule, Array] | None = None
    start: Start | None = None


class Calendar(NamedTuple):
    """When the continuing indices are sampled and reported.

    Attributes:
        first_year: The first that is projected.
        reported: By index, how many values the first decision has.
        samples: By index, the years with a value, counted from its first; and how many of its
            years the first decision has reports of.
        first_years: Of each index.
        ahead: The years from the last reported catch to the latest sample.
    """

    first_year: int
    reported: dict[str, int]
    samples: dict[str, tuple[np.ndarray, int]]
    first_years: dict[str, int]
    history: range
    mean_f_columns: tuple[int, int] | None
    ahead: int

    @classmethod
    def of(cls, loop: ClosedLoop) -> "Calendar":
        """From its monitoring and lags."""
        series = zip(loop.monitoring.indices, loop.index_lags, strict=True)
        samples = {
            index.survey: (
                np.flatnonzero(index.is_sampled),
                loop.years[0] - max(lag, 1) + 1 - index.years[0],
            )
            for index, lag in series
            if index.years.stop == loop.years.stop
        }
        reported = {name: int(np.sum(rows < known)) for name, (rows, known) in samples.items()}
        firsts = {own.survey: own.years[0] for own in loop.monitoring.indices}
        history, ahead = loop.simulator.stock.years, loop.catch_lag - loop.least_lag
        return cls(loop.years[0], reported, samples, firsts, history, loop.mean_f_columns, ahead)

    def series(self, name: str, values: Array, time: Any) -> Series:
        """What a decision at this time knows of an index's yearly `values`."""
        rows, known = self.samples[name]
        count = jnp.sum(rows < known + time, dtype=int)
        return Series(
            values[rows],
            count,
            self.reported[name],
            jnp.asarray(rows, float),
            self.first_years[name],
        )


def beginning(shared: tuple[ClosedLoop, int], past: Past) -> Progress:
    """Before the first decision, for a management lag."""
    loop, lag = shared
    limits = jnp.append(past.unreported, jnp.full(lag + 1, past.initial_catch))
    plan = jnp.stack([limits, jnp.ones_like(limits)], axis=1)
    f = directed_f(loop.stock, past.fishing)
    return Progress(
        past.state,
        past.pattern,
        f,
        past.initial_catch,
        plan,
        jnp.ones(RECENT_YEARS),
        past.indices,
        0 * limits,
        jnp.zeros(()),
    )


def from_truth(
    loop: ClosedLoop, procedure: Procedure, time: Any, past: Past, progress: Progress
) -> Finding | None:
    """What perfect information or a shortcut finds. Neither knows the year's bycatch effort."""
    if procedure.estimator is None:
        return None
    (model, stock), state = truth_of(loop, past.number), progress.state
    if procedure.assessment_error is not None:
        error = procedure.assessment_error.draw(past.key_for("assessment"), loop.years)[time]
        state = jax.tree.map(lambda part: error * part, state)
    count, schedule = len(loop.years), stock.schedule()
    rows = jnp.minimum(time + np.arange(procedure.management_lag + 1), count - 1) - count
    held, last = past.mean_bycatch[rows], past.recruitment.last_multiplier
    estimate = estimate_of(
        model,
        (schedule.at(0), schedule.at(rows[-1])),
        state,
        (progress.pattern, progress.f, held[-1]),
        loop.simulator.max_fishing_mortality,
        past.recruitment.after(jnp.append(last, past.multipliers)[time]),
        None if loop.has_future else past.unfished_ssb,
    )
    return Finding(estimate, jnp.array(False), (schedule.at(rows[:-1]), held[:-1]))


def decide(
    shared: tuple[Procedure, Calendar, Any],
    item: tuple[Progress, Scalar, Finding | None, Records | None],
) -> tuple[Progress, dict[str, Array], Any]:
    """The plan after a decision, what was believed, and the rule's memory."""
    (procedure, calendar, time), (progress, initial_catch, finding, records) = shared, item
    estimate, failed = None, jnp.array(False)
    standing = jnp.where(time > 0, progress.plan[-1, 1], procedure.bycatch_multiplier)
    if finding is not None:
        plan = progress.plan.at[-1, 1].set(standing)
        if finding.between is None:
            # The bycatch F that a fit finds already has the reductions of its years.
            before = progress.reported.mean()
            plan = plan.at[:, 1].divide(jnp.where(before > 0, before, 1.0))
        else:
            plan = plan[-1 - procedure.management_lag :]
        estimate = _in_advice_year(procedure, calendar, finding, plan)
        # What an estimator states itself was checked against what the rule reads.
        failed = finding.failed | (~jnp.isfinite(estimate.depletion) & (not estimate._stated))
        if estimate._catch_sd is not None and not procedure.rule.is_own:
            failed |= ~jnp.isfinite(estimate._catch_sd)
        estimate = dataclasses.replace(estimate, _asked=Asked())
    seen = Information(
        calendar.first_year + procedure.management_lag + time,
        progress.plan[-1, 0],
        initial_catch,
        {name: calendar.series(name, progress.indices[name], time) for name in calendar.reported},
        estimate,
        records,
        calendar.history,
    )
    advice, memory = procedure.rule.outcome(seen)
    lacking = jnp.array(False)
    if estimate is not None:
        advice, lacking = _without_benchmark(procedure.rule, estimate, advice)
    advice, usable, memory = procedure.settled(seen, (advice, memory), failed | lacking, standing)
    progress = progress._replace(
        plan=progress.plan.at[-1].set(advice[:2]),
        banking=progress.banking.at[-1].set(jnp.where(time % 2 == 0, -advice[2], advice[2])),
    )
    flags = {"fallback": failed, "no_benchmark": lacking & ~failed, "faulty": ~usable}
    return progress, _believed(estimate, failed) | flags, memory


def _without_benchmark(rule: Rule, estimate: Estimate, advice: Array) -> tuple[Array, Array]:
    """The advice, and whether it is NaN for want of a benchmark, so that the fallback must decide.

    Where bycatch alone collapses the stock, no catch is sustainable, so the fishery closes instead.
    """
    asked = sorted(estimate._asked.estimates) if estimate._asked else []
    if rule.is_own and asked:
        lacking = jnp.isnan(advice[0]) & jnp.isnan(estimate.fmsy + estimate.bmsy)
    elif rule.function in AT_A_BENCHMARK and "f" not in rule.parameters:
        lacking = jnp.isnan(advice[0])
    else:
        return advice, jnp.array(False)
    if not asked:
        return advice, lacking
    closes = lacking & (estimate.equilibrium(0.0).ssb == 0)
    return advice.at[0].set(jnp.where(closes, 0.0, advice[0])), lacking & ~closes


def _believed(estimate: Estimate | None, failed: Array) -> dict[str, Array]:
    """The SSB that the rule read, and the estimates that are compared with the truth.

    Those are without the year's fishing, whose true effect is known only later. It is to be taken
    off each of them, unless an estimator stated that value itself.
    """
    unknown = jnp.array(np.nan, float)
    values, stated = [unknown] * 3, {}
    if estimate is not None:
        unfished, stated = without_fishing(estimate), estimate._stated
        values = [estimate.ssb, unfished.ssb, unfished.depletion]
    names = "perceived_ssb", "estimated_ssb", "estimated_depletion"
    has_ssb, has_depletion = (
        jnp.isfinite(stated.get(key, unknown)) for key in ("ssb", "depletion")
    )
    believed = dict(zip(names, jnp.where(failed, jnp.nan, jnp.stack(values)), strict=True))
    return believed | {"stated_ssb": has_ssb, "stated_depletion": has_ssb | has_depletion}


def _in_advice_year(
    procedure: Procedure, calendar: Calendar, finding: Finding, plan: Array
) -> Estimate:
    forecast, columns = procedure.forecast, calendar.mean_f_columns
    keeps_f = forecast is not None and forecast.intermediate == "f"
    estimate, outlook = carried_forward(finding.estimate, plan, finding.between, keeps_f), None
    if forecast is not None and columns is not None and finding.start is not None:
        ahead = calendar.ahead * procedure.assessment.uses_later_samples
        outlook = outlook_of(forecast, finding.start, plan, ahead, columns, estimate._cap)
    return dataclasses.replace(estimate, _columns=columns, _outlook=outlook)


def advance(
    shared: tuple[ClosedLoop, int, Any], item: tuple[Past, Progress]
) -> tuple[Progress, tuple[Year, dict[str, Array]]]:
    """So many years from a time. Any beyond the last are to be thrown away."""
    (loop, count, first), (past, progress) = shared, item
    model, stock = loop.simulator.truth(past.number)[0], realised_stock(loop, past)
    schedules, directed = stock.schedule(), (~stock.is_bycatch).astype(float)
    dynamics = model.dynamics(schedules.at(0))
    members, shares = jnp.asarray(directed[None]), jnp.ones(1)
    if loop.allocation is not None:
        members, shares = loop.allocation.members, loop.allocation.shares
    patterns = members * past.pattern[None] / (members @ past.pattern)[:, None]

    def one_year(progress: Progress, time: Any) -> tuple[Progress, Any]:
        row = jnp.minimum(time, len(loop.years) - 1) - len(loop.years)
        limit, reduction = progress.plan[loop.catch_lag - 1]
        borrowed = limit * progress.banking[loop.catch_lag - 1]
        allowed = jnp.maximum(limit + borrowed - progress.borrowed, 0.0)
        wanted, schedule = allowed * shares * past.implementation[row], schedules.at(row)
        cap = loop.simulator.max_fishing_mortality
        if loop.max_mean_f is not None and (columns := loop.mean_f_columns):
            killed = patterns.mean(axis=0)[:, None, None] * schedule.killed
            each = mean_f(killed, group_sizes(progress.state, schedule), columns)
            cap = loop.max_mean_f / each / len(patterns)
        harvest = Harvest(
            patterns,
            wanted,
            reduction * past.bycatch[row],
            cap,
            jax.lax.stop_gradient(progress.f * wanted.sum() / progress.catch),
        )
        state, year, short = _fished(loop, past, row, (dynamics, progress.state, schedule, harvest))
        f, pattern = year.fishing_mortality @ directed, progress.pattern
        if loop.allocation is not None:
            pattern = jnp.where(
                f > 0, directed * year.fishing_mortality / jnp.where(f > 0, f, 1.0), pattern
            )
        now = jax.tree.map(
            lambda part: jnp.asarray(part)[row][None] if np.ndim(part) == 3 else part, stock
        )
        alone = jax.tree.map(lambda part: part[None], year)
        sampled = {own.survey: own for own in loop.monitoring.indices}
        indices = {
            name: values.at[row].multiply(sampled[name].seen(now, alone, stock.years[-1:])[0])
            for name, values in progress.indices.items()
        }
        if loop.recorded is not None:
            indices = loop.recorded.kept_at(row, indices)
        plan = jnp.concatenate([progress.plan[1:], progress.plan[-1:]])
        reported = jnp.append(progress.reported[1:], progress.plan[0, 1])
        if loop.predation is not None and year.natural_mortality is not None:
            schedule = dataclasses.replace(schedule, natural_mortality=year.natural_mortality)
        idle = dynamics.step(progress.state, schedule, 0 * harvest.held, past.multipliers[row])[1]
        outcome = {
            "ssb": year.ssb,
            "spared": jnp.where(idle.ssb > 0, year.ssb / idle.ssb, 1.0),
            "recruits": year.recruits,
            "f": f,
            "advised": limit,
            "catch": year.directed_yield,
            "shortfall": short,
            "bycatch": jnp.sum(year.catch_at_age[stock.is_bycatch]),
            "fleet_catch": year.catch,
        }
        if (columns := loop.mean_f_columns) is not None:
            outcome["mean_f"] = mean_f(year.f_at_age, year.numbers, columns)
        banking = jnp.append(progress.banking[1:], -progress.banking[-1])
        fishery = pattern, f, year.directed_yield
        return Progress(state, *fishery, plan, reported, indices, banking, borrowed), (
            year,
            outcome,
        )

    return jax.lax.scan(one_year, progress, first + jnp.arange(count))


def _fished(
    loop: ClosedLoop, past: Past, row: Any, inputs: tuple[Dynamics, State, Schedule, Harvest]
) -> tuple[State, Year, Scalar]:
    """As `take`, with any predation and errors of survival."""
    (dynamics, state, schedule, harvest), multiplier = inputs, past.multipliers[row]
    if loop.predation is not None:
        numbers = dynamics.step(state, schedule, 0 * harvest.held, multiplier)[1].numbers
        schedule = dataclasses.replace(schedule, natural_mortality=loop.predation(numbers))
    if past.survival is not None and loop.survival_after_catch:
        expected = surviving(state, 1 / past.survival[row - 1])
        _, taken, short = take(dynamics, expected, schedule, harvest, multiplier)
        state, year = dynamics.step(state, schedule, taken.fishing_mortality, multiplier)
        catches = {
            name: getattr(taken, name) for name in ("catch", "catch_at_age", "directed_yield")
        }
        year = dataclasses.replace(year, **catches)
    else:
        state, year, short = take(dynamics, state, schedule, harvest, multiplier)
    if loop.predation is not None:
        year = dataclasses.replace(year, natural_mortality=schedule.natural_mortality)
    return state if past.survival is None else surviving(state, past.survival[row]), year, short
