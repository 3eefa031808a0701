"""Intervals and draws for a stock reduction analysis, from the profile of R0."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.conditioning import derived_from, draws_of
from estimators.features import Derived, Uncertainty
from estimators.results import Fit
from estimators.stock_reduction.assumptions import StockReductionAssumptions
from estimators.stock_reduction.search import (
    StockReductionFit,
    fit_stock_reduction,
    profile_interval,
)
from operating_models import Observations, select, simulate
from operating_models.engine.batching import map_replicates

# Where the data set no upper limit to R0, other quantities are taken at this multiple of it.
_BOUNDLESS = 1e6
_GRID = 128


def fits_at(estimator: StockReductionAssumptions, data: Observations, recruits: np.ndarray) -> Fit:
    """Return a batch of fits, with R0 fixed at each value."""
    return map_replicates(_fit_at, (estimator, data), recruits, vectorise=True)


def _fit_at(problem: tuple[StockReductionAssumptions, Observations], recruits: Array) -> Fit:
    """Return the fit of an estimator to a data set, with R0 fixed."""
    estimator, data = problem
    held = estimator.unfished_recruits.holding(recruits)
    return fit_stock_reduction(
        eqx.tree_at(lambda old: old.unfished_recruits, estimator, held), data
    )


def profile_intervals(
    estimator: StockReductionAssumptions,
    data: Observations,
    fitted: StockReductionFit,
    derived: Derived,
) -> dict[str, Array]:
    """Return each quantity's range over the profile interval of R0, as `[NaN, lower, upper]`.

    The NaN stands for a standard error, which a profile does not give.
    """
    profile, best = profile_interval(estimator, data, fitted), fitted.model.unfished_recruits

    def at(recruits: Array) -> dict[str, Array]:
        model = fitted.model.with_recruits(recruits)
        history = simulate(
            estimator.stock,
            model,
            catch=data.catch,
            recruitment_multipliers=estimator.recruitment_multipliers,
            max_fishing_mortality=estimator.max_fishing_mortality,
        )
        return derived(model, history)

    values = jax.lax.map(
        at, jnp.stack([profile.lower, best, jnp.minimum(profile.upper, _BOUNDLESS * best)])
    )
    values["R0"] = jnp.stack([profile.lower, profile.upper])
    return {name: jnp.array([jnp.nan, ends.min(), ends.max()]) for name, ends in values.items()}


def profile_uncertainty(
    estimator: StockReductionAssumptions,
    data: Observations,
    fitted: StockReductionFit,
    derived: Derived,
    count: int,
    seed: int,
) -> Uncertainty:
    """Return each quantity's range over R0's profile interval, and `count` random populations.

    Both come from a grid of R0 across that interval, whose points are drawn in proportion to their
    likelihood.
    """
    interval = profile_interval(estimator, data, fitted)
    if not np.isfinite(interval.upper):
        problem = "There are no intervals, since the data set no upper limit to R0."
        return Uncertainty(None, None, None, [problem])
    grid = np.geomspace(float(interval.lower) * (1 + 1e-9), float(interval.upper), _GRID)
    fits = fits_at(estimator, data, grid)
    fits = select(fits, np.flatnonzero(fits.converged))
    values, weights = derived_from(fits, derived), np.exp(fits.objective.min() - fits.objective)
    chosen = np.random.default_rng(seed).choice(len(weights), count, p=weights / weights.sum())
    lower, upper = (
        {name: end(on_grid, axis=0) for name, on_grid in values.items()} for end in (np.min, np.max)
    )
    return Uncertainty(lower, upper, draws_of(select(fits, chosen)), [])
