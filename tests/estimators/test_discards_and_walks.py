"""Discards, missing catches and ASAP's penalties, beside plain calculations of each term."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from estimators import CatchAtAge, LogNormal, fit, residuals, retrospective, self_test
from estimators.catch_at_age.random_walks import CatchabilityWalk
from estimators.likelihoods import by_name
from operating_models import (
    AgeComposition,
    Fleet,
    Index,
    InputError,
    Observations,
    RecruitmentVariation,
    Stock,
    Survey,
)
from operating_models.assessed.table_records import records_of

YEARS, AGES, M = range(2001, 2017), range(1, 5), 0.3
SELECTIVITY, WEIGHT = np.array([0.4, 0.9, 1, 1]), np.array([0.2, 0.6, 1.2, 2])
RETENTION = np.array([0.3, 0.8, 1, 1]) * (np.array(YEARS) != 2006)[:, None]  # none is landed then
STOCK = Stock(
    years=YEARS,
    ages=AGES,
    natural_mortality=M,
    weight=WEIGHT,
    maturity=[0, 0.5, 1, 1],
    fleets=[
        Fleet(
            "net",
            SELECTIVITY,
            retention=RETENTION,
            discard_mortality=0.5,
            discard_weight=WEIGHT / 2,
        )
    ],
    surveys=[Survey("spring")],
)
_random = np.random.default_rng(2)
F, DEVIATIONS = _random.uniform(0.2, 0.6, 16), _random.normal(0, 0.3, 16)
DEVIATIONS -= DEVIATIONS.mean()
NOISE = _random.lognormal(0, 0.2, 16)


def population(fishing, recruits):
    """Numbers, landed and dead discards, each `[year, age]`, from an unfished start."""
    numbers, rows = 1000 * np.exp(-M * np.arange(4)) / [1, 1, 1, -np.expm1(-M)], []
    for year in range(16):
        numbers[0], met = recruits[year], fishing[year] * SELECTIVITY
        landed, dead = met * RETENTION[year], met * (1 - RETENTION[year]) * 0.5
        alive = numbers * np.exp(-M - landed - dead)
        mean = (numbers - alive) / (M + landed + dead)
        rows.append((numbers, landed * mean, dead * mean))
        numbers = np.array([0, *alive[:2], alive[2:].sum()])
    return np.transpose(rows, (1, 0, 2))


NUMBERS, LANDED, DISCARDED = population(F, 1000 * np.exp(DEVIATIONS))
MISSING = np.zeros((16, 4), bool)
MISSING[9], MISSING[2:5, 0] = True, True
CELLS = pd.MultiIndex.from_product([YEARS, AGES], names=["year", "age"]).to_frame(index=False)


def data_of(noise=1.0):
    totals = {"year": YEARS, "amount": DISCARDED @ (WEIGHT / 2) * noise, "sd": 0.1}
    at_age = {"proportion": DISCARDED.ravel(), "weight": np.tile(WEIGHT / 2, 16)}
    tables = {
        "discards": pd.DataFrame(totals).assign(source="net", sample_size=40),
        "discards_at_age": CELLS.assign(source="net", **at_age),
        "missing_catch": CELLS[MISSING.ravel()],
    }
    return Observations(
        ((LANDED * ~MISSING) @ WEIGHT)[:, None],
        [Index("spring", 2001, NUMBERS.sum(axis=1) / 100, sd=0.05)],
        [
            AgeComposition("net", 2001, 1, LANDED * ~MISSING, sample_size=500),
            AgeComposition("spring", 2001, 1, NUMBERS, sample_size=5000),
        ],
        records=records_of(STOCK, tables),
    )


DATA, NOISY = data_of(), data_of(NOISE)


def estimator_of(stock=STOCK, **options):
    variation = RecruitmentVariation(0.5, bias_correction=False)
    return CatchAtAge(stock, curve="constant", recruitment=variation, **options)


def test_each_term_equals_a_plain_calculation():
    estimator = estimator_of(
        recruitment_sds={2003: 0.1},
        deviations_sum_to_zero=True,
        first_f={"net": LogNormal(0.2, 0.3)},
        f_change_sd={"net": 0.4},
        catchability_walk={"spring": 0.1},
    )
    fishing, deviations = F * NOISE[::-1], DEVIATIONS[::-1] + 0.001
    vector = np.r_[np.log([1000, 1e12]), deviations, np.log(fishing)]
    assert len(vector) == len(estimator.parameters(DATA))

    @jax.jit
    def terms_at(vector):
        estimates = (objective := estimator.objective(NOISY)).layout.unpack(vector)
        return by_name(objective.terms(estimates, objective.history(estimates)))

    numbers, landed, discarded = population(fishing, 1000 * np.exp(deviations))
    landed, known = landed * ~MISSING, DATA.catch[:, 0] > 0

    def multinomial(size, observed, expected):
        shares = [each / each.sum(axis=1, keepdims=True) for each in (observed, expected)]
        used = shares[0] > 0
        return size * np.sum(shares[0][used] * np.log(shares[0][used] / shares[1][used]))

    # The walk, as least squares with the first log q and every step as parameters.
    logs, steps = np.log(DATA.indices[0].values / numbers.sum(axis=1)), np.eye(16)[1:]
    design = np.r_[np.tri(16) / 0.05, steps / 0.1]
    best, squares = np.linalg.lstsq(design, np.r_[logs / 0.05, np.zeros(15)])[:2]
    sds = np.where(np.array(YEARS) == 2003, 0.1, 0.5)
    amounts = DISCARDED @ WEIGHT * NOISE / (discarded @ WEIGHT)
    expected = {
        "catch": np.sum((np.log(DATA.catch[known, 0] / (landed @ WEIGHT)[known]) / 0.02) ** 2) / 2,
        "ages net": multinomial(500, (LANDED * ~MISSING)[known], landed[known]),
        "discards net": np.sum((np.log(amounts) / 0.1) ** 2) / 2,
        "discard ages net": multinomial(40, DISCARDED, discarded),
        "index spring": squares[0] / 2,
        "changes in F": np.sum((np.diff(np.log(fishing)) / 0.4) ** 2) / 2,
        "recruitment": np.sum((deviations / sds) ** 2) / 2 + (0.001 / 0.002) ** 2 / 2,
        "priors": (np.log(fishing[0] / 0.2) / 0.3) ** 2 / 2,
    }
    found = terms_at(vector)
    assert_allclose([found[name] for name in expected], list(expected.values()), 1e-6)
    walk = CatchabilityWalk.of(0.1, np.full(16, 400.0))
    assert_allclose(walk.log_catchability(logs, None), best.cumsum())


@functools.cache
def fitted():
    return (estimator := estimator_of()), fit(estimator, DATA)


def test_f_is_found_in_years_with_only_discards_or_without_catch_data():
    estimator, found = fitted()
    assert DATA.catch[[5, 9], 0].tolist() == [0, 0]
    assert_allclose(found.history.fishing_mortality[:, 0], F, 0.03)
    table = residuals(estimator, DATA, found)
    assert {"discards net", "discard ages net"} <= set(table.series)
    assert table.standardised.abs().max() < 0.5


@pytest.mark.optimised
def test_a_peel_equals_a_fit_to_fewer_years_and_a_self_test_is_unbiased():
    options = {"deviations_sum_to_zero": True, "catchability_walk": {"spring": 0.1}}
    estimator = estimator_of(**options)
    peel = retrospective(estimator, NOISY, fit(estimator, NOISY), 2).series.query("peel == 2")
    short = fit(estimator_of(STOCK.between(YEARS[:-2]), **options), NOISY.cut_after(STOCK, 2014))
    assert_allclose(peel.ssb, short.history.ssb, 1e-4)
    summary = self_test(fitted()[0], DATA, fitted()[1], 40).summary()
    assert_allclose(summary["median"], summary["true"], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"recruitment_sds": {2003: 0.05, 2010: 0.9}},
        {"f_change_sd": {"net": 0.2}, "deviations_sum_to_zero": True},
    ],
    ids=["yearly sds", "penalties that link years"],
)
def test_a_laplace_fit_has_the_determinant_of_the_dense_hessian(options):
    estimator = CatchAtAge(STOCK, curve="constant", method="laplace", **options)
    data = Observations(LANDED @ WEIGHT[:, None], DATA.indices, DATA.compositions[1:])
    found = fit(estimator, data)
    objective, inner = estimator.objective(data), np.r_[2:23, 24:34]  # 2006 has no F
    hessian = np.asarray(jax.hessian(objective)(found.vector))[np.ix_(inner, inner)]
    added = found.objective - objective(found.vector)
    assert_allclose(added, np.linalg.slogdet(hessian)[1] / 2, 1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"recruitment_sds": {1990: 0.2}}, "1990 is not within 2001-2016"),
        ({"f_change_sd": {"nets": 0.2}}, "Did you mean 'net'"),
        ({"catchability_walk": {"spring": 0.2}, "method": "laplace"}, "takes no catchability_walk"),
        ({"catchability_walk": {"spring": 0}}, "catchability_walk of 'spring'"),
    ],
)
def test_a_setting_that_cannot_be_used_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        estimator_of(**options)
