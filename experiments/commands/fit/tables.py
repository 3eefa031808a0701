"""The result tables of a fit. `docs/how-to/fit-a-stock.md` describes their columns."""

from typing import Any

import numpy as np
import pandas as pd

from estimators import Fit
from estimators.features import Uncertainty
from experiments.commands.fit.benchmarks import Benchmarks
from experiments.commands.fit.status import POINTS, estimates_of
from operating_models import StockData
from operating_models.quantities import removals_by_fleet


def estimate_tables(
    benchmarks: Benchmarks, fitted: Fit, spread: Uncertainty
) -> dict[str, pd.DataFrame]:
    """Series, reference points and single values, with their intervals.

    A benchmark that was not found is empty, and so is any ratio to it.
    """
    status = benchmarks.status
    estimates = estimates_of(status, fitted)
    missing = benchmarks.missing(estimates)

    def given(values: dict[str, Any] | None, name: str) -> Any:
        return np.where(missing.get(name, False), np.nan, (values or {}).get(name, np.nan))[()]

    estimates = {name: given(estimates, name) for name in estimates}
    estimates["points.reached"] = ~missing["points.reached"]

    def ends(name: str) -> dict[str, Any]:
        return {"lower": given(spread.lower, name), "upper": given(spread.upper, name)}

    def wide(group: str, labels: dict[str, Any], ranged: list[str], others: list[str]) -> Any:
        columns = {name: estimates[f"{group}.{name}"] for name in ranged + others}
        for name in ranged:
            columns |= {f"{name}_{side}": end for side, end in ends(f"{group}.{name}").items()}
        return pd.DataFrame(labels | columns)

    named = {"point": POINTS[: len(estimates["points.f"])]}
    per_recruit = [
        "spr",
        "yield_per_recruit",
        "ssb_per_recruit",
        "catch",
        "dead_discards",
        "reached",
    ]
    points = wide("points", named, ["f", "ssb", "yield"], per_recruit)
    singles = [name for name in estimates if not name.startswith(("series.", "points."))]
    order = dict.fromkeys([*fitted.model.parameters(), *singles])
    values = [{"quantity": name, "estimate": estimates[name], **ends(name)} for name in order]
    return {
        "timeseries.csv": wide(
            "series", {"year": status.stock.years}, ["ssb", "recruits", "f"], []
        ),
        "reference_points.csv": points.assign(is_reference=points.point == status.reference),
        "summary.csv": pd.DataFrame(values).astype(
            dict.fromkeys(("estimate", "lower", "upper"), float)
        ),
    }


def population_tables(data: StockData, fitted: Fit) -> dict[str, pd.DataFrame]:
    """Catches, numbers at age, selectivity and the terms of the objective."""
    stock, history = fitted.model.applied_to(data.stock), fitted.history
    unknown = np.isin(stock.years, data.tables.get("missing_catch", {}).get("year", []))
    by_fleet = pd.MultiIndex.from_product([stock.years, stock.fleet_names], names=["year", "fleet"])
    catch = {
        "observed": data.catch.mask(unknown[:, None] & (data.catch == 0)).to_numpy(),
        "fitted": history.catch,
        "f": history.fishing_mortality,
        **removals_by_fleet(history),
    }
    cells = pd.MultiIndex.from_product(
        [stock.years, stock.groups, stock.ages], names=["year", "group", "age"]
    )
    at_age = {"numbers": history.numbers, "f": np.sum(history.f_at_age, axis=1)}
    estimated = fitted.model.estimated_selectivity
    names = np.array(stock.fleet_names + stock.survey_names, object)
    values = np.array([stock.gear(name).selectivity for name in names])
    changes = np.insert((values[:, 1:] != values[:, :-1]).any(axis=(2, 3)), 0, True, axis=1)
    gear, cell = np.nonzero(changes.repeat(values[0, 0].size, axis=1))
    selectivity = cells[cell].to_frame(index=False).rename(columns={"year": "from_year"})
    selectivity.insert(0, "gear", names[gear])
    selectivity["selectivity"] = values.reshape(len(names), -1)[gear, cell]
    selectivity["estimated"] = np.isin(names, list(estimated))[gear]
    terms = {"component": list(fitted.components), "value": np.array([*fitted.components.values()])}
    tables = {
        "catch.csv": pd.DataFrame(
            {name: np.ravel(part) for name, part in catch.items()}, by_fleet
        ).reset_index(),
        "at_age.csv": pd.DataFrame(
            {name: np.ravel(part) for name, part in at_age.items()}, cells
        ).reset_index(),
        "selectivity.csv": selectivity,
        "components.csv": pd.DataFrame(terms),
    }
    by_age = ("at_age.csv", "selectivity.csv") * bool(
        np.isnan(history.numbers).all() and fitted.converged
    )
    return {name: table for name, table in tables.items() if name not in by_age}


def data_table(data: StockData) -> pd.DataFrame:
    """A row for each year in which each series has data."""
    rows = [
        (f"catch {name}", year)
        for name in data.catch
        for year in data.catch.index[data.catch[name] > 0]
    ]
    named = [(f"index {index.survey}", index) for index in data.indices]
    named += [(f"ages {ages.source}", ages) for ages in data.compositions]  # type: ignore[misc]
    rows += [
        (name, int(year))
        for name, series in named
        for year in np.array(series.years)[series.observed]
    ]
    return pd.DataFrame(rows, columns=["series", "year"])
