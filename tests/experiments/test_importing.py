"""Other programs' files: checked, imported and read back, and refused when damaged."""

import dataclasses
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

from experiments import import_stock
from experiments.cli import app
from operating_models import (
    Conditioned,
    InputError,
    InstantaneousModel,
    StockData,
    load_stock,
    per_recruit,
)
from operating_models.readers.building import catch_table
from operating_models.readers.synthesis.future import is_synthesis, with_forecast
from tests.support.assessments import ASAP, EVERY, SYNTHESIS, results_in
from tests.support.comparing import assert_same_stock
from tests.support.folders import edit, write_tutorial
from tests.support.stocks import intricate_fishing, intricate_model, intricate_stock, shared


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.mark.parametrize("case", EVERY)
@pytest.mark.slow
def test_a_case_passes_the_check_and_survives_import(case, tmp_path):
    source = shared(f"public/{case}")
    checked = command("check", source)
    assert checked.exit_code == 0, checked.output
    assert "misses" not in checked.output
    assert command("import", source, "--out", tmp_path).exit_code == 0
    data = load_stock(source)
    assert_same_stock(load_stock(tmp_path), with_forecast(data) if is_synthesis(data) else data)
    assert command("check", tmp_path).exit_code == 0


@pytest.mark.parametrize("case", SYNTHESIS)
def test_a_stock_synthesis_model_repeats_its_run(case):
    """The expected values are read here afresh, from another table than the reader's."""
    folder = shared(f"public/{case}")
    data, text = load_stock(folder), (folder / "Report.sso").read_text()
    history = data.history()
    ssb = {
        int(year): float(value)
        for year, value in re.findall(r"^ ?S[SP]B_(\d{4}) (\S+)", text, re.M)
    }
    assert_allclose(history.ssb, [ssb[year] for year in data.stock.years], rtol=1e-4)
    rows = [
        line.split() for line in text[re.search(r"^CATCH( .*)?$", text, re.M).end() :].splitlines()
    ]
    header = next(row for row in rows if row[:1] == ["Fleet"])
    for number, fleet in enumerate(data.stock.fleets):
        landed = {
            row[header.index("Yr")]: row[header.index("Exp")]
            for row in rows[2500::-1]
            if row[1:2] == [fleet.name] and len(row) == len(header)
        }
        if not fleet.bycatch:
            assert_allclose(
                history.catch[:, number],
                [float(landed[str(year)]) for year in data.stock.years],
                rtol=1e-4,
                atol=1e-9,
            )
    assert_allclose(history.catch, data.catch, rtol=1e-4)


@pytest.mark.parametrize("name", ASAP[:5])
def test_an_asap_file_gives_the_inputs_that_asap_echoed(name):
    data, echo = load_stock(shared(f"public/asap3/{name}")), results_in(f"asap3/{name}")
    assert_allclose(data.stock.natural_mortality[:, 0], echo["M.age"], rtol=1e-6)
    assert_allclose(data.stock.fecundity[:, 0], echo["fecundity"], rtol=1e-6)
    assert_allclose(data.catch.T, echo["catch.obs"], rtol=1e-6)
    for index, key in zip(data.indices, echo["index.obs"], strict=True):
        assert_allclose(index.values[index.observed], echo["index.obs"][key], rtol=1e-6)
        assert_allclose(index.sd[index.observed], echo["index.sigma"][key], rtol=1e-6)


def lowestoft_folder(folder):
    """Three years and ages 0-2, with every layout, discards, and DOS habits."""
    folder.mkdir(exist_ok=True)
    tables = {
        "CANUM.DAT": (2, "1\n10 20 30\n11, 21,\n31\n12 22 0"),
        "WECA.DAT": (3, "2\n1 2 3"),
        "DISN.DAT": (22, "2\n10 0 0"),
        "DISW.DAT": (23, "3\n0.5"),
        "WEST.DAT": (4, "2\n1 2 4"),
        "NATMOR.DAT": (5, "5\n0.1\n0.2\n0.3"),
        "MATPROP.DAT": (6, "2\n0 0.5 1"),
        "FPROP.DAT": (7, "3\n0.2"),
        "MPROP.DAT": (8, "3\n0.5"),
        "LATON.DAT": (1, "5\n1\n2\n3"),
    }
    for name, (code, body) in tables.items():
        (folder / name).write_text(f"Title\n1 {code}\n2001 2003\n0 2\n{body}\n\x1a", newline="\r\n")
    fleets = (
        "Trawl A\n2002 2004\n1 1 0.5 0.75\n1 2\n2 10 0\n4 10 -1\n1 5 5\nEggs\n2001 "
        "2002\n1 1 0 0\n-1 -1\n1 7\n1 8\n"
    )
    (folder / "TUN.DAT").write_text(f"Title\n102\n{fleets}")
    (folder / "INDEX.TXT").write_text(
        "\n".join(["Herring", "1", *(f"c:\\data\\{name.lower()}" for name in tables), "*****"])
    )
    return folder


