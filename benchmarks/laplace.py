"""Time per Laplace fit, against TMB on the same data, start and core.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method.
"""

from benchmarks.timing import timed  # first, since it limits the process to one core

# isort: split

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks.problems import mismatch_scenario
from benchmarks.tmb_peer import fit_with_tmb
from estimators import CatchAtAge, Fit, fit_many
from estimators.smooth.hessians import exact_hessian
from experiments.kinds.simulation.replicates import prepare
from operating_models import Observations, select

SEED = 1
AGREEMENT = 1e-4
TARGET, USUAL_TARGET = 10, 500


def compare(options: argparse.Namespace, folder: Path) -> bool:
    """Print the table, and return whether it meets the targets."""
    scenario = mismatch_scenario("C1", options.ages, folder / "study", method="laplace")
    estimator = scenario.estimator
    assert isinstance(estimator, CatchAtAge)
    prepared, setup_seconds = timed(lambda: prepare(scenario, SEED))
    start = prepared.start
    assert start is not None
    _, data = prepared.simulator.replicates(options.replicates, seed=SEED)
    data = select(data, slice(options.replicates))
    measuring = eqx.tree_at(lambda old: old.measure_curvature, estimator, np.asarray(True))
    _, seconds = timed(lambda: fit_many(estimator, data, start))
    fits, measured_seconds = timed(lambda: fit_many(measuring, data, start))

    shared = select(data, slice(options.tmb))
    peers = {
        framework: fit_with_tmb(estimator, shared, start, folder, options.usual, framework)
        for framework in options.frameworks
    }
    count = fits.converged.sum()
    rows = {
        "jaxmse": _row(fits, [seconds / count] * count, fits.evaluations, fits.objective),
        "jaxmse, with curvature": _row(
            fits, [measured_seconds / count] * count, fits.evaluations, fits.objective
        ),
    }
    for framework, peer in peers.items():
        for method in ("usual", "preconditioned"):
            run = peer[method]
            times = {"": run["seconds"]}
            if method == "preconditioned":
                times[", with curvature"] = np.add(run["seconds"], run["error_seconds"])
            for suffix, values in times.items():
                rows[f"TMB {framework}, {method}{suffix}"] = _row(
                    fits, values, run["evaluations"], run["objective"]
                )
    table = pd.DataFrame(rows).T
    with_curvature = table.index.str.endswith("curvature")
    ours = np.where(with_curvature, *table["ms per fit"].iloc[[1, 0]])
    table["times jaxmse"] = table["ms per fit"] / ours

    peer = next(iter(peers.values()))
    moved, errors = _differences(measuring, shared, fits, start.vector, peer["preconditioned"])
    gap, ratio = table["largest gap in minimum"].max(), table["times jaxmse"].iloc[2:].min()
    usual = table["times jaxmse"][table.index.str.endswith("usual")].min()
    checks = {
        f"{usual:.0f} times TMB as usually run (target {USUAL_TARGET})": usual >= USUAL_TARGET,
        f"minima agree to {gap:.1g} (target {AGREEMENT:g})": gap <= AGREEMENT,
        f"{ratio:.0f} times the fastest TMB (target {TARGET})": ratio >= TARGET,
    }
    print(f"\nC1 by Laplace, {options.ages} ages, {start.vector.size} parameters, one core")
    print(table.to_string(float_format="{:.4g}".format))
    print(
        f"Estimates differ from those of TMB {peer['version']} by at most {moved:.1g} standard "
        f"errors, and standard errors by at most {errors:.2%}.\n"
        f"Not counted: jaxmse took {setup_seconds:.0f} s to compile and fit its pilots, and TMB "
        f"{min(each['setup_seconds'] for each in peers.values()):.0f} s to compile and tape."
    )
    for words, holds in checks.items():
        print(f"{'met' if holds else 'MISSED'}: {words}", flush=True)
    return all(checks.values())


def _row(
    reference: Fit, seconds: ArrayLike, evaluations: ArrayLike, objective: Sequence[float]
) -> dict[str, float]:
    """Return one method's row of the table, with its minima compared with the `reference`."""
    gaps = np.abs(np.array(objective, float) - reference.objective[: len(objective)])
    return {
        "fits": len(objective),
        "gradients": np.median(evaluations),
        "largest gap in minimum": gaps.max(),
        "ms per fit": 1000 * np.mean(seconds),
    }


def _differences(
    estimator: CatchAtAge, data: Observations, fits: Fit, start: np.ndarray, peer: dict[str, Any]
) -> tuple[float, float]:
    """Return the largest differences in the outer parameters and in their standard errors."""
    moved, errors = [], []
    for number, (theirs, their_errors) in enumerate(
        zip(peer["estimates"], peer["errors"], strict=True)
    ):
        observations, fitted = select((data, select(fits, slice(len(data.catch)))), number)
        if fitted.on_bound.any():
            continue
        outer = estimator.outer_places(observations)
        hessian, _, scale = exact_hessian(estimator, observations, fitted)
        ours = (np.sqrt(np.diag(np.linalg.inv(hessian))) * scale)[outer]
        units = np.where(np.array(fitted.names)[outer] == "Md0", np.exp(-start[0]), 1.0)
        moved.append(np.abs(units * theirs - fitted.vector[outer]) / ours)
        errors.append(np.abs(units * their_errors / ours - 1))
    return float(np.max(moved)), float(np.max(errors))


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ages", type=int, default=16)
    parser.add_argument("--replicates", type=int, default=32)
    parser.add_argument("--tmb", type=int, default=6, help="how many of them TMB fits")
    parser.add_argument("--usual", type=int, default=3, help="and how many unpreconditioned")
    parser.add_argument("--frameworks", nargs="+", default=["TMBad", "CppAD"], help="of TMB")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if compare(parser.parse_args(), Path(folder)) else 1)


if __name__ == "__main__":
    main()
