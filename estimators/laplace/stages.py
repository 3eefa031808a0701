"""The exact Hessian of the objective in the deviations and log F, as one small block a year.

Given the population on 1 January, nearly every term of the objective belongs to one year. So one
Hessian-vector product, moving the same variable in every year at once, gives a column of every
block. Two kinds of term tie years together, and each adds to the state: an autocorrelated
deviation, and a function of a sum over years.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Scalar

from estimators.catch_at_age.layout import RECRUITMENT_SD, Estimates
from estimators.catch_at_age.objective import Objective
from estimators.laplace.riccati import Stages
from estimators.likelihoods import outside_f_penalty, total_of
from operating_models import History, State
from operating_models.dynamics.interface import scan_years
from operating_models.expected_data import directed_f_by_year

Points = Float[Array, "year variable"]


class _Sums(NamedTuple):
    """The sums over years that the objective depends on, and its curvature in each."""

    summands: Float[Array, "year sum"]
    curvature: Float[Array, " sum"]


def stages_at(
    objective: Objective, estimates: Estimates, free: Bool[Array, "year input"]
) -> Stages:
    """The Hessian in each year's deviation and log F. Those not `free` have rows of the identity.

    The state is the population, the sums so far, and the last deviation.
    """
    inputs, estimator = free.shape[1], objective.estimator
    dynamics, schedule = objective.dynamics(estimates)
    unflatten = ravel_pytree(dynamics.initial)[1]

    def remember(state: State, *year: Any) -> tuple[State, Array]:
        return dynamics.step(state, *year)[0], _flat(state)

    def apart(points: Points) -> tuple[Scalar, Array, _Sums]:
        """The objective and each next state, with every year cut loose from the one before."""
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
        flat = jax.vmap(_flat)(following)
        return total_of(terms), flat, _sums(objective, estimates, history)

    yearly = schedule, estimates.fishing_mortality, estimates.multipliers(estimator)
    _, states = scan_years(remember, dynamics.initial, yearly)
    points = jnp.pad(states, ((0, 0), (inputs, 0)))
    (_, _, sums), pull_back = jax.vjp(apart, points)
    no_sums = jax.tree.map(jnp.zeros_like, sums)
    direct = pull_back((jnp.ones(()), jnp.zeros_like(states), no_sums))[0][:, inputs:]

    def earlier(later: Array, year: tuple[Array, Array, tuple]) -> tuple[Array, Array]:
        state, own, rest = year
        advance = jax.vjp(lambda flat: _flat(dynamics.step(unflatten(flat), *rest)[0]), state)[1]
        return own + advance(later)[0], later

    # The gradient of the whole objective in the state that each year leaves.
    _, weights = jax.lax.scan(earlier, 0 * states[0], (states, direct, yearly), reverse=True)

    def gradient(points: Points) -> tuple[Array, Array, Array]:
        (_, following, sums), pull_back = jax.vjp(apart, points)
        return pull_back((jnp.ones(()), weights, no_sums))[0], following, sums.summands

    def row(direction: Array) -> tuple[Array, Array, Array]:
        return jax.jvp(gradient, (points,), (jnp.broadcast_to(direction, points.shape),))[1]

    rows = jax.vmap(row)(jnp.eye(points.shape[1]))
    curvature, slopes, sum_slopes = (jnp.swapaxes(part, 0, 1) for part in rows)
    # Moving all years at once moves the sums, whose curvature belongs to the final state.
    curvature -= jnp.einsum("is,s,yjs->yij", sum_slopes.sum(axis=0), sums.curvature, sum_slopes)
    stages = _with_sums(curvature, slopes, sum_slopes, sums.curvature)
    sd = estimates.standard_deviations[RECRUITMENT_SD]
    return _with_deviations(
        stages, free, sd, estimator.recruitment.autocorrelation, estimator.recruitment_sds
    )


def _flat(state: State) -> Array:
    return ravel_pytree(state)[0]


def _sums(objective: Objective, estimates: Estimates, history: History) -> _Sums:
    """A relative index depends on its weighted mean log residual, and an outside F on mean F."""
    stock = estimates.model.applied_to(objective.estimator.stock)
    summands, curvature = [jnp.zeros((0, len(stock.years)))], [jnp.zeros(0)]

    def add(values: Array, years: range, second_derivatives: Array) -> None:
        margins = years[0] - stock.years[0], stock.years[-1] - years[-1]
        summands.append(jnp.pad(values, ((0, 0), margins)))
        curvature.append(second_derivatives)

    if (indices := objective.indices) is not None:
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


def _with_sums(curvature: Array, slopes: Array, sum_slopes: Array, sum_curvature: Array) -> Stages:
    states, (variables, sums) = slopes.shape[2], sum_slopes.shape[1:]
    carried = np.zeros((1, variables + sums, states + sums))
    carried[0, variables:, states:] = np.eye(sums)
    slopes = jnp.pad(jnp.concatenate([slopes, sum_slopes], axis=2), ((0, 0), (0, sums), (0, 0)))
    return Stages(
        jnp.pad(curvature, ((0, 0), (0, sums), (0, sums))),
        slopes + carried,
        jnp.diag(jnp.pad(sum_curvature, (states, 0))),
    )


def _with_deviations(
    stages: Stages, free: Array, sd: Scalar, autocorrelation: Scalar, scales: Any
) -> Stages:
    """Add the penalty on each deviation's innovation, and hold the inputs that are not free."""
    years, variables, states = stages.slopes.shape
    first, last = np.eye(variables + 1)[[0, -1], None, :]
    deviation = jnp.where(free[:, :1], first if scales is None else first / scales[:, None], 0.0)
    memory = jnp.where(np.arange(years) > 0, autocorrelation, 0.0)[:, None]
    innovation = (deviation - memory * last) / (sd * jnp.sqrt(1 - memory**2))
    held = jnp.pad((~free).astype(float), ((0, 0), (0, states + 1)))
    return Stages(
        jnp.pad(stages.curvature, ((0, 0), (0, 1), (0, 1)))
        + innovation[:, :, None] * innovation[:, None, :]
        + held[:, :, None] * np.eye(variables + 1)[None],
        jnp.concatenate(
            [jnp.pad(stages.slopes, ((0, 0), (0, 1), (0, 0))), deviation[:, :, None]], axis=2
        ),
        jnp.pad(stages.final_curvature, (0, 1)),
    )
