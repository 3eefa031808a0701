"""A VPA ends with its catches, so it keeps its shape by moving a window over the years."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from estimators.vpa.assumptions import Assumptions
from operating_models import Observations


def moving_window(
    estimator: Assumptions, data: Observations, last_year: int, shift: int
) -> tuple[Assumptions, Observations]:
    """A batch's years up to `last_year + shift`, under the labels of those up to `last_year`."""
    stock = estimator.stock
    labels = range(estimator.years_of(data)[0], last_year + 1)
    years = range(labels.start + shift, labels.stop + shift)
    rows = np.array(years) - stock.years[0]
    moved = jax.tree.unflatten(
        jax.tree.structure(stock.between(labels)), jax.tree.leaves(stock.between(years))
    )

    def inside(series: Any) -> Any:
        positions = np.array(years) - series.first_year
        cut = jax.tree.map(lambda part: part[:, positions.clip(0, part.shape[1] - 1)], series)
        observed = cut.observed & np.isin(years, series.years)
        return dataclasses.replace(cut, first_year=labels[0], observed=observed)

    return (
        eqx.tree_at(
            lambda old: (old.stock, old.f_ratio), estimator, (moved, estimator.f_ratio[rows])
        ),
        Observations(
            data.catch[:, rows], [*map(inside, data.indices)], [*map(inside, data.compositions)]
        ),
    )
