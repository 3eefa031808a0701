"""How the numbers of a cohort fall in the course of one year.

Each kind of dynamics puts its own rule in the years that it records. Surveys ask that rule what
was there at their time of year, so nothing outside the dynamics needs to know how fish die.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from operating_models.engine.compiling import numpy_for
from operating_models.gears import Period

ByPeriod = Float[Array, "period year group age"]


class Mortality(NamedTuple):
    """The rates, per year, at which fish died in some years.

    Attributes:
        density_dependent: Md times the numbers on 1 January, at the youngest ages. None for none.
    """

    natural: Float[Array, "year group age"]
    fishing: Float[Array, "year fleet group age"]
    density_dependent: Float[Array, "year group juvenile_age"] | None


class WithinYear(abc.ABC):
    """A rule for when in the year fish die."""

    @abc.abstractmethod
    def share_alive(self, mortality: Mortality, periods: Sequence[Period]) -> ByPeriod:
        """Return the mean share of the fish of 1 January that are alive during each period."""


@dataclass(frozen=True)
class Continuous(WithinYear):
    """All deaths are spread over the year: `dN/dt = -(Z + Md N) N`."""

    def share_alive(self, mortality: Mortality, periods: Sequence[Period]) -> ByPeriod:
        module = numpy_for(mortality)
        start, duration = np.array(periods).T.reshape(2, -1, 1, 1, 1)
        total = (mortality.natural + mortality.fishing.sum(axis=1))[None]
        alive, crowding = module.exp(-start * total), None
        if mortality.density_dependent is not None:
            older = total.shape[-1] - mortality.density_dependent.shape[-1]
            crowding = module.pad(mortality.density_dependent, ((0, 0), (0, 0), (0, older)))[None]
            alive /= 1 + crowding * -module.expm1(-start * total) / total
        if not duration.any():
            return alive
        exposure = -module.expm1(-duration * total) / total
        thinning = 1.0 if crowding is None else log1p_ratio(crowding * alive * exposure)
        mean = module.where(duration > 0, exposure / np.where(duration > 0, duration, 1.0), 1.0)
        return alive * mean * thinning


@dataclass(frozen=True)
class Pulses(WithinYear):
    """Natural deaths are spread over the year, but each fleet takes its fish at one moment.

    A survey at that very moment comes where spawning would: after directed fleets, and before
    bycatch. One on 1 January comes before them all.

    Attributes:
        timing: The share of the year gone when each fleet harvests.
    """

    timing: tuple[float, ...]
    bycatch: tuple[bool, ...]

    def share_alive(self, mortality: Mortality, periods: Sequence[Period]) -> ByPeriod:
        return numpy_for(mortality).stack(
            [
                self._mean_over(mortality, period)
                if period.duration
                else self._at_moment(mortality, period.start)
                for period in periods
            ]
        )

    def _at_moment(self, mortality: Mortality, time: float) -> Float[Array, "year group age"]:
        """Return the share alive after this share of the year."""
        timing = np.array(self.timing)
        has_fished = (timing < time) | ((timing == time) & (time > 0) & ~np.array(self.bycatch))
        return _surviving(mortality, time, has_fished)

    def _mean_over(self, mortality: Mortality, period: Period) -> Float[Array, "year group age"]:
        """Return the mean share alive in a period, adding up the stretches between its harvests."""
        end = period.start + period.duration
        harvests = {time for time in self.timing if period.start < time < end}
        starts = sorted({period.start} | harvests)
        fish_years = [
            _surviving(mortality, start, np.array(self.timing) <= start)
            * decline(mortality.natural, stop - start)[1]
            for start, stop in zip(starts, [*starts[1:], end], strict=True)
        ]
        return sum(fish_years[1:], fish_years[0]) / period.duration


def _surviving(mortality: Mortality, time: float, has_fished: np.ndarray) -> Array:
    """Return the share left after M until `time`, and the harvests of the fleets flagged."""
    # Fleet by fleet, so that compiled code skips the F at age of those that have yet to fish.
    fishing = (mortality.fishing[:, fleet] for fleet in np.flatnonzero(has_fished).tolist())
    return numpy_for(mortality).exp(-sum(fishing, time * mortality.natural))


def decline(total: Array, time: Array | float = 1.0) -> tuple[Array, Array]:
    """Return survival `exp(-Z t)`, and its integral `k = (1 - exp(-Z t)) / Z`.

    Over a whole year, `F k N` is the catch from N fish: Baranov's catch equation.

    Args:
        total: Z, the total mortality per year.
        time: t, the share of the year that has passed.
    """
    survival = numpy_for(total, time).exp(-time * total)
    return survival, (1 - survival) / total


def log1p_ratio(x: Array) -> Array:
    """Return `log(1 + x) / x`, with the right value and derivatives at and near zero."""
    module = numpy_for(x)
    small = module.abs(x) < 1e-3
    safe = module.where(small, 1.0, x)
    series = 1 + x * (-1 / 2 + x * (1 / 3 + x * (-1 / 4 + x * (1 / 5 - x / 6))))
    return module.where(small, series, module.log1p(safe) / safe)
