"""What a stock's files hold is used or refused, and what lies beside them does no harm."""

import re
import tomllib
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments import fit_stock, import_stock
from operating_models import InputError, InstantaneousModel, load_stock, simulate, stock_from_tables
from operating_models.observation.index import expected_index
from operating_models.readers.files.settings import read_toml
from operating_models.readers.suitability import check_suited
from tests.support.comparing import assert_same_stock
from tests.support.folders import edit, write_tutorial
from tests.support.plain_sam import NO, SmallStock
from tests.support.state_space import batch_of, planned
from tests.support.text_formats import Drawn

APPLE_DOUBLE = b"\x00\x05\x16\x07\x00\x02\x00\x00Mac OS X        " + bytes(60)


def write_workbook(path, formula=None):
    book = openpyxl.Workbook()
    book.active.title = "stock"
    settings = {"format_version": 1, "name": "Cod", "first_year": 2001, "last_year": 2003}
    settings |= {"first_age": 1, "last_age": 2, "surveys.spring.index": "series:index"}
    settings |= {f"biology.{key}": 0.5 for key in ("natural_mortality", "weight", "maturity")}
    fleet = {"catch": "series:catch", "catch_unit": "weight", "selectivity": 1}
    for row in (settings | {f"fleets.net.{key}": own for key, own in fleet.items()}).items():
        book.active.append(row)
    sheet = book.create_sheet("series")
    for row in (["year", "catch", "index", "notes"], *([2001 + n, 5, 1 + n] for n in range(3))):
        sheet.append(row)
    if formula:
        book[formula[0]][formula[1]] = "=1+1"
    book.save(path)
    return path


