"""Continuous mortality, with or without density dependence (Forrest et al. 2013, Tables 2-3).

Within a year a cohort follows `dN/dt = -(Z + Md N) N` (their eq. 7b), where Z is natural plus
fishing mortality. With `k = (1 - exp(-Z)) / Z`, it leaves `N exp(-Z) / (1 + Md k N)` survivors
and has a mean abundance of `log(1 + Md k N) / Md`. The conventional model is the case Md = 0.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from operating_models.checks import InputError, checked, checked_number, is_traced, position_of
from operating_models.dynamics.catch_to_f import solve_fishing
from operating_models.dynamics.interface import (
    Dynamics,
    OperatingModel,
    Removals,
    State,
    Year,
    scan_years,
)
from operating_models.dynamics.recruitment import CURVES, Curve, checked_compensation
from operating_models.engine.compiling import numpy_for
from operating_models.engine.roots import newton_from_below
from operating_models.engine.vectorised_batches import sum_over_ages
from operating_models.stock import Schedule, Stock


class InstantaneousModel(OperatingModel):
    """Recruitment, then fishing and natural mortality at the same time.

    Args:
        unfished_recruits: R0, in the stock's unit of numbers, on entering the first age.
        compensation_ratio: Recruits per spawner at low stock size over that when unfished.
        steepness: Give this or `compensation_ratio`.
        density_dependence: Md at each age that has it, per year per unit of numbers in the
            cohort. None gives the conventional model. A group's numbers are divided by its share
            of recruits, so splitting a stock into like groups changes nothing.
        curve: "beverton-holt", "ricker", "segmented" or "constant". R0 and the compensation ratio
            refer to the biology of the stock's first year. A constant curve needs no such ratio.
        initial_numbers: `[group, age]` on 1 January of the first year, from the second age on.
            The stock starts unfished if None.
        selectivity: `[year, group, age]` by fleet or survey, as a fit estimates it. It replaces
            the stock's wherever this model is used.
        adult_mortality: M at the last age, as a fit estimates it. Wherever this model is used, the
            stock's M is scaled to this at that age, and in proportion at the others.
        survival_multipliers: `[year, group, age]` from the second age on, as a state-space fit
            estimates them. Each year's survivors are multiplied by these as they reach that age.
            The last year's must be 1, since projections repeat that year.
    """

    unfished_recruits: Scalar
    compensation_ratio: Scalar
    density_dependence: dict[int, Scalar]
    initial_numbers: Float[Array, "group older_age"] | None
    selectivity: dict[str, Float[Array, "year group age"]]
    adult_mortality: Scalar | None
    survival_multipliers: Float[Array, "year group older_age"] | None
    curve: str = eqx.field(static=True)

    def __init__(
        self,
        unfished_recruits: Any,
        compensation_ratio: Any = None,
        *,
        steepness: Any = None,
        density_dependence: Mapping[int, Any] | None = None,
        curve: str = "beverton-holt",
        initial_numbers: Any = None,
        selectivity: Mapping[str, Any] | None = None,
        adult_mortality: Any = None,
        survival_multipliers: Any = None,
    ) -> None:
        self.survival_multipliers = survival_multipliers
        if survival_multipliers is not None:
            self.survival_multipliers = checked(
                "survival_multipliers", survival_multipliers, at_least=0
            )
        self.adult_mortality = adult_mortality
        if adult_mortality is not None:
            self.adult_mortality = checked_number("adult_mortality", adult_mortality, above=0)
        self.unfished_recruits = checked_number("unfished_recruits", unfished_recruits, above=0)
        self.compensation_ratio = checked_compensation(compensation_ratio, steepness, curve)
        self.curve, self.initial_numbers = curve, initial_numbers
        if initial_numbers is not None:
            self.initial_numbers = checked("initial_numbers", initial_numbers, at_least=0)
        self.selectivity = {
            name: checked(f"selectivity of {name!r}", values, at_least=0)
            for name, values in (selectivity or {}).items()
        }
        self.density_dependence = {
            age: checked_number(f"density_dependence at age {age}", value, at_least=0)
            for age, value in (density_dependence or {}).items()
        }

    def check(self, stock: Stock) -> None:
        ages, shape = stock.ages, (len(stock.groups), len(stock.ages) - 1)
        if self.initial_numbers is not None and self.initial_numbers.shape != shape:
            raise InputError(f"initial_numbers must be [group, age] from the second age: {shape}")
        if (survival := self.survival_multipliers) is not None and (
            survival.shape != (len(stock.years), *shape)
            or not (is_traced(survival) or np.all(survival[-1] == 1))
        ):
            raise InputError(
                "survival_multipliers must be [year, group, age] from the second age, and 1 in the "
                "last year"
            )
        for name in self.selectivity:
            position_of("fleet or survey", name, stock.fleet_names + stock.survey_names)
        for age in self.density_dependence:
            if age not in ages[:-1]:
                raise InputError(
                    f"density_dependence at age {age!r}: it can act at ages {ages[0]} to "
                    f"{ages[-2]}, from the first age to the last before the plus group"
                )

    def dynamics(self, unfished: Schedule) -> "InstantaneousDynamics":
        first_age = unfished.first_age
        juvenile_ages = range(first_age, max(self.density_dependence, default=-1) + 1)
        strength = jnp.array([self.density_dependence.get(age, 0.0) for age in juvenile_ages])

        rates = _rates(strength, unfished, jnp.zeros(unfished.killed.shape[0]))
        numbers = _Survivorship.under(rates, unfished.has_plus_group).numbers(
            self.unfished_recruits
        )
        ssb = rates.ssb(numbers)
        start = None
        if (survivors := self.initial_numbers) is not None:
            # Spawning before the first year is unknown, and is taken to equal that of these fish.
            start = State(survivors, jnp.full(first_age, rates.ssb(survivors, first=1)))
        return InstantaneousDynamics(
            curve=CURVES[self.curve].through(self.unfished_recruits, ssb, self.compensation_ratio),
            start=start,
            strength=strength,
            unfished=State(numbers[:, 1:], jnp.full(first_age, ssb)),
            unfished_ssb=ssb,
            has_plus_group=unfished.has_plus_group,
        )

    def parameters(self) -> dict[str, Scalar]:
        mortality = {f"Md{age}": value for age, value in sorted(self.density_dependence.items())}
        if self.adult_mortality is not None:
            mortality["M"] = self.adult_mortality
        if self.curve == "constant":
            return {"R0": self.unfished_recruits} | mortality
        return super().parameters() | mortality

    def per_recruit(self) -> Self:
        return type(self)(1.0, curve="constant")

    def applied_to(self, stock: Stock) -> Stock:
        stock = stock.with_selectivity(self.selectivity).with_adult_mortality(self.adult_mortality)
        return stock.with_survival(self.survival_multipliers)


class _Rates(NamedTuple):
    fishing: Float[Array, " fleet"]
    total: Float[Array, "group age"]  # Z
    survival: Float[Array, "group age"]  # exp(-Z)
    exposure: Float[Array, "group age"]  # k
    crowding: Float[Array, "group juvenile_age"]  # Md k
    f_at_age: tuple[Float[Array, "group age"], ...]
    spawning: Float[Array, "group age"]  # fecundity times exp(-Z) up to the time of spawning
    early_crowding: Float[Array, "group juvenile_age"] | None  # Md k up to that time
    recruitment_share: Float[Array, " group"]
    survival_multipliers: Float[Array, "group older_age"] | None

    def output(self, numbers: Array, first: int = 0) -> Array:
        """Spawning per fish on 1 January, for `numbers` that start at the `first` column."""
        spawning = self.spawning[:, first:]
        if self.early_crowding is None:
            return spawning
        crowding = self.early_crowding[:, first:]
        older = (0, spawning.shape[1] - crowding.shape[1])
        crowding = jnp.pad(crowding, [(0, 0), older, (0, 0)][: crowding.ndim])
        return spawning / (1 + crowding * numbers)

    def ssb(self, numbers: Array, first: int = 0) -> Scalar:
        return sum_over_ages(numbers, self.output(numbers, first))


class InstantaneousDynamics(Dynamics):
    """The step of an `InstantaneousModel`.

    `strength` is Md from the first age to the last that has any; older ages skip its cost.
    The step has three parts. Only `_advance` depends on the year before, so `run` computes the
    other two for all years at once, which is about twice as fast. `step` also works with a
    last axis of lanes on every array, as in `operating_models.engine.vectorised_batches`.
    """

    curve: Curve
    start: State | None
    strength: Float[Array, " juvenile_age"]
    unfished: State
    unfished_ssb: Scalar
    has_plus_group: bool = eqx.field(static=True)

    @property
    def initial(self) -> State:
        return self.unfished if self.start is None else self.start

    def steady_survivors(self, schedule: Schedule, fishing: Array, recruits: Scalar) -> Array:
        """Numbers from the second age on, after the same `recruits` and F in every year."""
        rates = _rates(self.strength, schedule, fishing)
        return _Survivorship.under(rates, self.has_plus_group).numbers(recruits)[:, 1:]

    def steady_stock(
        self, schedule: Schedule, fishing: Array, recruits: Scalar
    ) -> tuple[State, Scalar]:
        """The whole state after those, and its spawning output."""
        rates = _rates(self.strength, schedule, fishing)
        numbers = _Survivorship.under(rates, self.has_plus_group).numbers(recruits)
        ssb = rates.ssb(numbers)
        return State(numbers[:, 1:], jnp.full(schedule.first_age, ssb)), ssb

    def step(
        self, state: State, schedule: Schedule, fishing: Array, multiplier: Any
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
        self, state: State, schedule: Schedule, multipliers: Array, steer: Any, inputs: Any
    ) -> tuple[State, Year]:
        """As `run`, where each year's F is `steer(numbers, schedule, inputs)` for that year.

        Fish of age 0 that are spawned later in the year are shown to it as if nothing were caught.
        """

        def one_year(state: State, schedule: Schedule, multiplier: Scalar, own: Any) -> Any:
            idle = _rates(self.strength, schedule, jnp.zeros(len(schedule.killed)))
            numbers = self._recruited(state, idle, multiplier)
            rates = _rates(self.strength, schedule, steer(numbers, schedule, own))
            is_late = schedule.spawning_time or schedule.spawning_shift is not None
            if is_late and not schedule.first_age:
                numbers = self._recruited(state, rates, multiplier)
            return self._aged(state, rates, numbers), rates, numbers

        state, rates, numbers = scan_years(one_year, state, (schedule, multipliers, inputs))
        return state, jax.vmap(lambda *year: self._record(*year))(schedule, rates, numbers)

    def take(
        self, state: State, schedule: Schedule, removals: Removals, multiplier: Any
    ) -> tuple[State, Year, Array]:
        fishing, short = solve_fishing(
            lambda fishing: self.step(state, schedule, fishing, multiplier)[1].catch, removals
        )
        following, year = self.step(state, schedule, fishing, multiplier)
        return following, year, jnp.where(short, removals.target - year.catch, 0.0)

    def _advance(self, state: State, rates: _Rates, multiplier: Scalar) -> tuple[State, Array]:
        numbers = self._recruited(state, rates, multiplier)
        return self._aged(state, rates, numbers), numbers

    def _recruited(self, state: State, rates: _Rates, multiplier: Scalar) -> Array:
        parents = state.past_ssb[0] if state.past_ssb.size else rates.ssb(state.survivors, first=1)
        recruits = (self.curve(parents) * multiplier)[None] * rates.recruitment_share
        return jnp.concatenate([recruits[:, None], state.survivors], axis=1)

    def _aged(self, state: State, rates: _Rates, numbers: Array) -> State:
        alive = numbers * rates.survival
        if juveniles := len(self.strength):
            thinned = alive[:, :juveniles] / (1 + rates.crowding * numbers[:, :juveniles])
            alive = jnp.concatenate([thinned, alive[:, juveniles:]], axis=1)
        oldest = alive[:, -2:-1] + alive[:, -1:] if self.has_plus_group else alive[:, -2:-1]
        survivors = jnp.concatenate([alive[:, :-2], oldest], axis=1)
        if rates.survival_multipliers is not None:
            survivors *= rates.survival_multipliers

        past_ssb = state.past_ssb
        if past_ssb.size:
            past_ssb = jnp.concatenate([past_ssb[1:], rates.ssb(numbers)[None]])
        return State(survivors, past_ssb)

    def _record(self, schedule: Schedule, rates: _Rates, abundance: Array) -> Year:
        mean, crowding = abundance * rates.exposure, None
        if juveniles := len(self.strength):
            density = abundance[:, :juveniles] / rates.recruitment_share[:, None]
            crowding = self.strength[None, :] * density
            thinning = log1p_ratio(rates.crowding * abundance[:, :juveniles])
            mean = jnp.concatenate([mean[:, :juveniles] * thinning, mean[:, juveniles:]], axis=1)

        def of_mean(value: Array) -> Array:
            if crowding is None and abundance.shape != rates.exposure.shape:  # lanes share their F
                return sum_over_ages(abundance, rates.exposure * value)
            return sum_over_ages(mean, value)

        # Fleet by fleet, since sums over a fleet axis are several times slower to differentiate.
        fleets = range(len(rates.fishing))
        met = [rates.fishing[fleet, None, None] * mean for fleet in fleets]
        directed = [k for k in fleets if not schedule.bycatch[k]]
        landed = [rates.fishing[k] * of_mean(schedule.yield_value[k]) for k in directed]
        return Year(
            numbers=abundance,
            ssb=rates.ssb(abundance),
            fishing_mortality=rates.fishing,
            f_at_age=jnp.stack(rates.f_at_age),
            catch=rates.fishing * jnp.stack([of_mean(schedule.catch_value[k]) for k in fleets]),
            # Under `vmap`, `stack` adds a transpose that stops XLA from dropping unused fleets.
            catch_at_age=jnp.concatenate([(met[k] * schedule.caught[k])[None] for k in fleets]),
            directed_yield=sum(landed, jnp.zeros(mean.shape[2:])),
            crowding=crowding,
        )

    def equilibrium(self, schedule: Schedule, fishing: Float[Array, " fleet"]) -> State:
        rates = _rates(self.strength, schedule, fishing)
        survivorship = _Survivorship.under(rates, self.has_plus_group)

        def shortage(recruits: Scalar) -> Scalar:
            # For a Beverton-Holt curve this is a straight line when all spawners
            # have passed through the same density dependence, since Beverton-Holt stages in
            # sequence make one Beverton-Holt curve. Otherwise it is concave and rising.
            each = survivorship.per_recruit(recruits)
            ssb_per_recruit = jnp.sum(each * rates.output(recruits * each))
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
        ages, juveniles = rates.survival.shape[1], rates.crowding.shape[1]
        reaching = rates.recruitment_share[:, None] * jnp.exp(-_sum_of_younger(rates.total, ages))
        is_plus_group = has_plus_group & (np.arange(ages)[None, :] == ages - 1)
        uncrowded = reaching / jnp.where(is_plus_group, 1 - rates.survival, 1.0)
        if not juveniles:
            return cls(uncrowded, None)
        return cls(uncrowded, _sum_of_younger(rates.crowding * reaching[:, :juveniles], ages))

    def per_recruit(self, recruits: Scalar) -> Float[Array, "group age"]:
        if self.crowding is None:
            return self.uncrowded
        return self.uncrowded / (1 + self.crowding * recruits)

    def numbers(self, recruits: Scalar) -> Float[Array, "group age"]:
        return recruits * self.per_recruit(recruits)


def _rates(strength: Array, schedule: Schedule, fishing: Array) -> _Rates:
    f_at_age = tuple(fishing[k, None, None] * schedule.killed[k] for k in range(len(fishing)))
    total, share = sum(f_at_age, schedule.natural_mortality), schedule.recruitment_share

    def until(time: float) -> tuple[Array, Array, Array]:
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


def decline(total: Any, time: Any = 1.0) -> tuple[Any, Any]:
    """`exp(-Z t)` and its integral k, after a share of the year at a `total` mortality Z."""
    survival = numpy_for(total, time).exp(-time * total)
    return survival, (1 - survival) / total


def log1p_ratio(x: Array) -> Array:
    """`log(1 + x) / x`, with the right value and derivatives at and near zero."""
    module = numpy_for(x)
    small = module.abs(x) < 1e-3
    safe = module.where(small, 1.0, x)
    series = 1 + x * (-1 / 2 + x * (1 / 3 + x * (-1 / 4 + x * (1 / 5 - x / 6))))
    return module.where(small, series, module.log1p(safe) / safe)


def _sum_of_younger(values: Float[Array, "group given_age"], ages: int) -> Array:
    """For each age. `cumsum` and `cumprod` take several times longer to compile."""
    is_younger = np.tri(ages, values.shape[1], -1)
    return jnp.sum(is_younger[None] * values[:, None, :], axis=2)
