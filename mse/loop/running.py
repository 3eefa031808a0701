"""Following procedures through the years, from shared histories.

Each cycle takes a decision and then fishes until the next. `time` counts the projected years from
0.
"""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mse.loop.assessments import Assessor, Starts
from mse.loop.closed_loop import ClosedLoop
from mse.loop.deciding import Evidence, Finding, Occasion, decide, from_truth
from mse.loop.draws import ReplicateDraws, replicate_draws
from mse.loop.fishing import advance
from mse.loop.logbook import Entry, Logbook, new_logbook, records_at, with_entry
from mse.loop.procedure_checks import check_procedure, with_rules_versioned
from mse.loop.reporting import ended_series
from mse.loop.state import LoopState, Moment, first_state
from mse.loop.timetable import Timetable
from mse.loop.trajectories import Trajectories
from mse.loop.trial import memory_of
from mse.procedures.procedure import Procedure
from operating_models import Year, select
from operating_models.engine.accelerators import accelerator_for
from operating_models.engine.batching import map_replicates

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Apply = Callable[..., Any]  # `map_replicates` or `_directly`
PILOTS = 4  # extra replicates, fitted first to give starting values to the rest
# Replicates whose full records an assessor holds: on a CPU, and on an accelerator.
_AT_ONCE, _MANY_AT_ONCE = 128, 8192


class _Carried(NamedTuple):
    """What passes from one decision to the next.

    Attributes:
        logbook: The record of past catches, ages and advice, and the rule's memory. None if the
            procedure's rules read none of them.
    """

    loop_state: LoopState
    logbook: Logbook | None


class _Results(NamedTuple):
    """The results of a decision, and of each year until the next, by name as in `Trajectories`."""

    of_decision: dict[str, Array | np.ndarray]
    of_years: dict[str, Array]


def run_procedures(
    loop: ClosedLoop,
    procedures: Mapping[str, Procedure],
    replicates: int | Sequence[int],
    *,
    seed: int = 0,
    stream: str = "replicates",
) -> dict[str, Trajectories]:
    """Run each procedure on the first `replicates`, or on those listed, with the same random draws.

    Another `stream` gives independent draws from the same seed.

    Raises:
        InputError: If a procedure does not suit the loop. All are checked before any runs.
    """
    for name, procedure in procedures.items():
        check_procedure(loop, procedure, f"procedure {name!r}")
    procedures = {
        name: with_rules_versioned(loop, procedure) for name, procedure in procedures.items()
    }
    ended, has_no_new_index = ended_series(loop.simulator.monitoring, loop.years)
    if has_no_new_index and any(procedure.is_fitted for procedure in procedures.values()):
        warnings.warn(ended, stacklevel=2)
    reads_history = any(one.is_fitted or one.keeps_logbook for one in procedures.values())
    batch = replicate_draws(loop, replicates, seed, stream, record=reads_history)
    runs = {}
    for name, procedure in procedures.items():
        runs[name] = follow(loop, procedure, batch, pilot_starts(loop, procedure, seed))
        if procedure.restarts == "sample" and runs[name].was_misled:
            # Some sampled fit had stopped at a local minimum, so every fit gets other starts.
            thorough = procedure.searching_all()
            runs[name] = follow(loop, thorough, batch, pilot_starts(loop, thorough, seed))
    return runs


def pilot_starts(loop: ClosedLoop, procedure: Procedure, seed: int) -> Starts:
    """Return starting values for each assessment, from a few extra replicates that are run first.

    The result is empty if the procedure fits nothing, or its estimator takes no such start.
    """
    starts: Starts = {}
    if procedure.is_fitted and "warm start" in procedure.assessment.offers:
        follow(loop, procedure, replicate_draws(loop, PILOTS, seed, "pilots"), starts)
    return starts


