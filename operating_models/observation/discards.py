"""Dead discards that are recorded apart from a fleet's catch: their totals, and their ages."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from operating_models.checks import InputError, Values, is_traced, position_of
from operating_models.dynamics.interface import Year
from operating_models.engine.compiling import numpy_for
from operating_models.engine.randomness import process_key, yearly_multinomials, yearly_normals
from operating_models.observation.ages import AgeComposition
from operating_models.observation.index import Index
from operating_models.observation.records import FittedSeries, Records, RecordSampling
from operating_models.observation.sampling import Calendar, checked_by_year
from operating_models.observation.windows import rows_of
from operating_models.stock import Stock

# A record states an error above zero. This is the one that it states when it has none.
_LEAST_SD = 0.02


class Discards(Records):
    """Each year's dead discards by a fleet, with lognormal error.

    Attributes:
        amount: In the fleet's unit of catch.
        sd: Its log-scale standard deviation.
        is_counted: Flags the ages that it counts, for a fleet that reports only some.
    """

    amount: Float[Array, "*replicate record"]
    sd: Float[Array, "*replicate record"]
    is_counted: Bool[Array, "*replicate record age"]

    label = "discards"
    is_catch = True

    def check(self, stock: Stock) -> None:
        super().check(stock)
        for source in self.sources:
            check_discarding(stock, source)

    def expected(self, stock: Stock, record: Year) -> Float[Array, " record"]:
        """Return the true dead discards of each record."""
        at_age = dead_discards_in_unit(stock, record)[self.cells(stock)]
        return (at_age * self.is_counted.astype(float)).sum(axis=1)

    def samplings(self, stock: Stock) -> list[RecordSampling]:
        return [
            DiscardSampling(
                source, calendar.years, sds, missing=calendar.missing, every=calendar.every
            )
            for source, calendar, sds in _as_sampled(self, self.sd, stock)
        ]

    def fitted_series(self, stock: Stock, record: Year) -> list[FittedSeries]:
        expected, series = np.asarray(self.expected(stock, record)), []
        for source in self.sources:
            is_used = np.asarray(self.observed) & (expected > 0)
            values = (is_used, self.amount, self.sd, expected)
            used, amount, sd, fitted = (_in_all_years(self, source, v, stock) for v in values)
            index = Index(source, stock.years[0], amount, used, sd)
            series.append(FittedSeries(f"discards {source}", index, fitted))
        return series


class DiscardAges(Records):
    """The ages of a fleet's dead discards, as a multinomial sample.

    Attributes:
        proportions: At each of the stock's ages. Only the ratios within a record matter.
        sample_size: The effective number of fish aged.
    """

    proportions: Float[Array, "*replicate record age"]
    sample_size: Float[Array, "*replicate record"]

    label = "discard ages"

    def check(self, stock: Stock) -> None:
        super().check(stock)
        for source in self.sources:
            check_discarding(stock, source)
        if self.proportions.shape[-1] != len(stock.ages):
            raise InputError("discard ages: needs a proportion for each of the stock's ages")

    def expected(self, stock: Stock, record: Year) -> Float[Array, "record age"]:
        """Return the true numbers at age that each record samples."""
        return record.dead_discards_at_age.sum(axis=2)[self.cells(stock)]

    def samplings(self, stock: Stock) -> list[RecordSampling]:
        return [
            DiscardAgeSampling(
                source, calendar.years, sizes, missing=calendar.missing, every=calendar.every
            )
            for source, calendar, sizes in _as_sampled(self, self.sample_size, stock)
        ]

    def fitted_series(self, stock: Stock, record: Year) -> list[FittedSeries]:
        expected, series = np.asarray(self.expected(stock, record)), []
        for source in self.sources:
            is_used = np.asarray(self.observed) & expected.any(axis=1)
            values = (is_used, self.proportions, self.sample_size, expected)
            used, shares, size, fitted = (_in_all_years(self, source, v, stock) for v in values)
            ages = AgeComposition(source, stock.years[0], stock.ages[0], shares, used, size)
            series.append(FittedSeries(f"discard ages {source}", ages, fitted))
        return series


class DiscardSampling(RecordSampling):
    """A fleet's dead discards, in its unit of catch, with lognormal error of log-scale `sd`.

    Args:
        sd: One number, or one for each year. The data come with it.
        missing: As for `IndexSampling`, and so is `every`.
    """

    sd: Float[Array, "*year"]

    label = Discards.label
    yearly_fields = ("sd",)

    def __init__(
        self,
        source: str,
        years: range,
        sd: Values,
        *,
        missing: Sequence[int] = (),
        every: int | None = None,
    ) -> None:
        name = f"{self.label} of {source!r}"
        self.source, self.calendar = source, Calendar(years, missing, every, name)
        self.sd = checked_by_year(f"{name}: sd", sd, years, at_least=0)

    def check(self, stock: Stock) -> None:
        super().check(stock)
        check_discarding(stock, self.source)

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> Discards:
        rows, fleet = rows_of("years", self.years, stock), stock.fleet_names.index(self.source)
        at_age = dead_discards_in_unit(stock, record)[rows, fleet]
        true = at_age.sum(axis=1)
        normals = yearly_normals(process_key(key, f"discards {self.source}"), self.years)
        stated_sd = jnp.broadcast_to(jnp.where(self.sd > 0, self.sd, _LEAST_SD), true.shape)
        observed, amount = (true != 0) & self.is_sampled, true * jnp.exp(self.sd * normals)
        return Discards(*self.labels, observed, amount, stated_sd, jnp.ones(at_age.shape, bool))


class DiscardAgeSampling(RecordSampling):
    """The ages of so many of a fleet's dead discards.

    Args:
        sample_size: One number, or one for each year.
        missing: As for `IndexSampling`, and so is `every`.
    """

    sample_size: Float[Array, "*year"]

    label = DiscardAges.label
    yearly_fields = ("sample_size",)

    def __init__(
        self,
        source: str,
        years: range,
        sample_size: Values,
        *,
        missing: Sequence[int] = (),
        every: int | None = None,
    ) -> None:
        name = f"{self.label} of {source!r}"
        self.source, self.calendar = source, Calendar(years, missing, every, name)
        self.sample_size = checked_by_year(f"{name}: sample_size", sample_size, years, above=0)

    def check(self, stock: Stock) -> None:
        super().check(stock)
        check_discarding(stock, self.source)

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> DiscardAges:
        rows, fleet = rows_of("years", self.years, stock), stock.fleet_names.index(self.source)
        true = record.dead_discards_at_age[rows, fleet].sum(axis=1)
        key = process_key(key, f"discard ages {self.source}")
        sample = yearly_multinomials(key, self.years, self.sample_size, true)
        total = sample.sum(axis=1)
        proportions = sample / jnp.where(total == 0, 1.0, total)[:, None]
        sizes = jnp.broadcast_to(self.sample_size, total.shape)
        return DiscardAges(*self.labels, (total != 0) & self.is_sampled, proportions, sizes)


def dead_discards_in_unit(stock: Stock, record: Year) -> Float[Array, "year fleet age"]:
    """Return each fleet's dead discards at age, in its own unit of catch."""
    units = discard_units(stock)[-len(record.ssb) :]
    return numpy_for(stock, record).sum(record.dead_discards_at_age * units, axis=2)


