"""The monitoring that gave a stock's recorded data, to simulate more like them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from operating_models.assessed.stock_data import SamplingErrors, StockData
from operating_models.checks import InputError, naming
from operating_models.engine.batching import select
from operating_models.history import History
from operating_models.observation.error_patterns import IndexCorrelation, YearlyBias, root_of
from operating_models.observation.expected_data import (
    composition_window,
    expected_at_age,
    expected_index,
)
from operating_models.observation.monitoring import AgeSampling, IndexSampling, Monitoring
from operating_models.observation.observations import effective_size
from operating_models.stock import Stock

_RECENT_GAPS = 5  # between samples, which show how often a series is now taken


def recorded_monitoring(data: StockData, errors: SamplingErrors) -> tuple[Monitoring, list[str]]:
    """Each series in its own years, and the names of those left out since their error is unknown.

    A series has the error that the assessment found, or else the one that its data state.
    """
    indices, compositions, unknown = [], [], []
    for index in filter(_has_values, data.indices):
        years, calendar = _calendar(index, data.stock.years[-1])
        calendar["catchability"] = errors.catchability.get(index.survey, 1.0)
        calendar["power"] = errors.powers.get(index.survey, 1.0)
        calendar["bias"] = _varying_catchability(data.stock, errors, index.survey)
        if (sd := errors.index_sd.get(index.survey)) is not None:
            indices.append(IndexSampling(index.survey, years, sd, **calendar))
        elif index.sd is not None:
            extra = errors.extra_sd.get(index.survey, 0.0)
            stated = np.hypot(_within(index, index.sd, years), extra)
            indices.append(IndexSampling(index.survey, years, stated, known_sd=True, **calendar))
        else:
            unknown.append(f"index {index.survey!r}")
    for ages in filter(_has_values, data.compositions):
        years, calendar = _calendar(ages, data.stock.years[-1])
        window = ages.source, years, ages.ages
        if (matrix := errors.ages_correlations.get(ages.source)) is not None:
            calendar["root"] = root_of(matrix, len(ages.ages))
        if (sds := errors.ages_sd.get(ages.source)) is not None:
            calendar["bias"] = _misreporting(data.stock, errors, ages.ages)
            compositions.append(AgeSampling(*window, sd=sds, **calendar))
        elif (variance := errors.ages_variance.get(ages.source)) is not None:
            compositions.append(AgeSampling(*window, variance, **calendar))
        elif ages.sample_size is not None:
            dispersion = errors.ages_dispersion.get(ages.source)
            sizes = effective_size(_within(ages, ages.sample_size, years), dispersion)
            compositions.append(AgeSampling(*window, sample_size=sizes, **calendar))
        else:
            unknown.append(f"the ages of {ages.source!r}")
    sampled = {ages.source for ages in data.compositions}
    compositions += [own for own in _stated_samples(data) if own.source not in sampled]
    correlations = [
        IndexCorrelation(list(rows), list(rows.values()))
        for rows in errors.index_correlations.values()
    ]
    return Monitoring(indices, compositions, errors.catch_sd, None, correlations), unknown


def _varying_catchability(stock: Stock, errors: SamplingErrors, survey: str) -> YearlyBias | None:
    if (multipliers := errors.catchability_by_year.get(survey)) is None:
        return None
    if len(multipliers) != len(stock.years):
        raise InputError(f"catchability_by_year of {survey!r} needs a value for each year")
    step_sd = errors.catchability_walk.get(survey, 0.0)
    return YearlyBias(np.array(multipliers), stock.years[0], step_sd)


def _misreporting(stock: Stock, errors: SamplingErrors, ages: range) -> YearlyBias | None:
    """The recorded catch at these ages over the true. They are the same after the stock's years."""
    if not errors.catch_multipliers:
        return None
    if any(len(row) != len(stock.ages) for row in errors.catch_multipliers.values()):
        raise InputError("catch_multipliers needs a value for each age")
    years, same = range(stock.years[0], stock.years.stop + 1), [1.0] * len(stock.ages)
    multipliers = np.array([errors.catch_multipliers.get(str(year), same) for year in years])
    return YearlyBias(1 / multipliers[:, np.isin(stock.ages, ages)], years[0])


