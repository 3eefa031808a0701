"""Telling what format a stock is in, and reading it."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError, suggestion
from operating_models.readers.asap.stock import is_asap, read_asap
from operating_models.readers.files.cells import Cells, frame_cells, plain
from operating_models.readers.files.settings import (
    check_version,
    key_lines,
    read_toml,
    validated,
)
from operating_models.readers.files.text import decoded, files_in, read_bytes, read_text
from operating_models.readers.files.workbook import workbook_cells
from operating_models.readers.folder.schema import FORMAT_VERSION, StockFile
from operating_models.readers.folder.settings_sheet import read_settings_sheet
from operating_models.readers.folder.stock import StockReader
from operating_models.readers.lowestoft import folder as lowestoft_folder
from operating_models.readers.lowestoft.stock import read_lowestoft
from operating_models.readers.synthesis.model import read_synthesis
from operating_models.readers.synthesis.report import is_report

BUNDLED = Path(__file__).parent.parent / "data"
_FORMATS = (
    "a stock folder, an .xlsx workbook, an ASAP3 input file, a Lowestoft index file or folder, or "
    "a Stock Synthesis Report.sso"
)


def bundled_stocks() -> list[str]:
    """Return the names of the stocks that come with jaxmse, which `load_stock` accepts."""
    return sorted(path.parent.name for path in BUNDLED.glob("*/stock.toml"))


def load_stock(source: str | Path) -> StockData:
    """Read a bundled stock by name, or any format in `docs/reference/file-formats.md` by path.

    A string that is a bundled name means that stock. Write `./name` for a folder called the same.
    Read the `warnings` of the result.
    """
    path = BUNDLED / source if source in bundled_stocks() else Path(source)
    if path.is_dir():
        path = _main_file(path)
    elif not path.is_file():
        raise InputError(
            f"{source}: is neither a file, a folder nor a bundled stock. "
            f"{suggestion(Path(source).name, bundled_stocks())}"
        )
    if not path.stat().st_size:
        raise InputError(f"{path}: is empty")
    reader = _reader_for(path)
    if reader is None:
        raise InputError(f"{path}: is not {_FORMATS}")
    return reader(path)


def stock_from_tables(settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> StockData:
    """Return a stock from the contents of a `stock.toml`, with frames in place of its files.

    A source such as "catch:trawl" is the column `trawl` of `tables["catch"]`.
    """
    path = Path("settings")
    contents = {"format_version": FORMAT_VERSION, **settings}
    check_version(path, contents["format_version"], FORMAT_VERSION)
    find = _table_finder({name: frame_cells(frame) for name, frame in tables.items()}, "table ")
    data = StockReader(path, validated(StockFile, contents, str(path)), find).read()
    return dataclasses.replace(data, files=(), format="pandas frames")


def _main_file(folder: Path) -> Path:
    """Return the file that stands for the stock in a folder."""
    files = files_in(folder)
    for name in ("stock.toml", "report.sso", "report.sso.gz"):
        if named := [path for path in files if path.name.lower() == name]:
            return _only(folder, named)
    readable = [path for path in files if path.suffix != ".toml" and _reader_for(path)]
    # A Lowestoft stock is known by its index file, or else by SAM's name, or else by a type code.
    for is_lesser in (lowestoft_folder.is_known_by_code, lowestoft_folder.is_catch_file):
        readable = [path for path in readable if not is_lesser(path)] or readable
    if all(map(lowestoft_folder.is_known_by_code, readable)):
        readable = lowestoft_folder.likeliest_catch(readable)
    if readable:
        return _only(folder, readable)
    if (folder / "data").is_dir():  # the layout of stockassessment.org
        return _main_file(folder / "data")
    empty = [f". {path.name} is empty" for path in files if not path.stat().st_size]
    raise InputError(
        f"{folder}: has no stock.toml, and nothing that is {_FORMATS}{''.join(empty[:3])}"
    )


def _only(folder: Path, candidates: list[Path]) -> Path:
    """Return the one file among the `candidates`, refusing a folder that has several."""
    if len(candidates) > 1:
        raise InputError(
            f"{folder}: holds {candidates[0].name} and {candidates[1].name}; give the path of one"
        )
    return candidates[0]


def _reader_for(path: Path) -> Callable[[Path], StockData] | None:
    """Return the reader that suits a file's name or first bytes, or None for an unknown format."""
    if path.suffix.lower() == ".toml":
        return _read_folder
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _read_workbook
    opening = decoded(read_bytes(path, 8000))
    if is_report(opening):
        return read_synthesis
    if lowestoft_folder.is_catch_file(path) or lowestoft_folder.is_index(opening):
        return read_lowestoft
    if is_asap(opening):
        return read_asap
    return read_lowestoft if lowestoft_folder.is_known_by_code(path) else None


def _read_folder(path: Path) -> StockData:
    """Read a `stock.toml` with the tables beside it, and any folder of future schedules."""
    contents = read_toml(path, FORMAT_VERSION)
    settings = validated(StockFile, contents, str(path), lines=key_lines(read_text(path)))
    future_stock = None
    if settings.operating_model and (name := settings.operating_model.future.schedules):
        future_stock = _read_folder(path.parent / name / "stock.toml")
    return StockReader(path, settings, lambda file: (path.parent / file, None), future_stock).read()


def _read_workbook(path: Path) -> StockData:
    """Read a workbook whose sheet `stock` holds the settings, and whose others hold the tables."""
    find = _table_finder(workbook_cells(path), f"{path}, sheet ")
    try:
        origin, cells = find("stock")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    data = StockReader(origin, read_settings_sheet(origin, cells), find).read()
    return dataclasses.replace(data, files=(path,), format="Excel workbook")


def _table_finder(
    tables: Mapping[str, Cells | InputError], label: str
) -> Callable[[str], tuple[Path, Cells]]:
    """Return a function that finds one of the `tables` by name, with or without ".csv".

    Messages call a table by `label` and then its name. A table that could not be read has an error
    in place of its cells, which is raised only if that table is asked for.
    """

    def find(file: str) -> tuple[Path, Cells]:
        """Return the label and the cells of the table that stands for this file."""
        wanted = plain(file.removesuffix(".csv"))
        names = [name for name in tables if plain(name.removesuffix(".csv")) == wanted]
        if not names:
            raise InputError(f"there is no table {file!r}. {suggestion(file, tables)}")
        if len(names) > 1:
            raise InputError(
                f"table {file!r} is given twice, as {names[0]!r} and {names[1]!r}. Delete or "
                "rename one"
            )
        if isinstance(cells := tables[names[0]], InputError):
            raise cells
        return Path(f"{label}{names[0]}"), cells

    return find
