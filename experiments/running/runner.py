"""Running a study from start to report."""

import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from experiments.results import Results, save_results
from experiments.running.manifest import claim_folder, describe
from experiments.running.progress import tracked
from experiments.running.workers import find_device, run_jobs, worker_count
from experiments.studies.interface import Study
from experiments.studies.loading import load_study, locate
from operating_models.checks import checked_count


def run_study(
    study: str | Path,
    out: str | Path | None = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    only: str | Iterable[str] = (),
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    chunk_size: int = 64,
    device: str = "cpu",
    progress: bool = False,
) -> Results:
    """Run a bundled study by name, or a study file. Every setting is checked before it starts.

    Args:
        out: A folder for the tables, manifest and report. Nothing is written if None.
        only: The scenarios to run. All if empty.
        overrides: Values for dotted keys of the file, such as `{"truth.recruitment.sd": 0.6}`.
        workers: Processes to use. Every core if None, and this process alone if 1.
        chunk_size: Replicates that a worker takes at a time. It changes no result.

    Raises:
        InputError: If a setting is bad, or `out` holds results that this run would lose.
    """
    for name, count in (("workers", workers), ("chunk_size", chunk_size)):
        if count is not None:
            checked_count(name, count)
    given = {"replicates": replicates, "seed": seed}
    changes = {**(overrides or {}), **{k: v for k, v in given.items() if v is not None}}
    loaded = load_study(locate(study), changes, [only] if isinstance(only, str) else only)
    if replicates is not None and not loaded.has_replicates:
        warnings.warn(
            "this kind of study has no replicates, so that option is ignored", stacklevel=2
        )
    return run_loaded(loaded, out, workers, chunk_size, device, progress)


def run_loaded(
    loaded: Study,
    out: str | Path | None,
    workers: int | None,
    chunk_size: int,
    device: str,
    progress: bool,
) -> Results:
    """The rest of `run_study`, once the settings are checked."""
    target = find_device(device)
    first, jobs = loaded.first_jobs(), loaded.jobs(chunk_size)
    workers = worker_count(workers, device, max(len(first), len(jobs)))
    manifest = describe(loaded, device)
    if out is not None:
        claim_folder(Path(out), manifest)

    started = time.monotonic()
    if first:
        done = {
            id(job): output for job, output in run_jobs(first, min(workers, len(first)), target)
        }
        loaded.learn([done[id(job)] for job in first])
        jobs = loaded.jobs(chunk_size)
    outputs = tracked(run_jobs(jobs, workers, target), sum(job.size for job in jobs), progress)
    tables = loaded.tables(outputs)
    run = {"workers": workers, "seconds": round(time.monotonic() - started, 1)}
    results = Results(manifest | run, tables)
    if out is not None:
        from experiments.reports.page import write_report

        save_results(results, Path(out))
        write_report(out)
    return results
