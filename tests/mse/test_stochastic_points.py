"""Long-run scans of F, against closed forms and a NumPy version."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

from mse import LongRun, ResampledYears, f_at_risk, msy_range
from mse.stochastic_points.simulation import scanned
from mse.stochastic_points.summaries import capped_range
from mse.unweighed import with_weights_filled
from operating_models import Fleet, InputError
from tests.support.assessed import F_AT_AGE, STOCK, assessed
from tests.support.numpy_scan import numpy_scan

SIZE = {"replicates": 64, "years": 100, "kept": 10}
GRID = np.linspace(0, 1.5, 40)


def test_a_scan_with_every_error_equals_one_in_numpy():
    scan, draws = LongRun(assessed(), [2, 4], ssb_cv=0.2, **SIZE).inputs(btrigger=800)
    scan = scan._replace(f=GRID)
    assert_allclose(scanned(scan, draws)[:3], numpy_scan(scan, draws, 64)[:3], 1e-8, 1e-8)
    logs = np.log(draws.f_errors)
    assert_allclose(logs.std(), 0.212 / np.sqrt(1 - 0.423**2), rtol=0.05)
    assert_allclose(np.corrcoef(logs[:, 1:].ravel(), logs[:, :-1].ravel())[0, 1], 0.423, atol=0.05)


@pytest.mark.optimised
@pytest.mark.parametrize("count", [6, 17, 40, 41, 97])
def test_a_fully_optimised_scan_equals_one_in_numpy_for_any_length_of_grid(count):
    scan, draws = LongRun(assessed(), [2, 4], ssb_cv=0.2, **SIZE).inputs(btrigger=800)
    scan = scan._replace(f=np.linspace(0, 1.5, count))
    assert_allclose(scanned(scan, draws)[:3], numpy_scan(scan, draws, 32)[:3], 1e-8)


@pytest.mark.optimised
def test_a_scan_that_keeps_every_year_equals_one_in_numpy():
    scan, draws = LongRun(assessed(), [2, 4], replicates=8, years=20, kept=20).inputs(btrigger=800)
    scan = scan._replace(f=GRID)
    assert_allclose(scanned(scan, draws)[:3], numpy_scan(scan, draws, 8)[:3], 1e-8, 1e-8)


def test_without_any_variation_the_points_are_those_of_a_yield_per_recruit():
    run = LongRun(
        assessed(),
        [2, 4],
        curves=["constant"],
        average_biology=True,
        average_selectivity=True,
        **SIZE,
    )
    run.fits = run.fits.assign(sd=0.0, plateau=1000.0)
    f = np.median(F_AT_AGE, axis=0)[-10:]
    pattern = (f / f[:, 1:4].mean(axis=1, keepdims=True)).mean(axis=0)
    mortality, weight, fecundity = (
        own[-10:, 0].mean(axis=0)
        for own in (STOCK.natural_mortality, STOCK.weight, STOCK.fecundity)
    )

    def steady(level):
        total = mortality + level * pattern
        numbers = 1000 * np.exp(total - np.cumsum(total))
        numbers[-1] /= -np.expm1(-total[-1])
        return numbers * level * pattern / total * -np.expm1(-total) @ weight, numbers @ fecundity

    curves = run.scan(500, GRID, errors=False)
    assert_allclose(curves[["landings_p50", "ssb_p50"]], [*map(steady, GRID)], 1e-6)
    best, found = minimize_scalar(lambda f: -steady(f)[0], bounds=(0, 1.5)), msy_range(curves)
    lower = brentq(lambda f: steady(f)[0] + 0.95 * best.fun, 0, best.x)
    assert_allclose([found["f"], found["lower"]], [best.x, lower], atol=0.01)
    limit = brentq(lambda f: steady(f)[1] - 500, 0, 1.5)
    assert abs(f_at_risk(curves, 0.5) - limit) < GRID[1]


def test_a_point_beyond_the_grid_is_missing_and_not_its_end():
    rising = pd.DataFrame({"f": GRID, "landings_p50": GRID, "risk": GRID / 100})
    assert np.isnan([*msy_range(rising).values(), f_at_risk(rising, 0.05)]).all()
    assert np.isnan(f_at_risk(rising.assign(risk=0.2), 0.05))
    assert_allclose(f_at_risk(rising, 0.01), 1)


def test_a_replicate_does_not_depend_on_how_many_there_are():
    few, many = (LongRun(assessed(), [2, 4], replicates=count).fits for count in (10, 30))
    pd.testing.assert_frame_equal(few, many[:10])
    with pytest.raises(InputError, match="biology_years 1980-1995 must lie within"):
        LongRun(assessed(), [2, 4], biology_years=range(1980, 1996))


def curves(landings, safe):
    """A scan whose risk passes 5% at the F that is `safe`."""
    return pd.DataFrame({"f": GRID, "landings_p50": landings, "risk": 0.05 * GRID / safe})


def test_fp05_caps_the_whole_range_even_where_that_lies_beyond_the_grid():
    dome, rising = GRID * (2 - GRID), GRID * (4 - GRID)
    lower = 1 - np.sqrt(0.05)
    for landings, safe, expected in [
        (dome, 1.4, [1, lower, 2 - lower]),
        (dome, 1.1, [1, lower, 1.1]),
        (dome, 0.5, [0.5, 1 - np.sqrt(1 - 0.95 * 0.75), 0.5]),
        (rising, 0.5, [0.5, 2 - np.sqrt(4 - 0.95 * 1.75), 0.5]),
        (rising, 9, [np.nan] * 3),
        (0 * dome, 0.5, [np.nan] * 3),
    ]:
        found = capped_range(curves(landings, safe), curves(landings, safe))
        assert_allclose([*found.values()], expected, atol=0.002)


def test_a_weight_of_zero_becomes_the_mean_of_that_ages_other_years():
    weight = np.array(STOCK.weight)
    weight[[2, 25, 27], 0, 3] = 0
    stock = dataclasses.replace(
        STOCK, weight=weight, fecundity=None, fleets=[Fleet("trawl", 1.0, weight=2 * weight)]
    )
    expected = weight[[20, 21, 22, 23, 24, 26, 28, 29], 0, 3].mean()
    filled = with_weights_filled(stock, np.arange(30) >= 20)
    later = ResampledYears(range(2011, 2021)).averaged(stock, 1, ("biology",))
    for found, row in ((filled, 25), (later, -1)):
        values = found.weight, found.fecundity, found.fleets[0].weight / 2
        assert_allclose([part[row, 0, 3] for part in values], expected)
    assert filled.weight[2, 0, 3] == 0

    data = dataclasses.replace(assessed().data, stock=stock)
    run = LongRun(dataclasses.replace(assessed(), data=data), [2, 4], average_biology=True, **SIZE)
    assert_allclose(run.inputs()[0].schedules.fecundity[:, 0, 3], expected)
