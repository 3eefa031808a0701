"""The monitoring that gave a stock's recorded data, to simulate more like them."""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from operating_models.assessed.stock_data import SamplingErrors, StockData
from operating_models.checks import InputError, naming
from operating_models.engine.batching import select
from operating_models.history import History
from operating_models.observation.ages import (
    AgeComposition,
    AgeSampling,
    composition_window,
    effective_size,
    expected_at_age,
)
from operating_models.observation.error_patterns import IndexCorrelation, YearlyBias, root_of
from operating_models.observation.index import Index, IndexSampling, expected_index
from operating_models.observation.monitoring import Monitoring
from operating_models.observation.sampling import Calendar
from operating_models.stock import Stock


def recorded_monitoring(data: StockData, errors: SamplingErrors) -> tuple[Monitoring, list[str]]:
    """Return the sampling of each recorded series, and the names of those whose error is unknown.

    A series has the error that the assessment found, or else the one that its data state. One with
    neither is left out.
    """
    stock = data.stock
    indices = {
        f"index {index.survey!r}": _index_sampling(stock, index, errors)
        for index in data.indices
        if index.observed.any()
    }
    compositions = {
        f"the ages of {ages.source!r}": _age_sampling(stock, ages, errors)
        for ages in data.compositions
        if ages.observed.any()
    }
    unknown = [name for name, sampling in (indices | compositions).items() if sampling is None]
    has_ages = {ages.source for ages in data.compositions}
    stated = [sampling for sampling in _stated_samples(data) if sampling.source not in has_ages]
    monitoring = Monitoring(
        [*filter(None, indices.values())],
        [*filter(None, compositions.values()), *stated],
        errors.catch_sd,
        correlations=[
            IndexCorrelation(list(rows), list(rows.values()))
            for rows in errors.index_correlations.values()
        ],
        records=[s for table in data.observations.records for s in table.samplings(stock)],
    )
    return monitoring, unknown


def _index_sampling(stock: Stock, index: Index, errors: SamplingErrors) -> IndexSampling | None:
    """Return how an index was sampled, or None if neither the fit nor the data give its sd."""
    calendar, survey = _calendar(index, stock), index.survey
    sd: float | np.ndarray | None = errors.index_sd.get(survey)
    is_stated = sd is None
    if sd is None:
        if index.sd is None:
            return None
        sd = np.hypot(_by_year(index, index.sd, calendar), errors.extra_sd.get(survey, 0.0))
    return IndexSampling(
        survey,
        calendar.years,
        sd,
        missing=calendar.missing,
        every=calendar.every,
        known_sd=is_stated,
        catchability=errors.catchability.get(survey, 1.0),
        power=errors.powers.get(survey, 1.0),
        bias=_varying_catchability(stock, errors, survey),
    )


def _age_sampling(stock: Stock, ages: AgeComposition, errors: SamplingErrors) -> AgeSampling | None:
    """Return how a source's ages were sampled, or None if their error is unknown."""
    calendar, source = _calendar(ages, stock), ages.source
    correlation = errors.ages_correlations.get(source)
    sampling = functools.partial(
        AgeSampling,
        source,
        calendar.years,
        ages.ages,
        missing=calendar.missing,
        every=calendar.every,
        root=None if correlation is None else root_of(correlation, len(ages.ages)),
    )
    if source in errors.ages_sd:
        return sampling(sd=errors.ages_sd[source], bias=_misreporting(stock, errors, ages.ages))
    if source in errors.ages_variance:
        return sampling(variance=errors.ages_variance[source])
    if ages.sample_size is None:
        return None
    sizes = _by_year(ages, ages.sample_size, calendar)
    return sampling(sample_size=effective_size(sizes, errors.ages_dispersion.get(source)))


def _varying_catchability(stock: Stock, errors: SamplingErrors, survey: str) -> YearlyBias | None:
    """Return a survey's yearly multipliers of catchability, or None if it is constant."""
    if (multipliers := errors.catchability_by_year.get(survey)) is None:
        return None
    if len(multipliers) != len(stock.years):
        raise InputError(f"catchability_by_year of {survey!r} needs a value for each year")
    step_sd = errors.catchability_walk.get(survey, 0.0)
    return YearlyBias(np.array(multipliers), stock.years[0], step_sd)


