"""Stock Synthesis reports of every layout and structure, beside a plain simulation of the run."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from experiments import import_stock, load_conditioned
from operating_models import InputError, load_stock
from operating_models.observation.index import expected_index
from tests.support.comparing import assert_same_stock
from tests.support.folders import edit
from tests.support.synthesis import R0, STEEPNESS, VERSIONS, YEARS, Run

SEASONS = {"durations": (0.25, 0.25, 0.5)}
STRUCTURES = {
    "late spawning": ({"spawning": (0, 0.25), "varying_m": True}, None),
    "pope": ({"pope": True, "varying_m": True}, "Pope's"),
    "seasons": ({**SEASONS, "spawning": (1, 0.5), "settlements": ((2, 0),)}, "3 seasons"),
    "movement": ({"areas": 2, "moving": 0.2}, "2 areas are merged"),
    "sex change": ({"sexes": 2, "turning": 0.15}, "sexes are merged"),
    "areas": ({"areas": 2}, None),
    "platoons": ({"platoons": 2}, None),
    "two settlements": ({**SEASONS, "settlements": ((0, 0), (2, 0)), "pope": True}, "3 seasons"),
    "settlement at two ages": ({"settlements": ((0, 0), (0, 1))}, None),
    "settlement at age 1": ({"settlements": ((0, 1),), "spawning": (0, 0.75)}, None),
}


def check(run, data, converted=None):
    history, stock, said = data.history(), data.stock, " ".join(data.warnings)
    assert_allclose(history.ssb, run.truth["ssb"], 1e-4)
    assert_allclose(np.sum(history.numbers * stock.weight, axis=(1, 2)), run.truth["biomass"], 1e-4)
    assert_allclose(history.catch[:, 0], run.truth["catch 0"], 2e-4)
    assert_allclose(history.discards[:, 0], run.truth["discards"], 1e-3)
    assert_allclose(history.dead_discards[:, 0], run.dying * run.truth["discards"], 1e-3)
    assert_allclose(data.catch.Line, run.truth["catch 1"], 1e-5)
    assert_allclose(expected_index(stock, history, "Survey", YEARS), run.truth["index"], 2e-3)
    assert_allclose(data.indices[0].values, run.truth["index"] / 50, 1e-5)
    # Numbers caught cannot be the run's where fishing is timed otherwise, and that is said.
    gap = np.abs(history.catch[1:, 1] / run.truth["catch 1"][1:] - 1).max()
    assert (converted or "") in said
    assert ("is converted" in said) == bool(converted)
    if converted:
        stated = float(re.search(r"catch within ([\d.]+)%", said)[1]) / 100
        assert gap <= stated + 1e-5 < min(gap + 3e-4, 0.1)
    else:
        assert gap < 1e-4
        assert "misses" not in said


@given(
    st.builds(
        Run,
        seed=st.integers(0, 10**6),
        version=st.sampled_from(VERSIONS),
        survey_unit=st.sampled_from([0, 1]),
        varying_m=st.booleans(),
        spawning=st.sampled_from([(0, 0.0), (0, 0.25)]),
    ),
    st.booleans(),
    st.sampled_from(["data", "report"]),
)
@settings(max_examples=10)
def test_a_random_run_reads_back_in_any_version(tmp_path_factory, run, packed, ages_in):
    data = load_stock(run.write(tmp_path_factory.mktemp("run"), packed, ages_in).parent)
    check(run, data)
    assert_allclose(data.stock.natural_mortality[:, 0], run.m, atol=1e-4)
    assert_allclose(data.conditioned.fishing_mortality, run.f[:, 0], 1e-5)
    assert_allclose(data.history().recruits, run.truth["recruits"], 1e-5)
    model, (ages,) = data.conditioned.model, data.compositions
    assert_allclose(model.unfished_recruits, R0, 1e-5)
    assert_allclose(model.compensation_ratio, 4 * STEEPNESS / (1 - STEEPNESS))
    assert_allclose(ages.proportions, run.proportions / 100, atol=2e-5)
    assert_allclose(ages.sample_size, 40 + np.arange(len(YEARS)))


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize(
    "version",
    [VERSIONS[-1], *(pytest.param(own, marks=pytest.mark.optimised) for own in VERSIONS[:-1])],
)
def test_any_structure_has_the_run_s_fish_and_its_unfished_stock(name, version, tmp_path):
    options, converted = STRUCTURES[name]
    run = Run(version=version, **options)
    data = load_stock(run.write(tmp_path))
    check(run, data, converted)
    if not run.varying_m and name != "sex change":  # whose sex ratio is not the unfished one
        assert_allclose(data.history().unfished_ssb, run.virgin_ssb, 1e-3)
    imported = import_stock(data, tmp_path / "own")
    assert_same_stock(load_stock(tmp_path / "own"), imported)


@pytest.mark.parametrize("version", [VERSIONS[1], VERSIONS[-1]])
def test_retention_by_length_follows_growth_that_changes(version, tmp_path):
    run = Run(version=version, growing=0.03)
    check(run, load_stock(run.write(tmp_path)))


def test_a_survey_whose_month_varies_is_matched_in_every_year_and_named(tmp_path):
    run = Run(varying_month=True)
    check(run, data := load_stock(run.write(tmp_path)))
    assert "month of Survey varies" in " ".join(data.warnings)


def index_with(change, folder):
    """Read a run whose rows of INDEX_2 have been changed. They end with Obs, Exp, SE and Use."""
    run = Run()
    lines = (path := run.write(folder)).read_text().splitlines()
    first = next(n for n, line in enumerate(lines) if "Vuln_bio" in line)
    header, *rows = (line.split() for line in lines[first : first + 1 + len(YEARS)])
    table = change(pd.DataFrame(rows, columns=header).apply(pd.to_numeric))
    lines[first : first + 1 + len(YEARS)] = table.to_csv(sep=" ", index=False).splitlines()
    path.write_text("\n".join(lines))
    return load_stock(path).indices[0], run.truth["index"] / 50


def test_an_index_whose_catchability_changes_keeps_the_run_s_residuals(tmp_path):
    errors, change = np.exp(np.linspace(-0.2, 0.2, 8)), np.repeat([0.5, 1.0], 4)
    index, expected = index_with(
        lambda rows: rows.assign(Obs=rows.Obs * change * errors, Exp=rows.Exp * change), tmp_path
    )
    assert_allclose(index.values, expected * errors, 1e-4)


def test_two_values_in_a_year_have_the_likelihood_of_both(tmp_path):
    def repeated(rows):
        return pd.concat([rows, rows[2:3].assign(Obs=rows.Obs * 2, SE=0.1)])

    index, expected = index_with(repeated, tmp_path)
    assert_allclose(index.values / expected, [1, 1, 2**0.8, 1, 1, 1, 1, 1], 1e-4)
    assert_allclose(index.sd[1:3], [0.2, 125**-0.5])


def test_the_mean_of_a_super_period_is_not_taken_for_one_year_s_value(tmp_path):
    marks = ["_", "end_SuprPer", *"______"]
    index, _ = index_with(lambda rows: rows.assign(SuprPer=marks), tmp_path)
    assert index.observed.tolist() == [mark == "_" for mark in marks]


def test_an_index_of_spawning_output_is_known_by_its_abundance(tmp_path):
    run = Run(version=VERSIONS[0], survey_unit=0, spawning=(0, 0.25))
    run.truth["index"] = run.truth["ssb"]
    check(run, data := load_stock(run.write(tmp_path)))
    assert data.stock.surveys[0].unit == "ssb"


@pytest.mark.parametrize(
    ("series", "factor", "words"),
    [("index", 1.05, "misses the Vuln_bio of Survey by"), ("index", 40, "Survey is left out")],
)
def test_an_index_that_cannot_be_matched_is_named(series, factor, words, tmp_path):
    run = Run()
    run.truth[series] *= factor
    assert words in " ".join(load_stock(run.write(tmp_path)).warnings)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("Convergence", "Surv_lambda: _ 1 1 0\nConvergence", "Survey is left out.*no weight"),
        ("MEAN_BODY_WT(Begin)", "OTHER", "misses total biomass"),
    ],
)
def test_what_differs_from_the_run_is_named(old, new, words, tmp_path):
    edit(path := Run().write(tmp_path), old, new)
    assert re.search(words, " ".join(load_stock(path).warnings))


def test_the_curve_stays_the_run_s_when_the_first_year_is_not_like_the_virgin_stock(tmp_path):
    run = Run()
    run.virgin_ssb *= 1.2
    data = load_stock(run.write(tmp_path))
    curve = data.conditioned.model.dynamics(data.stock.schedule().at(0)).curve
    assert_allclose(curve(np.array([0.2, 1]) * run.virgin_ssb), [STEEPNESS * R0, R0], 1e-4)


def test_a_year_of_three_months_is_one_step(tmp_path):
    run = Run(durations=(0.25,), version=VERSIONS[2])
    data = load_stock(run.write(tmp_path))
    assert_allclose(data.history().ssb, run.truth["ssb"], 1e-4)
    assert_allclose(data.stock.natural_mortality[:, 0], run.m / 4, 1e-5)
    assert "lasts 3 months" in " ".join(data.warnings)


def test_a_report_alone_gives_a_loop_the_years_and_sizes_of_its_age_samples(tmp_path):
    data = load_stock(Run().write(tmp_path / "run"))
    assert not data.compositions
    import_stock(data, tmp_path / "own")
    for path in ("run", "own"):
        (ages,) = load_conditioned(tmp_path / path).monitoring.compositions
        assert (ages.source, ages.years, ages.every) == ("Survey", YEARS, 1)
        assert_allclose(ages.sample_size, 40 + np.arange(len(YEARS)))


def test_a_bin_of_several_ages_is_left_out_with_its_share_of_the_sample(tmp_path):
    run = Run()
    run.write(tmp_path, ages_in="data")
    lines = ["4", "1 2 3 4", "1", "-1 " * 6, "0.001 " * 6, "1"]
    lines += [f"{year} 7 3 0 0 1 -1 -1 99 40 30 20 10" for year in YEARS]
    (tmp_path / "own.dat").write_text("\n".join(lines))
    (ages,) = load_stock(tmp_path).compositions
    assert ages.ages == range(2, 4)
    assert_allclose(ages.proportions, [[0.6, 0.4]] * len(YEARS))
    assert_allclose(ages.sample_size, (40 + np.arange(len(YEARS))) / 2)


def test_a_table_that_the_run_switched_off_is_not_called_damage(tmp_path):
    path = Run().write(tmp_path)
    edit(path, "NUMBERS_AT_AGE report", "N NUMBERS_AT_AGE report")
    with pytest.raises(InputError, match=r"no table NUMBERS_AT_AGE.*switches it off"):
        load_stock(path)


def test_a_bug_of_ours_is_not_blamed_on_the_report(tmp_path, monkeypatch):
    monkeypatch.setattr("operating_models.readers.synthesis.model.curve_of", lambda *_: {}["bug"])
    with pytest.raises(KeyError, match="bug"):
        load_stock(Run().write(tmp_path))


def test_a_report_that_is_cut_anywhere_is_refused_by_name_or_read_rightly(tmp_path):
    run = Run()
    text, refusals = (path := run.write(tmp_path)).read_text(), []
    for length in range(300, len(text), len(text) // 25):
        path.write_text(text[:length])
        try:
            assert_allclose(load_stock(path).history().ssb, run.truth["ssb"], 1e-4)
        except InputError as error:
            refusals.append(str(error))
    assert len(refusals) > 15
    assert [text for text in refusals if not re.search(r"Report\.sso.*cut short", text)] == []


def test_a_year_beyond_any_calendar_is_refused_by_name(tmp_path):
    text = (path := Run().write(tmp_path)).read_text()
    path.write_text(re.sub(r"(?m)^1 2003 TIME", "1 1e300 TIME", text))
    with pytest.raises(InputError, match=r"Report\.sso: has .* years, but the limit"):
        load_stock(path)
