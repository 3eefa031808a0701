"""A stored folder outlives new keys and defaults, and nothing of the user's in it is lost."""

import json
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import pandas as pd
import pytest

from experiments import import_stock, init_study, load_results, write_report
from experiments.commands.fit.export import save_export
from experiments.loading import load_study
from experiments.running.environment import _remove_cut_entries
from experiments.running.manifest import claimed, describe
from experiments.running.resuming import with_saved_settings
from experiments.storage.files import write_files
from experiments.storage.results import Results, save_results
from operating_models import InputError
from tests.support.folders import edit, write_study, write_tutorial

RELEASED = Path(__file__).parents[1] / "formats/1"


def saved(study, folder, change=lambda settings: None, is_first_release=True):
    """A folder of the study's, from a release in which each scenario resolved otherwise."""
    manifest = json.loads(json.dumps(describe(study, "cpu"))) | {"tables": {}}
    manifest["versions"]["source"] = "earlier"
    if is_first_release:
        del manifest["stated"], manifest["versions"]["source"]
    for settings in manifest["settings"].values():
        change(settings)
    folder.mkdir(exist_ok=True)
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


def resumed(study, folder):
    study = with_saved_settings(study, folder)
    with claimed(folder, describe(study, "cpu")):
        return study


@pytest.fixture
def path(tmp_path):
    return write_study(tmp_path / "study")


def test_keys_that_a_later_release_added_are_no_obstacle(path, tmp_path, recwarn):
    def older(settings):
        del settings["estimator"]["discards"], settings["estimator"]["first_f"]
        del settings["truth"]["recruitment"]["bias_correction"], settings["projection"]

    edit(path, "[projection]\nyears = 10", "")
    folder = saved(load_study(path), tmp_path / "out", older)
    resumed(load_study(path), folder)
    resumed(load_study(path, {"truth.recruitment.bias_correction": True}), folder)
    assert not recwarn
    with pytest.raises(InputError, match="bias_correction: was not given, now False"):
        resumed(load_study(path, {"truth.recruitment.bias_correction": False}), folder)


def test_a_default_that_has_changed_keeps_the_folder_s_value_from_then_on(path, tmp_path):
    def older(settings):
        settings["estimator"] |= {"catch_sd": 0.07, "max_fishing_mortality": 3.0}
        if settings["truth"]["density_dependence"]["0"] == 0.03:
            settings["estimator"]["index_variance"] = "separate"

    folder = saved(load_study(path), tmp_path / "out", older)
    expected = json.loads((folder / "manifest.json").read_text())["settings"]
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"keeps the settings .* estimator\.catch_sd = 0\.07"):
            study = resumed(load_study(path), folder)
        assert json.loads(json.dumps(study.scenarios)) == expected
        assert {job.arguments[0].estimator.catch_sd.item() for job in study.jobs(64)} == {0.07}
        assert "keeps the settings" in study.cautions[-1]
        (folder / "manifest.json").write_text(json.dumps(describe(study, "cpu") | {"tables": {}}))
    for key, value in (("estimator.catch_sd", 0.02), ("estimator.recruitment.sd", 0.5)):
        with pytest.raises(InputError, match=f"{key}: was"):
            resumed(load_study(path, {key: value}), folder)


@pytest.mark.parametrize("is_first_release", [False, True])
def test_a_series_that_the_user_adds_or_deletes_is_refused(path, tmp_path, is_first_release):
    folder = saved(load_study(path), tmp_path / "out", is_first_release=is_first_release)
    with pytest.raises(InputError, match=r"ages\.eggs: was not given"):
        resumed(load_study(path, {"observation.ages.eggs": {"variance": 0.1}}), folder)
    edit(path, "eggs = { sd = 0.15 }", "")
    with pytest.raises(InputError, match=r"indices\.eggs: was .*, now not given"):
        resumed(load_study(path), folder)


def test_an_option_that_the_user_no_longer_gives_is_refused(path, tmp_path):
    study = load_study(path, {"estimator.catch_sd": 0.07})
    folder = saved(study, tmp_path / "out", is_first_release=False)
    with pytest.raises(InputError, match=r"catch_sd: was 0\.07"):
        resumed(load_study(path), folder)


def test_a_released_loop_keeps_the_method_that_its_manifest_does_not_record(tmp_path):
    shutil.copytree(RELEASED / "fit/stock", tmp_path / "stock")
    (path := tmp_path / "loop.toml").write_text(
        'format_version = 1\nkind = "closed-loop"\nstock = "stock"\ntruth.model = "conditioned"\n'
        'procedures.usual = { estimator = "fit", rule.name = "constant-f" }\n[estimators.fit]\n'
        'model = "density-dependent"\ndensity_dependence.1 = {}\nrecruitment.sd = 0.5\n'
    )
    folder = saved(load_study(path), tmp_path / "out")
    with pytest.warns(UserWarning, match=r'estimators\.fit\.method = "mode"'):
        study = resumed(load_study(path), folder)
    assert study.scenarios["study"]["estimators"]["fit"]["method"] == "mode"
    resumed(load_study(path, {"estimator.method": "mode"}), folder)
    with pytest.raises(InputError, match="method: was 'mode', now 'laplace'"):
        resumed(load_study(path, {"estimator.method": "laplace"}), folder)


