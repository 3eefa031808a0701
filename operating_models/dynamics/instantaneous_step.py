"""Continuous mortality, with or without density dependence (Forrest et al. 2013, Tables 2-3).

Within a year a cohort follows `dN/dt = -(Z + Md N) N` (their eq. 7b), where Z is natural plus
fishing mortality. With `k = (1 - exp(-Z)) / Z`, it leaves `N exp(-Z) / (1 + Md k N)` survivors
and has a mean abundance of `log(1 + Md k N) / Md`. The conventional model is the case Md = 0.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from operating_models.dynamics.catch_to_f import take_together
from operating_models.dynamics.interface import (
    Dynamics,
    Removals,
    State,
    Year,
    scan_years,
)
from operating_models.dynamics.recruitment import Curve
from operating_models.dynamics.within_year import Continuous, Mortality, decline, log1p_ratio
from operating_models.engine.roots import newton_from_below
from operating_models.engine.sealing import sealed
from operating_models.engine.vectorised_batches import sum_over_ages
from operating_models.gears import Period
from operating_models.schedule import Schedule


class _Rates(NamedTuple):
    """One year's mortality at its F. None of it depends on the numbers of fish.

    Attributes:
        total: Z.
        survival: `exp(-Z)`, the share that would survive without density dependence.
        exposure: k, their mean abundance over the year for each fish on 1 January.
        crowding: `Md k`, at the ages that have density dependence.
        spawning: Fecundity times `exp(-Z)` up to the time of spawning.
        crowding_before_spawning: `Md k` up to that time. None if there is none.
    """

    fishing: Float[Array, " fleet"]
    total: Float[Array, "group age"]
    survival: Float[Array, "group age"]
    exposure: Float[Array, "group age"]
    crowding: Float[Array, "group juvenile_age"]
    f_at_age: tuple[Float[Array, "group age"], ...]
    spawning: Float[Array, "group age"]
    crowding_before_spawning: Float[Array, "group juvenile_age"] | None
    recruitment_share: Float[Array, " group"]
    survival_multipliers: Float[Array, "group older_age"] | None

    def alive(self, numbers: Array) -> Array:
        """Return the survivors, `N exp(-Z) / (1 + Md k N)`, of the `numbers` on 1 January."""
        alive = numbers * self.survival
        if not (juveniles := self.crowding.shape[1]):
            return alive
        thinned = alive[:, :juveniles] / (1 + self.crowding * numbers[:, :juveniles])
        return jnp.concatenate([thinned, alive[:, juveniles:]], axis=1)

    def mean(self, numbers: Array) -> Array:
        """Return their mean abundance over the year, `log(1 + Md k N) / Md`."""
        mean = numbers * self.exposure
        if not (juveniles := self.crowding.shape[1]):
            return mean
        thinning = sealed(log1p_ratio)(self.crowding * numbers[:, :juveniles])
        return jnp.concatenate([mean[:, :juveniles] * thinning, mean[:, juveniles:]], axis=1)

    def output_per_fish(self, numbers: Array, first: int = 0) -> Array:
        """Return the spawning output expected of each fish that is alive on 1 January.

        Args:
            numbers: Those fish, whose crowding can lower their survival until spawning.
            first: The position of their youngest age: 1 if they leave out the recruits.
        """
        spawning = self.spawning[:, first:]
        if self.crowding_before_spawning is None:
            return spawning
        crowding = self.crowding_before_spawning[:, first:]
        older = (0, spawning.shape[1] - crowding.shape[1])
        crowding = jnp.pad(crowding, [(0, 0), older, (0, 0)][: crowding.ndim])
        return spawning / (1 + crowding * numbers)

    def ssb(self, numbers: Array, first: int = 0) -> Scalar:
        """Return the total spawning output of fish given as for `output_per_fish`."""
        return sum_over_ages(numbers, self.output_per_fish(numbers, first))


class InstantaneousDynamics(Dynamics):
    """The step of an `InstantaneousModel`.

    The step has three parts: the year's rates, the advance of the numbers, and its record. Only
    the second depends on the year before, so `run` computes the other two for all years at once,
    which is about twice as fast.

    Attributes:
        start: The population of the first year. None if that is the unfished one.
        strength: Md, from the first age to the last that has any. Older ages skip its cost.
    """

    steps_in_lanes = True

    curve: Curve
    start: State | None
    strength: Float[Array, " juvenile_age"]
    unfished: State
    unfished_ssb: Scalar
    has_plus_group: bool = eqx.field(static=True)

    @classmethod
    def anchored(
        cls,
        unfished: Schedule,
        recruits: Scalar,
        curve_through: Callable[[Scalar], Curve],
        strength: Float[Array, " juvenile_age"],
        initial_numbers: Float[Array, "group older_age"] | None,
    ) -> "InstantaneousDynamics":
        """Return the dynamics whose unfished stock has these `recruits`, in the year `unfished`.

        Args:
            curve_through: Gives the stock-recruit curve, from that stock's spawning output.
        """
        rates = _rates(strength, unfished, jnp.zeros(unfished.killed.shape[0]))
        numbers = _Survivorship.under(rates, unfished.has_plus_group).numbers(recruits)
        ssb, start = rates.ssb(numbers), None
        if initial_numbers is not None:
            # Spawning before the first year is unknown, and is taken to equal that of these fish.
            earlier_ssb = jnp.full(unfished.first_age, rates.ssb(initial_numbers, first=1))
            start = State(initial_numbers, earlier_ssb)
        return cls(
            curve=curve_through(ssb),
            start=start,
            strength=strength,
            unfished=State(numbers[:, 1:], jnp.full(unfished.first_age, ssb)),
            unfished_ssb=ssb,
            has_plus_group=unfished.has_plus_group,
        )

    @property
    def initial(self) -> State:
        return self.unfished if self.start is None else self.start

    def with_mean_recruitment(self, mean: Scalar) -> Self:
        return dataclasses.replace(self, curve=self.curve.times(mean))

    def steady_survivors(self, schedule: Schedule, fishing: Array, recruits: Scalar) -> Array:
        """Return numbers from the second age on, after the same `recruits` and F in every year."""
        rates = _rates(self.strength, schedule, fishing)
        return _Survivorship.under(rates, self.has_plus_group).numbers(recruits)[:, 1:]

    def steady_stock(
        self, schedule: Schedule, fishing: Array, recruits: Scalar
    ) -> tuple[State, Scalar]:
        """Return the state, and its spawning output, after the same `recruits` and F every year."""
        rates = _rates(self.strength, schedule, fishing)
        numbers = _Survivorship.under(rates, self.has_plus_group).numbers(recruits)
        ssb = rates.ssb(numbers)
        return State(numbers[:, 1:], jnp.full(schedule.first_age, ssb)), ssb

    def step(
        self, state: State, schedule: Schedule, fishing: Array, multiplier: ArrayLike
    ) -> tuple[State, Year]:
        rates = _rates(self.strength, schedule, fishing)
        state, numbers = self._advance(state, rates, multiplier)
        return state, self._record(schedule, rates, numbers)

    def run(
        self, state: State, schedule: Schedule, fishing: Array, multipliers: Array
    ) -> tuple[State, Year]:
        rates = jax.vmap(lambda *year: _rates(self.strength, *year))(schedule, fishing)
        state, numbers = scan_years(self._advance, state, (rates, multipliers))
        return state, jax.vmap(lambda *year: self._record(*year))(schedule, rates, numbers)

    def run_steered(
        self,
        state: State,
        schedule: Schedule,
        multipliers: Array,
        steer: Callable[[Array, Schedule, PyTree], Array],
        inputs: PyTree,
    ) -> tuple[State, Year]:
        """Run through the years, choosing each year's F from its numbers at age on 1 January.

        Fits use it to tie each F to the fish that its fleet can reach.

        Args:
            steer: `steer(numbers, schedule, inputs)` returns each fleet's F for one year. Fish of
                age 0 that are spawned later in the year are shown to it as if nothing were caught.
            inputs: Whatever else it needs, with a first axis of years.
        """

        def one_year(
            state: State, schedule: Schedule, multiplier: Scalar, inputs: PyTree
        ) -> tuple[State, _Rates, Array]:
            """Step one year, at the F that `steer` chooses from its numbers at age."""
            unfished = _rates(self.strength, schedule, jnp.zeros(len(schedule.killed)))
            numbers = self._with_recruits(state, unfished, multiplier)
            rates = _rates(self.strength, schedule, steer(numbers, schedule, inputs))
            is_late = schedule.spawning_time or schedule.spawning_shift is not None
            if is_late and not schedule.first_age:
                numbers = self._with_recruits(state, rates, multiplier)
            return self._a_year_older(state, rates, numbers), rates, numbers

        state, rates, numbers = scan_years(one_year, state, (schedule, multipliers, inputs))
        return state, jax.vmap(lambda *year: self._record(*year))(schedule, rates, numbers)

    def take(
        self, state: State, schedule: Schedule, removals: Removals, multiplier: ArrayLike
    ) -> tuple[State, Year, Array]:
        return take_together(self, state, schedule, removals, multiplier)

    def numbers_during(
        self, schedule: Schedule, numbers: Array, f_at_age: Array, periods: Sequence[Period]
    ) -> Float[Array, "period year group age"]:
        """Return the mean numbers alive in some periods of each year.

        Args:
            numbers: `[year, group, age]` on 1 January.
            f_at_age: The fishing mortality of all fleets together, on the same axes.
        """
        if not np.any(periods):
            return jnp.broadcast_to(numbers, (len(periods), *numbers.shape))
        density_dependent = None
        if juveniles := len(self.strength):
            density = numbers[..., :juveniles] / schedule.recruitment_share[..., None]
            density_dependent = self.strength[None, None] * density
        mortality = Mortality(schedule.natural_mortality, f_at_age[:, None], density_dependent)
        return numbers[None] * Continuous().share_alive(mortality, periods)

    def by_cohort(
        self, schedule: Schedule, numbers: Array, f_at_age: Array
    ) -> tuple[Array, Array, Array]:
        """Return each cohort's survivors, spawning output and mean numbers, in one year.

        Args:
            numbers: `[group, age]` on 1 January.
            f_at_age: The fishing mortality of all fleets together, on the same axes.
        """
        as_one_fleet = dataclasses.replace(schedule, killed=f_at_age[None])
        rates = _rates(self.strength, as_one_fleet, jnp.ones(1))
        return rates.alive(numbers), numbers * rates.output_per_fish(numbers), rates.mean(numbers)

    def _advance(self, state: State, rates: _Rates, multiplier: ArrayLike) -> tuple[State, Array]:
        """Return next year's state, and this year's numbers on 1 January."""
        numbers = self._with_recruits(state, rates, multiplier)
        return self._a_year_older(state, rates, numbers), numbers

    def _with_recruits(self, state: State, rates: _Rates, multiplier: ArrayLike) -> Array:
        """Return numbers at all ages. Recruits of age 0 come from this same year's spawning."""
        parents = state.past_ssb[0] if state.past_ssb.size else rates.ssb(state.survivors, first=1)
        recruits = (self.curve(parents) * multiplier)[None] * rates.recruitment_share
        return jnp.concatenate([recruits[:, None], state.survivors], axis=1)

    def _a_year_older(self, state: State, rates: _Rates, numbers: Array) -> State:
        """Return the next state, which holds the survivors of each cohort."""
        alive = rates.alive(numbers)
        oldest = alive[:, -2:-1] + alive[:, -1:] if self.has_plus_group else alive[:, -2:-1]
        survivors = jnp.concatenate([alive[:, :-2], oldest], axis=1)
        if rates.survival_multipliers is not None:
            survivors *= rates.survival_multipliers

        past_ssb = state.past_ssb
        if past_ssb.size:
            past_ssb = jnp.concatenate([past_ssb[1:], rates.ssb(numbers)[None]])
        return State(survivors, past_ssb)

    def _record(self, schedule: Schedule, rates: _Rates, numbers: Array) -> Year:
        """Return the year in full. Each catch is F times a coefficient times mean abundance."""
        mean, density_dependent = rates.mean(numbers), None
        if juveniles := len(self.strength):
            density = numbers[:, :juveniles] / rates.recruitment_share[:, None]
            density_dependent = self.strength[None, :] * density

        def over_mean(coefficient: Array) -> Array:
            """Sum a coefficient over the year's mean abundance at all ages."""
            if not juveniles and numbers.shape != rates.exposure.shape:  # replicates share an F
                return sum_over_ages(numbers, rates.exposure * coefficient)
            return sum_over_ages(mean, coefficient)

        # Fleet by fleet, since sums over a fleet axis are several times slower to differentiate.
        fleets = range(len(rates.fishing))

        def directed_total(weight: Array) -> Array:
            """Return the sum over directed fleets of F times a weight, over the mean abundance."""
            directed = (k for k in fleets if not schedule.bycatch[k])
            each = (rates.fishing[k] * over_mean(weight[k]) for k in directed)
            return sum(each, jnp.zeros(mean.shape[2:]))

        directed_yield = directed_catch = directed_total(schedule.landed_weight)
        if schedule.records_all_deaths != schedule.bycatch:
            directed_catch = directed_total(schedule.limited_weight)
        met = [rates.fishing[k, None, None] * mean for k in fleets]
        met_by_all = rates.fishing[:, None, None] * mean[None]
        return Year(
            numbers=numbers,
            ssb=rates.ssb(numbers),
            ssb_by_group=jnp.sum(numbers * rates.output_per_fish(numbers), axis=1),
            fishing_mortality=rates.fishing,
            f_at_age=jnp.stack(rates.f_at_age),
            catch=rates.fishing * jnp.stack([over_mean(schedule.catch_value[k]) for k in fleets]),
            # Under `vmap`, `stack` adds a transpose that stops XLA from dropping unused fleets.
            catch_at_age=jnp.concatenate([(met[k] * schedule.caught[k])[None] for k in fleets]),
            landings=jnp.sum(met_by_all * schedule.landed_weight, axis=(1, 2)),
            discards=jnp.sum(met_by_all * schedule.discarded_weight, axis=(1, 2)),
            dead_discards=jnp.sum(met_by_all * schedule.dead_discarded_weight, axis=(1, 2)),
            dead_discards_at_age=met_by_all * schedule.dead_discarded,
            directed_yield=directed_yield,
            directed_catch=directed_catch,
            density_dependent_mortality=density_dependent,
        )

    def equilibrium(self, schedule: Schedule, fishing: Float[Array, " fleet"]) -> State:
        rates = _rates(self.strength, schedule, fishing)
        survivorship = _Survivorship.under(rates, self.has_plus_group)

        def shortage(recruits: Scalar) -> Scalar:
            """Return zero if so many recruits just replace themselves, and less if they grow."""
            # For a Beverton-Holt curve this is a straight line when all spawners
            # have passed through the same density dependence, since Beverton-Holt stages in
            # sequence make one Beverton-Holt curve. Otherwise it is concave and rising.
            each = survivorship.per_recruit(recruits)
            ssb_per_recruit = jnp.sum(each * rates.output_per_fish(recruits * each))
            return self.curve.shortage(recruits, ssb_per_recruit)

        if len(self.strength):
            numbers = survivorship.numbers(newton_from_below(shortage))
        else:
            numbers = survivorship.numbers(self.curve.steady(rates.ssb(survivorship.uncrowded)))
        return State(numbers[:, 1:], jnp.full(schedule.first_age, rates.ssb(numbers)))


