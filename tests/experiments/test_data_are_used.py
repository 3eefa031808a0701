"""A fit uses all of a stock's data and settings where they belong, or refuses them by name."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from estimators.at_age import check_all_ages_sampled
from estimators.production.mean_weights import mean_weight
from estimators.stacked_series import StackedAges
from experiments import advise_stock, fit_stock, import_stock
from experiments.commands.fit.settings import configured_model, plan_fit
from operating_models import AgeComposition, InputError, InstantaneousModel, load_stock, simulate
from operating_models.engine.copying import with_fields
from operating_models.observation.ages import expected_at_age
from tests.support.comparing import assert_same_stock
from tests.support.folders import change_table, edit, write_tutorial
from tests.support.plain_sam import SmallStock

FEW_DRAWS = {"draws": 20}


@pytest.fixture
def cod(tmp_path):
    return write_tutorial(tmp_path / "cod")


def add_settings(folder, text):
    edit(folder / "stock.toml", "[assessment]", f"[assessment]\n{text}")


def pooled(table):
    return table.iloc[:, :5].assign(**{"6+": table.iloc[:, 5:].sum(axis=1)})


def last_ssb(folder, model=None):
    results = fit_stock(folder, model=model, overrides=FEW_DRAWS)
    assert results.fits.status[0] == "converged"
    return results.timeseries.ssb.iloc[-1]


@pytest.mark.parametrize("is_long", [False, True])
def test_a_plus_heading_holds_every_older_age(cod, tmp_path, is_long):
    change_table(cod / "trawl_ages.csv", pooled)
    if is_long:
        change_table(
            cod / "trawl_ages.csv",
            lambda wide: wide.melt(var_name="age", value_name="fish", ignore_index=False),
        )
        edit(cod / "stock.toml", "trawl_ages.csv", "trawl_ages.csv:fish")
    data = load_stock(cod)
    stock, ages = data.stock, data.compositions[0]
    history = simulate(stock, InstantaneousModel(100, 8), fishing_mortality=np.full((30, 1), 0.2))
    caught = np.asarray(history.catch_at_age)[:, 0, 0]
    wanted = np.column_stack([caught[:, :5], caught[:, 5:].sum(axis=1)])
    assert_allclose(expected_at_age(stock, history, "trawl", ages.years, ages.ages), wanted)
    assert_allclose(StackedAges(stock, [ages]).expected(stock, history)[0, :, :6], wanted)
    import_stock(data, tmp_path / "saved")
    assert_same_stock(load_stock(tmp_path / "saved"), data)
    with pytest.raises(InputError, match=r"'trawl' that are pooled at 6\+"):
        plan_fit(data, "vpa", {})


def test_a_plus_heading_before_older_ages_is_refused(cod):
    change_table(cod / "survey_ages.csv", lambda table: table.rename(columns={"6": "6+"}))
    with pytest.raises(InputError, match=r"survey_ages.csv: '6\+' is a plus group.*age 7"):
        load_stock(cod)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "files"),
    [("conventional", ["trawl", "survey"]), ("state-space", ["survey"]), ("vpa", ["survey"])],
)
def test_pooling_the_oldest_ages_hardly_moves_the_stock(cod, model, files):
    whole = last_ssb(cod, model)
    for name in files:
        change_table(cod / f"{name}_ages.csv", pooled)
    assert last_ssb(cod, model) == pytest.approx(whole, rel=0.1)


@pytest.mark.parametrize("model", ["vpa", "state-space"])
def test_a_catch_is_not_divided_among_only_some_of_its_ages(cod, model):
    change_table(cod / "trawl_ages.csv", lambda table: table.iloc[:, :5])
    with pytest.raises(InputError, match="lack 6, 7 and 8"):
        plan_fit(load_stock(cod), model, {})


@pytest.mark.parametrize(("youngest", "is_refused"), [(0.001, False), (0.05, True)])
def test_a_table_may_lack_an_age_that_is_hardly_caught(cod, youngest, is_refused):
    change_table(cod / "trawl_ages.csv", lambda table: table.iloc[:, 1:])
    data = load_stock(cod)
    stock = data.stock.with_selectivity({"trawl": [youngest, 0.5, *[1] * 6]})
    with pytest.raises(InputError, match="lack 1") if is_refused else contextlib.nullcontext():
        check_all_ages_sampled(stock, data, ["trawl"], "a VPA")


def test_a_vpa_names_the_last_years_whose_catches_have_no_ages(cod):
    change_table(cod / "trawl_ages.csv", lambda table: table.loc[:2022])
    with pytest.raises(InputError, match="no ages in 2023 and 2024"):
        plan_fit(load_stock(cod), "vpa", {})


@pytest.mark.slow
def test_a_state_space_model_fits_the_totals_of_catches_without_ages(cod):
    change_table(cod / "trawl_ages.csv", lambda table: table.loc[:2022])
    change_table(
        cod / "catch.csv", lambda table: table.assign(tonnes=[*table.tonnes[:-2], 12_000, 12_000])
    )
    catch = fit_stock(cod, model="state-space", overrides=FEW_DRAWS).catch
    assert_allclose(catch.fitted[-2:], 12_000, rtol=0.1)


@pytest.mark.slow
def test_a_closed_year_has_no_f_in_a_state_space_model(cod):
    change_table(cod / "trawl_ages.csv", lambda table: table.drop([2019, 2020]))
    change_table(
        cod / "catch.csv", lambda table: table.mul(~table.index.isin([2019, 2020]), axis=0)
    )
    at_age = fit_stock(cod, model="state-space", overrides=FEW_DRAWS).at_age
    f = at_age.groupby("year").f.max()
    assert f[[2019, 2020]].max() < 1e-9 < 0.05 < f[[2018, 2021]].min()


@pytest.mark.slow
def test_one_empty_sample_of_an_old_age_does_not_upset_a_vpa(cod):
    whole = last_ssb(cod, "vpa")
    change_table(
        cod / "trawl_ages.csv",
        lambda table: table.assign(**{"7": table["7"] * (table.index != 2022)}),
    )
    assert last_ssb(cod, "vpa") == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize("model", ["conventional", "state-space", "vpa"])
def test_a_steepness_is_the_compensation_ratio_of_any_model(cod, model):
    add_settings(cod, "steepness = 0.9")
    ratio = plan_fit(load_stock(cod), model, {}).settings.compensation_ratio
    assert (ratio.fixed, ratio.prior) == (pytest.approx(36), None)


def test_a_fixed_compensation_ratio_is_the_steepness_of_an_sra(cod):
    add_settings(cod, "compensation_ratio.fixed = 36")
    assert plan_fit(load_stock(cod), "sra", {}).settings.steepness == pytest.approx(0.9)


@pytest.mark.parametrize("model", ["vpa", "state-space", "sra", "production"])
def test_an_absolute_index_is_not_taken_for_a_relative_one(cod, model):
    add_settings(cod, "catchability.autumn.fixed = 1")
    with pytest.raises(InputError, match=r"catchability.*takes every index as relative"):
        plan_fit(load_stock(cod), model, {})


def test_one_value_of_a_relative_index_is_refused_alone_and_named_beside_others(cod):
    (cod / "once.csv").write_text("year,fish\n2020,5\n")
    edit(
        cod / "stock.toml", "[assessment]", '[surveys.once]\nindex = "once.csv:fish"\n[assessment]'
    )
    warnings = plan_fit(load_stock(cod), "conventional", {}).data.warnings
    assert "index 'once' has one value" in warnings[-1]
    change_table(cod / "survey.csv", lambda table: table.iloc[:1])
    with pytest.raises(InputError, match="a relative index needs two"):
        plan_fit(load_stock(cod), "conventional", {})


def test_a_folder_gets_the_model_that_it_configures(cod, tmp_path):
    sam = SmallStock().write(tmp_path / "sam")
    assert configured_model(load_stock(sam)) == "state-space"
    (sam / "model.cfg").unlink()
    assert configured_model(load_stock(sam)) == configured_model(load_stock(cod)) == "conventional"
    add_settings(cod, 'model = "vpa"')
    assert configured_model(load_stock(cod)) == "vpa"


@pytest.mark.slow
def test_an_sra_gives_no_status_or_advice_from_a_guessed_selectivity(cod, tmp_path):
    results = fit_stock(cod, tmp_path / "fit", model="sra", overrides=FEW_DRAWS)
    assert results.summary.set_index("quantity").estimate.filter(like="_over_").isna().all()
    with pytest.raises(InputError, match="only a starting guess"):
        advise_stock(tmp_path / "fit")
    fit_stock(cod, tmp_path / "first", overrides={"draws": 10})
    assert not plan_fit(load_stock(tmp_path / "first/stock"), "sra", {}).doubts


def test_a_production_model_weighs_each_year_s_fish_by_that_year_s_ages(cod):
    edit(cod / "stock.toml", 'catch_unit = "weight"', 'catch_unit = "numbers"')
    weights = pd.read_csv(cod / "biology.csv").weight_kg.to_numpy()
    prepared = plan_fit(load_stock(cod), "production", {}).data
    for found, file, ages in (
        (prepared.catch.trawl, "catch.csv", "trawl_ages.csv"),
        (prepared.indices[0].table().autumn.dropna(), "survey.csv", "survey_ages.csv"),
    ):
        numbers, aged = (pd.read_csv(cod / own, index_col=0) for own in (file, ages))
        expected = (numbers.iloc[:, 0] * (aged @ weights) / aged.sum(axis=1)).dropna()
        assert_allclose(found[expected.index], expected)


def test_an_empty_plus_group_adds_nothing_to_a_mean_weight(cod):
    stock = load_stock(cod).stock
    stock = with_fields(stock, fleets=(with_fields(stock.fleets[0], plus_age=4),))
    ages = AgeComposition("trawl", stock.years[0], 1, [[0.25, 0.75, 0, 0]])
    expected = stock.weight[:, 0, :2] @ [0.25, 0.75]
    assert_allclose(mean_weight(stock, ages, stock.weight), expected)
