"""A catch-at-age fit as an operating model: its draws, its sampling errors and its limits."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from estimators.arrays import Values
from estimators.catch_at_age.assumptions import CatchAtAgeAssumptions
from estimators.catch_at_age.layout import RECRUITMENT_SD, ages_sd_name, index_sd_name
from estimators.conditioning import CONSTANT_CURVE, USUAL_INDEX_SD, unstated_index_sds
from estimators.diagnostics.residuals import residuals
from estimators.predictions import residual_sds
from estimators.results import Fit, catchability_name, extra_sd_name
from estimators.smooth.programs import box_at, described_at
from operating_models import Conditioned, Observations
from operating_models.assessed.conditioned import Draws
from operating_models.assessed.replaced_recruits import multipliers_for
from operating_models.assessed.stock_data import SamplingErrors
from operating_models.engine.batching import map_replicates

# The factors by which the sd and the mean of recruitment may differ from those assumed.
_SD_MISMATCH, _MEAN_MISMATCH = 1.5, 1.15
_NEAR_LIMIT = 0.8  # of the soft limit on F
_PRIOR_CONFLICT = 2.0  # standard deviations


def draws_at(
    estimator: CatchAtAgeAssumptions, data: Observations, vectors: Values, fish: PyTree[np.ndarray]
) -> Draws:
    """Return the model, F and recruitment multipliers of each vector, held within its bounds.

    Args:
        fish: None, or each draw's yearly recruits and any numbers at age in the first year. The
            multipliers are then those that give these recruits.
    """
    box = box_at(estimator, data, vectors[0])
    population = described_at(estimator, data, np.clip(vectors, box.lower, box.upper)).population
    model, history, stated, deviations = population
    assert deviations is not None
    fishing = np.asarray(history.fishing_mortality)
    if fish is None:
        sd = stated[RECRUITMENT_SD][:, None] if RECRUITMENT_SD in stated else None
        return model, fishing, np.asarray(estimator.multipliers(deviations, sd))
    recruits, numbers = fish
    if numbers is not None:
        model = eqx.tree_at(lambda old: old.initial_numbers, model, numbers)
    return (
        model,
        fishing,
        map_replicates(multipliers_for, estimator.stock, (model, fishing, recruits)),
    )


def multipliers_of(estimator: CatchAtAgeAssumptions, fitted: Fit) -> Float[Array, " year"]:
    """Return a fit's multiplier on the stock-recruit curve in each year."""
    sd = fitted.standard_deviations.get(RECRUITMENT_SD)
    return estimator.multipliers(fitted.recruitment_deviations, sd)


def conditioned_on(
    estimator: CatchAtAgeAssumptions, data: Observations, fitted: Fit
) -> Conditioned:
    """Return the fit as an operating model, with a caution for anything that it simplifies."""
    draw: Draws = jax.device_get(
        (fitted.model, fitted.history.fishing_mortality, multipliers_of(estimator, fitted))
    )
    future = fitted.history.recruitment
    index_sd, short = _index_errors(estimator, data, fitted)
    catch_sd, varied = _catch_error(estimator, data)
    levels = {
        survey: float(fitted.quantities[catchability_name(survey)])
        for survey in estimator.catchability
    }
    uncertain = [
        f"Simulated values of index {survey!r} all have the estimated catchability, "
        f"{levels[survey]:.3g}, although that is uncertain. Vary its `catchability` in "
        "[observation] to see what this hides."
        for survey, treatment in estimator.catchability.items()
        if np.isnan(treatment.fixed)
    ]
    errors = SamplingErrors(
        catch_sd,
        index_sd,
        *_age_errors(estimator, data, fitted),
        levels,
        extra_sd=_extra_sds(data, fitted),
        catchability_by_year=_catchability_by_year(estimator, data, fitted),
        catchability_walk={key: float(sd) for key, sd in estimator.catchability_walk.items()},
    )
    return Conditioned(
        *draw,
        recruitment_sd=float(future.sd),
        bias_correction=estimator.recruitment.bias_correction,
        autocorrelation=float(future.autocorrelation),
        errors=errors,
        cautions=(*short, *varied, *uncertain),
    )


def _extra_sds(data: Observations, fitted: Fit) -> dict[str, float]:
    """Return, by survey, the sd that the fit added to the stated errors of its index."""
    names = {index.survey: extra_sd_name(index.survey) for index in data.indices}
    sds = fitted.standard_deviations
    return {survey: float(sds[name]) for survey, name in names.items() if name in sds}


def _catchability_by_year(
    estimator: CatchAtAgeAssumptions, data: Observations, fitted: Fit
) -> dict[str, list[float]]:
    """Return the yearly catchability of each index that has a walk, over that of its first year."""
    by_survey = {}
    for index in data.indices:
        if index.survey not in estimator.catchability_walk:
            continue
        rows = residuals(estimator, data, fitted).set_index("series").loc[[f"index {index.survey}"]]
        seen = estimator.index_fit(fitted, index).abundance
        levels = rows.fitted.to_numpy() / seen[rows.year - index.first_year]
        by_survey[index.survey] = np.interp(
            estimator.stock.years, rows.year, levels / levels[0]
        ).tolist()
    return by_survey


