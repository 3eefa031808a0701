"""How a catch-at-age fit expects recruitment to vary after its last year."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from estimators.catch_at_age.assumptions import CatchAtAgeAssumptions
from operating_models import AgeComposition, Index, Observations, RecruitmentVariation

_FEWEST_YEARS = 5


def future_variation(
    estimator: CatchAtAgeAssumptions,
    observations: Observations,
    deviations: Float[Array, " year"],
    sd: Scalar | None,
) -> RecruitmentVariation:
    """Return the assumed variation of recruitment, with the `sd` that the fit estimated.

    The joint mode estimates none, so takes the scatter of its deviations over the sampled years.
    Deviations shrink towards zero where the data cannot tell year classes apart. So without ages,
    or with very few years, the sd is at least the assumed one.
    """
    assumed = estimator.recruitment
    if not estimator.has_deviations:
        return assumed
    if sd is None:
        weights = _sampled_span(estimator.stock.years, observations).astype(float)
        count = jnp.maximum(weights.sum(), 1.0)
        variance = weights @ (deviations - weights @ deviations / count) ** 2 / count
        is_resolved = (count >= _FEWEST_YEARS) & bool(observations.compositions)
        sd = jnp.sqrt(jnp.maximum(variance, jnp.where(is_resolved, 1e-100, assumed.sd**2)))
    return eqx.tree_at(lambda old: old.sd, assumed, sd)


def _sampled_span(years: range, observations: Observations) -> Bool[Array, " year"]:
    """Flag the years from the first index or ages to the last."""
    every: list[Index | AgeComposition] = [*observations.indices, *observations.compositions]
    if not every:
        return jnp.zeros(len(years), bool)
    sampled = jax.lax.concatenate([series.observed for series in every], 0)
    each = np.concatenate([series.years for series in every])
    first = jnp.min(jnp.where(sampled, each, years.stop))
    last = jnp.max(jnp.where(sampled, each, years.start - 1))
    return (first <= np.array(years)) & (last >= np.array(years))


def future_multipliers(
    estimator: CatchAtAgeAssumptions, last: np.ndarray, years: int, seed: int
) -> np.ndarray:
    """Return each draw's future recruitment over its mean, with a last axis of years.

    Args:
        last: Each draw's recruitment deviation in the last fitted year, from which it goes on.
        years: How many years to draw.
    """
    variation, deviations = estimator.recruitment, [last]
    innovation = variation.sd * np.sqrt(1 - variation.autocorrelation**2)
    for normals in np.random.default_rng(seed).standard_normal((years, *last.shape)):
        deviations.append(variation.autocorrelation * deviations[-1] + innovation * normals)
    return np.asarray(variation.multipliers(jnp.stack(deviations[1:], axis=-1)) / variation.mean)
