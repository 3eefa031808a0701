"""What follows a state-space fit has that fit's structure: its forecast, advice and loops."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import advise_stock, fit_stock, load_conditioned
from tests.support.plain_sam import NO, SmallStock

pytestmark = pytest.mark.slow

TAGS = [(2003, 2005, 2001, 900.7, 2000.2, 3, 1), (2008, 2010, 2001, 700, 2500, 7, 1)]


def fitted(stock, tmp_path, **settings):
    folder = stock.write(tmp_path / "stock")
    results = fit_stock(folder, tmp_path / "fit", overrides={"draws": 10} | settings)
    assert results.fits.status[0] == "converged"
    return results


def test_no_fish_outlives_the_last_age_of_a_fit_without_a_plus_group(tmp_path):
    stock = SmallStock(maxAgePlusGroup=[0, 0, 0, 0])
    last = fitted(stock, tmp_path).at_age.query("year == 2013")
    alive = last.numbers.to_numpy() * np.exp(-last.f.to_numpy() - stock.tables["nm"][-1])
    conditioned = load_conditioned(tmp_path / "fit")
    assert_allclose(conditioned.history().final_state.survivors[0], alive[:-1], rtol=1e-6)

    tables = {name: table[-1] for name, table in stock.tables.items()}
    per_recruit = np.exp(tables["nm"] * (1 - tables["pm"]) - tables["nm"].cumsum())
    unfished = conditioned.model.per_recruit().dynamics(conditioned.stock.schedule().at(-1))
    assert_allclose(unfished.unfished_ssb, per_recruit @ (tables["mo"] * tables["sw"]))
    assert advise_stock(tmp_path / "fit", overrides={"draws": 10, "years": 3}).advice.ofl.all()


def test_a_forecast_reopens_after_years_without_fishing(tmp_path):
    years = [{"f_multiplier": 1}, *[{"f": 0}] * 4, {"f": 0.3}]
    forecast = fitted(SmallStock(), tmp_path, forecast=years).tables["forecast.csv"]
    assert_allclose(forecast.f[1:], [0, 0, 0, 0, 0.3], atol=1e-9)
    assert forecast.catch.iloc[-1] > forecast.catch.iloc[0] / 2


def test_a_loop_has_the_correlations_powers_and_catch_multipliers_of_its_fit(tmp_path):
    stock = SmallStock(
        obsCorStruct=["ID", "AR", "ID", "ID"],
        keyCorObs=[NO[1:], [0, 0, -1, -1], NO[1:], NO[1:]],
        keyQpow=[NO, [0, -1, -1, -1, -1], NO, NO],
        noScaledYears=[1],
        keyScaledYears=[2005],
        keyParScaledYA=[[0] * 5],
    )
    values = fitted(stock, tmp_path).parameters.groupby("sam_name").estimate.first()
    monitoring = load_conditioned(tmp_path / "fit").monitoring
    (spring,), (catch,) = monitoring.correlations, monitoring.compositions
    neighbours = (spring.root @ spring.root.T)[0, 1]
    assert neighbours == pytest.approx(0.5 ** np.exp(values.transfIRARdist), abs=1e-5)
    assert monitoring.indices[0].power == pytest.approx(np.exp(values.logQpow))
    assert_allclose(catch.bias.known(range(2004, 2007))[:, 0], [1, np.exp(-values.logScale), 1])


def test_tags_have_residuals(tmp_path):
    residuals = fitted(SmallStock(tags=TAGS), tmp_path).residuals
    assert residuals.query("source == 'tags'").observed.tolist() == [3, 7]
