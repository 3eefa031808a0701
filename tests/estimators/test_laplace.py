"""The Laplace approximation against dense linear algebra. `make validate` compares it with TMB."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import (
    BiasRamp,
    CatchAtAge,
    LogNormal,
    Normal,
    Parameter,
    Selectivity,
    Status,
    fit,
    fit_many,
    likelihood_profile,
    sample_posterior,
    standard_errors,
    warm_start,
)
from estimators.catch_at_age.laplace.riccati import Factor, Stages
from estimators.catch_at_age.laplace.stages import stages_at
from estimators.catch_at_age.objective import CatchAtAgeObjective
from operating_models import (
    AgeSampling,
    Index,
    IndexSampling,
    InputError,
    Monitoring,
    OutsideFSampling,
    RecruitmentVariation,
    Simulator,
    Survey,
    select,
)
from operating_models.engine.batching import stacked
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.stocks import intricate_fishing, intricate_model, intricate_stock

pytestmark = pytest.mark.slow


def laplace_estimator(**changes):
    return simple_estimator(**{"method": "laplace", "index_variance": "separate"} | changes)


def dense_hessian(stages):
    """Each year's variables as a linear function of all the inputs."""
    years, variables, states = stages.slopes.shape
    inputs = np.split(np.eye(years * (variables - states)), years)
    state, total = jnp.zeros((states, inputs[0].shape[1])), 0.0
    for own, curvature, slopes in zip(inputs, stages.curvature, stages.slopes, strict=True):
        both = jnp.vstack([own, state])
        state, total = slopes.T @ both, total + both.T @ curvature @ both
    return total + state.T @ stages.final_curvature @ state


def test_the_recursion_gives_the_dense_determinant_its_gradient_and_the_inverse():
    generator = np.random.default_rng(0)
    roots = generator.normal(size=(4, 5, 5))
    stages = Stages(
        roots @ roots.swapaxes(1, 2), generator.normal(size=(4, 5, 3)), -0.01 * np.eye(3)
    )
    factor, hessian = Factor.of(stages), dense_hessian(stages)
    assert_allclose(factor.log_determinant(), np.linalg.slogdet(hessian)[1])
    expected = jax.jit(jax.grad(lambda stages: jnp.linalg.slogdet(dense_hessian(stages))[1]))(
        stages
    )
    for found, wanted in zip(factor.log_determinant_gradient(), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-9)
    vector = generator.normal(size=(4, 2))
    assert_allclose(
        jax.grad(factor.inverse_form)(vector).ravel(), np.linalg.solve(hessian, vector.ravel())
    )
    assert np.isnan(Factor.of(stages._replace(final_curvature=-99 * np.eye(3))).log_determinant())


@eqx.filter_jit
def derivatives(estimator, data, vector):
    objective = CatchAtAgeObjective(estimator, data)
    return *jax.value_and_grad(objective)(vector), jax.hessian(objective)(vector)


