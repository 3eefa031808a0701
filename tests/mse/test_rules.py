"""Each rule against its formula, on a stand-in for an estimate."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import lognorm

from estimators import CatchAtAge
from mse import Information, Procedure, Rule
from mse.procedures.information import Series
from operating_models import InputError
from tests.support.stocks import simple_stock

INDEX = np.array([9.0, 2, 2, 2, 3, 4.5, 6.75, 1000])


def seen(depletion=0.25, last=10.0):
    """A stock of 400 at 100% of unfished, whose catch is F times its size."""
    estimate = SimpleNamespace(
        depletion=depletion,
        fmsy=0.2,
        catch_at=lambda f: f * 400 * depletion,
        f_at_spr=lambda spr: 0.5 - spr,
    )
    return Information(2030, np.array(last), 8.0, {"net": Series(INDEX, 7, 4)}, estimate)


@pytest.mark.parametrize(
    ("rule", "depletion", "catch"),
    [
        (Rule("constant-catch", catch=7), 0.25, 7),
        (Rule("last-catch", share=0.8), 0.25, 8),
        (Rule("constant-f"), 0.25, 20),
        (Rule("constant-f", f=0.1, share=0.5), 0.25, 5),
        (Rule("constant-f", spr=0.4), 0.25, 10),
        (Rule("hockey-stick"), 0.25, 10),
        (Rule("hockey-stick"), 0.05, 0),
        (Rule("hockey-stick"), 0.5, 40),
        (Rule("40-10"), 0.25, 16),  # half of the 32 at the trigger
        (Rule("40-10"), 0.1, 0),
        (Rule("40-10"), 0.5, 40),
        (Rule("40-10", limit=0), 0.0, 0),
        (Rule("p-star", p_star=0.3, sd=0.7), 0.25, lognorm(0.7, scale=20).ppf(0.3)),
        (Rule("index-target", index="net", target=1.25, limit=0.5), 0.25, 8 * (1.9 - 0.5) / 0.5),
        (Rule("index-slope", index="net", years=4, gain=2), 0.25, 10 * (1 + 2 * np.log(1.5))),
    ],
)
def test_a_rule_follows_its_formula(rule, depletion, catch):
    assert_allclose(rule(seen(depletion)), [catch, 1])


def decided(procedure, told, failed, standing=1.0):
    """Return the TAC and the multiplier of bycatch F that a procedure settles on."""
    return procedure.settled(told, procedure.rule.outcome(told), failed, standing).measures[:2]


@pytest.mark.parametrize(
    ("advice", "last", "catch"), [(11, 10, 11), (30, 10, 12), (0, 10, 7), (14, 0, 14), (30, 0, 15)]
)
def test_limits_on_change_apply_except_after_a_closure(advice, last, catch):
    limits = {"max_increase": 0.2, "max_decrease": 0.3, "max_catch": 15, "bycatch_multiplier": 0.5}
    procedure = Procedure(Rule(lambda seen: (advice, 0.4)), **limits)
    assert_allclose(decided(procedure, seen(last=float(last)), False), [catch, 0.2])


def test_a_fallback_keeps_the_standing_cut_in_bycatch_and_can_reopen():
    options = {"bycatch_multiplier": 0.5, "fallback": Rule("last-catch", reopen=0.25)}
    procedure = Procedure(Rule(lambda seen: (9.0, 0.8)), CatchAtAge(simple_stock()), **options)
    assert_allclose(decided(procedure, seen(last=0.0), True, 0.2), [2, 0.2])
    assert_allclose(decided(procedure, seen(), False, 0.2), [9, 0.4])


def test_a_rule_that_returns_true_or_false_is_refused():
    with pytest.raises(InputError, match="returns true or false"):
        Rule(lambda seen: seen.last_catch > 5)(seen())
