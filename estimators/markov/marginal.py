"""The Laplace approximation to the marginal likelihood, and its exact gradient.

With J the negative log joint density, u its mode in the states and H its Hessian there, the
objective is `J + log det(H) / 2 - n log(2 pi) / 2` (Kristensen et al. 2016, eq. 4 and 7).
"""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from estimators.markov.blocks import BlockFactor, States
from estimators.markov.terms import MarkovModel, Pattern, Read, Term, TermDerivatives
from estimators.optimisers.interface import Vector
from operating_models.engine.roots import repeat_while

_MOST_STEPS = 300
_LONGEST_STEP = 5.0  # in any state, which suits states that are logs
_LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e12
# The Hessian's error follows the gradient's, which a tiny sd makes large even after a short step.
_STIFF = 1e3
_NOISE = 1e-11  # the relative rise in a density that is taken for rounding


class Mode(NamedTuple):
    """Where Newton's method stopped, with the gradient, the factored Hessian and the next step."""

    states: States
    value: Scalar
    gradient: States
    factor: BlockFactor
    step: States
    is_found: Array


class Marginal(NamedTuple):
    """The objective and its gradient. Both are NaN if the mode was not found.

    Attributes:
        states: The mode of the hidden states.
        factor: The factored Hessian in the states.
        term_values: By term, the negative log density of each of its cases at the mode.
        steps: How many steps of Newton's method were tried, in the search for that mode.
    """

    value: Scalar
    gradient: Vector
    states: States
    factor: BlockFactor
    term_values: dict[str, Array]
    steps: Array


class _Newton(NamedTuple):
    """The best point so far, the `share` of its step to try next, and its Hessian's damping."""

    mode: Mode
    share: Scalar
    damping: Scalar
    steps: Array


class _Damped(NamedTuple):
    """The factor of a Hessian with `damping` on its diagonal, and the damping to try next."""

    factor: BlockFactor
    damping: Scalar
    next_damping: Scalar


def _derivatives(terms: Collection[Term], read: list[Read]) -> list[TermDerivatives]:
    return [term.derivatives(states) for term, states in zip(terms, read, strict=True)]


def find_mode(
    terms: Collection[Term],
    pattern: Pattern,
    states: States,
    active: ArrayLike,
    tolerance: ArrayLike,
) -> tuple[Mode, Array]:
    """Return the mode of the first `active` states, and the number of steps that were tried.

    Newton's method goes from `states` until none would move by more than the `tolerance`. A step
    that does not lower the terms is shortened, and a Hessian that is not positive definite is
    damped.
    """
    size = states.shape[1]
    is_inactive = jnp.arange(states.size).reshape(states.shape) >= active
    active_steps = (jnp.asarray(active) + size - 1) // size
    zeros = jnp.zeros_like(states)
    no_factor = BlockFactor(jnp.zeros((*states.shape, 2 * size)), zeros, active_steps)

    def factored(upper: Array, damping: Scalar) -> _Damped:
        """Factor the Hessian, raising its `damping` tenfold until it is positive definite."""

        def with_more_damping(tried: _Damped) -> _Damped:
            damping = tried.next_damping
            factor = BlockFactor.of(upper, jnp.where(is_inactive, 1.0, damping), active_steps)
            return _Damped(factor, damping, jnp.maximum(10 * damping, _LEAST_DAMPING))

        return repeat_while(
            lambda tried: ~tried.factor.is_positive & (tried.damping < _MOST_DAMPING),
            with_more_damping,
            _Damped(no_factor, jnp.zeros(()), damping),
        )

    def attempt(last: _Newton) -> _Newton:
        """Try a share of the last Newton step, and keep it if the objective falls."""
        at = last.mode.states + last.share * last.mode.step
        by_term = _derivatives(terms, pattern.read(at))
        value = sum((term.values.sum() for term in by_term), jnp.zeros(()))

        def accept() -> tuple[Mode, Scalar, Scalar]:
            """Return the new point with its Newton step, the share of that to try, and damping."""
            gradient = pattern.summed([term.gradients for term in by_term], at)
            upper = pattern.assembled([term.triangles for term in by_term], at)
            less = jnp.where(last.damping > _LEAST_DAMPING, last.damping / 10, 0.0)
            factor, damping, _ = factored(upper, less)
            step = -factor.solve(gradient)
            longest = jnp.abs(step).max()
            error = jnp.maximum(longest, jnp.abs(gradient).max() / _STIFF)
            mode = Mode(at, value, gradient, factor, step, (error <= tolerance) & (damping == 0))
            return mode, jnp.minimum(1.0, _LONGEST_STEP / longest), damping

        def shorten() -> tuple[Mode, Scalar, Scalar]:
            return last.mode, last.share / 4, last.damping

        most = last.mode.value + _NOISE * (1 + jnp.abs(last.mode.value))
        mode, share, damping = jax.lax.cond(jnp.isfinite(value) & (value <= most), accept, shorten)
        return _Newton(mode, share, damping, last.steps + 1)

    def is_searching(last: _Newton) -> Array:
        is_lost = (last.steps > 0) & ~jnp.isfinite(last.mode.value)
        return ~last.mode.is_found & (last.steps < _MOST_STEPS) & (last.share > 1e-12) & ~is_lost

    start = Mode(states, jnp.full((), np.inf, float), zeros, no_factor, zeros, jnp.array(False))
    first = _Newton(start, share=jnp.ones(()), damping=jnp.zeros(()), steps=jnp.zeros((), int))
    end = repeat_while(is_searching, attempt, first)
    return end.mode, end.steps


