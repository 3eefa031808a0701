"""The fleets and surveys of a Stock Synthesis run, from any of a report's three kinds of list."""

import itertools
import re
from typing import NamedTuple

import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.building import distinct
from operating_models.readers.synthesis.report import SynthesisReport, headings

_KINDS = {"1": "catch", "2": "bycatch", "3": "survey", "4": "predator"}
_Lines = list[tuple[int, list[str]]]


class Gear(NamedTuple):
    """One fleet or survey of the run.

    Attributes:
        number: Its place in the run's list, from "1", as the report's tables write it.
        kind: "catch", "bycatch", "survey" or "predator".
    """

    number: str
    name: str
    area: str
    kind: str
    by_weight: bool  # its catch is in weight, not numbers
    index_unit: int  # 0 is numbers, 1 biomass, 30 spawning output and 33 recruits
    index_error: float  # -1 is normal, 0 lognormal, and others Student's t

    @property
    def fishes(self) -> bool:
        """Return whether it has an F, unlike a survey or a predator."""
        return self.kind in ("catch", "bycatch")


def gears_of(report: SynthesisReport) -> list[Gear]:
    """Return every fleet and survey, in the run's order."""
    lines = list(itertools.islice(report.section("definitions"), 1000))
    listings = (read(lines) for read in (_by_row, _by_commented_row, _by_column))
    if (table := next((rows for rows in listings if rows is not None and len(rows)), None)) is None:
        raise InputError(
            f"{report.path}: has no list of fleets under DEFINITIONS. Either the run did not write "
            "it or the file is cut short. Repeat the run with the detailed output of starter.ss "
            "set to 1"
        )
    report.require(table, "fleet_name", "area", "fleet_type", "catch_units")
    table = table.assign(
        **{key: "0" for key in ("survey_units", "survey_error") if key not in table}
    )
    if len(unknown := table.fleet_type[~table.fleet_type.isin(list(_KINDS))]):
        problem = f"a fleet of type {unknown.iloc[0]} is not supported"
        raise report.error(problem, f"line {unknown.index[0]}")
    rows = zip(
        distinct(list(table.fleet_name)),
        table.itertuples(),
        report.numbers(table, ["survey_units", "survey_error"]),
        strict=True,
    )
    return [
        Gear(str(n), name, row.area, _KINDS[row.fleet_type], row.catch_units == "1", int(unit), sd)
        for n, (name, row, (unit, sd)) in enumerate(rows, start=1)
    ]


def _by_row(lines: _Lines) -> pd.DataFrame | None:
    """Read the list of fleets as versions from 3.30.12 on write it, with headings."""
    for place, (_, fields) in enumerate(lines):
        if headings(fields[:2]) == ["fleet", "fleet_type"]:
            return _rows(headings(fields), lines[place + 1 :])
    return None


def _by_commented_row(lines: _Lines) -> pd.DataFrame | None:
    """Read the list of early 3.30, whose columns a comment names. Rows end `# Fleet:_1_ NAME`."""
    for place, (_, fields) in enumerate(lines):
        if names := re.search(r"rows are fleets; columns are:(.*)", " ".join(fields)):
            header = headings(names[1].replace(",", " ").split())
            return _rows([*header, "#", "fleet", "fleet_name"], lines[place + 1 :])
    return None


def _rows(header: list[str], lines: _Lines) -> pd.DataFrame:
    """Return the leading `lines` that start with a digit and fill the `header`, as a table."""
    rows = itertools.takewhile(
        lambda line: len(line[1]) >= len(header) and line[1][0].isdigit(), lines
    )
    cells = {number: fields[: len(header)] for number, fields in rows}
    table = pd.DataFrame.from_dict(cells, orient="index", columns=header)
    return table.loc[:, ~table.columns.duplicated()]


def _by_column(lines: _Lines) -> pd.DataFrame | None:
    """Read the list of 3.24, with a line for each property. Those of catches omit the surveys."""
    given = {
        fields[0].lower().partition("(")[0].rstrip(":"): fields[1:]
        for _, fields in reversed(lines[:60])
        if fields
    }
    if not given.keys() >= {"fleet_names", "fleet_area", "catch_units", "catch_error"}:
        return None
    names = {"fleet_names": "fleet_name", "fleet_area": "area"}
    names |= {key: key for key in ("catch_units", "survey_units", "survey_error") if key in given}
    table = pd.DataFrame({new: pd.Series(given[old], dtype=object) for old, new in names.items()})
    kinds = pd.Series(["2" if error[0] == "-" else "1" for error in given["catch_error"]])
    table = table.assign(fleet_type=kinds).fillna({"fleet_type": "3"}).dropna(subset="fleet_name")
    return table.set_axis([lines[0][0]] * len(table))
