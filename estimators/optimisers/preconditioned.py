"""The default optimiser: L-BFGS that starts from the curvature of a similar problem.

Assessment likelihoods are badly conditioned, so plain quasi-Newton methods spend a thousand
iterations learning a Hessian that barely changes between data sets. Given it, they need tens.

The search runs in rounds. Within a round some parameters are held on their bounds and the
preconditioner is constant. A round ends on convergence, when a parameter must be held or freed,
or when progress is so slow that measuring the curvature afresh will pay.

Line search and direction are one loop with one call of the objective, since each place that
calls it is compiled separately.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from estimators.optimisers.curvature import difference_hessian, positive_inverse, sweep
from estimators.optimisers.interface import (
    Box,
    Matrix,
    Minimum,
    Optimiser,
    ValueAndGradient,
    Vector,
)
from estimators.optimisers.memory import Memory

_SLOTS = 20
_LEAST_WARM_BUDGET = 150
_COLD_BUDGET = 60  # curvature measured far from the minimum soon goes out of date
_LONGEST_STEP = 2.0  # in units of the box's scale
# A small gradient alone can mean a slope that flattens for ever. The next step must be small too.
_STEP_TOLERANCE = 1e-2
_SUFFICIENT_DECREASE = 1e-4
# The rounding of an objective. Its terms can cancel, so its own size does not limit that.
_ROUNDING, _LEAST_ROUNDING = 1e-11, 1e-7
_SHORT_STEP = 1e-6  # over which an objective is as good as quadratic

_RUNNING, _FINISHED, _SETTLED, _TOGGLE, _SLOW, _STUCK = range(6)


class _Point(NamedTuple):
    position: Vector
    value: Scalar
    gradient: Vector


class _Search(NamedTuple):
    """The state within a round. When it ends, the most urgent parameter is held or freed."""

    point: _Point
    conditioned_gradient: Vector
    memory: Memory
    direction: Vector
    length: Scalar
    evaluations: Array
    outcome: Array
    urgency: Vector


class _Rounds(NamedTuple):
    """The state between rounds. `matrix` is the inverse Hessian, swept on the `held` parameters."""

    point: _Point
    matrix: Matrix
    held: Bool[Array, " parameter"]
    stale: Array
    exact: Array  # the curvature was measured at this very point
    budget: Array  # evaluations left before the curvature is measured again
    evaluations: Array
    done: Array
    settled: Array


class PreconditionedLBFGS(Optimiser):
    """Bounded L-BFGS with a dense preconditioner.

    Args:
        gradient_tolerance: The largest scaled, projected gradient that counts as converged.
        max_evaluations: Of the objective, not counting those spent on measuring curvature.
    """

    gradient_tolerance: float = 1e-3
    max_evaluations: int = 2000

    def minimise(
        self, function: ValueAndGradient, start: Vector, box: Box, covariance: Matrix, trusted: Any
    ) -> Minimum:
        start = jnp.clip(start, box.lower, box.upper)
        origin = jnp.clip(box.origin, box.lower, box.upper)
        none_held = jnp.zeros(start.size, bool)

        def measure(state: _Rounds) -> _Rounds:
            hessian = difference_hessian(function, state.point.position, box)
            matrix = positive_inverse(hessian, box.scale)
            return state._replace(
                matrix=matrix, held=none_held, stale=jnp.array(False), exact=jnp.array(True)
            )

        def one_round(state: _Rounds) -> _Rounds:
            fresh = state.stale
            budget = jnp.where(fresh, _COLD_BUDGET, state.budget)
            limit = jnp.minimum(budget, self.max_evaluations - state.evaluations)
            state = _while_true(lambda state: state.stale, measure, state)
            search = self._search(function, box, state, limit)

            toggle = jnp.argmax(search.urgency)
            matrix, _ = _while_true(
                lambda pending: pending[1],
                lambda pending: (sweep(pending[0], toggle), jnp.array(False)),
                (state.matrix, search.outcome == _TOGGLE),
            )
            toggled = (jnp.arange(start.size) == toggle) & (search.outcome == _TOGGLE)
            evaluations = state.evaluations + search.evaluations
            hopeless = (
                (search.outcome == _STUCK) & fresh & ~(search.point.value < state.point.value)
            )
            return _Rounds(
                search.point,
                matrix,
                state.held ^ toggled,
                stale=(search.outcome >= _SLOW) | (search.evaluations >= budget),
                exact=state.exact & (search.evaluations == 1),
                budget=budget - search.evaluations,
                evaluations=evaluations,
                settled=search.outcome == _SETTLED,
                done=(search.outcome == _FINISHED)
                | (search.outcome == _SETTLED)
                | hopeless
                | (evaluations >= self.max_evaluations)
                | jnp.any(jnp.abs(search.point.position - origin) > 1.2 * box.reach),
            )

        first = _Rounds(
            _Point(start, jnp.array(jnp.inf, float), jnp.zeros_like(start)),
            covariance,
            none_held,
            stale=~jnp.asarray(trusted),
            # Measuring the curvature costs about this many evaluations, so it pays only after them.
            budget=jnp.array(max(_LEAST_WARM_BUDGET, 3 * start.size // 2), int),
            evaluations=jnp.zeros((), int),
            exact=jnp.array(False),
            done=jnp.array(False),
            settled=jnp.array(False),
        )
        last = _while_true(lambda state: ~state.done, one_round, first)
        return self.conclude(box, last.point, last.evaluations, last.settled)

    def _search(
        self, function: ValueAndGradient, box: Box, state: _Rounds, limit: Array
    ) -> _Search:
        """One round. Its first evaluation is a step of zero."""
        free = ~state.held & ~box.fixed
        diagonal = jnp.abs(jnp.diagonal(state.matrix))

        def iterate(search: _Search) -> _Search:
            old, opening = search.point, search.evaluations == 0
            position = _move(box, old.position, search.direction, search.length)
            new = _Point(position, *function(position))
            finite = jnp.isfinite(new.value) & jnp.all(jnp.isfinite(new.gradient))
            acceptable, shorter = _judge_step(box, old, new, search.direction, search.length)
            accepted = opening | (finite & acceptable)
            point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)

            gradient = jnp.where(free, point.gradient, 0.0)
            product = state.matrix @ gradient
            conditioned = jnp.where(free, product, 0.0)
            memory = search.memory.remember(
                point.position - old.position,
                jnp.where(free, point.gradient - old.gradient, 0.0),
                conditioned - search.conditioned_gradient,
                accepted & ~opening,
            )
            direction = jnp.where(
                accepted, memory.direction(gradient, conditioned), search.direction
            )
            size = jnp.max(jnp.abs(direction) / box.scale)
            room = _room(box, point.position, direction)
            longest = jnp.minimum(jnp.minimum(1.0, _LONGEST_STEP / size), jnp.min(room))
            length = jnp.where(accepted, longest, shorter)

            # A held parameter's gradient once the free ones have moved to their minimum. It is
            # freed when that points inward and promises more than they do, which avoids zigzags.
            pull = point.gradient + product
            wants_in = state.held & ~box.blocked(point.position, pull)
            promise = jnp.where(wants_in, pull**2 / diagonal, 0.0)
            decrement = gradient @ conditioned
            release = jnp.max(promise) > decrement
            hold = jnp.min(room) <= 0

            flat = box.largest_gradient(point.position, point.gradient) <= self.gradient_tolerance
            evaluations = search.evaluations + 1
            outcome = jnp.where(evaluations >= limit, _SLOW, _RUNNING)
            outcome = jnp.where(~(length * size > 1e-14), _STUCK, outcome)
            outcome = jnp.where(hold | release, _TOGGLE, outcome)
            settled = opening & state.exact & ~hold & (size <= _STEP_TOLERANCE)
            settled &= self.is_settled(decrement + jnp.max(promise))
            outcome = jnp.where(settled, _SETTLED, outcome)
            finished = (flat & (size <= _STEP_TOLERANCE)) | (opening & ~finite)
            outcome = jnp.where(finished, _FINISHED, outcome)
            urgency = jnp.where(hold, -room, promise)
            return _Search(
                point, conditioned, memory, direction, length, evaluations, outcome, urgency
            )

        zeros, zero = jnp.zeros_like(diagonal), jnp.zeros((), int)
        memory = Memory.empty(_SLOTS, zeros.size)
        opening = _Search(state.point, zeros, memory, zeros, jnp.zeros(()), zero, zero, zeros)
        return _while_true(lambda search: search.outcome == _RUNNING, iterate, opening)


# Also stands in for `lax.cond`, which under `vmap` would pay for its branch in every round.
_while_true = jax.lax.while_loop


def _room(box: Box, position: Vector, direction: Vector) -> Vector:
    """The step length at which each parameter would meet a bound."""
    gap = jnp.where(direction > 0, box.upper, box.lower) - position
    return jnp.where(direction == 0, jnp.inf, gap / direction)


def _move(box: Box, position: Vector, direction: Vector, length: Scalar) -> Vector:
    """A step that lands exactly on any bound that it reaches."""
    bound = jnp.where(direction > 0, box.upper, box.lower)
    moved = jnp.clip(position + length * direction, box.lower, box.upper)
    return jnp.where(_room(box, position, direction) <= length, bound, moved)


def _judge_step(
    box: Box, old: _Point, new: _Point, direction: Vector, length: Scalar
) -> tuple[Array, Scalar]:
    """Whether to accept a step, and the length to try next if not.

    Near a minimum the fall in value is lost in rounding, so there the slope decides: an
    approximate Wolfe condition.
    """
    slope, new_slope = old.gradient @ direction, new.gradient @ direction
    rise = new.value - old.value
    falls = rise <= _SUFFICIENT_DECREASE * length * slope
    unclear = rise <= _LEAST_ROUNDING + _ROUNDING * jnp.abs(old.value)
    unclear |= length * jnp.max(jnp.abs(direction) / box.scale) <= _SHORT_STEP
    level = unclear & (jnp.abs(new_slope) <= -0.9 * slope)
    parabola = -slope * length / (2 * (rise - slope * length))
    return falls | level, length * jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5)
