import copy

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, minimize_scalar

from estimators import (
    LogNormal,
    Normal,
    Parameter,
    StockReduction,
    fit,
    fit_many,
    profile_interval,
    residuals,
    stochastic_sra,
)
from operating_models import (
    DiscreteModel,
    Index,
    InputError,
    Observations,
    OutsideF,
    RecruitmentVariation,
    select,
    simulate,
)
from tests.support import plain
from tests.support.stocks import YEARS, simple_fishing, simple_stock

STOCK, ORDER = simple_stock(), ["spawning", "line", "trawl"]
MODEL = DiscreteModel(800, steepness=0.8, density_dependence_age=1)
TRUTH = plain.run_discrete(STOCK, MODEL, ORDER, fishing=simple_fishing() / 2)
TRUE_F = TRUTH["fishing_mortality"][8:11, 0].mean()  # age 3 is fully selected


def estimator(**changes):
    return StockReduction(
        STOCK, **{"steepness": 0.8, "density_dependence_age": 1, "index_sd": 0.2} | changes
    )


def data(noise=0.2, f=TRUE_F, **spread):
    errors = np.random.default_rng(5).lognormal(0, noise, (2, 20))
    indices = [
        Index("eggs", 1991, 3 * TRUTH["ssb"] * errors[0]),
        Index("yearlings", 1991, TRUTH["numbers"][:, 0, 1] * errors[1]),
    ]
    return Observations(
        TRUTH["catch"], indices, (), OutsideF(3, YEARS[8:11], f, **spread or {"sd": 0.1})
    )


def run(recruits):
    return plain.run_discrete(STOCK, MODEL.with_recruits(recruits), ORDER, catch=TRUTH["catch"])


def objective(recruits, data):
    history, total = run(recruits), 0
    for index, seen in zip(
        data.indices, (history["ssb"], history["numbers"][:, 0, 1]), strict=True
    ):
        total += 20 * np.log(index.values / seen).var() / (2 * 0.2**2)
    f, outside = history["fishing_mortality"][8:11, 0].mean(), data.outside_f
    return total + ((outside.value - f) / (outside.spread * (f if outside.is_cv else 1))) ** 2 / 2


EDGE = brentq(
    lambda r: np.sign((TRUTH["catch"] - run(r)["catch"]).max() - 1e-11), 100, 800, xtol=1e-11
)


def test_noise_free_data_give_back_the_truth():
    fitted = fit(estimator(), data(noise=0))
    assert fitted.converged
    assert not fitted.at_edge
    assert_allclose(
        [fitted.model.unfished_recruits, fitted.catchability["eggs"]], [800, 3], rtol=1e-8
    )


def test_an_inner_optimum_and_its_profile_equal_scipys():
    fitted = fit(estimator(), data())
    peer = minimize_scalar(objective, bounds=(EDGE, 3000), args=(data(),), method="bounded")
    assert_allclose(
        [fitted.model.unfished_recruits, fitted.objective], [peer.x, peer.fun], rtol=1e-6
    )
    assert_allclose(fitted.aic, 2 * peer.fun + 2 * 3)
    interval = profile_interval(estimator(), data(), fitted)
    rises = [objective(end, data()) - peer.fun for end in (interval.lower, interval.upper)]
    assert_allclose(rises, 1.920729, rtol=1e-5)


@pytest.mark.parametrize("spread", [{"sd": 0.01}, {"cv": 0.01}])
def test_an_optimum_on_the_edge_is_exact_and_flagged(spread):
    pressing = data(f=3, **spread)
    fitted = fit(estimator(), pressing)
    row = fitted.table().iloc[0]
    assert (row.status, row.at_edge, row.on_bound) == ("converged", True, "R0")
    assert_allclose(row.R0, EDGE, rtol=1e-9)
    assert_allclose(row.objective, objective(row.R0, pressing), rtol=1e-8)
    assert_allclose(
        fitted.history.table().loc[row.hardest_year, f"f_{row.hardest_fleet}"],
        -np.log(0.01),
        rtol=1e-5,
    )
    assert not fitted.history.shortfall.any()
    interval = profile_interval(estimator(), pressing, fitted)
    assert_allclose(interval.lower, EDGE, rtol=1e-9)
    assert_allclose(objective(interval.upper, pressing) - row.objective, 1.920729, rtol=1e-4)


@pytest.mark.parametrize(
    ("recruits", "status", "on_bound", "value"),
    [
        (Parameter(upper=0.9 * EDGE), "infeasible", "R0", 0.9 * EDGE),
        (Parameter(fixed=0.9 * EDGE), "infeasible", "", 0.9 * EDGE),
        (Parameter(fixed=900), "converged", "", 900),
        (Parameter(lower=2000), "converged", "R0", 2000),
        (Parameter(upper=750), "converged", "R0", 750),
    ],
)
def test_bounds_and_catches_that_cannot_be_supplied_are_flagged(recruits, status, on_bound, value):
    row = fit(estimator(unfished_recruits=recruits), data()).table().iloc[0]
    assert (row.status, row.on_bound, row.at_edge) == (status, on_bound, False)
    assert_allclose(row.R0, value)
    assert not row.isna().any()


