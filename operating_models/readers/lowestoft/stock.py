"""Lowestoft (ICES) stocks: from their files to a stock and its data."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError
from operating_models.gears import Fleet, Survey
from operating_models.readers.building import (
    catch_table,
    check_dimensions,
    composition_of,
    distinct,
    first_year_of,
    index_of,
)
from operating_models.readers.files.text import read_text
from operating_models.readers.further_tables import by_year_and_age
from operating_models.readers.lowestoft.catch import PARTS, CatchReader
from operating_models.readers.lowestoft.files import Tuning, YearByAge, read_table, read_tuning
from operating_models.readers.lowestoft.folder import files_of, is_catch_file, tuning_files_of
from operating_models.readers.lowestoft.sam_folder import SamExtras, read_extras
from operating_models.readers.lowestoft.surveys import series_of, within_ages
from operating_models.readers.unusual import Unusual, is_accepted, unusual_values
from operating_models.stock import Stock, Units

_SHARES = ("mo", "pf", "pm")
_BIOLOGY = ("sw", "nm", "mo", "pf", "pm")
_FLEET = "catch"
# The format gives catches at age no weight. With an estimated one, a stock's many indices can
# outvote them altogether.
_SAMPLE_SIZE = 100
_AVERAGED_YEARS = 5
_TABLE_OF = {
    "biology.weight": "sw",
    "biology.natural_mortality": "nm",
    f"fleets.{_FLEET}.weight": "cw",
}


def read_lowestoft(path: Path) -> StockData:
    """From the index file, or from the file of catch numbers. Each age of a survey is an index."""
    warnings: list[str] = []
    files = files_of(path, warnings)
    tables = {
        key: read_table(
            file, warnings, 1 if key in _SHARES else np.inf, any_negative=is_catch_file(file)
        )
        for key, file in files.items()
        if key not in ("survey", *PARTS)
    }
    years, ages = tables["cn"].years, tables["cn"].ages
    values = {key: tables[key].within(years, ages) for key in _BIOLOGY if key in tables}
    for table in tables.values():
        _check_plus_group(table, years, ages)
    _check_first_age(files["mo"], values, ages)
    catch = CatchReader(files, tables["cn"], warnings).read(tables["cw"], values["sw"])
    numbers, missing = catch.numbers, catch.is_missing
    further = {"missing_catch": by_year_and_age(years, ages, missing)}

    tuning_files = tuning_files_of(path, files, warnings)
    tuning = [
        within_ages(file, fleet, ages, warnings)
        for file in tuning_files
        for fleet in read_tuning(file, warnings)
    ]
    titles = distinct([_FLEET, *(fleet.name for fleet in tuning)])[1:]
    tuning = [fleet._replace(name=name) for fleet, name in zip(tuning, titles, strict=True)]
    every = _all_years(years, ages, tuning, [tables[key] for key in _BIOLOGY if key in tables])
    check_dimensions(path, years=len(every), ages=len(ages))
    by_fleet = {fleet.name: series_of(fleet, years, every, ages, warnings) for fleet in tuning}
    used = {name for name, own in by_fleet.items() if own}
    sam = read_extras(tables["cn"], tuning, tuning_files, used, warnings)
    series = [part for parts in by_fleet.values() for part in parts]
    check_dimensions(path, years=len(years), ages=len(ages), surveys=len(series))
    names = distinct([_FLEET, *(survey.name for survey, _ in series)])[1:]
    surveys = [
        dataclasses.replace(_as_configured(survey, sam, warnings), name=name)
        for (survey, _), name in zip(series, names, strict=True)
    ]
    total = numbers.sum(axis=1)
    folder = path.resolve().parent
    folder = (
        folder.parent if folder.name == "data" and (folder.parent / "conf").is_dir() else folder
    )
    title = folder.name if path == files["cn"] else read_text(path).partition("\n")[0]
    spawning = _spawning(values, ages)
    warnings += [
        f"No file gives the share of {name} before spawning, so it is taken as 0."
        for key, name in (("pf", "F"), ("pm", "M"))
        if key not in values
    ]
    try:
        stock = Stock(
            name=title.strip() or folder.name,
            years=years,
            ages=ages,
            natural_mortality=values["nm"],
            weight=values["sw"],
            **spawning,
            fleets=[
                Fleet(
                    _FLEET,
                    1.0,
                    "numbers",
                    retention=catch.retention,
                    weight=catch.weight,
                    first_year=first_year_of(years, total, missing.sum(axis=1)),
                    discard_weight=catch.discard_weight,
                    catch_includes_discards=bool((catch.retention < 1).any()),
                )
            ],
            surveys=surveys,
            units=Units("input units", "input units", "input units"),
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not total.any():
        raise InputError(f"{files['cn']}: every catch is zero")
    indices = pd.DataFrame({name: own for (_, own), name in zip(series, names, strict=True)}, every)
    inside = indices.loc[years].dropna(axis=1, how="all")
    if every != years:
        outer = (
            indices.drop(years).rename_axis("year").reset_index().melt("year", var_name="survey")
        )
        further["outer_indices"] = outer.dropna().reset_index(drop=True)
        further["outer_biology"] = _outer_biology(tables, every, stock, warnings)
    data = StockData(
        stock,
        catch_table(stock, [total]),
        tuple(index_of(name, years, own.to_numpy()) for name, own in inside.items()),
        "The last age is taken as a plus group, and each year's catch at age as "
        f"{_SAMPLE_SIZE} aged fish.",
        tuple(dict.fromkeys([path, *files.values(), *tuning_files, *sam.files])),
        compositions=(composition_of(_FLEET, years, ages[0], numbers, _SAMPLE_SIZE),),
        warnings=tuple(dict.fromkeys(warnings)),
        format="Lowestoft",
        assessment={"sam": sam.settings} if sam.settings else {},
        tables={name: own for name, own in (further | sam.tables).items() if len(own)},
        measures=sam.measures,
    )
    for unusual in unusual_values(data):
        file, place = _place_of(unusual, tables, tuning, tuning_files)
        if not is_accepted(read_text(file)):
            raise unusual.in_file(place)
    return data


def _place_of(
    unusual: Unusual, tables: dict[str, YearByAge], tuning: list[Tuning], tuning_files: list[Path]
) -> tuple[Path, str]:
    """The file that holds a value, and that with its line."""
    year = tables["cn"].years[0] if unusual.year is None else unusual.year
    if unusual.key.startswith("surveys."):
        name = unusual.key.removeprefix("surveys.").removesuffix(".index")
        lines = [
            f", line {fleet.lines[fleet.years.index(year)]}"
            for fleet in tuning
            if fleet.name in (name, name.rpartition(" age ")[0]) and year in fleet.years
        ]
        return tuning_files[0], f"{tuning_files[0]}{''.join(lines[:1])}"
    table = tables[_TABLE_OF.get(unusual.key, "cn")]
    row = table.years.index(year)
    column = 0 if unusual.age is None else table.ages.index(unusual.age)
    return table.path, f"{table.path}, line {table.lines[row, column]}"


def _check_plus_group(table: YearByAge, years: range, ages: range) -> None:
    """Older ages than the catch has could be averaged only by numbers, which nothing gives."""
    older = table.within(years, range(ages[-1], table.ages.stop), gaps=True)
    if (np.abs(older - older[:, :1]) > 0).any():
        raise InputError(
            f"{table.path}, line 4: has other values at ages up to {table.ages[-1]}, but the catch "
            f"ends in a plus group at {ages[-1]}. Give the plus group's own values at that age, "
            "and make it the last on this line"
        )


def _check_first_age(path: Path, values: dict[str, np.ndarray], ages: range) -> None:
    if ages[0] == 0 and (values["mo"] * values["sw"])[:, 0].any():
        raise InputError(
            f"{path}: has mature fish of age 0, but here those come from the same year's spawning, "
            "so cannot be part of its SSB. Set their maturity to 0"
        )


def _as_configured(survey: Survey, sam: SamExtras, warnings: list[str]) -> Survey:
    """An index without ages is of SSB, unless SAM's settings say otherwise."""
    if survey.unit != "ssb" or survey.name in sam.measures:
        return survey
    follows = sam.settings.get("series", {}).get(survey.name, {}).get("follows")
    if follows is None:
        warnings.append(
            f"Tuning fleet {survey.name!r} has no ages, and is taken as an index of SSB. In SAM it "
            "could also be of catch, or of fishable or total biomass: say so with keyBiomassTreat "
            "in model.cfg, or import the stock and change that survey's unit."
        )
    if follows in ("biomass", "numbers"):
        return dataclasses.replace(survey, unit="weight" if follows == "biomass" else "numbers")
    return survey


