"""Invariants 1 and 7, and the distributions of process and observation error."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from operating_models import (
    AgeSampling,
    IndexSampling,
    InputError,
    Monitoring,
    RecruitmentVariation,
    Simulator,
    compensation_from_steepness,
    select,
    steepness_from_compensation,
)
from tests.support.stocks import (
    YEARS,
    simple_fishing,
    simple_model,
    simple_monitoring,
    simple_stock,
)


def simulator(model=None, monitoring=None, **options):
    return Simulator(
        simple_stock(),
        model or simple_model(),
        monitoring or simple_monitoring(),
        RecruitmentVariation(0.4, 0.5),
        fishing_mortality=simple_fishing(),
        **options,
    )


@jax.jit
def many_multipliers(variation):
    keys = jax.random.split(jax.random.key(0), 40_000)
    return jax.vmap(lambda key: variation.draw(key, range(2000, 2006)))(keys)


@given(st.floats(0.01, 1.2), st.floats(-0.95, 0.95))
def test_multipliers_average_one_for_any_variance_and_autocorrelation(sd, autocorrelation):
    draws = np.asarray(many_multipliers(RecruitmentVariation(sd, autocorrelation)))
    assert_allclose(draws.mean(axis=0), 1, atol=4 * np.sqrt(np.expm1(sd**2) / len(draws)))
    logs = np.log(draws)
    assert_allclose(logs.std(axis=0), sd, rtol=0.02)
    assert_allclose(np.diag(np.corrcoef(logs.T), 1), autocorrelation, atol=0.02)


def test_steepness_and_compensation_convert():
    assert compensation_from_steepness(0.75) == 12
    assert steepness_from_compensation(12) == 0.75
    assert np.isfinite(compensation_from_steepness(1))


def test_a_replicate_is_the_same_in_any_company(compilations):
    everything = simulator().replicates(70, seed=5)
    compilations.clear()
    few = simulator().replicates([69, 3, 40], seed=5)
    assert compilations == []
    jax.tree.map(assert_array_equal, few, select(everything, [69, 3, 40]))
    assert len(np.unique(everything[0].ssb[:, -1])) == 70
    for other in ({"seed": 6}, {"seed": 5, "stream": "pilots"}):
        assert simulator().replicates([3], **other)[0].ssb[0, -1] not in everything[0].ssb


def test_scenarios_and_series_share_their_draws():
    def index_errors(simulator):
        truth, data = simulator.replicates(4)
        return data.indices[0].values[:, -5:] / truth.recruits[:, -5:]

    shorter = Monitoring([IndexSampling("young", YEARS[10:], 0.15)])
    assert_allclose(index_errors(simulator(simple_model(0.05), shorter)), index_errors(simulator()))


def test_draws_of_one_history_differ_only_in_observation_error():
    truth, data = simulator(draws_per_history=3).replicates(6)
    assert len(np.unique(truth.ssb[:3, -1])) == len(np.unique(truth.ssb[3:, -1])) == 1
    assert truth.ssb[0, -1] != truth.ssb[3, -1]
    assert len(np.unique(data.indices[0].values[:, -1])) == 6


def test_observation_errors_have_the_stated_spread():
    truth, data = simulator().replicates(1000)
    young, eggs = (
        np.log(data.indices[0].values / truth.recruits),
        np.log(data.indices[2].values / truth.ssb),
    )
    assert_allclose([young.mean(), young.std(), eggs.std()], [0, 0.15, 0.15], atol=0.004)
    assert abs(np.corrcoef(young.ravel(), eggs.ravel())[0, 1]) < 0.03

    proportions = data.compositions[0].proportions
    assert_allclose(proportions.sum(axis=-1), 1)
    residuals = np.log(proportions / truth.catch_at_age[:, :, 0, 0, 1:])
    assert_allclose(residuals.var(axis=-1, ddof=1).mean(), 0.05, rtol=0.02)
    assert_array_equal(data.catch, truth.catch)


def test_monitoring_is_checked_against_the_stock():
    with pytest.raises(InputError, match=r"unknown survey 'yung'\. Did you mean 'young'"):
        simulator(monitoring=Monitoring([IndexSampling("yung", YEARS, 0.1)]))
    with pytest.raises(InputError, match="must lie within 1991-2010"):
        simulator(monitoring=Monitoring([IndexSampling("young", range(1980, 2000), 0.1)]))


def test_each_age_of_a_catch_can_have_its_own_error_which_passes_to_the_total():
    ages = simple_stock().ages[1:]
    sds = np.linspace(0.1, 0.5, len(ages))
    monitoring = Monitoring(compositions=[AgeSampling("line", YEARS, ages, sd=sds)])
    truth, data = simulator(monitoring=monitoring).replicates(400)
    weights = simple_stock().weight[:, 0, 1:]
    shares = data.compositions[0].proportions
    caught = shares * (data.catch[..., 0] / (shares * weights).sum(axis=2))[..., None]
    errors = np.log(caught / truth.catch_at_age[:, :, 0, 0, 1:])
    assert_allclose(errors.std(axis=(0, 1)), sds, rtol=0.03)
    assert_allclose(errors.mean(axis=(0, 1)), 0, atol=0.02)
