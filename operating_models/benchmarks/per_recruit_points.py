"""Yield and spawning per recruit, and the reference points that rest on them.

These follow a cohort without density dependence, so they depend on the kind of dynamics but on
none of its parameters.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from operating_models.benchmarks.yields import (
    Effort,
    equilibrium,
    first_crossing,
    highest_peak,
    maximum_yield,
    per_fleet,
    slope_of,
    steady_year,
)
from operating_models.checks import InputError, Values, checked, checked_number
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY, OperatingModel
from operating_models.engine.compiling import compiled
from operating_models.engine.roots import crossing
from operating_models.stock import Stock, span


class PerRecruit(eqx.Module):
    """What one recruit gives over its life.

    Attributes:
        directed_yield: The weight landed.
        ssb: Spawning output.
        spr: `ssb` over its value with no fishing and no bycatch.
    """

    directed_yield: Float[Array, "*case"]
    ssb: Float[Array, "*case"]
    spr: Float[Array, "*case"]


class ReferencePoints(eqx.Module):
    """The equilibrium at each of the points in `names`.

    Attributes:
        f: The sum of the directed fleets' F.
        directed_yield: The landings at equilibrium. `yield_per_recruit` is of landings too.
        directed_catch: The directed catch at equilibrium, as a catch limit counts it.
        dead_discards: The weight that all fleets then kill and throw back, bycatch included.
        reached: False where no F between zero and the largest allowed meets the definition. That
            point's other values are then NaN.
    """

    f: Float[Array, " point"]
    bycatch_f: Float[Array, " point"]
    yield_per_recruit: Float[Array, " point"]
    ssb_per_recruit: Float[Array, " point"]
    spr: Float[Array, " point"]
    directed_yield: Float[Array, " point"]
    directed_catch: Float[Array, " point"]
    dead_discards: Float[Array, " point"]
    ssb: Float[Array, " point"]
    reached: Bool[Array, " point"]
    names: tuple[str, ...] = eqx.field(static=True)

    def table(self) -> pd.DataFrame:
        """Return a table with a row for each point."""
        columns = {
            name: np.asarray(values) for name, values in vars(self).items() if name != "names"
        }
        return pd.DataFrame(columns, index=pd.Index(self.names, name="point"))


def per_recruit(
    stock: Stock,
    model: OperatingModel,
    fishing_mortality: Values,
    *,
    recruit_age: int | None = None,
    year: int | None = None,
) -> PerRecruit:
    """Return landings and spawning output per recruit at each fleet's F.

    Args:
        recruit_age: Count per fish that reaches this age, and ignore younger ones. The stock's
            first age if None, so that bycatch of juveniles lowers SPR.
        year: Whose biology and selectivity to use. The stock's last year if None.
    """
    model.check(stock)
    fishing = per_fleet(stock, "fishing_mortality", fishing_mortality)
    younger = _ages_before(stock, recruit_age)
    return _per_recruit(stock, model, fishing, younger, stock.year_position(year))


def reference_points(
    stock: Stock,
    model: OperatingModel,
    bycatch_f: ArrayLike = 0.0,
    *,
    spr: Sequence[float] = (0.2, 0.3, 0.4),
    linked: bool = False,
    fleet_pattern: Values | None = None,
    recruit_age: int | None = None,
    year: int | None = None,
    max_fishing_mortality: ArrayLike = MAX_FISHING_MORTALITY,
    mean_recruitment: ArrayLike = 1.0,
) -> ReferencePoints:
    """Return FMSY, Fmax, F0.1 and the F at each `spr`, with the equilibrium at each.

    F0.1 is where the slope of yield per recruit against directed F is a tenth of that at zero.
    The other arguments are those of `maximum_yield` and `per_recruit`.
    """
    bycatch = checked_number("bycatch_f", bycatch_f, at_least=0)
    targets = np.atleast_1d(checked("spr", spr, above=0, below=1))
    cap = checked_number("max_fishing_mortality", max_fishing_mortality, above=0)
    younger = _ages_before(stock, recruit_age)
    mean = checked_number("mean_recruitment", mean_recruitment, above=0)
    best = maximum_yield(
        stock,
        model,
        bycatch,
        linked=linked,
        fleet_pattern=fleet_pattern,
        year=year,
        max_fishing_mortality=cap,
        mean_recruitment=mean,
    )
    effort = Effort.of(stock, bycatch, linked, fleet_pattern)
    columns = _points(stock, model, best.fmsy, bycatch, effort, targets, cap, younger, year, mean)
    names = ("Fmsy", "Fmax", "F0.1", *(f"F{100 * target:g}%" for target in targets))
    return ReferencePoints(**columns, names=names)


def _ages_before(stock: Stock, recruit_age: int | None) -> int:
    """Return how many of the stock's ages are below `recruit_age`. None of them may spawn."""
    if recruit_age is None:
        return 0
    if recruit_age not in stock.ages[:-1]:
        raise InputError(f"recruit_age must be within {span(stock.ages[:-1])}")
    younger = stock.ages.index(recruit_age)
    if isinstance(stock.fecundity, np.ndarray) and stock.fecundity[..., :younger].any():
        raise InputError(f"recruit_age is {recruit_age}, but younger fish already spawn")
    return younger


