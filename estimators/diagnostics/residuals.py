"""Residuals, and a test of whether they run on one side for too long."""

from math import comb
from typing import Any

import numpy as np
import pandas as pd

from estimators.interface import Estimator
from estimators.results import Fit
from operating_models import AgeComposition, Index, Observations
from operating_models.observation.ages import expected_at_age

_COLUMNS = ["series", "year", "age", "observed", "fitted", "residual", "sd"]


def residuals(estimator: Estimator, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """A row for each value of an index or age composition that the fit predicts.

    `residual` is log observed less log fitted, centred as in the likelihood: over the years of a
    relative index, or over the ages of one year. `standardised` divides it by the known standard
    deviation, which for an SRA is its `index_sd`, or else by its series' scatter.

    For a multinomial likelihood they are observed less
    fitted proportion, and the Pearson residual.

    A state-space model has a series for each age of each `source`. Its `residual` is log observed
    less the log that all earlier observations predict, and is standardised by that prediction's sd.
    """
    table = residuals_with_sds(estimator, observations, fitted)
    sds = table.pop("sd").fillna(table.series.map(_sds(table)))
    return table.assign(standardised=table.residual / sds.where(sds > 0, 1.0))


def residual_sds(estimator: Estimator, observations: Observations, fitted: Fit) -> dict[str, float]:
    """The scatter of each series' residuals. It is zero for a series with too few to tell."""
    names = [f"index {index.survey}" for index in observations.indices]
    names += [f"ages {ages.source}" for ages in observations.compositions]
    return dict.fromkeys(names, 0.0) | _sds(residuals_with_sds(estimator, observations, fitted))


def runs_test(estimator: Estimator, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """For each series, the exact chance of so few runs of like signs in a random order.

    An index is tested on its residuals, and a composition on observed less fitted mean age. A
    small `p_value` shows a pattern in time that the model misses. Where all have one sign, it is
    the chance of that.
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
    """The share of orderings of these signs that have `runs` runs or fewer."""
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
    """As `residuals`, not standardised, with the `sd` by which each is weighted or else NaN."""
    estimator.require("residuals")
    estimator.check_fit(observations, fitted)
    if (own := estimator.own_residuals(observations, fitted)) is not None:
        return own[[*_COLUMNS, *own.columns.difference(_COLUMNS)]].astype({"age": "Int64"})
    stock, sizes = (
        fitted.model.applied_to(estimator.stock),
        estimator.fitted_ages(observations, fitted),
    )
    parts = [_of_index(estimator, index, fitted) for index in observations.indices]
    history = estimator.recorded(fitted.history)
    for ages in (ages for ages in observations.compositions if ages.source in sizes):
        expected = np.asarray(expected_at_age(stock, history, ages.source, ages.years, ages.ages))
        parts.append(_of_ages(f"ages {ages.source}", ages, expected, sizes[ages.source]))
    for name, series, expected in estimator.further_series(fitted):
        if isinstance(series, Index):
            parts.append(_about(name, series, expected, series.observed, 0.0, series.sd))
        else:
            parts.append(_of_ages(name, series, expected, series.sample_size))
    columns = {
        name: np.concatenate(
            [np.broadcast_to(own.get(name, np.nan), own["year"].shape) for own in parts]
        )
        for name in (_COLUMNS if parts else ())
    }
    return pd.DataFrame(columns, columns=_COLUMNS).astype({"age": "Int64", "sd": float})


def _of_index(estimator: Estimator, index: Index, fitted: Fit) -> dict[str, Any]:
    expected = np.asarray(estimator.expected_index(fitted.model, fitted.history, index))
    used, sd = (
        np.asarray(index.observed) & np.isfinite(expected),
        estimator.assumed_sd(index, fitted),
    )
    sd = np.broadcast_to(np.nan if sd is None else sd, used.shape)
    weights = np.nan_to_num(sd[used], nan=1.0) ** -2
    logs = np.log(np.asarray(index.values)[used] / expected[used])
    catchability = estimator.catchability_of(fitted, index.survey)
    mean = logs @ (weights / weights.sum()) if catchability is None else np.log(catchability)
    varying = estimator.varying_catchability(fitted, index, logs, used)
    level = mean if varying is None else varying
    return _about(f"index {index.survey}", index, expected, used, level, sd)


def _about(
    name: str, index: Index, expected: np.ndarray, used: Any, level: Any, sd: Any
) -> dict[str, Any]:
    """`level` is the log of the catchability."""
    observed = np.asarray(index.values)[used]
    return {
        "series": name,
        "year": np.array(index.years)[used],
        "observed": observed,
        "fitted": expected[used] * np.exp(level),
        "residual": np.log(observed / expected[used]) - level,
        "sd": sd[used],
    }


def _of_ages(name: str, ages: AgeComposition, expected: np.ndarray, sizes: Any) -> dict[str, Any]:
    used = np.asarray(ages.observed)[:, None] & (np.asarray(ages.proportions) > 0)
    rows, columns = np.nonzero(
        used if sizes is None else used.any(axis=1)[:, None] & (expected > 0)
    )

    def yearly_sum(values: Any) -> np.ndarray:
        return np.bincount(rows, values)[rows]

    observed, shares = (
        part / yearly_sum(part)
        for part in (np.asarray(ages.proportions)[rows, columns], expected[rows, columns])
    )
    table = {
        "series": name,
        "year": ages.first_year + rows,
        "age": ages.first_age + columns,
        "observed": observed,
        "fitted": shares,
    }
    if sizes is not None:
        sd = np.sqrt(shares * (1 - shares) / sizes[rows])
        return table | {"residual": observed - shares, "sd": sd}
    logs = np.log(observed / shares)
    return table | {"residual": logs - yearly_sum(logs) / yearly_sum(None)}


def _sds(table: pd.DataFrame) -> dict[str, float]:
    series = table.assign(squares=table.residual**2).groupby("series")
    means = series.year.nunique().where(series.age.count() > 0, 1)
    return np.sqrt(series.squares.sum() / np.maximum(series.size() - means, 1)).to_dict()
