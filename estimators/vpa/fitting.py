"""Tuning a VPA, and fitting a stock-recruit curve to the result."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from estimators.likelihoods import VARIANCE_FLOOR, by_name
from estimators.optimisers.interface import Box, Minimum, Status
from estimators.parameters import Parameter
from estimators.results import Fit
from estimators.roles import Role
from estimators.vpa.assumptions import VpaAssumptions
from estimators.vpa.backward import ByYear
from estimators.vpa.objective import START, VpaObjective
from operating_models import History, InstantaneousModel, Observations, RecruitmentVariation, State
from operating_models.assessed.at_age_history import years_from

_LEAST_LOG_F, _MOST_LOG_F = np.log([1e-6, 10.0])  # in the last year
_LEAST_CR, _START_CR, _MOST_CR = 1.05, 12.0, 4000.0  # the most is a steepness of 0.999
_RECRUITS_RANGE = 100.0  # R0 is within this factor of the estimated recruits


class _Shrinking(NamedTuple):
    """A normal prior on each year's log recruits. A `precision` of zero leaves a year alone."""

    mean: ByYear
    precision: ByYear


class _Curve(NamedTuple):
    """A stock-recruit curve that was fitted to a tuned population.

    Attributes:
        minimum: Where the curve's search ended. Its position is log R0 and log CR, the compensation
            ratio.
        box: The bounds of that search.
        expected: The curve's log recruits in each year of the analysis.
        sd: The sd of the estimated log recruits about the curve.
    """

    minimum: Minimum
    box: Box
    expected: ByYear
    sd: Scalar


class _Round(NamedTuple):
    """A tuning of the last year's log F, its penalty for shrinkage, and the resulting curve."""

    tuning: Minimum
    tuning_box: Box
    shrinkage: Scalar
    curve: _Curve


def fit_vpa(estimator: VpaAssumptions, observations: Observations, weights: ArrayLike = 1.0) -> Fit:
    """Fit one data set inside compiled code. Its history is NaN outside the analysed years.

    Args:
        weights: The weight of each year class in the fit of the curve, which a bootstrap varies.
    """
    return _fit(VpaObjective(estimator, observations), START, weights)


def fit_vpa_from(estimator: VpaAssumptions, replicate: tuple[Observations, Scalar]) -> Fit:
    """Fit one data set inside compiled code, from a chosen start.

    Args:
        replicate: The data set, and the log F from which every tuned age starts.
    """
    observations, log_f = replicate
    return _fit(VpaObjective(estimator, observations), log_f, 1.0)


def curve_years(estimator: VpaAssumptions, years: range) -> slice:
    """Return where, among the analysed `years`, recruits are reliable and have known parents."""
    return slice(estimator.stock.ages[0], len(years) - estimator.unreliable_years)


def _fit(objective: VpaObjective, log_f: ArrayLike, weights: ArrayLike) -> Fit:
    """Tune the VPA from `log_f` at every tuned age, and fit a stock-recruit curve to the result.

    If the last recruits are to be shrunk, both are then done again with those recruits drawn
    towards the first curve. `weights` are those of the year classes in the fit of the curve.
    """
    estimator, year_count = objective.estimator, len(objective.years)
    shrunk_years = estimator.unreliable_years - estimator.replaced_years
    is_shrunk = np.arange(year_count) >= year_count - shrunk_years

    def one_round(
        carried: tuple[Array, _Shrinking], _: None
    ) -> tuple[tuple[Array, _Shrinking], _Round]:
        """Tune the VPA, refit its curve, and shrink the next round's recruits towards that.

        `carried` passes from round to round: the log F to start from, and the prior on recruits.
        """
        tuning, box, shrinkage = _tuned(objective, *carried)
        curve = _fitted_curve(objective, tuning.position, weights)
        precision = jnp.where(is_shrunk, 1 / (curve.sd**2 + VARIANCE_FLOOR), 0.0)
        carried = tuning.position, _Shrinking(curve.expected, precision)
        return carried, _Round(tuning, box, shrinkage, curve)

    not_shrunk = _Shrinking(jnp.zeros(year_count), jnp.zeros(year_count))
    first = jnp.ones(len(estimator.tuned_ages)) * log_f, not_shrunk
    rounds = jax.lax.scan(one_round, first, length=2 if shrunk_years else 1)[1]
    last = jax.tree.map(lambda values: values[-1], rounds)
    return _result(objective, last, rounds.tuning.evaluations.sum(), bool(shrunk_years))


