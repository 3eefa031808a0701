"""A real stock's catches and indices as biomass, which is all that a production model has."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimators.at_age import in_all_years
from estimators.production.mean_weights import mean_catch_weights, mean_weight
from estimators.settings import warned
from operating_models import Index, Stock, StockData, Survey
from operating_models.checks import listing
from operating_models.readers.building import catch_table, distinct, index_of

_LONG_ENOUGH = 0.8  # of its survey's years, for an age to count in that survey's biomass


def for_production(data: StockData, listed: Sequence[str] | None) -> StockData:
    """Return the data with catches and indices in weight, wherever they can be converted.

    A survey's indices at age are added up into one of biomass, unless the user has `listed` the
    indices to fit.
    """
    data = _with_indices_in_weight(_with_catch_in_weight(data))
    return _with_ages_added(data) if listed is None else data


def is_of_one_age(stock: Stock, survey: str) -> bool:
    """Return whether a survey sees a single age of a stock that has more."""
    is_seen = np.any(stock.gear(survey).selectivity, axis=(0, 1))
    return bool(is_seen.sum() == 1 < len(stock.ages))


def _with_catch_in_weight(data: StockData) -> StockData:
    """Turn each catch in numbers into weight, with a warning that says how."""
    stock = data.stock
    if not (counted := [fleet.name for fleet in stock.fleets if fleet.catch_unit == "numbers"]):
        return data
    catch = data.catch.to_numpy() * np.asarray(mean_catch_weights(stock, data.observations))
    fleets = [dataclasses.replace(fleet, catch_unit="weight") for fleet in stock.fleets]
    stock = dataclasses.replace(stock, fleets=tuple(fleets))
    text = (
        f"The catch of {listing([*map(repr, counted)])} is turned from numbers into weight, by "
        "each year's weights at age. The ages are those sampled then or last, or if there are no "
        "samples, those that the fleet would take from an unfished stock."
    )
    return warned(
        dataclasses.replace(data, stock=stock, catch=catch_table(stock, [*catch.T])), [text]
    )


def _with_indices_in_weight(data: StockData) -> StockData:
    """Turn each index in numbers into weight, if its survey has ages to give a mean weight."""
    stock, samples = data.stock, {ages.source: ages for ages in data.compositions}
    surveys, indices = {survey.name: survey for survey in stock.surveys}, []
    for index in data.indices:
        survey = surveys[index.survey]
        if survey.unit == "numbers" and survey.name in samples:
            weights = mean_weight(stock, samples[survey.name], _weights(stock, survey))
            values = index.values * np.asarray(weights)[np.isin(stock.years, index.years)]
            index = dataclasses.replace(index, values=values)
            surveys[survey.name] = dataclasses.replace(survey, unit="weight")
        indices.append(index)
    stock = dataclasses.replace(stock, surveys=tuple(surveys.values()))
    return dataclasses.replace(data, stock=stock, indices=tuple(indices))


def _with_ages_added(data: StockData) -> StockData:
    """Replace a survey's indices of several ages by one index of their biomass.

    An age with a much shorter series than its survey's is left out of the sum. Any index of one age
    that remains is dropped, unless there is no other kind.
    """
    stock, by_survey, kept = data.stock, dict[str, list[Index]](), []
    for index in data.indices:
        if (named := stock.survey_and_age(index.survey)) is not None:
            by_survey.setdefault(named[0], []).append(index)
        else:
            kept.append(index)
    surveys, warnings = list(stock.surveys), []
    for name, ages in by_survey.items():
        span = max(index.years.stop for index in ages) - min(index.first_year for index in ages)
        if len(long := [index for index in ages if len(index.years) >= _LONG_ENOUGH * span]) < 2:
            kept += ages
            continue
        name = distinct([*stock.fleet_names, *(survey.name for survey in surveys), name])[-1]
        survey, values = _biomass_index(stock, long)
        surveys.append(dataclasses.replace(survey, name=name))
        kept.append(index_of(name, stock.years, values))
        warnings.append(f"Index {name!r} is the biomass of {len(long)} of its {len(ages)} ages.")
    stock = dataclasses.replace(stock, surveys=tuple(surveys))
    wide = [index for index in kept if not is_of_one_age(stock, index.survey)]
    if wide and (
        narrow := [repr(index.survey) for index in kept if is_of_one_age(stock, index.survey)]
    ):
        warnings.append(f"A production model has no ages, so no use for index {listing(narrow)}.")
    return warned(dataclasses.replace(data, stock=stock, indices=tuple(wide or kept)), warnings)


def _biomass_index(stock: Stock, ages: list[Index]) -> tuple[Survey, np.ndarray]:
    """Return a survey that sees all the ages of some indices, and their total biomass by year.

    An age that is missing in a year adds nothing to it. A year that has no age is NaN.
    """
    surveys = [stock.surveys[stock.survey_names.index(index.survey)] for index in ages]
    by_age = []
    for index, survey in zip(ages, surveys, strict=True):
        values = in_all_years(stock, index, index.values[:, None], np.nan)[:, 0]
        youngest = int(np.argmax(np.any(survey.selectivity, axis=(0, 1))))
        worth = _weights(stock, survey)[:, :, youngest].mean(axis=1)
        by_age.append(values * (worth if survey.unit == "numbers" else 1.0))
    selectivity = np.max([survey.selectivity for survey in surveys], axis=0)
    total = pd.DataFrame(by_age).sum(min_count=1).to_numpy()
    return dataclasses.replace(surveys[0], selectivity=selectivity, unit="weight"), total


def _weights(stock: Stock, survey: Survey) -> np.ndarray:
    """Return the survey's weights at age, or the stock's if it has none."""
    return np.asarray(stock.weight if survey.weight is None else survey.weight)
