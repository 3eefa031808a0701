"""Lowestoft (ICES) stocks: from their files to a stock and its data."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.data import (
    StockData,
    catch_table,
    check_dimensions,
    composition_of,
    distinct,
    first_year_of,
    index_of,
)
from operating_models.readers.further_tables import NO_CATCH, by_year_and_age
from operating_models.readers.lowestoft_files import Tuning, YearByAge, read_table, read_tuning
from operating_models.readers.lowestoft_folder import files_of, is_catch_file, tuning_files_of
from operating_models.readers.sam_folder import read_extras
from operating_models.readers.text import read_text
from operating_models.stock import Fleet, Stock, Survey, Units

_SHARES = ("mo", "pf", "pm")
_CATCHES = ("cn", "cw", "dn", "dw")
_BIOLOGY = ("sw", "nm", "mo", "pf", "pm")
_FLEET = "catch"
# The format gives catches at age no weight. With an estimated one, a stock's many indices can
# outvote them altogether.
_SAMPLE_SIZE = 100


def read_lowestoft(path: Path) -> StockData:
    """From the index file, or from the file of catch numbers. Each age of a survey is an index."""
    warnings: list[str] = []
    files = files_of(path, warnings)
    tables = {
        key: read_table(
            file, warnings, 1 if key in _SHARES else np.inf, any_negative=is_catch_file(file)
        )
        for key, file in files.items()
        if key not in ("survey", "lf")
    }
    years, ages = tables["cn"].years, tables["cn"].ages
    values = {key: own.within(years, ages, gaps=key in _CATCHES) for key, own in tables.items()}
    if longer := [table.path.name for table in tables.values() if table.ages != ages]:
        warnings.append(f"Ages beyond those of the catch are left out of {', '.join(longer)}.")
    numbers, weight, missing = _catch(values, files, warnings)
    further = {"missing_catch": by_year_and_age(years, ages, missing)}

    tuning_files = tuning_files_of(path, files, warnings)
    tuning = [fleet for file in tuning_files for fleet in read_tuning(file, warnings)]
    titles = distinct([_FLEET, *(fleet.name for fleet in tuning)])[1:]
    tuning = [fleet._replace(name=name) for fleet, name in zip(tuning, titles, strict=True)]
    every = _all_years(years, ages, tuning, [tables[key] for key in _BIOLOGY if key in tables])
    by_fleet = {fleet.name: _series(fleet, years, every, ages, warnings) for fleet in tuning}
    series = [part for parts in by_fleet.values() for part in parts]
    check_dimensions(path, years=len(years), ages=len(ages), surveys=len(series))
    names = distinct([_FLEET, *(survey.name for survey, _ in series)])[1:]
    surveys = [
        dataclasses.replace(survey, name=name)
        for (survey, _), name in zip(series, names, strict=True)
    ]
    total = numbers.sum(axis=1)
    folder = path.resolve().parent
    folder = (
        folder.parent if folder.name == "data" and (folder.parent / "conf").is_dir() else folder
    )
    title = folder.name if path == files["cn"] else read_text(path).partition("\n")[0]
    spawning = _spawning(values, ages, warnings)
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
                    weight=weight,
                    first_year=first_year_of(years, total, missing.sum(axis=1)),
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
        further["outer_biology"] = _outer_biology(tables, years, every, stock)
    sam = read_extras(files["cn"], ages, tuning, {name for name, own in by_fleet.items() if own})
    stated = sam.settings.get("series", {})
    warnings += [
        f"Tuning fleet {own.name!r} has no ages, and is taken as an index of "
        + _follows(stated.get(own.name, {}))
        for own in tuning
        if own.ages[0] < 0
        and by_fleet[own.name]
        and stated.get(own.name, {}).get("follows") != "ssb"
    ]
    return StockData(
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
    )


def _follows(settings: dict[str, Any]) -> str:
    if own := settings.get("follows"):
        return f"SSB by every model but the state-space one, for which model.cfg says {own!r}."
    return (
        "SSB. In SAM it could also be of catch, or of fishable or total biomass: say so with "
        "keyBiomassTreat in model.cfg, or import the stock and change that survey's unit."
    )


def _catch(
    values: dict[str, np.ndarray], files: dict[str, Path], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Numbers and mean weights of landings and discards together, and which numbers are missing."""
    numbers, weight = values["cn"], _completed(values["cw"], values["sw"], files["cw"], warnings)
    if "dn" in values and np.isnan(values["dn"]).all():
        warnings.append(f"{files['dn'].name} holds no values, so there are no discards.")
    elif "dn" in values:
        numbers = numbers + values["dn"]
        discarded = np.nan_to_num(values["dn"] / np.where(numbers > 0, numbers, 1.0))
        own = values.get("dw", weight)
        if np.isnan(own[discarded > 0]).any():
            own = _completed(own, weight, files["dw"], warnings)
        weight = weight + discarded * np.nan_to_num(own - weight)
    if np.any(values.get("dn", 0) > 0) or _has_discards(files.get("lf")):
        warnings.append(
            "Landings and discards are one catch here, so yield and MSY include discards."
        )
    warnings += [NO_CATCH] * bool(np.isnan(numbers).any())
    return np.nan_to_num(numbers), weight, np.isnan(numbers)


