"""Tuning a VPA, and fitting a stock-recruit curve to the result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.likelihoods import VARIANCE_FLOOR, by_name
from estimators.optimisers.interface import Box, Minimum, Status
from estimators.results import Fit
from estimators.roles import Role
from estimators.vpa.assumptions import Assumptions
from estimators.vpa.objective import START, Objective
from operating_models import History, InstantaneousModel, Observations, RecruitmentVariation, State
from operating_models.assessed.at_age_history import years_from

_TERMINAL_F = np.log([1e-6, 10.0])
_COMPENSATION = 1.05, 12.0, 4000.0  # least, start and most: a steepness of 0.999
_MOST_RECRUITS = 100.0  # times the largest estimated


class _Tuned(NamedTuple):
    """The last year's log F, and the curve that is fitted to the population which it gives.

    Attributes:
        expected: That curve's log recruits in each year of the analysis.
        scatter: The sd of log recruits about it.
    """

    tuning: Minimum
    tuning_box: Box
    curve: Minimum
    curve_box: Box
    shrinkage: Array
    expected: Array
    scatter: Array


def fit_vpa(estimator: Assumptions, observations: Observations, weights: Any = 1.0) -> Fit:
    """One data set, inside compiled code. The history is NaN outside the years of the analysis.

    Args:
        weights: Of the year classes that the curve is fitted to, which a bootstrap varies.
    """
    return _fit(Objective(estimator, observations), START, weights)


def fit_vpa_from(estimator: Assumptions, item: tuple[Observations, Any]) -> Fit:
    """The same, from the data and a log F at which every age of the last year starts."""
    observations, start = item
    return _fit(Objective(estimator, observations), start, 1.0)


def curve_years(estimator: Assumptions, years: range) -> slice:
    """Those of an analysis whose recruits have known parents, and are known themselves."""
    return slice(estimator.stock.ages[0], len(years) - estimator.unreliable_years)


def _fit(objective: Objective, start: Any, weights: Any) -> Fit:
    estimator, stock, years = objective.estimator, objective.estimator.stock, objective.years
    shrunk_years = estimator.unreliable_years - estimator.replaced_years
    is_shrunk = np.arange(len(years)) >= len(years) - shrunk_years

    def again(last: tuple[Array, Array, Array], _: None) -> tuple[Any, _Tuned]:
        found = _tuned(objective, *last, weights)
        precision = jnp.where(is_shrunk, 1 / (found.scatter**2 + VARIANCE_FLOOR), 0.0)
        return (found.tuning.position, found.expected, precision), found

    # The first round is not shrunk, and gives the curve towards which the second is.
    zeros = jnp.zeros(len(years))
    first = start * jnp.ones(len(estimator.tuned_ages)), zeros, zeros
    rounds = jax.lax.scan(again, first, length=2 if shrunk_years else 1)[1]
    found = jax.tree.map(lambda values: values[-1], rounds)

    tuning, curve = found.tuning, found.curve
    terminal = jnp.where(tuning.status == Status.NOT_FINITE.value, jnp.nan, tuning.position)
    history, selectivity = _history(objective, terminal)
    logs = jnp.where(jnp.isnan(terminal[0]), jnp.nan, curve.position)
    initial = history.numbers[0, :, 1:] if objective.rows.start == 0 else None
    model = _model(estimator, logs, initial_numbers=initial, selectivity=selectivity)
    deviations = jnp.log(history.recruits[objective.rows]) - found.expected
    last = jnp.ones(()) if estimator.replaced_years else jnp.exp(deviations[-1])
    # The curve is fitted to logs, so it is the median of recruitment.
    future = RecruitmentVariation(found.scatter, bias_correction=False).after(last)
    components, schedule = by_name(objective.terms(terminal)), stock.schedule()
    if shrunk_years:
        components["shrinkage"] = found.shrinkage
    return Fit(
        model=model,
        history=history.facing(model.dynamics(schedule.at(0)), schedule.at(-1), future),
        recruitment_deviations=_spread(objective, deviations),
        objective=tuning.value,
        components=components,
        parameter_count=jnp.asarray(terminal.size + len(objective.observations.indices)),
        status=jnp.where(tuning.status == Status.CONVERGED.value, curve.status, tuning.status),
        largest_gradient=jnp.maximum(tuning.largest_gradient, curve.largest_gradient),
        evaluations=rounds.tuning.evaluations.sum(),
        vector=jnp.append(curve.position, terminal),
        on_bound=jnp.append(
            found.curve_box.on_bound(curve.position), found.tuning_box.on_bound(terminal)
        ),
        names=("R0", "CR", *(f"F[{years[-1]}, age {age}]" for age in estimator.tuned_ages)),
        roles=(Role.UNFISHED_RECRUITS, Role.COMPENSATION, *[Role.POSITIVE] * terminal.size),
    )


def _tuned(
    objective: Objective, start: Array, expected: Array, precision: Array, weights: Any
) -> _Tuned:
    """With each year's log recruits drawn towards those `expected`, by a normal prior."""
    estimator, ones = objective.estimator, jnp.ones_like(start)

    def shrinkage(log_f: Array) -> Array:
        recruits = objective.population(log_f)[0][:, 0]
        return precision @ (jnp.log(recruits) - expected) ** 2 / 2

    tuning, tuning_box = _minimise(
        estimator,
        lambda log_f: objective(log_f) + shrinkage(log_f),
        *(_TERMINAL_F[0] * ones, start, _TERMINAL_F[1] * ones),
    )
    recruits, parents = _pairs(objective, tuning.position)
    schedule, used = estimator.stock.schedule().at(0), curve_years(estimator, objective.years)

    def log_curve(logs: Array) -> Array:
        return jnp.log(_model(estimator, logs).dynamics(schedule).curve(parents))

    def variance(logs: Array) -> Array:
        return jnp.mean(weights * (jnp.log(recruits) - log_curve(logs))[used] ** 2)

    def misfit(logs: Array) -> Array:
        treatments = estimator.unfished_recruits, estimator.compensation_ratio
        # The curve is the median of recruitment, but the prior is of the mean's compensation.
        values = jnp.exp(logs + variance(logs) / 2 * np.array([0.0, 1.0]))
        priors = [
            treatment.prior.penalty(value)
            for treatment, value in zip(treatments, values, strict=True)
            if treatment.prior
        ]
        return sum(priors, recruits[used].size / 2 * jnp.log(variance(logs) + VARIANCE_FLOOR))

    curve, curve_box = _minimise(estimator, misfit, *_curve_limits(estimator, recruits))
    return _Tuned(
        *(tuning, tuning_box, curve, curve_box),
        shrinkage(tuning.position),
        log_curve(curve.position),
        jnp.sqrt(variance(curve.position)),
    )


def _model(estimator: Assumptions, logs: Array, **others: Any) -> InstantaneousModel:
    """From log R0 and log CR."""
    return InstantaneousModel(*jnp.exp(logs), curve=estimator.curve, **others)


def _pairs(objective: Objective, terminal: Array) -> tuple[Array, Array]:
    """The recruits of each year of the analysis, and their parents' SSB."""
    stock, rows = objective.estimator.stock, objective.rows
    history = _history(objective, terminal)[0]
    # As in the dynamics, parents from before the first year are that year's older fish.
    older = jnp.sum(
        history.numbers[rows][0, :, 1:]
        * stock.fecundity[rows][0, :, 1:]
        * jnp.exp(-stock.spawning_time * stock.natural_mortality[rows][0, :, 1:])
    )
    parents = jnp.append(jnp.full(stock.ages[0], older), history.ssb[rows])
    return history.recruits[rows], parents[: len(objective.years)]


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
