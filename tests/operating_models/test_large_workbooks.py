"""Workbooks that are small on disk but vast once read are refused while they are being read."""

import zipfile

import openpyxl
import pytest

from operating_models import InputError, load_stock

CELL = '<c t="n"><v>1</v></c>'
SHEETS = {
    "a stray cell": (
        '<row r="1"><c r="XFD1"><v>1</v></c></row>' + f"<row>{CELL}</row>" * 40_000,
        "sheet stock, line 1: has a cell in column 16,384",
    ),
    "one huge row": ("<row>" + "<c/>" * 2_000_000 + "</row>", "a row of more than 16,384 cells"),
    "many wide rows": (("<row>" + "<c/>" * 16_000 + "</row>") * 100, "limit of 1,000,000 cells"),
    "a far row": (f'<row r="2000000000">{CELL}</row>', "reach too far"),
    "broken XML": ("<row><c></row>", "not a readable .xlsx"),
}


@pytest.mark.parametrize("name", SHEETS)
def test_a_vast_or_broken_sheet_is_refused(name, tmp_path):
    (rows, words), book = SHEETS[name], openpyxl.Workbook()
    book.active.title = "stock"
    book.save(tmp_path / "empty.xlsx")
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = f'<worksheet xmlns="{space}"><sheetData>{rows}</sheetData></worksheet>'
    with (
        zipfile.ZipFile(tmp_path / "empty.xlsx") as old,
        zipfile.ZipFile(tmp_path / "stock.xlsx", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for part in old.namelist():
            new.writestr(part, sheet if part.endswith("sheet1.xml") else old.read(part))
    with pytest.raises(InputError, match=words):
        load_stock(tmp_path / "stock.xlsx")
