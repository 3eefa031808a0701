"""The closed loop without assessments, against plain loops and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, minimize_scalar

from mse import PerfectInformation, Procedure, Rule, Shortcut, YearlyError, run_procedures
from mse.loop.draws import replicate_draws
from operating_models import DiscreteModel, InputError, maximum_yield, select
from tests.support import plain
from tests.support.loops import STOCK, noisy_loop, quiet_loop
from tests.support.stocks import (
    intricate_fishing,
    intricate_model,
    intricate_stock,
    simple_fishing,
    simple_model,
    simple_stock,
)

LAST_BYCATCH = simple_fishing()[-1, 1]


def steps(seen, first, later, year):
    return jnp.where(seen.year < year, first, later)


def stepping(first, later, year=2015, **options):
    return Procedure(
        Rule(steps, first=first, later=later, year=year), interval=2, management_lag=1, **options
    )


def run(procedure, loop=None, replicates=3, **options):
    return run_procedures(loop or noisy_loop(), {"it": procedure}, replicates, **options)["it"]


def test_a_procedure_with_every_lag_and_error_equals_a_plain_loop():
    loop, rule = noisy_loop(), Rule("index-slope", index="eggs", years=4, gain=3)
    found = select(
        run(
            Procedure(rule, interval=3, management_lag=1, max_decrease=0.05, bycatch_multiplier=0.5)
        ),
        1,
    )
    past, first = select(replicate_draws(loop, 3, 0, "replicates"), 1), loop.simulator.replicates(3)
    multipliers = np.append(
        loop.process.recruitment.draw(jax.random.wrap_key_data(past.key), STOCK.years),
        past.multipliers,
    )
    fishing, index = [*simple_fishing()], [*first[1].indices[2].values[1]]
    limits = [first[0].catch[1, -1, 0]] * 9
    for time in range(8):
        if time % 3 == 0:
            slope = np.polyfit(range(4), np.log(index[-5:-1]), 1)[0]  # the index is two years late
            limits[time + 1 :] = [limits[time] * max(1 + 3 * slope, 0.95)] * (8 - time)
        bycatch = past.bycatch[time, 1] * (0.5 if time else 1)

        def through(f, bycatch=bycatch):
            return plain.run(STOCK, simple_model(), [*fishing, [f, bycatch]], multipliers)

        wanted = limits[time] * past.implementation[time, 0]
        f = brentq(lambda f, wanted=wanted: through(f)["catch"][-1, 0] - wanted, 0, 5)
        expected = through(f)
        fishing.append([f, bycatch])
        index.append(expected["ssb"][-1] * past.indices["eggs"][20 + time])
    assert_allclose([found.advised, found.f], [limits[:8], np.array(fishing)[20:, 0]], rtol=1e-8)
    assert_allclose(
        [found.ssb, found.bycatch], [expected["ssb"][20:], expected["catch"][20:, 1]], 1e-8
    )
    assert len(set(limits)) == 4


@pytest.mark.parametrize(
    "model", [simple_model(), pytest.param(DiscreteModel(100, 12), marks=pytest.mark.optimised)]
)
def test_perfect_information_at_fmsy_settles_on_msy(model):
    found = select(
        run(Procedure(Rule("constant-f"), PerfectInformation()), quiet_loop(model, 80), 1), 0
    )
    order, best = ["spawning", "line", "trawl"], maximum_yield(STOCK, model, LAST_BYCATCH)

    def settled(f):
        fishing = np.tile([f, LAST_BYCATCH], (150, 1))
        if isinstance(model, DiscreteModel):
            return plain.run_discrete(STOCK, model, order, fishing=fishing)
        return plain.run(STOCK, model, fishing)

    peak = minimize_scalar(lambda f: -settled(f)["catch"][-1, 0], bounds=(0.1, 1), method="bounded")
    assert_allclose([found.catch[-1], found.ssb[-1]], [-peak.fun, settled(peak.x)["ssb"][-1]], 1e-4)
    assert_allclose(
        [found.msy, found.ssb_msy, found.catch[-1], found.ssb[-1]], [best.msy, best.bmsy] * 2, 1e-7
    )
    assert_allclose(found.f, best.fmsy, rtol=1e-8)
    assert_allclose(found.estimated_ssb, found.ssb)


@pytest.mark.optimised
def test_perfect_information_foresees_the_years_before_its_advice_applies():
    future = simple_stock(
        years=range(1994, 2019), natural_mortality=np.outer(np.linspace(0.1, 0.6, 25), np.ones(6))
    )
    effort = YearlyError(mean=np.linspace(1, 3, 8))
    loop = quiet_loop(simple_model(), 8, future=future, bycatch_effort=effort, catch_lag=2)
    procedure = Procedure(
        Rule("constant-f", f=0.2), PerfectInformation(), management_lag=3, bycatch_multiplier=0.1
    )
    found = select(run(procedure, loop, 1), 0)
    assert_allclose([found.estimated_ssb[3:], found.f[3:]], [found.ssb[3:], [0.2] * 5], rtol=1e-8)


def test_no_catch_and_no_bycatch_is_the_unfished_run():
    loop = noisy_loop(sd=0.0, initial_catch=0.0, bycatch_effort=YearlyError(0.0, 0.0, 0.0))
    found = run(stepping(0.0, 0.0), loop)
    unfished = plain.run(STOCK, simple_model(), np.vstack([simple_fishing(), np.zeros((8, 2))]))
    assert_allclose(found.ssb[0], unfished["ssb"][20:], rtol=1e-12)
    assert not np.any([found.f, found.catch, found.bycatch, found.shortfall])


def test_two_procedures_agree_exactly_until_their_advice_differs():
    runs = run_procedures(noisy_loop(), {"a": stepping(3.0, 3.0), "b": stepping(3.0, 1.0)}, 3)
    a, b = (runs[name].table().drop(columns="advised").unstack("replicate") for name in "ab")
    assert a.loc[:2015].equals(b.loc[:2015])
    assert (a.ssb.loc[2016] == b.ssb.loc[2016]).all()
    assert (a.ssb.loc[2017] < b.ssb.loc[2017]).all()


def test_a_replicate_is_the_same_in_any_batch():
    many, few = (run(stepping(3.0, 2.0), replicates=numbers) for numbers in (70, [69, 2]))
    jax.tree.map(assert_array_equal, select(many, [69, 2]), few)
    assert len(set(many.ssb[:, -1])) == 70
    assert not np.any(run(stepping(3.0, 2.0), stream="other").ssb == many.ssb[:3])


def test_a_catch_that_cannot_be_taken_leaves_a_finite_stock_a_capped_f_and_a_shortfall():
    loop, found = noisy_loop(), run(stepping(1.0, 5000.0))
    wanted = found.advised * replicate_draws(loop, 3, 0, "replicates").implementation[..., 0]
    assert_allclose(found.catch[:, :5], wanted[:, :5], rtol=1e-8)
    assert_allclose(found.catch + found.shortfall, wanted, rtol=1e-8)
    assert not found.shortfall[:, :5].any()
    assert (found.f[:, 5:] == 5).all()
    assert (found.ssb > 0).all()


@pytest.mark.parametrize("bad", [np.nan, -1.0, np.inf])
def test_unusable_advice_is_marked_in_its_year_whatever_the_limits_on_change(bad):
    found, good = (run(stepping(3.0, later, max_decrease=0.1)) for later in (bad, 3.0))
    assert found.faulty.argmax(axis=1).tolist() == [5] * 3
    assert np.isnan(found.catch[:, 5:]).all()
    assert_array_equal(found.catch[:, :5], good.catch[:, :5])


@pytest.mark.slow
def test_a_limit_on_mean_f_binds_on_the_sectors_together():
    stock, history = intricate_stock(spawning_time=0.0), {"fishing": intricate_fishing()}
    sectors = {"allocation": {"net": 0.95, "anglers": 0.05}, "sectors": {"anglers": ["sport"]}}

    def first_year(max_mean_f):
        limits = {"max_mean_f": max_mean_f, "mean_f_ages": (stock.ages[2], stock.ages[-1])}
        loop = quiet_loop(intricate_model(), 2, stock=stock, **history, **sectors, **limits)
        found = run(Procedure(Rule("constant-f", f=0.2), PerfectInformation()), loop, 1)
        return found.mean_f[0, 0], found.shortfall[0, 0]

    needed, shortfall = first_year(5.0)
    assert shortfall == 0
    assert first_year(1.05 * needed) == pytest.approx((needed, 0))
    limited, shortfall = first_year(0.8 * needed)
    assert limited == pytest.approx(0.8 * needed)
    assert shortfall > 0


@pytest.mark.optimised
def test_sectors_take_their_shares_and_a_shortcut_has_the_error_asked_for():
    stock, history = intricate_stock(spawning_time=0.0), {"fishing": intricate_fishing()}
    sectors = {"allocation": {"net": 0.3, "anglers": 0.7}, "sectors": {"anglers": ["sport"]}}
    loop = quiet_loop(intricate_model(), 20, stock=stock, **history, **sectors)
    found = run(
        Procedure(Rule("constant-f", f=0.2), Shortcut(YearlyError(0.3, 0.6, 1.1))), loop, 2000
    )
    assert_allclose(found.fleet_catch[..., 0], 0.3 * found.advised, rtol=1e-8)
    assert_allclose(found.catch, found.advised, rtol=1e-8)
    errors = np.log(found.estimated_ssb / found.ssb)
    lagged = np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1]
    assert_allclose([np.exp(errors).mean(), errors.std(), lagged], [1.1, 0.3, 0.6], rtol=0.03)


@pytest.mark.optimised
def test_a_rebuilding_plan_reaches_its_target_in_its_year_and_then_fishes_at_the_limit():
    rule = Rule("rebuilding", year=2017, target=0.45, f=0.5)
    found = select(run(Procedure(rule, PerfectInformation()), quiet_loop(simple_model(), 10), 1), 0)
    assert_allclose(found.depletion[6], 0.45)
    assert_allclose(found.f, [found.f[0]] * 6 + [0.5] * 4)


def chooses_with_if(seen):
    return 1.0 if seen.last_catch > 2 else 2.0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Procedure(Rule("40-10")), "'it': the rule: needs an estimate"),
        (lambda: Procedure(Rule(chooses_with_if)), "jax.numpy.where in place of if"),
        (lambda: Procedure(Rule(lambda seen: seen.cath)), "raised AttributeError"),
        (lambda: Procedure(Rule(lambda seen: None)), "must return one catch"),
        (lambda: Procedure(Rule("index-slope", index="egs")), "Did you mean 'eggs'"),
        (lambda: Procedure(Rule("index-slope", index="eggs", years=20)), "first decision has 19"),
        (lambda: Procedure(Rule("last-catch"), fallback=Rule("p-star")), "the fallback: needs an"),
        (lambda: Procedure(Rule("last-catch"), management_lag=8), "too long for 8 years"),
        (lambda: Rule("hockey-stick", triger=0.3), "Did you mean 'trigger'"),
        (lambda: Rule("hockey-stick", trigger=0.05), "trigger must be above limit"),
        (lambda: Rule("constant-f", f=0.2, spr=0.4), "f or spr, not both"),
        (lambda: Rule("constant-catch"), "needs a value for catch"),
        (lambda: Rule("constant-catch", catch=-1), "at least 0"),
        (lambda: noisy_loop(catch_lag=0), "catch_lag"),
        (lambda: noisy_loop(age_lags={"lime": 2}), "Did you mean 'line'"),
        (lambda: noisy_loop(bycatch_effort=YearlyError(mean=[1, 2])), "one for each of 8 years"),
    ],
)
def test_what_cannot_run_is_refused_before_anything_compiles(make, message, compilations):
    with pytest.raises(InputError, match=message):
        run(make())
    assert not compilations


def test_random_survival_has_its_sd_and_leaves_the_mean_stock_as_it_was():
    sds = np.linspace(0.1, 0.4, len(STOCK.ages) - 1)
    loop = quiet_loop(simple_model(), 8, survival_sd=sds)
    logs = np.log(replicate_draws(loop, 2000, 0, "replicates").survival)
    assert_allclose(logs.std(axis=(0, 1)), sds, rtol=0.03)
    assert_allclose(np.exp(logs).mean(axis=(0, 1)), 1, atol=0.015)
    closed = Procedure(Rule("constant-catch", catch=0.0))
    varied, steady = run(closed, loop, 2000).ssb, run(closed, quiet_loop(simple_model(), 8)).ssb
    assert (varied.std(axis=0) > 0.03 * steady[0]).all()
    assert_allclose(varied.mean(axis=0), steady[0], rtol=0.03)
