"""Metrics on trajectories small enough to count by hand, and tuning."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from experiments.kinds.closed_loop.figures import frontier
from mse import (
    Metric,
    PerfectInformation,
    Performance,
    Procedure,
    Rule,
    Trajectories,
    Tuning,
    period_table,
    run_procedures,
    standard_metrics,
    tune,
)
from mse.evaluation.comparison import best_within
from mse.evaluation.worst_year import worst_year
from mse.stochastic_points.simulation import autoregression
from operating_models import InputError, InstantaneousModel
from tests.support.loops import noisy_loop

SSB = np.array([[10, 15, 50], [30, 10, 30], [50, 10, 10], [45, 50, 60.0]])
CATCH = np.array([[0, 0, 6], [4, 4, 4], [8, 2, 2], [3, 6, 9.0]])


def made(catch=CATCH, **changes):
    values = dict.fromkeys((part.name for part in dataclasses.fields(Trajectories)), 0 * SSB)
    values |= dict.fromkeys(("assessed", "fallback", "faulty"), SSB < 0)
    values |= {
        "ssb": SSB,
        "landings": catch,
        "catch": catch,
        "advised": catch,
        "f": catch / SSB,
    }
    values |= {"unfished_ssb": 100, "ssb_msy": 40, "fmsy": 0.125, "msy": 5}
    values |= {key: np.full(4, values[key]) for key in ("unfished_ssb", "ssb_msy", "fmsy", "msy")}
    labels = {"replicate": np.arange(4), "years": range(2020, 2023), "fleets": ()}
    return Trajectories(**values | labels | changes)


def test_yield_is_landings_where_the_catch_counts_discards_too():
    run = made(landings=0.75 * CATCH, discards=0.25 * CATCH)
    table = Performance({"one": {"a": run}}).table().set_index("metric")
    assert_allclose(table.value[["yield", "catch", "discards"]], [3, 4, 1])


def test_each_metric_equals_a_count_by_hand():
    table = Performance({"one": {"a": made()}}).table().set_index("metric")
    expected = {
        "yield": 4,
        "risk1": 5 / 12,
        "risk2": 3 / 4,
        "kobe_green": 3 / 12,
        "kobe_orange": 2 / 12,
        "kobe_yellow": 2 / 12,
        "kobe_red": 5 / 12,
        "rebuilt": 1 / 2,
        "rebuilding_year": (2022 + 2023 + 2020 + 2020) / 4,
        "closures": 2 / 12,
        "variability": (6 / 3 + 0 + 6 / 7 + 6 / 12) / 4,
        "safe_yield": (6 + 8 + 8 + 18) / 12 / 5,
    }
    assert_allclose(table.value[list(expected)], [*expected.values()])
    assert_allclose(table.mc_se["yield"], np.std([2, 4, 4, 6], ddof=1) / 2)


def below_limit(generator, risks, replicates):
    """Marks that last for some years, with these chances."""
    normals = generator.standard_normal((replicates, len(risks)))
    return 1.0 * (autoregression(normals, 0.8) < norm.ppf(risks))


@pytest.mark.parametrize(
    "risks",
    [
        np.full(30, 0.05),
        0.2 * -np.expm1(-np.arange(1, 31) / 5),
        0.03 + 0.17 * np.exp(-(((np.arange(30) - 10) / 4) ** 2)),
    ],
    ids=["level", "rising", "one bad spell"],
)
def test_risk_3_of_50_replicates_averages_what_that_of_1000_does(risks):
    generator = np.random.default_rng(1)
    few = [below_limit(generator, risks, 50) for _ in range(400)]
    many = [below_limit(generator, risks, 1000) for _ in range(60)]
    assert_allclose(worst_year(many[0]).mean(), many[0].mean(axis=0).max())
    ices, ours = (np.mean([worst_year(marks).mean() for marks in each]) for each in (many, few))
    plain = np.mean([marks.mean(axis=0).max() for marks in few])
    assert plain - risks.max() > 0.03
    assert abs(ours - ices) < 0.015
    assert abs(ours - risks.max()) < 0.02


def test_risk_3_needs_no_correction_where_the_worst_year_is_plain():
    marks = np.tile([0.0, 1, 0], (20, 1))
    assert_allclose(worst_year(marks), 1)


def test_a_truth_without_a_peak_of_yield_is_left_out_of_what_refers_to_msy():
    msy = np.array([np.nan, 5, 5, 5])
    run = made(msy=msy, ssb_msy=8 * msy, fmsy=msy / 40)
    table = Performance({"one": {"a": run}}).table().set_index("metric")
    names = ["kobe_red", "rebuilt", "safe_yield", "yield"]
    assert_allclose(table.value[names], [5 / 9, 1 / 3, (8 + 8 + 18) / 9 / 5, 4])
    assert table.n[names].tolist() == [3, 3, 3, 4]


def test_a_tie_goes_to_the_higher_yield():
    risk, yields = (
        pd.Series({"a": 0.3, "b": 0.1 + 0.2, "c": 0.4}),
        pd.Series({"a": 1, "b": 2, "c": 3}),
    )
    assert [best_within(risk, yields, limit) for limit in (0.05, 0.3, 0.5)] == ["b", "b", "c"]
    found = Performance({"one": {"less": made(), "more": made(CATCH + 1)}})
    assert set(found.regret("final_depletion").best) == {"more"}


def test_the_change_in_catch_is_from_one_decision_to_the_next():
    catch = np.tile([10.0, 10, 12], (4, 1))
    run = made(catch, decided=np.tile([True, False, True], (4, 1)), mean_f=None, blim=None)
    assert_allclose(period_table(run, {"all": run.years}).iav, 0.2)


def test_the_long_term_is_that_of_a_period_with_its_name():
    metrics = standard_metrics(range(2020, 2023), periods={"Long-term": range(2021, 2022)})
    table = Performance({"one": {"a": made()}}, metrics=metrics).table().set_index("metric")
    assert table.value.long_term_yield == CATCH[:, 1].mean()


def test_risks_count_from_their_first_year_and_a_stock_without_msy_is_never_rebuilt():
    runs = {
        "one": {"a": made(msy=np.zeros(4), ssb_msy=np.full(4, np.nan), fmsy=np.full(4, np.nan))}
    }
    metrics = standard_metrics(range(2020, 2023), first_year=2022)
    table = Performance(runs, metrics=metrics).table().set_index("metric").value
    assert table[["risk2", "rebuilt", "kobe_green", "safe_yield"]].tolist() == [0.25, 0, 0, 0]


def test_weights_pairs_regret_and_the_value_of_information():
    runs = {
        "first": {"a": made(CATCH + 2), "b": made()},
        "second": {"a": made(), "b": made(CATCH + 1)},
        "trial": {"a": made(), "b": made(CATCH + 50)},
    }
    found = Performance(runs, {"first": 3, "second": 1, "trial": 0})
    rows = found.table().query("metric == 'yield' and operating_model == 'reference set'")
    assert_allclose(rows.value, [5.5, 4.25])
    pair = found.differences().query("metric == 'yield' and procedure == 'a'")
    assert_allclose([pair.value, pair.mc_se], [[2, -1, -50, 1.25], [0] * 4], atol=1e-12)
    assert_allclose(found.regret("yield").value, [0, 2, 1, 0, 50, 0, 0, 1.25])
    assert found.value_of_information("yield")[["best", "value"]].tolist() == ["a", 0.25]
    assert found.value_of_information("yield", among=["b"]).value == 0


def test_a_faulty_procedure_has_no_values_and_the_others_keep_theirs():
    own = [Metric("least", "The lowest catch", lambda run: run.catch.min(axis=1))]
    found = Performance({"one": {"bad": made(faulty=SSB == 60), "good": made()}}, metrics=own)
    assert_allclose(found.table()[["value", "n"]], [[np.nan, 3], [2.25, 4]])
    assert set(found.regret("least").best) == {"good"}
    with pytest.raises(InputError, match="same procedures, years and replicates"):
        Performance({"one": {"a": made()}, "two": {"a": made(replicate=np.arange(1, 5))}})


def test_the_frontier_holds_what_nothing_beats_on_both_risk_and_yield():
    points = np.array([[0.3, 9], [0, 2], [0.1, 5], [0, 4], [0.2, 5], [np.nan, 20]])
    assert frontier(points).tolist() == [[0, 4], [0.1, 5], [0.3, 9]]


def fresh_risk(loop, procedure, limit):
    run = run_procedures(loop, {"it": procedure}, 4000, seed=7)["it"]
    return (run.depletion < limit).mean(axis=0).max(), run.catch.mean()


def test_bisection_meets_its_risk_on_fresh_draws_or_says_that_nothing_can():
    loop, procedure = noisy_loop(), Procedure(Rule("constant-catch", catch=1))
    tuning = Tuning({"catch": (0, 20)}, max_risk=0.1, limit=0.1, replicates=1000)
    tuned = tune(loop, procedure, tuning)
    assert (tuned.reached, tuned.holds) == (True, True)
    assert 0.09 < tuned.results.risk["tuning"] <= 0.1
    assert fresh_risk(loop, tuned.procedure, 0.1)[0] == pytest.approx(0.1, abs=0.022)
    assert not tune(loop, procedure, dataclasses.replace(tuning, limit=0.9)).reached
    with pytest.raises(InputError, match="bisection tunes one parameter"):
        tune(loop, procedure, Tuning({"catch": (0, 1), "other": (0, 1)}))


@pytest.mark.optimised
def test_gradients_tune_several_parameters_to_more_yield_than_one_can_give():
    loops = {
        "a": noisy_loop(),
        "b": noisy_loop(model=InstantaneousModel(90, 10, density_dependence={0: 0.0})),
    }
    procedure = Procedure(
        Rule("hockey-stick", f=0.3, limit=0.0, trigger=0.01), PerfectInformation()
    )
    common = {"max_risk": 0.15, "limit": 0.15, "first_year": 2015, "replicates": 1000}
    one = tune(loops, procedure, Tuning({"f": (0.01, 1.5)}, **common))
    bounds = {"f": (0.01, 1.5), "trigger": (0.2, 1.0), "limit": (0.0, 0.19)}
    several = tune(loops, procedure, Tuning(bounds, method="gradient", **common))
    alone = tune(loops, procedure, Tuning({"f": (0.01, 1.5)}, method="gradient", **common))
    print(one.results, several.parameters, several.results)
    assert alone.parameters["f"] == pytest.approx(one.parameters["f"], rel=0.02)
    assert all(tuned.reached and tuned.holds for tuned in (one, several, alone))
    assert several.results["yield"].fresh > 1.02 * one.results["yield"].fresh
    assert several.results.risk.tuning > 0.14
