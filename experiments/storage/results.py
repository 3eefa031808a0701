"""A run's tables and manifest, in memory and as a folder."""

import contextlib
import filecmp
import itertools
import json
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from experiments.storage.arrays import netcdf_bytes, read_netcdf
from experiments.storage.files import replacing, set_aside
from operating_models import InputError
from operating_models.readers.files.settings import check_version
from operating_models.readers.files.text import read_text

if TYPE_CHECKING:
    from xarray import DataTree

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
_DRAWS = ".nc"
# Tables with many rows for each replicate, and how many replicates of all scenarios a report draws.
_LONG = {"estimates.parquet", "series.parquet", "trajectories.parquet"}
_MOST_SHOWN, _LEAST_SHOWN = 20_000, 1000
_TYPES = {"text": str, "flag": bool}
# A spreadsheet runs text that starts like a formula. A leading apostrophe keeps it as text.
_FORMULA = re.compile(r"^(?=[=+\-@\t\r'])")


@dataclass(frozen=True)
class Streamed:
    """A table that is made, and written, a piece at a time."""

    pieces: Callable[[], Iterator[pd.DataFrame]]

    def whole(self) -> pd.DataFrame:
        """Return the whole table, in memory."""
        return pd.concat(self.pieces(), ignore_index=True)


@dataclass(frozen=True)
class Results:
    """What a study produced. Each table is also an attribute, such as `results.summary`.

    Attributes:
        manifest: The resolved settings, seed, input hashes, versions and device.
        tables: By file name, such as `summary.csv`. Posterior draws, in `.nc` files, are an
            `xarray.DataTree`.
    """

    manifest: dict[str, Any]
    tables: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        for file, table in vars(self).get("tables", {}).items():
            if Path(file).stem == name:
                return table
        raise AttributeError(f"these results have no table {name!r}")

    def __repr__(self) -> str:
        return f"Results({self.manifest['title']!r}, tables={list(self.tables)})"


def save_results(results: Results, folder: Path) -> None:
    """Write the tables and the manifest, replacing earlier ones only once all are written.

    A file of a table's name that the folder's manifest does not list is the user's, and is kept.
    """
    listed, unlisted = _listed_tables(folder), []
    columns: dict[str, dict[str, str]] = {}
    with contextlib.ExitStack() as files:
        # Entered first so that it is put in place last.
        listing = files.enter_context(replacing(folder / MANIFEST))
        for file, table in results.tables.items():
            partial = files.enter_context(replacing(path := folder / file))
            if file.endswith(_DRAWS):
                partial.write_bytes(netcdf_bytes(table))
                columns[file] = {}
            else:
                columns[file] = _write_table(table, file, partial)
            if file in listed or not os.path.lexists(path):
                continue
            if not (path.is_file() and filecmp.cmp(path, partial, shallow=False)):
                unlisted.append(file)
        manifest = json.dumps({**results.manifest, "tables": columns}, indent=2, ensure_ascii=False)
        listing.write_text(manifest, encoding="utf-8")
        if unlisted:
            aside = set_aside(folder, unlisted)
            text = f"{', '.join(unlisted)}: not of the results that were here, so now in {aside}"
            warnings.warn(text, stacklevel=2)


def _listed_tables(folder: Path) -> list[str]:
    """Return the files that the folder's manifest lists, or none if it cannot be read."""
    try:
        return list(json.loads((folder / MANIFEST).read_bytes())["tables"])
    except (OSError, ValueError, LookupError, TypeError):
        return []


def _write_table(table: pd.DataFrame | Streamed, file: str, path: Path) -> dict[str, str]:
    """Write a table as Parquet or CSV, by the name of its `file`. Return each column's kind."""
    if file.endswith(".parquet"):
        return _write_parquet(
            table.pieces() if isinstance(table, Streamed) else iter([table]), path
        )
    frame = table.whole() if isinstance(table, Streamed) else table
    kinds = {name: _kind(frame[name]) for name in frame}
    text = [name for name, kind in kinds.items() if kind == "text"]
    guarded = {name: frame[name].str.replace(_FORMULA, "'", regex=True) for name in text}
    frame.assign(**guarded).to_csv(path, index=False, lineterminator="\n")
    return kinds


