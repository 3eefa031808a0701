"""Saving any stock as a stock folder, which reads back the same."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from experiments.storage.files import write_files
from experiments.storage.results import as_text
from experiments.storage.toml_layout import toml_text
from operating_models import AgeComposition, Fleet, Index, InputError, StockData, Survey, load_stock
from operating_models.observation.ages import is_pooled
from operating_models.readers.building import catch_table, distinct
from operating_models.readers.files.cells import KEY_COLUMNS
from operating_models.readers.folder.future import SCHEDULES, future_settings
from operating_models.readers.folder.schema import FORMAT_VERSION
from operating_models.readers.synthesis.future import is_synthesis, with_forecast
from operating_models.readers.unusual import (
    ACCEPT,
    unusual_errors,
    unusual_settings,
    unusual_values,
)

_FUTURE_NOTES = "Only the schedules of the years after the assessment are used. It has no data."
_Cell = str | int | float


def import_stock(source: str | Path | StockData, out: str | Path) -> StockData:
    """Read a stock in any format, and save it in the folder `out`.

    Raises:
        InputError: If that would change a file which is already there.
    """
    data = source if isinstance(source, StockData) else load_stock(source)
    if is_synthesis(data):
        data = with_forecast(data)
    # The settings come last, so they never name a table that is not there.
    write_files(stock_files(data), Path(out))
    return data


def stock_files(data: StockData) -> dict[str, str]:
    """Return the text of every file of the stock's folder, by its path there."""
    files = _StockWriter(data).write()
    if data.conditioned is None or (later := data.conditioned.future.stock) is None:
        return files
    no_catch = catch_table(later, [np.zeros(len(later.years)) for _ in later.fleets])
    future = _StockWriter(StockData(later, no_catch, (), _FUTURE_NOTES, ())).write()
    return {f"{SCHEDULES}/{name}": text for name, text in future.items()} | files


