"""The yearly step of fleets that harvest in pulses (McAllister 2005, Appendix 1).

A fleet with harvest rate H leaves `(1 - S H) (1 - D H)` of each age, where S is its retained
selectivity and D its dead discards. Its F stands for `-log(1 - H)`.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Scalar

from operating_models.dynamics.interface import (
    Dynamics,
    Removals,
    State,
    Year,
    scan_years,
)
from operating_models.dynamics.recruitment import (
    BevertonHolt,
)
from operating_models.dynamics.within_year import Pulses
from operating_models.engine.vectorised_batches import broadcast_to_batch, in_lanes, sum_over_ages
from operating_models.schedule import Schedule

SPAWNING = -1  # stands for spawning, among the fleets' positions in the order of events
_LARGEST_F = 20.0  # not far beyond, the harvest rate rounds to 1 and F becomes infinite
_NO_FISH = 1e-100  # keeps the harvest rate of an empty stock, and its derivative, finite


class _Rates(NamedTuple):
    """One year's coefficients, with natural mortality up to each event already applied.

    Each multiplies the fish of 1 January that earlier harvests have left, so that a year's step
    need follow the harvests alone. The tuples have an entry for each fleet.

    Attributes:
        share: Each group's share of recruits.
        survival: The share that survive M for the whole year.
        spawning: Fecundity, times the share that survive M until spawning.
        retained: S, the share of each age in the fleet's recorded catch at a harvest rate of 1.
        discarded: D, the share that die as its discards. None if its catch counts all that it
            kills.
        surviving: The share that survive M until its pulse.
        available: What one fish adds to its catch, in its own unit, at a harvest rate of 1.
    """

    share: Float[Array, " group"]
    survival: Float[Array, "group age"]
    spawning: Float[Array, "group age"]
    retained: tuple[Array, ...]
    discarded: tuple[Array | None, ...]
    surviving: tuple[Array, ...]
    available: tuple[Array, ...]


class DiscreteDynamics(Dynamics):
    """The step of a `DiscreteModel`.

    Attributes:
        thinning: Of N fish entering the age of density dependence, `N / (1 + thinning N)` survive.
        younger: How many ages come before that age.
        events: Fleet positions and spawning, in the order in which they happen.
    """

    curve: BevertonHolt
    thinning: Scalar
    younger: Int[Array, ""]
    events: tuple[int, ...] = eqx.field(static=True)
    unfished: State
    unfished_ssb: Scalar

    @classmethod
    def anchored(
        cls, unfished: Schedule, recruits: Scalar, ratio: Scalar, age: Int[Array, ""] | None
    ) -> "DiscreteDynamics":
        """Return the dynamics whose unfished stock has these `recruits`, in the year `unfished`.

        Args:
            ratio: The compensation ratio.
            age: The age of density dependence, or None for the first.
        """
        younger = jnp.asarray(0 if age is None else age - unfished.first_age)
        rates = _rates(unfished)
        reaching, spawning, entering = _survivorship(
            rates.share, rates.survival, rates.spawning, younger
        )
        later = younger > 0
        ssb = recruits * spawning / jnp.where(later, ratio, 1.0)
        thinning = jnp.where(later, (ratio - 1) / (recruits * entering), 0.0)
        numbers = _steady_numbers(recruits, reaching, thinning * entering, younger)
        return cls(
            curve=BevertonHolt(ratio / spawning, jnp.where(later, 0.0, (ratio - 1) / ssb)),
            thinning=thinning,
            younger=younger,
            events=order_of_events(unfished.spawning_time, unfished.timing, unfished.bycatch),
            unfished=State(numbers[:, 1:], jnp.full(unfished.first_age, ssb)),
            unfished_ssb=ssb,
        )

    def step(
        self, state: State, schedule: Schedule, fishing: Array, multiplier: ArrayLike
    ) -> tuple[State, Year]:
        return self.take(state, schedule, _at_f(fishing), multiplier)[:2]

    def run(
        self, state: State, schedule: Schedule, fishing: Array, multipliers: Array
    ) -> tuple[State, Year]:
        return self.run_removals(state, schedule, _at_f(fishing), multipliers)[:2]

    def take(
        self, state: State, schedule: Schedule, removals: Removals, multiplier: ArrayLike
    ) -> tuple[State, Year, Array]:
        inputs = jax.tree.map(
            lambda part: jnp.asarray(part)[None], (schedule, removals, multiplier)
        )
        state, *outputs = self.run_removals(state, *inputs)
        year, shortfall = jax.tree.map(lambda values: values[0], outputs)
        return state, year, shortfall

    def run_removals(
        self, state: State, schedule: Schedule, removals: Removals, multipliers: Array
    ) -> tuple[State, Year, Array]:
        rates, wanted = jax.vmap(_rates)(schedule), jax.vmap(_Harvest.of)(removals)
        state, course = in_lanes(_advance_years, (self, state, (rates, wanted, multipliers)))
        record = jax.vmap(lambda *year: self._record(*year))
        return state, *record(schedule, rates, removals, course)

    def equilibrium(self, schedule: Schedule, fishing: Array) -> State:
        rates, harvest = _rates(schedule), -jnp.expm1(-fishing)
        left = spawners = jnp.ones_like(rates.survival)
        for event in self.events:
            if event == SPAWNING:
                spawners = left
            else:
                left = left * _escapement(rates, event, harvest[event])
        spawning = spawners * rates.spawning
        numbers = self.steady_numbers(rates.share, left * rates.survival, spawning)
        return State(numbers[:, 1:], jnp.full(schedule.first_age, jnp.sum(numbers * spawning)))

    def with_mean_recruitment(self, mean: Scalar) -> Self:
        return dataclasses.replace(self, curve=self.curve.times(mean))

    def steady_numbers(self, share: Array, survival: Array, spawning: Array) -> Array:
        """Return equilibrium numbers `[group, age]`, from each age's survival and spawning."""
        reaching, output, entering = _survivorship(share, survival, spawning, self.younger)
        crowding = self.thinning * entering
        excess = self.curve.alpha * output - 1
        recruits = jnp.maximum(excess, 0.0) / jnp.where(
            excess > 0, self.curve.beta * output + crowding, 1.0
        )
        return _steady_numbers(recruits, reaching, crowding, self.younger)

    def _advance(
        self, state: State, rates: _Rates, wanted: "_Harvest", multiplier: ArrayLike
    ) -> tuple[State, "_Course"]:
        """Return next year's state, and this year's numbers, SSB and catch at a harvest rate of 1.

        Every array has a last axis of replicates ("lanes"), which are stepped together for speed.
        """
        lagged = state.past_ssb.size > 0

        def born(ssb: Array) -> Array:
            return (self.curve(ssb) * multiplier)[None, None] * rates.share[:, None]

        recruits = born(state.past_ssb[0]) if lagged else jnp.zeros_like(state.survivors[:, :1])
        left = opening = jnp.concatenate([recruits, state.survivors], axis=1)
        ages = jnp.arange(left.shape[1])[None, :, None]
        available = {}
        for event in self.events:
            if event != SPAWNING:
                available[event] = sum_over_ages(left, rates.available[event])
                rate = wanted.rate_of(event, available[event])
                left = left * _escapement(rates, event, rate[None, None])
                continue
            ssb = sum_over_ages(left, rates.spawning)
            if not lagged:
                recruits = born(ssb)
                left = jnp.where(ages == 0, recruits, left)

        alive = left * rates.survival
        entering = ages == self.younger[None, None] - 1
        is_entering = jnp.broadcast_to(entering, (len(alive), *entering.shape[1:])).astype(float)
        kept = 1 / (1 + self.thinning * sum_over_ages(alive, is_entering))
        alive = jnp.where(entering, kept[None, None] * alive, alive)
        survivors = jnp.concatenate([alive[:, :-2], alive[:, -2:-1] + alive[:, -1:]], axis=1)
        past_ssb = jnp.concatenate([state.past_ssb[1:], ssb[None]]) if lagged else state.past_ssb
        numbers = jnp.where(ages == 0, recruits, opening)
        return State(survivors, past_ssb), _Course(numbers, ssb, available)

    def _record(
        self, schedule: Schedule, rates: _Rates, removals: Removals, course: "_Course"
    ) -> tuple[Year, Array]:
        """Return the year in full, and the catch that could not be taken."""
        left = spawners = course.numbers
        wanted, pulses = _Harvest.of(removals), {}
        for event in self.events:
            if event == SPAWNING:
                spawners = left
                continue
            rate = wanted.rate_of(event, course.available[event])
            pulses[event] = _pulse(schedule, rates, event, rate, left)
            left = left * _escapement(rates, event, rate)
        fleets = sorted(pulses)
        pulse = _Pulse(*map(jnp.stack, zip(*(pulses[fleet] for fleet in fleets), strict=True)))
        available = jnp.stack([course.available[fleet] for fleet in fleets])
        year = Year(
            numbers=course.numbers,
            ssb=course.ssb,
            ssb_by_group=jnp.sum(spawners * rates.spawning, axis=1),
            fishing_mortality=jnp.where(
                removals.is_catch, -jnp.log1p(-pulse.rate), removals.target
            ),
            f_at_age=pulse.f_at_age,
            catch=pulse.rate * available,
            catch_at_age=pulse.catch_at_age,
            landings=pulse.landings,
            discards=pulse.discards,
            dead_discards=pulse.dead_discards,
            dead_discards_at_age=pulse.dead_discards_at_age,
            directed_yield=pulse.landings.sum(),
            directed_catch=pulse.limited_catch.sum(),
            within_year=Pulses(schedule.timing, schedule.bycatch),
        )
        return year, jnp.maximum(wanted.catch - wanted.limit * available, 0.0)


