"""Histories from numbers and F at age, curves fitted to them, predation, and correlated indices."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from operating_models import (
    IndexCorrelation,
    IndexSampling,
    InputError,
    InstantaneousModel,
    Monitoring,
    Predation,
    equilibrium,
    select,
)
from operating_models.assessed.conditioned import history_of
from operating_models.assessed.curve_fits import fit_curves
from tests.support.assessed import F_AT_AGE, NUMBERS, STOCK, assessed

SHAPES = {
    "segmented": lambda a, b, s: a * np.minimum(s, b),
    "ricker": lambda a, b, s: a * s * np.exp(-s / b),
    "beverton-holt": lambda a, b, s: a * s / (1 + s / b),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_fitted_curve_is_the_best_that_scipy_finds_from_many_starts(name):
    generator = np.random.default_rng(1)
    ssb = generator.uniform(10, 200, (4, 25))
    recruits = SHAPES[name](3, 80, ssb) * generator.lognormal(0, 0.3, ssb.shape)
    fits = fit_curves(name, ssb, recruits)
    for s, r, found in zip(ssb, recruits, fits.residuals, strict=True):

        def misfit(logs, s=s, r=r):
            return np.log(r / SHAPES[name](*np.exp(logs), s))

        ends = [least_squares(misfit, [1, np.log(b)], xtol=1e-12) for b in np.sort(s)[1:-1] + 0.01]
        assert_allclose(found, min(ends, key=lambda end: end.cost).fun, atol=1e-3)


def test_a_segmented_stock_has_full_recruitment_until_it_cannot_replace_itself():
    model = InstantaneousModel(100, steepness=0.8, curve="segmented")  # it bends at a quarter
    light, unfished, heavy = (equilibrium(STOCK, model, [f]) for f in (0.1, 0.0, 3.0))
    assert 0.25 < light.ssb / unfished.ssb < 1
    assert_allclose([light.recruits, unfished.recruits, heavy.recruits], [100, 100, 0])


def test_each_draw_keeps_its_numbers_and_f_with_its_own_curve_and_when_cut_short():
    known = assessed()
    for number in (0, 3):
        draw = select(known.draws, number)
        history = history_of(known.stock, draw, None)
        assert_allclose(history.numbers[:, 0], NUMBERS[number], 1e-9)
        assert_allclose(history.f_at_age[:, 0, 0], F_AT_AGE[number], 1e-9)
        own = fit_curves("segmented", history.ssb[:-1], history.recruits[1:])
        assert_allclose(np.log(draw[2][1:]), own.residuals[0], atol=1e-9)
    cut = known.until(STOCK.years[-2])
    assert_allclose(cut.later.multipliers, known.draws[2][:, -1:])
    assert_allclose(cut.draws[0].survival_multipliers[:, -1], 1)
    assert cut.monitoring.indices[0].years[-1] == cut.data.indices[0].years[-1] == STOCK.years[-2]


def test_errors_that_the_tables_do_not_state_are_the_scatter_about_them():
    known = assessed()
    assert_allclose(known.survival_sd, 0.1, rtol=0.3)
    assert_allclose(known.monitoring.indices[0].sd, 0.2, rtol=0.3)
    assert_allclose(np.mean(known.monitoring.compositions[0].sd), 0.15, rtol=0.2)


def test_predation_adds_up_its_rows():
    table = pd.DataFrame(
        {
            "prey_age": [1, 1, 2],
            "intercept": [-3, -5, -1],
            "predator_exponent": [0.5, 0.9, None],
            "prey_exponent": [-0.2, 0.1, -0.3],
            "predator_age": [None, 3, None],
            "predators": [88, None, 5],
        }
    )
    first = np.exp(-3) * 88**0.5 * 500**-0.2 + np.exp(-5) * 40**0.9 * 500**0.1
    expected = 0.2 + np.array([first, np.exp(-1) * 90**-0.3, 0])
    assert_allclose(Predation(table, range(1, 4), 0.2)(np.array([[500.0, 90, 40]]))[0], expected)
    with pytest.raises(InputError, match="ages must be within"):
        Predation(table, range(1, 3), 0.2)


def test_correlated_indices_have_that_correlation_in_the_years_that_they_share():
    spans = {"a": range(1000, 4000), "b": range(1500, 4000), "c": range(1000, 3800)}
    indices = [IndexSampling(name, years, 0.3) for name, years in spans.items()]
    monitoring = Monitoring(indices, correlations=[IndexCorrelation(list(spans), 0.7)])
    errors = jax.jit(lambda key: monitoring.index_errors(key))(jax.random.key(0))
    logs = np.log(pd.DataFrame({name: pd.Series(errors[name], spans[name]) for name in spans}))
    assert_allclose(logs.std(), 0.3, rtol=0.05)
    assert_allclose(logs.corr().to_numpy()[[0, 1, 0], [1, 2, 2]], [0.7, 0.7, 0.49], atol=0.05)
    with pytest.raises(InputError, match="positive definite"):
        IndexCorrelation(list(spans), [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
