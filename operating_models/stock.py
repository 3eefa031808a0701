"""What is known of a stock in advance: its biology, fleets and surveys."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Scalar

from operating_models.checks import (
    InputError,
    checked,
    checked_number,
    is_traced,
    position_of,
    require_unique,
)
from operating_models.engine.compiling import is_tracing, numpy_for
from operating_models.labels import Axes, by_labels

# ASAP reckons an index in month 0 by running the year's own mortality backwards from 1 January.
EARLIEST_SURVEY = -1 / 6


class Units(eqx.Module):
    """Labels for tables and figures. Nothing is converted: biomass is numbers times weight."""

    numbers: str = eqx.field(static=True, default="fish")
    biomass: str = eqx.field(static=True, default="weight units")
    ssb: str = eqx.field(static=True, default="weight units")


class Fleet(eqx.Module):
    """A source of fishing mortality.

    Its F at age is `F * selectivity * (retention + (1 - retention) * discard_mortality)`.
    The catch of a directed fleet is what it retains. The catch of a bycatch fleet is all that
    it kills, and never counts as yield. Schedules take the shapes that `Stock` accepts.

    Attributes:
        weight: Weight of a caught fish. The stock's weight if None.
        first_year: The fleet takes nothing before this year. The stock's first year if None.
        timing: The share of the year gone when it harvests, in the discrete model. In the
            instantaneous model every fleet fishes all year.
        plus_age: A sample of its ages that ends at this one counts all older fish there too.
    """

    name: str = eqx.field(static=True)
    selectivity: Any
    catch_unit: Literal["numbers", "weight"] = eqx.field(static=True, default="weight")
    bycatch: bool = eqx.field(static=True, default=False)
    retention: Any = 1.0
    discard_mortality: Any = 1.0
    weight: Any = None
    first_year: int | None = eqx.field(static=True, default=None)
    timing: float = eqx.field(static=True, default=0.5)
    plus_age: int | None = eqx.field(static=True, default=None)

    def caught_and_discarded(self) -> tuple[Any, Any]:
        """What an F of 1 kills at each age: the part that counts as catch, and the rest."""
        retained = self.selectivity * self.retention
        discarded = (self.selectivity - retained) * self.discard_mortality
        return (retained + discarded, 0 * discarded) if self.bycatch else (retained, discarded)


class Survey(eqx.Module):
    """A view of the stock, which kills nothing.

    It sees `selectivity` times numbers, biomass or spawning output, according to `unit`.

    Attributes:
        timing: The share of the year gone when it starts. Down to -1/6, it sees the year's
            numbers as if that year's mortality had begun so much sooner.
        duration: The share of the year over which it averages numbers. Zero is an instant.
        weight: Weight of a fish that it sees. The stock's weight if None.
        plus_age: As for a `Fleet`.
    """

    name: str = eqx.field(static=True)
    selectivity: Any = 1.0
    unit: Literal["numbers", "weight", "ssb"] = eqx.field(static=True, default="numbers")
    timing: float = eqx.field(static=True, default=0.0)
    duration: float = eqx.field(static=True, default=0.0)
    weight: Any = None
    plus_age: int | None = eqx.field(static=True, default=None)


class Schedule(eqx.Module):
    """The coefficients that the dynamics read, for one year or with a leading axis of years.

    Attributes:
        killed: Fishing mortality at age for an F of 1.
        caught: The part of `killed` that counts as the fleet's catch.
        catch_value: `caught` in the fleet's catch unit.
        yield_value: `caught` in weight for directed fleets, and zero for bycatch.
        spawning_shift: The share of F before spawning, less `spawning_time`. None if they agree.
        survival_multipliers: On the year's survivors, by the age that they reach. None for none.
    """

    natural_mortality: Float[Array, "*year group age"]
    weight: Float[Array, "*year group age"]
    fecundity: Float[Array, "*year group age"]
    recruitment_share: Float[Array, "*year group"]
    killed: Float[Array, "*year fleet group age"]
    caught: Float[Array, "*year fleet group age"]
    catch_value: Float[Array, "*year fleet group age"]
    yield_value: Float[Array, "*year fleet group age"]
    first_age: int = eqx.field(static=True)
    spawning_time: float = eqx.field(static=True)
    timing: tuple[float, ...] = eqx.field(static=True)
    bycatch: tuple[bool, ...] = eqx.field(static=True)
    spawning_shift: Float[Array, "*year group age"] | None = None
    survival_multipliers: Float[Array, "*year group older_age"] | None = None
    has_plus_group: bool = eqx.field(static=True, default=True)

    def at(self, position: Any) -> "Schedule":
        """The year or years at `position`, counted from the stock's first."""
        if isinstance(position, int) and is_traced(self):  # several times quicker to trace
            return jax.tree.map(
                lambda values: jax.lax.index_in_dim(values, position, keepdims=False), self
            )
        return jax.tree.map(lambda values: values[position], self)


