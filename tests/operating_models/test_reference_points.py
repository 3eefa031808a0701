"""Invariant 6: equilibrium is a fixed point, and fishing at FMSY settles on MSY."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

from operating_models import Fleet, InputError, InstantaneousModel, equilibrium, maximum_yield
from operating_models.benchmarks.yields import first_crossing, highest_peak
from operating_models.quantities import ratio_to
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
    assert np.isnan([*best.fmsy, *best.bmsy, *best.msy[:3]]).all()
    assert best.msy[3] == 0


def test_with_a_segmented_curve_fmsy_is_the_last_f_that_the_stock_can_bear():
    def spawning_per_recruit(f):
        total = np.array([0.9, 0.5, 0.3, 0.25, 0.25, 0.25]) + f * np.array(
            [0, 0.1, 0.6, 1, 0.9, 0.7]
        )
        numbers = np.exp(total - np.cumsum(total))
        numbers[-1] /= -np.expm1(-total[-1])
        return numbers @ simple_stock().fecundity[0, 0]

    unfished = spawning_per_recruit(0)
    for ratio in np.linspace(1.1, 3, 40):
        best = maximum_yield(simple_stock(), InstantaneousModel(100, ratio, curve="segmented"))
        edge = brentq(lambda f, ratio=ratio: spawning_per_recruit(f) * ratio - unfished, 0, 5)
        assert_allclose([best.fmsy, best.bmsy], [edge, 100 * unfished / ratio], rtol=1e-9)


PEAKS = {
    "a cliff": lambda f, top: jnp.where(f < top, f, 0.0),
    "a cliff above a rising slope": lambda f, top: jnp.where(f < top, f, f / 200),
    "a kink": lambda f, top: jnp.minimum(f, 5 * top - 4 * f),
    "a cliff just above a broad hill": lambda f, top: jnp.where(
        f < top, jnp.maximum(f / top * 1.01, 8 * f / top * jnp.exp(1 - 8 * f / top)), 0.0
    ),
}


@pytest.mark.parametrize("shape", PEAKS.values(), ids=list(PEAKS))
def test_the_highest_peak_is_found_from_its_safe_side(shape):
    tops = np.geomspace(0.05, 4, 50)
    found = jax.jit(jax.vmap(lambda top: highest_peak(lambda f: shape(f, top), 5.0)))(tops)
    assert_allclose(found, tops, rtol=1e-9)
    assert (found < tops).all()


def test_the_first_of_several_crossings_is_found():
    found = jax.jit(lambda: first_crossing(lambda f: (0.1 - f) * (0.5 - f) * (4 - f), 5.0))()
    assert_allclose(found, 0.1)


def test_a_missing_benchmark_spoils_no_other_derivative():
    slopes = jax.jit(jax.grad(lambda x, missing: jnp.stack([x, ratio_to(x, missing)])[0]))
    assert slopes(2.0, np.nan) == 1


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