def test_a_lowestoft_folder_is_read_by_its_type_codes(tmp_path):
    data = load_stock(lowestoft_folder(tmp_path))
    stock = data.stock
    assert data.catch["catch"].tolist() == [70, 73, 44]
    assert_allclose(stock.fleets[0].weight[0, 0], [0.75, 2, 3])
    assert_allclose(stock.fleets[0].retention[0, 0], [0.5, 1, 1])
    # Survival to spawning is exp(-0.2 F - 0.5 M).
    assert_allclose(
        stock.fecundity[2, 0] * np.exp(-stock.spawning_time * 0.3),
        np.array([0, 1, 4]) * np.exp(-0.15),
    )
    assert [(s.name, s.unit, s.timing, s.duration) for s in stock.surveys] == [
        ("Trawl A age 1", "numbers", 0.5, 0.25),
        ("Trawl A age 2", "numbers", 0.5, 0.25),  # seen only in the year after the catches
        ("Eggs", "ssb", 0, 0),
    ]
    assert_array_equal(data.indices[0].values, [5, 2.5])
    for named in ("laton.dat", "outside the years", "zeros", "TUN.DAT"):
        assert named in " ".join(data.warnings)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("CANUM.DAT", "10 20 30", "10 -20 30", "CANUM.DAT, line 6: .*negative"),
        ("CANUM.DAT", "10 20 30", "10 20", "CANUM.DAT, line 6: has 2 values"),
        ("CANUM.DAT", "12 22 0\n", "", "CANUM.DAT, line 8: ends after 2 of its 3 rows"),
        ("WEST.DAT", "1 2 4", "1 NA 4", "WEST.DAT, line 6: has no value for age 1 in 2001"),
        ("CANUM.DAT", "10 20 30", "1,000 2,000 30", "CANUM.DAT, line 6: has 1,000, whose comma"),
        ("WEST.DAT", "2001 2003", "2002 2003", "WEST.DAT, line 3: has the years 2002-2003"),
        (
            "NATMOR.DAT",
            "0.1\n",
            "0.1 0.4 0.4\n",
            "NATMOR.DAT, line 5: layout 5 has one value a year",
        ),
        ("TUN.DAT", "102", "103", "TUN.DAT, line 2: promises 3 fleets"),
        ("INDEX.TXT", "west", "lost", "INDEX.TXT, line 7: names lost.dat"),
    ],
)
def test_a_damaged_lowestoft_file_is_refused_with_its_line(tmp_path, file, old, new, message):
    edit(lowestoft_folder(tmp_path) / file, old, new)
    with pytest.raises(InputError, match=message):
        load_stock(tmp_path)


@pytest.mark.parametrize(
    ("source", "change", "message"),
    [
        (
            "asap3/wham_ex1_SNEMAYT/ex1_SNEMAYT.dat",
            lambda text: text[:9000],
            r"line \d+: ends before the end of",
        ),
        (
            "asap3/wham_ex1_SNEMAYT/ex1_SNEMAYT.dat",
            lambda text: text.replace(" 14549", " -14549"),
            r"line \d+: the catch has -14549",
        ),
        (
            "asap3/wham_ex1_SNEMAYT/ex1_SNEMAYT.dat",
            lambda text: text.replace("2017 -1 1 150 0", "2017 -1 1 150 0 0"),
            r"line \d+: the test value",
        ),
        (
            "asap3/wham_ex1_SNEMAYT/ex1_SNEMAYT.dat",
            lambda text: text.replace("\n44\n", "\n44000000\n", 1),
            "the limit is 1,000",
        ),
        ("ss3/r4ss_simple_small/Report.sso", lambda text: text[:200_000], "cut short|ends inside"),
        (
            "ss3/r4ss_simple_small/Report.sso",
            lambda text: text.replace("N_seasons: 1", "N_seasons: 4"),
            "has 4 seasons, but the lengths",
        ),
    ],
)
def test_a_damaged_or_unsupported_file_exits_with_its_cause(tmp_path, source, change, message):
    original = shared(f"public/{source}")
    (tmp_path / original.name).write_text(change(original.read_text()))
    run = command("check", tmp_path / original.name)
    assert run.exit_code == 2
    assert re.search(f"{original.name}.*({message})", run.output)


def test_a_stock_synthesis_feature_that_is_not_represented_shows_as_a_warning(tmp_path):
    report = shutil.copy(shared("public/ss3/r4ss_simple_small/Report.sso"), tmp_path)
    edit(
        tmp_path / "Report.sso",
        "spawntiming as frac. of year: 0",
        "spawntiming as frac. of year: 0.5",
    )
    assert any("misses SSB by" in text for text in load_stock(report).warnings)


