"""A smooth estimator from outside the source has every shared way of fitting.

Its results are checked against SciPy's searches and differences of a plain loop over floats.
"""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import estimators
from estimators import Role
from operating_models import (
    Fleet,
    IndexSampling,
    InputError,
    InstantaneousModel,
    Monitoring,
    Simulator,
    Stock,
    Survey,
    select,
)
from operating_models.engine.batching import stacked
from tests.support.outside_estimator import CurveEstimator

pytestmark = pytest.mark.slow

YEARS, MORTALITY = range(1991, 2016), 0.3
WEIGHT, MATURITY = np.array([0.3, 0.9, 1.8, 2.6]), np.array([0, 0.5, 1, 1])
SELECTIVITY = np.array([0.2, 0.7, 1, 1])
STOCK = Stock(
    years=YEARS,
    ages=range(1, 5),
    natural_mortality=MORTALITY,
    weight=WEIGHT,
    maturity=MATURITY,
    fleets=[Fleet("line", SELECTIVITY)],
    surveys=[Survey("eggs", unit="ssb")],
)
ESTIMATOR = CurveEstimator(STOCK)


def plain_ssb(recruits, compensation, catches):
    """Baranov's catch equation and a Beverton-Holt curve, from an unfished stock."""
    numbers = recruits * np.exp(-MORTALITY * np.arange(4))
    numbers[-1] /= 1 - np.exp(-MORTALITY)
    unfished, ssb = numbers @ (WEIGHT * MATURITY), []

    def excess(fishing, numbers, catch):
        total = MORTALITY + fishing * SELECTIVITY
        return numbers @ (WEIGHT * fishing * SELECTIVITY * -np.expm1(-total) / total) - catch

    for catch in catches:
        ssb.append(numbers @ (WEIGHT * MATURITY))
        fishing = brentq(excess, 0, 50, (numbers, catch), xtol=1e-15)
        left = numbers * np.exp(-MORTALITY - fishing * SELECTIVITY)
        born = compensation * recruits * ssb[-1] / (unfished + (compensation - 1) * ssb[-1])
        numbers = np.array([born, left[0], left[1], left[2] + left[3]])
    return np.array(ssb)


def plain_objective(logs, data):
    recruits, compensation, level, sd = np.exp(logs)
    try:
        ssb = plain_ssb(recruits, compensation, data.catch[:, 0])
    except ValueError:  # no F can take some catch
        return 1e10
    residuals = np.log(data.indices[0].values / (level * ssb))
    prior = (np.log(compensation / 12) / 0.5) ** 2 / 2
    return np.sum((residuals / sd) ** 2 / 2 + np.log(sd)) + prior


def plain_minimum(function, start):
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000}
    return minimize(function, start, method="Nelder-Mead", options=options)


@pytest.fixture(scope="module")
def case():
    fishing = np.interp(YEARS, [1991, 2005, 2015], [0.03, 0.4, 0.08])[:, None]
    monitoring = Monitoring([IndexSampling("eggs", YEARS, 0.1)])
    simulator = Simulator(STOCK, InstantaneousModel(100, 8), monitoring, fishing_mortality=fishing)
    batch = simulator.replicates(6, seed=1)[1]
    fits = estimators.fit_many(ESTIMATOR, batch)
    data, fitted = select((batch, fits), 0)
    return SimpleNamespace(batch=batch, fits=fits, data=data, fitted=fitted)


@pytest.fixture(scope="module")
def covariance(case):
    """The inverse of the plain objective's Hessian, by second differences."""

    def at(step):
        return plain_objective(case.fitted.vector + step, case.data)

    steps = 1e-4 * np.eye(4)
    hessian = [[at(i + j) - at(i - j) - at(j - i) + at(-i - j) for j in steps] for i in steps]
    return np.linalg.inv(np.array(hessian) / 4e-8)


def test_a_batch_ends_at_the_minimum_of_a_plain_loop(case):
    best = plain_minimum(lambda logs: plain_objective(logs, case.data), np.log([100, 8, 1, 0.1]))
    fitted = case.fitted
    assert case.fits.converged.all()
    assert_allclose(fitted.objective, best.fun, atol=1e-6)
    assert_allclose(fitted.vector, best.x, atol=1e-3)
    assert_allclose(sum(fitted.components.values()), fitted.objective)
    ssb = plain_ssb(*np.exp(fitted.vector[:2]), case.data.catch[:, 0])
    assert_allclose(fitted.history.ssb, ssb, rtol=1e-8)
    assert fitted.parameter_count == 4
    assert (list(fitted.standard_deviations), list(fitted.quantities)) == (["scatter"], ["level"])


def test_it_passes_the_checks_of_every_estimator(case):
    assert estimators.check_estimator(ESTIMATOR, case.batch).passed.all()


