"""A worker's tasks: following procedures in some replicates, and the trials of a tuning.

A `World` is one operating model, with its closed loop.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from experiments.kinds.closed_loop.worlds import World
from experiments.studies.truths import at_shared_f
from mse import ClosedLoop, Grid, Procedure, Trajectories, Tuning
from mse.evaluation.grids import Scores, scores_of
from mse.evaluation.trials import Outcomes, Trial, run_trial
from mse.loop.assessments import Starts
from mse.loop.draws import replicate_draws
from mse.loop.procedure_checks import check_procedure, own_versions, with_rules_versioned
from mse.loop.running import follow, pilot_starts
from mse.procedures.versions import UNKNOWN
from operating_models import InputError
from operating_models.engine.accelerators import on_cpu
from operating_models.engine.copying import with_fields

_Value = TypeVar("_Value")
# The operating models whose starting values a worker keeps. Each has every fit's curvature.
_MODELS_REMEMBERED = 3


def run_chunk(
    world: World, procedures: dict[str, Procedure], seed: int, replicates: range
) -> dict[str, Trajectories]:
    """Return each procedure's trajectories in these replicates, from the same random draws."""
    loop = _loop(world)
    draws, runs = replicate_draws(loop, replicates, seed, "replicates"), {}
    for name, procedure in procedures.items():
        pilots = functools.partial(pilot_starts, loop, procedure, seed)
        starts = _once(world, (name, procedure.restarts, seed), pilots)
        runs[name] = follow(loop, procedure, draws, starts)
    return runs


def run_cells(
    world: World, procedures: list[Procedure], grid: Grid, seed: int, replicates: range
) -> Scores:
    """Return the catch, SSB and risk of some cells of a grid, in these replicates.

    Each of the `procedures` has the parameters of one cell.
    """
    loop = _loop(world)
    return scores_of(
        loop, procedures, grid, replicate_draws(loop, replicates, seed, "replicates"), seed
    )


def run_tuning_trial(
    world: World,
    name: str,
    untuned: Procedure,
    tuning: Tuning,
    trial: Trial,
    seed: int,
    replicates: range,
) -> Outcomes:
    """Return the yield and risk of one trial in tuning the procedure `name`, by replicate."""
    loop, procedure = _loop(world), trial.procedure(untuned, tuning)
    # A worker keeps the pilots' starts of the latest trial alone, since each set is large.
    latest = _once(world, ("tuning", name, seed), dict[tuple[float, ...], Starts])
    if trial.values not in latest:
        latest.clear()
        latest[trial.values] = pilot_starts(loop, procedure, seed)
    starts = None if trial.is_smoothed else latest[trial.values]
    draws = replicate_draws(loop, replicates, seed, trial.stream)
    return run_trial(loop, procedure, tuning, draws, starts)


def _check_own_rules(world: World) -> None:
    """Refuse a user's rule whose helpers or data differ here from when the study was read."""
    for name, procedure in world.own_rules.items():
        label, read = f"procedures.{name}", own_versions(procedure)
        check_procedure(world.loop, procedure, label)
        now = own_versions(with_rules_versioned(world.loop, procedure))
        if now != read and not any(version.startswith(UNKNOWN) for version in read):
            raise InputError(
                f"{label}: its rule is not what it was when the study was read. A file that it "
                "uses has changed or differs between machines, or it draws unseeded random numbers"
            )


def _loop(world: World) -> ClosedLoop:
    """Return an operating model's closed loop, with its shared F history if it is to have one."""
    _once(world, "own rules", lambda: _check_own_rules(world))
    if not world.shares_f:
        return world.loop
    simulator = _once(world, "simulator", lambda: at_shared_f(world.loop.simulator)[0])
    yardstick = world.loop.yardstick and with_fields(world.loop.yardstick, simulator=simulator)
    return with_fields(world.loop, simulator=simulator, yardstick=yardstick)


def _once(world: World, key: Hashable, make: Callable[[], _Value]) -> _Value:
    """Return what `make` gives, which each process works out once, on its CPU, for each key."""
    known = _store_for(world.token)
    if key not in known:
        with on_cpu():
            known[key] = make()
    return known[key]


@functools.lru_cache(_MODELS_REMEMBERED)
def _store_for(token: str) -> dict[Hashable, Any]:
    """Return the store of what this process has worked out for the world with this token."""
    return {}
