"""Starting values from the data alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from estimators.catch_at_age.assumptions import Assumptions
from estimators.catch_at_age.layout import LEAST_SD, RECRUITMENT_SD, parameter_names
from estimators.catch_at_age.objective import Objective
from estimators.likelihoods import total_of
from estimators.optimisers.interface import Vector
from estimators.results import extra_sd_name
from operating_models import History
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY, Removals

_COMPENSATION = 12.0  # a steepness of 0.75
_AGES_SD, _EXTRA_SD = 0.5, 0.1
_UNRECORDED_F = 0.1
_MULTIPLES = np.geomspace(0.5, 512, 21)
BEST_RANKED = -1


def size_of(multiples: Any) -> np.ndarray:
    """The `size` nearest to each multiple of the R0 that the catches suggest."""
    return np.abs(np.log(np.divide.outer(multiples, _MULTIPLES))).argmin(axis=-1)


def starting_vector(objective: Objective, size: Any = BEST_RANKED) -> Vector:
    """The best of a range of stock sizes, each with no deviations and the F that takes the catches.

    The range is set by the R0 at which the largest catch would need an F of 1 from the unfished
    stock, so it suits any units. A `size` takes that place in the range instead: a ranking without
    deviations can favour the wrong valley.
    """
    estimator, catch = objective.estimator, objective.observations.catch
    usual = {"CR": (_COMPENSATION, 1.01), "M": (estimator.stock.adult_mortality, 0.0)}
    others = [
        treatment.first(*usual.get(name, (0.0, -np.inf)))
        for name, treatment in list(estimator.leading_treatments.items())[1:]
    ]
    deviations = jnp.clip(0.0, *estimator.recruitment_deviations.bounds(-np.inf))
    deviations = jnp.broadcast_to(deviations, catch.shape[:1])
    sds = {name: _starting_sd(estimator, name) for name in objective.layout.sd_names}

    layout, cap = objective.layout, jnp.full(len(catch), MAX_FISHING_MORTALITY)
    removals = Removals(catch, jnp.ones(catch.shape, bool), cap)
    if (unrecorded := layout.unrecorded) is not None:
        removals = Removals(jnp.where(unrecorded, _UNRECORDED_F, catch), ~unrecorded, cap)

    def candidate(recruits: Scalar) -> tuple[Scalar, Vector]:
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
        value, found = (
            total_of(objective.terms(estimates, history)),
            vector(history.fishing_mortality),
        )
        return jnp.where(jnp.isnan(value), jnp.inf, value), found

    sizes, treatment = layout.suggested_recruits() * _MULTIPLES, estimator.unfished_recruits
    ranked, count = jnp.asarray(size) == BEST_RANKED, len(sizes)
    if treatment.start is not None:
        sizes, count = jnp.where(ranked, treatment.start, sizes), 1
    sizes, first = jnp.clip(sizes, *treatment.bounds(0.0)), jnp.maximum(size, 0)

    def lower(place: Array, best: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        new = candidate(sizes[place])
        is_better = (place == first) | (new[0] < best[0])
        return jax.tree.map(lambda *both: jnp.where(is_better, *both), new, best)

    none = jnp.zeros(()), jnp.zeros(len(parameter_names(estimator, objective.observations)))
    return jax.lax.fori_loop(first, jnp.where(ranked, count, first + 1), lower, none)[1]


def _starting_sd(estimator: Assumptions, name: str) -> Scalar:
    if name == RECRUITMENT_SD:
        return estimator.recruitment_sd.first(estimator.recruitment.sd, LEAST_SD)
    if name.startswith(extra_sd_name("")):
        return jnp.asarray(_EXTRA_SD, float)
    return jnp.asarray(_AGES_SD if name.startswith("sd_ages_") else estimator.index_sd, float)
