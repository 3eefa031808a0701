"""The default optimiser: L-BFGS that starts from the curvature of a similar problem.

Assessment likelihoods are badly conditioned, so plain quasi-Newton methods spend a thousand
iterations learning a Hessian that barely changes between data sets. Given it, they need tens.

The search runs in rounds. Within a round some parameters are held on their bounds and the
preconditioner is constant. A round ends on convergence, when a parameter must be held or freed,
or when progress is so slow that measuring the curvature afresh will pay.

Line search, direction and the measuring of curvature are one loop with one call of the objective,
since each place that calls it is compiled separately.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Scalar

from estimators.optimisers.curvature import (
    STEP,
    difference_steps,
    hessian_from_slopes,
    positive_inverse,
    sweep,
)
from estimators.optimisers.interface import (
    Box,
    Matrix,
    Minimum,
    Optimiser,
    ValueAndGradient,
    Vector,
)
from estimators.optimisers.memory import Memory
from operating_models.engine.roots import repeat_while

_SLOTS = 20  # past steps that L-BFGS remembers
# The evaluations before curvature is measured again, if it was given (warm) or measured (cold).
_LEAST_WARM_BUDGET = 150
_COLD_BUDGET = 60  # curvature measured far from the minimum soon goes out of date
_LONGEST_STEP = 2.0  # in units of the box's scale
# A small gradient alone can mean a slope that flattens for ever. The next step must be small too.
_STEP_TOLERANCE = 1e-2
_LEAST_STEP = 1e-14  # below which a search is stuck
_RUNAWAY = 1.2  # the multiple of the box's reach at which a diverging search is given up
_SUFFICIENT_DECREASE = 1e-4  # Armijo's condition: the least share of the fall that a slope promises
_SLOPE_LEFT = 0.9  # Wolfe's condition: the largest share of the slope that a step may leave
# The rounding of an objective. Its terms can cancel, so its own size does not limit that.
_ROUNDING, _LEAST_ROUNDING = 1e-11, 1e-7
_SHORT_STEP = 1e-6  # over which an objective is as good as quadratic

# How a round stands. The last two call for the curvature to be measured again.
_RUNNING = 0
_MEASURED = 1  # it has measured the curvature
_FINISHED = 2  # the gradient and the next step are small, or the start is not finite
_SETTLED = 3  # the Newton decrement is small
_TOGGLE = 4  # a parameter must be held on its bound, or freed
_SLOW = 5  # it has used its budget of evaluations
_STUCK = 6  # no step lowers the objective


class _Point(NamedTuple):
    """A position, with the objective and its gradient there."""

    position: Vector
    value: Scalar
    gradient: Vector


class _Search(NamedTuple):
    """The state within a round.

    A round that measures curvature only moves each parameter in turn, and fills `matrix` with the
    slopes of the gradient.

    Attributes:
        matrix: Otherwise the preconditioner, as in `_Rounds`.
        conditioned_gradient: The preconditioner times the gradient of the free parameters.
        length: The multiple of `direction` to try next.
        outcome: How the round stands, as one of the codes above.
        urgency: Ranks the parameters. If one must be held or freed, it is the highest.
    """

    point: _Point
    matrix: Matrix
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
    stale: Array  # the next round is to measure the curvature
    fresh: Array  # the curvature was measured in the last round
    exact: Array  # the curvature was measured at this very point
    budget: Array  # evaluations left before the curvature is measured again
    evaluations: Array
    done: Array
    settled: Array  # the Newton decrement shows that this is the minimum


class PreconditionedLBFGS(Optimiser):
    """Bounded L-BFGS with a dense preconditioner.

    Args:
        gradient_tolerance: The largest scaled, projected gradient that counts as converged.
        max_evaluations: Of the objective, not counting those spent on measuring curvature.
    """

    gradient_tolerance: float = 1e-3
    max_evaluations: int = 2000
    _step: float = eqx.field(default=STEP, kw_only=True, repr=False)

    @classmethod
    def measuring(cls, step: float = STEP) -> "PreconditionedLBFGS":
        """Return an optimiser that takes no step, but measures the Hessian at its start.

        It leaves that in `Minimum.slopes`, provided that no covariance is `trusted`. So a program
        that has been compiled for searching can give Hessians too.
        """
        return eqx.tree_at(lambda old: old.max_evaluations, cls(_step=step), 0)

    def minimise(
        self,
        function: ValueAndGradient,
        start: Vector,
        box: Box,
        covariance: Matrix,
        trusted: ArrayLike,
    ) -> Minimum:
        start = jnp.clip(start, box.lower, box.upper)
        origin = jnp.clip(box.origin, box.lower, box.upper)

        def one_round(state: _Rounds) -> _Rounds:
            """Search until the round ends, then measure curvature or hold or free a parameter."""
            limit = jnp.minimum(state.budget, self.max_evaluations - state.evaluations)
            search = self._search(function, box, state, limit)
            measured, toggle = search.outcome == _MEASURED, jnp.argmax(search.urgency)
            matrix = _apply_if(
                measured & (self.max_evaluations > 0),
                lambda slopes: positive_inverse(hessian_from_slopes(slopes, box), box.scale),
                search.matrix,
            )
            matrix = _apply_if(search.outcome == _TOGGLE, lambda old: sweep(old, toggle), matrix)
            toggled = (jnp.arange(start.size) == toggle) & (search.outcome == _TOGGLE)
            spent = jnp.where(measured, 0, search.evaluations)
            hopeless = (
                (search.outcome == _STUCK) & state.fresh & ~(search.point.value < state.point.value)
            )
            return _Rounds(
                search.point,
                matrix,
                (state.held ^ toggled) & ~measured,
                stale=~measured & ((search.outcome >= _SLOW) | (spent >= state.budget)),
                fresh=measured,
                exact=measured | (state.exact & (spent == 1)),
                budget=jnp.where(measured, _COLD_BUDGET, state.budget - spent),
                evaluations=state.evaluations + spent,
                settled=search.outcome == _SETTLED,
                done=(search.outcome == _FINISHED)
                | (search.outcome == _SETTLED)
                | hopeless
                | (state.evaluations + spent >= self.max_evaluations)
                | (
                    ~measured
                    & jnp.any(jnp.abs(search.point.position - origin) > _RUNAWAY * box.reach)
                ),
            )

        first = _Rounds(
            _Point(start, jnp.array(jnp.inf, float), jnp.zeros_like(start)),
            covariance,
            jnp.zeros(start.size, bool),
            stale=~jnp.asarray(trusted),
            # Measuring the curvature costs about this many evaluations, so it pays only after them.
            budget=jnp.array(max(_LEAST_WARM_BUDGET, 3 * start.size // 2), int),
            evaluations=jnp.zeros((), int),
            fresh=jnp.array(False),
            exact=jnp.array(False),
            done=jnp.array(False),
            settled=jnp.array(False),
        )
        last = repeat_while(lambda state: ~state.done, one_round, first)
        minimum = self.conclude(box, last.point, last.evaluations, last.settled)
        return dataclasses.replace(minimum, slopes=last.matrix)

    def _search(
        self, function: ValueAndGradient, box: Box, state: _Rounds, limit: Array
    ) -> _Search:
        """Run one round, of at most `limit` evaluations unless it measures the curvature.

        Its first evaluation is a step of zero.
        """
        free = ~state.held & ~box.fixed
        diagonal = jnp.abs(jnp.diagonal(state.matrix))
        steps, axis = difference_steps(state.point.position, box, self._step), jnp.arange(free.size)

        def iterate(search: _Search) -> _Search:
            """Evaluate the objective once: at a step along the direction, or at a probe."""
            old, is_first = search.point, search.evaluations == 0
            probing, probed = state.stale & ~is_first, search.evaluations - 1
            position = jnp.where(
                probing,
                old.position + jnp.where(axis == probed, steps, 0.0),
                _move(box, old.position, search.direction, search.length),
            )
            new = _Point(position, *function(position))
            slopes = (new.gradient - old.gradient) / jnp.sum(jnp.where(axis == probed, steps, 0.0))
            matrix = _apply_if(
                probing,
                lambda rows: jax.lax.dynamic_update_index_in_dim(rows, slopes, probed, 0),
                search.matrix,
            )
            finite = jnp.isfinite(new.value) & jnp.all(jnp.isfinite(new.gradient))
            acceptable, shorter = _judge_step(box, old, new, search.direction, search.length)
            accepted = is_first | (finite & acceptable & ~probing)
            point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)

            gradient = jnp.where(free, point.gradient, 0.0)
            product = _apply_if(~state.stale, lambda vector: matrix @ vector, gradient)
            conditioned = jnp.where(free, product, 0.0)
            memory = search.memory.remember(
                point.position - old.position,
                jnp.where(free, point.gradient - old.gradient, 0.0),
                conditioned - search.conditioned_gradient,
                accepted & ~is_first,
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
            outcome = jnp.where(~(length * size > _LEAST_STEP), _STUCK, outcome)
            outcome = jnp.where(hold | release, _TOGGLE, outcome)
            settled = is_first & state.exact & ~hold & (size <= _STEP_TOLERANCE)
            settled &= self.is_settled(decrement + jnp.max(promise))
            outcome = jnp.where(settled, _SETTLED, outcome)
            outcome = jnp.where(flat & (size <= _STEP_TOLERANCE), _FINISHED, outcome)
            measuring = jnp.where(evaluations > free.size, _MEASURED, _RUNNING)
            outcome = jnp.where(state.stale, measuring, outcome)
            outcome = jnp.where(is_first & ~finite, _FINISHED, outcome)
            urgency = jnp.where(hold, -room, promise)
            return _Search(
                point, matrix, conditioned, memory, direction, length, evaluations, outcome, urgency
            )

        zeros, zero = jnp.zeros_like(diagonal), jnp.zeros((), int)
        memory = Memory.empty(_SLOTS, zeros.size)
        first = _Search(
            state.point, state.matrix, zeros, memory, zeros, jnp.zeros(()), zero, zero, zeros
        )
        return repeat_while(lambda search: search.outcome == _RUNNING, iterate, first)


def _apply_if(is_wanted: Array, change: Callable[[Array], Array], values: Array) -> Array:
    """Return `change(values)` if it `is_wanted`, and otherwise the values.

    `lax.cond` would copy the values, and under `vmap` would always pay for the change.
    """
    return jax.lax.while_loop(
        lambda pending: pending[1],
        lambda pending: (change(pending[0]), jnp.array(False)),
        (values, is_wanted),
    )[0]


def _room(box: Box, position: Vector, direction: Vector) -> Vector:
    """Return the step length at which each parameter would meet a bound."""
    gap = jnp.where(direction > 0, box.upper, box.lower) - position
    return jnp.where(direction == 0, jnp.inf, gap / direction)


def _move(box: Box, position: Vector, direction: Vector, length: Scalar) -> Vector:
    """Return the position after a step, exactly on any bound that the step reaches."""
    bound = jnp.where(direction > 0, box.upper, box.lower)
    moved = jnp.clip(position + length * direction, box.lower, box.upper)
    return jnp.where(_room(box, position, direction) <= length, bound, moved)


def _judge_step(
    box: Box, old: _Point, new: _Point, direction: Vector, length: Scalar
) -> tuple[Array, Scalar]:
    """Return whether to accept a step, and the length to try next if not.

    Near a minimum the fall in value is lost in rounding, so there the slope decides: an
    approximate Wolfe condition.
    """
    slope, new_slope = old.gradient @ direction, new.gradient @ direction
    rise = new.value - old.value
    falls = rise <= _SUFFICIENT_DECREASE * length * slope
    unclear = rise <= _LEAST_ROUNDING + _ROUNDING * jnp.abs(old.value)
    unclear |= length * jnp.max(jnp.abs(direction) / box.scale) <= _SHORT_STEP
    level = unclear & (jnp.abs(new_slope) <= -_SLOPE_LEFT * slope)
    # The minimum of a parabola through the old value and slope and the new value, over `length`.
    parabola = -slope * length / (2 * (rise - slope * length))
    return falls | level, length * jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5)
