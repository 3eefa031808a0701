"""Coordinates in which a sampler can move one parameter without upsetting the fit to the data.

Data fix the fish and the catches, but the parameters give those only along curved ridges, which a
sampler can follow only in tiny steps. Two kinds of shift straighten them:

- A recruitment deviation, or one of the first year's numbers, is shifted by what keeps those fish
  as they were at the mode. In effect the sampler draws log numbers, so a change to R0 or to one
  year class does not pass through the stock-recruit curve to all later ones.
- A log F is shifted by roughly what keeps that year's catch as it was at the mode.

Each shift depends only on earlier years and on other parameters, so the Jacobian is 1. They change
the speed of mixing, but not the posterior.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from estimators.optimisers.interface import Box, Vector
from estimators.smooth.objective import Straightening
from operating_models import State
from operating_models.dynamics.interface import scan_years
from operating_models.schedule import Schedule

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective

_CORRECTIONS = 2  # steps by which each year's F closes in on the mode's catch
_LARGEST_SHIFT = 3.0  # of log F in one correction, so that a crashing stock stays finite
_LEAST_ELASTICITY = 0.1  # the rise in log catch for a rise of 1 in log F


class _Years(NamedTuple):
    """Each year's F, catch and recruits at the mode, and which parameters are shifted.

    Nothing is shifted that is fixed, or must stay within bounds.

    Attributes:
        gain: The rise in log F that makes up for a fall of 1 in log catch. Zero if F is not
            shifted.
        curve: The recruits that the stock-recruit curve gives.
        centred: Whether the deviation makes up for a change in those.
    """

    fishing: Float[Array, "year fleet"]
    catch: Float[Array, "year fleet"]
    gain: Float[Array, "year fleet"]
    curve: Float[Array, " year"]
    centred: Bool[Array, " year"]


class Following(Straightening["CatchAtAgeObjective"]):
    """A sampler's coordinates in which recruits and catches stay near those of the mode.

    Attributes:
        steady: The first year's numbers at the mode, before their deviations. None unless those are
            estimated.
    """

    years: _Years
    steady: Float[Array, " older_age"] | None

    @classmethod
    def at(cls, objective: CatchAtAgeObjective, vector: Vector, box: Box) -> Following:
        """Return the coordinates that keep to the fish and the catches of the mode `vector`."""
        layout, estimator = objective.layout, objective.estimator
        estimates = layout.unpack(vector)
        dynamics, schedules = objective.dynamics(estimates)

        def one_year(state: State, schedule: Schedule, fishing: Array, multiplier: Array) -> tuple:
            """Return the next state, the catch, its slope in log F, and the recruits."""
            following, year = dynamics.step(state, schedule, fishing, multiplier)
            slopes = jax.jacfwd(lambda f: dynamics.step(state, schedule, f, multiplier)[1].catch)
            return following, year.catch, jnp.diagonal(slopes(fishing)) * fishing, year.recruits

        fishing, multipliers = estimates.fishing_mortality, estimates.multipliers(estimator)
        yearly = schedules, fishing, multipliers
        _, catch, rise, recruits = scan_years(one_year, dynamics.initial, yearly)
        unlimited = layout.yearly(jnp.isinf(box.lower) & jnp.isinf(box.upper))
        free = unlimited[:, 1:] & (layout.catch != 0)
        elasticity = jnp.maximum(rise / jnp.where(free, catch, 1.0), _LEAST_ELASTICITY)
        gain = jnp.where(free, 1 / elasticity, 0.0)
        return cls(
            _Years(fishing, catch, gain, recruits / multipliers, unlimited[:, 0]),
            layout.steady_numbers(vector),
        )

    def variants(self) -> list[Self]:
        """Return these coordinates without the shifts in F, and without those in the deviations.

        Under heavy fishing, holding the catches makes a small change to a year class grow with
        its age. Where data say little of recruits, their deviations are the simpler coordinates.
        """
        years = self.years
        choices = years._replace(gain=0 * years.gain), years._replace(centred=years.centred & False)
        return [dataclasses.replace(self, years=choice) for choice in choices]

    def shifted(self, objective: CatchAtAgeObjective, vector: Vector) -> tuple[Vector, None]:
        """Return `vector` with each year shifted to suit the stock that the earlier years leave.

        The second result, the log of the Jacobian, is None because the shifts keep volumes.
        """
        layout = objective.layout
        if self.steady is not None and (steady := layout.steady_numbers(vector)) is not None:
            vector += layout.initial_change(jnp.log(self.steady / steady))
        estimates = layout.unpack(vector)
        dynamics, schedules = objective.dynamics(estimates)

        def one_year(
            state: State, schedule: Schedule, mode: _Years, fishing: Array, multiplier: Array
        ) -> tuple[State, Array, Array]:
            """Return the next state, and the shifts in the deviation and in each log F."""
            curve = dynamics.step(state, schedule, mode.fishing, 1.0)[1].recruits
            deviation = jnp.where(mode.centred, jnp.log(mode.curve / curve), 0.0)
            multiplier *= jnp.exp(deviation)
            shift, moving = jnp.zeros_like(fishing), mode.gain > 0
            for _ in range(_CORRECTIONS):
                year = dynamics.step(state, schedule, mode.fishing * jnp.exp(shift), multiplier)[1]
                ratio = jnp.where(moving, mode.catch, 1.0) / jnp.where(moving, year.catch, 1.0)
                shift += _LARGEST_SHIFT * jnp.tanh(mode.gain * jnp.log(ratio) / _LARGEST_SHIFT)
            state = dynamics.step(state, schedule, fishing * jnp.exp(shift), multiplier)[0]
            return state, deviation, shift

        multipliers = estimates.multipliers(objective.estimator)
        yearly = schedules, self.years, estimates.fishing_mortality, multipliers
        _, deviations, shifts = scan_years(one_year, dynamics.initial, yearly)
        return vector + layout.change(deviations, jnp.exp(shifts)), None
