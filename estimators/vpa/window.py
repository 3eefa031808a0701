"""A VPA ends with its catches, so it keeps its shape by moving a window over the years."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

from estimators.vpa.assumptions import VpaAssumptions
from operating_models import AgeComposition, Index, Observations, Records
from operating_models.engine.copying import with_fields

_Series = TypeVar("_Series", Index, AgeComposition)


def moving_window(
    estimator: VpaAssumptions, data: Observations, first_end: int, shift: int
) -> tuple[VpaAssumptions, Observations]:
    """Return the estimator and a batch of data for an assessment `shift` years after the first.

    The first assessment of the closed loop ended in `first_end`. The window drops as many early
    years as it gains, and keeps the first assessment's labels for its years, so that the fit need
    not be compiled again.
    """
    stock = estimator.stock
    labels = range(estimator.years_of(data)[0], first_end + 1)
    years = range(labels.start + shift, labels.stop + shift)
    rows = np.array(years) - stock.years[0]
    moved = jax.tree.unflatten(
        jax.tree.structure(stock.between(labels)), jax.tree.leaves(stock.between(years))
    )

    def inside(series: _Series) -> _Series:
        """Return an index or a composition over the window, masked where it has no such year."""
        positions = np.array(years) - series.first_year
        cut = jax.tree.map(lambda table: table[:, positions.clip(0, table.shape[1] - 1)], series)
        observed = cut.observed & np.isin(years, series.years)
        return dataclasses.replace(cut, first_year=labels[0], observed=observed)

    def records_inside(table: Records) -> Records:
        """Return a record for each source and year of the window, masked where it had none."""
        places = {cell: row for row, cell in enumerate(zip(table.source, table.year, strict=True))}
        cells = [(source, year) for source in table.sources for year in years]
        cut = table.at_rows(np.array([places.get(cell, 0) for cell in cells]))
        return with_fields(
            cut,
            year=tuple(labels) * len(table.sources),
            source=tuple(source for source, _ in cells),
            observed=cut.observed & np.array([cell in places for cell in cells]),
        )

    discards = [table for table in data.records if isinstance(table, estimator.reads)]
    return (
        eqx.tree_at(
            lambda old: (old.stock, old.f_ratio), estimator, (moved, estimator.f_ratio[rows])
        ),
        Observations(
            data.catch[:, rows],
            [*map(inside, data.indices)],
            [*map(inside, data.compositions)],
            records=[*map(records_inside, discards)],
        ),
    )
