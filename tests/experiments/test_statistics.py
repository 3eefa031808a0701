import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.kinds.simulation.monte_carlo_error import median_error, share_error
from experiments.reports.parts import number, percent


@pytest.mark.parametrize("draws", [1, 5])
def test_the_error_of_a_median_is_its_spread_over_repeated_studies(draws):
    generator, histories = np.random.default_rng(0), np.arange(400) // draws
    studies = np.exp(
        generator.normal(size=(600, 400))[:, histories] + generator.normal(0, 0.3, (600, 400))
    )
    claimed = np.mean([median_error(values, histories) for values in studies])
    assert_allclose(claimed, np.median(studies, axis=1).std(), rtol=0.1)


def test_the_error_of_a_share_is_binomial_for_independent_replicates():
    assert_allclose(share_error(np.arange(100) < 20, np.arange(100)), np.sqrt(0.2 * 0.8 / 99))


def test_one_history_gives_no_error_estimate():
    assert np.isnan(median_error(np.arange(5.0), np.zeros(5)))


def test_rounding_never_hides_a_rare_event():
    assert [percent(share) for share in (0, 0.002, 0.5, 0.999, 1)] == [
        "0%",
        "<1%",
        "50%",
        ">99%",
        "100%",
    ]
    assert [number(value) for value in (0.012345, 999.7, 123456.7)] == [
        "0.0123",
        "1,000",
        "123,457",
    ]