class _Pulse(NamedTuple):
    """One fleet's harvest, or those of all fleets along a first axis, named as in a `Year`.

    Attributes:
        rate: The harvest rate.
        limited_catch: The weight that a catch limit counts.
    """

    rate: Float[Array, "*fleet"]
    f_at_age: Float[Array, "*fleet group age"]
    catch_at_age: Float[Array, "*fleet group age"]
    dead_discards_at_age: Float[Array, "*fleet group age"]
    landings: Float[Array, "*fleet"]
    discards: Float[Array, "*fleet"]
    dead_discards: Float[Array, "*fleet"]
    limited_catch: Float[Array, "*fleet"]


def _pulse(schedule: Schedule, rates: _Rates, fleet: int, rate: Scalar, left: Array) -> _Pulse:
    """Return what a fleet takes at a harvest `rate`, from the fish that others have `left`."""
    met = discarding = rate * left * rates.surviving[fleet]
    if rates.discarded[fleet] is not None:
        # Discards outside the recorded catch come from the fish that the catch has left.
        discarding = met * (1 - rate * rates.retained[fleet])
    landings = (
        jnp.zeros_like(rate)
        if schedule.bycatch[fleet]
        else jnp.vdot(met, schedule.landed_weight[fleet])
    )
    dead_discards = jnp.vdot(discarding, schedule.dead_discarded_weight[fleet])
    limit_counts_discards = schedule.records_all_deaths[fleet] and not schedule.bycatch[fleet]
    return _Pulse(
        rate=rate,
        f_at_age=-jnp.log(_escapement(rates, fleet, rate)),
        catch_at_age=met * rates.retained[fleet],
        dead_discards_at_age=discarding * schedule.dead_discarded[fleet],
        landings=landings,
        discards=jnp.vdot(discarding, schedule.discarded_weight[fleet]),
        dead_discards=dead_discards,
        limited_catch=landings + dead_discards if limit_counts_discards else landings,
    )


