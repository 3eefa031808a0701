"""ASAP3 input files: the data, and the settings that make a fit like that program's."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.asap_file import parse
from operating_models.readers.data import (
    StockData,
    catch_table,
    composition_of,
    first_year_of,
    index_of,
    sd_from_cv,
)
from operating_models.readers.tokens import words
from operating_models.stock import Fleet, Stock, Survey, Units

_FORMS = {1: "by_age", 2: "logistic", 3: "dome"}
_NO_CV = 100.0  # what ASAP puts in place of a CV of zero
_NO_PENALTY_SD = 10.0


def is_asap(opening: str) -> bool:
    """Whether a file starts with comments, then a count of years, a year, and four small counts."""
    fields = [word for line in opening.splitlines() for word in words(line)][:6]
    whole = len(fields) == 6 and all(re.fullmatch(r"\d{1,9}", field) for field in fields)
    return whole and bool(re.search(r"ASAP VERSION|#.*number of years", opening, re.I))


def read_asap(path: Path) -> StockData:
    """Ages are numbered from 1, as in ASAP."""
    reader = _Reader(parse(path))
    try:
        return reader.read(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, file: Any) -> None:
        self.file, self.ages = file, np.array(file.ages)
        self.warnings: list[str] = []
        self.selectivity: dict[str, Any] = {}
        self.links: dict[str, str] = {}
        self.indices: list[Any] = []
        self.compositions: list[Any] = []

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
            fecundity=self._fecundity(),
            spawning_time=file.spawning_time,
            fleets=fleets,
            surveys=list(filter(None, surveys)),
            units=Units("input units", "input units", "input units"),
        )
        catch = file.catch[:, :, -1]
        if not file.catch_lambda.all():
            raise InputError("a fleet's catch has a lambda of 0, so nothing would set its F")
        sd = _sd(file.catch_cv, file.catch_lambda[None, :])
        return StockData(
            stock,
            catch_table(stock, catch),
            tuple(self.indices),
            "ASAP numbers ages from 1, whatever the true first age.",
            (path,),
            compositions=tuple(self.compositions),
            catch_sd=np.where(catch.T > 0, sd, 1.0),
            assessment=self._assessment(),
            warnings=tuple(self.warnings),
            format="ASAP3",
        )

    def _fleet(self, number: int) -> Fleet:
        file, name = self.file, self.file.fleets[number]
        (first, last), catch = file.fleet_ages[number], file.catch[number]
        inside = (self.ages >= first) & (self.ages <= last)
        if not inside.all():
            self.warnings.append(
                f"Fleet {name!r} takes only ages {first}-{last} here. In ASAP it also kills the "
                "others, without their counting as catch."
            )
        if (file.discards[number, :, -1] > 0).any():
            self.warnings.append(
                f"The discards of fleet {name!r} are not fitted. They follow from the "
                "proportions released."
            )
        selectivity, self.selectivity[name] = np.zeros(catch[:, :-1].shape), []
        for block in dict.fromkeys(file.blocks[number]):
            rows = file.blocks[number] == block
            selectivity[rows], settings = self._block(
                name, file.block_forms[block], file.block_values[block], inside
            )
            self.selectivity[name].append(settings | {"years": _spans(np.array(file.years)[rows])})
            if (file.blocks[:number] == block).any():
                self.warnings.append(
                    f"Fleet {name!r} shares selectivity block {block + 1} with another, "
                    "but has its own here."
                )
        sampled = (catch[:, -1] > 0) & (file.sample_size[:, number] > 0)
        self._add_ages(name, catch[:, :-1][:, inside], first, file.sample_size[:, number], sampled)
        return Fleet(
            name,
            selectivity,
            retention=1 - file.released[number],
            discard_mortality=file.release_mortality[number],
            weight=file.weights[file.pointers[2 * number]],
            first_year=first_year_of(file.years, catch[:, -1]),
            bycatch=self._is_bycatch(number),
        )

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
        file, name, rows = self.file, self.file.surveys[number], self.file.indices[number]
        present = rows[:, 1] > 0
        if not (file.used[number] and present.any()):
            self.warnings.append(f"Index {name!r} is left out, since the file does not use it.")
            return None
        if (rows[present, 0] != np.array(file.years)[present]).any():
            raise InputError(
                f"index {name!r}: its rows must be the years "
                f"{file.years[0]}-{file.years[-1]} in order"
            )
        first, last = file.index_ages[number]
        if not 1 <= first <= last or file.index_forms[number] not in _FORMS:
            raise InputError(f"index {name!r}: its ages or its selectivity option are impossible")
        inside, weight = (
            (self.ages >= first) & (self.ages <= last),
            file.weights[file.index_weights[number]],
        )
        if (link := file.links[number]) > 0:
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
            sd = _sd(rows[:, 2], file.index_lambda[number])
            self.indices.append(
                index_of(name, file.years, np.where(present, rows[:, 1], np.nan), sd)
            )
        else:
            self.warnings.append(f"Index {name!r} has a lambda of 0, so only its ages are fitted.")
        if file.has_ages[number] and first < last:
            amounts = np.maximum(rows[:, 3:-1], 0)
            if file.age_units[number] == 1:
                amounts = amounts / np.where(weight > 0, weight, np.inf)
                self.warnings.append(
                    f"The ages of {name!r} are by weight, and are fitted as numbers."
                )
            self._add_ages(
                name, amounts[:, inside], first, rows[:, -1], present & (rows[:, -1] > 0)
            )
        by_weight = file.index_units[number] == 1
        timing, duration = self._timing(name, file.months[number])
        return Survey(
            name,
            selectivity,
            "weight" if by_weight else "numbers",
            timing,
            duration,
            weight if by_weight else None,
        )

    def _timing(self, name: str, month: float) -> tuple[float, float]:
        if month == -1:
            return 0.0, 1.0
        if month < 1:
            self.warnings.append(
                f"Index {name!r} is in month {month:g}, which is taken as 1 January."
            )
        return float(max(month - 1, 0) / 12), 0.0

    def _add_ages(
        self, name: str, amounts: np.ndarray, first: int, size: np.ndarray, sampled: np.ndarray
    ) -> None:
        amounts = amounts * sampled[:, None]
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
        own = rows[{"by_age": 0, "logistic": count, "dome": count + 2}[form] :][: len(keys)]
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
                parameters[key]["prior"] = {"median": value, "sd": float(_sd(cv, strength))}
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

    def _compensation(self) -> float:
        """ASAP's steepness is at the last year's biology, and ours at the first year's."""
        file = self.file
        mortality = file.natural_mortality[[0, -1]]
        alive = np.exp((1 - file.spawning_time) * mortality - mortality.cumsum(axis=1))
        alive[:, -1] /= -np.expm1(-mortality[:, -1])
        first, last = np.sum(alive * self._fecundity()[[0, -1]], axis=1)
        return float(4 * file.steepness / (1 - file.steepness) * first / last)

    def _fecundity(self) -> np.ndarray:
        file = self.file
        return file.maturity * (
            1 if file.maturity_is_fecundity else file.weights[file.pointers[-2]]
        )

    def _assessment(self) -> dict[str, Any]:
        file, warn = self.file, self.warnings.append
        sds = (
            _sd(file.recruitment_cv, file.recruitment_lambda)
            if file.recruitment_lambda > 0
            else _NO_PENALTY_SD
        )
        if np.ptp(sds) > 0:
            warn("The recruitment CV varies by year. Its median is used for all.")
        sd = float(np.median(sds)) * bool(file.estimated["recruits"])
        initial_sd = (
            _sd(file.first_n_cv, file.first_n_lambda) if file.first_n_lambda > 0 else _NO_PENALTY_SD
        )
        settings: dict[str, Any] = {
            "recruitment": {"sd": sd, "bias_correction": False},
            "initial_state": "estimated",
            "initial_sd": float(initial_sd),
            "mean_f_ages": sorted(file.mean_f_ages.tolist()),
            "selectivity": self.selectivity,
            "selectivity_of_fleet": self.links,
        }
        if file.largest_f > 0:
            settings["max_fishing_mortality"] = float(file.largest_f)
        if file.estimated["steepness"]:
            settings["curve"] = "beverton-holt"
            if file.steepness_lambda > 0:
                warn(
                    "The penalty on steepness is replaced by the default prior on the "
                    "compensation ratio."
                )
        elif file.steepness >= 1:
            settings["curve"] = "constant"
        else:
            settings |= {
                "curve": "beverton-holt",
                "compensation_ratio": {"fixed": self._compensation()},
            }
        unused = [
            f"the penalty on {name}" for name, present in file.other_penalties.items() if present
        ]
        unused += ["changes in catchability"] * bool(file.estimated["q changes"])
        unused += ["the weighting of mean F"] * bool(file.mean_f_weighting != 1)
        unused += ["the first-year numbers as a target of their penalty"] * bool(
            file.first_n_lambda > 0 and file.first_n_target != 1
        )
        unused += [
            f"the fixing of {name}"
            for name in ("first F", "F", "first N", "q", "R0")
            if not file.estimated[name]
        ]
        if unused:
            warn(f"These settings are not represented: {'; '.join(unused)}.")
        return settings


def _sd(cv: Any, strength: Any) -> Any:
    """A lambda multiplies a normal likelihood, so it divides the variance."""
    return sd_from_cv(np.where(cv > 0, cv, _NO_CV)) / np.sqrt(strength)


def _spans(years: np.ndarray) -> list[list[int]]:
    """Runs of consecutive years, as first and last."""
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    return [[int(run[0]), int(run[-1])] for run in runs]
