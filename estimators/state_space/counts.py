"""Tables of ages that are counts of as many fish as their sample size.

The log of a small count is biased, and a zero has none. Leaving zeros out would keep only the years
in which a rare age was found by luck, and so overstate the old fish of a heavily fished stock. A
few fish, the floor, are added to both the observed and the expected count before logs are taken.
Common ages are then lognormal, and the errors of rare ones are nearly linear. Each has its sampling
variance, and the sd that is estimated is the error beyond that.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from estimators.at_age import deaths_by_fleet, in_all_years
from estimators.state_space.design import Counts
from estimators.state_space.series import CATCH, Series, logs_of
from operating_models import AgeComposition, Observations, Stock

_LEAST_FISH = 0.5  # which allows for shares that were rounded
_TRACE = 1e-12


def counted(
    stock: Stock, series: list[Series], data: Observations, added_fish: float
) -> tuple[np.ndarray, Counts | None]:
    """The `[..., year, column]` logs that are fitted, and what makes any of them counts."""
    logs = logs_of(stock, series, data)
    if not added_fish or not any(np.any(_is_count(ages)) for ages in data.compositions):
        return logs, None
    amounts = np.where(np.isnan(logs), 0.0, np.exp(logs))
    worth = _fish_worth(stock, series, data, amounts)
    is_counted, floors = worth > 0, added_fish * worth
    totals = np.where(is_counted, amounts + floors, 1.0)
    # Poisson, at one more fish than was found, so that a zero is not taken as exact.
    variances = np.where(is_counted, amounts + worth, 0.0) * worth / totals**2
    return np.where(is_counted, np.log(totals), logs), Counts(worth, floors, variances)


def _is_count(ages: AgeComposition) -> Any:
    """An effective sample size is no count, which shows in shares of much less than one fish."""
    if ages.sample_size is None:
        return np.False_
    amounts = np.asarray(ages.proportions)
    with np.errstate(divide="ignore", invalid="ignore"):
        fish = np.asarray(ages.sample_size)[..., None] * amounts / amounts.sum(-1, keepdims=True)
    is_finer = np.asarray(ages.observed)[..., None] & (fish > 0) & (fish < _LEAST_FISH)
    return ~is_finer.any(axis=(-2, -1))


def redrawn(generator: np.random.Generator, amounts: np.ndarray, counts: Counts) -> np.ndarray:
    """With Poisson error in those that are counts."""
    is_counted = counts.worth > 0
    expected = np.where(is_counted, amounts / np.where(is_counted, counts.worth, 1.0), 0.0)
    return np.where(is_counted, counts.worth * generator.poisson(expected), amounts)


def without_zeros(data: Observations) -> Observations:
    """Each zero in a count becomes a trace, so that a factor can give it any value."""

    def filled(ages: AgeComposition) -> AgeComposition:
        amounts = np.asarray(ages.proportions)
        is_zero = (amounts == 0) & amounts.any(axis=0) & _is_count(ages)
        traces = _TRACE * amounts.sum(axis=1, keepdims=True)
        return eqx.tree_at(lambda old: old.proportions, ages, np.where(is_zero, traces, amounts))

    return dataclasses.replace(data, compositions=tuple(map(filled, data.compositions)))


def _fish_worth(stock: Stock, series: list[Series], data: Observations, amounts: Any) -> np.ndarray:
    """What one aged fish stands for among the `[..., year, column]` amounts. 0 if not counted."""
    samples = {ages.source: ages for ages in data.compositions}

    def share_of(source: str) -> np.ndarray:
        """`[..., year, 1]`: that of one fish in its sample."""
        if (ages := samples[source]).sample_size is None:
            return np.zeros((*data.catch.shape[:-1], 1))
        with np.errstate(divide="ignore"):
            shares = _is_count(ages)[..., None] / np.asarray(ages.sample_size)
        return in_all_years(stock, ages, shares[..., None], 0.0)

    parts = []
    own_amounts = np.split(amounts, np.cumsum([own.width for own in series])[:-1], axis=-1)
    for own, part in zip(series, own_amounts, strict=True):
        worth = np.zeros((*part.shape[:-1], 1))
        if own.name == CATCH:
            # Each fleet's fish count as often as it catches them.
            with np.errstate(divide="ignore", invalid="ignore"):
                totals = deaths_by_fleet(stock, data).sum(axis=-1)
                shares = np.concatenate([*map(share_of, stock.fleet_names)], axis=-1)
                worth = np.sum(totals**2 * shares, -1, keepdims=True) / totals.sum(-1)[..., None]
        elif own.is_composed:
            worth = share_of(own.name) * part.sum(axis=-1, keepdims=True)
        is_ever_found = (part > 0).any(axis=-2, keepdims=True)
        parts.append(np.where(np.isfinite(worth) & is_ever_found, worth, 0.0))
    return np.concatenate(parts, axis=-1)
