"""What real stocks need of the catch-at-age model, against SciPy and closed forms."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from estimators import CatchAtAge, Parameter, Selectivity, fit, residuals
from estimators.likelihoods import counts_likelihood
from estimators.stacked_series import StackedIndices
from mse import project
from operating_models import (
    AgeComposition,
    AgeSampling,
    Fleet,
    Index,
    IndexSampling,
    InputError,
    InstantaneousModel,
    Monitoring,
    Observations,
    RecruitmentVariation,
    Simulator,
    Survey,
    Year,
    equilibrium,
    maximum_yield,
    per_recruit,
    select,
    simulate,
)
from operating_models.observation.index import expected_index
from tests.support.stocks import YEARS, simple_fishing, simple_model, simple_stock


def test_count_likelihoods_are_those_of_scipy_with_zeros_kept():
    counts, sizes = np.array([[5.0, 0, 15], [1, 7, 2], [0, 0, 0]]), np.array([20.0, 10, 1])
    fits = [
        np.array([[2.0, 1, 7], [3, 3, 4], [0, 0, 0]]),
        np.array([[4.0, 2, 4], [1, 8, 1], [1, 1, 1]]),
    ]

    def theirs(expected, dispersion):
        rows = zip(counts[:2], expected[:2] / 10, [20, 10], strict=True)
        if dispersion is None:
            return -sum(stats.multinomial.logpmf(x, n, p) for x, p, n in rows)
        return -sum(
            stats.dirichlet_multinomial.logpmf(x, dispersion * n * p, n) for x, p, n in rows
        )

    for dispersions in (None, np.array([0.3, 4.0])):
        ours = jax.jit(counts_likelihood)(
            np.stack([counts] * 2), np.stack(fits), np.stack([sizes] * 2), dispersions
        )
        first, second = (None, None) if dispersions is None else dispersions
        expected = theirs(fits[0], first) - theirs(fits[1], second)
        assert_allclose(ours[0] - ours[1], expected, rtol=1e-7)


def test_an_index_with_yearly_errors_is_a_weighted_regression_on_its_catchability():
    values, expected, sd = np.array([[3, 9, 1, 4], [1, 2, 5, 2], [0.1, 0.5, 1, 0.3]])
    used = np.array([True, True, False, True])
    _, (squares,), *_ = np.linalg.lstsq(
        (1 / sd)[used, None], (np.log(values / expected) / sd)[used]
    )
    stock, numbers = simple_stock(), np.ones((len(YEARS), 1, len(simple_stock().ages)))
    numbers[-4:, 0, 0] = expected
    index = Index(stock.survey_names[0], YEARS[-4], values, used, sd)
    record = Year.of_numbers(numbers, np.zeros((len(YEARS), len(stock.fleets), *numbers.shape[1:])))

    @jax.jit
    def stacked_squares(index):
        stacked = StackedIndices(stock, [index])
        return stacked.scatter(stacked.expected(stock, record)).squares

    ours = stacked_squares(index)
    assert_allclose(ours, squares)


@pytest.mark.parametrize(("timing", "duration"), [(0.6, 0), (0.25, 0.5)])
def test_a_timed_survey_sees_the_solution_of_the_differential_equation(timing, duration):
    stock = simple_stock(
        surveys=[Survey("late", [1, 0.5, 0, 0, 0, 0], "weight", timing, duration, weight=2)]
    )
    history = simulate(stock, simple_model(), fishing_mortality=simple_fishing())
    start = np.asarray(history.numbers[9, 0, :2])
    total = (stock.natural_mortality[9] + np.sum(history.f_at_age[9], axis=0))[0, :2]
    path = integrate.solve_ivp(
        lambda _, n: -(total + [0.01, 0] * n) * n,
        (0, 1),
        start,
        dense_output=True,
        rtol=1e-11,
        atol=1e-12,
    ).sol
    seen = (
        integrate.quad_vec(path, timing, timing + duration)[0] / duration
        if duration
        else path(timing)
    )
    assert_allclose(
        expected_index(stock, history, "late", YEARS)[9], 2 * seen @ [1, 0.5], rtol=1e-8
    )


def test_ricker_and_constant_curves_have_their_closed_form_equilibria():
    stock, fishing = simple_stock(), [0.3, 0.2]
    ricker, constant = (
        InstantaneousModel(100, steepness=0.9, curve="ricker"),
        InstantaneousModel(100, curve="constant"),
    )
    spr = per_recruit(stock, ricker, fishing).spr
    ratio = 4.5**1.25
    assert_allclose(
        equilibrium(stock, ricker, fishing).recruits,
        100 * np.log(ratio * spr) / (spr * np.log(ratio)),
    )
    assert_allclose(equilibrium(stock, constant, fishing).recruits, 100)
    dynamics = ricker.dynamics(stock.schedule().at(0))
    assert_allclose(dynamics.curve(0.2 * dynamics.unfished_ssb), 90)

    crowded = InstantaneousModel(100, 6, curve="ricker", density_dependence={0: 0.01})
    steady = equilibrium(stock, crowded, fishing)
    started = eqx.tree_at(
        lambda old: old.initial_numbers,
        crowded,
        steady.numbers[:, 1:],
        is_leaf=lambda part: part is None,
    )
    always = simple_stock(fleets=[stock.fleets[0], Fleet("trawl", stock.fleets[1].selectivity)])
    run = simulate(always, started, fishing_mortality=np.tile(fishing, (20, 1)))
    assert_allclose(run.numbers[-1], steady.numbers)


def logistic(middle, width):
    return 1 / (1 + np.exp((middle - np.arange(6)) / width))


@pytest.mark.slow
def test_exact_data_give_back_a_fished_start_and_every_form_of_selectivity():
    early, dome = logistic(1.5, 0.4), logistic(1.2, 0.3) * logistic(4, -0.7)
    line = np.where(np.array(YEARS)[:, None] < 2001, early / early.max(), dome / dome.max())
    true = {
        "line": line,
        "trawl": [1, 0.7, 0.1, 0, 0, 0],
        "survey": [0.2, 0.6, 1, 1, 1, 1],
        "cpue": line,
    }

    def stock_with(selectivity):
        return simple_stock(
            fleets=[
                Fleet("line", selectivity["line"]),
                Fleet("trawl", selectivity["trawl"], "numbers", True, first_year=1994),
            ],
            surveys=[
                Survey("survey", selectivity["survey"], timing=0.5),
                Survey("cpue", selectivity["cpue"], "weight", 0, 1),
            ],
        )

    stock, guess = (
        stock_with(true),
        stock_with(dict.fromkeys(true, 1.0) | {"trawl": [1, 0.5, 0.5, 0, 0, 0]}),
    )
    start = np.array([[30.0, 9, 8, 2, 3]])
    model = InstantaneousModel(100, 5, curve="ricker", initial_numbers=start)
    sources = {"line": YEARS, "trawl": YEARS[3:], "survey": YEARS}
    monitoring = Monitoring(
        [IndexSampling(name, YEARS, 0) for name in stock.survey_names],
        [AgeSampling(name, years, range(6), 0) for name, years in sources.items()],
    )
    truth, exact = select(
        Simulator(stock, model, monitoring, fishing_mortality=simple_fishing()).replicates(1), 0
    )
    data = Observations(
        exact.catch,
        [Index(index.survey, 1991, index.values, sd=0.01) for index in exact.indices],
        [
            AgeComposition(a.source, a.first_year, 0, a.proportions, sample_size=1e5)
            for a in exact.compositions
        ],
        catch_sd=0.01,
    )
    estimator = CatchAtAge(
        guess,
        curve="ricker",
        initial_state="estimated",
        recruitment=RecruitmentVariation(0),
        selectivity={
            "line": [Selectivity("logistic", YEARS[:10]), Selectivity("dome", YEARS[10:])],
            "trawl": Selectivity("by_age"),
            "survey": Selectivity("by_age", flat_from=2),
            "cpue": "line",
        },
    )
    fitted = fit(estimator, data)
    assert fitted.converged
    assert_allclose([*fitted.model.parameters().values()], [100, 5], rtol=2e-3)
    assert_allclose(fitted.history.numbers, truth.numbers, rtol=2e-3)
    for name, values in fitted.model.selectivity.items():
        assert_allclose(values, stock.gear(name).selectivity, atol=2e-3)
    assert residuals(estimator, data, fitted).standardised.abs().max() < 0.1

    # Whatever takes the fitted model uses its selectivity, and not the stock's guess.
    assert_allclose(
        maximum_yield(guess, fitted.model, 0.2).msy, maximum_yield(stock, model, 0.2).msy, rtol=5e-3
    )
    assert_allclose(
        per_recruit(guess, fitted.model, [0.3, 0.2]).spr,
        per_recruit(stock, model, [0.3, 0.2]).spr,
        rtol=5e-3,
    )
    policy = {"fishing_mortality": {"line": 0.3, "trawl": 0.2}}
    assert_allclose(
        project(guess, fitted.model, fitted.history, 5, **policy).catch,
        project(stock, model, truth, 5, **policy).catch,
        rtol=5e-3,
    )


def test_multinomial_samples_have_the_mean_and_variance_of_their_size():
    monitoring = Monitoring(
        [], [AgeSampling("line", YEARS[-2:], range(1, 6), sample_size=[20, 200])]
    )
    truths, data = Simulator(
        simple_stock(), simple_model(), monitoring, fishing_mortality=simple_fishing()
    ).replicates(3000)
    expected = truths.catch_at_age[0, -2:, 0, 0, 1:]
    expected, drawn = (
        expected / expected.sum(axis=1, keepdims=True),
        data.compositions[0].proportions,
    )
    assert_allclose(drawn.mean(axis=0), expected, atol=0.008)
    assert_allclose(drawn.var(axis=0), expected * (1 - expected) / [[20], [200]], rtol=0.12)


@pytest.mark.parametrize(
    ("selectivity", "message"),
    [
        ({"lime": Selectivity("logistic")}, "Did you mean 'line'"),
        ({"line": [Selectivity("logistic"), Selectivity("dome", [2000])]}, "share a year"),
        ({"line": Selectivity("logistic", range(1980, 1995))}, "within 1991-2010"),
        ({"line": Selectivity("logistic", parameters={"a5": Parameter()})}, "Did you mean 'a50'"),
        ({"trawl": Selectivity("by_age", flat_from=4)}, "flat_from"),
        ({"young": "eggs"}, "unknown fleet"),
    ],
)
def test_impossible_selectivity_is_refused(selectivity, message):
    with pytest.raises(InputError, match=message):
        CatchAtAge(simple_stock(), selectivity=selectivity)
