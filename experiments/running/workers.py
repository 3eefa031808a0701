"""Running jobs in this process or in a pool of local ones."""

import os
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import jax
import loky

from experiments.studies.interface import Job
from operating_models import InputError

# Each worker is one of as many as there are cores, so its libraries must not spread further.
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    # loky would take the memory of compiled code for a leak, and restart the worker.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
}


class WorkerError(RuntimeError):
    """A worker process ended without returning its job."""


def find_device(name: str) -> Any:
    """The first JAX device of the kind `cpu` or `gpu`."""
    if name not in ("cpu", "gpu"):
        raise InputError(f"device: must be cpu or gpu, but is {name!r}")
    try:
        return jax.devices(name)[0]
    except RuntimeError:
        raise InputError(
            f"device: JAX finds no {name.upper()}. A GPU needs its driver and a GPU build of JAX"
        ) from None


def worker_count(requested: int | None, device: str, jobs: int) -> int:
    """As many as asked for, or else every core that this process may use; never more than jobs."""
    if device == "gpu":
        if requested not in (None, 1):
            raise InputError("workers: must be 1 on a GPU, which runs replicates side by side")
        return 1
    return min(requested or loky.cpu_count(), jobs)


def run_jobs(jobs: list[Job], workers: int, device: Any) -> Iterator[tuple[Job, Any]]:
    """Each job with its output, as it finishes. One worker means this process."""
    if workers == 1:
        for job in jobs:
            with jax.default_device(device):
                output = job.function(*job.arguments)
            yield job, output
        return

    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_multi_thread_eigen=false"
    pool = loky.ProcessPoolExecutor(workers, env={**_WORKER_ENVIRONMENT, "XLA_FLAGS": flags})
    waiting = jobs[::-1]
    running: dict[Future[Any], Job] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * workers:
                job = waiting.pop()
                running[pool.submit(job.function, *job.arguments)] = job
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    except loky.BrokenProcessPool as error:
        raise WorkerError(
            "a worker process was killed, most often for lack of memory; try fewer workers"
        ) from error
    finally:
        pool.shutdown(kill_workers=bool(waiting or running))
