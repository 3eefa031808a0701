"""The production model against a plain loop, closed forms and an independent fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxmse
from jaxmse import Parameter, Production
from tests.support.stocks import shared

CATCH = np.interp(np.arange(23), [0, 12, 22], [10, 32, 12])


def stock_of(first=1967):
    return jaxmse.Stock(
        years=range(first, first + 23),
        ages=range(1, 4),
        natural_mortality=0.3,
        weight=1.0,
        maturity=1.0,
        fleets=[jaxmse.Fleet("longline", 1.0)],
        surveys=[jaxmse.Survey("cpue", unit="weight")],
    )


def biomass(capacity, rate, shape=2.0, start=1.0):
    values = [start * capacity]
    for catch in CATCH:
        p = values[-1] / capacity
        growth = -np.log(p) if shape == 1 else (1 - p ** (shape - 1)) / (shape - 1)
        values.append(values[-1] * (1 + rate * growth) - catch)
    return np.array(values)


def data_of(index, catch=CATCH):
    return jaxmse.Observations(catch[:, None], [jaxmse.Index("cpue", 1967, index)])


def test_albacore_has_the_reference_estimates():
    folder = shared("public/ices/production_albacore")
    table = pd.read_csv(folder / "catch_index.csv").query("stock == 'albacore'")
    stock = stock_of()
    fitted = jaxmse.fit(
        Production(stock), data_of(table["index"].to_numpy(), table.catch.to_numpy())
    )
    best = jaxmse.maximum_yield(stock, fitted.model)
    found = fitted.model.parameters() | fitted.stated | vars(best)
    found["b1990_over_k"] = found["depletion_next_year"]
    expected = pd.read_csv(folder / "expected_observation_error.csv", index_col=0).iloc[:, 0]
    assert fitted.converged
    assert len(expected) == 8
    assert_allclose([found[name] for name in expected.index], expected, rtol=2e-5)


@pytest.mark.parametrize(("shape", "start"), [(2.0, 1.0), (1.0, 0.7), (3.0, 0.9)])
def test_it_minimises_the_squared_log_residuals_of_a_plain_loop(shape, start):
    index = 0.2 * biomass(300, 0.5, shape, start)[:-1]
    index *= np.exp(np.random.default_rng(1).normal(0, 0.05, 23))

    def residuals(logs):
        ratios = np.log(index / biomass(*np.exp(logs), shape, start)[:-1])
        return ratios - ratios.mean()

    plain = least_squares(residuals, np.log([300, 0.5]), xtol=1e-14, ftol=1e-14)
    held = {"shape": Parameter(fixed=shape), "initial_depletion": Parameter(fixed=start)}
    fitted = jaxmse.fit(Production(stock_of(), **held), data_of(index))
    capacity, rate = np.exp(plain.x)
    assert fitted.converged
    assert_allclose(jax.tree.leaves(fitted.model)[:2], [capacity, rate], rtol=1e-4)
    assert_allclose(fitted.stated["sd"], np.std(plain.fun), rtol=1e-4)
    best = jaxmse.maximum_yield(stock_of(), fitted.model)
    bmsy = capacity * (np.exp(-1) if shape == 1 else shape ** (-1 / (shape - 1)))
    assert_allclose([best.bmsy, best.fmsy], [bmsy, rate / shape], rtol=1e-4)


def test_an_index_that_ignores_the_catches_does_not_pass_as_converged():
    rising = np.exp(np.linspace(0, 0.5, 23))
    assert not jaxmse.fit(Production(stock_of()), data_of(rising)).converged


def test_what_it_lacks_is_declined_by_name():
    model = Production(stock_of()).example_model()
    with pytest.raises(jaxmse.InputError, match="production model has no recruits"):
        jaxmse.reference_points(stock_of(), model)
    with pytest.raises(jaxmse.InputError, match="needs an index"):
        jaxmse.fit(Production(stock_of()), jaxmse.Observations(CATCH[:, None]))


def test_a_profile_follows_the_narrow_valley_beside_collapse():
    index = biomass(300, 0.3)[:-1] * np.exp(np.random.default_rng(2).normal(0, 0.1, 23))
    estimator, data, sizes = Production(stock_of()), data_of(index), np.geomspace(150, 600, 9)
    fitted = jaxmse.fit(estimator, data)
    profile = jaxmse.likelihood_profile(estimator, data, fitted, "K", sizes)

    def plain(capacity):
        paths = (biomass(capacity, rate) for rate in np.geomspace(0.001, 2, 6000))
        return min(23 * np.log(np.std(np.log(index / own[:-1]))) for own in paths if own.min() > 1)

    with np.errstate(all="ignore"):
        expected = np.array([plain(size) for size in sizes]) - 23 * np.log(fitted.stated["sd"])
    assert_allclose(profile.total, expected, atol=0.05)


@pytest.mark.validation
def test_the_posterior_mixes_and_agrees_with_quadrature():
    index = biomass(300, 0.3)[:-1] * np.exp(np.random.default_rng(2).normal(0, 0.15, 23))
    priors = [Parameter(prior=jaxmse.LogNormal(median, 0.5)) for median in (250, 0.3)]
    estimator = Production(stock_of(), carrying_capacity=priors[0], growth_rate=priors[1])
    fitted = jaxmse.fit(estimator, data_of(index))
    chains = jaxmse.sample_posterior(estimator, data_of(index), fitted, draws=2000)
    assert chains.problems() == []

    # With flat priors on log q and log sd, those integrate out to a power of the residuals' sd.
    grid = np.meshgrid(np.geomspace(50, 3000, 1500), np.geomspace(0.02, 2, 400))
    with np.errstate(all="ignore"):
        paths = biomass(*grid)
        logs = -22 * np.log(np.std(np.log(index[:, None, None] / paths[:-1]), axis=0))
    logs -= 2 * np.log(grid[0] / 250) ** 2 + 2 * np.log(grid[1] / 0.3) ** 2
    weights = np.where((paths > 0).all(axis=0), np.exp(logs - np.nanmax(logs)), 0)
    for place, values in enumerate(np.log(grid)):
        mean, drawn = np.average(values, weights=weights), chains.vectors[..., place]
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.08 * sd)
