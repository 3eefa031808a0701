"""Work that takes steps until it is done, in a form that lets many replicates step together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from operating_models.engine.roots import repeat_while

Result = TypeVar("Result")
Other = TypeVar("Other")


@dataclass(frozen=True)
class Iteration(Generic[Result]):
    """A `first` state, a `step` to repeat while it `is_running`, and the `result` of the last."""

    first: PyTree
    step: Callable[[PyTree], PyTree]
    is_running: Callable[[PyTree], Array]
    result: Callable[[PyTree], Result]

    @classmethod
    def at_once(cls, work: Callable[[], Result]) -> "Iteration[Result]":
        """Return the iteration of `work` that cannot be divided into steps."""
        return cls(jnp.array(False), lambda state: state, lambda state: state, lambda _: work())

    def run(self) -> Result:
        """Take every step, and return the result."""
        return self.result(repeat_while(self.is_running, self.step, self.first))

    def then(self, change: Callable[[Result], Other]) -> "Iteration[Other]":
        """Return the same steps, with a `change` to their result."""
        return Iteration(
            self.first, self.step, self.is_running, lambda last: change(self.result(last))
        )


def apply_if(is_wanted: ArrayLike, change: Callable[[PyTree], PyTree], values: PyTree) -> PyTree:
    """Return `change(values)` if it `is_wanted`, and otherwise the values.

    `lax.cond` would copy the values, and under `vmap` would always pay for the change.
    """
    return jax.lax.while_loop(
        lambda pending: pending[1],
        lambda pending: (change(pending[0]), jnp.array(False)),
        (values, is_wanted),
    )[0]


def either(is_first: ArrayLike, first: PyTree, second: PyTree) -> PyTree:
    """Return all the arrays of the `first` or of the `second`, which have the same structure."""
    return jax.tree.map(lambda *both: jnp.where(is_first, *both), first, second)
