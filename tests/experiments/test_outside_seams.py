"""A kind of data and an estimator from outside the source go through all that is shared."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mse
from estimators import fit, retrospective
from experiments import import_stock
from experiments.kinds.simulation import report
from experiments.kinds.simulation.study import SimulationStudy
from experiments.running.jobs import Header
from experiments.running.runner import Options, run_loaded
from experiments.storage.results import in_memory
from mse.loop.assessments import Assessor
from mse.loop.draws import replicate_draws
from operating_models import (
    Fleet,
    IndexSampling,
    InstantaneousModel,
    Monitoring,
    Simulator,
    Stock,
    StockData,
    Survey,
    select,
    simulate,
)
from operating_models.engine.copying import with_fields
from tests.support import outside_data, outside_estimator
from tests.support.outside_data import MeanWeights, weight_sampling
from tests.support.outside_estimator import CurveEstimator

pytestmark = pytest.mark.slow

YEARS, MODEL = range(1991, 2016), InstantaneousModel(100, 12)
STOCK = Stock(
    years=YEARS,
    ages=range(1, 5),
    natural_mortality=0.3,
    weight=[0.3, 0.9, 1.8, 2.6],
    maturity=[0, 0.5, 1, 1],
    fleets=[Fleet("line", [0.2, 0.7, 1, 1])],
    surveys=[Survey("eggs", unit="ssb")],
)
FISHING = np.interp(YEARS, [1991, 2005, 2015], [0.03, 0.4, 0.08])[:, None]
WEIGHING = weight_sampling("line", YEARS)
MONITORING = Monitoring([IndexSampling("eggs", YEARS, 0.4)], records=[WEIGHING])
SIMULATOR = Simulator(STOCK, MODEL, MONITORING, fishing_mortality=FISHING)


def test_they_are_short():
    files = (Path(module.__file__) for module in (outside_data, outside_estimator))
    assert sum(len(file.read_text().splitlines()) for file in files) < 150


class WeighingStudy(SimulationStudy):
    """Every scenario has the new estimator, and one has the new data."""

    def report(self):
        return report

    def _finished(self, scenario, levels):
        records = (WEIGHING,) if scenario.name == "weighed" else ()
        monitoring = with_fields(scenario.simulator.monitoring, records=records)
        simulator = with_fields(scenario.simulator, monitoring=monitoring)
        return dataclasses.replace(scenario, simulator=simulator, estimator=CurveEstimator(STOCK))


def test_a_study_finds_that_mean_weights_make_depletion_more_precise(tmp_path):
    catch = simulate(STOCK, MODEL, fishing_mortality=FISHING).catch
    catch = pd.DataFrame(np.asarray(catch), pd.Index(YEARS, name="year"), ["line"])
    import_stock(StockData(STOCK, catch, (), "", ()), tmp_path / "stock")
    body = {
        "stock": "stock",
        "truth": {
            "model": "conventional",
            "unfished_recruits": 100,
            "compensation_ratio": 12,
            "recruitment": {"sd": 0},
        },
        "observation": {"indices": {"eggs": {"sd": 0.4}}},
        "estimator": {"model": "conventional", "restarts": "none"},
        "scenarios": {"weighed": {}, "unweighed": {}},
    }
    header = Header(format_version=1, kind="simulation-estimation", title="Weights", replicates=20)
    study = WeighingStudy(header, body, tmp_path, "study", ())
    results = in_memory(run_loaded(study, tmp_path / "out", Options(workers=1)))
    assert (results.fits.status == "converged").all()
    rows = results.estimates.query("quantity == 'depletion'")
    errors = (rows.estimate / rows.true - 1).abs().groupby(rows.scenario).median()
    assert errors["weighed"] < errors["unweighed"] / 2
    assert (tmp_path / "out/report.html").exists()


def test_a_peel_is_a_fit_to_fewer_years_of_them():
    data, estimator = select(SIMULATOR.replicates(1)[1], 0), CurveEstimator(STOCK)
    peel = retrospective(estimator, data, fit(estimator, data), 2).series.query("peel == 2")
    short = fit(CurveEstimator(STOCK.between(YEARS[:-2])), data.cut_after(STOCK, YEARS[-3]))
    assert short.components["mean weights"] > 1
    assert_allclose(peel.ssb, short.history.ssb, rtol=1e-5)


def test_a_loop_goes_on_collecting_them_and_refits_those_that_are_reported():
    loop = mse.ClosedLoop(SIMULATOR, 4, catch_lag=2)
    procedure = mse.Procedure(mse.Rule("constant-f", f=0.2), CurveEstimator(loop.stock))
    assessor = Assessor(loop, procedure, replicate_draws(loop, 1, 0, "replicates"), {})
    weights = assessor.data(0).of_kind(MeanWeights)
    assert weights.year == tuple(range(1991, 2020))
    assert np.array(weights.year)[weights.observed[0]].max() == 2014
    run = mse.run_procedures(loop, {"": procedure}, 4)[""]
    assert not run.fallback.any()
    assert_allclose(run.f, 0.2, rtol=0.1)  # the noisy index alone would not come so close
