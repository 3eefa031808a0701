"""Telling what format a stock is in, and reading it."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError, suggestion
from operating_models.readers.asap.stock import is_asap, read_asap
from operating_models.readers.files.cells import Cells, frame_cells, plain, refuse_unsaved
from operating_models.readers.files.settings import (
    check_version,
    key_lines,
    key_parts,
    read_toml,
    validated,
)
from operating_models.readers.files.text import decoded, files_in, read_bytes, read_text
from operating_models.readers.files.toml_errors import parse_toml
from operating_models.readers.files.workbook import workbook_cells
from operating_models.readers.folder.schema import FORMAT_VERSION, StockFile
from operating_models.readers.folder.stock import Finder, StockReader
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
    """The names that `load_stock` knows."""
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
    """A stock from the contents of a `stock.toml`, with frames in place of its files.

    A source such as "catch:trawl" is the column `trawl` of `tables["catch"]`.
    """
    path = Path("settings")
    contents = {"format_version": FORMAT_VERSION, **settings}
    check_version(path, contents["format_version"], FORMAT_VERSION)
    find = _among({name: frame_cells(frame) for name, frame in tables.items()}, "table ")
    data = StockReader(path, validated(StockFile, contents, str(path)), find).read()
    return dataclasses.replace(data, files=(), format="pandas frames")


def _main_file(folder: Path) -> Path:
    """The file that stands for the stock in a folder."""
    files = files_in(folder)
    for name in ("stock.toml", "report.sso", "report.sso.gz"):
        if named := [path for path in files if path.name.lower() == name]:
            return _only(folder, named)
    found = [path for path in files if path.suffix != ".toml" and _reader_for(path)]
    # A Lowestoft stock is known by its index file, or else by SAM's name, or else by a type code.
    for is_lesser in (lowestoft_folder.is_known_by_code, lowestoft_folder.is_catch_file):
        found = [path for path in found if not is_lesser(path)] or found
    if all(map(lowestoft_folder.is_known_by_code, found)):
        found = lowestoft_folder.likeliest_catch(found)
    if found:
        return _only(folder, found)
    if (folder / "data").is_dir():  # the layout of stockassessment.org
        return _main_file(folder / "data")
    empty = [f". {path.name} is empty" for path in files if not path.stat().st_size]
    raise InputError(
        f"{folder}: has no stock.toml, and nothing that is {_FORMATS}{''.join(empty[:3])}"
    )


def _only(folder: Path, found: list[Path]) -> Path:
    if len(found) > 1:
        raise InputError(
            f"{folder}: holds {found[0].name} and {found[1].name}; give the path of one"
        )
    return found[0]


def _reader_for(path: Path) -> Callable[[Path], StockData] | None:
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
    contents = read_toml(path, FORMAT_VERSION)
    settings = validated(StockFile, contents, str(path), lines=key_lines(read_text(path)))
    later = None
    if settings.operating_model and (name := settings.operating_model.future.schedules):
        later = _read_folder(path.parent / name / "stock.toml")
    return StockReader(path, settings, lambda file: (path.parent / file, None), later).read()


def _read_workbook(path: Path) -> StockData:
    """The sheet `stock` has a dotted key and a value in each row, and the others are the tables."""
    find = _among(workbook_cells(path), f"{path}, sheet ")
    try:
        origin, cells = find("stock")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    assert cells is not None
    contents: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for line, (key, text) in _settings_rows(cells).items():
        refuse_unsaved(origin, (key, text))
        if not (parts := key_parts(key)) or not text:
            raise InputError(
                f"{origin}, line {line}: needs a key such as biology.weight, then its value"
            )
        table = contents
        for part in parts[:-1]:
            table = table.setdefault(part, {}) if isinstance(table, dict) else table
        if not isinstance(table, dict) or parts[-1] in table:
            raise InputError(f"{origin}, line {line}: {key} is given twice")
        table[parts[-1]] = text if key in ("name", "notes") else _value(text)
        for length in range(1, len(parts) + 1):
            lines.setdefault(".".join(parts[:length]), line)
    check_version(origin, contents.get("format_version"), FORMAT_VERSION)
    data = StockReader(
        origin, validated(StockFile, contents, str(origin), lines=lines), find
    ).read()
    return dataclasses.replace(data, files=(path,), format="Excel workbook")


def _settings_rows(cells: Cells) -> dict[int, tuple[str, str]]:
    """By line. Anything above the headings, or above the first key that a stock has, is a title."""
    rows = {line: [*row, "", ""] for line, row in cells.lines.items()}

    def starts(key: str, text: str) -> bool:
        is_key = [*key_parts(key), ""][0] in StockFile.model_fields
        return is_key or (plain(key), plain(text)) == ("key", "value")

    places = ((line, n) for line, row in rows.items() for n in range(min(len(row) - 1, 20)))
    first, column = next(
        ((line, n) for line, n in places if starts(*rows[line][n : n + 2])), (0, 0)
    )
    pairs = {line: (row[column], row[column + 1]) for line, row in rows.items()}
    # A mistyped key looks less like a title, and must not be lost as one.
    return {
        line: (key, text)
        for line, (key, text) in pairs.items()
        if (line >= first or (text and re.fullmatch(r"[a-z_]+([._]\S+)+", key)))
        and (key or text)
        and (plain(key), plain(text)) != ("key", "value")
        and not key.startswith("#")
    }


def _value(text: str) -> Any:
    """A cell as TOML, or else as text."""
    try:
        return parse_toml(f"value = {text.lower() if text.isalpha() else text}", "")["value"]
    except InputError:
        return text


def _among(tables: Mapping[str, Cells | InputError], label: str) -> Finder:
    def find(file: str) -> tuple[Path, Cells]:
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
