"""Harvest rules and a metric of your own, for the study files in this folder."""

import jax.numpy as jnp

import jaxmse


def escapement(seen: jaxmse.Information, keep: float = 0.2, share: float = 0.4) -> object:
    """Take a share of the SSB above a floor, which is `keep` times the unfished SSB."""
    estimate = seen.estimate
    return share * jnp.maximum(estimate.ssb - keep * estimate.unfished_ssb, 0.0)


def lowest_catch(run: jaxmse.Trajectories) -> object:
    """Each replicate's worst year, after the first five."""
    return run.catch[:, 5:].min(axis=1)


def share_of_ofl(seen: jaxmse.Information, share: float = 0.75) -> object:
    """Take a share of the overfishing limit that `schaefer.py` returns."""
    return share * seen.estimate["ofl"]
