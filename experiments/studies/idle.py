"""Why a setting of a truth, an estimator or their data would change nothing."""

from collections.abc import Iterable
from typing import Any

from experiments.studies import schema
from experiments.studies.idle_settings import Reasons, within

_CONSTANT = "recruitment is constant"


def variation_reasons(variation: Any, follows_history: bool = False) -> Reasons:
    """Of a table with an `sd`. If it `follows_history`, autocorrelation still fades the past."""
    if variation is None or variation.sd > 0:
        return {}
    keys = ["bias_correction"] + ["autocorrelation"] * (not follows_history)
    return dict.fromkeys(keys, "its sd is 0")


def estimator_reasons(settings: Any, data: Any) -> Reasons:
    """Of a checked `[estimator]` table, given its `Observations` or their `Monitoring`."""
    reasons: Reasons = {}
    treated = {f"density_dependence.{age}": part for age, part in _strengths(settings).items()}
    for name, part in (dict(settings) | treated).items():
        if isinstance(part, schema.Treatment) and part.fixed is not None:
            reasons |= within(name, dict.fromkeys(("start", "lower", "upper"), "it is fixed"))
    if isinstance(settings, schema.CatchAtAgeEstimator):
        return _catch_at_age_reasons(settings, data) | reasons
    if isinstance(settings, schema.VpaEstimator):
        if settings.linked_years == 1:
            reasons["link_sd"] = "linked_years is 1"
        return reasons
    reasons["restarts"] = "an SRA searches every stock size already"
    if not data.indices or settings.indices == []:
        reasons["index_sd"] = "no index is fitted"
    return reasons


def unfitted_series(settings: Any, data: Any, fleets: Iterable[str]) -> Reasons:
    """The series that an estimator passes over, by their keys in `[observation]`."""
    if isinstance(settings, schema.VpaEstimator):
        surveys = {ages.source for ages in data.compositions} - {*fleets}
        return {f"ages.{name}": "a VPA uses only the ages of catches" for name in surveys}
    if not isinstance(settings, schema.StockReductionEstimator):
        return {}
    return {"ages": "an SRA uses no ages"} | {
        f"indices.{index.survey}": "the estimator's `indices` leave it out"
        for index in data.indices
        if settings.indices is not None and index.survey not in settings.indices
    }


def _strengths(settings: Any) -> dict[str, Any]:
    return getattr(settings, "density_dependence", {})


def _has_own_sd(index: Any) -> bool:
    return getattr(index, "known_sd", index.sd is not None)


def _catch_at_age_reasons(settings: schema.CatchAtAgeEstimator, data: Any) -> Reasons:
    reasons = within("recruitment", variation_reasons(settings.recruitment))
    if settings.curve == "constant":
        reasons["compensation_ratio"] = _CONSTANT
    if settings.initial_state != "estimated":
        reasons["initial_sd"] = 'initial_state is not "estimated"'
    if settings.unfished_recruits.fixed is not None:
        reasons["restarts"] = "R0 is fixed"
    if settings.posterior:
        reasons["standard_errors"] = "the posterior gives the intervals"

    if all(map(_has_own_sd, data.indices)):
        reasons |= dict.fromkeys(("index_sd", "index_variance"), "no index lacks errors of its own")
    elif settings.index_variance == "pooled" and settings.method == "mode":
        reasons["index_sd"] = 'index_variance is "pooled", which estimates it'
    elif settings.index_variance != "fixed" and settings.method == "laplace":
        reasons["index_sd"] = 'method "laplace" estimates it, and only starts from this value'

    if not data.compositions:
        reasons["composition_likelihood"] = "there are no age compositions"
    sized = all(ages.sample_size is not None for ages in data.compositions)
    if not data.compositions or (sized and settings.composition_likelihood != "logistic"):
        reasons["composition_variance"] = "no age composition is logistic"
    return reasons
