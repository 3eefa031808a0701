"""Bias adjustment that follows how much the data say about each year's recruitment."""

from dataclasses import dataclass

import numpy as np

from operating_models import InputError
from operating_models.checks import checked, checked_number


@dataclass(frozen=True)
class BiasRamp:
    """The share of `sd**2 / 2` to subtract from each year's recruitment deviation.

    At the joint mode, deviations without data shrink to zero, so the full correction would put
    those years' recruitment below its mean. Following Methot and Taylor (2011), the share is zero
    up to `last_without`, rises in a line to `largest` at `first_full`, stays there until
    `last_full`, and falls to zero at `first_without`.
    """

    last_without: float
    first_full: float
    last_full: float
    first_without: float
    largest: float = 1.0

    def __post_init__(self) -> None:
        years = checked("bias ramp: years", self._years())
        if not years[0] < years[1] <= years[2] < years[3]:
            raise InputError(
                "bias ramp: needs last_without < first_full <= last_full < first_without"
            )
        checked_number("bias ramp: largest", self.largest, at_least=0, at_most=1)

    def shares(self, years: range) -> np.ndarray:
        """Return the share of the bias correction that applies in each of `years`."""
        return np.interp(years, self._years(), [0, self.largest, self.largest, 0])

    def _years(self) -> list[float]:
        return [self.last_without, self.first_full, self.last_full, self.first_without]