def test_data_that_set_no_limit_or_hold_nan_fail_alone():
    batch = jax.tree.map(lambda *parts: np.stack(parts), *[data()] * 4)
    spoiled = copy.deepcopy(batch)
    spoiled.catch[1, 4, 0] = np.nan
    spoiled.outside_f.value[2] = 0
    for index in spoiled.indices:
        index.values[2] = np.linspace(1, 2, 20)
    fits = fit_many(estimator(), spoiled)
    assert fits.table().status.tolist() == ["converged", "not_finite", "diverged", "converged"]
    jax.tree.map(
        assert_array_equal, select(fits, [0, 3]), select(fit_many(estimator(), batch), [0, 3])
    )


def test_a_subset_of_indices_ignores_the_rest():
    fitted = fit(estimator(indices=["eggs"]), data())
    assert set(fitted.components) == {"index eggs", "outside F"}
    assert fitted.parameter_count == 2
    with pytest.raises(InputError, match="the data have no such index"):
        fit(estimator(indices=["young"]), data())


def test_resampling_equals_quadrature():
    posterior = stochastic_sra(
        estimator(unfished_recruits=Parameter(prior=LogNormal(700, 0.2))),
        data(),
        draws=20_000,
        samples=4000,
    )
    grid = np.geomspace(EDGE, 1500, 600)
    density = np.exp([-objective(r, data()) - (np.log(r / 700) / 0.2) ** 2 / 2 for r in grid])
    expected = np.interp([0.025, 0.5, 0.975], np.cumsum(density) / density.sum(), grid)
    assert_allclose(
        posterior.table().loc["R0", ["lower", "median", "upper"]].astype(float),
        expected,
        rtol=0.005,
    )
    assert posterior.reliable
    assert posterior.feasible < posterior.draws
    assert not posterior.history.shortfall.any()


def test_without_information_the_samples_are_the_priors():
    settings = estimator(unfished_recruits=Parameter(lower=1e5, upper=1e7), index_sd=1e6)
    options = {
        "steepness": Parameter(prior=Normal(0.7, 0.05), lower=0.7),
        "mortality_multiplier": Parameter(prior=LogNormal(1, 0.2)),
        "recruitment": RecruitmentVariation(0.4),
        "draws": 20_000,
        "samples": 4000,
    }
    posterior = stochastic_sra(settings, data(sd=1e6), **options)
    samples = posterior.samples()
    assert_allclose(np.log10(samples.R0).quantile([0.25, 0.75]), [5.5, 6.5], atol=0.05)
    assert_allclose(samples.steepness.mean(), 0.7 + 0.05 * np.sqrt(2 / np.pi), atol=0.003)
    assert_allclose(np.log(samples.mortality_multiplier).std(), 0.2, atol=0.01)
    assert_allclose(np.log(posterior.history.recruits[:, 0] / samples.R0).std(), 0.4, atol=0.02)
    one = select((posterior.model, posterior.mortality_multiplier, posterior.history), 0)
    replayed = simulate(STOCK.scaled(natural_mortality=one[1]), one[0], catch=TRUTH["catch"])
    assert_allclose(one[2].unfished_ssb, replayed.unfished_ssb)

    with pytest.raises(InputError, match="none of 20,000 draws could supply the catches"):
        stochastic_sra(estimator(unfished_recruits=Parameter(lower=1, upper=2)), data(), **options)
    with pytest.raises(InputError, match="unfished_recruits: needs a fixed value, a prior, or"):
        stochastic_sra(estimator(), data())


@pytest.mark.parametrize("scale", [2, 4, 5.5])
def test_a_collapsed_stock_just_above_the_edge_converges(scale):
    truth = plain.run_discrete(STOCK, MODEL, ORDER, fishing=scale * simple_fishing())
    indices = [
        Index("eggs", 1991, truth["ssb"]),
        Index("yearlings", 1991, truth["numbers"][:, 0, 1]),
    ]
    outside = OutsideF(3, YEARS[8:11], scale * simple_fishing()[8:11, 0].mean(), sd=0.1)
    fitted = fit(estimator(), Observations(truth["catch"], indices, (), outside))
    assert fitted.converged
    assert_allclose(fitted.model.unfished_recruits, 800, rtol=1e-8)


def test_bounds_do_not_make_data_without_information_converge():
    blind = copy.deepcopy(data(sd=1e9))
    for index in blind.indices:
        index.observed[1:] = False
    row = fit(estimator(unfished_recruits=Parameter(lower=10, upper=1e4)), blind).table().iloc[0]
    assert (row.status, row.at_edge) == ("diverged", False)


def test_residuals_weight_an_index_as_the_fit_does_whatever_errors_it_states():
    values = data().indices[0].values
    uneven = Observations(data().catch, [Index("eggs", 1991, values, sd=np.geomspace(0.05, 1, 20))])
    fitted = fit(estimator(), uneven)
    logs = np.log(values / fitted.history.ssb)
    assert_allclose(residuals(estimator(), uneven, fitted).standardised, (logs - logs.mean()) / 0.2)
