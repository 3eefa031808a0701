"""The category 3, production and index rules, against ICES's package and hand calculations."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from mse import (
    Information,
    PerfectInformation,
    Procedure,
    Rule,
    category_3_advice,
    length_indicators,
    run_procedures,
)
from mse.loop.draws import replicate_draws
from mse.procedures.category_3 import reference_length
from mse.procedures.information import ReportedData, Series
from operating_models import IndexSampling, InputError, LengthSampling, Monitoring, select
from tests.support.loops import STOCK, noisy_loop
from tests.support.stocks import shared


def test_every_value_for_plaice_is_that_of_the_ices_package():
    folder = shared("public/ices/cat3_plaice")
    index, catch, tuned, expected_lengths = (
        pd.read_csv(folder / f"{name}.csv", index_col="year")
        for name in ("index", "catch", "tuned_2024", "expected_lengths")
    )
    index, lengths = index["index"], length_indicators(pd.read_csv(folder / "lengths_mm.csv"))
    assert_allclose(lengths[["own_first_capture", "mean_length"]], expected_lengths)
    last, lref = catch.advice.iloc[-1], reference_length(264, 585)
    rfb = {"mean_lengths": lengths.mean_length, "reference_length": lref}
    rules = {
        "rfb": rfb | {"k": 0.1},
        "rb": {},
        "chr": rfb | {"reference_length": 330, "catch": catch.catch},
    }

    def advice(rule, last=last, **changes):
        return category_3_advice(rule, index, last, **rules[rule] | changes)

    usual = advice("rfb")
    common = {"index_loss": index.min(), "lref_from_lc264_linf585": lref}
    common["lc_pooled_2017_2021"] = lengths.first_capture.iloc[0]
    found = {"common": dict(usual) | common, "rfb m=0.95": usual, "rb": advice("rb")}
    found["chr lref=330"] = advice("chr")
    for rule in rules:
        found[f"{rule} trigger=5*index2007"] = advice(rule, index_trigger=5 * index[2007])
    found["trigger=5*index2007"] = found["rb trigger=5*index2007"]
    found |= {f"chr last_advice={own}": advice("chr", own) for own in (1100, 800)}
    for year in (2014, 2016, 2018):
        known = rfb | {"mean_lengths": lengths.mean_length.loc[:year], "k": 0.3}
        found[f"rfb data to {year} last_advice=2000 m=0.9"] = category_3_advice(
            "rfb", index.loc[:year], 2000, **known
        )
    rate = (tuned.discards / tuned.catch).loc[2012:2023].mean()
    dead = tuned.advice_landings[2024] + tuned.advice_discards[2024] / 2
    found["chr tuned 2024"] = {"last_dead_advice": dead, "discard_percent": 100 * rate} | dict(
        category_3_advice(
            "chr",
            tuned["index"],
            dead,
            harvest_rate=0.66 * ((tuned.landings + tuned.discards / 2) / tuned["index"]).mean(),
            index_years=2,
            index_trigger=3.7 * tuned["index"][2007],
            multiplier=1,
            discard_rate=rate,
            discard_survival=0.5,
        )
    )
    for row in pd.read_csv(folder / "expected.csv").itertuples():
        value = found[row.case][row.quantity.removesuffix("_target")]
        assert value == pytest.approx(row.value, rel=1e-9), row


YEARS = range(2001, 2011)
INDEX = np.array([2.0, 1, 3, 4, 4, 5, 4, 3, 3, 2.5])
CATCH = np.array([20.0, 30, 30, 20, 24, 25, 28, 21, 18, 20])
LENGTHS = np.array([30.0, 31, 36, 37, 33, 35, 32, 31, 32, 33])


def seen(index=INDEX, last=20.0):
    def series(values):
        return Series(jnp.array(values), jnp.array(10), 10, first_year=YEARS[0])

    records = ReportedData(
        {"": series(CATCH)}, series(CATCH), {}, {}, (), None, (series(LENGTHS), 26.0)
    )
    return Information(2011, last, last, {"it": series(index)}, None, records, YEARS)


@pytest.mark.parametrize("last", [10.0, 14.0, 20.0])
@pytest.mark.parametrize("trigger", [None, 4.0])
def test_in_a_loop_the_category_3_rules_advise_as_they_do_on_tables(last, trigger):
    tables = {"mean_lengths": pd.Series(LENGTHS, YEARS), "catch": pd.Series(CATCH, YEARS)}
    tables |= {"reference_length": 0.75 * 26 + 0.25 * 58, "k": 0.25, "index_trigger": trigger}
    for name, own in {"rfb": {"linf": 58, "k": 0.25}, "rb": {}, "chr": {"linf": 58}}.items():
        expected = category_3_advice(name, pd.Series(INDEX, YEARS), last, **tables).advice
        assert_allclose(
            Rule(name, index="it", index_trigger=trigger, **own)(seen(last=last))[0], expected
        )


def with_gaps(*missing):
    """As `seen`, without a survey in some years."""
    rows = np.flatnonzero(~np.isin(YEARS, missing))
    index = Series(jnp.array(INDEX[rows]), len(rows), len(rows), jnp.array(rows, float), YEARS[0])
    return dataclasses.replace(seen(), _indices={"it": index})


def test_every_index_rule_works_by_calendar_year():
    gappy, table = with_gaps(2007, 2009), pd.Series(INDEX, YEARS).drop([2007, 2009])
    r, recent = 2.5 / np.mean([5, 3]), np.mean([3, 2.5])
    for index in (table, table.reindex(YEARS), table[::-1], table.rename(str)):
        assert_allclose(category_3_advice("rb", index, 20, index_trigger=5).r, r)
    chr_advice = category_3_advice("chr", table, 20, harvest_rate=1, index_years=3)
    assert_allclose(chr_advice["index"], recent)
    span = {"first_year": 2001, "last_year": 2001}
    slope = np.polyfit([2006, 2008, 2010], np.log([5, 3, 2.5]), 1)[0]
    for name, parameters, expected in [
        ("rb", {"index_trigger": 5}, 20 * r * 0.5 * 0.5),
        ("chr", span | {"years": 3, "index_trigger": 5.5}, recent * 10 * 0.5 * 0.5),
        ("index-slope", {}, 20 * (1 + slope)),
        ("mostly-constant-catch", span | {"catch": 10}, 13.5),
        ("constant-exploitation", span, 20 * 10 / (CATCH[-3:].mean() / recent)),
    ]:
        assert_allclose(Rule(name, index="it", **parameters)(gappy)[0], expected, err_msg=name)
    later = dataclasses.replace(gappy._indices["it"], at_first=6)  # the sixth value is of 2006
    found = Rule("index-target", index="it", limit=0)(
        dataclasses.replace(gappy, _indices={"it": later})
    )
    assert_allclose(found[0], 20 * recent / np.mean([4, 4, 5]))


RFB = {"k": 0.1, "mean_lengths": pd.Series({2010: 30.0}), "reference_length": 30}


@pytest.mark.parametrize(
    ("changes", "words", "remedy"),
    [
        ({"mean_lengths": pd.Series({2002: 36, 2010: np.nan})}, "is of 2002", {"length_ratio": 1}),
        ({"mean_lengths": pd.Series({2014: 36.0})}, "is of 2014", {"length_ratio": 1}),
        ({"mean_lengths": pd.Series({2010: 300.0})}, "different units", {"length_ratio": 1}),
        ({"reference_length": 300}, "different units", {"length_ratio": 1}),
        ({"k": 0.6}, "is for a k below 0.32", {"multiplier": 0.95}),
    ],
)
def test_lengths_or_growth_that_do_not_suit_rfb_are_refused_unless_meant(changes, words, remedy):
    index = pd.Series(2.0, YEARS)
    with pytest.raises(InputError, match=f"{words}.*{next(iter(remedy))}"):
        category_3_advice("rfb", index, 1000, index_trigger=1, **RFB | changes)
    found = category_3_advice("rfb", index, 1000, index_trigger=1, **RFB | changes | remedy)
    assert_allclose(found.advice, 950)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (pd.Series(INDEX, YEARS).drop([2006, 2007, 2008]), "no value in 2006-2008"),
        (pd.Series(INDEX, YEARS).reindex(range(2001, 2015)), "no value since 2010"),
        (pd.Series(INDEX, [2001, *YEARS[:-1]]), "each given once"),
        (pd.Series(INDEX, YEARS)[-4:], "needs 5 years"),
    ],
)
def test_an_index_that_lacks_the_rules_years_is_refused(index, words):
    with pytest.raises(InputError, match=words):
        category_3_advice("rb", index, 1000)


def test_first_capture_is_pooled_over_five_calendar_years():
    table = {"year": [2001, 2010, 2010], "length": [10, 30, 40], "numbers": [900, 10, 5]}
    assert (length_indicators(pd.DataFrame(table)).first_capture == 30).all()


def test_a_loop_refuses_a_rule_that_its_survey_or_its_growth_does_not_suit():
    with pytest.raises(InputError, match=r"k below 0\.32"):
        Rule("rfb", index="eggs", linf=60, k=0.6)
    rare = Monitoring([IndexSampling("eggs", STOCK.years, 0.1, every=6)])
    loop = noisy_loop(monitoring=rare, lengths=LengthSampling(60, 0.1), index_lags=1)
    for rule, words in [
        (Rule("rb", index="eggs"), "in 2017 it needs a value of 'eggs' from 2012-2014"),
        (Rule("index-slope", index="eggs"), "in 2017 its slope needs two values"),
        (Rule("chr", index="eggs", linf=600), "both in one unit"),
    ]:
        with pytest.raises(InputError, match=words):
            run_procedures(loop, {"it": Procedure(rule)}, 1)


@pytest.mark.parametrize(
    ("ratio", "factor"),
    [(0.4, 0.5), (0.6, 0.75), (1.1, 1), (1.2, 1.15), (1.58, 1.55), (1.9, 1.85), (3, 1.85)],
)
def test_the_mostly_constant_catch_has_its_steps(ratio, factor):
    rule = Rule("mostly-constant-catch", index="it", catch=10, first_year=2001, last_year=2003)
    assert_allclose(rule(seen(np.append(INDEX[:7], [2 * ratio] * 3)))[0], 10 * factor)


@pytest.mark.parametrize(("ratio", "share"), [(0.9, 1), (0.6, 0.4), (0.3, 0.1)])
def test_constant_exploitation_moves_the_tac_to_its_target_rate(ratio, share):
    rule = Rule(
        "constant-exploitation", index="it", first_year=2001, last_year=2003, multiplier=1.1
    )
    target, recent = share * CATCH[:3].mean() / 2, CATCH[-3:].mean() / (2 * ratio)
    found = rule(seen(np.append(INDEX[:7], [2 * ratio] * 3)))[0]
    assert_allclose(found, 20 * 1.1 * target / recent)


@pytest.mark.parametrize(("status", "share"), [(0.2, 0), (0.4, 0.8), (1.3, 1)])
def test_the_percentile_rule_buffers_the_catch_on_its_ramp(status, share):
    class Estimate:
        ssb, bmsy, fmsy, catch_sd = status * 100, 100, 0.2, 0.3

        def catch_at(self, f):
            return f * self.ssb

    found = Rule("percentile")(Information(2011, 1.0, 1.0, {}, Estimate()))[0]
    assert_allclose(found, share * 20 * status * np.exp(norm.ppf(0.35, scale=0.3)))


def test_the_mean_length_in_a_loop_is_that_of_the_catch_at_age():
    lengths = LengthSampling(60, 0.3, cv=0.1, sample_size=1e12, first_capture=30)
    loop = noisy_loop(lengths=lengths)
    rule = Rule(lambda seen: seen.mean_lengths(1)[0])
    found = run_procedures(loop, {"it": Procedure(rule)}, 1)["it"].advised[0, 0]
    caught = select(replicate_draws(loop, 1, 0, "replicates"), 0).record.catch_at_age[-1, 0, 0]
    means, grid = 60 * -np.expm1(-0.3 * (np.array(STOCK.ages) + 0.5)), np.linspace(30, 90, 6001)
    density = caught @ norm.pdf(grid, means[:, None], 0.1 * means[:, None])
    assert_allclose(found, density @ grid / density.sum(), rtol=2e-3)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (Rule("rfb", index="eggs", linf=60, k=0.1), "give the loop its `lengths`"),
        (Rule("chr", index="eggs", first_year=1980), "reference years 1980-2010 must lie within"),
        (Rule("percentile"), "only a production model"),
    ],
)
def test_a_rule_that_lacks_its_data_is_refused(rule, words):
    with pytest.raises(InputError, match=words):
        run_procedures(noisy_loop(), {"it": Procedure(rule, PerfectInformation())}, 1)
