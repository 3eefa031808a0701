"""What a fit expects of its data: its residuals, and new data drawn about it for a self-test."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from estimators.arrays import Values
from estimators.results import Fit
from operating_models import (
    AgeComposition,
    AgeSampling,
    History,
    Index,
    IndexSampling,
    Monitoring,
    Observations,
    Records,
    Stock,
)
from operating_models.engine.batching import map_replicates
from operating_models.engine.copying import with_fields
from operating_models.engine.randomness import process_key, seed_key
from operating_models.observation.ages import expected_at_age
from operating_models.observation.missing_catch import MissingCatch
from operating_models.observation.outside_f import directed_f_at_age

if TYPE_CHECKING:
    from estimators.features import Predicting

RESIDUAL_COLUMNS = ["series", "year", "age", "observed", "fitted", "residual", "sd"]
_Rows = dict[str, ArrayLike | str]  # some of those columns, for one series


class IndexFit(NamedTuple):
    """What a fit makes of one index, in each of its years.

    Attributes:
        abundance: What the index is proportional to. NaN in a year that the fit does not cover.
        sd: The log-scale error that weights each value. None if all weigh alike.
        catchability: The index over that abundance.
        absolute_catchability: That of an index of absolute abundance. None for a relative one.
    """

    abundance: Float[np.ndarray, " year"]
    sd: Float[np.ndarray, " year"] | None
    catchability: Float[np.ndarray, " year"]
    absolute_catchability: Values | None

    @classmethod
    def of(
        cls, index: Index, abundance: Values, sd: Values | None, absolute: Values | None = None
    ) -> "IndexFit":
        """Return the fit of an index whose catchability is the same in every year.

        That is the `absolute` catchability if one is given, or else the one that fits best.
        """
        seen, shape = np.asarray(abundance), len(index.years)
        yearly_sd = None if sd is None else np.broadcast_to(sd, shape)
        is_used = np.asarray(index.observed) & np.isfinite(seen)
        weights = np.ones(is_used.sum()) if yearly_sd is None else yearly_sd[is_used] ** -2
        logs = np.log(np.asarray(index.values)[is_used] / seen[is_used])
        level = np.exp(logs @ (weights / weights.sum())) if absolute is None else absolute
        return cls(seen, yearly_sd, np.full(shape, level), absolute)


def residual_table(
    estimator: "Predicting", observations: Observations, fitted: Fit
) -> pd.DataFrame:
    """Return a row for each value that the estimator fits, with its residual and any known `sd`."""
    stock, data = fitted.model.applied_to(estimator.stock), estimator.fitted_data(observations)
    rows = []
    for index in data.indices:
        abundance, sd, catchability, _ = estimator.index_fit(fitted, index)
        rows.append(_index_rows(f"index {index.survey}", index, catchability * abundance, sd))
    sizes, history = estimator.fitted_ages(data, fitted), _as_recorded(stock, data, fitted.history)
    for ages in (ages for ages in data.compositions if ages.source in sizes):
        expected = np.asarray(expected_at_age(stock, history, ages.source, ages.years, ages.ages))
        rows.append(_age_rows(f"ages {ages.source}", ages, expected, sizes[ages.source]))
    for table in _predicted_records(data, fitted):
        for name, series, expected in table.fitted_series(stock, fitted.history):
            if isinstance(series, Index):
                rows.append(_index_rows(name, series, expected, series.sd))
            else:
                rows.append(_age_rows(name, series, expected, series.sample_size))
    columns = {
        name: np.concatenate(
            [np.broadcast_to(series.get(name, np.nan), np.shape(series["year"])) for series in rows]
        )
        for name in (RESIDUAL_COLUMNS if rows else ())
    }
    return pd.DataFrame(columns, columns=RESIDUAL_COLUMNS).astype({"age": "Int64", "sd": float})


def residual_sds(
    estimator: "Predicting", observations: Observations, fitted: Fit
) -> dict[str, float]:
    """Return the sd of each series' residuals, under "index NAME" or "ages NAME".

    It is zero for a series with too few to tell.
    """
    names = [f"index {index.survey}" for index in observations.indices]
    names += [f"ages {ages.source}" for ages in observations.compositions]
    table = estimator.residual_table(observations, fitted)
    return dict.fromkeys(names, 0.0) | scatter_by_series(table)


def scatter_by_series(residuals: pd.DataFrame) -> dict[str, float]:
    """Return the sd of each series' residuals, allowing for the means that were fitted to it."""
    series = residuals.assign(squares=residuals.residual**2).groupby("series")
    # A composition has a mean for each year, and an index has one.
    means = series.year.nunique().where(series.age.count() > 0, 1)
    return np.sqrt(series.squares.sum() / np.maximum(series.size() - means, 1)).to_dict()


