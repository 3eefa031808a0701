"""Telling when a user's rule has changed, although it is the same Python function.

JAX keeps a compiled rule for as long as its function lives, but the rule may read a global, a
helper or a file. So it is traced afresh for each run, and known by the program that it gives.
"""

import hashlib
import inspect
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

UNKNOWN = "unknown "  # the prefix of a random version, for a rule whose program cannot be compared
# JAX also keeps the traces of a rule's helpers, but only while this has the same value.
_tracing = jax.make_user_context(default_value=None)


@dataclass(frozen=True)
class Versioned:
    """A user's rule with a digest of its program, so that JAX compiles it again if that changes."""

    function: Callable[..., Any]
    version: str

    @property
    def __signature__(self) -> inspect.Signature:
        """The rule's own signature, from which its parameters and their defaults are read."""
        return inspect.signature(self.function)

    def __call__(self, *arguments: object, **parameters: object) -> Any:
        with _tracing(self.version):
            return self.function(*arguments, **parameters)


def version_of(function: Callable[..., Any], *arguments: PyTree) -> str:
    """Return a digest of the program that `function` gives now, with all its constants."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    traced = jax.jit(lambda traced_arrays: function(*eqx.combine(traced_arrays, rest))).trace(
        arrays
    )
    program = traced.lower(lowering_platforms=("cpu",)).as_text()
    # What a callback into Python does is not in the program, so it is never known to be the same.
    if "python_cpu_callback" in program:
        return UNKNOWN + uuid.uuid4().hex
    return hashlib.sha256(program.encode()).hexdigest()
