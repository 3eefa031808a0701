"""Invariant 6: equilibrium is a fixed point, and fishing at FMSY settles on MSY."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from operating_models import Fleet, InputError, InstantaneousModel, equilibrium, maximum_yield
from tests.support import plain
from tests.support.stocks import intricate_model, intricate_stock, simple_model, simple_stock

BYCATCH = [0, 0.16, 0.5, 1]


def settled(stock, model, fishing):
    return {name: v[-1] for name, v in plain.run(stock, model, np.tile(fishing, (400, 1))).items()}


@pytest.mark.parametrize(
    ("stock", "model", "fishing"),
    [
        (simple_stock(), simple_model(), [0.3, 0.5]),
        (simple_stock(), simple_model(), [0, 0]),
        (intricate_stock(), intricate_model(), [0.2, 0.1, 0.3]),
    ],
)
def test_equilibrium_is_where_a_long_run_settles_and_a_fixed_point(stock, model, fishing):
    steady = equilibrium(stock, model, fishing)
    for name, expected in settled(stock, model, fishing).items():
        assert_allclose(getattr(steady, name), expected, rtol=1e-9, err_msg=name)

    @jax.jit
    def before_and_after(fishing):
        schedule = stock.schedule()
        dynamics = model.dynamics(schedule.at(0))
        state = dynamics.equilibrium(schedule.at(-1), fishing)
        return state, dynamics.step(state, schedule.at(-1), fishing, 1.0)[0]

    before, after = before_and_after(np.array(fishing, float))
    assert_allclose(after.survivors, before.survivors, rtol=1e-12)
    assert_allclose(after.past_ssb, before.past_ssb, rtol=1e-12)


def test_fishing_at_fmsy_settles_on_msy_and_no_other_f_yields_more():
    stock, model = simple_stock(), simple_model()
    best = maximum_yield(stock, model, BYCATCH).table()
    for case in best.itertuples():
        end = settled(stock, model, [case.fmsy, case.bycatch_f])
        assert_allclose([end["catch"][0], end["ssb"]], [case.msy, case.bmsy], rtol=1e-7)
    search = minimize_scalar(
        lambda f: -settled(stock, model, [f, 0.5])["catch"][0], bounds=(0, 1), method="bounded"
    )
    assert_allclose([search.x, -search.fun], [best.fmsy[2], best.msy[2]], rtol=1e-4)
    assert best.msy.is_monotonic_decreasing


def test_fleets_share_fmsy_in_the_pattern_given():
    stock, model = intricate_stock(), intricate_model()
    best = maximum_yield(stock, model, 0.2, fleet_pattern=[3, 1, 9])
    end = settled(stock, model, [0.75 * best.fmsy, 0.25 * best.fmsy, 0.2])
    landed = sum((end["catch_at_age"][k] * stock.fleets[k].weight[-1]).sum() for k in (0, 1))
    assert_allclose([landed, end["ssb"]], [best.msy, best.bmsy], rtol=1e-7)


def test_collapse_and_limit_are_flagged():
    best = maximum_yield(simple_stock(), simple_model(), [0, 0, 0, 4], max_fishing_mortality=0.1)
    assert best.at_limit.tolist() == [True, True, True, False]
    assert best.collapsed.tolist() == [False, False, False, True]
    assert (best.fmsy[0], best.msy[3], best.bmsy[3]) == (0.1, 0, 0)


def test_reference_points_batch_and_differentiate():
    def points(values):
        model = InstantaneousModel(values[0], values[1], density_dependence={0: values[2]})
        best = maximum_yield(simple_stock(), model, values[3])
        return jax.numpy.stack([best.msy, best.fmsy, best.bmsy])

    def plain_points(values):
        best = maximum_yield(
            simple_stock(),
            jax.tree.unflatten(jax.tree.structure(simple_model()), map(np.asarray, values[:3])),
            [values[3]] * 4,
        )
        return np.array([best.msy[0], best.fmsy[0], best.bmsy[0]])

    cases = np.array([[100, 12, 0.01, 0.16], [80, 20, 0, 0.5]])
    for point, found in zip(cases, jax.jit(jax.vmap(jax.jacrev(points)))(cases), strict=True):
        expected = plain.differences(plain_points, point, [1e-3, 1e-3, 1e-6, 1e-5])
        assert_allclose(found, expected.T, rtol=1e-5, atol=1e-9)


def test_msy_needs_the_fleets_that_it_speaks_of():
    with pytest.raises(InputError, match="needs a directed fleet"):
        maximum_yield(simple_stock(fleets=[Fleet("only", 1, bycatch=True)]), simple_model())
    with pytest.raises(InputError, match="no bycatch fleet"):
        maximum_yield(simple_stock(fleets=[Fleet("only", 1)]), simple_model(), 0.5)
