"""From an estimator's settings to the estimator."""

from typing import Any

from estimators import (
    BiasRamp,
    CatchAtAge,
    JaxoptLBFGSB,
    LogNormal,
    Normal,
    Parameter,
    PreconditionedLBFGS,
    Selectivity,
    StockReduction,
    VirtualPopulation,
)
from estimators.fitting import Estimator
from experiments.studies import schema
from operating_models import InputError, RecruitmentVariation, Stock

_OPTIMISERS = {"preconditioned-lbfgs": PreconditionedLBFGS, "jaxopt-lbfgsb": JaxoptLBFGSB}


def estimator_for(settings: Any, stock: Stock) -> Estimator:
    """Of any of the models in `schema.MODELS`."""
    if isinstance(settings, schema.CatchAtAgeEstimator):
        return catch_at_age(settings, stock)
    given: dict[str, Any] = {
        key: _parameter(value) if isinstance(value, schema.Bounds) else value
        for key, value in settings
        if key not in schema.Estimator.model_fields
    }
    kind = VirtualPopulation if isinstance(settings, schema.VpaEstimator) else StockReduction
    return kind(stock, **given)


def catch_at_age(settings: schema.CatchAtAgeEstimator, stock: Stock) -> CatchAtAge:
    """The estimator that a study file describes."""
    strengths = getattr(settings, "density_dependence", {})
    deviations, sd = settings.recruitment_deviations, settings.recruitment_sd
    return CatchAtAge(
        stock,
        method=settings.method,
        measure_curvature=settings.standard_errors,
        unfished_recruits=_parameter(settings.unfished_recruits),
        compensation_ratio=None
        if settings.curve == "constant"
        else _parameter(settings.compensation_ratio),
        curve=settings.curve,
        initial_state=settings.initial_state,
        initial_sd=settings.initial_sd,
        selectivity=_selectivity(settings),
        composition_likelihood=settings.composition_likelihood,
        density_dependence={int(age): _parameter(part) for age, part in strengths.items()},
        recruitment=RecruitmentVariation(**dict(settings.recruitment)),
        recruitment_sd=None if sd is None else _parameter(sd),
        recruitment_deviations=None if deviations is None else _parameter(deviations),
        fishing_mortality={
            name: _parameter(part) for name, part in settings.fishing_mortality.items()
        },
        max_fishing_mortality=settings.max_fishing_mortality,
        bias_ramp=BiasRamp(**dict(settings.bias_ramp)) if settings.bias_ramp else None,
        unfished_numbers={
            int(age): _prior(prior) for age, prior in settings.unfished_numbers.items()
        },
        index_variance=settings.index_variance,
        index_sd=settings.index_sd,
        composition_variance=settings.composition_variance,
        catch_sd=settings.catch_sd,
        optimiser=_OPTIMISERS[settings.optimiser](
            settings.gradient_tolerance, settings.max_evaluations
        ),
    )


def _parameter(settings: schema.Bounds) -> Parameter:
    prior = None if settings.prior is None else _prior(settings.prior)
    return Parameter(**dict(settings) | {"prior": prior})


def _prior(prior: schema.Prior) -> LogNormal | Normal:
    return (
        Normal(prior.mean, prior.sd) if prior.median is None else LogNormal(prior.median, prior.sd)
    )


def _selectivity(settings: schema.CatchAtAgeEstimator) -> dict[str, Any]:
    for name in settings.selectivity.keys() & settings.selectivity_of_fleet.keys():
        raise InputError(f"{name!r} is in both selectivity and selectivity_of_fleet")

    def block(given: schema.SelectivityBlock) -> Selectivity:
        spans = [range(first, last + 1)[:10_000] for first, last in given.years or ()]
        years = None if given.years is None else [year for span in spans for year in span]
        parameters = {name: _parameter(part) for name, part in given.parameters.items()}
        return Selectivity(given.form, years, parameters, given.flat_from)

    forms = {name: [*map(block, blocks)] for name, blocks in settings.selectivity.items() if blocks}
    return forms | settings.selectivity_of_fleet
