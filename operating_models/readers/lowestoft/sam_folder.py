"""What a SAM folder holds beyond the Lowestoft tables: settings, observation weights and tags."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from operating_models.checks import InputError, listing
from operating_models.readers.files.tables import Table
from operating_models.readers.files.text import decoded, files_in, read_bytes
from operating_models.readers.further_tables import by_year_and_age, read_further
from operating_models.readers.lowestoft.files import Tuning, YearByAge
from operating_models.readers.lowestoft.folder import file_named, is_catch_file, prefix_of
from operating_models.readers.lowestoft.sam_attributes import attributes_of, weights_from
from operating_models.readers.lowestoft.sam_config import SamFleet, read_config

_CONFIG = re.compile(r"(.*)(\.cfg|\.cfg\.txt|model\.txt)")
_HOLDS = {"tags": "tags", "weights": "weights for single observations"}
_CORRELATIONS = "cov", "cov-weight", "cor"


class SamExtras(NamedTuple):
    """What was found beside the tables.

    Attributes:
        settings: For the state-space model. Empty if the folder has none and nothing is refused.
        tables: Any tagging data as "tags", and any weights for single observations as "weights".
        files: The files of settings, tags and weights.
        measures: By survey, what it measures if that is not SSB, biomass or numbers.
    """

    settings: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    files: list[Path]
    measures: dict[str, str]


def read_extras(
    catch: YearByAge,
    tuning: list[Tuning],
    tuning_files: list[Path],
    used: set[str],
    warnings: list[str],
) -> SamExtras:
    """Read SAM's settings, weights and tags, from the files beside a table of catch numbers.

    Only the tuning fleets named in `used` have data. What cannot be read is listed in the settings
    under `refused`, since only the state-space model needs it.
    """
    fleets = _sam_fleets(catch, tuning, used)
    folder, prefix = catch.path.parent, prefix_of(catch.path)
    paths = {
        name: path
        for name in ("tags", "weights")
        if (path := file_named(folder, f"{prefix}{name}.csv", f"{name}.csv", f"{name}.csv.txt"))
    }
    tables, refused = {}, []
    for name, path in paths.items():
        try:
            table = read_further(name, Table(path), {"series": "fleet"})
            tables[name] = table if name == "tags" else _by_series(path, table, fleets)
        except InputError as error:
            refused.append(str(error).removeprefix(str(folder)).lstrip("/\\"))
    try:
        tables |= _with_embedded(catch, tables.get("weights"))
    except InputError as error:
        refused.append(str(error))

    for file in tuning_files:
        refused += [
            f"{file.name}, line {line}: has an attribute, @{name}, which SAM does not read from a "
            "file of surveys. Give any weights in weights.csv"
            for name, (line, _) in attributes_of(file).items()
        ]
    warnings += [
        f"The stock has {_HOLDS[name]}. Only the state-space model uses them." for name in tables
    ]

    settings, measures, configs = dict[str, Any](), dict[str, str](), _configs_of(catch.path)
    if len(configs) > 1:
        refused.append(
            f"{listing([path.name for path in configs])} could each be SAM's settings. Name the "
            "right one model.cfg"
        )
    elif configs:
        tags = [SamFleet(None, None)] if "tags" in paths else []
        settings, measures = read_config(configs[0], catch.ages, fleets + tags)
        if configs[0].name.lower() != "model.cfg":
            warnings.append(f"{configs[0].name} is read as SAM's model.cfg.")
    for fleet in tuning:
        if fleet.name in settings.get("series", {}) and (empty := _empty_years(fleet)):
            settings["series"][fleet.name]["empty_years"] = empty
    if refused:
        settings["refused"] = [*refused, *settings.get("refused", [])]
    return SamExtras(settings, tables, [*paths.values(), *configs], measures)


def _sam_fleets(catch: YearByAge, tuning: list[Tuning], used: set[str]) -> list[SamFleet]:
    """Return the fleets as SAM numbers them: the catch, and then each tuning fleet."""
    fleets = [SamFleet("catch", catch.ages, catch.years)]
    for fleet in tuning:
        ages = range(max(fleet.ages[0], catch.ages[0]), min(fleet.ages.stop, catch.ages.stop))
        fleets.append(
            SamFleet(fleet.name if fleet.name in used else None, ages or None, fleet.years)
        )
    return fleets


def _configs_of(catch_file: Path) -> list[Path]:
    """Return the likeliest files of settings, in the same folder or a `conf` folder nearby."""
    folder, prefix = catch_file.parent, prefix_of(catch_file)
    places = [folder, folder / "conf"]
    if folder.resolve().name.lower() == "data":
        places.append(folder.resolve().parent / "conf")
    files = [file for place in places if place.is_dir() for file in files_in(place)]
    for name in (f"{prefix}model.cfg", "model.cfg"):
        if named := [file for file in files if file.name.lower() == name]:
            return named[:1]
    others = tuple({prefix_of(file) for file in files if is_catch_file(file)} - {prefix, ""})
    return [file for file in files if _is_config(file) and not file.name.lower().startswith(others)]


def _is_config(path: Path) -> bool:
    """Return whether a file's name and opening are those of SAM's settings."""
    name = path.name.lower()
    if not _CONFIG.fullmatch(name):
        return False
    return "model.cfg" in name or bool(re.search(r"^\$\w", decoded(read_bytes(path, 8000)), re.M))


def _with_embedded(catch: YearByAge, listed: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
    """Return the observation weights in the file of catches, joined to any from `weights.csv`.

    `listed` has the rows of `weights.csv`. The result has the joined table under "weights", or is
    empty if the file of catches has no weights.
    """
    attributes = attributes_of(catch.path)
    if correlations := [name for name in _CORRELATIONS if name in attributes]:
        raise InputError(
            f"{catch.path.name}, line {attributes[correlations[0]][0]}: gives each year's "
            f"correlations as @{correlations[0]}, which is not supported. Delete that block to "
            "have them estimated"
        )
    if "weight" not in attributes:
        return {}
    line, code = attributes["weight"]
    origin = f"{catch.path.name}, line {line}"
    weights = weights_from(origin, code, catch.values.shape)
    table = by_year_and_age(catch.years, catch.ages, ~np.isnan(weights), weight=weights)
    table.insert(1, "series", "catch")
    if listed is not None:
        both = table.merge(listed, on=["year", "series", "age"])
        if not np.allclose(both.weight_x, both.weight_y, 1e-6, 0):
            raise InputError(
                f"{origin}: its weights differ from those in weights.csv; keep one set"
            )
        table = pd.concat([table, listed]).drop_duplicates(["year", "series", "age"])
    return {"weights": table.reset_index(drop=True)}


def _by_series(path: Path, table: pd.DataFrame, fleets: list[SamFleet]) -> pd.DataFrame:
    """Return a table of weights with the name of each series in place of SAM's fleet number."""
    names = {number: fleet.name for number, fleet in enumerate(fleets, start=1)}
    if unknown := {*table.fleet} - names.keys():
        raise InputError(
            f"{path}: has fleet {min(unknown)}, but the stock has {len(fleets)} fleets"
        )
    named = table.assign(fleet=table.fleet.map(names)).rename(columns={"fleet": "series"})
    return named.dropna().reset_index(drop=True)


def _empty_years(fleet: Tuning) -> list[int]:
    """Return the years of a fleet's rows before its first value and after its last."""
    years = np.array(fleet.years)
    filled = years[(fleet.values > 0).any(axis=1)]
    return years[(years < filled[0]) | (years > filled[-1])].tolist()
