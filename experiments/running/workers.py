"""Where jobs run: in this process, on its devices, or in local processes."""

import contextlib
import functools
import os
import pickle
import queue
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from experiments.running.environment import use_compilation_cache
from experiments.running.jobs import Job
from experiments.running.own_process import ONE_THREAD, end_programs, tune_process
from experiments.running.pickling import pickled
from experiments.running.program_cache import keep_programs
from operating_models import InputError
from operating_models.engine.accelerators import on_device

# Each worker is one of as many as there are cores, so its libraries must not spread further.
_WORKER_ENVIRONMENT = {
    **ONE_THREAD,
    "OMP_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    # loky would take the memory of compiled code for a leak, and restart the worker.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
}
Runner = Callable[[list[Job]], Iterator[tuple[Job, Any]]]
"""Gives each job with its output, as it finishes."""


class WorkerError(RuntimeError):
    """A worker process ended without returning its job."""


def find_devices(name: str) -> list[jax.Device]:
    """Return JAX's devices of the kind `cpu` or `gpu`, refusing a kind that it cannot find."""
    if name not in ("cpu", "gpu"):
        raise InputError(f"device: must be cpu or gpu, but is {name!r}")
    try:
        return list(jax.devices(name))
    except RuntimeError:
        raise InputError(
            f"device: JAX finds no {name.upper()}. A GPU needs its driver, and jaxmse installed "
            "with the extra `cuda`"
        ) from None


def worker_count(requested: int | None, device: str) -> int:
    """Return as many workers as `requested`, or else one for each device or usable core."""
    if not _has_own_devices(device):
        if requested:
            return requested
        import loky

        return int(loky.cpu_count())
    if (requested or 0) > (count := len(find_devices(device))):
        raise InputError(f"workers: each has a device of its own, and JAX finds {count}")
    return requested or count


@contextlib.contextmanager
def local(workers: int, device: str) -> Iterator[Runner]:
    """Yield a runner of jobs on this machine. One worker means this process itself."""
    devices = find_devices(device)
    if workers == 1:
        yield lambda jobs: ((job, _on(devices[0], job)) for job in jobs)
    else:
        with (
            _threads(devices[:workers]) if _has_own_devices(device) else _processes(workers) as run
        ):
            yield run


def _has_own_devices(device: str) -> bool:
    """Return whether workers are threads with a device each, and not processes with a core each."""
    return len(find_devices(device)) > 1 or device == "gpu"


def _on(device: jax.Device | None, job: Job) -> Any:
    """Run a job on a `device`, or with None on the CPU, and return its output."""
    use_compilation_cache()
    with on_device(device or find_devices("cpu")[0]):
        return job.function(*job.arguments)


def run_pickled(device: jax.Device | None, job: bytes) -> bytes:
    """Run a pickled job on a `device`, and return its output pickled."""
    return pickled(_on(device, pickle.loads(job)))


@contextlib.contextmanager
def _threads(devices: list[jax.Device]) -> Iterator[Runner]:
    """Yield a runner with a thread for each device."""
    idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def perform(job: Job) -> Any:
        device = idle.get()
        try:
            return _on(device, job)
        finally:
            idle.put(device)

    use_compilation_cache()
    with ThreadPoolExecutor(len(devices)) as pool:
        yield functools.partial(_outputs, lambda job: pool.submit(perform, job), len(devices))


@contextlib.contextmanager
def _processes(workers: int) -> Iterator[Runner]:
    """Yield a runner with this many worker processes, which are killed at the end."""
    import loky

    use_compilation_cache()
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_multi_thread_eigen=false"
    environment = {**_WORKER_ENVIRONMENT, "XLA_FLAGS": flags}
    pool = loky.ProcessPoolExecutor(
        workers, env=environment, initializer=_start_worker, initargs=(os.getpid(),)
    )
    try:
        run = functools.partial(
            _outputs, lambda job: pool.submit(run_pickled, None, pickled(job)), 2 * workers
        )
        yield lambda jobs: ((job, pickle.loads(output)) for job, output in run(jobs))
    except loky.BrokenProcessPool as error:
        raise WorkerError(
            "a worker process was killed, most often for lack of memory; try fewer workers"
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    """Set up a worker to leave Ctrl-C to its `parent`, and to end with it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        end_programs()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_process()
    with warnings.catch_warnings(action="ignore"):  # the parent gives any about the cache
        keep_programs()
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _outputs(
    submit: Callable[[Job], Future[Any]], slots: int, jobs: list[Job]
) -> Iterator[tuple[Job, Any]]:
    """Keep so many jobs submitted, and yield each with its output as it finishes."""
    for job, future in as_finished(submit, lambda: slots, deque(jobs)):
        yield job, future.result()


def as_finished(
    submit: Callable[[Job], Future[Any]], slots: Callable[[], int], waiting: deque[Job]
) -> Iterator[tuple[Job, Future[Any]]]:
    """Keep up to `slots()` of the `waiting` jobs submitted, and yield each as it finishes."""
    running: dict[Future[Any], Job] = {}
    while waiting or running:
        for _ in range(min(slots() - len(running), len(waiting))):
            job = waiting.popleft()
            running[submit(job)] = job
        # It wakes now and then, since a cluster may have grown.
        for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future
