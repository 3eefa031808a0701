"""Minimising the marginal objective with few evaluations of its costly log determinant.

That term is smooth and much the same from one data set to the next. So each step replaces it with
a quadratic, and minimises that plus the exact joint objective over all parameters at once, within
a trust region. The quadratic's curvature is learnt from the steps by symmetric rank-one updates.

The "outer" parameters are those that are not integrated out: all but the deviations and log F. The
curvature for standard errors is measured afterwards, by moving one of them at a time, with the rest
along the tangent to their mode. Those probes run in the same loop, since each place that evaluates
the determinant is compiled anew.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from estimators.catch_at_age.laplace.correction import LaplaceApproximation, marginal_at
from estimators.optimisers.interface import Box, Matrix, Minimum, Status, Vector
from estimators.optimisers.quadratic import Correction, Outer
from estimators.smooth.objective import CurvatureGuess, MarginalMinimum
from operating_models.engine.iteration import Iteration, apply_if, either

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective

_MOST_STEPS = 100
_INNER_ACCURACY = 0.1  # the tolerance of each search for the mode, over that of the whole fit
_MOST_SHARED = 100  # evaluations in one such search, while thousands of others wait for it
# Radii of the trust region, in units of the box's scale.
_FIRST_RADIUS, _LARGEST_RADIUS, _LEAST_RADIUS, _AS_IF_HELD = 1.0, 2.0, 1e-7, 1e-3
# The length of a probe, in the same units. It is short since the mode curves away from its tangent.
_PROBE = 1e-6
_NOISE = 1e-6  # a rise in the objective that is taken for numerical error


class _Point(NamedTuple):
    """A vector near its conditional mode, with the marginal objective at that mode."""

    position: Vector
    to_mode: Vector
    value: Scalar
    half_log_determinant: Scalar
    gradient: Outer  # of the value
    slope: Outer  # of half the log determinant


class _Progress(NamedTuple):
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


class _Mode(NamedTuple):
    """The end of the latest search for the mode, with what the optimiser has learnt from all.

    Attributes:
        gradients: How many all those searches took.
    """

    minimum: Minimum
    learnt: PyTree
    gradients: Array


class _State(NamedTuple):
    """All that passes from one evaluation to the next. `tangent` is that of the next probe."""

    progress: _Progress
    mode: _Mode
    tangent: Vector


def marginal_search(
    objective: CatchAtAgeObjective, start: Vector, box: Box, guess: CurvatureGuess
) -> Iteration[MarginalMinimum]:
    """Return the search for the minimum of the marginal objective, one determinant to a step.

    Unless the start `is_near`, the first step is to the joint mode at the starting standard
    deviations. An optimiser that is `measuring` ends there, with its own result.
    """
    covariance, similar = jnp.asarray(guess.covariance), guess.correction
    assert similar is not None
    estimator, outer = objective.estimator, objective.outer
    optimiser, tolerance = estimator.optimiser, estimator.optimiser.gradient_tolerance
    judge = eqx.tree_at(lambda old: old.max_evaluations, optimiser, _MOST_STEPS)
    inner = eqx.tree_at(lambda old: old.gradient_tolerance, optimiser, _INNER_ACCURACY * tolerance)
    if guess.is_shared:
        most = jnp.minimum(optimiser.max_evaluations, _MOST_SHARED)
        inner = eqx.tree_at(lambda old: old.max_evaluations, inner, most)
    is_measuring = jnp.asarray(optimiser.max_evaluations == 0)
    outer_box = jax.tree.map(lambda values: values[outer], box)
    probe_steps = _PROBE * outer_box.scale
    is_sd = np.arange(outer.size) >= outer.size - len(objective.layout.sd_names)

    def verdict(point: _Point, steps: Array) -> Minimum:
        """Judge a point by the marginal gradient in the outer parameters."""
        return judge.conclude(
            outer_box, (point.position[outer], point.value, point.gradient), steps
        )

    def next_mode(progress: _Progress, last: _Mode) -> _Mode:
        """Minimise the joint objective plus the quadratic, within the trust region."""
        position, centre = progress.point.position, progress.point.position[outer]
        is_far = (progress.steps == 0) & ~jnp.asarray(guess.is_near)
        radius = jnp.where(is_far, np.where(is_sd, _AS_IF_HELD, np.inf), progress.radius)
        reach = jnp.full(position.size, np.inf).at[outer].set(radius * outer_box.scale)
        region = dataclasses.replace(
            box,
            lower=jnp.maximum(box.lower, position - reach),
            upper=jnp.minimum(box.upper, position + reach),
        )
        quadratic = Correction(progress.point.slope, progress.curvature)
        coordinates = objective.coordinates(position, guess.is_steered)

        def model(at: Vector) -> Scalar:
            rise = quadratic.rise(at[outer] - centre)
            return coordinates.value(at) + jnp.where(is_far, 0.0, rise)

        function = jax.jit(jax.value_and_grad(model))
        end, learnt = inner.resume(function, position, region, covariance, last.learnt)
        minimum = dataclasses.replace(end, position=coordinates.vector(end.position), slopes=None)
        return _Mode(minimum, learnt, last.gradients + end.evaluations)

    def after_step(progress: _Progress, mode: Minimum, parts: LaplaceApproximation) -> _Progress:
        """Accept or reject a step, resize the trust region, and learn the curvature."""
        old, is_first = progress.point, progress.steps == 0
        is_found = mode.status == Status.CONVERGED.value
        at_mode = is_found | (parts.off_mode <= inner.gradient_tolerance)
        half = jnp.where(at_mode, parts.half_log_determinant, jnp.nan)
        new = _Point(
            mode.position, parts.step, parts.joint + half, half, parts.gradient, parts.slope
        )
        move = (new.position - old.position)[outer]
        usable = jnp.isfinite(new.value) & jnp.all(jnp.isfinite(new.gradient))
        fall, promised = old.value - new.value, old.value - mode.value - old.half_log_determinant
        point = either(is_first | (usable & (fall > -_NOISE)), new, old)

        # The region grows if the fall is near to that promised, and shrinks if it is far short.
        length = jnp.max(jnp.abs(move) / outer_box.scale)
        radius = jnp.where(
            fall > 0.75 * promised, jnp.maximum(progress.radius, 2 * length), progress.radius
        )
        radius = jnp.where(usable & (fall > 0.25 * promised - _NOISE), radius, length / 3)
        radius = jnp.where(is_first, _FIRST_RADIUS, jnp.minimum(radius, _LARGEST_RADIUS))
        learnt = _rank_one(progress.curvature, move, new.slope - old.slope, outer_box.scale)
        curvature = jnp.where(usable & ~is_first, learnt, progress.curvature)

        if guess.is_shared:  # alone it might have found the mode, so it must be repeated alone
            point = point._replace(value=jnp.where(is_found, point.value, jnp.nan))
        steps = progress.steps + 1
        status = verdict(point, steps).status
        over = (status != Status.STALLED.value) | ~(radius > _LEAST_RADIUS) | is_measuring
        measure = (status == Status.CONVERGED.value) & estimator.measure_curvature & ~is_measuring
        probe = jnp.where(over, jnp.where(measure, 0, outer.size), -1)
        return _Progress(point, curvature, radius, steps, probe)

    def after_probe(progress: _Progress, parts: LaplaceApproximation) -> _Progress:
        """Fill one row of the curvature, from the change in slope over a probe."""
        is_usable, probe = jnp.isfinite(parts.half_log_determinant), progress.probe
        change = jnp.where(is_usable, parts.slope - progress.point.slope, jnp.nan)
        curvature = progress.curvature.at[probe].set(change / probe_steps[probe])
        return progress._replace(curvature=curvature, probe=probe + 1)

    def step(state: _State) -> _State:
        """Take one step of the search, or once that is over, one probe."""
        progress, is_searching = state.progress, state.progress.probe < 0
        mode = apply_if(is_searching, lambda last: next_mode(progress, last), state.mode)
        probed = progress.point.position + probe_steps[progress.probe] * state.tangent
        position = jnp.where(is_searching, mode.minimum.position, probed)
        parts = marginal_at(objective, position, (progress.probe + 1) % outer.size)
        moves = after_step(progress, mode.minimum, parts), after_probe(progress, parts)
        return _State(either(is_searching, *moves), mode, parts.tangent)

    def result(state: _State) -> MarginalMinimum:
        last, mode = state.progress, state.mode
        minimum = verdict(last.point, last.steps)
        measured = (minimum.status == Status.CONVERGED.value) & estimator.measure_curvature
        curvature = jnp.where(measured, (last.curvature + last.curvature.T) / 2, jnp.nan)
        minimum = dataclasses.replace(
            minimum,
            position=last.point.position + last.point.to_mode,
            gradient=mode.minimum.gradient,
            status=jnp.where(is_measuring, mode.minimum.status, minimum.status),
            slopes=optimiser.slopes_in(mode.learnt),
        )
        return MarginalMinimum(minimum, Correction(last.point.slope, curvature), mode.gradients)

    start, zero, none = jnp.clip(start, box.lower, box.upper), jnp.zeros(()), jnp.zeros((), int)
    first = _Progress(
        _Point(start, 0 * start, zero, zero, 0 * probe_steps, jnp.asarray(similar.slope)),
        jnp.asarray(similar.curvature),
        zero + _FIRST_RADIUS,
        steps=none,
        probe=none - 1,
    )
    unsearched = inner.conclude(box, (start, zero, jnp.zeros_like(start)), none)
    learnt = inner.unlearnt(covariance, guess.is_trusted, guess.is_shared)
    return Iteration(
        _State(first, _Mode(unsearched, learnt, none), jnp.zeros_like(start)),
        step,
        lambda state: state.progress.probe < outer.size,
        result,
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
