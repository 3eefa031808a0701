"""`jaxmse advise` on a saved fit, and on SEDAR 52 beside Goethel and Smith (2018)."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from experiments import advise_stock, fit_stock, load_conditioned, load_results
from experiments.cli import app
from experiments.commands.advise.advising import _resolved
from experiments.commands.advise.settings import AdviceSettings
from experiments.commands.advise.sources import load_source
from operating_models import InputError, load_stock
from operating_models.readers.synthesis.forecast import read_forecast
from tests.support.folders import edit, write_tutorial
from tests.support.stocks import shared

FIT = Path(__file__).parents[1] / "formats/1/fit"
MILLION_LB = 453.59237
TARGETS = {"spr": 0.4, "rebuild_by": 2032}
SAMPLER = {"posterior.chains": 2, "posterior.draws": 150, "posterior.warmup": 150}
SETTINGS = {"years": 12, "draws": 64, "interim.2025.catch.trawl": 5000}


def values_of(results):
    return results.summary.set_index("quantity").value


def alarms_of(results):
    return " ".join(results.checks.message[results.checks.level == "alarm"])


@pytest.mark.optimised
def test_advice_from_a_fit_agrees_with_its_reference_points_and_buffers_the_yield(tmp_path):
    results = advise_stock(FIT, tmp_path, **TARGETS, overrides=SETTINGS)
    fitted = load_results(FIT).reference_points.set_index("point").loc["F40%"]
    limit = results.benchmarks.iloc[0]
    assert_allclose(
        limit[["mean_f", "ssb", "yield"]].astype(float), fitted[["f", "ssb", "yield"]].astype(float)
    )
    advice = results.advice.set_index("year")
    assert_allclose(advice.rebuild_yield[2025], 5000)
    assert values_of(results).rebuild_probability == pytest.approx(0.5, abs=1.01 / 64)
    on_mean = SETTINGS | {"rebuild_probability": "mean-recruitment"}
    plan = advise_stock(FIT, **TARGETS, overrides=on_mean).advice.set_index("year")
    assert_allclose(plan.ssb[2032], fitted.ssb)
    assert 0.8 < advice.abc[2026] / advice.rebuild_yield[2026] < 1
    assert advice.rebuild_yield[2026] < advice.ofl[2026]
    assert not alarms_of(results)
    assert "overfishing limit" in (tmp_path / "report.html").read_text()

    surer = advise_stock(FIT, **TARGETS, overrides=SETTINGS | {"rebuild_probability": 0.75})
    assert values_of(surer).f_rebuild < values_of(results).f_rebuild
    assert values_of(surer).rebuild_probability == pytest.approx(0.75, abs=1.01 / 64)
    assert 0 < values_of(surer).constant_catch < values_of(results).constant_catch
    assert "bycatch fixed" not in (tmp_path / "report.html").read_text()


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("model", "settings"),
    [("sra", {"index_sd": 0.1}), ("density-dependent", {}), ("vpa", {}), ("conventional", SAMPLER)],
)
def test_advice_from_each_kind_of_fit_settles_on_that_fit_s_msy(model, settings, tmp_path):
    stock, folder = write_tutorial(tmp_path / "cod"), tmp_path / "fit"
    if model == "sra":  # which needs a selectivity
        fit_stock(stock, tmp_path / "first", overrides={"draws": 40})
        stock = tmp_path / "first/stock"
    fitted = fit_stock(stock, folder, model=model, overrides=settings | {"draws": 40})
    advice = advise_stock(folder, overrides={"years": 150}).advice
    best = fitted.reference_points.set_index("point").loc["Fmsy"]
    assert_allclose([advice.ofl.iloc[-1], advice.ssb.iloc[-1]], [best["yield"], best.ssb], 1e-3)
    assert (advice.ofl_lower < advice.abc).all()
    # An SRA has no random recruitment, and its skewed profile of R0 can leave no buffer.
    assert (advice.abc <= advice.ofl if model == "sra" else advice.abc < advice.ofl).all()
    if model == "vpa":
        multipliers = load_conditioned(folder).estimate[2]
        assert (multipliers[-4:] != 1).all()  # shrunk towards the curve, and not replaced by it
        assert not load_stock(folder / "stock").conditioned.variation.bias_correction
    if settings is SAMPLER:
        normal, sampled = load_results(FIT).timeseries.iloc[-1], fitted.timeseries.iloc[-1]
        ends = ["ssb_lower", "ssb_upper"]
        assert_allclose(sampled[ends], normal[ends], rtol=0.1)
        assert "effective draws" in alarms_of(fitted)


@pytest.mark.optimised
def test_what_cannot_be_had_is_said_at_the_top_with_the_best_that_can(tmp_path):
    settings = SETTINGS | {"interim.2025.catch.trawl": 1e7}
    results = advise_stock(FIT, tmp_path, **TARGETS, overrides=settings)
    assert "interim catch of trawl in 2025, 10,000,000, cannot be taken" in alarms_of(results)
    assert "2032 is unreachable" in alarms_of(results)
    assert not results.advice.query("year <= 2032").abc.dropna().any()
    page = (tmp_path / "report.html").read_text()
    assert page.index("cannot be taken") < page.index('class="findings"')


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spr": 26}, "spr"),
        ({"p_star": 0.6}, "p_star"),
        ({"rebuild_by": 2025}, "after the first managed year, 2025"),
        ({"overrides": {"interim.2027.f.trawl": 1}}, "without a gap"),
        ({"overrides": {"bycatch_multiplier": 0}}, "no bycatch fleet"),
        ({"overrides": {"yeers": 5}}, "Did you mean 'years'"),
        ({"overrides": {"rebuild_probability": 0.7}}, "needs a year"),
    ],
)
def test_a_bad_setting_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        advise_stock(FIT, **arguments)


@pytest.mark.optimised
def test_an_added_interim_year_has_the_run_s_bycatch_and_bycatch_cannot_hide_directed_f():
    run = shared("public/sedar52/run")
    source = load_source(run, AdviceSettings())
    stock, options = source.data.stock, source.assumptions.options
    added = {2019: {fleet.name: 0.01 for fleet in stock.fleets if not fleet.bycatch}}
    population = source.data.conditioned.model, source.data.history()
    ahead = source.assumptions.forecast(*population, interim_f=options["interim_f"] | added)
    expected = [rates[2] for rates in source.assumptions.bycatch_f.values()]
    assert_allclose(ahead.removals.target[2][stock.is_bycatch], expected)
    future = dataclasses.replace(source.conditioned.future, harvest_rate=False)
    conditioned = dataclasses.replace(source.conditioned, future=future)
    unstated = dataclasses.replace(source, conditioned=conditioned)
    unstated.data.assessment.pop("mean_f_ages", None)
    assert _resolved(unstated, AdviceSettings()).f_measure == "directed_f"


def test_a_stock_that_has_not_been_fitted_is_refused():
    run = CliRunner().invoke(app, ["advise", "red-snapper"])
    assert run.exit_code == 2


@pytest.mark.parametrize("name", ["ss3/r4ss_simple_3.24", "ss3/r4ss_simple_small", "sedar52/run"])
@pytest.mark.slow
def test_with_a_run_s_own_f_the_projection_is_the_run_s(name):
    source = load_source(shared(f"public/{name}"), AdviceSettings())
    stock, model = source.data.stock, source.data.conditioned.model
    run = read_forecast(source.data.files[0], stock.years[-1]).data
    future = slice(len(stock.years), None)
    fishing = run.conditioned.fishing_mortality[future]
    forecast = source.assumptions.forecast(model, source.data.history())
    directed = fishing[:, ~stock.is_bycatch].sum(axis=1)[60 - len(forecast.managed) :]
    path = forecast.at_f(np.pad(directed, (0, len(forecast.managed) - len(directed))))
    assert_allclose(path.catch[: len(fishing)], run.catch[future], rtol=1e-4)


def test_forecast_inputs_of_version_330_become_interim_years(tmp_path):
    folder = shutil.copytree(shared("public/ss3/r4ss_simple_small"), tmp_path / "run")
    edit(folder / "forecast.ss", "-9999 1 1 0", "2023 1 1 900\n2026 1 1 5\n-9999 1 1 0")
    source = load_source(folder, AdviceSettings())
    assert source.assumptions.options["interim_catch"] == {2023: {"FISHERY": 900}}
    assert "1 years from 2026" in source.conditioned.cautions[-1]
    edit(folder / "forecast.ss", "2023 1 1 900", "2023 1 900")
    with pytest.raises(InputError, match=r"forecast.ss, line \d+: needs 4 numbers"):
        load_source(folder, AdviceSettings())


@pytest.mark.optimised
def test_sedar_52_gives_the_published_advice(tmp_path):
    targets = ["--spr", "0.26", "--rebuild-by", "2032", "--p-star", "0.4"]
    words = ["advise", str(shared("public/sedar52/run")), *targets, "--out", str(tmp_path)]
    assert CliRunner().invoke(app, words).exit_code == 0
    results = load_results(tmp_path)
    table, advice = pd.read_csv(shared("published/goethel_smith_2018/table3.csv")), results.advice
    assert_allclose(1000 * advice.ssb[:16], table.ssb_eggs, rtol=0.015)
    assert_allclose(advice.rebuild_yield[:16] / MILLION_LB, table.yield_million_lb, rtol=0.02)
    assert_allclose(advice.abc[:16] / MILLION_LB, table.abc_million_lb, rtol=0.02)
    assert_allclose(advice.ofl[2:5] / MILLION_LB, [16.6, 15.4, 14.6], rtol=0.02)
    rates = results.benchmarks.query("point == 'MFMT'").set_index("convention").harvest_rate
    assert rates.round(4).to_dict() == {"bycatch fixed": 0.0522, "all fleets scaled": 0.0587}
    assert_allclose(results.status.ratio[1:], [0.823, 0.70, 1.41, 0.77, 0.18], atol=0.015)
    assert values_of(results).year_rebuilt_no_fishing_without_interim == 2019
    best = results.knife_edge.loc[results.knife_edge.yield_per_recruit.idxmax()]
    assert (best.age, round(best.spr, 2)) == (10, 0.24)

    names = results.fleets.fleet.unique()
    sectors = {
        "commercial": [name for name in names if name[:2] in ("HL", "LL")],
        "recreational": [name for name in names if name[:3] in ("MRI", "HBT")],
    }
    shares = {"commercial": 0.51, "recreational": 0.49}
    divided = advise_stock(words[1], spr=0.26, overrides={"sectors": sectors, "allocation": shares})
    catch = divided.fleets.query("year == 2020").set_index("fleet").catch
    assert_allclose(catch[sectors["commercial"]].sum() / divided.advice.ofl[3], 0.51, rtol=1e-6)

    heavy = advise_stock(words[1], spr=0.26, rebuild_by=2032, overrides={"bycatch_multiplier": 8})
    assert alarms_of(heavy).count("unreachable: bycatch alone holds the stock below it") == 2
    assert heavy.benchmarks.spr[0] < 0.26
    assert not heavy.advice.ofl.dropna().any()
