"""The years after an assessment, with everything settled but the level of directed fishing."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from mse.advice.allocation import Allocation
from mse.projection import checked_yearly, future_multipliers
from operating_models import (
    FutureRecruitment,
    History,
    InputError,
    OperatingModel,
    State,
    Stock,
    Year,
)
from operating_models.benchmarks.recent_fishery import recent_f
from operating_models.benchmarks.yields import (
    check_fleets_for_yield,
    per_fleet,
    spawning_ratio,
    steady_year,
)
from operating_models.checks import Values, checked_count, checked_number, is_traced, position_of
from operating_models.dynamics.catch_to_f import solve_fishing
from operating_models.dynamics.interface import (
    MAX_FISHING_MORTALITY,
    Dynamics,
    Removals,
    scan_years,
)
from operating_models.engine.compiling import compiled
from operating_models.future_stock import projected_schedules
from operating_models.schedule import Schedule

ByYear = Mapping[int, Mapping[str, ArrayLike]]  # a value for each year and fleet
NextState = TypeVar("NextState")  # what a step gives besides its year


class Forecast(eqx.Module):
    """Interim years, whose removals are already settled, and then managed years.

    In managed years, F means the sum of the directed fleets' F. Equilibria, the unfished one too,
    have the schedules and bycatch of the last year, and mean recruitment. It can be made under
    `jit` and `vmap`.

    Args:
        history: A simulation or a fit's `history`.
        years: How many to project, interim ones included.
        future: The same stock in the years after `history`, for schedules that change. Its last
            year repeats. If None, the last year of `stock` does. Either way the model keeps its own
            biology, and its selectivity wherever `future` does not change that.
        fleet_pattern: `[fleet]`. Directed fleets keep these proportions of F. By default, their
            mean F over the last three years, or after a closure over the years before it.
        bycatch_f: By bycatch fleet, one F or one for each managed year. By default its last.
        linked: In place of `bycatch_f`, let bycatch F rise and fall with directed F, in the
            proportions of `fleet_pattern`.
        interim_catch: By year and fleet, in the fleet's unit. Interim years come first, and every
            directed fleet needs a catch or an F in each. Bycatch without either keeps its last F.
        interim_f: By year and fleet, an F in place of such a catch.
        allocation: By sector, its share of the directed catch, by weight, in every managed year.
        sectors: The fleets of each. A sector that is left out is the fleet of that name.
        recruitment_multipliers: `[year]`, on the stock-recruit curve. If None, they are the mean of
            `recruitment` in each year. Equilibria do not depend on them.
        recruitment: Such as `history.recruitment`. Recruits follow the curve if None.
    """

    stock: Stock
    model: OperatingModel
    unfished: Schedule  # the biology that anchors the stock-recruit curve
    schedule: Schedule  # of each projected year
    recruitment: FutureRecruitment
    multipliers: Float[Array, " year"]  # of the curve's recruits
    pattern: Float[Array, " fleet"]  # each fleet's F when the directed F is 1
    held: Float[Array, "managed fleet"]  # the bycatch F that does not scale with it
    allocation: Allocation | None
    max_fishing_mortality: Scalar
    start: State  # before the interim years
    removals: Removals  # of the interim years
    state: State  # after them
    interim: tuple[Year, Array] | None  # their record and their shortfall
    years: range = eqx.field(static=True)
    managed: range = eqx.field(static=True)

    def __init__(
        self,
        stock: Stock,
        model: OperatingModel,
        history: History,
        years: int,
        *,
        future: Stock | None = None,
        fleet_pattern: Values | None = None,
        bycatch_f: Mapping[str, Values] | None = None,
        linked: bool = False,
        interim_catch: ByYear | None = None,
        interim_f: ByYear | None = None,
        allocation: Mapping[str, float] | None = None,
        sectors: Mapping[str, Sequence[str]] | None = None,
        recruitment_multipliers: Values | None = None,
        max_fishing_mortality: ArrayLike = MAX_FISHING_MORTALITY,
        recruitment: FutureRecruitment | None = None,
    ) -> None:
        model.check(stock)
        check_fleets_for_yield(stock, 0)
        if history.ssb.ndim != 1 or (history.ages, history.groups) != (stock.ages, stock.groups):
            raise InputError("history must be of one replicate, with the stock's ages and groups")
        first, last_f = history.years.stop, history.fishing_mortality[-1]
        self.stock, self.model = stock, model
        self.years = range(first, first + checked_count("years", years))
        self.unfished, self.schedule = projected_schedules(stock, model, self.years, future)
        self.recruitment = recruitment or FutureRecruitment.on_curve()
        self.multipliers = future_multipliers(self.recruitment, recruitment_multipliers, self.years)
        cap = checked_number("max_fishing_mortality", max_fishing_mortality, above=0)
        removals = _interim_removals(
            stock, self.years, interim_catch or {}, interim_f or {}, last_f, cap
        )
        self.max_fishing_mortality, self.managed = cap, self.years[len(removals.target) :]

        if fleet_pattern is None:
            fleet_pattern = recent_f(history.fishing_mortality, ~stock.is_bycatch)
        pattern, directed = per_fleet(stock, "fleet_pattern", fleet_pattern), ~stock.is_bycatch
        if not is_traced(total := pattern @ directed.astype(float)) and total == 0:
            raise InputError("no directed fleet has fished, so give a fleet_pattern")
        if linked and bycatch_f:
            raise InputError("give bycatch_f or linked, not both")
        self.pattern = jnp.where(directed | linked, pattern, 0.0) / total
        self.held = _bycatch_f(stock, self.managed, bycatch_f or {}, last_f * float(not linked))
        self.allocation = Allocation.of(stock, allocation, sectors, self.pattern)

        self.start, self.removals = history.final_state, removals
        self.state, self.interim = self._after_interim(self.multipliers)

    def with_recruitment(self, multipliers: Values) -> "Forecast":
        """Return the forecast with other multipliers on the stock-recruit curve, in every year."""
        multipliers = future_multipliers(self.recruitment, multipliers, self.years)
        return eqx.tree_at(
            lambda old: (old.multipliers, old.state, old.interim),
            self,
            (multipliers, *self._after_interim(multipliers)),
            is_leaf=lambda leaf: leaf is None,
        )

    def with_survival(self, multipliers: Float[Array, "entered older_age"]) -> "Forecast":
        """Return the forecast with errors in survival.

        Args:
            multipliers: On the survivors that enter each projected year, and the year after the
                last.
        """
        by_group = multipliers[:, None] * jnp.ones_like(self.start.survivors)[None]
        start = State(self.start.survivors * by_group[0], self.start.past_ssb)
        schedule = dataclasses.replace(self.schedule, survival_multipliers=by_group[1:])
        changed = eqx.tree_at(lambda old: (old.start, old.schedule), self, (start, schedule))
        return changed.with_recruitment(self.multipliers)

    def at_f(self, f: Values) -> History:
        """Project all the years, with one directed F or one for each managed year."""
        return _history(self, self._by_managed_year("f", f), False)

    def at_catch(self, catch: Values) -> History:
        """Project all the years, with one catch limit or one for each managed year.

        The limit is on the weight of the directed fleets' recorded catch: their landings, with the
        dead discards of any fleet whose `catch_includes_discards`.
        """
        return _history(self, self._by_managed_year("catch", catch), True)

    def closed(self) -> History:
        """Project all the years, with no fishing and no bycatch in the managed ones."""
        return eqx.tree_at(lambda old: old.held, self, 0 * self.held).at_f(0.0)

    @compiled
    def equilibrium(self, f: ArrayLike) -> Year:
        """Return the year that repeats for ever at this F."""
        dynamics = self.model.dynamics(self.unfished).with_mean_recruitment(self.recruitment.mean)
        schedule = self.schedule.at(-1)
        return self._step_at_f(
            lambda fishing: (None, steady_year(dynamics, schedule, fishing)),
            schedule,
            f,
            self.held[-1],
        )[1]

    @compiled
    def unfished_ssb(self) -> Scalar:
        """Return where spawning output settles with no fishing and no bycatch."""
        dynamics = self.model.dynamics(self.unfished)
        return dynamics.unfished_ssb_under(self.schedule.at(-1), self.recruitment.mean)

    @compiled
    def spr(self, f: ArrayLike) -> Scalar:
        """Return spawning per recruit at this F, over that with no fishing and no bycatch."""
        return spawning_ratio(*self._cohort(f))

    @compiled
    def yield_per_recruit(self, f: ArrayLike) -> Scalar:
        """Return the landings from one recruit at this F."""
        return steady_year(*self._cohort(f)).directed_yield

    def _cohort(self, f: ArrayLike) -> tuple[Dynamics, Schedule, Array]:
        """Return the dynamics of one recruit a year, the last schedule, and each fleet's F."""
        schedule, fishing = self.schedule.at(-1), f * self.pattern + self.held[-1]
        if self.allocation is not None:
            fishing = self.equilibrium(f).fishing_mortality
        return self.model.per_recruit().dynamics(schedule), schedule, fishing

    def _by_managed_year(self, name: str, values: Values) -> Array:
        """Return a value for each managed year, from a number, an array or a Series by year."""
        return _for_each(name, values, self.managed)

    def _run_managed(
        self, levels: Array, is_catch: bool, drawn: tuple[State, Array] | None = None
    ) -> tuple[State, Year, Array]:
        """Run a managed year for each of `levels`, which are catch limits or directed F.

        Args:
            drawn: A first state and recruitment multipliers, in place of the forecast's own.

        Returns:
            The last state, the record of the years, and each fleet's catch that could not be taken.
        """
        dynamics, skipped = self.model.dynamics(self.unfished), len(self.years) - len(self.managed)
        rows, held = slice(skipped, skipped + len(levels)), self.held[: len(levels)]
        schedule = self.schedule.at(rows)
        state, multipliers = drawn or (self.state, self.multipliers[rows])
        if is_catch or self.allocation is not None:
            return scan_years(
                lambda *year: self._managed_year(dynamics, is_catch, *year),
                state,
                (schedule, levels, held, multipliers),
            )
        fishing = levels[:, None] * self.pattern[None] + held
        return *dynamics.run(state, schedule, fishing, multipliers), jnp.zeros_like(fishing)

    def _after_interim(self, multipliers: Array) -> tuple[State, tuple[Year, Array] | None]:
        """Return the state after any interim years, and their record and shortfall."""
        if not (count := len(self.removals.target)):
            return self.start, None
        schedule = self.schedule.at(slice(count))
        state, years, shortfall = _run_interim(
            self.model, self.unfished, self.start, schedule, self.removals, multipliers[:count]
        )
        return state, (years, shortfall)

    def _managed_year(
        self,
        dynamics: Dynamics,
        is_catch: bool,
        state: State,
        schedule: Schedule,
        level: Scalar,
        held: Array,
        multiplier: Scalar,
    ) -> tuple[State, Year, Array]:
        """Step one year at a `level` of directed F or catch, with bycatch F `held`.

        Returns:
            The next state, the year's record, and each fleet's catch that could not be taken.
        """

        def at(f: Scalar) -> tuple[State, Year]:
            return self._step_at_f(
                lambda fishing: dynamics.step(state, schedule, fishing, multiplier),
                schedule,
                f,
                held,
            )

        if not is_catch:
            return *at(level), jnp.zeros_like(held)
        wanted = Removals(level[None], jnp.ones(1, bool), self.max_fishing_mortality)
        f, short = solve_fishing(lambda f: at(f[0])[1].directed_catch[None], wanted)
        following, year = at(f[0])
        lacking = jnp.where(short[0], level / jnp.maximum(year.directed_catch, 1e-100) - 1, 0.0)
        return following, year, jnp.where(np.array(schedule.bycatch), 0.0, lacking * year.catch)

    def _step_at_f(
        self,
        step: Callable[[Array], tuple[NextState, Year]],
        schedule: Schedule,
        f: ArrayLike,
        held: Array,
    ) -> tuple[NextState, Year]:
        """Call `step` with each fleet's F: its part of the directed `f`, plus bycatch F `held`.

        Under an allocation, the parts are those that give each sector its share of the catch.
        """
        pattern = self.pattern
        if self.allocation is not None:
            pattern = self.allocation.pattern(
                lambda shares: step(jnp.maximum(f, 1e-12) * shares + held)[1], schedule, pattern
            )
        return step(f * pattern + held)


