"""Closed-loop study files, and the closure experiment."""

import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mse
from experiments import init_study, load_results, run_study
from experiments.kinds.closed_loop.replicates import _loop
from experiments.launching import findings_of
from experiments.loading import load_study, locate
from experiments.running import workers
from mse import project
from mse.evaluation.trials import Trial
from mse.loop import assessments
from operating_models import InputError, InstantaneousModel, load_stock, simulate
from tests.support.comparing import assert_same_tables
from tests.support.folders import edit
from tests.support.plain import cohort_year

CHECKOUT = Path(__file__).parents[2]
RULES = """
import jax.numpy as jnp

def falling(seen, catch, step=0.0):
    return catch - step * (seen.year - 2025).astype(float)

def total(run):
    return run.catch.sum(axis=1)
"""
STUDY = """
format_version = 1
kind = "closed-loop"
stock = "stock"
replicates = 5
years = 6
truth.model = "conditioned"
operating_models.steady.loop.recruitment.sd = 0
operating_models.noisy.weight = 3
procedure.rule = { name = "rules.py:falling", catch = 3000.0 }
procedures = { "=<b>flat" = {}, broken.rule.step = 1100.0 }
performance.metrics.total = { function = "rules.py:total", caption = "All of it" }
"""


@pytest.fixture
def study(tmp_path):
    shutil.copytree(CHECKOUT / "tests/formats/1/fit/stock", tmp_path / "stock")
    (tmp_path / "rules.py").write_text(RULES)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_rule_that_goes_negative_is_named_with_its_year_and_the_rest_is_kept(study):
    out = study.parent / "out"
    run_study(study, out, workers=1, chunk_size=2)
    results, page = load_results(out), (out / "report.html").read_text()
    assert (
        "“broken” returned NaN, infinity or a negative number for 2028" in findings_of(results)[0]
    )
    table = results.performance.set_index(["procedure", "metric", "operating_model"]).sort_index()
    assert_allclose(table.loc["=<b>flat", "total"][["value", "n"]], [[18000, 5]] * 3)
    assert_allclose(table.loc["broken"][["value", "n"]].drop_duplicates(), [[np.nan, 0]])
    depletion = table.loc["=<b>flat", "final_depletion"]
    assert depletion.mc_se["steady"] < 1e-12 < depletion.mc_se["noisy"]
    assert_allclose(
        depletion.value["reference set"], depletion.value[["noisy", "steady"]] @ [0.75, 0.25]
    )
    assert "<b>flat" not in page
    assert any(name.endswith("rules.py") for name in results.manifest["input_hashes"])
    alone = run_study(study, only=["noisy", "=<b>flat"], workers=1).trajectories
    shared = results.trajectories.query("operating_model == 'noisy' and procedure != 'broken'")
    assert alone.equals(shared.reset_index(drop=True))


def test_tables_made_in_pieces_equal_those_made_whole(study, monkeypatch):
    """A user's metric is given every replicate together."""
    edit(study.parent / "rules.py", "run.catch.sum(axis=1)", "run.ssb[:, -1] / run.ssb.max()")
    change = {"procedures.broken.rule.step": 10.0, "loop.implementation.sd": 0.2}
    whole = run_study(study, overrides=change, workers=1)
    monkeypatch.setattr("experiments.kinds.closed_loop.tables._PIECE", 2)
    assert_same_tables(run_study(study, overrides=change, workers=1, chunk_size=1), whole)


@pytest.mark.slow
def test_a_tuning_that_is_interrupted_resumes_and_equals_one_in_python(study, monkeypatch):
    tune = {"bounds": {"catch": [0, 9000]}, "replicates": 20}
    change, only = {"procedures.broken": {"rule": {"step": 0}, "tune": tune}}, ["noisy", "broken"]
    trials, real = [], workers._on

    def stop_at_the_fifth(device, job):
        trials.extend(part for part in job.arguments if isinstance(part, Trial))
        if len(trials) == 5:
            raise KeyboardInterrupt
        return real(device, job)

    monkeypatch.setattr(workers, "_on", stop_at_the_fifth)
    with pytest.raises(KeyboardInterrupt):
        run_study(study, study.parent / "out", overrides=change, only=only, workers=1)
    results = run_study(study, study.parent / "out", overrides=change, only=only, workers=1)
    assert len(trials) == 2 * len(set(trials)) + 1  # in both models of the reference set
    steady, noisy = (job.arguments for job in load_study(study, change, only).search_jobs(64)[:2])
    _, _, procedure, tuning, _, seed, _ = steady
    loops, weights = {"a": _loop(steady[0]), "b": _loop(noisy[0])}, {"a": 1, "b": 3}
    expected = mse.tune(loops, procedure, tuning, weights=weights, seed=seed).parameters["catch"]
    assert 0 < expected < 9000
    assert_allclose(results.tuning.value, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"procedure.rule.name": "rules.py:faling"}, "Did you mean 'falling'"),
        ({"procedure.rule.name": "none.py:falling"}, "none.py"),
        ({"procedure.estimator": "perfet"}, "Did you mean 'perfect'"),
        ({"procedure.intervall": 2}, "Did you mean 'interval'"),
        ({"procedure.interval": 0}, "flat: interval"),
        ({"procedure.bycatch_multiplier": 0.5}, "no bycatch fleet"),
        ({"procedure.tune.bounds.cach": [0, 1]}, "tune: unknown parameter 'cach'"),
        ({"procedures.broken.fallback.name": "last-catch"}, "only a fitted model can fail"),
        ({"estimator.sd": 0.9}, "only fitted models inherit it"),
        ({"loop.index_lags.autumn": 2}, "loop: unknown source"),
        ({"performance.rebuild_by": 2040}, "within 2025-2030"),
        (
            {"performance.metrics.total.function": "rules.py:falling"},
            "metric 'total' raised TypeError",
        ),
        (
            {"operating_models.noisy.weight": 0, "operating_models.steady.weight": 0},
            "weight above 0",
        ),
    ],
)
def test_a_bad_setting_is_refused_by_name_before_anything_compiles(
    study, change, message, compilations
):
    with pytest.raises(InputError, match=message):
        load_study(study, change)
    assert not compilations