class _StockWriter:
    """Turns a stock into the settings of `stock.toml`, gathering the tables that those name.

    Attributes:
        plain: By fleet or survey, its name in files and columns.
        tables: By file, its header and rows.
        yearly: By file and then column, a value for each year. Several gears share these files.
    """

    def __init__(self, data: StockData) -> None:
        known = data.conditioned
        self.data, self.stock = data, known.model.applied_to(data.stock) if known else data.stock
        for group in self.stock.groups:
            if group != group.strip() or not group:
                raise InputError(
                    f"group {group!r} cannot be saved: a table's cells lose their outer spaces"
                )
        self.plain = _plain_names(self.stock.fleet_names + self.stock.survey_names)
        self.tables: dict[str, list[list[_Cell]]] = {}
        self.yearly: dict[str, dict[str, np.ndarray]] = {}

    def write(self) -> dict[str, str]:
        """Return the text of each table, and last of `stock.toml`, by file name."""
        data, stock = self.data, self.stock
        shares = np.atleast_2d(stock.recruitment_share)
        settings = {
            "format_version": FORMAT_VERSION,
            "name": stock.name,
            "notes": data.notes,
            "warnings": list(data.warnings),
            "unsupported": list(data.unsupported),
            ACCEPT: _unusual_keys(dataclasses.replace(data, stock=stock)),
            "first_year": stock.years[0],
            "last_year": stock.years[-1],
            "first_age": stock.ages[0],
            "last_age": stock.ages[-1],
            **({} if stock.has_plus_group else {"has_plus_group": False}),
            "groups": dict(zip(stock.groups, shares[0].tolist(), strict=True)),
            "units": vars(stock.units),
            "biology": self._biology(),
            "fleets": {
                fleet.name: self._fleet(number, fleet) for number, fleet in enumerate(stock.fleets)
            },
            "surveys": {survey.name: self._survey(survey) for survey in stock.surveys},
            "operating_model": self._operating_model(),
            "tables": {name: f"{name}-table.csv" for name in data.tables},
            "assessment": data.assessment,
        }
        for name, table in data.tables.items():
            self.tables[f"{name}-table.csv"] = [[*table], *table.astype(object).to_numpy().tolist()]
        for file, columns in self.yearly.items():
            rows = zip(stock.years, *columns.values(), strict=True)
            self.tables[file] = [
                ["year", *columns],
                *(list(row) for row in rows if not np.isnan(row[1:]).all()),
            ]
        text = toml_text(
            {
                key: value
                for key, value in settings.items()
                if value not in ({}, []) or key == ACCEPT
            }
        )
        return {file: _csv(rows) for file, rows in self.tables.items()} | {"stock.toml": text}

    def _biology(self) -> dict[str, Any]:
        """Return the `[biology]` table. Fecundity is left out if it is weight times maturity."""
        stock = self.stock
        names = ["natural_mortality", "weight", "maturity"]
        if not np.array_equal(stock.fecundity, stock.weight * stock.maturity):
            names.append("fecundity")
        if stock.fishing_before_spawning is not None:
            names.append("fishing_before_spawning")
        biology = {name: self._schedule(name, getattr(stock, name)) for name in names}
        if stock.recruitment_share.ndim > 1:
            rows: list[list[_Cell]] = [
                [year, group, share]
                for year, row in zip(stock.years, stock.recruitment_share, strict=True)
                for group, share in zip(stock.groups, row, strict=True)
            ]
            self.tables["recruitment_share.csv"] = [["year", "group", "share"], *rows]
            biology["recruitment_share"] = "recruitment_share.csv:share"
        return biology | {"spawning_time": stock.spawning_time}

    def _fleet(self, number: int, fleet: Fleet) -> dict[str, Any]:
        """Return the table of the fleet at position `number`, without any default schedules."""
        name, catch = self.plain[fleet.name], np.asarray(self.data.observations.catch)[:, number]
        settings: dict[str, object] = {
            "catch": self._yearly_column("catch.csv", name, catch),
            "catch_unit": fleet.catch_unit,
        }
        if self.data.catch_sd is not None:
            settings["catch_sd"] = self._number_or_series(
                "catch_sd.csv", name, self.data.catch_sd[:, number], catch > 0
            )
        settings |= {"bycatch": fleet.bycatch, "timing": fleet.timing}
        # What reading assumes for a schedule that is left out. Selectivity is always written.
        usual = {
            "selectivity": None,
            "retention": 1.0,
            "discard_mortality": 1.0,
            "weight": self.stock.weight,
            "discard_weight": fleet.weight if not fleet.bycatch else fleet.discard_weight,
        }
        if fleet.catch_includes_discards:
            settings["catch_includes_discards"] = True
        for key, default in usual.items():
            if default is None or np.any(getattr(fleet, key) != default):
                settings[key] = self._schedule(f"{name}-{key}", getattr(fleet, key))
        return settings | self._ages(fleet.name)

    def _survey(self, survey: Survey) -> dict[str, Any]:
        """Return a survey's table, with its index and ages."""
        name = self.plain[survey.name]
        settings: dict[str, object] = {
            "unit": survey.unit,
            "timing": survey.timing,
            "duration": survey.duration,
        }
        if survey.name in self.data.measures:
            settings["measures"] = self.data.measures[survey.name]
        for key in ("selectivity", "weight"):
            if getattr(survey, key) is not None:
                settings[key] = self._schedule(f"{name}-{key}", getattr(survey, key))
        for index in (index for index in self.data.indices if index.survey == survey.name):
            values = self._in_all_years(index, index.values)
            settings["index"] = self._yearly_column("indices.csv", name, values)
            if index.sd is not None:
                settings["index_sd"] = self._number_or_series(
                    "index_sd.csv", name, self._in_all_years(index, index.sd), ~np.isnan(values)
                )
        return settings | self._ages(survey.name)

    def _ages(self, source: str) -> dict[str, Any]:
        """Add the table of a fleet's or survey's age compositions, and return the keys for it."""
        name, settings = self.plain[source], dict[str, Any]()
        for ages in (ages for ages in self.data.compositions if ages.source == source):
            rows = zip(ages.years, np.asarray(ages.proportions), ages.observed, strict=True)
            settings["ages"] = file = f"{name}-ages.csv"
            *younger, last = ages.ages
            self.tables[file] = [
                [
                    "year",
                    *younger,
                    f"{last}+" if is_pooled(self.stock, source, ages.ages) else last,
                ],
                *([year, *row] for year, row, observed in rows if observed),
            ]
            if ages.sample_size is not None:
                sizes = self._in_all_years(ages, ages.sample_size)
                settings["sample_size"] = self._number_or_series(
                    "sample_size.csv", name, sizes, ~np.isnan(sizes)
                )
        return settings

    def _operating_model(self) -> dict[str, Any]:
        """Return the `[operating_model]` table, which is empty if the stock has not been fitted."""
        if (known := self.data.conditioned) is None:
            return {}
        settings: dict[str, Any] = dict(known.model.settings())
        for key, values in known.model.tables().items():
            settings[key] = self._by_older_age(f"{key}.csv", values)
        fishing = zip(self.stock.fleet_names, known.fishing_mortality.T, strict=True)
        optional = {
            "autocorrelation": float(known.autocorrelation),
            "averaged_selectivity": known.averaged_selectivity,
            "unreliable_years": known.unreliable_years,
            "survival_sd": list(known.survival_sd),
            "alarms": list(known.alarms),
            "cautions": list(known.cautions),
            "curve_cautions": list(known.curve_cautions),
            "reference": known.reference,
            "future": future_settings(known.future, self.stock),
        }
        if not known.has_level:
            settings["has_level"] = False
        if known.errors is not None:
            optional["errors"] = {key: sds for key, sds in vars(known.errors).items() if sds != {}}
        return (
            settings
            | {key: value for key, value in optional.items() if value}
            | {
                "recruitment_sd": float(known.recruitment_sd),
                "bias_correction": known.bias_correction,
                "recruitment_multipliers": self._yearly_column(
                    "recruitment.csv", "multiplier", known.recruitment_multipliers
                ),
                "fishing_mortality": {
                    name: self._yearly_column("fishing_mortality.csv", self.plain[name], f)
                    for name, f in fishing
                },
            }
        )

    def _by_older_age(self, file: str, values: Array) -> str:
        """Add a wide table of values from the second age on, and return its `file` name.

        The values are `[group, age]` or `[year, group, age]`.
        """
        axes: dict[str, Sequence[_Cell]] = {"year": self.stock.years, "group": self.stock.groups}
        axes = dict(list(axes.items())[3 - values.ndim :])
        rows = zip(
            itertools.product(*axes.values()), values.reshape(-1, values.shape[-1]), strict=True
        )
        self.tables[file] = [
            [*axes, *self.stock.ages[1:]],
            *([*labels, *row] for labels, row in rows),
        ]
        return file

    def _schedule(self, name: str, values: ArrayLike) -> float | list[float] | str:
        """Return the shortest setting for `[year, group, age]` values.

        That is a number, a list by age, or the name of a table of the years in which they change.
        Such a table is added, as `name.csv`.
        """
        values = np.asarray(values)
        if (values == values[:1, :1]).all():
            return values[0, 0].tolist() if np.ptp(values) else float(values.flat[0])
        changes = [0, *np.flatnonzero((values[1:] != values[:-1]).any(axis=(1, 2))) + 1]
        by_group = bool((values != values[:, :1]).any())
        groups = self.stock.groups if by_group else self.stock.groups[:1]
        header: list[_Cell] = [
            "year" if len(changes) == len(values) else "from_year",
            *(["group"] if by_group else []),
            *self.stock.ages,
        ]
        rows: list[list[_Cell]] = [
            [self.stock.years[row], *([group] if by_group else []), *values[row, place]]
            for row in changes
            for place, group in enumerate(groups)
        ]
        self.tables[f"{name}.csv"] = [header, *rows]
        return f"{name}.csv"

    def _in_all_years(self, series: Index | AgeComposition, values: ArrayLike) -> np.ndarray:
        """Return a series' values on all the stock's years, with NaN where it has no sample."""
        spread = np.full(len(self.stock.years), np.nan)
        spread[np.isin(self.stock.years, series.years)] = np.where(series.observed, values, np.nan)
        return spread

    def _number_or_series(
        self, file: str, column: str, values: np.ndarray, used: np.ndarray
    ) -> float | str:
        """Return one number if all the `used` values are alike, or else add them as a column.

        The result is then `"file:column"`. If no value is used, it is a stand-in of 1.
        """
        if len(set(values[used])) <= 1:
            return float(values[used][0]) if used.any() else 1.0
        return self._yearly_column(file, column, np.where(used, values, np.nan))

    def _yearly_column(self, file: str, column: str, values: ArrayLike) -> str:
        """Add a column with a value for each year, and return its name as `"file:column"`."""
        self.yearly.setdefault(file, {})[column] = np.asarray(values, float)
        return f"{file}:{column}"


