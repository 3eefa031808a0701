"""What every kind of population dynamics provides."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Scalar

from operating_models.checks import InputError
from operating_models.dynamics.within_year import Continuous, Mortality, WithinYear
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.gears import Period
from operating_models.schedule import Schedule
from operating_models.stock import Stock

MAX_FISHING_MORTALITY = 5.0


class State(eqx.Module):
    """A population on 1 January, before that year's recruits join it.

    Attributes:
        survivors: Numbers at every age but the first.
        past_ssb: Spawning output whose offspring have yet to recruit, oldest first. Its length
            is the stock's first age.
    """

    survivors: Float[Array, "group older_age"]
    past_ssb: Float[Array, " lag"]


class Year(eqx.Module):
    """What happened in one year, or in several along a leading axis.

    A fleet kills its landings and its dead discards. Its recorded `catch` is the landings, or for
    bycatch and where `catch_includes_discards`, both together.

    Attributes:
        numbers: Numbers at the start of the year, recruits included.
        ssb: Spawning output, the sum of numbers times fecundity at the time of spawning.
        ssb_by_group: Each group's part of that.
        fishing_mortality: Each fleet's F, per year, at a selectivity of 1.
        f_at_age: Minus the log of survival through each fleet, dead discards included.
        catch: Each fleet's recorded catch, in its own unit.
        catch_at_age: The same catch, in numbers.
        landings: The weight that each fleet lands. Bycatch fleets land nothing.
        discards: The weight that each throws back, whether it lives or dies.
        dead_discards: The weight of those discards that die.
        dead_discards_at_age: The same, in numbers.
        directed_yield: The landings of all fleets. MSY is the most of this.
        directed_catch: The weight of the directed fleets' recorded catch, which a TAC limits.
        density_dependent_mortality: Md times `numbers`, at the youngest ages. None if it has none.
        natural_mortality: The year's M, from a model that has its own. Otherwise None.
        within_year: When in the year those fish died.
    """

    numbers: Float[Array, "*year group age"]
    ssb: Float[Array, "*year"]
    ssb_by_group: Float[Array, "*year group"]
    fishing_mortality: Float[Array, "*year fleet"]
    f_at_age: Float[Array, "*year fleet group age"]
    catch: Float[Array, "*year fleet"]
    catch_at_age: Float[Array, "*year fleet group age"]
    landings: Float[Array, "*year fleet"]
    discards: Float[Array, "*year fleet"]
    dead_discards: Float[Array, "*year fleet"]
    dead_discards_at_age: Float[Array, "*year fleet group age"]
    directed_yield: Float[Array, "*year"]
    directed_catch: Float[Array, "*year"]
    density_dependent_mortality: Float[Array, "*year group juvenile_age"] | None = eqx.field(
        default=None, kw_only=True
    )
    natural_mortality: Float[Array, "*year group age"] | None = eqx.field(
        default=None, kw_only=True
    )
    within_year: WithinYear = eqx.field(static=True, default=Continuous(), kw_only=True)

    @classmethod
    def of_numbers(cls, numbers: Array, f_at_age: Array) -> "Year":
        """Return a record with only numbers and F at age, which is all that surveys need.

        Its other fields are NaN.
        """
        required = (field.name for field in dataclasses.fields(Year) if not field.kw_only)
        fields: dict[str, Any] = dict.fromkeys(required, jnp.full((), np.nan))
        fields.update(numbers=numbers, f_at_age=f_at_age)
        return Year(**fields)

    @property
    def recruits(self) -> Float[Array, "*year"]:
        """Numbers at the first age, over all groups."""
        return self.numbers[..., 0].sum(axis=-1)

    def numbers_at(
        self, stock: Stock, periods: Sequence[Period], rows: slice = slice(None)
    ) -> Float[Array, "period year group age"]:
        """Return the mean numbers alive in each of some periods of the year.

        The first axis has length 1 if every period is the moment of 1 January.

        Args:
            stock: It gives M, unless the model had its own.
            rows: Which years, as a slice that suits both this record and the stock.
        """
        numbers = self.numbers[rows][None]
        if not np.any(periods):
            return numbers
        natural = (
            stock.natural_mortality if self.natural_mortality is None else self.natural_mortality
        )
        mortality = Mortality(natural, self.f_at_age, self.density_dependent_mortality)
        mortality = jax.tree.map(lambda values: values[rows], mortality)
        return numbers * self.within_year.share_alive(mortality, periods)

    def deaths_at_age(self, schedule: Schedule) -> Float[Array, "*year fleet group age"]:
        """Return the numbers that each fleet kills: its landings and its dead discards."""
        is_recorded = np.reshape(schedule.records_all_deaths, (-1, 1, 1))
        module = numpy_for(self)
        is_recorded = np.broadcast_to(is_recorded, self.catch_at_age.shape)
        return self.catch_at_age + module.where(is_recorded, 0.0, self.dead_discards_at_age)

    def limited_catch(self, schedule: Schedule) -> Float[Array, "*year fleet"]:
        """Return each fleet's part of `directed_catch`, which is zero for bycatch."""
        includes_discards = np.array(schedule.records_all_deaths) & ~np.array(schedule.bycatch)
        includes_discards = np.broadcast_to(includes_discards, self.landings.shape)
        return self.landings + numpy_for(self).where(includes_discards, self.dead_discards, 0.0)


