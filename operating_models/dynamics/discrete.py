"""The model in which fleets harvest in pulses, one after another (McAllister 2005, Appendix 1)."""

import numpy as np
from jaxtyping import Array, ArrayLike, Int, Scalar

from operating_models.checks import InputError, checked_number, is_traced
from operating_models.dynamics.discrete_step import SPAWNING, DiscreteDynamics, order_of_events
from operating_models.dynamics.interface import (
    OperatingModel,
)
from operating_models.dynamics.recruitment import (
    CONSTANT_RECRUITMENT,
    checked_compensation,
)
from operating_models.schedule import Schedule
from operating_models.stock import Stock, span


class DiscreteModel(OperatingModel):
    """Harvest in pulses, with all density dependence in one Beverton-Holt stage.

    Each fleet harvests at its `timing`. At the same moment, directed fleets go first in the order
    listed, then spawning, then bycatch fleets. Fish of age 0 appear at spawning, yet count as
    having suffered natural mortality since 1 January.

    Args:
        unfished_recruits: R0, the unfished numbers at the first age, wherever density dependence
            acts. When it acts later, only `1 / compensation_ratio` of them outlive it.
        compensation_ratio: Survival at low stock size over that when unfished.
        steepness: Give this or `compensation_ratio`.
        density_dependence_age: Density dependence acts on entering this age, on all groups
            together. Younger fish are proportional to spawning. The first age if None.
    """

    fishes_in_pulses = True

    unfished_recruits: Scalar
    compensation_ratio: Scalar
    density_dependence_age: Int[Array, ""] | None

    def __init__(
        self,
        unfished_recruits: ArrayLike,
        compensation_ratio: ArrayLike | None = None,
        *,
        steepness: ArrayLike | None = None,
        density_dependence_age: ArrayLike | None = None,
    ) -> None:
        self.unfished_recruits = checked_number("unfished_recruits", unfished_recruits, above=0)
        self.compensation_ratio = checked_compensation(compensation_ratio, steepness)
        age = density_dependence_age
        if age is not None:
            age = checked_number("density_dependence_age", age, at_least=0)
            if not is_traced(age) and age % 1:
                raise InputError(f"density_dependence_age must be a whole number, but is {age:g}")
        self.density_dependence_age = None if age is None else age.astype(int)

    def check(self, stock: Stock) -> None:
        if not stock.has_plus_group:
            raise InputError(
                "the discrete model needs a plus group, so cannot have has_plus_group off"
            )
        age = self.density_dependence_age
        if age is not None and not is_traced(age):
            self._check_age(stock, int(age))
        if not is_traced(stock.fleets):
            _check_fleets(stock)

    def _check_age(self, stock: Stock, age: int) -> None:
        """Refuse an age of density dependence that is the oldest, or comes after maturity."""
        if age not in stock.ages[:-1]:
            raise InputError(f"density_dependence_age must be within {span(stock.ages[:-1])}")
        younger = age - stock.ages[0]
        if not is_traced(stock.fecundity) and np.any(stock.fecundity[..., :younger]):
            raise InputError(f"density_dependence_age is {age}, but younger fish already spawn")
        ratio = self.compensation_ratio
        if younger and not is_traced(ratio) and ratio >= CONSTANT_RECRUITMENT:
            raise InputError(
                "steepness must be below 1 when density dependence acts after the first age, "
                "since the younger fish would have to be infinitely many"
            )

    def per_recruit(self) -> "DiscreteModel":
        return DiscreteModel(1.0, steepness=1.0)

    def settings(self) -> dict[str, float | str | dict[str, float]]:
        settings: dict[str, float | str | dict[str, float]] = {
            "unfished_recruits": float(self.unfished_recruits),
            "compensation_ratio": float(self.compensation_ratio),
            "model": "discrete",
        }
        if self.density_dependence_age is not None:
            settings["density_dependence_age"] = int(self.density_dependence_age)
        return settings

    def dynamics(self, unfished: Schedule) -> DiscreteDynamics:
        return DiscreteDynamics.anchored(
            unfished, self.unfished_recruits, self.compensation_ratio, self.density_dependence_age
        )


def _check_fleets(stock: Stock) -> None:
    """Refuse a fleet that could take more fish than there are, or fish not yet spawned."""
    events = order_of_events(stock.spawning_time, stock.timing, tuple(stock.is_bycatch))
    for position, fleet in enumerate(stock.fleets):
        fates = fleet.fates()
        if max(np.max(fates.caught), np.max(fates.dead_discarded)) > 1 + 1e-9:
            raise InputError(
                f"fleet {fleet.name!r}: the discrete model needs the selectivity of the catch, "
                "and of dead discards, to be at most 1, since each is a share of the harvest rate"
            )
        early = events.index(position) < events.index(SPAWNING)
        if stock.ages[0] == 0 and early and np.any(fleet.selectivity[..., 0]):
            raise InputError(
                f"fleet {fleet.name!r} selects age 0 but harvests before spawning, when those fish "
                "do not yet exist: give it a later timing, or the stock an earlier spawning_time"
            )
