"""Invariant 4: a feasible catch is met, and any other leaves a finite stock and a shortfall."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from operating_models import InstantaneousModel, simulate
from tests.support import plain
from tests.support.stocks import (
    intricate_fishing,
    intricate_model,
    intricate_stock,
    simple_fishing,
    simple_model,
    simple_stock,
)


@given(st.floats(0.01, 8), st.integers(0, 1000))
def test_feasible_catches_give_back_the_f_that_made_them(scale, seed):
    stock, model = intricate_stock(), intricate_model()
    fishing = scale * intricate_fishing() * (np.random.default_rng(seed).random((12, 3)) > 0.2)
    catch = plain.run(stock, model, fishing)["catch"]
    history = simulate(stock, model, catch=catch)
    assert_allclose(history.catch, catch, rtol=1e-8)
    assert_allclose(history.fishing_mortality, fishing, rtol=1e-6)
    assert not history.shortfall.any()


@given(st.floats(1, 100), st.sampled_from([[0], [1], [0, 1]]), st.floats(0.5, 10))
def test_impossible_catches_leave_a_finite_stock_and_a_shortfall(multiple, fleets, cap):
    stock, model = simple_stock(), simple_model()
    easy = plain.run(stock, model, simple_fishing() / 5)
    catch = easy["catch"].copy()
    catch[5:, fleets] = multiple * (easy["numbers"][0] * np.maximum(stock.weight[0], 1)).sum()
    history = simulate(stock, model, catch=catch, max_fishing_mortality=cap)

    assert np.isfinite(history.numbers).all()
    assert (history.numbers >= 0).all()
    assert_allclose(history.fishing_mortality[5:, fleets], cap)
    assert (history.fishing_mortality <= cap * (1 + 1e-12)).all()
    assert (history.shortfall[5:, fleets] > 0).all()
    assert_allclose(history.catch + history.shortfall, catch, rtol=1e-8)
    replayed = plain.run(stock, model, np.asarray(history.fishing_mortality))
    assert_allclose(history.catch, replayed["catch"], rtol=1e-9)


def test_gradients_pass_through_the_solve():
    stock = simple_stock()
    catch = plain.run(stock, simple_model(), simple_fishing())["catch"]

    def outcome(values):
        model = InstantaneousModel(values[0], 12, density_dependence={0: values[1]})
        history = simulate(stock, model, catch=values[2] * catch)
        return history.ssb[-1] + 10 * history.fishing_mortality[-1].sum()

    function = jax.jit(jax.value_and_grad(outcome))
    for point in ([110, 0.01, 1], [110, 0, 1], [100, 0.01, 3]):  # the last cannot be taken
        expected = plain.differences(lambda values: function(values)[0], point, [1e-4, 1e-8, 1e-6])
        assert_allclose(function(np.array(point, float))[1], expected, rtol=1e-5, atol=1e-9)