class _Survivorship(NamedTuple):
    """Steady numbers at age from R recruits a year: `R * uncrowded / (1 + crowding * R)`."""

    uncrowded: Float[Array, "group age"]
    crowding: Float[Array, "group age"] | None

    @classmethod
    def under(cls, rates: _Rates, has_plus_group: bool) -> "_Survivorship":
        """Return the survivorship of a cohort that meets the same `rates` in every year of life."""
        ages, juveniles = rates.survival.shape[1], rates.crowding.shape[1]
        reaching = rates.recruitment_share[:, None] * jnp.exp(-_sum_of_younger(rates.total, ages))
        is_plus_group = has_plus_group & (np.arange(ages)[None, :] == ages - 1)
        uncrowded = reaching / jnp.where(is_plus_group, 1 - rates.survival, 1.0)
        if not juveniles:
            return cls(uncrowded, None)
        return cls(uncrowded, _sum_of_younger(rates.crowding * reaching[:, :juveniles], ages))

    def per_recruit(self, recruits: Scalar) -> Float[Array, "group age"]:
        """Return the numbers at age for each of so many recruits."""
        if self.crowding is None:
            return self.uncrowded
        return self.uncrowded / (1 + self.crowding * recruits)

    def numbers(self, recruits: Scalar) -> Float[Array, "group age"]:
        """Return the numbers at age from so many recruits."""
        return recruits * self.per_recruit(recruits)


