"""Posteriors of recorded and of simulated data, with too few draws to converge."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import load_results, run_study
from experiments.loading import load_study, locate
from operating_models import InputError, RecruitmentVariation, select
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.folders import edit, write_stock
from tests.support.stocks import YEARS

ESTIMATOR = """
[estimator]
model = "conventional"
unfished_recruits.prior = { median = 100, sd = 0.3 }
compensation_ratio.prior = { median = 12, sd = 0.5 }
recruitment.sd = 0
max_fishing_mortality = 5
posterior = { chains = 2, draws = 40, warmup = 60 }

[projection]
years = 5
"""
RECORDED = 'format_version = 1\nkind = "posterior"\nstock = "fish"\npublished.R0 = 99.0\n'
SIMULATED = """
format_version = 1
stock = "fish"
replicates = 2
truth = { model = "conventional", unfished_recruits = 100, steepness = 0.75, recruitment.sd = 0 }
observation.indices.eggs.sd = 0.1
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("posterior")
    write_stock(folder / "fish")
    edit(folder / "fish/stock.toml", 'unit = "ssb"', 'unit = "ssb", index = "eggs.csv:eggs"')
    eggs = select(simple_replicates()[1], 0).indices[2].values
    pd.DataFrame({"year": YEARS, "eggs": eggs}).to_csv(folder / "fish/eggs.csv", index=False)
    (folder / "recorded.toml").write_text(RECORDED + ESTIMATOR)
    (folder / "simulated.toml").write_text(SIMULATED + ESTIMATOR)
    return folder


@pytest.mark.slow
def test_draws_are_saved_for_arviz_and_unconverged_chains_open_the_report(folder):
    import arviz

    run_study(folder / "recorded.toml", folder / "out", workers=1)
    results = load_results(folder / "out")
    draws = arviz.from_netcdf(folder / "out/draws-base.nc").posterior
    assert draws["ssb"].shape == (2, 40, 20)
    assert_allclose(draws["ssb"].sel(year=2010) / draws["bmsy"], draws["ssb_over_bmsy"])
    summary = results.summary.set_index("quantity")
    assert_allclose(summary["median"]["msy"], np.median(draws["msy"]))
    assert summary.published["R0"] == 99
    ssb = results.trajectories.query("series == 'ssb'").set_index("year")["median"]
    assert_allclose(ssb[2015], summary["median"]["ssb_projected"])
    page = (folder / "out/report.html").read_text()
    assert page.index("effective draws of") < page.index('class="findings"')


@pytest.mark.optimised
def test_a_study_samples_each_replicate_whatever_the_chunks(folder):
    whole, split = (
        run_study(folder / "simulated.toml", workers=1, chunk_size=size).estimates
        for size in (2, 1)
    )
    pd.testing.assert_frame_equal(whole, split)
    assert set(whole.status) == {"not_mixed"}
    rows = whole[whole.quantity == "R0"]
    assert rows.estimate.nunique() == 2
    assert ((rows.lower < rows.estimate) & (rows.estimate < rows.upper)).all()
    assert_allclose(rows.estimate, 100, rtol=0.3)


def test_a_posterior_from_simulated_data_is_shown_against_its_truth(folder):
    text = SIMULATED.replace("replicates = 2", 'kind = "posterior"\ngroup = "Trial <1>"')
    (folder / "one.toml").write_text(text + ESTIMATOR)
    results = run_study(folder / "one.toml", folder / "one", workers=1)
    swept = run_study(folder / "simulated.toml", workers=1, replicates=1).estimates
    summary, swept = results.summary.set_index("quantity"), swept.set_index("quantity")
    assert_allclose(summary["true"], swept["true"][summary.index], 1e-8)
    assert_allclose(summary["median"]["R0"], swept.estimate["R0"], 0.1)
    ssb = results.trajectories.query("series == 'ssb'").set_index("year")["true"]
    assert_allclose(ssb[[2010, 2015]], summary["true"][["ssb_final", "ssb_projected"]])
    assert "Trial &lt;1&gt;: the posterior median" in (folder / "one/report.html").read_text(
        "utf-8"
    )


def test_future_recruitment_carries_on_from_the_last_deviation():
    estimator = simple_estimator(recruitment=RecruitmentVariation(0.5, 0.8))
    drawn = estimator.future_multipliers(("deviation[2010]",), np.ones((4, 5000, 1)), 30, seed=1)
    deviations = np.log(drawn) + 0.5**2 / 2
    decay = 0.8 ** np.arange(1, 31)
    assert_allclose(deviations.mean(axis=(0, 1)), decay, atol=0.015)
    assert_allclose(deviations.std(axis=(0, 1)), 0.5 * np.sqrt(1 - decay**2), rtol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": ["age2"]}, "indices.*age2"),
        ({"estimator.method": "laplace"}, "method 'mode'"),
        ({'scenarios."a/b".estimator.model': "conventional"}, "names a file"),
        ({"published.R1": 3}, "published.*R1"),
    ],
)
def test_bad_settings_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        load_study(locate("posterior"), change)
