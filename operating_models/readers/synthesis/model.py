"""From a Stock Synthesis report to a stock, and the operating model that repeats the run."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from operating_models.assessed.stated_future import StatedFuture
from operating_models.assessed.stock_data import Conditioned, StockData
from operating_models.checks import InputError
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.engine.compiling import without_optimisation
from operating_models.gears import Fleet
from operating_models.readers.building import catch_table
from operating_models.readers.synthesis.ages import AgeSampleReader
from operating_models.readers.synthesis.agreement import (
    Gap,
    conversion_warnings,
    gaps_of,
    miss_warnings,
    why_unusable,
)
from operating_models.readers.synthesis.annual import SLIGHT, AnnualModel
from operating_models.readers.synthesis.curve import RunCurve, curve_of, restated_curve
from operating_models.readers.synthesis.population import RunPopulation
from operating_models.readers.synthesis.report import SynthesisReport
from operating_models.readers.synthesis.selectivity import SelectivityReader
from operating_models.readers.synthesis.spawning import (
    Spawning,
    spawning_of,
    spawning_schedules,
    virgin_recruits,
)
from operating_models.readers.synthesis.surveys import SurveyReader
from operating_models.stock import Stock, Units

_NOTES = (
    "Catches are those that the Stock Synthesis run estimates: retained, or dead for "
    "bycatch fleets."
)
_STANDING_WARNINGS = ("Samples of lengths, discards, mean weights and tags are not read.",)


def read_synthesis(path: Path) -> StockData:
    """Read a `Report.sso` as a stock, with the operating model that repeats the run.

    The model is run once, and a warning names each series in which it misses the report.
    """
    with naming_report(path):
        return RunImporter(SynthesisReport(path)).read()


@contextlib.contextmanager
def naming_report(path: Path) -> Iterator[None]:
    """Put the report's path before any `InputError` that names no file.

    NumPy's warnings are off, since the tables are checked for what is not finite as they are used.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        is_named = str(error).startswith((str(path), str(path.parent / "_")[:-1] or str(path)))
        raise InputError(str(error) if is_named else f"{path}: {error}") from None


