"""Laplace fits at full size: their coverage, and masked peels."""

import pytest
from numpy.testing import assert_allclose

from estimators import fit, retrospective
from experiments import run_study
from operating_models import AgeComposition, Index, Observations, select
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.stocks import YEARS, simple_stock

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("seed", [1, 2])
def test_laplace_intervals_cover_the_truth(seed):
    runs = [f"S{number}-laplace" for number in range(1, 7)]
    summary = run_study("estimability", only=runs, replicates=500, seed=seed).summary
    rows = summary[summary.quantity.isin(["R0", "depletion", "ssb_final", "ssb_projected"])]
    print(rows.pivot(index="scenario", columns="quantity", values="coverage"))
    assert rows.n_intervals.min() >= 490
    assert 0.94 <= rows.coverage.mean() <= 0.96
    assert rows.groupby("scenario").coverage.mean().min() >= 0.925


def test_a_masked_laplace_peel_equals_a_fit_to_truncated_data():
    settings = {"method": "laplace", "index_variance": "separate", "measure_curvature": False}
    estimator, data = simple_estimator(**settings), select(simple_replicates()[1], 0)
    series = retrospective(estimator, data, fit(estimator, data), peels=2).series
    shorter = Observations(
        data.catch[:-2],
        [Index(index.survey, index.first_year, index.values[:-2]) for index in data.indices],
        [
            AgeComposition(ages.source, ages.first_year, ages.first_age, ages.proportions[:-2])
            for ages in data.compositions
        ],
    )
    truncated = fit(simple_estimator(stock=simple_stock(years=YEARS[:-2]), **settings), shorter)
    assert truncated.converged
    assert_allclose(series[series.peel == 2].ssb, truncated.history.ssb, rtol=1e-3)
