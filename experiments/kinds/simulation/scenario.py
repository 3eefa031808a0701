"""From a scenario's settings to the objects that simulate and fit it."""

import functools
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimators import Estimator
from estimators.assumed import Assumed
from experiments.studies import schema
from experiments.studies.evaluation import check_projection
from experiments.studies.inputs import Inputs
from experiments.studies.merging import merged
from experiments.studies.models import estimator_settings, truth_settings
from experiments.studies.observation import monitoring_of
from experiments.studies.stock_changes import changed_stock, check_changeable, effort_multipliers
from experiments.studies.truths import check_alike, simulator_of
from operating_models import (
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
        simulator: Simulates the truth and its data. Where replicates are to share an F history,
            this still takes the catches: finding that F needs compiled code, so workers do it.
        assumed: What the estimator takes as known.
        changes: The settings that the scenario gives itself, and does not inherit.
        reasons: By key, why any of its settings would change nothing.
        averaged_selectivity: Whether the future has the mean selectivity of recent years.
        effort: Multiplies the `[year, fleet]` F of a history that all replicates share.
        fished_like: The model whose F history they share, or None for the truth's own.
        token: Lets a worker recognise a scenario that it has already prepared.
    """

    name: str
    settings: dict[str, Any]
    data: StockData
    simulator: Simulator
    estimator: Estimator
    assumed: Assumed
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
    """Return a checked scenario: the `shared` settings, with its `layers` applied in order.

    Args:
        layers: The scenario's changes to those settings, such as one for its level of each factor.
        origin: The file and scenario, with which messages start.
    """
    contents = functools.reduce(merged, layers, shared)
    descriptions = [layer.get("description") for layer in layers]
    if len(texts := [text for text in descriptions if isinstance(text, str) and text]) > 1:
        contents["description"] = " ".join(texts)
    file = validated(schema.ScenarioFile, contents, origin)
    changes = functools.reduce(merged, layers)
    truth = truth_settings(file.truth, changes.get("truth", {}), origin)
    fitting = estimator_settings(
        file.estimator, changes.get("estimator", {}), origin, inputs, shared.get("estimator")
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
        assessed = truth.assessed(file.stock, inputs, forecast=False)
        draws = file.observation.draws_per_history
        simulator = simulator_of(truth, assessed or data, monitoring, draws, inputs)
    with naming(origin, "estimator.stock"):
        stock = data.stock if fitting.stock is None else inputs.stock(fitting.stock).stock
        check_alike(data.stock, stock)
        monitoring.check(stock)
    with naming(origin, "estimator"):
        estimator = fitting.build(stock)
        estimator.check_monitoring(monitoring)
    with naming(origin, "reference_points"):
        check_fleets_for_yield(data.stock, file.reference_points.bycatch_f)
    check_projection(file.projection, estimator, origin)

    settings = file.model_dump() | {
        "truth": truth.described(simulator),
        "estimator": fitting.model_dump(),
    }
    unused = fitting.unfitted(monitoring, stock.fleet_names) | _future_sampling(file.observation)
    reasons = (
        within("truth", truth.idle())
        | within("estimator", fitting.idle(monitoring))
        | within("observation", unused)
    )
    averaged = assessed is not None and assessed.averaged_selectivity
    return Scenario(
        name,
        settings,
        data,
        simulator,
        estimator,
        fitting.assumed(),
        changes,
        reasons,
        averaged,
        effort,
    )


def _future_sampling(observation: schema.Observation) -> Reasons:
    """Return why each series' `every`, the years between future samples, changes nothing here."""
    series: dict[str, Iterable[str]] = {
        "indices": observation.indices,
        "ages": observation.ages,
        "discards": observation.discards,
    }
    return {
        f"{kind}.{source}.every": "only a closed loop collects data in the future"
        for kind, sources in series.items()
        for source in sources
    }
