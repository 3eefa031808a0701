"""Ages that are counts of fish, whose zeros a state-space model takes as data."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from estimators import StateSpace, fit
from experiments import fit_stock, load_conditioned
from operating_models import load_stock, select
from operating_models.engine.batching import stacked
from tests.support import known_truth

CELL = "short", "steady", "heavy"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    known_truth.write_stock(folder, CELL, 1)
    return folder


def cells_of(data, **options):
    return select(StateSpace(data.stock, **options).batch(stacked([data.observations])).data, 0)


def test_every_count_is_fitted_with_its_floor_and_its_sampling_variance(folder):
    counts = pd.read_csv(folder / "survey_ages.csv", index_col=0).to_numpy()
    fish = pd.read_csv(folder / "years.csv").per_tow.to_numpy()[:, None] / known_truth.SURVEY_AGED
    cells = cells_of(load_stock(folder))
    assert (counts == 0).sum() > 20
    assert cells.is_observed.all()
    assert_allclose(cells.logs[:, 6:], np.log((counts + 5) * fish))
    assert_allclose(cells.counts.variances[:, 6:], (counts + 1) / (counts + 5) ** 2)
    assert_allclose(cells.amounts[:, 6:], counts * fish, atol=1e-12)


def test_zeros_are_missing_where_the_sample_size_is_no_count_or_no_fish_are_added(folder):
    data = load_stock(folder)
    effective = [
        eqx.tree_at(lambda old: old.sample_size, ages, ages.sample_size / 10)
        for ages in data.compositions
    ]
    is_found = np.hstack([ages.proportions > 0 for ages in data.compositions])
    for cells in (
        cells_of(dataclasses.replace(data, compositions=tuple(effective))),
        cells_of(data, added_fish=0),
    ):
        assert cells.counts is None
        assert (cells.is_observed == is_found).all()


@pytest.mark.slow
def test_data_simulated_from_counts_are_counts(folder, tmp_path):
    results = fit_stock(folder, tmp_path, model="state-space", overrides={"draws": 10})
    caught = results.residuals.query("source == 'catch'")
    assert np.isclose(caught.observed, 0, atol=1e-9).sum() > 20
    assert 0.5 < caught.standardised.std() < 1.2
    trawl, survey = load_conditioned(tmp_path).monitoring.compositions
    assert 0.7 * known_truth.CATCH_AGED < np.median(trawl.sample_size) <= known_truth.CATCH_AGED
    assert 10 < np.median(survey.sample_size) <= known_truth.SURVEY_AGED

    data = load_stock(folder)
    estimator = StateSpace(data.stock)
    fitted = fit(estimator, data.observations)
    shares = estimator.self_test_data(data.observations, fitted, 400, 0).compositions[0].proportions
    is_zero = data.compositions[0].proportions == 0
    assert (shares == 0).mean() == pytest.approx(is_zero.mean(), rel=0.25)
    assert (shares[:, is_zero] > 0).any()
