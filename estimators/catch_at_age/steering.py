"""Searching on F relative to the fish that each fleet can reach, in place of F itself.

Catches pin F to a curved surface, and its slope differs from one data set to the next. So a search
on log F has to learn that slope afresh, whatever a warm start knew. Here each F is "steered": it is
multiplied by the fish that its fleet could reach at the start of the search, over those that it can
reach at present. That keeps the catch nearly as it was while the other parameters move. The minimum
is the same, and a warm search needs a third of the gradients.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from estimators.arrays import Values
from estimators.catch_at_age.layout import Estimates
from estimators.likelihoods import total_of
from estimators.optimisers.interface import Vector
from estimators.smooth.objective import Steering
from operating_models import History
from operating_models.dynamics.instantaneous_step import InstantaneousDynamics
from operating_models.schedule import Schedule

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective


# Density dependence divides a year's mean numbers by about 1 + this x Md x their density.
_MEAN_CROWDING = 0.4


class FishingSteering(Steering["CatchAtAgeObjective"]):
    """The coordinates of a steered search. At its starting vector they equal the parameters.

    Attributes:
        exposure: The mean share of the year that a fish lived, `(1 - exp(-Z)) / Z`, at that start.
        usual: The fish that each fleet could reach at that start, in the unit of its catch.
        steered: Flags each F that is steered. One that is fixed or bounded is not, so that it stays
            within its bounds.
    """

    exposure: Float[Array, "year group age"]
    usual: Float[Array, "year fleet"]
    steered: Bool[Array, "year fleet"]

    @classmethod
    def at(
        cls, objective: CatchAtAgeObjective, vector: Vector, is_wanted: Values
    ) -> FishingSteering:
        """Return the coordinates about `vector`. No F is steered unless that `is_wanted`."""
        estimates = objective.layout.unpack(vector)
        dynamics, schedule = objective.dynamics(estimates)
        multipliers, fishing = (
            estimates.multipliers(objective.estimator),
            estimates.fishing_mortality,
        )
        years = dynamics.run(dynamics.initial, schedule, fishing, multipliers)[1]
        total = schedule.natural_mortality + years.f_at_age.sum(axis=1)
        exposure = (1 - jnp.exp(-total)) / total
        usual = jax.vmap(functools.partial(_fish_within_reach, dynamics))(
            years.numbers, schedule, exposure
        )
        limits = [treatment.bounds(0.0) for treatment in objective.estimator.fishing_mortality]
        free = [jnp.broadcast_to((low == 0) & jnp.isinf(high), len(usual)) for low, high in limits]
        steered = jnp.stack(free, axis=1) & (fishing > 0) & (usual > 0) & is_wanted
        return cls(exposure, jnp.where(steered, usual, 1.0), steered)

    def value(self, objective: CatchAtAgeObjective, position: Vector) -> Scalar:
        return total_of(objective.terms(*self._population(objective, position)))

    def vector(self, objective: CatchAtAgeObjective, position: Vector) -> Vector:
        layout = objective.layout
        fishing = self._population(objective, position)[0].fishing_mortality
        factors = fishing / layout.unpack(position).fishing_mortality
        return position + layout.change(0.0, jnp.where(self.steered, factors, 1.0))

    def _population(
        self, objective: CatchAtAgeObjective, position: Vector
    ) -> tuple[Estimates, History]:
        """Return the estimates with their steered F, and the history, at a search's `position`.

        Each F is the position's, times the `usual` fish within reach, over those now within reach.
        """
        estimates, stock = objective.layout.unpack(position), objective.estimator.stock
        dynamics, schedule = objective.dynamics(estimates)

        def steer(numbers: Array, schedule: Schedule, year: tuple[Array, Array, Array]) -> Array:
            wanted, exposure, steered = year
            return wanted / jnp.where(
                steered, _fish_within_reach(dynamics, numbers, schedule, exposure), 1.0
            )

        yearly = estimates.fishing_mortality * self.usual, self.exposure, self.steered
        multipliers = estimates.multipliers(objective.estimator)
        state, years = dynamics.run_steered(dynamics.initial, schedule, multipliers, steer, yearly)
        history = History.of(stock, stock.years, (state, years, jnp.zeros_like(years.catch)))
        return dataclasses.replace(estimates, fishing_mortality=years.fishing_mortality), history


def _fish_within_reach(
    dynamics: InstantaneousDynamics, numbers: Array, schedule: Schedule, exposure: Array
) -> Array:
    """Return roughly each fleet's catch over its F. An error costs speed, but moves no minimum."""
    mean = numbers * exposure
    if juveniles := len(dynamics.strength):
        strength = jnp.pad(dynamics.strength, (0, mean.shape[1] - juveniles))
        mean /= 1 + _MEAN_CROWDING * mean * strength[None, :] / schedule.recruitment_share[:, None]
    return jnp.stack([jnp.sum(mean * value) for value in jnp.unstack(schedule.catch_value)])
