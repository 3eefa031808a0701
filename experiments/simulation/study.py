"""A simulation-estimation study: its scenarios, its jobs and its tables."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.simulation.chunks import Chunk, run_chunk
from experiments.simulation.design import scenarios_of
from experiments.simulation.quantities import quantity_names
from experiments.simulation.scenario import Scenario, build_scenario
from experiments.simulation.tables import (
    estimates_table,
    joined,
    selection_table,
    status_table,
    summary_table,
    trajectories_table,
)
from experiments.studies.inputs import Inputs, about_stock, naming
from experiments.studies.interface import Header, Job, Study
from operating_models import InputError
from operating_models.checks import position_of, suggestion


class SimulationStudy(Study):
    """Scenarios that share their random draws, replicate by replicate."""

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        listed, inputs = scenarios_of(body, origin, self.separator), Inputs(folder)
        shared = {
            key: value
            for key, value in body.items()
            if key not in ("scenarios", "factors", "sweep")
        }
        wanted = list(only)
        for name in wanted:
            if name not in listed:
                raise InputError(f"{origin}: has no scenario {name!r}. {suggestion(name, listed)}")

        every = [
            build_scenario(name, shared, layers, f"{origin}, scenario {name}", inputs)
            for name, (_, layers) in listed.items()
        ]
        self._built = {part.name: part for part in every if not wanted or part.name in wanted}
        # Taken from every scenario, so that running only some gives the same rows for those.
        ages = {
            int(age)
            for part in every
            for table in ("truth", "estimator")
            for age in part.settings[table].get("density_dependence", {})
        }
        self._parameters = ["R0", "CR", *(f"Md{age}" for age in sorted(ages))]
        if any(part.settings["estimator"].get("method") == "laplace" for part in every):
            self._parameters.append("sd_recruitment")
        for part in every:
            with naming(f"{origin}, scenario {part.name}", "report.quantities"):
                for name in part.settings["report"]["quantities"]:
                    position_of("quantity", name, self._quantities(part))
        self.header, self.files = header, inputs.files
        self.scenarios = {name: part.settings for name, part in self._built.items()}
        self.changes = {name: part.changes for name, part in self._built.items()}
        self.about = {
            name: about_stock(part.data) | {"levels": listed[name][0]}
            for name, part in self._built.items()
        }

    def jobs(self, chunk_size: int) -> list[Job]:
        """Every scenario's first chunk leads, so that workers compile different code at once."""
        total, seed = self.header.replicates, self.header.seed
        chunks = [range(total)[start : start + chunk_size] for start in range(0, total, chunk_size)]
        return [
            Job(run_chunk, (scenario, seed, chunk), len(chunk))
            for group in (chunks[:1], chunks[1:])
            for scenario in self._built.values()
            for chunk in group
        ]

    def tables(self, outputs: Iterable[Chunk]) -> dict[str, pd.DataFrame]:
        waiting: dict[str, list[Chunk]] = defaultdict(list)
        finished = {}
        for chunk in outputs:
            name = chunk.scenario
            waiting[name].append(chunk)
            if sum(len(part.fits) for part in waiting[name]) == self.header.replicates:
                finished[name] = self._tables_of(self._built[name], joined(waiting.pop(name)))
        tables = {
            file: pd.concat(
                {name: finished[name][file] for name in self._built}, names=["scenario"]
            )
            .reset_index(level=0)
            .reset_index(drop=True)
            for file in next(iter(finished.values()))
        }
        first_ages = {name: about["first_age"] for name, about in self.about.items()}
        selection = selection_table(tables["fits.parquet"], self.scenarios, first_ages)
        return tables | {"selection.csv": selection}

    def _quantities(self, scenario: Scenario) -> list[str]:
        bycatch_f = scenario.settings["reference_points"]["bycatch_f"]
        return quantity_names(self._parameters, scenario.data.stock, bycatch_f)

    def _tables_of(self, scenario: Scenario, chunk: Chunk) -> dict[str, pd.DataFrame]:
        settings = scenario.settings
        estimates = estimates_table(chunk, self._quantities(scenario))
        years = scenario.data.stock.years[0] + np.arange(chunk.true.ssb.shape[1])
        return {
            "estimates.parquet": estimates,
            "summary.csv": summary_table(estimates, settings["observation"]["draws_per_history"]),
            "fits.parquet": chunk.fits.reset_index(),
            "trajectories.csv": trajectories_table(chunk, years),
            "status.csv": status_table(chunk, years, settings["reference_points"]),
        }


STUDY = SimulationStudy
