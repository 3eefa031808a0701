"""Managed years for many draws at once, where continuous mortalities simply add.

The fleets that scale together become one, and bycatch that is held joins natural mortality. Draws
are the last axis of every array, so that a CPU works on several at a time.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from mse.advice.forecast import Forecast
from mse.harvest import newton_step
from operating_models import State
from operating_models.dynamics.interface import Dynamics, scan_years
from operating_models.dynamics.within_year import decline
from operating_models.engine.copying import with_fields
from operating_models.schedule import BY_FLEET, Schedule

_TOLERANCE, _MOST_STEPS = 1e-11, 100
# Yield per fish is a smooth function of F that all draws share. A polynomial through these
# Chebyshev points, between an F of 0 and `_SPAN`, usually meets the tolerance without help.
_NODES = np.polynomial.chebyshev.chebpts1(14)
_SPAN = 5.0
_TO_POWERS = np.linalg.inv(np.vander(_NODES))  # from values at those points to coefficients
_POLYNOMIAL_STEPS = 6  # of Newton's method on that polynomial


class _YearOutcome(NamedTuple):
    """What a year of fishing gives in each draw."""

    following: State
    ssb: Array
    landings: Array
    catch: Array


class OneFleet(NamedTuple):
    """The managed years of a `Forecast` with an instantaneous model and no allocation.

    Attributes:
        schedule: With the one merged fleet, and a last axis of length 1 for the draws.
        levels: The directed F, or the catch, of each year.
        cap: The largest F allowed.
        powers: The coefficients, highest power first, of a polynomial in F that gives the catch per
            fish and unit of F in each cell of group and age. None if `levels` are F.
    """

    dynamics: Dynamics
    schedule: Schedule
    levels: Float[Array, " year"]
    powers: Float[Array, "year power cell"] | None
    cap: Scalar

    @classmethod
    def of(cls, forecast: Forecast, levels: Array, is_catch: bool) -> "OneFleet":
        """Merge a forecast's fleets. `levels` are an F, or a catch, for each managed year."""
        schedule, cap = (
            forecast.schedule.at(slice(-len(levels), None)),
            forecast.max_fishing_mortality,
        )
        killed, limited, landed = (
            jnp.einsum("f,yfga->yga", forecast.pattern, by_fleet)[:, None]
            for by_fleet in (schedule.killed, schedule.limited_weight, schedule.landed_weight)
        )
        held = jnp.einsum("yf,yfga->yga", forecast.held, schedule.killed)
        merged = with_fields(
            schedule,
            natural_mortality=schedule.natural_mortality + held,
            **dict.fromkeys(BY_FLEET, limited) | {"killed": killed, "landed_weight": landed},
            bycatch=(False,),
            records_all_deaths=(schedule.records_all_deaths != schedule.bycatch,),
        )
        if schedule.spawning_shift is not None:
            fecundity = schedule.fecundity * jnp.exp(-schedule.spawning_shift * held)
            merged = dataclasses.replace(merged, fecundity=fecundity)
        powers = None
        if is_catch:
            nodes = (_SPAN * (_NODES + 1) / 2)[None, :, None, None]
            total = merged.natural_mortality[:, None] + nodes * killed
            per_fish = (limited * decline(total)[1]).reshape(len(levels), len(_NODES), -1)
            powers = jnp.einsum("pn,ync->ypc", _TO_POWERS, per_fish)
        dynamics = forecast.model.dynamics(forecast.unfished)
        dynamics, merged = jax.tree.map(
            lambda values: jnp.asarray(values)[..., None], (dynamics, merged)
        )
        return cls(dynamics, merged, levels, powers, cap)

    def run(self, state: State, multipliers: Float[Array, "draw year"]) -> tuple[Array, ...]:
        """Return SSB, landings, catch and whether that fell short, each as `[draw, year]`."""
        state = jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), state)
        inputs = self.schedule, self.levels, self.powers, multipliers.T
        return tuple(values.T for values in scan_years(self._year, state, inputs)[1:])

    def _year(
        self,
        state: State,
        schedule: Schedule,
        level: Scalar,
        powers: Array | None,
        multiplier: Array,
    ) -> tuple[State, Array, Array, Array, Array]:
        """Step one year. Return the next state, SSB, landings, catch and whether it fell short."""

        def at(f: Array) -> _YearOutcome:
            following, year = self.dynamics.step(state, schedule, f[None], multiplier)
            return _YearOutcome(following, year.ssb, year.directed_yield, year.directed_catch)

        if powers is None:
            return *at(level[None]), jnp.zeros(multiplier.shape, bool)

        # A search holds each draw's F, the year at that F, and the count of steps.
        def unsettled(search: tuple[Array, _YearOutcome, int]) -> Array:
            f, fished, steps = search
            excess = (fished.catch - level) / level
            wrong = (excess > _TOLERANCE) | ((excess < -_TOLERANCE) & (f < self.cap))
            return wrong.any() & (steps < _MOST_STEPS)

        def improve(search: tuple[Array, _YearOutcome, int]) -> tuple[Array, _YearOutcome, int]:
            f, _, steps = search
            f = newton_step(lambda f: at(f).catch, f, level, self.cap)
            return f, at(f), steps + 1

        numbers = self.dynamics.step(state, schedule, jnp.zeros((1, 1)), multiplier)[1].numbers
        f = self._rough_f(powers @ numbers.reshape(powers.shape[1], -1), level, 0 * multiplier)
        fished = jax.lax.while_loop(unsettled, improve, (f, at(f), 0))[1]
        return *fished, fished.catch < level * (1 - 1e-9)

    def _rough_f(
        self, coefficients: Float[Array, "power draw"], catch: Scalar, start: Array
    ) -> Float[Array, " draw"]:
        """Return the F that takes `catch` by each draw's polynomial, or 0 beyond its range."""

        def catch_at(f: Array) -> Array:
            per_unit_f, x = coefficients[0], 2 * f / _SPAN - 1
            for coefficient in coefficients[1:]:
                per_unit_f = per_unit_f * x + coefficient
            return f * per_unit_f

        f = jax.lax.fori_loop(
            0, _POLYNOMIAL_STEPS, lambda _, f: newton_step(catch_at, f, catch, self.cap), start
        )
        return jnp.where(f < jnp.minimum(_SPAN, self.cap), f, 0.0)
