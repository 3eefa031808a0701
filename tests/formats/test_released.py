"""Files saved by each released format version still open whole."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from experiments import load_results, write_report
from experiments.studies.loading import load_study, locate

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
