"""What every kind of population dynamics provides."""

import abc
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, Scalar

from operating_models.stock import Schedule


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
        ssb: Spawning output, the sum of numbers times fecundity.
        fishing_mortality: Each fleet's F, per year, at a selectivity of 1.
        catch: Each fleet's catch, in its own unit.
        catch_at_age: Each fleet's catch in numbers.
        directed_yield: Weight retained by all the directed fleets.
    """

    numbers: Float[Array, "*year group age"]
    ssb: Float[Array, "*year"]
    fishing_mortality: Float[Array, "*year fleet"]
    catch: Float[Array, "*year fleet"]
    catch_at_age: Float[Array, "*year fleet group age"]
    directed_yield: Float[Array, "*year"]

    @property
    def recruits(self) -> Float[Array, "*year"]:
        """Numbers at the first age, over all groups."""
        return self.numbers[..., 0].sum(axis=-1)


class Dynamics(eqx.Module):
    """The yearly step of one operating model on one stock.

    A subclass writes the step in three parts. Only `advance` depends on the year before, so
    `run` computes the other two for all years at once, which is about twice as fast.
    """

    unfished: eqx.AbstractVar[State]
    unfished_ssb: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def rates(self, schedule: Schedule, fishing: Float[Array, " fleet"]) -> Any:
        """Whatever follows from the year's F without knowing the numbers of fish."""

    @abc.abstractmethod
    def advance(self, state: State, rates: Any, multiplier: Scalar) -> tuple[State, Any]:
        """Next year's state, and the abundance that `record` needs."""

    @abc.abstractmethod
    def record(self, schedule: Schedule, rates: Any, abundance: Any) -> Year:
        """The year's catches and spawning output."""

    @abc.abstractmethod
    def equilibrium(self, schedule: Schedule, fishing: Float[Array, " fleet"]) -> State:
        """The state that `step` leaves unchanged. It is empty if the stock cannot persist."""

    def step(
        self, state: State, schedule: Schedule, fishing: Float[Array, " fleet"], multiplier: Any
    ) -> tuple[State, Year]:
        """One year at each fleet's F, with recruitment scaled by `multiplier`."""
        rates = self.rates(schedule, fishing)
        state, abundance = self.advance(state, rates, multiplier)
        return state, self.record(schedule, rates, abundance)

    def run(
        self,
        state: State,
        schedule: Schedule,
        fishing: Float[Array, "year fleet"],
        multipliers: Float[Array, " year"],
    ) -> tuple[State, Year]:
        """`step` through every year of `schedule`."""
        rates = jax.vmap(lambda *year: self.rates(*year))(schedule, fishing)
        state, abundance = jax.lax.scan(
            lambda state, year: self.advance(state, *year), state, (rates, multipliers)
        )
        return state, jax.vmap(lambda *year: self.record(*year))(schedule, rates, abundance)


class OperatingModel(eqx.Module):
    """The leading parameters of a population, and the kind of dynamics that they belong to."""

    unfished_recruits: eqx.AbstractVar[Scalar]
    compensation_ratio: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def check(self, ages: range) -> None:
        """Refuse a stock whose ages do not suit this model."""

    @abc.abstractmethod
    def dynamics(self, unfished: Schedule) -> Dynamics:
        """The step, scaled so that the biology of the year `unfished` gives R0 without fishing."""

    @abc.abstractmethod
    def parameters(self) -> dict[str, Scalar]:
        """The leading parameters under their names in result tables."""
