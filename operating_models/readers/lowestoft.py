"""Lowestoft (ICES) stocks: files listed in an index, or with the names that SAM uses."""

import dataclasses
import re
from pathlib import Path, PureWindowsPath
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
from operating_models.readers.sam_folder import read_extras
from operating_models.readers.text import decoded, read_text
from operating_models.readers.tokens import words
from operating_models.stock import Fleet, Stock, Survey, Units

# What each file holds, by the type code on its second line, and by SAM's name.
_CODES = {
    2: "cn",
    3: "cw",
    4: "sw",
    5: "nm",
    6: "mo",
    7: "pf",
    8: "pm",
    22: "dn",
    23: "dw",
    25: "total cn",
    26: "total cw",
}
_NEEDED = {
    "cn": "catch numbers",
    "cw": "catch weights",
    "sw": "stock weights",
    "nm": "natural mortality",
    "mo": "maturity",
}
_SHARES = ("mo", "pf", "pm", "lf")
_BIOLOGY = ("sw", "nm", "mo", "pf", "pm")
_FLEET = "catch"
# The format gives catches at age no weight. With an estimated one, a stock's many indices can
# outvote them altogether.
_SAMPLE_SIZE = 100


def is_catch_file(path: Path) -> bool:
    """Whether it has SAM's name for catch numbers, with any prefix."""
    return bool(re.search(r"(^|[_-])cn\.dat$", path.name, re.I))


def is_index(opening: str) -> bool:
    """Whether a file has a title, a small code, and then only the names of files."""
    lines = [line.strip() for line in opening.splitlines()[1:] if line.strip(" \t*\x1a")]
    named = all(re.search(r"[^\d\s]\S*\.[A-Za-z]\w*$", line) for line in lines[1:6])
    return len(lines) > 5 and bool(re.fullmatch(r"\d", lines[0])) and named


def read_lowestoft(path: Path) -> StockData:
    """From the index file, or from the file of catch numbers. Each age of a survey is an index."""
    warnings: list[str] = []
    files = _by_name(path) if is_catch_file(path) else _by_index(path, warnings)
    for key, holds in _NEEDED.items():
        if key not in files:
            raise InputError(f"{path}: the stock has no file of {holds} (SAM's {key}.dat)")
    tables = {
        key: read_table(file, 1 if key in _SHARES else np.inf, gaps=is_catch_file(file))
        for key, file in files.items()
        if key != "survey"
    }
    years, ages = tables["cn"].years, tables["cn"].ages
    values = {key: table.within(years, ages) for key, table in tables.items()}
    if longer := [table.path.name for table in tables.values() if table.ages != ages]:
        warnings.append(f"Ages beyond those of the catch are left out of {', '.join(longer)}.")
    further = {"missing_catch": by_year_and_age(years, ages, np.isnan(values["cn"]))}
    warnings += [NO_CATCH] * (len(further["missing_catch"]) > 0)
    numbers, weight = _catch(values | {"cn": np.nan_to_num(values["cn"])}, warnings)

    tuning_files = _tuning_files(path, files, warnings)
    tuning = [fleet for file in tuning_files for fleet in read_tuning(file)]
    titles = distinct([_FLEET, *(fleet.name for fleet in tuning)])[1:]
    tuning = [fleet._replace(name=name) for fleet, name in zip(tuning, titles, strict=True)]
    every = _all_years(years, tuning, [tables[key] for key in _BIOLOGY if key in tables])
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
    title = folder.name if is_catch_file(path) else read_text(path).partition("\n")[0]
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
                Fleet(_FLEET, 1.0, "numbers", weight=weight, first_year=first_year_of(years, total))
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
    return StockData(
        stock,
        catch_table(stock, [total]),
        tuple(index_of(name, years, own.to_numpy()) for name, own in inside.items()),
        "The last age is taken as a plus group, and each year's catch at age as "
        f"{_SAMPLE_SIZE} aged fish.",
        tuple(dict.fromkeys([path, *files.values(), *tuning_files, *sam.files])),
        compositions=(composition_of(_FLEET, years, ages[0], numbers, _SAMPLE_SIZE),),
        warnings=tuple(warnings),
        format="Lowestoft",
        assessment={"sam": sam.settings} if sam.settings else {},
        tables={name: own for name, own in (further | sam.tables).items() if len(own)},
    )


