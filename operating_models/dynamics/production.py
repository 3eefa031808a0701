"""The Pella-Tomlinson biomass dynamics, in steps of one year.

With P = B / K and shape n, production is `K r P (1 - P^(n-1)) / (n - 1)`. n = 2 is Schaefer's model
and n = 1 is Fox's. F is a harvest rate: the biomass killed in a year over the biomass at its start.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from operating_models.checks import InputError
from operating_models.dynamics.interface import (
    Dynamics,
    OperatingModel,
    Removals,
    State,
    Year,
)
from operating_models.dynamics.within_year import log1p_ratio
from operating_models.schedule import Schedule
from operating_models.stock import Stock

NAMES = "K", "r", "shape", "initial_depletion"
FLOOR = 0.001  # the share of K that no catch can take


class RemovalShares(NamedTuple):
    """What each fleet does with the fish, by weight, for each unit of biomass that it kills.

    Attributes:
        landed: The rest of what it kills is dead discards.
        discarded: All that it throws back, whether it lives or dies.
    """

    landed: Float[Array, " fleet"]
    discarded: Float[Array, " fleet"]


class ProductionModel(OperatingModel):
    """A stock that is only a biomass.

    Attributes:
        capacity: K, in the stock's unit of biomass.
        growth_rate: r, per year.
        initial_depletion: Biomass over K at the start of the first year.
        catch_weight: The biomass that each fleet kills for one unit of its recorded catch.
        shares: How that biomass divides. If None, directed fleets land it all.
    """

    capacity: Scalar
    growth_rate: Scalar
    shape: Scalar
    initial_depletion: Scalar
    catch_weight: Float[Array, " fleet"]
    shares: RemovalShares | None = None

    has_ages = False
    unfished_recruits = compensation_ratio = property(lambda self: np.nan)

    def check(self, stock: Stock) -> None:
        """Any stock suits it."""

    def dynamics(self, unfished: Schedule) -> "ProductionDynamics":
        return ProductionDynamics(
            model=self, unfished=holding(self.capacity), unfished_ssb=self.capacity
        )

    def parameters(self) -> dict[str, Scalar]:
        values = self.capacity, self.growth_rate, self.shape, self.initial_depletion
        return dict(zip(NAMES, values, strict=True))

    def grown(self, biomass: Scalar) -> Scalar:
        """Return the biomass with a year's production added."""
        logs = jnp.log(jnp.where(biomass > 0, biomass / self.capacity, 1.0))
        return biomass * (1 - self.growth_rate * logs * _expm1_ratio((self.shape - 1) * logs))

    def during_year(self, biomass: Array, taken: Array, time: float) -> Array:
        """Return the biomass once a share `time` of the year has passed.

        It changes at a steady rate, from `biomass` at the start to what is left after a year's
        production and the biomass `taken`.
        """
        if time == 0:
            return biomass
        left = jnp.maximum(self.grown(biomass) - taken, FLOOR * self.capacity)
        return biomass ** (1 - time) * left**time

    def per_recruit(self) -> Self:
        raise InputError("a production model has no recruits, so no per-recruit reference points")


class ProductionDynamics(Dynamics):
    """The step of a `ProductionModel`. Its `State` holds biomass, and its SSB is that biomass."""

    model: ProductionModel
    unfished: State
    unfished_ssb: Scalar

    @property
    def initial(self) -> State:
        return holding(self.model.capacity * self.model.initial_depletion)

    def step(
        self, state: State, schedule: Schedule, fishing: Array, multiplier: ArrayLike
    ) -> tuple[State, Year]:
        """Add a year's production and remove each fleet's harvest rate times the starting biomass.

        If that would leave less than `FLOOR` times K, every rate is cut in the same proportion.
        There are no recruits, so `multiplier` has no effect.
        """
        model, biomass = self.model, state.survivors[0, 0]
        grown = model.grown(biomass)
        least, wanted = jnp.minimum(biomass, FLOOR * model.capacity), fishing.sum() * biomass
        spare = jnp.maximum(grown - least, 0.0)
        fishing *= jnp.where(wanted > spare, spare / jnp.where(wanted > 0, wanted, 1.0), 1.0)
        removed = fishing * biomass
        is_bycatch = np.array(schedule.bycatch, float)
        landed, discarded = (1 - is_bycatch, is_bycatch) if model.shares is None else model.shares
        landings, unknown_by_age = removed * landed, jnp.full(schedule.killed.shape, np.nan)
        limited = jnp.where(np.array(schedule.records_all_deaths), removed, landings)
        return holding(jnp.maximum(grown - removed.sum(), least)), Year(
            numbers=jnp.full(schedule.weight.shape, np.nan),
            ssb=biomass,
            ssb_by_group=jnp.full(len(schedule.weight), np.nan),
            fishing_mortality=fishing,
            f_at_age=unknown_by_age,
            catch=removed / model.catch_weight,
            catch_at_age=unknown_by_age,
            landings=landings,
            discards=removed * discarded,
            dead_discards=removed - landings,
            dead_discards_at_age=unknown_by_age,
            directed_yield=landings.sum(),
            directed_catch=limited @ (1 - is_bycatch),
        )

    def take(
        self, state: State, schedule: Schedule, removals: Removals, multiplier: ArrayLike
    ) -> tuple[State, Year, Array]:
        biomass = jnp.maximum(state.survivors[0, 0], 1e-100)
        rates = removals.target * self.model.catch_weight / biomass
        rates = jnp.minimum(rates, removals.max_fishing_mortality)
        fishing = jnp.where(removals.is_catch, rates, removals.target)
        state, year = self.step(state, schedule, fishing, multiplier)
        lacking = removals.target - year.catch
        is_short = removals.is_catch & (lacking > 1e-9 * removals.target)
        return state, year, jnp.where(is_short, lacking, 0.0)

    def equilibrium(self, schedule: Schedule, fishing: Array) -> State:
        """Return the biomass at which `P^(n-1) = 1 - (n - 1) F / r`."""
        pressure = fishing.sum() / self.model.growth_rate
        change = (1 - self.model.shape) * pressure
        depletion = jnp.exp(-pressure * log1p_ratio(jnp.where(change > -1, change, 0.0)))
        return holding(jnp.where(change <= -1, 0.0, self.model.capacity * depletion))

    def with_mean_recruitment(self, mean: Scalar) -> Self:
        return self


def holding(biomass: ArrayLike) -> State:
    """Return the `State` that holds this biomass, in the place of numbers at age."""
    return State(jnp.reshape(biomass, (1, 1)), jnp.zeros(0))


def _expm1_ratio(x: Array) -> Array:
    """Return `(exp(x) - 1) / x`, with the right value and derivatives at and near zero."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), jnp.expm1(safe) / safe)
