"""Random stocks in each text format read back unchanged, and spoilt files are refused by name."""

import re
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from experiments.cli import app
from operating_models import InputError, load_stock
from tests.support.folders import edit
from tests.support.synthesis import VERSIONS, Run
from tests.support.text_formats import Drawn

STOCKS = st.builds(Drawn, st.integers(0, 10**6), st.integers(4, 12), st.integers(3, 7))
NAMINGS = st.sampled_from(["sam", "index", "loose index", "codes"])


def check_biology(data, drawn):
    stock = data.stock
    assert (list(stock.years), list(stock.ages)) == (list(drawn.years), list(drawn.ages))
    assert_allclose(stock.natural_mortality[:, 0], drawn.mortality)
    assert_allclose(stock.weight[:, 0], drawn.weight)
    assert_allclose(stock.fecundity[:, 0], drawn.weight * drawn.maturity)


def said(path):
    return " ".join(load_stock(path).warnings)


@given(
    STOCKS,
    NAMINGS,
    st.sampled_from([(" ", "."), ("\t", "."), (",", "."), (", ", "."), ("\t", ","), ("  ", ",")]),
    st.booleans(),
    st.sampled_from(["Spring", "#1 Spring", "4th quarter", "Q1, Q3", "2019"]),
    st.sampled_from([None, -1, np.nan]),
)
@settings(max_examples=80)
def test_lowestoft_files_read_back(tmp_path_factory, drawn, naming, marks, surplus, name, missing):
    known = drawn.catch.copy()
    if missing is not None:
        drawn.catch[1], drawn.catch[2, 0], known[1], known[2, 0] = missing, missing, 0, 0
    folder = drawn.lowestoft(tmp_path_factory.mktemp("low"), naming, *marks, surplus, name)
    check_biology(data := load_stock(folder), drawn)
    assert_allclose(data.stock.fleets[0].weight[:, 0], drawn.catch_weight)
    assert_allclose(data.catch.catch, known.sum(axis=1))
    assert_allclose(np.nan_to_num(data.compositions[0].proportions), known)
    assert len(data.tables.get("missing_catch", ())) == np.sum(known == 0)
    assert_allclose(np.transpose([own.values for own in data.indices]), drawn.survey)
    first = data.stock.surveys[0]
    assert (first.name, first.timing, first.duration) == (f"{name} age 1", 0.25, 0.25)
    text = " ".join(data.warnings)
    assert ("decimal marks" in text) == (marks[1] == ",")
    assert ("more values" in text) == surplus
    assert ("absent.txt" in text) == ("shares its type code" in text) == (naming == "loose index")


@given(STOCKS, st.sampled_from([" ", "\t", ","]), st.booleans(), st.booleans())
def test_an_asap_file_reads_back(tmp_path_factory, drawn, gap, reversed_rows, has_gaps):
    catch, survey = drawn.catch.copy(), drawn.survey.copy()
    if has_gaps:
        drawn.catch[1], drawn.survey[2], drawn.survey[1, 0] = -999, -999, -9999
        catch[1], survey[1:3] = 0, np.nan
    drawn.released[2:, :2], drawn.discards[2:] = 0.3, [*drawn.ages, 7.5]
    order = slice(None, None, -1 if reversed_rows else 1)
    data = load_stock(drawn.asap(tmp_path_factory.mktemp("asap") / "cod.dat", gap, order))
    check_biology(data, drawn)
    assert_allclose(data.catch.iloc[:, 0], np.sum(catch * drawn.catch_weight, axis=1))
    assert_allclose(np.nan_to_num(data.compositions[0].proportions), catch)
    assert_allclose(data.indices[0].values, drawn.survey.clip(min=20).sum(axis=1))
    assert_allclose(data.compositions[1].proportions, survey)
    assert_allclose(data.stock.fleets[0].retention[:, 0], 1 - drawn.released)
    assert data.tables["discards"].year.tolist() == list(drawn.years[2:])
    assert_allclose(data.tables["discards_at_age"].weight, drawn.weight[2:].ravel())
    assert not data.warnings


