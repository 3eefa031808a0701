import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments.kinds.closed_loop.first_decision import cautions, first_decisions
from experiments.kinds.simulation.contrasts import RelativeErrors, contrasts_table
from experiments.kinds.simulation.monte_carlo_error import median_error, quantile, share_error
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


def test_the_errors_of_a_contrast_are_its_spread_over_repeated_studies():
    shared, own = np.random.default_rng(0).normal(0, [[[0.2]], [[0.08]]], (2, 300, 300))
    control, changed = np.expm1(shared), np.expm1(0.7 * shared + own + 0.1)
    errors = {
        "a": RelativeErrors(pd.DataFrame(changed), 1),
        "b": RelativeErrors(pd.DataFrame(control), 1),
    }
    table = contrasts_table(errors, {"a": "b"})  # each column is a study
    assert_allclose(table.mc_se.mean(), table.added_error.std(), rtol=0.15)
    assert_allclose(table.ratio_mc_se.mean(), table.error_ratio.std(), rtol=0.15)


def test_a_quantile_counts_infinite_values_and_leaves_out_missing_ones():
    values = np.array([np.nan, 1, 2, 3, np.inf, np.inf])
    assert [quantile(values, level) for level in (0.125, 0.5, 0.6, 1)] == [1.5, 3, np.inf, np.inf]


def test_a_first_decision_counts_the_fits_that_failed():
    rows = pd.DataFrame(
        {
            "year": [2001, 2002, 2003] * 2,
            "ssb": [50, 40, 5, 50, 40, 30],
            "estimated_ssb": [np.nan, 120, 6, np.nan, np.nan, 30],
            "fallback": [False, False, False, False, True, False],
            "advised": [1, 30, 0, 1, 10, 2],
        }
    ).assign(operating_model="truth", procedure="fit", unfished_ssb=100, msy=5)
    found = first_decisions(rows, 0.2)
    assert found.iloc[0].tolist() == ["truth", "fit", 3, 4, 0.5, 2002, 2003]
    assert "3 times the truth, and its TAC is 4 times MSY" in cautions(found)[0]
    assert first_decisions(rows.drop(columns=["advised", "msy", "fallback"]), 0.2).tac.isna().all()
