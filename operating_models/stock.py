"""What is known of a stock in advance: its biology, fleets and surveys."""

import dataclasses
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Scalar

from operating_models.checks import (
    InputError,
    Values,
    checked,
    checked_number,
    is_traced,
    position_of,
    require_unique,
)
from operating_models.engine.compiling import is_tracing, numpy_for
from operating_models.gears import EARLIEST_SURVEY, ByAge, Fleet, Survey
from operating_models.labels import Axes, by_labels
from operating_models.schedule import BY_FLEET, Schedule

_ONE_AGE = re.compile(r"(.*) age (\d+)")


class Units(eqx.Module):
    """Labels for tables and figures. Nothing is converted: biomass is numbers times weight."""

    numbers: str = eqx.field(static=True, default="fish")
    biomass: str = eqx.field(static=True, default="weight units")
    ssb: str = eqx.field(static=True, default="weight units")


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
        natural_mortality: Values,
        weight: Values,
        maturity: Values,
        fleets: Sequence[Fleet],
        surveys: Sequence[Survey] = (),
        fecundity: Values | None = None,
        spawning_time: float = 0.0,
        groups: Sequence[str] = ("all",),
        recruitment_share: Values | None = None,
        name: str = "stock",
        units: Units | None = None,
        fishing_before_spawning: Values | None = None,
        survival_multipliers: Array | None = None,
        has_plus_group: bool = True,
    ) -> None:
        self.name, self.has_plus_group = name, has_plus_group
        self.units = units or Units()
        self.years = _consecutive("years", years)
        self.ages = _consecutive("ages", ages)
        self.spawning_time = _time("spawning_time", spawning_time)
        self.groups = (groups,) if isinstance(groups, str) else tuple(groups)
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
        """A flag for each fleet, true if its catch is bycatch."""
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
    def share_before_spawning(self) -> ByAge | np.ndarray:
        """The share of F that comes before spawning, as `[year, group, age]`."""
        if self.fishing_before_spawning is None:
            return np.full(self.fecundity.shape, self.spawning_time)
        return self.fishing_before_spawning

    def year_position(self, year: int | None) -> int:
        """Return where a calendar year, by default the last, stands on the `year` axis."""
        year = self.years[-1] if year is None else year
        if year not in self.years:
            raise InputError(f"year {year} is outside the stock's {span(self.years)}")
        return self.years.index(year)

    def scaled(self, **multipliers: Values) -> "Stock":
        """Return it with some biology multiplied, as in `scaled(natural_mortality=1.2)`."""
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

    def with_adult_mortality(self, mortality: ArrayLike | None) -> "Stock":
        """Return it with M scaled alike at all ages and years, to this `adult_mortality`."""
        if mortality is None:
            return self
        return self.scaled(natural_mortality=mortality / self.adult_mortality)

    def with_survival(self, multipliers: Array | None) -> "Stock":
        """Return it with a model's `survival_multipliers`, if any. Later years have 1."""
        if multipliers is None:
            return self
        later = (0, len(self.years) - len(multipliers))
        padded = numpy_for(multipliers).pad(multipliers, (later, (0, 0), (0, 0)), constant_values=1)
        return eqx.tree_at(
            lambda old: old.survival_multipliers, self, padded, is_leaf=lambda part: part is None
        )

    def between(self, years: range) -> "Stock":
        """Return this stock over some of its years."""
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
        """Return the fleet or survey of this name."""
        position = position_of("fleet or survey", name, self.fleet_names + self.survey_names)
        gears: list[Fleet | Survey] = [*self.fleets, *self.surveys]
        return gears[position]

    def survey_and_age(self, name: str) -> tuple[str, int] | None:
        """Return the survey and the age of an index that is one age of a survey, or else None.

        Such an index is named like "autumn age 2", and starts to select at that age.
        """
        selected = np.any(self.gear(name).selectivity, axis=(0, 1))
        youngest, match = self.ages[int(np.argmax(selected))], _ONE_AGE.fullmatch(name)
        return (match[1], youngest) if match and int(match[2]) == youngest else None

    def with_selectivity(self, selectivity: Mapping[str, Values]) -> "Stock":
        """Return it with other schedules of selectivity for the fleets and surveys named."""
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
        """Return the coefficients of the dynamics in every year."""
        module = jnp if is_tracing() else np
        fleets = [_coefficients(fleet) for fleet in self.fleets]
        by_fleet = {name: module.stack([one[name] for one in fleets], axis=1) for name in BY_FLEET}
        shares = module.broadcast_to(self.recruitment_share, (len(self.years), len(self.groups)))
        early = self.fishing_before_spawning
        return Schedule(
            natural_mortality=module.asarray(self.natural_mortality),
            weight=module.asarray(self.weight),
            fecundity=module.asarray(self.fecundity),
            recruitment_share=shares,
            **by_fleet,
            first_age=self.ages[0],
            spawning_time=self.spawning_time,
            timing=self.timing,
            bycatch=tuple(fleet.bycatch for fleet in self.fleets),
            records_all_deaths=tuple(fleet.records_all_deaths for fleet in self.fleets),
            spawning_shift=None if early is None else module.asarray(early - self.spawning_time),
            survival_multipliers=jax.tree.map(module.asarray, self.survival_multipliers),
            has_plus_group=self.has_plus_group,
        )

    def _expand(self, name: str, value: Values, **limits: float) -> ByAge:
        """Return a schedule of any accepted shape as `[year, group, age]`, once it is checked."""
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
        """Return a fleet with each of its schedules checked, and as `[year, group, age]`."""
        label = f"fleet {fleet.name!r}:"
        position_of(f"catch unit of fleet {fleet.name!r}", fleet.catch_unit, ("numbers", "weight"))
        first_year = self.years[0] if fleet.first_year is None else fleet.first_year
        if first_year not in self.years:
            raise InputError(f"{label} first_year {first_year} is outside {span(self.years)}")
        weight = self.weight if fleet.weight is None else fleet.weight
        discard_weight = weight if fleet.discard_weight is None else fleet.discard_weight
        expanded = Fleet(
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
            discard_weight=self._expand(f"{label} discard_weight", discard_weight, at_least=0),
            catch_includes_discards=fleet.catch_includes_discards and not fleet.bycatch,
        )
        if not is_traced(expanded) and np.any(expanded.landed_weight < -1e-6 * expanded.weight):
            raise InputError(
                f"{label} its discards alone would weigh more than its whole catch. With "
                "catch_includes_discards, weight is the mean of landed and discarded fish"
            )
        return expanded

    def _expand_survey(self, survey: Survey) -> Survey:
        """Return a survey with each of its schedules checked, and as `[year, group, age]`."""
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
        """Return the age, or None if it is the last, where there is nothing to pool."""
        if age is not None and age not in self.ages[1:]:
            raise InputError(f"{label} plus_age must be within {span(self.ages[1:])}")
        return None if age == self.ages[-1] else age

    def _check_spawning(self) -> None:
        """Refuse a stock that spawns at age 0, or not at all in its first year."""
        if is_traced(self.fecundity):
            return
        if self.ages[0] == 0 and self.fecundity[..., 0].any():
            raise InputError(
                "fish of age 0 cannot spawn, since they come from the same year's spawning: "
                "set maturity (or fecundity) at age 0 to zero"
            )
        if not self.fecundity[0].any():
            raise InputError(f"no age spawns in {self.years[0]}: check weight and maturity")


