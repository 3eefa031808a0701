"""The ICES rule and its forecast, futures resampled from an assessment, periods and grids."""

import dataclasses
import functools
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import mse
from mse import Grid, Information, PerfectInformation, Procedure, ResampledYears, Rule
from mse.evaluation.grids import FULL, Scores, Search
from mse.loop.draws import replicate_draws
from mse.loop.recorded_data import Recorded
from mse.procedures.short_term import ForecastStart, ShortTermForecast, short_term_projection
from operating_models import InputError, Monitoring, Predation, select
from operating_models.engine.copying import with_fields
from operating_models.observation.missing_catch import MissingCatch
from tests.support.assessed import DATA, F_AT_AGE, NUMBERS, STOCK, assessed

WINDOW = range(2015, 2020)
RESAMPLING = ResampledYears(WINDOW, WINDOW, range(2001, 2021), smoothing=False)
CANNIBALS = {"prey_age": [1], "intercept": [-6], "predator_exponent": [1], "prey_exponent": [0]}


@functools.cache
def loop_of(**options):
    """It starts in 2020, the last year that was assessed."""
    options = {"blim": 400, "initial_catch": 300, "resampling": RESAMPLING} | options
    return mse.closed_loop_of(assessed().until(2019), 8, recorded_data=True, **options)


def test_real_records_that_all_come_after_a_loop_s_history_leave_no_empty_table():
    gap = MissingCatch((2020,), ("trawl",), np.array([True]), (1,))
    data = with_fields(DATA.observations, records=(gap,))
    recorded = Recorded.of(data, Monitoring(), range(1991, 2020))
    assert recorded.kept_in(DATA.observations, 2020).records == ()


def test_bycatch_that_follows_directed_f_takes_no_multiplier():
    with pytest.raises(InputError, match="bycatch_multiplier or linked"):
        mse.forecast_of(assessed(), 3, linked=True, bycatch_multiplier=0.5)


def year_of(numbers, f, mortality, weight):
    """The catch, and the survivors."""
    total = f + mortality
    alive = numbers * np.exp(-total)
    return (numbers - alive) * f / total @ weight, np.append(alive[:-2], alive[-2:].sum())


def told(ssb, last=100.0, after=1e9):
    estimate = SimpleNamespace(
        ssb=ssb, f_for_mean=lambda f: f, catch_at=lambda f: f * ssb, ssb_after=lambda f: after
    )
    return Information(2020, last, last, {}, estimate)


@pytest.mark.parametrize(
    ("ssb", "shares"),
    [(1200, (1, 1, 1)), (800, (0.8, 0.8, 0.8)), (400, (0.4, 0.25, 0.4)), (100, (0.1, 0.25, 0.25))],
)
def test_the_three_variants_differ_only_below_blim(ssb, shares):
    for variant, share in zip("ABC", shares, strict=True):
        rule = Rule("ices", ftarget=0.3, btrigger=1000, blim=500, variant=variant)
        assert_allclose(rule(told(ssb))[0], 0.3 * share * ssb)


def test_limits_on_change_and_banking_lapse_below_the_trigger():
    options = {"ftarget": 0.3, "btrigger": 1000, "max_increase": 0.25, "max_decrease": 0.2}
    rule = Rule("ices", **options, banking=0.1)
    assert_allclose(rule.outcome(told(1200))[0], [125, 1, 0.1])
    assert_allclose(rule.outcome(told(1200, 1000))[0], [800, 1, 0.1])
    assert_allclose(rule.outcome(told(900))[0], [243, 1, 0])
    rule = Rule("ices", **options, banking=0.1, variant="B", blim=500, bpa=1100, fpa=0.35)
    for seen, share in [
        (told(900), 0.1),
        (told(900, after=1000), 0),  # it stays below Bpa
        (told(1050, 600), 0),  # the limit holds F above Fpa
        (told(1200, 600, 0), 0.1),
    ]:
        assert_allclose(rule.outcome(seen)[0][2], share)