def discard_units(stock: Stock) -> Float[Array, "year fleet group age"]:
    """Return what one discarded fish counts for, in each fleet's unit of catch."""
    worth = [
        fleet.discard_weight if fleet.catch_unit == "weight" else np.ones(stock.weight.shape)
        for fleet in stock.fleets
    ]
    return numpy_for(stock).stack(worth, axis=1)


def check_discarding(stock: Stock, source: str) -> None:
    """Refuse data on the discards of a fleet that has none apart from its recorded catch."""
    fleet = stock.fleets[position_of("fleet with discards:", source, stock.fleet_names)]
    if fleet.records_all_deaths:
        raise InputError(f"discards: the recorded catch of {source!r} already includes them")
    if not is_traced(fleet) and not np.any((fleet.retention < 1) & (fleet.discard_mortality > 0)):
        raise InputError(
            f"discards: the retention and discard_mortality of {source!r} leave no dead discards"
        )


def _in_all_years(
    table: Records, source: str, values: Array | np.ndarray, stock: Stock
) -> np.ndarray:
    """Return one source's values in each of the stock's years, with zero where it has none."""
    is_its = np.array(table.source) == source
    spread = np.zeros((len(stock.years), *values.shape[1:]), values.dtype)
    spread[table.cells(stock)[0][is_its]] = np.asarray(values)[is_its]
    return spread


def _as_sampled(
    table: Records, errors: Array, stock: Stock
) -> list[tuple[str, Calendar, np.ndarray]]:
    """Describe how each source of a table was sampled, so that more data can be simulated.

    Returns:
        For each source with data: its name, its calendar, and its sd or sample size from `errors`
        in each year of that calendar. A year without a sample has the median, which is never used.
    """
    series = []
    for source in table.sources:
        has_data: Bool[np.ndarray, " year"] = _in_all_years(table, source, table.observed, stock)
        if has_data.any():
            calendar = Calendar.of_samples(
                np.array(stock.years)[has_data].tolist(), stock.years[-1]
            )
            yearly = _in_all_years(table, source, errors, stock)
            yearly = np.where(has_data, yearly, np.median(yearly[has_data]))
            series.append((source, calendar, yearly[np.isin(stock.years, calendar.years)]))
    return series
