"""Settings that JAX needs before it computes anything."""

import os

import jax
import jaxlib

# XLA aborts on a flag that it does not know, so each lists the jaxlib releases that it is given
# to. On any other release, results are the same and fits are slower.
_KNOWN = ("0.10.", "0.11.", "0.12.")
_FLAGS = {
    # The CPU runtime dispatches each operation of a loop body separately unless the loop is
    # "small". A year of dynamics is a few dozen tiny operations, so dispatch would cost several
    # times the arithmetic. Raising the threshold compiles each loop to one kernel.
    # The second option is LLVM's, which would unroll a loop over 16 ages and not vectorise it.
    # That speeds up fits, at some cost to code that has replicates on its last axis.
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
    ",-unroll-full-max-count=4": ("",),
    # Library kernels are slower on arrays this small, and stop the loop around them from fusing.
    "--xla_cpu_experimental_ynn_fusion_type=": _KNOWN,
    "--xla_cpu_prefer_vector_width=512": _KNOWN,
    # This CPU pass splits any sum of over 32 terms into windows, which are neither fused nor
    # vectorised. The accuracy that it buys matters only in float32.
    "--xla_disable_hlo_passes=tree_reduction_rewriter": ("",),
    # The older code generator compiles these models in half the time, and they run as fast.
    "--xla_cpu_use_fusion_emitters=false": ("0.10.",),
}


def configure() -> None:
    """Switch JAX to float64, and tune XLA for many small operations.

    XLA reads its flags once, at JAX's first computation. If that came before this call, results
    are the same but fits are slower. A flag that the user has set is left alone.
    """
    jax.config.update("jax_enable_x64", True)
    given = os.environ.get("XLA_FLAGS", "")
    added = [
        flag
        for flag, releases in _FLAGS.items()
        if jaxlib.__version__.startswith(releases) and flag.partition("=")[0] not in given
    ]
    os.environ["XLA_FLAGS"] = " ".join([given, *added]).strip()