def _advance_years(arguments: tuple[DiscreteDynamics, State, PyTree]) -> tuple[State, "_Course"]:
    """Repeat `_advance` over the yearly rates, harvests and multipliers, and stack its years."""
    dynamics, state, yearly = arguments
    return scan_years(dynamics._advance, broadcast_to_batch(state, dynamics, yearly), yearly)


class _Course(NamedTuple):
    """The least that must be kept of a year, for the rest of its record to follow."""

    numbers: Float[Array, "group age"]
    ssb: Scalar
    available: dict[int, Scalar]  # by fleet: its catch at a harvest rate of 1


class _Harvest(NamedTuple):
    """Each fleet's removals in one year: a `catch` or a harvest `rate`, and zero for the other.

    Attributes:
        limit: The largest harvest rate. It is above 1, so never binds, for a fleet with a given
            rate.
    """

    catch: Float[Array, " fleet"]
    rate: Float[Array, " fleet"]
    limit: Float[Array, " fleet"]

    @classmethod
    def of(cls, removals: Removals) -> "_Harvest":
        catch = jnp.where(removals.is_catch, removals.target, 0.0)
        fishing = jnp.where(removals.is_catch, 0.0, removals.target)
        cap = jnp.minimum(removals.max_fishing_mortality, _LARGEST_F)
        limit = jnp.where(removals.is_catch, -jnp.expm1(-cap), 2.0)
        return cls(catch, -jnp.expm1(-fishing), limit)

    def rate_of(self, fleet: int, available: Array) -> Array:
        """Return a fleet's harvest rate, when a rate of 1 would catch `available`."""
        needed = self.catch[fleet] / (available + _NO_FISH)
        return jnp.minimum(needed + self.rate[fleet], self.limit[fleet])


