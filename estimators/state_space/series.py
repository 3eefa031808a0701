"""A data set as the model sees it: a column of logs for each age of the catch and the surveys."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from estimators.at_age import in_all_years
from estimators.state_space.options import SeriesOptions, StateSpaceOptions
from operating_models import AgeComposition, Fleet, InputError, Monitoring, Observations, Stock
from operating_models.checks import position_of
from operating_models.observation.index import survey_weights
from operating_models.stock import span

CATCH, UNAGED = "catch", "catch without ages"

Deaths = Float[np.ndarray, "*replicate year fleet age"]  # as `deaths_by_fleet` gives them
ByColumn = Float[np.ndarray, "*replicate year column"]


class DataSeries(NamedTuple):
    """The catch at age of all fleets together, the total of a catch without ages, or one survey.

    Attributes:
        ages: None for a series without ages.
        indices: The name of the index at each age, or None where there is none. A survey with an
            age composition, or without ages, has only one.
        is_composed: The survey was recorded as a total index and an age composition.
    """

    name: str
    ages: range | None
    indices: tuple[str | None, ...]
    options: SeriesOptions
    is_composed: bool = False

    @property
    def is_survey(self) -> bool:
        """Whether the series is a survey, and not a catch."""
        return self.name not in (CATCH, UNAGED)

    @property
    def column_ages(self) -> Sequence[int | None]:
        """The age of each column. A series without ages has one column, whose age is None."""
        return self.ages or [None]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.column_ages)


def with_columns(all_series: Sequence[DataSeries]) -> list[tuple[DataSeries, slice]]:
    """Return each series with the columns that it has, when all are laid side by side."""
    stops = itertools.accumulate(series.width for series in all_series)
    pairs = zip(all_series, stops, strict=True)
    return [(series, slice(stop - series.width, stop)) for series, stop in pairs]


def series_of(
    stock: Stock, options: StateSpaceOptions, data: Observations | Monitoring
) -> list[DataSeries]:
    """Return the series that these data have or will have. The catch at age is first."""
    check_fleets_have_ages(stock, data)
    sampled_ages = {sample.source: sample.ages for sample in data.compositions}
    surveys = _indices_by_survey(stock, data)
    for name in options.series:
        position_of("series", name, [CATCH, *surveys])

    all_series = [DataSeries(CATCH, stock.ages, (), options.series.get(CATCH, SeriesOptions()))]
    for name, by_age in surveys.items():
        given = options.series.get(name, SeriesOptions())
        if None not in by_age:
            ages = _survey_ages(stock, name, given, [age for age in by_age if age is not None])
            all_series.append(DataSeries(name, ages, tuple(map(by_age.get, ages)), given))
        else:
            is_composed = name in sampled_ages
            all_series.append(DataSeries(name, sampled_ages.get(name), (name,), given, is_composed))
    if has_unaged_catch(stock, data):
        all_series.append(DataSeries(UNAGED, None, (), SeriesOptions()))
    return all_series


def check_fleets_have_ages(stock: Stock, data: Observations | Monitoring) -> None:
    """Refuse data in which a fleet has no age composition."""
    sampled = {sample.source for sample in data.compositions}
    for name in stock.fleet_names:
        if name not in sampled:
            raise InputError(
                f"a state-space model needs the ages of every fleet, but {name!r} has none"
            )


def _indices_by_survey(
    stock: Stock, data: Observations | Monitoring
) -> dict[str, dict[int | None, str]]:
    """Return, for each survey, the name of its index at each age, or under None its only index.

    Indices named like "autumn age 2", which each select that age, are the ages of one survey.
    """
    sampled = {sample.source for sample in data.compositions}
    surveys: dict[str, dict[int | None, str]] = {}
    for index in data.indices:
        named = None if index.survey in sampled else stock.survey_and_age(index.survey)
        name, age = named or (index.survey, None)
        surveys.setdefault(name, {})[age] = index.survey
    for name, by_age in surveys.items():
        if name in (CATCH, UNAGED) or (None in by_age and len(by_age) > 1):
            raise InputError(f"two series would be called {name!r}: rename that survey")
    return surveys


def _survey_ages(stock: Stock, name: str, options: SeriesOptions, with_data: list[int]) -> range:
    """Return the ages that the options give a survey, or else the span of those with data."""
    first, last = options.ages or (min(with_data), max(with_data))
    if not stock.ages[0] <= first <= min(with_data) <= max(with_data) <= last <= stock.ages[-1]:
        raise InputError(
            f"series.{name}.ages: must include those with data, within {span(stock.ages)}"
        )
    return range(first, last + 1)


def _fleets_shares_at_age(stock: Stock, data: Observations) -> list[np.ndarray]:
    """Return each fleet's `[..., year, age]` composition, with zeros in years without a sample."""
    samples = {sample.source: sample for sample in data.compositions}
    fleets = [samples[name] for name in stock.fleet_names]
    return [in_all_years(stock, sample, sample.proportions, 0.0) for sample in fleets]


