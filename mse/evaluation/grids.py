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
from mse.loop.past import Past, pasts_of
from mse.loop.procedure_checks import as_it_is_now, check_procedure
from mse.loop.running import follow, pilot_starts
from mse.procedures.procedure import PerfectInformation, Procedure, Shortcut
from operating_models import InputError
from operating_models.checks import checked_count, checked_number, position_of
from operating_models.observation.expected_data import window

MOST_CELLS = 20_000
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
    screen: Shortcut | PerfectInformation | None = None
    confirm: int = 12

    @property
    def cells(self) -> list[dict[str, Any]]:
        """The last parameter changes fastest."""
        every = itertools.product(*self.values.values())
        return [dict(zip(self.values, own, strict=True)) for own in every]

    def procedure_at(self, procedure: Procedure, stage: str, cell: Mapping[str, Any]) -> Procedure:
        """For the "screen" or the "full" run of a cell."""
        if stage == SCREEN:
            procedure = eqx.tree_at(lambda old: old.estimator, procedure, self.screen)
        return procedure.with_parameters(cell)

    def check(self, loop: ClosedLoop, procedure: Procedure) -> None:
        """Refuse any cell that does not suit these, before anything compiles."""
        position_of("risk", self.risk, list(RISKS))
        checked_number("max_risk", self.max_risk, above=0, below=1)
        checked_count("confirm", self.confirm)
        window("its years", self.years or loop.years, loop.years)
        sizes = [len(own) for own in self.values.values()]
        if not sizes or not 0 < np.prod(sizes, dtype=float) <= MOST_CELLS:
            raise InputError(f"needs from 1 to {MOST_CELLS:,} cells")
        if any(len(set(own)) < len(own) for own in self.values.values()):
            raise InputError("a value is given twice")
        is_shortcut = isinstance(self.screen, Shortcut | PerfectInformation)
        if self.screen is not None and not (procedure.is_fitted and is_shortcut):
            raise InputError("screen: must be a shortcut, for a procedure that fits an assessment")
        for cell in (cells := self.cells):
            procedure.with_parameters(cell)
        for name, own in self.values.items():
            for value in own if isinstance(own[0], str) else {min(own), max(own)}:
                for stage in [FULL] + [SCREEN] * (self.screen is not None):
                    own_procedure = self.procedure_at(procedure, stage, cells[0] | {name: value})
                    check_procedure(loop, own_procedure, f"at {name} = {value}")


class Scores(NamedTuple):
    """What a grid keeps of some cells: `[cell, replicate, year]`, over the years that count.

    Attributes:
        failures: `[cell, replicate, two]`: the assessments that failed, and all that were run.
    """

    catch: np.ndarray
    ssb: np.ndarray
    is_below: np.ndarray
    failures: np.ndarray


def scores_of(
    loop: ClosedLoop, procedures: Iterable[Procedure], grid: Grid, pasts: Past, seed: int
) -> Scores:
    """Of one procedure for each cell."""
    years, parts = window("years", grid.years or loop.years, loop.years), []
    for procedure in procedures:
        run = follow(loop, procedure, pasts, pilot_starts(loop, procedure, seed))
        counts = np.column_stack(
            [np.sum(own, 1) for own in (run.fallback & run.assessed, run.assessed)]
        )
        kept = (np.asarray(own[:, years], np.float32) for own in (run.catch, run.ssb))
        parts.append((*kept, run.is_below(grid.limit)[:, years], counts.astype(np.int16)))
    return Scores(*map(np.stack, zip(*parts, strict=True)))


