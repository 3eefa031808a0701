"""Laplace fits at full size: their coverage, and masked peels."""

import pytest
from numpy.testing import assert_allclose

from estimators import fit, retrospective
from experiments import run_study
from operating_models import AgeComposition, Index, Observations, select
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.stocks import YEARS, simple_stock

pytestmark = pytest.mark.validation


def test_laplace_intervals_for_final_ssb_cover_the_truth_in_the_base_case():
    summary = run_study("estimability", only="S1-laplace", replicates=1000).summary
    summary = summary.set_index("quantity")
    shown = ["n_converged", "n_intervals", "median_relative_error", "coverage", "coverage_mc_se"]
    print(summary.loc[["R0", "Md0", "sd_recruitment", "ssb_final", "depletion"], shown])
    assert summary.n_intervals["ssb_final"] >= 990
    assert 0.92 <= summary.coverage["ssb_final"] <= 0.98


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
