"""A population's course through the years."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Scalar

from operating_models.checks import InputError, Values, checked, checked_number, is_traced
from operating_models.dynamics.interface import (
    MAX_FISHING_MORTALITY,
    Dynamics,
    OperatingModel,
    Removals,
    State,
    Year,
)
from operating_models.dynamics.recruitment import FutureRecruitment, RecruitmentVariation
from operating_models.engine.compiling import compiled
from operating_models.quantities import final_state
from operating_models.schedule import Schedule
from operating_models.stock import Stock, span


class History(Year):
    """Every field of `Year` along an axis of years, and what is needed to carry on from the last.

    Attributes:
        shortfall: Catch that was asked for but could not be taken, in each fleet's unit.
        final_state: The population on 1 January after the last year.
        unfished_ssb: Where spawning output would settle without fishing, with the last year's
            biology and the mean of `recruitment`. Other reference points have the same basis.
        recruitment: What is to follow the last year.
    """

    shortfall: Float[Array, "year fleet"]
    final_state: State
    unfished_ssb: Scalar
    years: range = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    fleets: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    recruitment: FutureRecruitment = eqx.field(
        default_factory=FutureRecruitment.on_curve, kw_only=True
    )

    @classmethod
    def of(
        cls,
        stock: Stock,
        years: range,
        outcome: tuple[State, Year, Array],
        unfished_ssb: ArrayLike = np.nan,
    ) -> "History":
        """Label the `outcome` of running the dynamics: last state, years and shortfall.

        A likelihood needs no more. To report status, call `with_future_recruitment` next.
        """
        state, record, shortfall = outcome
        return cls(
            **vars(record),
            shortfall=shortfall,
            final_state=state,
            unfished_ssb=jnp.asarray(unfished_ssb, float),
            years=years,
            ages=stock.ages,
            fleets=stock.fleet_names,
            groups=stock.groups,
        )

    def with_future_recruitment(
        self, dynamics: Dynamics, last: Schedule, recruitment: FutureRecruitment
    ) -> "History":
        """Return the history with the `recruitment` that is to follow it, and its unfished SSB.

        That is where SSB would settle with this recruitment and the biology of the `last` year.
        """
        unfished = dynamics.unfished_ssb_under(last, recruitment.mean)
        return dataclasses.replace(self, unfished_ssb=unfished, recruitment=recruitment)

    def years_alone(self) -> Year:
        """Return only the fields that have an axis of years."""
        return Year(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Year)})

    def final(self) -> dict[str, Array]:
        """Return the last year's SSB, alone and over the unfished, by their names in tables."""
        return final_state(self.ssb, self.unfished_ssb)

    def table(self) -> pd.DataFrame:
        """Return SSB, recruits, and each fleet's F, catch and shortfall, by year and replicate."""
        columns = {"ssb": self.ssb, "recruits": self.recruits}
        for prefix, values in (
            ("f", self.fishing_mortality),
            ("catch", self.catch),
            ("shortfall", self.shortfall),
        ):
            columns |= {f"{prefix}_{name}": values[..., i] for i, name in enumerate(self.fleets)}
        flat = {name: np.ravel(values) for name, values in columns.items()}
        return pd.DataFrame(flat, index=self._index())

    def numbers_table(self) -> pd.DataFrame:
        """Return numbers on 1 January, with a row per year and group and a column per age."""
        return pd.DataFrame(
            np.reshape(self.numbers, (-1, len(self.ages))),
            index=self._index(group=self.groups),
            columns=pd.Index(self.ages, name="age"),
        )

    def _index(self, **inner: Sequence[str]) -> pd.Index:
        """Return a table's row labels: any replicate, the year, and then the `inner` levels."""
        outer = {"replicate": range(len(self.ssb))} if self.ssb.ndim > 1 else {}
        levels = {**outer, "year": self.years, **inner}
        if len(levels) == 1:
            return pd.Index(self.years, name="year")
        return pd.MultiIndex.from_product(list(levels.values()), names=list(levels))


