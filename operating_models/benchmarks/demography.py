"""How fast a stock can grow when it is small (McAllister 2004).

The rate r solves the Euler-Lotka equation `CR sum(exp(-r x) l(x) f(x)) / E0 = 1`, where CR is the
compensation ratio, x is age, l is survivorship, f is fecundity, and E0 is the unfished sum of
`l f`. Mortality is instantaneous. As in the operating models, E0 and so the stock-recruit curve
come from the first year's biology.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float, Scalar

from operating_models.benchmarks.yields import per_fleet
from operating_models.checks import InputError, Values, checked, is_traced
from operating_models.dynamics.recruitment import checked_compensation
from operating_models.engine.batching import map_replicates
from operating_models.engine.compiling import compiled
from operating_models.engine.roots import crossing
from operating_models.stock import Stock, span

_FASTEST = 100.0  # the fastest growth or decline that is searched for, per year


class Demography(eqx.Module):
    """The growth of a stock too small for density dependence to act.

    Attributes:
        growth_rate: r, per year. It is r_m without fishing, and r_c with it.
        doubling_time: In years. Infinite where the stock does not grow.
        egg_mortality: Minus the log of recruits per unit of fecundity, at low stock size. It is
            the total mortality from egg to first age if fecundity counts eggs per fish.
        generation_time: The mean age of unfished spawners, weighted by their output.
    """

    growth_rate: Float[Array, "*draw"]
    doubling_time: Float[Array, "*draw"]
    egg_mortality: Float[Array, "*draw"]
    generation_time: Float[Array, "*draw"]

    def table(self) -> pd.DataFrame:
        """Return a table with a row for each draw."""
        return pd.DataFrame({name: np.ravel(values) for name, values in vars(self).items()})


def demography(
    stock: Stock,
    *,
    steepness: ArrayLike | None = None,
    compensation_ratio: ArrayLike | None = None,
    fishing_mortality: Values | None = None,
    senescence: int | None = None,
    plus_group: int | None = None,
    year: int | None = None,
) -> Demography:
    """Return growth rate, doubling time and egg mortality. Works under `jit`, `vmap` and `grad`.

    Args:
        steepness: Below 1, since at 1 growth has no limit. Or give `compensation_ratio`.
        fishing_mortality: Each fleet's F. None gives the maximum rate.
        senescence: No fish outlives this age. If None, the plus group has no end.
        plus_group: Older fish are like those of this age. The stock's last age if None.
        year: Whose biology and selectivity to use. The stock's last year if None.
    """
    if steepness is not None:
        checked("steepness", steepness, above=0.2, below=1)
    ratio = checked_compensation(compensation_ratio, steepness)
    given = np.zeros(len(stock.fleets)) if fishing_mortality is None else fishing_mortality
    fishing = per_fleet(stock, "fishing_mortality", given)
    layout = check_ages(stock, senescence, plus_group, year)
    return _demography(stock, ratio, fishing, *layout)


def demography_draws(
    stock: Stock,
    *,
    steepness: Values,
    mortality_multipliers: Values = 1.0,
    fecundity_multipliers: Values = 1.0,
    fishing_mortality: Values | None = None,
    senescence: int | None = None,
    plus_group: int | None = None,
    year: int | None = None,
) -> Demography:
    """Return `demography` for each draw of an uncertain life history, which gives a prior for r.

    Args:
        steepness: `[draw]`.
        mortality_multipliers: On natural mortality: `[draw]`, or `[draw, age]`.
        fecundity_multipliers: On fecundity, in either shape. Only its pattern over ages affects r.
    """
    steepness = checked("steepness", steepness, above=0.2, below=1)
    if steepness.ndim != 1 or not steepness.size:
        raise InputError("steepness must have one value for each draw")
    shape, multipliers = (steepness.size, len(stock.ages)), []
    for name, values in (
        ("mortality", mortality_multipliers),
        ("fecundity", fecundity_multipliers),
    ):
        array = checked(f"{name}_multipliers", values, above=0)
        if array.shape not in ((), shape[:1], shape):
            raise InputError(f"{name}_multipliers must be [draw] or [draw, age]: {shape}")
        multipliers.append(np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape))
    check_ages(stock, senescence, plus_group, year)
    if fishing_mortality is not None:
        fishing_mortality = per_fleet(stock, "fishing_mortality", fishing_mortality)
    case = _Case(stock, fishing_mortality, senescence, plus_group, year)
    return map_replicates(_one_draw, case, (steepness, *multipliers), vectorise=True)


def generation_time(
    stock: Stock, *, senescence: int | None = None, year: int | None = None
) -> Scalar:
    """Return the mean age of unfished spawners, weighted by their output.

    Fish in the plus group count at their true ages, up to any `senescence`.
    """
    # Any steepness will do, since generation time does not depend on it.
    return demography(stock, steepness=0.5, senescence=senescence, year=year).generation_time


class _Case(NamedTuple):
    """The arguments of `demography` that are the same in every draw."""

    stock: Stock
    fishing_mortality: Values | None
    senescence: int | None
    plus_group: int | None
    year: int | None


def _one_draw(case: _Case, draw: tuple[Array, Array, Array]) -> Demography:
    """Return the demography at one draw of steepness, and of multipliers on M and fecundity."""
    steepness, mortality, fecundity = draw
    return demography(
        case.stock.scaled(natural_mortality=mortality[None, None], fecundity=fecundity[None, None]),
        steepness=steepness,
        fishing_mortality=case.fishing_mortality,
        senescence=case.senescence,
        plus_group=case.plus_group,
        year=case.year,
    )


def check_ages(
    stock: Stock, senescence: int | None, plus_group: float | None, year: int | None
) -> tuple[tuple[int, ...], bool, int]:
    """Refuse ages that the stock cannot have, and return how to follow a cohort.

    The arguments are those of `demography`.

    Returns:
        For each age followed, the position of the stock's age whose biology it has. Then whether
        the last age is a plus group without end, and the position of the year.
    """
    plus_group = stock.ages[-1] if plus_group is None else plus_group
    if plus_group not in stock.ages:
        raise InputError(f"plus_group must be within {span(stock.ages)}")
    last_age = int(plus_group)
    if senescence is None and not stock.has_plus_group:
        senescence = stock.ages[-1]
    oldest = last_age if senescence is None else senescence
    if oldest not in range(stock.ages[0], 1001):
        raise InputError(f"senescence must be a whole age from {stock.ages[0]} to 1000")
    columns = [min(age, last_age) - stock.ages[0] for age in range(stock.ages[0], oldest + 1)]
    position = stock.year_position(year)
    if not is_traced(stock.fecundity) and not all(
        np.any(stock.fecundity[row][:, columns]) for row in (0, position)
    ):
        raise InputError(f"no fish spawns by age {min(oldest, last_age)}")
    return tuple(columns), senescence is None, position


class _Lifetime(NamedTuple):
    """A recruit's spawning output over its life.

    Attributes:
        log_output: The log of its expected output at each age, where it `spawns`.
        spawns: Flags the groups and ages with any fecundity.
        tail: Total mortality in a plus group without end, and infinity at every other age.
    """

    log_output: Float[Array, "group age"]
    spawns: Array
    ages: Float[np.ndarray, "1 age"]
    tail: Float[Array, "group age"]

    def log_sum(self, rate: Scalar) -> Scalar:
        """Return the log of `sum(exp(-rate x) l(x) f(x))`. The plus group is a geometric series."""
        endless = jnp.isfinite(self.tail) & self.spawns
        repeats = -jnp.expm1(-jnp.where(endless, self.tail + rate, 1.0))
        terms = self.log_output - rate * self.ages - jnp.where(endless, jnp.log(repeats), 0.0)
        return logsumexp(jnp.where(self.spawns, terms, -jnp.inf))


@compiled
def _demography(
    stock: Stock,
    ratio: Scalar,
    fishing: Array,
    columns: tuple[int, ...],
    endless: bool,
    position: int,
) -> Demography:
    """Solve the Euler-Lotka equation at a compensation `ratio` and each fleet's F.

    The last three arguments are the results of `check_ages`.
    """
    schedules, kept = stock.schedule(), np.array(columns)
    ages = stock.ages[0] + np.arange(kept.size, dtype=float)[None, :]

    def lifetime(year: int, fishing: Array) -> _Lifetime:
        """Return a recruit's log spawning output at each age, with one year's rates."""
        schedule = schedules.at(year)
        f_at_age = jnp.tensordot(fishing, schedule.killed, 1)
        mortality = (schedule.natural_mortality + f_at_age)[:, kept]
        fecundity = schedule.fecundity[:, kept]
        suffered = jnp.cumsum(mortality, axis=1) - (1 - stock.spawning_time) * mortality
        if schedule.spawning_shift is not None:
            suffered += (schedule.spawning_shift * f_at_age)[:, kept]
        output = schedule.recruitment_share[:, None] * jnp.where(fecundity > 0, fecundity, 1.0)
        tail = jnp.where(endless & (ages == ages.max()), mortality, jnp.inf)
        return _Lifetime(jnp.log(output) - suffered, fecundity > 0, ages, tail)

    zero, fished = jnp.zeros(()), lifetime(position, fishing)
    egg_mortality = lifetime(0, 0 * fishing).log_sum(zero) - jnp.log(ratio)
    mean_age = -jax.grad(lifetime(position, 0 * fishing).log_sum)(zero)
    # A stock cannot shrink faster than its spawning plus group dies.
    slowest = jnp.maximum(-_FASTEST, -jnp.min(jnp.where(fished.spawns, fished.tail, jnp.inf)))
    rate = crossing(lambda r: fished.log_sum(r) - egg_mortality, slowest, jnp.asarray(_FASTEST))
    doubling = jnp.where(rate > 0, jnp.log(2) / jnp.where(rate > 0, rate, 1.0), jnp.inf)
    return Demography(rate, doubling, egg_mortality, mean_age)
