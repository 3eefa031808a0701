"""The objective against the paper's equations written out, and invariant 5."""

import copy
import types

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import BiasRamp, LogNormal, Normal, Parameter
from estimators.catch_at_age.objective import CatchAtAgeObjective
from operating_models import RecruitmentVariation, select
from tests.support import plain
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.stocks import simple_fishing, simple_stock


@eqx.filter_jit
def value_and_gradient(estimator, data, vector):
    return jax.value_and_grad(lambda vector: CatchAtAgeObjective(estimator, data)(vector))(vector)


def some_vector(strength):
    deviations = np.random.default_rng(1).normal(0, 0.2, 20)
    fishing = 1.1 * simple_fishing()
    return np.r_[
        np.log([90, 10]), strength, deviations, np.log(np.r_[fishing[:, 0], fishing[3:, 1]])
    ]


def plain_objective(estimator, data, vector):
    model = types.SimpleNamespace(
        unfished_recruits=np.exp(vector[0]),
        compensation_ratio=np.exp(vector[1]),
        density_dependence={0: vector[2]},
    )
    stock, total, level = estimator.stock, 0.0, None
    if estimator.natural_mortality is not None:  # with the catchability of the eggs
        mortality, level, vector = np.exp(vector[3]), vector[-1], np.delete(vector, [3, -1])
        stock = simple_stock(natural_mortality=stock.natural_mortality * mortality / 0.25)
        total = ((np.log(mortality / 0.3) / 0.2) ** 2 + ((level - np.log(0.8)) / 0.4) ** 2) / 2
    deviations, sd = vector[3:23], float(estimator.recruitment.sd)
    fishing = np.column_stack([np.exp(vector[23:43]), np.r_[0, 0, 0, np.exp(vector[43:])]])
    fished = data.catch > 0
    run = plain.run(stock, model, fishing * fished, np.exp(deviations - sd**2 / 2))
    total += np.sum(np.log(data.catch[fished] / run["catch"][fished]) ** 2) / (2 * 0.02**2)

    def scatter(observed, expected):
        residuals = np.log(observed / expected)
        if not residuals.size:
            return np.zeros(2)
        return np.array([np.sum((residuals - residuals.mean()) ** 2), residuals.size - 1])

    def concentrated(squares, freedom):
        return freedom / 2 * np.log(squares / max(freedom, 1) + 1e-6)

    seen = run["numbers"][:, 0, 0], run["numbers"][:, 0, 1], run["ssb"]
    parts = [
        scatter(index.values[index.observed], expected[index.observed])
        for index, expected in zip(data.indices, seen, strict=True)
    ]
    if level is not None:
        parts[2] = np.array([np.sum((np.log(data.indices[2].values / seen[2]) - level) ** 2), 20])
    total += {
        "pooled": concentrated(*sum(parts)),
        "separate": sum(concentrated(squares + 4 * 0.3**2, n + 4) for squares, n in parts),
        "fixed": sum(parts)[0] / (2 * 0.3**2),
    }[estimator.index_variance]

    expected = run["catch_at_age"][:, 0, 0, 1:], run["catch_at_age"][3:, 1, 0, :3]
    for ages, caught in zip(data.compositions, expected, strict=True):
        rows = zip(ages.proportions[ages.observed], caught[ages.observed], strict=True)
        squares, freedom = sum(
            (scatter(p[p > 0], c[p > 0] / c.sum()) for p, c in rows), np.zeros(2)
        )
        tau = estimator.composition_variance
        total += concentrated(squares, freedom) if tau is None else squares / (2 * tau)

    lags = np.abs(np.subtract.outer(range(20), range(20)))
    covariance = sd**2 * float(estimator.recruitment.autocorrelation) ** lags
    total += deviations @ np.linalg.solve(covariance, deviations) / 2
    if estimator.unfished_recruits.prior:
        total += ((np.exp(vector[0]) - 80) / 15) ** 2 / 2
    return total + ((vector[1] - np.log(12)) / 0.5) ** 2 / 2


def check(estimator, data, strength):
    vector = some_vector(strength)
    if estimator.natural_mortality is not None:
        vector = np.r_[vector[:3], np.log(0.2), vector[3:], np.log(1.3)]
    value, gradient = value_and_gradient(estimator, data, vector)
    assert_allclose(value, plain_objective(estimator, data, vector), rtol=1e-10)
    steps = np.where(np.arange(vector.size) == 2, 1e-8, 1e-6)
    expected = plain.differences(lambda v: plain_objective(estimator, data, v), vector, steps)
    assert_allclose(gradient, expected, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize(
    ("strength", "options"),
    [
        (0.01, {}),
        (0.0, {}),
        (0.01, {"recruitment": RecruitmentVariation(0.5, 0.6)}),
        (0.01, {"index_variance": "separate"}),
        (
            0.01,
            {
                "natural_mortality": Parameter(prior=LogNormal(0.3, 0.2)),
                "catchability": {"eggs": Parameter(prior=LogNormal(0.8, 0.4))},
            },
        ),
        (
            0.01,
            {
                "index_variance": "fixed",
                "composition_variance": 0.1,
                "unfished_recruits": Parameter(prior=Normal(80, 15)),
            },
        ),
    ],
)
def test_value_and_gradient_equal_the_equations_written_out(strength, options):
    check(simple_estimator(**options), select(simple_replicates()[1], 0), strength)


def test_zeros_empty_years_and_years_without_catch_leave_value_and_gradient_finite():
    data = copy.deepcopy(select(simple_replicates()[1], 0))
    line, trawl = data.compositions
    line.proportions[2, [0, 3]] = 0
    line.proportions[4] = 0
    line.proportions[5, 1:] = 0
    line.proportions[7], line.observed[7] = np.nan, False
    data.catch[7] = 0
    trawl.observed[:] = False
    data.indices[0].values[3], data.indices[0].observed[3] = np.nan, False
    data.indices[1].observed[:] = False
    check(simple_estimator(), data, 0.0)


def test_a_ramp_gives_back_part_of_the_bias_correction():
    data, vector = select(simple_replicates()[1], 0), some_vector(0.01)
    ramp = BiasRamp(1992, 1996, 2005, 2007, largest=0.8)
    shares = np.r_[0, 0, 0.2, 0.4, 0.6, np.full(10, 0.8), 0.4, np.zeros(4)]
    shifted = vector + np.r_[0, 0, 0, (1 - shares) * 0.045, np.zeros(37)]
    penalties = [np.sum(each[3:23] ** 2) / 0.18 for each in (vector, shifted)]
    expected = plain_objective(simple_estimator(), data, shifted) + penalties[0] - penalties[1]
    assert_allclose(value_and_gradient(simple_estimator(bias_ramp=ramp), data, vector)[0], expected)


def test_priors_on_unfished_numbers_and_on_yearly_series():
    data, vector = select(simple_replicates()[1], 0), some_vector(0.01)
    estimator = simple_estimator(
        unfished_numbers={1: LogNormal(30, 0.2)},
        fishing_mortality={"trawl": Parameter(prior=LogNormal(0.4, 2))},
        recruitment_deviations=Parameter(prior=Normal(0.1, 3)),
    )
    yearlings = plain.cohort_year(90, 0.9, 0.01)[0]
    scores = np.r_[
        np.log(yearlings / 30) / 0.2, (vector[43:] - np.log(0.4)) / 2, (vector[3:23] - 0.1) / 3
    ]
    expected = plain_objective(simple_estimator(), data, vector) + np.sum(scores**2) / 2
    assert_allclose(value_and_gradient(estimator, data, vector)[0], expected)
