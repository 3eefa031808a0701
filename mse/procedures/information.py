"""What a rule is told."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from mse.procedures.estimate import Estimate
from operating_models import InputError
from operating_models.checks import checked_count, position_of


class Series(eqx.Module):
    """Yearly values. The first `known` have been reported, `at_first` by the first decision.

    It holds only the years with a survey, which are `years`. They are consecutive if that is None.
    """

    values: Float[Array, "year ..."]
    known: Int[Array, ""]
    at_first: int = eqx.field(static=True)
    years: Float[Array, " year"] | None = None


class Asked:
    """The names that a rule asks for in a trial. It can pass through `jit` as a constant."""

    def __init__(self) -> None:
        self.estimates, self.memories = set[str](), set[str]()


class Records(eqx.Module):
    """What only a user's own rule reads.

    Attributes:
        catches: By fleet, with the directed yield by weight under "".
        memory: By name, whether a value has been stored yet, and that value.
    """

    catches: dict[str, Series]
    advice: Series
    ages: dict[str, Series]
    memory: dict[str, tuple[Array, Array]]
    first_ages: tuple[tuple[str, int], ...] = eqx.field(static=True)
    asked: Asked | None = eqx.field(default=None, static=True)


class Information(eqx.Module):
    """All that is known when a decision is taken. Catches are directed yield by weight.

    Attributes:
        year: The first that the decision is for.
        last_catch: The catch limit of the year before that.
        initial_catch: The limit in force before the first decision.
    """

    year: Int[Array, ""]
    last_catch: Scalar
    initial_catch: Scalar
    _indices: dict[str, Series]
    _estimate: Estimate | None
    _records: Records | None = None

    @property
    def estimate(self) -> Estimate:
        """From the procedure's estimator."""
        if self._estimate is None:
            raise InputError("needs an estimate, but has no estimator or is a fallback")
        return self._estimate

    def index(self, survey: str, years: int) -> Float[Array, " year"]:
        """So many of the latest values of an index, oldest first. Years without one are skipped."""
        return _latest(self._series(survey, years), years, repr(survey))

    def index_times(self, survey: str, years: int) -> Float[Array, " year"]:
        """When each value of `index` was taken, in years after the first of them."""
        series = self._series(survey, years)
        if series.years is None:
            return jnp.arange(years, dtype=float)
        times = jax.lax.dynamic_slice(series.years, (series.known - years,), (years,))
        return times - times[0]

    def initial_index(self, survey: str, years: int) -> Float[Array, " year"]:
        """What `index` gave at the first decision."""
        series = self._series(survey, years)
        return series.values[series.at_first - years : series.at_first]

    def catches(self, years: int, fleet: str | None = None) -> Float[Array, " year"]:
        """The latest reported catches, oldest first, with their errors of observation.

        They are the directed yield by weight, or else one `fleet`'s catch in its own unit.
        """
        every = self._kept.catches
        if fleet is not None:
            position_of("fleet", fleet, [name for name in every if name])
        return _latest(every[fleet or ""], years, "catch")

    def past_advice(self, years: int) -> Float[Array, " year"]:
        """The TAC of each of the `years` before this one. At first it is `initial_catch`."""
        return _latest(self._kept.advice, years, "advice")

    def ages(self, source: str, years: int) -> Float[Array, "year age"]:
        """The latest reported proportions at age of a fleet or survey, oldest year first.

        Years without a sample are skipped. One in which the source caught nothing is all zeros.
        """
        position_of("age composition", source, list(self._kept.ages))
        return _latest(self._kept.ages[source], years, f"the ages of {source!r}")

    def sampled_ages(self, source: str) -> Float[Array, " age"]:
        """The age of each column of `ages`."""
        count = self.ages(source, 1).shape[1]
        return dict(self._kept.first_ages)[source] + jnp.arange(count, dtype=float)

    def recall(self, name: str, initial: Any) -> Array:
        """What the rule last put in `Advice.memory` under this name, or else `initial`."""
        initial = jnp.asarray(initial, float)
        if self._kept.asked is not None:
            self._kept.asked.memories.add(name)
        if name not in self._kept.memory:
            return initial
        is_stored, value = self._kept.memory[name]
        if initial.shape not in ((), value.shape):
            raise InputError(f"recalls {name!r} as shape {initial.shape}, but stores {value.shape}")
        return jnp.where(is_stored, value, initial)

    @property
    def _kept(self) -> Records:
        if self._records is None:
            raise InputError("catches, ages, past advice and memory exist only in a closed loop")
        return self._records

    def _series(self, survey: str, years: int) -> Series:
        position_of("continuing index", survey, list(self._indices))
        _check_length(self._indices[survey], years, repr(survey))
        return self._indices[survey]


def _check_length(series: Series, years: int, label: str) -> None:
    if checked_count("years", years) > series.at_first:
        raise InputError(
            f"needs {years} years of {label}, but the first decision has {series.at_first}"
        )


def _latest(series: Series, years: int, label: str) -> Array:
    _check_length(series, years, label)
    return jax.lax.dynamic_slice_in_dim(series.values, series.known - years, years)
