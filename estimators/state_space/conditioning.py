"""A state-space fit as an operating model, and what that leaves out."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.conditioning import CONSTANT_CURVE, draws_of
from estimators.state_space.density import Effects
from estimators.state_space.expected import correlation_of, expected_logs
from estimators.state_space.fitting import Batch
from estimators.state_space.layout import Layout
from estimators.state_space.results import StateSpaceFit
from estimators.state_space.series import CATCH, Series
from operating_models import Conditioned, Observations, Stock, select
from operating_models.assessed.stock_data import SamplingErrors

# A correlation may be fitted as 1, which has no Cholesky factor.
_RIDGE, _DIGITS = 1e-6, 10


def conditioned_of(batch: Batch, observations: Observations, fitted: StateSpaceFit) -> Conditioned:
    """Its history is the estimated one, with each year's departure from expected survival."""
    design, future = batch.layout.design, fitted.history.recruitment
    return Conditioned(
        *draws_of(fitted),
        recruitment_sd=float(future.sd),
        bias_correction=False,
        autocorrelation=float(future.autocorrelation),
        averaged_selectivity=True,
        errors=_errors(batch, observations, fitted),
        cautions=tuple(_left_out(batch)),
        survival_sd=tuple(np.exp(fitted.vector[design.process_keys[1:]]).tolist()),
    )


def sd_draws(layout: Layout, vectors: np.ndarray) -> pd.DataFrame:
    """Each draw's sds of survival, of the catch at age and of each index, for a closed loop."""
    design, stock, columns = layout.design, layout.stock, layout.design.columns
    keys = {
        ("survival", age): key
        for age, key in zip(stock.ages[1:], design.process_keys[1:], strict=True)
    }
    starts = np.cumsum([0, *(own.width for own in layout.series)])
    for own, start in zip(layout.series, starts, strict=False):
        labels: list[list[tuple[Any, Any]]] = [
            [(name, None)] * (name is not None) for name in own.indices
        ]
        if own.name == CATCH:
            labels = [[(name, age) for name in stock.fleet_names] for age in stock.ages]
        for column, named in enumerate(labels * (not own.is_composed), start):
            is_linked = columns.link_key is not None and (columns.link_key[:, column] >= 0).any()
            if (key := columns.sd_key[-1, column]) >= 0 and not is_linked:
                keys |= dict.fromkeys(named, key)
    table = pd.DataFrame(list(keys) * len(vectors), columns=["source", "age"]).astype(
        {"age": float}
    )
    table.insert(0, "draw", np.arange(len(vectors)).repeat(len(keys)))
    return table.assign(sd=np.exp(vectors[:, list(keys.values())]).ravel())


def _errors(batch: Batch, data: Observations, fitted: StateSpaceFit) -> SamplingErrors:
    """Each age's. A survey of a total and age shares gets the nearest that those allow."""
    layout, cells = batch.layout, select(batch.data, 0)
    effects = Effects.of(layout.design, fitted.vector, cells)._replace(counts=None)
    means, sds = expected_logs(effects, np.asarray(fitted.states))
    error = effects.observation_error(*np.indices(means.shape))
    if error.heavy_tails is not None:  # a t with 3 degrees of freedom has a variance of 3
        sds = sds * np.sqrt(1 + 2 * error.heavy_tails)
    powers = np.ones(means.shape[1]) if error.power is None else error.power[0]
    errors, correlation = SamplingErrors(), correlation_of(effects)
    starts = np.cumsum([0, *(own.width for own in layout.series)])
    for own, start in zip(layout.series, starts, strict=False):
        columns = slice(start, start + own.width)
        found = _Found(
            np.exp(means[:, columns]),
            sds[:, columns],
            cells.is_observed[:, columns],
            correlation[columns, columns],
        )
        worth = np.zeros(1) if cells.counts is None else cells.counts.worth[:, columns]
        if own.name == CATCH:
            multipliers = np.exp(-error.level[:, columns])
            if worth.any() and np.all(multipliers == 1):
                sd = _add_counted(errors, data, layout.stock.fleet_names, found, worth)
                errors = dataclasses.replace(errors, catch_sd=sd)
            else:
                _add_catch(errors, layout.stock, data, found.with_sampling(worth), multipliers)
        elif worth.any():
            errors.index_sd[own.name] = _add_counted(errors, data, [own.name], found, worth)
        elif own.is_survey and not own.is_composed:
            _add_indices(errors, own, found, powers[columns])
        elif own.is_survey and found.is_seen.any():
            _add_composed(errors, own.name, found)
    return errors


