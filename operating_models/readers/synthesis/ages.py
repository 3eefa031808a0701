"""A Stock Synthesis run's age compositions: one for each fleet or survey, by year.

A gear is any fleet or survey of the run.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.gears import Fleet, Survey
from operating_models.observation.ages import AgeComposition
from operating_models.readers.building import composition_of
from operating_models.readers.synthesis import age_files
from operating_models.readers.synthesis.age_files import KEYS, LENGTHS
from operating_models.readers.synthesis.annual import AnnualModel
from operating_models.readers.synthesis.gears import Gear
from operating_models.readers.synthesis.layouts import ECHOED_DATA, SAMPLE_SIZES
from operating_models.readers.synthesis.population import ROUNDING, ratio
from operating_models.readers.synthesis.surveys import SurveyReader, lambda_of

_DISCARDED, _RETAINED = 1, 2  # Stock Synthesis's codes for the partition of a sample
_FEW = 0.01  # of a bin's fish, that may be of other ages than its own


class AgeSampleReader:
    """Gathers a run's age `compositions`, and the `files` that they come from.

    Attributes:
        tables: Under "age_samples", the years and sizes of samples whose proportions are in no
            file. Empty if there are no such samples.
    """

    def __init__(
        self,
        annual: AnnualModel,
        fleets: dict[Gear, Fleet],
        surveys: SurveyReader,
        warnings: list[str],
    ) -> None:
        self._annual, self._population = annual, annual.population
        self._report, self._warn = annual.population.report, warnings.append
        self._years = self._population.years[: self._population.past_years]
        self.compositions: list[AgeComposition] = []
        self.files: list[Path] = []
        self._unread: list[tuple[str, int, int, int, float]] = []
        if (table := self._report.optional_table("age_samples")) is not None:
            self._read(table, fleets, surveys)
        columns = ["source", "year", "first_age", "last_age", "sample_size"]
        unread = pd.DataFrame(self._unread, columns=columns)
        self.tables = {"age_samples": unread} if len(unread) else {}
        if self.compositions:
            self._warn(
                "Age samples have their sexes and seasons pooled, and are taken to have no ageing "
                "error. Bins that hold several ages, such as the oldest, are left out."
            )
        if len(unread):
            self._warn(
                f"The report has the years and sizes of the age samples of "
                f"{', '.join(unread.source.unique())}, which a closed loop goes on with, but not "
                "their proportions. To refit those, put CompReport.sso or the run's data file "
                "beside it."
            )

    def _read(self, table: pd.DataFrame, fleets: dict[Gear, Fleet], surveys: SurveyReader) -> None:
        """Add a composition for each fleet, and each season of a survey, in FIT_AGE_COMPS."""
        samples = self._with_proportions(self._list_samples(table))
        for gear in (gear for gear in self._population.gears if gear.kind != "predator"):
            rows = self._usable_samples(gear, samples[samples.fleet == int(gear.number)], fleets)
            if gear.fishes:
                self._add_composition(fleets[gear], rows[rows.yr.isin(self._years_fished(gear))])
                continue
            seasons = surveys.seasons_of(table.loc[rows.index])
            for season in np.unique(seasons):
                in_season = rows[seasons == season]
                survey = surveys.for_ages(gear, int(season), table.loc[in_season.index])
                self._add_composition(survey, in_season)

    def _years_fished(self, gear: Gear) -> np.ndarray:
        return np.array(self._population.years)[self._population.catch(gear) > 0]

    def _list_samples(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a row of numbers for each sample in FIT_AGE_COMPS.

        Beside the `KEYS` and `LENGTHS`, it has the sample size as `fish`, and `is_used` for whether
        the run fits it.
        """
        table = table if "sexes" in table else table.rename(columns={"sex": "sexes"})
        self._report.require(table, "use")
        size = next((column for column in SAMPLE_SIZES if column in table), SAMPLE_SIZES[-1])
        values = self._report.numbers(table, [*KEYS, *LENGTHS, size])
        rows = pd.DataFrame(values, table.index, [*KEYS, *LENGTHS, "fish"])
        rows = rows.assign(is_used=table.use != "skip", fish=rows.fish.abs())
        return self._with_matching_keys(rows)

    def _with_matching_keys(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Add the columns by which the report's samples match those of another file one to one.

        `has_all_lengths` is false for a sample of ages at given lengths, taken to be one that spans
        under half the range of all samples. `repeat` counts the samples that are otherwise alike.
        """
        if self._population.subpopulations.sex.nunique() == 1:
            rows = rows.assign(sexes=0.0)
        low, high = rows.lbin_lo, rows.lbin_hi
        ends = pd.concat([low[low > 0], high[np.isfinite(high)]])
        has_all_lengths = (high > low) & ~(high - low < (ends.max() - ends.min()) / 2)
        rows = rows.assign(has_all_lengths=has_all_lengths)
        return rows.assign(repeat=rows.groupby([*KEYS, "has_all_lengths"]).cumcount())

    def _with_proportions(self, samples: pd.DataFrame) -> pd.DataFrame:
        """Add a column for each age bin, from the first file beside the report that has them."""
        report, sexes = self._report, self._population.subpopulations.sex.nunique()
        named = [Path(text.replace("\\", "/")).name for text in report.setting("data_file")[:1]]
        for name in (*ECHOED_DATA, *named, "CompReport.sso"):
            if (path := report.beside(name)) is None:
                continue
            try:
                if name == "CompReport.sso":
                    proportions = age_files.from_composition_report(path)
                else:
                    ages = len(self._population.ages)
                    proportions = age_files.from_data_file(path, ages, sexes, samples)
            except InputError as error:
                self._warn(f"No ages are read from {error}.")
                continue
            if proportions is not None:
                self.files.append(path)
                proportions = self._with_matching_keys(proportions).drop(columns=LENGTHS)
                joined = samples.merge(proportions, "left", [*KEYS, "has_all_lengths", "repeat"])
                return joined.set_axis(samples.index)
        return samples

    def _usable_samples(
        self, gear: Gear, rows: pd.DataFrame, fleets: dict[Gear, Fleet]
    ) -> pd.DataFrame:
        """Return a gear's samples that are of all lengths and of its catch. Warn of the others."""
        weight = lambda_of(self._report.setting("age_lambdas"), gear)
        rows = rows.assign(fish=rows.fish * weight)
        rows = rows[rows.yr.isin(self._years) & (rows.fish > 0)]
        fitted, whole = rows[rows.is_used], rows[rows.has_all_lengths]
        rows = fitted[fitted.has_all_lengths]
        if len(rows) < len(fitted):
            text = f"The ages at given lengths of {gear.name} are left out."
            if rows.empty and len(rows := whole):
                text += " Its ages of all lengths, which the run has but does not fit, stand in."
            self._warn(text)
        if gear.fishes and np.any(fleets[gear].retention < 1 - ROUNDING):
            is_other = (
                (rows.part == _RETAINED) if gear.kind == "bycatch" else rows.part != _RETAINED
            )
        else:
            is_other = rows.part == _DISCARDED
        if is_other.any():
            self._warn(
                f"{is_other.sum()} age samples of {gear.name} are left out, since they are not of "
                "the fish that count as its catch."
            )
        return rows[~is_other]

    def _add_composition(self, gear: Fleet | Survey, rows: pd.DataFrame) -> None:
        """Pool a gear's samples by year into a composition.

        If no file has their proportions, only their years and sizes are noted.
        """
        if rows.empty:
            return
        places = rows.yr.to_numpy(int) - self._years[0]
        selected = gear.fates().caught if isinstance(gear, Fleet) else gear.selectivity
        expected = np.array(selected * self._annual.numbers).sum(axis=1)[: len(self._years)]
        expected *= self._population.is_present.any(axis=(0, 1))
        bins = [column for column in rows if not isinstance(column, str)]
        counts = rows[bins].to_numpy(float).clip(min=0)
        is_read = counts.sum(axis=1) > 0
        ages = self._single_ages(bins if is_read.any() else self._stated_bins(), expected[places])
        if len(ages) < 2:
            self._warn(f"The ages of {gear.name} are left out: too few bins hold a single age.")
        elif not is_read.any():
            sizes = rows.fish.groupby(rows.yr.astype(int)).sum()
            self._unread += [(gear.name, year, ages[0], ages[-1], n) for year, n in sizes.items()]
        else:
            if not is_read.all():
                self._warn(
                    f"{np.sum(~is_read)} age samples of {gear.name} are left out, since "
                    f"{self.files[0].name} does not have them."
                )
            fish = ratio(np.nan_to_num(counts), counts.sum(axis=1, keepdims=True), 0.0)
            fish = (fish * rows.fish.to_numpy()[:, None])[:, [bins.index(age) for age in ages]]
            amounts = np.zeros((len(self._years), len(ages)))
            np.add.at(amounts, places, fish)
            amounts *= expected[:, ages.start : ages.stop] > 0
            if (sizes := amounts.sum(axis=1)).any():
                shares = ratio(amounts, sizes[:, None], 0.0)
                self.compositions.append(
                    composition_of(gear.name, self._years, ages[0], shares, sizes)
                )

    def _stated_bins(self) -> list[int]:
        """Return the age bins that the report lists, or else one for each age."""
        lines = self._report.section("overall_comps")
        for _, fields in (line for _, line in zip(range(2000), lines, strict=False)):
            if "age_bins" in fields:
                given = pd.to_numeric(fields[fields.index("age_bins") + 1 :], errors="coerce")
                return [int(age) for age in given if 0 <= age < 1000]
        return [*range(len(self._population.ages))]

    def _single_ages(self, bins: list[int], expected: np.ndarray) -> range:
        """Return the longest range of ages that each have a bin almost to themselves.

        Args:
            bins: The first age of each bin.
            expected: The `[sample, age]` fish that the gear would see, which show how much of a bin
                is of other ages than its own.
        """
        seen, best, start = expected.sum(axis=0), range(0), None
        edges = [0, *bins[1:], max(len(seen), *bins, 0) + 1]
        for age, low, high in zip(bins, edges, edges[1:], strict=False):
            alone = seen[age] if age < len(seen) else 0.0
            if not alone > max(1 - _FEW, 0) * seen[low:high].sum() or alone < 1e-9 * seen.sum():
                start = None
                continue
            start = age if start is None or age - 1 not in bins else start
            best = max(best, range(start, age + 1), key=len)
        return best
