"""Fitting again to data that are simulated from the fit itself."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from estimators.diagnostics.refits import final_values
from estimators.diagnostics.residuals import residual_sds
from estimators.fitting import fit_many
from estimators.interface import Estimator
from estimators.results import Fit
from operating_models import AgeSampling, IndexSampling, Monitoring, Observations
from operating_models.checks import checked_count
from operating_models.engine.batching import map_replicates, stacked
from operating_models.engine.randomness import process_key, seed_key
from operating_models.observation.outside_f import directed_f_at_age


@dataclass(frozen=True)
class SelfTest:
    """Fits to data simulated from a fit.

    Attributes:
        estimates: A row for each `replicate` and `quantity`, with `true`, `estimate` and `status`.
    """

    estimates: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The median and central 95% of each quantity's converged estimates, beside its truth."""
        rows = {}
        for quantity, every in self.estimates.groupby("quantity", sort=False):
            good = every.estimate[every.status == "converged"]
            quantiles = dict(
                zip(("lower", "median", "upper"), good.quantile([0.025, 0.5, 0.975]), strict=True)
            )
            rows[quantity] = {
                "true": every["true"].iloc[0],
                **quantiles,
                "n_converged": len(good),
                "n": len(every),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")


def self_test(
    estimator: Estimator,
    observations: Observations,
    fitted: Fit,
    replicates: int = 100,
    *,
    seed: int = 0,
) -> SelfTest:
    """Refit to data drawn from the fitted population, with the real data's years and scatter.

    The population, recruitment included, is the same in every replicate. Catches are its own,
    without error, and ages missing from real logistic compositions are missing from these too.
    """
    estimator.require("self-test")
    estimator.check_fit(observations, fitted)
    key, count = seed_key(seed, "self-test"), checked_count("replicates", replicates)
    if (data := estimator.resampled(observations, fitted, count, seed)) is None:
        monitoring = _monitoring_like(estimator, observations, fitted)
        shared = (
            estimator,
            monitoring,
            (fitted.model, estimator.recorded(fitted.history)),
            observations,
            key,
        )
        data = map_replicates(_like, shared, np.arange(count))
    start = estimator.warm_start(*stacked([(observations, fitted)]))
    fits = fit_many(estimator.for_self_test(fitted), data, start)
    true = final_values(estimator.stock, fitted)
    status = fits.table().status.reset_index()
    parts = [
        status.assign(quantity=name, true=float(true[name]), estimate=values)
        for name, values in final_values(estimator.stock, fits).items()
    ]
    return SelfTest(
        pd.concat(parts, ignore_index=True)[["replicate", "quantity", "true", "estimate", "status"]]
    )


def _monitoring_like(estimator: Estimator, observations: Observations, fitted: Fit) -> Monitoring:
    """Sampling with the data's years, and their known error or else the residuals' scatter."""
    sds, compositions = residual_sds(estimator, observations, fitted), []
    for ages in observations.compositions:
        sizes = estimator.fitted_ages(observations, fitted).get(ages.source)
        variance = sds[f"ages {ages.source}"] ** 2 if sizes is None else None
        compositions.append(AgeSampling(ages.source, ages.years, ages.ages, variance, sizes))
    indices = [
        IndexSampling(
            index.survey,
            index.years,
            sds[f"index {index.survey}"]
            if index.sd is None
            else estimator.assumed_sd(index, fitted),
            catchability=estimator.catchability_of(fitted, index.survey) or 1.0,
        )
        for index in observations.indices
    ]
    return Monitoring(indices, compositions)


def _like(shared: tuple[Any, ...], number: Any) -> Observations:
    """A data set drawn from the fitted population, with the gaps of the `real` one."""
    estimator, monitoring, (model, history), real, key = shared
    stock, key = model.applied_to(estimator.stock), jax.random.fold_in(key, number)
    drawn = monitoring.observe(stock, history, key)
    indices = [
        eqx.tree_at(
            lambda index: index.values,
            old,
            estimator.expected_index(model, history, old) * sampling.errors(key),
        )
        for old, sampling in zip(real.indices, monitoring.indices, strict=True)
    ]
    compositions = [
        eqx.tree_at(
            lambda ages: ages.proportions,
            old,
            jnp.where((old.proportions == 0) & (new.sample_size is None), 0.0, new.proportions),
        )
        for old, new in zip(real.compositions, drawn.compositions, strict=True)
        if model.has_ages
    ]
    if (outside := real.outside_f) is not None:
        true = directed_f_at_age(stock, history, outside.age, outside.years)
        sd = outside.spread * true if outside.is_cv else outside.spread
        value = true + sd * jax.random.normal(process_key(key, "outside F"), (), float)
        outside = eqx.tree_at(lambda estimate: estimate.value, outside, value)
    catch = jnp.where(jnp.isnan(drawn.catch), real.catch, drawn.catch)  # outside a VPA
    return Observations(catch, indices, compositions, outside, real.catch_sd)