@given(
    STOCKS,
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.booleans(),
    st.booleans(),
)
def test_csv_tables_read_back(tmp_path_factory, drawn, marks, title, counted):
    data = load_stock(drawn.tables(tmp_path_factory.mktemp("csv"), *marks, title, counted))
    check_biology(data, drawn)
    assert_allclose(data.compositions[0].proportions, drawn.catch)
    assert_allclose(data.catch.net, drawn.catch.sum(axis=1))
    assert_allclose(data.indices[0].values, drawn.survey.sum(axis=1))
    assert not data.warnings


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    drawn, new = Drawn(1), tmp_path_factory.mktemp
    drawn.released[:, 0], drawn.discards[:] = 0.3, 5
    return {
        "asap": drawn.asap(new("asap") / "cod.dat").parent,
        "sam": drawn.lowestoft(new("sam")),
        "index": drawn.lowestoft(new("index"), "index"),
        "csv": drawn.tables(new("csv")),
        "synthesis": Run().write(new("new"), ages_in="report").parent,
        "old synthesis": Run(version=VERSIONS[0]).write(new("old"), ages_in="data").parent,
        "packed synthesis": Run().write(new("packed"), packed=True).parent,
    }


JUNK = [
    b"",
    b"x",
    b"-7",
    b"0",
    b"1e99",
    b"99999999",
    b"NaN",
    b"2.5",
    b"1,5",
    b"\0",
    b"#",
    b"\n",
    b'"',
]