def _misreporting(stock: Stock, errors: SamplingErrors, ages: range) -> YearlyBias | None:
    """Return by year the recorded catch at these ages over the true, or None if they are the same.

    The ratio is 1 after the stock's years.
    """
    if not errors.catch_multipliers:
        return None
    if any(len(row) != len(stock.ages) for row in errors.catch_multipliers.values()):
        raise InputError("catch_multipliers needs a value for each age")
    years, same = range(stock.years[0], stock.years.stop + 1), [1.0] * len(stock.ages)
    multipliers = np.array([errors.catch_multipliers.get(str(year), same) for year in years])
    return YearlyBias(1 / multipliers[:, np.isin(stock.ages, ages)], years[0])


def _stated_samples(data: StockData) -> Iterator[AgeSampling]:
    """Yield the samples of ages whose years and sizes are known, but whose proportions are not."""
    if (table := data.tables.get("age_samples")) is None:
        return
    for source, rows in table[table.year.isin(data.stock.years)].groupby("source", sort=False):
        sizes = rows.groupby("year").sample_size.sum()
        calendar = Calendar.of_samples(sizes.index.tolist(), data.stock.years[-1])
        years, ages = calendar.years, range(int(rows.first_age.max()), int(rows.last_age.min()) + 1)
        with naming(data.stock.name, "tables.age_samples"):
            composition_window(data.stock, str(source), years, ages)
        yield AgeSampling(
            str(source),
            years,
            ages,
            sample_size=sizes.reindex(years, fill_value=sizes.median()).to_numpy(),
            missing=calendar.missing,
            every=calendar.every,
        )


def scatter_about(data: StockData, histories: History) -> SamplingErrors:
    """Return the errors of observation, from the data's residuals about a batch of `histories`.

    They are the log-scale sd of each index that states none, the variance of each survey's log
    proportions at age, and the sd at each age of each fleet's log catch.
    """
    errors, stock = SamplingErrors(), data.stock
    draws = [select(histories, number) for number in range(len(histories.ssb))]
    for index in data.indices:
        if index.sd is None and index.observed.sum() > 2:
            seen = [expected_index(stock, draw, index.survey, index.years) for draw in draws]
            values = np.where(index.observed, index.values, np.nan)
            errors.index_sd[index.survey] = float(_log_scatter(values, seen, [1]))
    for ages in (ages for ages in data.compositions if ages.observed.any()):
        seen = [expected_at_age(stock, draw, ages.source, ages.years, ages.ages) for draw in draws]
        shares = np.where(ages.observed[:, None], ages.proportions, np.nan)
        if ages.source not in stock.fleet_names:
            variances = _log_scatter(shares, seen, [1, 2]) ** 2
            errors.ages_variance[ages.source] = float(np.mean(variances))
            continue
        fleet = stock.fleets[stock.fleet_names.index(ages.source)]
        rows, columns = composition_window(stock, ages.source, ages.years, ages.ages)
        worth = fleet.weight[rows, 0, columns] if fleet.catch_unit == "weight" else 1.0
        catch = data.catch[ages.source].to_numpy()[rows, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            caught = catch * shares / np.sum(shares * worth, axis=1, keepdims=True)
        errors.ages_sd[ages.source] = _log_scatter(caught, seen, []).filled(0.0).tolist()
    return errors


def _log_scatter(observed: np.ndarray, expected: list[Array], axes: list[int]) -> np.ma.MaskedArray:
    """Return the root mean square of log residuals, over draws and years.

    `expected` has an array like `observed` for each draw. The residuals, `[draw, year, ...]`, are
    first centred along these `axes`, which takes out a free scale such as catchability.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        residuals = np.ma.masked_invalid(np.log(observed / np.array(expected)))
    for axis in axes:
        residuals = residuals - residuals.mean(axis=axis, keepdims=True)
    return np.sqrt((residuals**2).mean(axis=(0, 1)))


def _calendar(series: Index | AgeComposition, stock: Stock) -> Calendar:
    """Return the years in which a series was sampled, and how often it is to go on."""
    return Calendar.of_samples(np.array(series.years)[series.observed].tolist(), stock.years[-1])


def _by_year(series: Index | AgeComposition, errors: Array, calendar: Calendar) -> np.ndarray:
    """Return a series' sd or sample size in each year of the calendar, with the median in gaps."""
    yearly = np.broadcast_to(errors, series.observed.shape)
    filled = np.where(series.observed, yearly, np.median(yearly[series.observed]))
    return filled[np.isin(series.years, calendar.years)]
