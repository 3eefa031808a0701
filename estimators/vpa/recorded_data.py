"""Recorded data in the form that a VPA takes."""

import dataclasses
from typing import Any

import numpy as np

from operating_models import AgeComposition, Index, InputError, Stock, StockData
from operating_models.readers.data import distinct, index_of
from operating_models.stock import span


def for_vpa(data: StockData) -> StockData:
    """Only the years with catches at age, and each aged survey as an index for each age."""
    years, warnings = _aged_years(data), list(data.warnings)
    if years != data.stock.years:
        warnings.append(
            f"The VPA covers only {span(years)}, the last run of years in which every "
            "catch has ages and a sample size above 0."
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
        if (ages := samples.get(index.survey)) is None:
            parts.append((survey, values, None if index.sd is None else within(index, index.sd)))
            continue
        shares = within(ages, ages.proportions)
        parts += _by_age(stock, survey, values, ages.ages, shares)
        warnings.append(
            f"Index {index.survey!r} is split by age, with equal weights in place of any errors of "
            "its own. Zeros, and years without ages, are left out."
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


def _aged_years(data: StockData) -> range:
    years, samples = data.stock.years, {ages.source: ages for ages in data.compositions}
    complete = np.ones(len(years), bool)
    for name in data.stock.fleet_names:
        if (ages := samples.get(name)) is None:
            raise InputError(f"a VPA needs the ages of every fleet, but {name!r} has none")
        sampled = np.isin(years, np.array(ages.years)[ages.observed])
        complete &= sampled | (data.catch[name].to_numpy() == 0)
    fished = np.flatnonzero(complete & data.catch.to_numpy().any(axis=1))
    last = int(fished.max(initial=0))
    first = max(np.flatnonzero(~complete[:last]).max(initial=-1) + 1, fished.min(initial=last))
    if last <= first:
        raise InputError("a VPA needs a run of years in which every catch has ages")
    return years[first : last + 1]


def _by_age(
    stock: Stock, survey: Any, values: np.ndarray, ages: range, shares: np.ndarray
) -> list[tuple[Any, np.ndarray, None]]:
    """Numbers at age, in proportion to the samples, that add up to the index."""
    columns = [stock.ages.index(age) for age in ages]
    weight = stock.weight if survey.weight is None else survey.weight
    worth = {"numbers": 1 + 0 * weight, "weight": weight, "ssb": stock.fecundity}[survey.unit]
    total = np.sum(shares * worth[:, 0, columns], axis=1, keepdims=True)
    numbers = values[:, None] * shares / np.where(total > 0, total, np.nan)
    return [
        (
            dataclasses.replace(
                survey,
                name=f"{survey.name} age {age}",
                selectivity=1.0 * (np.array(stock.ages) == age),
                unit="numbers",
                weight=None,
            ),
            np.where(column > 0, column, np.nan),
            None,
        )
        for age, column in zip(ages, numbers.T, strict=True)
    ]
