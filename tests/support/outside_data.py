"""A kind of data that is written outside the source: the mean weight of a fish in the catch."""

import jax
import jax.numpy as jnp

from operating_models import Calendar, Records, RecordSampling
from operating_models.engine.randomness import process_key, yearly_normals

SD = 0.02


def true_mean_weights(stock, history, years, fleet):
    rows, fleet = jnp.array(years) - stock.years.stop, stock.fleet_names.index(fleet)
    numbers = history.catch_at_age[rows, fleet].sum(axis=(1, 2))
    return jnp.where(numbers > 0, history.catch[rows, fleet] / jnp.maximum(numbers, 1e-9), 1.0)


class MeanWeights(Records):
    weight: jax.Array

    label = "mean weights"

    def penalty(self, stock, history):
        expected = true_mean_weights(stock, history, self.year, self.source[0])
        residuals = jnp.log(jnp.where(self.observed, self.weight / expected, 1.0))
        return jnp.sum((residuals / SD) ** 2) / 2


class WeightSampling(RecordSampling):
    label = MeanWeights.label

    def draw(self, stock, record, key):
        errors = SD * yearly_normals(process_key(key, self.label), self.years)
        weights = true_mean_weights(stock, record, self.years, self.source) * jnp.exp(errors)
        return MeanWeights(*self.labels, jnp.asarray(self.is_sampled), weights)


def weight_sampling(fleet, years):
    return WeightSampling(Calendar(years), fleet)
