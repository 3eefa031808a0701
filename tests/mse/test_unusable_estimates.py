"""Estimates that lack a benchmark or rest on a bound, and recruits that an estimator states."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from estimators import OwnEstimator, Parameter, Production
from mse import ClosedLoop, PerfectInformation, Procedure, Rule, run_procedures
from operating_models import (
    Fleet,
    IndexSampling,
    InstantaneousModel,
    Monitoring,
    Simulator,
    Stock,
    Survey,
)
from tests.support.loops import quiet_loop
from tests.support.stocks import simple_model

pytestmark = pytest.mark.slow
WEIGHT, SELECTIVITY = np.array([0.1, 0.4, 0.9, 1.6, 2.6]), np.array([0.5, 0.8, 1, 1, 1])
NUMBERS = np.array([1000.0, 700, 400, 200, 150])
STOCK = Stock(
    years=range(2011, 2021),
    ages=range(1, 6),
    natural_mortality=0.2,
    weight=WEIGHT,
    maturity=[0, 0.3, 0.9, 1, 1],
    fleets=[Fleet("trawl", SELECTIVITY)],
    surveys=[Survey("autumn", unit="weight")],
)


def small_loop():
    monitoring = Monitoring([IndexSampling("autumn", STOCK.years, 0.01)])
    model, fishing = InstantaneousModel(1000, curve="constant"), np.full((10, 1), 0.3)
    return ClosedLoop(Simulator(STOCK, model, monitoring, fishing_mortality=fishing), 2)


def at_fmsy(seen):
    return seen.estimate.catch_at(seen.estimate.fmsy)


@pytest.mark.parametrize("rule", [Rule("constant-f"), Rule(at_fmsy)], ids=["built in", "own"])
def test_without_an_fmsy_the_fallback_decides_unless_no_catch_is_sustainable(rule):
    procedure = Procedure(rule, PerfectInformation(), fallback=Rule("last-catch", share=0.5))
    loop = quiet_loop(simple_model(), 2, initial_catch=1.0, bycatch_f={"trawl": 0.1})
    simulator = dataclasses.replace(loop.simulator, catch=None, max_fishing_mortality=0.05)
    capped = ClosedLoop(simulator, 2, initial_catch=1.0, bycatch_f={"trawl": 0.1})
    doomed = quiet_loop(simple_model(), 2, initial_catch=1.0, bycatch_f={"trawl": 4.0})
    usual, rising, collapsed = (
        run_procedures(each, {"it": procedure}, 1)["it"] for each in (loop, capped, doomed)
    )
    assert np.isfinite([usual.fmsy, usual.msy]).all()
    assert_allclose([rising.advised[0], collapsed.advised[0]], [[0.5, 0.25], [0, 0]])
    assert [run.no_benchmark.sum() for run in (usual, rising, collapsed)] == [0, 2, 0]
    assert np.isnan([rising.fmsy, rising.msy, rising.ssb_msy, collapsed.fmsy]).all()
    assert not (rising.faulty | collapsed.faulty).any()


def assess(stock, data, recruits):
    numbers = np.tile(NUMBERS, (len(stock.years) + 1, 1))
    numbers[-1, 0] = recruits
    return {"numbers": numbers, "f_at_age": np.tile(0.3 * SELECTIVITY, (len(stock.years), 1))}


@pytest.mark.parametrize(("stated", "used"), [(5000, 5000), (0, 0), (np.nan, 1000)])
def test_the_recruits_that_an_estimator_states_for_next_year_reach_the_rule(stated, used):
    loop, rule = small_loop(), Rule("constant-f", f=0.3)
    estimator = OwnEstimator(loop.stock, assess, recruits=stated)
    now = Procedure(rule, estimator)
    later = Procedure(rule, estimator, management_lag=1)
    total, numbers = 0.3 * SELECTIVITY + 0.2, np.append(used, NUMBERS[1:])

    def catch(numbers, total):
        return numbers * (total - 0.2) / total * -np.expm1(-total) @ WEIGHT

    runs = run_procedures(loop, {"now": now, "later": later}, 1)
    assert_allclose(runs["now"].advised[0, 0], catch(numbers, total))
    standing = runs["later"].advised[0, 0]
    f = brentq(lambda f: catch(numbers, f * SELECTIVITY + 0.2) - standing, 0, 5)
    alive = numbers * np.exp(-f * SELECTIVITY - 0.2)
    following = np.array([np.nanmean([*[1000] * 10, stated]), *alive[:-2], alive[-2:].sum()])
    assert_allclose(runs["later"].advised[0, 1], catch(following, total))


def test_a_fit_on_a_default_bound_has_failed_and_one_on_the_users_own_is_used():
    loop = small_loop()
    # A stock this large would fall as the index does only with an r below the default limit.
    large = {"carrying_capacity": Parameter(fixed=2e4)}
    bounded = {"carrying_capacity": Parameter(lower=4e3), "growth_rate": Parameter(fixed=0.9)}
    rule = Rule("constant-f", f=0.1)
    procedures = {
        "ours": Procedure(rule, Production(loop.stock, **large)),
        "theirs": Procedure(rule, Production(loop.stock, **bounded)),
        "strict": Procedure(rule, Production(loop.stock, **bounded), fail_on_bounds=True),
    }
    runs = run_procedures(loop, procedures, 1)
    assert [run.fallback[0, 0] for run in runs.values()] == [True, False, True]
    assert [run.on_bound[0, 0] for run in runs.values()] == [False, True, False]
