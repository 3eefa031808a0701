import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mse import largest_tac, project_tac, recovery, without_size_limit
from operating_models import DiscreteModel, Fleet, InputError, simulate
from tests.support import plain
from tests.support.stocks import intricate_model, intricate_stock, simple_fishing, simple_stock

STOCK = simple_stock(
    fleets=[
        Fleet(
            "line",
            [0, 0.5, 0.9, 1, 0.9, 0.7],
            retention=[0, 0.2, 0.5, 1, 1, 1],
            discard_mortality=0.3,
        ),
        Fleet("net", [0, 0, 0.3, 1, 1, 1]),
        simple_stock().fleets[1],
    ]
)
MODEL = DiscreteModel(900, steepness=0.8, density_dependence_age=1)
ORDER = ["spawning", "line", "net", "trawl"]
SHARES = {"line": 0.25, "net": 0.75}
OTHER = {"net": 0.1, "trawl": 5}


@pytest.fixture(scope="module")
def history():
    return simulate(STOCK, MODEL, fishing_mortality=simple_fishing()[:, [0, 0, 1]])


def plain_ssb(history, tac):
    catch = np.vstack([history.catch, np.tile([0.25 * tac, 0.75 * tac + 0.1, 5], (10, 1))])
    return plain.run_discrete(STOCK, MODEL, ORDER, catch=catch)["ssb"][20:]


def test_a_tac_is_split_and_recovery_is_the_first_year_at_the_target(history):
    future = project_tac(STOCK, MODEL, history, 10, 2.0, SHARES, catch=OTHER)
    expected = plain_ssb(history, 2)
    assert_allclose(future.ssb, expected, rtol=1e-8)
    assert (np.diff(expected) > 0).all()
    outcome, never = recovery(future, expected[3:5].mean()), recovery(future, 2 * expected[-1])
    assert (outcome.recovered, outcome.year, never.recovered) == (True, 2015, False)


def test_the_largest_tac_just_reaches_the_target(history):
    options = {"by_year": 2020, "catch": OTHER}
    target = 0.6 * history.unfished_ssb
    found = largest_tac(STOCK, MODEL, history, SHARES, target_ssb=target, **options)
    assert found.achievable
    assert_allclose(plain_ssb(history, found.tac)[-1], target, rtol=1e-7)
    hopeless = largest_tac(STOCK, MODEL, history, SHARES, target_ssb=2 * target, **options)
    assert (hopeless.tac, hopeless.achievable) == (0, False)


def test_without_a_size_limit_released_fish_are_kept():
    line, net, trawl = without_size_limit(STOCK, MODEL).fleets
    assert_allclose(line.selectivity[0, 0, 1:3], [1 - 0.9 * 0.6, 1 - 0.55**2])  # eq. 1.24
    assert_allclose(line.retention, 1)
    assert_allclose(net.selectivity, STOCK.fleets[1].selectivity)
    assert_allclose(trawl.selectivity, STOCK.fleets[2].selectivity)
    continuous = without_size_limit(intricate_stock(), intricate_model(), "net").fleets[0]
    assert_allclose(continuous.fates().caught, intricate_stock().fleets[0].selectivity)


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ({"line": 0.5, "net": 0.6}, "must sum to 1"),
        ({"line": 0.5, "trawl": 0.5}, "in numbers and in weight"),
        ({"lines": 1}, "Did you mean 'line'"),
    ],
)
def test_a_bad_allocation_is_named(history, shares, message):
    with pytest.raises(InputError, match=message):
        project_tac(STOCK, MODEL, history, 10, 2.0, shares, catch=OTHER)


def test_a_stock_that_reaches_the_target_and_then_collapses_is_not_sustained(history):
    for tac, sustained in ((2.0, True), (500.0, False)):
        future = project_tac(STOCK, MODEL, history, 10, tac, SHARES, catch=OTHER)
        outcome = recovery(future, 0.9 * future.ssb[0])
        assert (outcome.recovered, outcome.year, outcome.sustained) == (True, 2011, sustained)


def test_a_series_is_read_by_its_years(history):
    tac = pd.Series(np.linspace(1, 2, 10), range(2020, 2010, -1))
    future = project_tac(STOCK, MODEL, history, 10, tac, SHARES, catch=OTHER)
    assert_allclose(future.table().catch_line, 0.25 * tac.sort_index())
    with pytest.raises(InputError, match="needs each of the years 2011-2020"):
        project_tac(STOCK, MODEL, history, 10, tac.reset_index(drop=True), SHARES, catch=OTHER)