def rewrite(path, old, new):
    """Change the XML inside a workbook."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: re.sub(old, new, archive.read(name)) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in parts.items():
            archive.writestr(name, contents)


@pytest.mark.parametrize(
    "cell", [("series", "C3"), ("series", "A4"), ("series", "C1"), ("stock", "B2")]
)
def test_a_formula_without_a_value_is_refused_by_its_cell(tmp_path, cell):
    with pytest.raises(InputError, match=f"sheet {cell[0]}: cell {cell[1]} has a formula"):
        load_stock(write_workbook(tmp_path / "cod.xlsx", cell))


def test_a_formula_is_read_if_it_has_a_value_and_ignored_if_it_is_not_used(tmp_path):
    def index(saved, kind=b""):
        path = write_workbook(tmp_path / "cod.xlsx", ("series", "C3"))
        rewrite(path, rb'<c r="C3">.*?</c>', b'<c r="C3"%s><f>1+1</f><v>%s</v></c>' % (kind, saved))
        return load_stock(path).indices[0].values

    assert_array_equal(index(b"7"), [1, 7, 3])
    assert_array_equal(index(b"", b' t="str"'), [1, np.nan, 3])
    with pytest.raises(InputError, match="cell C3"):  # the token of a program that cannot calculate
        index(b"0")
    unused = write_workbook(tmp_path / "cod.xlsx", ("series", "D3"))
    assert_array_equal(load_stock(unused).indices[0].values, [1, 2, 3])


def test_a_column_or_table_that_is_given_twice_in_any_spelling_is_refused(tmp_path):
    folder = write_tutorial(tmp_path / "cod")
    settings = tomllib.loads((folder / "stock.toml").read_text())
    frames = {file.stem: pd.read_csv(file) for file in folder.glob("*.csv")}
    for changes, words in (
        ({"catch": frames["catch"].assign(Tonnes=7)}, "'tonnes' is given twice"),
        ({"catch": frames["catch"].assign(YEAR=7)}, "'year' is given twice"),
        ({"trawl_ages": frames["trawl_ages"].assign(X3=7)}, "age 3 is given twice"),
        ({"Catch": frames["catch"]}, "'catch.csv' is given twice"),
    ):
        with pytest.raises(InputError, match=words):
            stock_from_tables(settings, frames | changes)


@pytest.mark.parametrize("kind", ["sam", "index", "codes", "asap", "csv", "workbook"])
def test_what_systems_leave_beside_the_files_changes_nothing(tmp_path, kind):
    writers = {
        "asap": lambda: Drawn(0).asap(tmp_path / "cod.dat"),
        "csv": lambda: Drawn(0).tables(tmp_path),
        "workbook": lambda: write_workbook(tmp_path / "cod.xlsx"),
    }
    writers.get(kind, lambda: Drawn(0).lowestoft(tmp_path, kind))()
    clean = load_stock(tmp_path)
    for file in list(tmp_path.iterdir()):
        for name in (f"._{file.name}", f"~${file.name}", f".~lock.{file.name}#", ".DS_Store"):
            (tmp_path / name).write_bytes(APPLE_DOUBLE)
        (tmp_path / f"{file.name}~").write_bytes(file.read_bytes())
    (tmp_path / "__MACOSX").mkdir()
    assert_same_stock(load_stock(tmp_path), clean)


@pytest.mark.parametrize(
    ("naming", "file"),
    [
        *(("sam", "survey.dat"), ("sam", "pf.dat"), ("sam", "cn.dat")),
        *(("index", "cod5.txt"), ("index", "cod7.txt"), ("csv", "ages.csv")),
    ],
)
@pytest.mark.parametrize("lines", [0, 1])
def test_an_empty_or_headless_file_is_refused_by_name(tmp_path, naming, file, lines):
    Drawn(0).tables(tmp_path) if naming == "csv" else Drawn(0).lowestoft(tmp_path, naming)
    if naming == "index":
        edit(tmp_path / "index.txt", "cod6.txt", "cod6.txt\ncod7.txt")
    (tmp_path / file).write_text("".join((tmp_path / file).read_text().splitlines(True)[:lines]))
    with pytest.raises(InputError, match=file):
        load_stock(tmp_path)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("name = \u201cCod\u201d", "curly quotes"),
        ("m\u00a0= 0.2", "no-break"),
        ('stock = "C:\\Users\\cod"', "backslash"),
        ('stock = "C:\\temp"', "backslash"),
        ("m = 0,25", "a number has a comma"),
        ("m = { sd = 0,25 }", "a number has a comma"),
        ("m = \u22121", "minus sign"),
        ("m = .25", "digit on each side"),
        ("m = 25%", "percent"),
        ("bycatch = True", "lower case"),
        ("name = Cod", "needs quotes"),
        ("m = " + "[" * 5000 + "]" * 5000, "nested over 32"),
        ("m" + ".m" * 40 + " = 1", "nested over 32"),
    ],
    ids=lambda own: own[:20],
)
def test_a_fault_in_toml_is_given_its_cause(tmp_path, line, cause):
    (tmp_path / "study.toml").write_text(f"format_version = 1\n{line}\nseed = 1\n", "utf-8")
    with pytest.raises(InputError, match=cause):
        read_toml(tmp_path / "study.toml", 1)


# SAM's and Lowestoft's files.


@pytest.mark.parametrize("name", ["model.cfg.txt", "cod_model.cfg", "conf/run 3.cfg"])
def test_sam_s_settings_are_found_under_other_names(tmp_path, name):
    folder = SmallStock(corFlag=[1]).write(tmp_path)
    expected = load_stock(folder).assessment
    (folder / "conf").mkdir()
    (folder / "setup.cfg").write_text("[flake8]\n")
    (folder / "model.cfg").rename(folder / name)
    assert load_stock(folder).assessment == expected
    (folder / "other.cfg").write_text("$corFlag\n0\n")
    with pytest.raises(InputError, match=r"other\.cfg.* could each be"):
        planned(folder)


def test_empty_settings_are_refused(tmp_path):
    (SmallStock().write(tmp_path) / "model.cfg").write_text("# to do\n")
    with pytest.raises(InputError, match=r"model\.cfg: has no settings"):
        planned(tmp_path)


def test_entries_that_sam_does_not_read_change_nothing(tmp_path):
    dormant = {
        "hockeyStickCurve": [20],
        "constRecBreaks": [2005],
        "keyParScaledYA": [[0] * 5],
        "keyCorObs": [[0] * 4] * 4,
        "obsCorStruct": ["ID", "ID", "ID", "NA"],
        "obsLikelihoodFlag": ["LN", "LN", "LN", "ALN"],
        "keyBiomassTreat": [3, 2, 4, 5],
        "fracMixObs": [0, 0, 0, 0.2],
        "keyQpow": [[0] * 5, NO, NO, [1, *NO[1:]]],
        "predVarObsLink": [NO, NO, NO, [0, *NO[1:]]],
        "keyXtraSd": [[4, 2004, -1, 0], [2, 2004, 5, 0], [2, 1990, 1, 0]],
    }
    clean = load_stock(SmallStock(keyBiomassTreat=[-1, -1, -1, 5]).write(tmp_path / "clean"))
    folder = SmallStock(**dormant).write(tmp_path / "dormant")
    edit(folder / "model.cfg", "$obsCorStruct", '$obsCorStruct | Possible values are: "ID" "AR"')
    assert load_stock(folder).assessment == clean.assessment
    assert clean.stock.gear("total").unit == "weight"


def test_weights_at_the_end_of_the_catch_are_those_of_a_weights_file(tmp_path):
    cells = {(0, 1, 0): 4.0, (0, 2, 3): 1e-2}
    listed = batch_of(SmallStock(weights=cells).write(tmp_path / "listed"))
    by_column = ["NA"] * 65
    by_column[1], by_column[3 * 13 + 2] = "4L", "1e-02"
    code = f"structure(c({', '.join(by_column[:30])},\n##' {', '.join(by_column[30:])})"
    catch = SmallStock().write(tmp_path / "embedded") / "cn.dat"
    table = catch.read_text()
    for shape in ("dim = c(13L, 5L))", '.Dim = c(13L, 5L), .Dimnames = list(NULL, c("1", "2")))'):
        catch.write_text(f"{table}#'@weight\n##' {code}, {shape}\n")
        offsets = batch_of(catch).layout.design.columns.sd_offset
        assert_array_equal(offsets, listed.layout.design.columns.sd_offset)
        assert_allclose(offsets[[1, 2], [0, 3]], np.log([0.5, 10]))
    for block, words in (
        ("weight\n##' 1 / cv^2", "R code"),
        ("weight\n##' c(1, 2)", "2 weights do not match"),
        ("cov\n##' list()", "@cov"),
    ):
        catch.write_text(f"{table}#'@{block}\n")
        with pytest.raises(InputError, match=f"cn.dat, line 19: .*{words}"):
            planned(catch)


@pytest.mark.parametrize(("code", "words"), [(1, "the catch"), (10, "mean F"), (2, "the fishable")])
def test_an_index_of_fishing_is_refused_by_a_model_that_would_take_it_for_ssb(
    tmp_path, code, words
):
    folder = SmallStock(keyBiomassTreat=[-1, -1, -1, code]).write(tmp_path / "sam")
    import_stock(folder, tmp_path / "own")
    for data in (load_stock(folder), load_stock(tmp_path / "own")):
        check_suited(data, ["series"], "a state-space model")
        with pytest.raises(InputError, match=f"'total' measures {words}"):
            check_suited(data, [], "a VPA")


def with_survey(tmp_path, years, ages, rows):
    text = "\n".join(" ".join(map(str, [1, *row])) for row in rows)
    (tmp_path / "survey.dat").write_text(f"S\n101\nSpring\n{years}\n1 1 0 0\n{ages}\n{text}\n")
    return load_stock(tmp_path)


def test_survey_ages_above_the_plus_group_are_pooled(tmp_path):
    Drawn(0).lowestoft(tmp_path)
    rows = [[5, 4, 2, 1, -1], [6, 3, 0, 2, -1], [7, 2, -1, 1, -1], [8, 0, 3, 0, -1]]
    data = with_survey(tmp_path, "2001 2004", "3 7", rows)
    assert [index.survey for index in data.indices] == ["Spring age 3", "Spring age 4"]
    assert_array_equal(data.indices[1].values, [7, 5, np.nan, 3])
    for years, ages, words in (
        ("2001 2004", "5 9", "only part of the catch's plus group"),
        ("2001 2004", "0 4", "the catch starts at 1"),
        ("2001 2003", "3 7", "line 10: tuning fleet 'Spring' has more rows"),
    ):
        with pytest.raises(InputError, match=words):
            with_survey(tmp_path, years, ages, rows)


def test_a_survey_after_the_last_biology_is_kept_with_the_recent_mean(tmp_path):
    drawn = Drawn(0)
    tables = with_survey(drawn.lowestoft(tmp_path), "2007 2009", "1 1", [[5], [6], [7]]).tables
    assert tables["outer_indices"].to_numpy().tolist() == [[2009, "Spring age 1", 7]]
    assert_allclose(tables["outer_biology"].weight, drawn.weight[-5:].mean(axis=0))


def test_biology_that_the_plus_group_would_lose_is_refused(tmp_path):
    Drawn(0).lowestoft(tmp_path)
    (tmp_path / "nm.dat").write_text("M\n1 5\n2001 2008\n1 6\n2\n0.4 0.3 0.3 0.2 0.2 0.2\n")
    assert load_stock(tmp_path).stock.natural_mortality[0, 0, -1] == 0.2
    (tmp_path / "sw.dat").write_text("W\n1 4\n2001 2008\n1 6\n2\n1 2 3 4 5 6\n")
    with pytest.raises(InputError, match=r"sw\.dat, line 4: .*plus group at 4"):
        load_stock(tmp_path)


def test_spawners_of_age_0_are_refused(tmp_path):
    (SmallStock(first_age=0).write(tmp_path) / "mo.dat").write_text("M\n1 6\n2001 2013\n0 4\n3\n1")
    with pytest.raises(InputError, match=r"mo\.dat: has mature fish of age 0"):
        load_stock(tmp_path)


# ASAP's.


def test_blank_lines_among_asap_s_names_change_none(tmp_path):
    path = Drawn(0).asap(tmp_path / "cod.dat")
    names = "# Fleet Names\n\n#$Trawl\n# Survey Names\n   \n#$Spring\n \t\n#\n"
    path.write_text(path.read_text() + names)
    stock = load_stock(path).stock
    assert stock.fleet_names + stock.survey_names == ("Trawl", "Spring")


def test_fleets_may_share_a_block_of_selectivity_only_if_it_is_fixed(tmp_path):
    drawn = Drawn(0)

    def unsupported(phase):
        catch = np.c_[drawn.catch, drawn.catch.sum(axis=1)]
        curve = [[1, -1, 0, 1]] * 4 + [[1.5, phase, 0, 1], [0.5, -1, 0, 1]] + [[1, -1, 0, 1]] * 4
        two_fleets = {
            "sizes": [8, 2001, 4, 2, 1, 1],
            "pointers": [1, 2, 1, 2, 1, 1, 2, 2],
            "blocks": [1] * 16 + [2],
            "selectivity": curve,
            "ages": [1, 1, 4, 4],
            "release_mortality": [0, 0],
            "catch": np.r_[catch, catch],
            "discards": np.zeros((16, 5)),
            "released": np.zeros((16, 4)),
            "lambdas": [1] * 5,
            "catch_cv": [0.1] * 32,
            "sample_size": [50] * 32,
            "f_penalties": [0, 0, 1, 1] * 2,
            "guesses": [1, *[100] * 4, 0.2, 0.2, 0.1],
            "projections": [0, 1, 1, 2009, 2009, -1, 3, -99, 1],
        }
        return load_stock(drawn.asap(tmp_path / "cod.dat", **two_fleets)).unsupported

    assert not unsupported(-1)
    assert "block 1, which fleet 'fleet 2' shares" in unsupported(2)[0]


def test_two_values_in_a_year_have_the_likelihood_of_both(tmp_path):
    rows = np.array([[2001 + n, 50.0 + n, 0.2, 1, 2, 3, 4, 30] for n in range(8)])
    rows[3] = [2003, 80, 0.5, 8, 6, 4, 2, 10]
    data = load_stock(Drawn(0).asap(tmp_path / "cod.dat", index=rows))
    index, ages, both = data.indices[0], data.compositions[1], rows[2:4]
    logs = np.log([40.0, 60, 90])[:, None]
    separate = ((np.log(both[:, 1]) - logs) ** 2 / np.log(1 + both[:, 2] ** 2)).sum(axis=1)
    combined = ((np.log(index.values[2]) - logs[:, 0]) / index.sd[2]) ** 2
    assert_allclose(np.diff(combined), np.diff(separate))
    counts = ages.sample_size[2] * ages.proportions[2] / ages.proportions[2].sum()
    assert_allclose(counts, np.array([3, 6, 9, 12]) + np.array([4, 3, 2, 1]))
    assert not data.unsupported


def test_an_index_in_month_0_sees_what_asap_s_does(tmp_path):
    options = [2, 2, 1, 0, -1, 2, 1, 4, 1, 1]
    stock = load_stock(Drawn(0).asap(tmp_path / "cod.dat", index_options=options)).stock
    history = simulate(
        stock, InstantaneousModel(100.0, 8.0), fishing_mortality=np.full((8, 1), 0.3)
    )
    total = stock.natural_mortality + 0.3 * stock.fleets[0].selectivity
    seen = history.numbers * np.exp(total / 12) * stock.surveys[0].selectivity
    assert_allclose(expected_index(stock, history, "index 1", stock.years), seen.sum(axis=(1, 2)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"n_penalties": [1, 0.5, 1]}, "penalty on first-year numbers"),
        ({"phases": [1, 3, 3, -2, 1, -1, 1, -1]}, "fixed first-year numbers"),
        ({"phases": [1, 3, 3, 2, 1, -1, 1, 3], "curve_penalties": [1, 0.2, 0, 1]}, "steepness"),
        ({"curve": [1, 5000, 1, 5, 1]}, "ignoring the guesses"),
        ({"index_options": [2, 1, 1, 4, -1, 2, 1, 4, 1, 1]}, "by weight"),
    ],
)
def test_a_setting_that_cannot_be_followed_stops_the_model_that_it_is_for(tmp_path, changes, words):
    import_stock(Drawn(0).asap(tmp_path / "cod.dat", **changes), tmp_path / "own")
    data = load_stock(tmp_path / "own")
    check_suited(data, [], "a VPA")
    with pytest.raises(InputError, match=words):
        check_suited(data, ["initial_state"], "a catch-at-age model")


@pytest.mark.slow
@pytest.mark.parametrize(("first", "later"), [(-1, -1), (1, -1), (-1, 1)])
def test_an_f_that_the_file_fixes_stays_so(tmp_path, first, later):
    path = Drawn(0).asap(tmp_path / "cod.dat", phases=[first, later, 3, 2, 1, -1, 1, -1])
    results = fit_stock(path, tmp_path / "fit")
    assert results.fits.status[0] == "converged"
    f = load_stock(tmp_path / "fit/stock").conditioned.fishing_mortality[:, 0]
    assert np.allclose(f[0], 0.2, 1e-3) == (first < 0)
    assert np.allclose(f, f[0], 1e-3) == (later < 0)
