"""A study's results come from the user's files as they are now."""

import os
import shutil
from pathlib import Path

import pytest

from experiments import run_study
from experiments.kinds.closed_loop.replicates import run_chunk
from experiments.loading import load_study
from experiments.studies.inputs import Inputs
from operating_models import InputError

STUDY = """
format_version = 1
kind = "closed-loop"
stock = "stock"
years = 2
truth.model = "conditioned"
procedures.mine.rule.name = "rule.py:quota"
"""
READ = 'float(Path(__file__).with_name("quota.txt").read_text())'
RULES = {
    "read when run": (
        "quota.txt",
        "{}",
        f"from pathlib import Path\ndef quota(seen): return {READ}",
    ),
    "read when loaded": (
        "quota.txt",
        "{}",
        f"from pathlib import Path\nT = {READ}\ndef quota(seen): return T",
    ),
    "imported": ("helper.py", "T = {}.0", "from helper import T\ndef quota(seen): return T"),
    "in a long table": (
        "helper.py",
        "import numpy\nT = numpy.arange(9000.0)\nT[2025:2027] = {}",
        "import helper, jax.numpy\ndef quota(seen): return jax.numpy.asarray(helper.T)[seen.year]",
    ),
}


def written(folder, kind):
    """The study, and a function that changes its helper within the same second."""
    name, text, rule = RULES[kind]
    shutil.copytree(Path(__file__).parents[1] / "formats/1/fit/stock", folder / "stock")
    (folder / "rule.py").write_text(rule)
    (folder / "study.toml").write_text(STUDY)

    def set_quota(tonnes):
        (folder / name).write_text(text.format(tonnes))
        os.utime(folder / name, (1e9, 1e9))

    return folder / "study.toml", set_quota


@pytest.mark.parametrize("kind", RULES)
def test_a_resumed_run_in_the_same_process_follows_a_changed_helper(tmp_path, kind):
    study, set_quota = written(tmp_path, kind)

    def advised(replicates):
        results = run_study(study, tmp_path / "out", replicates=replicates, workers=1)
        return results.trajectories.advised.tolist()

    set_quota(5)
    assert advised(2) == [5] * 4
    set_quota(9)
    with pytest.warns(UserWarning, match="their work is done again"):
        assert advised(4) == [9] * 8


def test_an_unchanged_rule_keeps_its_saved_work_and_a_worker_refuses_a_changed_one(tmp_path):
    path, set_quota = written(tmp_path, "read when run")
    set_quota(5)
    study = load_study(path)
    assert study.own_code == load_study(path).own_code
    set_quota(9)
    with pytest.raises(InputError, match=r"procedures\.mine: its rule is not what it was"):
        run_chunk(*study.jobs(1)[0].arguments)


def test_a_rule_finds_its_own_folder_s_helper_first_and_keeps_a_path_that_it_adds(
    tmp_path, monkeypatch
):
    for folder, name, value in (("other", "helper", 5), ("own", "helper", 9), ("lib", "late", 100)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"{name}.py").write_text(f"T = {value}")
    monkeypatch.syspath_prepend(tmp_path / "other")
    (tmp_path / "own/rule.py").write_text(
        f"import sys, helper\nsys.path.append({str(tmp_path / 'lib')!r})\n"
        "def quota():\n    import late\n    return helper.T + late.T"
    )
    assert Inputs(tmp_path / "own").function("rule.py:quota")() == 109
