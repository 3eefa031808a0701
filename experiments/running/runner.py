"""Running a study from start to report."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from experiments.own_code.functions import any_has_run, files_read
from experiments.running.chunk_store import Store
from experiments.running.cluster import cluster
from experiments.running.environment import code_of
from experiments.running.jobs import Job, Study
from experiments.running.manifest import (
    claimed,
    describe,
    record_progress,
    recorded_replicates,
    saving,
)
from experiments.running.own_process import ending_programs
from experiments.running.progress import tracked
from experiments.running.resuming import with_saved_settings
from experiments.running.workers import Runner, find_devices, local, worker_count
from experiments.storage.results import Results, save_results
from operating_models import InputError
from operating_models.checks import checked_count, checked_number
from operating_models.engine.accelerators import on_cpu
from operating_models.engine.activity import activity

# Replicates in a job. On a CPU there are more in a large study, of which it is a small part.
_CPU_CHUNK, LARGE_CPU_CHUNK, LARGE_STUDY, GPU_CHUNK = 64, 256, 4096, 8192
_ROUND = 64  # replicates: the first judgement of a Monte Carlo error, and the step of later ones


@dataclass(frozen=True)
class Options:
    """How to run a study, as for `run_study`. Of these, only `mc_se` changes its results."""

    workers: int | None = 1
    chunk_size: int | None = None
    device: str = "cpu"
    progress: bool = False
    scheduler: str | None = None
    mc_se: float | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "chunk_size"):
            if getattr(self, name) is not None:
                checked_count(name, getattr(self, name))
        if self.mc_se is not None:
            checked_number("mc_se", self.mc_se, above=0)
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("scheduler: needs an address, such as tcp://127.0.0.1:8786")
        if self.scheduler is not None and self.workers is not None:
            raise InputError("workers: a cluster has its own, so leave this out with a scheduler")
        # A cluster's GPUs are its workers' affair.
        find_devices("cpu" if self.scheduler and self.device == "gpu" else self.device)


@on_cpu()
def run_loaded(
    loaded: Study,
    out: str | Path | None,
    options: Options,
    announce: Callable[[list[str]], None] | None = None,
) -> Results:
    """Run a study that has been loaded, and save any results and report in `out`.

    The largest tables that it returns are left `Streamed`. Only its jobs use any GPU.

    Args:
        announce: Is given the sentences that open the report, before its figures are drawn.
    """
    if options.mc_se is not None and not loaded.stops_early:
        raise InputError("mc_se: this kind of study cannot stop early")
    folder = None if out is None else Path(out)
    started = time.monotonic()
    if folder is not None:
        loaded = with_saved_settings(loaded, folder)
    workers: int | str = "cluster"
    loaded.check_truths()
    if options.scheduler is None:
        size = _chunk_size(options, loaded)
        jobs = max(len(loaded.search_jobs(size)), len(loaded.jobs(size)))
        workers = min(worker_count(options.workers, options.device), jobs)
        runner = local(workers, options.device)
    else:
        runner = cluster(options.scheduler, options.device)
    manifest = describe(loaded, options.device)
    with claimed(folder, manifest) if folder else contextlib.nullcontext():
        kept_in = folder if loaded.resumes else None
        code = _with_own_code(code_of(options.device), loaded.own_code)
        store = Store(kept_in, code, loaded.folder or Path())
        runs_user_code_here = workers == 1 and any_has_run()
        with (
            ending_programs() if runs_user_code_here else contextlib.nullcontext(),
            threadpool_limits(1, "blas"),
            runner as run,
        ):
            manifest |= _in_rounds(loaded, options, kept_in, store, run)
        with saving(folder) if folder else contextlib.nullcontext():
            with activity("making tables"):
                tables = loaded.tables(store)
            seconds = round(time.monotonic() - started, 1)
            results = Results(manifest | {"workers": workers, "seconds": seconds}, tables)
            if folder is not None:
                with activity("saving results"):
                    save_results(results, folder)
        if folder is not None:
            with activity("drawing"):
                from experiments.reports.page import write_page

                write_page(folder, loaded.report(), announce)
    return results


def _with_own_code(code: str, own_code: str) -> str:
    """Return the hash of jaxmse's `code`, joined with that of any code of the user's."""
    return hashlib.sha256((code + own_code).encode()).hexdigest()[: len(code)] if own_code else code


def _chunk_size(options: Options, loaded: Study) -> int:
    """Return the replicates in a job: those asked for, or else as many as suit the device."""
    on_a_cpu = _CPU_CHUNK if loaded.header.replicates < LARGE_STUDY else LARGE_CPU_CHUNK
    return options.chunk_size or (on_a_cpu if options.device == "cpu" else GPU_CHUNK)


def _in_rounds(
    loaded: Study, options: Options, folder: Path | None, store: Store, run: Runner
) -> dict[str, Any]:
    """Run all the study's jobs, and return the manifest of what was done.

    With a target `mc_se`, replicates are added in rounds until the Monte Carlo error meets it or
    the study's own number is reached. The manifest then says under "stopping" whether it was met.
    """
    most, target = loaded.header.replicates, options.mc_se
    count = most
    if target is not None:
        count = min(max(_ROUND, recorded_replicates(folder) if folder else 0), most)
    while True:
        loaded.header = loaded.header.model_copy(update={"replicates": count})
        manifest = describe(loaded, options.device)
        if folder is not None:
            record_progress(folder, manifest)
        size = _chunk_size(options, loaded)
        while searching := loaded.search_jobs(size):
            _run_missing(loaded, searching, store, run, options.progress)
            loaded.learn_from_search(store)
        _run_missing(loaded, loaded.jobs(size), store, run, options.progress)
        if target is None:
            return manifest
        error = loaded.monte_carlo_error(loaded.tables(store))
        if error <= target or count == most:
            return manifest | {"stopping": {"target": target, "reached": bool(error <= target)}}
        count = min(_next_replicate_count(count, error / target), most)


def _run_missing(loaded: Study, jobs: list[Job], store: Store, run: Runner, shown: bool) -> None:
    """Run whatever of these `jobs` the `store` lacks, and keep each output as it arrives.

    Progress is displayed if `shown`.
    """
    left = store.missing(jobs)
    total, remaining = (sum(job.size for job in some) for some in (jobs, left))
    if loaded.own_code:
        folder = (loaded.folder or Path()).resolve()
        left = [
            dataclasses.replace(job, function=functools.partial(_with_inputs, job.function, folder))
            for job in left
        ]
    for job, output in tracked(run(left), total - remaining, total, shown and bool(left)):
        output, inputs = output if loaded.own_code else (output, None)
        store.add(job, output, inputs)


def _with_inputs(
    function: Callable[..., Any], folder: Path, *arguments: Any
) -> tuple[Any, dict[str, str]]:
    """Return a job's output, and the digests of the files that the user's code has read."""
    return function(*arguments), files_read(folder)


def _next_replicate_count(count: int, excess: float) -> int:
    """Return the replicates for the next round, after `count` gave `excess` times the target error.

    The error falls with their square root, and 5% are added to spare. They grow at most about
    fourfold in a round.
    """
    growth = min(excess**2, 4.0) if math.isfinite(excess) else 4.0
    return _ROUND * math.ceil(1.05 * growth * count / _ROUND)
