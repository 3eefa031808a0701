"""A Stock Synthesis run's fish as its report has them: by year, season, subpopulation and age.

A subpopulation is one of Stock Synthesis's morphs in one area. A morph is the fish of one sex,
growth pattern, time of settlement and platoon.
"""

import functools

import numpy as np
import pandas as pd
from jaxtyping import Float

from operating_models.checks import InputError
from operating_models.readers.building import check_dimensions
from operating_models.readers.synthesis.gears import Gear, gears_of
from operating_models.readers.synthesis.report import SynthesisReport

RunArray = Float[np.ndarray, "year season subpopulation age"]

# What tells subpopulations apart, in the order in which rows are narrowed down to one of them.
_LABELS = ("sex", "gp", "birthseas", "settlement", "morph", "area")
ROUNDING = 1e-4  # of a rate or a share that is worked out from numbers of six digits
_MOST_SEASONS = 24
_FAR_YEAR = 1e9  # beyond any real year, but safe to hold as an integer


class RunPopulation:
    """The numbers, mortality and catches of the report's years in some `eras`.

    The era "TIME" is the years of the data, and "FORE" those of the forecast.

    Attributes:
        durations: The length of each season, in years.
        series: The rows of TIME_SERIES for these years. `virgin` has those of the unfished stock.
        past_years: How many of the `years` come before the forecast.
        is_pope: Whether catches are taken at mid-season, by Pope's method.
        ages: The headings of the columns of ages, from "0".
        subpopulations: A row for each, with its area, sex, morph and other labels.
        numbers: The fish at the start of each season.
        is_present: `[season, subpopulation, age]`, false until its recruits have settled.
    """

    def __init__(self, report: SynthesisReport, eras: tuple[str, ...] = ("TIME",)) -> None:
        self.report, self.gears = report, gears_of(report)
        self.fleets = [gear for gear in self.gears if gear.fishes]
        self.durations = self._durations()
        report.require(series := report.table("series"), "yr", "era", "seas", "spawnbio")
        self.virgin, self.series = series[series.era == "VIRG"], series[series.era.isin(eras)]
        years = report.column(self.series, "yr").clip(-_FAR_YEAR, _FAR_YEAR)
        self.years = range(int(min(years, default=0)), int(max(years, default=0)) + 1)
        self.past_years = len(set(years[self.series.era == "TIME"]))
        self.is_pope = any(column.startswith("hrate:") for column in series)
        numbers = report.table("numbers")
        report.require(numbers, "area", "morph", "sex", "gp", "beg/mid", "era", "0", "1")
        self.ages = [column for column in numbers if column.isdecimal()]
        starts = numbers[numbers["beg/mid"] == "B"]
        self.subpopulations = self._with_fish(starts[starts.era == "TIME"])
        if self.past_years < 2 or self.subpopulations.empty or not self.fleets:
            raise InputError("a run needs two years with fish, and a fleet with a catch")
        self.shape = len(self.years), len(self.durations), len(self.subpopulations), len(self.ages)
        check_dimensions(
            report.path,
            seasons=len(self.durations),
            years=len(self.years),
            ages=len(self.ages),
            groups=len(self.subpopulations),
            fleets=len(self.gears),
        )
        self.numbers = self.from_every_row(starts)
        if not (self.numbers >= 0).all():
            year, _, subpopulation, _ = np.argwhere(~(self.numbers >= 0))[0]
            raise InputError(
                f"NUMBERS_AT_AGE has no row, or one with a negative number, for {self.years[year]} "
                f"and morph {self.subpopulations.morph[subpopulation]}"
            )
        self.is_present = self._presence()

    def _with_fish(self, numbers: pd.DataFrame) -> pd.DataFrame:
        """Return the labels of each subpopulation that has fish in these rows of NUMBERS_AT_AGE."""
        alive = numbers[self.report.numbers(numbers, self.ages).any(axis=1)]
        labels = [key for key in (*_LABELS, "platoon") if key in alive]
        return alive[labels].drop_duplicates(["area", "morph"]).reset_index(drop=True)

    def _durations(self) -> np.ndarray:
        """Return the length of each season, in years."""
        report = self.report
        given = [report.number(text, "a season's length") for text in report.setting("durations")]
        stated = report.number([*report.fields("n_seasons"), "1"][0], "N_seasons")
        if stated != len(given := given or [1.0]) or min(given) <= 0 or stated > _MOST_SEASONS:
            raise InputError(f"has {stated:g} seasons, but the lengths {given} for them")
        return np.array(given)

    def _presence(self) -> np.ndarray:
        """Mark each morph as present from the first age and season in which any area has it."""
        alive = self.numbers[: self.past_years].any(axis=0)
        alike = (
            self.subpopulations.morph.to_numpy()[:, None] == self.subpopulations.morph.to_numpy()
        ).astype(int)
        by_time = np.einsum("spa,pq->qas", alive, alike).reshape(len(alike), -1).cumsum(axis=1) > 0
        return by_time.reshape(len(alike), len(self.ages), -1).transpose(2, 0, 1)

    def series_total(self, column: str) -> np.ndarray:
        """Return a column of TIME_SERIES summed over areas, as `[year, season]`. A dash is 0."""
        self.report.require(self.series, column)
        rows, totals = self.series[self.series[column] != "_"], np.zeros(self.shape[:2])
        year, season, _ = self._places(rows)
        np.add.at(totals, (year, season), self.report.column(rows, column))
        return totals

    def effort(self, gear: Gear) -> np.ndarray:
        """Return `[year, season]` F times the season's length, or Pope's harvest rate."""
        if self.is_pope:
            return self.series_total(f"hrate:_{gear.number}")
        return self.series_total(f"f:_{gear.number}") * self.durations

    def catch(
        self, gear: Gear, fate: str | None = None, by_weight: bool | None = None
    ) -> np.ndarray:
        """Return a fleet's catch in each year, of the `fate` "dead" or "retain".

        By default it is in the fleet's own unit, and is what is retained, or for bycatch what dies.
        """
        fate = fate or ("dead" if gear.kind == "bycatch" else "retain")
        unit = "b" if (gear.by_weight if by_weight is None else by_weight) else "n"
        return self.series_total(f"{fate}({unit}):_{gear.number}").sum(axis=1)

    def _places(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three arrays over the rows of a table: year, season, and whether it is in `years`.

        Years and seasons are positions from 0. A table without either column has 0 for it.
        """
        year, season = (
            self.report.column(table, key).clip(-_FAR_YEAR, _FAR_YEAR).astype(int) - first
            if key in table
            else np.zeros(len(table), int)
            for key, first in (("yr", self.years[0]), ("seas", 1))
        )
        if (is_unknown := (season < 0) | (season >= len(self.durations))).any():
            raise self.report.error(
                "the run has no such season", f"line {table.index[is_unknown][0]}"
            )
        return year, season, (year >= 0) & (year < len(self.years))

    def from_every_row(self, table: pd.DataFrame) -> RunArray:
        """Read a table with a row for each year, season, area and morph. Missing rows are NaN."""
        self.report.require(table, "area", "morph", "yr")
        known = pd.MultiIndex.from_frame(self.subpopulations[["area", "morph"]])
        subpopulation = known.get_indexer(pd.MultiIndex.from_frame(table[["area", "morph"]]))
        (year, season, inside), values = self._places(table), np.full(self.shape, np.nan)
        used = inside & (subpopulation >= 0)
        values[year[used], season[used], subpopulation[used]] = self.report.numbers(
            table[used], self.ages
        )
        return values

    def from_lasting_rows(
        self, table: pd.DataFrame | None, columns: list[str] | None = None
    ) -> RunArray | None:
        """Read a table whose rows each hold until the next year that has one.

        A subpopulation without rows of its own, such as a platoon, has those of the nearest kind.
        The last axis is of the `columns`, or else of ages. A table without rows gives None.
        """
        if table is None or (table := table[self._places(table)[2]]).empty:
            return None
        keys = [key for key in _LABELS if key in table]
        year, seasons, _ = self._places(table)
        values, labels = self.report.numbers(table, columns or self.ages), table[keys].to_numpy(str)
        placed = np.empty((*self.shape[:3], values.shape[1]))
        for place, subpopulation in enumerate(self.subpopulations.to_dict("records")):
            rows = np.arange(len(table))
            for column, key in enumerate(keys):
                if len(alike := rows[labels[rows, column] == subpopulation.get(key)]):
                    rows = alike
            for season in range(len(self.durations)):
                in_season = rows[
                    seasons[rows] == (season if season in seasons[rows] else seasons[rows[0]])
                ]
                starts, first = np.unique(year[in_season], return_index=True)
                latest = np.searchsorted(starts, np.arange(len(self.years)), side="right") - 1
                placed[:, season, place] = values[in_season[first[np.maximum(latest, 0)]]]
        return placed

    def catch_at_age(self, gear: Gear, table: str, fate: str) -> RunArray:
        """Return the numbers that a fleet kills ("dead"), meets ("sel") or keeps ("ret").

        `table` is "catch" for CATCH_AT_AGE, or "fates" for DISCARD_AT_AGE. The numbers are NaN
        where it gives none.
        """
        if (rows := self.report.optional_table(table)) is None or "fleet" not in rows:
            return np.full(self.shape, np.nan)
        rows = rows[rows.fleet == gear.number]
        return self.from_every_row(rows[rows.type == fate] if "type" in rows else rows)

    @functools.cached_property
    def _total_mortality(self) -> np.ndarray:
        """Return Z over each season, 2 log(N at its start / N at its middle), if both are given."""
        table = self.report.table("numbers")
        with np.errstate(all="ignore"):
            return 2 * np.log(self.numbers / self.from_every_row(table[table["beg/mid"] == "M"]))

    def exposed(self) -> RunArray:
        """Return the numbers that `effort` and selectivity multiply to give a catch, or NaN.

        They are N (1 - exp(-Z)) / Z, or with Pope's method N exp(-M / 2).
        """
        if self.is_pope:
            return self.numbers * np.exp(-self.mortality / 2)
        total = np.where(np.isfinite(self._total_mortality), self._total_mortality, np.nan)
        return self.numbers * ratio(-np.expm1(-total), total, np.nan)

    @functools.cached_property
    def mortality(self) -> RunArray:
        """Return natural mortality over each season: M times its length.

        Older reports give only the last year's M, and leave out predators. So where the numbers at
        mid-season and the catches show another M, that is used.
        """
        if (stated := self.from_lasting_rows(self.report.table("mortality"))) is None:
            raise InputError("Natural_Mortality has no rows for the years of the run")
        stated = stated * self.durations[None, :, None, None]
        dead = sum(np.nan_to_num(self.catch_at_age(gear, "catch", "dead")) for gear in self.fleets)
        columns = [f"dead(n):_{gear.number}" for gear in self.fleets]
        if not all(column in self.series for column in columns):
            return stated
        is_whole = np.isclose(
            np.sum(dead, axis=(2, 3)), sum(map(self.series_total, columns)), 1e-3, 0
        )
        with np.errstate(all="ignore"):
            total, share = self._total_mortality, dead / self.numbers
            # M = Z - F, where F / Z = (dead / N) / (1 - exp(-Z)).
            seen = total * (1 + share / np.expm1(-total))
            if self.is_pope:  # solve exp(-Z) = exp(-M) - (dead / N) exp(-M / 2)
                seen = -2 * np.log(share / 2 + np.sqrt(share**2 / 4 + np.exp(-total)))
        differs = np.isfinite(seen) & (seen > 0) & (np.abs(seen - stated) > ROUNDING)
        return np.where(differs & is_whole[:, :, None, None], seen, stated)

    @functools.cached_property
    def weight(self) -> RunArray | None:
        """Return the weight of one fish at the start of each season, if the report gives it."""
        if (table := self.report.optional_table("weight")) is not None:
            return self.from_lasting_rows(table[self.report.numbers(table, self.ages).any(axis=1)])
        if (table := self.report.optional_table("biomass")) is None:
            return None
        self.report.require(table, "beg/mid")
        with np.errstate(all="ignore"):
            weight = self.from_every_row(table[table["beg/mid"] == "B"]) / self.numbers
        return np.nan_to_num(gaps_filled(np.where(weight > 0, weight, np.nan)), posinf=0.0)


def gaps_filled(values: np.ndarray) -> np.ndarray:
    """Replace each NaN by the last earlier year's value, or else by the next year's."""
    table = pd.DataFrame(values.reshape(len(values), -1))
    return table.ffill().bfill().to_numpy().reshape(values.shape)


def ratio(above: np.ndarray, below: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """Return `above / below`, or `otherwise` where `below` is not positive."""
    return np.where(below > 0, above / np.where(below > 0, below, 1.0), otherwise)
