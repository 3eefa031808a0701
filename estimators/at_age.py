"""For models that work age by age: the deaths that they fit."""

import dataclasses
from typing import Any

import numpy as np

from operating_models import Observations, Stock
from operating_models.compiling import numpy_for
from operating_models.expected_data import window


def in_all_years(stock: Stock, series: Any, values: Any, blank: float) -> Any:
    """A series' `[..., year, age]` values over the stock's years, `blank` where not observed."""
    module, rows = numpy_for(values, series), window("years", series.years, stock.years)
    margins = [(0, 0)] * (values.ndim - 2) + [(rows.start, len(stock.years) - rows.stop), (0, 0)]
    known = module.where(series.observed[..., None], values, blank)
    return module.pad(known, margins, constant_values=blank)


def deaths_by_fleet(stock: Stock, observations: Observations) -> Any:
    """Fish killed, `[..., year, fleet, age]`. NaN where a fleet fished without being sampled.

    Dead discards are added in the proportion that the stock's retention implies.
    """
    samples, parts = {ages.source: ages for ages in observations.compositions}, []
    module = numpy_for(stock, observations)
    for number, fleet in enumerate(stock.fleets):
        ages, catch = samples[fleet.name], observations.catch[..., number]
        columns = window("ages", ages.ages, stock.ages)
        margins = [(0, 0)] * catch.ndim + [(columns.start, len(stock.ages) - columns.stop)]
        shares = module.pad(in_all_years(stock, ages, ages.proportions, 0.0), margins)
        value = fleet.weight[:, 0] if fleet.catch_unit == "weight" else 1.0
        counted, discarded = dataclasses.replace(fleet, selectivity=1.0).caught_and_discarded()
        raised = 1 + discarded / module.where(counted > 0, counted, np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = module.where(catch == 0, 0.0, catch / module.sum(shares * value, axis=-1))
            deaths = scale[..., None] * shares * raised[:, 0]
        parts.append(module.where(deaths < 0, np.nan, deaths))
    return module.stack(parts, axis=-2)
