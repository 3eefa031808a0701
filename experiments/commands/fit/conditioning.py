"""What a fit assumed and found, gathered for its operating model."""

import numpy as np
import pandas as pd

from estimators import CatchAtAge, Fit
from estimators.catch_at_age.layout import ages_sd_name, index_sd_name
from estimators.diagnostics.residuals import residual_sds
from experiments.commands.fit.settings import Plan
from experiments.commands.fit.uncertainty import own_draw
from experiments.reports.parts import listing
from experiments.studies.idle import estimator_reasons
from operating_models import Conditioned
from operating_models.readers.data import SamplingErrors

_USUAL_INDEX_SD = 0.3  # for a model that assumes none
_PRIOR_VALUES = 4  # the weight of the assumed sd, as a number of residuals


def conditioned_on(
    plan: Plan, fitted: Fit, residuals: pd.DataFrame, cautions: list[str], alarms: list[str]
) -> Conditioned:
    """Its `cautions` gain a sentence for anything that the operating model has to simplify."""
    estimator, data, future = plan.estimator, plan.data, fitted.history.recruitment
    index_sd, short = _index_errors(plan, fitted, residuals)
    catch_sd, varied = _catch_error(plan)
    is_vpa = plan.settings.model == "vpa"
    exact = ["A VPA takes catches at age as exact, and so do data that are simulated from it."]
    return Conditioned(
        *own_draw(estimator, data.observations, fitted),
        recruitment_sd=float(future.sd),
        bias_correction=isinstance(estimator, CatchAtAge) and estimator.recruitment.bias_correction,
        autocorrelation=float(future.autocorrelation),
        averaged_selectivity=is_vpa,
        unreliable_years=getattr(estimator, "unreliable_years", 0),
        errors=SamplingErrors(catch_sd, index_sd, *_age_errors(plan, fitted)),
        cautions=(*cautions, *short, *varied, *exact * is_vpa),
        alarms=tuple(alarms),
    )


def _index_errors(
    plan: Plan, fitted: Fit, residuals: pd.DataFrame
) -> tuple[dict[str, float], list[str]]:
    """The sd of each index that states none. A short series leans on the assumed sd."""
    estimator, assumed = plan.estimator, getattr(plan.settings, "index_sd", _USUAL_INDEX_SD)
    if "index_sd" in estimator_reasons(plan.settings, plan.data.observations):
        assumed = _USUAL_INDEX_SD
    kind = getattr(plan.settings, "index_variance", "separate")
    surveys = [index.survey for index in plan.data.indices if index.sd is None]
    if kind == "fixed":
        return dict.fromkeys(surveys, assumed), []
    own = {survey: residuals.residual[residuals.series == f"index {survey}"] for survey in surveys}
    sds, short = {}, []
    for survey in surveys:
        series = list(own.values()) if kind == "pooled" else [own[survey]]
        squares = sum(float(values @ values) for values in series)
        freedom = sum(max(len(values) - 1, 0) for values in series)
        sds[survey] = np.sqrt((squares + _PRIOR_VALUES * assumed**2) / (freedom + _PRIOR_VALUES))
        if freedom < _PRIOR_VALUES:
            short.append(f"{survey!r} ({sds[survey]:.2f})")
        elif isinstance(estimator, CatchAtAge):
            name = index_sd_name(estimator, survey)
            sds[survey] = fitted.standard_deviations.get(name, sds[survey])
    text = (
        f"Too few values were fitted to estimate the error of index {listing(short)}. That sd, "
        f"which simulated data have, rests on the assumed {assumed:g}."
    )
    return {survey: float(sd) for survey, sd in sds.items()}, [text] * bool(short)


def _catch_error(plan: Plan) -> tuple[float, list[str]]:
    """The other models take catches as exact."""
    data = plan.data
    if not isinstance(plan.estimator, CatchAtAge):
        return 0.0, []
    if data.catch_sd is None or not (stated := data.catch_sd[data.catch.to_numpy() > 0]).size:
        return plan.settings.catch_sd, []
    median = float(np.median(stated))
    text = (
        f"The catches' stated errors run from {stated.min():.2g} to {stated.max():.2g}. Simulated "
        f"catches all have the median, {median:.2g}."
    )
    return median, [text] * (not np.allclose(stated, median, rtol=0.05))


def _age_errors(plan: Plan, fitted: Fit) -> tuple[dict[str, float], dict[str, float]]:
    """Logistic variances and Dirichlet-multinomial dispersions, by fleet or survey."""
    estimator, data = plan.estimator, plan.data
    if plan.settings.model == "vpa":
        return {ages.source: 0.0 for ages in data.compositions}, {}
    if not isinstance(estimator, CatchAtAge):
        return {}, {}
    sds, variances, dispersions = residual_sds(estimator, data.observations, fitted), {}, {}
    for ages in data.compositions:
        source = ages.source
        if estimator.likelihood_of(ages) == "logistic":
            sd = fitted.standard_deviations.get(ages_sd_name(source), sds[f"ages {source}"])
            variances[source] = plan.settings.composition_variance or float(sd) ** 2
        elif (name := f"dispersion_{source}") in fitted.names:
            dispersions[source] = float(np.exp(fitted.vector[fitted.names.index(name)]))
    return variances, dispersions