@pytest.mark.parametrize("is_published", [False, pytest.param(True, marks=pytest.mark.optimised)])
def test_a_resampled_future_with_banking_equals_a_plain_loop(is_published):
    predation = Predation(pd.DataFrame(CANNIBALS | {"predator_age": [5]}), STOCK.ages, 0.25)
    loop = loop_of()
    if is_published:
        loop = mse.closed_loop_of(
            assessed().until(2019),
            8,
            initial_catch=300,
            resampling=RESAMPLING,
            survival_after_catch=True,
            predation=predation,
        )
    rule = Rule("ices", ftarget=0.3, btrigger=400, banking=0.1)
    procedure = Procedure(rule, PerfectInformation(), management_lag=1)
    run = select(mse.run_procedures(loop, {"it": procedure}, 3)["it"], 2)
    past = select(replicate_draws(loop, 3, 0, "replicates"), 2)
    borrowed = run.advised * [0, *([-0.1, 0.1] * 4)[:7]]
    assert_allclose(run.catch, run.advised + borrowed - np.append(0, borrowed[:-1]))

    past_ssb = (NUMBERS[2] * STOCK.fecundity[:, 0]).sum(axis=1)
    plateau = assessed().draws[0].unfished_recruits[2]
    residuals = assessed().draws[2][2]
    bend = np.max(
        (past_ssb[:-1] * plateau * residuals[1:] / NUMBERS[2, 1:, 0])[[past_ssb[:-1].argmin()]]
    )
    alive = year_of(NUMBERS[2, -2], F_AT_AGE[2, -2], STOCK.natural_mortality[-2, 0], np.ones(5))[1]
    ssb = past_ssb[-2]
    for time in range(8):
        living, fished = (
            WINDOW[past.picks[own][time]] - 1991 for own in ("biology", "selectivity")
        )
        recruits = plateau * min(ssb / bend, 1) * past.multipliers[time]
        numbers = np.append(recruits, alive * past.survival[time])
        mortality, weight = STOCK.natural_mortality[living, 0], STOCK.weight[living, 0]
        if is_published:
            mortality = 0.25 + np.exp(-6) * numbers[-1] * np.eye(5)[0]
        fishing = np.append(recruits, alive) if is_published else numbers
        at = functools.partial(year_of, mortality=mortality, weight=weight)

        def gap(f, at=at, fishing=fishing, fished=fished, time=time):
            return at(fishing, f * F_AT_AGE[2, fished])[0] - run.catch[time]

        f = brentq(gap, 0, 9) * F_AT_AGE[2, fished]
        ssb, alive = numbers @ STOCK.fecundity[living, 0], at(numbers, f)[1]
        assert_allclose([run.ssb[time], run.mean_f[time]], [ssb, f[1:4].mean()], 1e-7)
    assert_allclose(run.recruits[0], NUMBERS[2, -1, 0])
    assert np.abs(past.multipliers[:, None] - residuals[10:]).min(axis=1).max() < 1e-12


def test_every_replicate_sees_the_real_data_and_its_survey_goes_on_at_their_scale():
    pasts = replicate_draws(loop_of(), 4, 0, "replicates")
    assert_allclose(pasts.indices["spring"][:, :29], np.tile(DATA.indices[0].values[:29], (4, 1)))
    ratios = DATA.indices[0].values[:29] / NUMBERS[:, :29].sum(axis=2)
    assert_allclose(pasts.scales.levels["spring"], np.exp(np.log(ratios).mean(axis=1)))
    assert abs(np.log(pasts.indices["spring"][:, 29:]).mean() + 5) < 0.2


@pytest.mark.slow
def test_with_real_data_the_first_tac_is_the_recorded_catch():
    pasts = replicate_draws(loop_of(initial_catch=None), 4, 0, "replicates")
    f, numbers = F_AT_AGE[:, 28], NUMBERS[:, 28]
    total = f + STOCK.natural_mortality[28, 0]
    caught = numbers * f / total * -np.expm1(-total)
    mean_weight = caught @ STOCK.weight[28, 0] / caught.sum(axis=1)
    assert_allclose(pasts.initial_catch, DATA.catch.trawl[2019] * mean_weight)


def test_a_rule_reads_the_real_survey_of_an_assessed_year_that_the_loop_repeats():
    def follow_survey(seen):
        return 1e-3 * seen.index("spring", 1)[0]

    run = mse.run_procedures(loop_of(), {"it": Procedure(Rule(follow_survey))}, 3)["it"]
    assert_allclose(run.advised[:, :2], np.tile(1e-3 * DATA.indices[0].values[-2:], (3, 1)))
    assert len(set(run.advised[:, 2].tolist())) == 3


@pytest.mark.parametrize("intermediate", ["f", "tac"])
def test_the_short_term_forecast_equals_a_plain_projection(intermediate):
    known, forecast = assessed(), ShortTermForecast(intermediate, recruits_since=2005)
    fitted = SimpleNamespace(model=known.model, history=known.history())
    estimator = SimpleNamespace(stock=known.stock, last_uncertainty=lambda _: (None, None))

    @jax.jit
    def advice(plan):
        start = ForecastStart.of(forecast, estimator, fitted, (jax.numpy.array(29),) * 2)
        projection = short_term_projection(forecast, start, plan, 0, (1, 4), 5.0)
        return projection.ssb(0.3), projection.catch_at(0.3), projection.ssb_after(0.3)

    numbers, f = np.median(NUMBERS, axis=0), np.median(F_AT_AGE, axis=0)
    recruits, pattern = np.exp(np.log(numbers[14:, 0]).mean()), f[-3:].mean(axis=0)
    mortality, weight, fecundity = (
        own[-3:, 0].mean(axis=0) for own in (STOCK.natural_mortality, STOCK.weight, STOCK.fecundity)
    )

    def step(numbers, level):
        catch, alive = year_of(numbers, level * pattern / pattern[1:4].mean(), mortality, weight)
        return catch, np.append(recruits, alive)

    now = np.append(
        recruits, year_of(numbers[-1], f[-1], STOCK.natural_mortality[-1, 0], weight)[1]
    )
    level = (
        f[-1, 1:4].mean() if intermediate == "f" else brentq(lambda f: step(now, f)[0] - 250, 0, 3)
    )
    then = step(now, level)[1]
    expected = then @ fecundity, step(then, 0.3)[0], step(then, 0.3)[1] @ fecundity
    assert_allclose(advice(np.array([[250.0, 1], [0, 1]])), expected, 1e-7)


