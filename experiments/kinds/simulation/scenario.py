"""From a scenario's settings to the objects that simulate and fit it."""

import functools
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimators import Estimator
from experiments.studies import schema
from experiments.studies.evaluation import check_projection
from experiments.studies.inputs import Inputs
from experiments.studies.merging import merged
from experiments.studies.models import estimator_settings, truth_settings
from experiments.studies.observation import monitoring_of
from experiments.studies.stock_changes import changed_stock, check_changeable, effort_multipliers
from experiments.studies.truths import check_alike, simulator_of, truth_reasons
from operating_models import (
    DiscreteModel,
    OperatingModel,
    Simulator,
    StockData,
)
from operating_models.benchmarks.yields import check_fleets_for_yield
from operating_models.checks import naming
from operating_models.readers.files.settings import Reasons, validated, within


@dataclass(frozen=True)
class Scenario:
    """One pairing of a truth with an estimator, checked and ready to send to a worker.

    Attributes:
        settings: Every setting, with defaults filled in.
        simulator: Conditioned on catch. Turning that into an F history needs compiled code, so it
            is left to the workers.
        changes: The settings that it gives itself.
        reasons: Why any of its settings would change nothing.
        averaged_selectivity: As for a `ConditionedModel`.
        effort: Multiplies the `[year, fleet]` F of a history that all replicates share.
        fished_like: That history is this model's, if not the truth's own.
        token: Lets a worker recognise a scenario that it has already prepared.
    """

    name: str
    settings: dict[str, Any]
    data: StockData
    simulator: Simulator
    estimator: Estimator
    changes: dict[str, Any]
    reasons: Reasons
    averaged_selectivity: bool
    effort: np.ndarray
    fished_like: OperatingModel | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


def build_scenario(
    name: str,
    shared: dict[str, Any],
    layers: list[dict[str, Any]],
    origin: str,
    inputs: Inputs,
) -> Scenario:
    """Apply a scenario's `layers` of settings to the `shared` ones, and check the result."""
    contents = functools.reduce(merged, layers, shared)
    descriptions = [layer.get("description") for layer in layers]
    if len(texts := [text for text in descriptions if isinstance(text, str) and text]) > 1:
        contents["description"] = " ".join(texts)
    file = validated(schema.ScenarioFile, contents, origin)
    own = functools.reduce(merged, layers)
    truth = truth_settings(file.truth, own.get("truth", {}), origin)
    assumed = estimator_settings(
        file.estimator, own.get("estimator", {}), origin, inputs, shared.get("estimator")
    )

    with naming(origin, "stock"):
        data = inputs.stock(file.stock)
    with naming(origin, "stock_changes"):
        check_changeable(truth, file.stock_changes)
        data = changed_stock(data, file.stock_changes)
        effort = effort_multipliers(data.stock, file.stock_changes)
    with naming(origin, "observation"):
        monitoring = monitoring_of(file.observation, data.stock)
    with naming(origin, "truth"):
        known = None
        if isinstance(truth, schema.ConditionedTruth):
            known = inputs.conditioned(file.stock, truth, forecast=False)
        draws = file.observation.draws_per_history
        simulator = simulator_of(truth, known or data, monitoring, draws, inputs)
    with naming(origin, "estimator.stock"):
        stock = data.stock if assumed.stock is None else inputs.stock(assumed.stock).stock
        check_alike(data.stock, stock)
        monitoring.check(stock)
    with naming(origin, "estimator"):
        estimator = assumed.build(stock)
        estimator.check_monitoring(monitoring)
    with naming(origin, "reference_points"):
        check_fleets_for_yield(data.stock, file.reference_points.bycatch_f)
    check_projection(file.projection, estimator, origin)

    settings = file.model_dump() | {
        "truth": _described(truth, simulator),
        "estimator": assumed.model_dump(),
    }
    observation = file.observation
    series: dict[str, Iterable[str]] = {
        "indices": observation.indices,
        "ages": observation.ages,
        "discards": observation.discards,
    }
    unused = assumed.unfitted(monitoring, stock.fleet_names) | {
        f"{kind}.{source}.every": "only a closed loop collects data in the future"
        for kind, sources in series.items()
        for source in sources
    }
    reasons = (
        within("truth", truth_reasons(truth))
        | within("estimator", assumed.idle(monitoring))
        | within("observation", unused)
    )
    averaged = known is not None and known.averaged_selectivity
    return Scenario(name, settings, data, simulator, estimator, own, reasons, averaged, effort)


def _described(truth: Any, simulator: Simulator) -> dict[str, Any]:
    """Its settings. A conditioned model's gain what reports need to know of its form."""
    if not isinstance(truth, schema.ConditionedTruth):
        return truth.model_dump()
    model: Any = simulator.model
    form = (
        {"discrete": True, "density_dependence_age": int(model.density_dependence_age or 0)}
        if isinstance(model, DiscreteModel)
        else {
            "density_dependence": {
                str(age): float(md) for age, md in model.density_dependence.items()
            }
        }
    )
    settings: dict[str, Any] = truth.model_dump() | form
    if truth.recruitment is not None:
        settings["recruitment"] |= {
            "autocorrelation": float(simulator.recruitment.autocorrelation),
            "bias_correction": simulator.recruitment.bias_correction,
        }
    if truth.draws is None and truth.at_age is None and simulator.alternatives is not None:
        settings["draws"] = True
    return settings