@pytest.mark.filterwarnings("ignore:This run keeps")
@pytest.mark.parametrize(("file", "results"), [("study.toml", "results"), ("loop.toml", "loop")])
def test_the_released_samples_can_be_run_again_in_their_folders(tmp_path, file, results):
    folder = shutil.copytree(RELEASED / results, tmp_path / "out")
    replicates = load_results(folder).manifest["replicates"]
    assert resumed(load_study(RELEASED / file, {"replicates": replicates}), folder)


def test_no_link_leads_a_report_to_a_file_elsewhere(tmp_path):
    folder, mine = shutil.copytree(RELEASED / "closure", tmp_path / "out"), tmp_path / "mine"
    write_files({"thesis.txt": "mine"}, mine)
    for name in (".report.html.partial", "report.html"):
        (folder / name).symlink_to(mine / "thesis.txt")
    (folder / "figures").symlink_to(mine)
    with pytest.raises(InputError, match="figures: is a link"):
        write_report(folder)
    (folder / "figures").unlink()
    assert "<html" in write_report(folder).read_text("utf-8")
    assert [path.read_text() for path in mine.iterdir()] == ["mine"]


def test_a_stranger_of_a_table_s_name_is_kept_and_a_read_only_file_is_refused(tmp_path):
    def save(**tables):
        tables = {f"{name}.csv": pd.DataFrame({"x": [value]}) for name, value in tables.items()}
        save_results(
            Results({"format_version": 1, "kind": "any", "settings": {}}, tables), tmp_path
        )

    save(summary=1)
    (tmp_path / "contrasts.csv").write_text("mine")
    with pytest.warns(UserWarning, match="contrasts.csv: not of the results"):
        save(summary=2, contrasts=2)
    assert [path.read_text() for path in (tmp_path / "earlier").iterdir()] == ["mine"]
    (tmp_path / "summary.csv").chmod(0o444)
    with pytest.raises(InputError, match=r"summary\.csv: cannot be written: it is read-only"):
        save(contrasts=3, summary=3)
    assert load_results(tmp_path).contrasts.x[0] == 2


def test_copies_and_imports_change_no_file_and_finish_after_a_stop(tmp_path):
    (tmp_path / "linked").mkdir()
    for name in ("study.toml", "catch.csv"):
        (tmp_path / "linked" / name).symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match=r"study\.toml: already exists"):
        init_study("mismatch", tmp_path / "linked")
    with pytest.raises(InputError, match=r"catch\.csv: already exists"):
        import_stock("red-snapper", tmp_path / "linked")
    assert not (tmp_path / "elsewhere").exists()
    init_study("mismatch", tmp_path / "copy").unlink()
    assert init_study("mismatch", tmp_path / "copy").is_file()


def test_a_stopped_export_is_finished_and_a_user_s_study_stays(tmp_path):
    files = {"stock/catch.csv": "1", "stock/stock.toml": "2", "study.toml": "3", "mse.toml": "4"}
    write_files({"stock/catch.csv": "1", "study.toml": "mine"}, tmp_path)
    with pytest.warns(UserWarning, match="this fit's is fit-study.toml"):
        save_export(files, {}, tmp_path)
    found = {name: (tmp_path / name).read_text() for name in (*files, "fit-study.toml")}
    assert found == files | {"study.toml": "mine", "fit-study.toml": "3"}


def test_compiled_code_that_a_full_disk_cut_short_is_dropped(tmp_path):
    code = zlib.compress(bytes(range(200)))
    write_files({"whole-cache": code, "whole-atime": "2", "unread-cache": code[:50]}, tmp_path)
    write_files({"read-cache": code[:50], "read-atime": "2"}, tmp_path)
    _remove_cut_entries(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*-cache")) == ["whole-cache"]


@pytest.mark.slow
def test_a_fit_that_runs_out_of_room_says_so_and_the_same_command_finishes_it(tmp_path):
    resource = pytest.importorskip("resource")
    command = [sys.executable, "-m", "jaxmse", "fit", write_tutorial(tmp_path / "cod")]
    command += ["--out", tmp_path / "out"]
    limited = (
        f"import os, resource, sys; resource.setrlimit({resource.RLIMIT_FSIZE}, (30_000,) * 2)"
    )
    limited += "; os.environ['JAXMSE_CACHE'] = 'off'; os.execv(sys.argv[1], sys.argv[1:])"
    run = subprocess.run([sys.executable, "-c", limited, *command], capture_output=True, text=True)
    assert run.returncode == 2
    assert "cannot be written: File too large" in run.stderr
    assert "Traceback" not in run.stderr
    assert subprocess.run(command, capture_output=True).returncode == 0
    assert load_results(tmp_path / "out").fits.status[0] == "converged"
    assert [path.name for path in (tmp_path / "out").glob(".*")] in ([], [".lock"])
    assert not (tmp_path / "out/earlier").exists()
