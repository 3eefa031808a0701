"""BlackJAX's No-U-Turn sampler, started and preconditioned from the mode."""

from collections.abc import Iterator
from typing import NamedTuple, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from estimators.arrays import Values
from estimators.data_checks import check_structure
from estimators.interface import Estimator
from estimators.mcmc.adaptation import Tuned, WindowAdaptation
from estimators.mcmc.chains import Chains
from estimators.mcmc.density import Whitened
from estimators.results import Fit
from estimators.smooth.interface import smooth
from operating_models import Observations, select
from operating_models.checks import checked_count, checked_number
from operating_models.engine.accelerators import current_device
from operating_models.engine.activity import activity
from operating_models.engine.batching import map_replicates, replicate_count
from operating_models.engine.compiling import without_optimisation
from operating_models.engine.randomness import seed_key

_MOST_DOUBLINGS = 10  # of a trajectory, which is the largest tree depth
_FURTHEST_START = 10  # in log density for each parameter, of which a typical draw loses 0.5


class SamplerOptions(TypedDict, total=False):
    """The keywords of `sample_posterior` that all the data sets of a batch share."""

    chains: int
    draws: int
    warmup: int
    target_acceptance: float
    seed: int


class _Sampling(NamedTuple):
    """What all the chains of one posterior share."""

    target: Whitened
    key: PRNGKeyArray
    acceptance: Scalar
    warmup: int
    draws: int


class _ChainStart(NamedTuple):
    """Where a chain begins, or each of several, in whitened coordinates."""

    number: Int[Values, "*chain"]
    position: Float[Values, "*chain parameter"]
    log_density: Float[Values, "*chain"]
    gradient: Float[Values, "*chain parameter"]


def sample_posterior(
    estimator: Estimator,
    observations: Observations,
    fitted: Fit,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_acceptance: float = 0.9,
    seed: int = 0,
    replicate: int | None = None,
) -> Chains:
    """Draw from the density whose mode is `fitted`. Read `problems()` before using the draws.

    A parameter without a prior is uniform on the scale on which it is estimated: the log for R0,
    CR, M and F, and its own for Md. Estimated variances, and the catchabilities of relative
    indices, are integrated out exactly, each uniform on the log scale.

    Args:
        draws: Kept from each chain, after `warmup` more that tune it.
        target_acceptance: Raise it towards 1 to remove divergences, at the cost of time.
        replicate: Gives each data set of a batch its own draws from the same `seed`.
    """
    estimator = smooth(estimator, "posterior")
    estimator.check_fit(observations, fitted)
    warmup, draws = checked_count("warmup", warmup), checked_count("draws", draws)
    numbers = np.arange(checked_count("chains", chains))
    acceptance = checked_number("target_acceptance", target_acceptance, above=0, below=1)
    key = seed_key(seed, "NUTS" if replicate is None else f"NUTS for replicate {replicate}")
    with activity("preparing to sample"), without_optimisation():
        target = Whitened.around(estimator, observations, fitted.vector)
        starts = _starts(target, numbers, map_replicates(_normals, (key, target.mode), numbers))
    sampling, records = _Sampling(target, key, acceptance, warmup, draws), []
    # BlackJAX needs JAX's default promotion rules.
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        without_optimisation(False),
    ):
        # A CPU runs them in turn anyway.
        for rows in np.split(numbers, len(numbers) if current_device().platform == "cpu" else 1):
            with activity(f"sampling chain {rows[-1] + 1} of {len(numbers)}"):
                records.append(map_replicates(_chain, sampling, select(starts, rows)))
    vectors, statistics = jax.tree.map(lambda *values: np.concatenate(values), *records)
    return Chains(estimator, observations, fitted.names, vectors, statistics)


def sample_posteriors(
    estimator: Estimator,
    observations: Observations,
    fits: Fit,
    *,
    first_replicate: int = 0,
    **settings: Unpack[SamplerOptions],
) -> Iterator[Chains | None]:
    """Return `sample_posterior` of each data set of a batch, with one compilation.

    They come one at a time, so that the draws of all need not fit in memory. A data set whose fit
    did not converge gives None. `first_replicate` numbers a part of a larger batch, so that its
    draws do not depend on how that was divided.
    """
    check_structure(estimator.stock, observations, batched=True)
    return (
        sample_posterior(
            estimator,
            *select((observations, fits), position),
            replicate=first_replicate + position,
            **settings,
        )
        if fits.converged[position]
        else None
        for position in range(replicate_count((observations, fits)))
    )


def _keys(key: Array, number: Array) -> Array:
    """Return three keys for a chain: for its start, its tuning and its draws."""
    return jax.random.split(jax.random.fold_in(key, number), 3)


def _normals(key_and_mode: tuple[PRNGKeyArray, Array], number: Array) -> Array:
    """Draw a chain's first position, in the shape of the mode."""
    key, mode = key_and_mode
    return jax.random.normal(_keys(key, number)[0], mode.shape, float)


def _starts(target: Whitened, numbers: np.ndarray, positions: np.ndarray) -> _ChainStart:
    """Return each chain's start, halving its distance from the mode until it is near enough.

    A random start can crash the stock, and a chain would not find its way back from there.
    """
    floor = target.evaluated(0 * positions[:1])[0] - _FURTHEST_START * positions.shape[1]
    while True:
        values, gradients = target.evaluated(positions)
        if not (is_far := ~(values >= floor) & positions.any(axis=1)).any():
            return _ChainStart(numbers, positions, values, gradients)
        positions = np.where(is_far[:, None], positions / 2, positions)


def _chain(sampling: _Sampling, start: _ChainStart) -> tuple[Array, dict[str, Array]]:
    """Return one chain's vectors after warm-up, and the sampler's statistics of each.

    Warm-up and sampling are one loop, since each place that calls the density is compiled.
    """
    import blackjax
    from blackjax.mcmc.hmc import HMCState

    target, key, acceptance, warmup, draws = sampling
    _, tuning, drawing = _keys(key, jnp.asarray(start.number))
    keys = jnp.concatenate([jax.random.split(tuning, warmup), jax.random.split(drawing, draws)])
    kernel, adaptation = blackjax.nuts.build_kernel(), WindowAdaptation(acceptance, warmup)

    def step(
        carry: tuple[HMCState, Tuned], inputs: tuple[Array, Array]
    ) -> tuple[tuple[HMCState, Tuned], tuple[Array, dict[str, Array]]]:
        (state, tuned), (key, count) = carry, inputs
        settings = tuned.step_size, tuned.variances.inverse_mass_matrix, _MOST_DOUBLINGS
        state, info = kernel(key, state, target.log_density, *settings)
        statistics = {
            "lp": state.logdensity,
            "energy": info.energy,
            "diverging": info.is_divergent,
            "n_steps": info.num_integration_steps,
            "acceptance_rate": info.acceptance_rate,
        }
        tuned = adaptation.after(tuned, count, state.position, info.acceptance_rate)
        return (state, tuned), (state.position, statistics)

    first = HMCState(*start[1:]), adaptation.first(target.mode.size)
    record = jax.lax.scan(step, first, (keys, jnp.arange(len(keys))))[1]
    positions, statistics = jax.tree.map(lambda values: values[warmup:], record)
    return jax.lax.map(lambda position: target.vector(position), positions), statistics
