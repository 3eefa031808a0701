"""Trying a rule at every combination of some values, and searching those for the best safe one."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

from mse.evaluation.comparison import best_within, is_within, shares_of, summary, weighted
from mse.evaluation.metrics import RISKS
from mse.evaluation.periods import pooled_median
from mse.evaluation.worst_year import worst_year
from mse.loop.closed_loop import ClosedLoop
from mse.loop.draws import ReplicateDraws, replicate_draws
from mse.loop.procedure_checks import check_procedure, with_rules_versioned
from mse.loop.running import follow, pilot_starts
from mse.procedures.procedure import KnownTruth, Procedure
from operating_models import InputError
from operating_models.checks import checked_count, checked_number, position_of
from operating_models.engine.batching import select, stacked
from operating_models.observation.windows import window

MOST_CELLS = 20_000
# The stages of a search: with a shortcut in place of the assessment, and with the procedure itself.
SCREEN, FULL = "screen", "full"


@dataclass(frozen=True)
class Grid:
    """Values of a rule's parameters. The best cell has the most median catch within a risk.

    Attributes:
        values: By parameter. Every combination is a cell, and all cells share their random draws.
        risk: "risk1", "risk2" or "risk3", of SSB below the loop's Blim, or `limit` of unfished.
        years: Those that count, for catch and for risk. All if None.
        screen: Stands in for the procedure's assessment in every cell. The assessment itself then
            runs only in promising cells, at most `confirm` of them, and the best is among those.
    """

    values: Mapping[str, Sequence[Any]]
    max_risk: float = 0.05
    risk: str = "risk3"
    limit: float = 0.2
    years: range | None = None
    screen: KnownTruth | None = None
    confirm: int = 12

    @property
    def cells(self) -> list[dict[str, Any]]:
        """Return every combination of the values, with the last parameter changing fastest."""
        combinations = itertools.product(*self.values.values())
        return [dict(zip(self.values, values, strict=True)) for values in combinations]

    def procedure_at(self, procedure: Procedure, stage: str, cell: Mapping[str, Any]) -> Procedure:
        """Return the procedure with a cell's values, for the "screen" or the "full" stage."""
        if stage == SCREEN:
            procedure = eqx.tree_at(lambda old: old.estimator, procedure, self.screen)
        return procedure.with_parameters(cell)

    def check(self, loop: ClosedLoop, procedure: Procedure) -> None:
        """Refuse a grid that does not suit this loop and procedure, before anything compiles."""
        position_of("risk", self.risk, list(RISKS))
        checked_number("max_risk", self.max_risk, above=0, below=1)
        checked_count("confirm", self.confirm)
        window("its years", self.years or loop.years, loop.years)
        sizes = [len(values) for values in self.values.values()]
        if not sizes or not 0 < np.prod(sizes, dtype=float) <= MOST_CELLS:
            raise InputError(f"needs from 1 to {MOST_CELLS:,} cells")
        if any(len(set(values)) < len(values) for values in self.values.values()):
            raise InputError("a value is given twice")
        is_shortcut = isinstance(self.screen, KnownTruth)
        if self.screen is not None and not (procedure.is_fitted and is_shortcut):
            raise InputError("screen: must be a shortcut, for a procedure that fits an assessment")
        for cell in (cells := self.cells):
            procedure.with_parameters(cell)
        for name, values in self.values.items():
            for value in values if isinstance(values[0], str) else {min(values), max(values)}:
                for stage in [FULL] if self.screen is None else [FULL, SCREEN]:
                    candidate = self.procedure_at(procedure, stage, cells[0] | {name: value})
                    check_procedure(loop, candidate, f"at {name} = {value}")


class Scores(NamedTuple):
    """What a grid keeps of some cells: `[cell, replicate, year]`, over the years that count.

    Attributes:
        is_below: SSB is below Blim, or below the grid's `limit` of unfished.
        failures: `[cell, replicate, two]`: the assessments that failed, and all that were run.
    """

    catch: np.ndarray
    ssb: np.ndarray
    is_below: np.ndarray
    failures: np.ndarray


