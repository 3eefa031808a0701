"""A stock's biology and fleets, as the coefficients that its dynamics read."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from operating_models.checks import is_traced

ByFleet = Float[Array, "*year fleet group age"]


class Schedule(eqx.Module):
    """The coefficients of one year, or of several along a leading axis. `Stock.schedule` makes it.

    Those by fleet are for an F of 1. Multiplied by a fleet's F and by the fish exposed to it, each
    gives the quantity that it names.

    Attributes:
        killed: Numbers killed, which are the landings and the dead discards.
        caught: The part of `killed` that the fleet's recorded catch counts.
        dead_discarded: The part of `killed` that is discarded.
        catch_value: `caught`, in the fleet's unit of catch.
        limited_weight: The weight of `caught`, which a catch limit counts. Zero for bycatch.
        landed_weight: The weight of the landings.
        discarded_weight: The weight of all discards, whether they live or die.
        dead_discarded_weight: The weight of `dead_discarded`.
        timing: The share of the year gone when each fleet harvests, in the discrete model.
        records_all_deaths: For each fleet, whether `caught` is the whole of `killed`.
        spawning_shift: The share of F before spawning, less `spawning_time`. None if they agree.
        survival_multipliers: On the year's survivors, by the age that they reach. None for none.
    """

    natural_mortality: Float[Array, "*year group age"]
    weight: Float[Array, "*year group age"]
    fecundity: Float[Array, "*year group age"]
    recruitment_share: Float[Array, "*year group"]
    killed: ByFleet
    caught: ByFleet
    dead_discarded: ByFleet
    catch_value: ByFleet
    limited_weight: ByFleet
    landed_weight: ByFleet
    discarded_weight: ByFleet
    dead_discarded_weight: ByFleet
    first_age: int = eqx.field(static=True)
    spawning_time: float = eqx.field(static=True)
    timing: tuple[float, ...] = eqx.field(static=True)
    bycatch: tuple[bool, ...] = eqx.field(static=True)
    records_all_deaths: tuple[bool, ...] = eqx.field(static=True)
    spawning_shift: Float[Array, "*year group age"] | None = None
    survival_multipliers: Float[Array, "*year group older_age"] | None = None
    has_plus_group: bool = eqx.field(static=True, default=True)

    def at(self, position: int | slice | Int[Array | np.ndarray, "..."]) -> "Schedule":
        """Return the year or years at `position`, counted from the stock's first."""
        if isinstance(position, int) and is_traced(self):  # several times quicker to trace
            return jax.tree.map(
                lambda values: jax.lax.index_in_dim(values, position, keepdims=False), self
            )
        return jax.tree.map(lambda values: values[position], self)


# The fields of a `Schedule` that have an axis of fleets. Each is proportional to selectivity.
BY_FLEET = (
    "killed",
    "caught",
    "dead_discarded",
    "catch_value",
    "limited_weight",
    "landed_weight",
    "discarded_weight",
    "dead_discarded_weight",
)
