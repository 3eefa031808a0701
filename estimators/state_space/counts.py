"""Tables of ages that are counts of as many fish as their sample size.

The log of a small count is biased, and a zero has none. Leaving zeros out would keep only the years
in which a rare age was found by luck, and so overstate the old fish of a heavily fished stock. A
few fish, the floor, are added to both the observed and the expected count before logs are taken.
Common ages are then lognormal, and the errors of rare ones are nearly linear. Each has its sampling
variance, and the sd that is estimated is the error beyond that.
"""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from estimators.at_age import in_all_years
from estimators.state_space.design import Counts
from estimators.state_space.series import CATCH, ByColumn, DataSeries, Deaths, logs_of, with_columns
from operating_models import AgeComposition, Observations, Stock

_LEAST_FISH = 0.5  # the smallest share of a count, in fish: under 1, since shares may be rounded
_TRACE = 1e-12  # the share of a sample that stands in for a zero


def counted(
    stock: Stock,
    all_series: list[DataSeries],
    data: Observations,
    deaths: Deaths,
    added_fish: float,
) -> tuple[ByColumn, Counts | None]:
    """Return the log observations that are fitted, with a floor added to any that are counts.

    Args:
        deaths: The numbers that each fleet killed, by year and age.
        added_fish: The floor, as a number of aged fish. With 0, nothing is treated as a count.

    Returns:
        The logs, which are NaN where nothing was observed, and the floors and sampling variances of
        the counts. The second is None if there are no counts.
    """
    logs = logs_of(stock, all_series, data, deaths)
    is_count = {sample.source: _is_count(sample) for sample in data.compositions}
    if not added_fish or not any(map(np.any, is_count.values())):
        return logs, None
    one_fish = {
        sample.source: _share_of_one_fish(stock, sample, is_count[sample.source])
        for sample in data.compositions
    }
    amounts = np.where(np.isnan(logs), 0.0, np.exp(logs))
    worth = _fish_worth(stock, all_series, amounts, deaths, one_fish)
    is_counted, floors = worth > 0, added_fish * worth
    totals = np.where(is_counted, amounts + floors, 1.0)
    # Poisson, at one more fish than was found, so that a zero is not taken as exact.
    variances = np.where(is_counted, amounts + worth, 0.0) * worth / totals**2
    return np.where(is_counted, np.log(totals), logs), Counts(worth, floors, variances)


def _is_count(sample: AgeComposition) -> Bool[np.ndarray, "*replicate"]:
    """Return whether a table of ages counts as many fish as its sample size.

    A table with an effective sample size is no count. It is recognised by having a share that would
    be less than half a fish.
    """
    if sample.sample_size is None:
        return np.array(False)
    amounts = np.asarray(sample.proportions)
    with np.errstate(divide="ignore", invalid="ignore"):
        fish = np.asarray(sample.sample_size)[..., None] * amounts / amounts.sum(-1, keepdims=True)
    is_finer = np.asarray(sample.observed)[..., None] & (fish > 0) & (fish < _LEAST_FISH)
    return np.asarray(~is_finer.any(axis=(-2, -1)))


def _share_of_one_fish(stock: Stock, sample: AgeComposition, is_count: np.ndarray) -> np.ndarray:
    """Return one over the number of fish counted, as `[..., year, 1]`. It is 0 without a count."""
    if sample.sample_size is None:
        return np.zeros((*sample.observed.shape[:-1], len(stock.years), 1))
    with np.errstate(divide="ignore"):
        shares = is_count[..., None] / np.asarray(sample.sample_size)
    return in_all_years(stock, sample, shares[..., None], 0.0)


def _fish_worth(
    stock: Stock,
    all_series: list[DataSeries],
    amounts: ByColumn,
    deaths: Deaths,
    one_fish: dict[str, np.ndarray],
) -> ByColumn:
    """Return the amount that one aged fish stands for, or 0 where the amounts are not counts.

    Args:
        one_fish: By fleet or survey, the share of its sample that one fish is.
    """
    tables = []
    for series, columns in with_columns(all_series):
        by_age = amounts[..., columns]
        worth = np.zeros((*by_age.shape[:-1], 1))
        if series.name == CATCH:
            # The mean over fleets, each of which counts as often as it catches fish.
            totals = deaths.sum(axis=-1)
            shares = np.concatenate([one_fish[name] for name in stock.fleet_names], axis=-1)
            with np.errstate(divide="ignore", invalid="ignore"):
                worth = np.sum(totals**2 * shares, -1, keepdims=True) / totals.sum(-1)[..., None]
        elif series.is_composed:
            worth = one_fish[series.name] * by_age.sum(axis=-1, keepdims=True)
        is_ever_found = (by_age > 0).any(axis=-2, keepdims=True)
        tables.append(np.where(np.isfinite(worth) & is_ever_found, worth, 0.0))
    return np.concatenate(tables, axis=-1)


def redrawn(generator: np.random.Generator, amounts: ByColumn, counts: Counts) -> ByColumn:
    """Return the amounts, with Poisson error in those that are counts."""
    is_counted = counts.worth > 0
    expected = np.where(is_counted, amounts / np.where(is_counted, counts.worth, 1.0), 0.0)
    return np.where(is_counted, counts.worth * generator.poisson(expected), amounts)


def without_zeros(data: Observations) -> Observations:
    """Return the data with a tiny amount in place of each zero in a count of aged fish.

    A self-test makes new data by multiplying the old, which would leave a zero as it is. An age
    that is never found keeps its zeros.
    """

    def filled(sample: AgeComposition) -> AgeComposition:
        amounts = np.asarray(sample.proportions)
        is_zero = (amounts == 0) & amounts.any(axis=0) & _is_count(sample)
        traces = _TRACE * amounts.sum(axis=1, keepdims=True)
        return eqx.tree_at(lambda old: old.proportions, sample, np.where(is_zero, traces, amounts))

    return dataclasses.replace(data, compositions=tuple(map(filled, data.compositions)))
