"""The data that an estimator is given, and the one way to hide those that it must not see.

This is the only place where operating models and estimators meet. Each series covers a fixed
window of years, with a mask for the years in it that have no data.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float

from operating_models.checks import InputError, Values, require_unique
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.observation.ages import AgeComposition
from operating_models.observation.given_values import alongside, floats
from operating_models.observation.index import Index
from operating_models.observation.outside_f import OutsideF
from operating_models.observation.records import Records, stacked_by_kind
from operating_models.stock import Stock

_FOR_EVER = 10_000  # a year later than any data
Kind = TypeVar("Kind", bound=Records)
Series = TypeVar("Series", Index, AgeComposition, Records)


class LastYears(NamedTuple):
    """The last year of each source of data that may be seen. Any of them can be traced.

    Attributes:
        catch: That of the catches, and of records that go with them, such as discards.
        others: That of every index and sample which is not named below.
        indices: By survey.
        samples: By fleet or survey, that of its ages and its other records.
    """

    catch: ArrayLike
    others: ArrayLike
    indices: Mapping[str, ArrayLike] = {}
    samples: Mapping[str, ArrayLike] = {}

    @classmethod
    def all(cls, year: ArrayLike) -> "LastYears":
        """Return the same last year for every source."""
        return cls(year, year)


class Observations(eqx.Module):
    """One data set, or several along a leading axis.

    Args:
        catch: `[year, fleet]` for all the stock's years, in each fleet's unit. Zero means that
            the fleet did not fish.
        catch_sd: Their known log-scale standard deviations, shaped like them or one number. If
            None, the estimator's applies.
        records: Every other kind of data, such as `Discards`. Each kind becomes one table.
        is_reported: False in the years whose catch has been masked, and so is not really zero.
    """

    catch: Float[Array, "*replicate year fleet"]
    indices: tuple[Index, ...]
    compositions: tuple[AgeComposition, ...]
    outside_f: OutsideF | None
    catch_sd: Float[Array, "*replicate year fleet"] | None
    records: tuple[Records, ...]
    is_reported: Bool[Array, "*replicate year"]

    def __init__(
        self,
        catch: Values,
        indices: Sequence[Index] = (),
        compositions: Sequence[AgeComposition] = (),
        outside_f: OutsideF | None = None,
        catch_sd: Values | None = None,
        records: Sequence[Records] = (),
        is_reported: Array | None = None,
    ) -> None:
        if isinstance(catch, pd.DataFrame):
            raise InputError(
                "catch must be an array in the stock's order of years and fleets; from a table, "
                "use table.loc[list(stock.years), list(stock.fleet_names)].to_numpy()"
            )
        self.catch, self.outside_f = floats(catch), outside_f
        self.catch_sd = alongside("catch_sd", catch_sd, self.catch != 0)
        self.indices, self.compositions = tuple(indices), tuple(compositions)
        self.records = stacked_by_kind(records)
        every_year = numpy_for(self.catch).ones(self.catch.shape[:-1], bool)
        self.is_reported = every_year if is_reported is None else is_reported
        require_unique("index", [index.survey for index in self.indices])
        require_unique("age composition", [ages.source for ages in self.compositions])

    def of_kind(self, kind: type[Kind]) -> Kind | None:
        """Return the table of one kind of records, or None if there are none."""
        return next((table for table in self.records if isinstance(table, kind)), None)

    def with_only(self, kinds: Sequence[type[Records]]) -> "Observations":
        """Return the data without any records but those of some kinds."""
        return with_fields(
            self, records=tuple(t for t in self.records if isinstance(t, tuple(kinds)))
        )

    def with_records(self, table: Records) -> "Observations":
        """Return the data with this table in place of the one of its kind."""
        records = (table if type(old) is type(table) else old for old in self.records)
        return with_fields(self, records=tuple(records))

    def masked(self, stock: Stock, last: LastYears) -> "Observations":
        """Return the data as they were known in some `last` years, with every shape unchanged.

        Later catches become zero. Later samples are masked, and their values are wiped, so that
        not even an estimator which ignores masks can learn from them. It serves retrospective
        peels, hindcasts and the lags of a closed loop, on one data set or a batch.
        """
        module = numpy_for(self, last)

        def known(series: Series, years: Sequence[int], last_year: ArrayLike) -> Series:
            """Return a series with its rows after `last_year` masked and wiped."""
            return _wiped(series, np.array(years, int) <= last_year, series.observed.ndim - 1)

        def known_records(table: Records) -> Records:
            """Return a table of records, each masked after its own source's last year."""
            if table.is_catch:
                return known(table, table.year, last.catch)
            ends = [last.samples.get(source, last.others) for source in table.sources]
            sources = np.array([table.sources.index(source) for source in table.source], int)
            return known(table, table.year, module.asarray(ends)[sources])

        is_reported, year_axis = np.array(stock.years) <= last.catch, self.catch.ndim - 2
        return with_fields(
            self,
            catch=_wiped(self.catch, is_reported, year_axis, blank=0.0),
            catch_sd=_wiped(self.catch_sd, is_reported, year_axis),
            is_reported=_wiped(self.is_reported, is_reported, year_axis),
            indices=tuple(
                known(index, index.years, last.indices.get(index.survey, last.others))
                for index in self.indices
            ),
            compositions=tuple(
                known(ages, ages.years, last.samples.get(ages.source, last.others))
                for ages in self.compositions
            ),
            records=tuple(map(known_records, self.records)),
        )

    def without(self, stock: Stock, sources: Sequence[str]) -> "Observations":
        """Return the data with every index and sample of some fleets and surveys masked."""
        never = dict.fromkeys(sources, stock.years[0] - 1)
        return self.masked(stock, LastYears(_FOR_EVER, _FOR_EVER, never, never))

    def cut_after(self, stock: Stock, last_year: int) -> "Observations":
        """Return the data for a shorter stock, without the rows of any year after `last_year`."""
        year_axis = self.catch.ndim - 2

        def first_rows(values: Array, first_year: int) -> Array:
            return values[(slice(None),) * year_axis + (slice(last_year + 1 - first_year),)]

        def shortened(every: Sequence[Index | AgeComposition]) -> tuple[object, ...]:
            return tuple(
                jax.tree.map(partial(first_rows, first_year=series.first_year), series)
                for series in every
                if series.first_year <= last_year
            )

        catch, catch_sd = jax.tree.map(
            partial(first_rows, first_year=stock.years[0]), (self.catch, self.catch_sd)
        )
        records = (table.among(np.array(table.year) <= last_year) for table in self.records)
        return with_fields(
            self,
            catch=catch,
            catch_sd=catch_sd,
            is_reported=first_rows(self.is_reported, stock.years[0]),
            indices=shortened(self.indices),
            compositions=shortened(self.compositions),
            records=tuple(table for table in records if table.year),
        )


Tree = TypeVar("Tree")


def _wiped(
    data: Tree, is_known: Bool[Array | np.ndarray, " row"], axis: int, blank: float = 1.0
) -> Tree:
    """Return `data` with false flags and `blank` numbers in the rows that are not known.

    The rows run along this `axis` of each of its arrays.
    """
    module = numpy_for(data, is_known)

    def wipe(values: Array) -> Array:
        shape = (1,) * axis + (-1,) + (1,) * (values.ndim - axis - 1)
        return module.where(is_known.reshape(shape), values, values.dtype != bool and blank)

    return jax.tree.map(wipe, data)
