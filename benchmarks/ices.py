"""A whole decision of the ICES rule against TMB's refit, and the time of a scan of F.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method.
"""

from benchmarks.timing import fastest, interleaved  # first, since it limits the process to one core

# isort: split

import argparse
import functools
import resource
import runpy
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import jaxmse
from benchmarks.state_space import tmb_case, with_tmb
from experiments.commands.fit.settings import plan_fit
from experiments.loading import load_study
from mse.loop.draws import replicate_draws
from mse.loop.running import follow
from mse.stochastic_points.simulation import scanned
from operating_models.engine.batching import stacked

EXAMPLES = Path(__file__).parents[1] / "examples"
DECISION_TARGET, MOST_GB = 25, 2
REPLICATES, REFITS = 64, 3


def decisions(data: Path) -> dict[str, bool]:
    """Of SAM's North Sea cod, with every step of the loop and a forecast of 1,000 draws."""
    path = data / "sam/ns_cod"
    plan = plan_fit(jaxmse.load_stock(path), "state-space", {})
    estimator, cases = plan.estimator, {}
    years = [
        stacked([estimator.without_years(plan.data.observations, count)[1]])
        for count in range(REFITS, -1, -1)
    ]
    for number in range(REFITS):
        batch = estimator.batch(years[number + 1])  # type: ignore[attr-defined]
        start = batch.near(estimator.fit_many(years[number]))[1]
        cases[str(number)] = tmb_case(batch, start, preconditioned=False)

    with TemporaryDirectory() as name:
        folder = Path(name)
        jaxmse.fit_stock(path, folder / "cod-fit", model="state-space", overrides={"draws": 1000})
        (study := folder / "study.toml").write_bytes((EXAMPLES / "ices-rule.toml").read_bytes())
        changes = {
            "grid": False,
            "rule.ftarget": 0.35,
            "rule.btrigger": 150_000,
            "forecast.draws": 1000,
        }
        changes = {f"procedures.tuned.{key}": value for key, value in changes.items()}
        changes["estimators.shortcut"] = False
        world, procedures = load_study(study, changes).jobs(1)[0].arguments[:2]
        pasts = replicate_draws(world.loop, REPLICATES, 1, "replicates")
        ours = [functools.partial(follow, world.loop, procedures["tuned"], pasts, {})]
        timings, peers = interleaved(ours, 1), []
        for framework in ("TMBad", "CppAD"):
            runs = with_tmb(cases, framework, folder).values()
            peers.append(np.mean([run["seconds"] for run in runs]))
            timings += interleaved(ours, 1)
    each = min(seconds for _, seconds in timings) / timings[0][0].assessed.sum()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"A decision takes {1000 * each:.1f} ms, and TMB's refit alone {min(peers):.3f} s.")
    return {
        f"a decision is {min(peers) / each:.0f} times as fast as TMB's refit": (
            min(peers) / each >= DECISION_TARGET
        ),
        f"the process needs {memory:.2f} GB": memory < MOST_GB,
    }


def scans(data: Path) -> dict[str, bool]:
    """Of saithe: 1,000 replicates of 200 years at 40 values of F, with the advice rule."""
    assessed = runpy.run_path(str(EXAMPLES / "north_sea_saithe.py"))["assessed"]
    scan, draws = jaxmse.LongRun(assessed(data / "ices/eqsim_saithe"), [3, 6]).inputs(200_000)
    scan = scan._replace(f=np.linspace(0, 1.2, 40))  # type: ignore[arg-type]
    print(f"A scan takes {fastest(functools.partial(scanned, scan, draws), 5)[1]:.3f} s.")
    return {}  # it has no target


def main() -> None:
    """Run the comparisons."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds `sam` and `ices`")
    parser.add_argument("--only", nargs="+", default=["decisions", "scans"])
    options = parser.parse_args()
    if not options.data.exists():
        print(f"{options.data} is absent, so this benchmark is skipped.")
        return
    parts = {"decisions": decisions, "scans": scans}
    checks = {k: holds for name in options.only for k, holds in parts[name](options.data).items()}
    for words, holds in checks.items():
        print(f"{'met' if holds else 'MISSED'}: {words}", flush=True)
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
