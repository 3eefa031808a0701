"""The wait for a first answer, against the first release on the same core.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method.
"""

from benchmarks import timing  # noqa: F401

# isort: split
import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxmse as jm
from benchmarks.released import FIRST_RELEASE, ROOT, Run, jaxmse, python, versions

Sources = dict[str, Path]


class Row(NamedTuple):
    """Seconds before and after. The `target` is the least ratio of the first to the second."""

    work: str
    before: float
    after: float
    target: float
    memory: str = ""


def fits(sources: Sources, folder: Path, stocks: list[Path]) -> Iterator[Row]:
    """`jaxmse fit` with an empty cache, and again with the one that it filled."""
    for number, stock in enumerate(stocks):
        if not stock.exists():
            print(f"{stock} is absent, so is skipped.")
            continue
        for cache, target in (("empty", 3), ("filled", 2)):
            runs = [
                jaxmse(source, folder / f"{name}-{number}", "fit", stock.resolve())
                for name, source in sources.items()
            ]
            label = f"fit {stock.parent.name}/{stock.name}, {cache} cache"
            yield Row(label, runs[0].seconds, runs[1].seconds, target, _memory(runs))


def indices(sources: Sources, folder: Path, _: list[Path]) -> Iterator[Row]:
    """This version alone, with an empty cache."""
    runs = []
    for count in (5, 50):
        jm.import_stock(_surveyed(count), folder / f"{count}-indices")
        runs.append(jaxmse(ROOT, folder / f"cache-{count}", "fit", folder / f"{count}-indices"))
    yield Row(
        "fit with 5 indices, then 50", runs[0].seconds, runs[1].seconds, 1 / 1.3, _memory(runs)
    )


def chunk(sources: Sources, folder: Path, _: list[Path]) -> Iterator[Row]:
    """Until the first 64 replicates of C1 are saved."""
    command = "run", "mismatch", "--only=C1", "--replicates=64", "--workers=1"
    runs = [jaxmse(source, folder / name, *command) for name, source in sources.items()]
    label = "first chunk of mismatch, empty cache"
    yield Row(label, runs[0].chunks[0], runs[1].chunks[0], 2, _memory(runs))


def compiling(sources: Sources, folder: Path, _: list[Path]) -> Iterator[Row]:
    """Tracing included."""
    for work, label in (("laplace", "compiling a Laplace fit"), ("nuts", "compiling NUTS")):
        script = ROOT / "benchmarks" / "compile_probe.py"
        runs = [python(source, folder / name, script, work) for name, source in sources.items()]
        before, after = (float(run.output.split()[-1]) for run in runs)
        yield Row(label, before, after, 3, _memory(runs))


def _surveyed(count: int) -> jm.StockData:
    """40 years of ten ages, with five surveys that each give an index of one age or of all ten."""
    years, ages, generator = range(1981, 2021), np.arange(1, 11), np.random.default_rng(1)
    chosen = [
        (survey, age) for survey in range(5) for age in ages if count == 50 or age == survey + 1
    ]
    stock = jm.Stock(
        years=years,
        ages=ages,
        natural_mortality=0.2,
        weight=(1 - np.exp(-0.25 * ages)) ** 3,
        maturity=1 / (1 + np.exp(4 - ages)),
        fleets=[jm.Fleet("trawl", 1 / (1 + np.exp(3 - ages)))],
        surveys=[
            jm.Survey(f"survey {survey} age {age}", 1.0 * (ages == age), timing=0.1 + survey / 5)
            for survey, age in chosen
        ],
    )
    monitoring = jm.Monitoring(
        [
            jm.IndexSampling(name, years[generator.integers(12) :], 0.3)
            for name in stock.survey_names
        ],
        [jm.AgeSampling("trawl", years, stock.ages, 0.1)],
    )
    fishing = np.interp(range(40), [0, 25, 39], [0.1, 0.6, 0.2])[:, None]
    truth = jm.InstantaneousModel(1000, steepness=0.75), monitoring, jm.RecruitmentVariation(0.5)
    data = jm.select(jm.Simulator(stock, *truth, fishing_mortality=fishing).replicates(1)[1], 0)
    catch = pd.DataFrame(data.catch, years, stock.fleet_names)
    return jm.StockData(stock, catch, data.indices, "Simulated.", (), data.compositions)


def _memory(runs: list[Run]) -> str:
    return " and ".join(f"{run.megabytes:.0f}" for run in runs) + " MB"


def main() -> None:
    """Print each row as it is measured."""
    parts = {part.__name__: part for part in (fits, indices, chunk, compiling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stocks", type=Path, nargs="*", help="to fit")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options, verdicts = parser.parse_args(), []
    with versions(FIRST_RELEASE) as sources:
        for name in options.only:
            with TemporaryDirectory() as folder:
                for row in parts[name](sources, Path(folder), options.stocks):
                    verdicts.append((ratio := row.before / row.after) >= row.target)
                    print(
                        f"{'met' if verdicts[-1] else 'MISSED'}: {row.work}: {row.before:.1f} s "
                        f"and {row.after:.1f} s, a ratio of {ratio:.2f} (target {row.target:.2g}); "
                        f"{row.memory}",
                        flush=True,
                    )
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
