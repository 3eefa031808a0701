"""A state-space fit as an operating model, with the errors of the data that it will simulate."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from estimators.conditioning import draws_of
from estimators.state_space.cautions import cautions_of_curve, cautions_of_operating_model
from estimators.state_space.effects import Effects
from estimators.state_space.expected import correlation_of, expected_logs
from estimators.state_space.fitting import Batch
from estimators.state_space.layout import ByParameter, StateSpaceLayout
from estimators.state_space.results import StateSpaceFit
from estimators.state_space.series import CATCH, ByColumn, DataSeries, with_columns
from operating_models import Conditioned, Observations, Stock, select
from operating_models.assessed.stock_data import SamplingErrors

# A correlation may be fitted as 1, which has no Cholesky factor. So a matrix is moved this share of
# the way to the identity, and is then rounded to so many digits.
_RIDGE, _DIGITS = 1e-6, 10


def conditioned_of(batch: Batch, observations: Observations, fitted: StateSpaceFit) -> Conditioned:
    """Return the operating model whose history is the estimated one, process errors included.

    Args:
        batch: The `observations` alone, in the form that is fitted.
    """
    design, future = batch.layout.design, fitted.history.recruitment
    return Conditioned(
        *draws_of(fitted),
        recruitment_sd=float(future.sd),
        bias_correction=False,
        autocorrelation=float(future.autocorrelation),
        averaged_selectivity=True,
        errors=_sampling_errors(batch, observations, fitted),
        cautions=tuple(cautions_of_operating_model(batch)),
        curve_cautions=tuple(cautions_of_curve(batch)),
        survival_sd=tuple(np.exp(fitted.vector[design.process_keys[1:]]).tolist()),
    )


def sd_draws(layout: StateSpaceLayout, vectors: ByParameter) -> pd.DataFrame:
    """Return each draw's sds of survival, of the catch at age and of each index, for a closed loop.

    The table has the columns `draw`, `source`, `age` and `sd`. A source is "survival", a fleet or
    an index, and the age of an index is NaN. `vectors` has a row of parameters for each draw.
    """
    keys = _sd_keys(layout)
    table = pd.DataFrame(list(keys) * len(vectors), columns=["source", "age"])
    table.insert(0, "draw", np.arange(len(vectors)).repeat(len(keys)))
    return table.astype({"age": float}).assign(sd=np.exp(vectors[:, list(keys.values())]).ravel())


def _sd_keys(layout: StateSpaceLayout) -> dict[tuple[str, int | None], int]:
    """Return, by source and age, where each log sd of the last year is in the parameter vector.

    Those with a variance link are left out, and so are surveys of a total and a composition.
    """
    design, stock, links = layout.design, layout.stock, layout.design.columns.link_key
    keys: dict[tuple[str, int | None], int] = {}
    for age, key in zip(stock.ages[1:], design.process_keys[1:], strict=True):
        keys["survival", age] = key
    for series, columns in with_columns(layout.series):
        for place, column in enumerate(range(columns.start, columns.stop)):
            key = design.columns.sd_key[-1, column]
            if key < 0 or series.is_composed or (links is not None and links[:, column].max() >= 0):
                continue
            if series.name == CATCH:
                keys |= {(fleet, stock.ages[place]): key for fleet in stock.fleet_names}
            elif (index := series.indices[place]) is not None:
                keys[index, None] = key
    return keys


class _SeriesFit(NamedTuple):
    """The expected amounts of one series, and the errors of their logs."""

    expected: Float[np.ndarray, "year column"]
    sds: Float[np.ndarray, "year column"]
    is_observed: Bool[np.ndarray, "year column"]
    correlation: Float[np.ndarray, "column column"]

    @property
    def sd_by_column(self) -> np.ndarray:
        """The root of each column's mean variance, over the years in which it was observed."""
        years = np.maximum(self.is_observed.sum(axis=0), 1)
        return np.sqrt((self.sds**2 * self.is_observed).sum(axis=0) / years)

    def with_sampling(self, worth: ByColumn) -> "_SeriesFit":
        """Return a copy whose sds include the error of ageing only a sample of the fish.

        `worth` is the amount that one aged fish stands for. The variance added to each log is `1 /
        (n + 1)` for an expected count of n fish, which approximates Poisson error.
        """
        return self._replace(sds=np.sqrt(self.sds**2 + worth / (self.expected + worth)))

    def correlation_among(self, is_kept: Bool[np.ndarray, " column"]) -> list[list[float]]:
        """Return the correlation matrix of some columns, or `[]` if they are independent."""
        matrix = self.correlation[np.ix_(is_kept, is_kept)]
        if np.allclose(matrix, identity := np.eye(len(matrix))):
            return []
        return ((1 - _RIDGE) * matrix + _RIDGE * identity).round(_DIGITS).tolist()


