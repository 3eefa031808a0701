"""A stock from its settings and the tables that they name, wherever those are kept."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from operating_models.assessed.stated_future import StatedFuture
from operating_models.assessed.stock_data import Conditioned, StockData
from operating_models.checks import InputError, Values, checked
from operating_models.gears import Fleet, Survey
from operating_models.observation.ages import AgeComposition
from operating_models.observation.index import Index
from operating_models.readers.building import (
    catch_table,
    check_dimensions,
    composition_of,
    first_year_of,
    index_of,
    sd_from_cv,
)
from operating_models.readers.files.settings import value_at
from operating_models.readers.folder import schema
from operating_models.readers.folder.future import read_future
from operating_models.readers.folder.operating_model import read_conditioned
from operating_models.readers.folder.sources import Finder, Sources
from operating_models.readers.folder.unusual_values import refuse_unusual
from operating_models.readers.further_tables import (
    WITHIN_YEARS,
    read_further,
    unrecorded,
    with_discard_weights,
)
from operating_models.readers.suitability import MEASURES
from operating_models.readers.unusual import (
    Unusual,
    unusual_errors,
    unusual_settings,
    unusual_values,
)
from operating_models.stock import Stock, Units


class StockReader:
    """Reads one stock from its checked settings.

    In every method, `key` is the dotted name of a setting or section, such as "fleets.trawl". A
    gear is a fleet or a survey.

    Args:
        path: Where the settings are, as messages name it.
        find: Finds a table from the file name that a setting gives.
        later: The stock in the folder that `operating_model.future.schedules` names, if any.
    """

    def __init__(
        self, path: Path, settings: schema.StockFile, find: Finder, later: StockData | None = None
    ) -> None:
        self.path, self.settings, self.later = path, settings, later
        self.sources = Sources(path, settings, find)
        self.years, self.ages = self.sources.years, self.sources.ages
        for name, values in (("year", self.years), ("age", self.ages)):
            if len(values) < 2:
                raise InputError(f"{path}: last_{name}: must be greater than first_{name}")
        check_dimensions(
            path,
            years=len(self.years),
            ages=len(self.ages),
            groups=len(settings.groups),
            fleets=len(settings.fleets),
            surveys=len(settings.surveys),
        )
        self._unusual: list[Unusual] = []

    def read(self) -> StockData:
        """Return the stock with its data and any operating model. Refuse unusual values."""
        settings, sources = self.settings, self.sources
        fleets, surveys = settings.fleets.items(), settings.surveys.items()
        catch = [sources.yearly(f"fleets.{name}.catch", fleet.catch) for name, fleet in fleets]
        conditioned = None
        if settings.operating_model is not None:
            conditioned = read_conditioned(settings.operating_model, list(settings.fleets), sources)
        further = self._further_tables()
        stock = self._stock(self._first_years(catch, conditioned, further))
        if "discards_at_age" in further:
            stock = with_discard_weights(stock, further["discards_at_age"])
        if settings.operating_model is not None and conditioned is not None:
            with sources.naming("operating_model"):
                conditioned.model.check(stock)
            future = self._future(settings.operating_model.future, stock)
            conditioned = dataclasses.replace(conditioned, future=future)
        indices = [self._index(f"surveys.{name}", name, survey) for name, survey in surveys]
        compositions = [
            *(self._composition(f"fleets.{name}", name, fleet) for name, fleet in fleets),
            *(self._composition(f"surveys.{name}", name, survey) for name, survey in surveys),
        ]
        catch_sd = self._catch_sd(catch)
        passed_over = [text for table in sources.tables.values() for text in table.warnings]
        warnings = *settings.warnings, *passed_over, *_without_effect(settings)
        table_files = [table.path for table in sources.tables.values()]
        data = StockData(
            stock,
            catch_table(stock, catch),
            tuple(filter(None, indices)),
            settings.notes.strip(),
            compositions=tuple(filter(None, compositions)),
            catch_sd=catch_sd,
            assessment=settings.assessment,
            conditioned=conditioned,
            warnings=tuple(dict.fromkeys(warnings)),
            files=(self.path, *table_files, *(self.later.files if self.later else ())),
            tables=further,
            measures=_measures(settings),
            unsupported=tuple(settings.unsupported),
        )
        unusual = [*self._unusual, *unusual_values(data)]
        refuse_unusual(self.path, settings, unusual, sources.place_of)
        return data

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of `[tables]`, such as discards and tags, by name."""
        further: dict[str, pd.DataFrame] = {}
        for name, source in self.settings.tables.items():
            table, _ = self.sources.table(f"tables.{name}", source)
            further[name] = read_further(name, table)
            if name in WITHIN_YEARS:
                table.note_other_years(self.years)
        self._unusual += unusual_settings(self.settings.assessment, further)
        return further

    def _first_years(
        self,
        catch: list[np.ndarray],
        conditioned: Conditioned | None,
        further: dict[str, pd.DataFrame],
    ) -> list[int]:
        """Return the first year in which each fleet has a catch, an F or unrecorded removals."""
        fishing = catch if conditioned is None else conditioned.fishing_mortality.T
        return [
            first_year_of(self.years, taken, f, unrecorded(further, name, self.years))
            for name, taken, f in zip(self.settings.fleets, catch, fishing, strict=True)
        ]

    def _stock(self, first_years: list[int]) -> Stock:
        """Return the biology, fleets and surveys, given each fleet's first year."""
        settings, units = self.settings, self.settings.units
        fleets = [
            Fleet(
                name,
                catch_unit=fleet.catch_unit,
                bycatch=fleet.bycatch,
                first_year=first_year,
                timing=fleet.timing,
                catch_includes_discards=fleet.catch_includes_discards,
                plus_age=self._plus_age(f"fleets.{name}", fleet),
                **self._fleet_schedules(f"fleets.{name}", fleet),
            )
            for (name, fleet), first_year in zip(settings.fleets.items(), first_years, strict=True)
        ]
        surveys = [
            Survey(
                name,
                unit=survey.unit,
                timing=survey.timing,
                duration=survey.duration,
                plus_age=self._plus_age(f"surveys.{name}", survey),
                **self.sources.schedules(f"surveys.{name}", survey),
            )
            for name, survey in settings.surveys.items()
        ]
        biology = self.sources.schedules("biology", settings.biology)
        shares: Values = list(settings.groups.values())
        if source := settings.biology.recruitment_share:
            table, column = self.sources.table("biology.recruitment_share", source)
            shares = table.values(column, {"year": self.years, "group": self.sources.groups}, 1)
        with self.sources.naming():
            return Stock(
                name=settings.name,
                years=self.years,
                ages=self.ages,
                has_plus_group=settings.has_plus_group,
                groups=self.sources.groups,
                recruitment_share=shares,
                spawning_time=settings.biology.spawning_time,
                units=Units(units.numbers, units.biomass, units.ssb or units.biomass),
                fleets=fleets,
                surveys=surveys,
                **biology,
            )

    def _plus_age(self, key: str, gear: schema.Sampled) -> int | None:
        """Return the age that a gear's table of ages marks as a plus group, if any."""
        if gear.ages is None:
            return None
        table, column = self.sources.table(f"{key}.ages", gear.ages)
        return table.plus_age(column, self.ages)

    def _fleet_schedules(self, key: str, fleet: schema.Fleet) -> dict[str, Any]:
        """Return a fleet's selectivity, retention and other values at age, as `Fleet` takes them.

        With `dead_discards`, the file's selectivity is that of the retained catch alone. The fish
        that the fleet meets are then `retained + dead_discards / discard_mortality`.
        """
        estimated = self.settings.assessment.get("selectivity", {})
        if "selectivity" not in fleet.model_fields_set and not (
            fleet.ages or key.partition(".")[2] in estimated
        ):
            raise InputError(
                f"{self.path}: {key}.selectivity: must be given, unless the fleet has ages"
            )
        schedules = self.sources.schedules(key, fleet)
        if (dead := schedules.pop("dead_discards")) is None:
            return schedules
        if "retention" in fleet.model_fields_set:
            raise InputError(f"{self.path}: {key}: give retention or dead_discards, not both")
        with self.sources.naming(f"{key}: with dead_discards"):
            dead = checked("dead_discards", dead, at_least=0)
            dying = checked("discard_mortality", schedules["discard_mortality"], above=0)
            retained = checked("selectivity", schedules["selectivity"], at_least=0)
        met = retained + dead / dying
        retention = np.where(met > 0, retained / np.where(met > 0, met, 1.0), 1.0)
        return schedules | {"selectivity": met, "retention": retention}

    def _index(self, key: str, name: str, survey: schema.Survey) -> Index | None:
        """Return a survey's index with its errors, or None if it has no index."""
        if survey.index is None:
            if survey.index_sd or survey.index_cv:
                raise InputError(f"{self.path}: {key}: has an error for its index, but no index")
            return None
        values = self.sources.series(f"{key}.index", survey.index)
        sd = self._sd(f"{key}.index", survey.index_sd, survey.index_cv, ~np.isnan(values))
        return index_of(name, self.years, values, sd)

    def _composition(self, key: str, name: str, gear: schema.Sampled) -> AgeComposition | None:
        """Return a gear's samples of ages with their sizes, or None if it has none."""
        if gear.ages is None:
            if gear.sample_size:
                raise InputError(f"{self.path}: {key}: has a sample_size, but no ages")
            return None
        table, column = self.sources.table(f"{key}.ages", gear.ages)
        ages, amounts = table.samples(column, self.years, self.ages)
        size = None
        if gear.sample_size is not None:
            is_sampled = np.nansum(amounts, axis=1) > 0
            size = self.sources.precision(f"{key}.sample_size", gear.sample_size, is_sampled)
        return composition_of(name, self.years, ages[0], amounts, size)

    def _catch_sd(self, catch: list[np.ndarray]) -> np.ndarray | None:
        """Return the `[year, fleet]` sds of log catch. All fleets must give theirs, or none."""
        sds = {
            name: self._sd(f"fleets.{name}.catch", fleet.catch_sd, fleet.catch_cv, taken > 0)
            for (name, fleet), taken in zip(self.settings.fleets.items(), catch, strict=True)
        }
        stated = [sd for sd in sds.values() if sd is not None]
        if not stated:
            return None
        if lacking := [name for name, sd in sds.items() if sd is None]:
            raise InputError(
                f"{self.path}: fleets.{lacking[0]}: needs catch_sd or catch_cv, as other "
                "fleets have"
            )
        return np.where(np.transpose(catch) > 0, np.column_stack(stated), 1.0)

    def _sd(
        self, key: str, sd: str | float | None, cv: str | float | None, needed: np.ndarray
    ) -> np.ndarray | None:
        """Return each year's log-scale sd, from the setting of the `sd` or of the `cv`.

        The result is None if neither is set. `needed` flags the years that must have a value.
        """
        if sd is not None and cv is not None:
            raise InputError(f"{self.path}: {key}: give its sd or its cv, not both")
        key, what = (f"{key}_sd", "the sd") if cv is None else (f"{key}_cv", "the CV")
        if (source := sd if cv is None else cv) is None:
            return None
        values = self.sources.precision(key, source, needed)
        self._unusual += unusual_errors(key, what, self.years, np.where(needed, values, np.nan))
        return values if cv is None else sd_from_cv(values)

    def _future(self, given: schema.Future, stock: Stock) -> StatedFuture:
        """Return what the operating model assumes of the years after the data."""
        with self.sources.naming("operating_model.future"):
            if given.schedules and self.later is None:
                raise InputError("schedules names a folder, so needs a stock folder around it")
            return read_future(given, stock, self.later.stock if self.later else None)


