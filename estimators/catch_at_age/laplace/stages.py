"""The exact Hessian of the objective in the deviations and log F, as one small block a year.

Given the population on 1 January, nearly every term of the objective belongs to one year. So one
Hessian-vector product, moving the same variable in every year at once, gives a column of every
block. Two kinds of term tie years together, and each adds to the state: a penalty on the change in
a deviation or in log F, and a function of a sum over years.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Scalar

from estimators.catch_at_age.laplace.riccati import Stages
from estimators.catch_at_age.layout import RECRUITMENT_SD, Estimates
from estimators.catch_at_age.random_walks import MEAN_SD, known_years
from estimators.likelihoods import outside_f_penalty, total_of
from operating_models import History, State
from operating_models.dynamics.interface import scan_years
from operating_models.observation.outside_f import directed_f_by_year
from operating_models.schedule import Schedule

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective

Points = Float[Array, "year variable"]


class _Sums(NamedTuple):
    """The sums over years that the objective depends on, and its curvature in each."""

    summands: Float[Array, "year sum"]
    curvature: Float[Array, " sum"]


def stages_at(
    objective: CatchAtAgeObjective, estimates: Estimates, free: Bool[Array, "year input"]
) -> Stages:
    """Return the Hessian in each year's deviation and log F, as yearly blocks.

    Inputs that are not `free` have rows of the identity. The state is the population, the sums so
    far, and the last deviation and any penalised log F.
    """
    inputs, estimator = free.shape[1], objective.estimator
    dynamics, schedule = objective.dynamics(estimates)
    unflatten = ravel_pytree(dynamics.initial)[1]

    def remember(
        state: State, biology: Schedule, fishing: Array, multiplier: Array
    ) -> tuple[State, Array]:
        """Step one year, and record the state in which it began."""
        return dynamics.step(state, biology, fishing, multiplier)[0], _flat(state)

    def apart(points: Points) -> tuple[Scalar, Array, _Sums]:
        """Evaluate the objective with every year cut loose from the one before.

        Each row of `points` has a year's changes in its deviation and log F, then its state.

        Returns:
            The objective without the penalties that tie neighbouring years, the state that each
            year leaves, and the sums over years.
        """
        moves = jnp.where(free, points[:, :inputs], 0.0)
        moved = eqx.tree_at(
            lambda old: (old.recruitment_deviations, old.fishing_mortality),
            estimates,
            (
                estimates.recruitment_deviations + moves[:, 0],
                estimates.fishing_mortality * jnp.exp(moves[:, 1:]),
            ),
        )
        following, record = jax.vmap(lambda flat, *year: dynamics.step(unflatten(flat), *year))(
            points[:, inputs:],
            schedule,
            moved.fishing_mortality,
            moved.multipliers(estimator),
        )
        last = jax.tree.map(lambda values: values[-1], following)
        outcome = last, record, jnp.zeros_like(record.catch)
        history = History.of(estimator.stock, estimator.stock.years, outcome)
        terms = objective.terms(moved, history)
        del terms["recruitment",]
        terms.pop(("changes in F",), None)
        flat = jax.vmap(_flat)(following)
        return total_of(terms), flat, _sums(objective, estimates, history)

    yearly = schedule, estimates.fishing_mortality, estimates.multipliers(estimator)
    _, states = scan_years(remember, dynamics.initial, yearly)
    points = jnp.pad(states, ((0, 0), (inputs, 0)))
    (_, _, sums), pull_back = jax.vjp(apart, points)
    no_sums = jax.tree.map(jnp.zeros_like, sums)
    direct = pull_back((jnp.ones(()), jnp.zeros_like(states), no_sums))[0][:, inputs:]

    def earlier(later: Array, year: tuple[Array, Array, tuple]) -> tuple[Array, Array]:
        """Pass the objective's gradient in the state back through one year."""
        state, direct_slope, rest = year
        advance = jax.vjp(lambda flat: _flat(dynamics.step(unflatten(flat), *rest)[0]), state)[1]
        return direct_slope + advance(later)[0], later

    # The gradient of the whole objective in the state that each year leaves.
    _, weights = jax.lax.scan(earlier, 0 * states[0], (states, direct, yearly), reverse=True)

    def gradient(points: Points) -> tuple[Array, Array, Array]:
        """Return the gradient in each year's variables, the next states, and the summands."""
        (_, following, sums), pull_back = jax.vjp(apart, points)
        return pull_back((jnp.ones(()), weights, no_sums))[0], following, sums.summands

    def row(direction: Array) -> tuple[Array, Array, Array]:
        """Return how those three change as one variable moves in every year at once."""
        return jax.jvp(gradient, (points,), (jnp.broadcast_to(direction, points.shape),))[1]

    rows = jax.vmap(row)(jnp.eye(points.shape[1]))
    curvature, slopes, sum_slopes = (jnp.swapaxes(values, 0, 1) for values in rows)
    # Moving all years at once moves the sums, whose curvature belongs to the final state.
    curvature -= jnp.einsum("is,s,yjs->yij", sum_slopes.sum(axis=0), sums.curvature, sum_slopes)
    stages = Stages(curvature, slopes, jnp.zeros((states.shape[1],) * 2))
    stages = _with_sums(stages, sum_slopes, sums.curvature)
    return _with_penalties(stages, objective, estimates.standard_deviations[RECRUITMENT_SD], free)


