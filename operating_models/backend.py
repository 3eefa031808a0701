"""Settings that JAX needs before it computes anything."""

import os

import jax

# XLA's CPU runtime dispatches each operation of a loop body separately unless the loop is
# "small". A year of age-structured dynamics is a few dozen tiny operations, so dispatch would
# cost several times the arithmetic. Raising the threshold compiles each loop to one kernel.
_FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def configure() -> None:
    """Switch JAX to float64 and ask XLA to fuse whole loops.

    XLA reads its flags once, at JAX's first computation. If that came before this call, results
    are the same but fits are slower. A user's own backend options are left alone.
    """
    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if "--xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_FUSE_LOOPS}".strip()