def _beside(path: Path) -> dict[str, Path]:
    """The files of its folder, by names in lower case, since DOS made no distinction."""
    return {file.name.lower(): file for file in sorted(path.parent.iterdir()) if file.is_file()}


def _by_name(path: Path) -> dict[str, Path]:
    prefix, beside = path.name.lower().removesuffix("cn.dat"), _beside(path)
    keys = (*_NEEDED, "pf", "pm", "lf", "survey")
    return {key: beside[f"{prefix}{key}.dat"] for key in keys if f"{prefix}{key}.dat" in beside}


def _by_index(path: Path, warnings: list[str]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    beside, unused = _beside(path), []
    for number, line in list(enumerate(read_text(path).split("\n"), start=1))[2:]:
        if not (name := PureWindowsPath(line.strip(" \t*")).name):
            continue
        if (file := beside.get(name.lower())) is None:
            raise InputError(f"{path}, line {number}: names {name}, which is not beside it")
        codes = _codes(file)
        key = "survey" if _is_tuning(codes) else _CODES.get(codes[1] if len(codes) > 1 else 0)
        if key in files:
            raise InputError(
                f"{path}, line {number}: {name} has the same type code as {files[key].name}"
            )
        if key is None:
            unused.append(name)
        else:
            files[key] = file
    if unused:
        warnings.append(
            f"These files are not used: {', '.join(unused)}. The catch is the sum of the "
            "numbers at age."
        )
    if "total cn" in files:
        warnings.append(
            "The catch is the total of landings and discards, so yield and MSY include discards."
        )
        if "total cw" not in files:
            warnings.append(
                "No file has the weights of the total catch, so those of the landings stand in."
            )
        files = {key: file for key, file in files.items() if key not in ("dn", "dw")}
        files |= {key: files.pop(f"total {key}") for key in ("cn", "cw") if f"total {key}" in files}
    elif "total cw" in files:
        warnings.append(
            f"{files.pop('total cw').name} is not used, since no file has the total "
            "catch's numbers."
        )
    named = _by_name(files["cn"]) if "cn" in files and is_catch_file(files["cn"]) else {}
    return {key: named[key] for key in ("lf", "survey") if key in named} | files


def _codes(path: Path) -> list[int]:
    with path.open("rb") as file:
        lines = decoded(file.read(2000)).splitlines()
    fields = words(lines[1]) if len(lines) > 1 else []
    return [int(field) for field in fields[:2] if re.fullmatch(r"\d{1,4}", field, re.ASCII)]


def _is_tuning(codes: list[int]) -> bool:
    return len(codes) == 1 and 100 < codes[0] < 1000


def _tuning_files(path: Path, files: dict[str, Path], warnings: list[str]) -> list[Path]:
    """The one that is named, or else the only one in the folder that is not another stock's."""
    if "survey" in files:
        return [files["survey"]]
    beside = _beside(path).values()
    others = [_by_name(file).get("survey") for file in beside if is_catch_file(file)]
    found = [file for file in beside if file not in others and _is_tuning(_codes(file))]
    if len(found) > 1:
        raise InputError(
            f"{path}: both {found[0].name} and {found[1].name} hold tuning fleets. Name one on the "
            "last line of an index file, or move the other away"
        )
    warnings.append(
        f"Indices are from {found[0].name}, the only file of tuning fleets beside it."
        if found
        else "No file of tuning fleets was found beside it."
    )
    return found


def _catch(values: dict[str, np.ndarray], warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Numbers and mean weights of landings and discards together."""
    numbers, weight = values["cn"], values["cw"]
    if "dn" in values:
        numbers = numbers + values["dn"]
        discarded = values["dn"] / np.where(numbers > 0, numbers, 1.0)
        weight = weight + discarded * (values.get("dw", weight) - weight)
    if np.any(values.get("dn", 0)) or np.any(values.get("lf", 1) < 1):
        warnings.append(
            "Landings and discards are one catch here, so yield and MSY include discards."
        )
    return numbers, weight


def _all_years(years: range, tuning: list[Tuning], biology: list[YearByAge]) -> range:
    """Those of the catch, and any others of the surveys for which there is biology."""
    first, stop = max(own.years[0] for own in biology), min(own.years.stop for own in biology)
    starts, stops = [own.years[0] for own in tuning], [own.years.stop for own in tuning]
    return range(max(min([years[0], *starts]), first), min(max([years.stop, *stops]), stop))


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
