"""Fits with the last years of data taken away: retrospective analysis and hindcasts.

Years are masked, not cut, so that all the peels are one batch with one compilation.
"""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from estimators.data_checks import check_structure, check_values
from estimators.diagnostics.common import check_fit, series_of, stacked
from estimators.diagnostics.residuals import assumed_sd
from estimators.fitting import Estimator, fit, fit_many
from estimators.restarts import search_again
from estimators.results import Fit
from estimators.vpa.settings import VirtualPopulation
from operating_models import InputError, Observations, Stock, select
from operating_models.checks import checked_count
from operating_models.expected_data import expected_index


@dataclass(frozen=True)
class Retrospective:
    """How estimates change as years of data are removed.

    Attributes:
        series: `ssb`, `recruits` and `f` by `peel` and `year`, with each fit's `status`. Peel 0 is
            the full fit, and each other ends in its own last year of data.
    """

    series: pd.DataFrame

    def mohns_rho(self) -> pd.DataFrame:
        """For each series, the mean relative difference of a peel's last year from the full fit.

        `n_compared` counts the peels that converged, and whose year has a full value above zero.
        """
        full = self.series[self.series.peel == 0].set_index("year")
        ends = self.series[self.series.peel > 0].groupby("peel").tail(1).set_index("year")
        good, rows = ends[ends.status == "converged"], {}
        for name in ("ssb", "recruits", "f"):
            reference = full[name][good.index]
            errors = (good[name] / reference.where(reference > 0) - 1).dropna()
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
        """Mean absolute log error over that of the naive prediction. Below 1 is skill."""
        rows = {}
        for index, every in self.predictions.groupby("index", sort=False):
            good = every[every.status == "converged"]
            error, naive = (
                np.log(good[name] / good.observed).abs().mean() for name in ("predicted", "naive")
            )
            ratio = error / naive if naive > 0 else np.nan
            rows[index] = {"mase": ratio, "n_compared": len(good), "n": len(every)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("index")


def retrospective(
    estimator: Estimator, observations: Observations, fitted: Fit, peels: int = 5
) -> Retrospective:
    """Refit without the last 1 to `peels` years. Each is the best from its own starts."""
    check_fit(estimator, observations, fitted)
    stock = estimator.stock
    last_years = _last_years(stock, observations, peels)
    shorter = [peeled(stock, observations, year) for year in last_years]
    if isinstance(estimator, VirtualPopulation):
        runs = [
            fitted,
            *(fit(estimator, _cut(*pair)) for pair in zip(shorter, last_years, strict=True)),
        ]
    else:
        fits = _best_fits(estimator, stacked(shorter))
        runs = [fitted, *(select(fits, position) for position in range(peels))]
    parts = []
    for peel, run in enumerate(runs):
        labels = {"peel": peel, "year": stock.years, "status": run.table().status[0]}
        parts.append(
            pd.DataFrame(labels | series_of(stock, run.history))[: len(stock.years) - peel]
        )
    return Retrospective(pd.concat(parts, ignore_index=True))


def hindcast(estimator: Estimator, observations: Observations, years: int = 5) -> Hindcast:
    """Predict each index in each of the last `years`, from a fit to the samples before that year.

    The catches are kept, as they would be known to a forecast under a catch limit.
    """
    stock = estimator.stock
    if isinstance(estimator, VirtualPopulation):
        raise InputError("a hindcast is not for a VPA, which cannot run beyond its ages")
    check_structure(stock, observations, batched=False)
    check_values(stock, observations)
    last_years = _last_years(stock, observations, years)[::-1]
    batch = stacked([peeled(stock, observations, year, keep_catch=True) for year in last_years])
    fits, rows = _best_fits(estimator, batch), []
    for position, (last, status) in enumerate(zip(last_years, fits.table().status, strict=True)):
        model, history = select((fits.model, fits.history), position)
        for index in observations.indices:
            data = index.table()[index.survey].dropna()
            known = data[data.index <= last]
            if known.empty or last + 1 not in data.index:
                continue
            expected = pd.Series(
                expected_index(model.applied_to(stock), history, index.survey, index.years),
                index.years,
            )
            sd = assumed_sd(estimator, index)
            weights = pd.Series(1.0 if sd is None else sd**-2, index.years)[known.index]
            catchability = np.exp(
                np.average(np.log(known / expected[known.index]), weights=weights)
            )
            predicted = catchability * expected[last + 1]
            rows.append((index.survey, last + 1, data[last + 1], predicted, known.iloc[-1], status))
    if not rows:
        raise InputError(f"no index has values to predict in the last {years} years")
    return Hindcast(
        pd.DataFrame(rows, columns=["index", "year", "observed", "predicted", "naive", "status"])
    )


def peeled(
    stock: Stock, observations: Observations, last_year: int, *, keep_catch: bool = False
) -> Observations:
    """The data set with everything after `last_year` masked, and catches after it set to zero."""

    def masked(series: Any) -> Any:
        kept = np.asarray(series.observed) & (np.array(series.years) <= last_year)
        return eqx.tree_at(lambda old: old.observed, series, kept)

    fishing = keep_catch | (np.array(stock.years) <= last_year)
    return eqx.tree_at(
        lambda old: (old.catch, old.indices, old.compositions),
        observations,
        (
            np.where(fishing[:, None], observations.catch, 0.0),
            *(
                tuple(map(masked, group))
                for group in (observations.indices, observations.compositions)
            ),
        ),
    )


def _best_fits(estimator: Estimator, batch: Observations) -> Fit:
    fits = fit_many(estimator, batch)
    search_again(estimator, batch, fits, np.ones(len(fits.status), bool), thorough=True)
    return fits


def _cut(observations: Observations, last_year: int) -> Observations:
    """A VPA ends where its catches at age do, so for it they are cut, and not masked."""
    compositions = tuple(
        jax.tree.map(lambda values, ages=ages: values[: last_year + 1 - ages.first_year], ages)
        for ages in observations.compositions
    )
    return eqx.tree_at(lambda old: old.compositions, observations, compositions)


def _last_years(stock: Stock, observations: Observations, peels: int) -> range:
    last = stock.years[-1]
    earliest = last - checked_count("the number of years to remove", peels)
    samples: list[Any] = [*observations.indices, *observations.compositions]
    first = min((series.first_year for series in samples), default=stock.years[0])
    if earliest <= first:
        raise InputError(f"removing {peels} years leaves too few: the samples start in {first}")
    if observations.outside_f is not None and observations.outside_f.years[-1] > earliest:
        raise InputError(
            f"removing {peels} years cuts into those of the outside F: remove fewer, or drop it"
        )
    return range(last - 1, earliest - 1, -1)