def simulate(
    stock: Stock,
    model: OperatingModel,
    *,
    catch: Values | None = None,
    fishing_mortality: Values | None = None,
    recruitment_multipliers: Values | None = None,
    max_fishing_mortality: ArrayLike = MAX_FISHING_MORTALITY,
    future_recruitment: RecruitmentVariation | None = None,
) -> History:
    """Run a stock from the model's initial state, given either its catches or its F.

    Args:
        catch: `[year, fleet]`, in each fleet's unit.
        fishing_mortality: `[year, fleet]`, per year.
        recruitment_multipliers: `[year]`, on the stock-recruit curve. All 1 if None.
        max_fishing_mortality: The most that one fleet will exert to take its catch. What it
            cannot take is recorded in `shortfall`.
        future_recruitment: How recruitment is to vary afterwards, which sets `unfished_ssb`. It
            follows the curve if None.
    """
    model.check(stock)
    target = checked_removals(stock, catch, fishing_mortality)
    multipliers = checked_multipliers(recruitment_multipliers, stock.years)
    cap = checked_number("max_fishing_mortality", max_fishing_mortality, above=0)
    future = (future_recruitment or RecruitmentVariation()).after(multipliers[-1, ...])
    return _simulate(stock, model, target, catch is not None, multipliers, cap, future)


@compiled
def _simulate(
    stock: Stock,
    model: OperatingModel,
    target: Array,
    is_catch: bool,
    multipliers: Array,
    cap: Array,
    future: FutureRecruitment,
) -> History:
    """Run the years. `target` is each fleet's catch if `is_catch`, and otherwise its F."""
    schedule = model.applied_to(stock).schedule()
    dynamics = model.dynamics(schedule.at(0))
    if is_catch:
        removals = Removals(target, jnp.ones(target.shape, bool), jnp.full(len(target), cap))
        outcome = dynamics.run_removals(dynamics.initial, schedule, removals, multipliers)
    else:
        state, years = dynamics.run(dynamics.initial, schedule, target, multipliers)
        outcome = state, years, jnp.zeros_like(target)
    return History.of(stock, stock.years, outcome).with_future_recruitment(
        dynamics, schedule.at(-1), future
    )


def checked_removals(stock: Stock, catch: Values | None, fishing_mortality: Values | None) -> Array:
    """Return whichever of the two is given, as a `[year, fleet]` array that suits `stock`."""
    if (catch is None) == (fishing_mortality is None):
        raise InputError("give one of catch and fishing_mortality")
    name, values = ("fishing_mortality", fishing_mortality) if catch is None else ("catch", catch)
    array = checked(name, by_year_and_fleet(stock, name, values), at_least=0)
    shape = (len(stock.years), len(stock.fleets))
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but must be [year, fleet]: {shape}")
    if not is_traced(array) and (is_early := (array > 0) & ~stock.is_operating).any():
        year, fleet = np.argwhere(is_early)[0]
        raise InputError(
            f"fleet {stock.fleet_names[fleet]!r} has {name} in {stock.years[year]}, before "
            f"its first_year of {stock.fleets[fleet].first_year}"
        )
    return array


def by_year_and_fleet(stock: Stock, name: str, values: Values) -> Values:
    """Put a table in the stock's order by its labels. Anything else is returned as it is."""
    if not isinstance(values, pd.DataFrame):
        return values
    if sorted(values.index) != list(stock.years) or sorted(values) != sorted(stock.fleet_names):
        raise InputError(
            f"a table of {name} needs the years {stock.years[0]}-{stock.years[-1]} as its index "
            f"and the fleets {list(stock.fleet_names)} as its columns"
        )
    return values.loc[list(stock.years), list(stock.fleet_names)].to_numpy(float)


def by_year(name: str, values: Values, years: range) -> Values:
    """Take `years` from a Series by its labels. Anything else is returned as it is."""
    if not isinstance(values, pd.Series):
        return values
    if not values.index.is_unique or not set(years) <= set(values.index):
        raise InputError(f"a Series of {name} needs each of the years {span(years)} in its index")
    return values.loc[list(years)].to_numpy(float)


def checked_multipliers(multipliers: Values | None, years: range) -> Array:
    """Return recruitment multipliers as a `[year]` array, all 1 if None."""
    if multipliers is None:
        multipliers = np.ones(len(years))
    name = "recruitment_multipliers"
    array = checked(name, by_year(name, multipliers, years), at_least=0)
    if array.shape != (len(years),):
        raise InputError(f"{name} needs one value for each of {len(years)} years")
    return array