def marginal_at(
    model: MarkovModel, pattern: Pattern, parameters: Vector, states: States, tolerance: ArrayLike
) -> Marginal:
    """Return the objective and its gradient. The search for the mode starts from `states`.

    With `c = trace(inverse(H) H) / 2`, in which the inverse is held fixed, c changes as half the
    log determinant does. The gradient in the parameters p is then

        dJ/dp + dc/dp - (d2J / dp du) inverse(H) dc/du

    where the last term allows for the mode's moving with the parameters.
    """
    terms, active = model.terms(parameters), model.active()
    mode, steps = find_mode(terms.values(), pattern, states, active, tolerance)
    read = pattern.read(mode.states)

    def half_trace(
        parameters: Vector, read: list[Read], states: States
    ) -> tuple[Scalar, tuple[list[Array], Scalar]]:
        """Return c plus the model's adjustment, and aside the terms' values and that adjustment."""
        by_term = _derivatives(model.terms(parameters).values(), read)
        triangles = [term.triangles for term in by_term]
        weights = pattern.half_trace_weights(mode.factor.inverse(), triangles)
        adjustment = model.adjustment(parameters, states)
        traces = sum(jnp.sum(a * b) for a, b in zip(weights, triangles, strict=True))
        return traces + adjustment, ([term.values for term in by_term], adjustment)

    slopes, (values, adjustment) = jax.grad(half_trace, (0, 1, 2), has_aux=True)(
        parameters, read, mode.states
    )
    by_parameter, by_read, by_state = slopes
    by_state += pattern.summed(by_read, mode.states)
    # Adding J's gradient allows for the last step of Newton's method, which was not taken.
    directions = pattern.read(mode.factor.solve(by_state + mode.gradient))

    def joint_less_its_slope(parameters: Vector) -> Scalar:
        """Return J less its slope along `directions`, which gives the first and last terms."""
        total = jnp.zeros(())
        cases = zip(model.terms(parameters).values(), read, directions, strict=True)
        for term, at, direction in cases:
            value, slope = jax.jvp(term.values, (at,), (direction,))
            total += jnp.sum(value - slope)
        return total

    value = mode.value + adjustment + jnp.sum((by_state + mode.gradient / 2) * mode.step)
    value += (mode.factor.log_determinant() - jnp.asarray(active, float) * np.log(2 * np.pi)) / 2
    failure = jnp.where(mode.is_found, 0.0, np.nan)
    return Marginal(
        value=value + failure,
        gradient=by_parameter + jax.grad(joint_less_its_slope)(parameters) + failure,
        states=mode.states + mode.step,
        factor=mode.factor,
        term_values=dict(zip(terms, values, strict=True)),
        steps=steps,
    )
