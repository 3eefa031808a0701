"""The Laplace engine, on problems that have nothing to do with fish."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from estimators.markov.blocks import BlockFactor, correlated
from estimators.markov.search import Start, minimise
from estimators.markov.terms import MarkovModel, Term
from estimators.optimisers.interface import Box, Status

STEPS, SIZE = 5, 3


def test_a_factor_solves_inverts_and_draws_as_the_dense_matrix_does():
    generator, blocks = np.random.default_rng(1), np.arange(STEPS * SIZE) // SIZE
    dense = generator.normal(size=(len(blocks),) * 2)
    dense = (dense + dense.T + 12 * np.eye(len(blocks))) * (np.abs(blocks - blocks[:, None]) < 2)

    def strips(matrix):
        wide = np.pad(matrix, ((0, 0), (0, SIZE)))
        return np.stack([wide[i : i + SIZE, i : i + 2 * SIZE] for i in range(0, len(dense), SIZE)])

    values, upper = generator.normal(size=(STEPS, SIZE)), strips(np.triu(dense, 1))

    @jax.jit
    def outcomes(diagonal):
        factor = BlockFactor.of(upper, diagonal, STEPS)
        return factor, factor.log_determinant(), factor.solve(values), factor.inverse()

    factor, log_determinant, solution, inverse = outcomes(np.diag(dense).reshape(STEPS, SIZE))
    assert_allclose(log_determinant, np.linalg.slogdet(dense)[1])
    assert_allclose(solution.ravel(), np.linalg.solve(dense, values.ravel()))
    assert_allclose(inverse, strips(np.linalg.inv(dense)), atol=1e-12)
    roots = correlated(factor.strips, np.eye(len(dense)).reshape(-1, STEPS, SIZE))
    roots = roots.reshape(len(dense), -1)
    assert_allclose(roots.T @ roots, np.linalg.inv(dense), atol=1e-12)
    assert np.isnan(outcomes(-np.ones((STEPS, SIZE)))[1])


def normal(log_sd, _, value, mean=0.0):
    return ((value - mean) * jnp.exp(-log_sd)) ** 2 / 2 + log_sd + np.log(2 * np.pi) / 2


class NoisyWalk(MarkovModel):
    """A random walk from zero, seen with error in its first `count` steps."""

    seen: np.ndarray
    count: np.ndarray

    def active(self):
        return self.count

    def terms(self, parameters):
        steps = jnp.arange(len(self.seen))
        counts = steps < self.count
        return {
            "first": Term(normal, (steps[:1],), counts[:1], None, parameters[0]),
            "walk": Term(normal, (steps[1:], steps[:-1]), counts[1:], None, parameters[0]),
            "seen": Term(
                lambda sd, value, state: normal(sd, None, value, state),
                (steps,),
                counts,
                self.seen,
                parameters[1],
            ),
        }


def test_a_normal_model_gets_its_exact_likelihood_however_many_steps_count():
    generator, ones = np.random.default_rng(3), np.ones(2)
    seen = generator.normal(0, 1.0, 60).cumsum() + generator.normal(0, 0.8, 60)
    box = Box(-np.inf * ones, np.inf * ones, ones, 0 * ones, np.inf * ones)
    start = Start(0 * ones, np.zeros((60, 1)), np.eye(2), tolerance=1e-5)
    search = jax.jit(lambda model: minimise(model, box, start))

    def exact(log_sds, count):
        steps, (walk, noise) = np.arange(1, count + 1), np.exp(2 * log_sds)
        covariance = walk * np.minimum.outer(steps, steps) + noise * np.eye(count)
        return -multivariate_normal.logpdf(seen[:count], cov=covariance)

    for count in (60, 41):
        end, best = search(NoisyWalk(seen, np.array(count))), minimize(exact, 0 * ones, (count,))
        assert end.status == Status.CONVERGED
        assert (best.x > -2).all()  # neither sd has collapsed, where the minimum would be flat
        assert_allclose(end.parameters, best.x, atol=1e-4)
        assert_allclose(end.marginal.value, best.fun, atol=1e-7)
    assert search(NoisyWalk(seen * np.nan, np.array(60))).status == Status.NOT_FINITE
