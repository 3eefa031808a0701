"""The same data under another natural mortality, or from an older age of recruitment."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from operating_models import AgeComposition, InputError, StockData
from operating_models.stock import span


def with_mortality(data: StockData, by_age: Mapping[str, float]) -> StockData:
    """Return the data with another natural mortality at some ages. Other ages keep the stock's."""
    stock = data.stock
    mortality = np.array(stock.natural_mortality)
    for age, value in by_age.items():
        if int(age) not in stock.ages:
            raise InputError(f"age {age} is outside the stock's {span(stock.ages)}")
        mortality[..., stock.ages.index(int(age))] = value
    stock = dataclasses.replace(stock, natural_mortality=jax.numpy.asarray(mortality))
    return dataclasses.replace(data, stock=stock)


def from_age(data: StockData, age: int) -> StockData:
    """Return a VPA's data from this `age` on, without indices that see only younger fish."""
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
    cut = jax.tree.map(
        lambda values: values[..., younger:] if np.ndim(values) == 3 else values, stock
    )
    surveys = tuple(survey for survey in cut.surveys if np.any(survey.selectivity))
    names = [survey.name for survey in surveys]
    return dataclasses.replace(
        data,
        stock=dataclasses.replace(cut, ages=stock.ages[younger:], surveys=surveys),
        catch=catch,
        indices=tuple(index for index in data.indices if index.survey in names),
        compositions=tuple(compositions),
    )
