"""ASAP3 input files: the data, and the settings that make a fit like that program's."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError
from operating_models.gears import Fleet, Survey
from operating_models.readers.asap.fields import parse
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

_FORMS = {1: "by_age", 2: "logistic", 3: "dome"}


def is_asap(opening: str) -> bool:
    """Whether a file starts with comments, then a count of years, a year, and four small counts."""
    fields = [word for line in opening.splitlines() for word in words(line)][:6]
    whole = len(fields) == 6 and all(re.fullmatch(r"\d{1,9}", field) for field in fields)
    return whole and bool(re.search(r"ASAP VERSION|#.*number of years", opening, re.I))


def read_asap(path: Path) -> StockData:
    """Ages are numbered from 1, as in ASAP."""
    reader = _Reader(parse(path))
    try:
        data = reader.read(path)
    except InputError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{path}{joint}{error}") from None
    refuse_unusual(path, reader.file, data)
    return data


class _Reader:
    def __init__(self, file: Any) -> None:
        self.file, self.ages = file, np.array(file.ages)
        self.warnings: list[str] = []
        self.unsupported = unsupported_of(file)
        self.selectivity: dict[str, Any] = {}
        self.links: dict[str, str] = {}
        self.indices: list[Any] = []
        self.compositions: list[Any] = []
        self.tables: dict[str, list[pd.DataFrame]] = {}

    def read(self, path: Path) -> StockData:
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
            catch_table(stock, catch),
            tuple(self.indices),
            "ASAP numbers ages from 1, whatever the true first age.",
            (path,),
            compositions=tuple(self.compositions),
            catch_sd=np.where(catch.T > 0, sd, 1.0),
            assessment=settings,
            warnings=(*self.warnings, *remarks_of(file)),
            unsupported=tuple(dict.fromkeys(self.unsupported)),
            format="ASAP3",
            tables={name: pd.concat(own, ignore_index=True) for name, own in self.tables.items()},
        )

    def _fleet(self, number: int) -> Fleet:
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
        fished = inside | (not is_bycatch)
        selectivity, self.selectivity[name] = np.zeros(catch[:, :-1].shape), []
        for block in dict.fromkeys(file.blocks[number]):
            rows = file.blocks[number] == block
            selectivity[rows], settings = self._block(
                name, file.block_forms[block], file.block_values[block], fished
            )
            self.selectivity[name].append(settings | {"years": _spans(np.array(file.years)[rows])})
            is_fixed = ["fixed" in part for part in settings["parameters"].values()]
            if (file.blocks[:number] == block).any() and not self._is_fixed(block, fished):
                self.unsupported.append(
                    f"selectivity block {block + 1}, which fleet {name!r} shares with another "
                    "(give each its own block, or fix it)"
                )
            if settings["form"] == "by_age" and not (any(is_fixed) or file.estimated["first F"]):
                self.unsupported.append(
                    f"a fixed F with no age fixed in selectivity block {block + 1} (fix one at 1)"
                )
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

    def _is_fixed(self, block: int, fished: np.ndarray) -> bool:
        """Whether no parameter of a fleet's block of selectivity is estimated."""
        form = _FORMS[self.file.block_forms[block]]
        phases = self.file.block_values[block][_rows_of(form, len(self.ages)), 1]
        return not (phases[fished] if form == "by_age" else phases).max() > 0

    def _add_discards(self, number: int, inside: np.ndarray, dying: np.ndarray) -> np.ndarray:
        """Returns the totals that are fitted. `dying` is the share of the fish met that do."""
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
        file, name = self.file, self.file.surveys[number]
        if not (file.used[number] and (file.indices[number, :, 1] > 0).any()):
            cause = "it has no values" if file.used[number] else "the file does not use it"
            self.warnings.append(f"Index {name!r} is left out, since {cause}.")
            return None
        rows, (first, last) = self._by_year(number), file.index_ages[number]
        present, link, month = rows[:, 1] > 0, file.links[number], file.months[number]
        for is_possible, setting in (
            (1 <= first <= last <= len(self.ages), f"ages, {first}-{last}, are"),
            (link > 0 or file.index_forms[number] in _FORMS, "selectivity option is"),
            (link <= len(fleets), f"link to fleet {link} is"),
            (-1 <= month <= 13, f"month, {month:g}, is"),
        ):
            if not is_possible:
                raise InputError(f"index {name!r}: its {setting} impossible")
        inside, weight = (
            (self.ages >= first) & (self.ages <= last),
            file.weights[file.index_weights[number]],
        )
        if link > 0:
            selectivity = fleets[link - 1].selectivity * inside
            self.links[name] = file.fleets[link - 1]
        else:
            selectivity, settings = self._block(
                name, file.index_forms[number], file.index_values[number], inside
            )
            if first < last:
                self.selectivity[name] = [settings]
            else:
                selectivity = inside.astype(float)
        if file.index_lambda[number] > 0:
            sd = penalty_sd(rows[:, 2], file.index_lambda[number])
            self.indices.append(
                index_of(name, file.years, np.where(present, rows[:, 1], np.nan), sd)
            )
        else:
            self.warnings.append(f"Index {name!r} has a lambda of 0, so only its ages are fitted.")
        if file.has_ages[number] and first < last:
            amounts = rows[:, 3:-1] * (rows[:, 3:-1][:, inside].sum(axis=1) > 0)[:, None]
            if file.age_units[number] == 1:
                amounts = amounts / np.where(weight > 0, weight, np.inf)
                self.unsupported.append(f"the ages of {name!r} by weight (give them as numbers)")
            self._add_ages(
                name, amounts[:, inside], first, rows[:, -1], present & (rows[:, -1] > 0)
            )
        by_weight = file.index_units[number] == 1
        timing, duration = _timing(month)
        return Survey(
            name,
            selectivity,
            "weight" if by_weight else "numbers",
            timing,
            duration,
            weight if by_weight else None,
        )

    def _by_year(self, number: int) -> np.ndarray:
        """An index's rows, each at the year that it names. Years without a value have zeros."""
        file, name = self.file, self.file.surveys[number]
        placed = np.zeros(file.indices.shape[1:])
        for line, row in zip(file.index_lines[number], file.indices[number], strict=True):
            if row[1] <= 0:
                continue
            if row[0] not in file.years:
                raise InputError(
                    f"line {line}: index {name!r} has a value for {row[0]:g}, which is not within "
                    f"{span(file.years)}"
                )
            if placed[place := int(row[0]) - file.years[0], 1]:
                row = self._combined(number, placed[place], row)
                self.warnings.append(
                    f"Index {name!r} has a second value for {row[0]:g}, on line {line}. The two "
                    "are combined into one with the same likelihood."
                )
                if file.estimated["q changes"]:
                    self.unsupported.append(
                        f"a change of catchability between two values of {name!r} in {row[0]:g} "
                        "(keep one of them)"
                    )
            placed[place] = row
        return placed

    def _combined(self, number: int, *rows: np.ndarray) -> np.ndarray:
        """One row of an index in place of two: the weighted mean of their logs, and their ages."""
        both, (first, last) = np.array(rows), self.file.index_ages[number]
        precisions = penalty_sd(both[:, 2], 1.0) ** -2
        value = np.exp(np.average(np.log(both[:, 1]), weights=precisions))
        cv = np.sqrt(np.expm1(1 / precisions.sum()))
        amounts = both[:, 3:-1] * ((self.ages >= first) & (self.ages <= last))
        totals = amounts.sum(axis=1)
        sizes = both[:, -1].clip(min=0) * (totals > 0)
        counts = sizes / np.where(totals > 0, totals, 1.0) @ amounts
        return np.r_[both[0, 0], value, cv, counts, sizes.sum()]

    def _add_ages(
        self, name: str, amounts: np.ndarray, first: int, size: np.ndarray, sampled: np.ndarray
    ) -> None:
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

    def _block(
        self, name: str, option: int, rows: np.ndarray, inside: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The first guess, and how to estimate it. A row is value, phase, lambda and CV."""
        count, form = len(self.ages), _FORMS[option]
        keys = {"by_age": list(map(str, self.ages)), "logistic": ["a50", "width"]}.get(form)
        keys = keys or ["a50", "width", "a50_falling", "width_falling"]
        own = rows[_rows_of(form, count)]
        parameters: dict[str, Any] = {}
        for key, (value, phase, strength, cv), used in zip(
            keys, own.tolist(), inside if form == "by_age" else [True] * len(keys), strict=True
        ):
            if not used or (form == "by_age" and phase <= 0 and value <= 0):
                continue
            if phase <= 0:
                parameters[key] = {"fixed": value}
                continue
            parameters[key] = (
                {"upper": 1.0} if form == "by_age" else {"start": value} if value > 0 else {}
            )
            if strength > 0 and value > 0:
                parameters[key]["prior"] = {"median": value, "sd": float(penalty_sd(cv, strength))}
        if form == "by_age" and not any("fixed" in part for part in parameters.values()):
            # One age is then fixed at 1 to set the scale, so the others must be free to pass it.
            parameters = {
                key: part for key, part in parameters.items() if part.pop("upper") and part
            }
        values = own[:, 0]
        if form == "by_age":
            curve = np.where(own[:, 1] > 0, np.clip(values, 0.01, None), np.maximum(values, 0))
        elif (values[1::2] <= 0).any():
            raise InputError(f"selectivity of {name!r}: the slope of a curve must be above 0")
        else:
            steps = [(self.ages - values[0]) / values[1]] + [
                (values[-2] - self.ages) / values[-1]
            ] * (form == "dome")
            log_curve = -np.logaddexp(0, -np.array(steps)).sum(axis=0)
            curve = np.exp(np.maximum(log_curve - log_curve.max(), -600))
        return curve * inside, {"form": form, "parameters": parameters}


def _rows_of(form: str, ages: int) -> slice:
    """Where a form's parameters lie among the rows of a block."""
    return {
        "by_age": slice(ages),
        "logistic": slice(ages, ages + 2),
        "dome": slice(ages + 2, ages + 6),
    }[form]


def _timing(month: float) -> tuple[float, float]:
    """The start and duration of an index. As in ASAP, month 0 is a month before 1 January."""
    return (0.0, 1.0) if month == -1 else (float((month - 1) / 12), 0.0)


def _spans(years: np.ndarray) -> list[list[int]]:
    """Runs of consecutive years, as first and last."""
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    return [[int(run[0]), int(run[-1])] for run in runs]
