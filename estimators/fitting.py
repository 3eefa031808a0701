"""Fitting any estimator to one data set, or to a batch."""

import jax
import numpy as np

from estimators.catch_at_age.fitting import WarmStart, fit_batch, fit_traced
from estimators.catch_at_age.settings import CatchAtAge
from estimators.data_checks import check_structure, check_values
from estimators.results import Fit
from estimators.stock_reduction.search import fit_stock_reduction
from estimators.stock_reduction.settings import StockReduction
from estimators.vpa.fitting import fit_vpa
from estimators.vpa.objective import deaths_by_fleet
from estimators.vpa.settings import VirtualPopulation
from operating_models import InputError, Observations, select
from operating_models.batching import map_replicates
from operating_models.checks import is_traced

Estimator = CatchAtAge | StockReduction | VirtualPopulation


def fit(estimator: Estimator, observations: Observations, start: WarmStart | None = None) -> Fit:
    """Fit one data set. Works under `jit` and `vmap`, where bad values give a status instead.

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
    check_values(estimator.stock, observations)
    if isinstance(estimator, VirtualPopulation):
        _check_catch_at_age(estimator, observations)
    batch = jax.tree.map(lambda values: np.asarray(values)[None], observations)
    return select(fit_many(estimator, batch, start), 0)


def fit_many(
    estimator: Estimator, observations: Observations, start: WarmStart | None = None
) -> Fit:
    """Fit each data set of a batch. A failure sets that fit's status and affects no other.

    With a `start`, catch-at-age fits take a small fraction of the time. Any that fails from there
    is tried again from its own data, and `evaluations` then counts the second attempt.
    """
    _check(estimator, observations, start, batched=True)
    if isinstance(estimator, CatchAtAge):
        return fit_batch(estimator, observations, start)
    if isinstance(estimator, VirtualPopulation):
        return map_replicates(fit_vpa, estimator, observations)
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
