"""How XLA is to compile jaxmse's own programs. Nothing here affects anyone else's."""

import contextlib
import functools
import os
import warnings
from typing import Any, Literal

import jaxlib

Purpose = Literal["ages", "lanes", "grid", "brief"]
"""The kind of code that is compiled, which decides its options.

"ages" loops over ages, "lanes" has replicates along its last axis, "grid" has values of F there,
and "brief" runs too few times to be worth optimising.
"""

# XLA refuses an option that it does not know, so each lists the jaxlib releases that it is given
# to.
_ANY, _KNOWN = ("",), ("0.10.", "0.11.")
_OPTIONS = {
    # Library kernels are slower on arrays this small, and stop the loop around them from fusing.
    "xla_cpu_experimental_ynn_fusion_type": ("", _KNOWN),
    "xla_cpu_prefer_vector_width": (512, _KNOWN),
    # This pass splits any sum of over 32 terms into windows, which are neither fused nor
    # vectorised. The accuracy that it buys matters only in float32.
    "xla_disable_hlo_passes": ("tree_reduction_rewriter", _ANY),
    # The older code generator compiles these models in half the time, and they run as fast.
    "xla_cpu_use_fusion_emitters": (False, ("0.10.",)),
    # Dividing the code among threads adds a third to the work of compiling it.
    "xla_cpu_parallel_codegen_split_count": (1, _KNOWN),
}
_EXTRA = "xla_backend_extra_options"
# The CPU runtime dispatches each operation of a loop body separately unless the loop is "small".
# A year of dynamics is a few dozen tiny operations, so dispatch would cost several times the
# arithmetic. Raising the threshold compiles each loop to one kernel.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
# LLVM would unroll a loop over 16 ages, and then not vectorise it.
_ROLLED = "-unroll-full-max-count=4"
# Each `exp` is a long chain of steps that wait for one another. The usual grid of 40 values of F
# is five vectors, whose chains can run side by side.
_SIDE_BY_SIDE = "-force-vector-interleave=5"
_FOR_PURPOSE = {"ages": [_ROLLED], "grid": [_ROLLED, _SIDE_BY_SIDE]}
# LLVM's vectoriser can put values in the wrong order when it merges strided loads. With jaxlib
# 0.10.2 that gave a stock of 6 ages and 2 fleets another selectivity, without any error.
_UNMERGED = "-enable-interleaved-mem-accesses=false"
_LEVEL = "xla_backend_optimization_level"
# The releases of jaxlib on which the patch that passes those options has been seen to work. Before
# adding one, run `tests/operating_models/test_compiling.py` and `tests/test_optimised.py` with it.
_TESTED = "0.10.0", "0.10.1", "0.10.2", "0.11.0", "0.11.1", "0.11.2"
# In XLA's protocol buffers: CompileOptions.executable_build_options.debug_options, and its map.
_BUILD_FIELD, _DEBUG_FIELD, _EXTRA_FIELD = 3, 3, 500


def compiler_options(purpose: Purpose = "ages") -> dict[str, Any]:
    """Return `compiler_options` for your own `jax.jit` around jaxmse's functions, on a CPU.

    jaxmse uses them for what it compiles itself. They change speed, and results only by rounding.
    Any that you have set in `XLA_FLAGS` is left out. On a release of jaxlib that has not been
    tested, they switch optimisation off, with a warning.

    Args:
        purpose: "ages" suits fits. "lanes" suits projections under `vmap`, and "grid" those at 40
            values of F. "brief" compiles about three times sooner, and runs several times slower.
    """
    options, given = options_of_this_release(), os.environ.get("XLA_FLAGS", "")
    extra: dict[str, Any]
    if _takes_extra_options():
        for_speed = (
            [] if f"--{_EXTRA}=" in given else [_WHOLE_LOOPS, *_FOR_PURPOSE.get(purpose, [])]
        )
        extra = {_EXTRA: ",".join([*for_speed, _UNMERGED])}
    else:
        extra = {} if _UNMERGED in given else _unoptimised()
    if purpose == "brief":
        options[_LEVEL] = 0
    return {name: value for name, value in options.items() if f"--{name}=" not in given} | extra


@functools.cache
def _unoptimised() -> dict[str, int]:
    """Return the option that is safe where LLVM cannot be kept from merging loads, and say so."""
    warnings.warn(
        f"jaxmse has not been tested with jaxlib {jaxlib.__version__}, or cannot set its options, "
        "so its code is unoptimised, which is safe but many times slower. Install jaxlib "
        f"{_TESTED[-1]}, or set XLA_FLAGS=--{_EXTRA}={_WHOLE_LOOPS},{_UNMERGED}",
        stacklevel=2,
    )
    return {_LEVEL: 0}


def options_of_this_release() -> dict[str, Any]:
    """Return the options that all purposes share, less any that this jaxlib may not know."""
    return {
        name: value
        for name, (value, releases) in _OPTIONS.items()
        if jaxlib.__version__.startswith(releases)
    }


@functools.cache
def _takes_extra_options() -> bool:
    """Patch JAX so that one compilation can have extra options, and return whether that worked.

    JAX otherwise takes them only from `XLA_FLAGS`, and raises an error if a compilation has them.
    So no compilation that works without the patch is changed by it. Those flags are no
    alternative: they would reach the user's own programs, and could not differ by purpose.
    """
    if jaxlib.__version__ not in _TESTED:
        return False
    with contextlib.suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from jax._src import compiler

        usual = compiler.get_compile_options

        @functools.wraps(usual)
        def with_extra(*arguments: Any, **named: Any) -> Any:
            others = dict(named.get("env_options_overrides") or {})
            if not (extra := others.pop(_EXTRA, None)):
                return usual(*arguments, **named)
            named["env_options_overrides"] = others
            options = usual(*arguments, **named)
            return type(options).ParseFromString(options.SerializeAsString() + _encoded(extra))

        tried = with_extra(1, 1, env_options_overrides={_EXTRA: _UNMERGED})
        if _UNMERGED.partition("=")[0].encode() not in tried.SerializeAsString():
            return False
        compiler.get_compile_options = with_extra
        return True
    return False


def _encoded(extra: str) -> bytes:
    """Return a protocol buffer with only these options. Appending it to another merges them."""

    def varint(value: int) -> bytes:
        return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + varint(value // 128)

    def field(tag: int, contents: bytes) -> bytes:
        return varint(8 * tag + 2) + varint(len(contents)) + contents

    pairs = (option.encode().partition(b"=") for option in extra.split(","))
    entries = (field(_EXTRA_FIELD, field(1, key) + field(2, value)) for key, _, value in pairs)
    return field(_BUILD_FIELD, field(_DEBUG_FIELD, b"".join(entries)))
