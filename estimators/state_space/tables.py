"""The tables that only a state-space fit has: parameters, states, catches and recruits."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from estimators.roles import Role
from estimators.state_space.effects import Effects
from estimators.state_space.expected import cohorts_of
from estimators.state_space.fitting import Batch
from estimators.state_space.layout import StateSpaceLayout
from estimators.state_space.parameters import KINDS
from estimators.state_space.results import StateSpaceFit
from estimators.state_space.uncertainty import REACH, JointDraws, NormalApproximation
from operating_models import select


class _Estimates(NamedTuple):
    """What the tables give a standard error for. The catch is in weight."""

    vector: Float[np.ndarray, "*draw parameter"]
    states: Float[np.ndarray, "*draw year state"]
    log_catch: Float[np.ndarray, "*draw year"]


def estimate_tables(approximation: NormalApproximation) -> dict[str, pd.DataFrame]:
    """Return the tables by file name. Errors are NaN if the Hessian is not positive definite."""
    batch, fitted = approximation.batch, approximation.fitted
    at_mode = JointDraws(np.array([fitted.vector]), np.array([fitted.states]), np.zeros((1, 2)))
    values = select(_estimates(batch, at_mode), 0)
    if approximation.steps is None:
        errors = jax.tree.map(lambda value: np.nan * value, values)
    else:
        errors = approximation.delta_method(partial(_estimates, batch))[1]
    return {
        "parameters.csv": _parameter_table(batch, values.vector, errors.vector),
        "states.csv": _state_table(batch.layout, values.states, errors.states),
        "catch_weight.csv": _catch_table(batch, values.log_catch, errors.log_catch),
        "stock_recruit.csv": _stock_recruit_table(batch.layout, fitted),
    }


def _estimates(batch: Batch, draws: JointDraws) -> _Estimates:
    """Return the draws of parameters and states, with each draw's log recorded catch by weight."""
    design, data = batch.layout.design, select(batch.data, 0)

    def log_caught(vector: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.asarray(cohorts_of(Effects.of(design, vector, data), states).log_caught())

    if design.strength_keys is None:  # no parameter acts on the catch, so any draw's will do
        logs = log_caught(draws.vectors[0], draws.states)
    else:
        logs = np.array([*map(log_caught, draws.vectors, draws.states)])
    catch = np.sum(np.exp(logs) * design.f_scale * batch.weights_per_death()["recorded"][0], axis=2)
    return _Estimates(draws.vectors, draws.states, np.log(catch))


def _parameter_table(batch: Batch, vector: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """Return a row for each parameter, from its estimate and standard error.

    `value`, `lower` and `upper` are on the natural scale, and `estimate` and `sd` on SAM's. The
    `sd` and the interval are NaN for a parameter that is fixed, or that a bound stops.
    """
    parameters, names = batch.layout.parameters, batch.layout.names
    sd = np.where(sd > 0, sd, np.nan)
    unit = np.where(
        [role is Role.NON_NEGATIVE for role in batch.layout.roles], batch.data.strength_unit[0], 1.0
    )
    lower = unit * parameters.natural(vector - REACH * sd)
    sam_names = [KINDS[kind].sam_name for kind in parameters.kinds]
    return pd.DataFrame(
        {
            "parameter": names,
            "value": unit * parameters.natural(vector),
            "lower": np.where(unit == 1, lower, np.maximum(lower, 0)),
            "upper": unit * parameters.natural(vector + REACH * sd),
            "sam_name": [sam or name for sam, name in zip(sam_names, names, strict=True)],
            "sam_index": parameters.sam_indices(),
            "estimate": unit * vector,
            "sd": unit * sd,
        }
    )


def _state_table(layout: StateSpaceLayout, states: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """Return each year's log numbers and log F states. An F state is under its youngest age."""
    design, stock = layout.design, layout.stock
    youngest = [
        stock.ages[int(np.argmax(design.is_fished & (design.f_state == state)))]
        for state in range(design.f_state_count)
    ]
    kinds = ["log_numbers"] * design.age_count + ["log_f"] * design.f_state_count
    return pd.DataFrame(
        {
            "state": np.tile(kinds, design.year_count),
            "year": np.repeat(stock.years, design.state_count),
            "age": np.tile([*stock.ages, *youngest], design.year_count),
            "estimate": states.ravel(),
            "sd": sd.ravel(),
        }
    )


def _catch_table(batch: Batch, log_catch: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    """Return the observed and the estimated weight of each year's recorded catch, with intervals.

    The observed is NaN in a year that was fished but has no catch at age.
    """
    data, ages = select(batch.data, 0), batch.layout.design.age_count
    is_known = data.is_observed[:, :ages].any(axis=1) | (data.is_open == 0)
    observed = np.sum(data.amounts[:, :ages] * batch.weights_per_death()["recorded"][0], axis=1)
    return pd.DataFrame(
        {
            "year": batch.layout.stock.years,
            "observed": np.where(is_known, observed, np.nan),
            "estimate": data.is_open * np.exp(log_catch),
            "lower": data.is_open * np.exp(log_catch - REACH * sd),
            "upper": data.is_open * np.exp(log_catch + REACH * sd),
        }
    )


def _stock_recruit_table(layout: StateSpaceLayout, fitted: StateSpaceFit) -> pd.DataFrame:
    """Return each year's recruits, their parents' SSB, and the curve's recruits at that SSB."""
    lag, history = layout.design.lag, fitted.history
    on_curve = history.recruits / np.exp(fitted.recruitment_deviations)
    return pd.DataFrame(
        {
            "year": layout.stock.years[lag:],
            "ssb": history.ssb[layout.rows][: layout.design.year_count - lag],
            "recruits": history.recruits[layout.rows][lag:],
            "curve": on_curve[layout.rows][lag:],
        }
    )
