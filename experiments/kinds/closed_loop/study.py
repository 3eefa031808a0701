"""A closed-loop study: every procedure in every operating model.

A `World` is one operating model, and a run is one procedure in one of them. Any tuning comes first,
then any grids, and then the runs. If refitting a sample of a run's assessments from other starts
finds a lower minimum, that run is repeated with every assessment so refitted.
"""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from estimators.features import has_restarts
from estimators.settings import EstimatorSettings
from experiments.kinds.closed_loop import schema
from experiments.kinds.closed_loop.grids import GridJobs
from experiments.kinds.closed_loop.idle_settings import (
    Needs,
    idle_settings,
    operating_model_remarks,
)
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
from experiments.kinds.closed_loop.replicates import run_chunk
from experiments.kinds.closed_loop.tables import (
    benchmarks_table,
    counts_table,
    failures_table,
    periods_table,
    spooled,
    trajectory_tables,
)
from experiments.kinds.closed_loop.tunings import TuningJobs
from experiments.kinds.closed_loop.worlds import World, world_of
from experiments.running.jobs import Header, Job, Outputs, Study, chunked
from experiments.storage.results import Streamed
from experiments.studies.collapse import check_no_collapse
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import MOST_YEARLY_VALUES, check_replicates, check_size
from experiments.studies.single_study import WHOLE
from mse import Grid, Performance, Procedure, Tuning
from mse.evaluation.comparison import shares_of
from mse.loop.procedure_checks import check_procedure, own_versions, with_rules_versioned
from operating_models import InputError
from operating_models.checks import listing, naming, position_of
from operating_models.readers.files.settings import validated
from operating_models.stock import span


