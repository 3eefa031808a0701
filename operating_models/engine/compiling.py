"""The one way into compiled code, which gives each program its own compiler options."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from operating_models.checks import is_traced
from operating_models.engine.xla_options import Purpose, compiler_options

Function = TypeVar("Function", bound=Callable[..., Any])

_is_brief = contextvars.ContextVar("is_brief", default=False)
_program_cache: Callable[..., Any] | None = None


class Program(NamedTuple):
    """A function, with all of its arguments that are not arrays. Those are None in `leaves`."""

    function: Callable[..., Any]
    leaves: tuple[Any, ...]
    structure: Any

    def __call__(self, arrays: list[Any]) -> Any:
        pairs = zip(self.leaves, arrays, strict=True)
        leaves = [array if leaf is None else leaf for leaf, array in pairs]
        function = getattr(self.function, "uncompiled", self.function)
        arguments, named = jax.tree.unflatten(self.structure, leaves)
        return function(*arguments, **named)


def use_program_cache(cache: Callable[..., Any] | None) -> None:
    """From now on, have `cache(program, purpose, arrays)` run programs, or with None stop that.

    It must return what `jitted(purpose)(program, arrays)` would, and may use one that it has kept.
    """
    global _program_cache
    _program_cache = cache


@contextlib.contextmanager
def briefly(is_so: bool = True) -> Iterator[None]:
    """Within this, compile for code that runs so few times that optimising it would not pay."""
    token = _is_brief.set(is_so)
    try:
        yield
    finally:
        _is_brief.reset(token)


def is_brief() -> bool:
    """Whether this is within `briefly`."""
    return _is_brief.get()


def compiled(function: Function, purpose: Purpose = "ages") -> Function:
    """As `equinox.filter_jit`, for a function that returns only arrays."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return run(*program_of(call, *arguments, **named), purpose)

    call.uncompiled = function  # type: ignore[attr-defined]
    return cast(Function, call)


def compiled_for_lanes(function: Function) -> Function:
    """As `compiled`, where the last axis of most arrays is one of replicates."""
    return compiled(function, "lanes")


def program_of(function: Any, /, *arguments: Any, **named: Any) -> tuple[Program, list[Any]]:
    """With the arrays among the `arguments`, and None in place of each other leaf."""
    leaves, structure = jax.tree.flatten((arguments, named))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = (leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
    return Program(function, tuple(others), structure), arrays


def run(program: Program, arrays: list[Any], purpose: Purpose) -> Any:
    """Inside another program it becomes part of that, and so has that one's options."""
    if is_tracing() or is_traced(arrays) or current_device().platform != "cpu":
        return jitted(None)(program, arrays)
    purpose = "brief" if _is_brief.get() else purpose
    if _program_cache is None:
        return jitted(purpose)(program, arrays)
    return _program_cache(program, purpose, arrays)


@functools.cache
def jitted(purpose: Purpose | None) -> Any:
    """A function of a `Program` and its arrays."""
    options = purpose and compiler_options(purpose)
    return jax.jit(run_program, static_argnums=0, compiler_options=options)


def run_program(program: Program, arrays: list[Any]) -> Any:
    """JAX's logs and profiles show every program under this name."""
    return program(arrays)


def is_tracing() -> bool:
    """Whether this call is being traced, as under `jit`, `vmap` or `grad`."""
    state = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != jax.extend.core.get_opaque_trace_state())


def numpy_for(*values: Any) -> Any:
    """`jax.numpy` if any value is traced. Otherwise `numpy`, which has nothing to compile."""
    return jnp if is_traced(values) else np


def current_device() -> Any:
    """Where JAX will compute, in this thread."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return device if hasattr(device, "platform") else jax.devices(device)[0]
