"""The VPA against forward simulation, and against ADAPT and VPA-2BOX."""

from functools import partial

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from estimators import (
    Parameter,
    Status,
    VirtualPopulation,
    bootstrap,
    fit,
    fit_many,
    residuals,
    retrospective,
    vpa_benchmarks,
)
from estimators.vpa.backward import OldestAges, reconstruct
from estimators.vpa.objective import VpaObjective
from operating_models import (
    AgeSampling,
    Fleet,
    IndexSampling,
    InputError,
    InstantaneousModel,
    Monitoring,
    Observations,
    Simulator,
    Survey,
    reference_points,
    select,
    simulate,
)
from operating_models.engine.batching import stacked
from tests.support.assessments import ADAPT, adapt_case, two_box_tables
from tests.support.stocks import YEARS, simple_fishing, simple_stock

LINKED = OldestAges("linked", (), False)
MODEL = InstantaneousModel(100, 12)
FISHING = np.where(np.array(YEARS)[:, None] < 2008, simple_fishing(), [0.3, 0.4])
STOCK = simple_stock(
    spawning_time=0.4,
    fleets=[
        Fleet(
            "line",
            [0, 0.1, 0.6, 1, 0.9, 0.72],
            retention=[1, 0.3, 0.9, 1, 1, 1],
            discard_mortality=0.5,
        ),
        simple_stock().fleets[1],
    ],
    surveys=[
        Survey("young", [1, 0, 0, 0, 0, 0], timing=0.5),
        Survey("yearlings", [0, 1, 0, 0, 0, 0]),
        Survey("eggs", unit="ssb"),
    ],
)
ESTIMATOR = VirtualPopulation(STOCK, f_ratio=0.8)


def data_sets(sd):
    monitoring = Monitoring(
        [IndexSampling(name, YEARS, sd) for name in STOCK.survey_names],
        [AgeSampling("line", YEARS, range(1, 6), 0), AgeSampling("trawl", YEARS[3:], range(3), 0)],
    )
    # The trawl starts late, so the youngest fish have no catch in the first years.
    return Simulator(STOCK, MODEL, monitoring, fishing_mortality=FISHING).replicates(2)


@pytest.mark.slow
def test_exact_data_give_back_the_population_its_curve_and_its_benchmarks():
    truth, data = select(data_sets(0), 0)
    fitted = fit(ESTIMATOR, data)
    assert fitted.converged
    for name in ("numbers", "f_at_age", "ssb", "catch"):
        assert_allclose(getattr(fitted.history, name), getattr(truth, name), rtol=1e-4, atol=1e-9)
    assert_allclose([*fitted.model.parameters().values()], [100, 12], rtol=1e-3)
    again = simulate(
        STOCK,
        fitted.model,
        fishing_mortality=fitted.history.fishing_mortality,
        recruitment_multipliers=np.exp(fitted.recruitment_deviations),
    )
    assert_allclose(again.numbers, fitted.history.numbers, rtol=1e-7)

    found = vpa_benchmarks(STOCK, fitted.model, fitted.history).table()
    true = reference_points(STOCK, MODEL, linked=True, fleet_pattern=FISHING[-1]).table()
    assert_allclose(found.astype(float), true.astype(float), rtol=2e-3)

    unshrunk = partial(VirtualPopulation, STOCK, f_ratio=0.8, last_recruits="replaced")
    fixed = fit(unshrunk(unfished_recruits=Parameter(fixed=300)), data)
    assert fixed.model.unfished_recruits == pytest.approx(300)
    assert fixed.model.compensation_ratio < 12
    assert_allclose(fixed.history.ssb, fit(unshrunk(), data).history.ssb)


