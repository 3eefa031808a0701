"""Saved results follow whatever a user's estimator reads, and say nothing of the machine."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from estimators import OwnEstimator
from estimators.own.answers import answer_of
from experiments import run_study
from experiments.own_code.functions import files_read
from experiments.own_code.reads import are_current
from experiments.studies.inputs import Inputs
from operating_models import Observations
from tests.support.stocks import simple_stock

OPENING = "import subprocess, tempfile\nfrom pathlib import Path\nHERE = Path(__file__).parent\n"
# The file that changes, its text, any other files, and the function's body.
WAYS = {
    "a package, imported late": (
        *("helpers/model.py", "X = {}", {"helpers/__init__.py": ""}),
        "from helpers.model import X; return X",
    ),
    "a name with spaces": ("my data.txt", "{}", {}, "return (HERE / 'my data.txt').read_text()"),
    "a name that is built": ("run2.txt", "{}", {}, "return (HERE / f'run{1 + 1}.txt').read_text()"),
    "a parameter for a program": (
        *("control.txt", "{}", {}),
        "return subprocess.check_output(['cat', control], cwd=HERE)",
    ),
    "a script's script": (
        *("lib/more code.sh", "echo {}", {"assess.sh": "sh 'lib/more code.sh'"}),
        "return subprocess.check_output(['sh', HERE / 'assess.sh'], cwd=HERE)",
    ),
    "a program's folder": (
        *("model/starter.ss", "{}", {}),
        "return subprocess.check_output('cat *.ss', shell=True, cwd=HERE / 'model')",
    ),
    "outside the folder": ("../far.txt", "{}", {}, "return (HERE.parent / 'far.txt').read_text()"),
}
STUDY = """
format_version = 1
stock = "stock"
truth.model = "conditioned"
observation.indices.autumn = { sd = 0.2 }
estimator.model = "own.py:assess"
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


@pytest.mark.parametrize("way", WAYS)
def test_a_file_that_the_code_needs_is_noticed_however_it_is_reached(tmp_path, way):
    name, text, others, body = WAYS[way]
    source = f"{OPENING}def assess(control):\n    {body}"
    folder = write(tmp_path / "study", {"own.py": source, **others, name: text.format(0.1)})
    assert float(Inputs(folder).function("own.py:assess")(control="control.txt")) == 0.1
    read = files_read(folder).items()
    write(folder, {"run.log": "", "out/summary.csv": "", "notes.txt": ""})
    moved = folder.rename(tmp_path / "renamed")
    assert are_current(read, moved)
    write(moved, {name: text.format(0.9)})
    assert not are_current(read, moved)


def test_what_the_code_writes_is_no_input_but_a_file_that_it_looks_for_is(tmp_path):
    body = """def assess():
    with (HERE / "calls.log").open("a") as log, tempfile.TemporaryDirectory() as scratch:
        log.write("called")
        subprocess.run("echo 1 > result.txt", shell=True, cwd=scratch)
        return Path(scratch, "result.txt").read_text(), (HERE / "override.txt").exists()"""
    function = Inputs(write(tmp_path, {"own.py": OPENING + body})).function("own.py:assess")
    function()
    read = files_read(tmp_path)
    function()
    assert files_read(tmp_path) == read
    assert are_current(read.items(), tmp_path)
    assert not are_current(read.items(), write(tmp_path, {"override.txt": ""}))


def study_in(folder, body, **files):
    shutil.copytree(Path(__file__).parents[1] / "formats/1/fit/stock", folder / "stock")
    source = f"{OPENING}def assess(stock, data):\n    {body}"
    return write(folder, {"study.toml": STUDY, "own.py": source, **files})


