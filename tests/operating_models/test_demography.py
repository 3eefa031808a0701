import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from operating_models import (
    InputError,
    InstantaneousModel,
    demography,
    demography_draws,
    generation_time,
)
from tests.support import plain
from tests.support.stocks import intricate_stock, simple_stock

STOCK = simple_stock()


def life_table(fishing, oldest):
    ages = np.minimum(np.arange(oldest + 1), 5)
    total = STOCK.natural_mortality[0, 0] + sum(
        f * fleet.selectivity[0, 0] for f, fleet in zip(fishing, STOCK.fleets, strict=True)
    )
    survival = np.exp(-total[ages])
    return survival, np.r_[1, np.cumprod(survival)[:-1]], STOCK.fecundity[0, 0, ages]


@given(st.floats(0.21, 0.99), st.floats(0, 2), st.floats(0, 2), st.sampled_from([None, 4, 30]))
def test_r_solves_euler_lotka_and_is_the_log_of_the_leslie_eigenvalue(
    steepness, line, trawl, senescence
):
    found = demography(
        STOCK, steepness=steepness, fishing_mortality=[line, trawl], senescence=senescence
    )
    _, unfished, fecundity = life_table([0, 0], senescence or 400)
    per_egg = 4 * steepness / (1 - steepness) / (unfished @ fecundity)
    assert_allclose(found.egg_mortality, -np.log(per_egg), atol=1e-10)

    # Counted on 1 January from age 1, since age 0 comes from the same year's eggs.
    survival, alive, fecundity = life_table([line, trawl], senescence or 5)
    leslie = np.diag(survival[1:-1], -1)
    leslie[0] = per_egg * survival[0] * fecundity[1:]
    terms = per_egg * np.exp(-float(found.growth_rate) * np.arange(len(alive))) * alive * fecundity
    if senescence is None:
        leslie[-1, -1] = survival[-1]
        terms[-1] /= 1 - survival[-1] * np.exp(-found.growth_rate)
    assert_allclose(terms.sum(), 1, atol=1e-8)
    assert_allclose(found.growth_rate, np.log(np.abs(np.linalg.eigvals(leslie)).max()), atol=1e-8)
    assert_allclose(
        found.doubling_time, np.log(2) / found.growth_rate if found.growth_rate > 0 else np.inf
    )


def test_r_is_the_rate_at_which_a_vanishing_stock_of_any_structure_changes():
    stock, fishing = intricate_stock(), [0.9, 0.8, 1.5]
    ssb = plain.run(stock, InstantaneousModel(1, steepness=0.3), np.tile(fishing, (200, 1)))["ssb"]
    found = demography(stock, steepness=0.3, fishing_mortality=fishing)
    assert_allclose(found.growth_rate, np.log(ssb[-1] / ssb[-2]), atol=1e-8)


def test_r_counts_only_the_fishing_that_comes_before_spawning():
    stock = dataclasses.replace(intricate_stock(), fishing_before_spawning=0.9)
    fishing = np.array([0.9, 0.8, 1.5])
    schedule, model = stock.schedule(), InstantaneousModel(1, steepness=0.3)
    dynamics, years = model.dynamics(schedule.at(0)), np.full(200, -1)
    run = dynamics.run(
        dynamics.initial, schedule.at(years), np.tile(fishing, (200, 1)), 1.0 + 0 * years
    )
    found = demography(stock, steepness=0.3, fishing_mortality=fishing)
    assert_allclose(found.growth_rate, np.log(run[1].ssb[-1] / run[1].ssb[-2]), atol=1e-8)


def test_generation_time_unrolls_the_plus_group():
    _, alive, fecundity = life_table([0, 0], 400)
    assert_allclose(generation_time(STOCK), np.average(np.arange(401), weights=alive * fecundity))


def test_draws_equal_single_calls_and_differentiate():
    steepness, mortality = np.array([0.5, 0.7, 0.9]), np.array([0.8, 1, 1.3])
    draws = demography_draws(
        STOCK, steepness=steepness, mortality_multipliers=mortality, fecundity_multipliers=3
    )

    def rate(h, m=1.0):
        return demography(
            simple_stock(natural_mortality=m * STOCK.natural_mortality), steepness=h
        ).growth_rate

    assert_allclose(draws.growth_rate, list(map(rate, steepness, mortality)), atol=1e-10)
    assert_allclose(jax.grad(rate)(0.7), (rate(0.7001) - rate(0.6999)) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steepness": 1}, "steepness must be below 1"),
        ({"steepness": 0.2}, "steepness must be above 0.2"),
        ({"steepness": 0.7, "senescence": 1}, "no fish spawns by age 1"),
        ({"steepness": 0.7, "fishing_mortality": {"line": 1}}, "each of the fleets"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        demography(STOCK, **options)
