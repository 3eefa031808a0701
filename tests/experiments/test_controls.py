"""Scenarios against their controls, changes to a study's stock, and the studies built on those."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import init_study, load_results, run_study
from experiments.catalogue import PAPERS
from experiments.kinds.simulation.replicates import prepare
from experiments.loading import load_study, locate
from experiments.papers.forrest_2013.mismatch_map.study import crowded
from experiments.studies.evaluation import Evaluation, evaluated
from operating_models import InputError, InstantaneousModel, load_stock, simulate
from tests.support import plain
from tests.support.folders import edit, write_study
from tests.support.stocks import simple_fishing, simple_model, simple_stock

IGNORED = "=ignored $1$"


def scenario_of(path, name, **changes):
    return load_study(path, changes, [name]).jobs(1)[0].arguments[0]


@pytest.mark.optimised
def test_information_is_judged_on_the_same_data_sets_as_its_control(tmp_path):
    path = write_study(tmp_path)
    path.write_text(
        'kind = "information-value"\n'
        + path.read_text().split(f'[scenarios."{IGNORED}"]')[0]
        + "[scenarios.exact]\ncontrol = 'right'\n"
        + "observation.indices = { young.sd = 0.01, yearlings.sd = 0.01, eggs.sd = 0.01 }\n"
        + "[report]\nquantities = ['Md0', 'ssb_final']"
    )
    with pytest.raises(InputError, match="standard_errors = true"):
        load_study(path)
    run_study(path, tmp_path / "out", workers=1, overrides={"estimator.standard_errors": True})
    results = load_results(tmp_path / "out")
    rows = results.estimates.query("quantity == 'Md0'")
    assert set(rows.status) == {"converged"}
    errors = (rows.estimate / rows["true"] - 1).groupby(rows.scenario)
    found = results.contrasts.set_index("quantity").loc["Md0"]
    assert (found.scenario, found.control, found.n_compared) == ("exact", "right", 12)
    assert_allclose(found.added_error, errors.median()["exact"] - errors.median()["right"])
    sizes = errors.agg(lambda own: own.abs().median())
    assert_allclose(found.error_ratio, sizes["exact"] / sizes["right"])
    assert found.error_ratio < 0.5
    detected = (rows.lower > 0).groupby(rows.scenario, sort=False).mean()
    assert_allclose(results.detection.detected, detected)
    assert "“exact” does most for Md0" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_map_has_a_control_for_each_cell_with_the_same_f(tmp_path):
    path = write_study(tmp_path)
    edit(path, 'model = "density-dependent"\nunfished', 'model = "conventional"\nunfished')
    edit(path, "density_dependence = { 0 = 0.01 }\n", "")
    edit(path, "{ 0 = {} }", "{ 0 = { fixed = 0 } }")
    path.write_text(
        'kind = "mismatch-map"\nmap = { shares = [0.8], ages = [0] }\n'
        + path.read_text().split("[scenarios.right]")[0]
        + "[factors.bycatch]\nusual = {}\nmore.stock_changes.effort.trawl.multiplier = 2"
    )
    results = run_study(path, tmp_path / "out", workers=1)
    pairs = results.contrasts[["scenario", "control"]].drop_duplicates().to_numpy().tolist()
    assert pairs == [[f"80% at age 0/{own}", f"none/{own}"] for own in ("usual", "more")]
    true = results.summary.pivot(index="scenario", columns="quantity", values="median_true")
    assert_allclose(true.f_final, true.f_final.iloc[0])
    assert_allclose(true.ssb_unfished, true.ssb_unfished.iloc[0])
    assert_allclose(true.R0[["none/more", "80% at age 0/more"]], [100, 500])
    assert len([*tmp_path.glob("out/figures/added-*.png")]) == 3


@pytest.mark.parametrize("age", [0, 1, 2])
def test_a_strength_kills_its_share_of_a_cohort_and_leaves_the_older_fish(age):
    stock, idle = simple_stock(), np.zeros((20, 2))
    base = InstantaneousModel(100, 12, density_dependence={0: 0, 1: 0, 2: 0})
    before, after = (
        plain.run(stock, model, idle)["numbers"][0, 0]
        for model in (base, crowded(base, stock, 0.6, age))
    )
    assert_allclose(after / before, np.where(np.arange(6) <= age, 1 / 0.4, 1))


def test_effort_changes_the_f_of_its_own_fleet_and_years(tmp_path):
    path, closure = (
        write_study(tmp_path),
        {"multiplier": 0.25, "first_year": 2000, "last_year": 2002},
    )
    usual, changed = (
        prepare(scenario_of(path, "right", **own, **{"estimator.pilots": 0}), 1).simulator
        for own in ({}, {"stock_changes.effort.trawl": closure})
    )
    expected = np.array(usual.fishing_mortality)
    expected[9:12, 1] /= 4
    assert_allclose(changed.fishing_mortality, expected)


def test_changed_gear_reaches_the_truth_and_the_estimator(tmp_path):
    shape, changes = [0, 0, 1, 1, 0.5, 0.2], {"observation.indices.count.sd": 0.1}
    changes["stock_changes"] = {"selectivity": {"line": shape}, "surveys": {"count": shape}}
    scenario = scenario_of(write_study(tmp_path), "right", **changes)
    for stock in (scenario.simulator.stock, scenario.estimator.stock):
        for gear in ("line", "count"):
            assert stock.gear(gear).selectivity[-1, 0].tolist() == shape


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios.right.control": "wright"}, "control: .*Did you mean 'right'"),
        ({"stock_changes.selectivity.line": [1, 1]}, "for each of 6 ages"),
        ({"stock_changes.selectivity.lime": [1] * 6}, "Did you mean 'line'"),
        ({"stock_changes.surveys.eggs": [1] * 6}, "eggs"),
        ({"stock_changes.effort.trawl": {"multiplier": 0, "first_year": 1900}}, "must lie within"),
        (
            {"stock_changes.effort.trawl.multiplier": 0, "truth.condition_on": "catch"},
            "condition_on",
        ),
        ({"estimator.catchability.yearling.fixed": 1}, "Did you mean 'yearlings'"),
    ],
)
def test_bad_settings_are_refused_by_name(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_study(write_study(tmp_path), changes)


def test_a_setting_that_suits_only_the_scenarios_being_run_is_not_refused():
    change = {"estimator.recruitment.sd": 0}
    with pytest.raises(InputError, match="C1-laplace"):
        load_study(locate("mismatch"), change)
    with pytest.warns(UserWarning, match="not being run"):
        assert list(load_study(locate("mismatch"), change, ["C1"]).scenarios) == ["C1"]


def test_a_projection_in_numbers_takes_the_last_number_of_fish():
    stock, model = simple_stock(), simple_model()
    history = simulate(stock, model, fishing_mortality=simple_fishing())
    projection = {"years": 3, "catch_multiplier": 1, "bycatch_multiplier": 0}
    settings = {"reference_points": {"bycatch_f": [0.0]}}
    settings["projection"] = projection | {"catch_in_numbers": True}
    outcome = evaluated(Evaluation(stock, settings), model, history, history.catch[-1])
    fishing = np.column_stack([outcome.directed_f, np.r_[simple_fishing()[:, 1], 0, 0, 0]])
    run = plain.run(simple_stock(years=range(1991, 2014)), model, fishing)
    assert_allclose(run["catch_at_age"][-4:, 0].sum(axis=(1, 2)), history.catch_at_age[-1, 0].sum())
    assert run["catch"][-1, 0] > 1.05 * run["catch"][-4, 0]


def test_the_stock_of_51_ages_follows_from_the_published_tables():
    long, short = load_stock(PAPERS / "forrest_2013/paper-posteriors"), load_stock("red-snapper")
    pd.testing.assert_frame_equal(long.catch, short.catch)
    source = load_stock("red-snapper-sra")
    mixed = sum(
        source.catch[[name]].to_numpy() * source.stock.gear(name).fates().caught[:, 0]
        for name in ("commercial", "recreational")
    )
    expected = (mixed / mixed.max(axis=1, keepdims=True))[:, np.minimum(np.arange(51), 15)]
    assert_allclose(long.stock.gear("directed").selectivity[:, 0], expected, atol=5.1e-4)
    # The weights from age 15 are extrapolated, and the table has only their unfished mean.
    weight, survivors = long.stock.weight[0, 0], np.exp(-0.1 * np.arange(36))
    assert_allclose(weight[:15], short.stock.weight[0, 0, :15])
    assert_allclose(np.average(weight[15:], weights=survivors), short.stock.weight[0, 0, 15], 0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "count"), [("mismatch-map", 90), ("information-value", 6), ("paper-posteriors", 13)]
)
def test_a_copy_of_the_bundled_study_has_its_scenarios_and_no_idle_setting(tmp_path, name, count):
    assert len(load_study(init_study(name, tmp_path)).scenarios) == count
