"""Monte Carlo errors that allow for replicates sharing a population history.

`histories` has the number of each replicate's true population. Replicates with the same number
differ only in observation error, so are not independent.
"""

import numpy as np
from numpy.typing import ArrayLike

from estimators.smooth.hessians import Z_95


def share_error(values: np.ndarray, histories: np.ndarray) -> float:
    """Return the standard error of the mean of `values`, treating each history as one cluster.

    For a share, the values are flags. The error is NaN with fewer than two histories.
    """
    _, cluster = np.unique(histories, return_inverse=True)
    clusters = cluster.max(initial=0) + 1
    if clusters < 2:
        return np.nan
    totals = np.bincount(cluster, values - np.mean(values))
    return float(np.sqrt(np.sum(totals**2) * clusters / (clusters - 1)) / len(values))


def median_error(values: np.ndarray, histories: np.ndarray) -> float:
    """Return the standard error of the median of `values`, whatever their distribution.

    A 95% interval for the share below the median is carried through the sample's quantiles, and
    its width turned back into a standard error.
    """
    if not len(values):
        return np.nan
    spread = Z_95 * share_error(_below_median(values), histories)
    if np.isnan(spread):
        return np.nan
    lower, upper = (
        quantile(values, level) for level in np.clip([0.5 - spread, 0.5 + spread], 0, 1)
    )
    return (upper - lower) / (2 * Z_95)


def median_influence(values: np.ndarray, histories: np.ndarray) -> np.ndarray:
    """Return each value's influence on the median: a score whose mean has the median's error.

    The scores of two paired samples can be subtracted, for the error of a difference in medians.
    """
    below = _below_median(values)
    spread = share_error(below, histories)
    return (0.5 - below) * (median_error(values, histories) / spread if spread else 0.0)


def quantile(values: ArrayLike, level: float) -> float:
    """Return a quantile of the values that are not NaN, or NaN if all are. Some may be infinite."""
    known = np.asarray(values, float)[~np.isnan(values)]
    if not len(known):
        return np.nan
    higher = float(np.quantile(known, level, method="higher"))
    return higher if np.isinf(higher) else float(np.quantile(np.minimum(known, higher), level))


def _below_median(values: np.ndarray) -> np.ndarray:
    """Return 1 for each value below the median, a half for one at it, and 0 for one above."""
    median = np.median(values)
    return (values < median) + (values == median) / 2
