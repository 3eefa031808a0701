"""Time per converged fit, against TMB on the same data, start and core.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method.
"""

from benchmarks.timing import timed  # first, since it limits the process to one core

# isort: split

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from benchmarks.problems import mismatch_scenario
from benchmarks.tmb_peer import fit_with_tmb
from estimators import Fit, JaxoptLBFGSB, fit_many, warm_start
from experiments.kinds.simulation.replicates import prepare, run_chunk
from experiments.running.jobs import chunked
from experiments.running.runner import LARGE_CPU_CHUNK, LARGE_STUDY
from operating_models import select

SEED = 1
AGREEMENT = 1e-4
USUAL_TARGET = 300
PRECONDITIONED_TARGET = 15
_TMB_ROWS = {
    "usual": "TMB, nlminb as usually run",
    "preconditioned_nlminb": "TMB, preconditioned nlminb",
    "preconditioned_lbfgsb": "TMB, preconditioned L-BFGS-B",
}


def compare(ages: int, options: argparse.Namespace, folder: Path) -> bool:
    """Print one problem's table, and return whether it meets the targets."""
    scenario = mismatch_scenario(options.scenario, ages, folder / f"study-{ages}")
    estimator, count = scenario.estimator, options.replicates
    _, first_seconds = timed(lambda: run_chunk(scenario, SEED, range(1)))
    prepared = prepare(scenario, SEED)
    start, simulator = prepared.start, prepared.simulator
    assert start is not None
    _, pilots = simulator.replicates(scenario.settings["estimator"]["pilots"], stream="pilots")
    _, pilot_seconds = timed(lambda: warm_start(estimator, pilots))

    def as_in_a_study() -> float:
        """Return the seconds for `count` replicates of a large study, with its restart sample."""
        jobs = chunked(run_chunk, {"": (scenario, SEED)}, LARGE_STUDY, LARGE_CPU_CHUNK)
        return (
            timed(lambda: [job.function(*job.arguments) for job in jobs])[1] * count / LARGE_STUDY
        )

    _, data = simulator.replicates(count, seed=SEED)
    # jaxmse is timed before, between and after TMB's runs, since the machine's speed drifts.
    peers, times, study_times = [], [], []
    for framework in [None, *options.frameworks]:
        if framework:
            peers.append(fit_with_tmb(estimator, data, start, folder, options.usual, framework))
        for _ in range(3):
            fits, seconds = timed(lambda: fit_many(estimator, data, start))
            times.append(seconds)
        study_times.append(as_in_a_study())
    seconds, chunk_seconds = np.median(times), np.median(study_times)
    runs = {
        "jaxmse": _outcome(fits, seconds),
        "jaxmse, a whole replicate": _outcome(fits, chunk_seconds),
    }
    if options.jaxopt:
        other = eqx.tree_at(lambda settings: settings.optimiser, estimator, JaxoptLBFGSB())
        fit_many(other, select(data, [0]), start)
        runs["jaxmse with jaxopt's L-BFGS-B"] = _outcome(
            *timed(lambda: fit_many(other, data, start))
        )
    for key, label in _TMB_ROWS.items():
        runs[label] = min((peer[key] for peer in peers), key=lambda run: run["seconds"])

    table = pd.DataFrame({label: _row(run, fits) for label, run in runs.items()}).T
    table["times jaxmse"] = table["ms per fit"] / table.loc["jaxmse", "ms per fit"]
    usual, *preconditioned = table.loc[list(_TMB_ROWS.values()), "times jaxmse"]
    usual /= table["times jaxmse"].iloc[1]
    gap = table["largest gap in minimum"].max()
    checks = {
        f"minima agree to {gap:.1g} (target {AGREEMENT:g})": gap <= AGREEMENT,
        f"a whole replicate is {usual:.0f} times TMB as usually run (target {USUAL_TARGET})": usual
        >= USUAL_TARGET,
        f"{min(preconditioned):.1f} times the faster preconditioned TMB "
        f"(target {PRECONDITIONED_TARGET})": min(preconditioned) >= PRECONDITIONED_TARGET,
    }
    print(f"\n{scenario.name}, {ages} ages, {start.vector.size} parameters, one core")
    print(table.to_string(float_format="{:.4g}".format))
    print(
        f"Each TMB {peers[0]['version']} row is the faster of {' and '.join(options.frameworks)}.\n"
        f"Not counted: jaxmse compiled for {first_seconds - pilot_seconds:.0f} s and fitted its "
        f"pilots in {pilot_seconds:.1f} s. TMB took {min(p['setup_seconds'] for p in peers):.1f} s "
        "to tape and, the first time, to compile."
    )
    for words, holds in checks.items():
        print(f"{'met' if holds else 'MISSED'}: {words}", flush=True)
    return all(checks.values())


def _outcome(fits: Fit, seconds: float) -> dict[str, Any]:
    """Return a timed batch of fits in the form in which TMB's are read."""
    names = ("objective", "converged", "evaluations")
    return {"seconds": seconds, **{name: getattr(fits, name) for name in names}}


def _row(run: dict[str, Any], reference: Fit) -> dict[str, float]:
    """Return one method's row of the table.

    A fit that reaches the reference minimum counts as converged, whatever its optimiser says.
    """
    objective = np.array(run["objective"], dtype=float)
    gaps = np.abs(objective - reference.objective[: len(objective)])
    converged = np.array(run["converged"]) | (gaps <= AGREEMENT)
    return {
        "fits": len(objective),
        "converged": converged.sum(),
        "gradients": np.nanmedian(np.array(run["evaluations"], dtype=float)),
        "largest gap in minimum": gaps[converged].max(),
        "ms per fit": 1000 * run["seconds"] / converged.sum(),
    }


def main() -> None:
    """Run the comparison at each number of ages."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ages", type=int, nargs="+", default=[16, 51])
    parser.add_argument("--scenario", default="C1")
    parser.add_argument("--replicates", type=int, default=192)
    parser.add_argument("--usual", type=int, default=16, help="how many of them plain nlminb fits")
    parser.add_argument("--frameworks", nargs="+", default=["TMBad", "CppAD"], help="of TMB")
    parser.add_argument("--jaxopt", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        verdicts = [compare(ages, options, Path(folder)) for ages in options.ages]
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
