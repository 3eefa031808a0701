"""Each fleet's selectivity, retention and weights at age, from those at length and age.

A gear is a fleet or survey of a Stock Synthesis run. It meets the fish that it selects, whether it
then keeps or releases them. A factor is one kind of row in AGE_SELEX or LEN_SELEX: "lsel" and
"asel" are selectivity at length and at age, and "asel2" is the two together, at age.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from operating_models.readers.synthesis.gears import Gear
from operating_models.readers.synthesis.population import (
    ROUNDING,
    RunArray,
    RunPopulation,
    gaps_filled,
    ratio,
)
from operating_models.readers.synthesis.report import SynthesisReport

# If no more than this share of released fish survive, the dead say too little of how many are kept.
_FEW_SPARED = 0.2


class GearAtAge(NamedTuple):
    """What one fleet or survey does to the fish of each age.

    Attributes:
        kept: The share of the fish met that are retained.
        dead: The share of them that die, whether retained or released.
        weight: The mean weight of a fish that is met.
        kept_weight: The mean weight of one that is retained.
    """

    selectivity: RunArray
    kept: RunArray
    dead: RunArray
    weight: RunArray
    kept_weight: RunArray

    @property
    def released_weight(self) -> RunArray:
        """The mean weight of a fish that is not retained, which makes up the rest of `weight`."""
        released = np.where(self.kept < 1 - ROUNDING, 1 - self.kept, 0.0)
        rest = np.maximum(self.weight - self.kept * self.kept_weight, 0.0)
        return ratio(rest, released, self.weight)


class SelectivityReader:
    """Reads each gear's selectivity, retention and weights from AGE_SELEX and LEN_SELEX.

    Attributes:
        sub_seasons: How many times in a season the run works out the lengths of fish.
    """

    def __init__(self, population: RunPopulation) -> None:
        self.population, self.report = population, population.report
        report = self.report
        self._by_age = _by_factor(report, report.table("by_age"))
        by_length = report.optional_table("by_length")
        self._by_length = {} if by_length is None else _by_factor(report, by_length)
        self._lengths = [] if by_length is None else [key for key in by_length if key[0].isdigit()]
        stated = [*report.setting("sub_seasons"), "2"][0]
        self.sub_seasons = max(int(report.number(stated, "N_sub_seasons")), 1)
        self._keys = _age_length_keys(report) if self._lengths else {}

    def factor(self, name: str, fleet: str) -> RunArray | None:
        """Return one factor of AGE_SELEX, such as "asel2", or None if the fleet has no rows."""
        rows = self._by_age.get((name, fleet))
        if rows is not None and name == "fecund":  # some versions print zeros in the forecast
            rows = rows[self.report.numbers(rows, self.population.ages).any(axis=1)]
        return self.population.from_lasting_rows(rows)

    def at_age(self, gear: Gear, sub_season: int | None = None) -> GearAtAge:
        """Return a gear's schedules, for the lengths of mid-season or of a `sub_season`.

        Its selectivity is zero outside its own area.
        """
        population, ones = self.population, np.ones(self.population.shape)
        met, met_weight = self._over_lengths("lsel", gear, None) or (ones, None)
        selectivity = self.factor("asel2", gear.number)
        if selectivity is None:
            by_age = self.factor("asel", gear.number)
            selectivity = met * (1.0 if by_age is None else by_age)
        # The report's own weights allow for growth that changes; the key is of the last year alone.
        weights = self.factor("bodywt", gear.number), met_weight, population.weight, 0 * ones
        weight = next(known for known in weights if known is not None)
        if sub_season and (at_sub_season := self._over_lengths("lsel", gear, sub_season)):
            selectivity = selectivity * ratio(at_sub_season[0], met, 1.0)
            if met_weight is not None:
                weight = weight * ratio(at_sub_season[1], met_weight, 1.0)
            met, met_weight = at_sub_season

        kept, kept_weight = self._over_lengths("keep", gear, sub_season) or (met, None)
        dead, _ = self._over_lengths("dead", gear, sub_season) or (met, None)
        kept, dead = ratio(kept, met, 1.0), ratio(dead, met, 1.0)
        if (retained := self.factor("aret", gear.number)) is not None:
            discard_mortality = self.factor("amort", gear.number)
            kept = kept * retained
            dead = kept + (1 - kept) * (1.0 if discard_mortality is None else discard_mortality)
        heavier: RunArray | float = 1.0
        if kept_weight is not None and met_weight is not None:
            heavier = np.where(kept_weight > 0, ratio(kept_weight, met_weight, 1.0), 1.0)
        inside = (population.subpopulations.area == gear.area).to_numpy(float)[None, None, :, None]
        return GearAtAge(
            selectivity * inside, kept.clip(0, 1), dead.clip(0, 1), weight, weight * heavier
        )

    def of_fleet(self, gear: Gear) -> GearAtAge:
        """Return a fleet's schedules, with the shares kept and dead that its catch at age shows.

        Those shares differ from `at_age`'s if the fleet retains by length and growth changes, or if
        the report has no age-length key.
        """
        at_age, population = self.at_age(gear), self.population

        def corrected(shares: np.ndarray, reported: np.ndarray) -> np.ndarray:
            """Return the `reported` shares, where they differ from `shares` by more than rounding.

            A year with none reported keeps the last difference, or else takes the next.
            """
            gaps = gaps_filled(reported - shares)
            return np.where(np.abs(gaps) > ROUNDING, shares + gaps, shares).clip(0, 1)

        met, dead, kept = (
            population.catch_at_age(gear, "fates", fate) for fate in ("sel", "dead", "ret")
        )
        if np.isnan(met).all() and (at_age.kept < 1).any():
            # Before 3.30.12 only the dead are listed. The same share of the released still dies.
            effort = population.effort(gear)[:, :, None, None]
            dead = population.catch_at_age(gear, "catch", "dead")
            met = np.where(dead > 0, effort * at_age.selectivity * population.exposed(), 0.0)
            spared = ratio(1 - at_age.dead, 1 - at_age.kept, 0.0)
            kept = met - ratio(met - dead, spared * (spared > _FEW_SPARED), np.nan)
        kept = corrected(at_age.kept, ratio(kept, met, np.nan))
        dead = corrected(at_age.dead, ratio(dead, met, np.nan))
        return at_age._replace(kept=np.minimum(kept, dead), dead=dead)

    def _over_lengths(
        self, factor: str, gear: Gear, sub_season: int | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return a factor of LEN_SELEX averaged within each age, and the mean weight it selects.

        Both use the age-length key. The result is None if the report lacks any table that it needs.
        """
        population, biology = self.population, self.report.optional_table("length_biology")
        if not self._keys or biology is None:
            return None
        values = population.from_lasting_rows(
            self._by_length.get((factor, gear.number)), self._lengths
        )
        if values is None:
            return None
        share, weight = np.empty(population.shape), np.empty(population.shape)
        for place, subpopulation in enumerate(population.subpopulations.itertuples()):
            rows = biology[biology.gp == subpopulation.gp] if "gp" in biology else biology
            column = "wt_m" if subpopulation.sex == "2" and "wt_m" in rows else "wt_f"
            at_length = self.report.column(rows[: len(self._lengths)], column)
            for season in range(len(population.durations)):
                middle = self._keys.get(
                    (season + 1, self.sub_seasons // 2 + 1, subpopulation.morph)
                )
                key = self._keys.get((season + 1, sub_season or 0, subpopulation.morph), middle)
                if key is None or key.shape != (len(self._lengths), len(population.ages)):
                    return None
                if len(at_length) != len(key):
                    return None
                share[:, season, place] = values[:, season, place] @ key
                weight[:, season, place] = values[:, season, place] @ (key * at_length[:, None])
        return share, ratio(weight, share, 0.0)


def _by_factor(report: SynthesisReport, table: pd.DataFrame) -> dict[tuple[str, str], pd.DataFrame]:
    """Return the rows of a table of selectivity, by their factor and fleet."""
    report.require(table, "fleet", "yr", "sex")
    return dict(list(table.groupby([table.factor.str.lower(), "fleet"])))


def _age_length_keys(report: SynthesisReport) -> dict[tuple[int, int, str], np.ndarray]:
    """Return the last year's `[length, age]` proportions, by season, sub-season and morph.

    3.24 has only those of mid-season, which is the second of its two sub-seasons.
    """
    keys: dict[tuple[int, int, str], list[list[str]]] = {}
    rows: list[list[str]] = []
    lines = report.section("age_length_key")
    next(lines, None)
    for line, fields in lines:
        if fields[:1] == ["Seas:"]:
            named = dict(zip(fields[::2], fields[1::2], strict=False))
            season, sub_season = (
                int(report.number(named.get(key, "2"), f"line {line}: {key}"))
                for key in ("Seas:", "Sub_Seas:")
            )
            rows = keys.setdefault((season, sub_season, named.get("Morph:", "")), [])
        elif fields and fields[0][0].isdigit():
            rows.append([str(line), *fields])
        elif fields and fields[0][0].isupper() and fields[0] != "Age:":  # the next title
            break
    proportions = {}
    for label, rows in keys.items():
        table = pd.DataFrame(rows).fillna("").set_index(0) if rows else pd.DataFrame({1: []})
        table.columns = ["a length", *(f"the key at age {n}" for n in range(table.shape[1] - 1))]
        values = report.numbers(table, list(table))
        proportions[label] = values[np.argsort(values[:, 0], kind="stable"), 1:]
    return proportions
