"""Fits against a known truth and against SciPy, and invariants 2 and 3."""

import copy

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from estimators import (
    CatchAtAge,
    JaxoptLBFGSB,
    LogNormal,
    Parameter,
    PreconditionedLBFGS,
    WarmStart,
    fit,
    fit_many,
    standard_errors,
    warm_start,
)
from estimators.catch_at_age.objective import CatchAtAgeObjective
from operating_models import (
    AgeSampling,
    IndexSampling,
    InputError,
    Monitoring,
    Observations,
    RecruitmentVariation,
    Simulator,
    select,
)
from tests.support import plain
from tests.support.fitting import PRIOR, simple_estimator, simple_replicates
from tests.support.stocks import (
    intricate_fishing,
    intricate_model,
    intricate_stock,
    simple_fishing,
    simple_model,
    simple_monitoring,
    simple_stock,
)


@pytest.fixture(scope="module")
def data():
    return simple_replicates()[1]


@pytest.fixture(scope="module")
def fits(data):
    return fit_many(simple_estimator(), data)


@eqx.filter_jit
def value_and_gradient(estimator, data, vector):
    return jax.value_and_grad(lambda vector: CatchAtAgeObjective(estimator, data)(vector))(vector)


@pytest.mark.parametrize("strength", [0.0, 0.01])
def test_noise_free_data_give_back_the_truth(strength):
    truth, data = select(simple_replicates(1, strength, 0, 0, 0), 0)
    estimator = simple_estimator(
        # A prior too wide to pull, centred away from the truth. Deviations are still estimated.
        compensation_ratio=Parameter(prior=LogNormal(30, 100)),
        recruitment=RecruitmentVariation(1e-3),
    )
    fitted = fit(estimator, data)
    assert fitted.converged
    found = fitted.model.parameters()
    assert_allclose([found["R0"], found["CR"]], [100, 12], rtol=1e-4)
    assert_allclose(found["Md0"], strength, atol=1e-6)
    assert_allclose(fitted.history.ssb, truth.ssb, rtol=1e-4)
    assert_allclose(fitted.history.fishing_mortality, simple_fishing(), rtol=1e-4)


