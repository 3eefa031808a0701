"""The highest yearly mean of some values, such as ICES's risk 3, from few replicates or many.

The highest of many noisy means is too high, and more so with fewer replicates. ICES takes it from
1,000. With fewer, this gives what 1,000 would on average, by mixing in an estimate that does not
have that bias: each replicate's value in the year that the other replicates find worst.
"""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

ICES_REPLICATES = 1000
_RESAMPLES = 200


def worst_year(by_year: ArrayLike) -> Float[np.ndarray, " replicate"]:
    """Return a value for each replicate, whose mean estimates the worst year's mean.

    `by_year` is `[replicate, year]`. Values that have no axis of years pass as they are.
    """
    if (values := np.asanyarray(by_year)).ndim == 1:
        return values
    highest = values[:, values.mean(axis=0).argmax()].copy()  # so that the rest can be freed
    if not 1 < len(values) < ICES_REPLICATES or not np.isfinite(values).all():
        return highest
    # The bias falls with the square root of the replicates.
    weight_of_highest = np.sqrt(len(values) / ICES_REPLICATES)
    mixed = highest + (1 - weight_of_highest) * (_in_the_worst_year_of_others(values) - highest)
    average = values.mean(axis=1)  # the worst year cannot be below the mean of all years
    return mixed if mixed.mean() >= average.mean() else average


def _in_the_worst_year_of_others(values: np.ndarray) -> Float[np.ndarray, " replicate"]:
    """Return each replicate's mean over the worst years of bootstrap samples that leave it out."""
    counts = np.random.default_rng(0).poisson(1.0, (len(values), _RESAMPLES)).T
    counts = counts[counts.any(axis=1)]
    totals = counts @ values
    is_worst = np.isclose(totals, totals.max(axis=1, keepdims=True), rtol=1e-9, atol=0)
    # `[replicate, year]`: how often each year is the worst in the samples without that replicate.
    votes = (counts == 0).T @ (is_worst / is_worst.sum(axis=1, keepdims=True))
    return np.sum(votes * values, axis=1) / votes.sum(axis=1)
