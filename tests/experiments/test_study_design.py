"""Factors and their controls, limits on size, truths that collapse, and what reports claim."""

import re
import warnings

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose

from estimators.models import settings_class
from experiments import bundled_studies, run_study
from experiments.kinds.simulation import replicates
from experiments.kinds.simulation.model_forms import comparable_groups
from experiments.launching import findings_of
from experiments.loading import load_study, locate
from experiments.reports import style
from experiments.reports.lettering import legible, tag_keys
from experiments.reports.parts import Chart
from experiments.studies.merging import parse_assignments
from operating_models import InputError
from tests.support.folders import STUDY, edit, write_stock

SD = "truth.recruitment.sd"
CONTROLLED = """
[scenarios.right]
[scenarios.ignored]
estimator.density_dependence = { 0 = { fixed = 0 } }
control = "right"
"""
SWEEP = "[sweep]\nobservation.indices.eggs.sd = [0.1, 0.4]\n"


@pytest.fixture
def study_with(tmp_path):
    write_stock(tmp_path / "fish")

    def write(tables="", top=""):
        (tmp_path / "study.toml").write_text(top + STUDY.split("[scenarios.right]")[0] + tables)
        return tmp_path / "study.toml"

    return write


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        (f"[factors]\na.low.{SD} = 0.2\nb.noisy.{SD} = 0.9", SD),
        (f"[scenarios.low]\n{SD} = 0.2\n[sweep]\n{SD} = [0.2, 0.5]", SD),
        (f"[factors]\na.low.{SD} = 0.2\nb.none.truth.recruitment = false", "truth.recruitment"),
        (
            "[factors]\na.one.truth.steepness = 0.6\nb.two.truth.compensation_ratio = 9",
            "truth.steepness",
        ),
    ],
)
def test_a_setting_that_a_later_factor_would_replace_is_refused(study_with, tables, key):
    with pytest.raises(InputError, match=re.escape(f'overwrite = ["{key}"]')):
        load_study(study_with(tables))


def test_it_can_be_meant_and_the_same_model_is_not_then_compared_with_itself(study_with):
    tables = f"[factors]\na.low.{SD} = 0.2\na.high.{SD} = 0.6\nb.noisy.{SD} = 0.9"
    scenarios = load_study(study_with(tables, f'overwrite = ["{SD}"]')).scenarios
    assert [each["truth"]["recruitment"]["sd"] for each in scenarios.values()] == [0.9, 0.9]
    assert not comparable_groups(scenarios)


def test_a_set_option_that_would_be_replaced_is_refused(study_with):
    path = study_with(f"[scenarios.one]\n[sweep]\n{SD} = [0.2, 0.5]")
    for key in (SD, f"scenarios.one.{SD}"):
        with pytest.raises(InputError, match=re.escape(SD)):
            load_study(path, {key: 0.7})
    with pytest.raises(InputError, match="would undo"):
        parse_assignments([f"{SD}=0.2", "seed=2", f"{SD}=0.3"])


def test_a_control_is_alike_in_every_other_factor(study_with):
    path = study_with(CONTROLLED + SWEEP)
    controls = {name: each["control"] for name, each in load_study(path).scenarios.items()}
    assert [controls["ignored/0.1"], controls["ignored/0.4"]] == ["right/0.1", "right/0.4"]
    with pytest.raises(InputError, match=r"ignored/0\.1: control: 'right/0\.4' differs"):
        load_study(path, {"scenarios.ignored.control": "right/0.4"})
    with pytest.raises(InputError, match="Did you mean 'right'"):
        load_study(path, {"scenarios.ignored.control": "wright"})
    shared = load_study(study_with("[scenarios]\na = {}\nb = {}\n" + SWEEP, 'control = "a/0.1"'))
    assert {each["control"] for each in shared.scenarios.values()} == {"a/0.1"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"replicates": 10**9}, "limit on replicates is 1,000,000"),
        (
            {f"sweep.observation.indices.{name}.sd": [*range(100)] for name in "abc"},
            "1,000,000 scenarios, but the limit on scenarios is 2,000",
        ),
        ({"replicates": 10**6, f"sweep.{SD}": [*range(30)]}, "scenarios times replicates"),
        ({"observation.indices.eggs.first_year": -(10**9)}, "-9999"),
        ({"observation.draws_per_history": 10**9}, "1000000"),
    ],
)
def test_a_study_beyond_a_limit_is_refused_at_once(study_with, changes, words, compilations):
    with pytest.raises(InputError, match=words):
        load_study(study_with(), changes)
    assert not compilations


