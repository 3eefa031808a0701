"""The Python in the README, the docs and `examples/` runs as written."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.support.stocks import shared

pytestmark = pytest.mark.validation
CHECKOUT = Path(__file__).parents[2]


def python_in(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".py":
        return text
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


PAGES = [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md"), CHECKOUT / "examples/own_stock.py"]


@pytest.mark.parametrize("path", sorted(filter(python_in, PAGES)), ids=lambda path: path.name)
def test_the_code_runs(path, tmp_path):
    (tmp_path / "example.py").write_text(python_in(path), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_the_western_example_finds_the_unfished_recruits_of_the_assessment_behind_its_data():
    folder = shared("public/sedar52")
    command = [sys.executable, CHECKOUT / "examples/sedar52_west.py", folder]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    print(run.stdout)
    assert "Warning" not in run.stdout
    regions = pd.read_csv(folder / "csv/region_timeseries.csv").set_index(["region", "era"])
    theirs = regions.recruits_thousand.sort_index()["west", "VIRG"].item() / 1000
    intervals = re.findall(r"^R0 +(\S+) +\S+ +(\S+)", run.stdout, re.MULTILINE)
    assert len(intervals) == 2
    assert all(float(lower) < theirs < float(upper) for lower, upper in intervals)
