"""What a rule is told."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Scalar

from mse.procedures.estimate import Asked, Estimate
from operating_models import InputError
from operating_models.checks import checked_count, position_of
from operating_models.observation.windows import window


class Series(eqx.Module):
    """A yearly series, such as an index, of which only the first values have been reported.

    Attributes:
        values: One for each year with a sample, those of the future included.
        known: How many of them have been reported by now.
        at_first: How many had been reported by the first decision.
        years: The year of each, counted from `first_year`. None if they are consecutive.
    """

    values: Float[Array, "year ..."]
    known: Int[Array, ""]
    at_first: int = eqx.field(static=True)
    years: Float[Array, " year"] | None = None
    first_year: int = eqx.field(static=True, default=0)

    def at_first_in(self, years: range) -> Float[Array, " year"]:
        """Return what the first decision knew for each of these calendar years, or NaN."""
        sampled = jnp.arange(self.at_first, dtype=float) if self.years is None else self.years
        wanted = np.array(years, float) - self.first_year
        matches = wanted[:, None] == sampled[None, : self.at_first]
        matched = jnp.where(matches, self.values[None, : self.at_first], 0.0).sum(axis=1)
        return jnp.where(matches.any(axis=1), matched, jnp.nan)

    def by_year(self, known: int | Array, years: int) -> Float[Array, " year"]:
        """Return the values of the last `years` calendar years, with NaN in unsampled ones.

        Args:
            known: How many samples have been reported. The result ends with the last of them.
        """
        rows = known - years + jnp.arange(years)
        sampled = jnp.arange(len(self.values), dtype=float) if self.years is None else self.years
        times, values = (
            jnp.asarray(column)[jnp.maximum(rows, 0)] for column in (sampled, self.values)
        )
        wanted = times[-1] + np.arange(1.0 - years, 1.0)
        matches = (wanted[:, None] == times[None]) & (rows >= 0)[None]
        matched = jnp.where(matches, values[None], 0.0).sum(axis=1)
        return jnp.where(matches.any(axis=1), matched, jnp.nan)


class ReportedData(eqx.Module):
    """The fishery's data and the rule's memory, which the loop keeps only if a rule may read them.

    Attributes:
        catches: Each fleet's catch by its name, and the directed catch by weight under "".
        advice: The TAC of each year.
        ages: The proportions at age, by fleet or survey.
        memory: By name, whether a value has been stored yet, and that value.
        first_ages: The name of each source of `ages`, with the age of its first column.
        asked: Notes which memories the rule recalls.
        lengths: The mean lengths, and the length at first capture.
    """

    catches: dict[str, Series]
    advice: Series
    ages: dict[str, Series]
    memory: dict[str, tuple[Array, Array]]
    first_ages: tuple[tuple[str, int], ...] = eqx.field(static=True)
    asked: Asked | None = eqx.field(default=None, static=True)
    lengths: tuple[Series, Scalar] | None = None


class Information(eqx.Module):
    """All that is known when a decision is taken. Catches are weights, as a TAC counts them.

    Attributes:
        year: The first year that the decision is for.
        last_catch: The catch limit of the year before that.
        initial_catch: The limit in force before the first decision.
    """

    year: Int[Array, ""]
    last_catch: Scalar
    initial_catch: Scalar
    _indices: dict[str, Series]
    _estimate: Estimate | None
    _records: ReportedData | None = None
    _history: range | None = eqx.field(default=None, static=True)

    @property
    def estimate(self) -> Estimate:
        """The stock as the procedure's estimator sees it."""
        if self._estimate is None:
            raise InputError("needs an estimate, but has no estimator or is a fallback")
        return self._estimate

    def index_by_year(self, survey: str, years: int) -> Float[Array, " year"]:
        """Return an index in so many calendar years, ending with its latest value. Gaps are NaN."""
        series = self._series(survey, 1)
        return series.by_year(series.known, self._checked_span(years, survey))

    def initial_index_by_year(self, survey: str, years: int) -> Float[Array, " year"]:
        """Return what `index_by_year` gave at the first decision."""
        series = self._series(survey, 1)
        return series.by_year(series.at_first, self._checked_span(years, survey))

    def index(self, survey: str, years: int) -> Float[Array, " year"]:
        """Return so many of an index's latest values, oldest first. Gaps are skipped."""
        return _latest(self._series(survey, years), years, repr(survey))

    def index_times(self, survey: str, years: int) -> Float[Array, " year"]:
        """Return when each value of `index` was taken, in years after the first of them."""
        series = self._series(survey, years)
        if series.years is None:
            return jnp.arange(years, dtype=float)
        times = jax.lax.dynamic_slice(series.years, (series.known - years,), (years,))
        return times - times[0]

    def initial_index(self, survey: str, years: int) -> Float[Array, " year"]:
        """Return what `index` gave at the first decision."""
        series = self._series(survey, years)
        return series.values[series.at_first - years : series.at_first]

    def catches(self, years: int, fleet: str | None = None) -> Float[Array, " year"]:
        """Return the latest reported catches, oldest first, with their errors of observation.

        They are the directed catch by weight, or else one `fleet`'s catch in its own unit.
        """
        by_fleet = self._reported.catches
        if fleet is not None:
            position_of("fleet", fleet, [name for name in by_fleet if name])
        return _latest(by_fleet[fleet or ""], years, "catch")

    def past_advice(self, years: int) -> Float[Array, " year"]:
        """Return the TAC of each of the last `years`. Before any decision it is `initial_catch`."""
        return _latest(self._reported.advice, years, "advice")

    def ages(self, source: str, years: int) -> Float[Array, "year age"]:
        """Return the latest reported proportions at age of a fleet or survey, oldest year first.

        Years without a sample are skipped. One in which the source caught nothing is all zeros.
        """
        position_of("age composition", source, list(self._reported.ages))
        return _latest(self._reported.ages[source], years, f"the ages of {source!r}")

    def sampled_ages(self, source: str) -> Float[Array, " age"]:
        """Return the age of each column of `ages`."""
        count = self.ages(source, 1).shape[1]
        return dict(self._reported.first_ages)[source] + jnp.arange(count, dtype=float)

    def mean_lengths(self, years: int) -> Float[Array, " year"]:
        """Return the latest mean lengths of the catch above `first_capture`, oldest first."""
        return _latest(self._lengths[0], years, "lengths")

    @property
    def first_capture(self) -> Scalar:
        """The length at first capture, Lc."""
        return self._lengths[1]

    def reference_years(self, first: int | None, last: int | None) -> range:
        """Return the years of the history from `first` to `last`. None stands for that end."""
        if (known := self._history) is None:
            raise InputError("reference years exist only in a closed loop")
        years = range(
            known[0] if first is None else first, known.stop if last is None else last + 1
        )
        window("reference years", years, known)
        return years

    def past_index(self, survey: str, years: range) -> Float[Array, " year"]:
        """Return an index in these calendar years, as the first decision had it. Gaps are NaN."""
        return self._series(survey, 1).at_first_in(years)

    def past_catches(self, years: range) -> Float[Array, " year"]:
        """Return the directed catch in these years, as the first decision had it. Gaps are NaN."""
        return self._reported.catches[""].at_first_in(years)

    def past_mean_lengths(self, years: range) -> Float[Array, " year"]:
        """Return the mean length in these years, as the first decision had it. Gaps are NaN."""
        return self._lengths[0].at_first_in(years)

    def recall(self, name: str, initial: ArrayLike) -> Array:
        """Return what the rule last put in `Advice.memory` under this name, or else `initial`."""
        initial = jnp.asarray(initial, float)
        if self._reported.asked is not None:
            self._reported.asked.memories.add(name)
        if name not in self._reported.memory:
            return initial
        is_stored, value = self._reported.memory[name]
        if initial.shape not in ((), value.shape):
            raise InputError(f"recalls {name!r} as shape {initial.shape}, but stores {value.shape}")
        return jnp.where(is_stored, value, initial)

    @property
    def _reported(self) -> ReportedData:
        """The fishery's data and the rule's memory, which exist only in a closed loop."""
        if self._records is None:
            raise InputError("catches, ages, past advice and memory exist only in a closed loop")
        return self._records

    @property
    def _lengths(self) -> tuple[Series, Scalar]:
        """The series of mean lengths, and the length at first capture."""
        if self._reported.lengths is None:
            raise InputError("needs mean lengths, so give the loop its `lengths`")
        return self._reported.lengths

    def _checked_span(self, years: int, survey: str) -> int:
        """Return `years`, refusing a span that is longer than the history."""
        if checked_count("years", years) > len(self._history or range(years)):
            raise InputError(f"needs {years} years of {survey!r}, which is more than the history")
        return years

    def _series(self, survey: str, years: int) -> Series:
        """Return a survey's index, refusing one that has fewer than `years` values at first."""
        position_of("continuing index", survey, list(self._indices))
        _check_length(self._indices[survey], years, repr(survey))
        return self._indices[survey]


def _check_length(series: Series, years: int, label: str) -> None:
    """Refuse to read more years than the first decision has."""
    if checked_count("years", years) > series.at_first:
        raise InputError(
            f"needs {years} years of {label}, but the first decision has {series.at_first}"
        )


def _latest(series: Series, years: int, label: str) -> Array:
    """Return the last `years` values that have been reported. `label` names them in errors."""
    _check_length(series, years, label)
    return jax.lax.dynamic_slice_in_dim(series.values, series.known - years, years)
