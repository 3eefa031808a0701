"""What a fit estimates, and judges status by, when it is told nothing."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from estimators.catch_at_age.default_method import USUAL_RECRUITMENT_SD
from estimators.catch_at_age.initial import InitialState
from estimators.models import settings_class
from experiments import advise_stock, fit_stock, load_conditioned
from experiments.commands.fit.settings import plan_fit
from operating_models import InputError, load_stock
from tests.support.folders import change_table, write_tutorial
from tests.support.known_truth import RECRUITMENT_SDS, write_stock
from tests.support.stocks import shared
from tests.support.text_formats import Drawn

FEW_DRAWS = {"draws": 20}
MD, SD = {"density_dependence": {"0": {}}}, {"recruitment": {"sd": 0.5}}


def estimates_of(results):
    return results.summary.set_index("quantity").estimate


@pytest.mark.parametrize(
    ("given", "method", "limit"),
    [
        (MD | SD, "laplace", 5),
        (MD | SD | {"method": "mode"}, "mode", None),
        ({"density_dependence": {"0": {"fixed": 0.1}}} | SD, "mode", None),
        ({"density_dependence": {"0": {"fixed": 0.1}}}, "laplace", 5),
    ],
)
def test_a_study_estimates_md_or_an_unstated_sd_by_laplace(given, method, limit):
    settings = settings_class("density-dependent")(model="density-dependent", **given)
    assert (settings.method, settings.max_fishing_mortality) == (method, limit)


def test_a_fit_estimates_md_by_laplace_and_an_asap_file_keeps_its_own_errors(tmp_path):
    data = load_stock(write_tutorial(tmp_path / "cod"))
    assert plan_fit(data, "density-dependent", {}).settings.method == "laplace"
    assert plan_fit(data, "conventional", {}).settings.extra_sd
    asap = plan_fit(load_stock(Drawn(0).asap(tmp_path / "cod.dat")), "conventional", {}).settings
    assert (asap.method, asap.extra_sd, asap.recruitment_sd) == ("mode", False, None)


@pytest.mark.slow
@pytest.mark.parametrize("recruitment", RECRUITMENT_SDS)
def test_the_sd_of_recruitment_is_estimated_as_laplace_would(recruitment, tmp_path):
    write_stock(tmp_path, ("short", recruitment, "light"), 0)
    laplace = {"method": "laplace", "recruitment_sd.prior": USUAL_RECRUITMENT_SD}
    quick, full = (fit_stock(tmp_path, overrides=FEW_DRAWS | method) for method in ({}, laplace))
    sds = [estimates_of(own).sd_recruitment for own in (quick, full)]
    assert sds[0] == pytest.approx(RECRUITMENT_SDS[recruitment], rel=0.3)
    assert sds[0] == pytest.approx(sds[1], rel=0.1)
    assert_allclose(
        *(own.reference_points[["ssb", "yield"]][:1] for own in (quick, full)), rtol=0.1
    )


@pytest.mark.parametrize(("spread", "correction"), [(0.0, 0.0), (0.3, 0.045), (9.0, 1.0)])
def test_the_first_year_classes_are_bias_corrected_by_their_own_variance(spread, correction):
    """Recruits have an sd of 1. The plus group, which is last, has no correction."""
    deviations = np.array([-spread, 0.0, spread, 0.2])
    values, usual = jnp.append(np.log(0.2), deviations), np.exp(-0.5)
    plain, corrected = (
        InitialState("estimated", range(1, 6), 1.0, flag).penalty(values, usual)
        for flag in (False, True)
    )
    assert corrected - plain == pytest.approx(3 * correction**2 / 2, rel=0.01, abs=1e-12)


@pytest.mark.slow
def test_an_erratic_stock_that_starts_at_equilibrium_has_its_true_msy():
    """Its recruitment sd is 1.2. Assuming 0.6 gives a BMSY and an MSY about 40% too low."""
    fit = fit_stock(shared("../cases/recruitment-sd-assumed/stock"), overrides=FEW_DRAWS)
    assert_allclose(fit.reference_points.loc[0, ["ssb", "yield"]].tolist(), [20_345, 5_441], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["conventional", "sra", "vpa"])
def test_cvs_that_the_residuals_exceed_set_neither_intervals_nor_simulated_data(model, tmp_path):
    write_stock(stock := tmp_path / "stock", ("long", "steady", "heavy"), 0, gives_selectivity=True)
    widths, sds = [], []
    for cv in ("0.25", "0.05"):
        settings = stock / "stock.toml"
        settings.write_text(settings.read_text().replace("index_cv = 0.25", f"index_cv = {cv}"))
        last = fit_stock(stock, tmp_path / cv, model=model).timeseries.iloc[-1]
        widths.append(np.log(last.ssb_upper / last.ssb_lower))
        sds.append(np.mean(load_conditioned(tmp_path / cv).monitoring.indices[0].sd))
    assert widths[1] == pytest.approx(widths[0], rel=0.25)
    assert sds[1] == pytest.approx(sds[0], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["conventional", "state-space", "vpa"])
def test_a_fit_and_its_advice_give_one_status_at_the_fit_s_own_target(model, tmp_path):
    settings = FEW_DRAWS | {"reference": "F30%"}
    fit = fit_stock(
        write_tutorial(tmp_path / "cod"), tmp_path / "fit", model=model, overrides=settings
    )
    advice = advise_stock(tmp_path / "fit", overrides={"draws": 20, "years": 5})
    assert advice.benchmarks.spr[0] == pytest.approx(0.3)
    ratios = estimates_of(fit)[["f_over_reference", "ssb_over_reference"]]
    assert_allclose(advice.status.ratio[:2], ratios, rtol=1e-4)


@pytest.mark.slow
def test_no_ratio_and_no_ofl_comes_from_the_limit_of_a_search(tmp_path):
    """Only the oldest fish are caught, so no F lowers SPR to 20%, or the yield."""
    stock = write_tutorial(tmp_path / "cod")
    change_table(stock / "catch.csv", lambda table: table / 20)
    change_table(stock / "trawl_ages.csv", lambda table: table * ([0] * 7 + [1]))
    text = (
        (stock / "stock.toml")
        .read_text()
        .replace(
            'ages = "trawl_ages.csv"\nsample_size = 150', "selectivity = [0, 0, 0, 0, 0, 0, 0, 1]"
        )
    )
    (stock / "stock.toml").write_text(text.replace("[4, 7]", "[8, 8]"))
    fit = fit_stock(stock, tmp_path / "fit", overrides=FEW_DRAWS | {"reference": "F20%"})
    assert estimates_of(fit)[["f_over_reference", "ssb_over_reference"]].isna().all()
    with pytest.raises(InputError, match="there is no OFL, since no F up to"):
        advise_stock(tmp_path / "fit")


@pytest.mark.slow
def test_a_curve_that_the_data_do_not_set_gives_way_to_an_spr_proxy(tmp_path):
    cod = shared("public/lowestoft/sam_nscod")
    fit = fit_stock(cod, tmp_path / "usual", model="vpa", overrides=FEW_DRAWS)
    assert fit.reference_points.point[fit.reference_points.is_reference].item() == "F40%"
    assert "no BMSY from a stock-recruit curve" in " ".join(fit.checks.message)

    chosen = FEW_DRAWS | {"curve": "beverton-holt"}
    fit = fit_stock(cod, tmp_path / "chosen", model="vpa", overrides=chosen)
    assert estimates_of(fit)[["ssb_over_reference", "depletion"]].isna().all()
    assert fit.reference_points.ssb.isna().all()
    status = advise_stock(tmp_path / "chosen", overrides={"draws": 20, "years": 5}).status
    assert pd.notna(status.ratio).tolist() == [True, False, False, False, False]
