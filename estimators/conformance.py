"""The checks that every estimator must pass, whoever wrote it."""

from collections.abc import Callable
from typing import NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from estimators.data_checks import check_structure
from estimators.diagnostics.residuals import residuals
from estimators.fitting import fit_many
from estimators.interface import Estimator
from estimators.results import Fit
from operating_models import (
    AgeSampling,
    IndexSampling,
    InputError,
    InstantaneousModel,
    Monitoring,
    Observations,
    RecruitmentVariation,
    Simulator,
    Stock,
    select,
)
from operating_models.engine.batching import map_replicates, replicate_count, stacked

_DATA_SETS = 3


class _Case(NamedTuple):
    """An estimator, a batch of data sets, and its fits to them."""

    estimator: Estimator
    data: Observations
    fits: Fit


def check_estimator(
    estimator: Estimator, observations: Observations | None = None, *, strict: bool = True
) -> pd.DataFrame:
    """Run an estimator through the checks that studies and closed loops rely on.

    They test its conduct, not its accuracy: a simulation-estimation study does that. The result
    has a row for each check, with whether it `passed`, and otherwise the `problem`.

    Args:
        observations: A batch of two or more data sets that it should be able to fit. By default
            three are simulated for its stock, with every survey's index and every fleet's ages.
        strict: Raise an `AssertionError` that lists the problems, if there are any.
    """
    data = _simulated_data(estimator.stock) if observations is None else observations
    check_structure(estimator.stock, data, batched=True)
    if replicate_count(data) < 2:
        raise InputError("the checks need a batch of two or more data sets")
    case, problems = _Case(estimator, data, fit_many(estimator, _copy(data))), {}
    for check in CHECKS:
        try:
            problems[check.__name__] = "" if check(case) else f"Not so: {check.__doc__}"
        except Exception as error:  # a faulty estimator can raise anything
            problems[check.__name__] = f"It raised {type(error).__name__}: {error}"
    if strict and (failed := [f"\n  {name}: {text}" for name, text in problems.items() if text]):
        raise AssertionError(f"{estimator.label} failed these checks:{''.join(failed)}")
    table = {"passed": [not text for text in problems.values()], "problem": [*problems.values()]}
    return pd.DataFrame(table, pd.Index(list(problems), name="check"))


def one_fit_for_each_data_set(case: _Case) -> bool:
    """Every array has a first axis of data sets, and the history has the stock's years."""
    count, years = replicate_count(case.data), len(case.estimator.stock.years)
    fits = case.fits
    return replicate_count(fits) == len(fits.table()) == count and (
        fits.history.ssb.shape == (count, years)
    )


def fits_ordinary_data(case: _Case) -> bool:
    """Some fit converges, and any that does has estimates."""
    good = np.asarray(case.fits.converged)
    estimates = np.column_stack([case.fits.history.ssb[:, -1], *case.fits.quantities.values()])
    return bool(good.any() and np.isfinite(estimates[good]).any(axis=1).all())


def repeats_itself(case: _Case) -> bool:
    """The same data give the same fit. Seed any random numbers."""
    return _are_alike(fit_many(case.estimator, _copy(case.data)), case.fits)


def ignores_other_data_sets(case: _Case) -> bool:
    """A data set has the same fit alone as in a batch."""
    return _are_alike(fit_many(case.estimator, select(case.data, [-1])), select(case.fits, [-1]))


def leaves_its_data_alone(case: _Case) -> bool:
    """The data are unchanged after a fit."""
    given = _copy(case.data)
    fit_many(case.estimator, given)
    pairs = zip(*map(jax.tree.leaves, (given, case.data)), strict=True)
    return all(np.array_equal(new, old, equal_nan=True) for new, old in pairs)


def fails_alone(case: _Case) -> bool:
    """A data set of NaN gets a failed status, raises nothing, and changes no other fit."""
    data = _copy(case.data)
    for values in (np.asarray(data.catch), *_samples(data)):
        values[0] = np.nan
    fits, others = fit_many(case.estimator, data), slice(1, None)
    return not fits.converged[0] and _are_alike(select(fits, others), select(case.fits, others))


def ignores_masked_values(case: _Case) -> bool:
    """A value that is marked as not observed has no effect."""

    def fitted(factor: float) -> Fit:
        data = _copy(case.data)
        for index in data.indices:
            middle = len(index.years) // 2
            np.asarray(index.observed)[:, middle] = False
            np.asarray(index.values)[:, middle] *= factor
        return fit_many(case.estimator, data)

    return _are_alike(fitted(1.0), fitted(50.0))


