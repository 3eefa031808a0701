"""A model is applied to its stock in one way, in its history, its forecasts and its loop."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import import_stock, load_conditioned
from mse import (
    ClosedLoop,
    Forecast,
    PerfectInformation,
    Procedure,
    ResampledYears,
    Rule,
    forecast_of,
    futures,
    project,
    run_procedures,
)
from operating_models import (
    Conditioned,
    InputError,
    InstantaneousModel,
    Monitoring,
    Simulator,
    StockData,
    simulate,
)
from tests.support import discarding
from tests.support.discarding import FISHING, YEARS, discarding_stock, fates_by_baranov

STOCK, LONGER = discarding_stock(), discarding_stock(years=range(2001, 2020))
MATURITY = np.array([0, 0.3, 0.8, 1, 1])


class Unusual(InstantaneousModel):
    """It has its own M, as a fit may, and spawns more and weighs more than its stock says."""

    def applied_to(self, stock):
        stock = super().applied_to(stock).scaled(fecundity=1.5)
        return eqx.tree_at(lambda old: old.weight, stock, 2 * stock.weight)


def test_a_model_s_own_biology_gives_one_unfished_ssb_everywhere(tmp_path):
    model = Unusual(1000, 8, adult_mortality=0.4)
    alive = 1000 * np.exp(-0.4 * np.arange(5)) / np.array([1, 1, 1, 1, 1 - np.exp(-0.4)])
    expected = alive @ (1.5 * discarding.WEIGHT * MATURITY)

    history = simulate(STOCK, model, fishing_mortality=FISHING)
    found = {"history": history.unfished_ssb}
    found["projection"] = project(STOCK, model, history, 3, catch={"net": 9}).unfished_ssb
    simulator = Simulator(STOCK, model, Monitoring(), fishing_mortality=FISHING)
    closed = {"closed": Procedure(Rule("constant-catch", catch=0.0))}
    for name, future in (("without a future", None), ("with a future", LONGER)):
        found[f"forecast {name}"] = Forecast(STOCK, model, history, 3, future=future).unfished_ssb()
        run = run_procedures(ClosedLoop(simulator, 100, future=future), closed, 1)["closed"]
        found[f"loop {name}"], found[f"end of loop {name}"] = run.unfished_ssb[0], run.ssb[0, -1]

    catch = pd.DataFrame(np.asarray(history.catch), YEARS, ["net"])
    known = Conditioned(model, FISHING, np.ones(len(YEARS)), 0.0)
    import_stock(StockData(STOCK, catch, (), "", (), conditioned=known), tmp_path)
    found["advice from its folder"] = forecast_of(load_conditioned(tmp_path), 3).unfished_ssb()
    assert {name: float(ssb) for name, ssb in found.items()} == pytest.approx(
        dict.fromkeys(found, expected), rel=1e-8
    )


def test_a_future_replaces_a_model_s_selectivity_only_where_it_changes_the_stock_s():
    estimated, limited = np.array([0.1, 0.2, 0.5, 1, 1]), np.array([0, 0, 0, 1, 1])
    model = InstantaneousModel(1000, 8, selectivity={"net": np.tile(estimated, (16, 1))})
    history = simulate(STOCK, model, fishing_mortality=FISHING)
    stated = np.array(LONGER.fleets[0].selectivity)
    stated[-1] = limited
    forecast = Forecast(STOCK, model, history, 3, future=LONGER.with_selectivity({"net": stated}))
    dying = discarding.RETENTION + (1 - discarding.RETENTION) * discarding.DYING
    assert_allclose(forecast.schedule.killed[:, 0, 0] / dying, [estimated, estimated, limited])


@pytest.mark.parametrize("includes", [False, True])
def test_a_catch_limit_counts_what_the_recorded_catch_does(includes):
    stock, model = discarding_stock(includes), InstantaneousModel(1000, 8)
    history = simulate(stock, model, fishing_mortality=FISHING)
    forecast = Forecast(stock, model, history, 2)
    path = forecast.at_catch(120.0)
    landings, discards, dead = fates_by_baranov(
        np.array(path.numbers[:, 0]), np.array(path.fishing_mortality)
    )
    assert_allclose(landings + includes * dead, 120)

    drawn = futures(forecast, np.ones((1, 2)), catch=120.0)
    assert_allclose(drawn.directed_yield[0], landings)
    assert_allclose(drawn.directed_catch[0], 120)

    loop = ClosedLoop(Simulator(stock, model, Monitoring(), fishing_mortality=FISHING), 2)
    procedures = {
        "tac": Procedure(Rule("constant-catch", catch=120.0)),
        "f": Procedure(Rule("constant-f", f=0.3), PerfectInformation()),
    }
    runs = run_procedures(loop, procedures, 1)
    assert_allclose(runs["f"].f, 0.3)
    run = runs["tac"]
    found = run.catch, run.landings, run.discards, run.dead_discards
    assert_allclose(np.array(found)[:, 0], [[120, 120], landings, discards, dead])


def test_resampled_years_keep_the_weights_of_landed_and_discarded_fish():
    """The mean weight of the catch then follows the share landed, whichever year that is from."""
    retention = np.linspace(0.1, 0.9, len(YEARS))[:, None] * np.ones(5)
    stock = discarding_stock(includes=True, retention=retention)
    picks = {"biology": np.array([0, 3]), "selectivity": np.array([9, 0])}
    years = range(2001, 2011)
    fleet = ResampledYears(years, years).realised(stock, picks).fleets[0]
    assert_allclose(fleet.retention[-2:, 0], retention[[9, 0]])
    assert_allclose(fleet.landed_weight[-2:, 0], np.tile(discarding.WEIGHT, (2, 1)))
    assert_allclose(fleet.weight[-2:], stock.fleets[0].weight[[9, 0]])


def test_a_loop_refuses_a_setting_that_none_of_its_parts_has():
    simulator = Simulator(
        STOCK, InstantaneousModel(1000, 8), Monitoring(), fishing_mortality=FISHING
    )
    with pytest.raises(InputError, match=r"catch_lags.*catch_lag"):
        ClosedLoop(simulator, 3, catch_lags=2)