def _rates(strength: Array, schedule: Schedule, fishing: Array) -> _Rates:
    """Return one year's rates, given Md at the youngest ages and each fleet's F."""
    f_at_age = tuple(fishing[k, None, None] * schedule.killed[k] for k in range(len(fishing)))
    total, share = sum(f_at_age, schedule.natural_mortality), schedule.recruitment_share

    def until(time: float) -> tuple[Array, Array, Array]:
        """Return survival, exposure and crowding over this first share of the year."""
        survival, exposure = decline(total, time)
        return survival, exposure, exposure[:, : len(strength)] * strength[None, :] / share[:, None]

    spawning, early_crowding = schedule.fecundity, None
    if schedule.spawning_time:
        survival, _, crowding = until(schedule.spawning_time)
        spawning, early_crowding = spawning * survival, crowding if len(strength) else None
    if schedule.spawning_shift is not None:
        spawning = spawning * jnp.exp(
            -schedule.spawning_shift * (total - schedule.natural_mortality)
        )
    multipliers = schedule.survival_multipliers
    return _Rates(
        fishing, total, *until(1.0), f_at_age, spawning, early_crowding, share, multipliers
    )


def _sum_of_younger(values: Float[Array, "group given_age"], ages: int) -> Array:
    """Return, at each of so many ages, the sum of the `values` at all younger ones.

    `cumsum` and `cumprod` take several times longer to compile.
    """
    is_younger = np.tri(ages, values.shape[1], -1)
    return jnp.sum(is_younger[None] * values[:, None, :], axis=2)
