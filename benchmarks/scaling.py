"""Whole runs of `mismatch`: starting from the cache, ten times the fits, and a second worker.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

SCENARIOS = "C1", "C2", "C3", "C4", "C2-strong"  # those fitted at the joint mode


class Run(NamedTuple):
    """Times are in seconds from the command's start, and sizes in bytes."""

    first_chunk: float
    seconds: float
    memory: int  # the most that all its processes held at once


def run(fits: int, workers: int, cache: Path) -> Run:
    """Run the command in a new folder, watching it from outside."""
    with tempfile.TemporaryDirectory() as out:
        options = [f"--replicates={fits // len(SCENARIOS)}", f"--workers={workers}", f"--out={out}"]
        options += [f"--only={name}" for name in SCENARIOS]
        started, first, memory, own = time.monotonic(), None, 0, 0
        process = psutil.Popen(
            [sys.executable, "-m", "experiments", "run", "mismatch", *options],
            env=os.environ | {"JAXMSE_CACHE": str(cache), "JAX_COMPILATION_CACHE_DIR": ""},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while process.poll() is None:
            if first is None and any(Path(out).glob("chunks/**/[!.]*.zip")):
                first = time.monotonic() - started
            with contextlib.suppress(psutil.NoSuchProcess):
                sizes = [part.memory_info().rss for part in (process, *process.children())]
                memory, own = max(memory, sum(sizes)), max(own, sizes[0])
            time.sleep(0.1)
        if process.returncode or first is None:
            raise SystemExit(f"jaxmse run mismatch {' '.join(options)} failed")
        disk = sum(path.stat().st_size for path in Path(out, "chunks").rglob("*"))
        result = Run(first, time.monotonic() - started, memory)
    print(
        f"{fits:7,} fits, workers {workers}: first chunk at {first:.1f} s, done at "
        f"{result.seconds:.0f} s; {memory / 1e9:.2f} GB in all, {own / 1e9:.2f} GB in the command; "
        f"{disk / fits / 1000:.1f} kB of chunks a fit",
        flush=True,
    )
    return result


def main() -> None:
    """Print each run, and then the targets."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=4000, help="in the smaller run")
    fits = parser.parse_args().fits
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder)
        cold, small, large = (run(count, 2, cache) for count in (fits, fits, 10 * fits))
        run(len(SCENARIOS), 1, cache)  # one worker has compiled code of its own
        alone = run(10 * fits, 1, cache)
    start, memory = small.first_chunk / cold.first_chunk, large.memory / small.memory
    longer, faster = large.seconds / small.seconds, alone.seconds / large.seconds
    checks = {
        f"a second run's first chunk takes {start:.2f} of the time (target 1/3)": start < 1 / 3,
        f"ten times the fits take {memory:.2f} times the memory (target 1.2)": memory <= 1.2,
        f"ten times the fits take {longer:.1f} times as long (target 11)": longer <= 11,
        f"two workers are {faster:.2f} times as fast as one (target 1.8)": faster >= 1.8,
    }
    for words, holds in checks.items():
        print(f"{'met' if holds else 'MISSED'}: {words}")
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
