"""One catch-at-age gradient against plain C loops, and its share of a fit's time.

Exits with 1 if the gradients differ. `docs/background/performance.md` gives the method.
"""

from benchmarks.timing import interleaved  # first, since it limits the process to one core

# isort: split

import ctypes
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from benchmarks.problems import mismatch_scenario
from estimators import CatchAtAge, LogNormal, fit_many
from estimators.catch_at_age.objective import CatchAtAgeObjective
from estimators.likelihoods import PRIOR_OBSERVATIONS, VARIANCE_FLOOR
from experiments.kinds.simulation.replicates import prepare
from operating_models import Observations, select
from operating_models.engine.compiling import compiled
from operating_models.observation.index import survey_weights

REPEATS, AGREEMENT = 200, 1e-9
BUILDS = {"C, -O2": "-O2", "C, -O3 -march=native -ffast-math": "-O3 -march=native -ffast-math"}
Evaluation = tuple[float | jax.Array, np.ndarray | jax.Array]  # the objective and its gradient


def in_jaxmse(
    estimator: CatchAtAge, data: Observations, vector: np.ndarray
) -> Callable[[], Evaluation]:
    """Return a function that repeats the value and gradient in compiled code, as in fits."""

    @compiled
    def repeat(
        estimator: CatchAtAge, data: Observations, vector: jax.Array, step: jax.Array
    ) -> Evaluation:
        function = jax.value_and_grad(CatchAtAgeObjective(estimator, data))

        def again(_: int, last: Evaluation) -> Evaluation:
            return function(vector + step * last[1])  # a step of zero, which XLA cannot know

        return jax.lax.fori_loop(0, REPEATS, again, (0.0, vector))

    return lambda: jax.device_get(repeat(estimator, data, vector, np.zeros(())))


def in_c(
    estimator: CatchAtAge, data: Observations, vector: np.ndarray, flags: str, folder: Path
) -> Callable[[], Evaluation]:
    """Return a function that repeats the gradient in C, compiled with `flags` for these sizes."""
    stock = estimator.stock
    axes = stock.years, stock.ages, stock.fleets, data.indices, data.compositions
    names = "YEARS", "AGES", "FLEETS", "INDICES", "COMPOSITIONS"
    sizes = [f"-D{name}={len(axis)}" for name, axis in zip(names, axes, strict=True)]
    source, built = Path(__file__).with_suffix(".c"), folder / f"gradient{len(flags)}"
    compiler = os.environ.get("CC", "cc")
    # Linked without the flags, since -ffast-math would then change the whole process's arithmetic.
    subprocess.run(
        [compiler, *flags.split(), *sizes, "-fPIC", "-c", source, "-o", built], check=True
    )
    subprocess.run([compiler, "-shared", built, "-o", f"{built}.so", "-lm"], check=True)
    repeat = ctypes.CDLL(f"{built}.so").repeat
    repeat.restype = ctypes.c_double
    repeat.argtypes = [*[np.ctypeslib.ndpointer(float, flags="C")] * 3, ctypes.c_int]
    problem, gradient = _problem(estimator, data), np.zeros(vector.size)
    return lambda: (repeat(problem, vector, gradient, REPEATS), gradient)


def _problem(estimator: CatchAtAge, data: Observations) -> np.ndarray:
    """Return the fields of the C struct, in order."""
    stock, prior = estimator.stock, estimator.compensation_ratio.prior
    assert isinstance(prior, LogNormal)
    schedule, years, ages = stock.schedule(), len(stock.years), len(stock.ages)
    every = data.compositions

    def logs(values: np.ndarray, *columns: tuple[int, int]) -> np.ndarray:
        return np.pad(np.log(values), [(years - len(values), 0), *columns])

    fields = [
        schedule.natural_mortality,
        schedule.fecundity,
        np.swapaxes(schedule.killed, 0, 1),
        np.swapaxes(schedule.catch_value, 0, 1),
        [survey_weights(stock, index.survey, stock.years) for index in data.indices],
        [stock.gear(aged.source).selectivity for aged in every],
        [logs(aged.proportions, (aged.ages.start, ages - aged.ages.stop)) for aged in every],
        np.log(np.where(data.catch > 0, data.catch, 1.0)).T,
        [logs(index.values) for index in data.indices],
        stock.is_operating.argmax(axis=0),
        [years - len(index.years) for index in data.indices],
        [
            [years - len(aged.years), aged.ages[0], aged.ages[-1], aged.source in stock.fleet_names]
            for aged in every
        ],
        [estimator.recruitment.sd, estimator.catch_sd, VARIANCE_FLOOR, prior.median, prior.sd],
        [PRIOR_OBSERVATIONS, estimator.index_sd],
    ]
    return np.concatenate([np.asarray(field, float).ravel() for field in fields])


def compare(ages: int, folder: Path) -> bool:
    """Print one problem's times, and return whether the gradients agree."""
    scenario = mismatch_scenario("C1", ages, folder)
    estimator, prepared = scenario.estimator, prepare(scenario, 1)
    assert prepared.start is not None
    _, batch = prepared.simulator.replicates(64, seed=1)
    problem = estimator, select(batch, 0), prepared.start.vector
    runs = {"jaxmse": in_jaxmse(*problem)}
    runs |= {label: in_c(*problem, flags, folder) for label, flags in BUILDS.items()}
    *timings, (fits, seconds) = interleaved(
        [*runs.values(), lambda: fit_many(estimator, batch, prepared.start)], repeats=20
    )

    (value, gradient), ours = timings[0]
    print(f"\nC1, {ages} ages, one core")
    gaps = []
    for label, ((other_value, other), time) in zip(runs, timings, strict=True):
        gaps += [abs(other_value / value - 1), np.abs(other - gradient).max() / abs(gradient).max()]
        print(
            f"{label:34} {1e6 * time / REPEATS:6.1f} µs a gradient; jaxmse takes {ours / time:.2f}"
        )
    count = fits.evaluations.sum()
    print(
        f"A fit takes {1000 * seconds / len(fits.status):.1f} ms for {fits.evaluations.mean():.0f} "
        f"gradients, which are {ours / REPEATS * count / seconds:.0%} of its time.\n"
        f"Values and gradients agree to {max(gaps):.0e} (target {AGREEMENT:g})."
    )
    return max(gaps) <= AGREEMENT


def main() -> None:
    """Run the comparison at each number of ages."""
    with tempfile.TemporaryDirectory() as folder:
        verdicts = [compare(ages, Path(folder) / str(ages)) for ages in (16, 51)]
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
