"""Settings for a process that runs only jaxmse: the command, or one of its workers."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from types import FrameType

from threadpoolctl import threadpool_limits

# Importing, tracing and drawing make millions of objects that stay. At Python's usual threshold of
# 700, looking among them for garbage takes a fifth of a short command.
_NEW_OBJECTS = 200_000
# BLAS's threads wait for one another, and for far longer than these small matrices take, wherever
# a core is busy.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def tune_process() -> None:
    """Save time by using one thread for BLAS, and by collecting garbage less often.

    JAX also records shorter tracebacks. Call it before importing JAX.
    """
    keep_to_one_thread()
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)
    # Compiled code then records the line that each operation came from, and not its callers too.
    os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "false")


def keep_to_one_thread() -> None:
    """Give BLAS one thread from now on, whether it has been loaded or not."""
    os.environ.update(ONE_THREAD)
    if "numpy" in sys.modules:
        threadpool_limits(1, "blas")


def leave_gpus_alone() -> None:
    """Keep JAX from opening any GPU in this process, unless it has already computed something."""
    import jax

    jax.config.update("jax_platforms", "cpu")


def end_programs(spared: Collection[int] = ()) -> None:
    """Kill this process's children and their descendants, but for the child ids in `spared`."""
    import psutil

    for child in psutil.Process().children():
        if child.pid in spared:
            continue
        with contextlib.suppress(psutil.Error):
            for process in [child, *child.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    process.kill()


@contextlib.contextmanager
def ending_programs() -> Iterator[None]:
    """If this process is told to stop, end any program that a user's code has started meanwhile."""
    import psutil

    earlier = [child.pid for child in psutil.Process().children()]
    usual: dict[str, Callable[[int, FrameType | None], object] | signal.Handlers] = {
        "SIGINT": signal.default_int_handler,
        "SIGTERM": signal.SIG_DFL,
        "SIGHUP": signal.SIG_DFL,
    }
    # A handler that the caller has set stays, and only the main thread can set one.
    taken = {
        number: usual[number.name]
        for number in signal.Signals
        if number.name in usual
        and signal.getsignal(number) == usual[number.name]
        and threading.current_thread() is threading.main_thread()
    }

    def stop(number: int, _: object) -> None:
        end_programs(earlier)
        signal.signal(number, taken[signal.Signals(number)])
        signal.raise_signal(number)

    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in taken.items():
            signal.signal(number, handler)
