"""The F, or the constant catch, that meets a target."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Scalar

from mse.advice.forecast import Forecast
from operating_models import InputError
from operating_models.benchmarks.yields import first_crossing, highest_peak, slope_of
from operating_models.checks import checked_number
from operating_models.engine.compiling import compiled
from operating_models.engine.roots import crossing, narrow
from operating_models.stock import span

PointName = Literal["Fmsy", "Fmax", "F0.1", "F20%", "F30%", "F40%"]
PROXY: PointName = "F40%"  # for an FMSY that the data do not set


class Target(eqx.Module):
    """The answer to a search between no directed fishing and the most allowed.

    Attributes:
        level: The F or catch. Zero if `reached` is false.
        achieved: The SPR, yield or SSB at that level. If not `reached`, the best that can be had.
        reached: False if even no directed fishing falls short.
        at_limit: The largest F allowed still meets the target, or yield still rises there.
    """

    level: Scalar
    achieved: Scalar
    reached: Bool[Array, ""]
    at_limit: Bool[Array, ""]


def f_at_spr(forecast: Forecast, spr: ArrayLike) -> Target:
    """Return the F whose equilibrium has this spawning potential ratio."""
    return _f_at_spr(forecast, checked_number("spr", spr, above=0, below=1))


@compiled
def f_msy(forecast: Forecast) -> Target:
    """Return the F with the most landings at equilibrium."""
    cap = forecast.max_fishing_mortality
    f = highest_peak(lambda f: forecast.equilibrium(f).directed_yield, cap)
    most = forecast.equilibrium(f).directed_yield
    return Target(jnp.where(most > 0, f, 0.0), most, most > 0, f >= cap)


def f_at(forecast: Forecast, aim: str | float) -> Target:
    """Return the F of a reference point.

    Args:
        aim: A `PointName`, such as "Fmsy" or "F40%", or a spawning potential ratio.
    """
    if not isinstance(aim, str):
        return f_at_spr(forecast, aim)
    if aim.endswith("%"):
        return f_at_spr(forecast, float(aim[1:-1]) / 100)
    return f_msy(forecast) if aim == "Fmsy" else _by_yield_per_recruit(forecast, aim == "F0.1")


def rebuilding_f(forecast: Forecast, ssb: ArrayLike, year: int) -> Target:
    """Return the largest constant F that brings spawning output to `ssb` in `year`."""
    return _rebuilding(
        forecast, checked_number("ssb", ssb, at_least=0), _years_until(forecast, year), False
    )


def rebuilding_catch(forecast: Forecast, ssb: ArrayLike, year: int) -> Target:
    """Return the largest constant catch limit that can be taken, and leaves `ssb` in `year`."""
    return _rebuilding(
        forecast, checked_number("ssb", ssb, at_least=0), _years_until(forecast, year), True
    )


def _years_until(forecast: Forecast, year: int) -> int:
    """Return how many managed years there are up to `year`, that one included."""
    if year not in forecast.managed[1:]:
        raise InputError(
            f"the year to rebuild by must be after the first managed year, {forecast.managed[0]}, "
            f"and within {span(forecast.years)}"
        )
    return forecast.managed.index(year) + 1


@compiled
def _f_at_spr(forecast: Forecast, spr: Scalar) -> Target:
    cap = forecast.max_fishing_mortality
    f = crossing(lambda f: forecast.spr(f) - spr, jnp.zeros(()), cap)
    return Target(f, forecast.spr(f), f > 0, f >= cap)


@compiled
def _by_yield_per_recruit(forecast: Forecast, is_tenth: bool) -> Target:
    """Return Fmax or, if `is_tenth`, F0.1.

    At F0.1, yield per recruit has a tenth of the slope that it has with no fishing.
    """
    cap, zero = forecast.max_fishing_mortality, jnp.zeros(())
    f = highest_peak(lambda f: forecast.yield_per_recruit(f), cap)
    if is_tenth:
        slope = slope_of(lambda f: forecast.yield_per_recruit(f))
        f = first_crossing(lambda f: slope(f) - slope(zero) / 10, cap)
    return Target(f, forecast.yield_per_recruit(f), f > 0, f >= cap)


@compiled
def _rebuilding(forecast: Forecast, ssb: Scalar, count: int, is_catch: bool) -> Target:
    """Search for the largest constant F or catch that leaves `ssb` in the last of `count` years."""

    def outcome(level: Scalar) -> Scalar:
        """Return the last year's SSB, or -1 if some catch cannot be taken, so that it fails."""
        _, years, shortfall = forecast._run_managed(jnp.full(count, level), is_catch)
        return jnp.where(shortfall.any(), -1.0, years.ssb[-1])

    most = forecast.max_fishing_mortality
    if is_catch:  # no constant catch can be more than the first year's at the largest F
        most = forecast._run_managed(most[None], False)[1].directed_catch[0]
    level, beyond = narrow(lambda level: outcome(level) >= ssb, jnp.zeros(()), most)
    achieved = outcome(level)
    return Target(level, achieved, achieved >= ssb, beyond >= most)
