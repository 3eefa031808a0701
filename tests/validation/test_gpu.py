"""Every hot path lowers for CUDA, batched as on a GPU, with no call back to the host."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import mse
from estimators import (
    CatchAtAge,
    StockReduction,
    VirtualPopulation,
    fit_many,
    sample_posterior,
    warm_start,
)
from experiments import run_study
from mse.advice.futures import _futures
from operating_models import AgeSampling, DiscreteModel, Monitoring, select
from operating_models.engine import batching
from operating_models.engine.accelerators import standing_in
from operating_models.engine.compiling import jitted, use_program_cache
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.folders import write_study
from tests.support.loops import STOCK, noisy_loop
from tests.support.stocks import YEARS, simple_monitoring

pytestmark = pytest.mark.validation


def lower(function, *arguments):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert not re.findall(
        r"callback|infeed|outfeed|lapack",
        " ".join(re.findall(r"custom_call @\w+", exported.mlir_module())),
    )


def as_on_a_gpu(program, arrays, names):
    """There, every block is vectorised."""
    if program.function is not batching.run_block:
        names.add(program.function.__name__)
        return program(arrays)
    work, shared, block, used = program._replace(function=lambda *given: given)(arrays)
    names.add(work.function.__name__)
    if work.packing is not None:
        block, work = jax.vmap(work.packing.unpack)(block), dataclasses.replace(work, packing=None)
    return batching.run_block(work, shared, block, used)


@pytest.fixture
def lowered():
    """Names of the compiled functions. Each is lowered for CUDA, and then run here as usual."""
    names, seen = set(), set()

    def both(program, purpose, arrays):
        if program not in seen:
            seen.add(program)
            lower(lambda parts: jax.tree.leaves(as_on_a_gpu(program, parts, names)), arrays)
        return jitted(purpose)(program, arrays)

    use_program_cache(both)
    yield names
    use_program_cache(None)


def test_simulation_and_estimation(lowered, tmp_path):
    run_study(
        write_study(tmp_path),
        only="right",
        replicates=2,
        workers=1,
        overrides={"estimator.standard_errors": True},
    )
    assert lowered >= {
        "_replicate",
        "start_of",
        "search_from",
        "describe",
        "_evaluate",
        "_intervals",
    }


def test_the_other_estimators(lowered):
    ages = [AgeSampling(name, YEARS, STOCK.ages, 0.05) for name in STOCK.fleet_names]
    data = noisy_loop(
        monitoring=Monitoring(simple_monitoring().indices, ages)
    ).simulator.replicates(1)[1]
    for estimator in (
        StockReduction(STOCK, steepness=0.7),
        VirtualPopulation(STOCK),
        CatchAtAge(STOCK, method="laplace"),
        mode := CatchAtAge(STOCK),
    ):
        fits = fit_many(estimator, data)
    sample_posterior(mode, *select((data, fits), 0), chains=1, draws=4, warmup=4)
    assert lowered >= {"fit_stock_reduction", "fit_vpa_from", "search_from", "_search", "_chain"}


@pytest.mark.parametrize("model", [None, DiscreteModel(100, 12)])
def test_the_closed_loop_and_futures(lowered, model):
    loop, rule = noisy_loop(model=model), mse.Rule("40-10")
    estimators = {
        "perfect": mse.PerfectInformation(),
        "fitted": StockReduction(loop.stock, steepness=0.7),
    }
    mse.run_procedures(
        loop, {name: mse.Procedure(rule, own, interval=4) for name, own in estimators.items()}, 1
    )
    assert lowered >= {"_draw_replicate", "follow_traced", "_reported_data", "decide", "advance"}
    assert "_finding" in lowered
    ahead = mse.Forecast(STOCK, loop.simulator.model, select(loop.simulator.replicates(1)[0], 0), 5)
    lower(lambda draws: _futures(ahead, draws, np.ones(5), True).ssb, np.ones((200, 5)))


@pytest.mark.parametrize("method", ["mode", "laplace"])
def test_searches_in_lanes_that_are_refilled(lowered, method):
    estimator, data = simple_estimator(method=method), simple_replicates(64)[1]
    start = warm_start(estimator, select(data, [0]))
    with standing_in():
        fit_many(estimator, data, start)
    assert "_advance" in lowered
