"""Labelled tables are placed by their labels, wherever a stock takes one."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from operating_models import AgeComposition, Fleet, Index, InputError, Stock, Survey, load_stock

YEARS, AGES, GROUPS = range(2001, 2005), range(1, 4), ("east", "west")
VALUES = np.linspace(0.1, 0.9, 24).reshape(4, 2, 3)
FRAME = pd.DataFrame(VALUES[:, 0], YEARS, AGES)
WHOLE = pd.DataFrame(VALUES.reshape(8, 3), pd.MultiIndex.from_product([YEARS, GROUPS]), AGES)


def stock_with(value, shares=None):
    biology = ("natural_mortality", "weight", "maturity", "fecundity", "fishing_before_spawning")
    return Stock(
        years=YEARS,
        ages=AGES,
        groups=GROUPS,
        recruitment_share=shares,
        fleets=[Fleet("net", value, retention=value, discard_mortality=value, weight=value)],
        surveys=[Survey("spring", value, weight=value)],
        **dict.fromkeys(biology, value),
    )


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (FRAME.iloc[::-1, ::-1], VALUES[:, :1]),
        (FRAME.T, VALUES[:, :1]),
        (FRAME.stack().iloc[::-1], VALUES[:, :1]),
        (FRAME.set_axis(["age 1", "X2", "3+"], axis=1).iloc[:, ::-1], VALUES[:, :1]),
        (FRAME.reindex(range(1999, 2007), fill_value=1), VALUES[:, :1]),
        (pd.DataFrame(VALUES[:, 0]), VALUES[:, :1]),
        (WHOLE.iloc[::-1], VALUES),
        (WHOLE.loc[2001].iloc[::-1], VALUES[:1]),
        (FRAME.loc[2001].iloc[::-1], VALUES[:1, :1]),
        (FRAME.loc[2001].to_frame("kg").iloc[::-1], VALUES[:1, :1]),
        (FRAME[1].iloc[::-1], VALUES[:, :1, :1]),
        (pd.Series(VALUES[0, 0]), VALUES[:1, :1]),
    ],
)
def test_every_schedule_follows_its_labels(table, expected):
    stock, plain = stock_with(table), stock_with(1.0)
    (fleet,), (survey,) = stock.fleets, stock.surveys
    for found in (
        *(stock.natural_mortality, stock.weight, stock.maturity, stock.fecundity),
        *(stock.fishing_before_spawning, fleet.selectivity, fleet.retention, fleet.weight),
        *(fleet.discard_mortality, survey.selectivity, survey.weight),
        plain.scaled(fecundity=table).fecundity,
        plain.with_selectivity({"net": table}).fleets[0].selectivity,
    ):
        assert_array_equal(found, np.broadcast_to(expected, VALUES.shape))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (FRAME.set_axis(range(1991, 1995)), "is labelled 1991, 1992, 1993 ... 1994"),
        (FRAME.set_axis(range(2002, 2006)), "no value for year 2001"),
        (FRAME.set_axis([2, 3, 4], axis=1), "is labelled 2, 3, 4"),
        (FRAME.set_axis(["1", "2+", "3"], axis=1), r"is labelled 1, 2\+, 3"),
        (FRAME.loc[[*YEARS, 2004]], "two values for year 2004"),
        (pd.Series([1, 2, 3], pd.RangeIndex(3, name="age")), "is labelled 0, 1, 2"),
    ],
)
def test_other_labels_are_refused(table, words):
    with pytest.raises(InputError, match=f"natural_mortality: .*{words}"):
        stock_with(table)


def test_shares_of_recruits_and_catches_follow_their_labels():
    shares = pd.Series({"west": 0.7, "east": 0.3})
    assert stock_with(1.0, shares).recruitment_share.tolist() == [0.3, 0.7]
    yearly = pd.DataFrame(
        {"west": [0.5, 0.5, 0.5, 0.75], "east": [0.5, 0.5, 0.5, 0.25]}, YEARS[::-1]
    )
    assert stock_with(1.0, yearly).recruitment_share[0].tolist() == [0.25, 0.75]
    data = load_stock("red-snapper")
    turned = dataclasses.replace(data, catch=data.catch.iloc[::-1, ::-1])
    assert_array_equal(turned.observations.catch, data.catch.to_numpy())


def test_a_year_that_a_series_of_flags_lacks_is_not_observed():
    flags = pd.Series([1, 1], [2001, 2003])
    assert Index("spring", 2001, [1.0, 2, 3], flags).observed.tolist() == [True, False, True]


def test_an_index_and_its_ages_are_placed_by_their_years():
    years = [2004, 2001, 2002]
    values, sd = pd.Series([4.0, 1, 2], years), pd.Series([0.1, 0.2, 0.4], sorted(years))
    index = Index("spring", 2001, values, sd=sd)
    assert_array_equal(index.values, [1, 2, np.nan, 4])
    assert_array_equal(index.sd[index.observed], [0.1, 0.2, 0.4])
    ages = AgeComposition("net", 2001, 1, FRAME.loc[years, [3, 1, 2]], sample_size=100 * sd)
    assert_array_equal(ages.proportions[ages.observed], VALUES[[0, 1, 3], 0])
    assert_array_equal(ages.sample_size[ages.observed], [10, 20, 40])
    with pytest.raises(InputError, match="must be years from 2002 on"):
        Index("spring", 2002, values)