def _sampling_errors(
    batch: Batch, observations: Observations, fitted: StateSpaceFit
) -> SamplingErrors:
    """Return the fit's errors at each age, in the terms in which data are simulated.

    A survey of a total and an age composition gets the nearest errors that those two allow.
    """
    layout, data = batch.layout, select(batch.data, 0)
    effects = Effects.of(layout.design, fitted.vector, data)
    means, sds = expected_logs(effects, fitted.states)
    error = effects.observation_error(*np.indices(means.shape))
    if error.heavy_tails is not None:  # a t with 3 degrees of freedom has a variance of 3
        sds = sds * np.sqrt(1 + 2 * error.heavy_tails)
    powers = np.ones(means.shape[1]) if error.power is None else np.asarray(error.power[0])
    errors, correlation = SamplingErrors(), correlation_of(effects)
    for series, columns in with_columns(layout.series):
        fit = _SeriesFit(
            expected=np.exp(means[:, columns]),
            sds=sds[:, columns],
            is_observed=data.is_observed[:, columns],
            correlation=correlation[columns, columns],
        )
        worth = np.zeros(1) if data.counts is None else data.counts.worth[:, columns]
        if series.name == CATCH:
            multipliers = np.exp(-np.asarray(error.level)[:, columns])
            if worth.any() and np.all(multipliers == 1):
                sd = _add_count_errors(errors, observations, layout.stock.fleet_names, fit, worth)
                errors = dataclasses.replace(errors, catch_sd=sd)
            else:
                fit = fit.with_sampling(worth)
                _add_catch(errors, layout.stock, observations, fit, multipliers)
        elif worth.any():
            sd = _add_count_errors(errors, observations, [series.name], fit, worth)
            errors.index_sd[series.name] = sd
        elif series.is_survey and not series.is_composed:
            _add_indices(errors, series, fit, powers[columns])
        elif series.is_survey and fit.is_observed.any():
            _add_composition_errors(errors, series.name, fit)
    return errors


def _add_catch(
    errors: SamplingErrors,
    stock: Stock,
    observations: Observations,
    fit: _SeriesFit,
    multipliers: Float[np.ndarray, "year age"],
) -> None:
    """Give every fleet the lognormal errors of the catch at age, and add any catch multipliers."""
    for ages in observations.compositions:
        if ages.source in stock.fleet_names:
            is_sampled = np.isin(stock.ages, ages.ages)
            errors.ages_sd[ages.source] = fit.sd_by_column[is_sampled].tolist()
            if matrix := fit.correlation_among(is_sampled):
                errors.ages_correlations[ages.source] = matrix
    for year, by_age in zip(stock.years, multipliers, strict=True):
        if np.any(by_age != 1):
            errors.catch_multipliers[str(year)] = by_age.tolist()


def _add_count_errors(
    errors: SamplingErrors,
    observations: Observations,
    sources: Sequence[str],
    fit: _SeriesFit,
    worth: ByColumn,
) -> float:
    """Add to `errors` the overdispersion of counts of aged fish, and return the sd of their total.

    Error beyond that of counting inflates the variance of the shares at age, and so lowers the
    effective sample size. The sd that is returned is relative to the expected total.

    Args:
        sources: The fleets, or the one survey, whose ages make up the series.
        worth: The amount that one aged fish stands for, or 0 where there is no count.
    """
    years = (fit.is_observed & (worth > 0)).any(axis=1)
    expected = (fit.expected * fit.is_observed)[years]
    totals = expected.sum(axis=1, keepdims=True)
    shares, one_fish = expected / totals, worth[years].max(axis=1) / totals[:, 0]
    # The covariance of the amounts at age over their expected total, and then that of the shares.
    sds = shares * fit.sds[years]
    covariance = sds[:, :, None] * fit.correlation * sds[:, None, :]
    centring = np.eye(shares.shape[1]) - shares[:, :, None]
    extra_variance = np.einsum("yab,ybc,yac->y", centring, covariance, centring).sum()
    multinomial_variance = one_fish @ (1 - (shares**2).sum(axis=1))
    inflation = 1 + extra_variance / multinomial_variance
    for ages in observations.compositions:
        if ages.source in sources and ages.sample_size is not None and inflation > 1 + _RIDGE:
            size = np.median(np.asarray(ages.sample_size)[ages.observed])
            if size <= 1:  # it cannot be worth fewer fish
                continue
            # At least 2 fish, or for a tiny sample halfway between 1 and its size.
            effective = max(size / inflation, min(2, (1 + size) / 2))
            errors.ages_dispersion[ages.source] = float((effective - 1) / (size - effective))
    return float(np.sqrt(np.mean(covariance.sum(axis=(1, 2)) + one_fish)))


def _add_indices(
    errors: SamplingErrors, series: DataSeries, fit: _SeriesFit, powers: np.ndarray
) -> None:
    """Add to `errors` the sd of each of a survey's indices, and the correlation among them.

    `powers` has the power to which each index raises abundance. Any that is not 1 is added too.
    """
    is_used = fit.is_observed.sum(axis=0) > 0
    names = [str(name) for name in np.array(series.indices)[is_used]]
    for name, sd, power in zip(names, fit.sd_by_column[is_used], powers[is_used], strict=True):
        errors.index_sd[name] = float(sd)
        if power != 1:
            errors.powers[name] = float(power)
    if matrix := fit.correlation_among(is_used):
        errors.index_correlations[series.name] = dict(zip(names, matrix, strict=True))


def _add_composition_errors(errors: SamplingErrors, name: str, fit: _SeriesFit) -> None:
    """Add to `errors` those of a survey that is recorded as a total and an age composition.

    The sd of the total follows from the sds at age, by the delta method.
    """
    years, expected = fit.is_observed.any(axis=1), fit.expected * fit.is_observed
    sds = (expected * fit.sds)[years] / expected[years].sum(axis=1, keepdims=True)
    errors.index_sd[name] = float(np.sqrt(np.mean(np.sum(sds @ fit.correlation * sds, axis=1))))
    errors.ages_variance[name] = float(np.mean(fit.sds[fit.is_observed] ** 2))
    if matrix := fit.correlation_among(np.ones(len(fit.correlation), bool)):
        errors.ages_correlations[name] = matrix
