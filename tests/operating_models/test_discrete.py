"""The discrete model against a plain loop, and invariants 4 and 6 for it."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from operating_models import DiscreteModel, Fleet, InputError, equilibrium, maximum_yield, simulate
from tests.support import plain
from tests.support.stocks import intricate_fishing, intricate_stock, simple_fishing, simple_stock

SIMPLE = simple_stock(
    spawning_time=0.5, fleets=[Fleet("line", [0, 0.1, 0.6, 1, 0.9, 0.7]), simple_stock().fleets[1]]
)
SIMPLE_ORDER = ["line", "spawning", "trawl"]
CASES = [
    *((SIMPLE, age, SIMPLE_ORDER, simple_fishing()) for age in (0, 1, 2)),
    *(
        (
            intricate_stock(youngest_maturity=0),
            age,
            ["sport", "spawning", "net", "dredge"],
            intricate_fishing(),
        )
        for age in (2, 3)
    ),
]


def model_at(age, recruits=500):
    return DiscreteModel(recruits, steepness=0.8, density_dependence_age=age)


@pytest.mark.parametrize(("stock", "age", "order", "fishing"), CASES)
def test_history_equals_a_plain_loop_given_f_or_catch(stock, age, order, fishing):
    options = {"recruitment_multipliers": np.random.default_rng(0).lognormal(0, 0.4, len(fishing))}
    expected = plain.run_discrete(
        stock, model_at(age), order, fishing=fishing, multipliers=options["recruitment_multipliers"]
    )
    for given_as in ({"fishing_mortality": fishing}, {"catch": expected["catch"]}):
        history = simulate(stock, model_at(age), **given_as, **options)
        for name, values in expected.items():
            assert_allclose(getattr(history, name), values, rtol=1e-9, err_msg=name)
        assert not history.shortfall.any()


@pytest.mark.parametrize(("stock", "age", "order", "fishing"), CASES)
def test_equilibrium_is_where_a_long_run_settles(stock, age, order, fishing):
    steady = equilibrium(stock, model_at(age), fishing[-1])
    expected = plain.run_discrete(
        stock, model_at(age), order, fishing=np.tile(fishing[-1], (300, 1))
    )
    for name, values in expected.items():
        assert_allclose(getattr(steady, name), values[-1], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("age", [0, 1, 2])
def test_steepness_keeps_its_meaning_at_every_age_of_density_dependence(age):
    """A fifth of the eggs leaves 0.8 of the unfished numbers, once density dependence has acted."""
    multipliers = np.r_[0.2, np.ones(19)] if age else np.ones(20)
    history = simulate(
        SIMPLE,
        model_at(age),
        fishing_mortality=np.zeros((20, 2)),
        recruitment_multipliers=multipliers,
    )
    assert_allclose(history.ssb[0], history.unfished_ssb)
    if age:
        assert_allclose(history.numbers[age, 0, age] / history.numbers[0, 0, age], 0.8)
    else:
        assert_allclose(history.numbers, np.broadcast_to(history.numbers[0], history.numbers.shape))
        assert_allclose(history.recruits, 500)


def test_fishing_at_fmsy_settles_on_msy():
    best = maximum_yield(SIMPLE, model_at(1), 0.3)

    def settled(f):
        fishing = np.tile([f, 0.3], (300, 1))
        return plain.run_discrete(SIMPLE, model_at(1), SIMPLE_ORDER, fishing=fishing)["catch"][
            -1, 0
        ]

    assert_allclose(settled(best.fmsy), best.msy, rtol=1e-8)
    assert max(settled(0.99 * best.fmsy), settled(1.01 * best.fmsy)) < best.msy


@given(st.floats(1, 100), st.sampled_from([0, 1, 2]))
def test_impossible_catches_leave_a_finite_stock_and_a_shortfall(multiple, age):
    catch = multiple * 1000 * (simple_fishing() > 0)
    history = simulate(SIMPLE, model_at(age), catch=catch, max_fishing_mortality=-np.log(0.01))
    expected = plain.run_discrete(SIMPLE, model_at(age), SIMPLE_ORDER, catch=catch)
    assert_allclose(history.numbers, expected["numbers"], rtol=1e-9)
    assert_allclose(history.catch + history.shortfall, catch)
    assert np.isfinite(history.table()).all(axis=None)


def test_gradients_equal_finite_differences():
    catch = plain.run_discrete(SIMPLE, model_at(1), SIMPLE_ORDER, fishing=simple_fishing())["catch"]

    def model(values):
        return DiscreteModel(values[0], values[1], density_dependence_age=1)

    gradient = jax.jit(
        jax.grad(lambda values: simulate(SIMPLE, model(values), catch=catch).ssb[-1])
    )
    expected = plain.differences(
        lambda values: plain.run_discrete(SIMPLE, model(values), SIMPLE_ORDER, catch=catch)["ssb"][
            -1
        ],
        [600, 16],
        1e-5,
    )
    assert_allclose(gradient(np.array([600.0, 16])), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("stock", "options", "message"),
    [
        (SIMPLE, {"steepness": 0.2}, "steepness must be above 0.2"),
        (SIMPLE, {"steepness": 1.1}, "steepness must be at most 1"),
        (SIMPLE, {"steepness": 1, "density_dependence_age": 1}, "steepness must be below 1"),
        (SIMPLE, {"density_dependence_age": 1.5}, "whole number"),
        (SIMPLE, {"density_dependence_age": 5}, "within 0-4"),
        (SIMPLE, {"density_dependence_age": 3}, "younger fish already spawn"),
        (simple_stock(fleets=[Fleet("a", 1.2), Fleet("b", 1)]), {}, "fleet 'a'.*at most 1"),
        (simple_stock(spawning_time=0.9), {}, "'trawl' selects age 0 but harvests before spawning"),
    ],
)
def test_bad_input_is_named(stock, options, message):
    with pytest.raises(InputError, match=message):
        simulate(stock, DiscreteModel(1, **{"steepness": 0.8} | options), catch=simple_fishing())


def test_a_steepness_of_one_gives_constant_recruitment():
    model = DiscreteModel(100, steepness=1, density_dependence_age=0)
    assert_allclose(simulate(SIMPLE, model, fishing_mortality=simple_fishing()).recruits, 100)


def test_nested_vmap_and_its_gradient_equal_single_calls():
    catch = plain.run_discrete(SIMPLE, model_at(1), SIMPLE_ORDER, fishing=simple_fishing())["catch"]

    def final(recruits, age):
        return simulate(SIMPLE, model_at(age, recruits), catch=catch).ssb[-1]

    recruits, ages = np.array([600.0, 700, 900]), np.array([1, 2])
    grid = jax.vmap(jax.vmap(final, (0, None)), (None, 0))
    assert_allclose(grid(recruits, ages), [[final(r, age) for r in recruits] for age in ages])
    slopes = jax.grad(lambda values: grid(values, ages)[0].sum())(recruits)
    assert_allclose(
        slopes, [(final(r + 1e-3, 1) - final(r - 1e-3, 1)) / 2e-3 for r in recruits], rtol=1e-6
    )
