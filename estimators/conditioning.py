"""Shared steps in turning a fit into an operating model, with its draws and sampling errors."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import scipy
from jaxtyping import Array

from estimators.diagnostics.residuals import residuals, residuals_with_sds
from estimators.features import Derived
from estimators.interface import Estimator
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
    """Return what an operating model needs of each fit: its model, F and recruitment multipliers.

    It is for estimators whose recruits are the curve's times `exp(deviation)`, with no bias
    correction.
    """
    fishing = np.asarray(fits.history.fishing_mortality)
    return fits.model, fishing, np.exp(fits.recruitment_deviations)


class HasPopulation(Protocol):
    """A fit, or anything else that has an estimated model and its history."""

    @property
    def model(self) -> OperatingModel: ...

    @property
    def history(self) -> History: ...


def derived_from(fits: HasPopulation, derived: Derived) -> dict[str, np.ndarray]:
    """Apply `derived(model, history)` to each fit of a batch.

    Returns:
        Each quantity that it names, such as SSB or FMSY, with a first axis of fits.
    """
    return map_replicates(_derived, derived, (fits.model, fits.history))


def _derived(derived: Derived, population: tuple[OperatingModel, History]) -> dict[str, Array]:
    return derived(*population)


def central(values: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the lower and the upper ends of the central 95%, along a first axis of draws."""
    lower, upper = (
        {name: np.quantile(draws, level, axis=0) for name, draws in values.items()}
        for level in (0.025, 0.975)
    )
    return lower, upper


def extra_index_sds(estimator: Estimator, data: Observations, fitted: Fit) -> dict[str, float]:
    """Return, by survey, how much more its index scatters about the fit than its stated sds allow.

    The result is a log-scale sd, to be added in quadrature to the stated ones, and 0 if they
    suffice. An index that states none, or is too short to tell, is left out.
    """
    by_survey = {}
    for series, rows in residuals_with_sds(estimator, data, fitted).groupby("series", sort=False):
        values, sds = rows.residual.to_numpy(), rows.sd.to_numpy()
        is_index = str(series).startswith("index ")
        if is_index and len(rows) >= FEWEST_FOR_EXTRA_SD and np.isfinite(sds).all():
            by_survey[str(series).removeprefix("index ")] = _extra_sd(values, sds)
    return by_survey


def _extra_sd(residuals: np.ndarray, sds: np.ndarray) -> float:
    """Return the added sd at which the weighted squares equal their degrees of freedom.

    This is the estimator of Paule and Mandel (1982).
    """

    def excess(extra: float) -> float:
        """Return the weighted sum of squares less its degrees of freedom, at this added sd."""
        weights = 1 / (sds**2 + extra**2)
        centred = residuals - np.average(residuals, weights=weights)
        return float(weights @ centred**2 - (len(residuals) - 1))

    return float(scipy.optimize.brentq(excess, 0.0, np.ptp(residuals))) if excess(0.0) > 0 else 0.0


def unstated_index_sds(
    estimator: Estimator,
    data: Observations,
    fitted: Fit,
    assumed: float = USUAL_INDEX_SD,
    *,
    pooled: bool = False,
    estimated: Mapping[str, Array] | None = None,
) -> tuple[dict[str, float], tuple[str, ...]]:
    """Estimate the log-scale sd of each index whose data state none, for simulating it.

    It is the root mean square of the index's residuals, drawn towards `assumed` as if that had been
    seen in a few more years.

    Args:
        assumed: The sd with which the fit weighted such indices.
        pooled: Give them all one sd, from all their residuals.
        estimated: Sds that the fit itself estimated, by survey. They are used where there are
            enough values.

    Returns:
        The sds by survey, and a caution if any rests mostly on `assumed`.
    """
    table, sds, short = residuals(estimator, data, fitted), {}, []
    surveys = [index.survey for index in data.indices if index.sd is None]
    rows, values = table.groupby("series").indices, table.residual.to_numpy()
    logs = {survey: values[rows.get(f"index {survey}", [])] for survey in surveys}
    for survey in surveys:
        series = list(logs.values()) if pooled else [logs[survey]]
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
    return {survey: float(sd) for survey, sd in sds.items()}, (text,) if short else ()
