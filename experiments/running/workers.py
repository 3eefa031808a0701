"""Where jobs run: in this process, on its devices, in local processes or on a Dask cluster."""

import asyncio
import contextlib
import functools
import os
import pickle
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import loky

from experiments.running.environment import code_of, use_compilation_cache
from experiments.running.jobs import Job
from experiments.running.own_process import end_programs, tune_process
from experiments.running.pickling import pickled
from experiments.running.program_cache import keep_programs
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
_CONNECTING_SECONDS = 15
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
        return requested or loky.cpu_count()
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


@contextlib.contextmanager
def cluster(address: str, device: str) -> Iterator[Runner]:
    """Yield a runner of jobs on the Dask cluster at this `address`.

    Jobs carry their data, and outputs come back, so workers need no shared disk.
    """
    try:
        import distributed
    except ImportError:
        raise InputError("scheduler: needs jaxmse installed with the extra `cluster`") from None
    try:
        client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {address}: {error}") from None

    def submit(job: Job) -> Future[Any]:
        # As bytes, so that other code is refused by name before it tries to read them.
        return pool.submit(_run_on_cluster, code_of(device), device, pickled(job))

    def slots() -> int:
        """Return how many jobs to keep submitted: two for each thread that the cluster has now."""
        return 2 * max(sum(client.nthreads().values()), 1)

    try:
        with client:
            pool = client.get_executor(pure=False)
            yield functools.partial(_unpickled_outputs, submit, slots)
    except distributed.KilledWorker as error:
        raise WorkerError(
            "several workers died on one chunk, most often for lack of memory"
        ) from error
    except (CancelledError, distributed.comm.CommClosedError, asyncio.CancelledError) as error:
        raise WorkerError(f"the scheduler at {address} was lost") from error


def _has_own_devices(device: str) -> bool:
    """Return whether workers are threads with a device each, and not processes with a core each."""
    return len(find_devices(device)) > 1 or device == "gpu"


def _on(device: jax.Device | None, job: Job) -> Any:
    """Run a job on a `device`, or on JAX's default one, and return its output."""
    use_compilation_cache()
    with jax.default_device(device):
        return job.function(*job.arguments)


def _run_on_cluster(code: str, device: str, job: bytes) -> bytes:
    """Run a pickled job on a cluster's worker, unless that has other `code` than the sender."""
    if code != code_of(device):
        raise InputError("scheduler: a worker has another version of jaxmse or of JAX")
    return _run_pickled(find_devices(device)[0], job)


def _run_pickled(device: jax.Device | None, job: bytes) -> bytes:
    """Run a pickled job on a `device`, and return its output pickled."""
    return pickled(_on(device, pickle.loads(job)))


def _unpickled_outputs(
    submit: Callable[[Job], Future[bytes]], slots: Callable[[], int], jobs: list[Job]
) -> Iterator[tuple[Job, Any]]:
    """Yield each job with its output as it finishes, from workers that pickle their outputs."""
    return ((job, pickle.loads(output)) for job, output in _as_finished(submit, slots, jobs))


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
        yield functools.partial(
            _as_finished, lambda job: pool.submit(perform, job), lambda: len(devices)
        )


@contextlib.contextmanager
def _processes(workers: int) -> Iterator[Runner]:
    """Yield a runner with this many worker processes, which are killed at the end."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_multi_thread_eigen=false"
    environment = {**_WORKER_ENVIRONMENT, "XLA_FLAGS": flags}
    pool = loky.ProcessPoolExecutor(
        workers, env=environment, initializer=_start_worker, initargs=(os.getpid(),)
    )
    try:
        yield functools.partial(
            _unpickled_outputs,
            lambda job: pool.submit(_run_pickled, None, pickled(job)),
            lambda: 2 * workers,
        )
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
    keep_programs()
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _as_finished(
    submit: Callable[[Job], Future[Any]], slots: Callable[[], int], jobs: list[Job]
) -> Iterator[tuple[Job, Any]]:
    """Keep up to `slots()` jobs submitted, and yield each with its output as it finishes."""
    waiting = jobs[::-1]
    running: dict[Future[Any], Job] = {}
    while waiting or running:
        for _ in range(min(slots() - len(running), len(waiting))):
            job = waiting.pop()
            running[submit(job)] = job
        # It wakes now and then, since a cluster may have grown.
        for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future.result()
