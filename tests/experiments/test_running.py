"""A small study from end to end, with invariants 1 and 2."""

import errno
import html
import json
import os
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

from experiments import load_results, run_study, write_report
from experiments.cli import app
from experiments.commands.speed import _difference, set_up_seconds, speed_table
from experiments.launching import chosen_study, findings_of
from experiments.running import workers
from experiments.running.jobs import Job
from experiments.running.manifest import claimed
from experiments.running.workers import WorkerError, local
from experiments.storage import chunk_files
from experiments.storage.results import load_for_report
from operating_models import InputError, InstantaneousModel, maximum_yield
from tests.support import plain
from tests.support.comparing import assert_same_tables
from tests.support.folders import edit, write_study
from tests.support.stocks import simple_fishing, simple_model, simple_stock

IGNORED = "=ignored $1$"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def command(study):
    return CliRunner().invoke(
        app, ["run", str(study), "--out", str(study.parent / "out"), "--workers", "1"]
    )


@pytest.fixture(scope="module")
def folder(study, command):
    assert command.exit_code == 0, command.output
    return study.parent / "out"


@pytest.fixture(scope="module")
def results(folder):
    return load_results(folder)


def test_the_summary_follows_from_the_estimates(folder, results):
    estimates = pd.read_parquet(folder / "estimates.parquet")
    assert (estimates.groupby(["scenario", "quantity"]).size() == 12).all()
    assert set(estimates.quantity) >= {
        *("R0", "CR", "Md0", "ssb_unfished", "ssb_final", "ssb_projected"),
        *("depletion", "f_final", "msy", "bmsy_at_0.5"),
    }
    errors = estimates.eval("estimate / `true` - 1").groupby(
        [estimates.scenario, estimates.quantity]
    )
    summary = results.summary.set_index(["scenario", "quantity"]).sort_index()
    assert_allclose(summary.median_relative_error, errors.median())
    assert (summary[["n", "n_converged"]] == 12).all(axis=None)
    assert summary.median_relative_error[IGNORED, "R0"] < -0.3


def test_true_values_equal_a_plain_loop(study):
    changes = {
        "truth.recruitment.sd": 0,
        "projection.catch_multiplier": 0,
        "projection.bycatch_multiplier": 2,
    }
    results = run_study(study, only=IGNORED, replicates=1, overrides=changes, workers=1)
    true = results.estimates.set_index("quantity")["true"]
    fishing = np.vstack([simple_fishing(), np.tile([0, 0.4], (10, 1))])
    ssb = plain.run(simple_stock(), simple_model(0.03), fishing)["ssb"]
    names = ["ssb_unfished", "ssb_final", "ssb_projected", "depletion", "f_final"]
    assert_allclose(true[names], [ssb[0], ssb[19], ssb[29], ssb[19] / ssb[0], 0.15], rtol=1e-8)
    series = results.trajectories.query("series == 'ssb' and source == 'true'")
    assert_allclose(series["median"], ssb, rtol=1e-8)
    assert series.year.tolist() == list(range(1991, 2021))


def test_each_fit_is_judged_by_its_own_reference_points(results):
    rows = results.estimates[results.estimates.scenario == IGNORED]
    true, found = (
        rows.pivot(index="replicate", columns="quantity", values=v) for v in ("true", "estimate")
    )
    model = InstantaneousModel(found.R0[0], found.CR[0], density_dependence={0: 0})
    best = maximum_yield(simple_stock(), model, [0, 0.5])
    assert_allclose(found.loc[0, ["bmsy", "bmsy_at_0.5"]], best.bmsy)

    really, believed = (side.ssb_final < side["bmsy_at_0.5"] for side in (true, found))
    status = results.status.set_index(["scenario", "measure", "bycatch_f", "year"]).sort_index()
    assert_allclose(
        status.loc[(IGNORED, "overfished", 0.5, 2010), ["true_share", "missed", "false_alarm"]],
        [really.mean(), (really & ~believed).mean(), (~really & believed).mean()],
    )


