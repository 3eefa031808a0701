"""Tuning a VPA, and fitting a stock-recruit curve to the result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.likelihoods import VARIANCE_FLOOR, by_name
from estimators.optimisers.interface import Box, Minimum, Status
from estimators.results import Fit
from estimators.vpa.assumptions import Assumptions
from estimators.vpa.objective import START, Objective
from operating_models import History, InstantaneousModel, Observations, RecruitmentVariation, State
from operating_models.at_age_history import years_from

_TERMINAL_F = np.log([1e-6, 10.0])
_COMPENSATION = 1.05, 12.0, 4000.0  # least, start and most: a steepness of 0.999
_MOST_RECRUITS = 100.0  # times the largest estimated


def fit_vpa(estimator: Assumptions, observations: Observations) -> Fit:
    """One data set, inside compiled code. The history is NaN outside the years of the analysis."""
    return fit_vpa_from(estimator, (observations, START))


def fit_vpa_from(estimator: Assumptions, item: tuple[Observations, Any]) -> Fit:
    """The same, from the data and a log F at which every age of the last year starts."""
    observations, start = item
    objective, stock = Objective(estimator, observations), estimator.stock
    ones = jnp.ones(len(estimator.tuned_ages))
    tuning, tuning_box = _minimise(
        estimator, objective, _TERMINAL_F[0] * ones, start * ones, _TERMINAL_F[1] * ones
    )
    terminal = jnp.where(tuning.status == Status.NOT_FINITE.value, jnp.nan, tuning.position)
    history, selectivity = _history(objective, terminal)

    def curve_of(logs: Array) -> InstantaneousModel:
        initial = history.numbers[0, :, 1:] if objective.rows.start == 0 else None
        return InstantaneousModel(*jnp.exp(logs), initial_numbers=initial, selectivity=selectivity)

    first, lag, schedule = objective.rows, stock.ages[0], stock.schedule().at(0)
    recruits, ssb = history.recruits[first], history.ssb[first]
    # As in the dynamics, parents from before the first year are that year's older fish.
    older = jnp.sum(
        history.numbers[first][0, :, 1:]
        * stock.fecundity[first][0, :, 1:]
        * jnp.exp(-stock.spawning_time * stock.natural_mortality[first][0, :, 1:])
    )
    parents = jnp.append(jnp.full(lag, older), ssb)[: len(ssb)]

    def deviations(logs: Array) -> Array:
        return jnp.log(recruits / curve_of(logs).dynamics(schedule).curve(parents))

    def misfit(logs: Array) -> Array:
        used = deviations(logs)[lag : len(ssb) - estimator.unreliable_years]
        treatments = estimator.unfished_recruits, estimator.compensation_ratio
        priors = [
            part.prior.penalty(value)
            for part, value in zip(treatments, jnp.exp(logs), strict=True)
            if part.prior
        ]
        return sum(priors, used.size / 2 * jnp.log(jnp.mean(used**2) + VARIANCE_FLOOR))

    curve, curve_box = _minimise(estimator, misfit, *_curve_limits(estimator, recruits))
    model = curve_of(jnp.where(jnp.isnan(terminal[0]), jnp.nan, curve.position))
    # The curve is fitted to logs, so it is the median of recruitment.
    found = deviations(curve.position)
    scatter = jnp.std(found[: len(ssb) - estimator.unreliable_years])
    last = jnp.ones(()) if estimator.unreliable_years else jnp.exp(found[-1])
    future = RecruitmentVariation(scatter, bias_correction=False).after(last)
    return Fit(
        model=model,
        history=history.facing(model.dynamics(schedule), stock.schedule().at(-1), future),
        recruitment_deviations=_spread(objective, found),
        objective=tuning.value,
        components=by_name(objective.terms(terminal)),
        parameter_count=jnp.asarray(ones.size + len(observations.indices)),
        status=jnp.where(tuning.status == Status.CONVERGED.value, curve.status, tuning.status),
        largest_gradient=jnp.maximum(tuning.largest_gradient, curve.largest_gradient),
        evaluations=tuning.evaluations,
        vector=jnp.append(curve.position, terminal),
        on_bound=jnp.append(curve_box.on_bound(curve.position), tuning_box.on_bound(terminal)),
        names=(
            "R0",
            "CR",
            *(f"F[{objective.years[-1]}, age {age}]" for age in estimator.tuned_ages),
        ),
    )


def _minimise(
    estimator: Assumptions, function: Any, lower: Array, start: Array, upper: Array
) -> tuple[Minimum, Box]:
    ones = jnp.ones_like(start)
    box = Box(lower, upper, ones, start, jnp.inf * ones)
    search = jax.jit(jax.value_and_grad(lambda vector: function(vector)))
    return estimator.optimiser.minimise(search, start, box, jnp.diag(ones), False), box


def _curve_limits(estimator: Assumptions, recruits: Array) -> Array:
    """Lower bounds, starts and upper bounds of log R0 and log CR."""
    usual: Any = (
        (recruits.min() / _MOST_RECRUITS, recruits.mean(), _MOST_RECRUITS * recruits.max()),
        _COMPENSATION,
    )
    columns = []
    for part, (least, start, most) in zip(
        (estimator.unfished_recruits, estimator.compensation_ratio), usual, strict=True
    ):
        lower, upper = part.bounds(least)
        upper = jnp.where(jnp.isinf(upper), jnp.maximum(most, lower), upper)
        columns.append(jnp.array([lower, start if part.start is None else part.start, upper]))
    return jnp.log(jnp.stack(columns, axis=1))


def _history(objective: Objective, terminal: Array) -> tuple[History, dict[str, Array]]:
    """Each year's step from the estimated numbers, with the selectivity that gives its F at age."""
    stock, rows = objective.estimator.stock, objective.rows
    numbers, fishing = objective.population(terminal)
    by_fleet, lag = objective.by_fleet(fishing), stock.ages[0]
    _, record, selectivity = years_from(stock, rows, numbers[:, None], by_fleet[:, :, None])
    final = State(objective.survivors(numbers, fishing)[None], record.ssb[len(numbers) - lag :])
    record = jax.tree.map(lambda values: _spread(objective, values), record)
    outcome = final, record, jnp.zeros_like(record.catch)
    return History.of(stock, stock.years, outcome), selectivity


def _spread(objective: Objective, values: Array) -> Array:
    shape = len(objective.estimator.stock.years), *values.shape[1:]
    return jnp.full(shape, jnp.nan, float).at[objective.rows].set(values)
