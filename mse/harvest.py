"""One year in which sectors take catches by weight, while bycatch keeps its F."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from mse.advice.allocation import yield_by_fleet
from operating_models import State, Year
from operating_models.dynamics.catch_to_f import solve_fishing
from operating_models.dynamics.instantaneous import InstantaneousDynamics
from operating_models.dynamics.interface import Dynamics, Removals
from operating_models.engine.vectorised_batches import in_lanes, widened
from operating_models.stock import Schedule

# Newton's method leaves an error of about the square of its last step.
_LAST_STEP, _MOST_STEPS = 1e-5, 100


class Harvest(NamedTuple):
    """What is to be taken in one year.

    Attributes:
        patterns: Each sector's proportions of F, which sum to 1.
        wanted: The weight that each is to retain.
        held: The F of the other fleets.
        cap: The largest F of a sector.
        guess: Near the F of a single sector, such as last year's. It only saves time.
    """

    patterns: Float[Array, "sector fleet"]
    wanted: Float[Array, " sector"]
    held: Float[Array, " fleet"]
    cap: Scalar
    guess: Scalar


def take(
    dynamics: Dynamics, state: State, schedule: Schedule, harvest: Harvest, multiplier: Any
) -> tuple[State, Year, Scalar]:
    """Next year's state, this year, and the weight that could not be taken."""
    if len(harvest.wanted) == 1 and isinstance(dynamics, InstantaneousDynamics):
        state, year = in_lanes(_one_sector, (dynamics, state, schedule, harvest, multiplier))
    else:

        def at(f: Array) -> tuple[State, Year]:
            return dynamics.step(state, schedule, f @ harvest.patterns + harvest.held, multiplier)

        def taken(f: Array) -> Array:
            if len(f) == 1:
                return at(f)[1].directed_yield[None]
            return (harvest.patterns > 0).astype(float) @ yield_by_fleet(at(f)[1], schedule)

        removals = Removals(harvest.wanted, jnp.ones(len(harvest.wanted), bool), harvest.cap)
        state, year = at(solve_fishing(taken, removals)[0])
    lacking = harvest.wanted.sum() - year.directed_yield
    return state, year, jnp.where(lacking > 1e-8 * harvest.wanted.sum(), lacking, 0.0)


def newton_step(taken_at: Any, f: Array, wanted: Array, cap: Array) -> Array:
    """Towards the F that takes `wanted` in each lane, or to the `cap` if more F takes no more."""
    taken, slope = jax.jvp(taken_at, (f,), (jnp.ones_like(f),))
    stepped = f + (wanted - taken) / jnp.where(slope > 0, slope, 1.0)
    beyond = jnp.where(taken < wanted, cap, 0.0)
    return jnp.clip(jnp.where(slope > 0, stepped, beyond), 0.0, cap)


def _one_sector(arguments: Any) -> tuple[State, Year]:
    """Every array has a last axis of lanes. A lane that has settled is left as it is."""
    dynamics, state, schedule, harvest, multiplier = arguments
    state, wanted = widened(state, arguments), harvest.wanted[0]

    def at(f: Array) -> tuple[State, Year]:
        fishing = f[None] * harvest.patterns[0] + harvest.held
        return dynamics.step(state, schedule, fishing, multiplier)

    def improve(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        f, moving, steps = carry
        new = newton_step(lambda f: at(f)[1].directed_yield, f, wanted, harvest.cap)
        new = jnp.where(moving, new, f)
        return new, jnp.abs(new - f) > _LAST_STEP * new, steps + 1

    # Yield can fall again at a high F, where discards die, so a search must not start there.
    start = widened(jnp.where((wanted > 0) & (harvest.guess < 1), harvest.guess, 0.0), arguments)
    f, _, _ = jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[2] < _MOST_STEPS),
        improve,
        (start, jnp.ones(start.shape, bool), 0),
    )
    return at(f)