class Removals(eqx.Module):
    """What each fleet is to take: a catch in its own unit where `is_catch`, and otherwise an F."""

    target: Float[Array, "*year fleet"]
    is_catch: Bool[Array, "*year fleet"]
    max_fishing_mortality: Float[Array, "*year"]


class Dynamics(eqx.Module):
    """The yearly step of one operating model on one stock.

    Attributes:
        unfished: The population that anchors the curve: R0, with the first year's biology.
        unfished_ssb: Its spawning output. Status uses `unfished_ssb_under` instead.
        steps_in_lanes: Its `step` also works with a last axis of replicates ("lanes") on every
            array, as in `engine.vectorised_batches`.
    """

    steps_in_lanes: ClassVar[bool] = False

    unfished: eqx.AbstractVar[State]
    unfished_ssb: eqx.AbstractVar[Scalar]

    @property
    def initial(self) -> State:
        """The population at the start of the stock's first year."""
        return self.unfished

    @abc.abstractmethod
    def step(
        self,
        state: State,
        schedule: Schedule,
        fishing: Float[Array, " fleet"],
        multiplier: ArrayLike,
    ) -> tuple[State, Year]:
        """Return next year's state and this year's record, at each fleet's F.

        The curve's recruits are scaled by `multiplier`.
        """

    def run(
        self,
        state: State,
        schedule: Schedule,
        fishing: Float[Array, "year fleet"],
        multipliers: Float[Array, " year"],
    ) -> tuple[State, Year]:
        """Repeat `step` for every year of `schedule`. Return the last state and all the years."""
        return scan_years(self.step, state, (schedule, fishing, multipliers))

    @abc.abstractmethod
    def take(
        self, state: State, schedule: Schedule, removals: Removals, multiplier: ArrayLike
    ) -> tuple[State, Year, Float[Array, " fleet"]]:
        """Step at the F that takes the `removals`. Also return the catch left untaken."""

    @abc.abstractmethod
    def equilibrium(self, schedule: Schedule, fishing: Float[Array, " fleet"]) -> State:
        """Return the state that `step` leaves unchanged. It is empty if the stock dies out."""

    @abc.abstractmethod
    def with_mean_recruitment(self, mean: Scalar) -> Self:
        """Return dynamics with `mean` times the curve's recruits.

        Their equilibria are those of a future whose recruitment multipliers average `mean`.
        """

    def unfished_ssb_under(self, schedule: Schedule, mean_recruitment: Scalar) -> Scalar:
        """Return where spawning output settles without fishing, with the biology of one year.

        It is zero if the stock could not replace itself even then.
        """
        dynamics = self.with_mean_recruitment(mean_recruitment)
        no_f = jnp.zeros(len(schedule.killed))
        return dynamics.step(dynamics.equilibrium(schedule, no_f), schedule, no_f, 1.0)[1].ssb

    def run_removals(
        self,
        state: State,
        schedule: Schedule,
        removals: Removals,
        multipliers: Float[Array, " year"],
    ) -> tuple[State, Year, Float[Array, "year fleet"]]:
        """Repeat `take` for every year of `schedule`, and stack its years and shortfalls."""
        return scan_years(self.take, state, (schedule, removals, multipliers))


def scan_years(
    one_year: Callable[..., tuple[Any, ...]], state: State, inputs: tuple[PyTree, ...]
) -> Any:
    """Carry `state` through `one_year(state, *inputs) -> (state, *outputs)`, stacking outputs."""

    def body(state: State, year: tuple[PyTree, ...]) -> tuple[State, PyTree]:
        state, *outputs = one_year(state, *year)
        return state, outputs

    state, outputs = jax.lax.scan(body, state, inputs)
    return state, *outputs


