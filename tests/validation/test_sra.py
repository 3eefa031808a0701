"""The bundled `sra-tables` and `structure` studies at full size."""

import pandas as pd
import pytest

from experiments import run_study
from tests.support.published import disagreements

pytestmark = pytest.mark.validation


def test_all_36_rows_reach_the_stated_agreement(tmp_path):
    results = run_study("sra-tables", tmp_path)
    comparison, fits = results.comparison, results.fits.query("estimated_in_paper")
    assert len(comparison.groupby(["table", "row"])) == 36
    assert disagreements(comparison) == []
    assert "Unexplained." not in set(comparison.note)
    assert not any(table.isna().any(axis=None) for table in results.tables.values())

    assert fits.at_edge.sum() == len(fits) == 31
    depletion = fits.merge(comparison.query("quantity == 'eggs04_ratio'")).set_index(
        ["table", "row"]
    )
    gaps = (depletion.eggs04_ratio - depletion.published).abs()
    assert gaps[6].drop(17).max() <= 0.005
    assert gaps[6, 17] <= 0.03
    assert gaps[7].max() <= 0.02

    tac = comparison[comparison.quantity.str.startswith("max_tac")].eval(
        "abs(computed - published)"
    )
    assert (tac == 0).sum() >= 24
    assert (tac <= 0.5).sum() >= 36
    years = (
        results.recovery[["published", "computed"]].replace("never", "9999").apply(pd.to_numeric)
    )
    assert (years.eval("abs(published - computed)") <= 1).sum() >= 11
    assert results.posterior.reliable.all()


def test_structure_counts_every_fit(tmp_path):
    results = run_study("structure", tmp_path)
    summary = results.summary.set_index(["quantity", "scenario"])
    print("\n", summary.loc["depletion", ["n", "n_converged", "median_relative_error"]])
    assert results.fits.groupby("scenario").size().tolist() == [500] * 30
    assert set(results.fits.status) <= {"converged", "diverged"}
    converged = results.fits.query("status == 'converged'").groupby("scenario").size()
    assert summary.n_converged["depletion"].to_dict() == converged.to_dict()
    assert summary.loc[["depletion", "msy", "bycatch_gain"]].median_relative_error.notna().all()
    for age in range(3):
        assert abs(summary.median_relative_error["R0", f"discrete-{age}/sra-{age}"]) < 0.03
    assert (summary.n_compared["R0"] == 500).all()
