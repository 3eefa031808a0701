"""What a closed loop carries from one year to the next, for one replicate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from mse.loop.closed_loop import ClosedLoop
from mse.loop.draws import ReplicateDraws
from operating_models import State
from operating_models.benchmarks.recent_fishery import RECENT_YEARS
from operating_models.quantities import directed_f


class LoopState(NamedTuple):
    """A replicate between two years.

    Attributes:
        population: The true stock on 1 January.
        pattern: The directed fleets' proportions of F when they last fished.
        f: The sum of their F last year.
        catch: Their catch last year, by weight.
        plan: The catch limit and the multiplier of bycatch F. Its rows run from the first year
            whose catch is not yet reported to the first that a decision would be for.
        past_bycatch_multipliers: That multiplier in the last few years before those of the plan.
        indices: By survey, the values of each index that goes on into the projected years. Years
            to come hold only their random errors.
        banking: For each row of the plan, the share of its limit that is borrowed, or if negative
            banked.
        borrowed: What was borrowed last year, to be paid back.
    """

    population: State
    pattern: Float[Array, " fleet"]
    f: Scalar
    catch: Scalar
    plan: Float[Array, "planned_year two"]
    past_bycatch_multipliers: Float[Array, " recent_year"]
    indices: dict[str, Float[Array, " index_year"]]
    banking: Float[Array, " planned_year"]
    borrowed: Scalar


class Moment(NamedTuple):
    """What all the replicates of a procedure share at one decision.

    Attributes:
        management_lag: The years from the decision to the first year that it is for.
        interval: The years until the next decision.
        time: The projected years that have passed.
    """

    loop: ClosedLoop
    management_lag: int
    interval: int
    time: Array | np.ndarray


def first_state(start: Moment, draws: ReplicateDraws) -> LoopState:
    """Return a replicate's state before the first decision, with the initial limit in force."""
    limits = jnp.append(draws.unreported, jnp.full(start.management_lag + 1, draws.initial_catch))
    return LoopState(
        population=draws.state,
        pattern=draws.pattern,
        f=directed_f(start.loop.stock, draws.fishing),
        catch=draws.initial_catch,
        plan=jnp.stack([limits, jnp.ones_like(limits)], axis=1),
        past_bycatch_multipliers=jnp.ones(RECENT_YEARS),
        indices=draws.indices,
        banking=0 * limits,
        borrowed=jnp.zeros(()),
    )
