"""Running the same command with this code and with the released version, each on one core."""

import io
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

FIRST_RELEASE, RELEASE = "fd25fd7", "b9f6c81"
ROOT = Path(__file__).resolve().parents[1]


class Run(NamedTuple):
    """Times are seconds from the command's start."""

    seconds: float
    chunks: list[float]  # when each was saved
    megabytes: float
    output: str
    printed: float  # when it first wrote to standard output


@contextmanager
def versions(release: str) -> Iterator[dict[str, Path]]:
    """The folder of each version's source. Both use the libraries that are installed here."""
    archive = subprocess.run(
        ["git", "archive", release], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        raise SystemExit(f"This benchmark needs a git clone that has commit {release}.")
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        found = {"released": Path(folder), "now": ROOT}
        for source in found.values():  # as an installer would
            packages = [
                source / name for name in ("operating_models", "estimators", "mse", "experiments")
            ]
            subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
        yield found


def python(source: Path, cache: Path, *arguments: object, out: Path | None = None) -> Run:
    """Run Python with a version's `source` and a `cache`, watching `out` for saved chunks."""
    given = {"PYTHONPATH": str(source), "JAXMSE_CACHE": str(cache), "JAX_COMPILATION_CACHE_DIR": ""}
    with TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        started, before = time.monotonic(), time.time()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=folder,
            env=os.environ | given,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        )
        assert process.stdout is not None
        with process.stdout as lines:
            first, printed, rest = lines.readline(), time.monotonic() - started, lines.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.monotonic() - started, status
        log.seek(0)
        output = log.read() + first + rest
    if status:
        raise SystemExit(f"{' '.join(map(str, arguments))} failed:\n{output[-3000:]}")
    saved = [path.stat().st_mtime - before for path in out.glob("chunks/*.zip")] if out else []
    return Run(seconds, sorted(saved), usage.ru_maxrss / 1000, output, printed)


def jaxmse(source: Path, cache: Path, *arguments: object) -> Run:
    """The command, with a new folder for its results."""
    with TemporaryDirectory() as folder:
        out = Path(folder, "results")
        return python(source, cache, "-m", "experiments", *arguments, "--out", out, out=out)
