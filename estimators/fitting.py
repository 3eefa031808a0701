"""Fitting any estimator to one data set, or to a batch."""

import warnings

import jax
import numpy as np

from estimators.data_checks import check_structure
from estimators.features import Restarting, Traceable, WarmStarting, has_restarts, offering
from estimators.interface import Estimator, WarmStart
from estimators.minima import Minima
from estimators.results import Fit
from operating_models import InputError, Observations, select
from operating_models.checks import is_traced


def fit(estimator: Estimator, observations: Observations, start: WarmStart | None = None) -> Fit:
    """Fit one data set. Works under `jit` and `vmap`, where bad values give a status instead.

    Without a `start`, and outside `jit`, it returns the best of `find_minima`. It then warns if
    another minimum fits about as well.

    Raises:
        InputError: If the data do not suit the estimator's stock.
    """
    _check(estimator, observations, start, batched=False)
    if is_traced((estimator, observations, start)):
        return offering(estimator, Traceable).fit_traced(observations, start)
    if start is not None or not has_restarts(estimator):
        return select(fit_many(estimator, _as_batch(estimator, observations), start), 0)
    minima = find_minima(estimator, observations)
    for text in minima.alarms():
        warnings.warn(text, stacklevel=2)
    return minima.best


def find_minima(estimator: Estimator, observations: Observations) -> Minima:
    """Fit one data set from several stock sizes, and keep every minimum that is found.

    Raises:
        InputError: If the data do not suit the estimator's stock.
    """
    _check(estimator, observations, None, batched=False)
    batch = _as_batch(estimator, observations)
    searches = (
        estimator.searches(batch)
        if isinstance(estimator, Restarting)
        else [estimator.fit_many(batch)]
    )
    return Minima(tuple(select(fits, 0) for fits in searches))


def _as_batch(estimator: Estimator, observations: Observations) -> Observations:
    """Check the values of one data set, and return it as a batch of one."""
    estimator.check_values(observations)
    return jax.tree.map(lambda values: np.asarray(values)[None], observations)


def fit_many(
    estimator: Estimator, observations: Observations, start: WarmStart | None = None
) -> Fit:
    """Fit each data set of a batch. A failure sets that fit's status and affects no other.

    With a `start`, catch-at-age fits take a small fraction of the time. Any that fails from there
    is tried again from its own data, and `evaluations` then counts the second attempt. Each search
    ends at the minimum nearest to its start, so try `find_minima` on a few of the data sets.
    """
    _check(estimator, observations, start, batched=True)
    return estimator.fit_many(observations, start)


def warm_start(estimator: Estimator, pilots: Observations) -> WarmStart | None:
    """Return a start for data sets like the batch `pilots`, or None if no fit to those converges.

    The pilots are a few typical data sets. Searches of others then begin at their mean estimates,
    with their mean curvature, and so are much shorter.

    Raises:
        InputError: If the estimator has no use for one. A catch-at-age estimator does.
    """
    starting = offering(estimator, WarmStarting)
    check_structure(estimator.stock, pilots, batched=True)
    return starting.warm_start(pilots)


def _check(
    estimator: Estimator, observations: Observations, start: WarmStart | None, batched: bool
) -> None:
    """Refuse data, or a warm start, that do not suit the estimator."""
    check_structure(estimator.stock, observations, batched=batched)
    estimator.check_series(observations)
    if start is not None and not (
        isinstance(estimator, WarmStarting) and estimator.accepts(start, observations)
    ):
        raise InputError("this warm start was made for an estimator with other parameters")
