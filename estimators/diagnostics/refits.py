"""Fitting again: along a parameter, from other starts, and to the fit's own simulated data."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from estimators.catch_at_age.fitting import fit_batch, fit_from_starts, start_near
from estimators.catch_at_age.objective import Objective
from estimators.catch_at_age.settings import CatchAtAge
from estimators.diagnostics.common import catch_at_age_only, check_fit, final_values, stacked
from estimators.diagnostics.residuals import effective_sizes, residual_sds
from estimators.fitting import Estimator, fit, fit_many
from estimators.results import SAME_MINIMUM, Fit
from estimators.vpa.settings import VirtualPopulation
from operating_models import (
    AgeSampling,
    IndexSampling,
    InputError,
    Monitoring,
    Observations,
)
from operating_models.batching import map_replicates
from operating_models.checks import checked, checked_count, checked_number, position_of
from operating_models.expected_data import directed_f_at_age
from operating_models.randomness import process_key, seed_key

_LIMITS: dict[str, Any] = {"R0": {"above": 0}, "CR": {"above": 1}}


@dataclass(frozen=True)
class Jitter:
    """Fits from scattered starts.

    Attributes:
        fits: A row for each, with its `change` in objective from the original fit.
    """

    fits: pd.DataFrame

    def counts(self) -> pd.Series:
        """How many found a `lower` objective, the `same` one, a `higher` minimum, or `failed`.

        Any that is lower, converged or not, shows that the original fit was not the best.
        """
        change, converged = self.fits.change, self.fits.status == "converged"
        kinds = np.select(
            [change < -SAME_MINIMUM, ~converged, change > SAME_MINIMUM],
            ["lower", "failed", "higher"],
            "same",
        )
        return pd.Series(
            {kind: int(np.sum(kinds == kind)) for kind in ("lower", "same", "higher", "failed")}
        )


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


def likelihood_profile(
    estimator: Estimator,
    observations: Observations,
    fitted: Fit,
    parameter: str,
    values: Any,
) -> pd.DataFrame:
    """Refit with `R0`, `CR` or an Md such as `Md0` fixed at each of the `values`, as one batch.

    There is a row for each value, with the fit's `status`, the rise in the `total` objective
    above the original fit, and the rise in each component. Components that fall in opposite
    directions are in conflict. A negative total means that the original fit was not the best.
    """
    check_fit(estimator, observations, fitted)
    if isinstance(estimator, VirtualPopulation):
        raise InputError("a likelihood profile is not for a VPA, whose tuning does not involve R0")
    values = np.atleast_1d(checked("values", values))
    if values.ndim != 1 or not values.size:
        raise InputError("values must be a list of one or more numbers")
    names = estimator.leading_names if isinstance(estimator, CatchAtAge) else ["R0"]
    position_of("parameter", parameter, list(fitted.model.parameters()))
    place = position_of("parameter", parameter, names)
    checked(parameter, values, **_LIMITS.get(parameter, {"at_least": 0}))
    if isinstance(estimator, CatchAtAge):
        held = np.where(np.arange(len(names)) == place, values[:, None], np.nan)
        start = start_near(estimator, observations, fitted)
        fits = fit_batch(estimator, stacked([observations] * len(values)), start, held)
    else:
        fits = map_replicates(sra_at, (estimator, observations), values, vectorise=True)
    rises = {name: fits.components[name] - value for name, value in fitted.components.items()}
    columns = {
        "status": fits.table().status.to_numpy(),
        "total": fits.objective - fitted.objective,
        **rises,
    }
    return pd.DataFrame(columns, index=pd.Index(values, name=parameter))


def jitter(
    estimator: Estimator,
    observations: Observations,
    fitted: Fit,
    count: int = 20,
    *,
    spread: float = 0.3,
    seed: int = 0,
) -> Jitter:
    """Refit from `count` starts around the estimates, to look for a better minimum.

    Args:
        spread: The standard deviation of each parameter's start: on the log scale, or for Md as a
            share of its own size plus one over R0.
    """
    check_fit(estimator, observations, fitted, converged=False)
    estimator = catch_at_age_only(estimator, "jitter")
    if not np.isfinite(fitted.vector).all():
        raise InputError("the fit has no estimates to start near")
    count, spread = checked_count("count", count), checked_number("spread", spread, above=0)
    checked_number("seed", seed, at_least=0)
    noise = np.random.default_rng(seed).normal(0, spread, (count, fitted.vector.size))
    starts = fitted.vector + noise * np.asarray(_scale(estimator, observations, fitted.vector))
    fits = fit_from_starts(estimator, stacked([observations] * count), starts)
    table = fits.table()[["status", "on_bound", "objective"]]
    return Jitter(
        table.assign(
            change=table.objective - fitted.objective, **final_values(estimator.stock, fits)
        )
    )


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
    check_fit(estimator, observations, fitted)
    monitoring = monitoring_like(estimator, observations, fitted)
    stock = fitted.model.applied_to(estimator.stock)
    shared = stock, monitoring, fitted.history, observations, seed_key(seed, "self-test")
    data = map_replicates(_like, shared, np.arange(checked_count("replicates", replicates)))
    start = (
        start_near(estimator, observations, fitted) if isinstance(estimator, CatchAtAge) else None
    )
    fits = fit_many(estimator, data, start)
    true = final_values(estimator.stock, fitted)
    status = fits.table().status.reset_index()
    parts = [
        status.assign(quantity=name, true=float(true[name]), estimate=values)
        for name, values in final_values(estimator.stock, fits).items()
    ]
    return SelfTest(
        pd.concat(parts, ignore_index=True)[["replicate", "quantity", "true", "estimate", "status"]]
    )


def monitoring_like(estimator: Estimator, observations: Observations, fitted: Fit) -> Monitoring:
    """Sampling with the data's years, and their known error or else the residuals' scatter."""
    sds, compositions = residual_sds(estimator, observations, fitted), []
    for ages in observations.compositions:
        sizes = effective_sizes(estimator, ages, fitted)
        variance = sds[f"ages {ages.source}"] ** 2 if sizes is None else None
        compositions.append(AgeSampling(ages.source, ages.years, ages.ages, variance, sizes))
    indices = [
        IndexSampling(
            index.survey,
            index.years,
            sds[f"index {index.survey}"] if index.sd is None else index.sd,
        )
        for index in observations.indices
    ]
    return Monitoring(indices, compositions)


def sra_at(shared: tuple[Estimator, Observations], recruits: Any) -> Fit:
    """A stock reduction analysis with R0 fixed, in the form that `map_replicates` takes."""
    estimator, observations = shared
    held = estimator.unfished_recruits.holding(recruits)
    return fit(eqx.tree_at(lambda old: old.unfished_recruits, estimator, held), observations)


@eqx.filter_jit
def _scale(estimator: CatchAtAge, observations: Observations, vector: Any) -> Any:
    return Objective(estimator, observations).layout.box(vector).scale


def _like(shared: tuple[Any, ...], number: Any) -> Observations:
    """A data set drawn from the fitted population, with the gaps of the `real` one."""
    stock, monitoring, history, real, key = shared
    key = jax.random.fold_in(key, number)
    drawn = monitoring.observe(stock, history, key)
    indices = [
        eqx.tree_at(lambda index: index.values, old, new.values)
        for old, new in zip(real.indices, drawn.indices, strict=True)
    ]
    compositions = [
        eqx.tree_at(
            lambda ages: ages.proportions,
            old,
            jax.numpy.where(
                (old.proportions == 0) & (new.sample_size is None), 0.0, new.proportions
            ),
        )
        for old, new in zip(real.compositions, drawn.compositions, strict=True)
    ]
    if (outside := real.outside_f) is not None:
        true = directed_f_at_age(stock, history, outside.age, outside.years)
        sd = outside.spread * true if outside.is_cv else outside.spread
        value = true + sd * jax.random.normal(process_key(key, "outside F"), (), float)
        outside = eqx.tree_at(lambda estimate: estimate.value, outside, value)
    catch = jax.numpy.where(jax.numpy.isnan(drawn.catch), real.catch, drawn.catch)  # outside a VPA
    return Observations(catch, indices, compositions, outside, real.catch_sd)
