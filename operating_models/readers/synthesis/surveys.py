"""A run's indices, each as the survey that gives the abundance which the report has for it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from operating_models.observation.observations import Index
from operating_models.readers.building import index_of, sd_from_cv
from operating_models.readers.synthesis.annual import Annual, mean_survival, tidy
from operating_models.readers.synthesis.gears import Gear
from operating_models.readers.synthesis.population import filled, ratio
from operating_models.readers.synthesis.selectivity import Selectivities
from operating_models.readers.synthesis.spawning import Spawning, matching_share
from operating_models.stock import Survey

_UNITS = {0: "numbers", 1: "weight", 30: "ssb", 33: "recruits"}
_SAME = 2e-4
_UNRELATED = 0.25  # the median gap beyond which an index is of something else


class Reading(NamedTuple):
    """One way to take a survey.

    Attributes:
        seen: `[year, group, age]`, the share of the year's first numbers that it counts.
        worth: Likewise, each in the survey's `unit`.
        share: Of the season that has gone at its last sample. None if it lasts all season.
    """

    unit: Any
    seen: np.ndarray
    worth: np.ndarray
    season: int
    share: float | None


class Surveys:
    """Gathers a run's `surveys`, their `indices`, and each one's `abundance` in the report."""

    def __init__(
        self, annual: Annual, tables: Selectivities, spawning: Spawning, warnings: list[str]
    ) -> None:
        self._annual, self._tables, self._spawning = annual, tables, spawning
        self._population, self._report = annual.population, annual.population.report
        self._warn = warnings.append
        self.surveys: dict[tuple[Gear, int], Survey] = {}
        self.indices: list[Index] = []
        self.abundance: dict[str, pd.Series] = {}
        if (table := self._report.optional("indices")) is None:
            return
        self._report.require(table, "fleet", "use")
        table = table[table.use == "1"]
        table = table[np.isin(self._report.column(table, "yr"), self._past)]
        for gear in self._population.gears:
            if (rows := table[table.fleet == gear.number]).empty:
                continue
            if gear.index_unit not in _UNITS or gear.kind == "predator":
                self._warn(
                    f"The index of {gear.name} is left out: it is not of numbers, biomass, "
                    "spawning output or recruits."
                )
                continue
            if lambda_of(self._report.setting("index_lambdas"), gear) == 0:
                self._warn(f"The index of {gear.name} is left out, as the run gives it no weight.")
                continue
            self._note_differences(gear, rows)
            seasons = self.seasons_of(rows)
            for season in np.unique(seasons):
                name = gear.name if gear.kind == "survey" else f"{gear.name} index"
                name += f" season {season + 1}" * (len(set(seasons)) > 1)
                self._add(gear, name, int(season), rows[seasons == season])

    @property
    def _past(self) -> range:
        return self._population.years[: self._population.past]

    def seasons_of(self, rows: pd.DataFrame) -> np.ndarray:
        """The position of each row's season."""
        given = self._report.column(rows, "seas") if "seas" in rows else np.ones(len(rows))
        return np.abs(given).clip(1, len(self._population.durations)).astype(int) - 1

    def for_ages(self, gear: Gear, season: int, rows: pd.DataFrame) -> Survey:
        """The survey whose ages are in these rows of FIT_AGE_COMPS. It may have no index."""
        known = self.surveys.get((gear, season))
        if known is None:
            others = any(own == gear for own, _ in self.surveys)
            name = gear.name + f" season {season + 1}" * others
            shares = self._shares(rows.drop_duplicates("yr"), season)
            reading = self._selected(gear, "numbers", season, shares, True)
            known = self.surveys[gear, season] = self._survey(name, reading)
        return known

    def _note_differences(self, gear: Gear, rows: pd.DataFrame) -> None:
        report, name = self._report, gear.name
        if gear.index_error:
            self._warn(f"The index of {name} is taken as lognormal, which it is not in the run.")
        abundance, expected = report.numbers(rows, ["vuln_bio", "exp"]).T
        levels = ratio(expected, abundance, 0.0)
        if np.ptp(levels) > 1e-3 * levels.max():
            self._warn(f"The catchability of {name} varies in the run, but is constant here.")
        if "suprper" in rows and (rows.suprper != "_").any():
            self._warn(f"A value of {name} is the mean of a super-period, but is one year's here.")

    def _add(self, gear: Gear, name: str, season: int, rows: pd.DataFrame) -> None:
        rows = rows[self._report.column(rows, "obs") > 0]
        if rows.yr.duplicated().any():
            self._warn(f"The index of {name} keeps only the first of its values in each year.")
        if (rows := rows.drop_duplicates("yr")).empty:
            return
        year, value, sd, abundance = self._report.numbers(rows, ["yr", "obs", "se", "vuln_bio"]).T
        places = year.astype(int) - self._past[0]
        sd = sd / np.sqrt(lambda_of(self._report.setting("index_lambdas"), gear))

        def seen(reading: Reading) -> np.ndarray:
            return (reading.worth * self._annual.numbers).sum(axis=(1, 2))[places]

        def gaps(reading: Reading) -> np.ndarray:
            return np.abs(ratio(seen(reading), abundance, 1.0) - 1)

        shares, tried = self._shares(rows, season), []
        for reading in self._readings(gear, season, shares, seen, abundance):
            tried.append(reading)
            if gaps(reading).max() < _SAME:
                break
        else:
            alike = [own for own in tried if own.unit == tried[0].unit]
            reading = min(alike, key=lambda own: gaps(own).max())
        if np.median(gaps(reading)) > _UNRELATED:
            self._warn(
                f"The index of {name} is left out: its Vuln_bio in the report is not the numbers, "
                "biomass, spawning output or recruits that it would see."
            )
            return
        if reading.unit != tried[0].unit:
            what = "spawning output" if reading.unit == "ssb" else reading.unit
            self._warn(f"The index of {name} is of {what}, as its Vuln_bio in the report shows.")
        elif reading.share is not None and np.ptp(shares) > 0.01 and reading.unit != "ssb":
            self._warn(
                f"The month of {name} varies in the run. Here it has its last month, and each "
                "year's selectivity allows for the deaths between that and its own."
            )
        self.surveys[gear, season] = self._survey(name, reading)
        self.abundance[name] = pd.Series(abundance, year.astype(int))
        if gear.index_error == -1:
            sd = sd_from_cv(sd / value)
        series = pd.DataFrame({"value": value, "sd": sd}, year.astype(int)).reindex(self._past)
        self.indices.append(index_of(name, self._past, *series.to_numpy().T))

    def _shares(self, rows: pd.DataFrame, season: int) -> np.ndarray:
        """For every year, the share of the `season` that has gone at the sample then or before."""
        report, durations = self._report, self._population.durations
        year = report.column(rows, "yr")
        time = np.full(len(rows), durations[: season + 1].sum() - durations[season] / 2)
        if "month" in rows:
            time = (np.abs(report.column(rows, "month")) % 1000 - 1) / 12
        elif "time" in rows:
            time = (report.column(rows, "time") - year) * durations.sum()
        shares = np.full(len(self._population.years), np.nan)
        gone = (time - durations[:season].sum()) / durations[season]
        shares[year.astype(int) - self._past[0]] = gone.clip(0, 1)
        return filled(shares)

    def _readings(
        self,
        gear: Gear,
        season: int,
        shares: np.ndarray,
        seen: Callable[[Reading], np.ndarray],
        abundance: np.ndarray,
    ) -> Iterator[Reading]:
        """The one that the report states, then others that it may stand for."""
        unit = _UNITS[gear.index_unit]
        if unit in ("numbers", "weight"):
            for timing in (None, shares) if gear.fishes else (shares, None):
                yield self._selected(gear, unit, season, timing, True, shares)
                yield self._selected(gear, unit, season, timing, False)
            if "month" not in self._report.table("indices"):  # its time is then only rough
                for is_then in (False, True):

                    def at(share: float, is_then: bool = is_then) -> Reading:
                        timing = np.full(len(shares), share)
                        return self._selected(gear, unit, season, timing, is_then, shares)

                    yield at(matching_share(lambda own, at=at: seen(at(own)), abundance))
        # 3.24 calls these numbers or biomass too.
        special = {"ssb": self._of_spawning, "recruits": self._of_recruits}
        for name in sorted(special, key=lambda own: own != unit):
            yield special[name](gear)

    def _selected(
        self, gear: Gear, unit: str, season: int, shares: Any, is_then: bool, months: Any = None
    ) -> Reading:
        """At each year's share of the season, or through all of it.

        If `is_then`, fish have the lengths of that sub-season, and otherwise those of mid-season.
        """
        annual, count = self._annual, self._tables.sub_seasons
        alive = annual.alive(season, None if shares is None else shares[:, None, None, None])
        months = shares if months is None else months
        parts = np.zeros(len(alive), int)
        if is_then:
            parts = np.minimum(months * count + 1e-3, count - 1).astype(int) + 1
        seen, worth = np.zeros(annual.numbers.shape), np.zeros(annual.numbers.shape)
        for part in np.unique(parts):
            own, rows = self._tables.at_age(gear, int(part)), parts == part
            is_landed = gear.kind == "catch"
            counted = alive * own.selectivity * (own.kept if is_landed else 1.0)
            each = (own.kept_weight if is_landed else own.weight) if unit == "weight" else 1.0
            seen[rows], worth[rows] = (annual.summed(counted * x)[rows] for x in (1.0, each))
        return Reading(unit, seen, worth, season, None if shares is None else float(shares[-1]))

    def _of_spawning(self, gear: Gear) -> Reading:
        season, share, fecundity = self._spawning
        inside = (self._population.parts.area == gear.area).to_numpy(float)[None, None, :, None]
        output = self._annual.alive(season, share) * fecundity
        every, worth = self._annual.summed(output), self._annual.summed(output * inside)
        alive = self._annual.summed(self._annual.alive(season, share))
        plain = self._annual.summed(self._annual.alive(season, share) * inside)
        return Reading(
            "ssb", np.where(every > 0, ratio(worth, every, 0) * alive, plain), worth, season, share
        )

    def _of_recruits(self, _: Gear) -> Reading:
        first = self._population.is_present.any(axis=(0, 1)).argmax()
        seen = np.ones(self._annual.numbers.shape) * (np.arange(self._population.shape[3]) == first)
        return Reading("recruits", seen, seen, 0, 0.0)

    def _survey(self, name: str, reading: Reading) -> Survey:
        """Its selectivity makes up for any difference between the run's survival and ours."""
        annual, durations = self._annual, self._population.durations
        start, length = durations[: reading.season].sum(), durations[reading.season]
        timing, duration = (
            np.array([start + (reading.share or 0) * length, length]) / durations.sum()
        )
        timing = round(float(timing), 6)
        duration = min(round(float(duration), 6), 1 - timing) * (reading.share is None)
        total = annual.mortality + annual.fishing
        alive = np.exp(-timing * total) * mean_survival(duration * total)
        weight = tidy(ratio(reading.worth, reading.seen, 0.0)) if reading.unit == "weight" else None
        unit: Any = "numbers" if reading.unit == "recruits" else reading.unit
        return Survey(name, tidy(reading.seen / alive, 8), unit, timing, duration, weight)


def lambda_of(fields: list[str], gear: Gear) -> float:
    """From a line of LIKELIHOOD, which has a dash and then a number for each fleet."""
    value = pd.to_numeric([*fields[int(gear.number) :], "1"][0], errors="coerce")
    return float(value) if value >= 0 else 1.0
