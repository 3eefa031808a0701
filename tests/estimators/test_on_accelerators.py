"""Fits and posteriors in a GPU's lanes, with the CPU standing in, equal those done in turn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from estimators import fit_many, sample_posteriors, warm_start
from operating_models import select
from operating_models.engine.accelerators import standing_in
from tests.support.fitting import simple_estimator, simple_replicates

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("method", ["mode", "laplace"])
def test_fits(method):
    """The true Md is zero, so many end on its bound."""
    estimator, data = simple_estimator(method=method), simple_replicates(150, 0.0)[1]
    start = warm_start(estimator, select(data, slice(4)))
    expected = fit_many(estimator, data, start)
    with standing_in() as accelerator:
        found = fit_many(estimator, data, start)
    assert accelerator.live_steps > 150 * 4
    assert 10 < expected.on_bound.any(axis=1).sum() < 140
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.objective, expected.objective, atol=1e-5)
    assert_allclose(found.history.ssb, expected.history.ssb, rtol=1e-3)


def test_posteriors():
    estimator, data = simple_estimator(), simple_replicates(64)[1]
    fits, sampler = fit_many(estimator, data), {"chains": 2, "draws": 3, "warmup": 3}
    expected = list(sample_posteriors(estimator, *select((data, fits), slice(3)), **sampler))
    with standing_in() as accelerator:
        found = list(sample_posteriors(estimator, data, fits, **sampler))
    assert accelerator.live_steps == 64
    for ours, theirs in zip(found, expected, strict=False):
        assert np.ptp(theirs.vectors) > 0
        assert_allclose(ours.vectors, theirs.vectors, rtol=1e-6)
