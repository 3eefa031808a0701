"""A simulation-estimation study: its scenarios, its jobs and its tables."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators.features import has_restarts
from estimators.models import settings_class
from experiments.kinds.simulation.assumptions import assumptions_of
from experiments.kinds.simulation.contrasts import RelativeErrors, contrasts_table
from experiments.kinds.simulation.replicates import run_chunk
from experiments.kinds.simulation.scenario import Scenario, build_scenario
from experiments.kinds.simulation.series import YearlyTables, series_table
from experiments.kinds.simulation.tables import (
    estimates_table,
    in_pieces,
    selection_table,
    summary_table,
    without_series,
)
from experiments.running.jobs import Header, Job, Outputs, Study, chunked
from experiments.storage.results import Streamed
from experiments.studies.collapse import check_no_collapse
from experiments.studies.evaluation import quantity_names
from experiments.studies.idle_settings import IdleSettings
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import MOST_FITS, check_replicates, check_size
from experiments.studies.scenarios import (
    DESIGN_KEYS,
    Changes,
    Levels,
    control_of,
    prefixes_of,
    scenarios_of,
)
from operating_models import InputError
from operating_models.checks import naming, position_of, suggestion


class SimulationStudy(Study):
    """A simulation-estimation study, whose scenarios share their random draws.

    A sample of each scenario's fits is searched again, which is to say repeated from other starts.
    If that finds a lower minimum, the scenario is run again with every fit searched in that way.
    """

    stops_early = True

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        check_replicates(origin, header.replicates)
        listed, inputs = scenarios_of(body, origin, self.separator), Inputs(folder)
        shared = {key: value for key, value in body.items() if key not in DESIGN_KEYS}
        wanted, self._file = list(only), origin
        counts = {"scenarios": len(wanted or listed), "replicates": header.replicates}
        check_size(origin, counts, MOST_FITS)
        for name in wanted:
            if name not in listed:
                raise InputError(f"{origin}: has no scenario {name!r}. {suggestion(name, listed)}")

        every, unusable = self._build_all(listed, shared, wanted, inputs)

        self._built = {
            scenario.name: scenario for scenario in every if not wanted or scenario.name in wanted
        }
        self._stated: dict[str, set[str]] = {}  # by scenario, the quantities that its fits gave
        self._replicates_searched = 0  # how many there were when a sample was searched again
        self._with_local_minima: set[str] = set()  # the scenarios in which that found a better fit
        # Taken from every scenario, so that running only some gives the same rows for those.
        self._parameters = _parameter_names(every)
        for scenario in every:
            with naming(f"{origin}, scenario {scenario.name}", "report.quantities"):
                for name in scenario.settings["report"]["quantities"]:
                    position_of("quantity", name, self._quantities(scenario))
        self.header, self.files, self.own_code = header, inputs.files, inputs.own_code
        remarks = (
            text for scenario in self._built.values() for text in scenario.estimator.remarks()
        )
        self.alarms, self.cautions = inputs.alarms, [*inputs.cautions, *dict.fromkeys(remarks)]
        idle = IdleSettings()
        for scenario in every:
            levels, layers = listed[scenario.name]
            changes = zip(prefixes_of(levels, body), layers, strict=True)
            idle.add([("", shared), *changes], scenario.reasons)
        self.warnings = [*unusable, *idle.sentences()]
        self.scenarios = {name: scenario.settings for name, scenario in self._built.items()}
        self.changes = {name: scenario.changes for name, scenario in self._built.items()}
        self.about = {
            name: _about(scenario) | {"levels": listed[name][0]}
            for name, scenario in self._built.items()
        }

    def _build_all(
        self,
        listed: dict[str, tuple[Levels, list[Changes]]],
        shared: dict[str, Any],
        wanted: list[str],
        inputs: Inputs,
    ) -> tuple[list[Scenario], list[str]]:
        """Return every usable scenario, and a warning for each faulty one that is not to be run.

        Args:
            listed: By name, each scenario's level of every factor, and its changes in order.
            shared: The settings that all scenarios inherit.
            wanted: The scenarios to run, or an empty list for all. A fault in one of them is
                raised.
        """
        scenarios, unusable = [], []
        for name, (levels, layers) in listed.items():
            where = f"{self._file}, scenario {name}"
            try:
                scenario = build_scenario(name, shared, layers, where, inputs)
                if control := scenario.settings["control"]:
                    with naming(where, "control"):
                        control = control_of(control, name, listed, self.separator)
                    scenario.settings["control"] = control
                scenarios.append(self._finished(scenario, levels))
            except InputError as error:
                if not wanted or name in wanted:
                    raise
                unusable.append(f"{error}. That scenario is not being run.")
        return scenarios, unusable

    def _finished(self, scenario: Scenario, levels: Levels) -> Scenario:
        """Return the scenario unchanged: this is a hook by which a subclass can alter each one.

        `levels` has its level of each factor.
        """
        return scenario

    def heirs(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """Return, for each scenario, the settings that it gives itself and all that it has.

        The parameters of a user's function are stored apart. Here they are also among the
        estimator's keys, which is how `--set` addresses them.
        """
        return [
            (
                stated,
                whole
                | {"estimator": whole["estimator"] | whole["estimator"].get("parameters", {})},
            )
            for stated, whole in super().heirs()
        ]

    def check_truths(self) -> None:
        for scenario in self._built.values():
            if not scenario.settings["truth"].get("allow_collapse"):
                with naming(f"{self._file}, scenario {scenario.name}", "truth"):
                    check_no_collapse(scenario.simulator, scenario.effort, scenario.fished_like)

    def search_jobs(self, chunk_size: int) -> list[Job]:
        """Return the usual `jobs`, to learn which scenarios need every fit searched again.

        There are none once that is known, or if no scenario has only a sample searched.
        """
        is_due = self._replicates_searched != self.header.replicates and bool(
            self._partly_searched()
        )
        return self.jobs(chunk_size) if is_due else []

    def learn_from_search(self, outputs: Outputs) -> None:
        """Record the scenarios in which a second search found a lower minimum."""
        self._replicates_searched = self.header.replicates
        for name in self._partly_searched():
            if any(chunk.fits.misled.any() for chunk in outputs.of(name)):
                self._with_local_minima.add(name)

    def _partly_searched(self) -> list[str]:
        """Return the scenarios in which only a sample of the fits is searched again."""
        return [
            name
            for name, scenario in self._built.items()
            if scenario.settings["estimator"]["restarts"] in (None, "sample")
            and has_restarts(scenario.estimator)
            and name not in self._with_local_minima
        ]

    def jobs(self, chunk_size: int) -> list[Job]:
        """Return the jobs that simulate and fit each scenario's replicates, chunk by chunk."""
        named = {
            self._job_name(name): (
                _searching_all(scenario) if name in self._with_local_minima else scenario,
                self.header.seed,
            )
            for name, scenario in self._built.items()
        }
        return chunked(run_chunk, named, self.header.replicates, chunk_size)

    def _job_name(self, scenario: str) -> str:
        """Return the name of a scenario's jobs, which changes once all its fits are searched."""
        return f"{scenario}\nsearching all" if scenario in self._with_local_minima else scenario

    def tables(self, outputs: Outputs) -> dict[str, Any]:
        """Return the tables of all scenarios together, with any contrasts, by file name."""
        controls = {
            name: settings["control"]
            for name, settings in self.scenarios.items()
            if settings["control"] in self.scenarios.keys() - {name}
        }
        finished, errors = {}, {}
        for name, scenario in self._built.items():
            finished[name], relative = self._tables_of(scenario, outputs)
            if name in {*controls, *controls.values()}:
                errors[name] = relative
        tables: dict[str, Any] = {
            file: pd.concat(
                [_with_scenario_column(by_file[file], name) for name, by_file in finished.items()],
                ignore_index=True,
            )
            for file in next(iter(finished.values()))
        }
        first_ages = {name: about["first_age"] for name, about in self.about.items()}
        tables["selection.csv"] = selection_table(
            tables["fits.parquet"], self.scenarios, first_ages
        )
        if controls:
            tables["contrasts.csv"] = contrasts_table(errors, controls)
        if any(settings["report"]["series"] for settings in self.scenarios.values()):
            tables["series.parquet"] = Streamed(lambda: self._series(outputs))
        return {"estimates.parquet": Streamed(lambda: self._estimates(outputs))} | tables

    def monte_carlo_error(self, tables: dict[str, Any]) -> float:
        """Return the largest Monte Carlo error in the bias of any of `report.quantities`."""
        rows = tables["summary.csv"].set_index(["scenario", "quantity"])
        rows = rows.loc[
            [
                (name, quantity)
                for name, settings in self.scenarios.items()
                for quantity in settings["report"]["quantities"]
            ]
        ]
        return float(rows.mc_se[rows.median_true != 0].max(skipna=False))

    def _estimates(self, outputs: Outputs) -> Iterator[pd.DataFrame]:
        """Yield the pieces of the table of every replicate's true and estimated quantities."""
        # Every piece needs the same columns, although only some scenarios may have intervals.
        asked = any(next(outputs.of(self._job_name(name))).intervals for name in self._built)
        for name, scenario in self._built.items():
            for chunk in in_pieces(outputs.of(self._job_name(name))):
                table = _with_scenario_column(
                    estimates_table(chunk, self._quantities(scenario)), name
                )
                lacking = ("se", "lower", "upper") if asked and not chunk.intervals else ()
                yield table.assign(**dict.fromkeys(lacking, np.nan))

    def _series(self, outputs: Outputs) -> Iterator[pd.DataFrame]:
        """Yield the pieces of the table of every replicate's yearly series."""
        for name, scenario in self._built.items():
            if kept := scenario.settings["report"]["series"]:
                for chunk in in_pieces(outputs.of(self._job_name(name))):
                    yield _with_scenario_column(
                        series_table(chunk, scenario.data.stock.years[0], kept), name
                    )

    def _quantities(self, scenario: Scenario) -> list[str]:
        """Return a scenario's quantities: the study's, then any that its estimator adds."""
        bycatch_f = scenario.settings["reference_points"]["bycatch_f"]
        shared = quantity_names(self._parameters, scenario.data.stock, bycatch_f)
        return [*shared, *sorted(self._stated.get(scenario.name, set()) - {*shared})]

    def _tables_of(
        self, scenario: Scenario, outputs: Outputs
    ) -> tuple[dict[str, pd.DataFrame], RelativeErrors]:
        """Return one scenario's tables by file name, and its relative errors by replicate."""
        settings, chunks = scenario.settings, []
        yearly = YearlyTables(scenario.data.stock.years[0], settings["reference_points"])
        for chunk in in_pieces(outputs.of(self._job_name(scenario.name))):
            yearly.add(chunk)
            chunks.append(without_series(chunk))
        draws = settings["observation"]["draws_per_history"]
        self._stated[scenario.name] = {
            name
            for chunk in chunks
            for name, values in chunk.estimated.quantities.items()
            if name != "sd_recruitment"
            or (scenario.estimator.names_own_quantities and np.isfinite(values).any())
        }
        summary, errors = summary_table(chunks, self._quantities(scenario), draws)
        fits = pd.concat(chunk.fits for chunk in chunks).reset_index()
        tables = {"summary.csv": summary, "fits.parquet": fits} | yearly.finish()
        return tables, RelativeErrors(errors, draws)


