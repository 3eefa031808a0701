import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from operating_models import (
    DiscreteModel,
    InputError,
    InstantaneousModel,
    calibrate,
    equilibrium,
    load_stock,
    maximum_yield,
    per_recruit,
    reference_points,
)
from tests.support import plain
from tests.support.stocks import shared, simple_model, simple_stock

STOCK = simple_stock()


def cohort(discrete, line, trawl):
    """Yield and spawning of one recruit, followed for 200 years."""
    alive, landed, eggs = 1, 0, 0
    for age in np.minimum(np.arange(200), 5):
        m, weight = STOCK.natural_mortality[0, 0, age], STOCK.weight[0, 0, age]
        hooks, nets = (fleet.selectivity[0, 0, age] for fleet in STOCK.fleets)
        eggs += alive * STOCK.fecundity[0, 0, age]
        if discrete:
            taken = hooks * (1 - np.exp(-line))
            landed += alive * np.exp(-m / 2) * taken * weight
            alive *= np.exp(-m) * (1 - taken) * (1 - nets * (1 - np.exp(-trawl)))
        else:
            z = m + line * hooks + trawl * nets
            landed += alive * line * hooks / z * (1 - np.exp(-z)) * weight
            alive *= np.exp(-z)
    return np.array([landed, eggs])


@pytest.mark.parametrize(
    "model", [simple_model(), DiscreteModel(900, 12, density_dependence_age=1)]
)
def test_reference_points_meet_their_definitions(model):
    def at(f):
        return cohort(isinstance(model, DiscreteModel), f, 0.3)

    def slope(f):
        return (at(f + 1e-6)[0] - at(f - 1e-6)[0]) / 2e-6

    unfished = cohort(False, 0, 0)[1]
    table = reference_points(STOCK, model, 0.3, spr=[0.3, 0.9]).table()
    expected = [
        brentq(slope, 0.1, 3),
        brentq(lambda f: slope(f) - slope(0) / 10, 0, 3),
        brentq(lambda f: at(f)[1] / unfished - 0.3, 0, 3),
    ]
    assert_allclose(table.f[["Fmax", "F0.1", "F30%"]], expected, rtol=1e-6)
    found = table[table.reached]
    assert_allclose(
        found[["yield_per_recruit", "ssb_per_recruit"]], [at(f) for f in found.f], rtol=1e-9
    )
    assert table.directed_yield.idxmax() == "Fmsy"
    # Bycatch alone takes SPR below 90%.
    assert table.reached.tolist() == [True] * 4 + [False]
    assert table.loc["F90%"].drop("reached").isna().all()


def test_linked_bycatch_follows_directed_f():
    best = maximum_yield(STOCK, simple_model(), linked=True, fleet_pattern={"trawl": 3, "line": 2})

    def settled(f):
        return plain.run(STOCK, simple_model(), np.tile([f, 1.5 * f], (300, 1)))["catch"][-1, 0]

    assert_allclose([best.bycatch_f, best.msy], [1.5 * best.fmsy, settled(best.fmsy)], rtol=1e-7)
    assert max(settled(0.99 * best.fmsy), settled(1.01 * best.fmsy)) < best.msy
    with pytest.raises(InputError, match="linked needs a fleet_pattern"):
        maximum_yield(STOCK, simple_model(), linked=True)


@pytest.mark.parametrize(("age", "level"), [(0, "low"), (0, "high"), (1, "low"), (1, "high")])
def test_unfished_spawners_per_recruit_match_brooks_and_turner(age, level):
    table = pd.read_csv(shared("published/brooks_turner_2004/benchmarks.csv"))
    rows = table[(table.region == "Gulf") & (table.recruit_age == age) & (table.M_case == level)]
    stock = load_stock("red-snapper-sra").stock
    mortality = stock.natural_mortality.copy()
    mortality[..., :2] = {"low": (0.5, 0.3), "high": (1, 0.6)}[level]
    stock = eqx.tree_at(lambda old: old.natural_mortality, stock, mortality)
    found = per_recruit(stock, DiscreteModel(1, 2), [0, 0, 0], recruit_age=age)
    assert_allclose(found.ssb, (rows.S_per_R_msy / rows.SPR_msy).mean(), rtol=0.02)


def test_calibration_has_a_closed_form_and_a_ceiling():
    survival = np.exp(-0.9)
    crowding = 0.05 * (1 - survival) / 0.9
    model = calibrate(STOCK, simple_model(0.05), age=1, numbers=10)
    assert_allclose(model.unfished_recruits, 10 / (survival - 10 * crowding))
    assert_allclose(equilibrium(STOCK, model, [0, 0]).numbers[0, 1], 10)
    with pytest.raises(InputError, match=f"the most is {survival / crowding:g}"):
        calibrate(STOCK, InstantaneousModel(1, 12, density_dependence={0: 0.05}), age=1, numbers=13)
