"""When the indices of a closed loop are sampled, and which of their values a decision knows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mse.loop.closed_loop import ClosedLoop
from mse.procedures.information import Series


class Timetable(NamedTuple):
    """When the indices that go on into the projected years are sampled and reported.

    Attributes:
        first_year: The first projected year.
        reported: By index, how many values the first decision has.
        samples: By index, a pair: the years with a value, counted from its first year; and how many
            of its years, sampled or not, have been reported by the first decision.
        first_years: By index, its first calendar year.
        history: The historical years.
        mean_f_columns: The positions of the first age of mean F, and of the one after its last.
        ahead: The years from the last reported catch to the latest sample.
    """

    first_year: int
    reported: dict[str, int]
    samples: dict[str, tuple[np.ndarray, int]]
    first_years: dict[str, int]
    history: range
    mean_f_columns: tuple[int, int] | None
    ahead: int

    @classmethod
    def of(cls, loop: ClosedLoop) -> "Timetable":
        """Return a loop's timetable, from its monitoring and lags."""
        series = zip(loop.monitoring.indices, loop.reporting.index_lags, strict=True)
        samples = {
            index.survey: (
                np.flatnonzero(index.is_sampled),
                loop.years[0] - max(lag, 1) + 1 - index.years[0],
            )
            for index, lag in series
            if index.years.stop == loop.years.stop
        }
        reported = {name: int(np.sum(rows < known)) for name, (rows, known) in samples.items()}
        firsts = {index.survey: index.years[0] for index in loop.monitoring.indices}
        history, ahead = (
            loop.simulator.stock.years,
            loop.reporting.catch_lag - loop.reporting.least_lag,
        )
        return cls(loop.years[0], reported, samples, firsts, history, loop.mean_f_columns, ahead)

    def series(self, name: str, values: Array, time: Array | np.ndarray) -> Series:
        """Return what is known of an index's yearly `values` after `time` projected years."""
        rows, known = self.samples[name]
        count = jnp.sum(rows < known + time, dtype=int)
        return Series(
            values[rows],
            count,
            self.reported[name],
            jnp.asarray(rows, float),
            self.first_years[name],
        )