def _stated_samples(data: StockData) -> Iterator[AgeSampling]:
    """Those whose years and sizes are known, although their proportions are not."""
    if (table := data.tables.get("age_samples")) is None:
        return
    for source, rows in table[table.year.isin(data.stock.years)].groupby("source", sort=False):
        sizes = rows.groupby("year").sample_size.sum()
        years, calendar = _calendar_of(sizes.index.tolist(), data.stock.years[-1])
        ages = range(int(rows.first_age.max()), int(rows.last_age.min()) + 1)
        with naming(data.stock.name, "tables.age_samples"):
            composition_window(data.stock, str(source), years, ages)
        filled = sizes.reindex(years, fill_value=sizes.median()).to_numpy()
        yield AgeSampling(str(source), years, ages, sample_size=filled, **calendar)


def scatter_about(data: StockData, histories: History) -> SamplingErrors:
    """The errors that the data do not state, from their residuals about a batch of histories."""
    errors, stock = SamplingErrors(), data.stock
    every = [select(histories, number) for number in range(len(histories.ssb))]

    def spread(observed: Any, expected: list[Any], axes: Any) -> Any:
        """Of the logs, each about its mean along any `axes`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.ma.masked_invalid(np.log(observed / np.array(expected)))
        for axis in axes:
            gaps = gaps - gaps.mean(axis=axis, keepdims=True)
        return np.sqrt((gaps**2).mean(axis=(0, 1)))

    for index in (own for own in data.indices if own.sd is None and own.observed.sum() > 2):
        seen = [expected_index(stock, own, index.survey, index.years) for own in every]
        values = np.where(index.observed, index.values, np.nan)
        errors.index_sd[index.survey] = float(spread(values, seen, [1]))
    for ages in filter(_has_values, data.compositions):
        seen = [expected_at_age(stock, own, ages.source, ages.years, ages.ages) for own in every]
        shares = np.where(ages.observed[:, None], ages.proportions, np.nan)
        if ages.source not in stock.fleet_names:
            errors.ages_variance[ages.source] = float(np.mean(spread(shares, seen, [1, 2]) ** 2))
            continue
        fleet: Any = stock.gear(ages.source)
        rows, columns = composition_window(stock, ages.source, ages.years, ages.ages)
        worth = fleet.weight[rows, 0, columns] if fleet.catch_unit == "weight" else 1.0
        catch = data.catch[ages.source].to_numpy()[rows, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            caught = catch * shares / np.sum(shares * worth, axis=1, keepdims=True)
        errors.ages_sd[ages.source] = spread(caught, seen, []).filled(0.0).tolist()
    return errors


def usual_interval(sampled: Any, last_year: int) -> int:
    """The years between a series' recent samples, or 0 if it has ended by `last_year`.

    One missed sample does not end it, but two do. A single sample is not a series.
    """
    if len(sampled) < 2:
        return 0
    gaps = np.sort(np.diff(sampled)[-_RECENT_GAPS:])
    every = int(gaps[(len(gaps) - 1) // 2])
    return every if last_year - sampled[-1] < 2 * every else 0


def _has_values(series: Any) -> bool:
    return bool(np.any(series.observed))


def _calendar(series: Any, last_year: int) -> tuple[range, dict[str, Any]]:
    return _calendar_of(np.array(series.years)[series.observed].tolist(), last_year)


def _calendar_of(sampled: list[int], last_year: int) -> tuple[range, dict[str, Any]]:
    years = range(sampled[0], sampled[-1] + 1)
    missing = [year for year in years if year not in sampled]
    return years, {"missing": missing, "every": usual_interval(sampled, last_year)}


def _within(series: Any, values: Any, years: range) -> np.ndarray:
    """One for each of `years`. Those without a sample get the median, which is never used."""
    values = np.broadcast_to(values, series.observed.shape)
    filled = np.where(series.observed, values, np.median(values[series.observed]))
    return filled[np.isin(series.years, years)]
