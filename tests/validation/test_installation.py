"""The distribution, installed from the last commit into clean environments."""

import subprocess
import sys
import venv
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.validation
CHECKOUT = Path(__file__).parents[2]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_study(source, tmp_path, monkeypatch):
    def call(*command):
        subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.DEVNULL)

    monkeypatch.delenv("PYTHONPATH", raising=False)
    requirement = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        call("git", "clone", "--quiet", CHECKOUT, "clone")
        call(sys.executable, "-m", "build", "--outdir", "dist", "clone")
        (requirement,) = tmp_path.glob("dist/*.whl")
    venv.create(tmp_path / "clean", with_pip=True)
    call("clean/bin/pip", "install", "--quiet", requirement)
    call("clean/bin/jaxmse", "run", "mismatch", "--replicates", "8", "--out", "out")

    summary = pd.read_csv(tmp_path / "out" / "summary.csv")
    names = {f"C{number}{method}" for number in range(1, 5) for method in ("", "-laplace")}
    assert set(summary.scenario) == {*names, "C2-strong"}
    assert (summary.n_converged == 8).all()
    assert (tmp_path / "out" / "report.html").stat().st_size > 100_000
