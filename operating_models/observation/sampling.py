"""The years in which a series is sampled, which is what every kind of sampling has."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from operating_models.checks import InputError, Values, checked
from operating_models.engine.copying import with_fields
from operating_models.observation.windows import unbroken

_RECENT_GAPS = 5  # between samples, which show how often a series is now taken


class Calendar(eqx.Module):
    """When a series is sampled.

    Args:
        missing: Those of its `years` that have no sample.
        every: A closed loop goes on sampling at this interval, in years from the last sample. 0
            ends the series. If None, it goes on yearly if it reaches the last historical year.
        label: What messages call the series.
    """

    years: range = eqx.field(static=True)
    missing: tuple[int, ...] = eqx.field(static=True)
    every: int | None = eqx.field(static=True)

    def __init__(
        self,
        years: range,
        missing: Sequence[int] = (),
        every: int | None = None,
        label: str = "a series",
    ) -> None:
        self.years, gaps = unbroken(f"{label}: years", years), set(missing)
        if not gaps <= set(years) or (gaps and gaps == set(years)):
            raise InputError(f"{label}: missing must be some of its years, but not all")
        if every is not None and (not isinstance(every, int | np.integer) or every < 0):
            raise InputError(f"{label}: every must be a whole number of years, 0 or more")
        self.missing, self.every = tuple(sorted(map(int, gaps))), every

    @classmethod
    def of_samples(cls, sampled: Sequence[int], last_year: int) -> "Calendar":
        """Return the calendar of a real series, from its `sampled` years and the stock's last."""
        years = range(sampled[0], sampled[-1] + 1)
        return cls(years, sorted({*years} - {*sampled}), usual_interval(sampled, last_year))


class Sampling(eqx.Module):
    """How one series of data is collected.

    Attributes:
        yearly_fields: Those of its fields that may have a value for each of its years.
    """

    calendar: Calendar

    yearly_fields: ClassVar[tuple[str, ...]] = ()

    @property
    def years(self) -> range:
        """The years from its first sample to its last."""
        return self.calendar.years

    @property
    def missing(self) -> tuple[int, ...]:
        """Those of its years that have no sample."""
        return self.calendar.missing

    @property
    def every(self) -> int | None:
        """The interval at which a closed loop goes on sampling, as in `Calendar`."""
        return self.calendar.every

    @property
    def is_sampled(self) -> np.ndarray:
        """A flag for each of its years, true if that has a sample."""
        return ~np.isin(self.years, self.missing)

    @property
    def sampled_years(self) -> list[int]:
        """Those of its years that are not missing."""
        return [year for year in self.years if year not in self.missing]

    def future_samples(self, years: range) -> list[int]:
        """Return those of the projected `years` in which it will be sampled."""
        last, every = self.sampled_years[-1], self.every
        every = int(last == years[0] - 1) if every is None else every
        return [year for year in years if every and (year - last) % every == 0]

    def continued(self, years: range) -> Self:
        """Return it going on through the projected `years`, at its interval and its last error."""
        if not (later := self.future_samples(years)):
            return self
        added = range(self.years.stop, years.stop)
        missing = *self.missing, *(year for year in added if year not in later)
        errors = {
            name: np.append(values, np.full(len(added), values[self.is_sampled][-1]))
            for name, values in self._yearly_values().items()
        }
        calendar = with_fields(
            self.calendar, years=range(self.years[0], years.stop), missing=missing
        )
        return with_fields(self, calendar=calendar, **errors)

    def until(self, last_year: int) -> Self:
        """Return it without any later year."""
        if self.years[0] > last_year:
            raise InputError(f"a series of data starts after {last_year}, the last of history")
        years = range(self.years[0], min(self.years.stop, last_year + 1))
        missing = tuple(year for year in self.missing if year in years)
        errors = {name: values[: len(years)] for name, values in self._yearly_values().items()}
        calendar = with_fields(self.calendar, years=years, missing=missing)
        return with_fields(self, calendar=calendar, **errors)

    def _yearly_values(self) -> dict[str, np.ndarray]:
        """Return, by name, those of its errors that have a value for each year."""
        return {name: vars(self)[name] for name in self.yearly_fields if np.ndim(vars(self)[name])}


def checked_by_year(name: str, values: Values, years: range, **limits: float) -> Array:
    """Return one number, or one for each of the `years`, refusing anything else."""
    array = checked(name, values, **limits)
    if array.shape not in ((), (len(years),)):
        raise InputError(f"{name} must be one number, or one for each of {len(years)} years")
    return array


def usual_interval(sampled: Sequence[int], last_year: int) -> int:
    """Return the years between a series' recent samples, or 0 if it has ended by `last_year`.

    One missed sample does not end it, but two do. A single sample is not a series.
    """
    if len(sampled) < 2:
        return 0
    gaps = np.sort(np.diff(sampled)[-_RECENT_GAPS:])
    every = int(gaps[(len(gaps) - 1) // 2])
    return every if last_year - sampled[-1] < 2 * every else 0
