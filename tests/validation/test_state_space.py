"""The state-space model on real stocks, beside SAM's own results for them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import fit_stock, run_study
from tests.support.state_space import batch_of, evaluated, sam_keys
from tests.support.stocks import shared

pytestmark = pytest.mark.validation
STOCKS = [
    *("american_plaice", "gb_haddock", "gom_cod", "greenland_inshore_cod", "nea_haddock"),
    *("nea_mackerel", "ns_cod", "ns_herring", "nss_herring", "snema_yellowtail", "us_herring"),
]
# What the reference runs did that their model.cfg does not say. With heavy tails there are several
# minima, and SAM's own start leads to the one that SAM found.
SETTINGS = {"nss_herring": {"fixed.sd_survival": np.exp(-5)}, "us_herring": {"start": "sam"}}
NAMES = {"ssb": "ssb", "fbar": "f", "recruitment": "recruits"}


def compare(results, expected):
    """SSB, mean F and recruits to 0.1%, and the ends of their intervals to 1%."""
    assert results.fits.status[0] == "converged"
    found, worst = results.timeseries.set_index("year"), []
    for theirs, ours in NAMES.items():
        own = found.loc[expected.year, [ours, f"{ours}_lower", f"{ours}_upper"]].to_numpy()
        ends = expected[[theirs, f"{theirs}_low", f"{theirs}_high"]].to_numpy()
        worst.append(np.abs(own / ends - 1).max(axis=0))
    estimates, *intervals = np.max(worst, axis=0)
    print(f"\nEstimates within {estimates:.1g}, intervals within {max(intervals):.1g}")
    assert estimates < 1e-3
    assert max(intervals) < 1e-2


@pytest.mark.parametrize("name", STOCKS)
def test_a_stock_has_the_objective_estimates_and_intervals_of_sam(name):
    folder = shared(f"public/sam/{name}")
    results = fit_stock(folder, model="state-space", overrides=SETTINGS.get(name))
    gap = results.fits.objective[0] - pd.read_csv(folder / "fit.csv").nll[0]
    print(f"\nThe objective differs by {gap:.1g}")
    assert abs(gap) < 1e-4
    compare(results, pd.read_csv(folder / "summary.csv"))


def test_the_cod_of_the_published_mse_has_its_estimates_and_intervals():
    folder = shared("public/ices/wknsmse_cod")
    expected = pd.read_csv(folder / "sam_summary.csv")
    for ours, theirs in (("recruits", "recruitment"), ("lower", "low"), ("upper", "high")):
        expected.columns = expected.columns.str.replace(ours, theirs)
    compare(fit_stock(folder / "stock", model="state-space"), expected)


def test_heavy_tails_have_the_objective_of_sam_at_its_own_parameters_and_states():
    folder = shared("public/sam/us_herring")
    batch, states = batch_of(folder), pd.read_csv(folder / "states.csv")
    parameters = pd.read_csv(folder / "parameters.csv", index_col=["name", "index"]).estimate
    states = states.pivot(index="year", columns=["name", "index"], values="estimate")
    found = evaluated(
        batch, parameters[sam_keys(batch.layout)].to_numpy(), states[["logN", "logF"]].to_numpy()
    )
    assert_allclose(found.value, pd.read_csv(folder / "fit.csv").nll[0], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["ns_cod", "gom_cod"])
def test_a_cod_has_the_peels_forecast_and_residuals_of_sam(name):
    folder = shared(f"public/sam/{name}")
    retro, mohn, forecast, osa = (
        pd.read_csv(folder / f"{own}.csv") for own in ("retro", "mohn", "forecast", "osa")
    )
    keys = {"fscale": "f_multiplier", "fval": "f", "catchval": "catch"}
    years = [{keys[row.constraint]: row.target} for row in forecast.itertuples()]
    results = fit_stock(
        folder, model="state-space", overrides={"forecast": years}, diagnostics=["retrospective"]
    )
    peels = retro[["peel", "year"]].merge(results.retrospective, how="left")
    assert_allclose(peels[[*NAMES.values()]], retro[[*NAMES]], rtol=1e-3)
    rho = results.mohns_rho.set_index("series").rho
    assert_allclose(rho[mohn.quantity.map(NAMES)], mohn.rho, rtol=1e-3)
    assert_allclose(
        results.forecast[[*NAMES.values(), "catch"]], forecast[[*NAMES, "catch"]], rtol=1e-3
    )

    # These are linearised once, so are near SAM's and not equal to them. The first two years rest
    # on a vague prior.
    fleets = {own.name: i + 1 for i, own in enumerate(batch_of(folder).layout.series)}
    own = results.residuals.assign(fleet=results.residuals.source.map(fleets))
    both = osa.dropna().merge(own, "left", ["year", "fleet", "age"], suffixes=("_sam", ""))
    gaps, later = (both.standardised - both.residual_sam).abs(), both.year > both.year.min() + 1
    correlation = both.standardised.corr(both.residual_sam)
    print(f"\nResiduals: median gap {gaps.median():.3f}, correlation {correlation:.3f}")
    print(f"Largest gap {gaps.max():.2f}, and {gaps[later].max():.2f} after two years")
    assert gaps.notna().all()
    assert gaps.median() < 0.05
    assert correlation > 0.98


def test_precise_data_give_back_the_true_md_although_the_sds_of_survival_collapse():
    sds = {f"indices.{name}.sd": 0.03 for name in ("handline", "age0", "age1", "larval")}
    sds |= {"ages.handline.variance": 0.001, "ages.shrimp.sd": 0.03, "ages.directed.sd": 0.03}
    overrides = {f"observation.{key}": value for key, value in sds.items()}
    results = run_study(
        "random-survival", only=["random-survival-Md"], replicates=16, overrides=overrides
    )
    assert (results.fits.status == "converged").all()
    assert results.fits.message.str.contains("collapsed to zero").all()
    errors = results.summary.set_index("quantity").median_relative_error
    assert np.abs(errors[["Md0", "ssb_final"]]).max() < 0.05


def test_a_stock_of_constant_selectivity_has_the_intervals_of_a_correlation_fixed_near_one():
    stock = Path(__file__).parents[2] / "examples/tutorial"
    free, held = (
        fit_stock(stock, model="state-space", overrides=own)
        for own in ({}, {"fixed.rho_f": 0.9999})
    )
    assert "rho_f" in free.fits.on_bound[0]
    assert_allclose(free.timeseries.ssb_upper, held.timeseries.ssb_upper, rtol=0.01)
