"""The cells of an Excel workbook's sheets, read within limits of time and memory."""

import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from xml.parsers import expat

from operating_models.checks import InputError
from operating_models.readers.files.cells import MOST_CELLS, Cells, UnsavedFormula, as_cell
from operating_models.readers.files.text import LARGEST_FILE, check_size

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_COLUMNS, _ROWS = 16_384, 1_048_576  # all that Excel has
# The parts that are not sheets are read whole, and each element of them takes up to 1 kB.
_MOST_ELEMENTS = 500_000
_MOST_WRITTEN = 1_000_000  # cells of all the sheets, each of which takes some 10 µs to read
_MOST_IN_A_ROW = 20 * _COLUMNS  # elements
_CHUNK = 1 << 16  # bytes of XML that are parsed at a time
_Unsaved = dict[int, dict[int, str]]  # the names of cells, by line and then by place in the row


@dataclass
class _Room:
    """How many `cells`, empty or not, a workbook's sheets may still span."""

    cells: int


def workbook_cells(path: Path) -> dict[str, Cells | InputError]:
    """Read the cells of every sheet, by its name, with the values that its formulas last had.

    A sheet that is too large has its error in place of cells, since the stock may not use it.
    """
    import openpyxl

    check_size(path)
    try:
        with zipfile.ZipFile(path) as archive:
            unsaved = _scan_workbook(path, archive)
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            room, sheets = _Room(2 * MOST_CELLS), dict[str, Cells | InputError]()
            for sheet in book.worksheets:
                try:
                    formulas = unsaved.get(sheet._worksheet_path, {})
                    sheets[sheet.title] = _sheet(f"sheet {sheet.title}", sheet, room, formulas)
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


def _scan_workbook(path: Path, archive: zipfile.ZipFile) -> dict[str, _Unsaved]:
    """Refuse a workbook that is too large, and return the formulas that have no saved value.

    It counts as the file streams past, since openpyxl builds a whole row before it gives any. Nor
    can openpyxl tell such formulas from empty cells. They are listed by the file of their sheet.
    """
    if sum(member.file_size for member in archive.infolist()) > 4 * LARGEST_FILE:
        raise InputError(f"{path}: unpacks to over {4 * LARGEST_FILE / 1e6:.0f} MB, the limit")
    counts, formulas = _Counts(path), {name: _Formulas() for name in archive.namelist()}
    for member in archive.infolist():
        with archive.open(member) as file:
            parser, counts.in_row = expat.ParserCreate(namespace_separator=" "), None
            counts.formulas = formulas[member.filename]
            parser.StartElementHandler, parser.EndElementHandler = counts.start, counts.end
            parser.CharacterDataHandler = counts.formulas.text
            parser.EntityDeclHandler = counts.refuse_entities
            try:
                while chunk := file.read(_CHUNK):
                    parser.Parse(chunk)
            except expat.ExpatError:
                continue  # it is a picture, say, or else openpyxl names the fault
    # Some programs that cannot work out formulas save 0, and ask for them to be worked out later.
    zeros_are_placeholders = any(followed.are_pending for followed in formulas.values())
    return {name: followed.unsaved(zeros_are_placeholders) for name, followed in formulas.items()}


class _Formulas:
    """Follows the XML of one sheet, and notes the value saved with each formula.

    The XML parser calls `start`, `text` and `end` for each element. In that XML, `c` is a cell, `f`
    its formula, `v` its saved value and `is` its text.

    Attributes:
        are_pending: The workbook asks for all its formulas to be worked out when it is opened.
    """

    def __init__(self) -> None:
        self.are_pending = False
        self._values: dict[tuple[int, str], str] = {}
        self._line, self._cell, self._is_text = 0, "", False
        self._element, self._is_formula = "", False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        """Note the row, cell or formula that an XML element opens."""
        self._element = element = name.rpartition(" ")[2]
        if element == "row":
            self._line = int(attributes.get("r", self._line + 1))
        elif element == "c":
            self._cell, self._is_formula = attributes.get("r", ""), False
            self._is_text = attributes.get("t") in ("str", "inlineStr")
        elif element == "f" and self._cell:
            self._values[self._line, self._cell], self._is_formula = "", True
        elif element in ("v", "is") and self._is_formula and self._is_text:
            del self._values[self._line, self._cell]  # its value is text, which may be empty
            self._is_formula = False
        elif element == "calcPr":
            self.are_pending = attributes.get("fullCalcOnLoad") in ("1", "true")

    def end(self, name: str) -> None:
        self._element = ""
        if name.endswith(" c"):
            self._cell, self._is_formula = "", False

    def text(self, text: str) -> None:
        """Add some text to the saved value of the current cell, if that has a formula."""
        if self._is_formula and self._element == "v":
            self._values[self._line, self._cell] += text

    def unsaved(self, zeros_are_placeholders: bool) -> _Unsaved:
        """Return the name of each cell whose formula has no saved value, by line and place."""
        from openpyxl.utils.cell import coordinate_to_tuple

        unsaved: _Unsaved = {}
        for (line, cell), value in self._values.items():
            if not value.strip() or (zeros_are_placeholders and value == "0"):
                unsaved.setdefault(line, {})[coordinate_to_tuple(cell)[1] - 1] = UnsavedFormula(
                    cell
                )
        return unsaved


class _Counts:
    """Counts a workbook's XML elements as they pass, and refuses it once there are too many.

    The XML parser calls `start` and `end` for each element, which they pass on to `formulas`.

    Attributes:
        in_row: How many elements the current row has had. None outside any row.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._cells, self._others = path, 0, 0
        self.in_row: int | None = None
        self.formulas = _Formulas()

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self.formulas.start(name, attributes)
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
        self.formulas.end(name)
        if name.endswith(" row"):
            self.in_row = None

    def refuse_entities(self, *_: object) -> None:
        """Refuse XML that defines entities, since those can expand to any size."""
        raise InputError(f"{self._path}: is not a readable .xlsx workbook: it defines XML entities")


def _sheet(origin: str, sheet: "ReadOnlyWorksheet", room: _Room, unsaved: _Unsaved) -> Cells:
    """Read the cells of one sheet, and take the area that they span from the workbook's `room`."""
    sheet.reset_dimensions()  # some programs record them wrongly
    lines: dict[int, list[str]] = {}
    widest = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        room.cells -= len(row) // 20  # passing over empty cells is quick, but not free
        if line > _ROWS or room.cells < 0:
            raise InputError(
                f"{origin}, line {line}: the sheets reach too far. Delete the empty rows and "
                "columns beyond their tables"
            )
        if row.count(None) == len(row) and line not in unsaved:
            continue
        filled = {
            place: text
            for place, value in enumerate(row)
            if value is not None and (text := as_cell(value))
        } | unsaved.get(line, {})
        if filled:
            lines[line] = cells = [""] * (max(filled) + 1)
            for place, text in filled.items():
                cells[place] = text
            widest = line if len(cells) > len(lines.get(widest, ())) else widest
            if len(lines) * len(lines[widest]) > min(MOST_CELLS, room.cells):
                raise InputError(
                    f"{origin}, line {widest}: has a cell in column {len(lines[widest]):,}, so the "
                    f"sheet spans over {MOST_CELLS:,} cells, the limit. Delete any stray cell"
                )
    width = len(lines.get(widest, ()))
    room.cells -= len(lines) * width
    return Cells({line: row + [""] * (width - len(row)) for line, row in lines.items()}, ".")
