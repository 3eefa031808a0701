"""The bundled `procedures` study, and the tutorial's own rule."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from experiments import load_results, run_study
from experiments.cli import app

pytestmark = pytest.mark.validation
CHECKOUT = Path(__file__).parents[2]


def test_ignoring_density_dependence_costs_yield_and_adds_risk_only_where_it_acts():
    results = run_study(
        "procedures", replicates=64, only=["conventional fit", "density-dependent fit"]
    )
    assert results.counts.fallbacks.sum() <= 0.01 * results.counts.assessments.sum()
    rows = results.differences.query("procedure == 'conventional fit'").set_index(
        ["operating_model", "metric"]
    )
    print(rows.loc[(slice(None), ["yield", "risk3"]), :])
    assert rows.value["density-dependent", "yield"] < -3 * rows.mc_se["density-dependent", "yield"]
    assert rows.value["density-dependent", "risk1"] > 0
    assert abs(rows.value["conventional", "yield"]) < 0.1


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
