"""Each model family gives the same numbers with and without the compiler's optimisations."""

import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mse
from estimators import fit_many, warm_start
from estimators.conformance import _simulated_data
from estimators.models import MODELS, settings_class
from operating_models import DiscreteModel, Monitoring, Simulator
from operating_models.engine.compiling import jitted, use_program_cache
from tests.support.fitting import MODEL_SETTINGS
from tests.support.loops import STOCK, noisy_loop
from tests.support.stocks import (
    intricate_fishing,
    intricate_model,
    intricate_stock,
)

pytestmark = pytest.mark.optimised


def both_ways(work):
    """The result of `work` with every program optimised, and then with none."""
    assert "optimization_level" not in os.environ.get("XLA_FLAGS", "")
    purposes = []

    def optimised(program, purpose, arrays):
        purposes.append(purpose)
        return jitted("ages" if purpose == "brief" else purpose)(program, arrays)

    def unoptimised(program, _, arrays):
        return jitted("brief")(program, arrays)

    try:
        for way in (optimised, unoptimised):
            use_program_cache(way)
            yield work()
    finally:
        use_program_cache(None)
    assert purposes


def assert_alike(found, expected, tolerance):
    def check(first, second):
        first, second = np.asarray(first, float), np.asarray(second, float)
        assert_allclose(first, second, tolerance, tolerance * np.nanmax(abs(second), initial=0))

    jax.tree.map(check, found, expected)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        *((model, {}) for model in MODELS if model != "conventional"),
        ("conventional", {"method": "mode"}),
    ],
)
def test_estimators(model, changes):
    estimator = settings_class(model)(model=model, **MODEL_SETTINGS[model] | changes).build(STOCK)
    data = _simulated_data(STOCK)

    def work():
        is_warm = "warm start" in estimator.offers
        fits = fit_many(estimator, data, warm_start(estimator, data) if is_warm else None)
        assert fits.converged.any()
        return fits.converged, fits.objective, fits.history.ssb[fits.converged]

    found, expected = both_ways(work)
    assert_alike(found[:2], expected[:2], 1e-6)
    assert_alike(found[2], expected[2], 1e-3)


def test_a_stock_with_groups_discards_and_late_recruitment():
    stock = intricate_stock()
    simulator = Simulator(
        stock, intricate_model(), Monitoring(), fishing_mortality=intricate_fishing()
    )
    assert_alike(*both_ways(lambda: simulator.replicates(70)[0]), 1e-9)


@pytest.mark.parametrize("model", [None, DiscreteModel(100, 12)])
def test_closed_loops(model):
    loop, rule = noisy_loop(model=model), mse.Rule("40-10")

    def work():
        procedures = {"it": mse.Procedure(rule, mse.PerfectInformation(), interval=2)}
        run = mse.run_procedures(loop, procedures, 70)["it"]
        return run.ssb, run.catch, run.msy

    assert_alike(*both_ways(work), 1e-6)
