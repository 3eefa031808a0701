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
from estimators.catch_at_age.laplace.riccati import Factor, Products, Sparse, Stages
from estimators.catch_at_age.laplace.stages import stages_at
from estimators.catch_at_age.objective import CatchAtAgeObjective
from operating_models import (
    AgeSampling,
    Fleet,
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
from operating_models.observation.discards import DiscardAgeSampling, DiscardSampling
from operating_models.observation.missing_catch import MissingCatch
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.stocks import (
    YEARS,
    intricate_fishing,
    intricate_model,
    intricate_stock,
    simple_fishing,
    simple_model,
    simple_monitoring,
    simple_stock,
)

pytestmark = pytest.mark.slow


def laplace_estimator(**changes):
    return simple_estimator(**{"method": "laplace", "index_variance": "separate"} | changes)


def dense_hessian(stages, inputs):
    """Each year's variables as a linear function of all the inputs."""
    years, variables = stages.slopes.weights.shape
    state, total = jnp.zeros((variables, years * inputs)), 0.0
    for year in range(years):
        curvature, slopes = (
            jnp.diag(part.weights[year]) @ pattern
            + part.products.left[year].T @ part.products.right[year]
            for part, pattern in (
                (stages.curvature, np.eye(variables)),
                (stages.slopes, stages.passes),
            )
        )
        if years - year <= len(stages.late_curvature):
            curvature += stages.late_curvature[year - years]
        both = state.at[:inputs].set(np.eye(inputs, years * inputs, year * inputs))
        state, total = slopes.T @ both, total + both.T @ (curvature + curvature.T) @ both / 2
    return total + state.T @ stages.final_curvature @ state


def test_the_recursion_gives_the_dense_determinant_its_gradient_and_the_inverse():
    normal = np.random.default_rng(0).normal
    roots, late = normal(size=(4, 3, 5)), normal(size=(2, 5, 5))
    to_states = np.pad(normal(size=(4, 2, 3)), ((0, 0), (0, 0), (2, 0)))
    stages = Stages(
        Sparse(np.exp(normal(size=(4, 5))), Products(roots, roots + normal(0, 0.1, roots.shape))),
        late @ late.swapaxes(1, 2),
        Sparse(normal(size=(4, 5)), Products(normal(size=(4, 2, 5)), to_states)),
        np.diag([0, 0, -0.01, -0.01, -0.01]),
        successors=(None, None, 3, 4, 4),
    )
    stages, free = jax.device_put(stages), np.arange(8) != 5
    places = np.ix_(free, free)

    def log_determinant(stages):
        return jnp.linalg.slogdet(dense_hessian(stages, 2)[places])[1]

    factor = Factor.of(stages, free.reshape(4, 2))
    assert_allclose(factor.log_determinant(), log_determinant(stages))
    # Any change will do that passes nothing to next year's inputs.
    change = jax.tree.map(
        lambda values: normal(size=values.shape) * (np.asarray(values) != 0), stages
    )
    gradient = factor.log_determinant_gradient(stages)
    found = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, change)))
    assert_allclose(found, jax.jvp(jax.jit(log_determinant), (stages,), (change,))[1])

    vector, expected = normal(size=8), np.zeros(8)
    expected[free] = np.linalg.solve(dense_hessian(stages, 2)[places], vector[free])
    assert_allclose(factor.solve(vector.reshape(4, 2)).ravel(), expected)
    indefinite = dataclasses.replace(stages, final_curvature=1e4 * stages.final_curvature)
    assert np.isnan(Factor.of(indefinite, free.reshape(4, 2)).log_determinant())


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

    assert_blocks_are_exact(estimator, data, vector)


@eqx.filter_jit
def blocks_at(estimator, data, vector):
    objective = CatchAtAgeObjective(estimator, data)
    layout = objective.layout
    places = layout.yearly(jnp.arange(vector.size))
    return (
        stages_at(objective, layout.unpack(vector)),
        places,
        layout.yearly(~layout.box(vector).fixed),
    )


def assert_blocks_are_exact(estimator, data, vector):
    stages, places, free = blocks_at(estimator, data, vector)
    free, order = np.ravel(free), np.ravel(places)[np.ravel(free)]
    exact = np.asarray(derivatives(estimator, data, vector)[2])[np.ix_(order, order)]
    found = dense_hessian(stages, places.shape[1])[np.ix_(free, free)]
    assert_allclose(found, exact, atol=1e-10 * np.abs(exact).max())


def young_stock(**changes):
    """Recruits of age 0 that are spawned after some fishing, in two groups."""
    line = Fleet(
        "line",
        [0.1, 0.3, 0.6, 1, 0.9, 0.7],
        retention=[0.2, 0.5, 1, 1, 1, 1],
        discard_mortality=0.5,
        plus_age=4,
    )
    surveys = [
        Survey("young", [1, 0.8, 0.5, 0.3, 0.1, 0.1], timing=0.3, duration=0.4),
        Survey("eggs", unit="ssb", timing=0.4),
    ]
    settings = {
        "groups": ["east", "west"],
        "recruitment_share": [0.4, 0.6],
        "spawning_time": 0.4,
        "fishing_before_spawning": 0.25,
        "fleets": [line, simple_stock().fleets[1]],
        "surveys": surveys,
    }
    return simple_stock(**settings | changes)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        (
            {},
            {
                "composition_likelihood": "dirichlet-multinomial",
                "extra_sd": True,
                "curve": "ricker",
            },
        ),
        ({"has_plus_group": False}, {"f_change_sd": {"line": 0.3}, "deviations_sum_to_zero": True}),
    ],
)
def test_the_yearly_blocks_are_exact_for_counted_ages_discards_and_surveys_within_the_year(
    changes, options
):
    stock = young_stock(**changes)
    monitoring = Monitoring(
        [
            IndexSampling("young", YEARS[4:], 0.2, known_sd=True),
            IndexSampling("eggs", YEARS[2:], 0.2),
        ],
        [
            AgeSampling("young", YEARS[8:], range(4), sample_size=50),
            AgeSampling("line", YEARS[5:], range(5), sample_size=80),
        ],
        0.05,
        OutsideFSampling(0, YEARS[5:8], 0.1),
        records=[
            DiscardSampling("line", YEARS[3:], 0.2),
            DiscardAgeSampling("line", YEARS[9:], 40),
        ],
    )
    simulator = Simulator(stock, simple_model(), monitoring, fishing_mortality=simple_fishing())
    data = select(simulator.replicates(1)[1], 0)
    estimator = CatchAtAge(
        stock, method="laplace", density_dependence={0: Parameter(start=0.02)}, **options
    )
    vector = np.asarray(eqx.filter_jit(estimator.start)(data))
    assert_blocks_are_exact(
        estimator, data, vector * np.random.default_rng(2).normal(1, 0.02, vector.size)
    )


def test_the_yearly_blocks_are_exact_where_catches_at_some_ages_are_unknown():
    stock = simple_stock(fleets=simple_stock().fleets[:1])
    monitoring = Monitoring(simple_monitoring().indices, simple_monitoring().compositions[:1])
    simulator = Simulator(
        stock, simple_model(), monitoring, fishing_mortality=simple_fishing()[:, :1]
    )
    missing = MissingCatch((1995, 1995, 2003), ("line",) * 3, np.ones(3, bool), (2, 3, 5))
    data = dataclasses.replace(select(simulator.replicates(1)[1], 0), records=(missing,))
    estimator = CatchAtAge(stock, method="laplace")
    assert_blocks_are_exact(estimator, data, eqx.filter_jit(estimator.start)(data))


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
