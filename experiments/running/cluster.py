"""Running jobs on a Dask cluster. They carry their data, so workers need no shared disk."""

import asyncio
import contextlib
import functools
import getpass
import itertools
import os
import pickle
import tempfile
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock
import jax

from experiments.running.environment import versions
from experiments.running.jobs import Job
from experiments.running.locks import can_lock
from experiments.running.own_process import keep_to_one_thread, leave_gpus_alone
from experiments.running.pickling import pickled
from experiments.running.workers import Runner, WorkerError, as_finished, find_devices, run_pickled
from operating_models import InputError

if TYPE_CHECKING:
    from distributed import Client

_CONNECTING_SECONDS = 15


@contextlib.contextmanager
def cluster(address: str, device: str) -> Iterator[Runner]:
    """Yield a runner of jobs on the Dask cluster at this `address`."""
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
        return pool.submit(_run_on_cluster, versions(), device, pickled(job))

    def slots() -> int:
        """Return how many jobs to keep submitted: two for each thread that the cluster has now."""
        return 2 * max(sum(client.nthreads().values()), 1)

    def run(jobs: list[Job]) -> Iterator[tuple[Job, Any]]:
        """Yield each job's output. One that Dask gives up, after four workers go, is sent again."""
        waiting, suspects = deque(jobs), set[int]()
        for job, future in as_finished(submit, slots, waiting):
            if not isinstance(error := future.exception(), distributed.KilledWorker):
                yield job, pickle.loads(future.result())
                continue
            # A queue that ends many workers at once may leave them no time to say so.
            if not _has_left_cleanly(client, error.last_worker.address):
                if id(job) in suspects:
                    raise WorkerError(
                        "several workers died on one chunk, most often for lack of memory. The "
                        f"last was {error.last_worker.address}"
                    ) from error
                suspects.add(id(job))
            waiting.appendleft(job)

    try:
        with client:
            pool = client.get_executor(pure=False)
            yield run
    except (CancelledError, distributed.comm.CommClosedError, asyncio.CancelledError) as error:
        raise WorkerError(f"the scheduler at {address} was lost") from error


def _has_left_cleanly(client: "Client", worker: str) -> bool:
    """Return whether the worker at this address was told to stop, as at a queue's time limit."""
    return any(event.get("action") == "closing-worker" for _, event in client.get_events(worker))


def _run_on_cluster(wanted: dict[str, str], device: str, job: bytes) -> bytes:
    """Run a pickled job on a cluster's worker, unless that lacks the versions `wanted`."""
    import distributed

    if others := [name for name, version in versions().items() if wanted.get(name) != version]:
        listed = (f"{name} {versions()[name]} where this has {wanted.get(name)}" for name in others)
        address = distributed.get_worker().address
        raise InputError(f"scheduler: the worker at {address} has {', and '.join(listed)}")
    return run_pickled(_device_of_worker(device), job)


@functools.cache
def _device_of_worker(kind: str) -> jax.Device:
    """Set a worker up for jobs on this `kind` of device, and return the one that it is to use."""
    keep_to_one_thread()
    if kind == "cpu":
        leave_gpus_alone()
        return find_devices(kind)[0]
    # There may be more workers than GPUs, so none takes memory before it needs it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    devices = find_devices(kind)
    return devices[rank_on_node(Path(tempfile.gettempdir())) % len(devices)]


_ranks_held: list[filelock.BaseFileLock] = []


def rank_on_node(folder: Path) -> int:
    """Return the lowest number that no living worker has claimed in a `folder` of this node's."""
    if not can_lock(folder):
        return os.getpid()
    for rank in itertools.count():
        lock = filelock.FileLock(folder / f"jaxmse-{getpass.getuser()}-{rank}", blocking=False)
        with contextlib.suppress(filelock.Timeout):
            lock.acquire()
            break
    _ranks_held.append(lock)
    return rank