def follow(
    loop: ClosedLoop, procedure: Procedure, batch: ReplicateDraws, starts: Starts
) -> Trajectories:
    """Run one procedure through the loop's years in a batch of replicates.

    Args:
        starts: Starting values for each assessment, from `pilot_starts`. Any that are missing are
            found from this batch, and added.
    """
    loop = loop.without_yardstick()
    if not procedure.is_fitted:
        # The replicates that are computed side by side: fewer if each carries its whole history.
        lanes = 64 if procedure.keeps_logbook else 256
        return map_replicates(
            follow_traced, (loop, procedure), needed(procedure, batch), vectorise=True, lanes=lanes
        )
    size = _AT_ONCE if accelerator_for(len(batch.number)) is None else _MANY_AT_ONCE
    chunks = [
        _follow_fitted(loop, procedure, select(batch, slice(first, first + size)), starts)
        for first in range(0, len(batch.number), size)
    ]
    return jax.tree.map(lambda *values: np.concatenate(values), *chunks)


def needed(procedure: Procedure, batch: ReplicateDraws) -> ReplicateDraws:
    """Return the replicates without their historical years, unless a rule may read those."""
    return batch if procedure.keeps_logbook else batch._replace(record=None)


def follow_traced(shared: tuple[ClosedLoop, Procedure], draws: ReplicateDraws) -> Trajectories:
    """Follow one replicate of a procedure that fits nothing, as one differentiable function."""
    loop, procedure = shared

    def cycle(carried: _Carried, time: Array | np.ndarray) -> tuple[_Carried, _Results]:
        finding = from_truth(loop, procedure, time, draws, carried.loop_state)
        carried, _, results = _cycle(_directly, loop, procedure, time, draws, carried, finding)
        return carried, results

    start = _first_carried(_directly, loop, procedure, draws)
    return _trajectories(shared, (draws, jax.lax.scan(cycle, start, _times(loop, procedure))[1]))


def _follow_fitted(
    loop: ClosedLoop, procedure: Procedure, batch: ReplicateDraws, starts: Starts
) -> Trajectories:
    """Follow a batch stage by stage, so that one compiled fit serves every truth and rule."""
    assessor = Assessor(loop, procedure, batch, starts)
    carried, cycles = _first_carried(map_replicates, loop, procedure, batch), []
    batch = batch._replace(record=None)
    for time in map(np.asarray, _times(loop, procedure)):
        if loop.reporting.least_lag == 0 and procedure.assessment.uses_later_samples:
            # This year's TAC is already set, so its survey can be taken before the decision.
            now = _moment(loop, procedure, time)
            assessor.add(
                int(time), map_replicates(advance, now, (batch, carried.loop_state))[1].years
            )
        finding = assessor(int(time))
        carried, years, results = _cycle(
            map_replicates, loop, procedure, time, batch, carried, finding
        )
        assessor.add(int(time), years)
        cycles.append(results._replace(of_decision=results.of_decision | assessor.flags))
    stacked = jax.tree.map(lambda *values: np.stack(values, axis=1), *cycles)
    run = map_replicates(_trajectories, (loop, procedure), (batch, stacked))
    if not assessor.messages:
        return run
    failures = np.full(run.ssb.shape, "", object)
    for row, messages in assessor.messages.items():
        # A message goes in its decision's advice year, unless that is after the last.
        failures[:, row + procedure.management_lag :][:, :1] = messages[:, None]
    return dataclasses.replace(run, failures=failures.astype(str))


def _directly(stage: Callable[[Shared, Item], Result], shared: Shared, item: Item) -> Result:
    """Run a stage on one replicate, where `map_replicates` would run it on a batch."""
    return stage(shared, item)


def _moment(loop: ClosedLoop, procedure: Procedure, time: Array | np.ndarray) -> Moment:
    return Moment(loop, procedure.management_lag, procedure.interval, time)


