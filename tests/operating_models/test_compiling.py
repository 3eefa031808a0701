"""Each program has its own compiler options, and the process has none."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from estimators import StockReduction
from estimators.stock_reduction.objective import StockReductionObjective
from operating_models import Simulator, compiler_options
from operating_models.engine import xla_options
from operating_models.engine.batching import LastOnly, map_replicates
from operating_models.engine.randomness import normals_by_process, process_key, yearly_normals
from tests.support.stocks import simple_fishing, simple_model, simple_monitoring, simple_stock

LOOP = """
import os, jax, numpy as np, operating_models
from operating_models import compiler_options

def run(x):
    return jax.lax.fori_loop(0, 9, lambda _, own: own * own.sum(), x)

for options in (None, compiler_options("brief"), None):
    text = jax.jit(run, compiler_options=options).lower(np.ones(999)).compile().as_text()
    print("xla_cpu_small_call" in text)
print(os.environ.get("XLA_FLAGS"))
"""


def test_a_loop_is_one_kernel_only_in_a_program_that_asks_for_that():
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    printed = subprocess.check_output([sys.executable, "-c", LOOP], env=clean, text=True)
    assert printed.split() == ["False", "True", "False", "None"]


def test_a_flag_that_the_user_has_set_is_left_alone(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_disable_hlo_passes=fusion")
    options = compiler_options("brief")
    assert "xla_disable_hlo_passes" not in options
    assert options["xla_backend_optimization_level"] == 0


def doubled(factor, item):
    return factor * item["x"], ~item["flag"], item["empty"], LastOnly(item["x"][0])


def test_items_of_mixed_types_come_back_in_order_from_several_blocks():
    x = np.arange(300.0).reshape(150, 2)
    batch = {"x": x, "flag": x[:, 0] % 3 == 0, "empty": np.zeros((150, 0, 2), np.int32)}
    for vectorise in (False, True):
        found = map_replicates(doubled, np.asarray(2.0), batch, vectorise=vectorise)
        jax.tree.map(
            assert_array_equal, found, (2 * x, ~batch["flag"], batch["empty"], LastOnly(298))
        )


def test_processes_drawn_together_have_the_draws_that_each_has_alone():
    years = {"index a": range(1990, 1995), "catch b": range(1980, 1993)}

    @jax.jit
    def both(key):
        alone = {name: yearly_normals(process_key(key, name), own) for name, own in years.items()}
        return normals_by_process(key, years), alone

    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-13), *both(jax.random.key(3))
    )


@pytest.mark.optimised
@pytest.mark.parametrize("purpose", ["ages", "lanes"])
def test_optimised_code_gives_the_numbers_of_unoptimised_code(purpose):
    """LLVM once reordered the second fleet's selectivity in this very program."""
    simulator = Simulator(
        simple_stock(), simple_model(), simple_monitoring(), fishing_mortality=simple_fishing()
    )
    estimator, data = StockReduction(simulator.stock, steepness=0.75), simulator.replicates(64)[1]

    def populations(estimator, data, sizes):
        def of(own):
            objective = StockReductionObjective(estimator, own)
            return jax.lax.map(lambda x: (objective(x), objective.history(x).numbers), sizes)

        return jax.vmap(of)(data)

    arrays, rest = eqx.partition((estimator, data, np.log([100.0, 110.0])), eqx.is_array)
    found, plain = (
        jax.jit(lambda own: populations(*eqx.combine(own, rest)), compiler_options=options)(arrays)
        for options in (compiler_options(purpose), {"xla_backend_optimization_level": 0})
    )
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, 1e-9), found, plain)


def test_an_untested_release_is_not_patched_and_compiles_safely(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr("jaxlib.__version__", "0.99.0")
    for name in ("_takes_extra_options", "_unoptimised"):  # without what they remember
        monkeypatch.setattr(xla_options, name, getattr(xla_options, name).__wrapped__)
    with pytest.warns(UserWarning, match="not been tested with jaxlib 0.99.0") as warned:
        options = compiler_options()
    assert options["xla_backend_optimization_level"] == 0
    assert "xla_backend_extra_options" not in options
    monkeypatch.setenv("XLA_FLAGS", str(warned[0].message).partition("XLA_FLAGS=")[2])
    assert "xla_backend_optimization_level" not in compiler_options()
