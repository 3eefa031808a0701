"""Forecasts and their targets, against a plain loop and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

from mse import (
    Forecast,
    f_at_spr,
    f_msy,
    futures,
    rebuilding_catch,
    rebuilding_f,
    recruitment_draws,
)
from mse.advice.measures import fishing_measures, knife_edge
from operating_models import (
    DiscreteModel,
    Fleet,
    InputError,
    InstantaneousModel,
    RecruitmentVariation,
    simulate,
)
from tests.support.stocks import intricate_fishing, intricate_model, intricate_stock, simple_stock

LINE, NET, TRAWL = np.array(
    [[0, 0.1, 0.6, 1, 0.9, 0.7], [0, 0.5, 1, 1, 1, 1], [1, 0.7, 0, 0, 0, 0]]
)
KEPT = np.array([0, 0, 0.5, 1, 1, 1])
STOCK = simple_stock(
    fleets=[
        Fleet("line", LINE),
        Fleet("net", NET, "numbers", retention=KEPT, discard_mortality=0.4),
        Fleet("trawl", TRAWL, "numbers", bycatch=True),
    ]
)
M, WEIGHT, EGGS = (part[0, 0] for part in (STOCK.natural_mortality, STOCK.weight, STOCK.fecundity))
MODEL = InstantaneousModel(100, 12)
HISTORY = simulate(STOCK, MODEL, fishing_mortality=np.tile([0.45, 0.15, 0.3], (20, 1)))
INTERIM = {"interim_catch": {2011: {"line": 2.0}}, "interim_f": {2011: {"net": 0.1}}}


def forecast(**options):
    return Forecast(STOCK, MODEL, HISTORY, 12, **INTERIM | options)


def mortality(fishing):
    return M + np.array(fishing) @ [LINE, NET * (KEPT + 0.4 * (1 - KEPT)), TRAWL]


def eggs_per_recruit(fishing):
    total = mortality(fishing)
    alive = np.exp(total - total.cumsum())
    alive[-1] /= 1 - np.exp(-total[-1])
    return alive @ EGGS


def plain_year(older, fishing):
    """Next year's older fish, SSB, and the two directed fleets' yields."""
    ssb, unfished, total = older @ EGGS[1:], 100 * eggs_per_recruit([0, 0, 0]), mortality(fishing)
    numbers = np.append(1200 * ssb / (unfished + 11 * ssb), older)
    weight = numbers * WEIGHT * (1 - np.exp(-total)) / total
    alive = numbers * np.exp(-total)
    yields = np.array([fishing[0] * LINE @ weight, fishing[1] * NET * KEPT @ weight])
    return np.append(alive[:-2], alive[-2:].sum()), ssb, yields


def plain(f=None, catch=None, years=12):
    """SSB and yield through the interim year and the managed ones."""
    older, rows = np.asarray(HISTORY.final_state.survivors[0]), []
    for year in range(years):
        if year == 0:
            line = brentq(lambda x, n=older: plain_year(n, [x, 0.1, 0.3])[2][0] - 2, 0, 5)
            fishing = [line, 0.1, 0.3]
        else:
            level = (
                f
                if catch is None
                else brentq(
                    lambda x, n=older: plain_year(n, [0.75 * x, 0.25 * x, 0.3])[2].sum() - catch,
                    0,
                    5,
                )
            )
            fishing = [0.75 * level, 0.25 * level, 0.3]
        older, ssb, yields = plain_year(older, fishing)
        rows.append((ssb, yields.sum()))
    return np.transpose(rows)


def test_projections_at_an_f_and_at_a_catch_equal_a_plain_loop():
    for path, expected in (
        (forecast().at_f(0.3), plain(0.3)),
        (forecast().at_catch(2), plain(catch=2)),
    ):
        assert path.years == range(2011, 2023)
        assert_allclose([path.ssb, path.directed_yield], expected, rtol=1e-9)
        assert not path.shortfall.any()
    assert not forecast().closed().fishing_mortality[1:].any()


@pytest.mark.parametrize("linked", [False, True])
def test_f_at_an_spr_equals_scipy_s_under_both_conventions(linked):
    def spr(f):
        fishing = [0.75 * f, 0.25 * f, f / 2 if linked else 0.3]
        return eggs_per_recruit(fishing) / eggs_per_recruit([0, 0, 0])

    found = f_at_spr(forecast(linked=linked), 0.3)
    assert_allclose([found.level, found.achieved], [brentq(lambda f: spr(f) - 0.3, 0, 5), 0.3])
    assert found.reached


def test_fmsy_is_where_a_long_plain_run_yields_most():
    best = minimize_scalar(lambda f: -plain(f, years=300)[1, -1], bounds=(0, 1), method="bounded")
    found = f_msy(forecast())
    assert_allclose([found.level, found.achieved], [best.x, -best.fun], rtol=1e-4)


def test_the_rebuilding_f_and_catch_reach_the_target_in_its_year():
    target = 1.5 * float(HISTORY.ssb[-1])
    f, catch = (solve(forecast(), target, 2020) for solve in (rebuilding_f, rebuilding_catch))
    assert f.reached & catch.reached
    assert_allclose([plain(f.level)[0, 9], plain(catch=catch.level, years=10)[0, 9]], target)


def test_a_target_that_bycatch_prevents_gives_the_best_that_can_be_had():
    found = f_at_spr(forecast(), 0.7)
    assert (found.level, found.reached) == (0, False)
    assert_allclose(found.achieved, np.exp(-0.3 * 1.7))
    found = rebuilding_f(forecast(), HISTORY.unfished_ssb, 2020)
    assert (found.level, found.reached) == (0, False)
    assert_allclose(found.achieved, plain(0)[0, 9])


def test_a_catch_that_cannot_be_taken_is_recorded():
    path = forecast(interim_catch={2011: {"line": 1e4}}).at_catch(1e3)
    assert_allclose(path.catch[:, 0][0] + path.shortfall[0, 0], 1e4)
    assert (path.shortfall[1:, :2] > 0).all()
    assert_allclose(path.fishing_mortality[1:, :2].sum(axis=1), 5)


@pytest.mark.parametrize("model", [MODEL, DiscreteModel(100, 12)])
def test_an_allocation_holds_by_weight_in_every_managed_year_and_at_equilibrium(model):
    history = simulate(STOCK, model, fishing_mortality=HISTORY.fishing_mortality)
    shared = Forecast(
        STOCK, model, history, 5, allocation={"line": 0.3, "sport": 0.7}, sectors={"sport": ["net"]}
    )
    for years in (shared.at_f(0.2), shared.equilibrium(0.2)):
        assert_allclose(years.catch[..., 0] / years.directed_yield, 0.3, rtol=1e-9)
        assert_allclose(years.fishing_mortality[..., :2].sum(axis=-1), 0.2)


def test_future_schedules_apply_by_year_and_the_last_repeats():
    future = simple_stock(
        years=range(2011, 2014),
        fleets=[
            Fleet("line", LINE * np.array([[1], [1], [0]])),
            Fleet("net", NET, "numbers"),
            Fleet("trawl", TRAWL, "numbers", bycatch=True),
        ],
    )
    path = forecast(future=future, bycatch_f={"trawl": np.linspace(0, 1, 11)}).at_f(0.3)
    assert (path.catch[:, 0] > 0).tolist() == [True] * 2 + [False] * 10
    assert_allclose(path.fishing_mortality[1:, 2], np.linspace(0, 1, 11))


def test_measures_of_f_and_knife_edge_yield_equal_their_closed_forms():
    total, numbers = mortality([0.45, 0.15, 0.3]), np.asarray(HISTORY.numbers[:, 0])
    found = fishing_measures(HISTORY, STOCK.schedule(), slice(2, 4))
    killed = numbers @ ((total - M) / total * (1 - np.exp(-total)))
    assert_allclose(found["harvest_rate"], killed / numbers.sum(axis=1))
    assert_allclose(found["apical_f"], (total - M).max())
    assert_allclose(found["mean_f"], (total - M)[2:4].mean())
    row = knife_edge(MODEL, STOCK.schedule().at(-1)).set_index("age").loc[2]
    assert_allclose(row, np.exp(-1.4) * np.array([0.9, 0.36 / eggs_per_recruit([0, 0, 0])]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interim_f": {}}, "'net' needs one of a catch and an F in 2011"),
        ({"interim_f": {2013: {"net": 0.1}}}, "without a gap"),
        ({"interim_f": {2011: {"nett": 0.1}}}, "Did you mean 'net'"),
        ({"bycatch_f": {"line": 0.1}}, "bycatch fleet"),
        ({"allocation": {"line": 1}}, "each directed fleet in one sector"),
        ({"allocation": {"line": 51, "net": 49}}, "must sum to 1"),
        ({"fleet_pattern": [0, 0, 1]}, "no directed fleet"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        forecast(**options)


@pytest.mark.parametrize("policy", [{"f": 0.3}, {"catch": 4.5}])
def test_each_future_equals_a_forecast_of_its_own_recruitment(policy):
    variation, options = RecruitmentVariation(0.8), {"bycatch_f": {"trawl": np.linspace(0, 1, 11)}}
    multipliers = recruitment_draws(variation, range(2011, 2023), 130, seed=2)
    assert (recruitment_draws(variation, range(2011, 2023), 3, seed=2) == multipliers[:3]).all()
    found = futures(forecast(**options), multipliers, **policy)
    for row in (0, int(np.argmax(found.short.sum(axis=1))), 129):
        own = forecast(recruitment_multipliers=multipliers[row], **options)
        path = own.at_f(0.3) if "f" in policy else own.at_catch(4.5)
        assert_allclose(found.ssb[row], path.ssb, rtol=1e-9)
        assert_allclose(found.directed_yield[row], path.directed_yield, rtol=1e-9)
        assert (found.short[row] == path.shortfall.any(axis=1)).all()
    assert found.short.any() == ("catch" in policy)


@pytest.mark.parametrize("stock", [intricate_stock(), simple_stock(spawning_time=0.4)])
def test_futures_at_an_f_allow_for_groups_later_spawning_and_the_age_of_recruits(stock):
    model = InstantaneousModel(100, 6, curve="ricker")
    fishing = np.full((len(stock.years), len(stock.fleets)), 0.2)
    fishing[:4] = 0
    history = simulate(stock, model, fishing_mortality=fishing)
    ahead, f = Forecast(stock, model, history, 5), np.array([0.3, 0, 0.9, 0.2, 0.1])
    multipliers = np.array([[1, 2, 0.5, 1, 1], [3, 0.1, 1, 2, 0.4]])
    found, path = futures(ahead, multipliers, f=f), ahead.with_recruitment(multipliers[1]).at_f(f)
    assert_allclose([found.ssb[1], found.directed_yield[1]], [path.ssb, path.directed_yield], 1e-9)


def test_futures_at_a_catch_allow_for_density_dependence_groups_and_later_spawning():
    stock, model = intricate_stock(), intricate_model()
    history = simulate(stock, model, fishing_mortality=intricate_fishing())
    ahead = Forecast(stock, model, history, 4, max_fishing_mortality=40)
    catches, multipliers = np.array([3, 0, 12, 500]), np.array([[1, 2, 0.5, 1], [3, 0.1, 1, 2]])
    found = futures(ahead, multipliers, catch=catches)
    path = ahead.with_recruitment(multipliers[1]).at_catch(catches)
    assert_allclose([found.ssb[1], found.directed_yield[1]], [path.ssb, path.directed_yield], 1e-9)
    assert found.short.tolist() == [[False, False, False, True]] * 2
