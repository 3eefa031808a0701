"""A small SAM folder's way through a fit, its report, advice and the loop."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mse
from estimators import StateSpace, fit
from estimators.optimisers.interface import Status
from estimators.state_space import fitting
from experiments import fit_stock, load_conditioned
from operating_models import InputError, select
from operating_models.engine.batching import stacked
from tests.support.plain_sam import AGES, FIRST_YEAR, YEARS, SmallStock
from tests.support.state_space import planned

pytestmark = pytest.mark.slow

STOCK = SmallStock()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return STOCK.write(tmp_path_factory.mktemp("sam") / "small")


@pytest.fixture(scope="module")
def fitted(folder):
    """The folder of a fit, and its tables."""
    out = folder.parent / "fit"
    settings = {"draws": 200, "forecast": [{"f_multiplier": 1}, {"catch": 300}, {"f": 0.2}]}
    diagnostics = ["retrospective", "leave-one-out"]
    return out, fit_stock(
        folder, out, model="state-space", overrides=settings, diagnostics=diagnostics
    )


def numbers_and_f(results):
    return (results.at_age[name].to_numpy().reshape(YEARS, AGES) for name in ("numbers", "f"))


def test_the_reported_series_follow_from_the_states_as_sam_defines_them(fitted):
    results, tables = fitted[1], STOCK.tables
    numbers, f = numbers_and_f(results)
    survival = np.exp(-tables["pf"] * f - tables["pm"] * tables["nm"])
    series = results.timeseries
    assert results.fits.status.tolist() == ["converged"]
    assert_allclose(series.ssb, (numbers * survival * tables["mo"] * tables["sw"]).sum(axis=1))
    assert_allclose(series.f, f[:, 1:4].mean(axis=1))
    assert_allclose(series.ssb_lower * series.ssb_upper, series.ssb**2)


def test_a_forecast_meets_each_constraint(fitted):
    table, (_, f) = fitted[1].forecast, numbers_and_f(fitted[1])
    assert table.year.tolist() == [FIRST_YEAR + YEARS + step for step in (-1, 0, 1)]
    assert_allclose([table.f[0], table.catch[1], table.f[2]], [f[-1, 1:4].mean(), 300, 0.2])


@pytest.mark.optimised
def test_a_peel_and_a_survey_left_out_are_fits_to_those_data_from_cold(folder, fitted):
    estimator, observations = planned(folder)
    peel = fit(*estimator.without_years(observations, 2)).history.ssb[: YEARS - 2]
    table = fitted[1].retrospective
    assert_allclose(table.ssb[table.peel == 2], peel, 1e-3)
    without = fit(estimator, estimator.leaving_out(observations)["spring"]).history.ssb
    table = fitted[1].leave_one_out
    assert_allclose(table.ssb[table.left_out == "spring"], without, 1e-3)
    assert np.abs(without / fitted[1].timeseries.ssb - 1).max() > 0.01


def test_the_usual_dynamics_reproduce_the_fit_and_its_draws_span_its_intervals(fitted):
    out, results = fitted
    conditioned, (numbers, _) = load_conditioned(out), numbers_and_f(results)
    history = conditioned.history()
    assert_allclose(history.numbers[:YEARS, 0], numbers, 1e-6)
    assert_allclose(history.ssb, results.timeseries.ssb, 1e-6)

    loop = mse.closed_loop_of(conditioned, 3)
    drawn = np.log(loop.simulator.replicates(200)[0].ssb)
    sds = np.log(results.timeseries.ssb_upper / results.timeseries.ssb) / 2
    assert_allclose(drawn.std(axis=0), sds, rtol=0.3)
    assert np.abs(np.median(drawn, axis=0) - np.log(history.ssb)).max() < 0.1


def test_the_loop_has_the_estimated_errors_of_survival_and_of_each_age_caught(fitted):
    out, results = fitted
    loop = mse.closed_loop_of(load_conditioned(out), 3)
    values = results.parameters.groupby("sam_name").value.apply(list)
    assert_allclose(loop.process.survival_sd, values["logSdLogN"][1], 1e-6)
    first, others = values["logSdLogObs"][:2]
    assert_allclose(loop.monitoring.compositions[0].sd, [first, *[others] * 4], 1e-6)


@pytest.mark.optimised
def test_the_loop_refits_every_year_with_one_search_program(fitted, monkeypatch):
    loop = mse.closed_loop_of(load_conditioned(fitted[0]), 6)
    traced, usual = [], fitting.minimise
    monkeypatch.setattr(fitting, "minimise", lambda *given: traced.append(1) or usual(*given))

    def run(source):
        procedure = mse.Procedure(mse.Rule("constant-f", f=0.3), source)
        return mse.run_procedures(loop, {"own": procedure}, 4)["own"]

    yearly = run(StateSpace(loop.stock))
    assert len(traced) <= 1  # none, if an earlier run saved the program
    assert yearly.assessed.all()
    assert not yearly.fallback.any()
    errors = np.log(yearly.advised / run(mse.PerfectInformation()).advised)
    assert 0.01 < np.median(np.abs(errors)) < 0.4


def test_a_failed_fit_says_why_and_leaves_the_others_alone(folder):
    estimator, observations = planned(folder)
    spoiled = dataclasses.replace(observations, catch=observations.catch * np.inf)
    found = estimator.fit_many(stacked([observations, spoiled, observations]))
    assert found.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.CONVERGED]
    assert "no mode of the states" in found.message[1]
    assert_array_equal(found.vector[0], found.vector[2])
    assert_allclose(found.objective[0], fit(estimator, observations).objective, atol=1e-5)


def test_a_search_that_stops_early_names_the_steepest_parameter(folder):
    estimator, observations = planned(folder)
    batch = estimator.batch(stacked([observations]))
    box, start = batch.cold()
    found = select(batch.fits((box, start._replace(budget=np.array([2])))), 0)
    assert not found.converged
    assert str(found.message).removeprefix("the objective still falls along ") in found.names


@pytest.mark.optimised
def test_an_sd_that_collapses_is_named(tmp_path):
    stock = SmallStock()
    stock.values[0] = np.tile(stock.values[0][0], (YEARS, 1))
    for values in stock.values[1:]:
        values[:] = values[0] * np.random.default_rng(1).lognormal(0, 0.2, values.shape)
    results = fit_stock(stock.write(tmp_path / "still"), tmp_path / "fit", model="state-space")
    assert "sd[catch" in results.fits.message[0]
    assert results.checks.message.str.contains("collapsed to zero").any()


def test_settings_that_cannot_be_met_are_refused(folder):
    for settings, words in [
        ({"f_states": [0, 1]}, "f_states"),
        ({"series.winter.sds": [0]}, "winter"),
        ({"fixed.sd_nothing": 1}, "sd_nothing"),
        ({"density_dependence.5": {}}, "density_dependence"),
        ({"forecast": [{"f": 0.1, "catch": 5}]}, "one of f_multiplier"),
    ]:
        with pytest.raises(InputError, match=words):
            fit(*planned(folder, **settings))
