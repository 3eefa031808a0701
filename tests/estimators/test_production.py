"""The production model against a plain loop, closed forms and an independent fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize
from scipy.stats import norm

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


@pytest.mark.optimised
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


@pytest.mark.optimised
def test_process_error_is_integrated_out_as_a_dense_laplace_approximation_does():
    generator = np.random.default_rng(3)
    logs = np.log(biomass(300, 0.5)[:-1]) + generator.normal(0, 0.05, 23).cumsum()
    index = 0.2 * np.exp(logs + generator.normal(0, 0.1, 23))
    fitted = jaxmse.fit(Production(stock_of(), process_sd=Parameter(fixed=0.08)), data_of(index))
    capacity, rate = jax.tree.leaves(fitted.model)[:2]
    q, sd = fitted.stated["q"], fitted.stated["sd"]

    def joint(states):
        p = np.exp(states[:-1])
        means = np.append(0, np.log(p + rate * p * (1 - p) - CATCH[:-1] / capacity))
        seen = norm.logpdf(np.log(index / (q * capacity)), states, sd)
        return -norm.logpdf(states, means, 0.08).sum() - seen.sum()

    mode, steps = minimize(joint, logs - np.log(300), jac="3-point"), 1e-4 * np.eye(23)
    corners = [
        [[joint(mode.x + i + j), joint(mode.x + i - j)] for j in steps] for i in [*steps, *-steps]
    ]
    corners = np.array(corners)
    hessian = (
        corners[:23, :, 0] - corners[:23, :, 1] - corners[23:, :, 0] + corners[23:, :, 1]
    ) / 4e-8
    assert fitted.converged
    assert_allclose(fitted.history.ssb, capacity * np.exp(mode.x), rtol=1e-5)
    expected = mode.fun + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    assert_allclose(fitted.objective, expected, atol=1e-4)


@pytest.mark.optimised
def test_albacore_has_the_posterior_of_meyer_and_millar():
    folder = shared("public/ices/production_albacore")
    table = pd.read_csv(folder / "catch_index.csv").query("stock == 'albacore'")
    data = data_of(table["index"].to_numpy(), table.catch.to_numpy())
    estimator = Production(
        stock_of(),
        carrying_capacity=Parameter(prior=jaxmse.LogNormal(np.exp(5.042905), 3.7603664**-0.5)),
        growth_rate=Parameter(prior=jaxmse.LogNormal(np.exp(-1.38), 3.845**-0.5)),
        process_sd=Parameter(prior=jaxmse.InverseGamma(3.785518, 0.010223)),
        estimated_sd=Parameter(prior=jaxmse.InverseGamma(1.708603, 0.008613854)),
    )
    fitted = jaxmse.fit(estimator, data)
    chains = jaxmse.sample_posterior(estimator, data, fitted, draws=5000)
    drawn = dict(zip(fitted.names, np.moveaxis(np.exp(chains.vectors), -1, 0), strict=True))
    capacity, rate, last = drawn["K"], drawn["r"], drawn["log depletion[1989]"]
    median = last + rate * last * (1 - last) - table.catch.iloc[-1] / capacity
    errors = drawn["sd_process"] * np.random.default_rng(1).normal(size=last.shape)
    found = drawn | {"sigma": drawn["sd_process"], "tau": drawn["sd"], "fmsy": rate / 2}
    found |= {"bmsy": capacity / 2, "msy": rate * capacity / 4}
    found["b1990_over_k"] = median * np.exp(errors)
    for row in pd.read_csv(folder / "expected_meyer_millar_posterior.csv").itertuples():
        own = found[row.quantity]
        batches = own.reshape(40, -1)  # each is far longer than the chains' memory
        error = np.hypot(batches.mean(axis=1).std() / 40**0.5, row.mc_se)
        print(f"{row.quantity}: {own.mean():.4g}, {(own.mean() - row.mean) / error:+.1f} errors")
        assert abs(own.mean() - row.mean) < 3 * error
        for value, share in ((row.lower, 0.025), (row.median, 0.5), (row.upper, 0.975)):
            below = (batches < value).mean(axis=1)
            error = np.sqrt(below.var() / 40 + share * (1 - share) / row.ess)
            assert abs(below.mean() - share) < 3.5 * error
