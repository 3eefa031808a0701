"""Fished equilibrium and maximum sustainable yield."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from operating_models.checks import InputError, Values, checked, checked_number, is_traced
from operating_models.dynamics.interface import (
    MAX_FISHING_MORTALITY,
    Dynamics,
    OperatingModel,
    Year,
)
from operating_models.engine.compiling import compiled, numpy_for
from operating_models.engine.roots import crossing
from operating_models.quantities import at_msy
from operating_models.schedule import Schedule
from operating_models.stock import Stock

# Shares of the largest F at which to look for the highest peak of yield, before refining it.
_GRID = np.concatenate([[0.0], np.geomspace(1e-4, 1, 31)])
_PEAKS = 3  # the most peaks on that grid that are refined
# A share of F. Yield can rise right up to the F that collapses a stock, as with a segmented curve.
# A peak is put this far below that, so that no rounding can take it over the edge.
_MARGIN = 1e-11


class MaximumYield(eqx.Module):
    """The equilibrium with the most landings, in each case.

    Attributes:
        bycatch_f: The sum of the bycatch fleets' F.
        msy: The weight landed each year. Discards are no part of it.
        fmsy: The sum of the directed fleets' F.
        bmsy: The spawning output at FMSY.
        at_limit: Yield was still rising at the largest F allowed, so `msy`, `fmsy` and `bmsy` are
            NaN.
        collapsed: Bycatch alone is more than the stock can bear. MSY is then zero, and `fmsy` and
            `bmsy` are NaN.
    """

    bycatch_f: Float[Array, "*case"]
    msy: Float[Array, "*case"]
    fmsy: Float[Array, "*case"]
    bmsy: Float[Array, "*case"]
    at_limit: Bool[Array, "*case"]
    collapsed: Bool[Array, "*case"]

    def table(self) -> pd.DataFrame:
        """Return a table with a row for each case."""
        return pd.DataFrame({name: np.ravel(values) for name, values in vars(self).items()})


class Effort(NamedTuple):
    """How total F divides among fleets: `directed_f * scaled + bycatch_f * held`.

    Attributes:
        scaled: Each fleet's F for a directed total of 1. Bycatch fleets have some only if their F
            is linked to directed F.
        held: Each fleet's share of a bycatch total that stays fixed as directed F changes.
    """

    scaled: Float[Array, " fleet"]
    held: Float[Array, " fleet"]

    @classmethod
    def of(
        cls, stock: Stock, bycatch_f: Values, linked: bool, fleet_pattern: Values | None
    ) -> "Effort":
        """Check the options that `maximum_yield` describes, and return how they divide F."""
        check_fleets_for_yield(stock, bycatch_f)
        if linked and fleet_pattern is None:
            raise InputError(
                "linked needs a fleet_pattern, to say how bycatch F follows directed F"
            )
        if linked and not is_traced(bycatch_f) and np.any(bycatch_f):
            raise InputError("give bycatch_f or linked, not both")
        pattern = np.ones(len(stock.fleets)) if fleet_pattern is None else fleet_pattern
        pattern = per_fleet(stock, "fleet_pattern", pattern)
        if not linked:
            return cls(_shares(pattern, ~stock.is_bycatch), _shares(pattern, stock.is_bycatch))
        directed = (pattern * (~stock.is_bycatch).astype(float)).sum()
        if not is_traced(directed) and directed == 0:
            raise InputError("linked needs a fleet_pattern with some directed F")
        return cls(pattern / directed, 0 * pattern)

    def fishing(self, directed_f: Scalar, bycatch_f: Scalar) -> Float[Array, " fleet"]:
        """Return each fleet's F, given the directed fleets' total and the bycatch fleets'."""
        return directed_f * self.scaled + bycatch_f * self.held


def equilibrium(
    stock: Stock,
    model: OperatingModel,
    fishing_mortality: Values,
    *,
    year: int | None = None,
    mean_recruitment: ArrayLike = 1.0,
) -> Year:
    """Return the year that repeats for ever at each fleet's F, without recruitment variation.

    It uses the biology and selectivity of `year`, by default the stock's last. Recruits are
    `mean_recruitment` times the curve's: give a history's `recruitment.mean`.
    """
    model.check(stock)
    fishing = per_fleet(stock, "fishing_mortality", fishing_mortality)
    mean = checked_number("mean_recruitment", mean_recruitment, above=0)
    return _equilibrium(stock, model, fishing, stock.year_position(year), mean)


