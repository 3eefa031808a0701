"""Fitting any estimator to one data set, or to a batch."""

import warnings

import jax
import numpy as np

from estimators.catch_at_age.fitting import WarmStart, fit_batch, fit_traced
from estimators.catch_at_age.settings import CatchAtAge
from estimators.data_checks import check_structure, check_values
from estimators.minima import Minima
from estimators.restarts import restarts
from estimators.results import Fit
from estimators.stock_reduction.search import fit_stock_reduction
from estimators.stock_reduction.settings import StockReduction
from estimators.stock_reduction.valleys import confined_to_valleys
from estimators.vpa.fitting import fit_vpa, fit_vpa_from
from estimators.vpa.objective import START, deaths_by_fleet
from estimators.vpa.settings import VirtualPopulation
from operating_models import InputError, Observations, select
from operating_models.batching import map_replicates, replicate_count
from operating_models.checks import is_traced

Estimator = CatchAtAge | StockReduction | VirtualPopulation


def fit(estimator: Estimator, observations: Observations, start: WarmStart | None = None) -> Fit:
    """Fit one data set. Works under `jit` and `vmap`, where bad values give a status instead.

    Without a `start`, and outside `jit`, it returns the best of `find_minima`. It then warns if
    another minimum fits about as well.

    Raises:
        InputError: If the data do not suit the estimator's stock.
    """
    _check(estimator, observations, start, batched=False)
    if is_traced((estimator, observations, start)):
        if isinstance(estimator, CatchAtAge):
            return fit_traced(estimator, observations, start)
        if isinstance(estimator, VirtualPopulation):
            return fit_vpa(estimator, observations)
        return fit_stock_reduction(estimator, observations)
    if start is not None or isinstance(estimator, StockReduction):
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
    found = [fit_many(estimator, batch), *restarts(estimator, batch, thorough=True)]
    if isinstance(estimator, StockReduction):
        valleys = confined_to_valleys(estimator, observations, select(found[0], 0))
        found += [fit_many(confined, batch) for confined in valleys]
    return Minima(tuple(select(fits, 0) for fits in found))


def _as_batch(estimator: Estimator, observations: Observations) -> Observations:
    check_values(estimator.stock, observations)
    if isinstance(estimator, VirtualPopulation):
        _check_catch_at_age(estimator, observations)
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
    if isinstance(estimator, CatchAtAge):
        return fit_batch(estimator, observations, start)
    if isinstance(estimator, VirtualPopulation):
        starts = np.full(replicate_count(observations), START)
        return map_replicates(fit_vpa_from, estimator, (observations, starts))
    return map_replicates(fit_stock_reduction, estimator, observations, vectorise=True)


def _check(
    estimator: Estimator, observations: Observations, start: WarmStart | None, batched: bool
) -> None:
    check_structure(estimator.stock, observations, batched=batched)
    if isinstance(estimator, VirtualPopulation):
        estimator.years_of(observations)
    if start is None:
        return
    if not (isinstance(estimator, CatchAtAge) and start.suits(estimator, observations)):
        raise InputError("this warm start was made for an estimator with other parameters")


def _check_catch_at_age(estimator: VirtualPopulation, observations: Observations) -> None:
    stock, years = estimator.stock, estimator.years_of(observations)
    lacking = np.isnan(deaths_by_fleet(stock, observations)).any(axis=2)
    for row, fleet in np.argwhere(lacking & np.isin(stock.years, years)[:, None]):
        raise InputError(
            f"a VPA needs every catch by age, but {stock.fleet_names[fleet]!r} has no ages "
            f"in {stock.years[row]}"
        )
