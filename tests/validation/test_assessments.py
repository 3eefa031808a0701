"""Other people's stocks, fitted with the default settings, beside their authors' results."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from estimators import StockReduction, VirtualPopulation, fit, profile_interval
from experiments import fit_stock, load_conditioned, load_results, run_study
from experiments.cli import app
from mse import Procedure, Rule, closed_loop_of, forecast_of, run_procedures
from operating_models import load_stock
from tests.support.assessments import (
    ADAPT,
    ASAP,
    KNOWN_TRUTH,
    LOWESTOFT,
    adapt_case,
    known_truth,
    published_ssb,
    results_in,
)
from tests.support.folders import write_tutorial
from tests.support.stocks import shared

pytestmark = pytest.mark.validation


def fitted_by_command(path, out):
    run = CliRunner().invoke(app, ["fit", str(path), "--model", "conventional", "--out", str(out)])
    assert run.exit_code == 0, run.output
    results = load_results(out)
    assert results.fits.status[0] == "converged"
    assert f"jaxmse run {out / 'mse.toml'}" in run.stdout.splitlines()[-1]
    check_closed_loop(out, results)
    alarms = results.checks.message[results.checks.level == "alarm"]
    assert alarms.empty
    return results


def check_closed_loop(folder, fitted):
    """Its `mse.toml` runs as written, and with no fishing settles on the fit's unfished SSB."""
    run = CliRunner().invoke(app, ["run", str(folder / "mse.toml"), "--out", str(folder / "mse")])
    assert run.exit_code == 0, run.output
    loop = load_results(folder / "mse")
    assert "warnings" not in loop.manifest
    assert not loop.counts.n_faulty.any()
    assert loop.counts.fallbacks.sum() < 0.2 * loop.counts.assessments.sum()

    conditioned, closed = load_conditioned(folder), Procedure(Rule("constant-catch", catch=0.0))
    unfished = fitted.summary.set_index("quantity").estimate["ssb_unfished"]
    assert_allclose(forecast_of(conditioned, 400).closed().ssb[-1], unfished, rtol=1e-4)
    exact = closed_loop_of(dataclasses.replace(conditioned, draws=None), 300)
    run = run_procedures(exact, {"closed": closed}, 128)["closed"]
    assert_allclose(run.unfished_ssb, unfished)
    ratios = run.depletion[:, 100:].mean(axis=1)
    print(
        f"\nRandom futures average {ratios.mean():.3f} ± {ratios.std() / 128**0.5:.3f} of unfished"
    )
    # The curve's concavity can hold the mean lower, and the fit must then say by how much.
    stated = re.search(
        r"average only (\d+)% of unfished", " ".join(loop.manifest.get("cautions", ()))
    )
    assert ratios.mean() == pytest.approx(int(stated[1]) / 100 if stated else 1, abs=0.05)


def difference(ours, theirs):
    return float(np.nanmedian(np.abs(np.asarray(ours) / np.asarray(theirs) - 1)))


@pytest.mark.parametrize("name", ASAP)
def test_an_asap_file_gives_the_estimates_of_asap(name, tmp_path):
    (file,) = shared(f"public/asap3/{name}").glob("*.[dD][aA][tT]")
    results, theirs = fitted_by_command(file, tmp_path), results_in(f"asap3/{name}")
    if theirs is not None:
        series, f40 = results.timeseries, results.reference_points.set_index("point").f["F40%"]
        print(
            f"\n{name}: SSB {difference(series.ssb, theirs['SSB']):.2%}, last year "
            f"{series.ssb.iloc[-1] / theirs['SSB'][-1] - 1:+.2%}; F "
            f"{difference(series.f, theirs['F.report']):.2%}; F40% {f40:.4f} and "
            f"{theirs['Fref']['F40']:.4f}"
        )
        assert difference(series.ssb, theirs["SSB"]) < (0.03 if "haddock" in name else 0.003)
    elif (table := file.with_name("ssb.csv")).exists():
        gap = difference(results.timeseries.ssb, pd.read_csv(table).ssb)
        print(f"\n{name}: SSB {gap:.2%}")
        assert gap < 0.005


def test_yearly_recruitment_cvs_give_asap_s_haddock_at_the_survey_months_of_its_results():
    data = load_stock(shared("public/asap3/wham_GBhaddock_2021"))
    surveys = [dataclasses.replace(own, timing=0.0) for own in data.stock.surveys]
    data = dataclasses.replace(data, stock=dataclasses.replace(data.stock, surveys=surveys))
    gap = difference(fit_stock(data).timeseries.ssb, results_in("asap3/wham_GBhaddock_2021")["SSB"])
    print(f"\nSSB {gap:.2%}")
    assert gap < 0.005