class _Found(NamedTuple):
    """Of one series, as `[year, column]` but for the correlation among its columns."""

    expected: np.ndarray
    sds: np.ndarray
    is_seen: np.ndarray
    correlation: np.ndarray

    @property
    def sd_by_column(self) -> np.ndarray:
        counts = np.maximum(self.is_seen.sum(axis=0), 1)
        return np.sqrt((self.sds**2 * self.is_seen).sum(axis=0) / counts)

    def with_sampling(self, worth: np.ndarray) -> "_Found":
        """With the error of counting fish of this `worth` in its sds, as nearly as logs allow."""
        return self._replace(sds=np.sqrt(self.sds**2 + worth / (self.expected + worth)))

    def correlation_among(self, is_kept: Any) -> list[list[float]]:
        """Empty if they are independent."""
        matrix = self.correlation[np.ix_(is_kept, is_kept)]
        if np.allclose(matrix, identity := np.eye(len(matrix))):
            return []
        return ((1 - _RIDGE) * matrix + _RIDGE * identity).round(_DIGITS).tolist()


def _add_catch(
    errors: SamplingErrors, stock: Stock, data: Observations, found: _Found, multipliers: np.ndarray
) -> None:
    for ages in (ages for ages in data.compositions if ages.source in stock.fleet_names):
        is_sampled = np.isin(stock.ages, ages.ages)
        errors.ages_sd[ages.source] = found.sd_by_column[is_sampled].tolist()
        if matrix := found.correlation_among(is_sampled):
            errors.ages_correlations[ages.source] = matrix
    for year, row in zip(stock.years, multipliers, strict=True):
        if np.any(row != 1):
            errors.catch_multipliers[str(year)] = row.tolist()


def _add_counted(
    errors: SamplingErrors, data: Observations, names: Sequence[str], found: _Found, worth: Any
) -> float:
    """Error beyond that of the counts lowers their effective size. Returns the total's sd."""
    rows = (found.is_seen & (worth > 0)).any(axis=1)
    expected = (found.expected * found.is_seen)[rows]
    totals = expected.sum(axis=1, keepdims=True)
    shares, sampling = expected / totals, worth[rows].max(axis=1) / totals[:, 0]
    parts = shares * found.sds[rows]
    extra = parts[:, :, None] * found.correlation * parts[:, None, :]
    centring = np.eye(shares.shape[1]) - shares[:, :, None]
    of_shares = np.einsum("yab,ybc,yac->y", centring, extra, centring)
    inflation = 1 + of_shares.sum() / (sampling @ (1 - (shares**2).sum(axis=1)))
    for ages in (own for own in data.compositions if own.source in names):
        if ages.sample_size is not None and inflation > 1 + _RIDGE:
            size = np.median(np.asarray(ages.sample_size)[ages.observed])
            effective = max(size / inflation, min(2, (1 + size) / 2))
            errors.ages_dispersion[ages.source] = float((effective - 1) / (size - effective))
    return float(np.sqrt(np.mean(extra.sum(axis=(1, 2)) + sampling)))


def _add_indices(errors: SamplingErrors, own: Series, found: _Found, powers: np.ndarray) -> None:
    is_used = found.is_seen.any(axis=0)
    names = [str(name) for name in np.array(own.indices)[is_used]]
    for name, sd, power in zip(names, found.sd_by_column[is_used], powers[is_used], strict=True):
        errors.index_sd[name] = float(sd)
        if power != 1:
            errors.powers[name] = float(power)
    if matrix := found.correlation_among(is_used):
        errors.index_correlations[own.name] = dict(zip(names, matrix, strict=True))


def _add_composed(errors: SamplingErrors, name: str, found: _Found) -> None:
    rows, seen = found.is_seen.any(axis=1), found.expected * found.is_seen
    parts = (seen * found.sds)[rows] / seen[rows].sum(axis=1, keepdims=True)
    errors.index_sd[name] = float(np.sqrt(np.mean(np.sum(parts @ found.correlation * parts, 1))))
    errors.ages_variance[name] = float(np.mean(found.sds[found.is_seen] ** 2))
    if matrix := found.correlation_among(np.ones(len(found.correlation), bool)):
        errors.ages_correlations[name] = matrix


def _left_out(batch: Batch) -> list[str]:
    layout, curve = batch.layout, batch.frame.curve
    design, columns, sentences = layout.design, layout.design.columns, []
    if not curve.is_own:
        sentences.append(
            f"Recruitment in the fit is by the {design.recruitment_model!r} model. For reference "
            f"points and projections, a {curve.curve!r} curve is fitted afterwards to the "
            "estimated recruits and spawners: see `curve` and `compensation_ratio`."
        )
    sentences += [CONSTANT_CURVE] * (curve.curve == "constant")
    varying = columns.link_key, columns.extra_key, columns.heavy_tails
    if any(part is not None for part in varying) or columns.sd_offset.any():
        sentences.append("Simulated data are lognormal, with each age's mean variance in the fit.")
    follows = {series.options.follows for series in layout.series}
    if design.tags is not None or follows & {"catch", "mean-f"}:
        sentences.append("Simulated data hold no tags, and no index of catch or of F.")
    return [
        *sentences,
        "Future selectivity is the mean of the last three years, unless a loop resamples it.",
    ]
