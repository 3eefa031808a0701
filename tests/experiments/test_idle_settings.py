"""A setting that changes nothing is named in a warning and in the report, and is not refused."""

import warnings
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

from experiments import bundled_studies, run_study
from experiments.commands.fit.settings import plan_fit
from experiments.loading import load_study, locate
from operating_models import load_stock
from tests.support.folders import write_study

CHECKOUT = Path(__file__).parents[2]
SIZED = {f"observation.ages.{name}.sample_size": 50 for name in ("line", "trawl")}
# Settings that are given, and then the one that they leave without effect.
IDLE = [
    ({}, "estimator.initial_sd", 0.2),
    ({}, "estimator.index_sd", 0.9),
    (SIZED, "estimator.composition_variance", 0.7),
    ({"estimator.curve": "constant"}, "estimator.compensation_ratio.lower", 3),
    ({"truth.curve": "constant"}, "truth.steepness", 0.5),
    ({"truth.recruitment.sd": 0}, "truth.recruitment.autocorrelation", 0.5),
    ({"estimator.recruitment.sd": 0}, "estimator.recruitment.autocorrelation", 0.5),
    ({"estimator.unfished_recruits.fixed": 100}, "estimator.unfished_recruits.start", 50),
    ({}, "observation.indices.eggs.every", 2),
]
LOOP = f"""
format_version = 1
kind = "closed-loop"
stock = {str(CHECKOUT / "tests/formats/1/fit/stock")!r}
truth.model = "conditioned"
procedures.same.rule.name = "last-catch"
"""


def warnings_of(path, overrides):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = load_study(path, overrides)
    assert [str(own.message) for own in caught] == study.warnings
    return study.warnings


def is_named(key, sentences):
    return any(f"{key}.".startswith(text.split()[0] + ".") for text in sentences)


@pytest.mark.parametrize(("given", "key", "value"), IDLE, ids=[case[1] for case in IDLE])
def test_a_setting_without_effect_is_named(tmp_path, given, key, value):
    assert is_named(key, warnings_of(write_study(tmp_path), given | {key: value}))


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize(("given", "key", "value"), IDLE, ids=[case[1] for case in IDLE])
def test_a_setting_that_is_named_does_change_nothing(tmp_path, given, key, value):
    path, options = write_study(tmp_path), {"only": "right", "replicates": 2, "workers": 1}
    base = run_study(path, overrides=given, **options)
    changed = run_study(path, tmp_path / "out", overrides=given | {key: value}, **options)
    assert_frame_equal(changed.estimates, base.estimates, rtol=1e-8)
    assert "has no effect" in (tmp_path / "out/report.html").read_text()


def test_a_shared_setting_is_idle_only_if_it_is_so_in_every_scenario(tmp_path):
    path, fixed = write_study(tmp_path), {"estimator.index_variance": "fixed"}
    own = {f"scenarios.right.{key}": value for key, value in fixed.items()}
    assert not warnings_of(path, {"estimator.index_sd": 0.2} | own)
    (text,) = warnings_of(path, {"scenarios.right.estimator.initial_sd": 0.2})
    assert text.startswith("scenarios.right.estimator.initial_sd has no effect")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("observation.indices.autumn.sd", 0.2),
        ("loop.catch_lag", 2),
        ("loop.index_lags", 2),
        ("loop.implementation.autocorrelation", 0.5),
        ("estimators.spare.model", "shortcut"),
        ("procedure.fallback.name", "last-catch"),
    ],
)
def test_what_no_procedure_uses_is_named(tmp_path, key, value):
    (tmp_path / "study.toml").write_text(LOOP)
    assert not warnings_of(tmp_path / "study.toml", {})
    assert is_named(key, warnings_of(tmp_path / "study.toml", {key: value}))


def test_a_fit_names_a_setting_without_effect():
    data = load_stock(CHECKOUT / "examples/tutorial")
    plan = plan_fit(data, "conventional", {"initial_state": "unfished", "initial_sd": 0.3})
    assert plan.data.warnings[-1].startswith("--set initial_sd has no effect")
    assert "link_sd has no effect" in " ".join(
        plan_fit(data, "vpa", {"linked_years": 1, "link_sd": 1}).data.warnings
    )


@pytest.mark.parametrize("name", bundled_studies())
def test_no_bundled_study_has_a_setting_without_effect(name):
    assert not warnings_of(locate(name), {})