def maximum_yield(
    stock: Stock,
    model: OperatingModel,
    bycatch_f: Values = 0.0,
    *,
    linked: bool = False,
    fleet_pattern: Values | None = None,
    year: int | None = None,
    max_fishing_mortality: ArrayLike = MAX_FISHING_MORTALITY,
    mean_recruitment: ArrayLike = 1.0,
) -> MaximumYield:
    """Return MSY, FMSY and BMSY at a stated bycatch F (Forrest et al. 2013, section 2.1.5).

    Args:
        bycatch_f: The sum of the bycatch fleets' F: one value, or a vector of cases.
        linked: Instead, bycatch F rises and falls with directed F, as in `fleet_pattern`.
        fleet_pattern: `[fleet]`, such as a recent year's F. Directed fleets divide their total F
            in these proportions, and so do bycatch fleets. Equal where None or all zero.
        year: Whose biology and selectivity to use. The stock's last year if None.
        max_fishing_mortality: The largest directed F to consider.
        mean_recruitment: Recruits are this many times the curve's.
    """
    model.check(stock)
    bycatch = checked("bycatch_f", bycatch_f, at_least=0)
    effort = Effort.of(stock, bycatch, linked, fleet_pattern)
    cap = checked_number("max_fishing_mortality", max_fishing_mortality, above=0)
    mean = checked_number("mean_recruitment", mean_recruitment, above=0)
    return _maximum_yield(stock, model, bycatch, effort, cap, stock.year_position(year), mean)


def check_fleets_for_yield(stock: Stock, bycatch_f: Values) -> None:
    """Refuse a stock that lacks the fleets to have an MSY at this bycatch F."""
    if stock.is_bycatch.all():
        raise InputError("MSY needs a directed fleet, but every fleet of the stock is bycatch")
    if not stock.is_bycatch.any() and not is_traced(bycatch_f) and np.any(bycatch_f):
        raise InputError("bycatch_f is above zero, but the stock has no bycatch fleet")


def steady_year(dynamics: Dynamics, schedule: Schedule, fishing: Float[Array, " fleet"]) -> Year:
    """Return the record of a year at equilibrium, at each fleet's F."""
    return dynamics.step(dynamics.equilibrium(schedule, fishing), schedule, fishing, 1.0)[1]


def spawning_ratio(cohort: Dynamics, schedule: Schedule, fishing: Float[Array, " fleet"]) -> Scalar:
    """Return SPR: spawning output per recruit at each fleet's F, over that without fishing.

    `cohort` is the dynamics of a model's `per_recruit`, on the same `schedule`.
    """
    year = steady_year(cohort, schedule, fishing)
    return year.ssb / jnp.maximum(year.recruits, 1e-300) / cohort.unfished_ssb


