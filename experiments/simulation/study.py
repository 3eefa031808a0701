"""A simulation-estimation study: its scenarios, its jobs and its tables."""

import functools
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.simulation.chunks import Chunk, run_chunk
from experiments.simulation.scenario import Scenario, build_scenario
from experiments.simulation.tables import (
    estimates_table,
    joined,
    status_table,
    summary_table,
    trajectories_table,
)
from experiments.studies.interface import Header, Job, Study
from operating_models import InputError, StockData, bundled_stocks, load_stock
from operating_models.checks import suggestion

_FIRST_QUANTITIES = ["ssb_unfished", "ssb_final", "ssb_projected", "depletion", "f_final"]


class SimulationStudy(Study):
    """Scenarios that share their random draws, replicate by replicate."""

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        shared = dict(body)
        listed = shared.pop("scenarios", {"base": {}})
        if not isinstance(listed, dict) or not listed:
            raise InputError(f"{origin}: scenarios: should hold a table for each scenario")
        for name, own in listed.items():
            if not isinstance(own, dict) or not name.strip() or not name.isprintable():
                raise InputError(f"{origin}: scenarios.{name}: should be a named table of settings")
        wanted = list(only)
        for name in wanted:
            if name not in listed:
                raise InputError(f"{origin}: has no scenario {name!r}. {suggestion(name, listed)}")

        files: dict[Path, None] = {}

        @functools.cache
        def read_stock(source: str) -> StockData:
            data = load_stock(source if source in bundled_stocks() else folder / source)
            files.update(dict.fromkeys(data.files))
            return data

        every = [
            build_scenario(name, shared, own, f"{origin}, scenario {name}", read_stock)
            for name, own in listed.items()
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
        self.header, self.files = header, tuple(files)
        self.scenarios = {name: part.settings for name, part in self._built.items()}
        self.about = {name: _about(part.data) for name, part in self._built.items()}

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
        return {
            file: pd.concat(
                {name: finished[name][file] for name in self._built}, names=["scenario"]
            )
            .reset_index(level=0)
            .reset_index(drop=True)
            for file in next(iter(finished.values()))
        }

    def _tables_of(self, scenario: Scenario, chunk: Chunk) -> dict[str, pd.DataFrame]:
        settings = scenario.settings
        first = [*self._parameters, *_FIRST_QUANTITIES]
        others = sorted(set(chunk.true.quantities) - set(first))
        estimates = estimates_table(chunk, first + others)
        years = scenario.data.stock.years[0] + np.arange(chunk.true.ssb.shape[1])
        return {
            "estimates.parquet": estimates,
            "summary.csv": summary_table(estimates, settings["observation"]["draws_per_history"]),
            "fits.parquet": chunk.fits.reset_index(),
            "trajectories.csv": trajectories_table(chunk, years),
            "status.csv": status_table(chunk, years, settings["reference_points"]),
        }


def _about(data: StockData) -> dict[str, Any]:
    stock = data.stock
    return {
        "stock": stock.name,
        "notes": data.notes,
        "units": vars(stock.units),
        "last_year": stock.years[-1],
        "has_bycatch": bool(stock.is_bycatch.any()),
    }


STUDY = SimulationStudy
