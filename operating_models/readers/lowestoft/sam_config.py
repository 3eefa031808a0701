"""SAM's `model.cfg`, translated into the settings of the state-space model.

`docs/reference/state-space.md` maps the names. Other models can be fitted whatever this file holds,
so what cannot be translated is listed under `refused`, and only the state-space model stops at it.

An entry is a `$name` of the file with the rows below it. Many are matrices of keys, with a row for
each fleet and a column for each age: ages with the same key share a parameter, and -1 has none.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from operating_models.checks import InputError
from operating_models.readers.files.text import parse_number, read_text

_F_CORRELATIONS = dict(enumerate(("independent", "equal", "ar1", "separable", "parallel")))
_RECRUITMENT = dict(enumerate(("random-walk", "ricker", "beverton-holt", "constant")))
_RECRUITMENT |= {61: "hockey-stick", 62: "ar1"}
_CORRELATIONS = {"ID": "independent", "AR": "ar1", "US": "unstructured"}
# By the code in keyBiomassTreat, what an index without ages is proportional to.
_FOLLOWS = {0: "ssb", 1: "catch", 5: "biomass", 6: "numbers", 10: "mean-f"}
# The codes of those that are not of SSB, biomass or numbers, whether or not they can be fitted.
_MEASURES = {1: "catch", 2: "fishable-biomass", 3: "catch", 4: "landings", 10: "mean-f"}
_CENTRES = dict(enumerate(("median", "mean", "mode")))
# By SAM's matrix of keys, the setting of a series that it becomes.
_KEYS = {
    "keyLogFpar": "catchabilities",
    "keyQpow": "powers",
    "keyVarObs": "sds",
    "predVarObsLink": "variance_links",
}
# Entries that matter only to a biology model or a curve which is itself refused if switched on.
_DORMANT = ("keyStockWeight", "keyCatchWeight", "keyMature", "keyMortality", "hockeyStickCurve")
# SAM fits an index without ages by a plain normal density, whatever these say.
_NEED_AGES = "plus_group", "correlation", "heavy_tails", "extra_sds", "variance_links"


class SamFleet(NamedTuple):
    """A fleet as SAM counts them, which is one row of the file's matrices.

    Attributes:
        name: None for a fleet that has no data to fit here, or that stands for the tags.
        ages: None for an index without ages.
        years: The years for which its data file has rows.
    """

    name: str | None
    ages: range | None
    years: range = range(0)


class SamConfig(NamedTuple):
    """What a `model.cfg` says.

    Attributes:
        settings: For the state-space model.
        measures: By survey, what its index measures if that is not SSB, biomass or numbers.
    """

    settings: dict[str, Any]
    measures: dict[str, str]


def read_config(path: Path, ages: range, fleets: Sequence[SamFleet]) -> SamConfig:
    """Translate a `model.cfg`, for a stock of these `ages` whose first fleet is its catch."""
    measures: dict[str, str] = {}
    try:
        config = _Translator(_entries(path), ages, fleets)
        measures = config.measures()
        settings = config.settings()
    except InputError as error:
        settings = {"refused": [str(error).removeprefix(f"{path}: ")]}
    if "refused" in settings:
        settings["refused"] = [f"{path.name}: {text}" for text in settings["refused"]]
    return SamConfig(settings, measures)


def _entries(path: Path) -> dict[str, list[list[str]]]:
    """Return the rows of words under each `$name` of the file."""
    entries: dict[str, list[list[str]]] = {}
    beside_name: dict[str, list[str]] = {}
    rows = None
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if not (fields := line.partition("#")[0].replace('"', " ").split()):
            continue
        if fields[0].startswith("$"):
            if fields[0][1:] in entries:
                raise InputError(f"line {number} gives {fields[0]} a second time")
            rows = entries[fields[0][1:]] = []
            beside_name[fields[0][1:]] = fields[1:]
        elif rows is None:
            raise InputError(
                f"line {number} comes before any $name, as in the files of SAM's old ADMB version. "
                "Save it again with saveConf() of the stockassessment package"
            )
        else:
            rows.append(fields)
    if not entries:
        raise InputError("has no settings. Fill it in, or remove it to have SAM's defaults")
    # SAM passes over the rest of a name's line, where it once wrote a remark.
    return {
        name: lines or ([beside_name[name]] if beside_name[name][:1] not in ([], ["|"]) else [])
        for name, lines in entries.items()
    }


class _Translator:
    """Translates SAM's entries, removing each as it is read so that any left over can be named.

    Attributes:
        refused: A sentence for each entry that is not supported.
        series: The settings of each of the `fleets`, as they are filled in.
    """

    def __init__(
        self, entries: dict[str, list[list[str]]], ages: range, fleets: Sequence[SamFleet]
    ) -> None:
        self.entries, self.ages, self.fleets = entries, ages, fleets
        self.refused: list[str] = []
        self.series: list[dict[str, Any]] = [
            {} if fleet.ages is None else {"ages": [fleet.ages[0], fleet.ages[-1]]}
            for fleet in fleets
        ]

    def measures(self) -> dict[str, str]:
        """Return what each index without ages measures, if not SSB, biomass or numbers."""
        codes = [word for row in self.entries.get("keyBiomassTreat", []) for word in row]
        return {
            fleet.name: measure
            for fleet, code in zip(self.fleets, codes, strict=False)
            if fleet.name and fleet.ages is None
            for number, measure in _MEASURES.items()
            if parse_number(code) == number
        }

    def settings(self) -> dict[str, Any]:
        """Return all the settings, with the entries that are not supported under `refused`."""
        ends = [*self._whole_numbers("minAge", 1), *self._whole_numbers("maxAge", 1)]
        if any(age not in (self.ages[0], self.ages[-1]) for age in ends):
            raise InputError(
                f"minAge and maxAge are {ends}, but the catch has ages {self.ages[0]} to "
                f"{self.ages[-1]}. Give cn.dat those ages, with -1 where there are no data"
            )
        settings = self._processes() | self._observations()
        for name, rows in self.entries.items():
            is_off = all(word in ("0", "-1", "NA") for row in rows for word in row)
            if not (is_off or name.startswith(_DORMANT)) or (name == "keyVarLogP" and any(rows)):
                self.refused.append(f"${name} is switched on, and is not supported")
        named = zip(self.fleets, self.series, strict=True)
        settings["series"] = {
            fleet.name: series for fleet, series in named if fleet.name is not None
        }
        settings["refused"] = self.refused
        return {key: value for key, value in settings.items() if value not in (None, [])}

    def _processes(self) -> dict[str, Any]:
        """Return the settings of F, survival and recruitment."""
        count = len(self.ages)
        states = self._matrix("keyLogFsta", len(self.fleets), count)
        if any(key >= 0 for row in states[1:] for key in row):
            self.refused.append("$keyLogFsta gives F to several fleets, which is not supported")
        heavy = self._numbers("fracMixN")
        recruitment = next(iter(self._decode("stockRecruitmentModelCode", _RECRUITMENT, 1)), None)
        breaks = self._numbers("constRecBreaks")
        return {
            "f_states": next(iter(states), None),
            "f_sds": next(iter(self._matrix("keyVarF", len(self.fleets), count)), None),
            "f_correlation": next(iter(self._decode("corFlag", _F_CORRELATIONS, 1)), None),
            "f_heavy_tails": next(iter(self._numbers("fracMixF")), 0) or None,
            "process_sds": self._whole_numbers("keyVarLogN", count),
            "process_heavy_tails": (heavy if len(heavy) > 1 else heavy[0]) if any(heavy) else None,
            "process_centres": self._decode("logNMeanAssumption", _CENTRES, 2),
            "recruitment_model": recruitment,
            "recruitment_breaks": breaks if recruitment == "constant" else None,
            "initial_means": any(self._decode("initState", {0: False, 1: True}, 1)) or None,
            "mean_f_ages": self._whole_numbers("fbarRange", 2),
        }

    def _observations(self) -> dict[str, Any]:
        """Fill in each series' settings, and return those of the plus group and catch scaling."""
        self._drop_unread_codes()
        for entry, key in _KEYS.items():
            self._keys(entry, key, 0)
        self._keys("keyCorObs", "distances", 1)
        self._by_fleet("correlation", self._decode("obsCorStruct", _CORRELATIONS), "independent")
        self._by_fleet("heavy_tails", self._numbers("fracMixObs"), 0)
        weights = self._decode("fixVarToWeight", {0: "precisions", 1: "variances"})
        self._by_fleet("weights_are", weights * len(self.fleets) if len(weights) == 1 else weights)
        self._decode("obsLikelihoodFlag", {"LN": None})
        plus = [bool(flag) for flag in self._whole_numbers("maxAgePlusGroup")]
        self._by_fleet("plus_group", [None, *plus[1:]] if len(plus) > 1 else [])
        self._by_fleet("follows", self._decode("keyBiomassTreat", _FOLLOWS | {-1: None}))
        self._extra_sds()
        for fleet, series in zip(self.fleets, self.series, strict=True):
            for key in _NEED_AGES if fleet.ages is None else ["follows"]:
                series.pop(key, None)
            if series.get("correlation") != "ar1":
                series.pop("distances", None)
            if series is self.series[0] or series.get("follows", "ssb") != "ssb":
                series.pop("powers", None)

        years = self._whole_numbers("keyScaledYears")
        if self._whole_numbers("noScaledYears", 1) == [0]:
            years = []
            self.entries.pop("keyParScaledYA", None)
        keys = self._matrix("keyParScaledYA", len(years), len(self.ages))
        if len(keys) != len(years):
            raise InputError("$keyParScaledYA needs a row for each of $keyScaledYears")
        multipliers = {str(year): row for year, row in zip(years, keys, strict=True)}
        return {"has_plus_group": next(iter(plus), None), "catch_multipliers": multipliers or None}

    def _drop_unread_codes(self) -> None:
        """Reset the codes that SAM ignores: some for fleets with ages, some for those without."""
        for entry, usual, needs_ages in (
            ("obsCorStruct", "ID", True),
            ("obsLikelihoodFlag", "LN", True),
            ("keyBiomassTreat", "-1", False),
        ):
            is_read = [bool(fleet.name) and bool(fleet.ages) == needs_ages for fleet in self.fleets]
            codes = zip(self._words(entry), is_read, strict=False)
            self.entries[entry] = [[code if is_used else usual for code, is_used in codes]]

    def _extra_sds(self) -> None:
        """Give each series the rows of keyXtraSd that match its observations, as SAM does."""
        extra = self._whole_numbers("keyXtraSd")
        if len(extra) % 4:
            raise InputError("$keyXtraSd needs rows of a fleet, a year, an age and a key")
        seen = set()
        for number, year, age, key in zip(*(extra[n::4] for n in range(4)), strict=True):
            if not 1 <= number <= len(self.fleets) or (number, year, age) in seen:
                continue
            seen.add((number, year, age))
            fleet = self.fleets[number - 1]
            if year in fleet.years and age in (fleet.ages or ()):
                self.series[number - 1].setdefault("extra_sds", []).append([year, age, str(key)])

    def _keys(self, entry: str, key: str, fewer_columns: int) -> None:
        """Give each series its row of a matrix of keys, cut to its own ages.

        A key that two fleets share becomes text, since a number belongs to one series alone.

        Args:
            entry: SAM's name for the matrix.
            key: The name of the setting that each row becomes.
            fewer_columns: 1 for a matrix with a column for each pair of neighbouring ages, or else
                0.
        """
        rows = self._matrix(entry, len(self.fleets), len(self.ages) - fewer_columns)
        by_fleet = []
        for fleet, row in zip(self.fleets, rows, strict=False):
            first = 0 if fleet.ages is None else self.ages.index(fleet.ages[0])
            count = len(fleet.ages or [0]) - fewer_columns
            by_fleet.append(row[first : first + count] if fleet.name else [])
        for series, labels in zip(self.series, by_fleet, strict=False):
            is_shared = [
                label >= 0 and sum(label in row for row in by_fleet) > 1 for label in labels
            ]
            if any(label >= 0 for label in labels) or key in ("catchabilities", "sds"):
                series[key] = [
                    str(label) if shared else label
                    for label, shared in zip(labels, is_shared, strict=True)
                ]
        self.series[0].pop("catchabilities", None)

    def _by_fleet(self, key: str, values: Sequence[object], usual: object = None) -> None:
        """Give each series its value of a setting, unless that is the `usual` one."""
        if values and len(values) < len(self.fleets):
            raise InputError(f"has too few values of {key} for its {len(self.fleets)} fleets")
        for series, value in zip(self.series, values, strict=False):
            if value != usual:
                series[key] = value

    def _words(self, name: str) -> list[str]:
        """Remove an entry, and return its words. An absent entry has none."""
        return [word for row in self.entries.pop(name, []) for word in row]

    def _numbers(self, name: str) -> list[float]:
        """Remove an entry, and return its numbers, with -1 for NA."""
        words = self._words(name)
        try:
            return [-1.0 if word == "NA" else float(word) for word in words]
        except ValueError:
            raise InputError(f"${name} must be numbers, but is {' '.join(words[:12])}") from None

    def _whole_numbers(self, name: str, count: int | None = None) -> list[int]:
        """Remove an entry, and return its first `count` whole numbers, or all of them."""
        numbers = self._numbers(name)
        if not all(number.is_integer() for number in numbers) or 0 < len(numbers) < (count or 0):
            raise InputError(f"${name} needs {count or 'only'} whole numbers")
        return [int(number) for number in numbers[:count]]

    def _matrix(self, name: str, rows: int, columns: int) -> list[list[int]]:
        """Remove an entry, and return its rows of keys. Surplus columns are ignored, as in SAM."""
        widths, values = [len(row) for row in self.entries.get(name, [])], self._whole_numbers(name)
        if not rows or not widths:
            return []
        if len(widths) != rows or min(widths) < columns:
            raise InputError(
                f"${name} has {len(widths)} rows of {min(widths)}, but needs {rows} of {columns}. "
                "There is a fleet for the catch, for each survey, and for any tags.csv"
            )
        starts = [sum(widths[:row]) for row in range(rows)]
        return [[max(key, -1) for key in values[first : first + columns]] for first in starts]

    def _decode(
        self, name: str, meanings: Mapping[Any, Any], count: int | None = None
    ) -> list[Any]:
        """Remove an entry, and return the meanings of its codes.

        An unknown code is listed in `refused`, and the first of the `meanings` stands in for it.
        `count` is how many numeric codes to read, by default all.
        """
        is_text = isinstance(next(iter(meanings)), str)
        codes = self._words(name) if is_text else self._whole_numbers(name, count)
        for code in dict.fromkeys(code for code in codes if code not in meanings):
            self.refused.append(f"${name} {code} is not supported")
        return [meanings.get(code, next(iter(meanings.values()))) for code in codes]
