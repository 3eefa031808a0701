"""Searches from several stock sizes, and what is said of the minima that they find."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from estimators import Minima, find_minima, fit_many
from estimators.optimisers.interface import Status
from estimators.restarts import is_chosen, search_again
from experiments.kinds.simulation.findings import _higher_minima
from operating_models import select
from tests.support.fitting import simple_estimator, simple_replicates


@pytest.fixture(scope="module")
def minima():
    return find_minima(simple_estimator(), select(simple_replicates()[1], 0))


def elsewhere(fitted, rise, **changes):
    """As if a search had ended at a stock of twice the R0."""
    model = fitted.model.with_recruits(2 * fitted.model.unfished_recruits)
    return dataclasses.replace(fitted, model=model, objective=fitted.objective + rise, **changes)


def test_searches_that_end_together_are_one_minimum(minima):
    (row,) = minima.table().itertuples()
    assert row.searches > row.of / 2 >= 4
    assert not minima.alarms() + minima.cautions()


@pytest.mark.parametrize(("rise", "alarms", "cautions"), [(1.5, 1, 0), (2.5, 0, 1)])
def test_the_lowest_is_kept_and_a_close_rival_raises_an_alarm(minima, rise, alarms, cautions):
    found = Minima((elsewhere(minima.best, rise), minima.best))
    assert found.best is minima.best
    assert_allclose(found.table().rise, [0, rise])
    assert (len(found.alarms()), len(found.cautions())) == (alarms, cautions)


def test_a_minimum_is_not_the_best_if_a_failed_search_passed_below_it(minima):
    failed = elsewhere(minima.best, -5, status=np.asarray(Status.STALLED.value))
    assert not Minima((minima.best, failed)).best.converged


def test_searching_again_replaces_and_flags_only_a_chosen_fit_at_a_higher_minimum():
    estimator, data = simple_estimator(), simple_replicates()[1]
    right = fit_many(estimator, data)
    fits = jax.tree.map(np.array, right)
    fits.objective[[1, 2, 3]] += 10
    fits.history.ssb[[1, 3]] *= 2  # that of replicate 2 is the same at both of its minima
    misled = search_again(estimator, data, fits, is_chosen(range(8), None))
    assert_array_equal(np.flatnonzero(misled), [1])
    assert_allclose(fits.objective - right.objective, 10 * (np.arange(8) == 3), atol=2e-3)


def test_a_study_raises_an_alarm_unless_every_fit_was_searched_again():
    fits = pd.DataFrame({"scenario": "C1", "searched": [True, False], "misled": [True, False]})
    assert "In C1, 1 of the 1 fits" in _higher_minima(fits)[0]
    assert not _higher_minima(fits.assign(searched=True))