def test_a_warm_start_and_a_traced_fit_find_the_same_minima(case):
    start = estimators.warm_start(ESTIMATOR, select(case.batch, slice(3)))
    warm = estimators.fit_many(ESTIMATOR, case.batch, start)
    assert_allclose(warm.objective, case.fits.objective, atol=1e-6)
    assert warm.evaluations.sum() < case.fits.evaluations.sum()
    traced = jax.jit(lambda data: estimators.fit(ESTIMATOR, data, start))(case.data)
    assert_allclose(traced.objective, case.fitted.objective, atol=1e-6)


def test_restarts_multiply_the_parameter_that_sizes_the_stock(case):
    held = np.full(4, np.nan)
    usual, larger = (ESTIMATOR.start_for(case.data, np.array(m), held) for m in (np.nan, 8.0))
    assert_allclose(larger - usual, [np.log(8), 0, 0, 0], atol=1e-12)
    minima = estimators.find_minima(ESTIMATOR, case.data)
    assert len(minima.searches) == 8
    assert minima.table().searches[0] > 1
    assert_allclose(minima.best.objective, case.fitted.objective, atol=1e-6)


def test_a_refit_goes_on_from_the_last_assessment_or_afresh_if_that_failed(case):
    earlier = ESTIMATOR.until(case.batch, YEARS[-2])[1]
    before = estimators.fit_many(ESTIMATOR, earlier)
    before.status[0] = estimators.Status.STALLED.value
    refits = ESTIMATOR.refit(case.batch, None, (earlier, before))
    assert_allclose(refits.objective, case.fits.objective, atol=1e-6)
    assert refits.evaluations[0] == case.fits.evaluations[0]
    assert refits.evaluations[1:].sum() < case.fits.evaluations[1:].sum()


def test_standard_errors_are_those_of_the_plain_hessian(case, covariance):
    errors = estimators.standard_errors(ESTIMATOR, case.data, case.fitted).groupby("quantity").se
    expected = np.exp(case.fitted.vector) * np.sqrt(np.diag(covariance))
    assert_allclose(errors.first()[["R0", "CR", "level", "scatter"]], expected, rtol=1e-3)

    def size(model, history):
        return {"R0": model.unfished_recruits}

    interval = ESTIMATOR.uncertainty(case.data, case.fitted, size, count=5, seed=0)
    reach = np.log(interval.upper["R0"] / interval.lower["R0"]) / 2
    assert_allclose(reach, 1.96 * np.sqrt(covariance[0, 0]), rtol=1e-2)


@pytest.mark.parametrize(("name", "place", "change"), [("size", 0, 0.03), ("level", 2, -0.1)])
def test_a_profile_is_the_plain_minimum_with_that_parameter_held(case, name, place, change):
    held = case.fitted.vector[place] + change
    best = plain_minimum(
        lambda logs: plain_objective(np.insert(logs, place, held), case.data),
        np.delete(case.fitted.vector, place),
    )
    profile = estimators.likelihood_profile(ESTIMATOR, case.data, case.fitted, name, np.exp([held]))
    assert profile.total.iloc[0] > 0.05
    assert_allclose(profile.total, best.fun - case.fitted.objective, atol=1e-5)


def test_jittered_starts_return_to_the_minimum(case):
    counts = estimators.jitter(ESTIMATOR, case.data, case.fitted, 6, spread=0.05).counts()
    assert counts["same"] == 6


def test_the_posterior_is_that_of_a_plain_grid(case):
    chains = estimators.sample_posterior(
        ESTIMATOR, case.data, case.fitted, chains=2, draws=600, warmup=200
    )
    # With flat priors on log q and log sd, those integrate out to a power of the residuals' sd.
    size, kappa = case.fitted.vector[:2]
    grid = np.meshgrid(size + np.linspace(-0.4, 0.4, 81), kappa + np.linspace(-1.8, 1.8, 37))
    logs = np.full(grid[0].shape, -np.inf)
    for cell in np.ndindex(logs.shape):
        try:
            ssb = plain_ssb(np.exp(grid[0][cell]), np.exp(grid[1][cell]), case.data.catch[:, 0])
        except ValueError:
            continue
        scatter = np.std(np.log(case.data.indices[0].values / ssb))
        logs[cell] = -(len(YEARS) - 1) * np.log(scatter) - 2 * (grid[1][cell] - np.log(12)) ** 2
    weights = np.exp(logs - logs.max())
    for place, values in enumerate(grid):
        mean, drawn = np.average(values, weights=weights), chains.vectors[..., place]
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.2 * sd)


def test_special_treatment_follows_from_roles_and_not_from_names(case):
    with pytest.raises(InputError, match="kappa must be above 1"):
        estimators.likelihood_profile(ESTIMATOR, case.data, case.fitted, "kappa", [0.5])
    bounded = dataclasses.replace(case.fitted, on_bound=np.array([True, False, False, False]))
    assert stacked([case.fitted, bounded]).is_unset.tolist() == [False, True]
    misnamed = dataclasses.replace(bounded, names=("R0", "CR", "Md0", "r"), roles=(Role.REAL,) * 4)
    assert not misnamed.is_unset