def test_chunks_totals_and_other_scenarios_change_nothing(study, results, compilations):
    again = run_study(study, only="right", replicates=7, chunk_size=3, workers=1).estimates
    assert_frame_equal(again, results.estimates[: len(again)], check_exact=True)
    assert compilations == []


def test_failed_fits_keep_their_rows_and_are_counted(study, tmp_path):
    # A huge error overflows some of the observations.
    changes = {
        "observation.indices.eggs.sd": 330,
        "scenarios.right.observation.indices.young.sd": 1e6,
    }
    results = run_study(study, tmp_path, overrides=changes, workers=1)
    summary = results.summary.query("quantity == 'ssb_final'").set_index("scenario")
    assert summary.n.tolist() == [12, 12]
    assert summary.n_converged["right"] == 0 < summary.n_converged[IGNORED] < 12
    failed = results.estimates.query("status != 'converged'")
    assert set(failed.status) == {"not_finite"}
    assert failed.estimate.isna().all()
    assert failed["true"].notna().all()
    assert "did not converge are left out" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_report_opens_with_the_computed_finding(folder, results, command):
    page = (folder / "report.html").read_text(encoding="utf-8")
    error = results.summary.set_index(["scenario", "quantity"]).median_relative_error
    error = error[IGNORED, "ssb_projected"]
    finding = f"{abs(error):.0%} too {'high' if error > 0 else 'low'} in {IGNORED}"
    assert finding in html.unescape(page[: page.index("<h2>")])
    assert finding in command.stdout
    assert "24/24 done" in command.stderr
    assert page.count('src="data:image/png') == len(list(folder.glob("figures/*.png"))) == 7
    assert "://" not in page


def test_users_text_stays_text(folder, results):
    assert "Small &lt;b&gt;study&lt;/b&gt;" in (folder / "report.html").read_text(encoding="utf-8")
    assert set(pd.read_csv(folder / "summary.csv").scenario) == {"right", f"'{IGNORED}"}
    assert set(results.summary.scenario) == {"right", IGNORED}


def test_the_manifest_records_the_run(folder):
    manifest = json.loads((folder / "manifest.json").read_text(encoding="utf-8"))
    assert (manifest["format_version"], manifest["seed"], manifest["device"]) == (1, 1, "cpu")
    assert manifest["settings"]["right"]["estimator"]["catch_sd"] == 0.02
    assert sorted(manifest["input_hashes"]) == [
        "fish/at_age.csv",
        "fish/catch.csv",
        "fish/stock.toml",
    ]
    assert manifest["versions"]["numpy"] == np.__version__


def test_a_report_is_redrawn_from_the_folder_alone(folder, tmp_path):
    copy = shutil.copytree(
        folder, tmp_path / "moved", ignore=shutil.ignore_patterns("*.html", "*.png")
    )
    assert write_report(copy).read_bytes() == (folder / "report.html").read_bytes()
    (copy / "fits.parquet").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"fits\.parquet: is missing or damaged"):
        write_report(copy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 2}, "seed: was 1, now 2"),
        ({"replicates": 3}, "replicates: was 12, now 3"),
        ({"only": "right"}, "is not in this run"),
        ({"overrides": {"projection.years": 3}}, "projection.years: was 10, now 3"),
    ],
)
def test_other_results_are_not_overwritten(study, folder, options, message):
    with pytest.raises(InputError, match=message):
        run_study(study, folder, **options)


def test_changed_data_and_strangers_files_are_not_overwritten(folder, tmp_path):
    study = write_study(tmp_path / "other")
    edit(study.parent / "fish" / "at_age.csv", "3.5", "3.6")
    with pytest.raises(InputError, match=r"at_age\.csv: has changed"):
        run_study(study, folder)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match=r"holds summary\.csv from elsewhere"):
        run_study(study, tmp_path)


@pytest.fixture
def computed(monkeypatch):
    """The replicates of each job that runs."""
    seen, real = [], workers._on

    def watched(device, job):
        seen.append(job.replicates)
        return real(device, job)

    monkeypatch.setattr(workers, "_on", watched)
    monkeypatch.setattr("experiments.reports.page.write_page", lambda *_: None)
    return seen


