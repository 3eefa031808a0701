"""A stock's tables of discards, missing catches and tags, as the records that estimators read."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from operating_models.checks import InputError, checked, position_of
from operating_models.observation.discards import DiscardAges, Discards
from operating_models.observation.missing_catch import MissingCatch
from operating_models.observation.records import Records
from operating_models.observation.tags import Tags
from operating_models.stock import Stock

_AT_AGE = "source", "year", "age", "proportion", "weight"


def records_of(stock: Stock, tables: Mapping[str, pd.DataFrame]) -> list[Records]:
    """Return the records that a stock's tables hold. Years outside the stock's are passed over."""
    records: list[Records] = []
    if "discards" in tables:
        records += discard_records(stock, tables["discards"], tables.get("discards_at_age"))
    elif "discards_at_age" in tables:
        raise InputError("discards_at_age needs the table of discards too")
    if "missing_catch" in tables:
        rows = tables["missing_catch"][tables["missing_catch"].year.isin(stock.years)]
        years, ages = tuple(rows.year.tolist()), tuple(rows.age.tolist())
        sources = stock.fleet_names[:1] * len(rows)
        records.append(MissingCatch(years, sources, rows.year.notna().to_numpy(), ages))
    if "tags" in tables:
        tags = tables["tags"]
        records.append(Tags.from_table(tags[tags.ReleaseY.isin(stock.years)]))
    for table in records:
        table.check(stock)
    return [table for table in records if table.year]


def discard_records(
    stock: Stock, totals: pd.DataFrame, at_age: pd.DataFrame | None = None
) -> list[Records]:
    """Return the `Discards` and `DiscardAges` of some tables, for `Observations`.

    Args:
        totals: With columns `source`, `year`, `amount`, `sd` and `sample_size`. An amount or a
            sample size of zero marks a year without one.
        at_age: With columns `source`, `year`, `age`, `proportion` and `weight`. An age whose
            weight is zero is not counted in a total by weight.
    """
    at_age = pd.DataFrame(columns=_AT_AGE) if at_age is None else at_age
    _check_tables(stock, totals, at_age)
    totals = totals[totals.year.isin(stock.years)].fillna({"amount": 0, "sample_size": 0})
    years, sources = tuple(totals.year.tolist()), tuple(totals.source)
    cells = [
        (source, year, age)
        for source, year in zip(sources, years, strict=True)
        for age in stock.ages
    ]
    by_cell = at_age.set_index(["source", "year", "age"]).reindex(cells)
    shares, weights = (
        by_cell[name].to_numpy(float).reshape(len(totals), len(stock.ages))
        for name in ("proportion", "weight")
    )
    is_by_weight = [
        stock.fleets[stock.fleet_names.index(s)].catch_unit == "weight" for s in sources
    ]
    # By record and age, whether a fish adds to the recorded total.
    is_counted = (weights != 0) | ~np.array(is_by_weight, bool)[:, None]
    is_dying = _ages_that_die(stock, sources, years)

    amount = totals.amount.to_numpy(float)
    if (is_impossible := (amount > 0) & ~(is_dying & is_counted).any(axis=1)).any():
        row = int(is_impossible.argmax())
        raise InputError(
            f"discards: {sources[row]!r} has some in {years[row]}, but its retention and "
            "discard_mortality leave none dead then"
        )
    sd = checked("discards: sd", totals.sd.where(amount > 0, 1.0), above=0)
    # Ages that it never discards count for nothing, and take their share of the sample with them.
    every = np.nan_to_num(shares)
    shares = every * is_dying
    sizes = totals.sample_size.to_numpy(float) * shares.sum(axis=1)
    sizes = sizes / np.maximum(every.sum(axis=1), 1e-300)
    tables = (
        Discards(years, sources, amount > 0, amount, sd, is_counted),
        DiscardAges(years, sources, sizes > 0, shares, sizes),
    )
    return [table.among(table.observed) for table in tables if table.observed.any()]


def _check_tables(stock: Stock, totals: pd.DataFrame, at_age: pd.DataFrame) -> None:
    """Refuse discards that are given twice, or for a fleet or an age that the stock lacks."""
    for table, keys in ((totals, ["source", "year"]), (at_age, ["source", "year", "age"])):
        if len(repeated := table[table.duplicated(keys)]):
            cell = ", ".join(map(str, repeated[keys].iloc[0]))
            raise InputError(f"discards: {cell} is given twice")
    if unlisted := {*at_age.source} - {*totals.source}:
        raise InputError(f"discards: {min(unlisted)!r} has discards_at_age, but no row in discards")
    if unknown := {*at_age.age} - {*stock.ages}:
        raise InputError(f"discards: the stock has no age {min(unknown)}")
    for source in totals.source.unique():
        position_of("fleet in discards:", source, stock.fleet_names)


def _ages_that_die(stock: Stock, sources: tuple[str, ...], years: tuple[int, ...]) -> np.ndarray:
    """Flag, by record and age, whether that fleet then leaves dead discards outside its catch."""
    is_dying = np.stack(
        [
            np.any(fleet.fates().dead_discarded > 0, axis=1) & (not fleet.records_all_deaths)
            for fleet in stock.fleets
        ],
        axis=1,
    )
    rows = np.array(years, int) - stock.years[0]
    fleets = np.array([stock.fleet_names.index(source) for source in sources], int)
    return (is_dying & stock.is_operating[:, :, None])[rows, fleets]