def cannot_see_the_future(case: _Case) -> bool:
    """After `until`, the data of later years have no effect."""
    last = case.estimator.stock.years[-1] - 2

    def fitted(factor: float) -> Fit:
        data = _copy(select(case.data, 0))
        np.asarray(data.catch)[-2:] *= factor
        spans = [index.years for index in data.indices] + [ages.years for ages in data.compositions]
        for years, values in zip(spans, _samples(data), strict=True):
            values.reshape(len(values), -1)[np.array(years) > last, 0] *= factor
        estimator, known = case.estimator.until(data, last)
        return fit_many(estimator, stacked([known]))

    return _are_alike(fitted(1.0), fitted(0.5))


def can_be_sent_to_a_worker(case: _Case) -> bool:
    """A pickled copy gives the same fit."""
    copy = cloudpickle.loads(cloudpickle.dumps(case.estimator))
    return _are_alike(fit_many(copy, _copy(case.data)), case.fits)


def keeps_its_offers(case: _Case) -> bool:
    """Each feature that it offers comes from a class of jaxmse's, and any residuals can be had."""
    if "residuals" in case.estimator.offers:
        residuals(case.estimator, *select((case.data, case.fits), np.argmax(case.fits.converged)))
    providers = (kind for kind in type(case.estimator).__mro__ if "provides" in vars(kind))
    return all(kind.__module__.startswith("estimators.") for kind in providers)


def tells_a_rule_its_stock(case: _Case) -> bool:
    """Its `belief` is finite where a converged fit has a stock, and fails where the fit did."""
    last, fits = len(case.estimator.stock.years) - 2, case.fits
    assessment = case.estimator, np.asarray(last)
    is_finite, failed = map_replicates(
        _belief_flags, assessment, (fits.without_text(), case.data.catch)
    )
    has_fish = np.isfinite(fits.history.final_state.survivors).all(axis=(1, 2))
    good = np.asarray(fits.converged)
    return bool((is_finite & ~failed)[good & has_fish].all() and failed[~good].all())


CHECKS: tuple[Callable[[_Case], bool], ...] = (
    one_fit_for_each_data_set,
    fits_ordinary_data,
    repeats_itself,
    ignores_other_data_sets,
    leaves_its_data_alone,
    fails_alone,
    ignores_masked_values,
    cannot_see_the_future,
    can_be_sent_to_a_worker,
    keeps_its_offers,
    tells_a_rule_its_stock,
)


def _belief_flags(
    assessment: tuple[Estimator, Array], replicate: tuple[Fit, Array]
) -> tuple[Array, Array]:
    """Return whether one fit's `belief` is finite, and whether it says that the fit failed.

    The `belief` is the stock that an estimator passes to a harvest rule.

    Args:
        assessment: The estimator, and the position of the last year of data.
        replicate: One fit, and the catches of its data set.
    """
    (estimator, last), (fitted, catch) = assessment, replicate
    belief = estimator.belief(fitted, catch, last)
    values = jnp.concatenate([belief.state.survivors.ravel(), belief.pattern, belief.recent_f])
    return jnp.isfinite(values).all(), belief.failed


def _copy(data: Observations) -> Observations:
    """Return the data in new NumPy arrays, which can be changed in place."""
    return jax.tree.map(np.array, data)


def _samples(data: Observations) -> list[np.ndarray]:
    """Return the values of each index and then of each age composition, without copying them."""
    indices = [np.asarray(index.values) for index in data.indices]
    return indices + [np.asarray(ages.proportions) for ages in data.compositions]


def _are_alike(one: Fit, other: Fit) -> bool:
    """Return whether the same fits of two batches converged, with the same estimates."""

    def results(fits: Fit) -> np.ndarray:
        good = np.asarray(fits.converged)
        stated = [fits.quantities[name][good] for name in sorted(fits.quantities)]
        values = np.concatenate([good, np.ravel(fits.history.ssb[good]), *stated])
        return values[~np.isnan(values)]

    first, second = results(one), results(other)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, atol=0)


def _simulated_data(stock: Stock) -> Observations:
    """Return precise data sets from a stock that is fished down and then partly recovers."""
    effort = np.interp(np.linspace(0, 1, len(stock.years)), [0, 0.6, 1], [0.03, 0.6, 0.1])
    monitoring = Monitoring(
        [IndexSampling(name, stock.years, 0.1) for name in stock.survey_names],
        [AgeSampling(name, stock.years, stock.ages, 0.02) for name in stock.fleet_names],
    )
    simulator = Simulator(
        stock,
        InstantaneousModel(100.0, steepness=0.75),
        monitoring,
        RecruitmentVariation(0.1),
        fishing_mortality=effort[:, None] * stock.is_operating / len(stock.fleets),
    )
    return simulator.replicates(_DATA_SETS, seed=0)[1]
