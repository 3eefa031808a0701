"""ASAP3 input files: the data, and the settings that make a fit like that program's."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError
from operating_models.gears import Fleet, Survey
from operating_models.observation.ages import AgeComposition
from operating_models.observation.index import Index
from operating_models.readers.asap.fields import AsapFile, parse
from operating_models.readers.asap.selectivity import FORMS, is_block_fixed, read_block
from operating_models.readers.asap.settings import (
    assessment_of,
    fecundity_of,
    penalty_sd,
    remarks_of,
    unsupported_of,
)
from operating_models.readers.asap.unusual_lines import refuse_unusual
from operating_models.readers.building import catch_table, composition_of, first_year_of, index_of
from operating_models.readers.files.tokens import words
from operating_models.readers.further_tables import by_year_and_age
from operating_models.stock import Stock, Units, span

# The columns of an index's rows. A fleet's rows have its numbers at age, and then their total.
_YEAR, _VALUE, _CV, _AT_AGE, _SAMPLE_SIZE = 0, 1, 2, slice(3, -1), -1


def is_asap(opening: str) -> bool:
    """Return whether a file's `opening` text has ASAP's comments, and six whole numbers first."""
    fields = [word for line in opening.splitlines() for word in words(line)][:6]
    whole = len(fields) == 6 and all(re.fullmatch(r"\d{1,9}", field) for field in fields)
    return whole and bool(re.search(r"ASAP VERSION|#.*number of years", opening, re.I))


def read_asap(path: Path) -> StockData:
    """Read an ASAP3 input file. Ages are numbered from 1, as in ASAP."""
    reader = _Reader(parse(path))
    try:
        data = reader.read(path)
    except InputError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{path}{joint}{error}") from None
    refuse_unusual(path, reader.file, data)
    return data


class _Reader:
    """Builds a stock from the fields of a parsed file, fleet by fleet and index by index.

    In every method, `number` is the position of a fleet or an index in the file, from 0.

    Attributes:
        unsupported: The file's settings that a fit here cannot follow.
        selectivity: By fleet or index, the settings with which to estimate each of its blocks.
        links: By index, the fleet whose selectivity it has.
        tables: The discards, by the name of their table, with a frame for each fleet.
    """

    def __init__(self, file: AsapFile) -> None:
        self.file, self.ages = file, np.array(file.ages)
        self.warnings: list[str] = []
        self.unsupported = unsupported_of(file)
        self.selectivity: dict[str, list[dict[str, Any]]] = {}
        self.links: dict[str, str] = {}
        self.indices: list[Index] = []
        self.compositions: list[AgeComposition] = []
        self.tables: dict[str, list[pd.DataFrame]] = {}

    def read(self, path: Path) -> StockData:
        """Return the stock, its data, and the settings of a fit like ASAP's."""
        file = self.file
        fleets = [self._fleet(number) for number in range(len(file.fleets))]
        surveys = [self._survey(number, fleets) for number in range(len(file.surveys))]
        stock = Stock(
            name=file.title,
            years=file.years,
            ages=file.ages,
            natural_mortality=file.natural_mortality,
            weight=file.weights[file.pointers[-1]],
            maturity=np.minimum(file.maturity, 1),
            fecundity=fecundity_of(file),
            spawning_time=file.spawning_time,
            fleets=fleets,
            surveys=list(filter(None, surveys)),
            units=Units("input units", "input units", "input units"),
        )
        catch = file.catch[:, :, -1]
        for name in np.array(file.fleets)[file.catch_lambda == 0]:
            self.warnings.append(
                f"The catch of fleet {str(name)!r} has a lambda of 0, so it hardly bears on its F."
            )
        if file.maturity.max() > 1 and not file.maturity_is_fecundity:
            self.warnings.append("Some maturities are above 1. SSB has them so, as in ASAP.")
        indexed = [index.survey for index in self.indices]
        settings = {"selectivity": self.selectivity, "selectivity_of_fleet": self.links}
        settings |= assessment_of(file, indexed)
        sd = penalty_sd(file.catch_cv, file.catch_lambda[None, :])
        return StockData(
            stock,
            catch_table(stock, list(catch)),
            tuple(self.indices),
            "ASAP numbers ages from 1, whatever the true first age.",
            (path,),
            compositions=tuple(self.compositions),
            catch_sd=np.where(catch.T > 0, sd, 1.0),
            assessment=settings,
            warnings=(*self.warnings, *remarks_of(file)),
            unsupported=tuple(dict.fromkeys(self.unsupported)),
            format="ASAP3",
            tables={
                name: pd.concat(frames, ignore_index=True) for name, frames in self.tables.items()
            },
        )

    def _fleet(self, number: int) -> Fleet:
        """Return a fleet, and note its ages, its discards and how to estimate its selectivity."""
        file, name = self.file, self.file.fleets[number]
        (first, last), catch = file.fleet_ages[number], file.catch[number]
        inside = (self.ages >= first) & (self.ages <= last)
        if not inside.any():
            raise InputError(f"fleet {name!r}: its last age is before its first")
        is_bycatch, released = self._is_bycatch(number), file.released[number]
        if is_bycatch and not inside.all():
            self.warnings.append(
                f"Fleet {name!r} takes only ages {first}-{last} here. In ASAP it also kills the "
                "others, without their counting as catch."
            )
        selectivity = self._fleet_selectivity(number, fished=inside | (not is_bycatch))
        sampled = (catch[:, -1] > 0) & (file.sample_size[:, number] > 0)
        self._add_ages(name, catch[:, :-1][:, inside], first, file.sample_size[:, number], sampled)
        # Outside its ages it kills fish too, but they are not part of its catch.
        retention, dying = 1 - released, np.full(released.shape, file.release_mortality[number])
        if not (is_bycatch or inside.all()):
            dying = np.where(inside, dying, retention + released * dying)
            retention = retention * inside
        discarded = self._add_discards(number, inside, released * dying * (selectivity > 0))
        return Fleet(
            name,
            selectivity,
            retention=retention,
            discard_mortality=dying,
            weight=file.weights[file.pointers[2 * number]],
            first_year=first_year_of(file.years, catch[:, -1], discarded),
            bycatch=is_bycatch,
            discard_weight=file.weights[file.pointers[2 * number + 1]],
        )

    def _fleet_selectivity(self, number: int, fished: np.ndarray) -> np.ndarray:
        """Return a fleet's `[year, age]` starting selectivity, and note each block's settings.

        `fished` flags the ages that it can kill. The others have a selectivity of zero.
        """
        file, name = self.file, self.file.fleets[number]
        selectivity, self.selectivity[name] = np.zeros((len(file.years), len(self.ages))), []
        for block in dict.fromkeys(file.blocks[number]):
            rows = file.blocks[number] == block
            form, values = FORMS[file.block_forms[block]], file.block_values[block]
            selectivity[rows], settings = read_block(name, form, values, self.ages, fished)
            self.selectivity[name].append(settings | {"years": _spans(np.array(file.years)[rows])})
            if (file.blocks[:number] == block).any() and not is_block_fixed(form, values, fished):
                self.unsupported.append(
                    f"selectivity block {block + 1}, which fleet {name!r} shares with another "
                    "(give each its own block, or fix it)"
                )
            has_fixed_age = any("fixed" in keys for keys in settings["parameters"].values())
            if form == "by_age" and not (has_fixed_age or file.estimated["first F"]):
                self.unsupported.append(
                    f"a fixed F with no age fixed in selectivity block {block + 1} (fix one at 1)"
                )
        return selectivity

    def _add_discards(self, number: int, inside: np.ndarray, dying: np.ndarray) -> np.ndarray:
        """Note a fleet's discards, and return the yearly totals that are fitted.

        Args:
            inside: Flags the ages of its catch.
            dying: The share of the fish that it meets which are released and die.
        """
        file, name, years = self.file, self.file.fleets[number], np.array(self.file.years)
        weight = file.weights[file.pointers[2 * number + 1]] * inside
        amounts, possible = file.discards[number, :, -1], (dying * weight).any(axis=1)
        strength = file.discard_lambda[number]
        for flags, problem in (
            ((amounts > 0) & ~possible, "has discards but releases no fish that die"),
            ((amounts <= 0) & possible & (strength > 0), "releases fish but has no discards"),
        ):
            if flags.any():
                self.warnings.append(
                    f"Fleet {name!r} {problem} in {flags.sum()} years from {years[flags][0]}. Its "
                    "discards in those years are not fitted."
                )
        used = (amounts > 0) & possible
        at_age = file.discards[number, :, :-1].clip(min=0) * inside
        size = file.discard_size[:, number].clip(min=0) * at_age.any(axis=1)
        amounts = amounts * used * (strength > 0)
        if not (used := used & (amounts + size > 0)).any():
            return amounts
        sd = penalty_sd(file.discard_cv[:, number], strength)
        totals = {"year": years, "amount": amounts, "sd": sd, "sample_size": size}
        by_age = {"proportion": at_age, "weight": weight}
        cells = np.broadcast_to(used[:, None], weight.shape)
        for key, table in (
            ("discards", pd.DataFrame(totals)[used]),
            ("discards_at_age", by_year_and_age(file.years, file.ages, cells, **by_age)),
        ):
            table.insert(0, "source", name)
            self.tables.setdefault(key, []).append(table)
        return amounts

    def _is_bycatch(self, number: int) -> bool:
        """Return whether a fleet is bycatch: undirected, beside a directed one, and no releases."""
        file = self.file
        if file.directed[number] or not file.directed.any():
            return False
        if file.released[number].any():
            self.warnings.append(
                f"Fleet {file.fleets[number]!r} is not directed, but releases fish, so it "
                "counts as directed here."
            )
        return not file.released[number].any()

    def _survey(self, number: int, fleets: list[Fleet]) -> Survey | None:
        """Return an index's survey, and note its values and ages. An unused index gives None."""
        file, name = self.file, self.file.surveys[number]
        if not (file.used[number] and (file.indices[number, :, _VALUE] > 0).any()):
            cause = "it has no values" if file.used[number] else "the file does not use it"
            self.warnings.append(f"Index {name!r} is left out, since {cause}.")
            return None
        rows, (first, last) = self._by_year(number), file.index_ages[number]
        self._check_index(number)
        present, inside = rows[:, _VALUE] > 0, (self.ages >= first) & (self.ages <= last)
        weight = file.weights[file.index_weights[number]]
        selectivity = self._survey_selectivity(number, fleets, inside)
        if file.index_lambda[number] > 0:
            sd = penalty_sd(rows[:, _CV], file.index_lambda[number])
            values = np.where(present, rows[:, _VALUE], np.nan)
            self.indices.append(index_of(name, file.years, values, sd))
        else:
            self.warnings.append(f"Index {name!r} has a lambda of 0, so only its ages are fitted.")
        if file.has_ages[number] and first < last:
            amounts, sizes = rows[:, _AT_AGE], rows[:, _SAMPLE_SIZE]
            amounts = amounts * (amounts[:, inside].sum(axis=1) > 0)[:, None]
            if file.age_units[number] == 1:
                amounts = amounts / np.where(weight > 0, weight, np.inf)
                self.unsupported.append(f"the ages of {name!r} by weight (give them as numbers)")
            self._add_ages(name, amounts[:, inside], first, sizes, present & (sizes > 0))
        by_weight = file.index_units[number] == 1
        timing, duration = _timing(file.months[number])
        return Survey(
            name,
            selectivity,
            "weight" if by_weight else "numbers",
            timing,
            duration,
            weight if by_weight else None,
        )

    def _check_index(self, number: int) -> None:
        """Refuse an index whose ages, selectivity option, link or month cannot be."""
        file = self.file
        (first, last), link, month = (
            file.index_ages[number],
            file.links[number],
            file.months[number],
        )
        for is_possible, setting in (
            (1 <= first <= last <= len(self.ages), f"ages, {first}-{last}, are"),
            (link > 0 or file.index_forms[number] in FORMS, "selectivity option is"),
            (link <= len(file.fleets), f"link to fleet {link} is"),
            (-1 <= month <= 13, f"month, {month:g}, is"),
        ):
            if not is_possible:
                raise InputError(f"index {file.surveys[number]!r}: its {setting} impossible")

    def _survey_selectivity(
        self, number: int, fleets: list[Fleet], inside: np.ndarray
    ) -> np.ndarray:
        """Return an index's starting selectivity, and note its settings or the fleet it follows.

        `inside` flags the ages that the index covers.
        """
        file, name = self.file, self.file.surveys[number]
        if (link := file.links[number]) > 0:
            self.links[name] = file.fleets[link - 1]
            return fleets[link - 1].selectivity * inside
        form, values = FORMS[file.index_forms[number]], file.index_values[number]
        selectivity, settings = read_block(name, form, values, self.ages, inside)
        if inside.sum() == 1:  # an index of one age has no selectivity to estimate
            return inside.astype(float)
        self.selectivity[name] = [settings]
        return selectivity

    def _by_year(self, number: int) -> np.ndarray:
        """Return an index's rows, each at the year that it names. Other years have zeros."""
        file, name = self.file, self.file.surveys[number]
        placed = np.zeros(file.indices.shape[1:])
        for line, row in zip(file.index_lines[number], file.indices[number], strict=True):
            if row[_VALUE] <= 0:
                continue
            if (year := row[_YEAR]) not in file.years:
                raise InputError(
                    f"line {line}: index {name!r} has a value for {year:g}, which is not within "
                    f"{span(file.years)}"
                )
            if placed[place := int(year) - file.years[0], _VALUE]:
                row = self._combine_rows(number, placed[place], row)
                self.warnings.append(
                    f"Index {name!r} has a second value for {year:g}, on line {line}. The two "
                    "are combined into one with the same likelihood."
                )
                if file.estimated["q changes"]:
                    self.unsupported.append(
                        f"a change of catchability between two values of {name!r} in {year:g} "
                        "(keep one of them)"
                    )
            placed[place] = row
        return placed

    def _combine_rows(self, number: int, *rows: np.ndarray) -> np.ndarray:
        """Return one row of an index for two: the weighted mean of their logs, and pooled ages."""
        both, (first, last) = np.array(rows), self.file.index_ages[number]
        precisions = penalty_sd(both[:, _CV], 1.0) ** -2
        value = np.exp(np.average(np.log(both[:, _VALUE]), weights=precisions))
        cv = np.sqrt(np.expm1(1 / precisions.sum()))
        amounts = both[:, _AT_AGE] * ((self.ages >= first) & (self.ages <= last))
        totals = amounts.sum(axis=1)
        sizes = both[:, _SAMPLE_SIZE].clip(min=0) * (totals > 0)
        counts = sizes / np.where(totals > 0, totals, 1.0) @ amounts
        return np.r_[both[0, _YEAR], value, cv, counts, sizes.sum()]

    def _add_ages(
        self, name: str, amounts: np.ndarray, first: int, size: np.ndarray, sampled: np.ndarray
    ) -> None:
        """Add the age composition of a fleet or index, if it has samples of two or more ages.

        Args:
            amounts: `[year, age]`, from the age `first`.
            size: Each year's effective sample size.
            sampled: Flags the years to use.
        """
        amounts = amounts * sampled[:, None]
        if (negative := (amounts < 0).any(axis=1)).any():
            self.unsupported.append(
                f"negative values among the ages of {name!r} in "
                f"{self.file.years[negative.argmax()]}, which ASAP fits as proportions (write 0)"
            )
        amounts = amounts.clip(min=0)
        if amounts.any() and amounts.shape[1] > 1:
            self.compositions.append(
                composition_of(name, self.file.years, int(first), amounts, size)
            )


def _timing(month: float) -> tuple[float, float]:
    """Return an index's start and duration, as shares of a year. Month -1 means all year."""
    # As in ASAP, month 0 is a month before 1 January.
    return (0.0, 1.0) if month == -1 else (float((month - 1) / 12), 0.0)


def _spans(years: np.ndarray) -> list[list[int]]:
    """Return each run of consecutive years, as its first and last."""
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    return [[int(run[0]), int(run[-1])] for run in runs]