def _at_f(fishing: Array) -> Removals:
    """Return the removals in which every fleet has an F, and none a catch."""
    return Removals(fishing, jnp.zeros(fishing.shape, bool), jnp.zeros(fishing.shape[:-1]))


def _rates(schedule: Schedule) -> _Rates:
    """Return one year's coefficients, from its schedule."""
    mortality, fleets = schedule.natural_mortality, range(len(schedule.timing))
    times = {*schedule.timing, schedule.spawning_time, 1.0}
    until = {time: jnp.exp(-time * mortality) for time in times}
    surviving = tuple(until[time] for time in schedule.timing)
    return _Rates(
        share=schedule.recruitment_share,
        survival=until[1.0],
        spawning=schedule.fecundity * until[schedule.spawning_time],
        retained=tuple(schedule.caught[k] for k in fleets),
        discarded=tuple(
            None if schedule.records_all_deaths[k] else schedule.dead_discarded[k] for k in fleets
        ),
        surviving=surviving,
        available=tuple(surviving[k] * schedule.catch_value[k] for k in fleets),
    )


def _escapement(rates: _Rates, fleet: int, rate: Scalar) -> Array:
    """Return the share of each age that a fleet leaves: `(1 - S H) (1 - D H)`."""
    left, discarded = 1 - rate * rates.retained[fleet], rates.discarded[fleet]
    return left if discarded is None else left * (1 - rate * discarded)


def order_of_events(
    spawning_time: float, timing: tuple[float, ...], bycatch: tuple[bool, ...]
) -> tuple[int, ...]:
    """Return the fleets' positions and `SPAWNING`, in the order in which they happen."""
    fleets = [(time, 2 * bycatch[fleet], fleet) for fleet, time in enumerate(timing)]
    return tuple(event for _, _, event in sorted([*fleets, (spawning_time, 1, SPAWNING)]))


def _survivorship(
    share: Array, survival: Array, spawning: Array, younger: Array
) -> tuple[Array, Scalar, Scalar]:
    """Return what one recruit would give without density dependence.

    Returns:
        Its numbers at age, its spawning output, and its numbers on entering the age of density
        dependence, which comes after so many `younger` ages.
    """
    reaching = jnp.cumprod(jnp.concatenate([share[:, None], survival[:, :-1]], axis=1), axis=1)
    reaching = jnp.concatenate([reaching[:, :-1], reaching[:, -1:] / (1 - survival[:, -1:])], 1)
    return reaching, jnp.sum(reaching * spawning), reaching.sum(axis=0)[younger]


def _steady_numbers(recruits: Scalar, reaching: Array, crowding: Scalar, younger: Array) -> Array:
    """Return numbers at age from so many recruits, thinned from the age of density dependence.

    Args:
        reaching: The numbers at age from one recruit, without density dependence.
        crowding: Density dependence leaves `1 / (1 + crowding * recruits)` of them.
        younger: How many ages come before that of density dependence.
    """
    thinned = jnp.arange(reaching.shape[1])[None, :] >= younger
    return recruits * reaching / jnp.where(thinned, 1 + crowding * recruits, 1.0)
