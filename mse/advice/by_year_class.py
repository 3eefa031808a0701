"""Managed years at known F, as sums over year classes.

Without density dependence, survival is the same in every draw. SSB and yield are then linear in the
fish at the start and in each year's recruits, so no draw needs its own numbers at age.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mse.advice.one_fleet import OneFleet
from operating_models import State
from operating_models.dynamics.recruitment import Constant, Curve

_YEARS_PER_CELL = 4  # the sums grow with the square of the years, so beyond this they cost more


class ByYearClass(NamedTuple):
    """The managed years of a `OneFleet` at known F.

    Attributes:
        added: What one fish adds to each year's SSB and yield: first those of each group and age
            at the start, and then a recruit of each year.
    """

    curve: Curve
    added: Float[Array, "year two fish"]

    @staticmethod
    def suits(fleet: OneFleet) -> bool:
        """Whether it gives what the `fleet` would, and sooner."""
        dynamics: Any = fleet.dynamics
        is_short = len(fleet.levels) <= _YEARS_PER_CELL * dynamics.unfished.survivors.size
        return fleet.powers is None and not len(dynamics.strength) and is_short

    @classmethod
    def of(cls, fleet: OneFleet) -> "ByYearClass":
        """By projecting each of those fish alone, as if it were a draw."""
        dynamics: Any = fleet.dynamics
        shape, lag = dynamics.unfished.survivors.shape[:-1], fleet.schedule.first_age
        cells = np.prod(shape)
        alone = jnp.eye(cells + len(fleet.levels))
        state = State(alone[:, :cells].reshape(-1, *shape), jnp.zeros((len(alone), lag)))
        unit = dataclasses.replace(dynamics, curve=Constant(jnp.ones(1)))
        ssb, landed, _ = fleet._replace(dynamics=unit).run(state, alone[:, cells:])
        return cls(dynamics.curve, jnp.stack([ssb.T, landed.T], axis=1))

    def run(self, state: State, multipliers: Float[Array, "draw year"]) -> tuple[Array, ...]:
        """As `OneFleet.run`."""
        survivors = state.survivors.reshape(len(multipliers), -1).T

        def one_year(carried: tuple[Array, ...], inputs: Any) -> tuple[Any, Any]:
            (fish, latest, past_ssb), (row, added, multiplier) = carried, inputs
            # Each row is written a year late, since XLA copies an array that is read and then set.
            fish = jax.lax.dynamic_update_index_in_dim(fish, latest, row - 1, 0)
            ssb, landed = ((each[None] @ fish)[0] for each in added)
            recruits = self.curve(past_ssb[0] if len(past_ssb) else ssb) * multiplier
            ssb, landed = ssb + added[0, row] * recruits, landed + added[1, row] * recruits
            return (fish, recruits, jnp.concatenate([past_ssb, ssb[None]])[1:]), (ssb, landed)

        first = jnp.pad(survivors, ((0, len(self.added)), (0, 0))), survivors[-1], state.past_ssb.T
        inputs = len(survivors) + jnp.arange(len(self.added)), self.added, multipliers.T
        ssb, landed = jax.lax.scan(one_year, first, inputs)[1]
        return ssb.T, landed.T, jnp.zeros(multipliers.shape, bool)
