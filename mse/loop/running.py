"""Following procedures through the years, from shared histories."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mse.loop.assessments import Assessor, Starts
from mse.loop.closed_loop import ClosedLoop
from mse.loop.future_years import ended_series
from mse.loop.logbook import Logbook, noted, opened, records_at
from mse.loop.past import Past, pasts_of
from mse.loop.procedure_checks import as_it_is_now, check_procedure
from mse.loop.stages import Calendar, Finding, Progress, advance, beginning, decide, from_truth
from mse.loop.trajectories import Trajectories
from mse.loop.trial import memory_of
from mse.procedures.procedure import Procedure
from operating_models import select
from operating_models.engine.batching import map_replicates

Carried = tuple[Progress, Logbook | None]
PILOTS = 4
_AT_ONCE = 128  # replicates, whose full records an assessor holds


def run_procedures(
    loop: ClosedLoop,
    procedures: Mapping[str, Procedure],
    replicates: int | Sequence[int],
    *,
    seed: int = 0,
    stream: str = "replicates",
) -> dict[str, Trajectories]:
    """Each procedure on the first `replicates`, or on those listed, with the same random draws.

    Another `stream` gives independent draws from the same seed.

    Raises:
        InputError: If a procedure does not suit the loop. All are checked before any runs.
    """
    for name, procedure in procedures.items():
        check_procedure(loop, procedure, f"procedure {name!r}")
    procedures = {name: as_it_is_now(loop, procedure) for name, procedure in procedures.items()}
    ended, is_blind = ended_series(loop.simulator.monitoring, loop.years)
    if is_blind and any(procedure.is_fitted for procedure in procedures.values()):
        warnings.warn(ended, stacklevel=2)
    pasts = pasts_of(loop, replicates, seed, stream)
    runs = {}
    for name, procedure in procedures.items():
        runs[name] = follow(loop, procedure, pasts, pilot_starts(loop, procedure, seed))
        if procedure.restarts == "sample" and runs[name].was_misled:
            thorough = procedure.searching_all()
            runs[name] = follow(loop, thorough, pasts, pilot_starts(loop, thorough, seed))
    return runs


def pilot_starts(loop: ClosedLoop, procedure: Procedure, seed: int) -> Starts:
    """The curvature of each assessment, from extra replicates that have their own random stream."""
    starts: Starts = {}
    if procedure.is_fitted and "warm start" in procedure.assessment.offers:
        follow(loop, procedure, pasts_of(loop, PILOTS, seed, "pilots"), starts)
    return starts


def follow(loop: ClosedLoop, procedure: Procedure, pasts: Past, starts: Starts) -> Trajectories:
    """One procedure from a batch of pasts."""
    loop = loop.without_yardstick()
    if not procedure.is_fitted:
        lanes = 64 if procedure.keeps_logbook else 256  # a logbook has each replicate's history
        return map_replicates(
            follow_traced, (loop, procedure), needed(procedure, pasts), vectorise=True, lanes=lanes
        )
    parts = [
        _follow_fitted(loop, procedure, select(pasts, slice(first, first + _AT_ONCE)), starts)
        for first in range(0, len(pasts.number), _AT_ONCE)
    ]
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def needed(procedure: Procedure, pasts: Past) -> Past:
    """Without their historical years, unless a rule may read those."""
    return pasts if procedure.keeps_logbook else pasts._replace(record=None)


def follow_traced(shared: tuple[ClosedLoop, Procedure], past: Past) -> Trajectories:
    """One replicate of a procedure that fits nothing, as one differentiable function."""
    loop, procedure = shared

    def cycle(carried: Carried, time: Any) -> tuple[Carried, Any]:
        finding = from_truth(loop, procedure, time, past, carried[0])
        carried, _, outcome = _cycle(_directly, shared, time, past, carried, finding)
        return carried, outcome

    outcomes = jax.lax.scan(cycle, _beginning(_directly, shared, past), _times(*shared))[1]
    return _trajectories(shared, (past, outcomes))


def _follow_fitted(
    loop: ClosedLoop, procedure: Procedure, pasts: Past, starts: Starts
) -> Trajectories:
    """Stage by stage, so that one compiled fit serves every truth and rule."""
    shared, assessor = (loop, procedure), Assessor(loop, procedure, pasts, starts)
    carried, outcomes = _beginning(map_replicates, shared, pasts), []
    pasts = pasts._replace(record=None)
    for time in _times(loop, procedure):
        if loop.least_lag == 0 and procedure.assessment.uses_later_samples:
            # This year's TAC is already set, so its survey can be taken before the decision.
            now = loop, procedure.interval, np.asarray(time)
            assessor.add(int(time), map_replicates(advance, now, (pasts, carried[0]))[1][0])
        carried, years, outcome = _cycle(
            map_replicates, shared, np.asarray(time), pasts, carried, assessor(int(time))
        )
        assessor.add(int(time), years)
        outcomes.append((outcome[0] | assessor.flags, outcome[1]))
    stacked = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *outcomes)
    run = map_replicates(_trajectories, shared, (pasts, stacked))
    if not assessor.messages:
        return run
    failures = np.full(run.ssb.shape, "", object)
    for time, messages in assessor.messages.items():
        failures[:, time + procedure.management_lag :][:, :1] = messages[:, None]
    return dataclasses.replace(run, failures=failures.astype(str))


def _directly(stage: Callable[..., Any], shared: Any, item: Any) -> Any:
    return stage(shared, item)


def _beginning(
    apply: Callable[..., Any], shared: tuple[ClosedLoop, Procedure], past: Past
) -> Carried:
    loop, procedure = shared
    progress = apply(beginning, (loop, procedure.management_lag), past._replace(record=None))
    return progress, apply(_opened, shared, past) if procedure.keeps_logbook else None


def _opened(shared: tuple[ClosedLoop, Procedure], past: Past) -> Logbook:
    return opened(shared[0], shared[1].management_lag, past, memory_of(*shared))


def _cycle(
    apply: Callable[..., Any],
    shared: tuple[ClosedLoop, Procedure],
    time: Any,
    past: Past,
    carried: Carried,
    finding: Finding | None,
) -> tuple[Carried, Any, Any]:
    """A decision and the years until the next. `apply` runs a stage on one replicate or many."""
    (loop, procedure), (progress, logbook) = shared, carried
    now = loop, procedure.management_lag, time
    records = logbook and apply(records_at, now, (past, logbook))
    item = progress, past.initial_catch, finding, records
    progress, decision, memory = apply(decide, (procedure, Calendar.of(loop), time), item)
    progress, (years, outcome) = apply(advance, (loop, procedure.interval, time), (past, progress))
    logbook = logbook and apply(noted, now, (logbook, years, progress.plan, memory))
    return (progress, logbook), years, (decision, outcome)


def _times(loop: ClosedLoop, procedure: Procedure) -> np.ndarray:
    return np.arange(0, len(loop.years), procedure.interval)


def _trajectories(shared: tuple[ClosedLoop, Procedure], item: tuple[Past, Any]) -> Trajectories:
    (loop, procedure), (past, (decisions, years)) = shared, item
    count, rows = len(loop.years), _times(*shared) + procedure.management_lag
    decisions = decisions | {
        "assessed": jnp.full(len(rows), procedure.is_fitted),
        "decided": jnp.full(len(rows), True),
    }

    def placed(values: Any) -> Any:
        lag, empty = procedure.management_lag, False if values.dtype == bool else np.nan
        gaps = lag, count - 1 - int(rows[-1]), procedure.interval - 1
        return jax.lax.pad(jnp.asarray(values), np.asarray(empty, values.dtype), [gaps])

    decided: dict[str, Any] = jax.tree.map(placed, decisions)
    decided |= past.benchmarks | {"blim": loop.blim}
    spoiled = np.arange(count) >= jnp.where(decided["faulty"], np.arange(count), count).min()

    def kept(values: Any) -> Any:
        values = values.reshape(-1, *values.shape[2:])[:count]
        return jnp.where(spoiled.reshape(-1, *[1] * (values.ndim - 1)), jnp.nan, values)

    realised = jax.tree.map(kept, years)
    spared = jnp.nan_to_num(realised.pop("spared"), nan=1.0)
    for name in ("ssb", "depletion"):
        decided[f"estimated_{name}"] *= jnp.where(decided.pop(f"stated_{name}"), 1.0, spared)
    return Trajectories(
        replicate=past.number,
        **realised,
        **decided,
        years=loop.years,
        fleets=loop.stock.fleet_names,
    )