def test_a_run_resumes_from_whole_chunks_and_computes_only_the_rest(
    study, results, tmp_path, computed
):
    run_study(study, tmp_path, replicates=7, chunk_size=3, workers=1)
    cut, flipped = sorted((tmp_path / "chunks").glob("*-3-6.zip"))
    cut.write_bytes(cut.read_bytes()[:-40])
    flipped.write_bytes(flipped.read_bytes().replace(b"NUMPY", b"NUMPX", 1))
    computed.clear()
    with pytest.warns(UserWarning, match="2 saved chunks are damaged"):
        run_study(study, tmp_path, workers=1)
    assert computed == [range(3, 6), range(7, 12)] * 2
    assert_same_tables(load_results(tmp_path), results)
    computed.clear()
    kept = run_study(study, tmp_path, workers=1, overrides={"report.series": ["ssb"]})
    assert computed == []
    last = kept.series.query("year == 2010").ssb_estimate
    assert last.tolist() == results.estimates.query("quantity == 'ssb_final'").estimate.tolist()


def test_chunks_from_other_code_are_not_used(study, folder, tmp_path, computed, monkeypatch):
    shutil.copytree(folder, tmp_path / "out")
    monkeypatch.setattr("experiments.running.runner.code_of", lambda device: "0" * 12)
    with pytest.warns(UserWarning, match="from other versions"):
        run_study(study, tmp_path / "out", workers=1)
    assert computed == [range(12)] * 2


def test_a_full_disk_is_named_and_keeps_the_finished_chunks(study, results, tmp_path, computed):
    def pack_until_full(output, file):
        chunk_files.pack(output, file)
        if len(computed) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("experiments.running.chunk_store.pack", pack_until_full)
        with pytest.raises(InputError, match="cannot be written: No space left"):
            run_study(study, tmp_path, replicates=900, chunk_size=6, workers=1)
    assert len([*(tmp_path / "chunks").iterdir()]) == 3  # two chunks, and their settings
    with pytest.raises(InputError, match="seed: was 1, now 2"):
        run_study(study, tmp_path, seed=2)
    run_study(study, tmp_path, workers=1)
    assert computed[3:] == [range(6, 12)] * 2
    assert_same_tables(load_results(tmp_path), results)


def test_two_runs_cannot_write_to_one_folder(study, folder):
    with (
        claimed(folder, load_results(folder).manifest),
        pytest.raises(InputError, match="another run"),
    ):
        run_study(study, folder, workers=1)


