"""A smooth estimator that is written outside the source: an age-structured production model.

It takes the catches as exact and recruitment as on its curve. It fits R0, the compensation ratio,
and the catchability and the sd of the first index, to that index and to any `MeanWeights`. No
parameter has a name that a built-in estimator uses.
"""

import jax.numpy as jnp

from estimators import Box, EstimatedPopulation, LogNormal, Role, SmoothEstimator, SmoothObjective
from operating_models import InstantaneousModel, Observations, Stock, simulate
from operating_models.observation.index import expected_index
from tests.support.outside_data import MeanWeights

COMPENSATION_PRIOR = LogNormal(12.0, 0.5)


class CurveObjective(SmoothObjective):
    stock: Stock
    observations: Observations

    def population(self, vector):
        size, kappa, level, scatter = jnp.exp(vector)
        model = InstantaneousModel(size, kappa)
        history = simulate(self.stock, model, catch=self.observations.catch)
        return EstimatedPopulation(model, history, {"level": level, "scatter": scatter})

    def components(self, vector):
        model, history, stated, _ = self.population(vector)
        index, sd = self.observations.indices[0], stated["scatter"]
        seen = stated["level"] * expected_index(self.stock, history, index.survey, index.years)
        residuals = jnp.log(jnp.where(index.observed, index.values, 1.0) / seen)
        each = (residuals / sd) ** 2 / 2 + jnp.log(sd)
        components = {
            f"index {index.survey}": jnp.where(index.observed, each, 0.0).sum(),
            "priors": COMPENSATION_PRIOR.penalty(model.compensation_ratio),
        }
        if (weights := self.observations.of_kind(MeanWeights)) is not None:
            components["mean weights"] = weights.penalty(self.stock, history)
        return components

    def box(self, vector):
        return Box.around(vector, lower=jnp.log(jnp.array([0.0, 1.01, 0.0, 0.01])))


class CurveEstimator(SmoothEstimator):
    stock: Stock

    reads = (MeanWeights,)

    def parameters(self, observations):
        return {
            "size": Role.UNFISHED_RECRUITS,
            "kappa": Role.COMPENSATION,
            "level": Role.POSITIVE,
            "scatter": Role.STANDARD_DEVIATION,
        }

    def start(self, observations):
        return jnp.log(jnp.array([3 * observations.catch.max(), 12.0, 1.0, 0.3]))

    def objective(self, observations):
        return CurveObjective(self.stock, observations)
