"""The result tables of a fit. `docs/how-to/fit-a-stock.md` describes their columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators import Fit
from estimators.features import Uncertainty
from experiments.commands.fit.benchmarks import Benchmarks
from experiments.commands.fit.status import POINTS, estimates_of
from operating_models import AgeComposition, DiscardAges, Discards, History, Index, Stock, StockData
from operating_models.quantities import removals_by_fleet

FitTables = dict[str, Any]
"""A fit's results by file name: a DataFrame for each CSV file, and a DataTree for any draws."""

_WITHOUT_INTERVALS = (
    "spr",
    "yield_per_recruit",
    "ssb_per_recruit",
    "catch",
    "dead_discards",
    "reached",
)


def estimate_tables(
    benchmarks: Benchmarks, fitted: Fit, uncertainty: Uncertainty
) -> dict[str, pd.DataFrame]:
    """Return the time series, reference points and single values, with their intervals.

    A benchmark that was not found is empty, and so is any ratio to it.
    """
    status = benchmarks.status
    estimates = estimates_of(status, fitted)
    missing = benchmarks.missing(estimates)

    def unless_missing(values: Mapping[str, ArrayLike] | None, name: str) -> np.ndarray:
        """Return the value of this name, with NaN where it is missing or `values` lacks it."""
        return np.where(missing.get(name, False), np.nan, (values or {}).get(name, np.nan))[()]

    estimates = {name: unless_missing(estimates, name) for name in estimates}
    estimates["points.reached"] = np.logical_not(missing["points.reached"])

    def interval(name: str) -> dict[str, np.ndarray]:
        return {
            "lower": unless_missing(uncertainty.lower, name),
            "upper": unless_missing(uncertainty.upper, name),
        }

    def columns(group: str, ranged: Sequence[str], others: Sequence[str] = ()) -> pd.DataFrame:
        """Return these quantities of a group, followed by the intervals of the `ranged` ones."""
        table = {name: estimates[f"{group}.{name}"] for name in (*ranged, *others)}
        for name in ranged:
            table |= {f"{name}_{side}": end for side, end in interval(f"{group}.{name}").items()}
        return pd.DataFrame(table)

    series = columns("series", ["ssb", "recruits", "f"])
    series.insert(0, "year", status.stock.years)
    points = columns("points", ["f", "ssb", "yield"], _WITHOUT_INTERVALS)
    points.insert(0, "point", POINTS[: len(points)])
    singles = [name for name in estimates if not name.startswith(("series.", "points."))]
    order = dict.fromkeys([*fitted.model.parameters(), *singles])
    rows = [{"quantity": name, "estimate": estimates[name], **interval(name)} for name in order]
    return {
        "timeseries.csv": series,
        "reference_points.csv": points.assign(is_reference=points.point == status.reference),
        "summary.csv": pd.DataFrame(rows).astype(
            dict.fromkeys(("estimate", "lower", "upper"), float)
        ),
    }


def population_tables(data: StockData, fitted: Fit) -> dict[str, pd.DataFrame]:
    """Return the catches, the terms of the objective, and any numbers and selectivity at age."""
    stock, history = fitted.model.applied_to(data.stock), fitted.history
    tables = {"catch.csv": _catch_table(data, history)}
    # A converged fit whose numbers are all NaN has no population at age to show.
    if not (np.isnan(history.numbers).all() and fitted.converged):
        at_age = {"numbers": history.numbers, "f": np.sum(history.f_at_age, axis=1)}
        tables["at_age.csv"] = _long_table(at_age, _cells(stock))
        tables["selectivity.csv"] = _selectivity_table(stock, [*fitted.model.estimated_selectivity])
    terms = {"component": list(fitted.components), "value": np.array([*fitted.components.values()])}
    return tables | {"components.csv": pd.DataFrame(terms)}


def _catch_table(data: StockData, history: History) -> pd.DataFrame:
    """Return each fleet's recorded and fitted catch, its F, landings and discards, by year."""
    stock = data.stock
    # In a year with missing catches at age, a total of zero is not a record.
    unknown = np.isin(stock.years, data.tables.get("missing_catch", {}).get("year", []))
    columns = {
        "observed": data.catch.mask(unknown[:, None] & (data.catch == 0)).to_numpy(),
        "fitted": history.catch,
        "f": history.fishing_mortality,
        **removals_by_fleet(history),
    }
    rows = pd.MultiIndex.from_product([stock.years, stock.fleet_names], names=["year", "fleet"])
    return _long_table(columns, rows)


def _selectivity_table(stock: Stock, estimated: list[str]) -> pd.DataFrame:
    """Return each gear's selectivity at age in the first year, and in each year that it changes.

    `estimated` names the gears whose selectivity the fit estimated.
    """
    names = np.array(stock.fleet_names + stock.survey_names, object)
    values = np.array([stock.gear(name).selectivity for name in names])  # gear, year, group, age
    changes = np.insert((values[:, 1:] != values[:, :-1]).any(axis=(2, 3)), 0, True, axis=1)
    # A cell is one year, group and age. Those of each year with a change are kept.
    gear, cell = np.nonzero(changes.repeat(values[0, 0].size, axis=1))
    table = _cells(stock)[cell].to_frame(index=False).rename(columns={"year": "from_year"})
    table.insert(0, "gear", names[gear])
    table["selectivity"] = values.reshape(len(names), -1)[gear, cell]
    table["estimated"] = np.isin(names, estimated)[gear]
    return table


def _cells(stock: Stock) -> pd.MultiIndex:
    """Return every combination of year, group and age, in the order of a flattened array."""
    axes = [stock.years, stock.groups, stock.ages]
    return pd.MultiIndex.from_product(axes, names=["year", "group", "age"])


def _long_table(arrays: Mapping[str, ArrayLike], rows: pd.MultiIndex) -> pd.DataFrame:
    """Return a column for each array, flattened, after the labels of its `rows`."""
    columns = {name: np.ravel(values) for name, values in arrays.items()}
    return pd.DataFrame(columns, rows).reset_index()


def data_table(data: StockData) -> pd.DataFrame:
    """Return a row for each year in which each series has data."""
    rows = [
        (f"catch {name}", year)
        for name in data.catch
        for year in data.catch.index[data.catch[name] > 0]
    ]
    named: list[tuple[str, Index | AgeComposition]] = [
        *((f"index {index.survey}", index) for index in data.indices),
        *((f"ages {ages.source}", ages) for ages in data.compositions),
    ]
    rows += [
        (name, int(year))
        for name, series in named
        for year in np.array(series.years)[series.observed]
    ]
    for table in data.observations.with_only([Discards, DiscardAges]).records:
        known = table.among(table.observed)
        rows += [
            (f"{table.label} {source}", year)
            for source, year in zip(known.source, known.year, strict=True)
        ]
    return pd.DataFrame(rows, columns=["series", "year"])
