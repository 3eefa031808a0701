"""Residuals, and a test of whether they run on one side for too long."""

from math import comb

import numpy as np
import pandas as pd

from estimators.features import Predicting, offering
from estimators.interface import Estimator
from estimators.predictions import scatter_by_series
from estimators.results import Fit
from operating_models import Observations


def residuals(estimator: Estimator, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """Return a row for each value of an index or age composition that the fit predicts.

    `residual` is log observed less log fitted, centred as in the likelihood: over the years of a
    relative index, or over the ages of one year. `standardised` divides it by the known standard
    deviation, which for an SRA is its `index_sd`, or else by its series' scatter.

    For a multinomial likelihood, `residual` is the observed less the fitted proportion, and
    `standardised` is the Pearson residual.

    A state-space model has a series for each age of each `source`. Its `residual` is log observed
    less the log that all earlier observations predict, and is standardised by that prediction's sd.
    """
    table = residuals_with_sds(estimator, observations, fitted)
    sds = table.pop("sd").fillna(table.series.map(scatter_by_series(table)))
    return table.assign(standardised=table.residual / sds.where(sds > 0, 1.0))


def runs_test(estimator: Estimator, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """Return, for each series, the chance of so few runs of like signs in a random order.

    An index is tested on its residuals, and a composition on observed less fitted mean age. A
    small `p_value` shows a pattern in time that the model misses. Where all have one sign, it is
    the chance of that. The other columns count the `years`, the residuals `above` zero, and the
    `runs`.
    """
    table, rows = residuals_with_sds(estimator, observations, fitted), {}
    for name, series in table.groupby("series", sort=False):
        yearly = series.residual
        if series.age.nunique() > 1:
            yearly = ((series.observed - series.fitted) * series.age).groupby(series.year).sum()
        signs = np.sign(yearly[yearly != 0].to_numpy(float))
        runs = int(np.sum(signs[1:] != signs[:-1]) + bool(signs.size))
        above, below = int(np.sum(signs > 0)), int(np.sum(signs < 0))
        rows[name] = {
            "years": len(yearly),
            "above": above,
            "runs": runs,
            "p_value": at_most_runs(runs, above, below) if runs != 1 else 0.5 ** (signs.size - 1),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")


def at_most_runs(runs: int, above: int, below: int) -> float:
    """Return the share of orderings of some signs that have `runs` runs or fewer.

    `above` of the signs are positive, and `below` are negative.
    """
    if not above or not below:
        return 1.0

    def orderings(count: int) -> int:
        # Runs of the two signs alternate, and either sign may lead.
        splits = (count // 2, (count + 1) // 2), ((count + 1) // 2, count // 2)
        return sum(comb(above - 1, up - 1) * comb(below - 1, down - 1) for up, down in splits)

    return sum(map(orderings, range(2, runs + 1))) / comb(above + below, above)


def residuals_with_sds(
    estimator: Estimator, observations: Observations, fitted: Fit
) -> pd.DataFrame:
    """Return `residuals` before they are standardised, with the `sd` of each, or else NaN."""
    predicting = offering(estimator, Predicting, "residuals")
    estimator.check_fit(observations, fitted)
    return predicting.residual_table(observations, fitted)
