"""The valleys of a stock reduction analysis's objective, other than the one that its fit found."""

import equinox as eqx
import numpy as np
from jaxtyping import Scalar

from estimators.stock_reduction.assumptions import StockReductionAssumptions
from estimators.stock_reduction.objective import StockReductionObjective
from estimators.stock_reduction.search import StockReductionFit
from operating_models import Observations
from operating_models.engine.batching import map_replicates

# Of log R0, above the least that can supply the catches.
_OFFSETS = np.concatenate(
    [[0.0], np.geomspace(1e-6, 0.1, 23, endpoint=False), np.geomspace(0.1, 10, 40)]
)
_DEPTH = 1e-6


def confined_to_valleys(
    estimator: StockReductionAssumptions, observations: Observations, fitted: StockReductionFit
) -> list[StockReductionAssumptions]:
    """Return a copy of the estimator for each other local minimum of the objective in R0.

    They are found on a grid, and each copy has R0 bounded to the grid points on either side of one.
    """
    lower, upper = map(float, estimator.unfished_recruits.bounds(0.0))
    least = max(float(fitted.least_recruits), lower)
    if not least < upper:
        return []
    grid = np.unique(np.minimum(least * np.exp(_OFFSETS), upper))
    values = map_replicates(_objective_at, (estimator, observations), np.log(grid), vectorise=True)
    # The edge can be a minimum. A fall to the end of the grid is one only at a bound.
    sides = np.concatenate([[np.inf], values, [np.inf if grid[-1] == upper else -np.inf]])
    ends = np.concatenate([[lower], grid, [upper]])
    return [
        eqx.tree_at(
            lambda old: (old.unfished_recruits.lower, old.unfished_recruits.upper),
            estimator,
            (np.asarray(ends[place]), np.asarray(ends[place + 2])),
        )
        for place in np.flatnonzero(values < np.minimum(sides[:-2], sides[2:]) - _DEPTH)
        if not ends[place] <= fitted.model.unfished_recruits <= ends[place + 2]
    ]


def _objective_at(
    problem: tuple[StockReductionAssumptions, Observations], log_recruits: Scalar
) -> Scalar:
    return StockReductionObjective(*problem)(log_recruits)