def test_a_file_system_without_locks_gives_the_same_results(study, results, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr("experiments.reports.page.write_page", lambda *_: None)
    with pytest.warns(UserWarning, match="cannot be locked"):
        run_study(study, tmp_path, workers=1)
    assert_same_tables(load_results(tmp_path), results)


def test_a_run_stops_at_the_monte_carlo_error_asked_for(study, tmp_path, computed):
    options = {"only": "right", "replicates": 5000, "workers": 1}
    first = run_study(study, **options | {"replicates": 64}).summary.set_index("quantity")
    wanted = 0.8 * first.mc_se[["ssb_final", "depletion", "msy"]].max()
    found = run_study(study, tmp_path, mc_se=wanted, **options)
    errors = found.summary.set_index("quantity").loc[["ssb_final", "depletion", "msy"]]
    assert (errors.mc_se <= wanted).all()
    assert (
        64 < found.manifest["replicates"] == errors.n.iloc[0] == sum(map(len, computed[1:])) < 1000
    )
    assert_same_tables(run_study(study, tmp_path, mc_se=wanted, **options), found)


def test_the_report_of_a_large_run_draws_its_first_replicates(folder, monkeypatch):
    monkeypatch.setattr("experiments.storage.results._MOST_SHOWN", 10)
    monkeypatch.setattr("experiments.storage.results._LEAST_SHOWN", 1)
    shown, whole = load_for_report(folder), load_results(folder)
    assert_frame_equal(
        shown.estimates, whole.estimates.query("replicate < 5").reset_index(drop=True)
    )
    assert findings_of(shown) == findings_of(whole)


def test_a_chunk_cannot_name_anything_but_this_project_s_records(tmp_path):
    with zipfile.ZipFile(tmp_path / "chunk.zip", "w") as archive:
        archive.writestr("outline.json", '["record", "pathlib", "Path", ["dict"]]')
    with pytest.raises(ValueError, match="not part of jaxmse"):
        chunk_files.unpack(tmp_path / "chunk.zip")


def test_workers_are_other_processes_and_a_lost_one_is_reported():
    outputs = []
    with pytest.raises(WorkerError, match="fewer workers"), local(2, "cpu") as run:  # noqa: PT012
        outputs += [output for _, output in run([Job(os.getpid, (), 1)] * 5)]
        list(run([Job(os._exit, (9,), 1)]))
    assert len(outputs) == 5
    assert os.getpid() not in outputs


@pytest.mark.optimised
def test_intervals_and_catch_conditioning(study, tmp_path):
    changes = {
        "estimator.standard_errors": True,
        "truth.condition_on": "catch",
        "truth.unfished_recruits": 60,
        "truth.allow_collapse": True,
        "observation.draws_per_history": 2,
    }
    results = run_study(study, tmp_path, overrides=changes, workers=1)
    rows = results.estimates.query("scenario == 'right' and quantity == 'ssb_final' and se > 0")
    assert rows["true"].min() < 1e-8  # of a stock that has collapsed
    assert_allclose(rows.estimate, rows["true"], rtol=0.25)
    assert_allclose(rows.lower * rows.upper, rows.estimate**2)
    # The error that estimated sds pass on is counted twice, which widens by up to a root of 2.
    widening = np.log(rows.upper / rows.lower) / (2 * 1.959964 * rows.se / rows.estimate)
    assert widening.between(1, np.sqrt(2)).all()
    summary = results.summary.set_index(["scenario", "quantity"])
    covered = rows["true"].between(rows.lower, rows.upper)
    assert len(rows) == summary.n_intervals["right", "ssb_final"] == 12
    assert (results.fits.query("scenario == 'right'").status == "converged").all()
    assert_allclose(summary.coverage["right", "ssb_final"], covered.mean())
    assert summary.n_intervals[IGNORED, "Md0"] == 0
    assert (results.fits.query("scenario == @IGNORED").catch_shortfall > 0).all()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "could not supply the recorded catches" in page


def test_a_sweep_crosses_its_settings_and_maps_where_md_can_be_estimated(study, tmp_path):
    text = study.read_text().partition("[scenarios")[0] + (
        '[report]\nquantities = ["Md0"]\n[sweep]\n'
        '"truth.density_dependence.0" = [0, 0.02]\nobservation.indices.young.sd = [0.05, 0.5]\n'
    )
    path = study.with_name("sweep.toml")
    path.write_text(text)
    results = run_study(path, tmp_path, workers=1)
    swept = {
        name: (
            each["truth"]["density_dependence"]["0"],
            each["observation"]["indices"]["young"]["sd"],
        )
        for name, each in results.manifest["settings"].items()
    }
    assert swept == {
        "0/0.05": (0, 0.05),
        "0/0.5": (0, 0.5),
        "0.02/0.05": (0.02, 0.05),
        "0.02/0.5": (0.02, 0.5),
    }
    assert (tmp_path / "figures" / "estimable-Md0.png").exists()
    with pytest.raises(
        InputError, match=r"scenario [0-9./]*: truth\.recruitment\.sdd: unknown key"
    ):
        run_study(path, overrides={"sweep.truth.recruitment.sdd": [1]})


def test_speed_is_timed_on_each_device_and_their_results_are_compared(tmp_path):
    study = chosen_study(write_study(tmp_path), 3, None, "right", None)
    assert set_up_seconds(study) > 0
    table = speed_table(study, ["cpu", "cpu"])
    assert_allclose(table["replicates a second"] * table["second run (s)"], 3)
    assert table.difference.tolist() == [0, 0]
    other = {"summary.csv": pd.DataFrame({"x": [1.0, -3.0]})}
    assert _difference({"summary.csv": pd.DataFrame({"x": [1.0, -4.0]})}, other) == 0.25
