"""How the fleets of a closed loop turn a catch limit into fishing."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from mse.advice.allocation import Allocation
from mse.errors import YearlyError
from mse.projection import checked_yearly
from operating_models import InputError, Simulator
from operating_models.benchmarks.recent_fishery import recent_f
from operating_models.benchmarks.yields import check_fleets_for_yield, per_fleet
from operating_models.checks import Values, checked_number, position_of


class Fishery(eqx.Module):
    """The fleets' behaviour in the projected years.

    Args:
        implementation: The error by which each sector's catch differs from its share of the limit.
        initial_catch: The limit in force until the first decision applies. By default, the directed
            catch of the last historical year: the recorded one, if there is any.
        fleet_pattern: `[fleet]`. Directed fleets keep these proportions of F. By default, their
            recent ones.
        allocation: By sector, its share of the catch limit.
        sectors: The fleets of each sector. A sector that is left out is the fleet of that name.
        bycatch_f: By bycatch fleet, one F or one for each projected year. By default its recent F.
        bycatch_effort: The error by which each bycatch fleet's F differs from its `bycatch_f`.
        averaged_selectivity: Fleets go on with their mean F at age of the last three years, and not
            the last year's selectivity. It suits a truth from a VPA.
        max_mean_f: The most that the directed fleets exert, as a mean F over the loop's ages.
    """

    implementation: YearlyError
    initial_catch: Scalar | None
    fleet_pattern: Float[Array, " fleet"] | None
    allocation: Allocation | None
    bycatch_f: dict[str, Float[Array, "*year"]]
    bycatch_effort: YearlyError
    max_mean_f: Scalar | None
    averaged_selectivity: bool = eqx.field(static=True)
    sectors: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        simulator: Simulator,
        years: range,
        *,
        implementation: YearlyError | None = None,
        initial_catch: ArrayLike | None = None,
        fleet_pattern: Values | None = None,
        allocation: Mapping[str, float] | None = None,
        sectors: Mapping[str, Sequence[str]] | None = None,
        bycatch_f: Mapping[str, Values] | None = None,
        bycatch_effort: YearlyError | None = None,
        averaged_selectivity: bool = False,
        max_mean_f: ArrayLike | None = None,
    ) -> None:
        stock = simulator.stock
        check_fleets_for_yield(stock, 0)
        self.implementation = implementation or YearlyError()
        self.implementation.check("implementation", years)
        self.initial_catch = self.max_mean_f = self.fleet_pattern = None
        if initial_catch is not None:
            self.initial_catch = checked_number("initial_catch", initial_catch, at_least=0)
        if max_mean_f is not None:
            self.max_mean_f = checked_number("max_mean_f", max_mean_f, above=0)

        if bycatch_effort is not None and not stock.is_bycatch.any():
            raise InputError("bycatch_effort would change nothing, since there is no bycatch fleet")
        self.bycatch_effort, self.bycatch_f = bycatch_effort or YearlyError(), {}
        self.bycatch_effort.check("bycatch_effort", years)
        for name, rates in (bycatch_f or {}).items():
            position_of("bycatch fleet", name, [f.name for f in stock.fleets if f.bycatch])
            self.bycatch_f[name] = checked_yearly(f"bycatch_f of {name!r}", rates, years)

        has_given_f = simulator.catch is None
        if averaged_selectivity and not (simulator.model.mortalities_add and has_given_f):
            raise InputError("averaged_selectivity needs an instantaneous model with a given F")
        self.averaged_selectivity = averaged_selectivity

        if fleet_pattern is None:
            pattern = recent_f(simulator.removals, ~stock.is_bycatch)
        else:
            self.fleet_pattern = pattern = per_fleet(stock, "fleet_pattern", fleet_pattern)
        if not np.any(pattern * ~stock.is_bycatch):
            raise InputError("no directed fleet has fished, so give a fleet_pattern")
        self.allocation = Allocation.of(stock, allocation, sectors, pattern)
        self.sectors = tuple(allocation or ["directed"])
