"""Effective draws a second from NUTS, against random-walk Metropolis on the same core.

`docs/background/performance.md` gives the method.
"""

from benchmarks.timing import timed  # first, since it limits the process to one core
from operating_models.engine.batching import stacked

# isort: split

import dataclasses
import functools
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from benchmarks.problems import mismatch_scenario
from estimators import CatchAtAge, Chains, fit, sample_posterior
from estimators.catch_at_age.objective import CatchAtAgeObjective
from experiments.kinds.simulation.replicates import prepare
from operating_models import Observations, select
from operating_models.engine.xla_options import compiler_options

AIM = 20
THINNING, KEPT, BURN_IN = 250, 1600, 400  # the last two count kept draws
Pair = tuple[jax.Array, jax.Array]


@functools.partial(eqx.filter_jit, compiler_options=compiler_options())
def _metropolis(
    estimator: CatchAtAge,
    data: Observations,
    start: jax.Array,
    basis: jax.Array,
    step: jax.Array,
    key: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return thinned draws and the last step size, which the burn-in tunes to accept 23%."""
    objective = CatchAtAgeObjective(estimator, data)
    lower = objective.layout.box(start).lower

    def move(carry: Pair, draw: Pair) -> tuple[Pair, jax.Array]:
        (position, value), (jump, threshold) = carry, draw
        new = objective(position + jump)
        accept = jnp.all(position + jump >= lower) & (new - value < threshold)
        return (jnp.where(accept, position + jump, position), jnp.where(accept, new, value)), accept

    def block(
        carry: tuple[Pair, jax.Array], number: jax.Array
    ) -> tuple[tuple[Pair, jax.Array], jax.Array]:
        (state, step), (first, second) = carry, jax.random.split(jax.random.fold_in(key, number))
        jumps = step * jax.random.normal(first, (THINNING, start.size)) @ basis.T
        state, accepted = jax.lax.scan(
            move, state, (jumps, jax.random.exponential(second, (THINNING,)))
        )
        step *= jnp.where(number < BURN_IN, jnp.exp(0.1 * (accepted.mean() - 0.23)), 1.0)
        return (state, step), state[0]

    (_, step), draws = jax.lax.scan(
        block, ((start, objective(start)), step), jnp.arange(BURN_IN + KEPT)
    )
    return draws[BURN_IN:], step


def _row(chains: Chains, seconds: float) -> dict[str, float]:
    table = chains.table().loc[["R0", "CR", "Md0"]]
    least = table.ess_bulk.min()
    return {
        "seconds": seconds,
        "largest R-hat": table.r_hat.max(),
        "least ESS": least,
        "ESS a second": least / seconds,
    }


def main() -> None:
    """Print the rates and their ratio."""
    with tempfile.TemporaryDirectory() as folder:
        scenario = mismatch_scenario("C1", 16, Path(folder))
    estimator = scenario.estimator
    data = select(prepare(scenario, 1).simulator.replicates(1, seed=1)[1], 0)
    fitted = fit(estimator, data)
    _, first_seconds = timed(lambda: sample_posterior(estimator, data, fitted, chains=1))
    chains, seconds = timed(lambda: sample_posterior(estimator, data, fitted))

    basis = np.linalg.cholesky(estimator.warm_start(*stacked([(data, fitted)])).covariance)
    arguments = estimator, data, fitted.vector, basis, np.asarray(2.38 / np.sqrt(len(basis)))
    walk = _metropolis.lower(*arguments, jax.random.key(0)).compile()
    walks, walk_seconds = timed(
        lambda: np.stack([walk(*arguments, jax.random.key(n))[0] for n in range(4)])
    )

    rows = {
        "NUTS": _row(chains, seconds),
        "Metropolis": _row(dataclasses.replace(chains, vectors=walks), walk_seconds),
    }
    ratio = rows["NUTS"]["ESS a second"] / rows["Metropolis"]["ESS a second"]
    print("\nPosterior of a C1 data set: four chains, warm-up included, one core")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))
    print(f"Not counted: NUTS compiled for {first_seconds - seconds / 4:.0f} s.")
    print(f"{'met' if ratio >= AIM else 'MISSED'}: {ratio:.0f} times Metropolis (aim {AIM})")


if __name__ == "__main__":
    main()
