"""A fit's parts stay together, and its monitoring stays its own."""

import dataclasses
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import advise_stock, fit_stock, load_conditioned, run_study
from experiments.commands.fit.unfished_future import Settling
from experiments.loading import load_study
from experiments.stocks.draws import population_of
from mse import project
from operating_models import (
    Conditioned,
    ConditionedModel,
    Index,
    InputError,
    InstantaneousModel,
    Survey,
    load_stock,
    select,
)
from operating_models.observation.sampling import usual_interval
from tests.support import plain
from tests.support.folders import edit, write_study
from tests.support.random_stocks import random_stock

CHECKOUT = Path(__file__).parents[2]
RELEASED = CHECKOUT / "tests/formats/1/fit"
TUTORIAL = load_stock(CHECKOUT / "examples/tutorial")
LOOP = """
format_version = 1
kind = "closed-loop"
stock = "stock"
years = 6
truth.model = "conditioned"
estimators.sra = { model = "sra", steepness = 0.9 }
procedures.f40 = { estimator = "sra", rule = { name = "constant-f", spr = 0.4 } }
"""
QUICK = {"model": "sra", "overrides": {"index_sd": 0.1, "draws": 200}}


@pytest.fixture
def released(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "fit")
    (folder / "loop.toml").write_text(LOOP)
    return folder


@pytest.fixture(scope="module")
def sparse():
    """The tutorial's index in even years and without its errors, and an index of one value.

    Selectivity is given, as an SRA needs.
    """
    (autumn,) = TUTORIAL.indices
    even = np.where(autumn.observed & (np.array(autumn.years) % 2 == 0), autumn.values, np.nan)
    stock = dataclasses.replace(TUTORIAL.stock, surveys=(*TUTORIAL.stock.surveys, Survey("pilot")))
    indices = Index("autumn", autumn.first_year, even), Index("pilot", 2024, [3.0])
    rising = np.minimum(np.arange(1, 9) / 4, 1)
    stock = stock.with_selectivity({"trawl": rising**2, "autumn": rising})
    return dataclasses.replace(TUTORIAL, stock=stock, indices=indices)


