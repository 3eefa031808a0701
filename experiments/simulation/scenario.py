"""From a scenario's settings to the objects that simulate and fit it."""

import functools
import uuid
from dataclasses import dataclass, field
from typing import Any

from estimators import (
    BiasRamp,
    CatchAtAge,
    JaxoptLBFGSB,
    LogNormal,
    Normal,
    Parameter,
    PreconditionedLBFGS,
    StockReduction,
)
from experiments.simulation import schema
from experiments.studies.inputs import Inputs, naming
from experiments.studies.merging import merged
from operating_models import (
    AgeSampling,
    DiscreteModel,
    IndexSampling,
    InputError,
    InstantaneousModel,
    Monitoring,
    OperatingModel,
    OutsideFSampling,
    RecruitmentVariation,
    Simulator,
    Stock,
    StockData,
)
from operating_models.checks import position_of
from operating_models.readers.settings import validated
from operating_models.yields import check_fleets_for_yield

_OPTIMISERS = {"preconditioned-lbfgs": PreconditionedLBFGS, "jaxopt-lbfgsb": JaxoptLBFGSB}


@dataclass(frozen=True)
class Scenario:
    """One pairing of a truth with an estimator, checked and ready to send to a worker.

    Attributes:
        settings: Every setting, with defaults filled in.
        simulator: Conditioned on catch. Turning that into an F history needs compiled code, so it
            is left to the workers.
        changes: The settings that it gives itself.
        token: Lets a worker recognise a scenario that it has already prepared.
    """

    name: str
    settings: dict[str, Any]
    data: StockData
    simulator: Simulator
    estimator: CatchAtAge | StockReduction
    changes: dict[str, Any]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


def build_scenario(
    name: str,
    shared: dict[str, Any],
    layers: list[dict[str, Any]],
    origin: str,
    inputs: Inputs,
) -> Scenario:
    """Apply a scenario's `layers` of settings to the `shared` ones, and check the result."""
    file = validated(schema.ScenarioFile, functools.reduce(merged, layers, shared), origin)
    own = functools.reduce(merged, layers)
    truth = model_settings("truth", file.truth, own, origin)
    assumed = model_settings("estimator", file.estimator, own, origin)

    with naming(origin, "stock"):
        data = inputs.stock(file.stock)
    with naming(origin, "observation"):
        monitoring = _monitoring(file.observation, data.stock)
    with naming(origin, "truth"):
        simulator = Simulator(
            data.stock,
            _operating_model(truth),
            monitoring,
            RecruitmentVariation(**dict(truth.recruitment)),
            catch=data.catch,
            max_fishing_mortality=truth.max_fishing_mortality,
            draws_per_history=file.observation.draws_per_history,
        )
    with naming(origin, "estimator.stock"):
        stock = data.stock if assumed.stock is None else inputs.stock(assumed.stock).stock
        _check_alike(data.stock, stock)
        monitoring.check(stock)
    with naming(origin, "estimator"):
        estimator = _estimator(assumed, stock, file.observation)
    with naming(origin, "reference_points"):
        check_fleets_for_yield(data.stock, file.reference_points.bycatch_f)
    if file.projection.bycatch_multiplier and not data.stock.is_bycatch.any():
        raise InputError(f"{origin}: projection.bycatch_multiplier: the stock has no bycatch fleet")

    settings = file.model_dump() | {"truth": truth.model_dump(), "estimator": assumed.model_dump()}
    return Scenario(name, settings, data, simulator, estimator, own)


def model_settings(table: str, contents: dict[str, Any], own: dict[str, Any], origin: str) -> Any:
    """Check a table against its model's schema.

    A scenario that chooses its own model does not inherit what only other models use.
    """
    models = schema.MODELS[table]
    with naming(origin, f"{table}.model"):
        if "model" not in contents:
            raise InputError(f"must be given, as one of {', '.join(map(repr, models))}")
        position_of("model", str(contents["model"]), list(models))
    chosen = models[contents["model"]]
    foreign = {key for model in models.values() for key in model.model_fields}
    foreign -= set(chosen.model_fields)
    own_keys = own.get(table, {})
    for key in sorted(foreign & set(contents)):
        if key in own_keys or "model" not in own_keys:
            raise InputError(
                f"{origin}: {table}.{key}: the {contents['model']} model has no use for it; "
                f"remove it, as with {table}.{key} = false"
            )
    kept = {key: value for key, value in contents.items() if key not in foreign}
    return validated(chosen, kept, origin, table)


def _operating_model(truth: schema.Truth) -> OperatingModel:
    if isinstance(truth, schema.DiscreteTruth):
        return DiscreteModel(
            truth.unfished_recruits,
            truth.compensation_ratio,
            steepness=truth.steepness,
            density_dependence_age=truth.density_dependence_age,
        )
    strengths = getattr(truth, "density_dependence", {})
    return InstantaneousModel(
        truth.unfished_recruits,
        truth.compensation_ratio,
        steepness=truth.steepness,
        density_dependence={int(age): value for age, value in strengths.items()},
    )


def _monitoring(observation: schema.Observation, stock: Stock) -> Monitoring:
    def between(first: int | None, last: int | None, whole: range) -> range:
        return range(whole[0] if first is None else first, whole.stop if last is None else last + 1)

    outside_f = None
    if given := observation.outside_f:
        years = between(given.first_year, given.last_year, stock.years)
        outside_f = OutsideFSampling(given.age, years, given.sd)
    monitoring = Monitoring(
        [
            IndexSampling(name, between(part.first_year, part.last_year, stock.years), part.sd)
            for name, part in observation.indices.items()
        ],
        [
            AgeSampling(
                name,
                between(part.first_year, part.last_year, stock.years),
                between(part.first_age, part.last_age, stock.ages),
                part.variance,
            )
            for name, part in observation.ages.items()
        ],
        observation.catch_sd,
        outside_f,
    )
    monitoring.check(stock)
    return monitoring


def _check_alike(true: Stock, assumed: Stock) -> None:
    def described(stock: Stock) -> tuple[Any, ...]:
        fleets = [
            (each.name, each.catch_unit, each.bycatch, each.first_year) for each in stock.fleets
        ]
        return stock.years, stock.ages[0], stock.units, fleets

    if described(true) != described(assumed):
        raise InputError("must have the same years, first age, units and fleets as the true stock")


def _estimator(
    settings: Any, stock: Stock, data: schema.Observation
) -> CatchAtAge | StockReduction:
    if isinstance(settings, schema.CatchAtAgeEstimator):
        return catch_at_age(settings, stock)
    estimator = StockReduction(
        stock,
        steepness=settings.steepness,
        density_dependence_age=settings.density_dependence_age,
        unfished_recruits=_parameter(settings.unfished_recruits),
        indices=settings.indices,
        index_sd=settings.index_sd,
        max_harvest_rate=settings.max_harvest_rate,
    )
    estimator.check_data(list(data.indices), data.outside_f is not None)
    return estimator


def catch_at_age(settings: schema.CatchAtAgeEstimator, stock: Stock) -> CatchAtAge:
    """The estimator that a study file describes."""
    strengths = getattr(settings, "density_dependence", {})
    deviations, sd = settings.recruitment_deviations, settings.recruitment_sd
    return CatchAtAge(
        stock,
        method=settings.method,
        measure_curvature=settings.standard_errors,
        unfished_recruits=_parameter(settings.unfished_recruits),
        compensation_ratio=_parameter(settings.compensation_ratio),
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
