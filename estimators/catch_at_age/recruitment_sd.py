"""Estimating the sd of recruitment at the joint mode, at a fraction of the cost of a Laplace fit.

The joint mode alone would send that sd to zero. Integrating the deviations out adds half the sum of
`log(1 + sd^2 I)` to the objective, where each `I` is the data's information about one independent
combination of the deviations. That information hardly changes as the parameters move, so it is
measured at a preliminary fit, or "pilot", and then held. For a linear model this is exact
restricted likelihood.
"""

import equinox as eqx
import numpy as np

from estimators.catch_at_age.assumptions import CatchAtAgeAssumptions
from estimators.catch_at_age.layout import RECRUITMENT_SD
from estimators.optimisers.curvature import positive_inverse
from estimators.results import Fit
from estimators.smooth.fitting import fit_batch, fit_restarted
from estimators.smooth.hessians import central_hessian
from estimators.smooth.interface import MANY_SIZES
from operating_models import Observations, select
from operating_models.engine.batching import stacked

_LEAST_SHARE = 1e-12  # of a deviation's variance that the data leave


def with_measured_information(
    estimator: CatchAtAgeAssumptions, data: Observations
) -> CatchAtAgeAssumptions:
    """Return the estimator with the `recruitment_information` of these data.

    The first pilot holds the sd at its starting value, and the second estimates it. If the first
    has no finite objective, the estimator is returned as it was.
    """
    batch = stacked([data])
    held = estimator.recruitment_sd.holding(estimator.recruitment.sd)
    pilot = _first_pilot(eqx.tree_at(lambda old: old.recruitment_sd, estimator, held), batch)
    if not np.isfinite(pilot.objective).all():
        return estimator
    estimator = _measured_at(estimator, data, select(pilot, 0))
    second = select(fit_batch(estimator, batch, None, vectors=pilot.vector), 0)
    return _measured_at(estimator, data, second) if second.converged else estimator


def with_sd_held(estimator: CatchAtAgeAssumptions, data: Observations) -> CatchAtAgeAssumptions:
    """Return an estimator that has measured its information, with the sd fixed at its estimate."""
    sd = _first_pilot(estimator, stacked([data])).standard_deviations[RECRUITMENT_SD][0]
    return eqx.tree_at(
        lambda old: old.recruitment_sd, estimator, estimator.recruitment_sd.holding(sd)
    )


def _first_pilot(estimator: CatchAtAgeAssumptions, batch: Observations) -> Fit:
    """Return the fit from the first start that converges, or else that from the usual one."""
    usual = fit_batch(estimator, batch, None)
    if usual.converged.all():
        return usual
    others = (fit_restarted(estimator, batch, size) for size in MANY_SIZES)
    return next((fits for fits in others if fits.converged.all()), usual)


def _measured_at(
    estimator: CatchAtAgeAssumptions, data: Observations, fitted: Fit
) -> CatchAtAgeAssumptions:
    """Return the estimator with the information that the Hessian at this fit shows.

    A combination of deviations whose variance the data cut to the share s of sd^2 has the
    information `(1 / s - 1) / sd^2`.
    """
    hessian, is_free, scale = map(np.asarray, central_hessian(estimator, data, fitted))
    if not np.isfinite(hessian).all():
        return estimator
    names = np.array(fitted.names)
    is_used = is_free & ~np.isin(names, list(fitted.standard_deviations))
    units = np.ones(is_used.sum())
    covariance = np.asarray(positive_inverse(hessian[np.ix_(is_used, is_used)], units))
    is_deviation = np.isin(names, [f"deviation[{year}]" for year in estimator.stock.years])
    rows = is_deviation[is_used]
    covariance = covariance[np.ix_(rows, rows)] * np.outer(*[scale[is_used][rows]] * 2)

    sd, is_estimated = float(fitted.standard_deviations[RECRUITMENT_SD]), is_used[is_deviation]
    innovations = _innovations(estimator)[:, is_estimated] / sd
    root = np.linalg.cholesky(innovations.T @ innovations)
    left = np.linalg.eigvalsh(root.T @ covariance @ root).clip(_LEAST_SHARE, 1.0)
    information = np.pad((1 / left - 1) / sd**2, (0, int(np.sum(~is_estimated))))
    return eqx.tree_at(lambda old: old.recruitment_information, estimator, information)


def _innovations(estimator: CatchAtAgeAssumptions) -> np.ndarray:
    """Return the matrix that turns the deviations into independent values, each with their sd."""
    years, correlation = len(estimator.stock.years), float(estimator.recruitment.autocorrelation)
    matrix = np.eye(years) - correlation * np.eye(years, k=-1)
    matrix[1:] /= np.sqrt(1 - correlation**2)
    return matrix if estimator.recruitment_sds is None else matrix / estimator.recruitment_sds