@pytest.mark.parametrize("name", ["rebuilding", "demography", "closure-experiment", "procedures"])
def test_every_kind_limits_its_replicates(name):
    with pytest.raises(InputError, match="limit on replicates"):
        load_study(locate(name), {"replicates": 10**9})


def test_a_truth_that_cannot_supply_its_catches_is_refused_before_any_fit(study_with, tmp_path):
    path = study_with("[scenarios.fine]\n[scenarios.small]\ntruth.unfished_recruits = 30")
    with pytest.raises(InputError, match=r"small: truth: cannot supply .* In \d{4}, .*allow_coll"):
        run_study(path, tmp_path / "out", workers=1)
    assert not (tmp_path / "out").exists()
    load_study(path, {"truth.allow_collapse": True}).check_truths()
    harder = {f"stock_changes.effort.{name}.multiplier": 30 for name in ("line", "trawl")}
    with pytest.raises(InputError, match=r"fine: truth: dies out in \d{4}"):
        load_study(path, harder, ["fine"]).check_truths()


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled_studies())
def test_no_bundled_truth_collapses(name):
    assert load_study(locate(name)).check_truths() is None  # it raises an error for one that does


@pytest.mark.slow
def test_a_truth_that_dies_out_gives_no_error_to_headline(study_with):
    changes = {"projection.catch_multiplier": 50, "projection.bycatch_multiplier": 50}
    results = run_study(study_with(), workers=1, overrides=changes | {"replicates": 3})
    errors = results.summary.set_index("quantity").median_relative_error
    assert np.isnan(errors.ssb_projected)
    assert np.isfinite(errors.ssb_final)
    assert "dies out under the projected catch" in findings_of(results)[0]


@pytest.mark.parametrize(
    ("changes", "wrong"),
    [
        ({}, []),
        ({"estimator.natural_mortality.fixed": 0.25}, []),
        ({"estimator.natural_mortality.fixed": 0.2}, ["M fixed at 0.2 (truly 0.25)"]),
        ({"estimator.unfished_recruits.upper": 80}, ["R0 at most 80 (truly 100)"]),
        ({"estimator.density_dependence.0.fixed": 0.02}, ["Md0 fixed at 0.02 (truly 0.01)"]),
        (
            {"estimator.compensation_ratio.prior.median": 40},
            ["a prior that centres the compensation ratio on 40 (truly 12)"],
        ),
        ({"truth.curve": "ricker"}, ["a beverton-holt curve (truly ricker)"]),
        ({SD: 0.6}, ["the recruitment sd fixed at 0.3 (truly 0.6)"]),
        (
            {"estimator.catchability.eggs.fixed": 2},
            ["the catchability of eggs fixed at 2 (truly 1)"],
        ),
        (
            {"estimator.selectivity.line": "logistic"},
            ["a logistic selectivity of line (truly domed)"],
        ),
        ({"observation.catch_sd": 0.2}, ["the sd of catches fixed at 0.02 (truly 0.2)"]),
        (
            {"estimator.stock": "other"},
            ["the wrong M in its stock's files", "the wrong selectivity of line"],
        ),
    ],
)
def test_each_wrong_assumption_is_named(study_with, tmp_path, changes, wrong):
    edit(write_stock(tmp_path / "other") / "stock.toml", "0.25, 0.25, 0.25]", "0.2, 0.2, 0.2]")
    edit(tmp_path / "other/stock.toml", "1, 0.9, 0.7]", "1, 1, 1]")
    assert load_study(study_with(), changes).about["base"]["assumptions"]["wrong"] == wrong


