"""Recorded data in the form that a VPA takes."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from estimators.at_age import check_all_ages_sampled
from operating_models import AgeComposition, Index, InputError, Stock, StockData, Survey
from operating_models.checks import listing, position_of
from operating_models.observation.ages import is_pooled
from operating_models.readers.building import distinct, index_of
from operating_models.stock import span


class _Tuning(NamedTuple):
    """A survey and its index over the years of the analysis, with NaN where it has no value."""

    survey: Survey
    values: Float[np.ndarray, " year"]
    sd: Float[np.ndarray, " year"] | None


def for_vpa(
    data: StockData, first_year: int | None = None, last_year: int | None = None
) -> StockData:
    """Return the data over the years with catches at age, as a VPA is tuned to them.

    A survey that has an age composition becomes one index of numbers for each of its ages.
    """
    indexed = [index.survey for index in data.indices]
    check_all_ages_sampled(
        data.stock, data.observations, [*data.stock.fleet_names, *indexed], "a VPA"
    )
    years, warnings = _aged_years(data, first_year, last_year), list(data.warnings)
    if years[0] > data.stock.years[0] and first_year is None:
        warnings.append(
            f"The VPA starts in {years[0]}, with the catches at age. It works backwards, so "
            "earlier catches cannot change its numbers."
        )
    stock, samples = data.stock.between(years), {ages.source: ages for ages in data.compositions}

    tunings = []
    for index in data.indices:
        total = _Tuning(
            stock.surveys[position_of("survey", index.survey, stock.survey_names)],
            _in_years(years, index, index.values),
            None if index.sd is None else _in_years(years, index, index.sd),
        )
        if index.survey not in samples:
            tunings.append(total)
            continue
        tunings += _by_age(stock, total, samples[index.survey])
        warnings.append(
            f"Index {index.survey!r} is split by age. Its zeros have no log, and its years without "
            "ages cannot be split, so those are left out."
        )
    tunings = [tuning for tuning in tunings if not np.isnan(tuning.values).all()]
    names = distinct([*stock.fleet_names, *(tuning.survey.name for tuning in tunings)])
    named = dict(zip(names[len(stock.fleets) :], tunings, strict=True))
    surveys = tuple(dataclasses.replace(tuning.survey, name=name) for name, tuning in named.items())
    catches_at_age = tuple(
        AgeComposition(
            ages.source, years[0], ages.first_age, _in_years(years, ages, ages.proportions)
        )
        for ages in (samples[name] for name in stock.fleet_names)
    )
    return dataclasses.replace(
        data,
        stock=dataclasses.replace(stock, surveys=surveys),
        catch=data.catch.loc[list(years)],
        indices=tuple(
            index_of(name, years, tuning.values, tuning.sd) for name, tuning in named.items()
        ),
        compositions=catches_at_age,
        catch_sd=None,
        conditioned=None,
        assessment={
            key: value for key, value in data.assessment.items() if "selectivity" not in key
        },
        warnings=tuple(warnings),
    )


def _in_years(years: range, series: Index | AgeComposition, values: ArrayLike) -> np.ndarray:
    """Return a series' yearly values over other `years`, with NaN where it was not observed."""
    is_kept = np.isin(series.years, years) & np.asarray(series.observed)
    moved = np.full((len(years), *np.shape(values)[1:]), np.nan)
    moved[np.array(series.years)[is_kept] - years[0]] = np.asarray(values)[is_kept]
    return moved


def _aged_years(data: StockData, first_year: int | None, last_year: int | None) -> range:
    """Return the years to analyse, or refuse them if a catch among them has no ages.

    By default they run from the first year in which every catch has ages to the last catch.
    """
    years, samples = np.array(data.stock.years), {ages.source: ages for ages in data.compositions}
    is_complete = np.ones(len(years), bool)
    for name in data.stock.fleet_names:
        if (ages := samples.get(name)) is None:
            raise InputError(f"a VPA needs the ages of every fleet, but {name!r} has none")
        is_sampled = np.isin(years, np.array(ages.years)[ages.observed])
        is_complete &= is_sampled | (data.catch[name].to_numpy() == 0)
    is_fished = data.catch.to_numpy().any(axis=1)
    if not (is_complete & is_fished).any():
        raise InputError("a VPA needs a run of years in which every catch has ages")
    first = years[is_complete & is_fished][0] if first_year is None else first_year
    last = years[is_fished][-1] if last_year is None else last_year
    if not years[0] <= first < last <= years[-1]:
        raise InputError(
            f"a VPA needs a run of years within {span(data.stock.years)} in which every catch has "
            f"ages, but would cover {first} to {last}"
        )
    if (unaged := years[~is_complete & (years >= first) & (years <= last)]).size:
        raise InputError(
            f"a VPA needs every catch by age, but some have no ages in "
            f"{listing([*map(str, unaged)])}. Add their ages, or choose other years with "
            "first_year or last_year, or use the conventional or the state-space model"
        )
    return range(first, last + 1)


def _by_age(stock: Stock, total: _Tuning, sample: AgeComposition) -> list[_Tuning]:
    """Split a survey's `total` index into an index of numbers for each age of its `sample`.

    The numbers are in the sample's proportions, and make up the total in the survey's own unit. A
    zero becomes NaN, since it has no log.
    """
    survey, ages = total.survey, sample.ages
    shares = _in_years(stock.years, sample, sample.proportions)
    weight = stock.weight if survey.weight is None else survey.weight
    worth = {"numbers": 1 + 0 * weight, "weight": weight, "ssb": stock.fecundity}[survey.unit]
    columns = [stock.ages.index(age) for age in ages]
    per_fish = np.sum(shares * worth[:, 0, columns], axis=1, keepdims=True)
    numbers = total.values[:, None] * shares / np.where(per_fish > 0, per_fish, np.nan)
    counted_as = np.array(stock.ages)
    if is_pooled(stock, survey.name, ages):
        counted_as = counted_as.clip(max=ages[-1])
    sds = [total.sd] * len(ages)
    if total.sd is not None and sample.sample_size is not None:
        sizes = _in_years(stock.years, sample, sample.sample_size)
        sds = list(_sds_by_age(total.sd, shares, sizes))

    tunings = []
    for age, values, sd in zip(ages, numbers.T, sds, strict=True):
        of_age = dataclasses.replace(
            survey,
            name=f"{survey.name} age {age}",
            selectivity=1.0 * (counted_as == age),
            unit="numbers",
            weight=None,
            plus_age=None,
        )
        tunings.append(_Tuning(of_age, np.where(values > 0, values, np.nan), sd))
    return tunings


def _sds_by_age(
    sd: Float[np.ndarray, " year"],
    shares: Float[np.ndarray, "year age"],
    sizes: Float[np.ndarray, " year"],
) -> list[Float[np.ndarray, " year"]]:
    """Return each age's yearly sds, which add the error of sampling ages to the total's `sd`.

    `variance = sd^2 + log(1 + (1 - p) / (n p))`, for a sample of n fish in which the age has a mean
    share p over the years.
    """
    usual = np.nansum(shares / np.nansum(shares, axis=1, keepdims=True).clip(min=1e-300), axis=0)
    usual = (usual / usual.sum().clip(min=1e-300)).clip(min=1e-300)
    return [np.sqrt(sd**2 + np.log1p((1 - share) / (sizes * share))) for share in usual]
