"""Running a study by its name or file, and redrawing the report of any results."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from experiments.catalogue import module_for
from experiments.loading import load_study, locate
from experiments.running.jobs import Study
from experiments.running.runner import Options, run_loaded
from experiments.storage.results import Results, in_memory, read_manifest
from operating_models.engine.accelerators import on_cpu
from operating_models.engine.activity import activity


def run_study(
    study: str | Path,
    out: str | Path | None = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    only: str | Iterable[str] = (),
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    chunk_size: int | None = None,
    device: str = "cpu",
    progress: bool = False,
    scheduler: str | None = None,
    mc_se: float | None = None,
) -> Results:
    """Run a bundled study by name, or a study file. Every setting is checked before it starts.

    Args:
        out: A folder for the tables, manifest and report. A run resumes from the work that is
            saved there, with that work's value of any default that has since changed. Nothing
            is written if None.
        only: The scenarios to run. All if empty.
        overrides: Values for dotted keys of the file, such as `{"truth.recruitment.sd": 0.6}`.
        workers: Processes, or GPUs, to use. All if None, and this process alone if 1.
        chunk_size: Replicates that a worker takes at a time. It changes no result.
        scheduler: The address of a Dask cluster to run on.
        mc_se: Stop short of `replicates` once the main Monte Carlo errors are this small.

    Raises:
        InputError: If a setting is bad, or `out` holds results that this run would lose.
    """
    options = Options(workers, chunk_size, device, progress, scheduler, mc_se)
    loaded = chosen_study(study, replicates, seed, only, overrides)
    return in_memory(run_loaded(loaded, out, options))


@activity("checking the study")
@on_cpu()
def chosen_study(
    study: str | Path,
    replicates: int | None,
    seed: int | None,
    only: str | Iterable[str],
    overrides: Mapping[str, Any] | None,
) -> Study:
    """Return a study that is checked and ready to run, from the arguments of `run_study`."""
    given = {"replicates": replicates, "seed": seed}
    changes = {
        **(overrides or {}),
        **{key: value for key, value in given.items() if value is not None},
    }
    loaded = load_study(locate(study), changes, [only] if isinstance(only, str) else only)
    if replicates is not None and not loaded.has_replicates:
        warnings.warn(
            "this kind of study has no replicates, so that option is ignored", stacklevel=3
        )
    return loaded


@activity("drawing")
def write_report(folder: str | Path) -> Path:
    """Draw the report of a results folder, from its files alone, and return its path."""
    from experiments.reports.page import write_page

    return write_page(Path(folder), module_for(read_manifest(Path(folder))["kind"], "report"))


def findings_of(results: Results) -> list[str]:
    """Return the sentences that open the report: any alarms, and then the findings."""
    from experiments.reports.page import alarms_of

    report = module_for(results.manifest["kind"], "report")
    return alarms_of(results, report) + report.findings(results)