class ClosedLoopStudy(Study):
    """Every procedure in every operating model, or those of either that `only` names."""

    stops_early = True
    part, within = "operating model, estimator or procedure", "one of those"

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        file, inputs = validated(schema.ClosedLoopFile, body, origin), Inputs(folder)
        check_replicates(origin, header.replicates)
        self.header, self._origin = header, origin
        with naming(origin, "stock"):
            data = inputs.stock(file.stock)
        years = _managed_years(file, data.stock.years, origin)
        with naming(origin, "performance"):
            self._periods = periods_of(file.performance, years)

        needs = Needs.of(file)
        self._worlds = _checked_worlds(file, needs, inputs, origin)
        models, names = _names_to_run(file, list(only), origin)
        counts = {"operating models": len(models), "procedures": len(names), "years": file.years}
        check_size(origin, counts | {"replicates": header.replicates}, MOST_YEARLY_VALUES)
        weights = {name: self._worlds[name].weight for name in models}
        self._weights = weights if any(weights.values()) else dict.fromkeys(models, 1.0)

        stated = (
            world.stated for world in self._worlds.values() if world.settings.stock == file.stock
        )
        estimators = estimators_of(file, years, next(filter(None, stated), None), inputs, origin)
        assessments = {name: fitted_settings(file, name, origin, inputs) for name in needs.fitted}
        for name, world in self._worlds.items():
            with naming(origin, f"operating_models.{name}"):
                _check_monitored(world, assessments, inputs)

        self._procedures: dict[str, Procedure] = {}
        self._tunings: dict[str, tuple[Procedure, Tuning]] = {}
        self._grids: dict[str, tuple[Procedure, Grid]] = {}
        for name in names:
            where = f"{origin}: procedures.{name}"
            procedure, search = procedure_of(
                file, file.procedures[name], estimators, self._periods, inputs, where
            )
            self._add_procedure(name, procedure, search, where)
        self._read_reporting(file, inputs)

        # How far the run has come.
        self._tuning = TuningJobs(self._tunings, self._worlds, header.seed)
        self._searching: GridJobs | None = None
        self._is_sampling = False  # the jobs in hand are those that refit a sample of assessments
        self._searched = 0  # the number of replicates for which that has been done
        self._misled: set[tuple[str, str]] = set()  # the runs in which that found a better minimum

        self.files = inputs.files
        self._gather_remarks(file, needs, inputs)
        self.own_code = self._mark_own_rules() + inputs.own_code
        running = {"running": {"operating_models": models, "procedures": names}}
        self.scenarios = {WHOLE: file.model_dump() | running}
        self._heirs = heirs_of(file, models, names)
        self.about = about_stock(data) | self._about(file, assessments, last_year=years[0] - 1)

    def _add_procedure(
        self, name: str, procedure: Procedure, search: Tuning | Grid | None, where: str
    ) -> None:
        """Keep a procedure and any search for its parameters, once they suit every world."""
        for model, world in self._worlds.items():
            label = f"{where}, in {model}" if len(self._worlds) > 1 else where
            check_procedure(world.loop, procedure, label)
            if search is not None:
                with naming(where, "grid" if isinstance(search, Grid) else "tune"):
                    search.check(world.loop, procedure)
        self._procedures[name] = procedure
        if isinstance(search, Grid):
            self._grids[name] = procedure, search
        elif search is not None:
            self._tunings[name] = procedure, search

    def _read_reporting(self, file: schema.ClosedLoopFile, inputs: Inputs) -> None:
        """Check `[performance]` and `[report]`, and keep their metrics and series."""
        loop, performance = next(iter(self._worlds.values())).loop, file.performance
        with naming(self._origin, "performance"):
            self._metrics = metrics_of(performance, loop, inputs)
            for pair in performance.contrasts:
                positions = {position_of("procedure", name, list(file.procedures)) for name in pair}
                if len(positions) < 2:
                    raise InputError("contrasts: each needs two different procedures")
        self._limit, self._regret = performance.limit, performance.regret
        self._series = file.report.series
        with naming(self._origin, "report.series"):
            for name in self._series:
                position_of("series", name, list(made_up(loop).table()))

    def _gather_remarks(self, file: schema.ClosedLoopFile, needs: Needs, inputs: Inputs) -> None:
        """Set the study's warnings, alarms and cautions."""
        fitted = (procedure for procedure in self._procedures.values() if procedure.is_fitted)
        remarks = (text for procedure in fitted for text in procedure.assessment.remarks())
        warned, cautioned = operating_model_remarks(self._worlds, needs)
        self.warnings = [*idle_settings(file, self._worlds, needs, inputs), *warned]
        self.alarms = inputs.alarms
        self.cautions = [*inputs.cautions, *cautioned, *dict.fromkeys(remarks)]

    def _about(
        self, file: schema.ClosedLoopFile, assessments: dict[str, EstimatorSettings], last_year: int
    ) -> dict[str, object]:
        """Return what the report needs to know of the operating models and procedures."""
        models = list(self._weights)
        return {
            "weights": shares_of(models, self._weights),
            "choices": _choices(self._procedures),
            "procedures": {
                name: _outline(file, name, procedure)
                for name, procedure in self._procedures.items()
            },
            "judged_by_shared_future": [
                name for name in models if self._worlds[name].loop.yardstick
            ],
            "assessments": {
                name: settings.model_dump(include={"model", "method", "process_sd"})
                for name, settings in assessments.items()
            },
            "risk3_corrected": True,
            "last_year": last_year,
            "grids": {name: _grid_description(grid) for name, (_, grid) in self._grids.items()},
        }

    def _mark_own_rules(self) -> str:
        """Tell each operating model what the user's rules compute now, and return their digest."""
        versions = []
        for world, name in itertools.product(self._worlds.values(), self._procedures):
            if digests := own_versions(
                marked := with_rules_versioned(world.loop, self._procedures[name])
            ):
                world.own_rules[name] = marked
                versions += digests
        return "".join(versions)

    def heirs(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """Return each model's, procedure's and estimator's own settings, and all that it has."""
        return self._heirs

    def check_truths(self) -> None:
        for name, world in self._worlds.items():
            is_used = name in self._weights or self._tunings
            if is_used and not world.truth.allow_collapse:
                with naming(f"{self._origin}: operating_models.{name}", "truth"):
                    check_no_collapse(world.loop.simulator)

    def search_jobs(self, chunk_size: int) -> list[Job]:
        """Return the next round of any tunings' and then grids' jobs, or none once all have ended.

        Each procedure then takes the values that were found. If a sample of assessments is to be
        refitted from other starts, the usual `jobs` are then returned once, to show which runs need
        that for every assessment.
        """
        if jobs := self._tuning.jobs(chunk_size):
            return jobs
        for name, tuned in self._tuning.tuned.items():
            self._procedures[name] = tuned.procedure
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
        """Record a round of a search, or else the runs in which restarts found a lower minimum."""
        if self._searching is None:
            self._tuning.learn(outputs)
            return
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
        """Return each operating model's jobs, and more for runs that refit every assessment."""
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
        """Return the name under which an operating model's results are saved.

        It includes the best cell of each grid. More replicates can change that cell, and saved
        results are then of no use.

        Args:
            searching_all: The name of one procedure that is run again, with every assessment
                refitted from other starts. Empty for the usual job of all procedures.
        """
        cells = [
            {key: str(self._procedures[name].rule.parameters[key]) for key in grid.values}
            for name, (_, grid) in self._grids.items()
        ]
        name = f"{model} {cells}" if cells else model
        return f"{name}\n{searching_all}" if searching_all else name

    def monte_carlo_error(self, tables: dict[str, Any]) -> float:
        """Return the largest Monte Carlo error of risk 3, or of mean yield as a share of it."""
        risk, taken = (
            tables["performance.csv"].query(f"metric == '{name}' and n > 0")
            for name in ("risk3", "yield")
        )
        return float(pd.concat([risk.mc_se, taken.mc_se / taken.value.replace(0, 1)]).max())

    def tables(self, outputs: Outputs) -> dict[str, Any]:
        """Return the tables of performance, regret, trajectories and counts, by file name."""
        runs = {}
        for model in self._weights:
            stored = spooled(outputs.of(self._job_name(model)))
            for name in (name for where, name in self._misled if where == model):
                stored |= spooled(outputs.of(self._job_name(model, name)))
            runs[model] = {name: stored[name] for name in self._procedures}
        every = {(model, name): runs[model][name] for model in runs for name in self._procedures}
        performance = Performance(runs, self._weights, self._metrics)
        choosing = self._regret, self.about["choices"]
        described = [(metric.name, metric.caption, metric.is_share) for metric in self._metrics]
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
        if any(run.first.failures is not None for run in every.values()):
            tables["failures.csv"] = failures_table(every)
        if self._tunings:
            tables["tuning.csv"] = self._tuning.table()
        return tables


def _managed_years(file: schema.ClosedLoopFile, known: range, origin: str) -> range:
    """Return the years in which procedures set the catch: by default, after the stock's `known`."""
    first = file.first_year or known.stop
    if not known[1] < first <= known.stop:
        raise InputError(f"{origin}: first_year: must be from {known[1] + 1} to {known.stop}")
    return range(first, first + file.years)


def _checked_worlds(
    file: schema.ClosedLoopFile, needs: Needs, inputs: Inputs, origin: str
) -> dict[str, World]:
    """Return every operating model by name, refusing a set that cannot be compared or weighted."""
    worlds = {
        name: world_of(
            file, table, needs.surely_uses_data, inputs, f"{origin}: operating_models.{name}"
        )
        for name, table in file.operating_models.items()
    }
    if len({(world.loop.blim is None, world.loop.mean_f_ages) for world in worlds.values()}) > 1:
        raise InputError(
            f"{origin}: operating_models: all need the same mean_f_ages, and all or none a blim"
        )
    any_fitted = any(is_fitted(file, name) for name in file.estimators)
    for name, world in worlds.items():
        if any_fitted and world.settings.loop.recorded_data != bool(file.loop.get("recorded_data")):
            raise InputError(
                f"{origin}: operating_models.{name}: loop.recorded_data: set it in the shared "
                "[loop], since a fitted model is built for real or for simulated data, not both"
            )
    with naming(origin, "operating_models"):
        shares_of(list(worlds), {name: world.weight for name, world in worlds.items()})
    return worlds


def _names_to_run(
    file: schema.ClosedLoopFile, only: list[str], origin: str
) -> tuple[list[str], list[str]]:
    """Return the operating models and the procedures to run: those in `only`, or else all."""
    for name in only:
        with naming(origin, "--only"):
            position_of(
                "operating model or procedure", name, [*file.operating_models, *file.procedures]
            )
    models = [name for name in file.operating_models if name in only]
    procedures = [name for name in file.procedures if name in only]
    return models or list(file.operating_models), procedures or list(file.procedures)


def _check_monitored(
    world: World, assessments: dict[str, EstimatorSettings], inputs: Inputs
) -> None:
    """Refuse an assessment that would fit a real series which the loop cannot simulate."""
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


def _outline(file: schema.ClosedLoopFile, name: str, procedure: Procedure) -> dict[str, Any]:
    """Return a procedure's rule, estimator and interval, for the report's table."""
    given = inheriting(file, file.procedures[name])
    return {
        "rule": given["rule"]["name"],
        "estimator": given.get("estimator"),
        "interval": procedure.interval,
    }


def _grid_description(grid: Grid) -> dict[str, Any]:
    """Return what the report needs to know of a grid."""
    about = {"parameters": list(grid.values), "risk": grid.risk, "max_risk": grid.max_risk}
    return about | {"years": span(grid.years or range(1)), "is_screened": grid.screen is not None}


def _choices(procedures: dict[str, Procedure]) -> list[str]:
    """Return the procedures that a manager could choose, leaving out those only for comparison.

    Nobody has perfect information. A shortcut knows the true model, so it is left out if any
    procedure fits an assessment. If that would leave none, all are returned.
    """
    any_fitted = any(procedure.is_fitted for procedure in procedures.values())
    real = [
        name
        for name, procedure in procedures.items()
        if not procedure.knows_truth or (procedure.assessment_error is not None and not any_fitted)
    ]
    return real or list(procedures)


STUDY = ClosedLoopStudy
