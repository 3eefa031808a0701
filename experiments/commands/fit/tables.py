"""The result tables of a fit. `docs/fitting.md` describes their columns."""

from typing import Any

import numpy as np
import pandas as pd

from estimators import Fit
from experiments.commands.fit.status import POINTS
from experiments.commands.fit.uncertainty import Uncertainty
from operating_models import Stock, StockData


def estimate_tables(
    stock: Stock, estimates: dict[str, Any], spread: Uncertainty
) -> dict[str, pd.DataFrame]:
    """Series, reference points and single values, with their intervals."""

    def ends(group: str, name: str) -> dict[str, Any]:
        sides = {"lower": spread.lower, "upper": spread.upper}
        return {side: np.nan if tree is None else tree[group][name] for side, tree in sides.items()}

    def wide(
        group: str, labels: dict[str, Any], order: list[str], ranged: list[str]
    ) -> pd.DataFrame:
        intervals = {
            f"{name}_{side}": values
            for name in ranged
            for side, values in ends(group, name).items()
        }
        return pd.DataFrame(labels | {name: estimates[group][name] for name in order} | intervals)

    series, main = ["ssb", "recruits", "f"], ["f", "ssb", "yield"]
    points = wide(
        "points",
        {"point": POINTS},
        [*main, "spr", "yield_per_recruit", "ssb_per_recruit", "reached"],
        main,
    )
    order = sorted(
        estimates["values"],
        key=lambda name: (name != "R0", name != "CR", not name.startswith("Md")),
    )
    values = [
        {"quantity": name, "estimate": estimates["values"][name], **ends("values", name)}
        for name in order
    ]
    return {
        "timeseries.csv": wide("series", {"year": stock.years}, series, series),
        "reference_points.csv": points.astype({"reached": bool}),
        "summary.csv": pd.DataFrame(values).astype(
            dict.fromkeys(("estimate", "lower", "upper"), float)
        ),
    }


def population_tables(data: StockData, fitted: Fit) -> dict[str, pd.DataFrame]:
    """Catches, numbers at age, selectivity and the terms of the objective."""
    stock, history = fitted.model.applied_to(data.stock), fitted.history
    by_fleet = pd.MultiIndex.from_product([stock.years, stock.fleet_names], names=["year", "fleet"])
    catch = {
        "observed": data.catch.to_numpy(),
        "fitted": history.catch,
        "f": history.fishing_mortality,
    }
    cells = pd.MultiIndex.from_product(
        [stock.years, stock.groups, stock.ages], names=["year", "group", "age"]
    )
    at_age = {"numbers": history.numbers, "f": np.sum(history.f_at_age, axis=1)}
    estimated = getattr(fitted.model, "selectivity", {})
    selectivity = {}
    for gear in map(stock.gear, stock.fleet_names + stock.survey_names):
        values = np.asarray(gear.selectivity)
        changes = np.append(True, (values[1:] != values[:-1]).any(axis=(1, 2)))
        table = pd.DataFrame(
            {"selectivity": values.ravel(), "estimated": gear.name in estimated}, cells
        )
        selectivity[gear.name] = table[changes.repeat(values[0].size)]
    terms = {"component": list(fitted.components), "value": np.array([*fitted.components.values()])}
    return {
        "catch.csv": pd.DataFrame(
            {name: np.ravel(part) for name, part in catch.items()}, by_fleet
        ).reset_index(),
        "at_age.csv": pd.DataFrame(
            {name: np.ravel(part) for name, part in at_age.items()}, cells
        ).reset_index(),
        "selectivity.csv": pd.concat(selectivity, names=["gear"])
        .reset_index()
        .rename(columns={"year": "from_year"}),
        "components.csv": pd.DataFrame(terms),
    }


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