def _coefficients(fleet: Fleet) -> dict[str, ByAge]:
    """Return one fleet's part of each field of a `Schedule` that has an axis of fleets."""
    fates, discard_weight = fleet.fates(), fleet.released_weight
    caught_weight = fates.caught * fleet.weight
    return {
        "killed": fates.killed,
        "caught": fates.caught,
        "dead_discarded": fates.dead_discarded,
        "catch_value": caught_weight if fleet.catch_unit == "weight" else fates.caught,
        "limited_weight": 0 * caught_weight if fleet.bycatch else caught_weight,
        "landed_weight": fates.landed * fleet.landed_weight,
        "discarded_weight": fates.discarded * discard_weight,
        "dead_discarded_weight": fates.dead_discarded * discard_weight,
    }


def _gear_at(stock: Stock, place: int) -> Fleet | Survey:
    """Return the fleet or survey at this position among the fleets and then the surveys."""
    fleets = len(stock.fleets)
    return stock.fleets[place] if place < fleets else stock.surveys[place - fleets]


def span(values: range) -> str:
    """Return years or ages as `first-last`, for messages."""
    return f"{values[0]}-{values[-1]}"


def _consecutive(name: str, values: Sequence[int]) -> range:
    """Return years or ages as a range, refusing any that are not consecutive."""
    array = checked(name, values, at_least=0)
    if array.ndim != 1 or len(array) < 2 or (np.diff(array) != 1).any() or array[0] % 1:
        raise InputError(f"{name} must be two or more consecutive whole numbers")
    return range(int(array[0]), int(array[-1]) + 1)


def _time(name: str, value: float, earliest: float = 0.0) -> float:
    """Return a time of year, as the share of it gone, refusing one outside the year."""
    return float(checked_number(name, value, at_least=earliest, at_most=1))


def _shares(shares: Values | None, all_years: range, names: tuple[str, ...]) -> Any:
    """Return each group's share of recruits, as `[group]` or `[year, group]`, once checked."""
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
