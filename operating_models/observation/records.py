"""What every further kind of data has: one table, with a row for each sample.

To add a kind, subclass `Records` for its table and `RecordSampling` for its simulation. Studies,
peels, lags and closed loops then carry it to any estimator that looks for it.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from operating_models.checks import InputError, position_of
from operating_models.dynamics.interface import Year
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.observation.ages import AgeComposition
from operating_models.observation.index import Index
from operating_models.observation.sampling import Sampling
from operating_models.observation.windows import window
from operating_models.stock import Stock, span


class FittedSeries(NamedTuple):
    """Some records in the form of an index or of ages, with what a fit expects of them."""

    name: str
    data: Index | AgeComposition
    expected: np.ndarray


class Records(eqx.Module):
    """All the samples of one kind of data.

    A subclass adds its values as arrays with an axis of records, after any of replicates. It adds
    any more labels, such as a sex or a range of lengths, as static tuples with one for each record.

    Attributes:
        year: That of each record.
        source: The fleet or survey of each.
        observed: Whether each has data. The values of the others mean nothing.
        label: What messages call this kind of data.
        is_catch: It is a part of the catch statistics, so is known whenever the catch is.
    """

    year: tuple[int, ...] = eqx.field(static=True)
    source: tuple[str, ...] = eqx.field(static=True)
    observed: Bool[Array, "*replicate record"]

    label: ClassVar[str] = "records"
    is_catch: ClassVar[bool] = False

    @classmethod
    def stacked(cls, tables: Sequence[Self]) -> Self:
        """Return one table with the records of all those given, each of one data set."""
        module, fields = numpy_for(tables), {}
        for field in dataclasses.fields(cls):
            columns = [vars(table)[field.name] for table in tables]
            is_label = field.metadata.get("static")
            fields[field.name] = sum(columns, ()) if is_label else module.concatenate(columns)
        return with_fields(tables[0], **fields)

    def among(self, is_kept: Bool[Array | np.ndarray, " record"]) -> Self:
        """Return the table with only the records that are flagged."""
        return self.at_rows(np.flatnonzero(is_kept))

    def at_rows(self, rows: np.ndarray) -> Self:
        """Return the table with the records at these positions, in that order."""
        axis, fields = self.observed.ndim - 1, {}
        for field in dataclasses.fields(self):
            column = vars(self)[field.name]
            is_label = field.metadata.get("static")
            fields[field.name] = (
                tuple(column[row] for row in rows) if is_label else column.take(rows, axis)
            )
        return with_fields(self, **fields)

    def in_cells(self, stock: Stock, values: Array) -> Array:
        """Return the observed `values` of fleets' records as `[year, fleet]`, with zero elsewhere.

        Any axis of replicates stays first, and any further axis, such as age, last.
        """
        module, axis = numpy_for(self, values), self.observed.ndim - 1
        is_observed = self.observed.reshape(self.observed.shape + (1,) * (values.ndim - axis - 1))
        blank = module.zeros_like(values.take(np.zeros(1, int), axis))
        padded = module.concatenate([module.where(is_observed, values, blank), blank], axis)
        places = np.full((len(stock.years), len(stock.fleets)), len(self.year))
        places[self.cells(stock)] = np.arange(len(self.year))
        return padded.take(places, axis)

    @property
    def sources(self) -> tuple[str, ...]:
        """The fleets and surveys that have records, each named once."""
        return tuple(dict.fromkeys(self.source))

    def cells(self, stock: Stock) -> tuple[np.ndarray, np.ndarray]:
        """Return two arrays with each record's place in a `[year, fleet]` array.

        Years are negative positions, counted back from the stock's last.
        """
        fleets = [stock.fleet_names.index(source) for source in self.source]
        return np.array(self.year, int) - stock.years.stop, np.array(fleets, int)

    def sum_by_source(self, values: Array) -> Array:
        """Add up values, one for each record, into a total for each of the `sources`."""
        return (np.array(self.sources)[:, None] == np.array(self.source)[None]).astype(
            float
        ) @ values

    def check(self, stock: Stock) -> None:
        """Refuse years or sources that `stock` does not have. No values are read."""
        for source in self.sources:
            position_of(f"source of {self.label}:", source, stock.fleet_names + stock.survey_names)
        if outside := set(self.year) - set(stock.years):
            raise InputError(f"{self.label}: {min(outside)} is outside {span(stock.years)}")
        if any(
            leaf.shape[: self.observed.ndim] != self.observed.shape
            for leaf in jax.tree.leaves(self)
        ):
            raise InputError(f"{self.label}: each array needs a value for each record")

    def samplings(self, stock: Stock) -> list["RecordSampling"]:
        """Return the sampling that would simulate more data like these, for each source.

        By default there is none, so studies of a real stock do not simulate this kind.
        """
        return []

    def fitted_series(self, stock: Stock, record: Year) -> list[FittedSeries]:
        """Return the series from which to work out a fit's residuals."""
        return []


class RecordSampling(Sampling):
    """How one source's records of some kind are collected.

    Attributes:
        label: What messages call this kind of data.
    """

    source: str = eqx.field(static=True)

    label: ClassVar[str] = "records"

    @abc.abstractmethod
    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> Records:
        """Return one simulated table, with a record for each of its years."""

    def check(self, stock: Stock) -> None:
        """Refuse a source or years that `stock` does not have."""
        names = stock.fleet_names + stock.survey_names
        position_of(f"source of {self.label}:", self.source, names)
        window(f"{self.label} of {self.source!r}: years", self.years, stock.years)

    @property
    def sources(self) -> tuple[str, ...]:
        """Its source, in the form in which a table of `Records` gives its own."""
        return (self.source,)

    @property
    def labels(self) -> tuple[tuple[int, ...], tuple[str, ...]]:
        """The `year` and the `source` of each record that it draws."""
        return tuple(self.years), (self.source,) * len(self.years)


def stacked_by_kind(tables: Sequence[Records]) -> tuple[Records, ...]:
    """Return one table for each kind that has any records, in the order in which they come."""
    kinds: dict[type[Records], list[Records]] = {}
    for table in tables:
        if table.year:
            kinds.setdefault(type(table), []).append(table)
    return tuple(
        alike[0] if len(alike) == 1 else kind.stacked(alike) for kind, alike in kinds.items()
    )
