"""The one way into compiled code, which gives each program its own compiler options."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from operating_models.checks import is_traced
from operating_models.engine.accelerators import current_device
from operating_models.engine.xla_options import Purpose, compiler_options

Function = TypeVar("Function", bound=Callable[..., Any])
ArrayOrNone = jax.Array | np.ndarray | None

_is_unoptimised = contextvars.ContextVar("is_unoptimised", default=False)
_program_cache: "ProgramCache | None" = None


class Program(NamedTuple):
    """A function and those of its arguments that are not arrays, which together are compiled once.

    Attributes:
        leaves: The arguments as a flat list, with None in the place of each array.
        structure: Rebuilds the positional and the named arguments from such a list.
    """

    function: Callable[..., PyTree]
    leaves: tuple[object, ...]
    structure: PyTreeDef

    def __call__(self, arrays: list[ArrayOrNone]) -> PyTree:
        pairs = zip(self.leaves, arrays, strict=True)
        leaves = [array if leaf is None else leaf for leaf, array in pairs]
        function = getattr(self.function, "uncompiled", self.function)
        arguments, named = jax.tree.unflatten(self.structure, leaves)
        return function(*arguments, **named)


ProgramCache = Callable[[Program, Purpose, list[ArrayOrNone]], PyTree]


def use_program_cache(cache: ProgramCache | None) -> None:
    """From now on, have `cache(program, purpose, arrays)` run programs, or with None stop that.

    The cache must return what `jitted(purpose)(program, arrays)` would, and may save time by using
    a program that it has kept.
    """
    global _program_cache
    _program_cache = cache


@contextlib.contextmanager
def without_optimisation(is_so: bool = True) -> Iterator[None]:
    """Within this, compile for code that runs so few times that optimising it would not pay."""
    token = _is_unoptimised.set(is_so)
    try:
        yield
    finally:
        _is_unoptimised.reset(token)


def is_unoptimised() -> bool:
    """Return whether the caller is within `without_optimisation`."""
    return _is_unoptimised.get()


def compiled(function: Function, purpose: Purpose = "ages") -> Function:
    """Compile a function that returns only arrays, with the options for its `purpose`.

    As with `equinox.filter_jit`, arrays are traced, and any other argument is part of the program.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree, **named: PyTree) -> PyTree:
        return run(*program_of(call, *arguments, **named), purpose)

    call.uncompiled = function  # type: ignore[attr-defined]
    return cast(Function, call)


def compiled_for_lanes(function: Function) -> Function:
    """Compile a function whose arrays mostly have replicates, or "lanes", along their last axis."""
    return compiled(function, "lanes")


def program_of(
    function: Callable[..., PyTree], /, *arguments: PyTree, **named: PyTree
) -> tuple[Program, list[ArrayOrNone]]:
    """Split a call into its `Program` and a flat list of its arrays.

    The list has None in the place of each argument that is not an array.
    """
    leaves, structure = jax.tree.flatten((arguments, named))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = (leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
    return Program(function, tuple(others), structure), arrays


def run(program: Program, arrays: list[ArrayOrNone], purpose: Purpose) -> PyTree:
    """Return the result of a `program`, which is compiled for its `purpose` if it is new.

    Inside another program it becomes part of that, and so has that one's options.
    """
    if is_tracing() or is_traced(arrays) or current_device().platform != "cpu":
        return jitted(None)(program, arrays)
    purpose = "brief" if _is_unoptimised.get() else purpose
    if _program_cache is None:
        return jitted(purpose)(program, arrays)
    return _program_cache(program, purpose, arrays)


def bytes_needed(program: Program, arrays: list[ArrayOrNone], purpose: Purpose) -> int:
    """Compile a program as `run` would, and return the memory that it takes on its device."""
    function: Any = jitted(purpose if current_device().platform == "cpu" else None)
    sizes = function.lower(program, arrays).compile().memory_analysis()
    return int(sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes)


@functools.cache
def jitted(purpose: Purpose | None) -> Callable[[Program, list[ArrayOrNone]], PyTree]:
    """Return the compiled function that runs any `Program`, with the options for a `purpose`."""
    options = purpose and compiler_options(purpose)
    return jax.jit(run_program, static_argnums=0, compiler_options=options)


def run_program(program: Program, arrays: list[ArrayOrNone]) -> PyTree:
    """Call the `program`. JAX's logs and profiles show every program under this name."""
    return program(arrays)


def is_tracing() -> bool:
    """Return whether JAX is tracing this call, as under `jit`, `vmap` or `grad`."""
    state = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != jax.extend.core.get_opaque_trace_state())


def numpy_for(*values: PyTree) -> ModuleType:
    """Return `jax.numpy` if any value is traced, or else `numpy`, which compiles nothing."""
    return jnp if is_traced(values) else np
