import numpy as np
import pytest
from numpy.testing import assert_allclose

from mse import project
from operating_models import InputError, simulate
from tests.support import plain
from tests.support.stocks import intricate_fishing, intricate_model, intricate_stock


@pytest.fixture(scope="module")
def past():
    stock, model = intricate_stock(), intricate_model()
    return stock, model, simulate(stock, model, fishing_mortality=intricate_fishing())


def test_a_projection_carries_on_the_plain_loop(past):
    multipliers = np.linspace(0.5, 1.5, 8)
    future = project(
        *past,
        8,
        catch={"net": np.linspace(3, 6, 8), "sport": 1},
        fishing_mortality={"dredge": 0.1},
        recruitment_multipliers=multipliers,
    )
    fishing = np.vstack([intricate_fishing(), future.fishing_mortality])
    expected = plain.run(*past[:2], fishing, np.r_[np.ones(12), multipliers])
    assert_allclose(future.numbers, expected["numbers"][12:], rtol=1e-10)
    assert_allclose(expected["catch"][12:, :2].T, [np.linspace(3, 6, 8), np.ones(8)], rtol=1e-8)
    assert_allclose(future.table().f_dredge, 0.1)
    assert list(future.table().index) == list(range(2013, 2021))


def test_a_catch_that_cannot_be_taken_is_recorded(past):
    catch = {"net": np.full(8, 500), "sport": 0}
    future = project(*past, 8, catch=catch, fishing_mortality={"dredge": 0})
    assert_allclose(future.table().eval("catch_net + shortfall_net"), 500)
    assert_allclose(future.table().f_net, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"catch": {"net": 1, "sport": 1}}, "fleet 'dredge' needs one of"),
        ({"catch": {"nett": 1}}, "Did you mean 'net'"),
        ({"catch": {"net": 1}, "fishing_mortality": {"net": 1}}, "fleet 'net' needs one of"),
        ({"catch": {"net": [1, 2]}}, "one for each year"),
        ({"catch": {"net": -1}}, "catch of 'net' must be at least 0"),
    ],
)
def test_every_fleet_needs_one_clear_instruction(past, options, message):
    with pytest.raises(InputError, match=message):
        project(*past, 8, **options)
