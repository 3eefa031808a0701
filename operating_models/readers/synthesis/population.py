"""A run's fish as its report has them: by year, season, part of the population and age.

A part is one morph in one area. Arrays are `[year, season, part, age]` unless they say otherwise.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.building import check_dimensions
from operating_models.readers.synthesis.gears import Gear, gears_of
from operating_models.readers.synthesis.report import Report

# What tells parts apart, in the order in which a table's rows are narrowed down to one of them.
_LABELS = ("sex", "gp", "birthseas", "settlement", "morph", "area")
ROUNDING = 1e-4  # of a rate or a share that is worked out from numbers of six digits
_MOST_SEASONS = 24


class Population:
    """The years of a report in these `eras`.

    Attributes:
        durations: Of each season, in years.
        parts: The labels of each.
        numbers: At the start of each season.
        is_present: `[season, part, age]`, false until a part's recruits have settled.
    """

    def __init__(self, report: Report, eras: tuple[str, ...] = ("TIME",)) -> None:
        self.report, self.gears = report, gears_of(report)
        self.fleets = [gear for gear in self.gears if gear.fishes]
        self.durations = self._durations()
        report.require(series := report.table("series"), "yr", "era", "seas")
        self.virgin, self.series = series[series.era == "VIRG"], series[series.era.isin(eras)]
        years = report.column(self.series, "yr")
        self.years = range(int(min(years, default=0)), int(max(years, default=0)) + 1)
        self.past = len(set(years[self.series.era == "TIME"]))
        self.is_pope = any(column.startswith("hrate:") for column in series)
        numbers = report.table("numbers")
        report.require(numbers, "area", "morph", "sex", "gp", "beg/mid", "era", "0", "1")
        self.ages = [column for column in numbers if column.isdecimal()]
        starts = numbers[numbers["beg/mid"] == "B"]
        past = starts[starts.era == "TIME"]
        alive = past[report.numbers(past, self.ages).any(axis=1)]
        labels = [key for key in (*_LABELS, "platoon") if key in alive]
        self.parts = alive[labels].drop_duplicates(["area", "morph"]).reset_index(drop=True)
        if self.past < 2 or self.parts.empty or not self.fleets:
            raise InputError("a run needs two years with fish, and a fleet with a catch")
        sizes = {"years": self.years, "ages": self.ages, "groups": self.parts, "fleets": self.gears}
        counts = {name: len(part) for name, part in sizes.items()}
        check_dimensions(report.path, seasons=len(self.durations), **counts)
        self.shape = len(self.years), len(self.durations), len(self.parts), len(self.ages)
        self.numbers = self.exactly(starts)
        for year, _, part, _ in np.argwhere(~(self.numbers >= 0))[:1]:
            raise InputError(
                f"NUMBERS_AT_AGE has no row, or one with a negative number, for {self.years[year]} "
                f"and morph {self.parts.morph[part]}"
            )
        self.is_present = self._presence()

    def _durations(self) -> np.ndarray:
        report = self.report
        given = [report.number(own, "a season's length") for own in report.setting("durations")]
        stated = report.number([*report.fields("n_seasons"), "1"][0], "N_seasons")
        if stated != len(given := given or [1.0]) or min(given) <= 0 or stated > _MOST_SEASONS:
            raise InputError(f"has {stated:g} seasons, but the lengths {given} for them")
        return np.array(given)

    def _presence(self) -> np.ndarray:
        """Each morph is there from the first age and season in which any area has it."""
        alive = self.numbers[: self.past].any(axis=0)
        alike = (self.parts.morph.to_numpy()[:, None] == self.parts.morph.to_numpy()).astype(int)
        by_time = np.einsum("spa,pq->qas", alive, alike).reshape(len(alike), -1).cumsum(axis=1) > 0
        return by_time.reshape(len(alike), len(self.ages), -1).transpose(2, 0, 1)

    def total(self, column: str) -> np.ndarray:
        """`[year, season]`, of a column of the time series over all areas. A dash adds nothing."""
        self.report.require(self.series, column)
        rows, totals = self.series[self.series[column] != "_"], np.zeros(self.shape[:2])
        year, season, _ = self._places(rows)
        np.add.at(totals, (year, season), self.report.column(rows, column))
        return totals

    def effort(self, gear: Gear) -> np.ndarray:
        """`[year, season]`: F times the season's length, or with Pope's method the harvest rate."""
        if self.is_pope:
            return self.total(f"hrate:_{gear.number}")
        return self.total(f"f:_{gear.number}") * self.durations

    def catch(self, gear: Gear, fate: str | None = None, by_weight: Any = None) -> np.ndarray:
        """`[year]`, "dead" or "retain". By default, what counts as its catch, in its own unit."""
        fate = fate or ("dead" if gear.kind == "bycatch" else "retain")
        unit = "b" if (gear.by_weight if by_weight is None else by_weight) else "n"
        return self.total(f"{fate}({unit}):_{gear.number}").sum(axis=1)

    def _places(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions of each row's year and season, and whether that year is among these."""
        year, season = (
            self.report.column(table, key).clip(-1e9, 1e9).astype(int) - first
            if key in table
            else np.zeros(len(table), int)
            for key, first in (("yr", self.years[0]), ("seas", 1))
        )
        for line in table.index[(season < 0) | (season >= len(self.durations))][:1]:
            raise InputError(f"{self.report.path}, line {line}: the run has no such season")
        return year, season, (year >= 0) & (year < len(self.years))

    def exactly(self, table: pd.DataFrame) -> np.ndarray:
        """From a table with a row for each year, season, area and morph. NaN where it has none."""
        self.report.require(table, "area", "morph", "yr")
        known = pd.MultiIndex.from_frame(self.parts[["area", "morph"]])
        part = known.get_indexer(pd.MultiIndex.from_frame(table[["area", "morph"]]))
        (year, season, inside), values = self._places(table), np.full(self.shape, np.nan)
        used = inside & (part >= 0)
        values[year[used], season[used], part[used]] = self.report.numbers(table[used], self.ages)
        return values

    def held(self, table: pd.DataFrame | None, columns: list[str] | None = None) -> Any:
        """From rows that each hold until the next year that has one. None if there are none.

        A part without rows of its own, such as a platoon, has those of the nearest kind.
        """
        if table is None or (table := table[self._places(table)[2]]).empty:
            return None
        keys = [key for key in _LABELS if key in table]
        year, season, _ = self._places(table)
        values, labels = self.report.numbers(table, columns or self.ages), table[keys].to_numpy(str)
        found = np.empty((*self.shape[:3], values.shape[1]))
        for place, part in enumerate(self.parts.to_dict("records")):
            rows = np.arange(len(table))
            for column, key in enumerate(keys):
                if len(alike := rows[labels[rows, column] == part.get(key)]):
                    rows = alike
            for own in range(len(self.durations)):
                then = rows[season[rows] == (own if own in season[rows] else season[rows[0]])]
                starts, first = np.unique(year[then], return_index=True)
                latest = np.searchsorted(starts, np.arange(len(self.years)), side="right") - 1
                found[:, own, place] = values[then[first[np.maximum(latest, 0)]]]
        return found

    def caught(self, gear: Gear, table: str, fate: str) -> np.ndarray:
        """A fleet's numbers at age that are "dead", "sel" or "ret". NaN where none are given."""
        if (rows := self.report.optional(table)) is None or "fleet" not in rows:
            return np.full(self.shape, np.nan)
        rows = rows[rows.fleet == gear.number]
        return self.exactly(rows[rows.type == fate] if "type" in rows else rows)

    @functools.cached_property
    def _total(self) -> np.ndarray:
        """Z over each season, from the numbers at its middle. Not finite where there are none."""
        table = self.report.table("numbers")
        with np.errstate(all="ignore"):
            return 2 * np.log(self.numbers / self.exactly(table[table["beg/mid"] == "M"]))

    def exposed(self) -> np.ndarray:
        """The numbers that `effort` and selectivity multiply to give a catch. NaN if unknown."""
        if self.is_pope:
            return self.numbers * np.exp(-self.mortality / 2)
        total = np.where(np.isfinite(self._total), self._total, np.nan)
        return self.numbers * ratio(-np.expm1(-total), total, np.nan)

    @functools.cached_property
    def mortality(self) -> np.ndarray:
        """Natural mortality over each season: M times its length.

        Older reports give only the last year's M, and leave out predators. So where the numbers at
        mid-season and the catches show another M, that is used.
        """
        if (stated := self.held(self.report.table("mortality"))) is None:
            raise InputError("Natural_Mortality has no rows for the years of the run")
        stated = stated * self.durations[None, :, None, None]
        dead = sum(np.nan_to_num(self.caught(gear, "catch", "dead")) for gear in self.fleets)
        columns = [f"dead(n):_{gear.number}" for gear in self.fleets]
        if not all(column in self.series for column in columns):
            return stated
        is_whole = np.isclose(np.sum(dead, axis=(2, 3)), sum(map(self.total, columns)), 1e-3, 0)
        with np.errstate(all="ignore"):
            total, share = self._total, dead / self.numbers
            seen = total * (1 + share / np.expm1(-total))
            if self.is_pope:
                seen = -2 * np.log(share / 2 + np.sqrt(share**2 / 4 + np.exp(-total)))
        differs = np.isfinite(seen) & (seen > 0) & (np.abs(seen - stated) > ROUNDING)
        return np.where(differs & is_whole[:, :, None, None], seen, stated)

    @functools.cached_property
    def weight(self) -> np.ndarray | None:
        """Of one fish at the start of each season, if the report gives it."""
        if (table := self.report.optional("weight")) is not None:
            return self.held(table[self.report.numbers(table, self.ages).any(axis=1)])
        if (table := self.report.optional("biomass")) is None:
            return None
        self.report.require(table, "beg/mid")
        with np.errstate(all="ignore"):
            weight = self.exactly(table[table["beg/mid"] == "B"]) / self.numbers
        return np.nan_to_num(filled(np.where(weight > 0, weight, np.nan)), posinf=0.0)


def filled(values: np.ndarray) -> np.ndarray:
    """With each NaN replaced by the last earlier year's value, or else by the next year's."""
    table = pd.DataFrame(values.reshape(len(values), -1))
    return table.ffill().bfill().to_numpy().reshape(values.shape)


def ratio(above: Any, below: Any, otherwise: Any) -> np.ndarray:
    """`otherwise` where there is nothing `below`."""
    return np.where(below > 0, above / np.where(below > 0, below, 1.0), otherwise)
