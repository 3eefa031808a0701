"""Fished equilibrium and maximum sustainable yield."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Scalar

from operating_models.checks import InputError, checked, checked_number, is_traced
from operating_models.dynamics.conditioning import MAX_FISHING_MORTALITY
from operating_models.dynamics.interface import Dynamics, OperatingModel, Year
from operating_models.roots import bisect
from operating_models.stock import Schedule, Stock

# Shares of the largest F at which to look for the highest peak of yield, before refining it.
_GRID = np.concatenate([[0.0], np.geomspace(1e-4, 1, 31)])


class MaximumYield(eqx.Module):
    """The equilibrium with the most directed yield, at each bycatch F.

    Attributes:
        msy: Weight retained each year by the directed fleets.
        fmsy: The sum of the directed fleets' F.
        bmsy: Spawning output.
        at_limit: Yield was still rising at the largest F allowed, so `fmsy` is that F.
        collapsed: Bycatch alone is more than the stock can bear, so the rest are zero.
    """

    bycatch_f: Float[Array, "*case"]
    msy: Float[Array, "*case"]
    fmsy: Float[Array, "*case"]
    bmsy: Float[Array, "*case"]
    at_limit: Bool[Array, "*case"]
    collapsed: Bool[Array, "*case"]

    def table(self) -> pd.DataFrame:
        """A row for each case."""
        return pd.DataFrame({name: np.ravel(values) for name, values in vars(self).items()})


def equilibrium(
    stock: Stock, model: OperatingModel, fishing_mortality: Any, *, year: int | None = None
) -> Year:
    """The year that repeats for ever at each fleet's F, without recruitment variation.

    It uses the biology and selectivity of `year`, by default the stock's last.
    """
    model.check(stock.ages)
    fishing = _per_fleet(stock, "fishing_mortality", fishing_mortality)
    return _equilibrium(stock, model, fishing, _position(stock, year))


def maximum_yield(
    stock: Stock,
    model: OperatingModel,
    bycatch_f: Any = 0.0,
    *,
    fleet_pattern: Any = None,
    year: int | None = None,
    max_fishing_mortality: Any = MAX_FISHING_MORTALITY,
) -> MaximumYield:
    """MSY, FMSY and BMSY while bycatch stays at a stated F (Forrest et al. 2013, section 2.1.5).

    Args:
        bycatch_f: The sum of the bycatch fleets' F: one value, or a vector of cases.
        fleet_pattern: `[fleet]`, such as a recent year's F. Directed fleets divide their total F
            in these proportions, and so do bycatch fleets. Equal where None or all zero.
        year: Whose biology and selectivity to use. The stock's last year if None.
        max_fishing_mortality: The largest directed F to consider.
    """
    model.check(stock.ages)
    bycatch = checked("bycatch_f", bycatch_f, at_least=0)
    check_fleets_for_yield(stock, bycatch)
    pattern = np.ones(len(stock.fleets)) if fleet_pattern is None else fleet_pattern
    pattern = _per_fleet(stock, "fleet_pattern", pattern)
    cap = checked_number("max_fishing_mortality", max_fishing_mortality, above=0)
    return _maximum_yield(stock, model, bycatch, pattern, cap, _position(stock, year))


def check_fleets_for_yield(stock: Stock, bycatch_f: Any) -> None:
    """Refuse a stock that lacks the fleets to have an MSY at this bycatch F."""
    if stock.is_bycatch.all():
        raise InputError("MSY needs a directed fleet, but every fleet of the stock is bycatch")
    if not stock.is_bycatch.any() and not is_traced(bycatch_f) and np.any(bycatch_f):
        raise InputError("bycatch_f is above zero, but the stock has no bycatch fleet")


def steady_year(dynamics: Dynamics, schedule: Schedule, fishing: Float[Array, " fleet"]) -> Year:
    """One step from the equilibrium state."""
    return dynamics.step(dynamics.equilibrium(schedule, fishing), schedule, fishing, 1.0)[1]


def fleet_shares(pattern: Float[Array, " fleet"], members: np.ndarray) -> Float[Array, " fleet"]:
    """Shares of a total F among the `members`, following `pattern`, or equal if it is all zero."""
    weights = jnp.where(members, pattern, 0.0)
    weights = jnp.where(weights.sum() == 0, members.astype(float), weights)
    return weights / weights.sum() if members.any() else weights


@eqx.filter_jit
def _equilibrium(stock: Stock, model: OperatingModel, fishing: Array, position: int) -> Year:
    schedule = stock.schedule()
    return steady_year(model.dynamics(schedule.at(0)), schedule.at(position), fishing)


@eqx.filter_jit
def _maximum_yield(
    stock: Stock, model: OperatingModel, bycatch: Array, pattern: Array, cap: Array, position: int
) -> MaximumYield:
    schedules = stock.schedule()
    dynamics, schedule = model.dynamics(schedules.at(0)), schedules.at(position)
    directed_shares = fleet_shares(pattern, ~stock.is_bycatch)
    bycatch_shares = fleet_shares(pattern, stock.is_bycatch)

    def one_case(bycatch_f: Scalar) -> MaximumYield:
        def year_at(directed_f: Scalar) -> Year:
            fishing = directed_f * directed_shares + bycatch_f * bycatch_shares
            return steady_year(dynamics, schedule, fishing)

        def slope(directed_f: Scalar) -> Scalar:
            return jax.jvp(lambda f: year_at(f).directed_yield, (directed_f,), (jnp.ones(()),))[1]

        grid = cap * _GRID
        best = jnp.argmax(jax.lax.map(lambda f: year_at(f).directed_yield, grid))
        fmsy = bisect(
            slope, grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, grid.size - 1)]
        )
        year = year_at(fmsy)
        return MaximumYield(
            bycatch_f, year.directed_yield, fmsy, year.ssb, fmsy >= cap, year.ssb == 0
        )

    cases = jax.lax.map(one_case, bycatch.ravel())
    return jax.tree.map(lambda values: values.reshape(bycatch.shape), cases)


def _position(stock: Stock, year: int | None) -> int:
    return stock.year_position(stock.years[-1] if year is None else year)


def _per_fleet(stock: Stock, name: str, values: Any) -> Any:
    array = checked(name, values, at_least=0)
    if array.shape != (len(stock.fleets),):
        raise InputError(f"{name} needs one value for each of the fleets {list(stock.fleet_names)}")
    return array