def _write_parquet(pieces: Iterator[pd.DataFrame], path: Path) -> dict[str, str]:
    """Write a table one piece at a time, and return the kind of each column."""
    import pyarrow.parquet

    first = next(pieces)
    schema = pyarrow.Schema.from_pandas(first, preserve_index=False)
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for piece in itertools.chain([first], pieces):
            writer.write_table(pyarrow.Table.from_pandas(piece, schema, preserve_index=False))
    return {name: _kind(first[name]) for name in first}


def in_memory(results: Results) -> Results:
    """Return the results with every table as a data frame or an `xarray.DataTree`."""
    tables = {
        file: table.whole() if isinstance(table, Streamed) else table
        for file, table in results.tables.items()
    }
    return Results(results.manifest, tables)


def load_results(folder: str | Path) -> Results:
    """Read the folder that a run wrote."""
    return _load(Path(folder), None)


def load_for_report(folder: Path) -> Results:
    """Read a folder of results, with only the first replicates of a large run's longest tables.

    The manifest then has their number as `replicates_shown`. A fit's draws are not read, since its
    report does not show them.
    """
    manifest = read_manifest(folder)
    shown = max(_MOST_SHOWN // len(manifest["settings"]), _LEAST_SHOWN)
    shown = _LEAST_SHOWN if "trajectories.parquet" in manifest["tables"] else shown
    is_long = manifest["tables"].keys() & _LONG and manifest["replicates"] > shown
    unread = ["draws.nc"] if manifest["kind"] == "fit" else []
    return _load(folder, shown if is_long else None, unread)


def _load(folder: Path, shown: int | None, unread: Sequence[str] = ()) -> Results:
    """Read a folder's manifest and tables.

    Args:
        shown: How many replicates of the longest tables to keep, or None for all.
        unread: The files to pass over, whose tables are None.
    """
    manifest, tables = read_manifest(folder), dict[str, Any]()
    for file, columns in manifest.pop("tables").items():
        path = folder / Path(file).name
        try:
            if file in unread:
                tables[file] = None
            elif shown and file in _LONG:
                tables[file] = _first_replicates(path, shown)[list(columns)]
            else:
                tables[file] = _read_table(path, columns)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"{path}: is missing or damaged: {error}") from None
    return Results(manifest | ({"replicates_shown": shown} if shown else {}), tables)


def _first_replicates(path: Path, count: int) -> pd.DataFrame:
    """Read the rows of the first `count` replicates, without holding the whole file in memory."""
    # Each piece of the file records its range of replicates, so most are never read.
    return pd.read_parquet(path, filters=[("replicate", "<", count)], use_threads=False)


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the manifest of a results folder, if this release can read it."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder}: has no {MANIFEST}, so it is not a folder of results")
    try:
        manifest = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    if not isinstance(manifest, dict) or not {"kind", "settings", "tables"} <= set(manifest):
        raise InputError(f"{path}: was not written by jaxmse")
    check_version(path, manifest.get("format_version"), FORMAT_VERSION)
    return manifest


def as_text(text: str) -> str:
    """Return a cell that a spreadsheet will show as text, and not run as a formula."""
    return _FORMULA.sub("'", text)


def _kind(column: pd.Series) -> str:
    """Return "flag", "number" or "text", by which a column of a CSV file is read back."""
    if pd.api.types.is_bool_dtype(column):
        return "flag"
    return "number" if pd.api.types.is_numeric_dtype(column) else "text"


def _read_table(path: Path, columns: dict[str, str]) -> "pd.DataFrame | DataTree":
    """Read a saved table, giving its `columns` the kinds that they were saved with."""
    if path.suffix == _DRAWS:
        return read_netcdf(path)
    if path.suffix == ".parquet":
        return pd.read_parquet(path)[list(columns)]
    text = [name for name, kind in columns.items() if kind == "text"]
    table = pd.read_csv(
        path,
        dtype={name: _TYPES[kind] for name, kind in columns.items() if kind in _TYPES},
        keep_default_na=False,
        na_values={name: [""] for name in columns if name not in text},
    )[list(columns)]
    return table.assign(**{name: table[name].str.removeprefix("'") for name in text})
