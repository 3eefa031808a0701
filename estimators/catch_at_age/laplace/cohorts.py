"""How a year's fish respond to their numbers on 1 January and to F, to the second order.

Within a year, what becomes of the fish of one group and age (a "cell") depends only on their own
numbers N and their own fishing mortality. So each cell has a Hessian in just two variables, and
everything that the objective reads is a weighted sum over cells.

A year's variables are its recruitment deviation, each fleet's log F, the numbers in each cell, and
any earlier SSB whose offspring have yet to recruit. Recruits are no variables, since they follow
from the others, so their cells stand empty.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from estimators.catch_at_age.laplace.riccati import Products, Rows, Sparse
from operating_models import Year
from operating_models.dynamics.instantaneous_step import InstantaneousDynamics
from operating_models.gears import Period
from operating_models.schedule import Schedule

ByCell = Float[Array, "year cell"]


class Fish(NamedTuple):
    """What becomes of each cell in a year. Or a derivative of that, or weights on it.

    Attributes:
        surviving: The numbers that reach the next age.
        spawning: Spawning output.
        mean: The mean numbers over the year, on which F acts.
        surveyed: The mean numbers in each period that has a survey.
    """

    surviving: ByCell
    spawning: ByCell
    mean: ByCell
    surveyed: Float[Array, "period year cell"]

    def weighted(self, weights: "Fish") -> ByCell:
        """Return each cell's sum of all these, times their `weights`."""
        *single, surveyed = jax.tree.map(jnp.multiply, self, weights)
        return sum(single, surveyed.sum(axis=0))


class Expansion(NamedTuple):
    """`Fish` and their derivatives, in each cell's numbers (n) and its fishing mortality (f)."""

    value: Fish
    by_n: Fish
    by_f: Fish
    by_nn: Fish
    by_nf: Fish
    by_ff: Fish


