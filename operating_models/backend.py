"""Settings that JAX needs before it computes anything."""

import os

import jax
import jaxlib

# XLA's CPU runtime dispatches each operation of a loop body separately unless the loop is
# "small". A year of age-structured dynamics is a few dozen tiny operations, so dispatch would
# cost several times the arithmetic. Raising the threshold compiles each loop to one kernel.
_FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
# The older code generator compiles these models in half the time, and they run as fast. Later
# releases of jaxlib drop the flag, and abort on any that they do not know.
_OLDER_GENERATOR = "--xla_cpu_use_fusion_emitters=false"


def configure() -> None:
    """Switch JAX to float64 and ask XLA to fuse whole loops.

    XLA reads its flags once, at JAX's first computation. If that came before this call, results
    are the same but fits are slower. A user's own backend options are left alone.
    """
    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = [_FUSE_LOOPS] + [_OLDER_GENERATOR] * jaxlib.__version__.startswith("0.10.")
    added = [flag for flag in wanted if flag.partition("=")[0] not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
