"""BlackJAX's No-U-Turn sampler, started and preconditioned from the mode."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from estimators.data_checks import check_structure
from estimators.interface import Estimator
from estimators.mcmc.chains import Chains
from estimators.mcmc.density import Whitened
from estimators.results import Fit
from estimators.smooth.interface import SmoothEstimator, smooth
from operating_models import Observations, select
from operating_models.batching import map_replicates, replicate_count
from operating_models.checks import checked_count, checked_number
from operating_models.randomness import seed_key

_MOST_DOUBLINGS = 10
_FURTHEST_START = 10  # in log density for each parameter, of which a typical draw loses 0.5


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
    CR and F, and its own for Md. Catchabilities and estimated variances are integrated out
    exactly, each uniform on the log scale.

    Args:
        draws: Kept from each chain, after `warmup` more that tune it.
        target_acceptance: Raise it towards 1 to remove divergences, at the cost of time.
        replicate: Gives each data set of a batch its own draws from the same `seed`.
    """
    estimator = smooth(estimator, "posterior")
    estimator.check_fit(observations, fitted)
    lengths = checked_count("warmup", warmup), checked_count("draws", draws)
    numbers = np.arange(checked_count("chains", chains))
    acceptance = checked_number("target_acceptance", target_acceptance, above=0, below=1)
    target = _target(estimator, observations, fitted.vector)
    key = seed_key(seed, "NUTS" if replicate is None else f"NUTS for replicate {replicate}")
    shared = target, key, acceptance, lengths
    # BlackJAX needs JAX's default promotion rules.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        vectors, statistics = map_replicates(_chain, shared, numbers)
    return Chains(estimator, observations, fitted.names, vectors, statistics)


def sample_posteriors(
    estimator: Estimator,
    observations: Observations,
    fits: Fit,
    *,
    first_replicate: int = 0,
    **settings: Any,
) -> Iterator[Chains | None]:
    """`sample_posterior` for each data set of a batch, with one compilation.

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


@eqx.filter_jit
def _target(estimator: SmoothEstimator, observations: Observations, vector: Array) -> Whitened:
    return Whitened.around(estimator.objective(observations), vector)


def _chain(shared: tuple[Any, ...], number: Array) -> tuple[Array, dict[str, Array]]:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    target, key, acceptance, (warmup, draws) = shared
    starting, tuning, sampling = jax.random.split(jax.random.fold_in(key, number), 3)
    log_density = jax.jit(lambda position: target.log_density(position))
    options = {"max_num_doublings": _MOST_DOUBLINGS}
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        initial_step_size=0.1,
        target_acceptance_rate=acceptance,
        adaptation_info_fn=get_filter_adapt_info_fn(),
        **options,
    )
    # A random start can crash the stock, and a chain would not find its way back from there.
    floor = log_density(0 * target.mode) - _FURTHEST_START * target.mode.size
    start = jax.lax.while_loop(
        lambda position: ~(log_density(position) >= floor) & (position != 0).any(),
        lambda position: position / 2,
        jax.random.normal(starting, target.mode.shape, float),
    )
    (state, tuned), _ = adaptation.run(tuning, start, warmup)
    kernel = blackjax.nuts(log_density, **options | tuned)

    def step(state: Any, key: Array) -> tuple[Any, Any]:
        state, info = kernel.step(key, state)
        statistics = {
            "lp": state.logdensity,
            "energy": info.energy,
            "diverging": info.is_divergent,
            "n_steps": info.num_integration_steps,
            "acceptance_rate": info.acceptance_rate,
        }
        return state, (target.vector(state.position), statistics)

    return jax.lax.scan(step, state, jax.random.split(sampling, draws))[1]
