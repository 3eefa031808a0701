"""A harvest rule and a metric of your own, for `procedures.toml`."""

import jax.numpy as jnp

from mse import Information, Trajectories


def escapement(seen: Information, keep: float = 0.2, share: float = 0.4) -> object:
    """Take a share of the SSB above a floor, which is `keep` times the unfished SSB."""
    estimate = seen.estimate
    return share * jnp.maximum(estimate.ssb - keep * estimate.unfished_ssb, 0.0)


def lowest_catch(run: Trajectories) -> object:
    """Each replicate's worst year, after the first five."""
    return run.catch[:, 5:].min(axis=1)
