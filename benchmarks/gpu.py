"""The GPU against this machine's cores, or without a GPU the same code on the CPU.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method. It needs no
data, and of the less common packages only pydantic and clevercsv.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.loading import load_study, locate
from experiments.running.environment import use_compilation_cache
from experiments.running.jobs import Job
from experiments.running.own_process import keep_to_one_thread, leave_gpus_alone
from experiments.running.runner import GPU_CHUNK
from experiments.running.workers import find_devices
from operating_models import InputError
from operating_models.engine.accelerators import (
    FEWEST_LANES,
    Accelerator,
    accelerator_of,
    on_cpu,
    on_device,
    standing_in,
)

AGREEMENT, LEAST_LIVE = 1e-6, 0.7
REPLICATES_A_SECOND, TIMES_THE_CORES = 20_000, 4
CPU_SECONDS = 10  # for which every core is timed


class Work(NamedTuple):
    """A part of a bundled study, with how many replicates a GPU and a stand-in take."""

    label: str
    study: str
    only: list[str]
    on_a_gpu: int
    standing_in: int
    results: Callable[[Any], dict[str, np.ndarray]]


def _estimates(chunk: Any) -> dict[str, np.ndarray]:
    fits = chunk.fits
    ends = {"objective": fits.objective, "converged": 1.0 * (fits.status == "converged")}
    return chunk.estimated.quantities | {name: values.to_numpy() for name, values in ends.items()}


def _trajectories(runs: Any) -> dict[str, np.ndarray]:
    (run,) = runs.values()
    return {"ssb": run.ssb, "catch": run.catch, "fallbacks": 1.0 * run.fallback}


WORKS = (
    Work("C1", "mismatch", ["C1"], 20_000, 20_000, _estimates),
    Work("C1-laplace", "mismatch", ["C1-laplace"], 8192, 256, _estimates),
    Work(
        "A loop with refits",
        "procedures",
        ["density-dependent", "density-dependent fit"],
        2048,
        128,
        _trajectories,
    ),
)


def job_of(work: Work) -> Job:
    """Return a job of this work, whose last argument is its replicates."""
    with on_cpu():
        return load_study(locate(work.study), {}, work.only).jobs(1)[0]


def timed(job: Job, replicates: range) -> tuple[Any, float]:
    """Return the output of some replicates, and the seconds that they took."""
    started = time.perf_counter()
    output = job.function(*job.arguments[:-1], replicates)
    return output, time.perf_counter() - started


def pace_of_one_core(work: Work, core: int, start: Any) -> float:
    """Return the replicates a second of a worker that is set up, while all the others work too."""
    leave_gpus_alone()
    use_compilation_cache()
    job, first = job_of(work), 2**20 + 1 + 2**12 * core  # none of these is searched again
    timed(job, range(1))
    start.wait()
    done, seconds, size = 0, 0.0, FEWEST_LANES
    while seconds < CPU_SECONDS:
        seconds += timed(job, range(first + done, first + done + size))[1]
        done += size
    return done / seconds


def pace_of_all_cores(work: Work) -> tuple[float, int]:
    """Return the replicates a second of a worker on every core, and how many there are."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(cores, context) as pool:
        start = manager.Barrier(cores)
        paces = [pool.submit(pace_of_one_core, work, core, start) for core in range(cores)]
        return sum(pace.result() for pace in paces), cores


def difference(found: dict[str, np.ndarray], wanted: dict[str, np.ndarray]) -> float:
    """Return the largest gap in the replicates that are `wanted`, over each quantity's largest."""
    gaps = [0.0]
    for name, values in wanted.items():
        others = found[name][: len(values)]
        if not np.array_equal(np.isnan(values), np.isnan(others)):
            return np.inf
        if largest := np.nanmax(np.abs(values), initial=0):
            gaps.append(np.nanmax(np.abs(others - values)) / largest)
    return float(max(gaps))


def measured(work: Work, accelerator: Accelerator, count: int) -> Iterator[tuple[bool, str]]:
    """Print one work's times, and yield whether it meets each of its targets."""
    job, is_real = job_of(work), accelerator.device.platform != "cpu"
    chunks = [range(count)[first : first + GPU_CHUNK] for first in range(0, count, GPU_CHUNK)]
    with on_cpu():
        set_up = timed(job, range(1))[1]
        wanted = work.results(timed(job, range(FEWEST_LANES))[0])
    with on_device(accelerator.device):
        first_seconds = timed(job, chunks[0])[1] if is_real else 0.0
        accelerator.lane_steps = accelerator.live_steps = 0
        runs = [timed(job, chunk) for chunk in chunks]
    gap = difference(work.results(runs[0][0]), wanted)
    live, pace = (
        accelerator.live_steps / accelerator.lane_steps,
        count / sum(run[1] for run in runs),
    )
    compiling = (
        f"compiling {first_seconds - runs[0][1]:.0f} s apart" if is_real else "with compiling"
    )
    print(
        f"\n{work.label}: {count:,} replicates at {pace:,.0f} a second, {compiling}. Set-up on the "
        f"CPU took {set_up:.0f} s. {live:.0%} of lane-steps were live.",
        flush=True,
    )
    yield gap <= AGREEMENT, f"results differ from the CPU's by {gap:.1g} (target {AGREEMENT:g})"
    if work.label == "C1":
        yield live >= LEAST_LIVE, f"{live:.0%} of lane-steps are live (target {LEAST_LIVE:.0%})"
    if is_real and work.label == "C1":
        yield pace >= REPLICATES_A_SECOND, f"{pace:,.0f} a second (target {REPLICATES_A_SECOND:,})"
    elif is_real:
        on_cores, cores = pace_of_all_cores(work)
        words = f"{pace / on_cores:.2g} times {cores} cores (target {TIMES_THE_CORES})"
        yield pace >= TIMES_THE_CORES * on_cores, words


def main() -> None:
    """Measure each work, on the first GPU or else on the CPU in its place."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[work.label for work in WORKS])
    only, verdicts, started = parser.parse_args().only, [], time.monotonic()
    keep_to_one_thread()
    with contextlib.ExitStack() as stack:
        # An empty cache, which the CPU's workers later share.
        os.environ["JAXMSE_CACHE"] = stack.enter_context(tempfile.TemporaryDirectory())
        use_compilation_cache()
        try:
            accelerator = accelerator_of(find_devices("gpu")[0])
        except InputError:
            accelerator = None
        is_real = accelerator is not None
        accelerator = accelerator or stack.enter_context(standing_in())
        name = accelerator.device.device_kind if is_real else "no GPU, so no speed is judged"
        print(f"JAX {jax.__version__}, {name}.")
        for work in (work for work in WORKS if not only or work.label in only):
            count = work.on_a_gpu if is_real else work.standing_in
            for holds, words in measured(work, accelerator, count):
                verdicts.append(holds)
                print(f"{'met' if holds else 'MISSED'}: {words}", flush=True)
    print(f"\nIn all, {time.monotonic() - started:.0f} s.")
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
