"""One decision of a procedure, for one replicate.

`time` counts the projected years from 0. A `plan` has a row for each year, with its TAC and its
multiplier of bycatch F. Its last row is the advice year: the first that the decision is for.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from mse.loop.closed_loop import ClosedLoop
from mse.loop.draws import ReplicateDraws, truth_of
from mse.loop.state import LoopState
from mse.loop.timetable import Timetable
from mse.procedures.estimate import Asked, Estimate, carried_forward, estimate_of, without_fishing
from mse.procedures.information import Information, ReportedData
from mse.procedures.procedure import Procedure, Rule
from mse.procedures.rules import AT_A_BENCHMARK
from mse.procedures.short_term import ForecastStart, short_term_projection
from operating_models.schedule import Schedule


class Finding(NamedTuple):
    """What an assessment, a shortcut or perfect information makes of the stock.

    Attributes:
        estimate: The stock on 1 January, not yet carried to the advice year. For a fit that is the
            year after its last catch, and otherwise it is the year of the decision.
        failed: The assessment cannot be used, so the fallback rule decides.
        between: The schedule and bycatch F, before any reduction, of each year from then until the
            advice year. A fit has None, and uses its own recent ones.
        start: The fit's numbers, F and errors, from which a short-term forecast sets out. None if
            the procedure has no such forecast.
    """

    estimate: Estimate
    failed: Bool[Array | np.ndarray, ""]
    between: tuple[Schedule, Array] | None = None
    start: ForecastStart | None = None


def from_truth(
    loop: ClosedLoop,
    procedure: Procedure,
    time: Array | np.ndarray,
    draws: ReplicateDraws,
    loop_state: LoopState,
) -> Finding | None:
    """Return what perfect information or a shortcut finds, or None if there is no estimator.

    Both take bycatch F at its mean, without its random error.
    """
    if procedure.estimator is None:
        return None
    (model, stock), state = truth_of(loop, draws.number), loop_state.population
    if procedure.assessment_error is not None:
        error = procedure.assessment_error.draw(draws.key_for("assessment"), loop.years)[time]
        state = jax.tree.map(lambda numbers: error * numbers, state)
    count, schedule = len(loop.years), stock.schedule()
    # From this year to the advice year, counted back from the end of the loop.
    rows = jnp.minimum(time + np.arange(procedure.management_lag + 1), count - 1) - count
    held, last = draws.mean_bycatch[rows], draws.recruitment.last_multiplier
    estimate = estimate_of(
        model,
        (schedule.at(0), schedule.at(rows[-1])),
        state,
        (loop_state.pattern, loop_state.f, held[-1]),
        loop.simulator.max_fishing_mortality,
        draws.recruitment.after(jnp.append(last, draws.multipliers)[time]),
        None if loop.process.has_future else draws.unfished_ssb,
    )
    return Finding(estimate, jnp.array(False), (schedule.at(rows[:-1]), held[:-1]))


class Occasion(NamedTuple):
    """What all replicates share at a decision."""

    procedure: Procedure
    timetable: Timetable
    time: Array | np.ndarray


class Evidence(NamedTuple):
    """What one replicate brings to a decision.

    Attributes:
        initial_catch: The TAC in force before the first decision.
        finding: None if the procedure has no estimator.
        records: The reported catches, ages and lengths, and the rule's memory. None if the
            procedure's rules read none of them.
    """

    loop_state: LoopState
    initial_catch: Scalar
    finding: Finding | None
    records: ReportedData | None


class Decision(NamedTuple):
    """The outcome of a decision.

    Attributes:
        loop_state: With the new catch limit in its plan.
        results: What was believed of the stock, and the flags `fallback`, `no_benchmark` and
            `faulty`, as `Trajectories` describes them.
        memory: By name, whether the rule has stored a value for its next decision, and that value.
    """

    loop_state: LoopState
    results: dict[str, Array]
    memory: dict[str, tuple[Array, Array]]


def decide(occasion: Occasion, evidence: Evidence) -> Decision:
    """Carry the estimate forward to the advice year, ask the rule, and fall back if that fails."""
    procedure, timetable, time = occasion
    loop_state, initial_catch, finding, records = evidence
    estimate, failed = None, jnp.array(False)
    bycatch_in_force = jnp.where(time > 0, loop_state.plan[-1, 1], procedure.bycatch_multiplier)
    if finding is not None:
        plan = loop_state.plan.at[-1, 1].set(bycatch_in_force)
        if finding.between is None:
            # The bycatch F that a fit finds already has the reductions of its years.
            before = loop_state.past_bycatch_multipliers.mean()
            plan = plan.at[:, 1].divide(jnp.where(before > 0, before, 1.0))
        else:
            plan = plan[-1 - procedure.management_lag :]
        estimate = _in_advice_year(procedure, timetable, finding, plan)
        # What an estimator states itself was checked against what the rule reads.
        failed = finding.failed | (~jnp.isfinite(estimate.depletion) & (not estimate._stated))
        if estimate._catch_sd is not None and not procedure.rule.is_own:
            failed |= ~jnp.isfinite(estimate._catch_sd)
        estimate = dataclasses.replace(estimate, _asked=Asked())
    seen = Information(
        timetable.first_year + procedure.management_lag + time,
        loop_state.plan[-1, 0],
        initial_catch,
        {
            name: timetable.series(name, loop_state.indices[name], time)
            for name in timetable.reported
        },
        estimate,
        records,
        timetable.history,
    )
    # The advice is the TAC, the multiplier of bycatch F and the share that may be banked.
    advice, to_remember = procedure.rule.outcome(seen)
    lacking = jnp.array(False)
    if estimate is not None:
        advice, lacking = _without_benchmark(procedure.rule, estimate, advice)
    advice, usable, memory = procedure.settled(
        seen, (advice, to_remember), failed | lacking, bycatch_in_force
    )
    loop_state = loop_state._replace(
        plan=loop_state.plan.at[-1].set(advice[:2]),
        # The fleet banks that share of its limit in even years, and borrows it in odd ones.
        banking=loop_state.banking.at[-1].set(jnp.where(time % 2 == 0, -advice[2], advice[2])),
    )
    flags = {"fallback": failed, "no_benchmark": lacking & ~failed, "faulty": ~usable}
    return Decision(loop_state, _estimates_to_record(estimate, failed) | flags, memory)


def _without_benchmark(rule: Rule, estimate: Estimate, advice: Array) -> tuple[Array, Array]:
    """Return the advice, and whether it is NaN for want of a benchmark, so needs the fallback.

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


def _estimates_to_record(estimate: Estimate | None, failed: Array) -> dict[str, Array]:
    """Return the SSB that the rule read, and the estimates that are compared with the truth.

    Returns:
        `perceived_ssb`, `estimated_ssb` and `estimated_depletion`, which are NaN without an
        estimate or if it `failed`. The last two leave out the advice year's fishing before
        spawning, whose true effect is taken off them later. `stated_ssb` and `stated_depletion`
        flag those that a user's estimator gave itself, which are not so adjusted.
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
    procedure: Procedure, timetable: Timetable, finding: Finding, plan: Array
) -> Estimate:
    """Return the estimate in the last year of the `plan`, with any short-term forecast."""
    forecast, columns = procedure.forecast, timetable.mean_f_columns
    keeps_f = forecast is not None and forecast.intermediate == "f"
    estimate, projection = carried_forward(finding.estimate, plan, finding.between, keeps_f), None
    if forecast is not None and columns is not None and finding.start is not None:
        ahead = timetable.ahead * procedure.assessment.uses_later_samples
        projection = short_term_projection(
            forecast, finding.start, plan, ahead, columns, estimate._cap
        )
    return dataclasses.replace(estimate, _columns=columns, _projection=projection)
