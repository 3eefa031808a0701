"""The stock folder: `stock.toml` and the CSV tables that it names."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator

from operating_models.checks import InputError, checked, suggestion
from operating_models.observations import Index, Observations
from operating_models.readers.settings import Settings, read_toml, validated
from operating_models.readers.tables import Table
from operating_models.stock import Fleet, Stock, Survey, Units

FORMAT_VERSION = 1
BUNDLED = Path(__file__).parent.parent / "data"


@dataclass(frozen=True)
class StockData:
    """A stock as read from files.

    Attributes:
        catch: Recorded catches, with a row for each year and a column for each fleet.
        indices: Recorded indices, of the surveys that have any.
        notes: Source and caveats, which reports repeat.
        files: Every file that was read, `stock.toml` first.
    """

    stock: Stock
    catch: pd.DataFrame
    indices: tuple[Index, ...]
    notes: str
    files: tuple[Path, ...]

    @property
    def observations(self) -> Observations:
        """The recorded data, ready to fit."""
        return Observations(self.catch.to_numpy(), self.indices)


def _source(value: Any) -> Any:
    numbers = value if isinstance(value, list) else [value]
    if isinstance(value, str) or all(type(number) in (int, float) for number in numbers):
        return value
    raise ValueError('must be a number, a list with a number for each age, or "file.csv:column"')


_Source = Annotated[Any, PlainValidator(_source)]


class _Units(Settings):
    numbers: str = "fish"
    biomass: str = "weight units"
    ssb: str | None = None


class _Biology(Settings):
    natural_mortality: _Source
    weight: _Source
    maturity: _Source
    fecundity: _Source = None
    spawning_time: float = Field(default=0.0, ge=0, le=1)


class _Fleet(Settings):
    catch: str
    catch_unit: Literal["numbers", "weight"]
    selectivity: _Source
    bycatch: bool = False
    timing: float = Field(default=0.5, ge=0, le=1)
    retention: _Source = 1.0
    dead_discards: _Source = None
    discard_mortality: _Source = 1.0
    weight: _Source = None


class _Survey(Settings):
    selectivity: _Source = 1.0
    unit: Literal["numbers", "weight", "ssb"] = "numbers"
    index: str | None = None


class _StockFile(Settings):
    format_version: int
    name: str
    notes: str = ""
    first_year: int = Field(ge=0, le=9999)
    last_year: int = Field(ge=0, le=9999)
    first_age: int = Field(ge=0, le=999)
    last_age: int = Field(ge=0, le=999)
    groups: dict[str, float] = Field(default={"all": 1.0}, min_length=1)
    units: _Units = _Units()
    biology: _Biology
    fleets: dict[str, _Fleet] = Field(min_length=1)
    surveys: dict[str, _Survey] = Field(default_factory=dict)


def bundled_stocks() -> list[str]:
    """The names that `load_stock` knows."""
    return sorted(path.parent.name for path in BUNDLED.glob("*/stock.toml"))


def load_stock(source: str | Path) -> StockData:
    """Read a bundled stock by name, or a stock folder by path.

    A string that is a bundled name means that stock. Write `./name` for a folder called the same.
    """
    folder = BUNDLED / source if source in bundled_stocks() else Path(source)
    path = folder if folder.name == "stock.toml" else folder / "stock.toml"
    if not path.is_file():
        raise InputError(
            f"{source}: is neither a folder with a stock.toml nor a bundled stock. "
            f"{suggestion(Path(source).name, bundled_stocks())}"
        )
    return _Reader(path).read()


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.settings = settings = validated(_StockFile, read_toml(path, FORMAT_VERSION), str(path))
        self.years = range(settings.first_year, settings.last_year + 1)
        self.ages = range(settings.first_age, settings.last_age + 1)
        for name, values in (("year", self.years), ("age", self.ages)):
            if len(values) < 2:
                raise InputError(f"{path}: last_{name}: must be greater than first_{name}")
        self.tables: dict[Path, Table] = {}

    def read(self) -> StockData:
        settings, units = self.settings, self.settings.units
        catch = {
            name: self._column(f"fleets.{name}.catch", fleet.catch, {"year": self.years}, math.inf)
            for name, fleet in settings.fleets.items()
        }
        fleets = [
            Fleet(
                name,
                catch_unit=fleet.catch_unit,
                bycatch=fleet.bycatch,
                first_year=self.years[int(np.argmax(catch[name] > 0))],
                **self._fleet_schedules(f"fleets.{name}", fleet),
            )
            for name, fleet in settings.fleets.items()
        ]
        surveys = [
            Survey(name, unit=survey.unit, **self._schedules(f"surveys.{name}", survey))
            for name, survey in settings.surveys.items()
        ]
        biology = self._schedules("biology", settings.biology)
        try:
            stock = Stock(
                name=settings.name,
                years=self.years,
                ages=self.ages,
                groups=list(settings.groups),
                recruitment_share=list(settings.groups.values()),
                units=Units(units.numbers, units.biomass, units.ssb or units.biomass),
                fleets=fleets,
                surveys=surveys,
                **biology,
            )
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        table = pd.DataFrame(catch, index=pd.Index(self.years, name="year"))
        indices = tuple(
            self._index(name, survey.index)
            for name, survey in settings.surveys.items()
            if survey.index
        )
        return StockData(stock, table, indices, settings.notes.strip(), (self.path, *self.tables))

    def _fleet_schedules(self, key: str, fleet: _Fleet) -> dict[str, Any]:
        """With `dead_discards`, the file's selectivity is that of the retained catch alone."""
        schedules = self._schedules(key, fleet)
        if (dead := schedules.pop("dead_discards")) is None:
            return schedules
        if "retention" in fleet.model_fields_set:
            raise InputError(f"{self.path}: {key}: give retention or dead_discards, not both")
        try:
            dead = checked("dead_discards", dead, at_least=0)
            dying = checked("discard_mortality", schedules["discard_mortality"], above=0)
            retained = checked("selectivity", schedules["selectivity"], at_least=0)
        except InputError as error:
            raise InputError(f"{self.path}: {key}: with dead_discards, {error}") from None
        met = retained + dead / dying
        retention = np.where(met > 0, retained / np.where(met > 0, met, 1.0), 1.0)
        return schedules | {"selectivity": met, "retention": retention}

    def _index(self, survey: str, source: str) -> Index:
        table, column = self._table(f"surveys.{survey}.index", source)
        values = table.series(column, self.years)
        present = np.flatnonzero(~np.isnan(values))
        return Index(survey, self.years[present[0]], values[present[0] : present[-1] + 1])

    def _schedules(self, key: str, section: Settings) -> dict[str, Any]:
        """The by-age settings of a section, with those that name a column read from it."""
        axes = {"year": self.years, "group": list(self.settings.groups), "age": self.ages}
        schedules = {}
        for name, source in section:
            if name in ("catch", "catch_unit", "bycatch", "unit", "index"):
                continue
            if isinstance(source, str):
                is_share = name in ("maturity", "retention", "discard_mortality")
                source = self._column(f"{key}.{name}", source, axes, 1 if is_share else math.inf)
            elif isinstance(source, list) and len(source) != len(self.ages):
                raise InputError(
                    f"{self.path}: {key}.{name}: has {len(source)} values for {len(self.ages)} ages"
                )
            schedules[name] = source
        return schedules

    def _column(self, key: str, source: str, axes: dict[str, Any], at_most: float) -> np.ndarray:
        table, column = self._table(key, source)
        if (
            "age" not in table.header
            and "year" in table.header
            and key.endswith("discard_mortality")
        ):
            return table.values(column, {"year": self.years}, at_most)[:, None, None]
        return table.values(column, axes, at_most)

    def _table(self, key: str, source: str) -> tuple[Table, str]:
        file, _, column = source.partition(":")
        if not column or Path(file).name != file:
            raise InputError(
                f'{self.path}: {key}: {source!r} must be "file.csv:column", for a file beside it'
            )
        path = self.path.parent / file
        if path not in self.tables:
            self.tables[path] = Table(path)
        return self.tables[path], column
