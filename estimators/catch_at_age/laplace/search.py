"""Minimising the marginal objective with few evaluations of its costly log determinant.

That term is smooth and much the same from one data set to the next. So each step replaces it with
a quadratic, and minimises that plus the exact joint objective over all parameters at once, within
a trust region. The quadratic's curvature is learnt from the steps by symmetric rank-one updates.

The "outer" parameters are those that are not integrated out: all but the deviations and log F. The
curvature for standard errors is measured afterwards, by moving one of them at a time. Those probes
run in the same loop, since each place that evaluates the determinant is compiled anew.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from estimators.catch_at_age.laplace.correction import marginal_at
from estimators.optimisers.interface import Box, Matrix, Minimum, Status, Vector
from estimators.optimisers.quadratic import Correction, Outer
from estimators.smooth.objective import CurvatureGuess
from operating_models.engine.roots import repeat_while

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective

_MOST_STEPS = 100
# The determinant is right only at the conditional mode, so that is found this much more exactly.
_INNER_ACCURACY = 1e-3
_FIRST_RADIUS, _LARGEST_RADIUS, _LEAST_RADIUS = 1.0, 2.0, 1e-7  # in units of the box's scale
_PROBE = 1e-4  # the length of a probe, in the same units
_NOISE = 1e-6  # a rise in the objective that is taken for numerical error


class _Point(NamedTuple):
    """A vector at its conditional mode, with the two parts of the marginal objective there."""

    position: Vector
    joint: Scalar
    half_log_determinant: Scalar
    gradient: Outer  # of their sum
    slope: Outer  # of the second

    @property
    def value(self) -> Scalar:
        return self.joint + self.half_log_determinant


class _State(NamedTuple):
    """Where the search stands.

    Attributes:
        curvature: The Hessian of half the log determinant, in the outer parameters.
        radius: The size of the trust region, in units of the box's scale.
        probe: -1 during the search, then the outer parameter being moved, and their count once
            all is done.
    """

    point: _Point
    curvature: Matrix
    radius: Scalar
    steps: Array
    probe: Array


def minimise_marginal(
    objective: CatchAtAgeObjective,
    start: Vector,
    box: Box,
    guess: CurvatureGuess,
) -> tuple[Minimum, Correction]:
    """Return the minimum of the marginal objective, and how the log determinant varies there.

    If the `guess` is not trusted, the first step is to the joint mode at the starting standard
    deviations.
    """
    covariance, similar, trusted = jnp.asarray(guess.covariance), guess.correction, guess.is_trusted
    assert similar is not None
    estimator, outer = objective.estimator, objective.outer
    judge = eqx.tree_at(lambda old: old.max_evaluations, estimator.optimiser, _MOST_STEPS)
    tolerance = judge.gradient_tolerance
    inner = eqx.tree_at(
        lambda old: old.gradient_tolerance, estimator.optimiser, _INNER_ACCURACY * tolerance
    )
    outer_box = jax.tree.map(lambda values: values[outer], box)
    integrated = ~box.fixed & ~np.isin(np.arange(start.size), outer)
    is_sd = np.arange(outer.size) >= outer.size - len(objective.layout.sd_names)

    def verdict(point: _Point, steps: Array) -> Minimum:
        """Judge a point by the marginal gradient in the outer parameters."""
        return judge.conclude(
            outer_box, (point.position[outer], point.value, point.gradient), steps
        )

    def step_from(state: _State) -> tuple[_Point, Scalar]:
        """Return the next point, and the value that the quadratic predicts there."""
        centre, probing = state.point.position[outer], state.probe >= 0
        cold = (state.steps == 0) & ~jnp.asarray(trusted)
        radius = jnp.where(cold, jnp.where(is_sd, 0.0, jnp.inf), state.radius * outer_box.scale)
        probed = centre + jnp.where(np.arange(outer.size) == state.probe, probe_steps, 0.0)
        lower = jnp.where(probing, probed, jnp.maximum(outer_box.lower, centre - radius))
        upper = jnp.where(probing, probed, jnp.minimum(outer_box.upper, centre + radius))
        region = Box(
            box.lower.at[outer].set(lower),
            box.upper.at[outer].set(upper),
            *(box.scale, box.origin, box.reach),
        )
        quadratic = Correction(state.point.slope, state.curvature)
        function = jax.value_and_grad(lambda at: objective(at) + quadratic.rise(at[outer] - centre))
        mode = inner.minimise(jax.jit(function), state.point.position, region, covariance, trusted)

        joint, gradient, half, slope = marginal_at(objective, mode.position)
        off_mode = jnp.max(jnp.abs(jnp.where(integrated, gradient, 0.0)))
        at_mode = mode.status == Status.CONVERGED.value
        half = jnp.where(at_mode | (off_mode <= 10 * inner.gradient_tolerance), half, jnp.nan)
        new = _Point(mode.position, joint, half, gradient[outer] + slope, slope)
        return new, mode.value + state.point.half_log_determinant

    def after_step(state: _State, new: _Point, predicted: Scalar) -> _State:
        """Accept or reject a step, resize the trust region, and learn the curvature."""
        old, is_first = state.point, state.steps == 0
        move = (new.position - old.position)[outer]
        usable = jnp.isfinite(new.value) & jnp.all(jnp.isfinite(new.gradient))
        fall, promised = old.value - new.value, old.value - predicted
        accepted = is_first | (usable & (fall > -_NOISE))
        point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)

        # The region grows if the fall is near to that promised, and shrinks if it is far short.
        length = jnp.max(jnp.abs(move) / outer_box.scale)
        radius = jnp.where(
            fall > 0.75 * promised, jnp.maximum(state.radius, 2 * length), state.radius
        )
        radius = jnp.where(usable & (fall > 0.25 * promised - _NOISE), radius, length / 3)
        radius = jnp.where(is_first, _FIRST_RADIUS, jnp.minimum(radius, _LARGEST_RADIUS))
        learnt = _rank_one(state.curvature, move, new.slope - old.slope, outer_box.scale)
        curvature = jnp.where(usable & ~is_first, learnt, state.curvature)

        steps = state.steps + 1
        status = verdict(point, steps).status
        over = (status != Status.STALLED.value) | ~(radius > _LEAST_RADIUS)
        measure = (status == Status.CONVERGED.value) & estimator.measure_curvature
        probe = jnp.where(over, jnp.where(measure, 0, outer.size), -1)
        return _State(point, curvature, radius, steps, probe)

    def after_probe(state: _State, new: _Point) -> _State:
        """Fill one row of the curvature, from the change in slope over a probe."""
        change = jnp.where(jnp.isfinite(new.value), new.slope - state.point.slope, jnp.nan)
        curvature = state.curvature.at[state.probe].set(change / probe_steps[state.probe])
        return state._replace(curvature=curvature, probe=state.probe + 1)

    def iterate(state: _State) -> _State:
        """Take one step of the search, or once that is over, one probe."""
        new, predicted = step_from(state)
        return jax.tree.map(
            lambda a, b: jnp.where(state.probe < 0, a, b),
            after_step(state, new, predicted),
            after_probe(state, new),
        )

    probe_steps, zero = _PROBE * outer_box.scale, jnp.zeros(())
    first = _State(
        _Point(
            jnp.clip(start, box.lower, box.upper),
            zero,
            zero,
            0 * probe_steps,
            jnp.asarray(similar.slope),
        ),
        jnp.asarray(similar.curvature),
        zero + _FIRST_RADIUS,
        jnp.zeros((), int),
        jnp.array(-1, int),
    )
    last = repeat_while(lambda state: state.probe < outer.size, iterate, first)
    minimum = verdict(last.point, last.steps)
    measured = (minimum.status == Status.CONVERGED.value) & estimator.measure_curvature
    curvature = jnp.where(measured, (last.curvature + last.curvature.T) / 2, jnp.nan)
    return (
        eqx.tree_at(lambda old: old.position, minimum, last.point.position),
        Correction(last.point.slope, curvature),
    )


def _rank_one(curvature: Matrix, move: Outer, change: Outer, scale: Outer) -> Matrix:
    """Return the symmetric rank-one update that makes `curvature @ move` the `change` in slope.

    The curvature is left as it is where that update would be unstable.
    """
    error = change - curvature @ move
    product = error @ move
    stable = jnp.abs(product) > 1e-2 * jnp.linalg.norm(error * scale) * jnp.linalg.norm(
        move / scale
    )
    return jnp.where(stable, curvature + jnp.outer(error, error) / product, curvature)
