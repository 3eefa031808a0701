"""An `sra-tables` study. Each row of a published table is a scenario, named `table.row`."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.papers.mcallister_2005.rows import LARGEST_TAC, Row, read_rows
from experiments.papers.mcallister_2005.runs import Output, run_intervals, run_row
from experiments.papers.mcallister_2005.schema import TablesFile, Tolerance
from experiments.running.jobs import Header, Job, Study
from experiments.studies.inputs import Inputs, about_stock
from mse.rebuilding import checked_allocation
from operating_models import InputError, Stock
from operating_models.checks import naming, position_of
from operating_models.observation.outside_f import outside_f_window
from operating_models.readers.files.settings import validated

_DRAWS_LIKE_A_ROW = 25_000  # so many draws take as long as one row, for the progress bar


class TablesStudy(Study):
    """Computes each row of the published tables, and sets it beside the printed values."""

    has_replicates = False

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        self._settings = settings = validated(TablesFile, body, origin)
        inputs, wanted = Inputs(folder), list(only)
        with naming(origin, "stock"):
            data = inputs.stock(settings.stock)
        rows = read_rows(settings, data, inputs, origin)
        _check(settings, data.stock, rows, wanted, origin)
        self._rows = {name: row for name, row in rows.items() if not wanted or name in wanted}
        self.header, self.files = header, inputs.files
        self.scenarios = {"study": settings.model_dump(), **{name: {} for name in self._rows}}
        self.about = about_stock(data)

    def jobs(self, chunk_size: int) -> list[Job]:
        """Return a job for each row, and another for each row that gets a stochastic SRA."""
        jobs = [Job(run_row, (row, self._settings), 1, name) for name, row in self._rows.items()]
        if intervals := self._settings.intervals:
            size = 1 + intervals.draws // _DRAWS_LIKE_A_ROW
            jobs += [
                Job(run_intervals, (row, intervals, self.header.seed), size, f"intervals {name}")
                for name, row in self._rows.items()
                if name in intervals.rows
            ]
        return jobs

    def tables(self, outputs: Iterable[Output]) -> dict[str, pd.DataFrame]:
        """Return the tables of all rows together, with a verdict on each published value."""
        by_file = defaultdict(list)
        for (number, row), tables in sorted(outputs, key=lambda output: output[0]):
            for file, table in tables.items():
                labelled = table.assign(table=number, row=row)
                by_file[file].append(labelled[["table", "row", *table]])
        tables = {file: pd.concat(by_file[file], ignore_index=True) for file in sorted(by_file)}
        return tables | {"comparison.csv": self._with_verdicts(tables["comparison.csv"])}

    def _with_verdicts(self, comparison: pd.DataFrame) -> pd.DataFrame:
        """Return the comparison with `agrees`, for values within their tolerance, and a `note`."""
        agrees, notes = [], []
        for entry in comparison.itertuples():
            name = f"{entry.table}.{entry.row}"
            limits = self._settings.tolerances.get(entry.quantity, Tolerance())
            allowed = max(limits.absolute, limits.relative * abs(entry.published))
            agrees.append(abs(entry.computed - entry.published) <= allowed + 1e-12)
            reasons = [
                reason.text.strip()
                for reason in self._settings.explanations
                if entry.quantity in reason.quantities
                and {name, str(entry.table)} & set(reason.rows)
            ]
            fixed = entry.quantity == "R0_millions" and not self._rows[name].is_estimated
            if agrees[-1]:
                notes.append("Fixed, not estimated." if fixed else "")
            else:
                notes.append(" ".join(reasons) or "Unexplained.")
        return comparison.assign(agrees=agrees, note=notes)


def _check(
    settings: TablesFile, stock: Stock, rows: dict[str, Row], wanted: list[str], origin: str
) -> None:
    """Refuse settings that name a row, fleet or quantity that the study does not have."""
    named = {
        "only": wanted,
        "index_fits": settings.index_fits,
        "projection.recovery": [run.row for run in settings.projection.recovery],
        "intervals.rows": settings.intervals.rows if settings.intervals else [],
    }
    for key, names in named.items():
        with naming(origin, key):
            for name in names:
                position_of("row", name, list(rows))
    directed = [fleet.name for fleet in stock.fleets if not fleet.bycatch]
    with naming(origin, "projection"):
        checked_allocation(stock, settings.projection.allocation)
        if sorted({*settings.projection.allocation, *settings.projection.beyond_tac}) != sorted(
            directed
        ):
            raise InputError(f"allocation and beyond_tac must name the directed fleets, {directed}")
    with naming(origin, "tolerances"):
        quantities = list(dict.fromkeys(name for row in rows.values() for name in row.published))
        for name in settings.tolerances:
            if not LARGEST_TAC.fullmatch(name):
                position_of("quantity", name, quantities)
    if settings.intervals:
        with naming(origin, "intervals"):
            estimate = settings.intervals.outside_f.build()
            outside_f_window(stock, estimate.age, estimate.years)


STUDY = TablesStudy
