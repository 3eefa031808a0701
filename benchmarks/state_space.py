"""The state-space model on North Sea cod, against TMB on the same data and core.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method.
"""

from benchmarks.timing import interleaved  # first, since it limits the process to one core

# isort: split

import argparse
import dataclasses
import itertools
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks.released import FIRST_RELEASE, jaxmse, versions
from estimators import StateSpace
from estimators.markov.search import Start
from estimators.state_space.fitting import Batch, search
from experiments.commands.fit.settings import plan_fit
from operating_models import AgeComposition, Index, Observations, load_stock, select
from operating_models.engine.batching import repeated, stacked

_SOURCES = Path(__file__).parent / "tmb"
AGREEMENT, COLD_TARGET, REFIT_TARGET, MOST_GROWTH = 1e-4, 8, 30, 12
REFITS, BATCH, LONGER = 5, 32, 10


def tmb_case(batch: Batch, start: Start, *, preconditioned: bool) -> dict[str, Any]:
    """Return what TMB needs to fit the first data set of a batch, from the same start."""
    design, (data, start) = batch.layout.design, select((batch.data, start), 0)
    columns, (years, places) = design.columns, np.nonzero(data.is_observed)
    constants = {
        "mortality": design.mortality[: data.year_count],
        "f_state": design.f_state,
        "f_keys": design.f_keys,
        "process_keys": design.process_keys,
        "log_observed": data.logs[years, places],
        "year": years,
        "age": columns.age[places],
        "is_catch": (places < design.age_count).astype(int),
        "timing": columns.timing[places],
        "level_key": columns.level_key[years, places],
        "sd_key": columns.sd_key[years, places],
    }
    case = {"data": constants, "theta": start.parameters, "states": start.states[: data.year_count]}
    return case | ({"curvature": start.curvature} if preconditioned else {})


def with_tmb(cases: dict[str, Any], framework: str, folder: Path) -> dict[str, Any]:
    """Return the time, objective and gradients of the quickest of three TMB fits of each case."""
    if shutil.which("Rscript") is None:
        raise SystemExit(
            "This benchmark needs R. On Debian: apt install r-cran-tmb r-cran-jsonlite"
        )
    model = shutil.copy(_SOURCES / "state_space.cpp", folder / f"state_space_{framework}.cpp")
    given, returned = folder / "input.json", folder / "output.json"
    problem = {"cases": cases, "framework": framework, "repeats": 3}
    given.write_text(json.dumps(problem, default=lambda array: np.asarray(array).tolist()))
    command = ["Rscript", *map(str, (_SOURCES / "state_space.R", model, given, returned))]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode:
        raise SystemExit(f"TMB failed:\n{run.stderr[-3000:]}")
    return json.loads(returned.read_text())["cases"]


def fits(estimator: StateSpace, data: Observations, frameworks: list[str]) -> dict[str, bool]:
    """Time fits from cold, and refits as each last year arrives. Return which targets are met."""
    whole = stacked([data])
    years = [stacked([estimator.without_years(data, k)[1]]) for k in range(REFITS + 1, -1, -1)]
    chain = [estimator.fit_many(years[0])]
    for earlier, later in itertools.pairwise(years):
        chain.append(estimator.refit(later, None, (earlier, chain[-1])))
    steps = list(zip(years[2:], years[1:], chain[1:], strict=False))

    def refits(count: int) -> Callable[[], object]:
        batches = [repeated(select(step, 0), count) for step in steps]
        return lambda: [estimator.refit(new, None, (old, fit)) for new, old, fit in batches]

    batch = estimator.batch(whole)
    cases = {
        "cold, SAM's start": tmb_case(batch, batch.cold(like_sam=True)[1], preconditioned=False),
        "cold, same start": tmb_case(batch, batch.cold()[1], preconditioned=False),
        "cold, same start and curvature": tmb_case(batch, batch.cold()[1], preconditioned=True),
    }
    for number, (new, _, fit) in enumerate(steps):
        batch = estimator.batch(new)
        for name, flag in (("same start", False), ("same start and curvature", True)):
            cases[f"refit, {name}|{number}"] = tmb_case(
                batch, batch.near(fit)[1], preconditioned=flag
            )

    ours = [lambda: estimator.fit_many(whole), refits(1), refits(BATCH)]
    timings, peers = [interleaved(ours, 5)], {}
    with TemporaryDirectory() as folder:
        for framework in frameworks:
            peers[framework] = with_tmb(cases, framework, Path(folder))
            timings.append(interleaved(ours, 5))
    (cold, alone, _), seconds = zip(*timings[0], strict=True)
    seconds = np.min([[run[1] for run in turn] for turn in timings], axis=0)
    seconds = seconds / [1, REFITS, REFITS * BATCH]
    gradients = np.mean([fit.evaluations for fit in alone])
    rows = [
        {"method": "cold, jaxmse", "seconds": seconds[0], "gradients": cold.evaluations[0]},
        {"method": "refit, jaxmse alone", "seconds": seconds[1], "gradients": gradients},
        {"method": f"refit, jaxmse in {BATCH}s", "seconds": seconds[2], "gradients": gradients},
    ]
    for framework, runs in peers.items():
        for name, run in runs.items():
            label, _, number = name.partition("|")
            minimum = (alone[int(number)] if number else cold).objective[0]
            gap = abs(run.pop("objective") - minimum)
            rows.append({"method": f"{label}, TMB", "framework": framework, "gap": gap} | run)
    table = pd.DataFrame(rows).fillna({"framework": ""}).groupby(["method", "framework"]).mean()
    is_cold = table.index.get_level_values(0).str.startswith("cold")
    table["ratio"] = table.seconds / np.where(is_cold, seconds[0], seconds[2])
    table["ratio alone"] = table.seconds / np.where(is_cold, seconds[0], seconds[1])
    print(table.to_string(float_format="{:.3g}".format))
    least = table.ratio.groupby("method").min()
    return {
        f"minima agree to {AGREEMENT:g}": max(row.get("gap", 0) for row in rows) < AGREEMENT,
        f"{COLD_TARGET} times TMB from cold": least["cold, same start, TMB"] >= COLD_TARGET,
        f"{REFIT_TARGET} times TMB in a refit": least["refit, same start, TMB"] >= REFIT_TARGET,
    }


