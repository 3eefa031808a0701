"""A study's grids, as jobs that workers share and that a killed run resumes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from experiments.kinds.closed_loop.replicates import run_cells
from experiments.kinds.closed_loop.worlds import World
from experiments.running.jobs import Header, Job, Outputs, chunked
from mse import Grid, Procedure
from mse.evaluation.grids import Scores, Search

_QUICK_CELLS, _QUICK_REPLICATES = 64, 256  # in one job, if no assessment is fitted


class GridJobs:
    """The searches of every procedure that has a grid, for one number of replicates."""

    def __init__(
        self,
        grids: Mapping[str, tuple[Procedure, Grid]],
        worlds: Mapping[str, World],
        weights: Mapping[str, float],
        header: Header,
    ) -> None:
        self.header, self._worlds = header, worlds
        self._procedures = {name: own for name, (own, _) in grids.items()}
        self.searches = {name: Search(grid, weights) for name, (_, grid) in grids.items()}
        self._waiting: list[tuple[Search, str, list[int], dict[str, str]]] = []

    def jobs(self, chunk_size: int) -> list[Job]:
        """The next round's. There are none once every search has ended."""
        jobs, self._waiting = list[Job](), []
        for name, search in self.searches.items():
            stage, cells = search.next()
            every = [
                search.grid.procedure_at(self._procedures[name], stage, search.cells[cell])
                for cell in cells
            ]
            is_slow = bool(every) and every[0].is_fitted
            width, size = (1, chunk_size) if is_slow else (_QUICK_CELLS, _QUICK_REPLICATES)
            named: dict[str, tuple[Any, ...]] = {}
            for first in range(0, len(cells), width):
                block = cells[first : first + width]
                labels = {model: repr((name, model, stage, block)) for model in search.weights}
                self._waiting.append((search, stage, block, labels))
                shared = every[first : first + width], search.grid, self.header.seed
                named |= {label: (self._worlds[model], *shared) for model, label in labels.items()}
            jobs += chunked(run_cells, named, self.header.replicates, size)
        return jobs

    def learn(self, outputs: Outputs) -> None:
        """From those of the last `jobs`."""
        for search, stage, block, labels in self._waiting:
            scores = {
                model: Scores(
                    *(
                        np.concatenate(own, axis=1)[:, : self.header.replicates]
                        for own in zip(*outputs.of(label), strict=True)
                    )
                )
                for model, label in labels.items()
            }
            search.record(stage, block, scores)

    def table(self) -> pd.DataFrame:
        """Of every grid."""
        tables = [own.table().assign(procedure=name) for name, own in self.searches.items()]
        table = pd.concat(tables, ignore_index=True)
        named = dict.fromkeys(key for own in self.searches.values() for key in own.grid.values)
        first = ["procedure", "stage", *named]
        return table[[*first, *table.columns.drop(first)]]
