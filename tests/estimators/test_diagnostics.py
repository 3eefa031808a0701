"""The diagnostics, with the first half of invariant 8."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from estimators import (
    Hindcast,
    LogNormal,
    Parameter,
    Retrospective,
    fit,
    hindcast,
    jitter,
    likelihood_profile,
    residuals,
    retrospective,
    runs_test,
    self_test,
    separability,
    standard_errors,
)
from estimators.diagnostics.residuals import at_most_runs
from operating_models import (
    AgeComposition,
    Index,
    InputError,
    Observations,
    RecruitmentVariation,
    select,
)
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.stocks import YEARS, simple_stock

CORRELATED = RecruitmentVariation(0.3, 0.5)


@pytest.fixture(scope="module")
def case():
    estimator, data = simple_estimator(recruitment=CORRELATED), select(simple_replicates()[1], 0)
    return estimator, data, fit(estimator, data)


def test_a_masked_peel_equals_a_fit_to_truncated_data(case):
    _, data, fitted = case
    short = Observations(
        data.catch[:-3],
        [Index(index.survey, index.first_year, index.values[:-3]) for index in data.indices],
        [
            AgeComposition(a.source, a.first_year, a.first_age, a.proportions[:-3])
            for a in data.compositions
        ],
    )
    estimator = simple_estimator(stock=simple_stock(years=YEARS[:-3]), recruitment=CORRELATED)
    expected = fit(estimator, short).history.table()
    series = retrospective(*case, peels=3).series
    peel = series[series.peel == 3].set_index("year")
    assert list(peel.index) == list(expected.index)
    assert_allclose(
        peel[["ssb", "recruits", "f"]], expected[["ssb", "recruits", "f_line"]], rtol=1e-4
    )
    assert_allclose(series.ssb[series.peel == 0], fitted.history.ssb)


def test_mohns_rho_matches_a_worked_case():
    runs = {0: [100, 200, 400, 500], 1: [90, 210, 500], 2: [80, 180], 3: [999]}
    rows = [
        (peel, 2001 + t, "stalled" if peel == 3 else "converged", value, 1, 0)
        for peel, values in runs.items()
        for t, value in enumerate(values)
    ]
    table = pd.DataFrame(rows, columns=["peel", "year", "status", "ssb", "recruits", "f"])
    rho = Retrospective(table).mohns_rho()
    assert_allclose(rho.loc["ssb"], [(0.25 - 0.1) / 2, 2, 3])
    assert (rho.rho["recruits"], rho.n_compared["f"]) == (0, 0)


def test_a_hindcast_cannot_see_what_it_predicts(case):
    estimator, data, _ = case
    changed = copy.deepcopy(data)
    changed.indices[2].values[-1] *= 10
    changed.compositions[0].proportions[-1] = 0.2
    before, after = (hindcast(estimator, each, 4) for each in (data, changed))
    assert before.predictions.predicted.tolist() == after.predictions.predicted.tolist()
    eggs = before.predictions.query("index == 'eggs'")
    assert_allclose(
        eggs[["observed", "naive"]].T, [data.indices[2].values[-4:], data.indices[2].values[-5:-1]]
    )
    assert_allclose(eggs.predicted, simple_replicates()[0].ssb[0, -4:], rtol=0.3)


def test_mase_matches_a_worked_case():
    columns = {"observed": [1, 1], "predicted": [2, 0.5], "naive": [4, 4]}
    table = pd.DataFrame({"index": "a", "year": [1, 2], "status": "converged", **columns})
    assert_allclose(Hindcast(table).mase().mase["a"], 0.5)


def test_a_profile_is_lowest_at_the_estimate_and_curves_as_the_standard_error_says(case):
    row = standard_errors(*case).set_index("quantity").loc["R0"]
    values = row.estimate + 0.1 * row.se * np.array([-1, 0, 1])
    profile = likelihood_profile(*case, "R0", values)
    assert set(profile.status) == {"converged"}
    assert_allclose(profile.total, [0.005, 0, 0.005], atol=3e-4)
    assert_allclose(profile.drop(columns=["status", "total"]).sum(axis=1), profile.total, atol=1e-9)
    fixed = fit(
        simple_estimator(recruitment=CORRELATED, density_dependence={0: Parameter(fixed=0)}),
        case[1],
    )
    assert_allclose(
        likelihood_profile(*case, "Md0", [0]).total, fixed.objective - case[2].objective, atol=1e-6
    )


def test_jitter_returns_to_a_good_fit_and_beats_a_bad_one(case):
    estimator, data, _ = case
    assert jitter(*case, count=6).counts().to_dict() == {
        "lower": 0,
        "same": 6,
        "higher": 0,
        "failed": 0,
    }
    hemmed = fit(
        simple_estimator(recruitment=CORRELATED, unfished_recruits=Parameter(lower=500)), data
    )
    assert jitter(estimator, data, hemmed, count=3).counts()["lower"] == 3


def test_residuals_give_back_the_objectives_terms(case):
    table = residuals(*case)
    line = table[table.series == "ages line"]
    assert_allclose(
        40 * np.log((line.residual**2).sum() / 80 + 1e-6), case[2].components["ages line"]
    )
    assert_allclose(line.groupby("year")[["observed", "fitted"]].sum(), 1)
    assert_allclose((line.standardised**2).sum(), 80)
    eggs = table[table.series == "index eggs"]
    assert_allclose(np.log(eggs.observed / eggs.fitted), eggs.residual, atol=1e-12)


def test_the_runs_test_is_exact_and_finds_a_drifting_index(case):
    orders = [np.isin(range(9), above) for above in itertools.combinations(range(9), 4)]
    runs = np.array([1 + np.sum(order[1:] != order[:-1]) for order in orders])
    assert_allclose(
        [at_most_runs(n, 4, 5) for n in range(1, 10)], [np.mean(runs <= n) for n in range(1, 10)]
    )

    estimator, data, _ = case
    drifting = copy.deepcopy(data)
    drifting.indices[2].values[10:] *= 8
    assert runs_test(*case).p_value["index eggs"] > 0.05
    assert runs_test(estimator, drifting, fit(estimator, drifting)).p_value["index eggs"] < 0.01


def test_a_self_test_surrounds_the_fit_that_made_its_data(case):
    summary = self_test(*case, replicates=40).summary()
    assert (summary.n_converged == 40).all()
    assert ((summary.lower < summary["true"]) & (summary["true"] < summary.upper)).all()
    assert_allclose(summary["median"]["ssb_final"], case[2].history.ssb[-1], rtol=0.1)


@pytest.mark.filterwarnings("ignore:Two minima fit")
def test_separability_names_what_the_data_cannot_determine(case):
    assert separability(*case).messages() == []
    pair = separability(*case, limit=0.3).correlated.set_index(["first", "second"])
    assert pair.correlation["R0", "Md0"] > 0.3

    # With no fishing and no indices, nothing tells of the stock's size.
    blind = copy.deepcopy(case[1])
    blind.catch[:] = 0
    for series in (*blind.indices, *blind.compositions):
        series.observed[:] = False
    estimator = simple_estimator(
        compensation_ratio=Parameter(prior=LogNormal(12, 0.5)),
        density_dependence={0: Parameter(fixed=0)},
    )
    found = separability(estimator, blind, fit(estimator, blind))
    assert found.messages() == [
        "The Hessian is not positive definite.",
        "The data cannot determine R0.",
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda case: retrospective(*case, peels=19), "leaves too few"),
        (lambda case: likelihood_profile(*case, "Md1", [0]), "Did you mean 'Md0'"),
        (lambda case: likelihood_profile(*case, "CR", [0.5]), "CR must be above 1"),
        (lambda case: jitter(*case, count=0), "count: must be a whole number"),
    ],
)
def test_bad_input_is_named(case, call, message):
    with pytest.raises(InputError, match=message):
        call(case)