def _parameter_names(scenarios: list[Scenario]) -> list[str]:
    """Return the parameters that the tables have a row for: those of any truth or estimator."""
    ages = {
        int(age)
        for scenario in scenarios
        for table in ("truth", "estimator")
        for age in scenario.settings[table].get("density_dependence", {})
    }
    names = ["R0", "CR", *(f"Md{age}" for age in sorted(ages))]
    if any("M" in scenario.estimator.leading_names for scenario in scenarios):
        names.append("M")
    saved = [scenario.settings["estimator"] for scenario in scenarios]
    if any(settings_class(each["model"]).has_recruitment_sd_parameter(each) for each in saved):
        names.append("sd_recruitment")
    return names


def _about(scenario: Scenario) -> dict[str, Any]:
    """Return what the report needs to know of a scenario's stock and assumptions."""
    stocks = scenario.simulator.stock, scenario.estimator.stock
    varies = any(np.ptp(stock.natural_mortality[..., -1], axis=0).any() for stock in stocks)
    return about_stock(scenario.data) | {
        "assumptions": assumptions_of(scenario),
        "mortality_varies": bool(varies or scenario.settings["truth"].get("natural_mortality")),
    }


def _searching_all(scenario: Scenario) -> Scenario:
    """Return the scenario with every fit searched again from other starts."""
    estimator = scenario.settings["estimator"] | {"restarts": "all"}
    return dataclasses.replace(scenario, settings=scenario.settings | {"estimator": estimator})


def _with_scenario_column(table: pd.DataFrame, scenario: str) -> pd.DataFrame:
    """Return the table with a first column that names its scenario."""
    return table.assign(scenario=scenario)[["scenario", *table]]


STUDY = SimulationStudy
