"""A closed-loop study: every procedure in every operating model."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from estimators.features import has_restarts
from estimators.settings import EstimatorSettings
from experiments.kinds.closed_loop import schema
from experiments.kinds.closed_loop.grids import GridJobs
from experiments.kinds.closed_loop.idle_settings import Needs, idle_settings, series_remarks
from experiments.kinds.closed_loop.procedures import (
    estimators_of,
    fitted_settings,
    heirs_of,
    inheriting,
    is_fitted,
    made_up,
    metrics_of,
    periods_of,
    procedure_of,
)
from experiments.kinds.closed_loop.replicates import run_chunk, run_tuning
from experiments.kinds.closed_loop.tables import (
    benchmarks_table,
    counts_table,
    failures_table,
    periods_table,
    trajectory_tables,
)
from experiments.kinds.closed_loop.worlds import World, world_of
from experiments.running.jobs import Header, Job, Outputs, Study, chunked
from experiments.storage.results import Streamed
from experiments.studies.collapse import check_no_collapse
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import MOST_YEARLY_VALUES, check_replicates, check_size
from experiments.studies.single_study import WHOLE
from mse import Grid, Performance, Procedure, Trajectories
from mse.evaluation.comparison import shares_of
from mse.loop.procedure_checks import as_it_is_now, check_procedure, own_versions
from operating_models import InputError
from operating_models.checks import listing, naming, position_of
from operating_models.readers.files.settings import validated
from operating_models.stock import span


class ClosedLoopStudy(Study):
    """`only` names operating models, procedures or both."""

    stops_early = True
    part, within = "operating model, estimator or procedure", "one of those"

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        file, inputs, only = validated(schema.File, body, origin), Inputs(folder), list(only)
        check_replicates(origin, header.replicates)
        with naming(origin, "stock"):
            data = inputs.stock(file.stock)
        first, known = file.first_year or data.stock.years.stop, data.stock.years
        if not known[1] < first <= known.stop:
            raise InputError(f"{origin}: first_year: must be from {known[1] + 1} to {known.stop}")
        years = range(first, first + file.years)
        with naming(origin, "performance"):
            self._periods = periods_of(file.performance, years)
        needs = Needs.of(file)
        self._worlds = {
            name: world_of(
                file, own, needs.named_data, inputs, f"{origin}: operating_models.{name}"
            )
            for name, own in file.operating_models.items()
        }
        loops = [world.loop for world in self._worlds.values()]
        if len({(own.blim is None, own.mean_f_ages) for own in loops}) > 1:
            raise InputError(
                f"{origin}: operating_models: all need the same mean_f_ages, and all or none a blim"
            )
        for name, world in self._worlds.items():
            differs = world.settings.loop.recorded_data != bool(file.loop.get("recorded_data"))
            if differs and any(is_fitted(file, own) for own in file.estimators):
                raise InputError(
                    f"{origin}: operating_models.{name}: loop.recorded_data: set it in the shared "
                    "[loop], since a fitted model is built for real or for simulated data, not both"
                )
        weights = {name: world.weight for name, world in self._worlds.items()}
        with naming(origin, "operating_models"):
            shares_of(list(weights), weights)
        for name in only:
            with naming(origin, "--only"):
                position_of("operating model or procedure", name, [*weights, *file.procedures])
        models, names = (
            [name for name in every if name in only] or list(every)
            for every in (weights, file.procedures)
        )
        weights = {name: weights[name] for name in models}
        counts = {"operating models": len(models), "procedures": len(names), "years": file.years}
        check_size(origin, counts | {"replicates": header.replicates}, MOST_YEARLY_VALUES)
        self._weights = weights if any(weights.values()) else dict.fromkeys(models, 1.0)

        stated = [own.stated for own in self._worlds.values() if own.settings.stock == file.stock]
        estimators = estimators_of(file, years, next(filter(None, stated), None), inputs, origin)
        assessments = {name: fitted_settings(file, name, origin, inputs) for name in needs.fitted}
        for name, world in self._worlds.items():
            with naming(origin, f"operating_models.{name}"):
                _check_monitored(world, assessments, inputs)
        self._origin, self._unchecked = origin, dict(self._worlds)
        self._searched = 0  # the replicates whose sample has been searched again
        self._misled: set[tuple[str, str]] = set()  # the runs in which that found a better minimum
        self._is_sampling = False
        self._procedures, self._tunings, self._tuned = {}, {}, list[pd.DataFrame]()
        self._grids: dict[str, tuple[Procedure, Grid]] = {}
        self._searching: GridJobs | None = None
        for name in names:
            where = f"{origin}: procedures.{name}"
            procedure, tuning = procedure_of(
                file, file.procedures[name], estimators, self._periods, inputs, where
            )
            self._procedures[name] = procedure
            for model, world in self._worlds.items():
                label = f"{where}, in {model}" if len(self._worlds) > 1 else where
                check_procedure(world.loop, procedure, label)
                if isinstance(tuning, Grid):
                    self._grids[name] = procedure, tuning
                    with naming(where, "grid"):
                        tuning.check(world.loop, procedure)
                elif tuning is not None:
                    self._tunings[name] = tuning
                    with naming(where, "tune"):
                        tuning.check(world.loop, procedure)
        with naming(origin, "performance"):
            self._metrics = metrics_of(file.performance, loops[0], inputs)
            for pair in file.performance.contrasts:
                if (
                    len({position_of("procedure", name, list(file.procedures)) for name in pair})
                    < 2
                ):
                    raise InputError("contrasts: each needs two different procedures")

        self._series, self._limit = file.report.series, file.performance.limit
        with naming(origin, "report.series"):
            for name in self._series:
                position_of("series", name, list(made_up(loops[0]).table()))

        self.header, self.files, self._regret = header, inputs.files, file.performance.regret
        fitted = [own.assessment for own in self._procedures.values() if own.is_fitted]
        remarks = (text for estimator in fitted for text in estimator.remarks())
        warned, cautioned = series_remarks(self._worlds, needs)
        self.warnings = [*idle_settings(file, self._worlds, needs, inputs), *warned]
        self.alarms, self.cautions = (
            inputs.alarms,
            [*inputs.cautions, *cautioned, *dict.fromkeys(remarks)],
        )
        self.own_code = self._mark_own_rules() + inputs.own_code
        running = {"running": {"operating_models": models, "procedures": names}}
        resolved = {
            name: settings.model_dump(include={"model", "method", "process_sd"})
            for name, settings in assessments.items()
        }
        self.scenarios = {WHOLE: file.model_dump() | running}
        self._heirs = heirs_of(file, models, names)
        about: dict[str, Any] = {
            "weights": shares_of(models, self._weights),
            "choices": _choices(self._procedures),
        }
        about |= {
            "procedures": {name: _outline(file, name, self._procedures[name]) for name in names},
            "judged_by_shared_future": [
                name for name in models if self._worlds[name].loop.yardstick
            ],
            "assessments": resolved,
            "risk3_corrected": True,
        }
        grids = {name: _described(grid) for name, (_, grid) in self._grids.items()}
        self.about = about_stock(data) | about | {"last_year": first - 1, "grids": grids}

    def _mark_own_rules(self) -> str:
        """Tell each operating model what the user's rules compute now. Returns a digest of all."""
        versions = []
        for world, name in itertools.product(self._worlds.values(), self._procedures):
            if own := own_versions(marked := as_it_is_now(world.loop, self._procedures[name])):
                world.own_rules[name] = marked
                versions += own
        return "".join(versions)

    def heirs(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        return self._heirs

    def first_jobs(self) -> list[Job]:
        """The tunings. Nothing may start until every truth is known to be possible."""
        for name, world in self._unchecked.items():
            is_used = name in self._weights or self._tunings
            if is_used and not dict(world.truth).get("allow_collapse"):
                with naming(f"{self._origin}: operating_models.{name}", "truth"):
                    check_no_collapse(world.loop.simulator)
        self._unchecked = {}
        return [
            Job(
                run_tuning,
                (name, self._worlds, self._procedures[name], tuning, self.header.seed),
                1,
                f"tuning of {name}",
            )
            for name, tuning in self._tunings.items()
        ]

    def learn(self, outputs: list[pd.DataFrame]) -> None:
        self._tuned = outputs
        for table in outputs:
            name, values = table.procedure[0], dict(zip(table.parameter, table.value, strict=True))
            self._procedures[name] = self._procedures[name].with_parameters(values)

    def search_jobs(self, chunk_size: int) -> list[Job]:
        """Those of any grids. Then the usual `jobs`, to learn where every fit needs a search."""
        if self._searching is None or self._searching.header != self.header:
            weights = self.about["weights"]
            self._searching = GridJobs(self._grids, self._worlds, weights, self.header)
        if jobs := self._searching.jobs(chunk_size):
            return jobs
        for name, search in self._searching.searches.items():
            self._procedures[name] = self._procedures[name].with_parameters(search.best)
        self._is_sampling = self._searched != self.header.replicates and any(
            procedure.is_fitted
            and procedure.restarts == "sample"
            and has_restarts(procedure.assessment)
            for procedure in self._procedures.values()
        )
        return self.jobs(chunk_size) if self._is_sampling else []

    def learn_from_search(self, outputs: Outputs) -> None:
        assert self._searching is not None
        if not self._is_sampling:
            self._searching.learn(outputs)
            return
        self._is_sampling, self._searched = False, self.header.replicates
        self._misled = {
            (model, name)
            for model in self._weights
            for chunk in outputs.of(self._job_name(model))
            for name, run in chunk.items()
            if run.was_misled and self._procedures[name].restarts == "sample"
        }

    def jobs(self, chunk_size: int) -> list[Job]:
        procedures = {(self._job_name(model), model): self._procedures for model in self._weights}
        for model, name in sorted(self._misled):
            thorough = {name: self._procedures[name].searching_all()}
            procedures[self._job_name(model, name), model] = thorough
        named = {
            job: (self._worlds[model], every, self.header.seed)
            for (job, model), every in procedures.items()
        }
        return chunked(run_chunk, named, self.header.replicates, chunk_size)

    def _job_name(self, model: str, searching_all: str = "") -> str:
        """Of an operating model's runs, or of the one procedure that is `searching_all` in it.

        More replicates can change a grid's best cell, and then saved results are of no use.
        """
        cells = [
            {key: str(self._procedures[name].rule.parameters[key]) for key in grid.values}
            for name, (_, grid) in self._grids.items()
        ]
        name = f"{model} {cells}" if cells else model
        return f"{name}\n{searching_all}" if searching_all else name

    def monte_carlo_error(self, tables: dict[str, Any]) -> float:
        """Of risk 3, and of mean yield as a share of itself."""
        risk, taken = (
            tables["performance.csv"].query(f"metric == '{name}' and n > 0")
            for name in ("risk3", "yield")
        )
        return float(pd.concat([risk.mc_se, taken.mc_se / taken.value.replace(0, 1)]).max())

    def tables(self, outputs: Outputs) -> dict[str, Any]:
        runs = {}
        for model in self._weights:
            joined = _joined(outputs.of(self._job_name(model)))
            for name in (name for where, name in self._misled if where == model):
                joined |= _joined(outputs.of(self._job_name(model, name)))
            runs[model] = {name: joined[name] for name in self._procedures}
        every = {(model, name): run for model, own in runs.items() for name, run in own.items()}
        performance = Performance(runs, self._weights, self._metrics)
        choosing = self._regret, self.about["choices"]
        described = [(part.name, part.caption, part.is_share) for part in self._metrics]
        periods = {name: years for name, years in self._periods.items() if name}
        tables = {
            "performance.csv": performance.table(),
            "differences.csv": performance.differences(),
            "regret.csv": performance.regret(*choosing),
            "information.csv": pd.DataFrame(
                [performance.value_of_information(*choosing).to_dict()]
            ),
            "metrics.csv": pd.DataFrame(described, columns=["metric", "caption", "is_share"]),
            "counts.csv": counts_table(every),
            "trajectories.parquet": Streamed(lambda: trajectory_tables(every, self._series)),
            "periods.csv": periods_table(every, periods, self._limit),
            "benchmarks.csv": benchmarks_table(every),
        }
        if self._grids and self._searching:
            tables["grid.csv"] = self._searching.table()
        if any(run.failures is not None for run in every.values()):
            tables["failures.csv"] = failures_table(every)
        if self._tuned:
            tables["tuning.csv"] = pd.concat(self._tuned, ignore_index=True)
        return tables


def _joined(chunks: Iterable[dict[str, Trajectories]]) -> dict[str, Trajectories]:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def _check_monitored(
    world: World, assessments: dict[str, EstimatorSettings], inputs: Inputs
) -> None:
    """Refuse to give an assessment fewer series than its stock has."""
    data = inputs.stock(world.settings.stock)
    for name, settings in assessments.items() if world.unmonitored else ():
        unfitted = settings.unfitted(data, data.stock.fleet_names)
        if lacking := [
            key for key in world.unmonitored if not {key, key.split(".")[0]} & {*unfitted}
        ]:
            raise InputError(
                f"estimators.{name} would fit {listing(lacking)}, whose error is unknown. Describe "
                "every series that it is to have, with its error, under [observation]"
            )


def _outline(file: schema.File, name: str, procedure: Procedure) -> dict[str, Any]:
    """What the report's table of procedures says of one."""
    given = inheriting(file, file.procedures[name])
    return {
        "rule": given["rule"]["name"],
        "estimator": given.get("estimator"),
        "interval": procedure.interval,
    }


def _described(grid: Grid) -> dict[str, Any]:
    about = {"parameters": list(grid.values), "risk": grid.risk, "max_risk": grid.max_risk}
    return about | {"years": span(grid.years or range(1)), "is_screened": grid.screen is not None}


def _choices(procedures: dict[str, Procedure]) -> list[str]:
    """Those that are not yardsticks.

    Nobody has perfect information. A shortcut knows the true model, so it cannot rival a fit.
    """
    any_fitted = any(procedure.is_fitted for procedure in procedures.values())
    real = [
        name
        for name, own in procedures.items()
        if not own.knows_truth or (own.assessment_error is not None and not any_fitted)
    ]
    return real or list(procedures)


STUDY = ClosedLoopStudy
