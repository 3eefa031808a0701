import numpy as np
import pytest
from numpy.testing import assert_allclose

from operating_models import InstantaneousModel
from operating_models.assessed.conditioned import history_of
from operating_models.assessed.replaced_recruits import with_curve_recruits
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
        stock, InstantaneousModel(100, 8), [0.2, 0.7, 0.3]
    )
    assert multipliers[-4:].tolist() == [1.2, 1, 1, 1]
    assert_allclose(after.recruits[-3], 5 * before.recruits[-3], rtol=1e-9)
    assert_allclose(after.catch_at_age, before.catch_at_age, rtol=1e-7)
    assert_allclose(after.numbers[:-3], before.numbers[:-3], rtol=1e-12)
    assert_allclose(after.numbers[-1, :, 3:], before.numbers[-1, :, 3:], rtol=1e-9)
    assert_allclose(after.f_at_age[-1, ..., 3:], before.f_at_age[-1, ..., 3:], rtol=1e-9)


def test_a_year_class_stays_large_enough_to_supply_its_catches_at_an_f_that_was_seen():
    stock = simple_stock(spawning_time=0.5, maturity=[0, 0.3, 0.6, 1, 1, 1])
    before, after, multipliers = before_and_after(stock, InstantaneousModel(100, 8), [1, 0.3, 40])
    assert multipliers[-3:-1].tolist() == [1, 1]
    assert 1 < multipliers[-1] < 40
    old, new = (np.sum(own.f_at_age, axis=1)[:, 0] for own in (before, after))
    assert_allclose(new[-1, 0], max(old[-1].max(), old[:, 0].max()), rtol=1e-6)
    assert_allclose(after.catch_at_age, before.catch_at_age, rtol=1e-7)


def test_with_density_dependence_each_fleet_keeps_its_total_catch():
    model = InstantaneousModel(100, 8, density_dependence={0: 0.01})
    before, after, multipliers = before_and_after(simple_stock(), model, [0.2, 0.7, 0.3])
    assert multipliers[-4:].tolist() == [1.2, 1, 1, 1]
    assert_allclose(after.catch, before.catch, rtol=1e-8)
