"""The Python and the commands in the README, the docs and `examples/` run as written."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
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


WITH_COMMANDS = ["README.md"] + [
    f"docs/{name}.md"
    for name in (
        "how-to/catch-advice",
        "how-to/fit-a-stock",
        "reference/command-line",
        "how-to/reference-points",
        "how-to/large-runs",
    )
]
PAGES = [CHECKOUT / "README.md", *CHECKOUT.glob("docs/**/*.md"), CHECKOUT / "examples/own_stock.py"]


@pytest.mark.parametrize("path", sorted(filter(python_in, PAGES)), ids=lambda path: path.name)
def test_the_code_runs(path, tmp_path):
    (tmp_path / "example.py").write_text(python_in(path), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def commands_in(page):
    text = (CHECKOUT / page).read_text(encoding="utf-8")
    blocks = re.findall(r"^```sh\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return [line for block in blocks for line in block.splitlines() if not line.startswith("make ")]


def test_every_page_with_commands_is_run_by_some_test():
    pages = {path.name for path in CHECKOUT.glob("docs/**/*.md") if commands_in(path)}
    elsewhere = {"first-assessment.md", "own-rule.md", "own-estimator.md", "western-red-snapper.md"}
    elsewhere.add("known-truth.md")  # whose command runs its own test
    assert pages == {Path(page).name for page in WITH_COMMANDS[1:]} | elsewhere


def test_the_commands_run(tmp_path):
    shutil.copytree(CHECKOUT / "examples", tmp_path / "examples")
    lines = [line for page in WITH_COMMANDS for line in commands_in(page)]
    lines += ["jaxmse studies", "jaxmse init mismatch my-study", "jaxmse report results/mismatch"]
    script = ["set -ex", f'jaxmse() {{ "{sys.executable}" -m experiments "$@"; }}', *lines]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with (tmp_path / "log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-c", "\n".join(script)],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        assert shell.wait() == 0, (tmp_path / "log").read_text()[-3000:]
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)  # the cluster
    assert len([*tmp_path.rglob("report.html")]) == 9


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
    # The assessment's own expected share of age 1 in its western bycatch samples, fleet 14.
    rows = map(str.split, (folder / "run/CompReport.sso").read_text().splitlines())
    shares = [
        float(row[14])
        for row in rows
        if row[3:7:3] == ["14", "AGE"] and row[12:13] == ["1"] and int(row[0]) <= 2008
    ]
    fitted = re.findall(r"samples, and (\S+)% as fitted", run.stdout)
    assert [float(own) / 100 for own in fitted] == pytest.approx([np.mean(shares)] * 2, abs=0.05)


def test_the_western_fit_finds_the_lower_of_its_two_minima_and_shows_the_other():
    """The two were found by independent searches, from an R0 of 60 and from the usual start."""
    example = [sys.executable, CHECKOUT / "examples/sedar52_west.py", shared("public/sedar52")]
    options = ["--paper-mortality", "--observed-bycatch", "--any-length", "--draws", "10"]
    run = subprocess.run([*example, *options], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    print(run.stdout)
    other = r"fits worse, with an objective of 106\.1\d, R0 18\d.*depletion 0\.71\. "
    best = r"The one reported has an objective of 96\.1[0-5], R0 49\.\d.*depletion 0\.11"
    assert len(re.findall(other + best, run.stdout)) == 2
