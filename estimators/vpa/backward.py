"""Numbers and F from catches at age, by solving the catch equation back along each cohort."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

ByAge = Float[Array, " age"]
Table = Float[Array, "year age"]

_NEWTON_STEPS = 8


class OldestAges(eqx.Module):
    """The rule that supplies F at the last true age, whose survivors join the plus group.

    Attributes:
        rule: With "linked", that F and the plus group's together leave next year's plus group.
            "mean" is the mean F at the `columns`, and "pooled" the F of their joint survival.
        columns: Positions of younger ages.
        forward: The plus group is carried forward from its first year, in place of following the
            F ratio in every year.
    """

    rule: str = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    forward: bool = eqx.field(static=True)

    def from_younger(self, fishing: Array, numbers: Array, mortality: ByAge) -> Array:
        """The F of the rules "mean" and "pooled"."""
        columns = np.array(self.columns)
        if self.rule == "mean":
            return fishing[columns].mean()
        unfished = numbers[columns] * jnp.exp(-mortality[columns])
        return jnp.log(unfished.sum() / (unfished @ jnp.exp(-fishing[columns])))


def numbers_for(catch: Array, fishing: Array, mortality: Array) -> Array:
    """The numbers on 1 January from which this F takes the catch."""
    total = fishing + mortality
    return catch * total / (fishing * -jnp.expm1(-total))


def reconstruct(
    catch: Table,
    mortality: Table,
    terminal: Array,
    ratio: Float[Array, " year"],
    oldest: OldestAges,
) -> tuple[Table, Table]:
    """Numbers on 1 January and F. Every catch must be above zero.

    Args:
        terminal: F in the last year at every true age, or all but the last for the rule to supply.
        ratio: The plus group's F over that of the last true age.
    """

    def completed(
        fishing: Array, catch: ByAge, mortality: ByAge, ratio: Array
    ) -> tuple[ByAge, ByAge]:
        if fishing.size < catch.size - 1:
            numbers = numbers_for(catch[:-2], fishing, mortality[:-2])
            fishing = jnp.append(fishing, oldest.from_younger(fishing, numbers, mortality))
        fishing = jnp.append(fishing, ratio * fishing[-1])
        return numbers_for(catch, fishing, mortality), fishing

    def earlier(
        later: ByAge, year: tuple[ByAge, ByAge, Array]
    ) -> tuple[ByAge, tuple[ByAge, ByAge]]:
        catch, mortality, ratio = year
        joining = jnp.zeros(catch.size - 1).at[-1].set(catch[-1])
        cohorts = (catch[:-1], mortality[:-1], 1.0), (joining, mortality[-1], ratio)
        fishing = _fishing_that_leaves(later[1:], cohorts)
        found = completed(fishing if oldest.rule == "linked" else fishing[:-1], *year)
        return found[0], found

    last = completed(terminal, catch[-1], mortality[-1], ratio[-1])
    _, before = jax.lax.scan(
        earlier, last[0], (catch[:-1], mortality[:-1], ratio[:-1]), reverse=True
    )
    numbers, fishing = (jnp.vstack(parts) for parts in zip(before, last, strict=True))
    if oldest.forward:
        joining = (numbers * jnp.exp(-fishing - mortality))[:, -2]
        plus, rate = _carried(numbers[0, -1], (catch[:, -1], mortality[:, -1], joining))
        numbers, fishing = numbers.at[:, -1].set(plus), fishing.at[:, -1].set(rate)
    return numbers, fishing


def _fishing_that_leaves(
    survivors: Array, cohorts: tuple[tuple[Array, Array, Array | float], ...]
) -> Array:
    """The F at which cohorts, each a catch, an M and a multiple of F, leave `survivors`."""

    def excess(log_f: Array) -> Array:
        left = jnp.zeros_like(log_f)
        for catch, mortality, multiple in cohorts:
            fishing = multiple * jnp.exp(log_f)
            left += numbers_for(catch, fishing, mortality) * jnp.exp(-fishing - mortality)
        return jnp.log(left / survivors)

    # Pope's approximation is the start.
    taken = sum(
        catch * jnp.exp(-mortality / 2) / multiple for catch, mortality, multiple in cohorts
    )
    return jnp.exp(_root(excess, jnp.log(jnp.log1p(taken / survivors))))


def _carried(first: Array, years: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """A plus group from its `first` numbers. A catch that it cannot supply gives NaN."""

    def later(
        numbers: Array, year: tuple[Array, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        catch, mortality, joining = year
        start = jnp.log(catch / jnp.where(catch < numbers, numbers, jnp.nan))
        fishing = jnp.exp(
            _root(lambda x: jnp.log(numbers_for(catch, jnp.exp(x), mortality) / numbers), start)
        )
        return numbers * jnp.exp(-fishing - mortality) + joining, (numbers, fishing)

    return jax.lax.scan(later, first, years)[1]


def _root(function: Callable[[Array], Array], start: Array) -> Array:
    """Newton's method on separate equations. The last step alone gives an exact gradient."""

    def step(x: Array) -> Array:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return x - value / jax.lax.stop_gradient(slope)

    near = jax.lax.fori_loop(
        0, _NEWTON_STEPS, lambda _, x: jax.lax.stop_gradient(step(x)), jax.lax.stop_gradient(start)
    )
    return step(near)
