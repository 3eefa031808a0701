"""A stock from its settings and the tables that they name, wherever those are kept."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from operating_models.assessed.stated_future import StatedFuture
from operating_models.assessed.stock_data import Conditioned, SamplingErrors, StockData
from operating_models.checks import InputError, checked
from operating_models.dynamics.discrete import DiscreteModel
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.interface import OperatingModel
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
from operating_models.readers.files.cells import Cells
from operating_models.readers.files.settings import Settings, value_at
from operating_models.readers.files.tables import Table
from operating_models.readers.folder import schema
from operating_models.readers.folder.future import read_future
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

# From the name of a table to a label for messages, and its cells if it is not a file of its own.
Finder = Callable[[str], tuple[Path, Cells | None]]
_SHARES = ("maturity", "retention", "discard_mortality", "fishing_before_spawning")
_SCHEDULES: tuple[str, ...] = (*_SHARES, "natural_mortality", "weight", "fecundity", "selectivity")
_SCHEDULES += ("dead_discards", "discard_weight")


class StockReader:
    """Reads one stock. `path` holds its settings, and `later` is the stock of its future."""

    def __init__(
        self, path: Path, settings: schema.StockFile, find: Finder, later: StockData | None = None
    ) -> None:
        self.path, self.settings, self.find, self.later = path, settings, find, later
        self.years = range(settings.first_year, settings.last_year + 1)
        self.ages = range(settings.first_age, settings.last_age + 1)
        self.groups = list(settings.groups)
        for name, values in (("year", self.years), ("age", self.ages)):
            if len(values) < 2:
                raise InputError(f"{path}: last_{name}: must be greater than first_{name}")
        sizes = {"years": self.years, "ages": self.ages, "groups": self.groups}
        sizes |= {"fleets": list(settings.fleets), "surveys": list(settings.surveys)}
        check_dimensions(path, **{name: len(part) for name, part in sizes.items()})
        self.tables: dict[str, Table] = {}
        self._unusual: list[Unusual] = []

    def read(self) -> StockData:
        """The files of the result are the settings and every table."""
        settings = self.settings
        fleets = {f"fleets.{name}": (name, part) for name, part in settings.fleets.items()}
        surveys = {f"surveys.{name}": (name, part) for name, part in settings.surveys.items()}
        catch = [self._yearly(f"{key}.catch", part.catch) for key, (_, part) in fleets.items()]
        conditioned = self._conditioned()
        fishing = np.transpose(catch) if conditioned is None else conditioned.fishing_mortality
        further = {
            str(name): read_further(name, self._table(f"tables.{name}", source)[0])
            for name, source in settings.tables.items()
        }
        for name, source in settings.tables.items():
            if name in WITHIN_YEARS:
                self._table(f"tables.{name}", source)[0].note_other_years(self.years)
        self._unusual += unusual_settings(settings.assessment, further)
        activity = zip(catch, fishing.T, settings.fleets, strict=True)
        stock = self._stock(
            [
                first_year_of(self.years, *amounts, unrecorded(further, name, self.years))
                for *amounts, name in activity
            ]
        )
        if "discards_at_age" in further:
            stock = with_discard_weights(stock, further["discards_at_age"])
        if conditioned is not None:
            with self._naming("operating_model"):
                conditioned.model.check(stock)
            conditioned = dataclasses.replace(conditioned, future=self._future(stock))
        indices = [self._index(key, *named) for key, named in surveys.items()]
        gears: dict[str, Any] = fleets | surveys
        compositions = [self._composition(key, *named) for key, named in gears.items()]
        catch_sd = self._catch_sd(catch)
        passed_over = [text for table in self.tables.values() for text in table.warnings]
        warnings = *settings.warnings, *passed_over, *_without_effect(settings)
        tables = [table.path for table in self.tables.values()]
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
            files=(self.path, *tables, *(self.later.files if self.later else ())),
            tables=further,
            measures=_measures(settings),
            unsupported=tuple(settings.unsupported),
        )
        refuse_unusual(self.path, settings, [*self._unusual, *unusual_values(data)], self._place)
        return data

    def _place(self, source: str, unusual: Unusual) -> str:
        table, column = self._table(unusual.key, source)
        return table.place_of(column, year=unusual.year, group=unusual.group, age=unusual.age)

    def _stock(self, first_years: list[int]) -> Stock:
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
                unit=part.unit,
                timing=part.timing,
                duration=part.duration,
                plus_age=self._plus_age(f"surveys.{name}", part),
                **self._schedules(f"surveys.{name}", part),
            )
            for name, part in settings.surveys.items()
        ]
        biology = self._schedules("biology", settings.biology)
        shares: Any = list(settings.groups.values())
        if source := settings.biology.recruitment_share:
            table, column = self._table("biology.recruitment_share", source)
            shares = table.values(column, {"year": self.years, "group": self.groups}, 1)
        with self._naming():
            return Stock(
                name=settings.name,
                years=self.years,
                ages=self.ages,
                has_plus_group=settings.has_plus_group,
                groups=self.groups,
                recruitment_share=shares,
                spawning_time=settings.biology.spawning_time,
                units=Units(units.numbers, units.biomass, units.ssb or units.biomass),
                fleets=fleets,
                surveys=surveys,
                **biology,
            )

    def _plus_age(self, key: str, gear: schema.Sampled) -> int | None:
        if gear.ages is None:
            return None
        table, column = self._table(f"{key}.ages", gear.ages)
        return table.plus_age(column, self.ages)

    def _fleet_schedules(self, key: str, fleet: schema.Fleet) -> dict[str, Any]:
        """With `dead_discards`, the file's selectivity is that of the retained catch alone."""
        estimated = self.settings.assessment.get("selectivity", {})
        if "selectivity" not in fleet.model_fields_set and not (
            fleet.ages or key.partition(".")[2] in estimated
        ):
            raise InputError(
                f"{self.path}: {key}.selectivity: must be given, unless the fleet has ages"
            )
        schedules = self._schedules(key, fleet)
        if (dead := schedules.pop("dead_discards")) is None:
            return schedules
        if "retention" in fleet.model_fields_set:
            raise InputError(f"{self.path}: {key}: give retention or dead_discards, not both")
        with self._naming(f"{key}: with dead_discards"):
            dead = checked("dead_discards", dead, at_least=0)
            dying = checked("discard_mortality", schedules["discard_mortality"], above=0)
            retained = checked("selectivity", schedules["selectivity"], at_least=0)
        met = retained + dead / dying
        retention = np.where(met > 0, retained / np.where(met > 0, met, 1.0), 1.0)
        return schedules | {"selectivity": met, "retention": retention}

    def _index(self, key: str, name: str, survey: schema.Survey) -> Index | None:
        if survey.index is None:
            if survey.index_sd or survey.index_cv:
                raise InputError(f"{self.path}: {key}: has an error for its index, but no index")
            return None
        values = self._series(f"{key}.index", survey.index)
        sd = self._sd(f"{key}.index", survey.index_sd, survey.index_cv, ~np.isnan(values))
        return index_of(name, self.years, values, sd)

    def _composition(self, key: str, name: str, gear: schema.Sampled) -> AgeComposition | None:
        if gear.ages is None:
            if gear.sample_size:
                raise InputError(f"{self.path}: {key}: has a sample_size, but no ages")
            return None
        table, column = self._table(f"{key}.ages", gear.ages)
        ages, amounts = table.samples(column, self.years, self.ages)
        size = self._beside(f"{key}.sample_size", gear.sample_size, np.nansum(amounts, axis=1) > 0)
        return composition_of(name, self.years, ages[0], amounts, size)

    def _catch_sd(self, catch: list[np.ndarray]) -> np.ndarray | None:
        sds = {
            name: self._sd(f"fleets.{name}.catch", fleet.catch_sd, fleet.catch_cv, taken > 0)
            for (name, fleet), taken in zip(self.settings.fleets.items(), catch, strict=True)
        }
        lacking = [name for name, sd in sds.items() if sd is None]
        if lacking and len(lacking) < len(sds):
            raise InputError(
                f"{self.path}: fleets.{lacking[0]}: needs catch_sd or catch_cv, as other "
                "fleets have"
            )
        return (
            None
            if lacking
            else np.where(np.transpose(catch) > 0, np.column_stack([*sds.values()]), 1.0)
        )

    def _sd(self, key: str, sd: Any, cv: Any, needed: np.ndarray) -> Any:
        if sd is not None and cv is not None:
            raise InputError(f"{self.path}: {key}: give its sd or its cv, not both")
        key, what = (f"{key}_sd", "the sd") if cv is None else (f"{key}_cv", "the CV")
        if (values := self._beside(key, sd if cv is None else cv, needed)) is None:
            return None
        self._unusual += unusual_errors(key, what, self.years, np.where(needed, values, np.nan))
        return values if cv is None else sd_from_cv(values)

    def _beside(self, key: str, source: Any, needed: np.ndarray) -> Any:
        """A number for each year, which must be there in those `needed`."""
        if not isinstance(source, str):
            return None if source is None else np.full(len(self.years), float(source))
        values = self._series(key, source, positive=False)
        if (lacking := needed & ~(values > 0)).any():
            raise InputError(
                f"{self.path}: {key}: {source} needs a value above 0 for "
                f"{self.years[lacking.argmax()]}"
            )
        return values

    def _conditioned(self) -> Conditioned | None:
        if (given := self.settings.operating_model) is None:
            return None
        key, names = "operating_model", list(self.settings.fleets)
        if sorted(given.fishing_mortality) != sorted(names):
            raise InputError(
                f"{self.path}: {key}.fishing_mortality: needs each of the fleets {names}"
            )
        numbers = None
        if given.initial_numbers:
            table, column = self._table(f"{key}.initial_numbers", given.initial_numbers)
            numbers = table.values(column, {"group": self.groups, "age": self.ages[1:]}, math.inf)
        survival = None
        if given.survival_multipliers:
            table, column = self._table(f"{key}.survival_multipliers", given.survival_multipliers)
            axes: Any = {"year": self.years, "group": self.groups, "age": self.ages[1:]}
            survival = table.values(column, axes, math.inf)
        with self._naming(key):
            model = _model(given, numbers, survival)
            if len(given.survival_sd) not in (0, len(self.ages) - 1):
                raise InputError("survival_sd needs a value for each age but the first")
            if given.averaged_selectivity and given.model == "discrete":
                raise InputError("averaged_selectivity needs an instantaneous model")
        fishing = [
            self._yearly(f"{key}.fishing_mortality.{name}", given.fishing_mortality[name])
            for name in names
        ]
        multipliers = self._yearly(f"{key}.recruitment_multipliers", given.recruitment_multipliers)
        return Conditioned(
            model,
            np.column_stack(fishing),
            multipliers,
            given.recruitment_sd,
            given.bias_correction,
            given.autocorrelation,
            given.averaged_selectivity,
            given.unreliable_years,
            None if given.errors is None else SamplingErrors(**dict(given.errors)),
            tuple(given.cautions),
            tuple(given.alarms),
            tuple(given.survival_sd),
            given.reference,
            given.has_level,
        )

    def _future(self, stock: Stock) -> StatedFuture:
        assert self.settings.operating_model is not None
        given = self.settings.operating_model.future
        with self._naming("operating_model.future"):
            if given.schedules and self.later is None:
                raise InputError("schedules names a folder, so needs a stock folder around it")
            return read_future(given, stock, self.later.stock if self.later else None)

    def _schedules(self, key: str, section: Settings) -> dict[str, Any]:
        """The by-age settings of a section, with those that name a table read from it."""
        schedules = {name: source for name, source in section if name in _SCHEDULES}
        for name, source in schedules.items():
            if isinstance(source, str):
                schedules[name] = self._schedule(
                    f"{key}.{name}", source, 1 if name in _SHARES else math.inf
                )
            elif isinstance(source, list) and len(source) != len(self.ages):
                raise InputError(
                    f"{self.path}: {key}.{name}: has {len(source)} values for {len(self.ages)} ages"
                )
        return schedules

    def _schedule(self, key: str, source: str, at_most: float) -> np.ndarray:
        table, column = self._table(key, source)
        if (
            column
            and not table.has("age")
            and table.has("year")
            and key.endswith("discard_mortality")
        ):
            return table.values(column, {"year": self.years}, at_most)[:, None, None]
        return table.values(
            column, {"year": self.years, "group": self.groups, "age": self.ages}, at_most
        )

    def _yearly(self, key: str, source: str) -> np.ndarray:
        table, column = self._table(key, source)
        return table.values(column, {"year": self.years}, math.inf)

    def _series(self, key: str, source: str, positive: bool = True) -> np.ndarray:
        table, column = self._table(key, source)
        if column is None:
            raise InputError(f'{self.path}: {key}: must be "file.csv:column"')
        return table.series(column, self.years, positive=positive)

    def _table(self, key: str, source: str) -> tuple[Table, str | None]:
        file, _, column = source.partition(":")
        if not file or Path(file).name != file or "\\" in file or file == "..":
            raise InputError(
                f'{self.path}: {key}: {source!r} must be "file.csv:column", or "file.csv" with a '
                "column for each age, for a file beside it"
            )
        if file not in self.tables:
            with self._naming(key):
                found = self.find(file)
            self.tables[file] = Table(*found, self.settings.decimal_mark)
        return self.tables[file], column or None

    @contextlib.contextmanager
    def _naming(self, key: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(": ".join(filter(None, [str(self.path), key, str(error)]))) from None


def _model(given: schema.OperatingModel, numbers: Any, survival: Any) -> OperatingModel:
    leading = given.unfished_recruits, given.compensation_ratio
    if given.model == "discrete":
        if numbers is not None or given.density_dependence or given.curve != "beverton-holt":
            raise InputError(
                "the discrete model starts unfished, with a Beverton-Holt curve and no Md"
            )
        if survival is not None:
            raise InputError("survival_multipliers need an instantaneous model")
        return DiscreteModel(
            *leading, steepness=given.steepness, density_dependence_age=given.density_dependence_age
        )
    if given.density_dependence_age is not None:
        raise InputError("density_dependence_age is for the discrete model")
    return InstantaneousModel(
        *leading,
        steepness=given.steepness,
        density_dependence={int(age): value for age, value in given.density_dependence.items()},
        curve=given.curve,
        initial_numbers=numbers,
        survival_multipliers=survival,
    )


def _measures(settings: schema.StockFile) -> dict[str, str]:
    """Those that the surveys state, or that the settings of a state-space fit do."""
    found = {}
    for name, survey in settings.surveys.items():
        stated = [
            value_at(settings.assessment, [*table, "series", name, "follows"])
            for table in ([], ["sam"])
        ]
        if measure := next((own for own in (survey.measures, *stated) if own in [*MEASURES]), None):
            found[name] = measure
    return found


def _without_effect(settings: schema.StockFile) -> list[str]:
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
