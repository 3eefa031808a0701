import numpy as np
import pytest
from numpy.testing import assert_allclose

from operating_models import InstantaneousModel
from operating_models.conditioned import history_of
from operating_models.replaced_recruits import with_curve_recruits
from tests.support.stocks import intricate_stock, simple_stock


def before_and_after(stock, model, last):
    fishing = np.random.default_rng(1).uniform(0.1, 0.4, (len(stock.years), len(stock.fleets)))
    fishing[:4] = 0
    draw = model, fishing, np.append(np.full(len(stock.years) - 3, 1.2), last)
    changed = with_curve_recruits((stock, 3), draw)
    return history_of(stock, draw, None), history_of(stock, changed, None), changed[2]


@pytest.mark.parametrize(
    "stock", [intricate_stock(), simple_stock(spawning_time=0.5, maturity=[0, 0.3, 0.6, 1, 1, 1])]
)
def test_catches_at_age_and_older_year_classes_stay_as_they_were(stock):
    before, after, multipliers = before_and_after(
        stock, InstantaneousModel(100, 8), [0.2, 1.3, 0.3]
    )
    assert multipliers[-4:].tolist() == [1.2, 1, 1, 1]
    assert_allclose(after.recruits[-3], 5 * before.recruits[-3], rtol=1e-9)
    assert_allclose(after.catch_at_age, before.catch_at_age, rtol=1e-7)
    assert_allclose(after.numbers[:-3], before.numbers[:-3], rtol=1e-12)
    assert_allclose(after.numbers[-1, :, 3:], before.numbers[-1, :, 3:], rtol=1e-9)
    assert_allclose(after.f_at_age[-1, ..., 3:], before.f_at_age[-1, ..., 3:], rtol=1e-9)


def test_a_year_class_keeps_its_size_if_the_curve_could_not_supply_its_catches():
    stock = simple_stock(spawning_time=0.5, maturity=[0, 0.3, 0.6, 1, 1, 1])
    before, after, multipliers = before_and_after(stock, InstantaneousModel(100, 8), [40, 1, 0.3])
    assert multipliers[-3:].tolist() == pytest.approx([40, 1, 1])
    assert_allclose(after.catch_at_age, before.catch_at_age, rtol=1e-7)


def test_with_density_dependence_each_fleet_keeps_its_total_catch():
    model = InstantaneousModel(100, 8, density_dependence={0: 0.01})
    before, after, multipliers = before_and_after(simple_stock(), model, [0.2, 1.3, 0.3])
    assert multipliers[-4:].tolist() == [1.2, 1, 1, 1]
    assert_allclose(after.catch, before.catch, rtol=1e-8)
