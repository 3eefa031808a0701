import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from operating_models import DiscreteModel, InstantaneousModel, simulate
from operating_models.engine.roots import crossing
from tests.support.stocks import simple_fishing, simple_stock

ROOTS = np.array([1e-9, 0.013, 0.5, 1.0, 2.4, 3.999999])
SHAPES = {
    "straight": lambda gap: gap,
    "steep": lambda gap: jnp.expm1(20 * gap),
    "flat at the root": lambda gap: gap**9,
    "a step": lambda gap: jnp.sign(gap),
    "zero beyond it": lambda gap: jnp.maximum(gap, 0.0),
    "unknown beyond it": lambda gap: jnp.sqrt(gap),
    "a tiny ledge": lambda gap: jnp.where(gap > 0, 1e-200, -1.0),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=list(SHAPES))
def test_a_crossing_is_found_whatever_its_shape(shape):
    found = jax.jit(jax.vmap(lambda root: crossing(lambda x: shape(root - x), 0.0, 4.0)))
    np.testing.assert_allclose(found(ROOTS), ROOTS, rtol=0, atol=1e-13)
    assert found(np.array([-1.0, -1e-6, 0.0, 4.000001, 5.0, 9.0])).tolist() == [0] * 3 + [4] * 3


def test_its_derivative_is_the_implicit_one_and_zero_at_an_end():
    slope = jax.jit(jax.grad(lambda area: crossing(lambda x: area - x**2, 0.0, 4.0)))
    assert [slope(9.0), slope(25.0)] == pytest.approx([1 / 6, 0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [InstantaneousModel, DiscreteModel])
def test_second_derivatives_through_a_history_of_catches_are_those_of_differences(kind):
    stock = simple_stock()
    catch = simulate(stock, kind(100, 8), fishing_mortality=simple_fishing()).catch

    def last_ssb(logs):
        return simulate(stock, kind(*jnp.exp(logs)), catch=catch).ssb[-1]

    slopes, at, steps = jax.jit(jax.grad(last_ssb)), np.log([110.0, 9.0]), 1e-5 * np.eye(2)
    expected = [(slopes(at + step) - slopes(at - step)) / 2e-5 for step in steps]
    assert_allclose(jax.jit(jax.hessian(last_ssb))(at), expected, rtol=1e-5)
