"""Over random stocks: what an assessment assumed is what its forecast and closed loop assume."""

import dataclasses
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import mse
from experiments import import_stock, load_conditioned
from experiments.commands.fit.status import StockStatus
from experiments.studies.evaluation import Evaluation
from mse.loop.draws import replicate_draws
from operating_models import ConditionedModel, InstantaneousModel
from tests.support import plain
from tests.support.random_stocks import YEARS, random_stock

pytestmark = pytest.mark.slow

seeds = st.integers(0, 10**6)
LONG = 120
CLOSED = mse.Procedure(mse.Rule("constant-catch", catch=0.0), bycatch_multiplier=0.0)
AT_FMSY = mse.Procedure(mse.Rule("constant-f"), mse.PerfectInformation())
STUDY = {
    "projection": {"years": LONG, "catch_multiplier": 0, "bycatch_multiplier": 0},
    "reference_points": {"bycatch_f": [0.0]},
}


def changed(data, **changes):
    return dataclasses.replace(data, conditioned=dataclasses.replace(data.conditioned, **changes))


def mean_multiplier(known):
    return 1.0 if known.bias_correction else np.exp(known.recruitment_sd**2 / 2)


def settled(data, fishing):
    """The last year of a plain loop that goes on at this F, with mean recruitment."""
    known = data.conditioned
    rates = np.vstack([known.fishing_mortality, np.tile(fishing, (LONG, 1))])
    multipliers = np.append(known.recruitment_multipliers, np.full(LONG, mean_multiplier(known)))
    path = plain.run(data.stock, known.model, rates, multipliers)
    return path["ssb"][-1], path["catch"][-1, :2].sum()


def benchmarks(data):
    """FMSY, MSY and BMSY of the forecast."""
    forecast = mse.forecast_of(ConditionedModel.of(data), LONG)
    best = forecast.equilibrium(fmsy := mse.f_msy(forecast).level)
    return np.array([fmsy, best.directed_yield, best.ssb])


@settings(max_examples=10)
@given(seeds)
def test_what_an_assessment_found_reaches_the_forecast_and_the_loop_through_its_folder(seed):
    data = random_stock(seed)
    with tempfile.TemporaryDirectory() as folder:
        import_stock(data, Path(folder, "stock"))
        conditioned, known = load_conditioned(Path(folder, "stock")), data.conditioned
    assert (conditioned.cautions, conditioned.alarms) == (known.cautions, known.alarms)
    forecast, loop = mse.forecast_of(conditioned, LONG), mse.closed_loop_of(conditioned, LONG)
    past = replicate_draws(loop, 1, 0, "replicates")
    stated = known.recruitment_sd, known.autocorrelation, mean_multiplier(known)
    for future in (forecast.recruitment, past.recruitment):
        assert_allclose(np.ravel([future.sd, future.autocorrelation, future.mean]), stated)
    history = plain.run(
        data.stock, known.model, known.fishing_mortality, known.recruitment_multipliers
    )
    assert_allclose(past.record.ssb[0], history["ssb"])
    (index,) = loop.monitoring.indices
    assert index.sampled_years == list(range(2002, 2013 + LONG, 2))
    assert (index.sd, loop.monitoring.catch_sd) == (
        known.errors.index_sd["trawl"],
        known.errors.catch_sd,
    )


@settings(max_examples=10)
@given(seeds)
def test_every_benchmark_is_where_a_plain_projection_settles(seed):
    data = random_stock(seed)
    conditioned, unfished = ConditionedModel.of(data), settled(data, [0, 0, 0])[0]
    model, history = conditioned.model, conditioned.history()
    forecast = mse.forecast_of(conditioned, LONG)
    status = StockStatus(data.stock, None, "Fmsy", False)(model, history)
    study = Evaluation(data.stock, STUDY)(model, history, np.zeros(3)).quantities
    loop = replicate_draws(mse.closed_loop_of(conditioned, LONG), 1, 0, "replicates").benchmarks
    found = [status["ssb_unfished"], study["ssb_unfished"], study["ssb_projected"]]
    found += [forecast.unfished_ssb(), forecast.closed().ssb[-1], loop["unfished_ssb"][0]]
    assert_allclose(found, unfished, rtol=1e-6)

    def at(f):
        return settled(data, f * np.asarray(forecast.pattern) + np.asarray(forecast.held[-1]))

    best = minimize_scalar(lambda f: -at(f)[1], bounds=(0, 2), options={"xatol": 1e-4})
    expected = best.x, -best.fun, at(best.x)[0]
    assert_allclose(benchmarks(data), expected, rtol=2e-3)
    assert_allclose([loop[name][0] for name in ("fmsy", "msy", "ssb_msy")], expected, rtol=2e-3)
    assert_allclose([status[f"points.{name}"][0] for name in ("yield", "ssb")], expected[1:], 2e-3)


@pytest.mark.optimised
@settings(max_examples=6)
@given(seeds)
def test_the_mean_of_random_futures_settles_on_the_benchmarks(seed):
    """With a constant curve the dynamics are linear, so the mean has only Monte Carlo error."""
    loop = mse.closed_loop_of(ConditionedModel.of(random_stock(seed, "constant")), LONG)
    runs = mse.run_procedures(loop, {"closed": CLOSED, "best": AT_FMSY}, 32, seed=seed)
    closed, best = runs["closed"], runs["best"]
    for values, level in (
        (closed.ssb, closed.unfished_ssb),
        (best.ssb, best.ssb_msy),
        (best.catch, best.msy),
    ):
        ratios = values[:, 40:].mean(axis=1) / level
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))


