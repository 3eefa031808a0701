"""Indices of absolute abundance, and estimated natural mortality."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import LogNormal, Parameter, fit, hindcast, likelihood_profile, residuals, self_test
from operating_models import (
    Index,
    IndexSampling,
    InputError,
    Monitoring,
    RecruitmentVariation,
    Simulator,
    select,
)
from operating_models.engine.compiling import without_optimisation
from tests.support.fitting import simple_estimator
from tests.support.stocks import (
    YEARS,
    simple_fishing,
    simple_model,
    simple_monitoring,
    simple_stock,
)


def estimator_at(catchability):
    """It is given M with the right pattern over ages, but 40% too high."""
    return simple_estimator(
        stock=simple_stock().scaled(natural_mortality=1.4),
        recruitment=RecruitmentVariation(0),
        natural_mortality=Parameter(),
        catchability={"eggs": Parameter(fixed=catchability)},
        index_variance="fixed",
        composition_variance=0.05,
    )


@pytest.fixture(scope="module")
def exact():
    """Data without error, in which the egg survey sees 0.4 of what there is."""
    usual = simple_monitoring(0, 0)
    indices = [*usual.indices[:2], IndexSampling("eggs", YEARS, 0, catchability=0.4)]
    monitoring = Monitoring(indices, usual.compositions)
    simulator = Simulator(
        simple_stock(), simple_model(), monitoring, fishing_mortality=simple_fishing()
    )
    return select(simulator.replicates(1), 0)


@pytest.fixture(autouse=True)
def compiled_quickly():
    with without_optimisation():
        yield


def test_exact_data_give_back_the_true_natural_mortality_and_stock(exact):
    truth, data = exact
    estimator = estimator_at(0.4)
    fitted = fit(estimator, data)
    assert fitted.converged
    assert_allclose(fitted.table().loc[0, ["M", "R0", "q_eggs"]].tolist(), [0.25, 100, 0.4], 2e-3)
    assert_allclose(fitted.history.ssb, truth.ssb, 2e-3)
    assert fitted.parameter_count == 4 + 37 + 2
    profile = likelihood_profile(estimator, data, fitted, "M", [0.2, 0.25, 0.3]).total
    assert abs(profile[0.25]) < 1e-3 < min(profile[0.2], profile[0.3])


def test_a_wrong_catchability_moves_the_stock_and_shows_in_the_diagnostics(exact):
    truth, data = exact
    estimator = estimator_at(0.8)
    fitted = fit(estimator, data)
    ratio = fitted.history.ssb / truth.ssb
    assert 0.5 < ratio.mean() < 0.9
    rows = residuals(estimator, data, fitted).query("series == 'index eggs'")
    assert_allclose(rows.fitted, 0.8 * fitted.history.ssb)
    assert_allclose(rows.residual, np.log(0.5 / ratio))
    # Simulated at a catchability of 1, the refits would find another stock.
    found = self_test(estimator, data, fitted, 5).summary()
    assert_allclose(found["median"]["ssb_final"], fitted.history.ssb[-1], 0.1)
    predicted = hindcast(estimator, data, 1).predictions.set_index("index").predicted["eggs"]
    assert_allclose(predicted, 0.8 * fitted.history.ssb[-1], 0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"catchability": {"line": Parameter(fixed=1)}}, "survey 'line'"),
        ({"catchability": {"eggs": Parameter(lower=0.1)}}, "needs a fixed value or a prior"),
        ({"catchability": {"eggs": Parameter(fixed=0)}}, "catchability of 'eggs'"),
        ({"natural_mortality": Parameter(fixed=-0.1)}, "natural_mortality"),
        ({"natural_mortality": 0.2}, "must be a Parameter"),
        ({"natural_mortality": 0}, "must be a Parameter"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        simple_estimator(**settings)


def test_a_count_needs_an_index_and_if_it_is_short_its_own_error(exact):
    estimator = simple_estimator(catchability={"eggs": Parameter(prior=LogNormal(1, 0.1))})
    for indices, message in (
        ((), "has no index"),
        ((Index("eggs", 2005, [30.0]),), "cannot show its own error"),
        ((Index("eggs", 2003, [np.nan, np.nan, 30.0, np.nan]),), "cannot show its own error"),
    ):
        with pytest.raises(InputError, match=message):
            fit(estimator, dataclasses.replace(exact[1], indices=indices))