class OperatingModel(eqx.Module):
    """The leading parameters of a population, and the kind of dynamics that they belong to.

    Attributes:
        has_ages: If not, its `Year` has NaN by age, and its SSB is all the biomass that it knows.
        mortalities_add: Every fleet fishes all year, and M is that of the schedule. F can then be
            moved between fleets, or into M, and the same fish survive.
        fishes_in_pulses: Each fleet takes a share of the fish at one moment of the year.
    """

    has_ages: ClassVar[bool] = True
    mortalities_add: ClassVar[bool] = False
    fishes_in_pulses: ClassVar[bool] = False

    unfished_recruits: eqx.AbstractVar[Scalar]
    compensation_ratio: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def check(self, stock: Stock) -> None:
        """Refuse a stock that does not suit this model."""

    @abc.abstractmethod
    def dynamics(self, unfished: Schedule) -> Dynamics:
        """Return the step, scaled so that the biology of the year `unfished` gives R0 unfished."""

    @abc.abstractmethod
    def per_recruit(self) -> "OperatingModel":
        """Return the same kind of model with one recruit a year and no density dependence."""

    def parameters(self) -> dict[str, Scalar]:
        """Return the leading parameters by their names in result tables. The first sizes it."""
        return {"R0": self.unfished_recruits, "CR": self.compensation_ratio}

    @property
    def has_constant_recruitment(self) -> bool:
        """Whether mean recruitment is the same at any spawning output."""
        return False

    @property
    def follows_baranov(self) -> bool:
        """Whether its catch at each age is Baranov's, `F N (1 - exp(-Z)) / Z`."""
        return False

    @property
    def estimated_selectivity(self) -> Mapping[str, Array]:
        """By fleet or survey, the selectivity that it has in place of the stock's."""
        return {}

    def applied_to(self, stock: Stock) -> Stock:
        """Return `stock` with any selectivity or biology that this model has of its own.

        This is all that a model need say. Its history, forecasts and closed loops all call it,
        each on a stock that already has every year that they need.
        """
        return stock

    def over(self, years: int) -> Self:
        """Return the model with its yearly values cut or extended to so many years.

        They start at the stock's first year, and the last repeats. Its yearly values are its arrays
        of `[year, group, age]`, after any axis of draws.
        """
        axes = 3 + np.ndim(self.unfished_recruits)

        def fitted_to_years(values: Array) -> Array:
            if np.ndim(values) < axes:
                return values
            return values[..., np.minimum(np.arange(years), values.shape[-3] - 1), :, :]

        return jax.tree.map(fitted_to_years, self)

    def with_recruits(self, unfished_recruits: ArrayLike) -> Self:
        """Return this model with another R0."""
        return eqx.tree_at(lambda model: model.unfished_recruits, self, unfished_recruits)

    def stock_recruit_curve(self, unfished: Schedule) -> Callable[[Array], Array]:
        """Return recruits as a function of SSB, with the biology of the year `unfished`."""
        raise InputError("this needs an instantaneous model, whose recruits follow from SSB alone")

    def with_selectivity(self, selectivity: Mapping[str, Array]) -> Self:
        """Return it with this `[year, group, age]` selectivity for some fleets and surveys."""
        raise InputError("this needs an instantaneous model, which can have its own selectivity")

    # Saving. What it changes in its stock is saved with that stock, by `applied_to`.

    def settings(self) -> dict[str, float | str | dict[str, float]]:
        """Return its keys of a stock folder's `[operating_model]`."""
        raise InputError(f"a {type(self).__name__} cannot be saved in a stock folder")

    def tables(self) -> dict[str, Array]:
        """Return the arrays to save with its `settings`, by their keys in a stock folder.

        Each is `[group, age]` or `[year, group, age]`, from the second age on.
        """
        return {}

    def with_estimates(self, estimates: Mapping[str, Array]) -> Self:
        """Return it with other values of its `parameters` and `tables`, such as a batch of draws.

        It takes those that it knows by name, and passes over the rest.
        """
        names = {"R0": "unfished_recruits", "CR": "compensation_ratio"}
        return with_fields(
            self, **{names[key]: estimates[key] for key in names if key in estimates}
        )