@pytest.mark.optimised
def test_every_small_case_is_read_or_refused_as_its_readme_says():
    folder = shared("../cases/files")
    refused = {"csv_blank_age_heading": "line 1", "xlsx_one_huge_row": "a row of more than"}
    warned = {
        "ss3_r0_varies": "R0 varies",
        "ss3_spawning_index_324": "Survey is of spawning output",
        "ss3_survey_month_varies": "month of Survey",
        "low_catch_minus_one": "catches at age are missing",
        "low_index_names_absent_file": "f.txt, n.txt",
        "low_index_repeated_code": "shares its type code",
        "low_no_index_file": "no index file",
        "low_m_not_in_index": "lists no file of natural mortality",
        "low_extra_row": "more rows",
        "low_biomass_index": "'Commercial CPUE' has no ages",
        "low_decimal_commas": "decimal marks",
        "csv_mistyped_year": "20003 (line 4)",
    }
    for case in re.findall(r"`jaxmse check (\S+)`", (folder / "README.md").read_text()):
        name, run = case.partition("/")[0], command("check", folder / case)
        assert run.exit_code == 2 * (name in refused), run.output
        assert (refused | warned).get(name, "") in run.output
        assert "misses" not in run.output
        if name.startswith(("ss3", "low")):
            data, control = load_stock(folder / case), load_stock(folder / f"{name[:3]}_ok")
            assert_allclose(data.stock.natural_mortality[:, :1], control.stock.natural_mortality)
            if name.startswith("ss3"):
                assert_allclose(data.history().ssb, control.history().ssb, 1e-5)
                assert_allclose(data.conditioned.model.unfished_recruits, 1000, 1e-5)
            else:
                assert_allclose(data.indices[1].values, control.indices[1].values)


def test_any_stock_with_any_names_survives_import_and_nothing_is_replaced(tmp_path):
    stock = intricate_stock()
    names = ["=1+1", "<b>x</b>", "year"]
    fleets = [
        dataclasses.replace(fleet, name=name)
        for fleet, name in zip(stock.fleets, names, strict=True)
    ]
    stock = dataclasses.replace(stock, fleets=fleets, groups=["=east", '\'west, "far"'])
    known = Conditioned(intricate_model(), intricate_fishing(), np.linspace(0.5, 2, 12), 0.4)
    data = StockData(
        stock, catch_table(stock, intricate_fishing().T), (), "", (), conditioned=known
    )
    import_stock(data, tmp_path / "out")
    assert_same_stock(load_stock(tmp_path / "out"), data)
    for file in tmp_path.glob("out/*.csv"):
        cells = pd.read_csv(file, header=None, dtype=str).to_numpy().ravel()
        assert not any(str(cell).startswith(("=", "+", "@")) for cell in cells)

    import_stock(data, tmp_path / "out")
    with pytest.raises(InputError, match="already exists, and is different"):
        import_stock(write_tutorial(tmp_path / "cod"), tmp_path / "out")
    assert_same_stock(load_stock(tmp_path / "out"), data)


def test_a_stock_does_not_borrow_the_surveys_of_another_in_its_folder(tmp_path):
    for name in ("GOMcod", "Plaice"):
        for file in shared(f"public/lowestoft/mgwg_{name}").glob("*.dat"):
            shutil.copy(file, tmp_path)
    (tmp_path / "GOMCOD_survey.dat").unlink()
    data = load_stock(tmp_path / "GOMCOD_cn.dat")
    assert not data.indices
    assert "No file of tuning fleets" in data.warnings[-1]


def test_a_fixed_asap_steepness_holds_at_the_biology_of_the_last_year(tmp_path):
    text = shared("public/asap3/wham_ex1_SNEMAYT/ex1_SNEMAYT.dat").read_text()
    (tmp_path / "a.dat").write_text(
        text.replace("Steepness initial guess\n1", "Steepness initial guess\n0.6")
    )
    data = load_stock(tmp_path / "a.dat")
    model = InstantaneousModel(1, data.assessment["compensation_ratio"]["fixed"])
    slope = model.dynamics(data.stock.schedule().at(0)).curve.alpha
    assert_allclose(slope * per_recruit(data.stock, model, [0]).ssb, 4 * 0.6 / 0.4)


def test_a_model_with_its_own_selectivity_is_saved_with_it(tmp_path):
    stock = intricate_stock()
    model = InstantaneousModel(50, 9, selectivity={"net": stock.fleets[1].selectivity})
    known = Conditioned(model, intricate_fishing(), np.ones(12), 0.4)
    data = StockData(
        stock, catch_table(stock, intricate_fishing().T), (), "", (), conditioned=known
    )
    import_stock(data, tmp_path)
    assert_allclose(load_stock(tmp_path).history().ssb, data.history().ssb)
