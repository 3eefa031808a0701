"""Monte Carlo errors that allow for replicates sharing a population history."""

import numpy as np

from estimators.smooth.delta_method import Z_95


def share_error(hits: np.ndarray, histories: np.ndarray) -> float:
    """The standard error of the mean of `hits`, treating each history as one cluster."""
    _, cluster = np.unique(histories, return_inverse=True)
    clusters = cluster.max(initial=0) + 1
    if clusters < 2:
        return np.nan
    totals = np.bincount(cluster, hits - np.mean(hits))
    return float(np.sqrt(np.sum(totals**2) * clusters / (clusters - 1)) / len(hits))


def median_error(values: np.ndarray, histories: np.ndarray) -> float:
    """The standard error of the median of `values`, with no assumption about their distribution.

    A 95% interval for the share below the median is carried through the sample's quantiles, and
    its width turned back into a standard error.
    """
    if not len(values):
        return np.nan
    median = np.median(values)
    spread = Z_95 * share_error((values < median) + (values == median) / 2, histories)
    if np.isnan(spread):
        return np.nan
    lower, upper = np.quantile(values, np.clip([0.5 - spread, 0.5 + spread], 0, 1))
    return float((upper - lower) / (2 * Z_95))
