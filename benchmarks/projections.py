"""Stochastic projections of SEDAR 52's red snapper, against vectorised NumPy on the same core.

`docs/background/performance.md` gives the method.
"""

from benchmarks.timing import fastest  # first, since it limits the process to one core

# isort: split

import resource
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.commands.advise.settings import Advising
from experiments.commands.advise.sources import load_source
from mse import Forecast, f_at_spr, futures, recruitment_draws
from operating_models import RecruitmentVariation

AIMS, DRAWS = {"constant F": 1.5, "constant catch": 3}, 10_000
NUMPY_BATCHES = (250, 1000, 10_000)


def numpy_futures(
    forecast: Forecast, curve: Any, multipliers: np.ndarray, f: float | None, catch: float | None
) -> np.ndarray:
    """`[draw, year]` SSB. Draws are the last axis, and fleets are summed before the loop."""
    schedule, pattern = forecast.schedule, forecast.pattern
    killed, value = (
        np.einsum("f,yfga->yga", pattern, part)[..., None]
        for part in (schedule.killed, schedule.yield_value)
    )
    other = np.einsum("yf,yfga->yga", forecast.held, schedule.killed) + schedule.natural_mortality
    numbers = np.zeros((*other.shape[1:], len(multipliers)))
    numbers[:, 1:] = forecast.state.survivors[..., None]
    ssb, yields = np.empty((2, *multipliers.T.shape))
    rate = np.full(len(multipliers), 0.5) if f is None else np.array([f])
    for year, multiplier in enumerate(multipliers.T):
        flat = numbers.reshape(-1, len(multipliers))
        ssb[year] = schedule.fecundity[year].ravel() @ flat
        recruits = curve.alpha * ssb[year] / (1 + curve.beta * ssb[year]) * multiplier
        numbers[:, 0] = schedule.recruitment_share[year][:, None] * recruits
        while True:  # Newton's method from last year's F
            total = other[year][..., None] + killed[year] * rate
            survival = np.exp(-total)
            exposure = (1 - survival) / total
            if catch is None:
                yields[year] = f * (value[year] * exposure).ravel() @ flat
                break
            worth = value[year] * numbers
            each = np.einsum("gad,gad->d", worth, exposure)
            yields[year] = rate * each
            if np.abs(yields[year] / catch - 1).max() < 1e-12:
                break
            bend = np.einsum("gad,gad->d", worth, killed[year] * (survival - exposure) / total)
            rate = rate - (yields[year] - catch) / (each + rate * bend)
        numbers *= survival
        numbers[:, -2] += numbers[:, -1]
        numbers[:, 1:] = numbers[:, :-1]
    return ssb.T


def main(run: Path) -> None:
    """Print the times and their ratios."""
    source = load_source(run, Advising())
    known = source.data.conditioned
    assert known is not None
    forecast = source.assumptions.forecast(
        known.model, source.data.history(), interim_catch={}, interim_f={}
    )
    multipliers = recruitment_draws(
        RecruitmentVariation(known.recruitment_sd), forecast.years, DRAWS
    )
    f = float(f_at_spr(forecast, 0.26).level)
    dynamics: Any = known.model.dynamics(forecast.unfished)
    peer = partial(numpy_futures, *jax.device_get((forecast, dynamics.curve)))
    policies: dict[str, dict[str, Any]] = {
        "constant F": {"f": f, "catch": None},
        "constant catch": {"f": None, "catch": 0.8 * float(forecast.equilibrium(f).directed_yield)},
    }
    rows = {}
    for name, policy in policies.items():
        ours, seconds = fastest(partial(futures, forecast, multipliers, **policy), repeats=2)

        def batched(size: int, policy: dict[str, Any] = policy) -> np.ndarray:
            return np.vstack(
                [peer(part, **policy) for part in np.split(multipliers, DRAWS // size)]
            )

        theirs, peer_seconds = min(
            (fastest(partial(batched, size), repeats=1) for size in NUMPY_BATCHES),
            key=lambda timing: timing[1],
        )
        rows[name] = (
            seconds,
            peer_seconds,
            peer_seconds / seconds,
            np.abs(ours.ssb / theirs - 1).max(),
        )
    columns = ["jaxmse (s)", "NumPy (s)", "times NumPy", "largest relative gap"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    print(f"\n{DRAWS:,} projections of {len(forecast.years)} years, one core")
    print(table.to_string(float_format="{:.3g}".format))
    print(f"Largest memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    for label, ratio in table["times NumPy"].items():
        verdict = "met" if ratio >= AIMS[label] else "MISSED"
        print(f"{verdict}: {label} {ratio:.1f} times NumPy (aim {AIMS[label]})")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if folder.exists():
        main(folder)
    else:
        print(f"Projections are skipped, since {folder} is absent.")
