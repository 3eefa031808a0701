"""Projections and closed loops without an assessment, against the released version.

Exits with 1 if any is slower. `docs/background/performance.md` gives the method.
"""

from benchmarks import timing  # noqa: F401 - first, since it limits the process to one core

# isort: split
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.released import FIRST_RELEASE, ROOT, python, versions

NOISE = 1.3  # the ratio by which timings vary between runs


def main() -> None:
    """Print each time under both versions."""
    script = ROOT / "benchmarks" / "projection_probe.py"
    with versions(FIRST_RELEASE) as sources, TemporaryDirectory() as folder:
        runs = [python(source, Path(folder, name), script) for name, source in sources.items()]
    before, after = (json.loads(run.output.splitlines()[-1]) for run in runs)
    slower = [work for work in before if after[work] > NOISE * before[work]]
    for work in before:
        verdict = "SLOWER" if work in slower else "no slower"
        print(f"{verdict}: {work}: {before[work]:.3f} s released, and {after[work]:.3f} s now")
    sys.exit(1 if slower else 0)


if __name__ == "__main__":
    main()
