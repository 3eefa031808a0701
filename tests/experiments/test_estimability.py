"""Claims against samples with known answers, and a small study of two methods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import load_results, run_study, write_report
from experiments.loading import load_study, locate
from experiments.papers.forrest_2013.estimability.claims import Claim, claims_table
from experiments.storage.results import save_results
from operating_models import InputError
from tests.support.folders import STUDY, write_stock

CROSSED = """
[scenarios.quiet]
[scenarios.noisy]
truth.recruitment.sd = 0.6

[factors.method.free]
[factors.method.none]
estimator.density_dependence.0.fixed = 0

[[claims]]
text = "<i>Md0</i> is far too low"
scenario = "quiet"
statistic = "bias"
quantities = ["Md0"]
below = -0.9
"""


def verdict(errors, **claim):
    """`errors` has, by scenario and quantity, each replicate's relative error."""
    estimates = pd.concat(
        pd.DataFrame(
            {"scenario": name, "quantity": quantity, "true": 2.0, "estimate": 2 + 2 * values}
        )
        for (name, quantity), values in errors.items()
    ).reset_index(drop=True)
    estimates["status"] = np.where(estimates.estimate.isna(), "stalled", "converged")
    runs = {(name, "m"): (name, {"draws_per_history": 1}) for name, _ in errors}
    settings = {"text": "", "scenario": "a", "quantities": ["x"]} | claim
    return claims_table([Claim(**settings)], estimates, runs, seed=1).iloc[0]


def test_claims_are_judged_by_their_monte_carlo_intervals():
    noise = np.random.default_rng(0).normal(size=(2, 2000))
    errors = {("a", "x"): 0.2 + 0.1 * noise[0], ("b", "x"): 0.05 * noise[0]}
    row = verdict(errors, statistic="bias", above=0.1)
    assert row.verdict == "holds"
    # The standard error of a normal sample's median.
    assert row.upper - row.lower == pytest.approx(3.92 * 1.253 * 0.1 / 2000**0.5, rel=0.25)
    assert verdict(errors, statistic="bias", below=0.1).verdict == "fails"
    assert verdict(errors, statistic="bias", below=float(row.value)).verdict == "unclear"
    paired = verdict(errors, statistic="spread", versus="b", above=1.0)
    assert_allclose([paired.lower, paired.upper], 2)

    # Normal errors with a correlation of a half share their sign two times in three.
    errors = {("a", "x"): noise[0], ("a", "y"): noise[0] / 2 + 0.75**0.5 * noise[1]}
    errors["a", "y"][:100] = np.nan
    row = verdict(errors, statistic="same_direction", quantities=["x", "y"], above=0.5)
    assert row.lower < 2 / 3 < row.upper
    assert (row.n_compared, row.n) == (1900, 2000)
    assert (
        verdict({("a", "x"): noise[0, :5]}, statistic="bias", above=0.0).verdict == "too few fits"
    )


@pytest.mark.optimised
def test_a_study_crosses_scenarios_with_methods_and_leads_with_a_bad_hessian(tmp_path):
    write_stock(tmp_path / "fish")
    text = 'kind = "estimability"' + STUDY.partition("[scenarios")[0] + CROSSED
    (tmp_path / "study.toml").write_text(text)
    out = tmp_path / "out"
    run_study(tmp_path, out, workers=1, overrides={"estimator.standard_errors": True})
    results = load_results(out)
    assert list(results.manifest["settings"]) == [
        "quiet-free",
        "quiet-none",
        "noisy-free",
        "noisy-none",
    ]
    assert results.claims.verdict.tolist() == ["fails", "holds"]

    rows = results.estimates.query("scenario == 'noisy-free' and quantity == 'ssb_final'")
    summary = results.summary.set_index(["scenario", "quantity"]).loc["noisy-free", "ssb_final"]
    squares = (rows.estimate / rows.true - 1) ** 2
    assert_allclose(summary.relative_rmse, squares.mean() ** 0.5)
    assert_allclose(summary.rmse_mc_se, squares.sem() / (2 * squares.mean() ** 0.5))
    page = (out / "report.html").read_text()
    assert "&lt;i&gt;Md0" in page
    assert "Warning." not in page

    results.fits.loc[0, "indefinite"] = True
    save_results(results, out)
    page = write_report(out).read_text()
    assert page.index("Hessian is not positive definite") < page.index('class="findings"')


def test_the_bundled_study_has_the_scenarios_of_table_4():
    scenarios = load_study(locate("estimability")).scenarios
    assert len(scenarios) == 18

    def row(settings):
        observed = settings["observation"]
        (index,) = {part["sd"] for part in observed["indices"].values()}
        ages = (observed["ages"][name]["variance"] for name in ("shrimp", "handline"))
        return index, settings["truth"]["recruitment"]["sd"], *ages

    assert [row(scenarios[f"S{number}-laplace"]) for number in range(1, 7)] == [
        (0.2, 0.2, 0.1, 0.1),
        (0.2, 0.6, 0.1, 0.1),
        (0.2, 0.9, 0.1, 0.1),
        (0.6, 0.2, 0.1, 0.1),
        (0.2, 0.2, 1.0, 0.1),
        (0.6, 0.6, 0.5, 0.5),
    ]
    claim = {"text": "t", "scenario": "S9", "statistic": "bias", "quantities": ["R0"], "above": 0}
    with pytest.raises(InputError, match=r"claim 't'.*S9"):
        load_study(locate("estimability"), {"claims": [claim]})