class RunImporter:
    """Builds a stock and its operating model from a report's years in some `eras`.

    An era is Stock Synthesis's label: "TIME" for the years of the data, and "FORE" for the
    forecast.

    Attributes:
        gaps: After `read`, how far SSB and then each other series is from the report's. With a
            forecast among the `eras`, they are of its years alone.
    """

    def __init__(self, report: SynthesisReport, eras: tuple[str, ...] = ("TIME",)) -> None:
        self.report, self.population = report, RunPopulation(report, eras)
        self.years, self.gaps = self.population.years, list[Gap]()
        self._tables, self._warnings = SelectivityReader(self.population), list(_STANDING_WARNINGS)
        fleets = {gear: self._tables.of_fleet(gear) for gear in self.population.fleets}
        self.annual = AnnualModel(self.population, fleets)
        self._first_age = int(self.population.is_present.any(axis=(0, 1)).argmax())

    def read(self) -> StockData:
        """Return the stock, its data and its operating model."""
        population, annual, warnings = self.population, self.annual, self._warnings
        self._note_structure()
        spawning = spawning_of(annual, self._tables, warnings)
        surveys = SurveyReader(annual, self._tables, spawning, warnings)
        fleets, fishing = zip(*map(annual.fleet, population.fleets), strict=True)
        ages = AgeSampleReader(
            annual, dict(zip(population.fleets, fleets, strict=True)), surveys, warnings
        )
        recruits = annual.numbers[:, :, self._first_age]
        stock = self._stock(fleets, surveys, spawning, recruits)
        with without_optimisation():
            known = self._conditioned(stock, np.column_stack(fishing), recruits.sum(axis=1))
            data = StockData(
                stock,
                catch_table(stock, [population.catch(gear) for gear in population.fleets]),
                tuple(surveys.indices),
                _NOTES,
                (self.report.path, *ages.files),
                tuple(ages.compositions),
                conditioned=known,
                format=f"Stock Synthesis {self.report.version}",
                tables=ages.tables,
            )
            checked = self.years[population.past_years :] or self.years
            self.gaps = gaps_of(data, annual, surveys.abundance, checked)
        all_warnings = *conversion_warnings(annual, self.gaps), *miss_warnings(self.gaps), *warnings
        if reason := why_unusable(self.gaps):
            known = dataclasses.replace(known, future=StatedFuture(unusable=reason))
        return dataclasses.replace(
            data, conditioned=known, warnings=tuple(dict.fromkeys(all_warnings))
        )

    def _stock(
        self,
        fleets: tuple[Fleet, ...],
        surveys: SurveyReader,
        spawning: Spawning,
        recruits: np.ndarray,
    ) -> Stock:
        """Return the stock from the age of its `[year, group]` recruits on."""
        annual = self.annual
        totals = recruits.sum(axis=1, keepdims=True)
        shares = np.maximum(recruits / np.maximum(totals, SLIGHT), SLIGHT)
        shares /= shares.sum(axis=1, keepdims=True)
        schedules = {
            "natural_mortality": annual.mortality,
            "weight": annual.at_start(self._weight()),
            "fleets": fleets,
            "surveys": list(surveys.surveys.values()),
            **spawning_schedules(annual, spawning),
        }
        return Stock(
            name=self.report.path.resolve().parent.name,
            years=self.years,
            ages=range(self._first_age, len(self.population.ages)),
            groups=self._group_names(),
            recruitment_share=shares if np.ptp(shares, axis=0).max() > 1e-5 else shares[0],
            units=Units("thousand fish", "tonnes", "the run's unit"),
            **jax.tree.map(self._from_first_age, schedules),
        )

    def _from_first_age(self, values: PyTree) -> PyTree:
        """Drop the ages before recruitment from a `[year, group, age]` schedule."""
        return values[..., self._first_age :] if np.ndim(values) == 3 else values

    def _note_structure(self) -> None:
        """Warn of any predators, and of years that do not last twelve months."""
        population = self.population
        for gear in (gear for gear in population.gears if gear.kind == "predator"):
            self._warnings.append(f"The predator {gear.name} is part of natural mortality here.")
        if abs((length := population.durations.sum()) - 1) > 1e-3:
            self._warnings.append(
                f"Each year of the run lasts {12 * length:.3g} months. Years, ages and rates are "
                "in those steps here too."
            )

    def _group_names(self) -> list[str]:
        """Name each group by the area, sex and morph that set it apart, as "area 1 female"."""
        groups = self.annual.groups
        labels: dict[str, pd.Series] = {}
        if "area" in groups:
            labels["area"] = "area " + groups.area
        if "sex" in groups:
            labels["sex"] = groups.sex.map({"1": "female"}).fillna("male")
        labels = {
            key: words_of_groups
            for key, words_of_groups in labels.items()
            if words_of_groups.nunique() > 1
        }
        if len(groups) > max(len(pd.DataFrame(labels).drop_duplicates()), 1):
            numbers = pd.Series(range(1, len(groups) + 1)).astype(str)
            labels["morph"] = "morph " + groups.get("morph", numbers)
        return [" ".join(words) for words in zip(*labels.values(), strict=True)] or ["all"]

    def _weight(self) -> np.ndarray:
        """Return the weight of a fish at the start of each season, or the first fleet's."""
        if self.population.weight is not None:
            return self.population.weight
        self._warnings.append(
            "The report has no weights on 1 January, so the first fleet's stand in."
        )
        return self._tables.at_age(self.population.fleets[0]).weight

    def _model(self, stock: Stock, curve: RunCurve) -> InstantaneousModel:
        """Return the model with the run's first numbers and its stock-recruit `curve`."""
        population, values = self.population, self.report.parameters()
        start = self.annual.numbers[0, :, self._first_age + 1 :]
        unfished = virgin_recruits(self.annual)
        stated = np.exp(values.get("SR_LN(R0)", float(np.log(unfished))))
        if abs(unfished / stated - 1) > 1e-3:
            self._warnings.append(
                "Recruits are counted at the start of the season in which they settle, as in "
                f"NUMBERS_AT_AGE. They and R0 are {unfished / stated:.3g} times those of the run."
            )
        model = InstantaneousModel(curve.size * unfished, **curve.shape, initial_numbers=start)
        first = stock.schedule().at(0)
        virgin = curve.size * pd.to_numeric(population.virgin.spawnbio, errors="coerce").sum()
        ours = float(model.dynamics(first).unfished_ssb)
        if virgin > 0 and (moved := restated_curve(model, ours, virgin)):
            model = InstantaneousModel(**moved, curve=model.curve, initial_numbers=start)
            self._warnings.append(
                f"With the biology of {self.years[0]}, a recruit gives {ours / virgin:.3f} times "
                "the spawning output that it does in the run's virgin stock. R0 and the "
                "compensation ratio are restated for that year, so that the curve is the run's."
            )
        return model

    def _conditioned(self, stock: Stock, fishing: np.ndarray, recruits: np.ndarray) -> Conditioned:
        """Return the model, with the F and the recruitment multipliers that repeat the run."""
        population, values = self.population, self.report.parameters()
        curve = curve_of(self.report, self._warnings)
        model = self._model(stock, curve)
        dynamics: Any = model.dynamics(stock.schedule().at(0))
        # The SSB that gave each year's recruits, which at first is from before the first year.
        parents = np.append(
            dynamics.initial.past_ssb, population.series_total("spawnbio").sum(axis=1)
        )
        multipliers = recruits / np.asarray(dynamics.curve(parents[: len(recruits)]))
        if not abs(correlation := float(values.get("SR_autocorr", 0.0))) < 1:
            self._warnings.append(
                f"The run's recruitment autocorrelation, {correlation:g}, is left out, since it "
                "must be between -1 and 1."
            )
            correlation = 0.0
        sd = float(values.get("SR_sigmaR", 0.0))
        future = StatedFuture(unusable=curve.problem)
        return Conditioned(
            model, fishing, multipliers, sd, autocorrelation=correlation, future=future
        )