def unaged_catch(stock: Stock, data: Observations) -> Float[np.ndarray, "*replicate year fleet"]:
    """Return the catches that have no ages, and zero in place of the others."""
    is_aged = [np.any(shares != 0, axis=-1) for shares in _fleets_shares_at_age(stock, data)]
    return np.where(np.stack(is_aged, axis=-1), 0.0, data.catch)


def has_unaged_catch(stock: Stock, data: Observations | Monitoring) -> bool:
    """Return whether a stock's only fleet has a catch without ages, after its first with ages."""
    if len(stock.fleets) > 1 or not isinstance(data, Observations):
        return False
    first = next(ages.first_year for ages in data.compositions if ages.source in stock.fleet_names)
    return bool(np.any(unaged_catch(stock, data)[..., first - stock.years[0] :, :] > 0))


def catch_at_age(stock: Stock, data: Observations, deaths: Deaths) -> np.ndarray:
    """Return the `[..., year, age]` numbers that all fleets together killed, landed or not.

    A year is infinite if one of its catches or shares is negative or not a number, so that a fit to
    it fails.
    """
    is_sound = (np.asarray(data.catch) >= 0).all(axis=-1, keepdims=True)
    for shares in _fleets_shares_at_age(stock, data):
        is_sound &= (shares >= 0).all(axis=-1, keepdims=True)
    return np.where(is_sound, deaths.sum(axis=-2), np.inf)


@np.errstate(divide="ignore", invalid="ignore")
def logs_of(
    stock: Stock, all_series: list[DataSeries], data: Observations, deaths: Deaths
) -> ByColumn:
    """Return the log observations, with the catch at age first.

    A missing value or a zero at one age is NaN. A value that cannot be right is infinite, so that
    its fit fails.
    """
    indices = {index.survey: index for index in data.indices}
    samples = {sample.source: sample for sample in data.compositions}

    def yearly(name: str | None) -> np.ndarray:
        if name is None:
            return np.full(data.catch.shape[:-1], np.nan)
        values = np.where(indices[name].values > 0, indices[name].values, np.inf)
        return in_all_years(stock, indices[name], values[..., None], np.nan)[..., 0]

    tables = [catch_at_age(stock, data, deaths)]
    for series in all_series[1:]:
        if not series.is_survey:
            tables.append(unaged_catch(stock, data))
            continue
        values = np.stack([yearly(name) for name in series.indices], axis=-1)
        if series.is_composed:
            values = values * _numbers_per_unit(stock, samples[series.name])
        tables.append(values)
    amounts = np.concatenate(tables, axis=-1)
    return np.log(np.where(amounts > 0, amounts, np.nan))


def _worth(stock: Stock, sample: AgeComposition) -> Float[np.ndarray, "year age"]:
    """Return what one fish adds to the total of a survey or fleet, at the ages of its sample."""
    gear = stock.gear(sample.source)
    if isinstance(gear, Fleet):
        worth = gear.weight if gear.catch_unit == "weight" else np.ones_like(gear.weight)
    else:
        worth = survey_weights(stock.with_selectivity({gear.name: 1.0}), gear.name, stock.years)
    return np.asarray(worth)[:, 0, np.isin(stock.ages, sample.ages)]