def _plain_names(names: Sequence[str]) -> dict[str, str]:
    """Return a distinct name for each gear's files and columns, of letters, digits and `_`."""
    plain = [re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:40] or "gear" for name in names]
    while True:
        numbered = distinct([*KEY_COLUMNS, *plain])[len(KEY_COLUMNS) :]
        plain = [name.replace(" ", "_") for name in numbered]
        if len(set(plain)) == len(plain):
            return dict(zip(names, plain, strict=True))


def _unusual_keys(data: StockData) -> list[str]:
    """Return the keys whose values reading would refuse as unusual.

    Whoever made this stock has already accepted them.
    """
    unusual_entries = [*unusual_values(data), *unusual_settings(data.assessment, data.tables)]
    for index in (index for index in data.indices if index.sd is not None):
        sds = np.where(index.observed, np.asarray(index.sd), np.nan)
        unusual_entries += unusual_errors(f"surveys.{index.survey}.index_sd", "", index.years, sds)
    for number, name in enumerate(data.stock.fleet_names):
        if data.catch_sd is not None:
            sds = np.where(data.catch[name] > 0, data.catch_sd[:, number], np.nan)
            unusual_entries += unusual_errors(f"fleets.{name}.catch_sd", "", data.stock.years, sds)
    return list(dict.fromkeys(unusual.key for unusual in unusual_entries))


def _csv(rows: list[list[_Cell]]) -> str:
    """Return the rows as CSV text, with every digit of each number, and an empty cell for NaN."""

    def cell(value: _Cell) -> str:
        if isinstance(value, str | int):
            return as_text(str(value))
        return "" if np.isnan(value) else repr(float(value))

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(cell, row) for row in rows])
    return text.getvalue()
