"""Taking the last years from a data set by masking them, so that its shapes stay the same."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from operating_models import Observations, Stock


def peeled(
    stock: Stock, observations: Observations, last_year: int, *, keep_catch: bool = False
) -> Observations:
    """The data set with everything after `last_year` masked, and catches after it set to zero."""

    names = stock.fleet_names + stock.survey_names
    data = masked(observations, dict.fromkeys(names, last_year))
    fishing = keep_catch | (np.array(stock.years) <= last_year)
    return eqx.tree_at(lambda old: old.catch, data, np.where(fishing[:, None], data.catch, 0.0))


def masked(observations: Observations, last_years: Mapping[Any, int]) -> Observations:
    """With the index and the ages of each named fleet or survey masked after its last year."""

    def until(series: Any, name: str) -> Any:
        is_early = np.array(series.years) <= last_years.get(name, series.years[-1])
        return eqx.tree_at(lambda old: old.observed, series, np.asarray(series.observed) & is_early)

    return eqx.tree_at(
        lambda old: (old.indices, old.compositions),
        observations,
        (
            tuple(until(index, index.survey) for index in observations.indices),
            tuple(until(ages, ages.source) for ages in observations.compositions),
        ),
    )
