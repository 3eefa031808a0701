"""What makes fits quick to compile and to run must change none of their results."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import CatchAtAge, Parameter, fit_many, warm_start
from estimators.catch_at_age.objective import CatchAtAgeObjective
from estimators.smooth.hessians import central_hessian, exact_hessian, mean_covariance
from estimators.stacked_series import StackedAges, StackedIndices
from operating_models import (
    AgeComposition,
    Index,
    Observations,
    RecruitmentVariation,
    Simulator,
    Survey,
    select,
    simulate,
)
from operating_models.observation.ages import expected_at_age
from operating_models.observation.index import expected_index
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.stocks import (
    intricate_fishing,
    intricate_model,
    intricate_stock,
    simple_fishing,
    simple_model,
    simple_monitoring,
    simple_stock,
)


def test_stacked_series_equal_each_alone_with_any_timing_unit_window_and_gap():
    generator, stock = np.random.default_rng(0), intricate_stock()
    kinds = ("numbers", 0, 0), ("weight", 0.5, 0), ("ssb", 0.5, 0), ("numbers", 0.2, 0.3)
    surveys = [
        stock._expand_survey(Survey(f"survey {n}", generator.random((12, 2, 6)), *kind))
        for n, kind in enumerate(kinds)
    ]
    stock = dataclasses.replace(stock, surveys=tuple(surveys))
    history = simulate(intricate_stock(), intricate_model(), fishing_mortality=intricate_fishing())
    history, indices = jax.device_get(history), []
    for n, survey in enumerate(surveys):
        values = np.where(np.arange(5 + n) == 2, np.nan, generator.lognormal(size=5 + n))
        sd = generator.uniform(0.1, 0.5, 5 + n) if n % 2 else None
        indices.append(Index(survey.name, 2006 - n, values, sd=sd))
    ages = [
        AgeComposition("survey 3", 2004, 3, generator.random((4, 3))),
        AgeComposition("sport", 2002, 4, generator.random((9, 4))),
    ]

    @jax.jit
    def stacked_values(stock, indices, ages):
        both = StackedIndices(stock, indices), StackedAges(stock, ages)
        return (
            both[0].scatter(both[0].expected(stock, history)),
            both[1].proportions,
            both[1].expected(stock, history),
        )

    scatter, observed, expected = jax.device_get(stacked_values(stock, indices, ages))
    for index, squares, freedom in zip(indices, *scatter, strict=True):
        logs = np.log(index.values / expected_index(stock, history, index.survey, index.years))
        weights = (np.ones(len(logs)) if index.sd is None else index.sd**-2)[index.observed]
        logs = logs[index.observed]
        assert_allclose(squares, weights @ (logs - np.average(logs, weights=weights)) ** 2)
        assert freedom == len(logs) - 1
    for own, table, numbers in zip(ages[::-1], observed, expected, strict=True):
        assert_allclose(table[table > 0], own.proportions.ravel())
        alone = expected_at_age(stock, history, own.source, own.years, own.ages)
        assert_allclose(numbers[table > 0], alone.ravel())


def test_a_gradient_has_no_more_operations_for_fifty_indices_than_for_ten():
    def operations(count):
        surveys = [Survey(f"s{n}", timing=0.2 + n % 3 / 4) for n in range(count)]
        indices = [Index(own.name, 1995 + n % 4, np.ones(9)) for n, own in enumerate(surveys)]
        estimator = CatchAtAge(simple_stock(surveys=surveys), index_variance="separate")
        gradient = jax.grad(lambda vector, *case: CatchAtAgeObjective(*case)(vector))
        case = np.zeros(59), estimator, Observations(np.ones((20, 2)), indices)
        return len(jax.make_jaxpr(gradient)(*case).eqns)

    assert operations(50) == operations(10)


@pytest.fixture(scope="module")
def data():
    return simple_replicates()[1]


def test_the_hessian_by_differences_is_the_exact_one(data):
    estimator = simple_estimator()
    case = select((data, fit_many(estimator, data)), 0)
    found, exact = central_hessian(estimator, *case), exact_hessian(estimator, *case)
    assert_allclose(found[1], exact[1])
    errors = (np.sqrt(np.diag(np.linalg.inv(own[0]))) for own in (found, exact))
    assert_allclose(*errors, rtol=1e-5)


@pytest.mark.parametrize("most", [np.nan, 0.12])
def test_a_steered_search_ends_at_the_same_minimum_and_within_the_bounds_on_f(most):
    truth = simple_stock(), simple_model(), simple_monitoring(), RecruitmentVariation(0.3)
    data = Simulator(*truth, fishing_mortality=simple_fishing() / 4).replicates(8)[1]
    estimator = simple_estimator(fishing_mortality={"trawl": Parameter(upper=most)})
    cold, start = fit_many(estimator, data), warm_start(estimator, data)
    covariance = mean_covariance(estimator, data, cold, steered=True)
    plain, steered = (
        fit_many(estimator, data, dataclasses.replace(start, steered_covariance=own))
        for own in (None, covariance)
    )
    assert steered.converged.all()
    assert_allclose(steered.objective, cold.objective, atol=1e-5)
    assert_allclose(sum(steered.components.values()), steered.objective, atol=1e-9)
    assert_allclose(steered.history.ssb, cold.history.ssb, rtol=2e-3)
    assert not (steered.history.fishing_mortality[..., 1] > most + 1e-12).any()
    assert steered.on_bound[:, -17:].any() == (most == 0.12)
    if np.isnan(most):
        assert start.steered_covariance is not None
        assert steered.evaluations.sum() < 0.8 * plain.evaluations.sum()


@pytest.mark.parametrize("first_age", [0, 2])
def test_a_steered_history_is_the_usual_one_at_the_f_that_it_ends_with(first_age):
    stock = intricate_stock() if first_age else simple_stock(spawning_time=0.4)
    model = intricate_model() if first_age else simple_model()

    @jax.jit
    def both(stock, model):
        schedule, ones = stock.schedule(), np.ones(len(stock.years))
        dynamics = model.dynamics(schedule.at(0))

        def steer(numbers, _, wanted):
            return wanted * np.ones(len(stock.fleets)) / numbers[:, 1:].sum()

        steered = dynamics.run_steered(dynamics.initial, schedule, ones, steer, 5 * ones)
        return steered, dynamics.run(dynamics.initial, schedule, steered[1].fishing_mortality, ones)

    steered, usual = both(stock, model)
    jax.tree.map(assert_allclose, steered, usual)
    assert_allclose(
        usual[1].fishing_mortality[:, 0], 5 / usual[1].numbers[..., 1:].sum(axis=(1, 2))
    )