def test_the_yearly_blocks_make_the_exact_hessian_with_everything_that_ties_years_together():
    stock, fishing = intricate_stock(), intricate_fishing()
    stock = dataclasses.replace(stock, surveys=(*stock.surveys, Survey("count", timing=0.5)))
    fishing[4, 1] = 0
    monitoring = Monitoring(
        [
            IndexSampling("acoustic", stock.years[2:-1], 0.2),
            IndexSampling("count", stock.years, 0.2),
        ],
        [AgeSampling("net", stock.years[3:], range(2, 8), 0.1)],
        0.02,
        OutsideFSampling(4, stock.years[5:8], 0.1),
    )
    simulator = Simulator(stock, intricate_model(), monitoring, fishing_mortality=fishing)
    data = select(simulator.replicates(1)[1], 0)
    data.indices[0].observed[3] = False
    known = Index(
        "acoustic", 2003, data.indices[0].values, data.indices[0].observed, np.linspace(0.1, 0.4, 9)
    )
    data = eqx.tree_at(lambda old: old.indices, data, (known, data.indices[1]))
    held = np.where(np.arange(12) == 6, 0.0, np.nan)
    estimator = CatchAtAge(
        stock,
        method="laplace",
        density_dependence={2: Parameter(), 4: Parameter()},
        recruitment=RecruitmentVariation(0.4, 0.6),
        recruitment_deviations=Parameter(fixed=held),
        fishing_mortality={
            "net": Parameter(prior=LogNormal(0.2, 1)),
            "dredge": Parameter(fixed=held + 0.1),
        },
        catch_sd=0.2,
        initial_state="equilibrium",
        selectivity={"net": Selectivity("logistic")},
        max_fishing_mortality=0.3,
        natural_mortality=Parameter(),
        catchability={"count": Parameter(prior=LogNormal(1, 0.2))},
    )
    vector = np.r_[
        np.log([50, 9]),
        0.02,
        0.05,
        np.log(0.2),
        np.zeros(12),
        np.log(np.where(fishing, fishing, 1)).T.ravel(),
        [-2, 3, 0, 0.1],
        np.log([0.4, 0.25, 0.3]),
    ]
    vector += np.random.default_rng(1).normal(0, 0.01, vector.size)

    @eqx.filter_jit
    def by_year(estimator, data, vector):
        objective = CatchAtAgeObjective(estimator, data)
        layout, free = objective.layout, ~objective.layout.box(vector).fixed
        return stages_at(objective, layout.unpack(vector), layout.yearly(free)), free

    stages, free = by_year(estimator, data, vector)
    order = 5 + np.arange(48).reshape(4, 12).T.ravel()
    free = np.asarray(free)[order]
    assert (~free).sum() == 3
    exact = np.asarray(derivatives(estimator, data, vector)[2])[np.ix_(order, order)]
    expected = np.where(np.outer(free, free), exact, np.eye(48))
    assert_allclose(dense_hessian(stages), expected, atol=1e-9)


@pytest.fixture(scope="module")
def case():
    estimator, data = laplace_estimator(), select(simple_replicates()[1], 0)
    return estimator, data, fit(estimator, data)


def dense_marginal(estimator, data, vector):
    """By Newton's method and a dense determinant, over the 57 deviations and log F."""
    vector, inner = np.array(vector), slice(3, 60)
    for _ in range(6):
        value, gradient, hessian = map(np.asarray, derivatives(estimator, data, vector))
        vector[inner] -= np.linalg.solve(hessian[inner, inner], gradient[inner])
    return value + np.linalg.slogdet(hessian[inner, inner])[1] / 2


