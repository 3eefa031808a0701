"""Searching again from other stock sizes, since a likelihood can have several minima."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from estimators.catch_at_age.fitting import FEW_SIZES, MANY_SIZES, fit_from_size
from estimators.catch_at_age.settings import CatchAtAge
from estimators.results import Fit, keep_lowest
from estimators.vpa.fitting import fit_vpa_from
from estimators.vpa.settings import VirtualPopulation
from operating_models import Observations, select
from operating_models.batching import map_replicates, replicate_count

# The last year's F, which sets the size of a VPA's stock.
_MANY_F, _FEW_F = (0.01, 0.05, 1.0, 3.0), (0.03, 1.5)


def has_restarts(estimator: Any) -> bool:
    """An SRA has none, since it searches all of R0. Nor has a fit whose R0 is fixed."""
    if isinstance(estimator, CatchAtAge):
        return bool(np.isnan(estimator.unfished_recruits.fixed))
    return isinstance(estimator, VirtualPopulation)


def restarts(estimator: Any, observations: Observations, *, thorough: bool) -> Iterator[Fit]:
    """A batch of fits from each other start."""
    if isinstance(estimator, VirtualPopulation):
        for f in _MANY_F if thorough else _FEW_F:
            starts = np.full(replicate_count(observations), np.log(f))
            yield map_replicates(fit_vpa_from, estimator, (observations, starts))
    elif has_restarts(estimator):
        for size in MANY_SIZES if thorough else FEW_SIZES:
            yield fit_from_size(estimator, observations, size)


def search_again(
    estimator: Any, observations: Observations, fits: Fit, chosen: Any, *, thorough: bool = False
) -> np.ndarray:
    """Refit the `chosen` data sets of a batch from other starts, and keep the best in `fits`.

    Returns a flag for each data set: its first fit had converged at a higher minimum.
    """
    rows, misled = np.flatnonzero(chosen), np.zeros(len(fits.status), bool)
    if rows.size:
        others = restarts(estimator, select(observations, rows), thorough=thorough)
        misled[rows] = keep_lowest(fits, rows, others)
    return misled


def is_chosen(replicates: Any, which: str | None) -> np.ndarray:
    """The replicates that a study searches again: "all", "none", or by default a sample.

    The sample is 0, 1, 2, 4, 8 and so on, so it costs little and ignores how work is divided.
    """
    numbers = np.asarray(replicates)
    if which in ("all", "none"):
        return np.full(len(numbers), which == "all")
    return np.asarray(numbers & (numbers - 1) == 0)