@pytest.mark.slow
def test_a_renamed_study_resumes_until_a_file_that_it_reads_changes(tmp_path, recwarn):
    def run(folder, replicates):
        return run_study(folder, folder / "out", replicates=replicates, workers=1)

    body = (
        "return {'depletion': float(subprocess.check_output(['sh', HERE / 'assess.sh'], cwd=HERE))}"
    )
    folder = study_in(tmp_path / "first", body, **{"assess.sh": "cat x.txt", "x.txt": "0.1"})
    run(folder, 2)
    folder = folder.rename(tmp_path / "second")
    assert run(folder, 3).estimates.query("quantity == 'depletion'").estimate.tolist() == [0.1] * 3
    assert not [own for own in recwarn if "done again" in str(own.message)]
    write(folder, {"x.txt": "0.9"})
    assert run(folder, 4).estimates.query("quantity == 'depletion'").estimate.tolist() == [0.9] * 4
    (folder / "x.txt").unlink()
    results = run(folder, 4)
    assert "PosixPath('assess.sh')" in results.fits.message[0]
    for text in (json.dumps(results.manifest), (folder / "out/report.html").read_text("utf-8")):
        assert "second/" not in text
        assert str(tmp_path) not in text


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_terminated_run_leaves_no_program_running(tmp_path, workers):
    folder = study_in(tmp_path, "subprocess.run('sleep 120; true', shell=True)")
    command = [sys.executable, "-m", "jaxmse", "run", folder, "--out", folder / "out"]
    options = ["--replicates", "2", "--chunk-size", "1", "--workers", str(workers)]
    run, family = psutil.Popen([*command, *options], stderr=subprocess.DEVNULL), []
    while run.poll() is None and "sleep" not in [child.name() for child in family]:
        time.sleep(0.2)
        family = run.children(recursive=True)
    run.terminate()
    assert run.wait(30) == -15
    for _ in range(100):
        time.sleep(0.1)
        if not (left := [own for own in family if own.is_running() and own.status() != "zombie"]):
            break
    assert not left


def answer_to(result):
    stock = simple_stock()
    function = OwnEstimator(stock, result if callable(result) else lambda *_: result).function
    return answer_of(function, stock, Observations(np.ones((20, 2))), 20)


@pytest.mark.parametrize(
    "result",
    [
        {"ssb": -5},
        {"ssb": [-1.0] + [5] * 19},
        {"ssb": [np.inf] + [5] * 19},
        {"ssb": True},
        {"ssb": pd.Series(1.0, range(1971, 1991))},
        {"depletion": -0.1},
        {"R0": 0},
        {"steepness": 0.1},
        {"msy_at_0.5": -1},
        {"q_eggs": -1},
        {"numbers": np.zeros((20, 6)), "f_at_age": np.zeros((20, 6))},
    ],
    ids=lambda result: next(iter(result)),
)
def test_an_impossible_estimate_is_a_failed_fit(result):
    answer = answer_to(result)
    assert answer.status.name == "ERROR"
    assert answer.message.startswith(next(iter(result)))


def test_possible_estimates_are_kept_and_placed_by_their_labels():
    numbers = pd.DataFrame(np.arange(60.0).reshape(10, 6), range(2001, 2011), range(6))
    turned = numbers.iloc[::-1, ::-1]
    answer = answer_to({"trend": -0.3, "ssb": turned[1], "numbers": turned, "f_at_age": turned})
    assert answer.status.name == "CONVERGED"
    assert answer.quantities == {"trend": -0.3, "ssb_final": 55}
    assert np.isnan(answer.numbers[:10]).all()
    assert (answer.numbers[10:20, 0] == numbers).all(axis=None)


def test_a_failure_names_no_folder_of_the_machine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    answer = answer_to(lambda *_: (tmp_path / "lib" / "lost.R").read_text())
    assert answer.message.endswith(f"No such file or directory: {os.path.join('lib', 'lost.R')!r}")


@pytest.mark.parametrize("name", ["mse.py", "estimators/__init__.py"])
def test_a_file_that_hides_a_package_is_named(tmp_path, name):
    write(tmp_path, {name: ""})
    run = subprocess.run(
        [sys.executable, "-c", "import jaxmse"], cwd=tmp_path, capture_output=True, text=True
    )
    assert f"{tmp_path / Path(name).parts[0]} has the name" in run.stderr
    assert "Rename it" in run.stderr
