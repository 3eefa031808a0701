"""A study's grids, as jobs that workers share and that a killed run resumes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from experiments.kinds.closed_loop.replicates import run_cells
from experiments.kinds.closed_loop.worlds import World
from experiments.running.jobs import Header, Job, Outputs, chunked
from mse import Grid, Procedure
from mse.evaluation.grids import Scores, Search

_QUICK_CELLS, _QUICK_REPLICATES = 64, 256  # in one job, if no assessment is fitted


class GridJobs:
    """The searches of every procedure that has a grid, for one number of replicates.

    A cell of a grid is one combination of a rule's parameters. Searches go in rounds: `jobs` gives
    the cells to run next, and `learn` takes their results.

    Args:
        grids: By the name of each such procedure, the procedure and its grid.
        worlds: The operating models, by name.
        weights: By name, the weight of each that the cells are run in.
    """

    def __init__(
        self,
        grids: Mapping[str, tuple[Procedure, Grid]],
        worlds: Mapping[str, World],
        weights: Mapping[str, float],
        header: Header,
    ) -> None:
        self.header, self._worlds = header, worlds
        self._procedures = {name: procedure for name, (procedure, _) in grids.items()}
        self.searches = {name: Search(grid, weights) for name, (_, grid) in grids.items()}
        # Each block of cells now running: its search, stage, cells and job names by model.
        self._waiting: list[tuple[Search, str, list[int], dict[str, str]]] = []

    def jobs(self, chunk_size: int) -> list[Job]:
        """Return the jobs of the next round, or none once every search has ended."""
        jobs, self._waiting = list[Job](), []
        for name, search in self.searches.items():
            stage, cells = search.next()
            procedures = [
                search.grid.procedure_at(self._procedures[name], stage, search.cells[cell])
                for cell in cells
            ]
            is_slow = bool(procedures) and procedures[0].is_fitted
            cells_per_job, size = (1, chunk_size) if is_slow else (_QUICK_CELLS, _QUICK_REPLICATES)
            named: dict[str, tuple[object, ...]] = {}
            for first in range(0, len(cells), cells_per_job):
                block = cells[first : first + cells_per_job]
                labels = {model: repr((name, model, stage, block)) for model in search.weights}
                self._waiting.append((search, stage, block, labels))
                shared = procedures[first : first + cells_per_job], search.grid, self.header.seed
                named |= {label: (self._worlds[model], *shared) for model, label in labels.items()}
            jobs += chunked(run_cells, named, self.header.replicates, size)
        return jobs

    def learn(self, outputs: Outputs) -> None:
        """Record the scores in the outputs of the last `jobs` with their searches."""
        for search, stage, block, labels in self._waiting:
            scores = {
                model: Scores(
                    *(
                        np.concatenate(chunks, axis=1)[:, : self.header.replicates]
                        for chunks in zip(*outputs.of(label), strict=True)
                    )
                )
                for model, label in labels.items()
            }
            search.record(stage, block, scores)

    def table(self) -> pd.DataFrame:
        """Return a row for each cell and stage of every grid."""
        tables = [search.table().assign(procedure=name) for name, search in self.searches.items()]
        table = pd.concat(tables, ignore_index=True)
        named = dict.fromkeys(
            key for search in self.searches.values() for key in search.grid.values
        )
        first = ["procedure", "stage", *named]
        return table[[*first, *table.columns.drop(first)]]