def slope_of(function: Callable[[Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
    """Return the derivative of a function of one number."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones(()),))[1]


def highest_peak(function: Callable[[Scalar], Scalar], cap: Scalar) -> Scalar:
    """Return the F up to `cap` at which `function` is greatest, among any peaks and cliffs.

    The result is exactly 0 or `cap` if the function is greatest at that end, which is then no
    benchmark. It is NaN if the function is not known everywhere.
    """
    grid = cap * jnp.asarray(_GRID)
    values = jax.lax.stop_gradient(jax.lax.map(function, grid))
    padded = jnp.pad(values, 1, constant_values=-np.inf)
    is_peak = (values > padded[:-2]) & (values >= padded[2:])
    heights, places = jax.lax.top_k(jnp.where(is_peak, values, -np.inf), _PEAKS)
    places = jnp.where(heights > -np.inf, places, places[0])

    def refined(peak: tuple[Scalar, Array]) -> tuple[Scalar, Scalar]:
        """Return the F and the height of the true peak, between a grid point's two neighbours."""
        height, place = peak

        def uphill(f: Scalar) -> Scalar:
            """Return the slope. Below the grid's peak, as over a cliff, it points back to that."""
            value, slope = jax.jvp(function, (f,), (jnp.ones(()),))
            back = jnp.sign(grid[place] - f) * jnp.fmax(jnp.abs(slope), 1e-100)
            return jnp.where(value < height - 1e-9 * jnp.abs(height), back, slope)

        reach = (height > -np.inf).astype(place.dtype)  # none, where there are fewer peaks
        lower, upper = (grid[jnp.clip(place + side, 0, grid.size - 1)] for side in (-reach, reach))
        f = crossing(uphill, lower, upper)
        f = jnp.where(f < cap, f * (1 - _MARGIN), f)
        return f, jnp.where(reach > 0, jax.lax.stop_gradient(function(f)), -np.inf)

    peaks, heights = jax.lax.map(refined, (heights, places))
    return jnp.where(jnp.isnan(values).any(), jnp.nan, peaks[jnp.argmax(heights)])


def first_crossing(function: Callable[[Scalar], Scalar], cap: Scalar) -> Scalar:
    """Return the lowest F at which `function` falls through zero.

    That is 0 if it starts at or below zero, and `cap` if it never falls so far.
    """
    grid = cap * jnp.asarray(_GRID)
    has_fallen = jax.lax.map(function, grid) <= 0
    place = jnp.where(has_fallen.any(), jnp.argmax(has_fallen), grid.size - 1)
    return crossing(function, grid[jnp.maximum(place - 1, 0)], grid[place])


def per_fleet(stock: Stock, name: str, values: Values | dict[str, float]) -> Any:
    """Return non-negative `values` as a `[fleet]` array. Errors call them `name`.

    A Series or a dict is read by the names of the fleets.
    """
    if isinstance(values, pd.Series | dict):
        if sorted(values.keys()) != sorted(stock.fleet_names):
            raise InputError(
                f"{name} needs a value for each of the fleets {list(stock.fleet_names)}"
            )
        values = [values[fleet] for fleet in stock.fleet_names]
    array = checked(name, values, at_least=0)
    if array.shape != (len(stock.fleets),):
        raise InputError(f"{name} needs a value for each of the fleets {list(stock.fleet_names)}")
    return array


def _shares(pattern: Array, members: np.ndarray) -> Float[Array, " fleet"]:
    """Return the `members`' shares of a total F, following `pattern`, or equal if it is zero."""
    module = numpy_for(pattern)
    weights = module.where(members, pattern, 0.0)
    weights = module.where(weights.sum() == 0, members.astype(float), weights)
    return weights / weights.sum() if members.any() else weights


@compiled
def _equilibrium(
    stock: Stock, model: OperatingModel, fishing: Array, position: int, mean: Array
) -> Year:
    """Return the equilibrium at each fleet's F, with the biology of the year at this `position`.

    Recruits are `mean` times the curve's.
    """
    schedule = model.applied_to(stock).schedule()
    dynamics = model.dynamics(schedule.at(0)).with_mean_recruitment(mean)
    return steady_year(dynamics, schedule.at(position), fishing)


@compiled
def _maximum_yield(
    stock: Stock,
    model: OperatingModel,
    bycatch: Array,
    effort: Effort,
    cap: Array,
    position: int,
    mean: Array,
) -> MaximumYield:
    """Search for the directed F with the most landings, at each total F in `bycatch`.

    `cap` is the largest directed F to consider, `position` that of the year whose biology is used,
    and `mean` the multiplier on the curve's recruits.
    """
    schedules = model.applied_to(stock).schedule()
    dynamics = model.dynamics(schedules.at(0)).with_mean_recruitment(mean)
    schedule = schedules.at(position)

    def one_case(bycatch_f: Scalar) -> MaximumYield:
        """Return the peak of equilibrium landings at one bycatch F."""

        def year_at(directed_f: Scalar) -> Year:
            return steady_year(dynamics, schedule, effort.fishing(directed_f, bycatch_f))

        fmsy = highest_peak(lambda f: year_at(f).directed_yield, cap)
        year = year_at(fmsy)
        bycatch_per_directed = effort.scaled @ stock.is_bycatch.astype(float)
        return MaximumYield(
            jnp.where(
                (bycatch_per_directed > 0) & (fmsy >= cap),
                jnp.nan,
                bycatch_f + fmsy * bycatch_per_directed,
            ),
            **at_msy(fmsy, year, cap),
            at_limit=fmsy >= cap,
            collapsed=year.ssb == 0,
        )

    cases = jax.lax.map(one_case, bycatch.ravel())
    return jax.tree.map(lambda values: values.reshape(bycatch.shape), cases)
