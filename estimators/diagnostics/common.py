"""What the diagnostics share."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from estimators.catch_at_age.settings import CatchAtAge
from estimators.data_checks import check_structure
from estimators.fitting import Estimator
from estimators.results import Fit
from operating_models import History, InputError, Observations, Stock


def check_fit(
    estimator: Estimator, observations: Observations, fitted: Fit, *, converged: bool = True
) -> None:
    """Refuse a batch, a fit of another stock, or one that did not converge."""
    check_structure(estimator.stock, observations, batched=False)
    if np.ndim(fitted.status):
        raise InputError("this takes one fit: select one from the batch")
    if (fitted.history.years, fitted.history.ages) != (estimator.stock.years, estimator.stock.ages):
        raise InputError("the fit has other years or ages than the estimator's stock")
    if (fitted.correction is not None) != (getattr(estimator, "method", None) == "laplace"):
        raise InputError("the fit was made by another method than the estimator's")
    if converged and not fitted.converged:
        raise InputError(f"the fit did not converge: its status is {fitted.table().status[0]}")


def catch_at_age_only(estimator: Estimator, diagnostic: str) -> CatchAtAge:
    """Refuse an estimator that this diagnostic does not apply to."""
    if not isinstance(estimator, CatchAtAge):
        raise InputError(f"{diagnostic} is for catch-at-age fits")
    return estimator


def stacked(items: Sequence[Any]) -> Any:
    """Like data sets or fits as one batch."""
    return jax.tree.map(lambda *parts: np.stack(parts), *items)


def series_of(stock: Stock, history: History) -> dict[str, np.ndarray]:
    """SSB, recruits and the directed fleets' total F, along a last axis of years."""
    directed = np.asarray(history.fishing_mortality)[..., ~stock.is_bycatch].sum(axis=-1)
    return {"ssb": np.asarray(history.ssb), "recruits": np.asarray(history.recruits), "f": directed}


def final_values(stock: Stock, fits: Fit) -> dict[str, np.ndarray]:
    """The leading parameters and the last year's state, under their names in result tables."""
    series = series_of(stock, fits.history)
    return {
        **{name: np.asarray(values) for name, values in fits.model.parameters().items()},
        **{name: np.asarray(values) for name, values in fits.history.final().items()},
        "f_final": series["f"][..., -1],
    }