class _SelfTestTruth(NamedTuple):
    """The population that a self-test draws from, and the `real` data whose gaps it keeps."""

    stock: Stock
    history: History
    abundances: list[np.ndarray]  # that each index is proportional to
    monitoring: Monitoring
    real: Observations
    key: PRNGKeyArray


def self_test_data(
    estimator: "Predicting", observations: Observations, fitted: Fit, count: int, seed: int
) -> Observations:
    """Return a batch drawn from a fit. Each series has its known error, or else its scatter."""
    stock, real = fitted.model.applied_to(estimator.stock), estimator.fitted_data(observations)
    scatter = residual_sds(estimator, observations, fitted)
    indices, abundances, compositions = [], [], []
    for index in real.indices:
        abundance, assumed_sd, _, absolute = estimator.index_fit(fitted, index)
        sd = scatter[f"index {index.survey}"] if index.sd is None else assumed_sd
        assert sd is not None
        indices.append(IndexSampling(index.survey, index.years, sd, catchability=absolute or 1.0))
        abundances.append(abundance)
    if not fitted.model.has_ages:
        real = with_fields(real, compositions=(), records=())
    for ages in real.compositions:
        sizes = estimator.fitted_ages(real, fitted).get(ages.source)
        variance = scatter[f"ages {ages.source}"] ** 2 if sizes is None else None
        compositions.append(AgeSampling(ages.source, ages.years, ages.ages, variance, sizes))
    records = [
        sampling
        for table in _predicted_records(real, fitted)
        for sampling in table.samplings(stock)
    ]
    monitoring = Monitoring(indices, compositions, records=records)
    history, key = _as_recorded(stock, real, fitted.history), seed_key(seed, "self-test")
    return map_replicates(
        _draw_data_set,
        _SelfTestTruth(stock, history, abundances, monitoring, real, key),
        np.arange(count),
    )


def _draw_data_set(fitted: _SelfTestTruth, number: Array) -> Observations:
    """Return the data set of one replicate, by its `number`, drawn from the fitted population."""
    stock, history, abundances, monitoring, real, seed = fitted
    key = jax.random.fold_in(seed, number)
    drawn = monitoring.observe(stock, history, key)
    indices = [
        with_fields(index, values=abundance * sampling.errors(key))
        for index, abundance, sampling in zip(
            real.indices, abundances, monitoring.indices, strict=True
        )
    ]
    compositions = []
    for old, new in zip(real.compositions, drawn.compositions, strict=True):
        is_absent = (old.proportions == 0) & (new.sample_size is None)
        compositions.append(
            with_fields(old, proportions=jnp.where(is_absent, 0.0, new.proportions))
        )
    if (outside := real.outside_f) is not None:
        true = directed_f_at_age(stock, history, outside.age, outside.years)
        sd = outside.spread * true if outside.is_cv else outside.spread
        error = sd * jax.random.normal(process_key(key, "outside F"), (), float)
        outside = with_fields(outside, value=true + error)
    catch = jnp.where(jnp.isnan(drawn.catch), real.catch, drawn.catch)  # outside a VPA
    records = [drawn.of_kind(type(table)) or table for table in real.records]
    return Observations(catch, indices, compositions, outside, real.catch_sd, records)


def _predicted_records(data: Observations, fitted: Fit) -> tuple[Records, ...]:
    """Return further data, such as discards, unless the fit lacks some numbers at age."""
    return data.records if np.isfinite(fitted.history.numbers).all() else ()


def _as_recorded(stock: Stock, data: Observations, history: History) -> History:
    """Return the history without any catches that the data lack."""
    missing = data.of_kind(MissingCatch)
    return history if missing is None else missing.as_recorded(stock, history)


def _index_rows(name: str, index: Index, expected: np.ndarray, sd: Values | None) -> _Rows:
    """Return the rows of a series with lognormal errors."""
    is_used = np.asarray(index.observed) & np.isfinite(expected)
    observed = np.asarray(index.values)[is_used]
    return {
        "series": name,
        "year": np.array(index.years)[is_used],
        "observed": observed,
        "fitted": expected[is_used],
        "residual": np.log(observed / expected[is_used]),
        "sd": np.nan if sd is None else sd[is_used],
    }


def _age_rows(name: str, ages: AgeComposition, expected: np.ndarray, sizes: Values | None) -> _Rows:
    """Return the rows of a composition: multinomial with its sample `sizes`, or else logistic."""
    used = np.asarray(ages.observed)[:, None] & (np.asarray(ages.proportions) > 0)
    rows, columns = np.nonzero(
        used if sizes is None else used.any(axis=1)[:, None] & (expected > 0)
    )

    def yearly_sum(values: np.ndarray | None) -> np.ndarray:
        """Return, for each cell, the sum of the `values` in its year, or with None their count."""
        return np.bincount(rows, values)[rows]

    observed, shares = (
        values / yearly_sum(values)
        for values in (np.asarray(ages.proportions)[rows, columns], expected[rows, columns])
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
