"""Files saved by each released format version still open whole."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import load_results, write_report
from experiments.launching import findings_of
from experiments.loading import load_study, locate
from operating_models import load_stock

SAMPLES = sorted(Path(__file__).parent.glob("[0-9]*"))


def holds(new, old):
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return new == old


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_study_and_its_stock_resolve_to_the_settings_that_they_had(sample):
    manifest = json.loads((sample / "results" / "manifest.json").read_text(encoding="utf-8"))
    study = load_study(locate(sample))
    assert holds(study.scenarios, manifest["settings"])
    assert holds(study.about, manifest["about"])


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_results_load_and_draw(sample, tmp_path):
    folder = shutil.copytree(sample / "results", tmp_path / "results")
    results = load_results(folder)
    assert set(results.tables) == {path.name for path in folder.iterdir()} - {"manifest.json"}
    assert results.estimates.equals(pd.read_parquet(folder / "estimates.parquet"))
    assert "6 of 6 fits converged" in write_report(folder).read_text(encoding="utf-8")


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_fit_draws_and_still_serves_as_an_operating_model(sample, tmp_path):
    folder = shutil.copytree(sample / "fit", tmp_path / "fit")
    assert "23,520" in write_report(folder).read_text(encoding="utf-8")
    saved = pd.read_csv(folder / "timeseries.csv")
    assert_allclose(load_stock(folder / "stock").history().ssb, saved.ssb, rtol=1e-9)
    simulator = load_study(folder / "study.toml").jobs(1)[0].arguments[0].simulator
    assert simulator.alternatives[1].shape == (10, 30, 1)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("advice", "overfishing"),
        ("decisions", "Risk is"),
        ("loop", "a year, at a risk"),
        ("closure", "power"),
    ],
)
def test_other_kinds_of_results_load_and_are_summarised(sample, kind, words):
    results = load_results(sample / kind)
    assert {*results.tables, "manifest.json"} == {path.name for path in (sample / kind).iterdir()}
    assert words in findings_of(results)[0]


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_closed_loop_study_resolves_to_the_settings_that_it_had(sample):
    settings = load_results(sample / "loop").manifest["settings"]
    assert holds(load_study(sample / "loop.toml").scenarios, settings)