def scores_of(
    loop: ClosedLoop, procedures: Iterable[Procedure], grid: Grid, batch: ReplicateDraws, seed: int
) -> Scores:
    """Run the procedure of each cell through the `loop`, and return what the grid keeps."""
    years, by_cell = window("years", grid.years or loop.years, loop.years), []
    for procedure in procedures:
        run = follow(loop, procedure, batch, pilot_starts(loop, procedure, seed))
        failed, assessed = np.sum(run.fallback & run.assessed, 1), np.sum(run.assessed, 1)
        scores = Scores(
            catch=np.asarray(run.catch[:, years], np.float32),
            ssb=np.asarray(run.ssb[:, years], np.float32),
            is_below=np.asarray(run.is_below(grid.limit)[:, years]),
            failures=np.column_stack([failed, assessed]).astype(np.int16),
        )
        by_cell.append(scores)
    return stacked(by_cell)


class Search:
    """Chooses which cells of a grid to run next, given those that have been run.

    Without a screen, every cell is run once. A screen, or shortcut, gets yield nearly right and
    risk too low. So cells are then confirmed one by one with the real assessment, and each corrects
    the screen near it. The next is the best by those corrections. The search ends when that one is
    already confirmed, or after the grid's `confirm` cells.

    Args:
        weights: By operating model, summing to 1.
    """

    def __init__(self, grid: Grid, weights: Mapping[str, float]) -> None:
        self.grid, self.weights, self.cells = grid, weights, grid.cells
        self._rows: dict[str, dict[int, dict[str, float]]] = {SCREEN: {}, FULL: {}}

    def next(self) -> tuple[str, list[int]]:
        """Return the next stage and the positions of its cells, or no cells if it has ended."""
        first, done = FULL if self.grid.screen is None else SCREEN, self._rows[FULL]
        if not self._rows[first]:
            return first, list(range(len(self.cells)))
        if first == FULL or len(done) >= self.grid.confirm:
            return FULL, []
        best = self._best_of(self._predicted())
        return FULL, [] if best in done else [best]

    def record(self, stage: str, cells: Sequence[int], scores: Mapping[str, Scores]) -> None:
        """Take in the `scores` of some cells in each operating model."""
        for place, cell in enumerate(cells):
            by_model = {name: select(scores[name], place) for name in self.weights}
            self._rows[stage][cell] = self._row(by_model)

    def _row(self, by_model: Mapping[str, Scores]) -> dict[str, float]:
        """Return one cell's medians, risks and counts, weighted over the operating models."""
        row: dict[str, float] = {}
        for label in ("catch", "ssb"):
            medians = {
                name: np.array(pooled_median(getattr(scores, label)))
                for name, scores in by_model.items()
            }
            row[f"{label}_median"], row[f"{label}_median_mc_se"] = weighted(medians, self.weights)
        for label, risk in RISKS.items():
            risks = {
                name: risk(np.where(np.isnan(scores.ssb), np.nan, scores.is_below))
                for name, scores in by_model.items()
            }
            estimate = summary(worst_year(weighted(risks, self.weights)))
            row[label], row[f"{label}_mc_se"] = estimate["value"], estimate["mc_se"]
        counts = np.sum([scores.failures.sum(axis=0) for scores in by_model.values()], axis=0)
        row["fallbacks"], row["assessments"] = counts
        return row | {"n": len(next(iter(by_model.values())).ssb)}

    @property
    def best(self) -> dict[str, Any]:
        """Return the safe cell with the most catch, or if none is safe the least risky."""
        return self.cells[self._best_of(self._table(FULL))]

    def table(self) -> pd.DataFrame:
        """Return a row for each cell that was run in each stage."""
        best, by_stage = self._best_of(self._table(FULL)), []
        for stage in (stage for stage, done in self._rows.items() if done):
            rows = self._table(stage)
            labels = pd.DataFrame([self.cells[cell] for cell in rows.index], rows.index)
            flags = {"is_safe": is_within(rows[self.grid.risk], self.grid.max_risk)}
            flags["is_best"] = (rows.index == best) & (stage == FULL)
            by_stage.append(pd.concat([labels, rows], axis=1).assign(stage=stage, **flags))
        table = pd.concat(by_stage, ignore_index=True)
        return table[["stage", *table.columns.drop("stage")]]

    def _table(self, stage: str) -> pd.DataFrame:
        """Return the results of one stage, indexed by the position of each cell."""
        return pd.DataFrame.from_dict(self._rows[stage], orient="index")

    def _best_of(self, table: pd.DataFrame) -> int:
        """Return the position of the best cell in a table of risks and median catches."""
        risk = table[self.grid.risk].fillna(np.inf)
        return int(best_within(risk, table.catch_median, self.grid.max_risk))

    def _predicted(self) -> pd.DataFrame:
        """Return each cell's risk and median catch, as the screen gives them once corrected.

        Each confirmed cell shows the screen's error, in catch and in the probit of risk. Other
        cells take the mean of those errors, weighted by the inverse of their squared distance.
        """
        screened, name = self._table(SCREEN), self.grid.risk
        if not self._rows[FULL]:
            return screened
        full, half_replicate = self._table(FULL), 0.5 / screened.n.iloc[0]
        normal = NormalDist()
        known = full.dropna(subset=name).index.intersection(screened.dropna(subset=name).index)

        def probit(risks: pd.Series) -> pd.Series:
            """Return normal quantiles, with risks of 0 and 1 moved in by half a replicate."""
            return ((risks + half_replicate) / (1 + 2 * half_replicate)).map(
                normal.inv_cdf, na_action="ignore"
            )

        shape = np.array([len(values) for values in self.grid.values.values()])
        places = np.column_stack(np.unravel_index(screened.index, shape)) / shape
        nearness = 1 / (np.sum((places[:, None] - places[known]) ** 2, axis=2) + 1e-12)
        nearness /= nearness.sum(axis=1, keepdims=True)
        smooth = probit(screened.risk1)  # it has less noise than the other two
        shift = nearness @ (probit(full[name]) - smooth)[known]
        gain = nearness @ (full.catch_median - screened.catch_median)[known]
        risk = (smooth + shift).map(normal.cdf, na_action="ignore") * (
            1 + 2 * half_replicate
        ) - half_replicate
        predicted = pd.DataFrame({name: risk, "catch_median": screened.catch_median + gain})
        predicted.loc[full.index] = full[list(predicted)]
        return predicted


def run_grid(
    loops: ClosedLoop | Mapping[str, ClosedLoop],
    procedure: Procedure,
    grid: Grid,
    replicates: int,
    *,
    weights: Mapping[str, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Run a grid, and return a row for each cell, and another for each that was confirmed.

    It has the draws that `run_procedures` has for the same seed. `is_best` marks the best cell.
    """
    loops = {"": loops} if isinstance(loops, ClosedLoop) else loops
    for loop in loops.values():
        grid.check(loop, procedure)
    search = Search(grid, shares_of(list(loops), weights))
    procedure = with_rules_versioned(next(iter(loops.values())), procedure)
    batch = {
        name: replicate_draws(loops[name], replicates, seed, "replicates")
        for name in search.weights
    }
    stage, cells = search.next()
    while cells:
        for cell in cells:
            tried = [grid.procedure_at(procedure, stage, search.cells[cell])]
            scores = {
                name: scores_of(loops[name], tried, grid, batch[name], seed) for name in batch
            }
            search.record(stage, [cell], scores)
        stage, cells = search.next()
    return search.table()