class Cohorts(NamedTuple):
    """A population's years, each ready to be differentiated in its own variables.

    Attributes:
        fishing: Each fleet's F.
        f_by_cell: Each fleet's fishing mortality, which is also its slope in that fleet's log F.
        shares: The share of recruits that each cell receives.
        recruits: Their number, and then its first and second derivatives in the parents' SSB.
        recruit_slopes: Their gradient.
        parent_slopes: That of the SSB of their parents.
        ageing: Has a 1 for the cell that each one's survivors reach.
        lag: The years from spawning to recruitment.
    """

    fish: Expansion
    fishing: Float[Array, "year fleet"]
    f_by_cell: Float[Array, "year fleet cell"]
    shares: ByCell
    recruits: tuple[Float[Array, " year"], ...]
    recruit_slopes: Float[Array, "year variable"]
    parent_slopes: Float[Array, "year variable"]
    ageing: Float[np.ndarray, "cell next_cell"]
    lag: int

    @classmethod
    def of(
        cls,
        dynamics: InstantaneousDynamics,
        schedule: Schedule,
        fishing: Float[Array, "year fleet"],
        multipliers: Float[Array, " year"],
        periods: Sequence[Period],
        variables: int,
    ) -> "Cohorts":
        """Run the population at this F and recruitment.

        Args:
            periods: Those in which there are surveys.
            variables: How many a year has, with any that follow the population's.
        """
        record = dynamics.run(dynamics.initial, schedule, fishing, multipliers)[1]
        (years, groups, ages), lag = record.numbers.shape, schedule.first_age

        fish = _expansion(dynamics, schedule, record, periods)
        fish = jax.tree.map(lambda values: values.reshape(*values.shape[:-2], -1), fish)
        parents = jnp.append(dynamics.initial.past_ssb, record.ssb)[:years]
        recruits = tuple(multipliers * order for order in _orders(dynamics.curve, parents))
        shares = schedule.recruitment_share[:, :, None] * np.eye(ages)[None, :1]
        none = jnp.zeros((years, variables))
        cohorts = cls(
            fish,
            fishing,
            record.f_at_age.reshape(*fishing.shape, -1),
            shares.reshape(years, -1),
            recruits,
            none,
            none,
            np.kron(np.eye(groups), _ageing(ages, schedule.has_plus_group)),
            lag,
        )
        # Without a lag, the parents are this year's spawners, among which there are no recruits.
        parent_slopes = none + cohorts.unit(cohorts.first_lag) if lag else cohorts.ssb_slopes()
        slopes = recruits[0][:, None] * cohorts.unit(0) + recruits[1][:, None] * parent_slopes
        return cohorts._replace(recruit_slopes=slopes, parent_slopes=parent_slopes)

    @property
    def first_cell(self) -> int:
        """The place among the variables of the first cell, which follows the inputs."""
        return 1 + self.fishing.shape[1]

    @property
    def first_lag(self) -> int:
        """The place of the oldest SSB whose offspring have yet to recruit."""
        return self.first_cell + len(self.ageing)

    @property
    def is_older(self) -> np.ndarray:
        """Has a 1 for the cells of every age but the first, and 0 for those of recruits."""
        return np.minimum(self.ageing.sum(axis=0), 1.0)

    def unit(self, place: int) -> np.ndarray:
        """Return the gradient of the variable at this place, as `[1, variable]`."""
        return np.eye(self.recruit_slopes.shape[1])[None, place]

    def fleet_units(self) -> Rows:
        """Return the gradient of each fleet's log F."""
        return self.stacked([self.unit(place) for place in range(1, self.first_cell)])

    def ssb_slopes(self) -> Float[Array, "year variable"]:
        """Return the gradient of each year's SSB."""
        return self.rows(self.fish.by_n.spawning[:, None], self.fish.by_f.spawning[:, None])[:, 0]

    def rows(
        self,
        by_n: Float[Array, "year row cell"],
        by_f: Float[Array, "year row cell"],
        by_log_f: Float[Array, "year row fleet"] | float = 0.0,
    ) -> Rows:
        """Return the gradients of some sums over cells, in as many of the last years as are given.

        Args:
            by_n: Their slopes in each cell's numbers.
            by_f: Their slopes in its fishing mortality.
            by_log_f: Their further slopes in each fleet's log F, as of a catch that has F as a
                factor.
        """
        years = slice(-len(by_n), None)
        by_log_f += jnp.sum(by_f[:, :, None] * self.f_by_cell[years, None], axis=-1)
        by_recruits = jnp.sum(by_n * self.shares[years, None], axis=-1, keepdims=True)
        direct = jnp.concatenate([by_log_f, by_n * self.is_older[None, None]], axis=-1)
        return self.placed(direct, 1) + by_recruits * self.recruit_slopes[years, None]

    def placed(self, values: Array, first: int, elsewhere: float = 0.0) -> Array:
        """Return values along an axis of all the variables, starting at the place `first`."""
        margins = first, self.recruit_slopes.shape[1] - first - values.shape[-1]
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [margins], constant_values=elsewhere)

    def successors(self) -> dict[int, int]:
        """Return, by the place of each variable that passes to one of next year's, where to."""
        cells, reached = self.first_cell + np.argwhere(self.ageing * self.is_older[:, None]).T
        older = dict(zip(cells.tolist(), reached.tolist(), strict=True))
        lags = range(self.first_lag + 1, self.first_lag + self.lag)
        return older | {place: place - 1 for place in lags}

    def slopes(self) -> Sparse:
        """Return the slopes of next year's population, on the pattern of the `successors`."""
        by_n, by_f = self.fish.by_n.surviving, self.fish.by_f.surviving
        causes = jnp.hstack([self.recruit_slopes[:, None], self.fleet_units()])
        survivors = jnp.hstack([(by_n * self.shares)[:, None], by_f[:, None] * self.f_by_cell])
        aged = jnp.sum(survivors[:, :, None] * self.ageing.T[None, None], axis=-1)
        others = Products(causes, self.placed(aged, self.first_cell))
        if self.lag:
            newest = self.unit(self.first_lag + self.lag - 1)
            others = joined([others, self.products([(self.ssb_slopes(), newest)])])
        return Sparse(self.placed(by_n, self.first_cell, 1.0), others)

    def curvature(self, direct: Fish, on_met: Float[Array, "year fleet cell"]) -> Sparse:
        """Return the curvature of the population, weighted by the objective's gradient in it.

        That gradient includes all that follows in later years. Only the symmetric part counts.

        Args:
            direct: The gradient of each year's own terms in its fish.
            on_met: Their gradient in the fish that each fleet meets, which are F times the mean.
        """
        fish, f_by_cell = self.fish, self.f_by_cell
        on_mean = on_met * self.fishing[:, :, None]
        direct = direct._replace(mean=sum(jnp.unstack(on_mean, axis=1), direct.mean))
        weights, on_recruits = self._with_later_years(direct)
        by_f, by_nn, by_nf, by_ff = (
            order.weighted(weights)[:, None] for order in (fish.by_f, *fish[3:])
        )
        # Each fleet's row holds twice its ties to the numbers, since its column is left empty.
        fleet_rows = self.rows(
            2 * (by_nf * f_by_cell + on_mean * fish.by_n.mean[:, None]),
            by_ff * f_by_cell + 2 * on_mean * fish.by_f.mean[:, None],
        )
        by_fleet = jnp.sum(by_f * f_by_cell + on_mean * fish.value.mean[:, None], axis=-1)

        recruits, slope, bend = ((on_recruits * order)[:, None] for order in self.recruits)
        crowding = jnp.sum(by_nn[:, 0] * self.shares**2, axis=-1, keepdims=True)
        of_recruits = [
            (self.recruit_slopes, crowding * self.recruit_slopes),
            (self.parent_slopes, bend * self.parent_slopes + 2 * slope * self.unit(0)),
        ]
        diagonal = jnp.hstack([recruits, by_fleet, by_nn[:, 0] * self.is_older[None]])
        rest = joined([Products(self.fleet_units(), fleet_rows), self.products(of_recruits)])
        return Sparse(self.placed(diagonal, 0), rest)

    def products(self, pairs: Sequence[tuple[Array | np.ndarray, Array | np.ndarray]]) -> Products:
        """Return the outer products of pairs of rows, each `[year, variable]` or for all years."""
        left, right = zip(*pairs, strict=True)
        return Products(self.stacked(left), self.stacked(right))

    def stacked(self, rows: Sequence[Array | np.ndarray]) -> Rows:
        """Join rows that are each `[year, variable]`, or the same in all years."""
        return jnp.stack([jnp.broadcast_to(row, self.recruit_slopes.shape) for row in rows], axis=1)

    def _with_later_years(self, direct: Fish) -> tuple[Fish, Float[Array, " year"]]:
        """Return the whole objective's gradient in each year's fish, and in its recruits."""

        def earlier(later: tuple[Array, Array], year: PyTree) -> tuple[tuple[Array, Array], PyTree]:
            """Pass the gradient in the numbers and in past SSB back through one year."""
            (on_next, on_past_ssb), (on_cells, by_surviving, by_spawning, shares, slope) = (
                later,
                year,
            )
            on_surviving = jnp.sum(self.ageing * on_next[None], axis=1)
            on_cells += on_surviving * by_surviving
            if self.lag:
                on_ssb = on_past_ssb[-1]
                on_cells += on_ssb * by_spawning
                on_recruits = on_cells @ shares
                on_past_ssb = jnp.append(slope * on_recruits, on_past_ssb[:-1])
            else:
                on_recruits = on_cells @ shares
                on_ssb = slope * on_recruits
                on_cells += on_ssb * by_spawning
            return (on_cells, on_past_ssb), (on_surviving, on_ssb, on_recruits)

        by_n, last = self.fish.by_n, (jnp.zeros(len(self.ageing)), jnp.zeros(self.lag))
        years = by_n.weighted(direct), by_n.surviving, by_n.spawning, self.shares, self.recruits[1]
        surviving, on_ssb, on_recruits = jax.lax.scan(earlier, last, years, reverse=True)[1]
        spawning = jnp.broadcast_to(on_ssb[:, None], surviving.shape)
        return direct._replace(surviving=surviving, spawning=spawning), on_recruits


