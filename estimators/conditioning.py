"""Shared steps in turning a fit into an operating model, with its draws and sampling errors."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from estimators.diagnostics.residuals import residuals, residuals_with_sds
from estimators.interface import Derived, Estimator
from estimators.likelihoods import FEWEST_FOR_EXTRA_SD, PRIOR_OBSERVATIONS
from estimators.results import Fit
from operating_models import History, Observations, OperatingModel
from operating_models.assessed.conditioned import Draws
from operating_models.checks import listing
from operating_models.engine.batching import map_replicates

CONSTANT_CURVE = (
    "Mean recruitment is taken as constant, so Fmsy is Fmax and allows for no loss of recruits."
)
USUAL_INDEX_SD = 0.3  # for a model that assumes none


def draws_of(fits: Fit) -> Draws:
    """Each fit's model, F and recruitment multipliers, where no bias correction applies."""
    fishing = np.asarray(fits.history.fishing_mortality)
    return fits.model, fishing, np.exp(fits.recruitment_deviations)


def derived_from(fits: Any, derived: Derived) -> dict[str, np.ndarray]:
    """The quantities of each fit, or each population, of a batch."""
    return map_replicates(_derived, derived, (fits.model, fits.history))


def _derived(derived: Derived, population: tuple[OperatingModel, History]) -> dict[str, Any]:
    return derived(*population)


def central(values: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The lower and the upper ends of the central 95%, along a first axis of draws."""
    lower, upper = (
        {name: np.quantile(part, level, axis=0) for name, part in values.items()}
        for level in (0.025, 0.975)
    )
    return lower, upper


def extra_errors(estimator: Estimator, data: Observations, fitted: Fit) -> dict[str, float]:
    """By index, the sd to add to that by which it was weighted, to match its residuals' scatter."""
    found = {}
    for series, rows in residuals_with_sds(estimator, data, fitted).groupby("series", sort=False):
        values, sds = rows.residual.to_numpy(), rows.sd.to_numpy()
        is_index = str(series).startswith("index ")
        if is_index and len(rows) >= FEWEST_FOR_EXTRA_SD and np.isfinite(sds).all():
            found[str(series).removeprefix("index ")] = _extra_sd(values, sds)
    return found


def _extra_sd(residuals: np.ndarray, sds: np.ndarray) -> float:
    """It makes the weighted squares equal their degrees of freedom (Paule and Mandel 1982)."""

    def excess(extra: float) -> float:
        weights = 1 / (sds**2 + extra**2)
        centred = residuals - np.average(residuals, weights=weights)
        return float(weights @ centred**2 - (len(residuals) - 1))

    return float(brentq(excess, 0.0, np.ptp(residuals))) if excess(0.0) > 0 else 0.0


def index_errors(
    estimator: Estimator,
    data: Observations,
    fitted: Fit,
    assumed: float = USUAL_INDEX_SD,
    *,
    pooled: bool = False,
    estimated: dict[str, Any] | None = None,
) -> tuple[dict[str, float], tuple[str, ...]]:
    """The sd of each index that states none, and a caution for any too short to tell.

    It is the residuals' scatter, which leans on the `assumed` sd, unless the fit `estimated` it.
    """
    table, sds, short = residuals(estimator, data, fitted), {}, []
    surveys = [index.survey for index in data.indices if index.sd is None]
    rows, values = table.groupby("series").indices, table.residual.to_numpy()
    own = {survey: values[rows.get(f"index {survey}", [])] for survey in surveys}
    for survey in surveys:
        series = list(own.values()) if pooled else [own[survey]]
        squares = sum(float(values @ values) for values in series)
        freedom = sum(max(len(values) - 1, 0) for values in series)
        sds[survey] = np.sqrt(
            (squares + PRIOR_OBSERVATIONS * assumed**2) / (freedom + PRIOR_OBSERVATIONS)
        )
        if freedom < PRIOR_OBSERVATIONS:
            short.append(f"{survey!r} ({sds[survey]:.2f})")
        else:
            sds[survey] = (estimated or {}).get(survey, sds[survey])
    text = (
        f"Too few values were fitted to estimate the error of index {listing(short)}. That sd, "
        f"which simulated data have, rests on the assumed {assumed:g}."
    )
    return {survey: float(sd) for survey, sd in sds.items()}, (text,) * bool(short)