def test_a_state_space_model_assumes_the_curve_of_its_recruitment_model():
    settings = settings_class("state-space")(model="state-space", recruitment_model="ricker")
    assert settings.assumed().curve == "ricker"


@pytest.mark.slow
def test_a_report_says_what_is_fixed_wrongly_and_by_which_method(study_with):
    path = study_with("[sweep]\nestimator.density_dependence.0.fixed = [0.01, 0.02]")
    results = run_study(path, workers=1, replicates=3, overrides={"estimator.method": "mode"})
    wrong, right, *_, last = findings_of(results)
    assert "1 of the 2 scenarios" in wrong
    assert "has Md0 fixed at 0.02 (truly 0.01)" in wrong
    assert "estimator.density_dependence.0.fixed = 0.02" in wrong
    assert "same form" not in wrong
    assert "same form as the truth, with Md0 fixed at its true 0.01" in right
    assert "The method is joint mode" in last


@pytest.mark.slow
def test_an_m_that_changes_is_compared_by_its_mean(study_with, tmp_path):
    ramp = np.linspace(1, 2, 20)[:, None] * [0.9, 0.5, 0.3, 0.25, 0.25, 0.25]
    rows = [f"{1991 + year},{age},{value}" for (year, age), value in np.ndenumerate(ramp)]
    folder = write_stock(tmp_path / "ramp")
    (folder / "m.csv").write_text("\n".join(["year,age,m", *rows]))
    edit(folder / "stock.toml", "[0.9, 0.5, 0.3, 0.25, 0.25, 0.25]", '"m.csv:m"')
    tables = '[scenarios]\nflat.estimator.stock = "fish"\nramp = {}'
    changes = {"stock": "ramp", "estimator.natural_mortality.fixed": 0.25, "replicates": 1}
    changes |= {"truth.unfished_recruits": 2000, "truth.density_dependence.0": 0.0001}
    results = run_study(study_with(tables), tmp_path / "out", workers=1, overrides=changes)
    rows = results.estimates.query("quantity == 'M'")
    assert_allclose(rows[["true", "estimate"]], [[0.375, 0.25], [0.375, 0.375]])
    assert "M, mean over the years" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_fit_that_was_misled_has_all_of_its_scenario_searched_again(study_with, monkeypatch):
    def search_again(estimator, data, fits, chosen, start):
        """As if the scenario with the higher Md had a second minimum."""
        return chosen & (np.asarray(fits.model.density_dependence[0]) > 0.015)

    monkeypatch.setattr(replicates, "search_again", search_again)
    path = study_with("[sweep]\nestimator.density_dependence.0.fixed = [0.01, 0.02]")
    fits = run_study(path, workers=1, replicates=6, chunk_size=4).fits
    assert fits.groupby("scenario").searched.sum().tolist() == [4, 6]


def test_any_name_is_drawn_in_a_legend_and_on_an_axis():
    names = ["_base", "\N{MATHEMATICAL SCRIPT CAPITAL A}", "x\U000e0fff"]  # no font has the last

    def build():
        figure, (axes,) = style.panels(1, 1)
        for name in names:
            axes.errorbar(0, 0, 1, label=name)
        axes.set_yticks(range(3), names)
        axes.set_title(names[2])
        style.shared_legend(figure)
        return figure

    with warnings.catch_warnings(action="error"):  # as for a letter that is drawn as a box
        FigureCanvasAgg(figure := Chart("", "", build).draw()).draw()
    shown = [text.get_text() for text in figure.legends[0].get_texts()]
    assert shown == [*names[:2], legible(names[2])]
    assert f"{shown[2][1:]} for {names[2][1:]}" in tag_keys(names)[0]
