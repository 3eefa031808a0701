"""The published North Sea cases, the tutorial, and other assessments under the ICES rule."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import mse
from estimators import CatchAtAge, LogNormal, Parameter, Production, VirtualPopulation, fit
from experiments import load_results
from experiments.cli import app
from operating_models import (
    AgeSampling,
    InstantaneousModel,
    Monitoring,
    RecruitmentVariation,
    Simulator,
    select,
)
from operating_models.observation.observations import LastYears
from tests.support.loops import STOCK, noisy_loop
from tests.support.stocks import YEARS, shared, simple_fishing, simple_monitoring

pytestmark = pytest.mark.validation
CHECKOUT = Path(__file__).parents[2]


def compared(name, case, out, *words):
    script = CHECKOUT / f"examples/north_sea_{name}.py"
    command = [sys.executable, script, shared(f"public/ices/{case}"), "--out", out, *words]
    subprocess.run(command, check=True)
    return pd.read_csv(out / "comparison.csv").set_index(["quantity", "row"])


def test_north_sea_cod_has_the_published_catch_ssb_and_risk(tmp_path):
    table = compared("cod", "wknsmse_cod", tmp_path / "cod", "--replicates", "1000")
    table = table.drop("shortcut-A-0.38-170000", level="row")
    for quantity, tolerances in {
        "catch_median_long": {"rtol": 0.03},
        "ssb_median_long": {"rtol": 0.03},
        "risk3_long": {"atol": 0.015},
        "ssb_2019": {"rtol": 0.01},
        "tac_2019": {"atol": 208},  # the sd of the authors' own forecast between seeds
    }.items():
        assert_allclose(table.computed[quantity], table.published[quantity], **tolerances)


def test_north_sea_saithe_has_the_reference_points_of_eqsim(tmp_path):
    table = compared("saithe", "eqsim_saithe", tmp_path)
    table = table.loc[["f_p05", "fmsy_loess", "fmsy_lower_loess", "fmsy_upper_loess"]]
    assert_allclose(table.computed, table.published, atol=0.02)


def test_the_tutorial_goes_from_a_sam_folder_to_a_tuned_rule(tmp_path, monkeypatch):
    shutil.copytree(shared("public/sam/ns_cod"), tmp_path / "cod")
    monkeypatch.chdir(tmp_path)
    text = (CHECKOUT / "docs/tutorials/ices-rule.md").read_text(encoding="utf-8")
    study = re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1]
    assert study == (CHECKOUT / "examples/ices-rule.toml").read_text(encoding="utf-8")
    Path("ices-rule.toml").write_text(study, encoding="utf-8")
    for command in re.findall(r"^jaxmse (.*)", text, re.MULTILINE):
        fewer = ["--replicates", "64"] * command.startswith("run")
        run = CliRunner().invoke(app, [*shlex.split(command), *fewer])
        assert run.exit_code == 0, run.output
    for value in load_results("cod-points").reference_points.f[:5]:
        assert f"{value:.2f}" in text
    results = load_results("cod-rule")
    assert results.counts.fallbacks.sum() <= 0.01 * results.counts.assessments.sum()
    assert results.grid.query("is_best").is_safe.all()


@pytest.mark.parametrize("kind", ["catch-at-age", "vpa"])
def test_with_almost_exact_data_a_forecast_takes_the_target_mean_f(kind):
    ages = [AgeSampling(name, YEARS, STOCK.ages, 1e-6) for name in STOCK.fleet_names]
    fishing, model = simple_fishing(), InstantaneousModel(100, curve="constant")
    fishing[-3:] = fishing[-1]
    monitoring = Monitoring(simple_monitoring(1e-3).indices, ages)
    simulator = Simulator(STOCK, model, monitoring, fishing_mortality=fishing)
    loop = mse.ClosedLoop(simulator, 6, mean_f_ages=[1, 4])
    estimator = VirtualPopulation(loop.stock, f_ratio=0.7 / 0.9, linked_years=1)
    if kind == "catch-at-age":
        estimator = CatchAtAge(loop.stock, curve="constant", recruitment=RecruitmentVariation(0.0))
    procedure = mse.Procedure(
        mse.Rule("ices", ftarget=0.25, btrigger=1),
        estimator,
        management_lag=1,
        forecast=mse.ShortTermForecast("tac", draws=16),
        fallback=mse.Rule("last-catch", reopen=0.1),
    )
    run = mse.run_procedures(loop, {"it": procedure}, 2)["it"]
    assert_allclose(run.mean_f[:, 1:], 0.25, rtol=0.02)


def test_a_production_model_buffers_its_catch_by_its_own_error():
    loop, runs = noisy_loop(), {}
    rate = Parameter(prior=LogNormal(0.5, 0.5))  # these data cannot tell r from K
    estimator = Production(loop.stock, indices=["eggs"], growth_rate=rate)
    for name, options in {"own": {}, "none": {"sd": 0}}.items():
        runs[name] = mse.Procedure(mse.Rule("percentile", **options), estimator, interval=8)
    own, unbuffered = mse.run_procedures(loop, runs, 40).values()
    is_used = ~own.fallback[:, 0] & (own.advised[:, 0] > 0)
    sds = np.log(own.advised[is_used, 0] / unbuffered.advised[is_used, 0]) / -0.38532
    assert is_used.mean() > 0.5

    # The same, from the whole Hessian of a fit to the history alone.
    place, alone = int(np.argmax(is_used)), Production(STOCK, indices=["eggs"], growth_rate=rate)
    data = select(loop.simulator.replicates([place])[1], 0)
    late = LastYears(YEARS[-1], YEARS[-1], {"eggs": YEARS[-2]})  # that index is two years late
    data = data.masked(STOCK, late)
    fitted, objective = fit(alone, data), alone.objective(data)
    free = np.flatnonzero(~np.asarray(objective.box(fitted.vector).fixed))

    @jax.jit
    def both(vector):
        model, history, *_ = objective.population(vector)
        return objective(vector), jnp.log(model.growth_rate * history.final_state.survivors.sum())

    hessian = np.asarray(jax.jit(jax.hessian(lambda own: both(own)[0]))(fitted.vector))
    slope = np.asarray(jax.jit(jax.grad(lambda own: both(own)[1]))(fitted.vector))[free]
    variance = slope @ np.linalg.solve(hessian[np.ix_(free, free)], slope)
    assert_allclose(sds[0] ** 2, variance, rtol=0.02)
