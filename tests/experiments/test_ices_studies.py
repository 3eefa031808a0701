"""A study on another program's tables: its grid, periods, refusals, export and reference points."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from experiments import export_slick, import_stock, load_results, run_study
from experiments.cli import app
from experiments.loading import load_study
from operating_models import InputError
from tests.support.assessed import AGES, DATA, DRAWS, F_AT_AGE, NUMBERS, YEARS
from tests.support.comparing import assert_same_tables

STUDY = """
format_version = 1
kind = "closed-loop"
replicates = 40
stock = "./stock"
first_year = 2020
years = 8
truth.model = "conditioned"
truth.at_age = { numbers = "draws.csv:numbers", f = "draws.csv:f" }
truth.fitted_curve.name = "segmented"
estimators.shortcut = { model = "shortcut", sd = 0.2 }
performance.periods = { early = [2021, 2023], late = [2024, 2027] }

[loop]
blim = 400
resample = { biology = [2015, 2019], recruitment = [2001, 2020] }

[procedures."=<b>rule"]
estimator = "shortcut"
management_lag = 1
rule.name = "ices"
grid.values = { ftarget = { first = 0.2, last = 1.4, step = 0.3 }, btrigger = [400, 700] }
grid.period = "late"
"""
RULE = 'procedures."=<b>rule".'
_LEANEST = int(np.argmin(np.convolve(NUMBERS[0, 1:, 0], np.ones(3), "valid")))
POOR_YEARS = [YEARS[_LEANEST + 1], YEARS[_LEANEST + 3]]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ices")
    import_stock(DATA, folder / "stock")
    rows = pd.MultiIndex.from_product([range(DRAWS), YEARS, AGES], names=["draw", "year", "age"])
    pd.DataFrame({"numbers": NUMBERS.ravel(), "f": F_AT_AGE.ravel()}, rows).to_csv(
        folder / "draws.csv"
    )
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def out(study):
    run_study(study, study.parent / "out", workers=1)
    return study.parent / "out"


def test_the_procedure_then_runs_with_the_best_cell_of_its_grid(out):
    results = load_results(out)
    best, late = results.grid[results.grid.is_best].iloc[0], results.periods.iloc[1]
    assert len(results.grid) == 10
    assert best.catch_median == results.grid.catch_median[results.grid.risk3 <= 0.05].max()
    assert_allclose([late.catch_median, late.risk3], [best.catch_median, best.risk3], 1e-6)
    assert_allclose(results.trajectories.query("year == 2020").recruits[:4], NUMBERS[:, -1, 0])
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "below Blim" in page
    assert "<b>rule" not in page


def test_a_grid_goes_on_from_the_chunks_that_were_saved(study, out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out")
    files = {path: path.stat().st_mtime_ns for path in sorted((copy / "chunks").glob("*.zip"))}
    files.popitem()[0].unlink()
    run_study(study, copy, workers=1)
    assert files == {path: path.stat().st_mtime_ns for path in files}
    assert_same_tables(load_results(copy), load_results(out))


def test_more_replicates_that_change_the_best_cell_reuse_no_results_of_the_old(
    study, out, tmp_path
):
    few, many = run_study(study, tmp_path, replicates=1, workers=1), load_results(out)
    assert few.grid.is_best.idxmax() != many.grid.is_best.idxmax()
    run_study(study, tmp_path, workers=1)
    assert_same_tables(load_results(tmp_path), many)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({RULE + "grid.values.btrigger": [500, 300]}, "btrigger, 300, is below blim, 400"),
        ({RULE + "grid.values.trigger": [1]}, "Did you mean 'btrigger'"),
        ({RULE + "grid.values.ftarget.step": 0.5}, "steps must lead"),
        ({RULE + "grid.period": "later"}, "Did you mean 'late'"),
        ({RULE + "grid.screen": "shortcut"}, "for a procedure that fits an assessment"),
        ({"loop.mean_f_ages": [2, 7]}, "mean_f_ages must be .* within 1-5"),
        ({"performance.periods.late": [2024, 2030]}, "periods.late: 2024-2030 must lie within"),
        ({"loop.resample.biology": [2015, 2020]}, "resampled biology: years 2015-2020"),
        ({"truth.fitted_curve.years": [1991, 2020]}, "years of recruitment 1991-2020"),
        ({"truth.fitted_curve": False}, "needs a fitted_curve"),
        (
            {"operating_models.real.loop.recorded_data": True, "estimators.own.model": "vpa"},
            "recorded_data: set it in the shared",
        ),
        ({'procedures."".rule.name': "last-catch"}, "cannot be a name"),
        ({'operating_models." ".weight': 1}, "cannot be a name"),
        ({"performance.periods.long": [2024, 2027], "performance.long_years": 2}, "Give only one"),
        ({RULE + "grid.values.ftarget.step": 1e-9}, "limit of 20,000 cells"),
        ({"replicates": 10**9}, "limit on replicates is 1,000,000"),
        ({"replicates": 10**6, "years": 500}, "limit on operating models times"),
        ({"first_year": 2030}, "first_year: must be from"),
        ({"estimators.own.model": "as-fitted"}, "needs the `stock` folder of a fit"),
    ],
)
def test_the_impossible_is_refused_by_name(study, changes, words):
    with pytest.raises(InputError, match=words):
        load_study(study, changes)


def test_the_script_for_slick_puts_each_value_in_its_place(out):
    folder, paths = export_slick(out), load_results(out).trajectories
    assert_allclose(pd.read_csv(folder / "series.csv")[["f", "mean_f"]], paths[["f", "mean_f"]])
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    # Slick's classes are stood in for by lists.
    (folder / "check.R").write_text(
        "library <- function(...) NULL\n"
        "for (name in c('Slick', 'MPs', 'OMs', 'Quilt', 'Tradeoff', 'Kobe', 'Timeseries',\n"
        "  'Title', 'Code', 'Label', 'Description', 'Factors', 'Design', 'Time', 'TimeNow',\n"
        "  'Preset'))\n"
        "local({\n"
        "  key <- name; assign(key, list, globalenv())\n"
        "  assign(paste0(key, '<-'), function(x, value) { x[[key]] <- value; x }, globalenv()) })\n"
        "source('make_slick.R')\n"
        "stopifnot(slick$MPs$Label == '=<b>rule', slick$Timeseries$TimeNow == 2019)\n"
        "cat(dim(slick$Timeseries$Value), slick$Timeseries$Value[7, 1, 1, 4, 6])\n"
    )
    said = subprocess.run(
        ["Rscript", "check.R"], cwd=folder, capture_output=True, text=True, check=True
    )
    caught = paths.query("replicate == 6 and year == 2024").catch.item()
    assert_allclose(np.array(said.stdout.split(), float), [40, 1, 1, 4, 9, caught], 1e-5)


def test_an_export_keeps_an_edited_script_and_follows_no_link(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out", ignore=shutil.ignore_patterns("slick"))
    script, outside = export_slick(copy) / "make_slick.R", tmp_path / "mine"
    ours = script.read_text()
    script.write_text("# mine")
    with pytest.warns(UserWarning, match="has been edited"):
        export_slick(copy)
    assert script.read_text() == "# mine"
    assert [path.read_text() for path in script.parent.glob("make_slick-*.R")] == [ours]
    outside.write_text("kept")
    for name in ("make_slick.R", ".series.csv.partial", "study.csv"):
        (link := script.with_name(name)).unlink(missing_ok=True)
        link.symlink_to(outside)
        with pytest.raises(InputError, match="is a link"):
            export_slick(copy)
        link.unlink()
    assert outside.read_text() == "kept"
    script.with_name("manifest.json").unlink()
    with pytest.raises(InputError, match="is from elsewhere"):
        export_slick(copy)


def test_an_export_to_a_read_only_folder_says_so(out, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "mkdir", refuse)  # a folder's own mode would not stop root
    with pytest.raises(InputError, match="slick: cannot be written: Permission denied"):
        export_slick(out)


@pytest.mark.slow
def test_a_poorer_future_is_judged_by_the_shared_benchmarks_unless_it_asks(study, tmp_path):
    poor = {"loop": {"resample": {"recruitment": POOR_YEARS}}}
    models = {
        "usual": {"weight": 3},
        "poor": poor,
        "own": poor | {"own_benchmarks": True, "weight": 0},
    }
    changes = {"operating_models": models, RULE + "grid": False}
    changes |= {RULE + "rule.ftarget": 0.5, RULE + "rule.btrigger": 400}
    results = run_study(study, tmp_path, overrides=changes, workers=1)
    levels = results.benchmarks.pivot(index="operating_model", columns="benchmark", values="median")
    assert_allclose(levels.loc["poor"], levels.loc["usual"])
    assert levels.unfished_ssb["own"] < 0.9 * levels.unfished_ssb["usual"]
    paths = results.trajectories.set_index("operating_model")
    assert_allclose(paths.ssb["poor"], paths.ssb["own"])

    folder = export_slick(tmp_path)
    roles = pd.read_csv(folder / "operating_models.csv").set_index("operating_model").role
    assert roles.tolist() == ["member", "member", "robustness trial", "reference set"]
    series = pd.read_csv(folder / "series.csv").query("operating_model == 'reference set'")
    expected = np.append(paths.ssb["usual"][: 30 * 8], paths.ssb["poor"][30 * 8 :])
    assert_allclose(series.ssb, expected)


def test_reference_points_of_imported_tables(study, tmp_path, monkeypatch):
    monkeypatch.chdir(study.parent)
    words = ["reference-points", "stock", "--out", str(tmp_path), "--blim", "400"]
    for setting in ("at_age.numbers=draws.csv:numbers", "at_age.f=draws.csv:f", "replicates=64"):
        words += ["--set", setting]
    refused = CliRunner().invoke(app, [*words, "--btrigger", "300"])
    assert (refused.exit_code, "is below blim" in refused.output) == (2, True)
    assert CliRunner().invoke(app, words).exit_code == 0
    results = load_results(tmp_path)
    f, ssb = (
        results.reference_points.set_index("point").f,
        results.biomass_points.set_index("point").ssb,
    )
    assert f.Fmsy_lower < f.Fmsy < f.Fmsy_upper
    assert f.Fp05 < f.Flim
    assert_allclose(ssb.Btrigger, 400 * np.exp(1.645 * np.log(NUMBERS[:, -1, 0]).std()))
    rule = results.curves[results.curves.case == "advice rule"]
    assert_allclose(np.interp(f.Fp05, rule.f, rule.risk), 0.05)
