"""Numbers and F from catches at age, by solving the catch equation back along each cohort.

With Z = F + M, for year y and age a:

    catch        C[y, a]     = N[y, a] F / Z (1 - exp(-Z))
    survival     N[y+1, a+1] = N[y, a] exp(-Z)
    plus group   N[y+1, A]   = survivors of A-1 + survivors of A
    F ratio      F[y, A]     = ratio[y] F[y, A-1]

The last year's F gives its numbers. Each earlier year's F is the one that takes that year's catch
and leaves the next year's numbers. The last true age is A-1, the oldest before the plus group.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

ByAge = Float[Array, " age"]
ByYear = Float[Array, " year"]
Table = Float[Array, "year age"]

_NEWTON_STEPS = 8


class OldestAges(eqx.Module):
    """The rule that supplies F at the last true age, whose survivors join the plus group.

    Attributes:
        rule: With "linked", that F and the plus group's together leave next year's plus group.
            "mean" is the mean F at the `columns`, and "pooled" the F of their joint survival.
        columns: The positions of the younger reference ages that "mean" and "pooled" use.
        forward: The plus group is carried forward from its first year, in place of following the F
            ratio in every year.
    """

    rule: str = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    forward: bool = eqx.field(static=True)

    def from_younger(self, fishing: ByAge, numbers: ByAge, mortality: ByAge) -> Scalar:
        """Return F at the last true age by the rule "mean" or "pooled", from the younger ages."""
        columns = np.array(self.columns)
        if self.rule == "mean":
            return fishing[columns].mean()
        unfished = numbers[columns] * jnp.exp(-mortality[columns])
        return jnp.log(unfished.sum() / (unfished @ jnp.exp(-fishing[columns])))


class NumbersAndF(NamedTuple):
    """Numbers on 1 January and total F, at each age of one year or of every year."""

    numbers: Float[Array, "*year age"]
    fishing: Float[Array, "*year age"]


class _Known(NamedTuple):
    """What is taken as known in one year, or in every year."""

    catch: Float[Array, "*year age"]
    mortality: Float[Array, "*year age"]
    f_ratio: Float[Array, "*year"]


def numbers_for(catch: Array, fishing: Array, mortality: Array) -> Array:
    """Return the numbers on 1 January from which this F takes the catch, by Baranov's equation."""
    total = fishing + mortality
    return catch * total / (fishing * -jnp.expm1(-total))


def reconstruct(
    catch: Table, mortality: Table, terminal: Array, ratio: ByYear, oldest: OldestAges
) -> NumbersAndF:
    """Return the numbers and F of every year and age. Every catch must be above zero.

    Args:
        terminal: F in the last year at every true age, or all but the last for the rule to supply.
        ratio: The plus group's F over that of the last true age.
    """

    def step_back(next_numbers: ByAge, year: _Known) -> tuple[ByAge, NumbersAndF]:
        solved = _year_before(next_numbers, year, oldest)
        return solved.numbers, solved

    last = _with_oldest_ages(terminal, _Known(catch[-1], mortality[-1], ratio[-1]), oldest)
    earlier_years = _Known(catch[:-1], mortality[:-1], ratio[:-1])
    _, earlier = jax.lax.scan(step_back, last.numbers, earlier_years, reverse=True)
    numbers = jnp.vstack([earlier.numbers, last.numbers])
    fishing = jnp.vstack([earlier.fishing, last.fishing])
    if oldest.forward:
        joining = (numbers * jnp.exp(-fishing - mortality))[:, -2]
        plus = _plus_group_forward(numbers[0, -1], catch[:, -1], mortality[:, -1], joining)
        numbers, fishing = numbers.at[:, -1].set(plus.numbers), fishing.at[:, -1].set(plus.fishing)
    return NumbersAndF(numbers, fishing)


def _year_before(next_numbers: ByAge, year: _Known, oldest: OldestAges) -> NumbersAndF:
    """Return the numbers and F of a year, given the numbers with which the next one starts."""
    true_ages = _Source(year.catch[:-1], year.mortality[:-1], 1.0)
    # The plus group's survivors add to those of the last true age, and to no others.
    plus_catch = jnp.zeros(year.catch.size - 1).at[-1].set(year.catch[-1])
    plus_group = _Source(plus_catch, year.mortality[-1], year.f_ratio)
    fishing = _fishing_that_leaves(next_numbers[1:], (true_ages, plus_group))
    return _with_oldest_ages(fishing if oldest.rule == "linked" else fishing[:-1], year, oldest)


def _with_oldest_ages(fishing: Array, year: _Known, oldest: OldestAges) -> NumbersAndF:
    """Return a year's numbers and F at all ages, from F at every true age or all but the last."""
    if fishing.size < year.catch.size - 1:
        numbers = numbers_for(year.catch[:-2], fishing, year.mortality[:-2])
        fishing = jnp.append(fishing, oldest.from_younger(fishing, numbers, year.mortality))
    fishing = jnp.append(fishing, year.f_ratio * fishing[-1])
    return NumbersAndF(numbers_for(year.catch, fishing, year.mortality), fishing)


class _Source(NamedTuple):
    """Fish that add to next year's numbers: their catch, their M, and their multiple of F."""

    catch: Array
    mortality: Array
    f_multiple: Array | float


def _fishing_that_leaves(survivors: Array, sources: Sequence[_Source]) -> Array:
    """Return the F at each age at which the sources give their catches and leave `survivors`."""

    def log_excess(log_f: Array) -> Array:
        left = jnp.zeros_like(log_f)
        for catch, mortality, f_multiple in sources:
            fishing = f_multiple * jnp.exp(log_f)
            left += numbers_for(catch, fishing, mortality) * jnp.exp(-fishing - mortality)
        return jnp.log(left / survivors)

    # Pope's approximation, in which the catch is taken at mid-year, is the start.
    taken = sum(
        source.catch * jnp.exp(-source.mortality / 2) / source.f_multiple for source in sources
    )
    return jnp.exp(_root(log_excess, jnp.log(jnp.log1p(taken / survivors))))


def _plus_group_forward(
    first_numbers: Scalar, catch: ByYear, mortality: ByYear, joining: ByYear
) -> NumbersAndF:
    """Return the plus group's numbers and F in every year, carried forward from its first numbers.

    `joining` has each year's survivors of the last true age. A catch that the plus group cannot
    supply gives NaN.
    """

    def step_forward(numbers: Scalar, year: tuple[Scalar, ...]) -> tuple[Scalar, NumbersAndF]:
        """Find the F that takes a year's catch from these numbers, and return those left."""
        catch, mortality, joining = year

        def log_excess(log_f: Scalar) -> Scalar:
            return jnp.log(numbers_for(catch, jnp.exp(log_f), mortality) / numbers)

        start = jnp.log(catch / jnp.where(catch < numbers, numbers, jnp.nan))
        fishing = jnp.exp(_root(log_excess, start))
        return numbers * jnp.exp(-fishing - mortality) + joining, NumbersAndF(numbers, fishing)

    return jax.lax.scan(step_forward, first_numbers, (catch, mortality, joining))[1]


def _root(function: Callable[[Array], Array], start: Array) -> Array:
    """Return the roots of separate equations, by Newton's method.

    Only the last step is differentiated, which at a root gives the exact gradient.
    """

    def step(x: Array) -> Array:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return x - value / jax.lax.stop_gradient(slope)

    near = jax.lax.fori_loop(
        0, _NEWTON_STEPS, lambda _, x: jax.lax.stop_gradient(step(x)), jax.lax.stop_gradient(start)
    )
    return step(near)