def _interim_removals(
    stock: Stock, years: range, catch: ByYear, fishing: ByYear, last_f: Array, cap: Scalar
) -> Removals:
    """Return each fleet's catch or F in the interim years. Bycatch with neither keeps `last_f`."""
    settled = sorted({*catch, *fishing})
    if settled != list(years[:-1][: len(settled)]):
        raise InputError(
            f"interim years must run from {years[0]} without a gap and end before {years[-1]}, "
            f"but are {settled}"
        )
    targets, is_catch = [], []
    for year in settled:
        catches, rates = catch.get(year, {}), fishing.get(year, {})
        for name in (*catches, *rates):
            position_of("fleet", name, stock.fleet_names)
        for number, fleet in enumerate(stock.fleets):
            given = [
                by_fleet[fleet.name] for by_fleet in (catches, rates) if fleet.name in by_fleet
            ]
            if len(given) > 1 or not (given or fleet.bycatch):
                raise InputError(f"fleet {fleet.name!r} needs one of a catch and an F in {year}")
            value = given[0] if given else last_f[number]
            targets.append(checked_number(f"{fleet.name!r} in {year}", value, at_least=0))
            is_catch.append(fleet.name in catches)
    shape = len(settled), len(stock.fleets)
    return Removals(
        jnp.array(targets, float).reshape(shape),
        jnp.array(is_catch, bool).reshape(shape),
        jnp.full(len(settled), cap),
    )


