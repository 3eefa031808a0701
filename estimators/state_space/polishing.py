"""Finishing the searches of a real stock, and setting aside those that rounding has spoilt."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from estimators.results import Fit
from estimators.state_space.fitting import Batch
from estimators.state_space.results import StateSpaceFit

_TOLERANCE, _BUDGET = 1e-5, 100  # the largest gradient, and the most further evaluations
_CLIFF = 100.0  # a gradient that no search has near a minimum
_ROUNDING = 0.05  # of the objective, in which a search stalls once an sd has collapsed


def polished(batch: Batch, fits: StateSpaceFit) -> StateSpaceFit:
    """Continue the search of a batch of one fit to a much smaller gradient.

    The fit is returned as it was unless both it and the further search have converged.
    """
    box, start = batch.near(fits)
    start = start._replace(tolerance=np.array([_TOLERANCE]), budget=np.array([_BUDGET]))
    closer = batch.fits((box, start))
    if not (fits.converged[0] and closer.converged[0]):
        return fits
    return dataclasses.replace(closer, evaluations=closer.evaluations + fits.evaluations)


def sound_searches(searches: Sequence[Fit]) -> list[Fit]:
    """Return the searches of one data set whose objectives can be compared with one another.

    Where the states' Hessian is nearly singular the Laplace approximation breaks down, and falls
    without limit. A search that ends there has a huge gradient, and is left out. So is one that
    stalled within rounding error of the best minimum. If none has converged, all are returned.
    """
    sound = [fits for fits in searches if fits.largest_gradient[0] < _CLIFF]
    if not (minima := [float(fits.objective[0]) for fits in sound if fits.converged[0]]):
        return list(searches)
    return [
        fits
        for fits in sound
        if fits.converged[0] or abs(fits.objective[0] - min(minima)) > _ROUNDING
    ]
