"""The sheet `stock` of a workbook, which has a key of `stock.toml` and its value in each row."""

import re
from pathlib import Path
from typing import Any

from operating_models.checks import InputError
from operating_models.readers.files.cells import Cells, plain, refuse_unsaved
from operating_models.readers.files.settings import check_version, key_parts, validated
from operating_models.readers.files.toml_errors import parse_toml
from operating_models.readers.folder.schema import FORMAT_VERSION, StockFile


def read_settings_sheet(origin: Path, cells: Cells) -> StockFile:
    """Return the checked settings that a sheet holds. `origin` names the sheet in messages."""
    contents: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for line, (key, text) in _settings_rows(cells).items():
        refuse_unsaved(origin, (key, text))
        if not (names := key_parts(key)) or not text:
            raise InputError(
                f"{origin}, line {line}: needs a key such as biology.weight, then its value"
            )
        table = contents
        for name in names[:-1]:
            table = table.setdefault(name, {}) if isinstance(table, dict) else table
        if not isinstance(table, dict) or names[-1] in table:
            raise InputError(f"{origin}, line {line}: {key} is given twice")
        table[names[-1]] = text if key in ("name", "notes") else _value(text)
        for length in range(1, len(names) + 1):
            lines.setdefault(".".join(names[:length]), line)
    check_version(origin, contents.get("format_version"), FORMAT_VERSION)
    return validated(StockFile, contents, str(origin), lines=lines)


def _settings_rows(cells: Cells) -> dict[int, tuple[str, str]]:
    """Return the key and the value on each line, without headings, comments or a title.

    Anything above the headings, or above the first key that a stock has, is a title.
    """
    rows = {line: [*row, "", ""] for line, row in cells.lines.items()}

    def starts(key: str, text: str) -> bool:
        """Return whether two neighbouring cells are a setting, or the headings above them."""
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
        if (line >= first or (text and re.fullmatch(r"[a-z_]+[._]\S+", key)))
        and (key or text)
        and (plain(key), plain(text)) != ("key", "value")
        and not key.startswith("#")
    }


def _value(text: str) -> object:
    """Return a cell's text read as a TOML value, or as it is if it is not one."""
    try:
        return parse_toml(f"value = {text.lower() if text.isalpha() else text}", "")["value"]
    except InputError:
        return text
