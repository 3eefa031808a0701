"""Minimising a marginal objective within bounds, by BFGS with a curvature that can be carried on.

Each evaluation starts its search for the mode from the last one's, which a general optimiser
could not do. There is one place that evaluates the objective, so it is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from estimators.markov.blocks import States, eliminated
from estimators.markov.marginal import Marginal, marginal_at
from estimators.markov.terms import MarkovModel, Pattern
from estimators.optimisers.interface import Box, Matrix, Status, Vector
from operating_models.engine.roots import repeat_while

TOLERANCE, MOST_EVALUATIONS = 1e-3, 600
_EXACT, _ROUGH = 1e-7, 1e-3  # tolerances of the mode
_LONGEST_STEP = 1.0  # in units of the box's scale
_NOISE = 1e-8  # a rise in the objective that is taken for rounding
# An evaluation needs about five Newton steps. One that has lost the mode takes hundreds in vain.
_MOST_NEWTON_STEPS = 10 * MOST_EVALUATIONS


class Start(NamedTuple):
    """Where a search begins, with a guess at the objective's Hessian.

    Attributes:
        states: Where the first search for the mode of the hidden states begins.
        tolerance: The largest gradient that counts as converged, in units of the box's scale.
        budget: The most evaluations. With 1, it only evaluates the objective, as exactly as it can.
    """

    parameters: Float[Array | np.ndarray, " parameter"]
    states: Float[Array | np.ndarray, "step state"]
    curvature: Float[Array | np.ndarray, "parameter parameter"]
    tolerance: ArrayLike = np.asarray(TOLERANCE)
    budget: ArrayLike = np.asarray(MOST_EVALUATIONS)


class MarginalSearchEnd(NamedTuple):
    """Where a search stopped. Its `curvature` suits a later search, but not standard errors."""

    parameters: Vector
    marginal: Marginal
    curvature: Matrix
    largest_gradient: Scalar
    evaluations: Array
    status: Array


class _Search(NamedTuple):
    """The best point so far, and the `share` of the quasi-Newton `direction` to try next."""

    end: MarginalSearchEnd
    direction: Vector
    share: Scalar
    is_fresh: Array  # no step has been taken since the curvature was last guessed
    steps: Array  # of Newton's method, in all the searches for the mode


def minimise(model: MarkovModel, box: Box, start: Start) -> MarginalSearchEnd:
    """Return the minimum of the marginal objective that is nearest to the `start`.

    JAX can trace it, and a failure only sets its status.
    """
    parameters = jnp.asarray(start.parameters)
    pattern = Pattern.of(model.terms(parameters).values(), start.states.shape[1])

    @jax.jit
    def evaluate(parameters: Vector, states: States, tolerance: Scalar) -> Marginal:
        return marginal_at(model, pattern, parameters, states, tolerance)

    def iterate(search: _Search) -> _Search:
        """Try one step of the parameters, and update the curvature from its gradient."""
        old, is_first = search.end, search.end.evaluations == 0
        at = jnp.clip(old.parameters + search.share * search.direction, box.lower, box.upper)
        # The mode need be exact only as the minimum comes near.
        tolerance = jnp.clip(1e-3 * old.largest_gradient, _EXACT, _ROUGH)
        tolerance = jnp.where(
            is_first, jnp.where(start.budget == 1, _EXACT, _ROUGH / 10), tolerance
        )
        new = evaluate(at, old.marginal.states, tolerance)
        steps = search.steps + new.steps

        # Take the step if it meets Armijo's condition. Learn from its gradient in any case.
        move, rise = at - old.parameters, new.value - old.marginal.value
        promised = old.marginal.gradient @ move
        is_usable = jnp.isfinite(new.value) & jnp.isfinite(new.gradient).all()
        is_taken = is_first | (is_usable & (rise <= 1e-4 * jnp.minimum(promised, 0.0) + _NOISE))
        change = new.gradient - old.marginal.gradient
        learnt = _bfgs_update(old.curvature, move, jnp.where(box.fixed, 0.0, change))
        curvature = jnp.where(is_usable & ~is_first, learnt, old.curvature)
        at, new = jax.tree.map(
            lambda a, b: jnp.where(is_taken, a, b), (at, new), (old.parameters, old.marginal)
        )

        # A search that gets nowhere forgets what it has learnt, and then gives up.
        length = jnp.abs(move / box.scale).max()
        is_stuck = ~is_taken & (length < 1e-9)
        curvature = jnp.where(is_stuck, jnp.diag(jnp.diag(start.curvature)), curvature)
        direction = _newton_step(curvature, new.gradient, box.blocked(at, new.gradient))
        reach = jnp.where(is_taken | is_stuck, _LONGEST_STEP, length / 3)
        share = jnp.minimum(1.0, reach / jnp.abs(direction / box.scale).max())

        largest, evaluations = box.largest_gradient(at, new.gradient), old.evaluations + 1
        status = jnp.select(
            [
                ~jnp.isfinite(new.value + largest),
                largest <= start.tolerance,
                (evaluations >= start.budget) | (steps >= _MOST_NEWTON_STEPS),
                is_stuck & search.is_fresh,
            ],
            [ending.value for ending in _ENDINGS],
            -1,
        )
        end = MarginalSearchEnd(at, new, curvature, largest, evaluations, status.astype(jnp.int32))
        is_fresh = is_first | is_stuck | (search.is_fresh & ~is_taken)
        return _Search(end, direction, share, is_fresh, steps)

    # Nothing is known before the first evaluation. A status of -1 means that the search goes on.
    zero = jnp.zeros(())
    shapes = evaluate.eval_shape(parameters, start.states, zero)
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    first = MarginalSearchEnd(
        parameters,
        empty._replace(states=start.states),
        jnp.asarray(start.curvature),
        zero,
        jnp.zeros((), int),
        jnp.full((), -1, jnp.int32),
    )
    search = _Search(first, 0 * parameters, zero, jnp.array(True), jnp.zeros((), int))
    return repeat_while(lambda search: search.end.status < 0, iterate, search).end


_ENDINGS = Status.NOT_FINITE, Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED


def _newton_step(curvature: Matrix, gradient: Vector, is_held: Array) -> Vector:
    """Return Newton's step in the parameters that are not held."""
    matrix = jnp.where(is_held[:, None] | is_held[None], np.eye(len(gradient)), curvature)
    return -eliminated(matrix)[0] @ jnp.where(is_held, 0.0, gradient)


def _bfgs_update(curvature: Matrix, move: Vector, change: Vector) -> Matrix:
    """Return the curvature after a `move` that brought this `change` in the gradient.

    It is the BFGS update with Powell's damping, which keeps it positive definite.
    """
    expected = curvature @ move
    before, now = expected @ move, change @ move
    share = jnp.where(now < 0.2 * before, 0.8 * before / (before - now), 1.0)
    change = share * change + (1 - share) * expected
    new = curvature + jnp.outer(change, change) / (change @ move)
    return jnp.where(before > 0, new - jnp.outer(expected, expected) / before, curvature)