@pytest.mark.slow
def test_a_loop_that_was_misled_searches_every_fit_of_that_run_and_names_its_method(
    study, monkeypatch
):
    monkeypatch.setattr(assessments, "search_again", lambda _, data, fits, chosen, start: chosen)
    changes = {
        "observation.indices.autumn.sd": 0.2,
        "estimators.biomass.model": "production",
        "procedures.broken": {"estimator": "biomass", "interval": 2, "rule": {"step": 0}},
    }
    results = run_study(study, overrides=changes, only="noisy", workers=1, chunk_size=2)
    counts = results.counts.set_index("procedure").loc["broken"]
    assert counts.searched == counts.assessments == 15
    assert "production, joint mode" in findings_of(results)[-1]


def test_the_bundled_study_has_its_procedures_and_can_be_copied(tmp_path):
    study = load_study(init_study("procedures", tmp_path))
    running = study.scenarios["study"]["running"]
    assert (len(running["operating_models"]), len(running["procedures"])) == (3, 8)
    yardsticks = set(running["procedures"]) - set(study.about["choices"])
    assert yardsticks == {"perfect information", "shortcut"}
    without_fits = load_study(locate("procedures"), {}, [*yardsticks, "same catch"])
    assert without_fits.about["choices"] == ["shortcut", "same catch"]


@pytest.mark.parametrize(
    ("key", "only", "is_hidden"),
    [
        ("truth.unfished_recruits", [], True),
        ("truth.steepness", [], False),
        ("procedure.bycatch_multiplier", ["conventional fit, half bycatch"], True),
        ("procedure.rule.share", ["index slope"], True),
        ("procedure.rule.share", ["shortcut"], False),
        ("estimator.catch_sd", ["shortcut"], True),
        ("estimator.catch_sd", ["conventional fit"], False),
    ],
)
def test_a_change_that_no_named_table_inherits_is_refused(key, only, is_hidden):
    with pytest.raises(InputError, match="change nothing") if is_hidden else nullcontext():
        study = load_study(locate("procedures"), {key: 0.8}, only)
        assert "0.8" in str(study.scenarios["study"][key.split(".")[0]])


def test_the_largest_f_holds_when_replicates_share_their_history():
    study = load_study(locate("procedures"), {"truth.max_fishing_mortality": 0.7}, ["same catch"])
    world = study.jobs(1)[0].arguments[0]
    assert world.shares_f
    assert _loop(world).simulator.max_fishing_mortality == 0.7


@pytest.mark.optimised
def test_closure_power_without_recruitment_variation_equals_its_closed_form(tmp_path):
    steady = {"truth.recruitment.sd": 0, "bycatch_sd": 0, "shares": [0.2], "years": [1, 4]}
    power = run_study("closure-experiment", tmp_path, replicates=8000, overrides=steady).power
    error = np.sqrt((0.1**2 / 0.16 + 2 * 0.1**2) / power.years)
    expected = norm.cdf((power.spared_f - power.log_ratio) / error + norm.ppf(0.05))
    assert (np.abs(power.power - expected) < 3.5 * power.mc_se).all()
    assert_allclose(expected[-2:], 0.05)

    # In the first year, both parts start from the same recruits, and only their mortality differs.
    data = load_stock("red-snapper")
    model = InstantaneousModel(150, 150, density_dependence={0: 0.02})
    history = simulate(data.stock, model, catch=data.catch)
    recruits = project(
        data.stock, model, history, 1, fishing_mortality={"directed": 0, "shrimp": 0}
    ).recruits[0]
    closed, trawled = (cohort_year(recruits, 1 + f, 0.02)[0] for f in (0, power.spared_f[0]))
    assert_allclose(power.log_ratio[0], np.log(closed / trawled))
    assert_allclose(power.spared_f[0], data.stock.gear("shrimp").selectivity[-1, 0, 0])