def _all_years(years: range, ages: range, tuning: list[Tuning], biology: list[YearByAge]) -> range:
    """Those of the catch, the surveys' later ones, and their earlier ones that have biology."""

    def is_known(year: int) -> bool:
        return not any(np.isnan(_row(table, year, ages)).any() for table in biology)

    first, stop = years[0], years.stop
    while any(own.years[0] < first for own in tuning) and is_known(first - 1):
        first -= 1
    while any(own.years.stop > stop for own in tuning) and is_known(stop):
        stop += 1
    seen = [year for own in tuning for year in np.array(own.years)[(own.values > 0).any(axis=1)]]
    return range(first, max(stop, max(seen, default=0) + 1))


def _row(table: YearByAge, year: int, ages: range) -> np.ndarray:
    """NaN if the table lacks the year."""
    alone = range(year, year + 1)
    if not table.covers(alone, ages):
        return np.full(len(ages), np.nan)
    return table.within(alone, ages, gaps=True)[0]


def _outer_biology(
    tables: dict[str, YearByAge], every: range, stock: Stock, warnings: list[str]
) -> pd.DataFrame:
    """A later survey's year without biology has the recent mean, as in SAM's forecasts."""
    values = {}
    for key in (key for key in _BIOLOGY if key in tables):
        rows = np.array([_row(tables[key], year, stock.ages) for year in every])
        if (is_lacking := np.isnan(rows).any(axis=1)).any():
            known = rows[: is_lacking.argmax()][-_AVERAGED_YEARS:]
            rows = np.where(np.isnan(rows), known.mean(axis=0), rows)
            warnings.append(
                f"A survey goes on to {every[-1]}, but {tables[key].path.name} does not. The "
                f"state-space model takes the mean of its last {len(known)} years."
            )
        values[key] = rows
    spawning = _spawning(values, stock.ages, stock.spawning_time)
    return by_year_and_age(
        every,
        stock.ages,
        np.broadcast_to(~np.isin(every, stock.years)[:, None], values["nm"].shape),
        natural_mortality=values["nm"],
        weight=values["sw"],
        maturity=spawning["maturity"],
        fecundity=spawning["fecundity"],
        fishing_before_spawning=values.get("pf", 0 * values["nm"]),
    )


def _spawning(
    values: dict[str, np.ndarray], ages: range, time: float | None = None
) -> dict[str, Any]:
    """A stock's `time` of spawning is F's median, and fecundity makes up for any other of M."""
    maturity = values["mo"].copy()
    if ages[0] == 0:
        maturity[:, 0] = 0
    fishing, natural = (values.get(key, 0 * maturity) for key in ("pf", "pm"))
    spawning = fishing[maturity > 0]
    if time is None:
        time = float(np.median(spawning)) if spawning.size else 0.0
    fecundity = values["sw"] * maturity * np.exp((time - natural) * values["nm"])
    varying = {"fishing_before_spawning": fishing} if np.any(spawning != time) else {}
    return {"maturity": maturity, "fecundity": fecundity, "spawning_time": time} | varying
