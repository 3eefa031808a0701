"""The cells of a delimited text file or of a pandas frame."""

import csv
import functools
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.files.text import read_text

_DELIMITERS = [",", ";", "\t", "|"]
_SNIFFED = 4000  # characters at the start of a file, from which its delimiter is guessed
MOST_CELLS = 5_000_000
KEY_COLUMNS = ("year", "from_year", "age", "group")


class Cells(NamedTuple):
    """The text of a table's cells.

    Attributes:
        lines: By line number, the cells of each row that holds anything.
        decimal: The decimal mark to assume where the numbers could be read with either. None if it
            is unsafe to assume one.
    """

    lines: dict[int, list[str]]
    decimal: str | None


class UnsavedFormula(str):
    """A stand-in for a workbook's cell whose formula has no saved value.

    Its text is the name of that cell, such as "B7".
    """

    def error(self, origin: object) -> InputError:
        """Return the error for a sheet that needs this cell."""
        return InputError(
            f"{origin}: cell {self} has a formula, but no saved value. Open the workbook in Excel "
            "or LibreOffice and save it again, so that its formulas are worked out"
        )


def refuse_unsaved(origin: object, cells: Iterable[str]) -> None:
    """Refuse cells that are needed, if any is an `UnsavedFormula`."""
    if unsaved := [cell for cell in cells if isinstance(cell, UnsavedFormula)]:
        raise unsaved[0].error(origin)


@functools.lru_cache(maxsize=1024)
def plain(name: str) -> str:
    """Return a heading without the case, spacing and punctuation in which people differ."""
    return re.sub(r"[\s_.-]+", "_", name.strip().lstrip("#").strip().lower())


def text_cells(path: Path) -> Cells:
    """Read a text file's cells, split by the delimiter that it declares or that suits its rows."""
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        delimiter = _delimiter_of(text)
    if sum(map(text.count, (delimiter, "\n"))) > MOST_CELLS:
        raise InputError(f"{path}: has over {MOST_CELLS:,} cells, which is the limit")
    return Cells(_split(path, text, delimiter), "." if delimiter == "," else None)


def _delimiter_of(text: str) -> str:
    """Return the delimiter that best suits the first rows of some text, or else a comma."""
    import clevercsv  # it takes a tenth of a second to load

    dialect = clevercsv.Sniffer().sniff(text[:_SNIFFED], delimiters=_DELIMITERS)
    return dialect.delimiter if dialect and dialect.delimiter else ","


def _split(path: Path, text: str, delimiter: str) -> dict[int, list[str]]:
    """Return the cells of each row that holds anything, by line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            rows[reader.line_num] = [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    if text.count('"') % 2 and rows and "\n" in "".join(rows[max(rows)]):
        raise InputError(f"{path}, line {reader.line_num}: ends inside a quoted cell")
    return {line: cells for line, cells in rows.items() if any(cells)}


def frame_cells(frame: pd.DataFrame) -> Cells:
    """Return a frame's cells, with its header as line 1. Named index levels become columns."""
    frame = frame.reset_index() if any(frame.index.names) else frame
    rows = [frame.columns, *frame.itertuples(index=False)]
    lines = {line: [as_cell(value) for value in row] for line, row in enumerate(rows, start=1)}
    return Cells({line: cells for line, cells in lines.items() if any(cells)}, ".")


def as_cell(value: object) -> str:
    """Return a value as it would be written in a text file."""
    return "" if value is None or value is pd.NA else str(value).strip()
