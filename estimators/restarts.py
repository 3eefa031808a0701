"""Searching again from other stock sizes, since a likelihood can have several minima."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.features import Restarting
from estimators.interface import Estimator, WarmStart
from estimators.results import Fit, keep_lowest
from operating_models import Observations, select


def search_again(
    estimator: Estimator,
    observations: Observations,
    fits: Fit,
    chosen: ArrayLike,
    *,
    thorough: bool = False,
    start: WarmStart | None = None,
) -> np.ndarray:
    """Refit the `chosen` data sets of a batch from other starts, and keep the best in `fits`.

    The arrays of `fits` are changed in place. `thorough` tries many starts, in place of a few.
    A warm `start` lends them its curvature, which makes them several times quicker.

    Returns:
        A flag for each data set: its first fit had converged, but at a worse minimum with another
        SSB.
    """
    rows, was_worse = np.flatnonzero(chosen), np.zeros(len(fits.status), bool)
    if rows.size and isinstance(estimator, Restarting):
        others = estimator.restarts(select(observations, rows), thorough=thorough, start=start)
        was_worse[rows] = keep_lowest(fits, rows, others)
    return was_worse


def is_chosen(replicates: ArrayLike, which: str | None) -> np.ndarray:
    """Flag the replicates that a study searches again: "all", "none", or by default a sample.

    The sample is 0, 1, 2, 4, 8 and so on, so it costs little and ignores how work is divided.
    """
    numbers = np.asarray(replicates)
    if which in ("all", "none"):
        return np.full(len(numbers), which == "all")
    return np.asarray(numbers & (numbers - 1) == 0)  # zero, or a power of two
