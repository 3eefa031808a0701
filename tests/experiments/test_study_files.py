"""Reading study files, and invariant 9: a bad setting is refused before anything compiles."""

import subprocess
import sys

import pytest
from typer.testing import CliRunner

from experiments import bundled_studies, init_study
from experiments.cli import app
from experiments.loading import load_study, locate
from operating_models import InputError
from tests.support.folders import edit, write_study


def jaxmse(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--set truth.recruitment.sdd=1", "truth.recruitment.sdd: unknown key. Did you mean 'sd'?"),
        ("--set truth.recruitment.sd=-1", "truth.recruitment.sd: should be greater than or equal"),
        ("--set truth.recruitment.sd=nan", "truth.recruitment.sd: should be a finite number"),
        ("--set truth.recruitment.sd=high", "sd: should be a valid number, but is 'high'"),
        ("--set truth.recruitment=3", "truth.recruitment: should be a table"),
        ("--set truth.model=conventionel", "Did you mean 'conventional'?"),
        ("--set truth.model=conventional", "truth.density_dependence: the conventional model has"),
        ("--set truth.density_dependence.x=1", "truth.density_dependence.x: must be an age"),
        ("--set truth.density_dependence.15=1", "density_dependence at age 15: it can act at"),
        ("--set observation.indices.lrval.sd=1", "unknown survey 'lrval'. Did you mean 'larval'?"),
        ("--set observation.ages.shrimp.last_year=2050", "must lie within 1872-2003"),
        ("--set estimator.unfished_recruits={lower=9,upper=1}", "lower must not be above upper"),
        ("--set estimator.compensation_ratio.prior.mean=3", "give median for a lognormal prior"),
        ("--set estimator.optimiser=newton", "estimator.optimiser: should be"),
        ("--set reference_points.bycatch_f=[0,0]", "bycatch_f: gives a value twice"),
        ("--set stock=red-snaper", "Did you mean 'red-snapper'?"),
        ("--set kind=other", "unknown kind 'other'"),
        ("--set replicats=5", "replicats: unknown key"),
        ("--set scenarios.C1=3", "scenarios.C1: should be a named table"),
        ("--set nonsense", "must be KEY=VALUE"),
        ("--set a..b=1", "is not a key"),
        ("--only C2-strong --set truth.density_dependence.0=1", "would change nothing"),
        ("--only C4 --set truth.density_dependence.0=1", "would change nothing"),
        ("--set scenarios.C11.projection.years=3", "Did you mean 'C1'"),
        ("--only C2 --set scenarios.C1.projection.years=3", "C1 is not being run"),
        ("--set observation.outside_f={age=3,first_year=1800,sd=1}", "must lie within"),
        ("--only C5", "has no scenario 'C5'"),
        ("--replicates 0", "replicates: should be greater than or equal to 1"),
        ("--seed -1", "seed: should be greater than or equal to 0"),
        ("--workers 0", "workers: must be a whole number"),
        ("--chunk-size 0", "chunk_size: must be a whole number"),
        ("--mc-se 0", "mc_se must be above 0"),
        ("--scheduler 127.0.0.1:1 --workers 2", "a cluster has its own"),
        ("--device tpu", "device: must be cpu or gpu"),
    ],
)
def test_a_bad_setting_is_refused_by_name_before_anything_compiles(
    arguments, message, tmp_path, compilations
):
    result = jaxmse("run", "mismatch", "--out", tmp_path / "out", *arguments.split())
    assert result.exit_code == 2
    assert message in result.stderr
    assert compilations == []
    assert not (tmp_path / "out").exists()


def test_a_fault_in_a_file_names_the_file_and_scenario(tmp_path):
    path = write_study(tmp_path)
    edit(path, "0 = 0.03", "0 = -0.03")
    result = jaxmse("run", path, "--out", tmp_path / "out")
    assert f"{path}, scenario =ignored $1$: truth.density_dependence.0: should be" in result.stderr


def test_scenarios_inherit_what_they_do_not_change():
    changes = {
        "truth.steepness": 0.8,
        "truth.density_dependence.0": 0.005,
        "observation.indices.age0": False,
        "scenarios.C4.projection.years": 7,
    }
    settings = load_study(
        locate("mismatch"), changes, ["C1", "C2", "C3", "C4", "C2-strong"]
    ).scenarios
    truths = {name: scenario["truth"] for name, scenario in settings.items()}
    assert {(truth["steepness"], truth["compensation_ratio"]) for truth in truths.values()} == {
        (0.8, None)
    }
    assert [truth.get("density_dependence", {}).get("0") for truth in truths.values()] == [
        0.005,
        0.005,
        None,
        None,
        0.02,
    ]
    assert list(settings["C2"]["observation"]["indices"]) == ["handline", "age1", "larval"]
    assert [scenario["projection"]["years"] for scenario in settings.values()] == [
        50,
        50,
        50,
        7,
        50,
    ]


@pytest.mark.parametrize("name", bundled_studies())
def test_a_copy_of_a_bundled_study_reads_its_own_data(name, tmp_path):
    assert name in jaxmse("studies").stdout
    assert jaxmse("init", name, tmp_path).exit_code == 0
    copied, bundled = load_study(locate(tmp_path)), load_study(locate(name))
    assert copied.files
    assert list(copied.scenarios) == list(bundled.scenarios)
    assert all(tmp_path in file.parents for file in copied.files)
    assert [file.read_bytes() for file in copied.files] == [f.read_bytes() for f in bundled.files]


def test_init_replaces_nothing(tmp_path):
    init_study("mismatch", tmp_path).write_text("mine")
    result = jaxmse("init", "mismatch", tmp_path)
    assert (result.exit_code, (tmp_path / "study.toml").read_text()) == (2, "mine")


def test_help_and_the_list_of_studies_do_not_wait_for_jax():
    script = (
        "import sys; from experiments.cli import app; "
        "[app([word], standalone_mode=False) for word in ('--help', 'studies')]; "
        "sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_false_removes_a_value_and_a_replaced_alternative_is_not_silently_lost(tmp_path):
    path = write_study(tmp_path)
    edit(path, "[scenarios.right]", "[scenarios.right]\ntruth.compensation_ratio = 5")
    with pytest.raises(InputError, match=r"truth\.steepness: would change nothing"):
        load_study(path, {"truth.steepness": 0.3}, ["right"])
    ages = load_study(path, {"observation.ages.line.first_age": False}).scenarios["right"]
    assert ages["observation"]["ages"]["line"]["first_age"] is None