def _numbers_per_unit(stock: Stock, sample: AgeComposition) -> np.ndarray:
    """Return the `[..., year, age]` numbers that make up an index or a catch of 1."""
    shares = in_all_years(stock, sample, sample.proportions, np.nan)
    return shares / np.sum(shares * _worth(stock, sample), axis=-1, keepdims=True)


def scaled(
    stock: Stock, all_series: list[DataSeries], data: Observations, factors: ByColumn
) -> Observations:
    """Return a batch of data sets in which each observation is multiplied by its factor.

    Where data are a total and an age composition, both change so that the numbers at age do.
    """
    on_ages: dict[str, np.ndarray] = {}  # by the fleet or survey that has a composition
    on_totals: dict[str | None, np.ndarray] = {}
    on_unaged_catch = np.ones(data.catch.shape)
    for series, columns in with_columns(all_series):
        by_age = factors[..., columns]
        if series.name == CATCH:
            on_ages |= dict.fromkeys(stock.fleet_names, by_age)
        elif series.name == UNAGED:
            on_unaged_catch = by_age
        elif series.is_composed:
            on_ages[series.name] = by_age
        else:
            on_totals |= dict(zip(series.indices, np.moveaxis(by_age, -1, 0), strict=True))

    compositions = []
    for sample in data.compositions:
        if sample.source in on_ages:
            sample, on_totals[sample.source] = _scaled_sample(stock, sample, on_ages[sample.source])
        compositions.append(sample)
    indices = []
    for index in data.indices:
        values = index.values * on_totals[index.survey][..., np.isin(stock.years, index.years)]
        indices.append(eqx.tree_at(lambda old: old.values, index, values))
    on_catch = np.stack([on_totals[name] for name in stock.fleet_names], axis=-1)
    return dataclasses.replace(
        data,
        catch=on_unaged_catch * data.catch * on_catch,
        indices=tuple(indices),
        compositions=tuple(compositions),
    )


def _scaled_sample(
    stock: Stock, sample: AgeComposition, factors: np.ndarray
) -> tuple[AgeComposition, np.ndarray]:
    """Multiply a composition by its `[..., year, age]` factors.

    Returns:
        The new composition, and the factor by which each year's total index or catch must change
        with it. That is 1 in a year without a sample.
    """
    if sample.source in stock.fleet_names:
        factors = factors[..., np.isin(stock.ages, sample.ages)]
    with np.errstate(divide="ignore", invalid="ignore"):
        total = np.sum(_numbers_per_unit(stock, sample) * _worth(stock, sample) * factors, axis=-1)
    shares = sample.proportions * factors[..., np.isin(stock.years, sample.years), :]
    return eqx.tree_at(lambda old: old.proportions, sample, shares), np.nan_to_num(total, nan=1.0)


def fleet_shares(stock: Stock, deaths: Deaths) -> Float[np.ndarray, "*replicate year fleet age"]:
    """Return each fleet's share of F, which is its share of the fish that were killed.

    Where none is known to have been killed, it is as in the nearest earlier year, or else later.
    """
    if len(stock.fleets) == 1:
        return np.ones(deaths.shape)
    is_known = deaths.sum(axis=-2, keepdims=True) > 0
    years = np.arange(len(stock.years))[:, None, None]
    nearest = np.maximum.accumulate(np.where(is_known, years, -1), axis=-3)
    nearest = np.where(nearest < 0, np.argmax(is_known, axis=-3, keepdims=True), nearest)
    filled = np.nan_to_num(np.take_along_axis(deaths, nearest, axis=-3))
    # The trace divides the F of an age that is never caught among the directed fleets.
    fishing = stock.is_operating[:, :, None] * (filled + 1e-100 * ~stock.is_bycatch[:, None])
    total = fishing.sum(axis=-2, keepdims=True)
    return fishing / np.where(total > 0, total, 1.0)