class Search:
    """Which cells to run next, given those that have been.

    A screen gets yield nearly right and risk too low. So each confirmed cell corrects the screen
    near it, and the next to be confirmed is the best by those corrections, until that one has been.
    """

    def __init__(self, grid: Grid, weights: Mapping[str, float]) -> None:
        self.grid, self.weights, self.cells = grid, weights, grid.cells
        self._found: dict[str, dict[int, dict[str, float]]] = {SCREEN: {}, FULL: {}}

    def next(self) -> tuple[str, list[int]]:
        """A stage, and positions among the cells. There are none once it has ended."""
        first, done = FULL if self.grid.screen is None else SCREEN, self._found[FULL]
        if not self._found[first]:
            return first, list(range(len(self.cells)))
        if first == FULL or len(done) >= self.grid.confirm:
            return FULL, []
        best = self._best_of(self._predicted())
        return FULL, [best] * (best not in done)

    def record(self, stage: str, cells: Sequence[int], scores: Mapping[str, Scores]) -> None:
        """With the scores of those cells in each operating model."""
        for place, cell in enumerate(cells):
            own = {name: Scores(*(part[place] for part in scores[name])) for name in self.weights}
            row: dict[str, Any] = {}
            for label in ("catch", "ssb"):
                each = {name: np.array(pooled_median(getattr(own[name], label))) for name in own}
                row[f"{label}_median"], row[f"{label}_median_mc_se"] = weighted(each, self.weights)
            for label, risk in RISKS.items():
                each = {
                    name: risk(np.where(np.isnan(part.ssb), np.nan, part.is_below))
                    for name, part in own.items()
                }
                found = summary(worst_year(weighted(each, self.weights)))
                row[label], row[f"{label}_mc_se"] = found["value"], found["mc_se"]
            counts = np.sum([part.failures.sum(axis=0) for part in own.values()], axis=0)
            row["fallbacks"], row["assessments"] = counts
            self._found[stage][cell] = row | {"n": len(next(iter(own.values())).ssb)}

    @property
    def best(self) -> dict[str, Any]:
        """The safe cell with the most catch, or if none is safe the one with the least risk."""
        return self.cells[self._best_of(self._table(FULL))]

    def table(self) -> pd.DataFrame:
        """A row for each cell of each stage."""
        best, parts = self._best_of(self._table(FULL)), []
        for stage in (stage for stage, own in self._found.items() if own):
            found = self._table(stage)
            labels = pd.DataFrame([self.cells[cell] for cell in found.index], found.index)
            flags = {"is_safe": is_within(found[self.grid.risk], self.grid.max_risk)}
            flags["is_best"] = (found.index == best) & (stage == FULL)
            parts.append(pd.concat([labels, found], axis=1).assign(stage=stage, **flags))
        table = pd.concat(parts, ignore_index=True)
        return table[["stage", *table.columns.drop("stage")]]

    def _table(self, stage: str) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self._found[stage], orient="index")

    def _best_of(self, table: pd.DataFrame) -> int:
        risk = table[self.grid.risk].fillna(np.inf)
        return int(best_within(risk, table.catch_median, self.grid.max_risk))

    def _predicted(self) -> pd.DataFrame:
        screened, name = self._table(SCREEN), self.grid.risk
        if not self._found[FULL]:
            return screened
        full, half = self._table(FULL), 0.5 / screened.n.iloc[0]
        normal, known = (
            NormalDist(),
            full.dropna(subset=name).index.intersection(screened.dropna(subset=name).index),
        )

        def probit(risks: pd.Series) -> pd.Series:
            return ((risks + half) / (1 + 2 * half)).map(normal.inv_cdf, na_action="ignore")

        shape = np.array([len(own) for own in self.grid.values.values()])
        places = np.column_stack(np.unravel_index(screened.index, shape)) / shape
        nearness = 1 / (np.sum((places[:, None] - places[known]) ** 2, axis=2) + 1e-12)
        nearness /= nearness.sum(axis=1, keepdims=True)
        smooth = probit(screened.risk1)  # it has less noise than the other two
        shift = nearness @ (probit(full[name]) - smooth)[known]
        gain = nearness @ (full.catch_median - screened.catch_median)[known]
        risk = (smooth + shift).map(normal.cdf, na_action="ignore") * (1 + 2 * half) - half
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
    """A row for each cell, and with a screen another for each that was confirmed.

    It has the draws that `run_procedures` has for the same seed. `is_best` marks the best cell.
    """
    loops = {"": loops} if isinstance(loops, ClosedLoop) else loops
    for loop in loops.values():
        grid.check(loop, procedure)
    search = Search(grid, shares_of(list(loops), weights))
    procedure = as_it_is_now(next(iter(loops.values())), procedure)
    pasts = {name: pasts_of(loops[name], replicates, seed, "replicates") for name in search.weights}
    while (step := search.next())[1]:
        for cell in step[1]:
            own = [grid.procedure_at(procedure, step[0], search.cells[cell])]
            scores = {name: scores_of(loops[name], own, grid, pasts[name], seed) for name in pasts}
            search.record(step[0], [cell], scores)
    return search.table()
