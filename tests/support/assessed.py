"""A small stock as another program might have assessed it, with four draws."""

import functools

import numpy as np
import pandas as pd

from operating_models import (
    AgeComposition,
    ConditionedModel,
    Fleet,
    Index,
    Stock,
    StockData,
    Survey,
)

YEARS, AGES, DRAWS = range(1991, 2021), range(1, 6), 4
_generator = np.random.default_rng(3)
STOCK = Stock(
    years=YEARS,
    ages=AGES,
    natural_mortality=[0.5, 0.3, 0.2, 0.2, 0.2] * _generator.uniform(0.9, 1.1, (30, 1)),
    weight=[0.2, 0.7, 1.5, 2.4, 3.5] * _generator.uniform(0.8, 1.2, (30, 1)),
    maturity=[0, 0.3, 0.8, 1, 1],
    fleets=[Fleet("trawl", 1.0, "numbers")],
    surveys=[Survey("spring")],
)


def _history():
    f = np.linspace(0.7, 0.3, 30)[:, None] * [0.2, 0.6, 1, 1, 0.9]
    f = f * _generator.lognormal(0, 0.1, f.shape)
    total, numbers = f + STOCK.natural_mortality[:, 0], np.tile([900.0, 400, 200, 90, 60], (30, 1))
    for year in range(1, 30):
        alive = numbers[year - 1] * np.exp(-total[year - 1])
        numbers[year] = [1000, *alive[:-2], alive[-2:].sum()]
        numbers[year] *= _generator.lognormal(0, [0.4, 0.1, 0.1, 0.1, 0.1])
    return numbers, f, numbers * f / total * -np.expm1(-total)


_numbers, _f, _caught = _history()
NUMBERS = _numbers * _generator.lognormal(0, 0.05, (DRAWS, 1, 1))
F_AT_AGE = _f * _generator.lognormal(0, 0.02, (DRAWS, 1, 5))
_caught *= _generator.lognormal(0, 0.15, _caught.shape)
DATA = StockData(
    STOCK,
    pd.DataFrame({"trawl": _caught.sum(axis=1)}, YEARS),
    (Index("spring", YEARS[0], _numbers.sum(axis=1) * _generator.lognormal(-5, 0.2, 30)),),
    "",
    (),
    compositions=(AgeComposition("trawl", YEARS[0], 1, _caught / _caught.sum(1, keepdims=True)),),
    assessment={"mean_f_ages": [2, 4]},
)


@functools.cache
def assessed():
    return ConditionedModel.from_numbers(DATA, NUMBERS, F_AT_AGE).with_curve("segmented")
