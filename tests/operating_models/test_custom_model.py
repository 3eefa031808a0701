"""A user's own recruitment curve and natural mortality."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxmse
from jaxmse import CustomModel, InputError
from tests.support.stocks import simple_fishing, simple_stock

STOCK = simple_stock()


def beverton_holt(ssb, compensation_ratio):
    return compensation_ratio * ssb / (1 + (compensation_ratio - 1) * ssb)


def depensatory(ssb):
    return 1.04 * ssb**2 / (0.04 + ssb**2)


def cannibalism(mortality, numbers, unfished_numbers, weight, strength):
    adults = (numbers * weight)[:, 2:].sum() / (unfished_numbers * weight)[:, 2:].sum()
    return mortality.at[:, 0].add(strength * adults)


def plain(fishing):
    """Spawning output and directed yield of the two functions above, in a loop over years."""
    year = STOCK.schedule().at(0)
    base, weight, eggs = (
        np.array(own[0]) for own in (year.natural_mortality, year.weight, year.fecundity)
    )
    first = base + 0.5 * (np.arange(6) == 0)
    unfished = 100 * np.exp(first - first.cumsum())
    unfished[-1] /= 1 - np.exp(-first[-1])
    numbers, rows = unfished.copy(), []
    for f in fishing:
        numbers[0] = 100 * depensatory(numbers[1:] @ eggs[1:] / (unfished @ eggs))
        total = base + f @ np.array(year.killed[:, 0])
        total[0] += 0.5 * (numbers[2:] @ weight[2:]) / (unfished[2:] @ weight[2:])
        mean = numbers * (1 - np.exp(-total)) / total
        rows.append((numbers @ eggs, f @ np.array(year.landed_weight[:, 0]) @ mean))
        alive = numbers * np.exp(-total)
        numbers = np.array([0, *alive[:-2], alive[-2:].sum()])
    return np.array(rows).T


MODEL = CustomModel(
    100, curve=depensatory, natural_mortality=cannibalism, mortality_parameters={"strength": 0.5}
)


def test_a_copy_of_a_built_in_curve_gives_its_reference_points():
    models = CustomModel(100, 12, curve=beverton_holt), jaxmse.InstantaneousModel(100, 12)
    own, usual = (jaxmse.maximum_yield(STOCK, model, 0.3).table() for model in models)
    assert_allclose(own.astype(float), usual.astype(float), rtol=1e-8)


@pytest.mark.slow
def test_the_history_and_msy_are_those_of_a_plain_loop():
    history = jaxmse.simulate(STOCK, MODEL, fishing_mortality=simple_fishing())
    assert_allclose([history.ssb, history.directed_yield], plain(simple_fishing()), rtol=1e-9)

    def settled(f):
        return plain(np.tile([f, 0.0], (600, 1)))[:, -1]

    best = minimize_scalar(lambda f: -settled(f)[1], bounds=(0, 0.8), options={"xatol": 1e-7})
    found = jaxmse.maximum_yield(STOCK, MODEL)
    assert_allclose([found.fmsy, found.bmsy, found.msy], [best.x, *settled(best.x)], rtol=1e-4)


def test_spr_is_declined_by_name():
    with pytest.raises(InputError, match=r"natural_mortality of your own.*no SPR"):
        jaxmse.reference_points(STOCK, MODEL)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"curve": lambda ssb: 2 * ssb}, "curve: gives 2 at 1"),
        ({"curve": lambda ssb: math.sqrt(ssb)}, "curve cannot be compiled"),
        ({"curve": jnp.sqrt, "steepness": 0.7}, "steepness"),
        ({"steepness": 0.7, "natural_mortality": lambda mortality: -mortality}, "above zero"),
        ({"steepness": 0.7, "natural_mortality": lambda number: 1}, "needs a value for number"),
    ],
)
def test_a_bad_function_is_refused_by_name(options, text):
    with pytest.raises(InputError, match=text):
        CustomModel(100, **options).check(STOCK)
