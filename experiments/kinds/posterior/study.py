"""Scenarios that each sample one posterior."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from estimators.data_checks import check_values
from estimators.models import settings_class
from estimators.smooth.interface import smooth
from experiments.kinds.posterior.sampling import PosteriorScenario, sample
from experiments.kinds.posterior.simulated import Simulated
from experiments.running.jobs import Header, Job, Study
from experiments.studies import schema
from experiments.studies.collapse import check_no_collapse
from experiments.studies.evaluation import check_projection, quantity_names
from experiments.studies.idle_settings import IdleSettings
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.merging import merged
from experiments.studies.models import estimator_settings
from experiments.studies.scenarios import scenarios_of
from operating_models import InputError, Observations, StockData
from operating_models.benchmarks.yields import check_fleets_for_yield
from operating_models.checks import naming, position_of
from operating_models.readers.files.settings import Reasons, Settings, validated, within


class _PosteriorSettings(Settings):
    """One scenario's keys. With a `truth` its data are simulated, and otherwise recorded."""

    description: str = ""
    stock: str
    indices: list[str] | None = Field(default=None, min_length=1)
    truth: dict[str, Any] | None = None
    observation: schema.Observation | None = None
    group: str = "Simulated data"
    estimator: dict[str, Any]
    reference_points: schema.ReferencePointSettings = schema.ReferencePointSettings()
    projection: schema.ProjectionSettings = schema.ProjectionSettings()
    published: dict[str, float] = Field(default_factory=dict)
    notes: list[str] = Field(default_factory=list)


class PosteriorStudy(Study):
    """Section 2.3 of Forrest et al. (2013) for any stock, and with a `[truth]` its section 2.4."""

    has_replicates = False

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        listed = scenarios_of({"scenarios": body.get("scenarios", {"base": {}})}, origin, "/")
        shared = {key: value for key, value in body.items() if key != "scenarios"}
        wanted, inputs = list(only), Inputs(folder)
        with naming(origin, "scenarios"):
            _check_names(list(listed))
            for name in wanted:
                position_of("scenario", name, list(listed))
        self.header, self.about, self.scenarios, self._built = header, {}, {}, []
        self.changes = {name: stated for name, (_, (stated,)) in listed.items()}
        idle = IdleSettings()
        for name, stated in self.changes.items():
            where = f"{origin}, scenario {name}"
            scenario, reasons = _checked_scenario(
                name, merged(shared, stated), stated, where, inputs
            )
            idle.add([("", shared), (f"scenarios.{name}.", stated)], reasons)
            if not wanted or name in wanted:
                self._built.append(scenario)
                self.scenarios[name] = scenario.settings
                data = inputs.stock(scenario.settings["stock"])
                varies = bool(np.ptp(data.stock.natural_mortality[..., -1], axis=0).any())
                self.about[name] = about_stock(data) | {"mortality_varies": varies}
        self.files, self.warnings = inputs.files, idle.sentences()
        self._origin = origin

    def check_truths(self) -> None:
        for scenario in self._built:
            source = scenario.observations
            if isinstance(source, Simulated) and not source.settings["allow_collapse"]:
                with naming(f"{self._origin}, scenario {scenario.name}", "truth"):
                    check_no_collapse(source.simulator)

    def jobs(self, chunk_size: int) -> list[Job]:
        """Return one job for each scenario, which samples all its chains."""
        return [
            Job(sample, (scenario, self.header.seed), 1, scenario.name) for scenario in self._built
        ]

    def tables(self, outputs: Iterable[Any]) -> dict[str, Any]:
        """Return the tables of all scenarios together, and a file of draws for each."""
        finished = dict(outputs)
        by_file: dict[str, dict[str, Any]] = {}
        for name in self.scenarios:
            for file, table in finished[name].items():
                by_file.setdefault(file, {})[name] = table
        draws = {f"draws-{name}.nc": tree for name, tree in by_file.pop("draws", {}).items()}
        tables = {
            file: pd.concat(rows, names=["scenario"]).reset_index(level=0).reset_index(drop=True)
            for file, rows in by_file.items()
        }
        return tables | draws


def _check_names(names: list[str]) -> None:
    """Refuse names of scenarios that could not each be part of a file's name."""
    for name in names:
        if not re.fullmatch(r"[\w-]+", name, re.ASCII):
            raise InputError(f"{name!r} names a file, so may have only letters, digits, - and _")
    if len({name.lower() for name in names}) < len(names):
        raise InputError("names must differ in more than case, since they name files")


def _checked_scenario(
    name: str, contents: dict[str, Any], stated: dict[str, Any], origin: str, inputs: Inputs
) -> tuple[PosteriorScenario, Reasons]:
    """Return a scenario ready to sample, and why any of its settings would change nothing.

    `contents` has all its settings, and `stated` those that it does not inherit.
    """
    file = validated(_PosteriorSettings, contents, origin)
    with naming(origin, "estimator.model"):
        if "model" in file.estimator:
            settings_class(str(file.estimator["model"])).estimator.require("posterior")
    table: dict[str, Any] = {"posterior": {}} | file.estimator
    assumed = estimator_settings(table, stated.get("estimator", {}), origin, inputs)
    with naming(origin, "stock"):
        data = inputs.stock(file.stock)
    source = (
        _recorded_data(file, data, origin)
        if file.truth is None
        else Simulated.of(
            file.truth, stated.get("truth", {}), file.observation, data, origin, inputs
        )
    )
    series = source.simulator.monitoring if isinstance(source, Simulated) else source
    with naming(origin, "estimator"):
        estimator = smooth(assumed.build(data.stock), "posterior")
        estimator.check_series(series)
    with naming(origin, "reference_points"):
        check_fleets_for_yield(data.stock, file.reference_points.bycatch_f)
    check_projection(file.projection, estimator, origin)
    names = quantity_names(estimator.leading_names, data.stock, file.reference_points.bycatch_f)
    with naming(origin, "published"):
        for quantity in file.published:
            position_of("quantity", quantity, names)
    settings = file.model_dump() | {"estimator": assumed.model_dump()}
    unused = assumed.idle(series)
    unused |= dict.fromkeys(
        ("pilots", "restarts"), "there is one data set, which is searched fully"
    )
    if isinstance(source, Simulated):
        settings["truth"] = source.settings
        reasons = within("truth", source.reasons) | {"indices": "the data are simulated"}
    else:
        reasons = dict.fromkeys(("observation", "group"), "without a truth, the data are recorded")
        if data.catch_sd is not None:
            unused["catch_sd"] = "the catches have errors of their own"
    return PosteriorScenario(name, settings, estimator, source, names), reasons | within(
        "estimator", unused
    )


def _recorded_data(file: _PosteriorSettings, data: StockData, origin: str) -> Observations:
    """Return the stock's recorded catches and ages, with the indices that the scenario names."""
    with naming(origin, "indices"):
        recorded = {index.survey: index for index in data.indices}
        for survey in file.indices or ():
            position_of("recorded index", survey, list(recorded))
        if not recorded:
            raise InputError("the stock has none recorded, and catches alone cannot size it")
        chosen = [recorded[survey] for survey in file.indices or recorded]
        observations = Observations(
            data.observations.catch, chosen, data.compositions, catch_sd=data.catch_sd
        )
        check_values(data.stock, observations)
    return observations


STUDY = PosteriorStudy
