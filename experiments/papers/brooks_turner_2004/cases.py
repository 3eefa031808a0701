"""The same data under another natural mortality, or from an older age of recruitment."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from operating_models import AgeComposition, InputError, StockData
from operating_models.stock import span


def with_mortality(data: StockData, by_age: Mapping[str, float]) -> StockData:
    """Other ages keep the stock's."""
    stock = data.stock
    mortality: Any = np.array(stock.natural_mortality)
    for age, value in by_age.items():
        if int(age) not in stock.ages:
            raise InputError(f"age {age} is outside the stock's {span(stock.ages)}")
        mortality[..., stock.ages.index(int(age))] = value
    return dataclasses.replace(data, stock=dataclasses.replace(stock, natural_mortality=mortality))


def from_age(data: StockData, age: int) -> StockData:
    """Data in a VPA's form, without younger fish or the indices that see nothing else."""
    stock, younger = data.stock, age - data.stock.ages[0]
    if not younger:
        return data
    catch, compositions = data.catch.copy(), []
    for fleet, ages in zip(stock.fleets, data.compositions, strict=True):
        shares = np.zeros((len(stock.years), len(stock.ages)))
        shares[:, np.isin(stock.ages, ages.ages)] = np.nan_to_num(ages.proportions)
        amounts = shares * (fleet.weight[:, 0] if fleet.catch_unit == "weight" else 1)
        catch[fleet.name] *= amounts[:, younger:].sum(axis=1) / amounts.sum(axis=1).clip(1e-300)
        compositions.append(AgeComposition(fleet.name, stock.years[0], age, shares[:, younger:]))
    cut = jax.tree.map(lambda part: part[..., younger:] if np.ndim(part) == 3 else part, stock)
    surveys = tuple(survey for survey in cut.surveys if np.any(survey.selectivity))
    names = [survey.name for survey in surveys]
    return dataclasses.replace(
        data,
        stock=dataclasses.replace(cut, ages=stock.ages[younger:], surveys=surveys),
        catch=catch,
        indices=tuple(index for index in data.indices if index.survey in names),
        compositions=tuple(compositions),
    )
