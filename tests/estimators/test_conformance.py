"""Built-in estimators pass the public checks, and a faulty one fails each."""

import dataclasses
import itertools
import threading

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmse
from estimators.conformance import CHECKS
from estimators.models import MODELS, settings_class
from jaxmse import OwnEstimator, check_estimator
from tests.support.fitting import MODEL_SETTINGS
from tests.support.stocks import intricate_fishing, intricate_stock, simple_stock

STOCK = simple_stock()


@pytest.mark.optimised
@pytest.mark.parametrize("model", MODELS)
def test_every_built_in_estimator_passes(model):
    estimator = settings_class(model)(model=model, **MODEL_SETTINGS[model]).build(STOCK)
    assert check_estimator(estimator).passed.all()


def trend(stock, data):
    index = data.indices[-1].values
    return {"depletion": np.nanmean(index[-3:]) / np.nanmean(index), "ssb": data.catch.sum()}


def with_fish(stock, data):
    shape = len(stock.years), len(stock.ages)
    return {"numbers": np.full(shape, data.catch.mean()), "f_at_age": np.full(shape, 0.1)}


def changed(fits, **values):
    return dataclasses.replace(fits, quantities=fits.quantities | values)


CALLS = itertools.count()
FAULTS = {
    "one_fit_for_each_data_set": lambda fits, data: dataclasses.replace(
        fits, objective=np.zeros(7)
    ),
    "fits_ordinary_data": lambda fits, data: dataclasses.replace(fits, status=fits.status + 2),
    "repeats_itself": lambda fits, data: changed(fits, x=fits.evaluations * next(CALLS)),
    "ignores_other_data_sets": lambda fits, data: changed(fits, x=np.arange(len(data.catch)) + 1),
    "leaves_its_data_alone": lambda fits, data: data.catch.fill(1.0) or fits,
    "fails_alone": lambda fits, data: dataclasses.replace(fits, status=0 * fits.status),
    "ignores_masked_values": lambda fits, data: changed(fits, x=data.indices[0].values.sum(1)),
}


def faulty(check):
    members = {}
    if check in FAULTS:
        members["fit_many"] = lambda self, data, start=None: FAULTS[check](
            OwnEstimator.fit_many(self, data), data
        )
    elif check == "cannot_see_the_future":
        members["until"] = lambda self, data, year: (self, data)
    elif check == "keeps_its_offers":
        members["provides"] = frozenset({"intervals"})
    elif check == "tells_a_rule_its_stock":
        members["belief"] = lambda self, *given: eqx.tree_at(
            lambda old: old.pattern, OwnEstimator.belief(self, *given), np.full(2, np.nan)
        )
    else:
        lock = threading.Lock()
        return OwnEstimator(STOCK, lambda stock, data: lock and trend(stock, data))
    members["__init__"] = OwnEstimator.__init__
    return type(OwnEstimator)("Faulty", (OwnEstimator,), members)(STOCK, with_fish)


@pytest.mark.parametrize("function", [trend, with_fish])
def test_a_users_function_passes(function):
    assert check_estimator(OwnEstimator(STOCK, function)).passed.all()


@pytest.mark.parametrize("check", [check.__name__ for check in CHECKS])
def test_a_faulty_estimator_fails_each_check(check):
    with pytest.raises(AssertionError, match=f"  {check}: "):
        jaxmse.check_estimator(faulty(check))


def test_true_numbers_from_some_year_on_give_back_each_fleets_f_and_catch():
    stock, fishing = intricate_stock(), intricate_fishing()
    model = jaxmse.InstantaneousModel(100, steepness=0.8)
    truth = jaxmse.simulate(stock, model, fishing_mortality=fishing)
    late = np.where(np.arange(len(fishing)) < 3, np.nan, 1.0)[:, None, None]
    answer = {"numbers": late * truth.numbers, "f_at_age": late * truth.f_at_age.sum(axis=1)}
    estimator = OwnEstimator(stock, lambda stock, data: answer | {"R0": 100, "steepness": 0.8})
    found = jaxmse.fit(estimator, jaxmse.Observations(np.array(truth.catch))).history
    for name in ("ssb", "catch", "fishing_mortality"):
        assert_allclose(getattr(found, name)[3:], getattr(truth, name)[3:], rtol=1e-8, atol=1e-9)
    assert_allclose(found.final()["depletion"], truth.final()["depletion"], rtol=1e-8)