@compiled
def _per_recruit(
    stock: Stock, model: OperatingModel, fishing: Array, younger: int, position: int
) -> PerRecruit:
    """Return one recruit's landings, spawning output and SPR at each fleet's F.

    It counts per fish that outlives the first `younger` ages, with the biology of the year at this
    `position`.
    """
    schedule = model.applied_to(stock).schedule().at(position)
    dynamics = model.per_recruit().dynamics(schedule)
    # The weight landed for each fish of the recorded catch, which may count dead discards too.
    weights = schedule.landed_weight / jnp.where(schedule.caught > 0, schedule.caught, 1.0)

    def lifetime(fishing: Array) -> tuple[Scalar, Scalar]:
        year = steady_year(dynamics, schedule, fishing)
        recruits = year.numbers[:, younger].sum()
        recruits = jnp.where(recruits > 0, recruits, 1.0)
        return jnp.sum((year.catch_at_age * weights)[..., younger:]) / recruits, year.ssb / recruits

    landed, ssb = lifetime(fishing)
    return PerRecruit(landed, ssb, ssb / lifetime(jnp.zeros_like(fishing))[1])


@compiled
def _points(
    stock: Stock,
    model: OperatingModel,
    fmsy: Scalar,
    bycatch_f: Scalar,
    effort: Effort,
    targets: np.ndarray,
    cap: Scalar,
    younger: int,
    year: int | None,
    mean: Scalar,
) -> dict[str, Array]:
    """Return the arrays of `ReferencePoints`: FMSY, Fmax, F0.1, and then each SPR in `targets`.

    Args:
        cap: The largest directed F to consider.
        younger: How many of the stock's ages are below the age at which recruits are counted.
        mean: Recruits are this many times the curve's.
    """

    def cohort(f: Scalar) -> PerRecruit:
        fishing = effort.fishing(f, bycatch_f)
        return _per_recruit(stock, model, fishing, younger, stock.year_position(year))

    zero, slope = jnp.zeros(()), slope_of(lambda f: cohort(f).directed_yield)
    fmax = highest_peak(lambda f: cohort(f).directed_yield, cap)
    tenth = slope(zero) / 10
    f01 = first_crossing(lambda f: slope(f) - tenth, cap)
    at_spr = jax.lax.map(
        lambda target: crossing(lambda f: cohort(f).spr - target, zero, cap), targets
    )
    points = jnp.concatenate([jnp.stack([fmsy, fmax, f01]), at_spr])

    def describe(f: Scalar) -> dict[str, Array]:
        """Return the per-recruit and equilibrium values at one directed F."""
        reached = (f > 0) & (f < cap)
        f = jnp.where(reached, f, 0.0)  # so that a missing point spoils no derivative
        fishing, each = effort.fishing(f, bycatch_f), cohort(f)
        steady = equilibrium(stock, model, fishing, year=year, mean_recruitment=mean)
        values = {
            "f": f,
            "bycatch_f": fishing @ stock.is_bycatch.astype(float),
            "yield_per_recruit": each.directed_yield,
            "ssb_per_recruit": each.ssb,
            "spr": each.spr,
            "directed_yield": steady.directed_yield,
            "directed_catch": steady.directed_catch,
            "dead_discards": steady.dead_discards.sum(),
            "ssb": steady.ssb,
        }
        masked = {name: jnp.where(reached, value, jnp.nan) for name, value in values.items()}
        return masked | {"reached": reached}

    return jax.lax.map(describe, points)
