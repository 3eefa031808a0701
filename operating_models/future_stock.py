"""A stock continued into projected years, and the one way in which a model is applied to that."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array, PyTree

from operating_models.checks import InputError
from operating_models.dynamics.interface import OperatingModel
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.gears import ByAge
from operating_models.schedule import Schedule
from operating_models.stock import Stock


def extended(stock: Stock, years: range, future: Stock | None = None) -> Stock:
    """Return `stock` with a row added for each of the projected `years`.

    Args:
        future: Gives the biology and fleets of those years, and its last year repeats. If None,
            the last year of `stock` does. Surveys always stay as in that year.
    """
    later, rows = future or stock, future_rows(stock, future, years)

    def joined(past: PyTree, source: PyTree, rows: np.ndarray) -> PyTree:
        module = numpy_for(past, source)
        pairs = zip(jax.tree.leaves(past), jax.tree.leaves(source), strict=True)
        arrays = [module.concatenate([before, after[rows]]) for before, after in pairs]
        return jax.tree.unflatten(jax.tree.structure(past), arrays)

    changes = joined(_yearly_fields(stock), _yearly_fields(later), rows)
    changes["surveys"] = joined(stock.surveys, stock.surveys, np.full(len(years), -1))
    if stock.fishing_before_spawning is not None or later.fishing_before_spawning is not None:
        shares = stock.share_before_spawning, later.share_before_spawning
        changes["fishing_before_spawning"] = joined(*shares, rows)
    longer = with_fields(
        stock, years=range(stock.years[0], stock.years.stop + len(years)), **changes
    )
    return longer.with_survival(stock.survival_multipliers)


def applied_through(
    model: OperatingModel,
    stock: Stock,
    past_years: int,
    recent_selectivity: Mapping[str, ByAge] | None = None,
    has_future: bool = True,
) -> Stock:
    """Return an `extended` stock with a model's own biology and selectivity, in all its years.

    A fleet's selectivity goes on as the model has it, except in projected years for which the
    stock states another than that of its last historical year, as under a new size limit.

    Args:
        past_years: How many of the stock's years are historical.
        recent_selectivity: By fleet, a selectivity for the projected years, such as a mean of
            recent ones, in place of that of the model's last year.
        has_future: The user or the assessment stated the projected years' biology and fleets. If
            false, the model's selectivity goes on in all of them.
    """
    applied = model.over(len(stock.years)).applied_to(stock)
    is_projected = (np.arange(len(stock.years)) >= past_years)[:, None, None]
    module, selectivity = numpy_for(applied, recent_selectivity), {}
    for stated, fleet in zip(stock.fleets, applied.fleets, strict=True):
        values = fleet.selectivity
        if recent_selectivity and fleet.name in recent_selectivity:
            values = module.where(is_projected, recent_selectivity[fleet.name][-1:], values)
            selectivity[fleet.name] = values
        if has_future and values is not stated.selectivity:
            last = stated.selectivity[past_years - 1][None]
            is_new = module.any(stated.selectivity != last, axis=(1, 2), keepdims=True)
            selectivity[fleet.name] = module.where(
                is_projected & is_new, stated.selectivity, values
            )
    return applied.with_selectivity(selectivity)


def future_rows(stock: Stock, future: Stock | None, years: range) -> np.ndarray:
    """Return where the projected `years` lie in `future`, or without one the stock's last row."""
    if future is None:
        return np.full(len(years), len(stock.years) - 1)
    if _labels(future) != _labels(stock) or future.years[0] > years[0]:
        raise InputError(
            f"future needs the stock's ages, groups and fleets, from {years[0]} or before"
        )
    return np.minimum(years, future.years[-1]) - future.years[0]


def _labels(stock: Stock) -> tuple[object, ...]:
    """Return what a stock and its stated future must share: ages, groups and fleets."""
    fleets = [(fleet.name, fleet.catch_includes_discards) for fleet in stock.fleets]
    return stock.ages, stock.groups, fleets


def _yearly_fields(stock: Stock) -> dict[str, Array | PyTree]:
    """Return the biology and fleets, each with a first axis of years."""
    shape = len(stock.years), len(stock.groups)
    return {
        "natural_mortality": stock.natural_mortality,
        "weight": stock.weight,
        "maturity": stock.maturity,
        "fecundity": stock.fecundity,
        "recruitment_share": numpy_for(stock).broadcast_to(stock.recruitment_share, shape),
        "fleets": stock.fleets,
    }


def projected_schedules(
    stock: Stock, model: OperatingModel, years: range, future: Stock | None = None
) -> tuple[Schedule, Schedule]:
    """Return a model's schedule of the first year, which R0 refers to, and of projected `years`."""
    past_years = len(stock.years)
    longer = extended(stock, years, future)
    schedule = applied_through(model, longer, past_years, has_future=future is not None).schedule()
    return schedule.at(0), schedule.at(slice(past_years, None))
