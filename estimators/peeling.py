"""Taking the last years from a data set by masking them, so that its shapes stay the same."""

from typing import Any

import equinox as eqx
import numpy as np

from operating_models import Observations, Stock


def peeled(
    stock: Stock, observations: Observations, last_year: int, *, keep_catch: bool = False
) -> Observations:
    """The data set with everything after `last_year` masked, and catches after it set to zero."""

    def masked(series: Any) -> Any:
        kept = np.asarray(series.observed) & (np.array(series.years) <= last_year)
        return eqx.tree_at(lambda old: old.observed, series, kept)

    fishing = keep_catch | (np.array(stock.years) <= last_year)
    return eqx.tree_at(
        lambda old: (old.catch, old.indices, old.compositions),
        observations,
        (
            np.where(fishing[:, None], observations.catch, 0.0),
            *(
                tuple(map(masked, group))
                for group in (observations.indices, observations.compositions)
            ),
        ),
    )