def joined(parts: Sequence[Products]) -> Products:
    """Return the sum of these, over as many of the last years as the longest has."""
    return jax.tree.map(lambda *rows: jnp.hstack(over_as_many_years(rows)), *parts)


def over_as_many_years(arrays: Sequence[Array]) -> list[Array]:
    """Return arrays of three axes that end in the same year, with zeros before each starts."""
    years = max(map(len, arrays))
    return [jnp.pad(array, ((years - len(array), 0), (0, 0), (0, 0))) for array in arrays]


def _expansion(
    dynamics: InstantaneousDynamics, schedule: Schedule, record: Year, periods: Sequence[Period]
) -> Expansion:
    """Return the fish of each `[year, group, age]`, with their derivatives.

    Density dependence makes those far more costly, so the ages that have it are taken apart.
    """

    def at_ages(ages: slice, dynamics: InstantaneousDynamics) -> Expansion:
        biology = jax.tree.map(lambda part: part[..., ages] if part.ndim > 2 else part, schedule)

        def fish_at(numbers: Array, f_at_age: Array) -> Fish:
            alive, spawning, mean = jax.vmap(dynamics.by_cohort)(biology, numbers, f_at_age)
            surveyed = dynamics.numbers_during(biology, numbers, f_at_age, periods)
            return Fish(alive * multipliers[..., ages], spawning, mean, surveyed)

        return _expanded(fish_at, record.numbers[..., ages], f_at_age[..., ages])

    def with_juveniles(older: Array, juveniles: Array) -> Array:
        for age in range(juveniles.shape[-1]):
            is_age = np.broadcast_to(np.arange(older.shape[-1]) == age, older.shape)
            older = jnp.where(is_age, juveniles[..., age, None], older)
        return older

    f_at_age = record.f_at_age.sum(axis=1)
    multipliers = _survival_multipliers(schedule)
    fish = at_ages(slice(None), dataclasses.replace(dynamics, strength=jnp.zeros(0)))
    if juveniles := len(dynamics.strength):
        fish = jax.tree.map(with_juveniles, fish, at_ages(slice(juveniles), dynamics))
    return fish


