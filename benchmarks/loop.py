"""The cost of an assessment in the closed loop, against that of a fit in `mismatch`.

`docs/background/performance.md` gives the method.
"""

from benchmarks.timing import fastest, timed  # first, since it limits the process to one core
from estimators.models import settings_class

# isort: split

from functools import partial
from typing import Any

from estimators import fit_many
from experiments.kinds.simulation.replicates import prepare
from experiments.loading import load_study, locate
from mse import ClosedLoop, Procedure, Rule, YearlyError
from mse.loop.draws import replicate_draws
from mse.loop.running import follow, pilot_starts

SEED, YEARS = 1, 30
FITTED, MOST_COST = 128, 2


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
    starts, pasts = (
        pilot_starts(loop, procedure, SEED),
        replicate_draws(loop, FITTED, SEED, "replicates"),
    )
    run, in_loop = timed(partial(follow, loop, procedure, pasts, starts))
    count = run.assessed.sum() - run.fallback.sum()
    each, plain = 1000 * in_loop / count, 1000 * seconds / alone.converged.sum()
    print(
        f"{name}: {each:.1f} ms an assessment in the loop ({count} of {run.assessed.sum()} "
        f"converged), and {plain:.1f} ms a fit in mismatch"
    )
    return float(each / plain)


def main() -> None:
    """Print the times and their ratios."""
    for name in ("C1", "C4"):
        verdict = "met" if (ratio := fits(name)) <= MOST_COST else "MISSED"
        print(f"{verdict}: {name} costs {ratio:.2f} times as much in the loop (target {MOST_COST})")


if __name__ == "__main__":
    main()