def test_an_unpenalised_compensation_ratio_has_the_lower_limit_of_its_profile(tmp_path):
    """Normal errors in its log would put that at 0.01, and let a quarter of the draws collapse."""
    folder = shared("public/asap3/mgwg_Pollock")
    results = fit_stock(folder, tmp_path)
    lower = results.summary.set_index("quantity").lower.CR
    held = fit_stock(folder, overrides={"compensation_ratio.fixed": lower})
    rise = held.fits.objective[0] - results.fits.objective[0]
    print(f"\nAt a CR of {lower:.2f} the objective rises by {rise:.2f}")
    assert 0.5 * 1.92 < rise < 2 * 1.92
    assert np.mean(load_conditioned(tmp_path).draws[0].compensation_ratio < lower) < 0.06


@pytest.mark.parametrize("name", LOWESTOFT)
def test_a_lowestoft_folder_converges(name, tmp_path):
    folder = shared(f"public/lowestoft/{name}")
    series = fitted_by_command(folder, tmp_path).timeseries.set_index("year")
    assert (series.ssb_lower < series.ssb).all()
    for table in sorted(folder.glob("[AS]*/tab1.csv")):
        theirs = published_ssb(table).reindex(series.index)
        last = series.ssb.iloc[-1] / theirs.iloc[-1] - 1
        print(
            f"\n{name}, {table.parent.name}: SSB {difference(series.ssb, theirs):.1%}, "
            f"last year {last:+.0%}"
        )


@pytest.mark.parametrize("name", KNOWN_TRUTH)
def test_a_simulated_stock_of_another_group_is_recovered(name):
    data, case = known_truth(name)
    results, truth = fit_stock(data), case["om_output"]
    points = results.reference_points.set_index("point")
    error, fmsy = difference(results.timeseries.ssb, truth["SSB"]), points.f["Fmsy"]
    print(
        f"\n{name}: SSB {error:.1%}; FMSY {fmsy:.3f} ({points.f_lower['Fmsy']:.3f} to "
        f"{points.f_upper['Fmsy']:.3f})"
    )
    assert results.fits.status[0] == "converged"
    assert error < 0.1
    assert points.f_lower["Fmsy"] < np.squeeze(truth["msy"]["Fmsy"]) < points.f_upper["Fmsy"]
    # One series of recruits does not set steepness, even when it is known exactly.
    true_curve = {"compensation_ratio": {"fixed": 12}}
    told = fit_stock(data, overrides=true_curve).reference_points.set_index("point")
    print(f"With the true steepness, {told.f['Fmsy']:.3f}")
    assert_allclose(told.f["Fmsy"], truth["msy"]["Fmsy"], rtol=0.1)


@pytest.mark.parametrize("name", ADAPT)
def test_a_vpa_tuned_to_the_indices_of_adapt_ends_at_its_ssb(name):
    stock, data, settings, run = adapt_case(name)
    unshrunk = VirtualPopulation(stock, **settings, last_recruits="replaced")  # as ADAPT's fit is
    fitted, theirs = fit(unshrunk, data), np.sum(run["ssb"][-1])
    print(f"\n{name}: final SSB {fitted.history.ssb[-2] / theirs - 1:+.2%}")
    assert fitted.converged
    assert_allclose(fitted.history.ssb[-2], theirs, rtol=0.05)


def test_a_stock_reduction_analysis_has_the_profile_interval_of_its_r0(tmp_path):
    indices = ["seamap_age1_miami", "shrimp_trawl"]
    # With the default index_sd, these indices set no upper limit to R0.
    settings = {"steepness": 0.95, "density_dependence_age": 2, "indices": indices, "index_sd": 0.1}
    as_stated = settings | {"extra_sd": False}
    results = fit_stock("red-snapper-sra", tmp_path, model="sra", overrides=as_stated)
    data = load_stock("red-snapper-sra")
    estimator = StockReduction(data.stock, **settings)
    interval = profile_interval(estimator, data.observations, fit(estimator, data.observations))
    row = results.summary.set_index("quantity").loc["R0"]
    assert_allclose([row.lower, row.upper], [interval.lower, interval.upper], rtol=1e-6)
    assert_allclose(load_stock(tmp_path / "stock").history().ssb, results.timeseries.ssb, rtol=1e-6)
    study = run_study(tmp_path / "study.toml", replicates=10, workers=1)
    assert (study.fits.status == "converged").any()


def test_laplace_and_dirichlet_multinomial_options_find_the_variation_in_the_tutorial(tmp_path):
    """Its recruitment has a standard deviation of 0.5, and its ages are truly multinomial."""
    settings = {"method": "laplace", "composition_likelihood": "dirichlet-multinomial"}
    results = fit_stock(write_tutorial(tmp_path / "cod"), overrides=settings)
    row = results.summary.set_index("quantity").loc["sd_recruitment"]
    print(f"\n{row}", results.checks.message.tolist())
    assert row.lower < 0.5 < row.upper
    assert 0.8 < results.residuals.standardised.std() < 1.2
