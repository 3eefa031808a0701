"""What a SAM folder holds beyond the Lowestoft tables: its configuration, weights and tags."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.further_tables import read_further
from operating_models.readers.lowestoft_files import Tuning
from operating_models.readers.sam_config import SamFleet, config_beside, read_config
from operating_models.readers.tables import Table


class SamExtras(NamedTuple):
    """The `settings` of the state-space model, its `tables`, and the `files` that they are from."""

    settings: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    files: list[Path]


def read_extras(catch_file: Path, ages: range, tuning: list[Tuning], used: set[str]) -> SamExtras:
    """For the stock of this file of catch numbers. Only the fleets named in `used` have data."""
    fleets = [SamFleet("catch", ages)]
    for own in tuning:
        inside = range(max(own.ages[0], ages[0]), min(own.ages.stop, ages.stop))
        fleets.append(SamFleet(own.name if own.name in used else None, inside or None))
    tables, files, refused = {}, [], []
    for name in ("tags", "weights"):
        if not (path := catch_file.with_name(f"{name}.csv")).is_file():
            continue
        try:
            table = read_further(name, Table(path), {"series": "fleet"})
            tables[name] = table if name == "tags" else _by_series(path, table, fleets)
        except InputError as error:
            refused.append(str(error).removeprefix(str(path.parent)).lstrip("/\\"))
        files.append(path)

    settings: dict[str, Any] = {}
    if config := config_beside(catch_file):
        has_tags = any(path.name == "tags.csv" for path in files)
        settings = read_config(config, ages, fleets + [SamFleet(None, None)] * has_tags)
        files.append(config)
    for own in tuning:
        if own.name in settings.get("series", {}) and (empty := _empty_years(own)):
            settings["series"][own.name]["empty_years"] = empty
    if refused:
        settings["refused"] = [*refused, *settings.get("refused", [])]
    return SamExtras(settings, tables, files)


def _by_series(path: Path, table: pd.DataFrame, fleets: list[SamFleet]) -> pd.DataFrame:
    names = {number: fleet.name for number, fleet in enumerate(fleets, start=1)}
    for number in {*table.fleet} - names.keys():
        raise InputError(f"{path}: has fleet {number}, but the stock has {len(fleets)} fleets")
    named = table.assign(fleet=table.fleet.map(names)).rename(columns={"fleet": "series"})
    return named.dropna().reset_index(drop=True)


def _empty_years(fleet: Tuning) -> list[int]:
    """Its rows before its first value and after its last."""
    years = np.array(fleet.years)
    filled = years[(fleet.values > 0).any(axis=1)]
    return years[(years < filled[0]) | (years > filled[-1])].tolist()
