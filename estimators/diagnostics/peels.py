"""Fits with the last years of data taken away: retrospective analysis and hindcasts.

Years are masked, not cut, so that all the peels are one batch with one compilation.
"""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from estimators.data_checks import check_structure
from estimators.features import Predicting, offering
from estimators.fitting import fit, fit_many
from estimators.interface import Estimator
from estimators.restarts import search_again
from estimators.results import Fit, yearly_series
from operating_models import AgeComposition, Index, InputError, Observations, Stock, select
from operating_models.checks import checked_count
from operating_models.engine.batching import stacked
from operating_models.observation.observations import LastYears


@dataclass(frozen=True)
class Retrospective:
    """How estimates change as years of data are removed.

    Attributes:
        series: `ssb`, `recruits` and `f` by `peel` and `year`, with each fit's `status`. Peel 0 is
            the full fit, and each other ends in its own last year of data.
    """

    series: pd.DataFrame

    def mohns_rho(self) -> pd.DataFrame:
        """Return each series' mean relative difference of a peel's last year from the full fit.

        `n_compared` counts the peels that converged, and whose year has a full value above zero.
        """
        full = self.series[self.series.peel == 0].set_index("year")
        ends = self.series[self.series.peel > 0].groupby("peel").tail(1).set_index("year")
        converged, rows = ends[ends.status == "converged"], {}
        for name in ("ssb", "recruits", "f"):
            reference = full[name][converged.index]
            errors = (converged[name] / reference.where(reference > 0) - 1).dropna()
            rows[name] = {"rho": errors.mean(), "n_compared": len(errors), "n": len(ends)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")


@dataclass(frozen=True)
class Hindcast:
    """Predictions of each index one year beyond the data fitted.

    Attributes:
        predictions: A row for each `index` and `year`, with the `observed` value, the `predicted`
            one, the `naive` one (the last observed before it), and the fit's `status`.
    """

    predictions: pd.DataFrame

    def mase(self) -> pd.DataFrame:
        """Return each index's mean absolute scaled error (MASE). Below 1 is skill.

        It is the mean absolute log error of the predictions over that of the naive values, and NaN
        if those have none. `n_compared` counts the years whose fits converged, of all `n`.
        """
        rows = {}
        for index, all_years in self.predictions.groupby("index", sort=False):
            converged = all_years[all_years.status == "converged"]
            error, naive = (
                np.log(converged[name] / converged.observed).abs().mean()
                for name in ("predicted", "naive")
            )
            ratio = error / naive if naive > 0 else np.nan
            rows[index] = {"mase": ratio, "n_compared": len(converged), "n": len(all_years)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("index")


def retrospective(
    estimator: Estimator, observations: Observations, fitted: Fit, peels: int = 5
) -> Retrospective:
    """Return the estimates from refits without the last 1 to `peels` years of data.

    Each refit is the best from its own starts.
    """
    estimator.require("retrospective")
    estimator.check_fit(observations, fitted)
    stock = estimator.stock
    counts = [stock.years[-1] - year for year in _last_years(stock, observations, peels)]
    shorter = [estimator.without_years(observations, count) for count in counts]
    shapes = [jax.tree.map(np.shape, jax.tree.leaves(data)) for _, data in shorter]
    if all(peel is estimator for peel, _ in shorter) and shapes.count(shapes[0]) == peels:
        fits = _best_fits(estimator, stacked([data for _, data in shorter]))
        runs = [fitted, *(select(fits, position) for position in range(peels))]
    else:
        runs = [fitted, *(fit(*pair) for pair in shorter)]
    tables = []
    for peel, run in enumerate(runs):
        labels = {"peel": peel, "year": stock.years, "status": run.table().status[0]}
        series = yearly_series(stock, run.history, estimator.mean_f_ages)
        tables.append(pd.DataFrame(labels | series)[: len(stock.years) - peel])
    return Retrospective(pd.concat(tables, ignore_index=True))


def hindcast(estimator: Estimator, observations: Observations, years: int = 5) -> Hindcast:
    """Predict each index in each of the last `years`, from a fit to the samples before that year.

    The catches and total discards are kept, as a forecast under a catch limit would know them.
    """
    stock = estimator.stock
    predicting = offering(estimator, Predicting, "hindcast")
    check_structure(stock, observations, batched=False)
    estimator.check_values(observations)
    last_years = _last_years(stock, observations, years)[::-1]
    known = [observations.masked(stock, LastYears(stock.years[-1], year)) for year in last_years]
    fits, rows = _best_fits(estimator, stacked(known)), []
    for position, (last, status) in enumerate(zip(last_years, fits.table().status, strict=True)):
        for index, earlier in zip(observations.indices, known[position].indices, strict=True):
            values = index.table()[index.survey].dropna()
            if not earlier.observed.any() or last + 1 not in values.index:
                continue
            index_fit = predicting.index_fit(select(fits, position), earlier)
            predicted = (index_fit.catchability * index_fit.abundance)[index.years.index(last + 1)]
            naive = values.loc[:last].iloc[-1]
            rows.append((index.survey, last + 1, values[last + 1], predicted, naive, status))
    if not rows:
        raise InputError(f"no index has values to predict in the last {years} years")
    return Hindcast(
        pd.DataFrame(rows, columns=["index", "year", "observed", "predicted", "naive", "status"])
    )


def _best_fits(estimator: Estimator, batch: Observations) -> Fit:
    """Fit each data set of a batch from every start, and keep its best."""
    fits = fit_many(estimator, batch)
    search_again(estimator, batch, fits, np.ones(len(fits.status), bool), thorough=True)
    return fits


def _last_years(stock: Stock, observations: Observations, peels: int) -> range:
    """Return the last year of data of each peel, latest first, refusing too many peels."""
    last = stock.years[-1]
    earliest = last - checked_count("the number of years to remove", peels)
    samples: list[Index | AgeComposition] = [*observations.indices, *observations.compositions]
    first = min((series.first_year for series in samples), default=stock.years[0])
    if earliest <= first:
        raise InputError(f"removing {peels} years leaves too few: the samples start in {first}")
    if observations.outside_f is not None and observations.outside_f.years[-1] > earliest:
        raise InputError(
            f"removing {peels} years cuts into those of the outside F: remove fewer, or drop it"
        )
    return range(last - 1, earliest - 1, -1)