class Stock(eqx.Module):
    """An age-structured stock.

    A schedule is a number, or an array of shape `[age]`, `[year, age]` or `[year, group, age]`,
    where an axis of length 1 is repeated. All are stored as `[year, group, age]`. A pandas
    Series or DataFrame is placed by its labels, which may be years, groups or ages.

    Args:
        years: Consecutive years.
        ages: Consecutive ages. Fish recruit at the first, that many years after spawning.
        natural_mortality: Density-independent mortality, per year.
        weight: Weight of one fish at the start of the year.
        maturity: Share of fish that spawn.
        fecundity: Spawning output per fish, mature or not. `weight * maturity` if None.
        spawning_time: The share of the year gone when spawning output is counted.
        groups: Regions or sexes. They share one stock-recruit curve and do not mix.
        recruitment_share: Each group's share of recruits, `[group]` or `[year, group]`. Equal
            if None.
        fishing_before_spawning: The share of F that comes before spawning, where that is not
            `spawning_time`. The discrete model has its fleets' timings instead.
        survival_multipliers: Leave it None. A model that has them sets it in `applied_to`.
        has_plus_group: The last age holds all older fish. If false, none lives beyond it.
    """

    name: str = eqx.field(static=True)
    years: range = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    spawning_time: float = eqx.field(static=True)
    has_plus_group: bool = eqx.field(static=True)
    units: Units
    natural_mortality: Float[Array, "year group age"]
    weight: Float[Array, "year group age"]
    maturity: Float[Array, "year group age"]
    fecundity: Float[Array, "year group age"]
    recruitment_share: Float[Array, "*year group"]
    fleets: tuple[Fleet, ...]
    surveys: tuple[Survey, ...]
    fishing_before_spawning: Float[Array, "year group age"] | None
    survival_multipliers: Float[Array, "year group older_age"] | None

    def __init__(
        self,
        *,
        years: Sequence[int],
        ages: Sequence[int],
        natural_mortality: Any,
        weight: Any,
        maturity: Any,
        fleets: Sequence[Fleet],
        surveys: Sequence[Survey] = (),
        fecundity: Any = None,
        spawning_time: float = 0.0,
        groups: Sequence[str] = ("all",),
        recruitment_share: Any = None,
        name: str = "stock",
        units: Units | None = None,
        fishing_before_spawning: Any = None,
        survival_multipliers: Any = None,
        has_plus_group: bool = True,
    ) -> None:
        self.name, self.has_plus_group = name, has_plus_group
        self.units = units or Units()
        self.years = _consecutive("years", years)
        self.ages = _consecutive("ages", ages)
        self.spawning_time = _time("spawning_time", spawning_time)
        self.groups = tuple(groups)
        if not self.groups or not fleets:
            raise InputError("a stock needs at least one group and one fleet")
        require_unique("group", self.groups)
        require_unique("fleet or survey", [f.name for f in fleets] + [s.name for s in surveys])

        self.natural_mortality = self._expand("natural_mortality", natural_mortality, above=0)
        self.weight = self._expand("weight", weight, at_least=0)
        self.maturity = self._expand("maturity", maturity, at_least=0, at_most=1)
        if fecundity is None:
            fecundity = self.weight * self.maturity
        self.fecundity = self._expand("fecundity", fecundity, at_least=0)
        self._check_spawning()
        self.fishing_before_spawning, self.survival_multipliers = None, survival_multipliers
        if (early := fishing_before_spawning) is not None:
            self.fishing_before_spawning = self._expand(
                "fishing_before_spawning", early, at_least=0, at_most=1
            )
        self.recruitment_share = _shares(recruitment_share, self.years, self.groups)
        self.fleets = tuple(self._expand_fleet(fleet) for fleet in fleets)
        self.surveys = tuple(self._expand_survey(survey) for survey in surveys)

    @property
    def fleet_names(self) -> tuple[str, ...]:
        """Names in the order of every `fleet` axis."""
        return tuple(fleet.name for fleet in self.fleets)

    @property
    def survey_names(self) -> tuple[str, ...]:
        """Names in the order of `surveys`."""
        return tuple(survey.name for survey in self.surveys)

    @property
    def is_bycatch(self) -> np.ndarray:
        """One flag for each fleet."""
        return np.array([fleet.bycatch for fleet in self.fleets])

    @property
    def timing(self) -> tuple[float, ...]:
        """When each fleet harvests, in the discrete model."""
        return tuple(fleet.timing for fleet in self.fleets)

    @property
    def is_operating(self) -> np.ndarray:
        """Flags `[year, fleet]`, false before each fleet's first year."""
        first_years = [fleet.first_year for fleet in self.fleets]
        return np.array(self.years)[:, None] >= np.array(first_years)[None, :]

    @property
    def share_before_spawning(self) -> Any:
        """Of F, `[year, group, age]`, whether or not it is `spawning_time`."""
        if self.fishing_before_spawning is None:
            return np.full(self.fecundity.shape, self.spawning_time)
        return self.fishing_before_spawning

    def year_position(self, year: int | None) -> int:
        """Where a calendar year, by default the last, stands on the `year` axis."""
        year = self.years[-1] if year is None else year
        if year not in self.years:
            raise InputError(f"year {year} is outside the stock's {span(self.years)}")
        return self.years.index(year)

    def scaled(self, **multipliers: Any) -> "Stock":
        """This stock with some of its biology multiplied, as in `scaled(natural_mortality=1.2)`."""
        stock = self
        for name, value in multipliers.items():
            position_of("schedule", name, ("natural_mortality", "fecundity"))
            product = getattr(self, name) * self._expand(f"multiplier of {name}", value, above=0)
            stock = eqx.tree_at(operator.attrgetter(name), stock, product)
        return stock

    @property
    def adult_mortality(self) -> Scalar:
        """M at the last age in the first year, averaged over groups. An estimated M is of this."""
        return self.natural_mortality[0, :, -1].mean()

    def with_adult_mortality(self, mortality: Any) -> "Stock":
        """With M scaled alike at all ages and in all years, to reach that value, if any."""
        if mortality is None:
            return self
        return self.scaled(natural_mortality=mortality / self.adult_mortality)

    def with_survival(self, multipliers: Any) -> "Stock":
        """With a model's `survival_multipliers`, if any. Years beyond those have 1."""
        if multipliers is None:
            return self
        later = (0, len(self.years) - len(multipliers))
        padded = numpy_for(multipliers).pad(multipliers, (later, (0, 0), (0, 0)), constant_values=1)
        return eqx.tree_at(
            lambda old: old.survival_multipliers, self, padded, is_leaf=lambda part: part is None
        )

    def between(self, years: range) -> "Stock":
        """This stock over some of its years."""
        rows = slice(self.year_position(years[0]), self.year_position(years[-1]) + 1)
        cut = jax.tree.map(lambda values: values[rows] if np.ndim(values) > 1 else values, self)
        fleets = [
            dataclasses.replace(
                fleet, first_year=int(np.clip(fleet.first_year or 0, years[0], years[-1]))
            )
            for fleet in cut.fleets
        ]
        return dataclasses.replace(cut, years=years, fleets=tuple(fleets))

    def gear(self, name: str) -> Fleet | Survey:
        """The fleet or survey of this name."""
        position = position_of("fleet or survey", name, self.fleet_names + self.survey_names)
        gears: list[Fleet | Survey] = [*self.fleets, *self.surveys]
        return gears[position]

    def with_selectivity(self, selectivity: Mapping[str, Any]) -> "Stock":
        """This stock with other schedules of selectivity for the fleets and surveys named."""
        if not selectivity:
            return self
        names = self.fleet_names + self.survey_names
        places = [position_of("fleet or survey", name, names) for name in selectivity]
        return eqx.tree_at(
            # `tree_at` makes a leaf of an empty tuple, so `gear` would fail without surveys.
            lambda stock: [_gear_at(stock, place).selectivity for place in places],
            self,
            [
                self._expand(f"selectivity of {name!r}", part, at_least=0)
                for name, part in selectivity.items()
            ],
        )

    def schedule(self) -> Schedule:
        """The coefficients of the dynamics in every year."""
        killed, caught, catch_value, yield_value = [], [], [], []
        for fleet in self.fleets:
            counted, discarded = fleet.caught_and_discarded()
            killed.append(counted + discarded)
            caught.append(counted)
            catch_value.append(counted * fleet.weight if fleet.catch_unit == "weight" else counted)
            yield_value.append(counted * fleet.weight * (0.0 if fleet.bycatch else 1.0))
        module: Any = jnp if is_tracing() else np
        shares = module.broadcast_to(self.recruitment_share, (len(self.years), len(self.groups)))
        early = self.fishing_before_spawning
        return Schedule(
            natural_mortality=module.asarray(self.natural_mortality),
            weight=module.asarray(self.weight),
            fecundity=module.asarray(self.fecundity),
            recruitment_share=shares,
            killed=module.stack(killed, axis=1),
            caught=module.stack(caught, axis=1),
            catch_value=module.stack(catch_value, axis=1),
            yield_value=module.stack(yield_value, axis=1),
            first_age=self.ages[0],
            spawning_time=self.spawning_time,
            timing=self.timing,
            bycatch=tuple(fleet.bycatch for fleet in self.fleets),
            spawning_shift=None if early is None else module.asarray(early - self.spawning_time),
            survival_multipliers=jax.tree.map(module.asarray, self.survival_multipliers),
            has_plus_group=self.has_plus_group,
        )

    def _expand(self, name: str, value: Any, **limits: float) -> Any:
        axes: Axes = {"year": self.years, "group": self.groups, "age": self.ages}
        array = checked(name, by_labels(name, value, axes), **limits)
        shape = (len(self.years), len(self.groups), len(self.ages))
        by_group = array[:, None, :] if array.ndim == 2 else array
        try:
            return numpy_for(array).broadcast_to(by_group, shape).copy()
        except ValueError:
            raise InputError(
                f"{name} has shape {array.shape}, but must be a number, [age], [year, age] or "
                f"[year, group, age], with {shape[0]} years, {shape[1]} groups and {shape[2]} ages"
            ) from None

    def _expand_fleet(self, fleet: Fleet) -> Fleet:
        label = f"fleet {fleet.name!r}:"
        position_of(f"catch unit of fleet {fleet.name!r}", fleet.catch_unit, ("numbers", "weight"))
        first_year = self.years[0] if fleet.first_year is None else fleet.first_year
        if first_year not in self.years:
            raise InputError(f"{label} first_year {first_year} is outside {span(self.years)}")
        weight = self.weight if fleet.weight is None else fleet.weight
        return Fleet(
            name=fleet.name,
            selectivity=self._expand(f"{label} selectivity", fleet.selectivity, at_least=0),
            catch_unit=fleet.catch_unit,
            bycatch=fleet.bycatch,
            retention=self._expand(f"{label} retention", fleet.retention, at_least=0, at_most=1),
            discard_mortality=self._expand(
                f"{label} discard_mortality", fleet.discard_mortality, at_least=0, at_most=1
            ),
            weight=self._expand(f"{label} weight", weight, at_least=0),
            first_year=int(first_year),
            timing=_time(f"{label} timing", fleet.timing),
            plus_age=self._checked_plus_age(label, fleet.plus_age),
        )

    def _expand_survey(self, survey: Survey) -> Survey:
        label = f"survey {survey.name!r}"
        position_of(f"unit of {label}", survey.unit, ("numbers", "weight", "ssb"))
        selectivity = self._expand(f"{label}: selectivity", survey.selectivity, at_least=0)
        timing = _time(f"{label}: timing", survey.timing, EARLIEST_SURVEY)
        duration = _time(f"{label}: duration", survey.duration)
        if timing + duration > 1 + 1e-9:
            raise InputError(f"{label}: timing plus duration must not pass the end of the year")
        weight = survey.weight
        if weight is not None:
            weight = self._expand(f"{label}: weight", weight, at_least=0)
        plus_age = self._checked_plus_age(f"{label}:", survey.plus_age)
        return Survey(survey.name, selectivity, survey.unit, timing, duration, weight, plus_age)

    def _checked_plus_age(self, label: str, age: int | None) -> int | None:
        """None at the last age, where there is nothing to pool."""
        if age is not None and age not in self.ages[1:]:
            raise InputError(f"{label} plus_age must be within {span(self.ages[1:])}")
        return None if age == self.ages[-1] else age

    def _check_spawning(self) -> None:
        if is_traced(self.fecundity):
            return
        if self.ages[0] == 0 and self.fecundity[..., 0].any():
            raise InputError(
                "fish of age 0 cannot spawn, since they come from the same year's spawning: "
                "set maturity (or fecundity) at age 0 to zero"
            )
        if not self.fecundity[0].any():
            raise InputError(f"no age spawns in {self.years[0]}: check weight and maturity")


