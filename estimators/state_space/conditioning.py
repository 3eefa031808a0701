"""A state-space fit as an operating model, and what that leaves out."""

import numpy as np

from estimators.conditioning import CONSTANT_CURVE, draws_of
from estimators.state_space.density import Effects
from estimators.state_space.expected import expected_logs
from estimators.state_space.fitting import Batch
from estimators.state_space.results import StateSpaceFit
from operating_models import Conditioned, select
from operating_models.checks import listing
from operating_models.readers.data import SamplingErrors


def conditioned_of(batch: Batch, fitted: StateSpaceFit) -> Conditioned:
    """Its history is the estimated one, with each year's departure from expected survival."""
    design, future = batch.layout.design, fitted.history.recruitment
    return Conditioned(
        *draws_of(fitted),
        recruitment_sd=float(future.sd),
        bias_correction=False,
        autocorrelation=float(future.autocorrelation),
        averaged_selectivity=True,
        errors=_errors(batch, fitted),
        cautions=tuple(_left_out(batch, fitted)),
        survival_sd=tuple(np.exp(fitted.vector[design.process_keys[1:]]).tolist()),
    )


def _errors(batch: Batch, fitted: StateSpaceFit) -> SamplingErrors:
    """The sampling errors that come nearest to independent ones at each age."""
    layout, data = batch.layout, select(batch.data, 0)
    effects = Effects.of(layout.design, fitted.vector, data.strength_unit)
    means, sds = expected_logs(effects, fitted.states)
    starts = np.cumsum([own.width for own in layout.series])[:-1]
    parts = (np.split(own, starts, axis=1) for own in (np.exp(means), sds**2, data.is_observed))
    catch_sd, index_sd, ages_variance = 0.0, {}, {}
    for own, amounts, variances, is_seen in zip(layout.series, *parts, strict=True):
        if not is_seen.any():
            continue
        if own.indices and not own.is_composed:
            by_age = zip(own.indices, variances.T, is_seen.T, strict=True)
            index_sd |= {
                name: float(np.sqrt(variance[used].mean()))
                for name, variance, used in by_age
                if name is not None and used.any()
            }
            continue
        rows = is_seen.any(axis=1)
        shares = (amounts * is_seen)[rows] / (amounts * is_seen)[rows].sum(axis=1, keepdims=True)
        total = float(np.sqrt(np.sum(shares**2 * variances[rows], axis=1).mean()))
        sources = [own.name] if own.indices else layout.stock.fleet_names
        ages_variance |= dict.fromkeys(sources, float(variances[is_seen].mean()))
        if own.indices:
            index_sd[own.name] = total
        else:
            catch_sd = total
    return SamplingErrors(catch_sd, index_sd, ages_variance)


def _left_out(batch: Batch, fitted: StateSpaceFit) -> list[str]:
    layout, curve = batch.layout, batch.frame.curve
    design, columns, sentences = layout.design, layout.design.columns, []
    if not curve.is_own:
        sentences.append(
            f"Recruitment in the fit is by the {design.recruitment_model!r} model. For reference "
            f"points and projections, a {curve.curve!r} curve is fitted afterwards to the estimated "
            "recruits and spawners: see `curve` and `compensation_ratio`."
        )
    sentences += [CONSTANT_CURVE] * (curve.curve == "constant")
    if fitted.curve_on_bound:
        sentences.append(
            "That curve has CR on a bound, or R0 at the largest year class because recruits do not "
            'level off. The data then do not set unfished SSB or MSY. With `curve = "constant"` '
            "the reference point is F40% instead."
        )
    if not design.has_plus_group:
        sentences.append("The fit has no plus group, but reference points and projections do.")
    lacking = {
        "a separate sd for each age of the catch": len(set(columns.sd_key[0, : design.ages])) > 1,
        "correlation among ages": design.correlated is not None,
        "power catchability": columns.power_key is not None,
        "variance links": columns.link_key is not None,
        "extra sds": columns.extra_key is not None,
        "heavy tails": columns.heavy_tails is not None,
        "weights": bool(columns.sd_offset.any()),
        "catch multipliers": "catch_multiplier" in layout.parameters.kinds,
        "tags": design.tags is not None,
        "indices of catch or F": bool((columns.measure[design.ages :] != 0).any()),
    }
    if named := [name for name, is_used in lacking.items() if is_used]:
        sentences.append(
            "Studies and closed loops simulate data from this fit with independent lognormal "
            f"errors, so without {listing(named)}."
        )
    return [
        *sentences,
        "Projections keep the mean F at age of the last three years, so selectivity stops "
        "wandering. Survival varies at random in a closed loop, but not in catch advice.",
    ]