def _measures(settings: schema.StockFile) -> dict[str, str]:
    """Return, by survey, what its index measures where that is not abundance.

    The survey may state it, or the settings of a state-space fit may.
    """
    measures = {}
    for name, survey in settings.surveys.items():
        stated = [
            value_at(settings.assessment, [*table, "series", name, "follows"])
            for table in ([], ["sam"])
        ]
        if measure := next(
            (text for text in (survey.measures, *stated) if text in [*MEASURES]), None
        ):
            measures[name] = measure
    return measures


def _without_effect(settings: schema.StockFile) -> list[str]:
    """Return a warning for each key that is set but changes nothing."""
    reasons = {
        f"surveys.{name}.weight": 'its unit is not "weight"'
        for name, survey in settings.surveys.items()
        if survey.weight is not None and survey.unit != "weight"
    }
    for name, fleet in settings.fleets.items():
        if fleet.bycatch and fleet.discard_weight is not None:
            reasons[f"fleets.{name}.discard_weight"] = (
                "all of a bycatch is discarded, at its weight"
            )
    if (model := settings.operating_model) is not None:
        for key in ("steepness", "compensation_ratio"):
            if model.curve == "constant" and getattr(model, key) is not None:
                reasons[f"operating_model.{key}"] = "recruitment is constant"
    return [f"{key} has no effect, because {reason}." for key, reason in reasons.items()]
