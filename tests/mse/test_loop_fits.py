"""Real assessments in the loop."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from estimators import CatchAtAge, Parameter, StockReduction, VirtualPopulation, fit
from mse import ClosedLoop, Forecast, PerfectInformation, Procedure, Rule, run_procedures
from mse.loop.draws import replicate_draws
from mse.loop.running import follow, pilot_starts
from operating_models import (
    AgeSampling,
    DiscreteModel,
    InputError,
    InstantaneousModel,
    Monitoring,
    RecruitmentVariation,
    Simulator,
    select,
)
from tests.support.loops import STOCK, noisy_loop
from tests.support.stocks import YEARS, simple_fishing, simple_monitoring

RULE = Rule("constant-f", f=0.2)


def catch_at_age(stock):
    strength = {0: Parameter(upper=0.1)}
    return CatchAtAge(
        stock,
        density_dependence=strength,
        compensation_ratio=Parameter(fixed=12),
        index_variance="fixed",
    )


def assessed(loop, **options):
    return Procedure(RULE, catch_at_age(loop.stock), interval=3, management_lag=1, **options)


def run(loop, procedure, replicates=3):
    return run_procedures(loop, {"it": procedure}, replicates)["it"]


@pytest.mark.optimised
def test_the_first_advice_is_that_of_a_fit_to_the_data_cut_at_their_lags():
    loop = noisy_loop(catch_lag=2, age_lags=3, initial_catch=1.0)
    found, (truth, data) = run(loop, assessed(loop)), select(loop.simulator.replicates(3), 2)

    def cut(series, lost):
        return jax.tree.map(lambda part: part[:-lost], series)

    data = dataclasses.replace(
        data,
        catch=data.catch[:-1],
        indices=[cut(index, 1) for index in data.indices],
        compositions=[cut(ages, 2) for ages in data.compositions],
    )
    estimator = catch_at_age(STOCK.between(YEARS[:-1]))
    fitted, known = fit(estimator, data), {"line": truth.catch[-1, 0]}
    bycatch = {"trawl": fitted.history.fishing_mortality[-3:, 1].mean()}
    path = Forecast(
        estimator.stock,
        fitted.model,
        fitted.history,
        3,
        bycatch_f=bycatch,
        interim_catch={2010: known, 2011: {"line": 1.0}},
        interim_f=dict.fromkeys((2010, 2011), bycatch),
    ).at_f(0.2)
    assert_allclose(
        [found.advised[2, 1], found.estimated_ssb[2, 1]],
        [path.directed_yield[2], path.ssb[2]],
        1e-3,
    )


@pytest.mark.slow
def test_data_that_are_not_yet_reported_cannot_change_advice_and_nothing_recompiles(compilations):
    loop = noisy_loop()
    spoiled = np.where(np.array(loop.stock.years) >= 2013, 3.0, 0.15)
    # The decision of 2014 has this index to 2012, and that of 2017 has more.
    usual, other = (
        eqx.tree_at(lambda old: old.monitoring.indices[2].sd, loop, sd)
        for sd in (0 * spoiled + 0.15, spoiled)
    )
    first = run(usual, assessed(loop))
    fits = [name for name in compilations if "run_program" in name]
    compilations.clear()
    second = run(other, assessed(loop), [2, 1, 0])
    assert not compilations
    assert 0 < len(fits) <= 11  # at most one for each stage
    assert_allclose(second.advised[::-1, :7], first.advised[:, :7], rtol=1e-12)
    assert (np.abs(second.advised[::-1, 7] / first.advised[:, 7] - 1) > 1e-3).all()
    assert first.assessed.sum(axis=0).tolist() == [0, 3, 0, 0, 3, 0, 0, 3]
    assert not first.fallback.any()


def test_a_failed_assessment_uses_the_fallback_and_leaves_other_replicates_alone():
    loop = eqx.tree_at(lambda old: old.monitoring.indices[2].sd, noisy_loop(), np.full(28, 0.15))
    procedure = assessed(loop, fallback=Rule("last-catch", share=0.5))
    pasts, starts = replicate_draws(loop, 3, 0, "replicates"), pilot_starts(loop, procedure, 0)
    clean = follow(loop, procedure, pasts, starts)
    pasts.record.numbers[1, 10] = np.nan
    found = follow(loop, procedure, pasts, starts)
    assert found.fallback.sum(axis=1).tolist() == [0, 3, 0]
    assert_allclose(found.advised[1, [1, 4, 7]] / found.advised[1, 0], [0.5, 0.25, 0.125])
    assert np.isnan(found.estimated_ssb[1]).all()
    jax.tree.map(assert_array_equal, select(found, [0, 2]), select(clean, [0, 2]))


@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["catch-at-age", "sra", "vpa"])
def test_with_almost_exact_data_each_estimator_advises_as_perfect_information_does(
    kind, compilations
):
    model = DiscreteModel(100, 12) if kind == "sra" else InstantaneousModel(100, 12)
    ages = [AgeSampling(name, YEARS, STOCK.ages, 1e-6) for name in STOCK.fleet_names]
    fishing = simple_fishing()
    fishing[-3:] = fishing[-1]
    monitoring = Monitoring(simple_monitoring(1e-3).indices, ages)
    loop = ClosedLoop(
        Simulator(STOCK, model, monitoring, fishing_mortality=fishing), 9, catch_lag=2
    )
    estimator = {
        "catch-at-age": CatchAtAge(loop.stock, recruitment=RecruitmentVariation(0.0)),
        "sra": StockReduction(loop.stock, compensation_ratio=12),
        "vpa": VirtualPopulation(loop.stock, f_ratio=0.7 / 0.9, linked_years=1),
    }[kind]
    options = {"interval": 2, "bycatch_multiplier": 0.3, "fallback": Rule("last-catch", reopen=0.1)}
    own, perfect = (
        run(loop, Procedure(Rule("hockey-stick", f=0.2, limit=0), source, **options))
        for source in (estimator, PerfectInformation())
    )
    assert not own.fallback.any()
    assert_allclose(own.advised, perfect.advised, rtol=0.02)
    assert 0 < sum("run_program" in name for name in compilations) <= 18


def test_an_estimator_of_the_history_alone_is_refused():
    with pytest.raises(InputError, match=r"make the estimator with loop\.stock"):
        run(noisy_loop(), Procedure(RULE, catch_at_age(STOCK)))
    loop = noisy_loop()
    with pytest.raises(InputError, match="a closure would never end"):
        run(loop, Procedure(Rule("40-10"), VirtualPopulation(loop.stock)))
    late = noisy_loop(age_lags=2)
    with pytest.raises(InputError, match="as soon as its catch"):
        run(late, Procedure(RULE, VirtualPopulation(late.stock)))