def _result(objective: VpaObjective, last: _Round, evaluations: Array, is_shrunk: bool) -> Fit:
    """Return the fit that the last round of tuning gives."""
    estimator, tuning, curve = objective.estimator, last.tuning, last.curve.minimum
    log_terminal = jnp.where(tuning.status == Status.NOT_FINITE.value, jnp.nan, tuning.position)
    history, selectivity = _history(objective, log_terminal)
    log_r0, log_cr = jnp.where(jnp.isnan(log_terminal[0]), jnp.nan, curve.position)
    model = InstantaneousModel(
        jnp.exp(log_r0),
        jnp.exp(log_cr),
        curve=estimator.curve,
        initial_numbers=history.numbers[0, :, 1:] if objective.rows.start == 0 else None,
        selectivity=selectivity,
    )
    deviations = jnp.log(history.recruits[objective.rows]) - last.curve.expected
    last_multiplier = jnp.ones(()) if estimator.replaced_years else jnp.exp(deviations[-1])
    # The curve is fitted to logs, so it is the median of recruitment.
    future = RecruitmentVariation(last.curve.sd, bias_correction=False).after(last_multiplier)
    components, schedule = by_name(objective.terms(log_terminal)), estimator.stock.schedule()
    if is_shrunk:
        components["shrinkage"] = last.shrinkage
    return Fit(
        model=model,
        history=history.with_future_recruitment(
            model.dynamics(schedule.at(0)), schedule.at(-1), future
        ),
        recruitment_deviations=_in_all_years(objective, deviations),
        objective=tuning.value,
        components=components,
        parameter_count=jnp.asarray(log_terminal.size + len(objective.observations.indices)),
        status=jnp.where(tuning.status == Status.CONVERGED.value, curve.status, tuning.status),
        largest_gradient=jnp.maximum(tuning.largest_gradient, curve.largest_gradient),
        evaluations=evaluations,
        vector=jnp.append(curve.position, log_terminal),
        on_bound=jnp.append(
            last.curve.box.on_bound(curve.position), last.tuning_box.on_bound(log_terminal)
        ),
        names=("R0", "CR", *(f"F[{objective.years[-1]}, age {a}]" for a in estimator.tuned_ages)),
        roles=(
            Role.UNFISHED_RECRUITS,
            Role.COMPENSATION,
            *[Role.POSITIVE] * len(estimator.tuned_ages),
        ),
    )


def _tuned(
    objective: VpaObjective, start: Array, shrinking: _Shrinking
) -> tuple[Minimum, Box, Scalar]:
    """Search for the last year's log F that best fits the indices, with any shrinking of recruits.

    Returns:
        Where the search ended, its bounds, and the part of its objective that is due to shrinkage.
    """

    def shrinkage(log_f: Array) -> Scalar:
        recruits = objective.population(log_f).numbers[:, 0]
        return shrinking.precision @ (jnp.log(recruits) - shrinking.mean) ** 2 / 2

    tuning, box = _minimise(
        objective.estimator,
        lambda log_f: objective(log_f) + shrinkage(log_f),
        lower=_LEAST_LOG_F * jnp.ones_like(start),
        start=start,
        upper=_MOST_LOG_F * jnp.ones_like(start),
    )
    return tuning, box, shrinkage(tuning.position)