def _flat(state: State) -> Array:
    """Return the numbers at age and the past SSB of a state as one vector."""
    return ravel_pytree(state)[0]


def _sums(objective: CatchAtAgeObjective, estimates: Estimates, history: History) -> _Sums:
    """Return the sums over years that tie the years together.

    A relative index depends on its weighted mean log residual, and an outside F on mean F.
    """
    stock = estimates.model.applied_to(objective.estimator.stock)
    summands, curvature = [jnp.zeros((0, len(stock.years)))], [jnp.zeros(0)]

    def add(values: Array, years: range, second_derivatives: Array) -> None:
        """Add some sums, given as `[sum, year]` summands in these calendar years."""
        margins = years[0] - stock.years[0], stock.years[-1] - years[-1]
        summands.append(jnp.pad(values, ((0, 0), margins)))
        curvature.append(second_derivatives)

    if objective.indices is not None:
        indices = objective.weighted_indices(estimates)
        sds = jnp.where(np.array(indices.has_sd), 1.0, objective.index_sds(estimates))
        weights = indices.precision / sds[:, None] ** 2
        expected = indices.expected(stock, history, estimates.model.selectivity)
        residuals, total = indices.data.residuals(expected), weights.sum(axis=1)
        relative = -1 / jnp.where(total > 0, total, 1.0)
        is_absolute = indices.is_among(estimates.catchability)
        add(weights * residuals, indices.years, jnp.where(is_absolute, 0.0, relative))
    if (outside := objective.observations.outside_f) is not None:
        shares = directed_f_by_year(stock, history, outside.age, outside.years) / len(outside.years)
        bend = jax.grad(jax.grad(lambda fishing: outside_f_penalty(outside, fishing)))
        add(shares[None], outside.years, bend(shares.sum())[None])
    return _Sums(jnp.concatenate(summands).T, jnp.concatenate(curvature))


def _with_sums(stages: Stages, sum_slopes: Array, sum_curvature: Array) -> Stages:
    """Add some sums over years to the state, given their slopes in each year's variables."""
    states, (variables, sums) = stages.slopes.shape[2], sum_slopes.shape[1:]
    carried = np.zeros((1, variables + sums, states + sums))
    carried[0, variables:, states:] = np.eye(sums)
    slopes = jnp.concatenate([stages.slopes, sum_slopes], axis=2)
    return Stages(
        jnp.pad(stages.curvature, ((0, 0), (0, sums), (0, sums))),
        jnp.pad(slopes, ((0, 0), (0, sums), (0, 0))) + carried,
        jnp.pad(stages.final_curvature, (0, sums)) + jnp.diag(jnp.pad(sum_curvature, (states, 0))),
    )


def _with_penalties(
    stages: Stages, objective: CatchAtAgeObjective, sd: Scalar, free: Array
) -> Stages:
    """Add the penalties on deviations and on changes in log F, and hold the inputs not `free`.

    Args:
        sd: The standard deviation of the recruitment deviations.
    """
    estimator, years, moving = objective.estimator, len(free), free.astype(float)
    if estimator.deviations_sum_to_zero:
        known = known_years(estimator.stock.years, objective.observations).astype(float)
        shares = (known * moving[:, 0] / known.sum())[:, None, None]
        slopes = jnp.pad(shares, ((0, 0), (0, stages.slopes.shape[1] - 1), (0, 0)))
        stages = _with_sums(stages, slopes, jnp.full(1, MEAN_SD**-2, float))
    if (precision := objective.f_change_precision) is not None:
        fished = objective.layout.fished
        weights = jnp.pad(jnp.where(fished[1:] & fished[:-1], precision, 0.0), ((1, 0), (0, 0)))
        for fleet, weight in enumerate(weights.T, start=1):
            stages = _with_changes(stages, fleet, moving[:, fleet], jnp.ones(years), weight)
    memory = jnp.where(np.arange(years) > 0, estimator.recruitment.autocorrelation, 0.0)
    scales = 1.0 if estimator.recruitment_sds is None else estimator.recruitment_sds
    stages = _with_changes(stages, 0, moving[:, 0] / scales, memory, 1 / (sd**2 * (1 - memory**2)))
    variables = stages.slopes.shape[1]
    held = jnp.pad(1 - moving, ((0, 0), (0, variables - free.shape[1])))
    return stages._replace(curvature=stages.curvature + held[:, :, None] * np.eye(variables)[None])


def _with_changes(
    stages: Stages, position: int, scale: Array, memory: Array, precision: Array
) -> Stages:
    """Add a normal penalty on the change in one input from each year to the next.

    The change is the input times its `scale`, less `memory` times last year's scaled input, which
    joins the state. `scale`, `memory` and `precision` are by year.

    Args:
        position: Which input: 0 for the recruitment deviation, and then each fleet's log F.
    """
    variables = stages.slopes.shape[1]
    this_year, last_year = np.eye(variables + 1)[[position, -1], None, :]
    value = scale[:, None] * this_year
    change = value - memory[:, None] * last_year
    return Stages(
        jnp.pad(stages.curvature, ((0, 0), (0, 1), (0, 1)))
        + precision[:, None, None] * change[:, :, None] * change[:, None, :],
        jnp.concatenate([jnp.pad(stages.slopes, ((0, 0), (0, 1), (0, 0))), value[:, :, None]], 2),
        jnp.pad(stages.final_curvature, (0, 1)),
    )
