"""Where a catch-at-age search begins: from the data alone, or from the last assessment."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from estimators.catch_at_age.assumptions import CatchAtAgeAssumptions
from estimators.catch_at_age.layout import (
    LEAST_SD,
    RECRUITMENT_SD,
    ages_sd_name,
    fishing_name,
    parameter_roles,
)
from estimators.catch_at_age.objective import CatchAtAgeObjective
from estimators.likelihoods import total_of
from estimators.optimisers.interface import Vector
from estimators.results import Fit, extra_sd_name
from operating_models import History, Stock
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY, Removals

_COMPENSATION = 12.0  # a steepness of 0.75
_AGES_SD, _EXTRA_SD = 0.5, 0.1
_UNRECORDED_F = 0.1  # where a fleet fished but left no recorded catch
_MULTIPLES = np.geomspace(0.5, 512, 21)  # of the R0 that the catches suggest
_LARGEST_LOG_F = np.log(2.0)  # in a year that is new to a closed loop


def starting_vector(objective: CatchAtAgeObjective, multiple: Scalar) -> Vector:
    """Return the best of a range of stock sizes, with no deviations and the F that takes the catch.

    The range is set by the R0 at which the largest catch would need an F of 1 from the unfished
    stock, so it suits any units. A `multiple` of that R0, unless it is NaN, takes the nearest size
    in the range instead: a ranking without deviations can favour the wrong valley.
    """
    estimator, catch = objective.estimator, objective.observations.catch
    others = [estimator.compensation_ratio.first(_COMPENSATION, 1.01)]
    others += [md.first(0.0, -np.inf) for _, md in sorted(estimator.density_dependence.items())]
    if estimator.natural_mortality is not None:
        others.append(estimator.natural_mortality.first(estimator.stock.adult_mortality, 0.0))
    deviations = jnp.clip(0.0, *estimator.recruitment_deviations.bounds(-np.inf))
    deviations = jnp.broadcast_to(deviations, catch.shape[:1])
    sds = {name: _starting_sd(estimator, name) for name in objective.layout.sd_names}

    layout, cap = objective.layout, jnp.full(len(catch), MAX_FISHING_MORTALITY)
    removals = Removals(catch, jnp.ones(catch.shape, bool), cap)
    if (unrecorded := layout.unrecorded) is not None:
        removals = Removals(jnp.where(unrecorded, _UNRECORDED_F, catch), ~unrecorded, cap)

    def candidate(recruits: Scalar) -> tuple[Scalar, Vector]:
        """Return the objective and the vector of a stock with this R0."""

        def vector(fishing: Array) -> Vector:
            rest = layout.structure_limits()[1], list(sds.values())
            return layout.pack([recruits, *others], deviations, fishing, *rest)

        estimates = layout.unpack(vector(jnp.ones(catch.shape)))
        dynamics, schedule = objective.dynamics(estimates)
        outcome = dynamics.run_removals(
            dynamics.initial, schedule, removals, estimates.multipliers(estimator)
        )
        history = History.of(estimator.stock, estimator.stock.years, outcome)
        estimates = dataclasses.replace(estimates, fishing_mortality=history.fishing_mortality)
        value = total_of(objective.terms(estimates, history))
        return jnp.where(jnp.isnan(value), jnp.inf, value), vector(history.fishing_mortality)

    sizes, treatment = layout.suggested_recruits() * _MULTIPLES, estimator.unfished_recruits
    # Without a `multiple` all sizes are ranked, unless the user gave a start.
    ranked, count = jnp.isnan(multiple), len(sizes)
    if treatment.start is not None:
        sizes, count = jnp.where(ranked, treatment.start, sizes), 1
    sizes = jnp.clip(sizes, *treatment.bounds(0.0))
    first = jnp.where(ranked, 0, jnp.argmin(jnp.abs(jnp.log(multiple / _MULTIPLES))))

    def keep_lower(place: Array, best: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        """Try one size, and return the lowest objective so far with its vector."""
        new = candidate(sizes[place])
        is_better = (place == first) | (new[0] < best[0])
        return jax.tree.map(lambda *both: jnp.where(is_better, *both), new, best)

    none = jnp.zeros(()), jnp.zeros(len(parameter_roles(estimator, objective.observations)))
    return jax.lax.fori_loop(first, jnp.where(ranked, count, first + 1), keep_lower, none)[1]


def continued_vectors(
    stock: Stock, fits: Fit, catch_before: np.ndarray, catch: np.ndarray
) -> np.ndarray:
    """Return a batch's last estimates, with an F for each catch that is new since `catch_before`.

    That F is the catch times its fleet's latest ratio of F to catch.
    """
    vectors, places = np.array(fits.vector), {name: place for place, name in enumerate(fits.names)}
    latest = len(stock.years) - 1 - np.argmax(catch_before[:, ::-1] > 0, axis=1)
    for replicate, row, fleet in np.argwhere((catch > 0) & (catch_before == 0)):
        then = replicate, latest[replicate, fleet], fleet
        last_f, last_catch = fits.history.fishing_mortality[then], catch_before[then]
        ratio = last_f / last_catch if last_catch else np.inf
        with np.errstate(divide="ignore"):
            log_f = np.minimum(np.log(ratio * catch[replicate, row, fleet]), _LARGEST_LOG_F)
        vectors[replicate, places[fishing_name(stock.fleet_names[fleet], stock.years[row])]] = log_f
    return vectors


def _starting_sd(estimator: CatchAtAgeAssumptions, name: str) -> Scalar:
    """Return where the search for one of the estimated standard deviations begins."""
    if name == RECRUITMENT_SD:
        return estimator.recruitment_sd.first(estimator.recruitment.sd, LEAST_SD)
    if name.startswith(extra_sd_name("")):
        return jnp.asarray(_EXTRA_SD, float)
    return jnp.asarray(_AGES_SD if name.startswith(ages_sd_name("")) else estimator.index_sd, float)