def _expanded(function: Callable[[Array, Array], Fish], n: Array, f: Array) -> Expansion:
    """Return the derivatives of a function that takes each cell by itself."""
    ones = jnp.ones_like(n)

    def along_n(n: Array, f: Array) -> tuple[Fish, Fish]:
        return jax.jvp(lambda n: function(n, f), (n,), (ones,))

    def along_f(f: Array) -> tuple[Fish, Fish]:
        return jax.jvp(lambda f: function(n, f), (f,), (ones,))

    (value, by_n), (_, by_nn) = jax.jvp(lambda n: along_n(n, f), (n,), (ones,))
    by_nf = jax.jvp(lambda f: along_n(n, f)[1], (f,), (ones,))[1]
    by_f, by_ff = jax.jvp(along_f, (f,), (ones,))[1]
    return Expansion(value, by_n, by_f, by_nn, by_nf, by_ff)


def _orders(curve: Callable[[Array], Array], ssb: Array) -> tuple[Array, Array, Array]:
    """Return the recruits from each SSB, and their first and second derivatives."""
    ones = jnp.ones_like(ssb)
    (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(curve, (at,), (ones,)), (ssb,), (ones,))
    return value, slope, bend


def _ageing(ages: int, has_plus_group: bool) -> np.ndarray:
    """Return an `[age, next_age]` matrix with a 1 where fish pass from one to the other."""
    ageing = np.eye(ages, k=1)
    ageing[-1, -1] = has_plus_group
    return ageing


def _survival_multipliers(schedule: Schedule) -> Array | np.ndarray:
    """Return any multipliers on survival, by the age that the fish leave."""
    if (reaching := schedule.survival_multipliers) is None:
        return np.ones(schedule.fecundity.shape)
    return jnp.concatenate([reaching, reaching[..., -1:]], axis=-1)