def _fitted_curve(objective: VpaObjective, log_terminal: Array, weights: ArrayLike) -> _Curve:
    """Return the curve that fits the log recruits of a tuned population, with any priors."""
    estimator = objective.estimator
    recruits, parent_ssb = _recruits_and_parents(objective, log_terminal)
    first_year, used = estimator.stock.schedule().at(0), curve_years(estimator, objective.years)

    def expected(logs: Array) -> ByYear:
        model = InstantaneousModel(*jnp.exp(logs), curve=estimator.curve)
        return jnp.log(model.dynamics(first_year).curve(parent_ssb))

    def variance(logs: Array) -> Scalar:
        return jnp.mean((jnp.log(recruits) - expected(logs))[used] ** 2 * weights)

    def misfit(logs: Array) -> Scalar:
        treatments = estimator.unfished_recruits, estimator.compensation_ratio
        # The curve is the median of recruitment, but the prior is of the mean's compensation.
        values = jnp.exp(logs + variance(logs) / 2 * np.array([0.0, 1.0]))
        priors = [
            treatment.prior.penalty(value)
            for treatment, value in zip(treatments, values, strict=True)
            if treatment.prior
        ]
        return sum(priors, recruits[used].size / 2 * jnp.log(variance(logs) + VARIANCE_FLOOR))

    minimum, box = _minimise(estimator, misfit, *_curve_limits(estimator, recruits))
    return _Curve(minimum, box, expected(minimum.position), jnp.sqrt(variance(minimum.position)))


def _recruits_and_parents(objective: VpaObjective, log_terminal: Array) -> tuple[ByYear, ByYear]:
    """Return the recruits of each year of the analysis, and their parents' SSB."""
    stock, rows = objective.estimator.stock, objective.rows
    history = _history(objective, log_terminal)[0]
    # As in the dynamics, parents from before the first year are that year's older fish.
    first_parents = jnp.sum(
        history.numbers[rows][0, :, 1:]
        * stock.fecundity[rows][0, :, 1:]
        * jnp.exp(-stock.spawning_time * stock.natural_mortality[rows][0, :, 1:])
    )
    parent_ssb = jnp.append(jnp.full(stock.ages[0], first_parents), history.ssb[rows])
    return history.recruits[rows], parent_ssb[: len(objective.years)]


def _minimise(
    estimator: VpaAssumptions,
    function: Callable[[Array], Scalar],
    lower: Array,
    start: Array,
    upper: Array,
) -> tuple[Minimum, Box]:
    """Return the minimum of a function of logs within these bounds, and the bounds as a box."""
    ones = jnp.ones_like(start)
    box = Box(lower, upper, scale=ones, origin=start, reach=jnp.inf * ones)
    with_gradient = jax.jit(jax.value_and_grad(function))
    return estimator.optimiser.minimise(with_gradient, start, box, jnp.diag(ones), False), box


def _curve_limits(estimator: VpaAssumptions, recruits: ByYear) -> Float[Array, "3 2"]:
    """Return the lower bounds, the starts and the upper bounds of log R0 and log CR."""

    def limits(treatment: Parameter, least: ArrayLike, start: ArrayLike, most: ArrayLike) -> Array:
        """Return the lower bound, start and upper bound: the user's, or else these defaults."""
        lower, upper = treatment.bounds(least)
        upper = jnp.where(jnp.isinf(upper), jnp.maximum(most, lower), upper)
        return jnp.array([lower, start if treatment.start is None else treatment.start, upper])

    least, most = recruits.min() / _RECRUITS_RANGE, _RECRUITS_RANGE * recruits.max()
    of_r0 = limits(estimator.unfished_recruits, least, recruits.mean(), most)
    of_cr = limits(estimator.compensation_ratio, _LEAST_CR, _START_CR, _MOST_CR)
    return jnp.log(jnp.stack([of_r0, of_cr], axis=1))


def _history(objective: VpaObjective, log_terminal: Array) -> tuple[History, dict[str, Array]]:
    """Return the estimated history, and by fleet the yearly selectivity that gives its F at age."""
    stock, rows = objective.estimator.stock, objective.rows
    numbers, fishing = objective.population(log_terminal)
    by_fleet, lag = objective.by_fleet(fishing), stock.ages[0]
    _, record, selectivity = years_from(stock, rows, numbers[:, None], by_fleet[:, :, None])
    final = State(objective.survivors(numbers, fishing)[None], record.ssb[len(numbers) - lag :])
    record = jax.tree.map(lambda values: _in_all_years(objective, values), record)
    outcome = final, record, jnp.zeros_like(record.catch)
    return History.of(stock, stock.years, outcome), selectivity


def _in_all_years(objective: VpaObjective, values: Array) -> Array:
    """Return values by the years of the analysis as ones by the stock's, with NaN outside."""
    shape = len(objective.estimator.stock.years), *values.shape[1:]
    return jnp.full(shape, jnp.nan, float).at[objective.rows].set(values)
