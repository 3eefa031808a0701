"""Fitting the same data again: along one parameter, and from scattered starts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.features import Jittering, LeavingOut, Profiling, offering
from estimators.fitting import fit_many
from estimators.interface import Estimator
from estimators.results import SAME_MINIMUM, Fit, yearly_series
from operating_models import (
    InputError,
    Observations,
    Stock,
    select,
)
from operating_models.checks import checked, checked_count, checked_number, position_of
from operating_models.engine.batching import stacked


@dataclass(frozen=True)
class Jitter:
    """Fits from scattered starts.

    Attributes:
        fits: A row for each, with its `change` in objective from the original fit.
    """

    fits: pd.DataFrame

    def counts(self) -> pd.Series:
        """Count those that found a `lower` objective, the `same`, a `higher` minimum, or `failed`.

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


def likelihood_profile(
    estimator: Estimator, observations: Observations, fitted: Fit, parameter: str, values: ArrayLike
) -> pd.DataFrame:
    """Refit with a leading parameter, such as `R0`, `CR` or `Md0`, fixed at each of the `values`.

    There is a row for each value, with the fit's `status`, the rise in the `total` objective
    above the original fit, and the rise in each component. Components that fall in opposite
    directions are in conflict. A negative total means that the original fit was not the best.
    """
    estimator.check_fit(observations, fitted)
    profiling = offering(estimator, Profiling)
    values = np.atleast_1d(checked("values", values))
    if values.ndim != 1 or not values.size:
        raise InputError("values must be a list of one or more numbers")
    position_of("parameter", parameter, list(profiling.profiled(fitted)))
    values = checked(parameter, values, **fitted.role_of(parameter).limits)
    fits = profiling.fits_holding(observations, fitted, parameter, values)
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
    estimator.check_fit(observations, fitted, converged=False)
    jittering = offering(estimator, Jittering)
    if not np.isfinite(fitted.vector).all():
        raise InputError("the fit has no estimates to start near")
    count, spread = checked_count("count", count), checked_number("spread", spread, above=0)
    checked_number("seed", seed, at_least=0)
    noise = np.random.default_rng(seed).normal(0, spread, (count, fitted.vector.size))
    starts = fitted.vector + noise * jittering.parameter_scale(
        observations, np.asarray(fitted.vector)
    )
    fits = jittering.fit_from(stacked([observations] * count), starts)
    table = fits.table()[["status", "on_bound", "objective"]]
    return Jitter(
        table.assign(
            change=table.objective - fitted.objective, **final_values(estimator.stock, fits)
        )
    )


def leave_one_out(estimator: Estimator, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """Refit without each survey in turn, to show which estimates rest on one alone.

    The table has `ssb`, `recruits` and `f` by `left_out` and `year`, with each fit's `status`. The
    fit to all the data comes first, and its `left_out` is empty.
    """
    leaving = offering(estimator, LeavingOut)
    estimator.check_fit(observations, fitted)
    if len(cases := leaving.leaving_out(observations)) < 2:
        raise InputError("to leave a survey out, there must be two or more")
    runs = {name: select(fit_many(estimator, stacked([data])), 0) for name, data in cases.items()}
    stock, tables = estimator.stock, []
    for name, run in ({"": fitted} | runs).items():
        labels = {"left_out": name, "year": stock.years, "status": run.table().status[0]}
        tables.append(
            pd.DataFrame(labels | yearly_series(stock, run.history, estimator.mean_f_ages))
        )
    return pd.concat(tables, ignore_index=True)


def final_values(stock: Stock, fits: Fit) -> dict[str, np.ndarray]:
    """Return the leading parameters, and the last year's `ssb_final`, `depletion` and `f_final`."""
    last_f = yearly_series(stock, fits.history)["f"][..., -1]
    values = fits.model.parameters() | fits.history.final() | {"f_final": last_f}
    return {name: np.asarray(value) for name, value in values.items()}
