"""Giving each draw of a history its own stock-recruit curve, while that history stays as it is."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from operating_models.assessed.curve_fits import CurveFits, fit_curves
from operating_models.assessed.replaced_recruits import Draws
from operating_models.checks import InputError
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.recruitment import CONSTANT_RECRUITMENT, Curve
from operating_models.engine.batching import map_replicates
from operating_models.engine.compiling import briefly
from operating_models.engine.copying import with_fields
from operating_models.history import simulate
from operating_models.observation.windows import window
from operating_models.stock import Stock


class Pairs(NamedTuple):
    """Each year's recruits, and the spawning output that produced them.

    Attributes:
        first_numbers: Of the first year, from the second age on.
    """

    recruits: Any
    parents: Any
    first_numbers: Any


def paired_years(stock: Stock, years: range | None) -> slice:
    """Where those years of recruitment lie. By default, all whose parents are in the history."""
    known = stock.years[stock.ages[0] :]
    rows = window("the years of recruitment", known if years is None else years, known)
    return slice(rows.start + stock.ages[0], rows.stop + stock.ages[0])


def with_fitted_curves(
    stock: Stock, draws: Draws, name: str, years: range | None, break_ssb: float | None
) -> tuple[Draws, CurveFits]:
    """A batch, with the same populations but other curves and multipliers; and those fits."""
    if not draws[0].mortalities_add:
        raise InputError("a curve can be fitted only to the history of an instantaneous model")
    rows = paired_years(stock, years)
    with briefly():
        pairs = map_replicates(_pairs, stock, draws)
        fits = fit_curves(name, pairs.parents[:, rows], pairs.recruits[:, rows], break_ssb)
        models = with_fields(draws[0], initial_numbers=pairs.first_numbers)
        curves = jax.tree.map(lambda values: values[:, 0], fits.curve)
        recruits, ratios = map_replicates(_unfished, stock, (models, curves))
    if count := np.sum(~(recruits > 0)):
        raise InputError(
            f"with {count} of the {len(recruits)} fitted curves the stock of {stock.years[0]} "
            "would die out even without fishing. Choose another curve, or other years"
        )
    models = with_fields(models, unfished_recruits=recruits, compensation_ratio=ratios, curve=name)
    return (models, draws[1], pairs.recruits / fits.curve(pairs.parents)), fits


def _pairs(stock: Stock, draw: Draws) -> Pairs:
    model: Any = draw[0]
    history = simulate(stock, model, fishing_mortality=draw[1], recruitment_multipliers=draw[2])
    first = history.numbers[0, :, 1:]
    started = with_fields(model, initial_numbers=first)
    before = started.dynamics(model.applied_to(stock).schedule().at(0)).initial.past_ssb
    return Pairs(history.recruits, jnp.append(before, history.ssb)[: len(stock.years)], first)


def _unfished(stock: Stock, item: tuple[InstantaneousModel, Curve]) -> tuple[Any, Any]:
    """The R0 and the compensation ratio that stand for this curve."""
    model, curve = item
    schedule, idle = model.applied_to(stock).schedule().at(0), jnp.zeros(len(stock.fleets))
    dynamics = dataclasses.replace(model.dynamics(schedule), curve=curve)
    year = dynamics.step(dynamics.equilibrium(schedule, idle), schedule, idle, 1.0)[1]
    slope = getattr(curve, "alpha", None)
    ratio = CONSTANT_RECRUITMENT if slope is None else slope * year.ssb / year.recruits
    return year.recruits, jnp.asarray(ratio)
