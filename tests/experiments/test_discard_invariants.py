"""For every estimator, on random stocks that discard: no fish is lost, and no future is seen."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mse
from estimators import fit, hindcast, retrospective
from estimators.models import MODELS, settings_class
from experiments import fit_stock, load_conditioned
from mse.loop.draws import replicate_draws
from operating_models import (
    AgeSampling,
    DiscardAges,
    DiscardAgeSampling,
    Discards,
    DiscardSampling,
    IndexSampling,
    InputError,
    InstantaneousModel,
    Monitoring,
    RecruitmentVariation,
    Simulator,
    StockData,
    select,
)
from operating_models.engine.copying import with_fields
from tests.support.discarding import (
    AGES,
    DISCARD_WEIGHT,
    FISHING,
    SELECTIVITY,
    WEIGHT,
    YEARS,
    M,
    discarding_stock,
)

pytestmark = pytest.mark.slow

SEEDS = range(3)
CURVE = {"compensation_ratio": {"fixed": 8.0}}
SETTINGS = {
    "conventional": CURVE | {"recruitment": {"sd": 0.2}},
    "density-dependent": CURVE | {"recruitment": {"sd": 0.2}, "density_dependence": {"1": {}}},
    "sra": {"steepness": 2 / 3},
    "vpa": CURVE,
    "production": {"indices": ["spring"], "growth_rate": {"prior": {"median": 0.5, "sd": 0.3}}},
    "state-space": {},
}
every_model = pytest.mark.parametrize("model", MODELS)


def estimator_of(model, stock):
    return settings_class(model)(model=model, **SETTINGS[model]).build(stock)


def simulator_of(seed):
    """Each seed has its own retention and its own survival of discards."""
    random = np.random.default_rng(seed)
    retention = np.append(np.sort(random.uniform(0.1, 0.6, 3)), [1, 1])
    stock = discarding_stock(retention=retention, discard_mortality=random.uniform(0.6, 1))
    monitoring = Monitoring(
        [IndexSampling(survey, YEARS, 0.05) for survey in stock.survey_names],
        [AgeSampling(source, YEARS, AGES, sample_size=5000) for source in ("net", "spring")],
        records=[DiscardSampling("net", YEARS, 0.03), DiscardAgeSampling("net", YEARS, 2000)],
    )
    model, variation = InstantaneousModel(1000, 8), RecruitmentVariation(0.1)
    return Simulator(stock, model, monitoring, variation, fishing_mortality=FISHING)


@functools.cache
def case(seed):
    simulator = simulator_of(seed)
    truth, data = select(jax.device_get(simulator.replicates(1, seed=seed)), 0)
    return simulator.stock, truth, data


def with_other_discards(data, after, totals=True):
    ages, is_later = data.of_kind(DiscardAges), np.array(YEARS) > after
    proportions = np.where(is_later[:, None], [0.1, 0.1, 0.8, 0, 0], ages.proportions)
    data = data.with_records(with_fields(ages, proportions=proportions))
    amounts = data.of_kind(Discards)
    amount = np.where(is_later & totals, 3 * amounts.amount, amounts.amount)
    return data.with_records(with_fields(amounts, amount=amount))


@every_model
def test_every_dead_fish_is_counted_once(model):
    for stock, truth, data in map(case, SEEDS):
        estimator = estimator_of(model, stock)
        fitted = fit(estimator, data)
        found, killed = fitted.history, truth.landings + truth.dead_discards
        assert fitted.converged
        assert truth.dead_discards.sum() > 0.08 * killed.sum()
        assert_allclose((found.landings + found.dead_discards).sum(), killed.sum(), rtol=0.02)
        assert_allclose(found.landings.sum(), truth.landings.sum(), rtol=0.02)
        if fitted.model.mortalities_add:
            fishing = np.sum(found.f_at_age, axis=1)
            deaths = found.numbers * fishing / (M + fishing) * -np.expm1(-M - fishing)
            counted = np.sum(found.catch_at_age + found.dead_discards_at_age, axis=1)
            # Density dependence adds to the M of the first age.
            assert_allclose(counted[..., 1:], deaths[..., 1:], rtol=1e-6)


@every_model
def test_a_peel_is_a_fit_to_fewer_years(model):
    for stock, _, data in map(case, SEEDS):
        estimator, last = estimator_of(model, stock), YEARS[-2]
        later = with_other_discards(data, last)
        peel = retrospective(estimator, later, fit(estimator, data), 1).series.query("peel == 1")
        short = fit(estimator_of(model, stock.between(YEARS[:-1])), data.cut_after(stock, last))
        assert_allclose(peel.ssb, short.history.ssb, rtol=1e-3)


@pytest.mark.parametrize("model", ["conventional", "sra", "production"])
def test_a_hindcast_sees_no_later_ages_of_discards(model):
    stock, _, data = case(0)
    estimator = estimator_of(model, stock)
    found = [
        hindcast(estimator, each, 2).predictions.predicted
        for each in (data, with_other_discards(data, YEARS[-2], totals=False))
    ]
    assert_allclose(*found, rtol=1e-12)


@every_model
def test_a_loop_refits_its_discards_once_they_are_reported(model):
    """From 2017 the two loops have other errors in their discards. Those are first seen in 2018."""
    simulator, advised = simulator_of(0), []
    for sd in (0.03, 0.3):
        totals, ages = simulator.monitoring.continued(range(2017, 2020)).records
        totals = with_fields(totals, sd=np.where(np.array(totals.years) < 2017, 0.03, sd))
        loop = mse.ClosedLoop(simulator, 3, catch_lag=1)
        monitoring = with_fields(loop.monitoring, records=(totals, ages))
        loop = with_fields(loop, reporting=with_fields(loop.reporting, monitoring=monitoring))
        estimator = estimator_of(model, loop.stock)
        procedure = mse.Procedure(mse.Rule("constant-f", f=0.2), estimator, restarts="none")
        run = mse.run_procedures(loop, {"": procedure}, 2)[""]
        assert not run.fallback.any()
        advised.append(run.advised)
    assert_allclose(advised[0][:, 0], advised[1][:, 0], rtol=1e-6)
    is_changed = np.abs(advised[0] / advised[1] - 1)[:, 1:].max() > 1e-5
    assert is_changed == (Discards in estimator.reads)


def recorded_stock(seed, model):
    stock, _, data = case(seed)
    totals = {"year": YEARS, "amount": data.of_kind(Discards).amount, "sd": 0.03}
    cells = pd.MultiIndex.from_product([YEARS, AGES], names=["year", "age"]).to_frame(index=False)
    at_age = {"proportion": data.of_kind(DiscardAges).proportions.ravel()}
    tables = {
        "discards": pd.DataFrame(totals).assign(source="net", sample_size=2000),
        "discards_at_age": cells.assign(
            source="net", weight=np.tile(DISCARD_WEIGHT, len(YEARS)), **at_age
        ),
    }
    catch = pd.DataFrame(data.catch, pd.Index(YEARS, name="year"), ["net"])
    ages = () if model == "sra" else data.compositions  # which would make its selectivity a guess
    return StockData(stock, catch, data.indices, "", (), ages, tables=tables)


@every_model
def test_the_fit_its_advice_and_its_loop_have_one_value_of_each_quantity(model, tmp_path):
    for seed in SEEDS[:2]:
        out, truth = tmp_path / str(seed), case(seed)[1]
        results = fit_stock(
            recorded_stock(seed, model), out, model=model, overrides=SETTINGS[model]
        )
        assert {"discards net", "discard ages net"} <= set(results.data.series)
        series = results.catch
        if Discards in settings_class(model).estimator.reads:
            assert_allclose(series.dead_discards.sum(), truth.dead_discards.sum(), rtol=0.1)
        else:  # they follow from its own numbers at age, which have no year classes
            fleet = case(seed)[0].fleets[0]
            met = results.at_age.numbers.to_numpy().reshape(len(YEARS), -1) * SELECTIVITY
            kept, dying = fleet.retention[0, 0], fleet.discard_mortality[0, 0]
            rate = -np.expm1(-series.f.to_numpy())[:, None]
            left = met * (1 - rate * SELECTIVITY * kept)  # its discarding follows its landing
            ratio = (left * (1 - kept) * dying) @ DISCARD_WEIGHT / ((met * kept) @ WEIGHT)
            assert_allclose(series.dead_discards / series.landings, ratio, rtol=1e-6)
        if "operating model" not in settings_class(model).estimator.offers:
            with pytest.raises(InputError, match="operating model"):
                load_conditioned(out)
            continue
        conditioned = load_conditioned(out)
        forecast = mse.forecast_of(conditioned, 3)
        loop = mse.closed_loop_of(dataclasses.replace(conditioned, draws=None, sd_draws=None), 3)
        history, replicate = conditioned.history(), replicate_draws(loop, 1, 0, "replicates")
        for name in ("landings", "discards", "dead_discards"):
            assert_allclose(np.sum(vars(history)[name], axis=1), series[name], rtol=0.01)
        assert {sampling.label for sampling in loop.monitoring.records} == {
            "discards",
            "discard ages",
        }
        best = forecast.equilibrium(mse.f_msy(forecast).level)
        stated = results.reference_points.set_index("point").loc["Fmsy"]
        expected = stated["yield"], stated.ssb
        assert_allclose([best.directed_yield, best.ssb], expected, rtol=1e-3)
        assert_allclose(
            [replicate.benchmarks[name][0] for name in ("msy", "ssb_msy")], expected, 1e-3
        )
