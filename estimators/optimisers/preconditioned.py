"""The default optimiser: L-BFGS that starts from the curvature of a similar problem.

Assessment likelihoods are badly conditioned, so plain quasi-Newton methods spend a thousand
iterations learning a Hessian that barely changes between data sets. Given it, they need tens.

The search runs in rounds. Within a round some parameters are held on their bounds and the
preconditioner is constant. A round ends on convergence, when a parameter must be held or freed,
or when progress is so slow that measuring the curvature afresh will pay.

Line search, direction and the measuring of curvature are one loop with one call of the objective,
since each place that calls it is compiled separately.

On a GPU, thousands of searches share one preconditioner, and take the same steps as they would
alone. One that would have to measure its own stops as stalled, to be repeated on the CPU.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree, Scalar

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
    Status,
    ValueAndGradient,
    Vector,
)
from estimators.optimisers.line_search import Point, judge_step, moved, room
from estimators.optimisers.memory import Memory
from estimators.optimisers.preconditioner import MOST_HELD, by_shared
from operating_models.engine.iteration import Iteration, apply_if, either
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

# How a round stands. The last two call for the curvature to be measured again.
_RUNNING = 0
_MEASURED = 1  # it has measured the curvature
_FINISHED = 2  # the gradient and the next step are small, or the start is not finite
_SETTLED = 3  # the Newton decrement is small
_TOGGLE = 4  # a parameter must be held on its bound, or freed
_SLOW = 5  # it has used its budget of evaluations
_STUCK = 6  # no step lowers the objective


class _Search(NamedTuple):
    """The state within a round.

    A round that measures curvature only moves each parameter in turn, and fills `matrix` with the
    slopes of the gradient.

    Attributes:
        matrix: Otherwise the preconditioner, as in `_Rounds`.
        diagonal: The size of each entry on its diagonal.
        conditioned_gradient: The preconditioner times the gradient of the free parameters.
        length: The multiple of `direction` to try next.
        outcome: How the round stands, as one of the codes above.
        urgency: Ranks the parameters. If one must be held or freed, it is the highest.
    """

    point: Point
    matrix: Matrix | None
    diagonal: Vector | None
    conditioned_gradient: Vector
    memory: Memory
    direction: Vector
    length: Scalar
    evaluations: Array
    outcome: Array
    urgency: Vector


class _Rounds(NamedTuple):
    """The state between rounds.

    Attributes:
        matrix: The inverse Hessian, swept on the `held` parameters. None if the search shares one.
    """

    point: Point
    matrix: Matrix | None
    held: Bool[Array, " parameter"]
    stale: Array  # the next round is to measure the curvature
    fresh: Array  # the curvature was measured in the last round
    exact: Array  # the curvature was measured at this very point
    budget: Array  # evaluations left before the curvature is measured again
    evaluations: Array
    done: Array
    settled: Array  # the Newton decrement shows that this is the minimum


class _Learnt(NamedTuple):
    """What one search passes to the next: the fields of those names in `_Rounds` and `_Search`."""

    matrix: Matrix | None
    held: Bool[Array, " parameter"]
    stale: Array
    memory: Memory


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
        return self.resume(function, start, box, covariance, self.unlearnt(covariance, trusted))[0]

    def unlearnt(self, covariance: Matrix, trusted: ArrayLike, is_shared: bool = False) -> _Learnt:
        none, memory = jnp.zeros(len(covariance), bool), Memory.empty(_SLOTS, len(covariance))
        return _Learnt(None if is_shared else covariance, none, ~jnp.asarray(trusted), memory)

    def resume(
        self,
        function: ValueAndGradient,
        start: Vector,
        box: Box,
        covariance: Matrix,
        learnt: PyTree,
    ) -> tuple[Minimum, _Learnt]:
        task = _Task(self, function, box, covariance)
        if learnt.matrix is None:
            return task.by_evaluations(start, learnt).run()

        # The inner loop calls no library, so it compiles to one kernel.
        def one_round(carried: tuple[_Rounds, Memory]) -> tuple[_Rounds, Memory]:
            state, memory = carried
            search = repeat_while(
                lambda search: search.outcome == _RUNNING,
                functools.partial(task.after_evaluation, state),
                task.new_round(state, memory),
            )
            return task.after_round(state, search)

        first = task.first_state(start, learnt), learnt.memory
        return task.ended(*repeat_while(lambda carried: ~carried[0].done, one_round, first))

    def slopes_in(self, learnt: PyTree) -> Matrix | None:
        return learnt.matrix

    def in_steps(
        self, function: ValueAndGradient, start: Vector, box: Box, covariance: Matrix
    ) -> Iteration[Minimum]:
        learnt = self.unlearnt(covariance, True, is_shared=True)
        steps = _Task(self, function, box, covariance).by_evaluations(start, learnt)
        return steps.then(lambda end: end[0])


class _Task(NamedTuple):
    """One search's problem, and the moves from each of its states to the next."""

    optimiser: PreconditionedLBFGS
    function: ValueAndGradient
    box: Box
    covariance: Matrix

    def first_state(self, start: Vector, learnt: _Learnt) -> _Rounds:
        start, no = jnp.clip(start, self.box.lower, self.box.upper), jnp.array(False)
        return _Rounds(
            Point(start, jnp.array(jnp.inf, float), jnp.zeros_like(start)),
            learnt.matrix,
            learnt.held,
            learnt.stale,
            # Measuring the curvature costs about this many evaluations, so it pays only after them.
            budget=jnp.array(max(_LEAST_WARM_BUDGET, 3 * start.size // 2), int),
            evaluations=jnp.zeros((), int),
            fresh=no,
            exact=no,
            done=no,
            settled=no,
        )

    def by_evaluations(self, start: Vector, learnt: _Learnt) -> Iteration[tuple[Minimum, _Learnt]]:
        """Return the search of a shared covariance, with one evaluation to each step."""

        def step(carried: tuple[_Rounds, _Search]) -> tuple[_Rounds, _Search]:
            state, search = carried[0], self.after_evaluation(*carried)
            later, memory = self.after_round(state, search)
            going_on, anew = search._replace(memory=memory), self.new_round(later, memory)
            return either(search.outcome == _RUNNING, (state, going_on), (later, anew))

        first = self.first_state(start, learnt)
        return Iteration(
            (first, self.new_round(first, learnt.memory)),
            step,
            lambda carried: ~carried[0].done,
            lambda carried: self.ended(carried[0], carried[1].memory),
        )

    def new_round(self, state: _Rounds, memory: Memory) -> _Search:
        """Return the start of a round. Its first evaluation is a step of zero."""
        zeros, zero = jnp.zeros_like(state.point.position), jnp.zeros((), int)
        return _Search(
            state.point,
            state.matrix,
            diagonal=None if state.matrix is None else jnp.abs(jnp.diagonal(state.matrix)),
            conditioned_gradient=zeros,
            memory=memory,
            direction=zeros,
            length=jnp.zeros(()),
            evaluations=zero,
            outcome=zero,
            urgency=zeros,
        )

    def after_evaluation(self, state: _Rounds, search: _Search) -> _Search:
        """Evaluate the objective once: at a step along the direction, or at a probe."""
        optimiser, box = self.optimiser, self.box
        free, old, is_first = ~state.held & ~box.fixed, search.point, search.evaluations == 0
        probing, probed = state.stale & ~is_first, search.evaluations - 1
        steps = difference_steps(state.point.position, box, optimiser._step)
        probe = jnp.where(jnp.arange(free.size) == probed, steps, 0.0)
        position = jnp.where(
            probing, old.position + probe, moved(box, old.position, search.direction, search.length)
        )
        new = Point(position, *self.function(position))
        finite = jnp.isfinite(new.value) & jnp.all(jnp.isfinite(new.gradient))
        acceptable, shorter = judge_step(box, old, new, search.direction, search.length)
        accepted = is_first | (finite & acceptable & ~probing)
        point = either(accepted, new, old)

        gradient, matrix = jnp.where(free, point.gradient, 0.0), search.matrix
        if matrix is None or search.diagonal is None:
            product, diagonal = by_shared(self.covariance, state.held, gradient)
        else:
            slopes = (new.gradient - old.gradient) / jnp.sum(probe)
            matrix = apply_if(
                probing,
                lambda rows: jax.lax.dynamic_update_index_in_dim(rows, slopes, probed, 0),
                matrix,
            )
            product = apply_if(~state.stale, lambda vector: matrix @ vector, gradient)
            diagonal = search.diagonal
        conditioned = jnp.where(free, product, 0.0)
        memory = search.memory.remember(
            point.position - old.position,
            jnp.where(free, point.gradient - old.gradient, 0.0),
            conditioned - search.conditioned_gradient,
            accepted & ~is_first,
        )
        direction = jnp.where(accepted, memory.direction(gradient, conditioned), search.direction)
        size = jnp.max(jnp.abs(direction) / box.scale)
        spare = room(box, point.position, direction)
        longest = jnp.minimum(jnp.minimum(1.0, _LONGEST_STEP / size), jnp.min(spare))
        length = jnp.where(accepted, longest, shorter)

        # A held parameter's gradient once the free ones have moved to their minimum. It is
        # freed when that points inward and promises more than they do, which avoids zigzags.
        pull = point.gradient + product
        wants_in = state.held & ~box.blocked(point.position, pull)
        promise = jnp.where(wants_in, pull**2 / diagonal, 0.0)
        decrement = gradient @ conditioned
        release = jnp.max(promise) > decrement
        hold = jnp.min(spare) <= 0

        flat = box.largest_gradient(point.position, point.gradient) <= optimiser.gradient_tolerance
        evaluations = search.evaluations + 1
        limit = jnp.minimum(state.budget, optimiser.max_evaluations - state.evaluations)
        outcome = jnp.where(evaluations >= limit, _SLOW, _RUNNING)
        outcome = jnp.where(~(length * size > _LEAST_STEP), _STUCK, outcome)
        outcome = jnp.where(hold | release, _TOGGLE, outcome)
        settled = is_first & state.exact & ~hold & (size <= _STEP_TOLERANCE)
        settled &= optimiser.is_settled(decrement + jnp.max(promise))
        outcome = jnp.where(settled, _SETTLED, outcome)
        outcome = jnp.where(flat & (size <= _STEP_TOLERANCE), _FINISHED, outcome)
        measuring = jnp.where(evaluations > free.size, _MEASURED, _RUNNING)
        outcome = jnp.where(state.stale, measuring, outcome)
        outcome = jnp.where(is_first & ~finite, _FINISHED, outcome)
        urgency = jnp.where(hold, -spare, promise)
        return search._replace(
            point=point,
            matrix=matrix,
            conditioned_gradient=conditioned,
            memory=memory,
            direction=direction,
            length=length,
            evaluations=evaluations,
            outcome=outcome,
            urgency=urgency,
        )

    def after_round(self, state: _Rounds, search: _Search) -> tuple[_Rounds, Memory]:
        """Invert any curvature that a round has measured, or hold or free a parameter."""
        box, most = self.box, self.optimiser.max_evaluations
        measured, toggle = search.outcome == _MEASURED, jnp.argmax(search.urgency)
        toggled = (jnp.arange(state.held.size) == toggle) & (search.outcome == _TOGGLE)
        held, spent = (state.held ^ toggled) & ~measured, jnp.where(measured, 0, search.evaluations)
        is_over = (search.outcome == _FINISHED) | (search.outcome == _SETTLED)
        stale = ~measured & ((search.outcome >= _SLOW) | (spent >= state.budget))

        origin = jnp.clip(box.origin, box.lower, box.upper)
        done = is_over | (state.evaluations + spent >= most)
        done |= (search.outcome == _STUCK) & state.fresh & ~(search.point.value < state.point.value)
        done |= ~measured & jnp.any(jnp.abs(search.point.position - origin) > _RUNAWAY * box.reach)
        if (matrix := search.matrix) is None:
            stale |= jnp.count_nonzero(held) > MOST_HELD
            done |= stale
        else:
            matrix = apply_if(
                measured & (most > 0),
                lambda slopes: positive_inverse(hessian_from_slopes(slopes, box), box.scale),
                matrix,
            )
            matrix = apply_if(search.outcome == _TOGGLE, lambda old: sweep(old, toggle), matrix)
        later = _Rounds(
            search.point,
            matrix,
            held,
            stale,
            fresh=measured,
            exact=measured | (state.exact & (spent == 1)),
            budget=jnp.where(measured, _COLD_BUDGET, state.budget - spent),
            evaluations=state.evaluations + spent,
            settled=search.outcome == _SETTLED,
            done=done,
        )
        return later, search.memory.kept_if(is_over | (search.outcome == _RUNNING))

    def ended(self, last: _Rounds, memory: Memory) -> tuple[Minimum, _Learnt]:
        """Return where the search ended, and what it has learnt."""
        minimum = self.optimiser.conclude(self.box, last.point, last.evaluations, last.settled)
        status = minimum.status
        if last.matrix is None:
            status = jnp.where(last.stale, Status.STALLED.value, status)
        minimum = dataclasses.replace(minimum, status=status, slopes=last.matrix)
        return minimum, _Learnt(last.matrix, last.held, last.stale, memory)