@pytest.fixture(scope="module")
def fitted(sparse, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sra")
    fit_stock(sparse, folder, **QUICK)
    return folder


@pytest.mark.parametrize("source", ["released", "fitted"])
@pytest.mark.slow
def test_draws_are_refused_for_a_stock_whose_estimates_they_would_replace(
    source, request, tmp_path
):
    folder = shutil.copytree(request.getfixturevalue(source), tmp_path / "copy")
    file = folder / "stock/stock.toml"
    file.write_text(
        re.sub(r"(?m)^compensation_ratio = [\d.]+$", "compensation_ratio = 1.5", file.read_text())
    )
    with pytest.raises(InputError, match=r"about other estimates.*CR is 1\.5"):
        load_study(folder / "study.toml")
    edited = load_conditioned(folder)
    assert (edited.draws, edited.model.compensation_ratio) == (None, 1.5)
    assert "draws are not used" in edited.cautions[0]
    assert "no longer gives the SSB" in edited.cautions[1]


def test_a_refit_to_other_data_is_refused_or_replaces_the_stock(sparse, fitted, tmp_path):
    folder, doubled = (
        shutil.copytree(fitted, tmp_path / "fit"),
        dataclasses.replace(sparse, catch=2 * sparse.catch),
    )
    before = load_conditioned(folder).history().ssb
    with pytest.raises(InputError, match="the stock's data: has changed"):
        fit_stock(doubled, folder, **QUICK)

    # The first release kept no hash of data that came from Python.
    manifest = folder / "manifest.json"
    manifest.write_text(re.sub(r',\s*"the stock\'s data": "[^"]*"', "", manifest.read_text()))
    with pytest.warns(UserWarning, match="do not describe this fit"):
        fit_stock(doubled, folder, **QUICK)
    assert_allclose(load_conditioned(folder).history().ssb, 2 * before, rtol=1e-4)
    assert_allclose(load_stock(folder / "earlier/stock").history().ssb, before)


def test_exported_studies_have_each_index_s_own_years_and_a_usable_error(sparse, fitted):
    years = [year for year in range(1998, 2025, 2) if year != 2020]
    simulator = load_study(fitted / "study.toml").jobs(1)[0].arguments[0].simulator
    autumn, pilot = simulator.monitoring.indices
    assert (autumn.sampled_years, pilot.sampled_years, pilot.sd) == (years, [2024], 0.1)
    assert simulator.replicates(1)[1].indices[0].observed.sum() == len(years)

    study = load_study(fitted / "mse.toml")
    assert not study.warnings
    assert "Too few values were fitted to estimate the error of index 'pilot'" in str(
        study.cautions
    )
    assert "do not continue into the future: index 'pilot'" in study.cautions[-1]
    autumn = study.jobs(1)[0].arguments[0].loop.monitoring.indices[0]
    assert autumn.sampled_years == [*years, *range(2026, autumn.years.stop, 2)]
    procedures = tomllib.loads((fitted / "mse.toml").read_text())["procedures"]
    assert procedures["index-rule"]["rule"]["index"] == "autumn"


@pytest.mark.optimised
def test_the_ofl_interval_of_an_sra_is_that_of_its_draws(fitted):
    advice, conditioned = advise_stock(fitted, spr=0.4), load_conditioned(fitted)
    stock, fishing = conditioned.stock, {"trawl": advice.benchmarks.directed_f[0]}
    own = [
        project(
            stock, *population_of(stock, select(conditioned.draws, i)), 1, fishing_mortality=fishing
        )
        for i in range(200)
    ]
    expected = np.quantile([path.directed_yield[0] for path in own], [0.025, 0.975])
    assert_allclose(advice.advice.loc[0, ["ofl_lower", "ofl_upper"]].astype(float), expected, 0.01)


def test_a_loop_says_when_no_series_continues(released):
    stopped = {"observation.indices.autumn": {"sd": 0.2, "last_year": 2023}}
    with pytest.warns(UserWarning, match=r"No series continues.*'autumn' \(last in 2023\)"):
        load_study(released / "loop.toml", stopped)
    assert not load_study(
        released / "loop.toml", stopped | {"observation.indices.autumn.every": 1}
    ).warnings


def test_a_loop_without_an_observation_table_has_the_stock_s_own_monitoring(released):
    (index,) = load_study(released / "loop.toml").jobs(1)[0].arguments[0].loop.monitoring.indices
    assert index.sampled_years == [year for year in range(1998, 2031) if year != 2020]


def test_a_study_s_recruitment_keeps_what_it_does_not_replace_of_the_fit_s(released):
    edit(
        released / "stock/stock.toml", "recruitment_sd =", "autocorrelation = 0.8\nrecruitment_sd ="
    )
    edit(
        released / "stock/stock.toml",
        "recruitment_sd =",
        "bias_correction = false\nrecruitment_sd =",
    )
    for file, changes, expected in [
        ("loop.toml", {"loop.recruitment.sd": 0.5}, (0.5, 0.8, False)),
        ("loop.toml", {"loop.recruitment": {"sd": 0.5, "autocorrelation": 0}}, (0.5, 0, False)),
        ("study.toml", {"truth.recruitment.sd": 0.5}, (0.5, 0.8, False)),
    ]:
        part = load_study(released / file, changes | {"truth.draws": False}).jobs(1)[0].arguments[0]
        found = (part.loop.process if file == "loop.toml" else part.simulator).recruitment
        assert (found.sd, found.autocorrelation, found.bias_correction) == expected


def test_a_conditioned_truth_has_its_fit_s_draws_unless_it_says_not(released):
    def draws(file, changes):
        part = load_study(released / file, changes).jobs(1)[0].arguments[0]
        return (part.loop if file == "loop.toml" else part).simulator.alternatives

    assert len(draws("loop.toml", {})[1]) == 10
    assert draws("loop.toml", {"truth.draws": False}) is None
    assert draws("study.toml", {"truth.draws": False}) is None  # which names its draws


@pytest.mark.parametrize(
    ("sampled", "every"),
    [([2021, 2022, 2023], 1), ([2020, 2021, 2022], 0), ([2017, 2019, 2021], 2), ([2024], 0)],
)
def test_a_series_continues_after_one_missed_sample_but_not_two(sampled, every):
    assert usual_interval(sampled, 2024) == every


def test_listed_years_keep_their_own_errors_when_a_series_is_cut(tmp_path):
    listed = {"years": [1995, 1999, 1997], "sd": [0.1, 0.3, 0.2], "first_year": 1996}
    study = load_study(path := write_study(tmp_path), {"observation.indices.eggs": listed})
    eggs = study.jobs(1)[0].arguments[0].simulator.monitoring.indices[2]
    assert (eggs.sampled_years, eggs.sd[eggs.is_sampled].tolist()) == ([1997, 1999], [0.2, 0.3])
    with pytest.raises(InputError, match=r"indices\.eggs\.sd: has 2 values for 3 years"):
        load_study(path, {"observation.indices.eggs": listed | {"sd": [0.1, 0.2]}})


@pytest.mark.optimised
@pytest.mark.parametrize("model", ["density-dependent", "sra", "vpa"])
def test_the_studies_of_every_kind_of_fit_run_as_written(model, tmp_path, tmp_path_factory):
    stock = TUTORIAL
    if model == "sra":  # which needs a selectivity
        fit_stock(TUTORIAL, first := tmp_path_factory.mktemp("first"), overrides={"draws": 20})
        stock = first / "stock"
    fit_stock(stock, tmp_path, model=model, overrides={"draws": 20})
    loop = run_study(tmp_path / "mse.toml", replicates=4, workers=1)
    assert "warnings" not in loop.manifest
    counts = loop.counts.set_index("procedure")
    assert not counts.n_faulty.any()
    assert counts.fallbacks["assessment"] < counts.assessments["assessment"]
    assert "warnings" not in run_study(tmp_path / "study.toml", replicates=2, workers=1).manifest


@pytest.mark.optimised
def test_a_fit_says_when_random_futures_settle_well_below_the_unfished_equilibrium():
    data = random_stock(0)
    model, fishing = InstantaneousModel(100, 3), np.zeros_like(data.conditioned.fishing_mortality)
    known = Conditioned(model, fishing + 0.01, np.ones(12), recruitment_sd=1.3)
    settling = Settling.of(ConditionedModel.of(dataclasses.replace(data, conditioned=known)))
    noise = np.exp(np.random.default_rng(0).normal(-(1.3**2) / 2, 1.3, 30_000))
    random, steady = (
        plain.run(data.stock, model, np.zeros((len(own), 3)), own)["ssb"][200:].mean()
        for own in (noise, np.ones(300))
    )
    assert settling.random_share == pytest.approx(random / steady, abs=0.05)
    assert "average only" in settling.cautions()[0]