def _completed(
    weight: np.ndarray, otherwise: np.ndarray, path: Path, warnings: list[str]
) -> np.ndarray:
    if not (missing := np.isnan(weight)).any():
        return weight
    warnings.append(
        f"{missing.sum()} weights in {path.name} are missing. Each is that of its age in the last "
        "year that has one, or else in the next, or else the stock's."
    )
    nearest = pd.DataFrame(weight).ffill().bfill().to_numpy()
    return np.where(np.isnan(nearest), otherwise, nearest)


def _has_discards(landed_shares: Path | None) -> bool:
    """Only a warning turns on this file, so one that cannot be read is taken to show some."""
    try:
        return bool(landed_shares and (read_table(landed_shares, []).values < 1).any())
    except InputError:
        return True


def _all_years(years: range, ages: range, tuning: list[Tuning], biology: list[YearByAge]) -> range:
    """Those of the catch, and any others of the surveys for which there is biology."""

    def is_known(year: int) -> bool:
        alone = range(year, year + 1)
        return all(
            own.covers(alone, ages) and not np.isnan(own.within(alone, ages, gaps=True)).any()
            for own in biology
        )

    first, stop = years[0], years.stop
    while any(own.years[0] < first for own in tuning) and is_known(first - 1):
        first -= 1
    while any(own.years.stop > stop for own in tuning) and is_known(stop):
        stop += 1
    return range(first, stop)


def _outer_biology(
    tables: dict[str, YearByAge], years: range, every: range, stock: Stock
) -> pd.DataFrame:
    values = {key: tables[key].within(every, stock.ages) for key in _BIOLOGY if key in tables}
    spawning = _spawning(values, stock.ages, [], stock.spawning_time)
    return by_year_and_age(
        every,
        stock.ages,
        np.broadcast_to(~np.isin(every, years)[:, None], values["nm"].shape),
        natural_mortality=values["nm"],
        weight=values["sw"],
        maturity=spawning["maturity"],
        fecundity=spawning["fecundity"],
        fishing_before_spawning=values.get("pf", 0 * values["nm"]),
    )


def _spawning(
    values: dict[str, np.ndarray], ages: range, warnings: list[str], time: float | None = None
) -> dict[str, Any]:
    """A stock's `time` of spawning is F's median, and fecundity makes up for any other of M."""
    maturity = values["mo"].copy()
    if ages[0] == 0 and maturity[:, 0].any():
        maturity[:, 0] = 0
        warnings.append(
            "Maturity at age 0 is set to zero, since those fish come from that spawning."
        )
    for key, name in (("pf", "F"), ("pm", "M")):
        if key not in values:
            warnings.append(
                f"No file gives the share of {name} before spawning, so it is taken as 0."
            )
    fishing, natural = (values.get(key, 0 * maturity) for key in ("pf", "pm"))
    spawning = fishing[maturity > 0]
    if time is None:
        time = float(np.median(spawning)) if spawning.size else 0.0
    fecundity = values["sw"] * maturity * np.exp((time - natural) * values["nm"])
    varying = {"fishing_before_spawning": fishing} if np.any(spawning != time) else {}
    return {"maturity": maturity, "fecundity": fecundity, "spawning_time": time} | varying


def _series(
    fleet: Tuning, caught: range, years: range, ages: range, warnings: list[str]
) -> list[tuple[Survey, np.ndarray]]:
    """A survey and its values in `years` for each age. An age of -1 marks an index of spawners."""
    if (fleet.values[np.isin(fleet.years, years) & ~np.isin(fleet.years, caught)] > 0).any():
        warnings.append(
            f"Tuning fleet {fleet.name!r} has values outside the years of the catch. Only the "
            "state-space model uses them."
        )
    timing = {"timing": float(fleet.start), "duration": float(fleet.end - fleet.start)}
    inside, columns = (
        np.isin(fleet.years, years),
        np.array([age in ages or age == -1 for age in fleet.ages]),
    )
    for problem, present in (
        ("values outside the years of the catch and biology", (fleet.values[~inside] > 0).any()),
        ("ages that the catch does not have", not columns.all()),
        ("numbers beyond its last age", fleet.has_more),
        ("zeros, which have no log", (fleet.values[inside][:, columns] == 0).any()),
    ):
        if present:
            warnings.append(f"Tuning fleet {fleet.name!r} has {problem}. They are left out.")
    series = []
    for age, column in zip(fleet.ages, fleet.values.T, strict=True):
        values = np.full(len(years), np.nan)
        values[np.isin(years, fleet.years)] = np.where(column > 0, column, np.nan)[inside]
        if np.isnan(values).all():
            continue
        if age == -1:
            series.append((Survey(fleet.name, 1.0, "ssb", **timing), values))
        elif age in ages:
            selectivity = (np.array(ages) == age).astype(float)
            series.append(
                (Survey(f"{fleet.name} age {age}", selectivity, "numbers", **timing), values)
            )
    return series
