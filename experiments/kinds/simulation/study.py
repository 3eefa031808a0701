"""A simulation-estimation study: its scenarios, its jobs and its tables."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators.features import has_restarts
from experiments.kinds.simulation.assumptions import assumptions_of
from experiments.kinds.simulation.contrasts import Errors, contrasts_table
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
from experiments.studies.scenarios import DESIGN_KEYS, Levels, control_of, prefixes_of, scenarios_of
from operating_models import InputError
from operating_models.checks import naming, position_of, suggestion


class SimulationStudy(Study):
    """Scenarios that share their random draws, replicate by replicate."""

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

        every, unusable = [], []
        for name, (levels, layers) in listed.items():
            where = f"{origin}, scenario {name}"
            try:
                part = build_scenario(name, shared, layers, where, inputs)
                if control := part.settings["control"]:
                    with naming(where, "control"):
                        part.settings["control"] = control_of(control, name, listed, self.separator)
                every.append(self._finished(part, levels))
            except InputError as error:
                if not wanted or name in wanted:
                    raise
                unusable.append(f"{error}. That scenario is not being run.")
        self._built = {part.name: part for part in every if not wanted or part.name in wanted}
        self._stated: dict[str, set[str]] = {}  # by scenario, all that its estimator gave
        self._unchecked = list(self._built.values())  # for a truth that collapses
        self._searched = 0  # the replicates whose sample has been searched again
        self._misled: set[str] = set()  # the scenarios in which that found a better minimum
        # Taken from every scenario, so that running only some gives the same rows for those.
        ages = {
            int(age)
            for part in every
            for table in ("truth", "estimator")
            for age in part.settings[table].get("density_dependence", {})
        }
        self._parameters = ["R0", "CR", *(f"Md{age}" for age in sorted(ages))]
        if any("M" in part.estimator.leading_names for part in every):
            self._parameters.append("M")
        if any(part.settings["estimator"].get("method") == "laplace" for part in every):
            self._parameters.append("sd_recruitment")
        for part in every:
            with naming(f"{origin}, scenario {part.name}", "report.quantities"):
                for name in part.settings["report"]["quantities"]:
                    position_of("quantity", name, self._quantities(part))
        self.header, self.files, self.own_code = header, inputs.files, inputs.own_code
        remarks = (text for part in self._built.values() for text in part.estimator.remarks())
        self.alarms, self.cautions = inputs.alarms, [*inputs.cautions, *dict.fromkeys(remarks)]
        idle = IdleSettings()
        for part in every:
            levels, layers = listed[part.name]
            own = zip(prefixes_of(levels, body), layers, strict=True)
            idle.add([("", shared), *own], part.reasons)
        self.warnings = [*unusable, *idle.sentences()]
        self.scenarios = {name: part.settings for name, part in self._built.items()}
        self.changes = {name: part.changes for name, part in self._built.items()}
        self.about = {
            name: _about(part) | {"levels": listed[name][0]} for name, part in self._built.items()
        }

    def _finished(self, scenario: Scenario, levels: Levels) -> Scenario:
        """A kind of study that builds on this one may change each scenario here."""
        return scenario

    def heirs(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """The parameters of a user's function are stored apart, but set as the estimator's keys."""
        return [
            (
                own,
                every
                | {"estimator": every["estimator"] | every["estimator"].get("parameters", {})},
            )
            for own, every in super().heirs()
        ]

    def first_jobs(self) -> list[Job]:
        """There are none, but no fit may start until every truth is known to be possible."""
        for part in self._unchecked:
            if not part.settings["truth"].get("allow_collapse"):
                with naming(f"{self._file}, scenario {part.name}", "truth"):
                    check_no_collapse(part.simulator, part.effort, part.fished_like)
        self._unchecked = []
        return []

    def search_jobs(self, chunk_size: int) -> list[Job]:
        """The usual `jobs`, to learn which scenarios must have every fit searched again."""
        is_due = self._searched != self.header.replicates and bool(self._sampled())
        return self.jobs(chunk_size) if is_due else []

    def learn_from_search(self, outputs: Outputs) -> None:
        self._searched = self.header.replicates
        for name in self._sampled():
            if any(chunk.fits.misled.any() for chunk in outputs.of(name)):
                self._misled.add(name)

    def _sampled(self) -> list[str]:
        """The scenarios in which only a sample of the fits is searched again."""
        return [
            name
            for name, part in self._built.items()
            if part.settings["estimator"]["restarts"] in (None, "sample")
            and has_restarts(part.estimator)
            and name not in self._misled
        ]

    def jobs(self, chunk_size: int) -> list[Job]:
        named = {
            self._job_name(name): (
                _searching_all(scenario) if name in self._misled else scenario,
                self.header.seed,
            )
            for name, scenario in self._built.items()
        }
        return chunked(run_chunk, named, self.header.replicates, chunk_size)

    def _job_name(self, scenario: str) -> str:
        """No scenario's own name has a line break."""
        return f"{scenario}\nsearching all" if scenario in self._misled else scenario

    def tables(self, outputs: Outputs) -> dict[str, Any]:
        controls = {
            name: own["control"]
            for name, own in self.scenarios.items()
            if own["control"] in self.scenarios.keys() - {name}
        }
        finished, errors = {}, {}
        for name, part in self._built.items():
            finished[name], own = self._tables_of(part, outputs)
            if name in {*controls, *controls.values()}:
                errors[name] = own
        tables: dict[str, Any] = {
            file: pd.concat(
                [_labelled(own[file], name) for name, own in finished.items()], ignore_index=True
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
        """Of the median relative errors of `report.quantities`, where the truth is not zero."""
        rows = tables["summary.csv"].set_index(["scenario", "quantity"])
        rows = rows.loc[
            [
                (name, quantity)
                for name, own in self.scenarios.items()
                for quantity in own["report"]["quantities"]
            ]
        ]
        return float(rows.mc_se[rows.median_true != 0].max(skipna=False))

    def _estimates(self, outputs: Outputs) -> Iterator[pd.DataFrame]:
        # Every piece needs the same columns, although only some scenarios may have intervals.
        asked = any(next(outputs.of(self._job_name(name))).intervals for name in self._built)
        for name, scenario in self._built.items():
            for chunk in in_pieces(outputs.of(self._job_name(name))):
                table = _labelled(estimates_table(chunk, self._quantities(scenario)), name)
                lacking = ("se", "lower", "upper") if asked and not chunk.intervals else ()
                yield table.assign(**dict.fromkeys(lacking, np.nan))

    def _series(self, outputs: Outputs) -> Iterator[pd.DataFrame]:
        for name, scenario in self._built.items():
            if kept := scenario.settings["report"]["series"]:
                for chunk in in_pieces(outputs.of(self._job_name(name))):
                    yield _labelled(series_table(chunk, scenario.data.stock.years[0], kept), name)

    def _quantities(self, scenario: Scenario) -> list[str]:
        bycatch_f = scenario.settings["reference_points"]["bycatch_f"]
        shared = quantity_names(self._parameters, scenario.data.stock, bycatch_f)
        return [*shared, *sorted(self._stated.get(scenario.name, set()) - {*shared})]

    def _tables_of(self, scenario: Scenario, outputs: Outputs) -> tuple[dict[str, Any], Errors]:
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
        return {"summary.csv": summary, "fits.parquet": fits} | yearly.finish(), Errors(
            errors, draws
        )


def _about(scenario: Scenario) -> dict[str, Any]:
    stocks = scenario.simulator.stock, scenario.estimator.stock
    varies = any(np.ptp(stock.natural_mortality[..., -1], axis=0).any() for stock in stocks)
    return about_stock(scenario.data) | {
        "assumptions": assumptions_of(scenario),
        "mortality_varies": bool(varies or scenario.settings["truth"].get("natural_mortality")),
    }


def _searching_all(scenario: Scenario) -> Scenario:
    estimator = scenario.settings["estimator"] | {"restarts": "all"}
    return dataclasses.replace(scenario, settings=scenario.settings | {"estimator": estimator})


def _labelled(table: pd.DataFrame, scenario: str) -> pd.DataFrame:
    return table.assign(scenario=scenario)[["scenario", *table]]


STUDY = SimulationStudy
