"""`jaxmse fit`: the tutorial as written, odd names, and settings that would do nothing."""

import dataclasses
import html
import os
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from experiments import check_stock, fit_stock, load_results
from experiments.cli import app
from experiments.commands.fit.settings import plan_fit
from experiments.loading import load_study
from experiments.stocks.draws import read_draws
from operating_models import InputError, load_stock
from tests.support.folders import edit, write_tutorial

pytestmark = pytest.mark.slow

TUTORIAL = (Path(__file__).parents[2] / "docs/tutorials/first-assessment.md").read_text(
    encoding="utf-8"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the tutorial's commands have been run."""
    folder = tmp_path_factory.mktemp("tutorial")
    write_tutorial(folder / "tutorial")
    (folder / "tutorial/stock.toml").write_text(re.search(r"```toml\n(.*?)```", TUTORIAL, re.S)[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in re.findall(r"^jaxmse (.*)$", TUTORIAL, re.M):
            run = CliRunner().invoke(app, shlex.split(line))
            assert run.exit_code == 0, run.output
    return folder


def test_the_tutorial_gives_the_figures_that_it_states_and_passes_its_self_tests(folder):
    results = load_results(folder / "assessment")
    assert list(results.timeseries)[:4] == ["year", "ssb", "recruits", "f"]
    for value in results.timeseries.iloc[-1][["ssb", "ssb_lower", "ssb_upper"]]:
        assert f"{round(value, -2):,.0f}" in TUTORIAL
    assert results.mohns_rho.rho.abs().max() < 0.1
    refits = results.self_test.set_index("quantity").loc["ssb_final"]
    assert refits["median"] == pytest.approx(refits["true"], rel=0.05)
    study = load_results(folder / "self-test")
    row = study.summary.set_index("quantity").loc["ssb_final"]
    assert row.n_converged == 50
    assert abs(row.median_relative_error) < 0.08

    # The truths have the spread that the fit's interval claims.
    true = np.log(study.estimates.query("quantity == 'ssb_final'").true)
    last = results.timeseries.iloc[-1]
    assert true.std() == pytest.approx(np.log(last.ssb_upper / last.ssb_lower) / 3.92, rel=0.35)


def test_the_saved_operating_model_repeats_the_fit(folder):
    results, saved = load_results(folder / "assessment"), load_stock(folder / "assessment/stock")
    history = saved.history()
    assert_allclose(history.ssb, results.timeseries.ssb, rtol=1e-9)
    assert_allclose(history.f_at_age[:, 0, 0, 3:7].mean(axis=1), results.timeseries.f, rtol=1e-9)
    assert plan_fit(saved, "conventional", {}).settings.selectivity.keys() == {"trawl", "autumn"}
    models, fishing, _ = read_draws(folder / "assessment/draws.nc", saved)
    assert_allclose(
        np.median(models.unfished_recruits), saved.conditioned.model.unfished_recruits, rtol=0.1
    )
    assert fishing.shape == (200, 30, 1)

    random = {"truth.recruitment.sd": 0.4, "truth.draws": False}
    simulator = (
        load_study(folder / "assessment/study.toml", random).jobs(1)[0].arguments[0].simulator
    )
    assert (simulator.recruitment_multipliers == 1).all()


def test_fitting_again_keeps_edits_and_refuses_other_settings(folder):
    edit(folder / "assessment/stock/stock.toml", "Tutorial cod", "Edited")
    fit_stock(
        folder / "tutorial", folder / "assessment", diagnostics=["retrospective", "self-test"]
    )
    assert load_stock(folder / "assessment/stock").stock.name == "Edited"
    with pytest.raises(InputError, match=r"recruitment.sd: was None, now 0.9"):
        fit_stock(folder / "tutorial", folder / "assessment", overrides={"recruitment.sd": 0.9})


def test_estimates_are_printed_before_anything_is_exported_or_drawn(folder, tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr(
        "experiments.cli._print_now", lambda said: written.append((said, os.listdir(tmp_path)))
    )
    words = ["fit", str(folder / "tutorial"), "--out", str(tmp_path)]
    assert CliRunner().invoke(app, words).exit_code == 0
    ((said, files),) = written
    assert not {"stock", "figures", "report.html"} & set(files)
    assert html.escape(said[0]) in (tmp_path / "report.html").read_text()


def test_a_fit_that_fails_says_so_first_and_exits_with_1(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["fit", str(folder / "tutorial"), "--set", "max_evaluations=2"]
    assert CliRunner().invoke(app, words).exit_code == 1
    out = tmp_path / "results/tutorial-conventional"
    page = (out / "report.html").read_text()
    assert page.index("did not converge") < page.index('class="findings"')
    assert load_results(out).timeseries.ssb_lower.isna().all()
    assert not (out / "stock").exists()


def test_names_stay_text_in_the_report_figures_and_tables_of_a_vpa(tmp_path):
    stock = write_tutorial(tmp_path / "cod") / "stock.toml"
    edit(stock, "fleets.trawl", 'fleets."=1+1"')
    edit(stock, "surveys.autumn", 'surveys."<b>x</b> $a^$"')
    edit(stock, "Tutorial cod", "<script>alert(1)</script>")
    results = fit_stock(stock, tmp_path / "out", model="vpa", overrides={"draws": 20})
    page = (tmp_path / "out/report.html").read_text()
    assert "<b>x" not in page
    assert "<script" not in page
    assert "&lt;b&gt;x" in page
    for file in tmp_path.glob("out/**/*.csv"):
        assert not any(
            str(cell).startswith("=") for cell in pd.read_csv(file, header=None).to_numpy().ravel()
        )
    assert set(load_results(tmp_path / "out").catch.fleet) == {"=1+1"}
    assert "=1+1" in tomllib.loads((tmp_path / "out/stock/stock.toml").read_text())["fleets"]
    assert_allclose(results.catch.fitted, results.catch.observed, rtol=1e-6)
    assert results.timeseries.ssb.iloc[-1] == pytest.approx(28_100, rel=0.25)
    assert load_study(tmp_path / "out/study.toml").scenarios["base"]["estimator"]["model"] == "vpa"


def test_a_vpa_refuses_a_year_without_ages_unless_the_years_are_chosen(tmp_path):
    data = load_stock(write_tutorial(tmp_path / "cod"))
    data.compositions[0].observed[5] = False
    with pytest.raises(InputError, match=r"no ages in 2000.*first_year"):
        plan_fit(data, "vpa", {})
    assert plan_fit(data, "vpa", {"first_year": 2001}).data.stock.years == range(2001, 2025)
    unaged = dataclasses.replace(data, compositions=data.compositions[1:])
    assert any(line.startswith("Model vpa: no") for line in check_stock(unaged))


@pytest.mark.parametrize(
    ("model", "overrides", "message"),
    [
        ("conventional", {"index_sd": 0.9}, "index_sd: would change nothing"),
        ("conventional", {"curve": "constant", "compensation_ratio.fixed": 4}, "change nothing"),
        ("conventional", {"recruitment.sdd": 1}, "Did you mean 'sd'"),
        ("conventional", {"mean_f_ages": [4, 12]}, "within 1-8"),
        ("conventional", {"selectivity.trawl": "logit"}, "selectivity.trawl"),
        ("sra", {"curve": "ricker"}, "sra model has no such setting"),
        ("xsa", {}, "unknown model"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_compiles(
    tmp_path, compilations, model, overrides, message
):
    with pytest.raises(InputError, match=message):
        fit_stock(write_tutorial(tmp_path / "cod"), model=model, overrides=overrides)
    assert not [name for name in compilations if "run_program" in name]


def test_an_unknown_key_of_the_assessment_is_named_with_its_line(tmp_path):
    edit(write_tutorial(tmp_path / "cod") / "stock.toml", "mean_f_ages", "mean_f_age")
    with pytest.raises(
        InputError, match=r"stock.toml, line 33: assessment.mean_f_age: .*'mean_f_ages'"
    ):
        check_stock(tmp_path / "cod")


def test_settings_that_are_given_displace_the_defaults_that_they_bear_on():
    data = load_stock(Path(__file__).parents[2] / "examples/tutorial")
    later = plan_fit(data, "density-dependent", {"density_dependence.2": {}})
    assert list(later.estimator.density_dependence) == [2]
    linked = plan_fit(data, "conventional", {"selectivity_of_fleet.autumn": "trawl"})
    assert list(linked.settings.selectivity) == ["trawl"]


def test_a_setting_that_could_change_nothing_is_named(tmp_path):
    folder = write_tutorial(tmp_path / "cod")
    edit(folder / "stock.toml", "[surveys.autumn]", "[surveys.autumn]\nweight = 2")
    assert "autumn.weight has no effect" in load_stock(folder).warnings[-1]


def test_a_model_without_ages_reports_msy_and_no_spr(tmp_path):
    points = fit_stock(write_tutorial(tmp_path / "stock"), model="production").reference_points
    assert points.point.tolist() == ["Fmsy"]
    assert points.spr.isna().all()
    assert_allclose(points["catch"], points["yield"])
    assert points.dead_discards.tolist() == [0]
