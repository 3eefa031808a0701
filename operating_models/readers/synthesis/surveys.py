"""A Stock Synthesis run's indices, and the surveys of the annual model that see the same fish.

The report gives the abundance behind each index as Vuln_bio, but not always how it was worked out.
So several views of the stock are tried, and the one that gives that abundance is kept.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from operating_models.gears import Survey
from operating_models.observation.index import Index
from operating_models.readers.building import index_of, sd_from_cv
from operating_models.readers.synthesis.annual import AnnualModel, ModelArray, mean_survival, tidy
from operating_models.readers.synthesis.gears import Gear
from operating_models.readers.synthesis.population import gaps_filled, ratio
from operating_models.readers.synthesis.selectivity import SelectivityReader
from operating_models.readers.synthesis.spawning import Spawning, matching_share

_Unit = Literal["numbers", "weight", "ssb", "recruits"]
_UNITS: dict[int, _Unit] = {0: "numbers", 1: "weight", 30: "ssb", 33: "recruits"}
_SAME = 2e-4  # the relative gap from the report's abundance at which a view is accepted at once
_SAME_CATCHABILITY = 1e-3  # the relative range that is only rounding
_UNRELATED = 0.25  # the median gap beyond which an index is of something else


class SurveyView(NamedTuple):
    """One account of what a survey sees, to be tried against the abundance in the report.

    Attributes:
        seen: The fish that it counts, for each one at the start of the year.
        amount: What those fish add to the index, in its `unit`.
        share: The share of the season gone at its last sample. None if it lasts all season.
    """

    unit: _Unit
    seen: ModelArray
    amount: ModelArray
    season: int
    share: float | None


class SurveyReader:
    """Gathers a run's surveys and their indices.

    Attributes:
        surveys: By the run's fleet or survey, and the position of the season in which it samples.
        abundance: By the name of a survey, its yearly Vuln_bio in the report.
    """

    def __init__(
        self,
        annual: AnnualModel,
        tables: SelectivityReader,
        spawning: Spawning,
        warnings: list[str],
    ) -> None:
        self._annual, self._tables, self._spawning = annual, tables, spawning
        self._population, self._report = annual.population, annual.population.report
        self._warn = warnings.append
        self.surveys: dict[tuple[Gear, int], Survey] = {}
        self.indices: list[Index] = []
        self.abundance: dict[str, pd.Series] = {}
        if (table := self._report.optional_table("indices")) is None:
            return
        self._report.require(table, "fleet", "use")
        table = table[table.use == "1"]
        table = table[np.isin(self._report.column(table, "yr"), self._past_years)]
        for gear in self._population.gears:
            if len(rows := table[table.fleet == gear.number]):
                self._read_gear(gear, rows)

    def _read_gear(self, gear: Gear, rows: pd.DataFrame) -> None:
        """Add an index for each season in which a gear has `rows`, or warn that it is left out."""
        if gear.index_unit not in _UNITS or gear.kind == "predator":
            self._warn(
                f"The index of {gear.name} is left out: it is not of numbers, biomass, "
                "spawning output or recruits."
            )
            return
        if lambda_of(self._report.setting("index_lambdas"), gear) == 0:
            self._warn(f"The index of {gear.name} is left out, as the run gives it no weight.")
            return
        if gear.index_error:
            self._warn(
                f"The index of {gear.name} is taken as lognormal, which it is not in the run."
            )
        if "suprper" in rows and (rows.suprper != "_").any():
            self._warn(f"The values of {gear.name} that are means of super-periods are left out.")
            rows = rows[rows.suprper == "_"]
        seasons = self.seasons_of(rows)
        for season in np.unique(seasons):
            name = gear.name if gear.kind == "survey" else f"{gear.name} index"
            if len(set(seasons)) > 1:
                name += f" season {season + 1}"
            self._add_index(gear, name, int(season), rows[seasons == season])

    @property
    def _past_years(self) -> range:
        """The run's years before its forecast."""
        return self._population.years[: self._population.past_years]

    def seasons_of(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the position of each row's season, from 0."""
        given = self._report.column(rows, "seas") if "seas" in rows else np.ones(len(rows))
        return np.abs(given).clip(1, len(self._population.durations)).astype(int) - 1

    def for_ages(self, gear: Gear, season: int, rows: pd.DataFrame) -> Survey:
        """Return the survey of these rows of FIT_AGE_COMPS, adding one if it has no index."""
        if (gear, season) not in self.surveys:
            has_other_seasons = any(known == gear for known, _ in self.surveys)
            name = f"{gear.name} season {season + 1}" if has_other_seasons else gear.name
            shares = self._season_shares(rows.drop_duplicates("yr"), season)
            view = self._selectivity_view(gear, "numbers", season, shares, lengths_at=shares)
            self.surveys[gear, season] = self._survey(name, view)
        return self.surveys[gear, season]

    def _add_index(self, gear: Gear, name: str, season: int, rows: pd.DataFrame) -> None:
        """Add one season's index, with the survey whose view best gives the report's Vuln_bio."""
        rows = rows[self._report.column(rows, "obs") > 0]
        if rows.empty:
            return
        firsts = rows.drop_duplicates("yr")
        year, abundance = self._report.numbers(firsts, ["yr", "vuln_bio"]).T
        places = year.astype(int) - self._past_years[0]

        def seen(view: SurveyView) -> np.ndarray:
            return (view.amount * self._annual.numbers).sum(axis=(1, 2))[places]

        def gaps(view: SurveyView) -> np.ndarray:
            return np.abs(ratio(seen(view), abundance, 1.0) - 1)

        shares, tried = self._season_shares(firsts, season), []
        for view in self._candidate_views(gear, season, shares, seen, abundance):
            tried.append(view)
            if gaps(view).max() < _SAME:
                break
        else:
            alike = [other for other in tried if other.unit == tried[0].unit]
            view = min(alike, key=lambda other: gaps(other).max())
        if np.median(gaps(view)) > _UNRELATED:
            self._warn(
                f"The index of {name} is left out: its Vuln_bio in the report is not the numbers, "
                "biomass, spawning output or recruits that it would see."
            )
            return
        if view.unit != tried[0].unit:
            what = "spawning output" if view.unit == "ssb" else view.unit
            self._warn(f"The index of {name} is of {what}, as its Vuln_bio in the report shows.")
        elif view.share is not None and np.ptp(shares) > 0.01 and view.unit != "ssb":
            self._warn(
                f"The month of {name} varies in the run. Here it has its last month, and each "
                "year's selectivity allows for the deaths between that and its own."
            )
        self.surveys[gear, season] = self._survey(name, view)
        self.abundance[name] = pd.Series(abundance, year.astype(int))
        self.indices.append(self._yearly_index(gear, name, rows))

    def _yearly_index(self, gear: Gear, name: str, rows: pd.DataFrame) -> Index:
        """Return one value a year, at one catchability, with the residuals that the run has.

        Each value is restated as the run's expected value times Obs / Exp, where that expected
        value is for the year's first sample and the last catchability. Several values in a year
        become their geometric mean, weighted by precision, which has the same likelihood.
        """
        columns = ["yr", "obs", "exp", "se", "vuln_bio"]
        year, value, expected, sd, abundance = self._report.numbers(rows, columns).T
        year = year.astype(int)
        sd = sd / np.sqrt(lambda_of(self._report.setting("index_lambdas"), gear))
        if gear.index_error == -1:
            sd = sd_from_cv(sd / value)
        catchability = ratio(expected, abundance, 0.0)
        if np.ptp(catchability) > _SAME_CATCHABILITY * catchability.max():
            self._warn(
                f"The catchability of {name} varies in the run. Its values are restated at that "
                f"of {year.max()}, so that they have the run's residuals."
            )
            value = value * ratio(catchability[year.argmax()], catchability, 1.0)
        samples = pd.DataFrame({"value": value, "sd": sd, "abundance": abundance}, year)
        if samples.index.has_duplicates:
            self._warn(f"The values of {name} within one year are joined into one.")
            samples = samples.groupby(level=0).apply(_pool_samples)
        return index_of(
            name, self._past_years, *samples.reindex(self._past_years)[["value", "sd"]].to_numpy().T
        )

    def _season_shares(self, rows: pd.DataFrame, season: int) -> np.ndarray:
        """Return for every year the share of the `season` that has gone when its sample is taken.

        A year without a sample has the share of the last earlier one, or else of the next.
        """
        report, durations = self._report, self._population.durations
        year = report.column(rows, "yr")
        time = np.full(len(rows), durations[: season + 1].sum() - durations[season] / 2)
        if "month" in rows:
            time = (np.abs(report.column(rows, "month")) % 1000 - 1) / 12
        elif "time" in rows:
            time = (report.column(rows, "time") - year) * durations.sum()
        shares = np.full(len(self._population.years), np.nan)
        gone = (time - durations[:season].sum()) / durations[season]
        shares[year.astype(int) - self._past_years[0]] = gone.clip(0, 1)
        return gaps_filled(shares)

    def _candidate_views(
        self,
        gear: Gear,
        season: int,
        shares: np.ndarray,
        seen: Callable[[SurveyView], np.ndarray],
        abundance: np.ndarray,
    ) -> Iterator[SurveyView]:
        """Yield the view that the report states for an index, then others that it may stand for.

        Args:
            shares: By year, the share of the season gone at its sample.
            seen: Gives a view's abundance in the years sampled, to compare with the report's
                `abundance`.
        """
        unit = _UNITS[gear.index_unit]
        if unit in ("numbers", "weight"):
            for timing in (None, shares) if gear.fishes else (shares, None):
                for lengths_at in (shares, None):
                    yield self._selectivity_view(gear, unit, season, timing, lengths_at)
            if "month" not in self._report.table("indices"):  # its time is then only rough

                def at(share: float, lengths_at: np.ndarray | None) -> SurveyView:
                    timing = np.full(len(shares), share)
                    return self._selectivity_view(gear, unit, season, timing, lengths_at)

                def at_matching_time(lengths_at: np.ndarray | None) -> SurveyView:
                    share = matching_share(lambda share: seen(at(share, lengths_at)), abundance)
                    return at(share, lengths_at)

                yield from map(at_matching_time, (None, shares))
        # 3.24 calls these numbers or biomass too.
        special = {"ssb": self._spawning_view, "recruits": self._recruits_view}
        for name in sorted(special, key=lambda name: name != unit):
            yield special[name](gear)

    def _selectivity_view(
        self,
        gear: Gear,
        unit: _Unit,
        season: int,
        shares: np.ndarray | None,
        lengths_at: np.ndarray | None,
    ) -> SurveyView:
        """Return the view of a gear that sees fish through its selectivity.

        Args:
            shares: By year, the share of the season at which it samples. None for all season.
            lengths_at: By year, the share at which fish have their lengths. None for mid-season.
        """
        annual, count = self._annual, self._tables.sub_seasons
        alive = annual.alive(season, None if shares is None else shares[:, None, None, None])
        sub_seasons = np.zeros(len(alive), int)
        if lengths_at is not None:
            sub_seasons = np.minimum(lengths_at * count + 1e-3, count - 1).astype(int) + 1
        seen, amount = np.zeros(annual.numbers.shape), np.zeros(annual.numbers.shape)
        is_landed = gear.kind == "catch"
        for sub_season in np.unique(sub_seasons):
            at_age, years = self._tables.at_age(gear, int(sub_season)), sub_seasons == sub_season
            counted = alive * at_age.selectivity * (at_age.kept if is_landed else 1.0)
            weight = at_age.kept_weight if is_landed else at_age.weight
            seen[years] = annual.summed(counted)[years]
            amount[years] = annual.summed(counted * weight if unit == "weight" else counted)[years]
        return SurveyView(unit, seen, amount, season, None if shares is None else float(shares[-1]))

    def _spawning_view(self, gear: Gear) -> SurveyView:
        """Return the view of an index of the spawning output in the gear's area."""
        season, share, fecundity = self._spawning
        inside = (self._population.subpopulations.area == gear.area).to_numpy(float)[
            None, None, :, None
        ]
        output = self._annual.alive(season, share) * fecundity
        whole_output, amount = self._annual.summed(output), self._annual.summed(output * inside)
        alive = self._annual.summed(self._annual.alive(season, share))
        alive_inside = self._annual.summed(self._annual.alive(season, share) * inside)
        return SurveyView(
            "ssb",
            np.where(whole_output > 0, ratio(amount, whole_output, 0) * alive, alive_inside),
            amount,
            season,
            share,
        )

    def _recruits_view(self, _: Gear) -> SurveyView:
        """Return the view of an index of the youngest age, at the start of the year."""
        first = self._population.is_present.any(axis=(0, 1)).argmax()
        seen = np.ones(self._annual.numbers.shape) * (np.arange(self._population.shape[3]) == first)
        return SurveyView("recruits", seen, seen, 0, 0.0)

    def _survey(self, name: str, view: SurveyView) -> Survey:
        """Return the annual model's survey that sees what the `view` does.

        Its selectivity makes up for any difference between the run's survival and ours.
        """
        annual, durations = self._annual, self._population.durations
        start, length = durations[: view.season].sum(), durations[view.season]
        timing, duration = np.array([start + (view.share or 0) * length, length]) / durations.sum()
        timing = round(float(timing), 6)
        duration = min(round(float(duration), 6), 1 - timing) * (view.share is None)
        total = annual.mortality + annual.fishing
        alive = np.exp(-timing * total) * mean_survival(duration * total)
        weight = tidy(ratio(view.amount, view.seen, 0.0)) if view.unit == "weight" else None
        unit: Literal["numbers", "weight", "ssb"] = (
            "numbers" if view.unit == "recruits" else view.unit
        )
        return Survey(name, tidy(view.seen / alive, 8), unit, timing, duration, weight)


def _pool_samples(samples: pd.DataFrame) -> pd.Series:
    """Return one year's samples as a single `value` and `sd`.

    Each is first scaled to the abundance at the year's first sample. The value is then their
    geometric mean, weighted by precision.
    """
    precisions = samples.sd**-2
    logs = np.log(samples.value * samples.abundance.iloc[0] / samples.abundance)
    value = np.exp(np.average(logs, weights=precisions))
    return pd.Series({"value": value, "sd": precisions.sum() ** -0.5})


def lambda_of(fields: list[str], gear: Gear) -> float:
    """Return the lambda that weights a gear's data in the run's likelihood, or 1 if unstated.

    `fields` are those of a line of lambdas in LIKELIHOOD: a dash, and then one for each gear.
    """
    value = pd.to_numeric([*fields[int(gear.number) :], "1"][0], errors="coerce")
    return float(value) if value >= 0 else 1.0
