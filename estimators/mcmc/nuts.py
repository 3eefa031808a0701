"""BlackJAX's No-U-Turn sampler, started and preconditioned from the mode."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Scalar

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
from operating_models.engine.accelerators import accelerator_for, on_cpu
from operating_models.engine.activity import activity
from operating_models.engine.batching import map_replicates, replicate_count, stacked
from operating_models.engine.compiling import without_optimisation
from operating_models.engine.randomness import seed_key

_MOST_DOUBLINGS = 10  # of a trajectory, which is the largest tree depth
_FURTHEST_START = 10  # in log density for each parameter, of which a typical draw loses 0.5
_TOGETHER = 256  # data sets on a GPU

_Record = tuple[PyTree, dict[str, PyTree]]  # the vectors drawn, and the sampler's statistics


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
    key_data: Array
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
    options = SamplerOptions(
        chains=chains, draws=draws, warmup=warmup, target_acceptance=target_acceptance, seed=seed
    )
    return _sampled(estimator, [(observations, fitted, replicate)], **options)[0]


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
    draws do not depend on how that was divided. A GPU samples hundreds of data sets together.
    """
    check_structure(estimator.stock, observations, batched=True)
    positions, converged = range(replicate_count((observations, fits))), np.asarray(fits.converged)
    size = 1 if accelerator_for(len(positions)) is None else _TOGETHER

    def of_group(group: range) -> list[Chains | None]:
        cases = [
            (select(observations, position), select(fits, position), first_replicate + position)
            for position in group
            if converged[position]
        ]
        found = iter(_sampled(estimator, cases, **settings) if cases else ())
        return [next(found) if converged[position] else None for position in group]

    groups = (positions[first : first + size] for first in positions[::size])
    return itertools.chain.from_iterable(map(of_group, groups))


def _sampled(
    estimator: Estimator,
    cases: Sequence[tuple[Observations, Fit, int | None]],
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_acceptance: float = 0.9,
    seed: int = 0,
) -> list[Chains]:
    """Return the posterior of each case: a data set, its fit, and any number as a replicate."""
    estimator = smooth(estimator, "posterior")
    for observations, fitted, _ in cases:
        estimator.check_fit(observations, fitted)
    warmup, draws = checked_count("warmup", warmup), checked_count("draws", draws)
    numbers = np.arange(checked_count("chains", chains))
    acceptance = checked_number("target_acceptance", target_acceptance, above=0, below=1)
    prepared = []
    for observations, fitted, replicate in cases:
        key = seed_key(seed, "NUTS" if replicate is None else f"NUTS for replicate {replicate}")
        with activity("preparing to sample"), without_optimisation(), on_cpu():
            target = Whitened.around(estimator, observations, fitted.vector)
            starts = _starts(target, numbers, map_replicates(_normals, (key, target.mode), numbers))
        prepared.append(
            (_Sampling(target, jax.random.key_data(key), acceptance, warmup, draws), starts)
        )
    # BlackJAX needs JAX's default promotion rules.
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        without_optimisation(False),
    ):
        if accelerator_for(len(cases)) is None:
            records = [_in_turn(*posterior) for posterior in prepared]
        else:
            arrays, others = eqx.partition(prepared, eqx.is_array)
            batch = map_replicates(_side_by_side, others[0], stacked(arrays))
            records = [select(batch, position) for position in range(len(cases))]
    return [
        Chains(estimator, observations, fitted.names, *record)
        for (observations, fitted, _), record in zip(cases, records, strict=True)
    ]


def _in_turn(sampling: _Sampling, starts: _ChainStart) -> _Record:
    """Run the chains of one posterior, one after another."""
    records = []
    for number in range(count := len(starts.number)):
        with activity(f"sampling chain {number + 1} of {count}"):
            records.append(map_replicates(_chain, sampling, select(starts, [number])))
    return jax.tree.map(lambda *values: np.concatenate(values), *records)


def _side_by_side(others: PyTree, arrays: PyTree) -> _Record:
    """Run the chains of one posterior together, given its arrays and all else apart."""
    sampling, starts = eqx.combine(arrays, others)
    return jax.vmap(lambda start: _chain(sampling, start))(starts)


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


def _chain(sampling: _Sampling, start: _ChainStart) -> _Record:
    """Return one chain's vectors after warm-up, and the sampler's statistics of each.

    Warm-up and sampling are one loop, since each place that calls the density is compiled.
    """
    import blackjax
    from blackjax.mcmc.hmc import HMCState

    target, key_data, acceptance, warmup, draws = sampling
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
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
