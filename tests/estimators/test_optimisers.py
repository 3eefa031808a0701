"""Invariant 3 on problems whose answers are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from estimators import JaxoptLBFGSB, PreconditionedLBFGS, Status
from estimators.optimisers.interface import Box

SIZE = 6
FREE = np.full(SIZE, np.inf)


@eqx.filter_jit
def minimise(optimiser, function, arguments, lower=-FREE, upper=FREE, trusted=False):
    box = Box(
        jnp.asarray(lower),
        jnp.asarray(upper),
        jnp.ones(SIZE),
        jnp.zeros(SIZE),
        jnp.full(SIZE, 50.0),
    )
    objective = jax.value_and_grad(lambda x: function(x, *arguments))
    return optimiser.minimise(objective, jnp.zeros(SIZE), box, jnp.eye(SIZE), trusted)


def squares(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2) / 2


def awkward(x, case):
    return jax.lax.switch(
        case,
        [
            lambda: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
            lambda: jnp.sum(100 * x - jnp.log(x + 0.5)),  # NaN just beyond its minimum
            lambda: jnp.sum(-x),
            lambda: jnp.sum(x) * jnp.nan,
            lambda: jnp.sum(jnp.abs(x - np.pi) + 0.3 * x),
        ],
    )


@pytest.mark.parametrize("optimiser", [PreconditionedLBFGS(1e-7), JaxoptLBFGSB(1e-5)])
@given(seed=st.integers(0, 10_000), trusted=st.booleans())
def test_bounded_least_squares_matches_scipy(optimiser, seed, trusted):
    generator = np.random.default_rng(seed)
    matrix, target = generator.normal(size=(9, SIZE)), generator.normal(0, 3, 9)
    lower = np.where(generator.random(SIZE) < 0.6, generator.uniform(-1, 0.2, SIZE), -np.inf)
    upper = np.where(generator.random(SIZE) < 0.6, generator.uniform(0.3, 1, SIZE), np.inf)
    found = minimise(optimiser, squares, (matrix, target), lower, upper, np.asarray(trusted))
    expected = lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-14)
    assert found.status == Status.CONVERGED.value
    assert_allclose(found.position, expected.x, atol=1e-4)
    assert list((found.position == lower) | (found.position == upper)) == list(
        expected.active_mask != 0
    )


@pytest.mark.parametrize(
    ("case", "status", "position"),
    [
        (0, Status.CONVERGED, 1),
        (1, Status.CONVERGED, -0.49),
        (2, Status.DIVERGED, None),
        (3, Status.NOT_FINITE, None),
    ],
)
def test_the_status_says_what_happened(case, status, position):
    found = minimise(PreconditionedLBFGS(), awkward, (np.asarray(case),))
    assert Status(int(found.status)) == status
    if position is not None:
        assert_allclose(found.position, position, atol=1e-3)


def test_a_kink_or_an_early_stop_is_not_convergence():
    kink = minimise(PreconditionedLBFGS(), awkward, (np.asarray(4),))
    assert Status(int(kink.status)) in (Status.STALLED, Status.ITERATION_LIMIT)
    early = minimise(PreconditionedLBFGS(max_evaluations=5), awkward, (np.asarray(0),))
    assert (Status(int(early.status)), early.evaluations) == (Status.ITERATION_LIMIT, 5)


def precise(x, matrix, target, weight):
    """A deviance: terms of the size of `weight`, which cancel at the minimum."""
    ratio = matrix @ x - target
    return jnp.sum(weight * jnp.exp(ratio) - weight * (1 + ratio))


@pytest.mark.parametrize(
    ("optimiser", "weights"),
    [(PreconditionedLBFGS(), [1, 1e5, 1e7, 1e14]), (JaxoptLBFGSB(), [1, 1e5])],
)
def test_the_status_does_not_depend_on_how_precise_the_data_are(optimiser, weights):
    for seed in range(10):
        generator = np.random.default_rng(seed)
        matrix, true = generator.normal(size=(9, SIZE)), generator.normal(0, 0.5, SIZE)
        for weight in weights:
            found = minimise(optimiser, precise, (matrix, matrix @ true, np.asarray(weight, float)))
            assert Status(int(found.status)) == Status.CONVERGED, (seed, weight)
            assert_allclose(found.position, true, atol=5e-3 / np.sqrt(weight) + 1e-9)
