"""Letting each year's F follow the stock, so that the catches stay fitted as other parameters move.

Catches pin F to within a few percent along a curved surface, which a sampler can follow only in
tiny steps. So a sampled log F is shifted by roughly what keeps that year's catch as it was at the
mode. The shift depends only on earlier years and on other parameters, so its Jacobian is 1, and
its roughness changes the speed of mixing but not the posterior.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.optimisers.interface import Box, Vector
from operating_models import State
from operating_models.dynamics.interface import scan_years
from operating_models.stock import Schedule

_CORRECTIONS = 2
_LARGEST_SHIFT = 3.0  # of log F in one correction, so that a crashing stock stays finite
_LEAST_ELASTICITY = 0.1


class Following(eqx.Module):
    """The mode's F and catches, and the `gain` in log F for a fall in log catch.

    The gain is zero for an F that is fixed or bounded, so that it stays within its bounds.
    """

    fishing: Float[Array, "year fleet"]
    catch: Float[Array, "year fleet"]
    gain: Float[Array, "year fleet"]

    @classmethod
    def at(cls, objective: Any, vector: Vector, box: Box) -> "Following":
        """From the fit's `vector`."""
        estimates = objective.layout.unpack(vector)
        dynamics, schedules = objective.dynamics(estimates)

        def one_year(state: State, schedule: Schedule, fishing: Array, multiplier: Array) -> tuple:
            following, year = dynamics.step(state, schedule, fishing, multiplier)
            slopes = jax.jacfwd(lambda f: dynamics.step(state, schedule, f, multiplier)[1].catch)
            return following, year.catch, jnp.diagonal(slopes(fishing)) * fishing

        fishing = estimates.fishing_mortality
        multipliers = objective.estimator.multipliers(estimates.recruitment_deviations)
        _, catch, rise = scan_years(one_year, dynamics.initial, (schedules, fishing, multipliers))
        unlimited = jnp.where(jnp.isinf(box.lower) & jnp.isinf(box.upper), 0.0, -jnp.inf)
        free = objective.layout.unpack(unlimited).fishing_mortality > 0
        elasticity = jnp.maximum(rise / jnp.where(free, catch, 1.0), _LEAST_ELASTICITY)
        return cls(fishing, catch, jnp.where(free, 1 / elasticity, 0.0))

    def shifted(self, objective: Any, vector: Vector) -> tuple[Vector, None]:
        """`vector` with each log F shifted to suit the stock that the earlier years leave."""
        estimates = objective.layout.unpack(vector)
        dynamics, schedules = objective.dynamics(estimates)

        def one_year(
            state: State, schedule: Schedule, mode: "Following", fishing: Array, multiplier: Array
        ) -> tuple[State, Array]:
            shift, moving = jnp.zeros_like(fishing), mode.gain > 0
            for _ in range(_CORRECTIONS):
                catch = dynamics.step(state, schedule, mode.fishing * jnp.exp(shift), multiplier)[
                    1
                ].catch
                fall = jnp.log(jnp.where(moving, mode.catch, 1.0) / jnp.where(moving, catch, 1.0))
                shift += _LARGEST_SHIFT * jnp.tanh(mode.gain * fall / _LARGEST_SHIFT)
            return dynamics.step(state, schedule, fishing * jnp.exp(shift), multiplier)[0], shift

        multipliers = objective.estimator.multipliers(estimates.recruitment_deviations)
        yearly = schedules, self, estimates.fishing_mortality, multipliers
        _, shifts = scan_years(one_year, dynamics.initial, yearly)
        one, strengths = jnp.ones(()), [jnp.zeros(())] * len(objective.estimator.density_dependence)
        change = objective.layout.pack((one, one), strengths, jnp.zeros(()), jnp.exp(shifts))
        return vector + change, None
