import atexit
import gc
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
from experiments.running.own_process import tune_process
from operating_models.engine.xla_options import options_of_this_release

tune_process()
use_compilation_cache()
if "PYTEST_XDIST_WORKER" in os.environ:  # freeing each of its programs would take ten seconds
    atexit.register(os._exit, 0)

jax.config.update("jax_include_full_tracebacks_in_locations", False)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("quick")


def _is_optimised(config):
    return config.option.markexpr.startswith(("optimised", "validation"))


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector(request):
    """What outlives a file of tests is JAX's caches, which no later collection need look at."""
    yield
    if _is_optimised(request.config):  # its programs would fill 20 GB
        jax.clear_caches()
    gc.collect()
    gc.freeze()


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
    # Compiling is most of the quick tests' time. As flags, these options also reach the tests' own
    # functions, and let programs for every purpose share a cache.
    if not _is_optimised(config):
        flags = [
            "--xla_backend_optimization_level=0",
            "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000",
        ]
        flags += [
            f"--{name}={str(value).lower()}" for name, value in options_of_this_release().items()
        ]
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()
