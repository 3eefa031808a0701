"""Users' own estimators and rules in the closed loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmse
from jaxmse import Advice, OwnEstimator, Procedure, Rule
from tests.support.loops import STOCK, noisy_loop, quiet_loop
from tests.support.stocks import simple_fishing, simple_model, simple_monitoring


def run(procedure, loop, count=2):
    return jaxmse.run_procedures(loop, {"own": procedure}, count)["own"]


def test_a_rule_and_an_estimator_see_the_same_lagged_data_and_a_rule_remembers():
    usual = simple_monitoring()
    monitoring = jaxmse.Monitoring(usual.indices, usual.compositions, catch_sd=0.2)
    loop, seen_by_fits = noisy_loop(monitoring=monitoring, catch_lag=2, age_lags={"line": 3}), []

    def assess(stock, data):
        ages = next(own for own in data.compositions if own.source == "line")
        mean_age = ages.proportions[ages.observed][-1] @ np.array(ages.ages)
        seen_by_fits.append(
            (stock.years[-1], len(data.catch), np.array(ages.years)[ages.observed][-1])
        )
        return {"signal": mean_age + data.catch[-2:, 0] @ [0.1, 0.2] + 0.01 * data.catch[-1, 1]}

    def from_data(seen):
        mean_age = seen.ages("line", 1)[0] @ seen.sampled_ages("line")
        signal = mean_age + seen.catches(2) @ jnp.array([0.1, 0.2])
        count = seen.recall("count", 10) + 1
        catch = signal + 0.01 * seen.catches(1, "trawl")[0] + 0.1 * count
        return Advice(catch + 0.1 * seen.past_advice(3)[0], memory={"count": count})

    def from_estimate(seen):
        return seen.estimate["signal"] + 0.1 * (11 + (seen.year - 2012) // 2).astype(float)

    timing = {"interval": 2, "management_lag": 1}
    direct = run(Procedure(Rule(from_data), **timing), loop)

    def with_advice(seen):
        return from_estimate(seen) + 0.1 * seen.past_advice(3)[0]

    fitted = run(Procedure(Rule(with_advice), OwnEstimator(loop.stock, assess), **timing), loop)
    assert_allclose(direct.advised, fitted.advised, rtol=1e-9)
    assert seen_by_fits[::2] == [(year, year - 1990, year - 1) for year in range(2009, 2017, 2)]

    def echo(seen):
        return seen.past_advice(3)[0] + 1

    advised = run(Procedure(Rule(echo), **timing), loop).advised
    assert_allclose(advised - advised[:, :1], [[0, 1, 1, 1, 1, 2, 2, 2]] * 2, atol=1e-12)


def test_true_numbers_and_f_at_age_give_the_advice_of_perfect_information():
    model = simple_model(0.0)
    loop, truth = (
        quiet_loop(model, 2),
        jaxmse.simulate(STOCK, model, fishing_mortality=simple_fishing()),
    )

    def oracle(stock, data):
        fishing = truth.f_at_age.sum(axis=1)[:, 0]
        return {"numbers": truth.numbers[:, 0], "f_at_age": fishing} | model.parameters()

    own, perfect = (
        run(Procedure(Rule("hockey-stick"), estimator, interval=2), loop, 1)
        for estimator in (OwnEstimator(loop.stock, oracle), jaxmse.PerfectInformation())
    )
    assert not own.fallback.any()
    assert_allclose(own.advised, perfect.advised, rtol=1e-6)
    assert_allclose(own.estimated_depletion, perfect.estimated_depletion, rtol=1e-6)


def test_a_failure_is_one_fits_alone_and_keeps_its_message():
    def assess(stock, data):
        if stock.years[-1] == 2012:
            raise RuntimeError("no licence")
        return {"tac": stock.years[-1] - 2005} if stock.years[-1] != 2014 else {"other": 1}

    loop = noisy_loop()
    rule = Rule(jax.jit(lambda seen: jnp.where(seen.estimate.tac > 0, seen.estimate.tac, 0.0)))
    found = run(Procedure(rule, OwnEstimator(loop.stock, assess), interval=2), loop)
    assert_allclose(found.advised[:, ::2], [[5, 5, 5, 11]] * 2)
    assert found.failures[0, ::2].tolist() == [
        "",
        "RuntimeError: no licence",
        "the rule reads tac, but the estimator returned no 'tac'",
        "",
    ]


@pytest.mark.parametrize(
    ("rule", "text"),
    [
        (lambda seen: seen.catches(21).sum(), "needs 21 years of catch, but the first .* has 20"),
        (lambda seen: seen.ages("lime", 1).sum(), "age composition 'lime'"),
        (lambda seen: seen.estimate["biomass"], "estimate 'biomass'"),
        (
            lambda seen: Advice(seen.recall("x", 1), memory={"y": 2}),
            "recalls 'x', but never stores",
        ),
        (lambda seen: Advice(1.0, memory={"x": seen.recall("x", np.ones(2)).sum()}), "shape"),
    ],
)
def test_a_rule_that_asks_for_what_is_not_there_is_refused(rule, text):
    with pytest.raises(jaxmse.InputError, match=text):
        run(Procedure(Rule(rule), jaxmse.PerfectInformation()), noisy_loop())
