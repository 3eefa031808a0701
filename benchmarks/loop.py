"""The closed loop: its fits against those of `mismatch`, and its rules against NumPy.

`docs/background/performance.md` gives the method.
"""

from benchmarks.timing import fastest, timed  # first, since it limits the process to one core
from estimators.models import settings_class

# isort: split

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import numpy_loop as peer
from estimators import fit_many
from experiments.kinds.simulation.replicates import prepare
from experiments.loading import load_study, locate
from experiments.studies.truths import at_shared_f
from mse import ClosedLoop, PerfectInformation, Procedure, Rule, YearlyError
from mse.loop.past import pasts_of
from mse.loop.running import follow, pilot_starts
from operating_models import select

SEED, YEARS = 1, 30
FITTED, RULED = 128, 10_000
MOST_COST, LEAST_SPEED = 2, 3
NUMPY_BATCHES = (500, 2000, 10_000)


def _scenario(name: str) -> Any:
    return load_study(locate("mismatch"), only=[name]).jobs(1)[0].arguments[0]


def _loop(simulator: Any) -> ClosedLoop:
    errors = {"implementation": YearlyError(0.1), "bycatch_effort": YearlyError(0.2, 0.5)}
    return ClosedLoop(simulator, YEARS, **errors)


def fits(name: str) -> float:
    """The cost of an assessment in the loop, with all that goes with it, over that of a fit."""
    scenario = _scenario(name)
    prepared, settings = prepare(scenario, SEED), scenario.settings["estimator"]
    data = prepared.simulator.replicates(FITTED, seed=SEED)[1]
    alone, seconds = fastest(partial(fit_many, scenario.estimator, data, prepared.start), 1)
    loop = _loop(prepared.simulator)
    estimator = settings_class(settings["model"])(**settings).build(loop.stock)
    procedure = Procedure(Rule("40-10"), estimator, interval=3, management_lag=1)
    starts, pasts = pilot_starts(loop, procedure, SEED), pasts_of(loop, FITTED, SEED, "replicates")
    run, in_loop = timed(partial(follow, loop, procedure, pasts, starts))
    count = run.assessed.sum() - run.fallback.sum()
    each, plain = 1000 * in_loop / count, 1000 * seconds / alone.converged.sum()
    print(
        f"{name}: {each:.1f} ms an assessment in the loop ({count} of {run.assessed.sum()} "
        f"converged), and {plain:.1f} ms a fit in mismatch"
    )
    return float(each / plain)


def rules() -> pd.Series:
    """How many times faster than NumPy each is."""
    loop = _loop(at_shared_f(_scenario("C4").simulator)[0])
    pasts = pasts_of(loop, RULED, SEED, "replicates")._replace(record=None)
    stick = Rule("hockey-stick", f=peer.F, limit=peer.LIMIT, trigger=peer.TRIGGER)
    procedures = {
        "constant catch": Procedure(Rule("constant-catch", catch=peer.CATCH)),
        "index slope": Procedure(Rule("index-slope", index=peer.SURVEY, years=peer.SLOPE_YEARS)),
        "hockey stick, perfect information": Procedure(stick, PerfectInformation()),
    }
    theirs, rows = peer.NumpyLoop(loop), {}
    for name, procedure in procedures.items():
        ours, seconds = fastest(partial(follow, loop, procedure, pasts, {}))
        timings = []
        for size in NUMPY_BATCHES:
            parts = [select(pasts, slice(first, first + size)) for first in range(0, RULED, size)]
            timings.append(fastest(lambda name=name, parts=parts: [theirs(name, p) for p in parts]))
        found, peer_seconds = min(timings, key=lambda timing: timing[1])
        gap = max(
            np.abs(np.vstack([part[key] for part in found]) - getattr(ours, key)).max()
            / getattr(ours, key).mean()
            for key in found[0]
        )
        rows[name] = seconds, peer_seconds, peer_seconds / seconds, gap
    columns = ["jaxmse (s)", "NumPy (s)", "times NumPy", "largest relative gap"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    print(f"\n{RULED:,} replicates of {YEARS} yearly decisions, one core")
    print(table.to_string(float_format="{:.3g}".format))
    return table["times NumPy"]


def main() -> None:
    """Print the times and their ratios."""
    for name, ratio in rules().items():
        verdict = "met" if ratio >= LEAST_SPEED else "MISSED"
        print(f"{verdict}: {name} {ratio:.1f} times NumPy (target {LEAST_SPEED})")
    for name in () if "--rules" in sys.argv else ("C1", "C4"):
        verdict = "met" if (ratio := fits(name)) <= MOST_COST else "MISSED"
        print(f"{verdict}: {name} costs {ratio:.2f} times as much in the loop (target {MOST_COST})")


if __name__ == "__main__":
    main()
