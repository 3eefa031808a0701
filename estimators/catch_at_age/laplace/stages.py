"""The exact Hessian of the objective in the deviations and log F, as one small block a year.

Given the population on 1 January, nearly every term of the objective belongs to one year. Two
kinds of term tie years together, and each adds a variable to the state: a function of a sum over
years, and a penalty on the change in a deviation or in log F.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.catch_at_age.laplace.cohorts import Cohorts, Fish, joined, over_as_many_years
from estimators.catch_at_age.laplace.riccati import Products, Sparse, Stages
from estimators.catch_at_age.laplace.samples import (
    Sums,
    count_of_sums,
    evidence_of,
    survey_periods,
)
from estimators.catch_at_age.layout import RECRUITMENT_SD, Estimates
from estimators.catch_at_age.random_walks import MEAN_SD, known_years
from operating_models.engine.small_matrices import padded

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective

ByYear = Float[Array, " year"]


class _Change(NamedTuple):
    """A normal penalty on one input times its `scale`, less `memory` times last year's.

    Attributes:
        place: Which input: 0 for the recruitment deviation, and then each fleet's log F.
    """

    place: int
    scale: ByYear
    memory: ByYear
    precision: ByYear


def stages_at(objective: CatchAtAgeObjective, estimates: Estimates) -> Stages:
    """Return the Hessian in each year's deviation and log F, as yearly blocks.

    The variables are those of `Cohorts`, then the sums so far, and then last year's value of each
    input whose change is penalised. Any after those only fill a vector.
    """
    estimator, stock = objective.estimator, objective.estimator.stock
    dynamics, schedule = objective.dynamics(estimates)
    changes = _changes(objective, estimates)
    first_sum = 1 + len(stock.fleets) + len(stock.groups) * len(stock.ages) + stock.ages[0]
    first_memory = first_sum + count_of_sums(objective) + estimator.deviations_sum_to_zero
    identity = np.eye(padded(first_memory + len(changes)))
    yearly = estimates.fishing_mortality, estimates.multipliers(estimator)
    cohorts = Cohorts.of(dynamics, schedule, *yearly, survey_periods(stock), len(identity))

    catches, *sampled = evidence = evidence_of(objective, estimates, schedule, cohorts)
    seen = jax.tree.map(lambda *parts: sum(parts), *(part.gradient for part in evidence))
    none = jnp.zeros_like(cohorts.shares)
    population = cohorts.curvature(Fish(none, none, none, seen.surveyed), seen.met)
    diagonal = population.weights + cohorts.placed(_curvature_of_f_priors(objective, estimates), 1)
    slopes = cohorts.slopes()

    sums = [part.sums for part in evidence if part.sums is not None]
    if estimator.deviations_sum_to_zero:
        sums.append(_sum_of_deviations(objective, cohorts))
    places, final = np.arange(first_sum, first_memory), jnp.zeros(len(identity))
    moves = [slopes.products]
    if places.size:
        added = joined([Products(part.slopes, part.slopes) for part in sums]).left
        moves.append(Products(added, jnp.broadcast_to(identity[None, places], added.shape)))
        final = final.at[places].set(jnp.concatenate([part.curvature for part in sums]))
    successors = cohorts.successors() | {place: place for place in places.tolist()}

    penalties, remembered = [], []
    for place, change in enumerate(changes, first_memory):
        value = change.scale[:, None] * cohorts.unit(change.place)
        difference = value - change.memory[:, None] * cohorts.unit(place)
        penalties.append((difference, change.precision[:, None] * difference))
        remembered.append((value, cohorts.unit(place)))

    every_year = joined([population.products, catches.products(), cohorts.products(penalties)])
    blocks = [part.blocks() for part in sampled] or [jnp.zeros((1, *identity.shape))]
    return Stages(
        Sparse(diagonal, every_year),
        sum(over_as_many_years(blocks), jnp.zeros(())),
        Sparse(slopes.weights, joined([*moves, cohorts.products(remembered)])),
        jnp.diag(final),
        tuple(map(successors.get, range(len(identity)))),
    )


def _changes(objective: CatchAtAgeObjective, estimates: Estimates) -> list[_Change]:
    """Return the penalties on the deviations, and on any changes in log F."""
    estimator, years = objective.estimator, np.arange(len(objective.estimator.stock.years))
    ones, sd = jnp.ones(years.size), estimates.standard_deviations[RECRUITMENT_SD]
    memory = jnp.where(years > 0, estimator.recruitment.autocorrelation, 0.0)
    scale = ones if estimator.recruitment_sds is None else ones / estimator.recruitment_sds
    changes = [_Change(0, scale, memory, 1 / (sd**2 * (1 - memory**2)))]
    if (precision := objective.f_change_precision) is not None:
        fished = objective.layout.fished
        weights = jnp.pad(jnp.where(fished[1:] & fished[:-1], precision, 0.0), ((1, 0), (0, 0)))
        changes += [_Change(place, ones, ones, weight) for place, weight in enumerate(weights.T, 1)]
    return changes


def _curvature_of_f_priors(
    objective: CatchAtAgeObjective, estimates: Estimates
) -> Float[Array, "year fleet"]:
    """Return the curvature that priors and any soft limit give to each log F."""

    def priors(moves: Array) -> Array:
        fishing = estimates.fishing_mortality * jnp.exp(moves)
        return sum(objective.fishing_priors(fishing), jnp.zeros(()))

    unmoved = jnp.zeros_like(estimates.fishing_mortality)
    return jax.jvp(jax.grad(priors), (unmoved,), (jnp.ones_like(unmoved),))[1]


def _sum_of_deviations(objective: CatchAtAgeObjective, cohorts: Cohorts) -> Sums:
    """Return the mean deviation, which a penalty holds at zero."""
    known = known_years(objective.estimator.stock.years, objective.observations).astype(float)
    slopes = (known / known.sum())[:, None] * cohorts.unit(0)
    return Sums(slopes[:, None], jnp.full(1, MEAN_SD**-2, float))
