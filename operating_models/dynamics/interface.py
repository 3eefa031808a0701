"""What every kind of population dynamics provides."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from operating_models.stock import Schedule, Stock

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

    Attributes:
        numbers: Numbers at the start of the year, recruits included.
        ssb: Spawning output, the sum of numbers times fecundity at the time of spawning.
        fishing_mortality: Each fleet's F, per year, at a selectivity of 1.
        f_at_age: Minus the log of survival through each fleet, dead discards included.
        catch: Each fleet's catch, in its own unit.
        catch_at_age: Each fleet's catch in numbers.
        directed_yield: Weight retained by all the directed fleets.
        crowding: Md times `numbers`, at the youngest ages. None without density dependence.
        natural_mortality: The year's M, from a model that has its own. Otherwise None.
    """

    numbers: Float[Array, "*year group age"]
    ssb: Float[Array, "*year"]
    fishing_mortality: Float[Array, "*year fleet"]
    f_at_age: Float[Array, "*year fleet group age"]
    catch: Float[Array, "*year fleet"]
    catch_at_age: Float[Array, "*year fleet group age"]
    directed_yield: Float[Array, "*year"]
    crowding: Float[Array, "*year group juvenile_age"] | None = eqx.field(
        default=None, kw_only=True
    )

    natural_mortality: Float[Array, "*year group age"] | None = eqx.field(
        default=None, kw_only=True
    )

    @property
    def recruits(self) -> Float[Array, "*year"]:
        """Numbers at the first age, over all groups."""
        return self.numbers[..., 0].sum(axis=-1)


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
    """

    unfished: eqx.AbstractVar[State]
    unfished_ssb: eqx.AbstractVar[Scalar]

    @property
    def initial(self) -> State:
        """The population at the start of the stock's first year."""
        return self.unfished

    @abc.abstractmethod
    def step(
        self, state: State, schedule: Schedule, fishing: Float[Array, " fleet"], multiplier: Any
    ) -> tuple[State, Year]:
        """One year at each fleet's F, with recruitment scaled by `multiplier`."""

    @abc.abstractmethod
    def run(
        self,
        state: State,
        schedule: Schedule,
        fishing: Float[Array, "year fleet"],
        multipliers: Float[Array, " year"],
    ) -> tuple[State, Year]:
        """`step` through every year of `schedule`."""

    @abc.abstractmethod
    def take(
        self, state: State, schedule: Schedule, removals: Removals, multiplier: Any
    ) -> tuple[State, Year, Float[Array, " fleet"]]:
        """One year at the F that takes the `removals`, and the catch that could not be taken."""

    @abc.abstractmethod
    def equilibrium(self, schedule: Schedule, fishing: Float[Array, " fleet"]) -> State:
        """The state that `step` leaves unchanged. It is empty if the stock cannot persist."""

    def with_mean_recruitment(self, mean: Any) -> Self:
        """With `mean` times the curve's recruits, for equilibria of a future that averages that."""
        own: Any = self
        return eqx.tree_at(lambda old: old.curve, own, own.curve.times(mean))

    def unfished_ssb_under(self, schedule: Schedule, mean_recruitment: Any) -> Scalar:
        """Where spawning output settles without fishing, with the biology of one year.

        It is zero if the stock could not replace itself even then.
        """
        dynamics = self.with_mean_recruitment(mean_recruitment)
        idle = jnp.zeros(len(schedule.killed))
        return dynamics.step(dynamics.equilibrium(schedule, idle), schedule, idle, 1.0)[1].ssb

    def run_removals(
        self,
        state: State,
        schedule: Schedule,
        removals: Removals,
        multipliers: Float[Array, " year"],
    ) -> tuple[State, Year, Float[Array, "year fleet"]]:
        """`take` through every year of `schedule`."""
        return scan_years(self.take, state, (schedule, removals, multipliers))


def scan_years(one_year: Any, state: State, inputs: tuple[Any, ...]) -> Any:
    """Carry `state` through `one_year(state, *inputs) -> (state, *outputs)`, stacking outputs."""

    def body(state: State, year: tuple[Any, ...]) -> tuple[State, Any]:
        state, *outputs = one_year(state, *year)
        return state, outputs

    state, outputs = jax.lax.scan(body, state, inputs)
    return state, *outputs


class OperatingModel(eqx.Module):
    """The leading parameters of a population, and the kind of dynamics that they belong to.

    Attributes:
        has_ages: If not, its `Year` has NaN by age, and its SSB is all the biomass that it knows.
    """

    has_ages: ClassVar[bool] = True

    unfished_recruits: eqx.AbstractVar[Scalar]
    compensation_ratio: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def check(self, stock: Stock) -> None:
        """Refuse a stock that does not suit this model."""

    @abc.abstractmethod
    def dynamics(self, unfished: Schedule) -> Dynamics:
        """The step, scaled so that the biology of the year `unfished` gives R0 without fishing."""

    def parameters(self) -> dict[str, Scalar]:
        """The leading parameters under their names in result tables. The first sizes the stock."""
        return {"R0": self.unfished_recruits, "CR": self.compensation_ratio}

    def applied_to(self, stock: Stock) -> Stock:
        """`stock` with any selectivity or natural mortality that this model has of its own."""
        return stock

    def per_recruit(self) -> Self:
        """The same kind of dynamics with one recruit every year and no density dependence."""
        kind: Any = type(self)
        return kind(1.0, steepness=1.0)

    def with_recruits(self, unfished_recruits: Any) -> Self:
        """This model with another R0."""
        return eqx.tree_at(lambda model: model.unfished_recruits, self, unfished_recruits)
