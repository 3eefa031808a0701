"""A crossed study of discrete truths and stock reduction estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import load_results, run_study
from experiments.kinds.simulation.model_forms import comparable_groups
from experiments.loading import load_study, locate
from tests.support.folders import write_stock

STUDY = """
format_version = 1
stock = "fish"
replicates = 40
truth = { model = "discrete", steepness = 0.8, recruitment.sd = 0 }
estimator = { model = "sra", steepness = 0.8, index_sd = 0.1, standard_errors = true }
report.quantities = ["depletion", "bycatch_gain"]

[observation]
indices = { young.sd = 0.1, eggs.sd = 0.1 }
outside_f = { age = 3, first_year = 2000, last_year = 2002, sd = 0.1 }

[factors.truth]
early.truth = { density_dependence_age = 0, unfished_recruits = 80 }
late.truth = { density_dependence_age = 2, unfished_recruits = 900 }

[factors.estimator]
sra-0.estimator.density_dependence_age = 0
sra-2.estimator.density_dependence_age = 2
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("factors")
    write_stock(folder / "fish")
    (folder / "study.toml").write_text(STUDY)
    run_study(folder, folder / "out", workers=1)
    assert len(list(folder.glob("out/figures/*.png"))) == 3
    return load_results(folder / "out")


@pytest.mark.optimised
def test_the_true_model_is_unbiased_and_its_profile_intervals_cover(results):
    summary = results.summary.set_index(["scenario", "quantity"])
    assert list(summary.index.unique("scenario")) == [
        "early/sra-0",
        "early/sra-2",
        "late/sra-0",
        "late/sra-2",
    ]
    right = summary.loc[["early/sra-0", "late/sra-2"], ["R0", "depletion", "msy"], :]
    assert (right.median_relative_error.abs() < 0.03).all()
    assert (right.n_intervals == 40).all()
    assert (right.coverage > 0.8).all()
    assert summary.median_relative_error["late/sra-0", "bycatch_gain"] > 0.1


@pytest.mark.optimised
def test_selection_counts_the_lowest_aic(results):
    aic = results.fits.pivot(index="replicate", columns="scenario", values="aic")
    selection = results.selection.set_index("scenario")
    assert selection.true_timing.tolist() == [True, False, False, True]
    assert_allclose(selection.chosen["late/sra-2"], (aic["late/sra-2"] < aic["late/sra-0"]).mean())
    assert_allclose(selection.groupby("set").chosen.sum(), 1)
    assert (selection.query("true_timing").chosen > 0.8).all()


@pytest.mark.slow
def test_fits_that_run_off_to_an_infinite_stock_rank_above_all_others(tmp_path):
    write_stock(tmp_path / "fish")
    (tmp_path / "study.toml").write_text(STUDY)
    vague = {"observation.outside_f.sd": 2.0, "observation.indices.eggs.sd": 1.5}
    vague |= {"observation.indices.young.sd": 1.5, "estimator.index_sd": 1.5}
    vague |= {"factors.truth.early.truth.unfished_recruits": 200}
    results = run_study(tmp_path, tmp_path / "out", workers=1, only="early/sra-0", overrides=vague)
    summary, ran_off = results.summary.set_index("quantity"), results.fits.infinite.to_numpy()
    assert 2 <= ran_off.sum() == summary.n_infinite["R0"] == 40 - summary.n_converged["R0"] < 20
    for name, limit in (("R0", np.inf), ("msy", np.inf), ("depletion", 9), ("f_final", 0)):
        rows = results.estimates[results.estimates.quantity == name]
        errors = np.where(ran_off, limit, rows.estimate) / rows["true"] - 1
        assert_allclose(summary.median_relative_error[name], np.median(errors))
        assert np.median(errors) != np.median(errors[~ran_off])
    assert summary.relative_error_upper["R0"] == np.inf
    assert np.isfinite(summary.relative_rmse["R0"])
    assert "rank above all others" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_only_models_with_the_same_data_and_likelihood_are_compared():
    groups = comparable_groups(load_study(locate("structure")).scenarios)
    assert groups[:2] == [
        ["conventional/conventional", "conventional/density-dependent"],
        ["conventional/sra-0", "conventional/sra-1", "conventional/sra-2"],
    ]
    assert len(groups) == 10
    assert comparable_groups(load_study(locate("mismatch")).scenarios) == [
        ["C1", "C2"],
        ["C3", "C4"],
        ["C1-laplace", "C2-laplace"],
        ["C3-laplace", "C4-laplace"],
    ]
