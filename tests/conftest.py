import atexit
import os
import shutil
import tempfile

# Test processes run side by side, so each keeps to one thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# They share what they compile, in a folder of this run's own.
if "JAXMSE_CACHE" not in os.environ:
    os.environ["JAXMSE_CACHE"] = tempfile.mkdtemp(prefix="jaxmse-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXMSE_CACHE"], ignore_errors=True)

import hypothesis
import jax
import pytest

from experiments.running.environment import use_compilation_cache

use_compilation_cache()

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def compilations():
    """A list that gains an entry each time that JAX compiles something during the test."""
    seen = []

    def listen(event, _seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_configure(config):
    # Compiling is most of the quick tests' time, and this halves it. Validation compiles in full.
    if config.option.markexpr == "not validation":
        os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=0"
