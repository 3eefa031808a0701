"""From a Stock Synthesis report to a stock, and the operating model that repeats the run."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.readers.data import (
    Conditioned,
    StockData,
    catch_table,
    check_dimensions,
    first_year_of,
    index_of,
    sd_from_cv,
)
from operating_models.readers.synthesis.gears import Gear, Selectivities, gears_of
from operating_models.readers.synthesis.report import Report
from operating_models.stock import Fleet, Stock, Survey, Units

_AGREEMENT = 0.01
_INDEX_UNITS: dict[int, Any] = {0: "numbers", 1: "weight", 30: "ssb"}
_NOTES = (
    "Catches are those that the Stock Synthesis run estimates: retained, or dead for "
    "bycatch fleets."
)


def read_synthesis(path: Path) -> StockData:
    """Each area and morph is a group. The model is run once, and a warning names any difference."""
    report = Report(path)
    with naming_damage(path):
        return Run(report).read()


@contextlib.contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn any failure to read the report into an error that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except (AttributeError, IndexError, KeyError, StopIteration, ValueError) as error:
        raise InputError(
            f"{path}: has a table that is damaged, or laid out in an unknown way ({error!r})"
        ) from None


class Run:
    """The years of a report in these `eras`."""

    def __init__(self, report: Report, eras: tuple[str, ...] = ("TIME",)) -> None:
        self.report = report
        self.warnings = [
            "Samples of lengths, ages, discards and mean weights are not read.",
            "Any forecast is read only from the run's own folder. `jaxmse import` leaves it out.",
        ]
        self._refuse_other_dynamics()
        series = report.table("TIME_SERIES", "area")
        self.virgin, self.series = series[series.era == "VIRG"], series[series.era.isin(eras)]
        self.years = range(int(self.series.yr.iloc[0]), int(self.series.yr.iloc[-1]) + 1)
        numbers = report.table("NUMBERS_AT_AGE", "area")
        self.ages = [column for column in numbers if column.isdigit()]
        numbers = numbers[(numbers["beg/mid"] == "B") & numbers.era.isin(eras)]
        present = numbers[report.numbers(numbers, self.ages).any(axis=1)]
        self.groups = (
            present[["area", "morph", "sex", "gp"]].drop_duplicates().reset_index(drop=True)
        )
        self.gears = gears_of(report)
        sizes = {
            "years": self.years,
            "ages": self.ages,
            "groups": self.groups,
            "fleets": self.gears,
        }
        check_dimensions(report.path, **{name: len(part) for name, part in sizes.items()})
        self.numbers = self._by_group(numbers, "area", "morph")
        self.selectivities = Selectivities(report, self.groups, self.years, self.ages)

    def _refuse_other_dynamics(self) -> None:
        report = self.report
        if int(report.setting("N_seasons")[0]) > 1:
            raise InputError("the run has seasons, which cannot be represented")
        notes = " ".join(report.lines[report.start("TIME_SERIES") :][:1])
        if "Pope" in notes:
            raise InputError("the run uses Pope's approximation, which cannot be represented")
        if report.has("MOVEMENT"):
            moves = report.table("MOVEMENT", "seas")
            moves = moves[moves.source_area != moves.dest_area]
            if report.numbers(moves, [column for column in moves if column.isdigit()]).any():
                raise InputError("fish move between areas in the run, which cannot be represented")

    def read(self) -> StockData:
        fishers = [gear for gear in self.gears if gear.kind != "survey"]
        fishing = np.column_stack([self.total(f"f:_{gear.number}") for gear in fishers])
        catch = [self.total(_catch_column(gear)) for gear in fishers]
        surveys, indices = self._surveys()
        recruits = self.numbers[:, :, 0]
        if not (recruits > 0).all():
            raise InputError(
                "every area and morph must get recruits of age 0 on 1 January in every year"
            )
        shares = recruits / recruits.sum(axis=1, keepdims=True)
        stock = Stock(
            name=self.report.path.resolve().parent.name,
            years=self.years,
            ages=range(len(self.ages)),
            groups=self._group_names(),
            recruitment_share=shares if np.ptp(shares, axis=0).max() > 1e-5 else shares[0],
            natural_mortality=self._natural_mortality(),
            weight=self._weight(),
            **self._spawning(),
            fleets=[self._fleet(*parts) for parts in zip(fishers, fishing.T, strict=True)],
            surveys=surveys,
            units=Units("thousand fish", "tonnes", "the run's unit"),
        )
        ssb, (model, sd, correlation) = self.total("spawnbio"), self._model()
        curve: Any = model.dynamics(stock.schedule().at(0)).curve
        multipliers = recruits.sum(axis=1) / np.asarray(curve(ssb))
        conditioned = Conditioned(model, fishing, multipliers, sd, autocorrelation=correlation)
        parts = stock, catch_table(stock, catch), tuple(indices), _NOTES, (self.report.path,)
        self._compare(StockData(*parts, conditioned=conditioned), ssb)
        return StockData(
            *parts,
            conditioned=conditioned,
            warnings=tuple(self.warnings),
            format=f"Stock Synthesis {self.report.version}",
        )

    def _compare(self, data: StockData, ssb: np.ndarray) -> None:
        history = data.history()
        pairs = {"SSB": (history.ssb, ssb)}
        pairs |= {
            f"the catch of {name}": (history.catch[:, i], data.catch[name].to_numpy())
            for i, name in enumerate(data.catch)
        }
        for name, (ours, theirs) in pairs.items():
            gaps = np.abs(np.asarray(ours) - theirs) / np.maximum(
                theirs, 1e-6 * theirs.max() + 1e-300
            )
            if not gaps.max() <= _AGREEMENT:
                self.warnings.append(
                    f"The imported model misses {name} by {gaps.max():.1%} in "
                    f"{self.years[gaps.argmax()]}. The run has a feature that is not represented, "
                    "such as sex change, later settlement, or retention with changing growth."
                )

    def total(self, column: str) -> np.ndarray:
        """A column of the time series, summed over areas. Those without a value hold a dash."""
        rows = self.series[self.series[column] != "_"]
        values = pd.Series(self.report.numbers(rows, [column])[:, 0]).groupby(rows.yr.to_numpy(int))
        return values.sum().reindex(self.years, fill_value=0.0).to_numpy()

    def _by_group(self, table: pd.DataFrame, *keys: str) -> np.ndarray:
        parts = [
            self.report.by_year(
                table[(table[list(keys)] == group[list(keys)]).all(axis=1)], self.ages, self.years
            )
            for _, group in self.groups.iterrows()
        ]
        return np.stack(parts, axis=1)  # type: ignore[arg-type]

    def _group_names(self) -> list[str]:
        labels = {
            "area": "area " + self.groups.area,
            "sex": self.groups.sex.map({"1": "female", "2": "male"}),
            "morph": "morph " + self.groups.morph,
        }
        varied = {key: self.groups[key].nunique() for key in labels}
        used = [
            part
            for key, part in labels.items()
            if varied[key] > (varied["sex"] if key == "morph" else 1)
        ]
        return [" ".join(words) for words in zip(*used, strict=True)] or ["all"]

    def _natural_mortality(self) -> np.ndarray:
        table = self.report.table("Natural_Mortality", "area", "bio_pattern")
        if "yr" in table:
            return self._by_group(
                table, *(("area", "morph") if "morph" in table else ("gp", "sex"))
            )
        mortality = self._by_group(table.assign(yr=str(self.years[0])), "gp", "sex")
        # That table is of the last year. Total mortality without fishing gives every year's, but
        # for the two oldest ages, which change in step with the one before them.
        if self.report.has("Z_AT_AGE_Annual_1") and len(self.ages) > 3:
            rows = self.report.table("Z_AT_AGE_Annual_1", "bio_pattern")
            rows = rows[
                rows.yr.isin(self.series.yr[self.series.era == "TIME"])
            ]  # later ones have F
            yearly = self._by_group(rows.assign(**dict.fromkeys(self.ages[-2:], "0")), "gp", "sex")
            change = yearly[:, :, :-2] / yearly[-1:, :, :-2]
            mortality = mortality * np.pad(change, ((0, 0), (0, 0), (0, 2)), mode="edge")
        return mortality

    def _weight(self) -> np.ndarray:
        if not self.report.has("MEAN_BODY_WT(begin)"):
            self.warnings.append(
                "The report has no weights on 1 January, so the first fleet's stand in."
            )
            return self.selectivities.at_age(self.gears[0]).weight
        return self._by_group(self.report.table("MEAN_BODY_WT(begin)", "morph"), "morph")

    def _spawning(self) -> dict[str, Any]:
        report, none = self.report, np.zeros((len(self.years), len(self.ages)))
        rows = [
            self.selectivities.rows("fecund", "NA", group) if group.sex == "1" else none
            for _, group in self.groups.iterrows()
        ]
        fecundity = np.stack(rows, axis=1)  # type: ignore[arg-type]
        if fecundity[..., 0].any():
            fecundity[..., 0] = 0
            self.warnings.append("Fish of age 0 spawn in the run, but not here.")
        time = 0.0
        if report.has("spawntiming") or report.has("Spawn_timing_in_season"):
            time = float(report.setting("spawntiming", "Spawn_timing_in_season")[-1])
        # A model of one sex may count only the female share of its fish.
        share = self._parameters().get("FracFemale_GP_1", 1.0)
        ratio = self.total("spawnbio")[0] / np.sum(self.numbers[0] * fecundity[0])
        if self.groups.sex.nunique() == 1 and ratio < (1 + share) / 2 and ratio <= share * 1.01:
            fecundity = fecundity * share
        return {
            "fecundity": fecundity,
            "maturity": self._maturity(fecundity),
            "spawning_time": time,
        }

    def _maturity(self, fecundity: np.ndarray) -> np.ndarray:
        title = next(
            filter(
                self.report.has,
                (
                    "Biology_at_age_in_endyr",
                    "Biology_at_age_in_endyr_with_CV=f(LAA)",
                    "Biology_at_age_in_endyr_with_CV=f(A)",
                ),
            ),
            None,
        )
        mature = np.ones(fecundity.shape[1:])
        if title:
            table = self.report.table(title, "seas")
            for position, morph in enumerate(self.groups.morph):
                both = table[table.morph == morph][["len_mat", "age_mat"]].apply(
                    pd.to_numeric, errors="coerce"
                )
                mature[position] = both.where(both >= 0).prod(axis=1).clip(upper=1)
        return mature * (fecundity > 0)

    def _fleet(self, gear: Gear, fishing: np.ndarray) -> Fleet:
        parts, bycatch = self.selectivities.at_age(gear), gear.kind == "bycatch"
        released = 1 - parts.kept
        dying = np.where(
            released > 1e-9, (parts.dead - parts.kept) / np.maximum(released, 1e-9), 1.0
        )
        return Fleet(
            gear.name,
            parts.selectivity,
            "weight" if gear.by_weight else "numbers",
            bycatch,
            parts.kept,
            dying.clip(0, 1),
            parts.weight if bycatch else parts.kept_weight,
            first_year_of(self.years, fishing),
        )

    def _surveys(self) -> tuple[list[Survey], list[Any]]:
        surveys, indices = [], []
        table = self.report.table("INDEX_2", "fleet") if self.report.has("INDEX_2") else None
        for gear in self.gears:
            rows = [] if table is None else table[(table.fleet == gear.number) & (table.use == "1")]
            if not len(rows):
                continue
            if gear.index_unit not in _INDEX_UNITS:
                self.warnings.append(
                    f"The index of {gear.name} is left out: it is not of numbers, biomass "
                    "or spawning output."
                )
                continue
            year, time, value, sd = self.report.numbers(rows, ["yr", "time", "obs", "se"]).T
            if gear.index_error:
                self.warnings.append(
                    f"The index of {gear.name} is taken as lognormal, which it is not in the run."
                )
                sd = (
                    sd_from_cv(sd / np.where(value > 0, value, 1.0))
                    if gear.index_error == -1
                    else sd
                )
            if (
                np.ptp(catchability := self.report.numbers(rows, ["eff_q"]))
                > 1e-3 * catchability.max()
            ):
                self.warnings.append(
                    f"The catchability of {gear.name} varies in the run, but is constant here."
                )
            series = pd.DataFrame({"value": value, "sd": sd}, year.astype(int)).query("value > 0")
            if series.index.has_duplicates or not series.index.isin(self.years).all():
                self.warnings.append(
                    f"The index of {gear.name} keeps one value for each year of the run."
                )
            series = series[~series.index.duplicated()].reindex(self.years)
            surveys.append(self._survey(gear, float(np.median(time - year))))
            if series.value.notna().any():
                indices.append(index_of(surveys[-1].name, self.years, *series.to_numpy().T))
        return surveys, indices

    def _survey(self, gear: Gear, time: float) -> Survey:
        parts, unit = self.selectivities.at_age(gear), _INDEX_UNITS[gear.index_unit]
        name = gear.name if gear.kind == "survey" else f"{gear.name} index"
        if unit == "ssb":
            return Survey(
                name, (self.groups.area == gear.area).to_numpy(float)[None, :, None], unit
            )
        timing = (round(time, 3), 0.0) if gear.kind == "survey" else (0.0, 1.0)
        landed = gear.kind == "catch"
        weight = (parts.kept_weight if landed else parts.weight) if unit == "weight" else None
        return Survey(
            name, parts.selectivity * (parts.kept if landed else 1), unit, *timing, weight
        )

    def _parameters(self) -> dict[str, float]:
        table = self.report.table("PARAMETERS", "num")
        return dict(zip(table.label, pd.to_numeric(table.value, errors="coerce"), strict=True))

    def _model(self) -> tuple[InstantaneousModel, float, float]:
        values = self._parameters()
        ricker = next(
            (
                value
                for name, value in values.items()
                if name.startswith("SR_Ricker") and "Power" not in name
            ),
            None,
        )
        if "SR_BH_steep" in values:
            curve: dict[str, Any] = {"steepness": min(values["SR_BH_steep"], 1)}
        elif ricker is not None:
            curve = {"curve": "ricker", "compensation_ratio": np.exp(ricker)}
        else:
            curve = {"curve": "constant"}
            self.warnings.append(
                "The run's stock-recruit curve is neither Beverton-Holt nor Ricker. Mean "
                "recruitment "
                "is constant here, which changes reference points and projections."
            )
        opening = "".join(self.report.lines[self.report.start("SPAWN_RECRUIT") :][:9])
        if "env_link_to" in opening or any("SR_regime_" in name for name in values):
            self.warnings.append(
                "The run's recruitment regimes are part of each year's multiplier, and "
                "are not projected."
            )
        if abs(correlation := float(values.get("SR_autocorr", 0.0))) >= 1:
            self.warnings.append(
                f"The run's recruitment autocorrelation, {correlation:g}, is left out, since it "
                "must be between -1 and 1."
            )
            correlation = 0.0
        recruits = self.report.numbers(self.virgin, ["recruit_0"]).sum()
        model = InstantaneousModel(recruits, **curve, initial_numbers=self.numbers[0, :, 1:])
        return model, float(values.get("SR_sigmaR", 0.0)), correlation


def _catch_column(gear: Gear) -> str:
    fate = "dead" if gear.kind == "bycatch" else "retain"
    return f"{fate}({'b' if gear.by_weight else 'n'}):_{gear.number}"
