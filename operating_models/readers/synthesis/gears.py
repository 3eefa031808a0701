"""Each fleet's selectivity, retention and weights at age, from those at length and age."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.synthesis.report import Report


class Gear(NamedTuple):
    """One fleet of the run. `kind` is catch, bycatch or survey."""

    number: str
    name: str
    area: str
    kind: str
    by_weight: bool
    index_unit: int
    index_error: float  # -1 is normal, 0 lognormal, and others Student's t


class AtAge(NamedTuple):
    """`[year, group, age]`. `kept` and `dead` are shares of the fish met."""

    selectivity: np.ndarray
    kept: np.ndarray
    dead: np.ndarray
    weight: np.ndarray
    kept_weight: np.ndarray


def gears_of(report: Report) -> list[Gear]:
    """Every fleet and survey, in the run's order."""
    if report.has("fleet_names"):
        names, areas = report.setting("fleet_names"), report.setting("fleet_area")
        starts = [line.split() for line in report.lines[report.start("DEFINITIONS") :][:60]]
        row = {
            fields[0].lower().partition("(")[0].rstrip(":"): fields[1:]
            for fields in starts
            if fields
        }
        kinds = ["bycatch" if float(error) < 0 else "catch" for error in row["catch_error"]]
        kinds += ["survey"] * len(names)
        units = row["catch_units"] + ["2"] * len(names)
        return [
            Gear(
                str(n + 1),
                name,
                areas[n],
                kinds[n],
                units[n] == "1",
                int(row["survey_units"][n]),
                float(row["survey_error"][n]),
            )
            for n, name in enumerate(names)
        ]
    header = next(n for n, fields in report.after("DEFINITIONS") if fields[1:2] == ["fleet_type"])
    gears, kinds_by_code = [], {"1": "catch", "2": "bycatch", "3": "survey"}
    for line in report.lines[header:]:
        if len(fields := line.split()) < 9:
            break
        if fields[1] not in kinds_by_code:
            raise InputError(
                f"{report.path}: fleet {fields[8]} is a predator, which cannot be represented"
            )
        gears.append(
            Gear(
                fields[0],
                fields[8],
                fields[3],
                kinds_by_code[fields[1]],
                fields[4] == "1",
                int(fields[6]),
                float(fields[7]),
            )
        )
    return gears


class Selectivities:
    """The tables behind `at_age`. `groups` has the `area`, `morph`, `sex` and `gp` of each."""

    def __init__(self, report: Report, groups: pd.DataFrame, years: range, ages: list[str]) -> None:
        self.report, self.groups, self.years, self.ages = report, groups, years, ages
        self.by_age = dict(list(report.table("AGE_SELEX", "factor").groupby(["factor", "fleet"])))
        by_length = report.table("LEN_SELEX", "factor")
        self.lengths = list(by_length.columns[5:])
        self.by_length = dict(list(by_length.groupby(["factor", "fleet"])))
        self.keys = report.age_length_keys()
        self.biology = report.table("BIOLOGY", "bin", "gp") if self.keys else None

    def at_age(self, gear: Gear) -> AtAge:
        """Selectivity is zero outside the fleet's area."""
        parts = [self._of_group(gear, group) for _, group in self.groups.iterrows()]
        return AtAge(*(np.stack(values, axis=1) for values in zip(*parts, strict=True)))

    def rows(self, factor: str, fleet: str, group: pd.Series) -> np.ndarray | None:
        """One factor of AGE_SELEX by year and age. Some have a row for each sex, not each morph."""
        table = self.by_age.get((factor, fleet))
        if table is None:
            return None
        own = (
            table[table.morph == group.morph]
            if factor in ("asel2", "bodywt", "fecund")
            else table[table.sex == group.sex]
        )
        return self.report.by_year(own, self.ages, self.years)

    def _of_group(self, gear: Gear, group: pd.Series) -> tuple[np.ndarray, ...]:
        ones = np.ones((len(self.years), len(self.ages)))
        met, met_weight = self._over_lengths("lsel", gear, group) or (ones, None)
        kept, kept_weight = self._over_lengths("keep", gear, group) or (met, met_weight)
        dead, _ = self._over_lengths("dead", gear, group) or (met, None)
        kept, dead = (
            np.where(met > 0, part / np.where(met > 0, met, 1), 1.0) for part in (kept, dead)
        )
        if (retained := self.rows("aret", gear.number, group)) is not None:
            dying = self.rows("amort", gear.number, group)
            kept = kept * retained
            dead = kept + (1 - kept) * (1.0 if dying is None else dying)

        selectivity = self.rows("asel2", gear.number, group)
        if selectivity is None:
            by_age = self.rows("asel", gear.number, group)
            selectivity = met * (1.0 if by_age is None else by_age)
        # The report's own weights allow for growth that changes; the key is of the last year alone.
        weight = self.rows("bodywt", gear.number, group)
        weight = met_weight if weight is None else weight
        if weight is None:
            raise InputError(f"{self.report.path}: has no weights at age for {gear.name}")
        if kept_weight is not None and met_weight is not None:
            kept_weight = weight * np.where(
                kept_weight > 0, kept_weight / np.where(met_weight > 0, met_weight, 1), 1
            )
        inside = float(group.area == gear.area)
        return (
            selectivity * inside,
            kept.clip(0, 1),
            dead.clip(0, 1),
            weight,
            weight if kept_weight is None else kept_weight,
        )

    def _over_lengths(
        self, factor: str, gear: Gear, group: pd.Series
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """A factor of LEN_SELEX averaged within each age, and the mean weight it selects."""
        table, key = self.by_length.get((factor, gear.number)), self.keys.get(group.morph)
        if table is None:
            return None
        if key is None or self.biology is None:
            if factor == "keep":
                raise InputError(
                    f"{self.report.path}: {gear.name} retains by length, but there is no "
                    "AGE_LENGTH_KEY"
                )
            return None
        values = self.report.by_year(table[table.sex == group.sex], self.lengths, self.years)
        if values is None:
            return None
        rows = self.biology[self.biology.gp == group.gp] if "gp" in self.biology else self.biology
        weight = self.report.numbers(rows, ["wt_f" if group.sex == "1" else "wt_m"])[: len(key)]
        share = values @ key
        return share, values @ (key * weight) / np.where(share > 0, share, 1)
