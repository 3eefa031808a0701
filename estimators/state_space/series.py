"""A data set as the model sees it: a column of logs for each age of the catch and the surveys."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from estimators.at_age import deaths_by_fleet, in_all_years, survey_and_age
from estimators.state_space.options import Options, SeriesOptions
from operating_models import InputError, Observations, Stock
from operating_models.checks import position_of
from operating_models.observation.expected_data import survey_weights
from operating_models.stock import span

CATCH, UNAGED = "catch", "catch without ages"


class Series(NamedTuple):
    """The catch at age of all fleets together, the total of a catch without ages, or one survey.

    Attributes:
        ages: None for an index without ages.
        indices: The name of the index at each age, or None where there is none. A survey with an
            age composition, or without ages, has only one.
    """

    name: str
    ages: range | None
    indices: tuple[str | None, ...]
    options: SeriesOptions
    is_composed: bool = False

    @property
    def is_survey(self) -> bool:
        """Whether it is one, and not the catch."""
        return self.name not in (CATCH, UNAGED)

    @property
    def width(self) -> int:
        """How many columns it has."""
        return len(self.ages or [0])


def series_of(stock: Stock, options: Options, data: Any) -> list[Series]:
    """Of `Observations`, or of their `Monitoring`. The catch at age is first.

    Indices named like "autumn age 2", which each select that age, are the ages of one survey.
    """
    samples = {ages.source: ages for ages in data.compositions}
    for name in stock.fleet_names:
        if name not in samples:
            raise InputError(
                f"a state-space model needs the ages of every fleet, but {name!r} has none"
            )
    by_name: dict[str, dict[int | None, str]] = {}
    for index in data.indices:
        if index.survey not in samples and (named := survey_and_age(stock, index.survey)):
            by_name.setdefault(named[0], {})[named[1]] = index.survey
        else:
            by_name.setdefault(index.survey, {})[None] = index.survey
    for name, own in by_name.items():
        if name in (CATCH, UNAGED) or (None in own and len(own) > 1):
            raise InputError(f"two series would be called {name!r}: rename that survey")
    for name in options.series:
        position_of("series", name, [CATCH, *by_name])

    found = [Series(CATCH, stock.ages, (), options.series.get(CATCH, SeriesOptions()))]
    for name, indices in by_name.items():
        given, ages = options.series.get(name, SeriesOptions()), None
        if name in samples and None in indices:
            found.append(Series(name, samples[name].ages, (name,), given, True))
            continue
        if known := [age for age in indices if age is not None]:
            first, last = given.ages or (min(known), max(known))
            if not stock.ages[0] <= first <= min(known) <= max(known) <= last <= stock.ages[-1]:
                raise InputError(
                    f"series.{name}.ages: must include those with data, within {span(stock.ages)}"
                )
            ages = range(first, last + 1)
        found.append(Series(name, ages, tuple(indices.get(age) for age in ages or [None]), given))
    if has_unaged_catch(stock, data):
        found.append(Series(UNAGED, None, (), SeriesOptions()))
    return found


def unaged_catch(stock: Stock, data: Any) -> np.ndarray:
    """`[..., year, fleet]`: the catches that have no ages, and zero for the others."""
    samples = {ages.source: ages for ages in data.compositions}
    shares = [
        in_all_years(stock, samples[name], samples[name].proportions, 0.0)
        for name in stock.fleet_names
    ]
    is_aged = np.stack([np.any(part != 0, axis=-1) for part in shares], axis=-1)
    return np.where(is_aged, 0.0, data.catch)


def has_unaged_catch(stock: Stock, data: Any) -> bool:
    """Whether `Observations` of one fleet have such a catch after the first with ages."""
    if len(stock.fleets) > 1 or not isinstance(data, Observations):
        return False
    first = next(ages.first_year for ages in data.compositions if ages.source in stock.fleet_names)
    return bool(np.any(unaged_catch(stock, data)[..., first - stock.years[0] :, :] > 0))


def logs_of(stock: Stock, series: list[Series], data: Observations) -> np.ndarray:
    """`[..., year, column]`. A missing value is NaN, and one that is not a number is infinite."""
    indices = {index.survey: index for index in data.indices}
    samples = {ages.source: ages for ages in data.compositions}
    nothing = np.full(data.catch.shape[:-1], np.nan)

    def yearly(name: str | None) -> np.ndarray:
        if name is None:
            return nothing
        values = np.where(indices[name].values > 0, indices[name].values, np.inf)
        return in_all_years(stock, indices[name], values[..., None], np.nan)[..., 0]

    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [deaths_by_fleet(stock, data).sum(axis=-2)]
        is_bad = ~(np.asarray(data.catch) >= 0).all(axis=-1, keepdims=True)
        for name in stock.fleet_names:
            shares = in_all_years(stock, samples[name], samples[name].proportions, 0.0)
            is_bad |= ~(shares >= 0).all(axis=-1, keepdims=True)
        parts[0] = np.where(is_bad, np.inf, parts[0])
        for own in series[1:]:
            if not own.is_survey:
                parts.append(unaged_catch(stock, data))
                continue
            values = np.stack([yearly(name) for name in own.indices], axis=-1)
            if own.is_composed:
                values = values * _per_unit(stock, samples[own.name])
            parts.append(values)
        joined = np.concatenate(parts, axis=-1)
        return np.log(np.where(joined > 0, joined, np.nan))


def _worth(stock: Stock, ages: Any) -> np.ndarray:
    """What one fish that a survey or fleet takes adds to its total, at the ages of its sample."""
    gear: Any = stock.gear(ages.source)
    if ages.source in stock.fleet_names:
        worth = gear.weight if gear.catch_unit == "weight" else np.ones_like(gear.weight)
    else:
        worth = survey_weights(stock.with_selectivity({gear.name: 1.0}), gear.name, stock.years)
    return np.asarray(worth)[:, 0, np.isin(stock.ages, ages.ages)]


def _per_unit(stock: Stock, ages: Any) -> np.ndarray:
    """The numbers at age that make up an index of 1."""
    shares = in_all_years(stock, ages, ages.proportions, np.nan)
    return shares / np.sum(shares * _worth(stock, ages), axis=-1, keepdims=True)


def scaled(
    stock: Stock, series: list[Series], data: Observations, factors: np.ndarray
) -> Observations:
    """A batch of data sets with each column multiplied by its `[..., year, column]` factor."""
    parts = np.split(factors, np.cumsum([own.width for own in series])[:-1], axis=-1)
    by_source = dict.fromkeys(stock.fleet_names, parts[0])
    totals: dict[str | None, np.ndarray] = {}
    unaged = np.ones(data.catch.shape)
    for own, part in zip(series[1:], parts[1:], strict=True):
        if not own.is_survey:
            unaged = part
        elif own.is_composed:
            by_source[own.name] = part
        else:
            totals |= dict(zip(own.indices, np.moveaxis(part, -1, 0), strict=True))

    compositions = []
    for ages in data.compositions:
        if ages.source in by_source:
            part = by_source[ages.source]
            if ages.source in stock.fleet_names:
                part = part[..., np.isin(stock.ages, ages.ages)]
            with np.errstate(divide="ignore", invalid="ignore"):
                total = np.sum(_per_unit(stock, ages) * _worth(stock, ages) * part, axis=-1)
            totals[ages.source] = np.nan_to_num(total, nan=1.0)
            new = ages.proportions * part[..., np.isin(stock.years, ages.years), :]
            ages = eqx.tree_at(lambda old: old.proportions, ages, new)
        compositions.append(ages)
    indices = [
        eqx.tree_at(
            lambda old: old.values,
            index,
            index.values * totals[index.survey][..., np.isin(stock.years, index.years)],
        )
        for index in data.indices
    ]
    catch = unaged * data.catch * np.stack([totals[name] for name in stock.fleet_names], axis=-1)
    return dataclasses.replace(
        data, catch=catch, indices=tuple(indices), compositions=tuple(compositions)
    )


def fleet_shares(stock: Stock, data: Observations) -> np.ndarray:
    """Each fleet's part of F, `[..., year, fleet, age]`: that of the fish which it killed.

    Where none is known to have been killed, it is as in the nearest earlier year, or else later.
    """
    count = len(stock.years)
    if len(stock.fleets) == 1:
        return np.ones((*data.catch.shape, len(stock.ages)))
    with np.errstate(divide="ignore", invalid="ignore"):
        deaths = deaths_by_fleet(stock, data)
        is_known = deaths.sum(axis=-2, keepdims=True) > 0
        rows = np.maximum.accumulate(np.where(is_known, np.arange(count)[:, None, None], -1), -3)
        rows = np.where(rows < 0, np.argmax(is_known, axis=-3, keepdims=True), rows)
        filled = np.nan_to_num(np.take_along_axis(deaths, rows, axis=-3))
    fishing = stock.is_operating[:, :, None] * (filled + 1e-100 * ~stock.is_bycatch[:, None])
    total = fishing.sum(axis=-2, keepdims=True)
    return fishing / np.where(total > 0, total, 1.0)
