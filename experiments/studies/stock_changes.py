"""A scenario's `[stock_changes]`: what if the gear, the surveys or past fishing had differed?"""

import dataclasses

import numpy as np

from experiments.studies import schema
from operating_models import InputError, Stock, StockData, Survey
from operating_models.checks import position_of
from operating_models.observation.windows import window


def changed_stock(data: StockData, changes: schema.StockChanges) -> StockData:
    """Return the stock's data with a scenario's other selectivities and its added surveys."""
    stock = data.stock
    for key, given in (("selectivity", changes.selectivity), ("surveys", changes.surveys)):
        for name, values in given.items():
            if len(values) != len(stock.ages) or not any(values):
                raise InputError(
                    f"{key}.{name}: needs a selectivity for each of {len(stock.ages)} ages, and "
                    "not all zero"
                )
    if changes.surveys:
        added = [Survey(name, values) for name, values in changes.surveys.items()]
        stock = dataclasses.replace(stock, surveys=(*stock.surveys, *added))
    return dataclasses.replace(data, stock=stock.with_selectivity(changes.selectivity))


def effort_multipliers(stock: Stock, changes: schema.StockChanges) -> np.ndarray:
    """Return multipliers on the `[year, fleet]` F that takes the recorded catches."""
    multipliers = np.ones(stock.is_operating.shape)
    for name, change in changes.effort.items():
        rows = window(f"effort.{name}: years", change.between(stock.years), stock.years)
        multipliers[rows, position_of("fleet", name, stock.fleet_names)] = change.multiplier
    return multipliers


def check_changeable(truth: schema.TruthSettings, changes: schema.StockChanges) -> None:
    """Refuse changes that this truth would not follow."""
    if truth.is_conditioned and any(dict(changes).values()):
        raise InputError("a conditioned truth has the gear and the history of its own assessment")
    if changes.effort and not truth.shares_f:
        raise InputError('effort: needs truth.condition_on = "fishing_mortality"')