def test_the_statistics_of_a_period_are_those_of_ices():
    procedure = Procedure(
        Rule("ices", ftarget=0.9, btrigger=400, banking=0.1), PerfectInformation(), management_lag=1
    )
    run = mse.run_procedures(loop_of(), {"it": procedure}, 1000)["it"]
    run = dataclasses.replace(run, blim=np.full(1000, np.quantile(run.ssb[:, 3:], 0.2)))
    row, below = (
        mse.period_table(run, {"late": range(2023, 2028)}).iloc[0],
        run.ssb[:, 3:] < run.blim[0],
    )
    assert_allclose(
        row[["catch_median", "f_median", "risk1", "risk2", "risk3", "iav"]].astype(float),
        [
            *(np.median(run.catch[:, 3:]), np.median(run.mean_f[:, 3:])),
            *(below.mean(), below.any(axis=1).mean(), below.mean(axis=0).max()),
            np.median(np.abs(run.catch[:, 3:] / run.catch[:, 2:-1] - 1)),
        ],
    )
    resamples = np.random.default_rng(0).integers(1000, size=(300, 1000))
    spread = np.median(run.catch[resamples, 3:], axis=(1, 2)).std()
    assert_allclose(row.catch_median_mc_se, spread, rtol=0.4)


def test_a_grid_has_the_draws_of_single_runs_and_tuning_reaches_a_chance_of_green():
    loop, rule = loop_of(), Rule("ices", ftarget=0.3, btrigger=400, banking=0.1)
    procedure = Procedure(rule, PerfectInformation(), management_lag=1)
    grid = Grid({"ftarget": [0.1, 0.4, 1.5], "btrigger": [400, 600]}, years=range(2023, 2028))
    table = mse.run_grid(loop, procedure, grid, 100).set_index(["ftarget", "btrigger"])
    single = {"it": procedure.with_parameters({"ftarget": 0.4, "btrigger": 600})}
    run = mse.run_procedures(loop, single, 100)["it"]
    assert_allclose(table.catch_median[0.4, 600], np.median(run.catch[:, 3:]), 1e-6)
    assert not table.is_safe.all()
    assert table.index[table.is_best] == [table.catch_median[table.risk3 <= 0.05].idxmax()]

    tuned = mse.tune(
        loop, procedure, mse.Tuning({"ftarget": (0.05, 1.0)}, green=0.7, replicates=200)
    )
    runs = mse.run_procedures(loop, {"it": tuned.procedure}, 200)
    green = mse.Performance({"": runs}).table().set_index("metric").value.kobe_green
    assert abs(green - 0.7) < 0.06


def test_a_search_finds_the_best_safe_cell_although_its_screen_understates_risk():
    grid = Grid(
        {"f": np.linspace(0.1, 0.5, 41).tolist(), "b": [*range(11)]}, screen=PerfectInformation()
    )

    def outcome(cell, stage):
        catch = 100 - 200 * (cell["f"] - 0.45) ** 2 - 0.1 * (cell["b"] - 3) ** 2 - (stage == FULL)
        return catch, norm.cdf(8 * cell["f"] - 0.1 * cell["b"] - 4.8 + 0.4 * (stage == FULL))

    search, confirmed = Search(grid, {"": 1.0}), 0
    while (step := search.next())[1]:
        catch, risk = np.array([outcome(search.cells[cell], step[0]) for cell in step[1]]).T
        below = np.linspace(0, 1, 2000)[None, :, None] < risk[:, None, None]
        level = catch[:, None, None] * np.ones(below.shape)
        search.record(*step, {"": Scores(level, level, below, np.zeros((len(risk), 2000, 2)))})
        confirmed += step[0] == FULL
    safe = [cell for cell in grid.cells if outcome(cell, FULL)[1] <= 0.05]
    assert search.best == max(safe, key=lambda cell: outcome(cell, FULL)[0])
    assert 1 < confirmed <= 5


def test_parameters_that_cannot_go_together_are_refused():
    for options, words in [
        ({"blim": 500}, "btrigger, 400, is below blim, 500"),
        ({"variant": "B"}, "needs a blim"),
        ({"variant": "C", "blim": 300, "banking": 0.1}, "needs the bpa and fpa"),
        ({"bpa": 500}, "only suspend banking"),
    ]:
        with pytest.raises(InputError, match=words):
            Rule("ices", ftarget=0.3, btrigger=400, **options)
