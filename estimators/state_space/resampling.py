"""New data about a fit's estimated states, for a self-test."""

import numpy as np

from estimators.deaths import deaths_by_fleet, with_discards_scaled
from estimators.state_space.counts import redrawn, without_zeros
from estimators.state_space.effects import Effects
from estimators.state_space.expected import correlation_of, expected_logs
from estimators.state_space.fitting import Batch
from estimators.state_space.results import StateSpaceFit
from estimators.state_space.series import logs_of, scaled
from operating_models import Observations, select
from operating_models.engine.batching import repeated


def with_new_errors(
    batch: Batch, observations: Observations, fitted: StateSpaceFit, count: int, seed: int
) -> Observations:
    """Return `count` data sets with errors drawn from the fit's distribution. Tags stay the same.

    Args:
        batch: The `observations` alone, in the form that is fitted.
    """
    layout, data, generator = batch.layout, select(batch.data, 0), np.random.default_rng(seed)
    effects, stock = Effects.of(layout.design, fitted.vector, data), layout.whole_stock
    means, sds = expected_logs(effects, fitted.states)
    errors = generator.standard_normal((count, *means.shape))
    if (tails := layout.design.columns.heavy_tails) is not None:
        is_heavy = generator.random(errors.shape) < tails
        errors = np.where(is_heavy, generator.standard_t(3, errors.shape), errors)
    amounts = np.exp(means + sds * (errors @ np.linalg.cholesky(correlation_of(effects)).T))
    if data.counts is not None:
        amounts = redrawn(generator, amounts, data.counts)
        observations = without_zeros(observations)

    # Each recorded amount is multiplied by the factor that turns it into the new one.
    logs = logs_of(stock, layout.series, observations, deaths_by_fleet(stock, observations))
    factors = np.where(data.is_observed, amounts / np.exp(logs[layout.rows]), 1.0)
    factors = np.pad(factors, ((0, 0), (layout.rows.start, 0), (0, 0)), constant_values=1.0)
    copies = with_discards_scaled(
        stock, repeated(observations, count), factors[..., : len(stock.ages)]
    )
    return scaled(stock, layout.series, copies, factors)
