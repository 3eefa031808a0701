"""Dividing the directed catch among sectors."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from operating_models import InputError, Stock, Year
from operating_models.checks import checked, is_traced, position_of
from operating_models.schedule import Schedule

_TOLERANCE, _MOST_STEPS = 1e-12, 200


class Allocation(eqx.Module):
    """Each sector's share of the catch by weight. Its fleets keep their proportions of F.

    Attributes:
        members: 1 where a fleet belongs to a sector, and otherwise 0.
    """

    members: Float[Array, "sector fleet"]
    shares: Float[Array, " sector"]

    @classmethod
    def of(
        cls,
        stock: Stock,
        shares: Mapping[str, float] | None,
        sectors: Mapping[str, Sequence[str]] | None,
        pattern: Array,
    ) -> "Allocation | None":
        """Return the checked allocation, or None if no `shares` are given.

        Args:
            shares: By sector, its share of the directed catch.
            sectors: The fleets of each sector. A sector that is left out is the fleet of that name.
            pattern: The fleets' proportions of F, in which every sector must have some.
        """
        for name in sectors or {}:
            if name not in (shares or {}):
                raise InputError(f"sector {name!r} has no share in allocation")
        if not shares:
            return None
        members = np.zeros((len(shares), len(stock.fleets)))
        for row, name in enumerate(shares):
            for fleet in (sectors or {}).get(name, [name]):
                members[row, position_of("fleet", fleet, stock.fleet_names)] = 1
        if (members.sum(axis=0) != ~stock.is_bycatch).any():
            raise InputError("allocation needs each directed fleet in one sector, and no bycatch")
        values = checked("allocation", [*shares.values()], above=0)
        if not is_traced(values) and abs(values.sum() - 1) > 1e-6:
            raise InputError(f"the shares of allocation must sum to 1, not {values.sum():g}")
        if not is_traced(pattern) and not (members @ np.asarray(pattern)).all():
            raise InputError("allocation gives a share to a sector with no F in the fleet pattern")
        return cls(jnp.asarray(members), values / values.sum())

    def taken(self, year: Year, schedule: Schedule) -> Float[Array, " sector"]:
        """Return each sector's share of one year's directed catch."""
        yields = self.members @ year.limited_catch(schedule)
        return yields / jnp.maximum(yields.sum(), 1e-300)

    def pattern(self, year_at: Callable[[Array], Year], schedule: Schedule, start: Array) -> Array:
        """Return the directed fleets' proportions of F that give each sector its share.

        From the proportions `start`, each sector's F is multiplied by its share over the share that
        it took, until the two agree. `year_at` fishes a year with some proportions.
        """
        directed = self.members.sum(axis=0)

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Update the proportions, the largest relative error of a share, and the count."""
            pattern, _, steps = carry
            taken = self.taken(year_at(pattern), schedule)
            ratios = jnp.where(taken > 0, self.shares / jnp.where(taken > 0, taken, 1.0), 1.0)
            scaled = pattern * (ratios @ self.members)
            pattern = jnp.where(directed > 0, scaled / scaled.sum(), pattern)
            return pattern, jnp.abs(ratios - 1).max(), steps + 1

        return jax.lax.while_loop(
            lambda carry: (carry[1] > _TOLERANCE) & (carry[2] < _MOST_STEPS),
            improve,
            (start, jnp.ones(()), jnp.zeros(())),
        )[0]
