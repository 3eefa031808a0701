"""Recorded data in the form that a VPA takes."""

import dataclasses
from typing import Any

import numpy as np

from estimators.at_age import check_all_ages_sampled
from operating_models import AgeComposition, Index, InputError, Stock, StockData
from operating_models.checks import listing
from operating_models.observation.expected_data import is_pooled
from operating_models.readers.building import distinct, index_of
from operating_models.stock import span


def for_vpa(
    data: StockData, first_year: int | None = None, last_year: int | None = None
) -> StockData:
    """Only the years with catches at age, and each aged survey as an index for each age."""
    indexed = [index.survey for index in data.indices]
    check_all_ages_sampled(data.stock, data, [*data.stock.fleet_names, *indexed], "a VPA")
    years, warnings = _aged_years(data, first_year, last_year), list(data.warnings)
    if years[0] > data.stock.years[0] and first_year is None:
        warnings.append(
            f"The VPA starts in {years[0]}, with the catches at age. It works backwards, so "
            "earlier catches cannot change its numbers."
        )
    stock, samples = data.stock.between(years), {ages.source: ages for ages in data.compositions}

    def within(series: Any, values: Any) -> Any:
        spread = np.full((len(data.stock.years), *np.shape(values)[1:]), np.nan)
        spread[np.isin(data.stock.years, series.years)] = values
        spread[np.isin(data.stock.years, np.array(series.years)[~series.observed])] = np.nan
        return spread[np.isin(data.stock.years, years)]

    parts: list[tuple[Any, np.ndarray, Any]] = []
    for index in data.indices:
        survey, values = stock.gear(index.survey), within(index, index.values)
        sd = None if index.sd is None else within(index, index.sd)
        if (ages := samples.get(index.survey)) is None:
            parts.append((survey, values, sd))
            continue
        shares = within(ages, ages.proportions)
        sizes = None if ages.sample_size is None else within(ages, ages.sample_size)
        sds = _sds_by_age(sd, shares, sizes)
        parts += _by_age(stock, survey, values, ages.ages, shares, sds)
        warnings.append(
            f"Index {index.survey!r} is split by age. Its zeros have no log, and its years without "
            "ages cannot be split, so those are left out."
        )
    parts = [part for part in parts if not np.isnan(part[1]).all()]
    names = distinct([*stock.fleet_names, *(survey.name for survey, _, _ in parts)])[
        len(stock.fleets) :
    ]
    surveys = [
        dataclasses.replace(part[0], name=name) for part, name in zip(parts, names, strict=True)
    ]
    indices: list[Index] = [
        index_of(name, years, *part[1:]) for part, name in zip(parts, names, strict=True)
    ]
    fleets = [samples[name] for name in stock.fleet_names]
    return dataclasses.replace(
        data,
        stock=dataclasses.replace(stock, surveys=tuple(surveys)),
        catch=data.catch.loc[list(years)],
        indices=tuple(indices),
        compositions=tuple(
            AgeComposition(ages.source, years[0], ages.first_age, within(ages, ages.proportions))
            for ages in fleets
        ),
        catch_sd=None,
        conditioned=None,
        assessment={
            key: value for key, value in data.assessment.items() if "selectivity" not in key
        },
        warnings=tuple(warnings),
    )


def _aged_years(data: StockData, first_year: int | None, last_year: int | None) -> range:
    """By default, from the first year in which every catch has ages to the last catch."""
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


def _sds_by_age(sd: Any, shares: np.ndarray, sizes: Any) -> list[Any]:
    """The index's own yearly error, and that of sampling each age's usual share of the fish."""
    if sd is None or sizes is None:
        return [sd] * shares.shape[1]
    usual = np.nansum(shares / np.nansum(shares, axis=1, keepdims=True).clip(min=1e-300), axis=0)
    usual = (usual / usual.sum().clip(min=1e-300)).clip(min=1e-300)
    return [np.sqrt(sd**2 + np.log1p((1 - share) / (sizes * share))) for share in usual]


def _by_age(
    stock: Stock, survey: Any, values: np.ndarray, ages: range, shares: np.ndarray, sds: Any
) -> list[tuple[Any, np.ndarray, Any]]:
    """Numbers at age, in proportion to the samples, that add up to the index."""
    columns = [stock.ages.index(age) for age in ages]
    weight = stock.weight if survey.weight is None else survey.weight
    worth = {"numbers": 1 + 0 * weight, "weight": weight, "ssb": stock.fecundity}[survey.unit]
    total = np.sum(shares * worth[:, 0, columns], axis=1, keepdims=True)
    counted_as = np.array(stock.ages)
    if is_pooled(stock, survey.name, ages):
        counted_as = counted_as.clip(max=ages[-1])
    numbers = values[:, None] * shares / np.where(total > 0, total, np.nan)
    return [
        (
            dataclasses.replace(
                survey,
                name=f"{survey.name} age {age}",
                selectivity=1.0 * (counted_as == age),
                unit="numbers",
                weight=None,
                plus_age=None,
            ),
            np.where(column > 0, column, np.nan),
            sd,
        )
        for age, column, sd in zip(ages, numbers.T, sds, strict=True)
    ]
