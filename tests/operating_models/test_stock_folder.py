import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from operating_models import InputError, load_stock
from tests.support.folders import edit, write_stock
from tests.support.stocks import shared, simple_stock


@pytest.fixture
def folder(tmp_path):
    return write_stock(tmp_path / "fish")


def test_a_folder_gives_the_stock_that_it_describes(folder):
    data = load_stock(folder)
    jax.tree.map(assert_array_equal, data.stock, simple_stock(name="Test fish"))
    assert list(data.catch) == ["line", "trawl"]
    assert data.catch.loc[1993, "trawl"] == 0 < data.catch.loc[1994, "trawl"]


def test_rows_may_come_in_any_order_as_a_spreadsheet_saves_them(folder):
    header, *rows = (folder / "at_age.csv").read_text().splitlines()
    text = "\r\n".join([header, *rows[::-1], ",,", ""]).replace(",", ", ")
    (folder / "at_age.csv").write_bytes(text.encode("utf-8-sig"))
    assert_array_equal(load_stock(folder).stock.weight, simple_stock().weight)


def test_blocks_of_years_hold_until_the_next(folder):
    rows = [f"{year},{age},{value}" for year, value in ((1900, 1), (2000, 2)) for age in range(6)]
    (folder / "blocks.csv").write_text("\n".join(["from_year,age,weight", *rows]))
    edit(folder / "stock.toml", "at_age.csv:weight", "blocks.csv:weight")
    assert load_stock(folder).stock.weight[:, 0, 3].tolist() == [1] * 9 + [2] * 11


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "at_age.csv",
            "0.9,0.4",
            "0.9,1.4",
            r"at_age.csv, line 4: maturity is 1.4, which is above 1",
        ),
        ("at_age.csv", "1.8", "n/a", r"at_age.csv, line 5: weight is 'n/a', not a number"),
        ("at_age.csv", "3,1.8,0.9\n", "", "at_age.csv: has no row for age 3"),
        ("at_age.csv", "3,1.8", "2,1.8", "line 5: age 2 repeats line 4"),
        ("at_age.csv", "3,1.8,0.9", "3,1,8,0.9", "line 5: has 4 cells"),
        ("at_age.csv", "weight", "wieght", "no column 'weight'. Did you mean 'wieght'"),
        ("catch.csv", "1995,", "1995,-", "catch.csv, line 6: line is -.*negative"),
        ("stock.toml", "bycatch", "bycach", "fleets.trawl.bycach: unknown key. Did you mean"),
        ("stock.toml", "0.25, 0.25]", "0.25]", "natural_mortality: has 5 values for 6 ages"),
        ("stock.toml", "catch.csv:line", "../catch.csv:line", "for a file beside it"),
        ("stock.toml", "catch.csv:line", "lost.csv:line", "lost.csv: cannot be read"),
        ("stock.toml", "format_version = 1", "format_version = 99", "is 99.*upgrade"),
        ("stock.toml", "[biology]", "[biology", "not valid TOML.*line"),
    ],
)
def test_a_fault_is_named_with_its_place(folder, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(InputError, match=message):
        load_stock(folder)


def test_the_bundled_red_snapper_follows_from_the_published_tables():
    at_age = pd.read_csv(shared("published/mcallister_2005/at_age.csv"))
    catch = pd.read_csv(shared("published/mcallister_2005/catch.csv"), index_col="year")
    data = load_stock("red-snapper")
    stock, (directed, shrimp) = data.stock, data.stock.fleets

    landed = catch[["commercial_klb", "recreational_klb", "out_of_season_discard_klb"]].sum(axis=1)
    assert_allclose(data.catch.directed, landed / 1000, atol=1e-6)
    assert_allclose(data.catch.shrimp, 0.6 * catch.bycatch_catchem_millions, atol=1e-6)
    both = at_age.sel_commercial + at_age.sel_recreational
    assert_allclose(directed.selectivity[0, 0], both / both.max(), atol=1e-6)
    assert_allclose(shrimp.selectivity[stock.year_position(1997), 0], at_age.sel_shrimp_pre1998)
    assert_allclose(shrimp.selectivity[stock.year_position(1998), 0], at_age.sel_shrimp_1998on)
    assert_allclose(stock.fecundity[0, 0], at_age.weight_lb * at_age.fraction_mature)
    assert_allclose(stock.surveys[0].selectivity[0, 0], at_age.sel_commercial)
    assert_array_equal(stock.natural_mortality[0, 0], np.r_[1, 0.6, np.full(14, 0.1)])
