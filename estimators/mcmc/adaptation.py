"""Tuning a sampler's step size and variances in widening windows, from BlackJAX's own parts.

BlackJAX's `window_adaptation` does the same in a loop of its own, and so compiles the model twice.
"""

from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

if TYPE_CHECKING:
    from blackjax.adaptation.mass_matrix import MassMatrixAdaptationState
    from blackjax.adaptation.step_size import DualAveragingAdaptationState

Tree = TypeVar("Tree")

_FIRST_STEP_SIZE = 0.1


class Tuned(NamedTuple):
    """The step size for the next draw, and BlackJAX's running estimates."""

    step_size: Scalar
    steps: "DualAveragingAdaptationState"
    variances: "MassMatrixAdaptationState"


class WindowAdaptation:
    """Tunes a sampler towards a target `acceptance` rate, over its first `warmup` draws."""

    def __init__(self, acceptance: Scalar, warmup: int) -> None:
        from blackjax.adaptation import mass_matrix, step_size
        from blackjax.adaptation.window_adaptation import build_schedule

        self._schedule = build_schedule(warmup)
        # Each is three functions: to begin an estimate, to update it, and to finish it.
        self._steps = step_size.dual_averaging_adaptation(acceptance)
        self._variances = mass_matrix.mass_matrix_adaptation(True)

    def first(self, size: int) -> Tuned:
        """Return the tuning before the first draw, for so many parameters."""
        step_size = jnp.asarray(_FIRST_STEP_SIZE, float)
        return Tuned(step_size, self._steps[0](step_size), self._variances[0](size))

    def after(self, old: Tuned, count: Array, position: Array, acceptance: Scalar) -> Tuned:
        """Return the tuning after draw number `count`. Nothing changes once warm-up is over.

        `position` is that draw, and `acceptance` the rate at which its proposals were accepted.
        """
        restart, update, average = self._steps
        _, add, finish = self._variances
        warmup = len(self._schedule)
        is_learning, ends_window = self._schedule[jnp.minimum(count, warmup - 1)] == 1
        steps = update(old.steps, acceptance)
        variances = _either(is_learning, add(old.variances, position), old.variances)
        steps, variances = _either(
            ends_window, (restart(average(steps)), finish(variances)), (steps, variances)
        )
        log_size = jnp.where(count < warmup - 1, steps.log_step_size, steps.log_step_size_avg)
        return _either(count < warmup, Tuned(jnp.exp(log_size), steps, variances), old)


def _either(is_first: Array, first: Tree, second: Tree) -> Tree:
    """Choose between two sets of arrays by a traced flag."""
    return jax.tree.map(lambda *both: jnp.where(is_first, *both), first, second)
