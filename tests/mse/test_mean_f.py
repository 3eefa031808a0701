"""Mean F has one definition, in which groups weigh as their numbers on 1 January."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from mse import (
    ClosedLoop,
    LongRun,
    PerfectInformation,
    Procedure,
    Rule,
    Shortcut,
    YearlyError,
    run_procedures,
)
from operating_models import (
    Conditioned,
    ConditionedModel,
    Fleet,
    InstantaneousModel,
    Monitoring,
    Simulator,
    Stock,
    StockData,
    simulate,
)
from operating_models.quantities import mean_f
from tests.support import plain

SELECTIVITY = np.array([[0.1, 0.2, 0.3, 0.3], [0.5, 1, 1, 1]])
MODEL, FISHING = InstantaneousModel(100, curve="constant"), np.full((12, 1), 0.8)


def two_areas(years=range(2001, 2013)):
    """The smaller area is fished the harder, and fish spawn in the middle of the year."""
    return Stock(
        years=years,
        ages=range(1, 5),
        groups=["west", "east"],
        recruitment_share=[0.8, 0.2],
        spawning_time=0.5,
        natural_mortality=0.3,
        weight=[0.2, 0.8, 1.5, 2],
        maturity=[0, 0.5, 1, 1],
        fleets=[Fleet("net", SELECTIVITY[None])],
    )


def by_hand(numbers, f):
    return np.mean([np.average(f * SELECTIVITY[:, age], weights=numbers[:, age]) for age in (1, 2)])


def test_fleets_add_and_an_age_without_fish_has_the_plain_mean():
    f_at_age = np.array([[[0.1, 0.2], [0.3, 0.6]], [[0.1, 0], [0.1, 0]]])
    assert_allclose(mean_f(f_at_age, np.array([[3.0, 0], [1, 0]]), (0, 2)), (0.25 + 0.4) / 2)


@pytest.mark.slow
def test_a_loop_fishes_at_that_mean_and_compares_ssb_at_one_f():
    simulator = Simulator(two_areas(), MODEL, Monitoring(), fishing_mortality=FISHING)
    loop, rule = ClosedLoop(simulator, 4, mean_f_ages=[2, 3]), Rule("ices", ftarget=0.1, btrigger=0)
    sources = {"perfect": PerfectInformation(), "high": Shortcut(YearlyError(mean=1.1))}
    runs = run_procedures(loop, {name: Procedure(rule, each) for name, each in sources.items()}, 1)
    run, fishing = runs["perfect"], np.vstack([FISHING, runs["perfect"].f.T])
    numbers = plain.run(two_areas(range(2001, 2017)), MODEL, fishing)["numbers"][12:]
    assert_allclose([*map(by_hand, numbers, run.f[0])], 0.1)
    assert_allclose(run.mean_f, 0.1)
    # The rule is told of the SSB at the recent F, which is far above the F that it then sets.
    assert runs["high"].perceived_ssb[0, 0] < 1.02 * runs["high"].ssb[0, 0]
    assert_allclose(run.estimated_ssb, run.ssb)
    assert_allclose(runs["high"].estimated_ssb, 1.1 * runs["high"].ssb)


@pytest.mark.slow
def test_a_long_run_fishes_at_that_mean():
    stock, multipliers = two_areas(), np.exp(np.resize([0.1, -0.1], 12))
    catch = simulate(stock, MODEL, fishing_mortality=FISHING).catch
    known = Conditioned(MODEL, FISHING, multipliers, recruitment_sd=0.1)
    table = pd.DataFrame(np.asarray(catch), stock.years, ["net"])
    data = StockData(stock, table, (), "", (), conditioned=known)
    run = LongRun(ConditionedModel.of(data), [2, 3], curves=["constant"], replicates=2, kept=1)
    run.fits = run.fits.assign(sd=0.0, plateau=100.0)
    found = run.scan(1, np.linspace(0, 0.5, 6), errors=False).iloc[3]

    def settled(f):
        years = plain.run(two_areas(range(2001, 2101)), MODEL, np.full((100, 1), f))
        return by_hand(years["numbers"][-1], f), years["ssb"][-1]

    assert_allclose(found.ssb_p50, settled(brentq(lambda f: settled(f)[0] - 0.3, 0, 3))[1])