def growth(estimator: StateSpace, data: Observations) -> dict[str, bool]:
    """Time a gradient for the stock, and with its years repeated. Return if the target is met."""
    stock, count = estimator.stock, len(estimator.stock.years)
    years = range(stock.years[0], stock.years[0] + LONGER * count)
    tiled = jax.tree.map(
        lambda leaf: np.tile(leaf, (LONGER, 1, 1)) if np.ndim(leaf) > 1 else leaf, stock
    )

    def longer(series: Index | AgeComposition, values: np.ndarray) -> np.ndarray:
        spread = np.full((count, *values.shape[1:]), np.nan)
        spread[np.isin(stock.years, series.years)] = values
        return np.concatenate([spread] * LONGER)

    repeating = Observations(
        np.tile(data.catch, (LONGER, 1)),
        [Index(index.survey, years[0], longer(index, index.values)) for index in data.indices],
        [
            AgeComposition(ages.source, years[0], ages.first_age, longer(ages, ages.proportions))
            for ages in data.compositions
        ],
    )
    options = estimator.options.model_dump(exclude_unset=True)
    long = StateSpace(dataclasses.replace(tiled, years=years), **options)

    def gradients(model: StateSpace, observations: Observations) -> Callable[[], object]:
        batch = model.batch(repeated(observations, BATCH))
        fitted = repeated(select(model.fit_many(stacked([observations])), 0), BATCH)
        box, start = batch.near(fitted)
        once = start._replace(budget=np.ones(BATCH, int))
        return lambda: search(batch.layout.design, batch.data, box, once)

    runs = interleaved([gradients(estimator, data), gradients(long, repeating)], 7)
    short, slow = (1000 * seconds / BATCH for _, seconds in runs)
    print(f"A gradient takes {short:.2f} ms in {count} years, and {slow:.2f} ms in {len(years)}.")
    return {
        f"ten times the years cost {slow / short:.1f} times as much": slow / short <= MOST_GROWTH
    }


def command(path: Path) -> dict[str, bool]:
    """Time `jaxmse fit` against the release's conventional fit. Return which targets are met."""
    with versions(FIRST_RELEASE) as sources, TemporaryDirectory() as folder:
        before = jaxmse(sources["released"], Path(folder, "old"), "fit", path).seconds
        arguments = sources["now"], Path(folder, "new"), "fit", path, "--model=state-space"
        empty, filled = (jaxmse(*arguments).seconds for _ in range(2))
    print(f"The command takes {empty:.1f} s, then {filled:.1f} s. The release took {before:.1f} s.")
    return {
        "no slower than the release with an empty cache": empty <= before,
        "a third of that with a filled one": filled <= before / 3,
    }


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stock", type=Path, help="SAM's folder for North Sea cod")
    parser.add_argument("--frameworks", nargs="+", default=["TMBad", "CppAD"], help="of TMB")
    parser.add_argument("--only", nargs="+", default=["fits", "growth", "command"])
    options = parser.parse_args()
    if not options.stock.exists():
        print(f"{options.stock} is absent, so this benchmark is skipped.")
        return
    plan = plan_fit(load_stock(options.stock), "state-space", {})
    estimator, data = plan.estimator, plan.data.observations
    timed = {
        "fits": lambda: fits(estimator, data, options.frameworks),
        "growth": lambda: growth(estimator, data),
        "command": lambda: command(options.stock.resolve()),
    }
    checks = {words: holds for name in options.only for words, holds in timed[name]().items()}
    for words, holds in checks.items():
        print(f"{'met' if holds else 'MISSED'}: {words}", flush=True)
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
