"""An estimated history in its shortest form: a model, with its yearly F and recruitment."""

from typing import Any

from operating_models.dynamics.interface import OperatingModel
from operating_models.dynamics.recruitment import RecruitmentVariation
from operating_models.history import History, simulate
from operating_models.stock import Stock

# A model, its `[year, fleet]` F, and the `[year]` multipliers of its curve's recruits, in NumPy or
# in JAX. This is one estimate, or with a first axis of draws on every array, several.
Draws = tuple[OperatingModel, Any, Any]


def history_of(stock: Stock, draw: Draws, recruitment: RecruitmentVariation | None) -> History:
    """Return the population of an estimate or of one draw, with the `recruitment` to follow it."""
    model, fishing, multipliers = draw
    return simulate(
        stock,
        model,
        fishing_mortality=fishing,
        recruitment_multipliers=multipliers,
        future_recruitment=recruitment,
    )


def first_years(draw: Draws, count: int) -> Draws:
    """Return one draw of a history, or several, cut to the first `count` years."""
    model, fishing, multipliers = draw
    return model.over(count), fishing[..., :count, :], multipliers[..., :count]
