"""Users' own estimators and operating models, from a study file to its report."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmse
from tests.support.folders import write_stock

CHECKOUT = Path(__file__).parents[2]
STUDY = """
format_version = 1
stock = "fish"
replicates = 6
projection.years = 10
observation.indices.eggs = { sd = 0.15 }
estimator.model = "mine.py:assess"

[truth]
model = "conventional"
unfished_recruits = 100
steepness = 0.75
recruitment.sd = 0.3
"""
MINE = """
import helper

def assess(stock, data, factor=1.0):
    eggs = data.indices[0].values
    if eggs[-1] > eggs[-2]:
        raise ValueError("rising <index>")
    return {"ssb": helper.SCALE * factor * eggs, "slope": eggs[-1] / eggs[-2]}

def anything(stock, data, **parameters):
    return parameters

def curve(ssb, steepness):
    return 4 * steepness * ssb / (1 - steepness + (5 * steepness - 1) * ssb)
"""


@pytest.fixture
def study(tmp_path):
    write_stock(tmp_path / "fish")
    for name, text in {"mine.py": MINE, "helper.py": "SCALE = 1", "study.toml": STUDY}.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "study.toml"


@pytest.mark.optimised
def test_the_tutorial_puts_a_short_estimator_into_a_study_and_a_loop(tmp_path, monkeypatch):
    page = (CHECKOUT / "docs/tutorials/own-estimator.md").read_text(encoding="utf-8")
    source = (CHECKOUT / "examples/schaefer.py").read_text(encoding="utf-8")
    assert source in page
    assert len(source.splitlines()) < 30
    monkeypatch.chdir(shutil.copytree(CHECKOUT / "examples", tmp_path / "examples"))
    shutil.copytree(CHECKOUT / "tests/formats/1/fit", "assessment")  # what its first command makes
    commands = [shlex.split(line) for line in re.findall(r"^jaxmse run .*", page, re.MULTILINE)]
    study, loop = (jaxmse.run_study(own[2], own[4], replicates=3, workers=1) for own in commands)
    compared = study.summary.query("n_compared == 3").quantity
    assert set(compared) == {"depletion", "msy"}
    counts = loop.counts.set_index("procedure").loc["schaefer"]
    assert (counts.assessments, counts.fallbacks) == (30, 0)


@pytest.mark.slow
def test_failures_are_counted_with_their_message_whatever_the_chunks(study):
    exact = {"observation.indices.eggs.sd": 0, "estimator.factor": 1.25}
    out = study.parent / "out"
    results = jaxmse.run_study(study, out, overrides=exact, workers=1, chunk_size=1)
    failed = results.fits[results.fits.status == "error"]
    assert 0 < len(failed) < 6
    assert set(failed.message) == {"ValueError: rising <index>"}
    assert f"{len(failed)} of 6 fits failed" in (out / "report.html").read_text(encoding="utf-8")
    summary = results.summary.set_index("quantity")
    assert_allclose(summary.median_relative_error["ssb_final"], 0.25)
    assert summary.median_estimate.dropna().index.tolist() == ["ssb_final", "slope"]

    assert (
        results.trajectories.query("series == 'directed_f' and source == 'estimate'")["median"]
        .isna()
        .all()
    )

    (study.parent / "helper.py").write_text("SCALE = 2")
    with pytest.warns(UserWarning, match="your own code"):
        again = jaxmse.run_study(study, out, overrides=exact, workers=1, chunk_size=1)
    assert_allclose(again.summary.median_relative_error.dropna(), [1.5])


def test_a_function_that_takes_any_name_is_given_its_settings(study):
    changes = {"estimator.model": "mine.py:anything", "estimator.msy": 7, "estimator.index_sd": 2}
    estimates = jaxmse.run_study(study, overrides=changes, workers=1).summary.set_index("quantity")
    assert estimates.median_estimate.dropna().to_dict() == {"msy": 7, "index_sd": 2}


def test_a_truth_with_its_own_copy_of_the_curve_has_the_same_values(study):
    usual, own = (
        jaxmse.run_study(study, overrides=changes, workers=1).estimates.query("quantity != 'CR'")
        for changes in ({}, {"truth.curve": "mine.py:curve"})
    )
    assert_allclose(own["true"], usual["true"], rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"estimator.facter": 2}, "facter"),
        ({"estimator.model": "mine.py:asses"}, "function in mine.py: 'asses'"),
        ({"estimator.standard_errors": True}, "standard_errors"),
        ({"truth.natural_mortality": "mine.py:curve"}, "natural_mortality: .* value for ssb"),
    ],
)
def test_a_bad_setting_is_refused_by_name(study, changes, text):
    with pytest.raises(jaxmse.InputError, match=text):
        jaxmse.run_study(study, overrides=changes)


@pytest.mark.parametrize(
    ("answer", "text"),
    [
        (None, "must return a dictionary"),
        ({"msy": "many"}, "msy: must be numbers"),
        ({"msy": np.nan}, "msy: is nan"),
        ({"ssb": np.ones(7)}, "one for each year of 1991-2010"),
        ({"numbers": np.ones((20, 6))}, "both of numbers and f_at_age"),
        ({"numbers": np.ones((6, 20)), "f_at_age": 1}, "needs 20 years, then 6 ages"),
        ({"numbers": -np.ones((20, 6)), "f_at_age": np.ones((20, 6))}, "numbers"),
        ({"msy": 1, "converged": False}, "did not converge"),
    ],
)
def test_an_answer_that_cannot_be_used_fails_with_the_reason(study, answer, text):
    data = jaxmse.load_stock(study.parent / "fish")
    fitted = jaxmse.fit(
        jaxmse.OwnEstimator(data.stock, lambda stock, data: answer), data.observations
    )
    assert not fitted.converged
    assert text in str(fitted.message)
