"""The Laplace approximation to the marginal likelihood, and its exact gradient.

With J the negative log joint density, u its mode in the states and H its Hessian there, the
objective is `J + log det(H) / 2 - n log(2 pi) / 2` (Kristensen et al. 2016, eq. 4 and 7).
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from estimators.markov.blocks import Factor, States
from estimators.markov.terms import MarkovModel, Pattern, Term
from estimators.optimisers.interface import Vector
from operating_models.engine.roots import repeat_while

_MOST_STEPS = 300
_LONGEST_STEP = 5.0  # in any state, which suits states that are logs
_LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e12
# The Hessian's error follows the gradient's, which a tiny sd makes large even after a short step.
_STIFF = 1e3
_NOISE = 1e-11  # relative, of a density


class Mode(NamedTuple):
    """Where Newton's method stopped, with the gradient, the factored Hessian and the next step."""

    states: States
    value: Scalar
    gradient: States
    factor: Factor
    step: States
    is_found: Array
    steps: Any = 0


class Marginal(NamedTuple):
    """The objective and its gradient. Both are NaN if the mode was not found.

    Attributes:
        factor: Of the Hessian in the states.
        parts: Each term's cases at the mode.
        steps: Of Newton's method, in the search for that mode.
    """

    value: Scalar
    gradient: Vector
    states: States
    factor: Factor
    parts: dict[str, Array]
    steps: Array


def _derivatives(terms: Collection[Term], read: list[Array]) -> tuple[list[Array], ...]:
    found = [term.derivatives(own) for term, own in zip(terms, read, strict=True)]
    return tuple(map(list, zip(*found, strict=True)))


def find_mode(
    terms: Collection[Term], pattern: Pattern, states: States, active: Any, tolerance: Any
) -> Mode:
    """Newton's method from `states`, until no state would move by more than the `tolerance`.

    A step that does not lower the density is shortened, and a Hessian that is not positive
    definite is damped.
    """
    size = states.shape[1]
    is_idle = jnp.arange(states.size).reshape(states.shape) >= active
    count = (active + size - 1) // size

    def newton(at: States, value: Scalar, slopes: Any, triangles: Any, damping: Scalar) -> Any:
        gradient, upper = pattern.summed(slopes, at), pattern.assembled(triangles, at)

        def damped(carried: tuple[Any, ...]) -> tuple[Any, ...]:
            own = carried[2]
            factor = Factor.of(upper, jnp.where(is_idle, 1.0, own), count)
            return factor, own, jnp.maximum(10 * own, _LEAST_DAMPING)

        factor, damping, _ = repeat_while(
            lambda tried: ~tried[0].is_positive & (tried[1] < _MOST_DAMPING),
            damped,
            (unknown, jnp.zeros(()), damping),
        )
        step = -factor.solve(gradient)
        longest = jnp.abs(step).max()
        error = jnp.maximum(longest, jnp.abs(gradient).max() / _STIFF)
        mode = Mode(at, value, gradient, factor, step, (error <= tolerance) & (damping == 0))
        return mode, jnp.minimum(1.0, _LONGEST_STEP / longest), damping

    def attempt(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        mode, share, damping, steps = carried
        at = mode.states + share * mode.step
        values, slopes, triangles = _derivatives(terms, pattern.read(at))
        value = sum((own.sum() for own in values), jnp.zeros(()))
        found = jax.lax.cond(
            jnp.isfinite(value) & (value <= mode.value + _NOISE * (1 + jnp.abs(mode.value))),
            lambda: newton(
                at, value, slopes, triangles, jnp.where(damping > _LEAST_DAMPING, damping / 10, 0.0)
            ),
            lambda: (mode, share / 4, damping),
        )
        return *found, steps + 1

    def is_searching(carried: tuple[Any, ...]) -> Array:
        mode, share, _, steps = carried
        is_lost = (steps > 0) & ~jnp.isfinite(mode.value)
        return ~mode.is_found & (steps < _MOST_STEPS) & (share > 1e-12) & ~is_lost

    zeros = jnp.zeros_like(states)
    unknown = Factor(jnp.zeros((*states.shape, 2 * size)), zeros, count)
    first = Mode(states, jnp.full((), np.inf, float), zeros, unknown, zeros, jnp.array(False))
    start = first, jnp.ones(()), jnp.zeros(()), jnp.zeros((), int)
    mode, *_, steps = repeat_while(is_searching, attempt, start)
    return mode._replace(steps=steps)


def marginal_at(
    model: MarkovModel, pattern: Pattern, parameters: Vector, states: States, tolerance: Any
) -> Marginal:
    """At these `parameters`. The search for the mode starts from `states`."""
    terms, active = model.terms(parameters), model.active()
    mode = find_mode(terms.values(), pattern, states, active, tolerance)
    read = pattern.read(mode.states)

    # Half the log determinant changes as half the trace of the fixed inverse times the Hessian.
    def curvature(parameters: Vector, read: list[Array], states: States) -> Any:
        values, _, triangles = _derivatives(model.terms(parameters).values(), read)
        weights = pattern.half_trace_weights(mode.factor.inverse(), triangles)
        extra = model.adjustment(parameters, states)
        traces = sum(jnp.sum(own * part) for own, part in zip(weights, triangles, strict=True))
        return traces + extra, (dict(zip(terms, values, strict=True)), extra)

    (direct, slopes, by_state), (parts, extra) = jax.grad(curvature, (0, 1, 2), has_aux=True)(
        parameters, read, mode.states
    )
    by_state += pattern.summed(slopes, mode.states)
    # The mode moves with the parameters. Adding the gradient allows for the step not yet taken.
    pull = pattern.read(mode.factor.solve(by_state + mode.gradient))

    def joint(parameters: Vector) -> Scalar:
        pairs = zip(model.terms(parameters).values(), read, pull, strict=True)
        found = (jax.jvp(term.values, (own,), (along,)) for term, own, along in pairs)
        return sum((jnp.sum(value - slope) for value, slope in found), jnp.zeros(()))

    value = mode.value + extra + jnp.sum((by_state + mode.gradient / 2) * mode.step)
    value += (mode.factor.log_determinant() - jnp.asarray(active, float) * np.log(2 * np.pi)) / 2
    failure = jnp.where(mode.is_found, 0.0, np.nan)
    gradient = direct + jax.grad(joint)(parameters)
    states = mode.states + mode.step
    return Marginal(value + failure, gradient + failure, states, mode.factor, parts, mode.steps)
