"""Fleets, which kill fish, and surveys, which only see them."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from operating_models.engine.compiling import numpy_for

# ASAP reckons an index in month 0 by running the year's own mortality backwards from 1 January.
EARLIEST_SURVEY = -1 / 6

ByAge = Float[Array, "year group age"]


class Period(NamedTuple):
    """A part of the year: its `start` and its `duration`, as shares. Zero lasts an instant."""

    start: float
    duration: float = 0.0


class Fates(NamedTuple):
    """What becomes of the fish that a fleet meets, at each age and for an F of 1.

    Attributes:
        landed: Those that it keeps. A bycatch fleet keeps none.
        discarded: Those that it throws back, whether they live or die.
        dead_discarded: Those of the `discarded` that die.
        caught: Those that its recorded catch counts: the landed, and in some fleets the dead
            discards too.
    """

    landed: ByAge
    discarded: ByAge
    dead_discarded: ByAge
    caught: ByAge

    @property
    def killed(self) -> ByAge:
        """The landings and the dead discards, which together make the fleet's F at age."""
        return self.landed + self.dead_discarded


class Fleet(eqx.Module):
    """A source of fishing mortality.

    Its F at age is `F * selectivity * (retention + (1 - retention) * discard_mortality)`.
    Schedules take any shape that `Stock` accepts, and a stock stores them as `[year, group, age]`.

    Attributes:
        catch_unit: That of its recorded catch.
        bycatch: It lands nothing, and is not managed by the catch limit. Its recorded catch is
            all that it kills.
        retention: The share of the fish that it meets which it lands.
        discard_mortality: The share of the others that die.
        weight: The mean weight of a fish in its recorded catch. The stock's weight if None.
        first_year: The fleet takes nothing before this year. The stock's first year if None.
        timing: The share of the year gone when it harvests, in the discrete model. In the
            instantaneous model every fleet fishes all year.
        plus_age: A sample of its ages that ends at this one counts all older fish there too.
        discard_weight: The weight of a discarded fish. The same as `weight` if None.
        catch_includes_discards: Its recorded catch, and so its catch limit, is of landings and
            dead discards together, as is usual in ICES. Otherwise both are of landings alone.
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
    discard_weight: Any = None
    catch_includes_discards: bool = eqx.field(static=True, default=False)

    @property
    def records_all_deaths(self) -> bool:
        """Whether its recorded catch counts its dead discards."""
        return self.bycatch or self.catch_includes_discards

    def fates(self) -> Fates:
        """Return what becomes of the fish that it meets at an F of 1."""
        retained = self.selectivity * self.retention
        released = self.selectivity - retained
        dead = released * self.discard_mortality
        if self.bycatch:
            return Fates(0 * retained, self.selectivity, retained + dead, retained + dead)
        return Fates(
            retained, released, dead, retained + dead if self.catch_includes_discards else retained
        )

    @property
    def landed_weight(self) -> ByAge:
        """The weight of a landed fish. It differs from `weight` if that averages discards in."""
        if not self.catch_includes_discards:
            return self.weight
        module = numpy_for(self)
        dead = (1 - self.retention) * self.discard_mortality
        dead_per_landed = dead / module.where(self.retention > 0, self.retention, float("inf"))
        return self.weight + dead_per_landed * (self.weight - self.discard_weight)

    @property
    def released_weight(self) -> ByAge:
        """The weight of a discarded fish. It is `weight` where the whole catch is discarded."""
        if not self.records_all_deaths:
            return self.discard_weight
        is_all_discarded = (self.retention == 0) | self.bycatch
        return numpy_for(self).where(is_all_discarded, self.weight, self.discard_weight)

    def weight_of_catch(self, landed_weight: ByAge) -> ByAge:
        """Return the `weight` that goes with this weight of a landed fish."""
        if not self.catch_includes_discards:
            return landed_weight
        dead = (1 - self.retention) * self.discard_mortality
        killed = self.retention + dead
        dead_share = dead / numpy_for(self, landed_weight).where(killed > 0, killed, 1.0)
        return landed_weight + dead_share * (self.discard_weight - landed_weight)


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

    @property
    def period(self) -> Period:
        """The part of the year in which it sees the stock."""
        return Period(self.timing, self.duration)
