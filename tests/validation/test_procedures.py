"""The bundled `procedures` study, and the tutorial's own rule."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from experiments import load_results, run_study
from experiments.cli import app
from experiments.kinds.closed_loop.first_decision import first_decisions

pytestmark = pytest.mark.validation
CHECKOUT = Path(__file__).parents[2]


def test_ignoring_density_dependence_costs_yield_and_adds_risk_only_where_it_acts():
    truths = ["conventional", "density-dependent"]
    results = run_study(
        "procedures", replicates=64, only=[*truths, *(f"{name} fit" for name in truths)]
    )
    assert results.counts.fallbacks.sum() <= 0.01 * results.counts.assessments.sum()
    rows = results.differences.query("procedure == 'conventional fit'").set_index(
        ["operating_model", "metric"]
    )
    print(rows.loc[(slice(None), ["yield", "risk3"]), :])
    assert rows.value["density-dependent", "yield"] < -3 * rows.mc_se["density-dependent", "yield"]
    assert rows.value["density-dependent", "risk1"] > 0
    assert abs(rows.value["conventional", "yield"]) < 0.1


def under_the_discrete_truth(procedure, *, fail_on_bounds):
    """Its first decision and its risk 3."""
    overrides = {"procedure.fail_on_bounds": fail_on_bounds, "estimator.restarts": "none"}
    only = ["discrete", procedure]
    results = run_study("procedures", replicates=32, only=only, overrides=overrides)
    first = first_decisions(results.trajectories, 0.15).iloc[0]
    risk = results.performance.query("metric == 'risk3'").value.iloc[0]
    print(first, risk)
    return first, risk


def test_one_assessment_on_its_bound_of_r0_collapses_the_discrete_truth_if_it_is_used():
    first, risk = under_the_discrete_truth("density-dependent fit", fail_on_bounds=False)
    assert first.failed == 0
    assert min(first.ssb, first.tac) > 3
    assert first.riskiest <= first.year + 6
    assert risk > 0.8


def test_the_fallback_keeps_the_last_catch_when_such_fits_fail():
    first, _ = under_the_discrete_truth("density-dependent fit", fail_on_bounds=True)
    assert first.failed == 1
    assert first.tac < 1.5


def test_without_that_bound_many_fits_run_off_and_fail():
    unbounded = "density-dependent fit, R0 unbounded"
    first, risk = under_the_discrete_truth(unbounded, fail_on_bounds=False)
    assert first.failed > 0.25
    assert first.tac < 1.5
    assert risk < 0.4


def test_the_tutorial_evaluates_its_own_rule_on_its_own_stock(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CHECKOUT / "examples", tmp_path / "examples"))
    text = (CHECKOUT / "docs/tutorials/own-rule.md").read_text(encoding="utf-8")
    for command in re.findall(r"^jaxmse (.*)", text, re.MULTILINE):
        run = CliRunner().invoke(app, shlex.split(command))
        assert run.exit_code == 0, run.output
    for language, file in (("py", "rules.py"), ("toml", "procedures.toml")):
        for block in re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)[:1]:
            assert block in Path(file).read_text(encoding="utf-8")
    results, assessed = load_results("evaluation"), load_results("assessed")
    assert results.tuning.holds.all()
    assert 0.1 < results.tuning.value[0] < 1.5
    assert results.performance.query("metric == 'lowest_catch'").n.tolist() == [200] * 3
    assert assessed.counts.assessments.sum() > 20 * assessed.counts.fallbacks.sum()
