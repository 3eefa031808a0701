"""Lowestoft (ICES) stocks: from their files to a stock and its data.

Tables go by SAM's names: "cn" is catch numbers, "cw" catch weights, "sw" stock weights, "nm" M,
"mo" maturity, and "pf" and "pm" the shares of F and of M before spawning.
"""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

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
_AVERAGED_YEARS = 5  # whose mean biology stands for later years that a table lacks
# By the key of an unusual value, the table that holds it.
_TABLE_OF = {
    "biology.weight": "sw",
    "biology.natural_mortality": "nm",
    f"fleets.{_FLEET}.weight": "cw",
}


class _Surveys(NamedTuple):
    """What a stock's files of tuning fleets hold.

    Attributes:
        fleets: As the files give them, with all their ages together.
        surveys: One for each age of each fleet.
        years: Those of the catch, and any others in which the surveys can be used.
        indices: A column for each survey, and a row for each of the `years`.
        sam: SAM's settings, tags and weights of observations, from any files beside them.
    """

    files: list[Path]
    fleets: list[Tuning]
    surveys: list[Survey]
    years: range
    indices: pd.DataFrame
    sam: SamExtras


def read_lowestoft(path: Path) -> StockData:
    """Read a stock from its index file or its catch numbers. Each age of a survey is an index."""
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
    biology = {key: tables[key].within(years, ages) for key in _BIOLOGY if key in tables}
    for table in tables.values():
        _check_plus_group(table, years, ages)
    _check_first_age(files["mo"], biology, ages)
    catch = CatchReader(files, tables["cn"], warnings).read(tables["cw"], biology["sw"])
    tuning = _read_surveys(path, files, tables, warnings)
    for key, rate in (("pf", "F"), ("pm", "M")):
        if key not in biology:
            warnings.append(
                f"No file gives the share of {rate} before spawning, so it is taken as 0."
            )

    total, name = catch.numbers.sum(axis=1), _stock_name(path, files["cn"])
    try:
        fleet = Fleet(
            _FLEET,
            1.0,
            "numbers",
            retention=catch.retention,
            weight=catch.weight,
            first_year=first_year_of(years, total, catch.is_missing.sum(axis=1)),
            discard_weight=catch.discard_weight,
            catch_includes_discards=bool((catch.retention < 1).any()),
        )
        stock = Stock(
            name=name,
            years=years,
            ages=ages,
            natural_mortality=biology["nm"],
            weight=biology["sw"],
            **_spawning(biology, ages),
            fleets=[fleet],
            surveys=tuning.surveys,
            units=Units("input units", "input units", "input units"),
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not total.any():
        raise InputError(f"{files['cn']}: every catch is zero")

    further = {"missing_catch": by_year_and_age(years, ages, catch.is_missing)}
    if tuning.years != years:
        outer = tuning.indices.drop(years).rename_axis("year").reset_index()
        outer = outer.melt("year", var_name="survey")
        further["outer_indices"] = outer.dropna().reset_index(drop=True)
        further["outer_biology"] = _outer_biology(tables, tuning.years, stock, warnings)
    inside, sam = tuning.indices.loc[years].dropna(axis=1, how="all"), tuning.sam
    data = StockData(
        stock,
        catch_table(stock, [total]),
        tuple(index_of(survey, years, values.to_numpy()) for survey, values in inside.items()),
        "The last age is taken as a plus group, and each year's catch at age as "
        f"{_SAMPLE_SIZE} aged fish.",
        tuple(dict.fromkeys([path, *files.values(), *tuning.files, *sam.files])),
        compositions=(composition_of(_FLEET, years, ages[0], catch.numbers, _SAMPLE_SIZE),),
        warnings=tuple(dict.fromkeys(warnings)),
        format="Lowestoft",
        assessment={"sam": sam.settings} if sam.settings else {},
        tables={key: rows for key, rows in (further | sam.tables).items() if len(rows)},
        measures=sam.measures,
    )
    for unusual in unusual_values(data):
        file, place = _place_of(unusual, tables, tuning.fleets, tuning.files)
        if not is_accepted(read_text(file)):
            raise unusual.in_file(place)
    return data


def _read_surveys(
    path: Path, files: dict[str, Path], tables: dict[str, YearByAge], warnings: list[str]
) -> _Surveys:
    """Read the tuning fleets, and make each of their ages a survey with a name of its own."""
    years, ages = tables["cn"].years, tables["cn"].ages
    tuning_files = tuning_files_of(path, files, warnings)
    fleets = [
        within_ages(file, fleet, ages, warnings)
        for file in tuning_files
        for fleet in read_tuning(file, warnings)
    ]
    titles = distinct([_FLEET, *(fleet.name for fleet in fleets)])[1:]
    fleets = [fleet._replace(name=name) for fleet, name in zip(fleets, titles, strict=True)]
    all_years = _all_years(years, ages, fleets, [tables[key] for key in _BIOLOGY if key in tables])
    check_dimensions(path, years=len(all_years), ages=len(ages))
    by_fleet = {fleet.name: series_of(fleet, years, all_years, ages, warnings) for fleet in fleets}
    used = {name for name, by_age in by_fleet.items() if by_age}
    sam = read_extras(tables["cn"], fleets, tuning_files, used, warnings)
    series = [of_age for by_age in by_fleet.values() for of_age in by_age]
    check_dimensions(path, years=len(years), ages=len(ages), surveys=len(series))
    names = distinct([_FLEET, *(survey.name for survey, _ in series)])[1:]
    surveys, indices = [], {}
    for name, (survey, values) in zip(names, series, strict=True):
        surveys.append(dataclasses.replace(_as_configured(survey, sam, warnings), name=name))
        indices[name] = values
    return _Surveys(tuning_files, fleets, surveys, all_years, pd.DataFrame(indices, all_years), sam)


def _stock_name(path: Path, catch_file: Path) -> str:
    """Return the title of the index file, or else the name of the stock's folder."""
    folder = path.resolve().parent
    if folder.name == "data" and (folder.parent / "conf").is_dir():  # as on stockassessment.org
        folder = folder.parent
    title = folder.name if path == catch_file else read_text(path).partition("\n")[0]
    return title.strip() or folder.name


def _place_of(
    unusual: Unusual, tables: dict[str, YearByAge], tuning: list[Tuning], tuning_files: list[Path]
) -> tuple[Path, str]:
    """Return the file that holds an unusual value, and its name and line for a message."""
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
    """Refuse a table whose values still change beyond the plus group of the catch.

    They could be averaged only by the numbers at those ages, which nothing gives.
    """
    older = table.within(years, range(ages[-1], table.ages.stop), gaps=True)
    if (np.abs(older - older[:, :1]) > 0).any():
        raise InputError(
            f"{table.path}, line 4: has other values at ages up to {table.ages[-1]}, but the catch "
            f"ends in a plus group at {ages[-1]}. Give the plus group's own values at that age, "
            "and make it the last on this line"
        )


def _check_first_age(path: Path, values: dict[str, np.ndarray], ages: range) -> None:
    """Refuse mature fish of age 0, given the tables of biology by key. `path` is of maturity."""
    if ages[0] == 0 and (values["mo"] * values["sw"])[:, 0].any():
        raise InputError(
            f"{path}: has mature fish of age 0, but here those come from the same year's spawning, "
            "so cannot be part of its SSB. Set their maturity to 0"
        )


def _as_configured(survey: Survey, sam: SamExtras, warnings: list[str]) -> Survey:
    """Return a survey without ages in the unit that SAM's settings give it, by default SSB.

    A survey with ages is returned as it is.
    """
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
    """Return the years of the catch, widened to take in those of the surveys.

    They start earlier only as far as every table of `biology` has values. They always reach the
    last year with a survey value.
    """

    def is_known(year: int) -> bool:
        return not any(np.isnan(_row(table, year, ages)).any() for table in biology)

    first, stop = years[0], years.stop
    while any(fleet.years[0] < first for fleet in tuning) and is_known(first - 1):
        first -= 1
    while any(fleet.years.stop > stop for fleet in tuning) and is_known(stop):
        stop += 1
    seen = [
        year for fleet in tuning for year in np.array(fleet.years)[(fleet.values > 0).any(axis=1)]
    ]
    return range(first, max(stop, max(seen, default=0) + 1))


def _row(table: YearByAge, year: int, ages: range) -> np.ndarray:
    """Return a table's values at age in one year, or NaN if it lacks that year."""
    alone = range(year, year + 1)
    if not table.covers(alone, ages):
        return np.full(len(ages), np.nan)
    return table.within(alone, ages, gaps=True)[0]


def _outer_biology(
    tables: dict[str, YearByAge], all_years: range, stock: Stock, warnings: list[str]
) -> pd.DataFrame:
    """Return the biology of the years that have surveys but no catch.

    A later year that a table lacks has the recent mean, as in SAM's forecasts.
    """
    values = {}
    for key in (key for key in _BIOLOGY if key in tables):
        rows = np.array([_row(tables[key], year, stock.ages) for year in all_years])
        if (is_lacking := np.isnan(rows).any(axis=1)).any():
            known = rows[: is_lacking.argmax()][-_AVERAGED_YEARS:]
            rows = np.where(np.isnan(rows), known.mean(axis=0), rows)
            warnings.append(
                f"A survey goes on to {all_years[-1]}, but {tables[key].path.name} does not. The "
                f"state-space model takes the mean of its last {len(known)} years."
            )
        values[key] = rows
    spawning = _spawning(values, stock.ages, stock.spawning_time)
    return by_year_and_age(
        all_years,
        stock.ages,
        np.broadcast_to(~np.isin(all_years, stock.years)[:, None], values["nm"].shape),
        natural_mortality=values["nm"],
        weight=values["sw"],
        maturity=spawning["maturity"],
        fecundity=spawning["fecundity"],
        fishing_before_spawning=values.get("pf", 0 * values["nm"]),
    )


def _spawning(
    values: dict[str, np.ndarray], ages: range, time: float | None = None
) -> dict[str, Any]:
    """Return the arguments of `Stock` that give SSB = sum(N sw mo exp(-pf F - pm M)).

    `values` has the tables of biology by key. A stock has one `time` of spawning, by default the
    median of pf. Fecundity carries the factor exp((time - pm) M), which makes up for any other
    share of M.
    """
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
