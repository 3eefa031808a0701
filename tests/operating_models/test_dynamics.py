import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from operating_models import InputError, InstantaneousModel, simulate
from tests.support import plain
from tests.support.stocks import (
    intricate_fishing,
    intricate_model,
    intricate_stock,
    simple_fishing,
    simple_model,
    simple_stock,
)

CASES = {
    "density-dependent": lambda: (simple_stock(), simple_model(), simple_fishing()),
    "zero strength": lambda: (simple_stock(), simple_model(0), simple_fishing()),
    "tiny strength": lambda: (simple_stock(), simple_model(1e-5), simple_fishing()),
    "conventional": lambda: (simple_stock(), InstantaneousModel(100, 12), simple_fishing()),
    "late spawning": lambda: (
        simple_stock(spawning_time=0.6),
        InstantaneousModel(100, 12, density_dependence={0: 0.01, 2: 0.05}),
        simple_fishing(),
    ),
    "intricate": lambda: (intricate_stock(), intricate_model(), intricate_fishing()),
}


@pytest.mark.parametrize("case", CASES)
def test_history_equals_a_plain_loop(case):
    stock, model, fishing = CASES[case]()
    multipliers = np.random.default_rng(0).lognormal(0, 0.5, len(fishing))
    history = simulate(stock, model, fishing_mortality=fishing, recruitment_multipliers=multipliers)
    for name, expected in plain.run(stock, model, fishing, multipliers).items():
        assert_allclose(getattr(history, name), expected, rtol=1e-11, err_msg=name)


def test_survivors_and_catch_equal_numerical_integration_of_equation_7b():
    stock, fishing = simple_stock(), simple_fishing()
    strengths = {0: 0.02, 1: 0.01, 2: 0.05}
    model = InstantaneousModel(100, 12, density_dependence=strengths)
    history, year = simulate(stock, model, fishing_mortality=fishing), 9
    for age in range(4):
        rates = fishing[year] * [fleet.selectivity[year, 0, age] for fleet in stock.fleets]
        total, strength = stock.natural_mortality[year, 0, age] + rates.sum(), strengths.get(age, 0)

        def change(_, state, total=total, strength=strength, rates=rates):
            return [-(total + strength * state[0]) * state[0], *(rates * state[0])]

        start = [history.numbers[year, 0, age], 0, 0]
        end = solve_ivp(change, (0, 1), start, rtol=1e-12, atol=1e-12).y[:, -1]
        assert_allclose(history.numbers[year + 1, 0, age + 1], end[0], rtol=1e-9)
        assert_allclose(history.catch_at_age[year, :, 0, age], end[1:], rtol=1e-9)


@pytest.fixture(scope="module")
def summary_gradient():
    def summary(values):
        model = InstantaneousModel(values[0], values[1], density_dependence={0: values[2]})
        history = simulate(simple_stock(), model, fishing_mortality=values[3] * simple_fishing())
        return history.ssb[-1] + history.catch.sum()

    return jax.jit(jax.grad(summary))


@pytest.mark.parametrize("strength", [0.0, 1e-9, 1.6e-5, 0.01])
def test_gradient_equals_finite_differences_of_the_plain_loop(summary_gradient, strength):
    def summary(values):
        model = simple_model()
        model = jax.tree.unflatten(jax.tree.structure(model), values[:3])  # allows Md below 0
        result = plain.run(simple_stock(), model, values[3] * simple_fishing())
        return result["ssb"][-1] + result["catch"].sum()

    point = np.array([100, 12, strength, 1])
    expected = plain.differences(summary, point, [1e-4, 1e-4, 1e-7, 1e-6])
    assert_allclose(summary_gradient(point), expected, rtol=1e-6)


def test_splitting_a_stock_into_like_groups_changes_nothing():
    whole = simulate(simple_stock(), simple_model(), fishing_mortality=simple_fishing())
    stock = simple_stock(groups=["a", "b"], recruitment_share=[0.2, 0.8])
    split = simulate(stock, simple_model(), fishing_mortality=simple_fishing())
    assert_allclose(split.ssb, whole.ssb, rtol=1e-12)
    assert_allclose(split.catch, whole.catch, rtol=1e-12)


def test_tables_carry_years_ages_and_fleets():
    history = simulate(intricate_stock(), intricate_model(), fishing_mortality=intricate_fishing())
    assert history.table().loc[2005, "f_sport"] == intricate_fishing()[4, 1]
    assert history.numbers_table().loc[(2005, "west"), 3] == history.numbers[4, 1, 1]


def test_new_values_need_no_new_compilation(compilations):
    simulate(simple_stock(), simple_model(), fishing_mortality=simple_fishing())
    compilations.clear()
    simulate(
        simple_stock(natural_mortality=0.4),
        simple_model(0.3),
        fishing_mortality=simple_fishing() / 2,
    )
    assert compilations == []
    jax.jit(lambda value: value + 1)(1)
    assert len(compilations) == 1  # so the count does see compilations


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: simple_stock(natural_mortality=[0.2, 0.2]), "natural_mortality has shape"),
        (lambda: simple_stock(weight=np.nan), "weight must be finite"),
        (lambda: simple_stock(maturity=1), "age 0 cannot spawn"),
        (lambda: simple_stock(years=[1990, 1992]), "consecutive"),
        (lambda: simple_stock(groups=["a", "b"], recruitment_share=[0.5, 0.6]), "sum to 1"),
        (lambda: InstantaneousModel(100, 5, steepness=0.7), "one of compensation_ratio and"),
        (lambda: InstantaneousModel(100, steepness=0.1), "steepness must be above 0.2"),
        (lambda: simple_model(-0.1), "density_dependence at age 0 must be at least 0"),
        (lambda: simulate(simple_stock(), simple_model()), "one of catch and"),
        (lambda: simulate(simple_stock(), simple_model(), catch=np.ones((20, 2))), "'trawl' has"),
        (
            lambda: simulate(
                simple_stock(),
                InstantaneousModel(1, 5, density_dependence={5: 0.1}),
                catch=simple_fishing(),
            ),
            "before the plus group",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
