"""One year in which sectors take catches by weight, while bycatch keeps its F."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from operating_models import State, Year
from operating_models.dynamics.catch_to_f import solve_fishing
from operating_models.dynamics.interface import Dynamics, Removals
from operating_models.engine.vectorised_batches import broadcast_to_batch, in_lanes
from operating_models.schedule import Schedule

# Newton's method leaves an error of about the square of its last step.
_LAST_STEP, _MOST_STEPS = 1e-5, 100


class Harvest(NamedTuple):
    """What is to be taken in one year.

    Attributes:
        patterns: Each sector's proportions of F, which sum to 1.
        wanted: The weight that each is to catch.
        held: The F of the bycatch fleets, which stays fixed.
        cap: The largest F of a sector. Several sectors may each have their own.
        guess: A starting F for the search, such as last year's, if there is one sector. It only
            saves time.
        load: For several sectors under one limit on their joint F, the share of that limit which a
            unit of each one's F uses. If they would pass it, every F is cut in the same proportion.
    """

    patterns: Float[Array, "sector fleet"]
    wanted: Float[Array, " sector"]
    held: Float[Array, " fleet"]
    cap: Float[Array, "*sector"]
    guess: Scalar
    load: Float[Array, " sector"] | None = None


def take(
    dynamics: Dynamics, state: State, schedule: Schedule, harvest: Harvest, multiplier: ArrayLike
) -> tuple[State, Year, Scalar]:
    """Fish for one year at the F of each sector that takes its catch, or at the cap.

    Return next year's state, this year's record, and the weight that could not be taken. The
    curve's recruits are scaled by `multiplier`.
    """
    if len(harvest.wanted) == 1 and dynamics.steps_in_lanes:
        # A quicker search, which solves many replicates side by side.
        state, year = in_lanes(_one_sector, (dynamics, state, schedule, harvest, multiplier))
    else:

        def at(f: Array) -> tuple[State, Year]:
            return dynamics.step(state, schedule, f @ harvest.patterns + harvest.held, multiplier)

        def taken(f: Array) -> Array:
            if len(f) == 1:
                return at(f)[1].directed_catch[None]
            return (harvest.patterns > 0).astype(float) @ at(f)[1].limited_catch(schedule)

        removals = Removals(harvest.wanted, jnp.ones(len(harvest.wanted), bool), harvest.cap)
        f = solve_fishing(taken, removals)[0]
        if harvest.load is not None:
            f /= jnp.maximum(f @ harvest.load, 1.0)
        state, year = at(f)
    lacking = harvest.wanted.sum() - year.directed_catch
    return state, year, jnp.where(lacking > 1e-8 * harvest.wanted.sum(), lacking, 0.0)


def newton_step(taken_at: Callable[[Array], Array], f: Array, wanted: Array, cap: Array) -> Array:
    """Return `f` after a Newton step towards the F at which `taken_at` gives the `wanted` catch.

    The result is from 0 to `cap`. Where more F takes no more, it is the cap if the catch falls
    short, and otherwise 0.
    """
    taken, slope = jax.jvp(taken_at, (f,), (jnp.ones_like(f),))
    stepped = f + (wanted - taken) / jnp.where(slope > 0, slope, 1.0)
    beyond = jnp.where(taken < wanted, cap, 0.0)
    return jnp.clip(jnp.where(slope > 0, stepped, beyond), 0.0, cap)


def _one_sector(arguments: tuple[Dynamics, State, Schedule, Harvest, Array]) -> tuple[State, Year]:
    """Find one sector's F by Newton's method, and return the next state and the year's record.

    Every array has a last axis of replicates (lanes), which are solved side by side.
    """
    dynamics, state, schedule, harvest, multiplier = arguments
    state, wanted = broadcast_to_batch(state, arguments), harvest.wanted[0]

    def at(f: Array) -> tuple[State, Year]:
        fishing = f[None] * harvest.patterns[0] + harvest.held
        return dynamics.step(state, schedule, fishing, multiplier)

    def improve(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        """Update F, the flags of the replicates yet to converge, and the count of steps."""
        f, moving, steps = carry
        new = newton_step(lambda f: at(f)[1].directed_catch, f, wanted, harvest.cap)
        new = jnp.where(moving, new, f)
        return new, jnp.abs(new - f) > _LAST_STEP * new, steps + 1

    # Yield can fall again at a high F, where discards die, so a search must not start there.
    start = broadcast_to_batch(
        jnp.where((wanted > 0) & (harvest.guess < 1), harvest.guess, 0.0), arguments
    )
    f, _, _ = jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[2] < _MOST_STEPS),
        improve,
        (start, jnp.ones(start.shape, bool), 0),
    )
    return at(f)