def dispersion_of(fitted: Fit, source: str) -> float | None:
    """Return the dispersion of a source's Dirichlet-multinomial ages, or None for other ages."""
    name = f"dispersion_{source}"
    return float(np.exp(fitted.vector[fitted.names.index(name)])) if name in fitted.names else None


def fit_cautions(estimator: CatchAtAgeAssumptions, data: Observations, fitted: Fit) -> list[str]:
    """Return a sentence for each assumption that the fit contradicts, or rests on."""
    sentences = [CONSTANT_CURVE] if estimator.curve == "constant" else []
    scatter, assumed = float(np.std(fitted.recruitment_deviations)), float(estimator.recruitment.sd)
    if not estimator.estimates_recruitment_sd and scatter > _SD_MISMATCH * assumed > 0:
        sentences.append(
            f"Recruitment deviations have a standard deviation of {scatter:.2f}, but {assumed:.2f} "
            "was stated. Without that setting, the fit estimates it."
        )
    ratio = float(np.mean(multipliers_of(estimator, fitted)))
    ratio /= float(fitted.history.recruitment.mean)
    if abs(np.log(ratio)) > np.log(_MEAN_MISMATCH):
        sentences.append(
            f"Estimated recruitment averages {ratio:.2f} times the curve's mean. SSB and yield at "
            f"the reference points follow that, so may be too {'low' if ratio > 1 else 'high'}."
        )
    sentences += _prior_cautions(estimator, fitted)
    limit = estimator.max_fishing_mortality
    if limit is not None and fitted.history.fishing_mortality.max() > _NEAR_LIMIT * limit:
        sentences.append(
            f"Some F is near or above its soft limit of {limit:g}, which so affects the fit."
        )
    return sentences


def _prior_cautions(estimator: CatchAtAgeAssumptions, fitted: Fit) -> list[str]:
    """Return a sentence for an M or an absolute catchability that lacks a prior or contradicts it.

    Both scale the stock, so a conflict over either matters.
    """
    sentences, values = [], fitted.model.parameters() | fitted.quantities
    treatments = {catchability_name(survey): q for survey, q in estimator.catchability.items()}
    if (mortality := estimator.natural_mortality) is not None:
        treatments["M"] = mortality
    for name, treatment in treatments.items():
        if not np.isnan(treatment.fixed):
            continue
        if (prior := treatment.prior) is None:
            sentences.append(
                f"{name} is estimated without a prior. Data seldom separate it from selectivity "
                "and the stock's size, so look at its likelihood profile."
            )
        elif (distance := float(np.sqrt(2 * prior.penalty(values[name])))) > _PRIOR_CONFLICT:
            sentences.append(
                f"{name} is estimated as {values[name]:.3g}, which is {distance:.1f} standard "
                f"deviations from its prior's {prior.centre:.3g}. The other data conflict with it."
            )
    return sentences


def _index_errors(
    estimator: CatchAtAgeAssumptions, data: Observations, fitted: Fit
) -> tuple[dict[str, float], tuple[str, ...]]:
    """Return the sd of each index that states none, and a caution for any too short to tell."""
    kind, assumed = estimator.index_variance, float(estimator.index_sd)
    surveys = [index.survey for index in data.indices if index.sd is None]
    if kind == "fixed":
        return dict.fromkeys(surveys, assumed), ()
    if kind == "pooled" or estimator.method == "laplace":  # neither uses `index_sd`
        assumed = USUAL_INDEX_SD
    names = {survey: index_sd_name(estimator, survey) for survey in surveys}
    estimated = {key: fitted.stated[name] for key, name in names.items() if name in fitted.stated}
    return unstated_index_sds(
        estimator, data, fitted, assumed, pooled=kind == "pooled", estimated=estimated
    )


def _catch_error(estimator: CatchAtAgeAssumptions, data: Observations) -> tuple[float, list[str]]:
    """Return one sd for all simulated catches, and a caution if the stated ones differ."""
    if data.catch_sd is None or not (stated := data.catch_sd[data.catch > 0]).size:
        return float(estimator.catch_sd), []
    median = float(np.median(stated))
    if np.allclose(stated, median, rtol=0.05):
        return median, []
    text = (
        f"The catches' stated errors run from {stated.min():.2g} to {stated.max():.2g}. Simulated "
        f"catches all have the median, {median:.2g}."
    )
    return median, [text]


def _age_errors(
    estimator: CatchAtAgeAssumptions, data: Observations, fitted: Fit
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the logistic variances and the Dirichlet-multinomial dispersions, by source."""
    sds, variances, dispersions = residual_sds(estimator, data, fitted), {}, {}
    for ages in data.compositions:
        source = ages.source
        if estimator.likelihood_of(ages) == "logistic":
            sd = fitted.standard_deviations.get(ages_sd_name(source), sds[f"ages {source}"])
            variances[source] = float(estimator.composition_variance or sd**2)
        elif (dispersion := dispersion_of(fitted, source)) is not None:
            dispersions[source] = dispersion
    return variances, dispersions