def _gear_at(stock: Stock, place: int) -> Fleet | Survey:
    fleets = len(stock.fleets)
    return stock.fleets[place] if place < fleets else stock.surveys[place - fleets]


def span(values: range) -> str:
    """Years or ages as `first-last`, for messages."""
    return f"{values[0]}-{values[-1]}"


def _consecutive(name: str, values: Sequence[int]) -> range:
    array = checked(name, values, at_least=0)
    if array.ndim != 1 or len(array) < 2 or (np.diff(array) != 1).any() or array[0] % 1:
        raise InputError(f"{name} must be two or more consecutive whole numbers")
    return range(int(array[0]), int(array[-1]) + 1)


def _time(name: str, value: float, earliest: float = 0.0) -> float:
    return float(checked_number(name, value, at_least=earliest, at_most=1))


def _shares(shares: Any, all_years: range, names: tuple[str, ...]) -> Any:
    years, groups = len(all_years), len(names)
    if isinstance(shares, pd.Series | pd.DataFrame):
        shares = by_labels("recruitment_share", shares, {"year": all_years, "group": names})
        shares = shares[0] if len(shares) == 1 else shares
    if shares is None:
        return np.full(groups, 1 / groups)
    array = checked("recruitment_share", shares, above=0)
    if array.shape not in ((groups,), (years, groups)):
        raise InputError(f"recruitment_share needs one value for each of the {groups} groups")
    total = array.sum(axis=-1, keepdims=True)
    if is_traced(array):
        return array / total
    worst = total.flat[np.abs(total - 1).argmax()]
    if abs(worst - 1) > 1e-6:
        raise InputError(f"recruitment_share must sum to 1, but sums to {worst:g}")
    # Shares that sum to 1 within rounding stay as given, so that a saved stock reads back the same.
    return array if abs(worst - 1) < 1e-14 else array / total
