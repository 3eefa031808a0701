"""The cells of an Excel workbook's sheets, read within limits of time and memory."""

import zipfile
import zlib
from pathlib import Path
from typing import Any
from xml.parsers import expat

from operating_models.checks import InputError
from operating_models.readers.cells import MOST_CELLS, Cells, as_cell
from operating_models.readers.text import LARGEST_FILE, check_size

_COLUMNS, _ROWS = 16_384, 1_048_576  # all that Excel has
# The parts that are not sheets are read whole, and each element of them takes up to 1 kB.
_MOST_ELEMENTS = 500_000
_MOST_WRITTEN = 1_000_000  # cells of all the sheets, each of which takes some 10 µs to read
_MOST_IN_A_ROW = 20 * _COLUMNS  # elements
_CHUNK = 1 << 16


def workbook_cells(path: Path) -> dict[str, Cells | InputError]:
    """Every sheet, with the values that its formulas last had.

    One that is too large has its error in their place, since the stock may not use it.
    """
    import openpyxl

    check_size(path)
    try:
        with zipfile.ZipFile(path) as archive:
            _check_parts(path, archive)
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            room, sheets = [2 * MOST_CELLS], dict[str, Cells | InputError]()
            for sheet in book.worksheets:
                try:
                    sheets[sheet.title] = _sheet(f"sheet {sheet.title}", sheet, room)
                except InputError as error:
                    sheets[sheet.title] = InputError(str(error))
            return sheets
    except InputError:
        raise
    except (
        *(zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, OSError, RuntimeError),
        *(AttributeError, LookupError, SyntaxError, TypeError, ValueError),
    ) as error:
        raise InputError(f"{path}: is not a readable .xlsx workbook: {error}") from None


def _check_parts(path: Path, archive: zipfile.ZipFile) -> None:
    """Count as the file streams past, since openpyxl builds a whole row before it gives any."""
    if sum(part.file_size for part in archive.infolist()) > 4 * LARGEST_FILE:
        raise InputError(f"{path}: unpacks to over {4 * LARGEST_FILE / 1e6:.0f} MB, the limit")
    counts = _Counts(path)
    for part in archive.infolist():
        with archive.open(part) as file:
            parser, counts.in_row = expat.ParserCreate(namespace_separator=" "), None
            parser.StartElementHandler, parser.EndElementHandler = counts.start, counts.end
            parser.EntityDeclHandler = counts.refuse_entities
            try:
                while chunk := file.read(_CHUNK):
                    parser.Parse(chunk)
            except expat.ExpatError:
                continue  # it is a picture, say, or else openpyxl names the fault


class _Counts:
    def __init__(self, path: Path) -> None:
        self._path, self._cells, self._others = path, 0, 0
        self.in_row: int | None = None

    def start(self, name: str, _: Any) -> None:
        if self.in_row is None and not name.endswith(" row"):
            self._others += 1
        else:
            self._cells += name.endswith((" c", " row"))
            self.in_row = (self.in_row or 0) + 1
            if self.in_row > _MOST_IN_A_ROW:
                raise InputError(f"{self._path}: has a row of more than {_COLUMNS:,} cells")
        if self._cells > _MOST_WRITTEN or self._others > _MOST_ELEMENTS:
            what = f"{_MOST_WRITTEN:,} cells" if self._cells > _MOST_WRITTEN else "texts and styles"
            raise InputError(
                f"{self._path}: is over the limit of {what} for a workbook. Copy the stock's "
                "tables to a new one, or save them as CSV files"
            )

    def end(self, name: str) -> None:
        if name.endswith(" row"):
            self.in_row = None

    def refuse_entities(self, *_: Any) -> None:
        raise InputError(f"{self._path}: is not a readable .xlsx workbook: it defines XML entities")


def _sheet(origin: str, sheet: Any, room: list[int]) -> Cells:
    """`room` holds how many cells, empty or not, the sheets may still span."""
    sheet.reset_dimensions()  # some programs record them wrongly
    lines: dict[int, list[str]] = {}
    widest = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        room[0] -= len(row) // 20  # passing over empty cells is quick, but not free
        if line > _ROWS or room[0] < 0:
            raise InputError(
                f"{origin}, line {line}: the sheets reach too far. Delete the empty rows and "
                "columns beyond their tables"
            )
        if row.count(None) == len(row):
            continue
        filled = {
            place: text
            for place, own in enumerate(row)
            if own is not None and (text := as_cell(own))
        }
        if filled:
            lines[line] = cells = [""] * (max(filled) + 1)
            for place, text in filled.items():
                cells[place] = text
            widest = line if len(cells) > len(lines.get(widest, ())) else widest
            if len(lines) * len(lines[widest]) > min(MOST_CELLS, room[0]):
                raise InputError(
                    f"{origin}, line {widest}: has a cell in column {len(lines[widest]):,}, so the "
                    f"sheet spans over {MOST_CELLS:,} cells, the limit. Delete any stray cell"
                )
    width = len(lines.get(widest, ()))
    room[0] -= len(lines) * width
    return Cells({line: row + [""] * (width - len(row)) for line, row in lines.items()}, ".")
