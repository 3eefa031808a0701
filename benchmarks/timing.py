"""Timing on one core. Import this before NumPy and JAX size their thread pools."""

import os
import time
from collections.abc import Callable
from typing import Any

# R inherits both settings.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `function`, and the seconds that it took."""
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def fastest(function: Callable[[], Any], repeats: int = 3) -> tuple[Any, float]:
    """As `timed`, for the quickest of some runs after one to compile and warm up."""
    return interleaved([function], repeats)[0]


def interleaved(functions: list[Callable[[], Any]], repeats: int = 3) -> list[tuple[Any, float]]:
    """As `fastest` for each, taking turns so that a slow spell of the machine slows them all."""
    for function in functions:
        function()
    rounds = [[timed(function) for function in functions] for _ in range(repeats)]
    return [min(runs, key=lambda run: run[1]) for runs in zip(*rounds, strict=True)]