def spoilt(data, random):
    """Cut short, or with a line lost or repeated, or a field replaced."""
    lines, kind = data.split(b"\n"), random.integers(5)
    # Long tables would hide the few lines that hold a file's structure.
    short = [n for n, own in enumerate(lines) if len(own) < 30 or own[:1].isalpha()]
    place = random.choice(short if short and random.random() < 0.5 else len(lines))
    if kind == 0:
        return data[: random.integers(len(data))]
    if kind < 3:
        lines[place : place + 1] = [lines[place]] * (2 * kind - 2)
    else:
        fields = re.split(rb"([ ,])", lines[place])
        fields[2 * random.integers((len(fields) + 1) // 2)] = JUNK[random.integers(len(JUNK))]
        lines[place] = b"".join(fields)
    return b"\n".join(lines)


@pytest.mark.parametrize("count", [10, pytest.param(150, marks=pytest.mark.validation)])
@pytest.mark.parametrize(
    "kind", ["asap", "sam", "index", "csv", "synthesis", "old synthesis", "packed synthesis"]
)
def test_a_spoilt_file_is_read_or_exits_2_with_its_cause(originals, kind, count, tmp_path):
    refused, random = 0, np.random.default_rng(count)
    for number in range(count):
        folder = shutil.copytree(originals[kind], tmp_path / str(number))
        file = max(random.choice(sorted(folder.iterdir()), 2), key=lambda own: own.stat().st_size)
        file.write_bytes(spoilt(file.read_bytes(), random))
        run = CliRunner().invoke(app, ["check", str(folder)])
        assert run.exit_code in (0, 2), (file, run.exception)
        if run.exit_code:
            refused += 1
            assert re.search(rf"Error: {re.escape(str(folder))}.*: .*\w", run.output), run.output
    assert refused > count / 10


@pytest.mark.parametrize(
    ("layout", "rows", "expected", "words"),
    [
        (1, ["0.4 0.3 0.2 0.2"] * 9, None, "line 14: has more rows than the 8"),
        (2, ["0.4 0.3 0.2 0.2", "0.5 0.3 0.2 0.2"], None, "more rows than the 1"),
        (2, ["0.4 0.3 0.2 0.2"] * 8, [[0.4, 0.3, 0.2, 0.2]], None),
        (3, ["0.4 0.3 0.2 0.2"], None, "more values than the 1"),
        (3, ["0,2"], [[0.2]], "decimal marks"),
        (3, ["0.2 as agreed in 2019"], [[0.2]], None),
        (5, ["0.4 0.3"] * 8, None, "more values than the 1"),
        (5, ["0.1 0.2 0.3 0.4"] * 2, [[0.1], [0.2], [0.3], [0.4]] * 2, None),
    ],
)
def test_a_layout_code_that_disagrees_with_the_rows_is_named(
    layout, rows, expected, words, tmp_path
):
    Drawn(0).lowestoft(tmp_path)
    (tmp_path / "nm.dat").write_text(
        "\n".join(["M", "1 5", "2001 2008", "1 4", str(layout), *rows])
    )
    if expected is None:
        with pytest.raises(InputError, match=words):
            load_stock(tmp_path)
        return
    data = load_stock(tmp_path)
    assert_allclose(data.stock.natural_mortality[:, 0], np.broadcast_to(expected, (8, 4)))
    assert [words in text for text in data.warnings] == [True] * bool(words)


def test_lowestoft_files_that_are_loosely_kept_are_read_with_a_word(tmp_path):
    drawn = Drawn(0)
    drawn.catch_weight[3, 1] = -1
    drawn.lowestoft(tmp_path, "index")
    edit(tmp_path / "index.txt", "cod3.txt\n", "")
    edit(tmp_path / "cod7.txt", "\n1 4\n", "\n-1 -1\n")
    data, text = load_stock(tmp_path), said(tmp_path)
    assert_allclose(data.stock.natural_mortality[:, 0], drawn.mortality)
    assert data.stock.fleets[0].weight[3, 0, 1] == drawn.catch_weight[2, 1]
    for words in ("lists no file of natural", "1 weights in cod1.txt", "'Spring' has no ages"):
        assert words in text


def test_asap_s_penalties_become_settings_and_the_rest_are_named(tmp_path):
    def sd(cv, strength=1):
        return pytest.approx(np.sqrt(np.log(1 + cv**2) / strength))

    changes = {
        "phases": [1, 3, 3, -2, 1, 2, 1, -1],
        "recruitment_cv": [0.1] + [0.5] * 7,
        "f_penalties": [1, 0.3, 4, 0.2],
        "q_penalties": [1, 0.4, 1, 0.1],
        "curve_penalties": [0, 1, 2, 0.6],
        "options": [2, 3, 2, 1],
    }
    data = load_stock(Drawn(0).asap(tmp_path / "cod.dat", **changes))
    expected = {
        "recruitment_sds": {"2001": sd(0.1)},
        "deviations_sum_to_zero": True,
        "first_f": {"fleet 1": {"median": 0.2, "sd": sd(0.3)}},
        "f_change_sd": {"fleet 1": sd(0.2, 4)},
        "catchability": {"index 1": {"prior": {"median": 0.1, "sd": sd(0.4)}}},
        "catchability_walk": {"index 1": sd(0.1)},
        "unfished_recruits": {"prior": {"median": 5000, "sd": sd(0.6, 2)}},
    }
    assert {key: data.assessment[key] for key in expected} == expected
    assert "weighting of mean F" in data.warnings[-1]
    assert [text.split()[0] for text in data.unsupported] == ["fixed", "likelihood"]


def test_an_asap_fleet_kills_the_ages_that_it_does_not_report(tmp_path):
    drawn = Drawn(0)
    drawn.released[:] = 0.2
    fleet = load_stock(drawn.asap(tmp_path / "cod.dat", ages=[2, 4])).stock.fleets[0]
    caught = fleet.fates().caught
    assert_allclose(fleet.fates().killed, 0.9 * fleet.selectivity)
    assert_allclose(caught[0, 0] / fleet.selectivity[0, 0], [0, 0.8, 0.8, 0.8])


@pytest.mark.parametrize("file", ["series.csv", "ages.csv"])
def test_a_mistyped_year_is_named_with_its_line(file, tmp_path):
    edit(Drawn(0).tables(tmp_path) / "stock.toml", "series.csv:catch", "catch.csv:catch")
    shutil.copy(tmp_path / "series.csv", tmp_path / "catch.csv")
    edit(tmp_path / file, "\n2003,", "\n2030,")
    assert re.search(rf"{file} has .* for 2030 \(line 4\)", said(tmp_path))


def test_a_mistyped_first_year_of_a_block_is_named_with_its_line(tmp_path):
    Drawn(0).tables(tmp_path)
    (tmp_path / "mortality.csv").write_text("from_year,1,2,3,4\n2001,1,1,1,1\n20005,2,2,2,2\n")
    assert "mortality.csv, line 3: its from_year is after" in said(tmp_path)


@pytest.mark.parametrize(("old", "new"), [("year,1,", "year,,"), (",4\n", ",\n")])
def test_values_under_a_blank_heading_are_refused_with_their_line(old, new, tmp_path):
    edit(Drawn(0).tables(tmp_path) / "ages.csv", old, new)
    with pytest.raises(InputError, match=r"ages\.csv, line .*(no heading|the header has 4)"):
        load_stock(tmp_path)