@settings(max_examples=10)
@given(seeds)
def test_future_recruitment_goes_on_from_the_last_deviation(seed):
    data = random_stock(seed)
    conditioned, known = ConditionedModel.of(data), data.conditioned
    sd, kept = known.recruitment_sd, known.autocorrelation ** np.arange(1, 4)
    median = np.log(mean_multiplier(known)) - sd**2 / 2
    centres = median + kept * (np.log(known.recruitment_multipliers[-1]) - median)
    spreads = sd * np.sqrt(1 - kept**2)
    forecast = mse.forecast_of(conditioned, LONG)
    assert_allclose(forecast.multipliers[:3], np.exp(centres + spreads**2 / 2))
    looped = replicate_draws(
        mse.closed_loop_of(conditioned, LONG), 256, seed, "replicates"
    ).multipliers
    for drawn in (looped, mse.recruitment_draws(forecast.recruitment, forecast.years, 256, seed)):
        logs = np.log(drawn[:, :3])
        assert (np.abs(logs.mean(axis=0) - centres) < 4.5 * spreads / 16).all()
        assert_allclose(logs.std(axis=0), spreads, rtol=0.2)


@settings(max_examples=15)
@given(seeds, st.integers(1, 5), st.sampled_from([[0], [1], [0, 1], [2], [0, 1, 2]]))
def test_no_benchmark_jumps_as_the_last_catches_pass_from_tiny_to_none(seed, years, fleets):
    data, found = random_stock(seed), []
    for scale in (1e-9, 0.0):
        fishing = data.conditioned.fishing_mortality.copy()
        fishing[-years:, fleets] *= scale
        conditioned = ConditionedModel.of(own := changed(data, fishing_mortality=fishing))
        population = conditioned.model, conditioned.history()
        status = StockStatus(data.stock, None, "Fmsy", False)(*population)
        study = Evaluation(data.stock, STUDY)(*population, np.zeros(3)).quantities
        past = replicate_draws(mse.closed_loop_of(conditioned, LONG), 1, 0, "replicates")
        parts = (
            benchmarks(own),
            status["points.f"],
            study["fmsy"],
            past.benchmarks["fmsy"],
            past.pattern,
        )
        found.append(np.concatenate([*map(np.ravel, parts)]))
    assert_allclose(*found, rtol=1e-5, atol=1e-6)


def test_a_closure_keeps_the_fleets_proportions_from_before_it():
    fishing = np.tile([0.3, 0.1, 0.05], (len(YEARS), 1))
    fishing[-5:, :2] = 0
    conditioned = ConditionedModel.of(changed(random_stock(1), fishing_mortality=fishing))
    assert_allclose(mse.forecast_of(conditioned, LONG).pattern, [0.75, 0.25, 0])


LEVEL = {}


def level():
    return jnp.asarray(LEVEL["catch"], float)


def from_a_global(seen):
    """JAX remembers the trace of a branch, as well as that of the rule."""
    return jax.lax.cond(seen.year > 0, level, level)


@settings(max_examples=2)
@given(seeds, st.lists(st.floats(0.1, 2), min_size=2, max_size=2, unique=True))
def test_a_rule_gives_the_advice_of_what_it_reads_now(seed, catches):
    loop = mse.closed_loop_of(ConditionedModel.of(random_stock(seed)), 2)
    procedures = {"own": mse.Procedure(mse.Rule(from_a_global))}
    for LEVEL["catch"] in catches:
        assert mse.run_procedures(loop, procedures, 1)["own"].advised == pytest.approx(
            LEVEL["catch"]
        )


def test_with_constant_recruitment_depletion_is_spr_although_weights_have_halved():
    data = random_stock(0, "constant")
    weight = np.array([0.2, 0.7, 1.4, 2.2, 3, 4]) * np.where(np.arange(12) == 0, 1, 0.5)[:, None]
    stock = dataclasses.replace(data.stock, weight=weight, fecundity=None)
    fishing = data.conditioned.fishing_mortality * [1, 1, 0]
    data = changed(
        dataclasses.replace(data, stock=stock), recruitment_sd=0, fishing_mortality=fishing
    )
    at_40 = mse.Procedure(mse.Rule("constant-f", spr=0.4), mse.PerfectInformation())
    loop = mse.closed_loop_of(ConditionedModel.of(data), LONG)
    runs = mse.run_procedures(loop, {"closed": CLOSED, "at 40": at_40}, 32)
    assert_allclose([run.depletion[0, -1] for run in runs.values()], [1, 0.4], rtol=1e-6)


def test_each_draw_s_own_density_dependence_acts_only_at_its_age_in_the_loop():
    data = random_stock(3)
    known, strengths = data.conditioned, [0.001, 0.004]
    models = [InstantaneousModel(100, 12, density_dependence={1: own}) for own in strengths]
    parts = [(model, known.fishing_mortality, known.recruitment_multipliers) for model in models]
    draws = jax.tree.map(lambda *values: np.stack(values), *parts)
    loop = mse.closed_loop_of(ConditionedModel.of(changed(data, recruitment_sd=0), draws), LONG)
    run = mse.run_procedures(loop, {"best": AT_FMSY}, 2)["best"]
    assert_allclose([run.ssb[:, -1], run.catch[:, -1]], [run.ssb_msy, run.msy], rtol=1e-6)
