"""Whole commands against the last release, on the same core: Laplace studies, and a real fit.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method.
"""

from benchmarks import timing  # noqa: F401

# isort: split
import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.released import RELEASE, Run, jaxmse, versions

STUDIES = {"S1-laplace": ("estimability", 200), "C1-laplace": ("mismatch", 500)}
CHUNK, REPLICATE_TARGET, ESTIMATES_TARGET = 64, 3, 2
Row = tuple[str, float, float, float | None]  # the work, its seconds before and now, and a target


def studies(sources: dict[str, Path], folder: Path) -> Iterator[Row]:
    """Each scenario at its study's own size, with pilots, the restart sample and the report."""
    for scenario, (study, count) in STUDIES.items():
        command = "run", study, f"--only={scenario}", f"--replicates={count}", "--workers=1"
        for cache, target in (("empty", None), ("filled", REPLICATE_TARGET)):
            old, new = (
                jaxmse(source, folder / f"{name}-{scenario}", *command)
                for name, source in sources.items()
            )
            yield f"{count} of {scenario}, {cache} cache", old.seconds, new.seconds, target

        def later_replicate(run: Run, count: int = count) -> float:
            return (run.chunks[-1] - run.chunks[0]) / (count - CHUNK)

        label = f"one of {scenario}, after the first chunk"
        yield label, later_replicate(old), later_replicate(new), REPLICATE_TARGET


def estimates(sources: dict[str, Path], folder: Path, stock: Path) -> Row:
    """The time until `jaxmse fit` prints its estimates: the best of three with a filled cache."""
    rounds = [
        [jaxmse(source, folder / name, "fit", stock).printed for name, source in sources.items()]
        for _ in range(4)
    ]
    old, new = map(min, zip(*rounds[1:], strict=True))
    return f"the estimates of {stock.name}", old, new, ESTIMATES_TARGET


def main() -> None:
    """Print each row as it is measured."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stocks", type=Path, nargs="*", help="to fit")
    stocks, verdicts = parser.parse_args().stocks, []

    def show(work: str, old: float, new: float, target: float | None) -> None:
        verdicts.append(target is None or old / new >= target)
        verdict = (
            "" if target is None else f" (target {target}): {'met' if verdicts[-1] else 'MISSED'}"
        )
        print(
            f"{work}: {old:.3g} s and {new:.3g} s, a ratio of {old / new:.2f}{verdict}", flush=True
        )

    with versions(RELEASE) as sources, TemporaryDirectory() as folder:
        for stock in filter(Path.exists, stocks):
            show(*estimates(sources, Path(folder), stock.resolve()))
        for row in studies(sources, Path(folder)):
            show(*row)
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
