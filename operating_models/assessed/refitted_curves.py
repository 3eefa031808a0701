"""Giving each draw of a history its own stock-recruit curve, while that history stays as it is."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from operating_models.assessed.curve_fits import CurveFits, fit_curves
from operating_models.assessed.draws import Draws, history_of
from operating_models.checks import InputError
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.recruitment import Curve
from operating_models.engine.batching import map_replicates
from operating_models.engine.compiling import without_optimisation
from operating_models.engine.copying import with_fields
from operating_models.observation.windows import window
from operating_models.stock import Stock


class _RecruitsAndParents(NamedTuple):
    """Each year's recruits, and the spawning output that produced them.

    Attributes:
        first_numbers: The numbers of the first year, from the second age on.
    """

    recruits: Float[Array, "*draw year"]
    parents: Float[Array, "*draw year"]
    first_numbers: Float[Array, "*draw group older_age"]


def paired_years(stock: Stock, years: range | None) -> slice:
    """Return the positions, among the stock's years, of the `years` whose recruits are fitted.

    By default they are all those whose parents spawned within the history.
    """
    known = stock.years[stock.ages[0] :]
    rows = window("the years of recruitment", known if years is None else years, known)
    return slice(rows.start + stock.ages[0], rows.stop + stock.ages[0])


def with_fitted_curves(
    stock: Stock, draws: Draws, name: str, years: range | None, break_ssb: float | None
) -> tuple[Draws, CurveFits]:
    """Fit a curve to each draw. Return the draws with those curves, and the fits.

    The multipliers change with the curves, so that each population stays as it was.
    """
    if not draws[0].mortalities_add:
        raise InputError("a curve can be fitted only to the history of an instantaneous model")
    rows = paired_years(stock, years)
    with without_optimisation():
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


def _pairs(stock: Stock, draw: Draws) -> _RecruitsAndParents:
    """Return one draw's recruits and their parents, some of whom spawned before the first year."""
    model, history = draw[0], history_of(stock, draw, None)
    first = history.numbers[0, :, 1:]
    started = with_fields(model, initial_numbers=first)
    before = started.dynamics(model.applied_to(stock).schedule().at(0)).initial.past_ssb
    return _RecruitsAndParents(
        history.recruits, jnp.append(before, history.ssb)[: len(stock.years)], first
    )


def _unfished(
    stock: Stock, model_and_curve: tuple[InstantaneousModel, Curve]
) -> tuple[Scalar, Scalar]:
    """Return the R0 and the compensation ratio that give a model this curve."""
    model, curve = model_and_curve
    schedule, no_fishing = model.applied_to(stock).schedule().at(0), jnp.zeros(len(stock.fleets))
    dynamics = dataclasses.replace(model.dynamics(schedule), curve=curve)
    year = dynamics.step(dynamics.equilibrium(schedule, no_fishing), schedule, no_fishing, 1.0)[1]
    return year.recruits, curve.compensation_ratio(year.recruits, year.ssb)