def test_scipy_finds_the_same_minimum(data, fits):
    one, unit = select(data, 0), np.where(np.arange(60) == 2, 0.01, 1)

    def function(scaled):
        value, gradient = value_and_gradient(simple_estimator(), one, scaled * unit)
        return float(value), np.asarray(gradient) * unit

    start = np.r_[np.log([150, 8]), 0, np.zeros(20), np.full(37, -1.5)]
    bounds = [(0, None) if position == 2 else (None, None) for position in range(60)]
    options = {"ftol": 1e-15, "gtol": 1e-7, "maxcor": 50}
    peer = minimize(function, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    assert fits.converged.all()
    assert_allclose(fits.objective[0], peer.fun, atol=1e-6)
    assert_allclose(fits.vector[0] / unit, peer.x, atol=2e-3)
    assert_allclose(sum(fits.components.values()), fits.objective)


def test_a_warm_start_finds_the_same_minima_and_compiles_nothing_more(data, fits, compilations):
    start = warm_start(simple_estimator(), select(data, slice(4)))
    compilations.clear()
    warm = fit_many(simple_estimator(), simple_replicates(40)[1], start)
    assert_allclose(warm.objective[:8], fits.objective, atol=1e-6)
    assert warm.converged.all()
    assert compilations == []


def test_nan_in_one_replicate_keeps_its_row_and_leaves_the_others_unchanged(data, fits):
    spoiled = copy.deepcopy(data)
    spoiled.indices[0].values[2, 5] = np.nan
    spoiled.catch[5, 9, 0] = -1
    after = fit_many(simple_estimator(), spoiled)
    table = after.table()
    assert table.status[[2, 5]].tolist() == ["not_finite"] * 2
    assert table.R0[[2, 5]].isna().all()
    others = [0, 1, 3, 4, 6, 7]
    jax.tree.map(assert_array_equal, select(after, others), select(fits, others))


def test_a_parameter_on_its_bound_is_said_to_be_so(data, fits):
    free = float(fits.model.unfished_recruits[0])
    bounded, exact = Parameter(lower=1.5 * free), PreconditionedLBFGS(1e-5)
    estimator = simple_estimator(unfished_recruits=bounded, optimiser=exact)
    fitted = fit(estimator, select(data, 0))
    row = fitted.table().iloc[0]
    assert (row.status, row.on_bound) == ("converged", "R0")
    assert_allclose(row.R0, 1.5 * free)
    _, gradient = value_and_gradient(estimator, select(data, 0), fitted.vector)
    assert gradient[0] > 0.1
    assert np.abs(gradient[3:]).max() <= 1e-3


def test_fixed_parameters_stay_put(data):
    estimator = simple_estimator(
        compensation_ratio=Parameter(fixed=7, prior=PRIOR),
        density_dependence={0: Parameter(fixed=0.02)},
        recruitment_deviations=Parameter(fixed=0),
        fishing_mortality={"trawl": Parameter(upper=0.5)},
    )
    fitted = fit(estimator, select(data, 0))
    assert fitted.converged
    assert_allclose(
        [fitted.model.compensation_ratio, fitted.model.density_dependence[0]], [7, 0.02]
    )
    assert not fitted.recruitment_deviations.any()
    assert_allclose(fitted.history.fishing_mortality[:, 1].max(), 0.5)
    assert {name[:7] for name in fitted.table().on_bound[0].split(", ")} == {"f_trawl"}


def test_the_unit_of_numbers_does_not_matter(data, fits):
    one = select(data, 0)
    fitted = fit(simple_estimator(), Observations(one.catch * 1e6, one.indices, one.compositions))
    assert_allclose(fitted.history.ssb, 1e6 * fits.history.ssb[0], rtol=1e-4)


def test_standard_errors_equal_those_from_finite_differences(data, fits):
    estimator, one, fitted = simple_estimator(), select(data, 0), select(fits, 0)
    assert not fitted.on_bound.any()
    steps = np.where(np.arange(60) == 2, 1e-7, 1e-5)
    hessian = plain.differences(
        lambda vector: np.asarray(value_and_gradient(estimator, one, vector)[1]),
        fitted.vector,
        steps,
    )

    def derived(vector):
        model = jax.tree.unflatten(
            jax.tree.structure(fitted.model), [*np.exp(vector[:2]), vector[2]]
        )
        fishing = np.column_stack([np.exp(vector[23:43]), np.r_[0, 0, 0, np.exp(vector[43:])]])
        ssb = plain.run(estimator.stock, model, fishing, np.exp(vector[3:23] - 0.045))["ssb"]
        return np.array([np.exp(vector[0]), vector[2], ssb[-1]])

    jacobian = plain.differences(derived, fitted.vector, steps)
    expected = np.sqrt(np.diag(jacobian.T @ np.linalg.solve(hessian, jacobian)))
    last = standard_errors(estimator, one, fitted).groupby("quantity").se.last()
    assert_allclose(last[["R0", "Md0", "ssb"]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unfished_recruits": 100}, "must be a Parameter"),
        ({"unfished_recruits": Parameter(lower=5, upper=1)}, "lower must not be above upper"),
        ({"compensation_ratio": Parameter(fixed=0.5)}, "fixed must be above 1"),
        ({"density_dependence": {9: Parameter()}}, "density_dependence at age 9"),
        ({"fishing_mortality": {"lin": Parameter()}}, "Did you mean 'line'"),
        ({"index_variance": "poled"}, "Did you mean 'pooled'"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        simple_estimator(**options)


def test_bad_data_are_named(data):
    with pytest.raises(InputError, match="`fit` takes one data set"):
        fit(simple_estimator(), data)
    one = copy.deepcopy(select(data, 0))
    one.indices[2].values[4] = 0
    with pytest.raises(InputError, match="index 'eggs' in 1995 is not a positive number"):
        fit(simple_estimator(), one)


@pytest.mark.optimised
def test_fits_under_vmap_equal_those_in_a_loop(data, fits):
    estimator = simple_estimator()
    start = warm_start(estimator, select(data, slice(4)))
    mapped = jax.jit(jax.vmap(lambda one: fit(estimator, one, start)))(data)
    assert mapped.converged.all()
    assert_allclose(mapped.objective, fits.objective, atol=1e-6)


@pytest.mark.optimised
def test_jaxopt_recovers_a_stock_with_groups_discards_and_late_recruitment():
    stock, model = intricate_stock(), intricate_model()
    monitoring = Monitoring(
        [IndexSampling("acoustic", stock.years, 0)],
        [AgeSampling(name, stock.years, stock.ages, 0) for name in ("net", "acoustic")],
    )
    simulator = Simulator(stock, model, monitoring, fishing_mortality=intricate_fishing())
    estimator = CatchAtAge(
        stock,
        density_dependence={2: Parameter(), 4: Parameter()},
        recruitment=RecruitmentVariation(0),
        index_variance="fixed",
        index_sd=0.01,
        composition_variance=1e-4,
        optimiser=JaxoptLBFGSB(),
    )
    fitted = fit(estimator, select(simulator.replicates(1)[1], 0))
    assert fitted.converged
    assert_allclose(jax.tree.leaves(fitted.model), jax.tree.leaves(model), rtol=1e-3)


def test_a_stock_that_the_data_do_not_limit_has_diverged_even_from_a_distant_start(data, fits):
    """Fishing leaves no trace in these data, so a larger stock always fits better."""
    unfished = Simulator(
        simple_stock(),
        simple_model(),
        simple_monitoring(0, 0),
        fishing_mortality=1e-9 * simple_fishing(),
    )
    _, seen = select(unfished.replicates(1), 0)
    traceless = Observations(data.catch[0], seen.indices, seen.compositions)
    estimator = simple_estimator(
        density_dependence={0: Parameter(fixed=0)}, recruitment=RecruitmentVariation(0.01)
    )
    far = fits.vector[0] + 13 * np.r_[1, np.zeros(22), -np.ones(37)]
    for start in (None, WarmStart(far, 1e-3 * np.eye(60))):
        assert fit(estimator, traceless, start).table().status[0] == "diverged"


def test_an_md_on_its_bound_of_zero_still_adds_to_the_uncertainty():
    estimator, data = simple_estimator(), simple_replicates(strength=0.0)[1]
    fits = fit_many(estimator, data)
    one, fitted = select((data, fits), int(np.argmax(fits.on_bound[:, 2])))
    assert fitted.on_bound[2]

    # By finite differences of the gradient, with the slope at the bound counted as curvature.
    slope = jax.jit(jax.grad(estimator.objective(one).__call__))
    steps = np.diag(np.where(np.arange(60) == 2, 1e-8, 1e-6))
    hessian = np.array(
        [(slope(fitted.vector + h) - slope(fitted.vector - h)) / (2 * h.sum()) for h in steps]
    )
    held = np.linalg.inv(np.delete(np.delete(hessian, 2, 0), 2, 1))[0, 0] ** 0.5
    hessian[2, 2] += (2 * slope(fitted.vector)[2] / 1.959964) ** 2
    expected = np.sqrt(np.diag(np.linalg.inv(hessian)))
    table = standard_errors(estimator, one, fitted).set_index("quantity")
    assert_allclose(
        [table.se["R0"] / table.estimate["R0"], table.se["Md0"]], expected[[0, 2]], 1e-3
    )
    assert expected[0] > 1.1 * held

    spread = estimator.uncertainty(one, fitted, lambda model, _: model.parameters(), 400, 0)
    assert_allclose([spread.lower["Md0"], spread.upper["Md0"]], [0, 1.96 * expected[2]], 1e-3)
    drawn = spread.draws[0].density_dependence[0]  # half of a normal
    assert drawn.min() > 0
    assert_allclose(drawn.mean(), np.sqrt(2 / np.pi) * expected[2], 0.12)
