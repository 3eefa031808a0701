"""Tables as people save them give the same stock as clean ones, or a message that says why not."""

import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest
import tomlkit
from numpy.testing import assert_array_equal

from operating_models import InputError, load_stock, stock_from_tables
from operating_models.readers.files import text
from tests.support.comparing import assert_same_stock
from tests.support.folders import edit, write_tutorial


@pytest.fixture
def folder(tmp_path):
    return write_tutorial(tmp_path / "cod")


def by_line(change):
    return lambda table: "\n".join(change(table.splitlines())) + "\n"


def grouped(table, mark):
    """Catches, which are in the thousands, with a separator."""
    return re.sub(r"(?<=\d[,;])(\d{1,2})(\d{3})$", rf'"\1{mark}\2"', table, flags=re.MULTILINE)


def european(table):
    return table.replace(",", ";").replace(".", ",")


VARIANTS = {
    "byte-order mark": lambda table: table.encode("utf-8-sig"),
    "UTF-16": lambda table: table.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda table: table.encode("utf-16-be"),
    "Windows code page": lambda table: f"Données de pêche\n{table}".encode("cp1252"),
    "Windows line ends": lambda table: table.replace("\n", "\r\n"),
    "old Mac line ends": lambda table: table.replace("\n", "\r"),
    "semicolons and decimal commas": european,
    "declared delimiter": lambda table: "sep=;\n" + european(table),
    "quoted decimal commas": lambda table: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', table),
    "tabs": lambda table: table.replace(",", "\t"),
    "headings": by_line(
        lambda lines: [lines[0].upper().replace("_", " ").replace(",", " , "), *lines[1:]]
    ),
    "title rows": lambda table: f"Table 3, by year; revised\n,,\nYear\n{table}",
    "empty rows and columns": by_line(
        lambda lines: [part for line in lines for part in (line + ",,", "", ",")]
    ),
    "shuffled rows": by_line(lambda lines: [lines[0], *lines[2::2], *lines[1::2][::-1]]),
    "thousands by comma": lambda table: grouped(table, ","),
    "thousands by space": lambda table: grouped(european(table), "\N{NO-BREAK SPACE}"),
    "markers of no data": lambda table: table.replace("2020,,", "2020,NA,#N/A"),
    "named ages": lambda table: table.replace(
        "1,2,3,4,5,6,7,8\n", "Age 1,age2,A3,X4,5,6,7,8+\n", 1
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_same_stock(folder, variant):
    clean, changed = load_stock(folder), 0
    for file in folder.glob("*.csv"):
        new = VARIANTS[variant](old := file.read_text())
        file.write_bytes(new if isinstance(new, bytes) else new.encode())
        changed += new != old
    assert changed
    assert_same_stock(load_stock(folder), clean)


def test_a_mark_that_could_mean_thousands_or_decimals_must_be_declared(folder):
    clean = load_stock(folder)
    for file in folder.glob("*.csv"):
        file.write_text(grouped(european(file.read_text()), "."))
    with pytest.raises(
        InputError, match=r"catch.csv, line 2: .*thousands or decimals.*decimal_mark"
    ):
        load_stock(folder)
    edit(folder / "stock.toml", "first_year", 'decimal_mark = ","\nfirst_year')
    assert_same_stock(load_stock(folder), clean)


def test_long_tables_a_workbook_and_frames_give_the_same_stock(folder):
    clean, settings = load_stock(folder), tomllib.loads((folder / "stock.toml").read_text())
    frames = {file.stem: pd.read_csv(file) for file in folder.glob("*.csv")}
    assert_same_stock(stock_from_tables(settings, frames), clean)

    def rows(table, prefix=""):
        for key, value in table.items():
            if isinstance(value, dict):
                yield from rows(value, f"{prefix}{key}.")
            else:
                yield prefix + key, str(value) if isinstance(value, list) else value

    with pd.ExcelWriter(folder / "cod.xlsx") as book:
        pd.DataFrame(rows(settings), columns=["Key", "Value"]).to_excel(
            book, sheet_name="Stock", index=False, startrow=2, startcol=1
        )
        for name, frame in frames.items():
            frame.to_excel(book, sheet_name=name, index=False, startrow=2, startcol=1)
    assert_same_stock(load_stock(folder / "cod.xlsx"), clean)
    book = openpyxl.load_workbook(folder / "cod.xlsx")
    book["Stock"]["A1"], book["Stock"]["B2"], book["Stock"]["C2"] = "Our cod", "Prepared in", 2024
    notes = book.create_sheet("notes")
    for row in range(1, 400):
        notes.cell(row, 1, 1)
    notes["XFD1"] = "far away"
    book.save(folder / "cod.xlsx")
    assert_same_stock(load_stock(folder / "cod.xlsx"), clean)
    book["catch"]["C5"] = -3
    book.save(folder / "cod.xlsx")
    with pytest.raises(InputError, match=r"cod.xlsx, sheet catch, line 5: tonnes is -3"):
        load_stock(folder / "cod.xlsx")

    frames["trawl_ages"].melt("year", var_name="age", value_name="fish").to_csv(folder / "long.csv")
    settings["fleets"]["trawl"]["ages"] = "long.csv:fish"
    (folder / "stock.toml").write_text(tomlkit.dumps(settings))
    assert_same_stock(load_stock(folder), clean)


def test_samples_keep_their_gaps_and_their_errors(folder):
    data, survey = load_stock(folder), pd.read_csv(folder / "survey.csv")
    (index,), (_, ages) = data.indices, data.compositions
    assert index.years == ages.years == range(1998, 2025)
    assert_array_equal(index.observed, survey.year != 2020)
    assert_array_equal(ages.observed, survey.year != 2020)
    assert index.sd[0] == pytest.approx(np.log(1 + survey.cv[0] ** 2) ** 0.5)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        (
            "catch.csv",
            lambda rows: rows[:5] + rows[4:],
            "catch.csv, line 6: year 1998 repeats line 5",
        ),
        (
            "catch.csv",
            lambda rows: rows[:4] + rows[5:],
            "catch.csv: has no row for year 1998.*after line 4",
        ),
        ("catch.csv", lambda rows: rows[:20], "catch.csv: has no row for year 2014.*after line 20"),
        ("catch.csv", lambda rows: [*rows[:-1], "2024,NA"], "catch.csv, line 31: tonnes is 'NA'"),
        (
            "catch.csv",
            lambda rows: [*rows[:-2], '2023,"1,5"', "2024,2.5"],
            "line 30: .*mixes decimal",
        ),
        (
            "trawl_ages.csv",
            lambda rows: [*rows[:-1], rows[-1][:12]],
            "trawl_ages.csv, line 31: has . cells",
        ),
        ("trawl_ages.csv", lambda rows: [*rows, "2025"], "trawl_ages.csv, line 32: has 1 cells"),
        (
            "trawl_ages.csv",
            lambda rows: [*rows[:-1], "2024,1,,2,3,4,5,6,7"],
            "line 31: 2 is '', not a number",
        ),
        (
            "trawl_ages.csv",
            lambda rows: [rows[0].replace("8", "total"), *rows[1:]],
            "line 1: column 'total'",
        ),
        ("survey.csv", lambda rows: [*rows[:-1], "2024,5,"], "index_cv: .*above 0 for 2024"),
        (
            "stock.toml",
            lambda rows: [row.replace("timing", "timng") for row in rows],
            "stock.toml, line 26: surveys.autumn.timng: unknown key. Did you mean 'timing'",
        ),
        (
            "stock.toml",
            lambda rows: [row.replace("= 1995", "= 5") for row in rows],
            "has 2,020 years, but the limit is 1,000",
        ),
    ],
)
def test_a_fault_is_refused_with_its_file_and_line(folder, file, change, message):
    (folder / file).write_text(by_line(change)((folder / file).read_text()))
    with pytest.raises(InputError, match=message):
        load_stock(folder)


def test_a_huge_file_is_refused_before_it_is_read(folder):
    with (folder / "catch.csv").open("ab") as file:
        file.truncate(text.LARGEST_FILE * 2)
    with pytest.raises(InputError, match="is 100 MB, but the limit is 50 MB"):
        load_stock(folder)
