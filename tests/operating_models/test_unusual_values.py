"""A value in the wrong unit is refused with its cell, in every format, unless it is meant."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

from experiments import import_stock
from operating_models import InputError, load_stock
from tests.support.comparing import assert_same_stock
from tests.support.folders import edit, write_tutorial
from tests.support.text_formats import Drawn


def scale(path, line, column, factor):
    """Of one cell, or with no `line` of a whole column."""
    rows = [row.split(",") for row in path.read_text().splitlines()]
    for row in rows[1:] if line is None else [rows[line - 1]]:
        row[column] = row[column] and f"{float(row[column]) * factor:g}"
    path.write_text("\n".join(map(",".join, rows)))


def accept(folder, key):
    edit(folder / "stock.toml", "first_year", f'accept_unusual = ["{key}"]\nfirst_year')


@pytest.mark.parametrize(
    ("file", "line", "column", "factor", "key", "words"),
    [
        ("survey.csv", None, 2, 100, "surveys.autumn.index_cv", "line 2, column 'cv'.* percent"),
        ("survey.csv", 9, 2, 100, "surveys.autumn.index_cv", "line 9, .*CV in 2005.* percent"),
        ("survey.csv", 9, 1, 1000, "surveys.autumn.index", "line 9, .*in 2005.* unit"),
        ("biology.csv", 2, 1, 1000, "biology.weight", "line 2, .*age 1 is 90,.* grams"),
        ("biology.csv", 5, 1, 1000, "biology.weight", "line 5, .*weight at age 4"),
        ("biology.csv", 9, 1, 1000, "biology.weight", "line 9, .*weight at age 8"),
        ("biology.csv", 6, 1, 0.001, "biology.weight", "line 6, .*weight at age 5"),
        ("catch.csv", 12, 1, 1000, "fleets.trawl.catch", "line 12, .*catch in 2005"),
        ("catch.csv", 31, 1, 0.001, "fleets.trawl.catch", "line 31, .*catch in 2024"),
        ("trawl_ages.csv", 12, 3, 1000, "fleets.trawl.ages", "line 12: .*age 3 in 2005"),
    ],
)
def test_a_cell_of_a_folder_is_named_and_can_be_accepted(
    tmp_path, file, line, column, factor, key, words
):
    folder = write_tutorial(tmp_path / "cod")
    scale(folder / file, line, column, factor)
    with pytest.raises(InputError, match=rf'{file}, {words}.*accept_unusual = \["{key}"\]'):
        load_stock(folder)
    accept(folder, key)
    assert_same_stock(load_stock(folder), import_stock(folder, tmp_path / "again"))
    assert_same_stock(load_stock(tmp_path / "again"), load_stock(folder))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("mortality = 0.25", "mortality = 25", r"biology\.natural_mortality: M is 25\. .*percent"),
        ("mortality = 0.25", f"mortality = {[0.25] * 3 + [0.0025] + [0.25] * 4}", "M at age 4"),
        ('"survey.csv:cv"', "29", r"index_cv: the CV is 29, .*percent"),
        ('index_cv = "survey.csv:cv"', "index_sd = 20", r"index_sd: the sd is 20"),
        ("sample_size = 150", "catch_cv = 2", r"catch_cv: the CV is 2, "),
        ("sample_size = 150", "retention = 80", r"retention must be at most 1.*write 0\.8"),
        ("sample_size = 150", f"selectivity = {[10, 50] + [100] * 6}", "selectivity at age 2"),
        ("sample_size = 150", f"weight = {[*range(500, 4500, 500)]}", "times those of the stock"),
        ("mean_f_ages", "recruitment.sd = 60\nmean_f_ages", r"recruitment\.sd: the sd is 60"),
        ("first_year", 'accept_unusual = ["biology.wieght"]\nfirst_year', "Did you mean"),
    ],
)
def test_a_setting_in_the_wrong_unit_is_named(tmp_path, old, new, words):
    edit(write_tutorial(tmp_path / "cod") / "stock.toml", old, new)
    with pytest.raises(InputError, match=words):
        load_stock(tmp_path / "cod")


def test_a_series_that_changes_its_unit_is_refused_but_a_closure_is_not(tmp_path):
    folder = write_tutorial(tmp_path / "cod")
    for line, factor in ((20, 0.02), (21, 0), (22, 0.001)):
        scale(folder / "catch.csv", line, 1, factor)
    assert load_stock(folder).catch.trawl[2014] == 0
    for line in range(26, 32):
        scale(folder / "catch.csv", line, 1, 1000)
    with pytest.raises(InputError, match="line 26, column 'tonnes': the catch in 2019"):
        load_stock(folder)


@pytest.mark.parametrize(
    ("table", "cell", "factor", "file", "words"),
    [
        ("weight", (2, 1), 1000, "sw.dat", "the weight at age 2 in 2003"),
        ("weight", 2, 1000, "sw.dat", "the weight at age 1 in 2003"),
        ("catch_weight", (2, 3), 0.001, "cw.dat", "the weight at age 4 in 2003"),
        ("mortality", (2, 1), 100, "nm.dat", "M at age 2 in 2003"),
        ("catch", 2, 1000, "cn.dat", "the catch in 2003"),
    ],
)
def test_a_cell_of_lowestoft_and_asap_files_is_named_and_can_be_accepted(
    tmp_path, table, cell, factor, file, words
):
    drawn = Drawn(0)
    getattr(drawn, table)[cell] *= factor
    (tmp_path / "asap").mkdir()
    asap = drawn.asap(tmp_path / "asap/cod.dat")
    for path, source in ((drawn.lowestoft(tmp_path) / file, tmp_path), (asap, asap)):
        with pytest.raises(InputError, match=rf"{path.name}, line \d+: {words}") as caught:
            load_stock(source)
        line = int(str(caught.value).split("line ")[1].split(":")[0])
        written = path.read_text().split("\n")[line - 1].split()
        assert np.allclose(np.array(written[:4], float), getattr(drawn, table)[2])
        edit(path, "\n", " # accept_unusual\n")
        assert len(load_stock(source).stock.years) == 8


def test_percentages_in_asap_and_lowestoft_files_are_named(tmp_path):
    drawn, path = Drawn(0), tmp_path / "cod.dat"
    with pytest.raises(InputError, match=r"line \d+: the CV of the catch .* is 5, .*percent"):
        load_stock(drawn.asap(path, catch_cv=[5] * 8 + [0.3] * 8))
    edit(drawn.asap(path), " 0.2 " + f"{drawn.survey[3, 0]:g}", " 20 " + f"{drawn.survey[3, 0]:g}")
    with pytest.raises(InputError, match="the CV of index 'index 1' in 2004 is 20"):
        load_stock(path)
    drawn.maturity *= 100
    with pytest.raises(InputError, match=r"maturity at age 1 in 2001 .*percent"):
        load_stock(drawn.asap(path))
    path.unlink()
    with pytest.raises(InputError, match=r"mo\.dat, line 6: .*in percent"):
        load_stock(drawn.lowestoft(tmp_path))


def test_a_folder_that_jaxmse_wrote_opens_whatever_errors_it_holds(tmp_path):
    data = load_stock(write_tutorial(tmp_path / "cod"))
    import_stock(dataclasses.replace(data, catch_sd=np.full((30, 1), 10.0)), tmp_path / "new")
    old = shutil.copytree(Path(__file__).parents[1] / "formats/1/fit/stock", tmp_path / "old")
    edit(old / "stock.toml", "bycatch", "catch_sd = 10.0\nbycatch")
    assert load_stock(tmp_path / "new").catch_sd.max() == load_stock(old).catch_sd.max() == 10
