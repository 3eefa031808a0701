"""MSY as McAllister (2005) approximates it, in eqs 1.14 to 1.20.

The paper's reference points do not use its own within-year sequence. They merge the directed
fleets into one at mid-year, count eggs halfway through its harvest, and treat bycatch as
instantaneous. `operating_models.maximum_yield` is exact for the dynamics, and so differs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from operating_models import DiscreteModel, Stock
from operating_models.engine.compiling import compiled

_F = np.arange(600) / 1000  # the paper's grid
_HARVEST = -np.expm1(-_F)


class PaperMsy(NamedTuple):
    """The paper's reference points, which are NaN if yield still rises at the end of its grid.

    F0.1 uses the slope against the harvest rate, and is at most `fmsy`.
    """

    msy: Scalar
    fmsy: Scalar
    f01: Scalar
    ssb: Scalar


@compiled
def paper_msy(
    stock: Stock, model: DiscreteModel, linked: np.ndarray | None, bycatch_f: np.ndarray
) -> PaperMsy:
    """Return MSY, FMSY, F0.1 and SSB at MSY, by the paper's approximation on its grid of F.

    Args:
        linked: The selectivity at age of all fishing together, if bycatch is to rise and fall with
            directed F. None if bycatch is fixed.
        bycatch_f: The bycatch F that is held fixed.
    """
    schedules = stock.schedule()
    dynamics, schedule = model.dynamics(schedules.at(0)), schedules.at(-1)
    directed, mortality = np.flatnonzero(~stock.is_bycatch), schedule.natural_mortality
    retained = schedule.caught[directed].sum(axis=0)
    retained = retained / retained.max()
    discarded = (schedule.killed - schedule.caught)[directed].sum(axis=0)
    bycatch = bycatch_f * schedule.killed[np.flatnonzero(stock.is_bycatch)].sum(axis=0)
    # Yield counts from the age of density dependence, and so does a recruit.
    recruited = jnp.arange(len(stock.ages))[None, :] >= dynamics.younger

    def at(rate: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """Return equilibrium yield, yield per recruit and SSB at a harvest `rate`."""

        def left(share: float) -> Array:
            """Return the survival at age from this `share` of the year's harvest."""
            if linked is not None:
                return 1 - share * rate * linked[None, :]
            return (1 - share * rate * retained) * (1 - share * rate * discarded)

        if linked is None:
            landed = rate * retained * (1 - rate * discarded / 2)
        else:
            landed = rate * (linked[None, :] - discarded) / (1 - rate * discarded)
        spawning = schedule.fecundity * jnp.exp(-mortality / 2) * left(0.5)
        survival = jnp.exp(-mortality - bycatch) * left(1.0)
        numbers = dynamics.steady_numbers(schedule.recruitment_share, survival, spawning)
        value = jnp.where(recruited, landed * schedule.weight * jnp.exp(-mortality / 2), 0.0)
        total, recruits = jnp.sum(numbers * value), numbers[:, dynamics.younger].sum()
        return total, total / jnp.where(recruits > 0, recruits, 1.0), jnp.sum(numbers * spawning)

    yields, per_recruit, ssb = jax.vmap(at)(jnp.asarray(_HARVEST))
    best = jnp.argmax(yields)
    slopes = jnp.diff(per_recruit) / np.diff(_HARVEST)
    tenth = jnp.minimum(jnp.argmax(slopes < slopes[0] / 10), best)
    peak = PaperMsy(yields[best], jnp.asarray(_F)[best], jnp.asarray(_F)[tenth], ssb[best])
    return jax.tree.map(lambda value: jnp.where(best < len(_F) - 1, value, jnp.nan), peak)