def _first_carried(
    apply: Apply, loop: ClosedLoop, procedure: Procedure, draws: ReplicateDraws
) -> _Carried:
    """Return what is carried into the first decision."""
    start = _moment(loop, procedure, np.asarray(0))
    logbook = apply(_first_logbook, (loop, procedure), draws) if procedure.keeps_logbook else None
    return _Carried(apply(first_state, start, draws._replace(record=None)), logbook)


def _first_logbook(shared: tuple[ClosedLoop, Procedure], draws: ReplicateDraws) -> Logbook:
    loop, procedure = shared
    return new_logbook(loop, procedure.management_lag, draws, memory_of(loop, procedure))


def _cycle(
    apply: Apply,
    loop: ClosedLoop,
    procedure: Procedure,
    time: Array | np.ndarray,
    draws: ReplicateDraws,
    carried: _Carried,
    finding: Finding | None,
) -> tuple[_Carried, Year, _Results]:
    """Take a decision, and fish until the next.

    Args:
        apply: Runs each stage on one replicate, or on a batch.
        finding: The estimate of the stock, or None if the procedure has no estimator.

    Returns:
        What passes to the next decision, the true stock's record of the years between, and the
        results to keep.
    """
    now, (loop_state, logbook) = _moment(loop, procedure, time), carried
    records = logbook and apply(records_at, now, (draws, logbook))
    evidence = Evidence(loop_state, draws.initial_catch, finding, records)
    decision = apply(decide, Occasion(procedure, Timetable.of(loop), time), evidence)
    loop_state, interval = apply(advance, now, (draws, decision.loop_state))
    if logbook is not None:
        entry = Entry(logbook, interval.years, loop_state.plan, decision.memory)
        logbook = apply(with_entry, now, entry)
    return (
        _Carried(loop_state, logbook),
        interval.years,
        _Results(decision.results, interval.results),
    )


def _times(loop: ClosedLoop, procedure: Procedure) -> np.ndarray:
    """Return when each decision is taken, in years from the first projected one."""
    return np.arange(0, len(loop.years), procedure.interval)


def _trajectories(
    shared: tuple[ClosedLoop, Procedure], replicate: tuple[ReplicateDraws, _Results]
) -> Trajectories:
    """Return one replicate's results by year, from those stacked by decision."""
    (loop, procedure), (draws, (decisions, years)) = shared, replicate
    count, rows = len(loop.years), _times(*shared) + procedure.management_lag
    decisions = decisions | {
        "assessed": jnp.full(len(rows), procedure.is_fitted),
        "decided": jnp.full(len(rows), True),
    }

    def placed(values: Array) -> Array:
        """Put each decision's value in the first year that it is for."""
        lag, empty = procedure.management_lag, False if values.dtype == bool else np.nan
        # The empty years before the first decision, after the last, and between each two.
        gaps = lag, count - 1 - int(rows[-1]), procedure.interval - 1
        return jax.lax.pad(jnp.asarray(values), np.asarray(empty, values.dtype), [gaps])

    decided: dict[str, Any] = jax.tree.map(placed, decisions)
    decided |= draws.benchmarks | {"blim": loop.blim}
    spoiled = np.arange(count) >= jnp.where(decided["faulty"], np.arange(count), count).min()

    def kept(values: Array) -> Array:
        """Join the intervals into years, with NaN from any faulty decision on."""
        values = values.reshape(-1, *values.shape[2:])[:count]
        return jnp.where(spoiled.reshape(-1, *[1] * (values.ndim - 1)), jnp.nan, values)

    realised = jax.tree.map(kept, years)
    # Estimates leave out the advice year's fishing, so its true effect is taken off them here.
    share_left = jnp.nan_to_num(realised.pop("ssb_share_left"), nan=1.0)
    for name in ("ssb", "depletion"):
        decided[f"estimated_{name}"] *= jnp.where(decided.pop(f"stated_{name}"), 1.0, share_left)
    return Trajectories(
        replicate=draws.number,
        **realised,
        **decided,
        years=loop.years,
        fleets=loop.stock.fleet_names,
    )
