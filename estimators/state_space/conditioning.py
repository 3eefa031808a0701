"""A state-space fit as an operating model, and what that leaves out."""

from typing import Any

import numpy as np
import pandas as pd

from estimators.conditioning import CONSTANT_CURVE, draws_of
from estimators.state_space.density import Effects
from estimators.state_space.expected import expected_logs
from estimators.state_space.fitting import Batch
from estimators.state_space.layout import Layout
from estimators.state_space.results import StateSpaceFit
from estimators.state_space.series import CATCH
from operating_models import Conditioned, Observations, select
from operating_models.checks import listing
from operating_models.readers.data import SamplingErrors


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
    effects = Effects.of(layout.design, fitted.vector, cells)
    means, sds = expected_logs(effects, np.asarray(fitted.states))
    starts = np.cumsum([own.width for own in layout.series])[:-1]
    parts = (np.split(own, starts, axis=1) for own in (np.exp(means), sds**2, cells.is_observed))
    errors, stock = SamplingErrors(), layout.stock
    for own, amounts, variances, is_seen in zip(layout.series, *parts, strict=True):
        counts = is_seen.sum(axis=0)
        by_age = np.sqrt((variances * is_seen).sum(axis=0) / np.maximum(counts, 1))
        if own.name == CATCH:
            for ages in (ages for ages in data.compositions if ages.source in stock.fleet_names):
                errors.ages_sd[ages.source] = by_age[np.isin(stock.ages, ages.ages)].tolist()
        elif own.is_survey and not own.is_composed:
            named = zip(own.indices, by_age.tolist(), strict=True)
            errors.index_sd.update({name: sd for name, sd in named if name is not None and sd})
        elif own.is_survey and counts.any():
            rows, seen = is_seen.any(axis=1), amounts * is_seen
            shares = seen[rows] / seen[rows].sum(axis=1, keepdims=True)
            errors.index_sd[own.name] = float(
                np.sqrt(np.mean((shares**2 * variances[rows]).sum(1)))
            )
            errors.ages_variance[own.name] = float(variances[is_seen].mean())
    return errors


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
    lacking = {
        "correlation among ages": design.correlated is not None,
        "power catchability": columns.power_key is not None,
        "variance links": columns.link_key is not None,
        "extra sds": columns.extra_key is not None,
        "heavy tails": columns.heavy_tails is not None,
        "weights": bool(columns.sd_offset.any()),
        "catch multipliers": "catch_multiplier" in layout.parameters.kinds,
        "tags": design.tags is not None,
        "indices of catch or F": any(
            series.options.follows in ("catch", "mean-f") for series in layout.series
        ),
    }
    if named := [name for name, is_used in lacking.items() if is_used]:
        sentences.append(
            "Studies and closed loops simulate data from this fit with independent lognormal "
            f"errors, so without {listing(named)}."
        )
    return [
        *sentences,
        "Selectivity does not wander in projections: it is the mean of the last three years, "
        "unless it is resampled. Survival varies at random in a closed loop, but not in catch "
        "advice or reference points.",
    ]