def _bycatch_f(stock: Stock, years: range, given: Mapping[str, Values], last_f: Array) -> Array:
    """Return `[year, fleet]` bycatch F: as `given`, or else `last_f`. Directed fleets have 0."""
    for name in given:
        position_of("bycatch fleet", name, [fleet.name for fleet in stock.fleets if fleet.bycatch])
    columns = [
        _for_each(
            f"bycatch_f of {fleet.name!r}",
            given.get(fleet.name, last * float(fleet.bycatch)),
            years,
        )
        for fleet, last in zip(stock.fleets, last_f, strict=True)
    ]
    return jnp.stack(columns, axis=1)


def _for_each(name: str, values: Values, years: range) -> Array:
    """Return a checked value for each of the `years`, repeating a single number."""
    return checked_yearly(name, values, years) * np.ones(len(years))


@compiled
def _run_interim(
    model: OperatingModel,
    unfished: Schedule,
    state: State,
    schedule: Schedule,
    removals: Removals,
    multipliers: Array,
) -> tuple[State, Year, Array]:
    """Take the interim `removals`. Return the last state, the years and their shortfall."""
    return model.dynamics(unfished).run_removals(state, schedule, removals, multipliers)


@compiled
def _history(forecast: Forecast, levels: Array, is_catch: bool) -> History:
    """Return the interim years and then the managed ones, at these `levels` of F or catch."""
    state, years, shortfall = forecast._run_managed(levels, is_catch)
    if forecast.interim is not None:
        years, shortfall = jax.tree.map(
            lambda *spans: jnp.concatenate(spans), forecast.interim, (years, shortfall)
        )
    path = History.of(forecast.stock, forecast.years, (state, years, shortfall))
    later = forecast.recruitment.after(forecast.multipliers[-1])
    return path.with_future_recruitment(
        forecast.model.dynamics(forecast.unfished), forecast.schedule.at(-1), later
    )