@pytest.mark.validation
def test_the_fit_is_the_minimum_of_the_dense_marginal_and_has_its_curvature(case):
    estimator, data, fitted = case
    assert fitted.converged
    assert not fitted.on_bound.any()
    assert_allclose(fitted.objective, dense_marginal(estimator, data, fitted.vector), atol=1e-6)
    assert_allclose(sum(fitted.components.values()), fitted.objective)
    assert fitted.parameter_count == 9 + 3

    outer = np.r_[:3, 60:66]
    sizes = np.where(outer == 2, 2e-5, 1e-3)
    steps = np.eye(66)[outer] * sizes[:, None]

    def at(step):
        return dense_marginal(estimator, data, fitted.vector + step)

    gradient = np.array([at(step) - at(-step) for step in steps]) / 2 / sizes
    hessian = np.array(
        [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    ) / (4 * np.outer(sizes, sizes))
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert np.abs(np.linalg.solve(hessian, gradient) / errors).max() < 2e-3
    table = standard_errors(estimator, data, fitted).set_index("quantity")
    table = table.loc[list(np.array(fitted.names)[outer])]
    assert_allclose(np.where(outer == 2, table.se, table.se / table.estimate), errors, rtol=5e-3)

    # Intervals count twice what the estimated standard deviations add, except their own.
    known = np.linalg.inv(hessian[:3, :3])[0, 0]
    spread = estimator.uncertainty(data, fitted, leading, 10, 0)
    traced = estimator.intervals(data, fitted, leading)
    for name, error in (("R0", np.sqrt(2 * errors[0] ** 2 - known)), ("sd_recruitment", errors[3])):
        for lower, upper in (traced[name][1:], (spread.lower[name], spread.upper[name])):
            assert_allclose(np.log(upper / lower), 2 * 1.96 * error, rtol=5e-3)
    assert errors[0] ** 2 > 1.03 * known


def leading(model, history):
    return model.parameters()


def test_a_batch_matches_single_fits_and_keeps_a_spoiled_replicate_apart(case):
    estimator, data, fitted = case
    every = simple_replicates()[1]
    start = warm_start(estimator, select(every, slice(4, 8)))
    spoiled = eqx.tree_at(lambda old: old.catch, data, data.catch * np.nan)
    fits = fit_many(estimator, stacked([spoiled, data]), start)
    assert fits.status.tolist() == [Status.NOT_FINITE, Status.CONVERGED]
    assert np.isnan(fits.standard_deviations["sd_recruitment"][0])
    assert_allclose(fits.objective[1], fitted.objective, atol=1e-5)
    assert fits.evaluations[1] <= fitted.evaluations
    with pytest.raises(InputError, match="warm start"):
        fit_many(simple_estimator(), every, start)


def test_it_recovers_the_standard_deviations_that_the_joint_mode_must_be_given():
    table = fit_many(laplace_estimator(), simple_replicates(24, recruitment_sd=0.6)[1]).table()
    assert (table.status == "converged").all()
    assert table.sd_recruitment.mean() == pytest.approx(0.6, rel=0.1)
    assert table.sd_index_eggs.mean() == pytest.approx(0.15, rel=0.1)
    assert table.sd_ages_line.mean() == pytest.approx(0.05**0.5, rel=0.05)


def test_fixed_and_uninformed_standard_deviations_are_not_estimated(case):
    _, data, _ = case
    data = eqx.tree_at(lambda old: old.indices[0].observed, data, np.arange(20) == 3)
    estimator = laplace_estimator(recruitment_sd=Parameter(fixed=0.5), measure_curvature=False)
    fitted = fit(estimator, data)
    assert fitted.converged
    assert fitted.standard_deviations["sd_recruitment"] == pytest.approx(0.5)
    assert fitted.parameter_count == 7 + 3
    with pytest.raises(InputError, match="measure_curvature"):
        standard_errors(estimator, data, fitted)


@pytest.mark.validation
def test_a_profile_rises_from_the_fit_as_its_standard_error_says(case):
    estimator, data, fitted = case
    row = standard_errors(estimator, data, fitted).set_index("quantity").loc["R0"]
    values = row.estimate * np.exp(np.array([-0.2, 0, 0.2]) * row.se / row.estimate)
    profile = likelihood_profile(estimator, data, fitted, "R0", values)
    assert_allclose(profile.total, [0.02, 0, 0.02], atol=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "Laplace"}, "method"),
        ({"recruitment": RecruitmentVariation(0)}, "sd above 0"),
        ({"bias_ramp": BiasRamp(1991, 1995, 2005, 2010)}, "bias_ramp"),
        ({"fishing_mortality": {"line": Parameter(upper=2)}}, "within bounds"),
        ({"recruitment_deviations": Parameter(fixed=0.1)}, "only at 0"),
        ({"recruitment_deviations": Parameter(prior=Normal(0, 1))}, "no prior"),
        ({"method": "mode", "recruitment_sd": Parameter()}, "cannot estimate"),
    ],
)
def test_what_cannot_be_integrated_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        laplace_estimator(**changes)


def test_sampling_refuses_a_laplace_fit(case):
    with pytest.raises(InputError, match="method 'mode'"):
        sample_posterior(*case)