def test_the_gradient_is_that_of_the_exact_solution():
    objective = VpaObjective(ESTIMATOR, select(data_sets(0.2)[1], 0))
    function, at = (
        jax.jit(jax.value_and_grad(lambda x: objective(x))),
        np.log([0.3, 0.2, 0.4, 0.5, 0.1]),
    )
    steps = [function(at + step)[0] - function(at - step)[0] for step in 1e-5 * np.eye(5)]
    assert_allclose(function(at)[1], np.array(steps) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_redraws_each_index_from_its_own_residuals_and_spreads_recent_years_most():
    data = select(data_sets(0.2)[1], 0)
    fitted = fit(ESTIMATOR, data)
    fits = bootstrap(ESTIMATOR, data, fitted, 64)
    assert fits.converged.all()
    spread = np.log(fits.history.ssb).std(axis=0)
    assert spread[-1] > 0.05 > 3 * spread[5]
    assert np.median(fits.history.ssb[:, -1]) == pytest.approx(fitted.history.ssb[-1], rel=0.1)
    assert len(residuals(ESTIMATOR, data, fitted)) == 60

    exact = select(data_sets(0)[1], 0)
    assert (
        bootstrap(ESTIMATOR, exact, fit(ESTIMATOR, exact), 8).history.ssb.std(axis=0).max() < 1e-3
    )


def test_a_peel_of_exact_data_has_no_pattern():
    data = select(data_sets(0)[1], 0)
    rho = retrospective(ESTIMATOR, data, fit(ESTIMATOR, data), peels=1).mohns_rho()
    assert (rho.n_compared == 1).all()
    assert rho.rho.abs().max() < 1e-3


def test_missing_ages_are_refused_in_one_fit_and_spoil_only_their_own_in_a_batch():
    data = select(data_sets(0.2)[1], 0)
    gap = eqx.tree_at(lambda old: old.compositions[0].observed, data, np.arange(20) != 4)
    with pytest.raises(InputError, match="'line' has no ages in 1995"):
        fit(ESTIMATOR, gap)
    assert fit_many(ESTIMATOR, stacked([gap, data])).status.tolist() == [Status.NOT_FINITE, 0]
    with pytest.raises(InputError, match="'trawl' has none"):
        fit(ESTIMATOR, Observations(data.catch, data.indices, data.compositions[:1]))


@np.vectorize
def precise(numbers, catch, m):
    """The F that takes a catch."""
    return brentq(lambda f: -numbers * f / (f + m) * np.expm1(-f - m) - catch, 0, 9, xtol=1e-14)


@pytest.mark.parametrize("name", ADAPT)
def test_terminal_values_give_the_numbers_and_f_of_adapt(name):
    stock, _, settings, run = adapt_case(name)
    numbers, catch, mortality = (
        np.array(run[key], float) for key in ("stocknumbers", "catchnumbers", "natmort")
    )
    terminal = [
        brentq(lambda f, n=n, c=c, m=m: n * f / (f + m) * np.expm1(f + m) - c, 1e-12, 9, xtol=1e-14)
        for n, c, m in zip(numbers[-1, 1:-1], catch[-1, :-2], mortality[-1, :-2], strict=True)
    ]
    terminal.append(precise(numbers[-2, -2], catch[-1, -2], mortality[-1, -2]))
    oldest = VirtualPopulation(stock, **settings).oldest
    found, fishing = jax.jit(reconstruct)(
        np.maximum(catch, 1e-9), mortality, np.array(terminal), np.ones(len(catch)), oldest
    )
    print(
        name, np.abs(found / numbers[:-1] - 1).max(), np.abs(fishing - np.array(run["fcalc"])).max()
    )
    assert_allclose(found, numbers[:-1], rtol=1e-3)
    # ADAPT prints F to five decimals, and raises any below 0.0001 to that.
    assert_allclose(np.maximum(fishing, 1e-4), run["fcalc"], rtol=1e-3, atol=5e-6)


@pytest.mark.parametrize(
    ("report", "mortality"),
    [
        (
            "vpa2box_bluefin_east_2010/MINUS0.R.txt",
            [0.49, 0.24, 0.24, 0.24, 0.24, 0.2, 0.175, 0.15, 0.125, 0.1],
        ),
        ("vpa2box_yellowfin_2008_cont/YFT2008.REP", [0.8, 0.8, 0.6, 0.6, 0.6, 0.6]),
    ],
)
def test_terminal_values_give_the_numbers_and_f_of_vpa_2box(report, mortality):
    printed, numbers, catch = two_box_tables(report)
    numbers, catch = np.array(numbers[: len(catch)]), np.array(catch)
    mortality = np.broadcast_to(mortality, catch.shape)

    # F is printed to three decimals, so the published numbers and catches give it instead.
    published = precise(numbers, catch, mortality)
    ratio = published[:, -1] / published[:, -2]
    found, fishing = jax.jit(reconstruct)(
        np.maximum(catch, 1e-9), mortality, published[-1, :-1], ratio, LINKED
    )
    print(report, np.abs(found / numbers - 1).max(), np.abs(fishing / published - 1).max())
    assert_allclose(found, numbers, rtol=1e-3)
    assert_allclose(fishing, published, rtol=1e-3)
    assert_allclose(fishing, printed, atol=5.5e-4)
