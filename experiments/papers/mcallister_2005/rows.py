"""From a row of a published table to the model and data that it describes."""

import math
import re
from dataclasses import dataclass

import equinox as eqx
import numpy as np

from estimators import StockReduction
from estimators.data_checks import check_structure
from experiments.papers.mcallister_2005.schema import TablesFile
from experiments.studies.inputs import Inputs
from operating_models import InputError, Observations, StockData
from operating_models.checks import checked_number, naming, position_of
from operating_models.readers.files.tables import Table

RESULTS = (
    *("R0_millions", "Fmsy", "F01", "N0_1972_ratio", "MSY_mlb", "eggs_msy_ratio"),
    *("eggs04_over_msy", "eggs04_ratio", "F3_87_89", "AIC"),
)
LARGEST_TAC = re.compile(r"max_tac_(\d{4})_mlb")
RATIO_YEAR = 1972  # of the column N0_1972_ratio
_NUMBERS = ("row", "dd_age", "steepness", "linked", "residuals", "R0_estimated", "M0", "M1")


@dataclass(frozen=True)
class Row:
    """One run of the paper, which is a row of one of its tables.

    Attributes:
        published: Its printed results, by the name of their column.
        is_estimated: Whether the paper estimated its R0.
        linked_selectivity: The selectivity of all fishing together, if its MSY is linked, which
            means that bycatch rises and falls with directed F. Otherwise None.
        bycatch_f: The fixed bycatch F in its MSY, if that is not linked.
        other_data: By name, its data with each other series of bycatch to which it is fitted.
    """

    table: int
    number: int
    estimator: StockReduction
    observations: Observations
    published: dict[str, float]
    is_estimated: bool
    linked_selectivity: np.ndarray | None
    bycatch_f: float
    other_data: dict[str, Observations]

    @property
    def name(self) -> str:
        """Return its name, as `table.row`."""
        return f"{self.table}.{self.number}"


def read_rows(settings: TablesFile, data: StockData, inputs: Inputs, origin: str) -> dict[str, Row]:
    """Read every row of the published tables, by name."""
    stock = data.stock
    with naming(origin, "stock"):
        if stock.is_bycatch.sum() != 1 or stock.is_bycatch.all() or stock.ages[0] != 0:
            raise InputError("needs ages from 0, a directed fleet, and one bycatch fleet")
        stock.year_position(RATIO_YEAR)
    with naming(origin, "linked_selectivity"):
        table, column = inputs.column(settings.linked_selectivity)
        linked = table.values(column, {"age": stock.ages}, math.inf)
    with naming(origin, "residuals"):
        residuals = {}
        for key, source in settings.residuals.items():
            table, column = inputs.column(source)
            series = table.series(column, stock.years, positive=False)
            residuals[float(checked_number(repr(key), key))] = np.nan_to_num(series)
    with naming(origin, "outside_f"):
        observations = Observations(
            data.catch.to_numpy(), data.indices, (), settings.outside_f.build()
        )
        check_structure(stock, observations, batched=False)

    def with_bycatch(source: str) -> Observations:
        """Return the observations with the bycatch in `source`, which is "file.csv:column"."""
        table, column = inputs.column(source)
        series = table.values(column, {"year": stock.years}, math.inf)
        catch = np.where(stock.is_bycatch, series[:, None], observations.catch)
        return eqx.tree_at(lambda old: old.catch, observations, catch)

    with naming(origin, "bycatch_multiplier"):
        bycatch = {key: with_bycatch(text) for key, text in settings.bycatch_multiplier.items()}
    with naming(origin, "other_bycatch"):
        others = {key: with_bycatch(text) for key, text in settings.other_bycatch.items()}

    rows: dict[str, Row] = {}
    for key, file in settings.tables.items():
        if not key.isdecimal():
            raise InputError(f"{origin}: tables.{key}: must be the table's number")
        table = inputs.table(file)
        table.require(*_NUMBERS, *RESULTS, "indices", "bycatch_multiplier", "F1_in_msy")
        for line, cells in table.rows.items():
            values = _numbers(table, line)
            with naming(str(table.path), f"line {line}"):
                position_of("bycatch_multiplier", cells["bycatch_multiplier"], list(bycatch))
                is_base = cells["bycatch_multiplier"] == next(iter(bycatch))
                row = Row(
                    table=int(key),
                    number=int(values["row"]),
                    estimator=_estimator(settings, data, cells["indices"], values, residuals),
                    observations=bycatch[cells["bycatch_multiplier"]],
                    other_data=others if is_base and values["R0_estimated"] else {},
                    published={
                        n: v for n, v in values.items() if n in RESULTS or LARGEST_TAC.fullmatch(n)
                    },
                    is_estimated=bool(values["R0_estimated"]),
                    linked_selectivity=linked if values["linked"] else None,
                    bycatch_f=float(
                        checked_number("F1_in_msy", values.get("F1_in_msy", 0), at_least=0)
                    ),
                )
                checked_number("R0_millions", values["R0_millions"], above=0)
                if row.name in rows:
                    raise InputError(f"row {row.number} is given twice")
            rows[row.name] = row
    return rows


def _numbers(table: Table, line: int) -> dict[str, float]:
    """Return the settings and the published results on one line of a table."""
    names = [*_NUMBERS, *RESULTS, *filter(LARGEST_TAC.fullmatch, table.header)]
    if not table.number(line, "linked"):
        names.append("F1_in_msy")
    return {name: table.number(line, name) for name in names}


def _estimator(
    settings: TablesFile,
    data: StockData,
    indices: str,
    values: dict[str, float],
    residuals: dict[float, np.ndarray],
) -> StockReduction:
    """Return the stock reduction analysis of one row.

    Args:
        indices: The name of the set of indices that it fits.
        values: The numbers on its line of the table, by column.
        residuals: Yearly log recruitment residuals, by steepness. If the row has residuals, it
            takes those of the steepness nearest to its own.
    """
    position_of("set of indices", indices, list(settings.indices))
    mortality = np.array(data.stock.natural_mortality)
    mortality[..., :2] = [checked_number(name, values[name], above=0) for name in ("M0", "M1")]
    nearest = min(residuals, key=lambda steepness: abs(steepness - values["steepness"]))
    estimator = StockReduction(
        eqx.tree_at(lambda stock: stock.natural_mortality, data.stock, mortality),
        steepness=values["steepness"],
        density_dependence_age=values["dd_age"],
        indices=settings.indices[indices],
        index_sd=settings.index_sd,
        recruitment_multipliers=np.exp(residuals[nearest] * bool(values["residuals"])),
        max_harvest_rate=settings.max_harvest_rate,
    )
    estimator.fitted_indices(data.observations)  # refuses an index that the stock lacks
    return estimator
