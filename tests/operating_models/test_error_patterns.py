"""Simulated data have the correlations and biases that an assessment found."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from operating_models import (
    AgeSampling,
    ConditionedModel,
    IndexSampling,
    InstantaneousModel,
    Monitoring,
    load_stock,
)
from operating_models.assessed.stock_data import Conditioned, SamplingErrors
from operating_models.observation.error_patterns import YearlyBias
from tests.support.plain_sam import AGES, YEARS, SmallStock

SPRING = [f"spring age {age}" for age in (1, 2, 3)]
CORRELATION = 0.7 ** np.abs(np.subtract.outer(range(AGES), range(AGES)))
MULTIPLIERS = [2.0, 2.0, 1.5, 1.0, 1.0]


@pytest.fixture(scope="module")
def conditioned(tmp_path_factory):
    data = load_stock(SmallStock().write(tmp_path_factory.mktemp("sam")))
    fleet = data.stock.fleet_names[0]
    errors = SamplingErrors(
        index_sd=dict.fromkeys([*SPRING, "total"], 0.2),
        ages_sd={fleet: [0.2] * AGES},
        powers={"total": 0.5},
        catchability_by_year={"total": np.linspace(1, 3, YEARS).tolist()},
        index_correlations={"spring": dict(zip(SPRING, CORRELATION[:3, :3].tolist(), strict=True))},
        ages_correlations={fleet: CORRELATION.tolist()},
        catch_multipliers={"2005": MULTIPLIERS},
    )
    history = InstantaneousModel(1000, 8), np.full((YEARS, 1), 0.3), np.ones(YEARS)
    known = Conditioned(*history, 0.0, errors=errors)
    return ConditionedModel.of(dataclasses.replace(data, conditioned=known))


def test_a_study_s_own_series_keep_the_patterns_of_the_fit(conditioned):
    stock = conditioned.stock
    monitoring = Monitoring(
        [IndexSampling(name, stock.years, 0.2) for name in (SPRING[0], SPRING[2], "total")],
        [AgeSampling(stock.fleet_names[0], stock.years, stock.ages, sd=0.2)],
    )
    truth, (_, data) = conditioned.history(), conditioned.simulator(monitoring).replicates(2000)

    first, third, total = (np.log(index.values) for index in data.indices)
    assert np.corrcoef(first[:, 4], third[:, 4])[0, 1] == pytest.approx(0.49, abs=0.05)
    (index,) = (own for own in monitoring.indices if own.survey == "total")
    seen = np.sqrt(index.seen(stock, truth, stock.years)) * np.linspace(1, 3, YEARS)
    assert_allclose(total.mean(axis=0), np.log(seen), atol=0.02)

    caught = np.asarray(data.catch) * np.asarray(data.compositions[0].proportions)
    errors = np.log(caught / np.asarray(truth.catch_at_age)[None, :, 0, 0])
    assert_allclose(errors[:, 4].mean(axis=0), -np.log(MULTIPLIERS), atol=0.02)
    assert_allclose(errors[:, 5].mean(axis=0), 0, atol=0.02)
    assert_allclose(np.corrcoef(errors[:, 5].T), CORRELATION, atol=0.06)


def test_a_catchability_that_walked_goes_on_walking_from_its_last_value():
    bias = YearlyBias(np.array([1.0, 2.0]), 2001, step_sd=0.1)
    keys = jax.random.split(jax.random.key(0), 4000)
    logs = np.log(jax.vmap(lambda key: bias.drawn(range(2001, 2007), key))(keys))
    assert_allclose(logs.mean(axis=0), np.log([1, 2, 2, 2, 2, 2]), atol=0.02)
    assert_allclose(logs.std(axis=0), 0.1 * np.sqrt([0, 0, 1, 2, 3, 4]), atol=0.01)
