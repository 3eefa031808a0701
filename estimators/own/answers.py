"""Calling a user's function on one data set, and reading the dictionary that it returns."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from estimators.optimisers.interface import Status
from estimators.own.messages import without_paths
from operating_models import InputError, Observations, Stock, compensation_from_steepness
from operating_models.checks import checked
from operating_models.engine.user_function import UserFunction
from operating_models.labels import Axes, by_labels
from operating_models.quantities import TABLE_NAMES
from operating_models.stock import span

_BY_AGE = "numbers", "f_at_age"
_LONGEST_MESSAGE = 500
# What each of jaxmse's quantities can be. One that a user names can be any finite number.
_AMOUNTS = "ssb_final", "ssb_projected", "depletion", "f_final", "sd_recruitment", "sd_survival"
_BENCHMARKS = "msy", "fmsy", "bmsy", "ssb_over_bmsy", "f_over_fmsy"
_LIMITS: dict[str, dict[str, float]] = {
    **{name: {"at_least": 0} for name in (*_AMOUNTS, *_BENCHMARKS, "ssb", "recruits")},
    **{name: {"above": 0} for name in ("R0", "M", "K", "ssb_unfished")},
    "CR": {"at_least": 1},
    "steepness": {"at_least": 0.2},
}


class Answer(NamedTuple):
    """What a function returned, on all the stock's years, with NaN wherever it said nothing.

    Attributes:
        quantities: Each estimate other than numbers and F at age, by name. One that was given by
            year has its last year's value.
        numbers: Numbers at age on 1 January, with one more row for the year after the last.
        f_at_age: The F of all fleets together.
    """

    status: Status
    message: str
    quantities: dict[str, float]
    ssb: Float[np.ndarray, " year"]
    numbers: Float[np.ndarray, "year_and_next group age"]
    f_at_age: Float[np.ndarray, "year group age"]


def answer_of(function: UserFunction, stock: Stock, data: Observations, count: int) -> Answer:
    """Call the user's function on one data set, and return its estimates or why it failed.

    It sees only the first `count` years, in copies that it is free to change.
    """
    shape = stock.natural_mortality.shape
    empty = Answer(
        Status.ERROR,
        "",
        {},
        *(np.full(size, np.nan) for size in (shape[0], (shape[0] + 1, *shape[1:]), shape)),
    )
    if not (np.isfinite(data.catch[:count]) & (data.catch[:count] >= 0)).all():
        return empty._replace(status=Status.NOT_FINITE, message="a catch is negative or NaN")
    shorter = _first_years(stock, count)
    try:
        result = function(
            _first_years(stock, count), _reported_data(stock, data, shorter.years[-1])
        )
    except (Exception, SystemExit) as error:  # a user's own code can raise anything
        answer = empty._replace(message=f"{type(error).__name__}: {error}")
    else:
        try:
            answer = _read_estimates(result, shorter, copy.deepcopy(empty))
        except InputError as error:
            answer = empty._replace(message=str(error))
    message = without_paths(answer.message, function.function)
    return answer._replace(message=message[:_LONGEST_MESSAGE])


def _first_years(stock: Stock, count: int) -> Stock:
    """Return a copy of the stock with only its first `count` years."""
    shorter = jax.tree.map(
        lambda values: np.array(values[:count]) if np.ndim(values) > 1 else copy.copy(values), stock
    )
    object.__setattr__(shorter, "years", stock.years[:count])
    return shorter


def _reported_data(stock: Stock, data: Observations, last_year: int) -> Observations:
    """Return a copy of the data up to that year, with NaN for every value that was not observed."""
    data = jax.tree.map(np.array, data.cut_after(stock, last_year))
    samples = [(index.values, index.observed) for index in data.indices]
    samples += [(ages.proportions, ages.observed) for ages in data.compositions]
    for table in data.records:
        numbers = (leaf for leaf in jax.tree.leaves(table) if leaf.dtype == float)
        samples += [(values, table.observed) for values in numbers]
    for values, is_observed in samples:
        np.asarray(values)[~np.asarray(is_observed)] = np.nan
    return data


def _read_estimates(result: object, stock: Stock, answer: Answer) -> Answer:
    """Return the empty `answer` filled in from the function's dictionary, refusing bad values."""
    if not isinstance(result, Mapping) or not result:
        raise InputError(f"it must return a dictionary of estimates, not {result!r:.60}")
    values, count = {str(name): value for name, value in result.items()}, len(stock.years)
    converged, message = values.pop("converged", True), str(values.pop("message", ""))
    if np.ndim(converged) or converged not in (True, False):
        raise InputError("converged: must be True or False")
    if not converged:
        return answer._replace(status=Status.STALLED, message=message or "it did not converge")
    if ("numbers" in values) != ("f_at_age" in values):
        raise InputError("it must return both of numbers and f_at_age, or neither")
    for name, value in values.items():
        array = _by_age(name, value, stock) if name in _BY_AGE else _yearly(name, value, stock)
        if name in _BY_AGE:
            getattr(answer, name)[: len(array)] = array
            continue
        if name == "ssb" and array.ndim:
            answer.ssb[:count] = array
        answer.quantities[TABLE_NAMES.get(name, name)] = last = float(array.ravel()[-1])
        if not np.isfinite(last):
            raise InputError(f"{name}: is {last}. Leave out what was not estimated")
        checked(name, array[~np.isnan(array)], **_limits_of(TABLE_NAMES.get(name, name)))
    # A Beverton-Holt curve has no steepness above 1, though a Ricker curve may.
    if answer.quantities.get("steepness", np.inf) <= 1 and "CR" not in answer.quantities:
        answer.quantities["CR"] = float(compensation_from_steepness(answer.quantities["steepness"]))
    return answer._replace(status=Status.CONVERGED, message=message)


def _limits_of(name: str) -> dict[str, float]:
    """Return the bounds on a quantity, as keywords of `checked`. They are empty for a user's own.

    A catchability is named `q_SURVEY`, and a benchmark may end in `_at_` and a bycatch F.
    """
    return {"above": 0} if name.startswith("q_") else _LIMITS.get(name.partition("_at_")[0], {})


def _as_floats(name: str, value: object) -> np.ndarray:
    """Return the value as an array. True or False is refused for one of jaxmse's quantities."""
    if isinstance(value, bool | np.bool_) and _limits_of(TABLE_NAMES.get(name, name)):
        raise InputError(f"{name}: must be numbers, not {value}")
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be numbers, not {value!r:.60}") from None


def _yearly(name: str, value: object, stock: Stock) -> np.ndarray:
    """Return an estimate as one number, or as one for each of the stock's years."""
    if isinstance(value, pd.Series) and len(value) > 1:
        value = by_labels(name, _from_first_year(value, stock), {"year": stock.years})
    array = _as_floats(name, value)
    if array.shape == (1,):
        return array[0]
    if array.shape not in ((), (len(stock.years),)):
        raise InputError(
            f"{name}: has shape {array.shape}, but must be one number, or one for each year of "
            f"{span(stock.years)}"
        )
    return array


def _from_first_year(table: pd.Series | pd.DataFrame, stock: Stock) -> pd.Series | pd.DataFrame:
    """Return a table by year with rows of NaN for the years that it lacks, from the stock's first.

    A table whose labels are not distinct years that include the stock's last is returned as it is.
    """
    if stock.years[-1] in table.index and table.index.is_unique and table.index.nlevels == 1:
        return table.reindex(range(stock.years[0], int(max(table.index)) + 1))
    return table


def _by_age(name: str, value: object, stock: Stock) -> np.ndarray:
    """Return numbers or F as `[year, group, age]`. Only the first years can be NaN.

    Numbers may have a further row, for the year after the last.
    """
    count, shape = len(stock.years), stock.natural_mortality.shape[1:]
    if isinstance(value, pd.DataFrame):
        table = _from_first_year(value, stock)
        has_next = name == "numbers" and len(table) == count + 1
        years = range(stock.years[0], stock.years.stop + has_next)
        axes: Axes = {"year": years, "group": stock.groups, "age": stock.ages}
        value = by_labels(name, table, axes)
    array = _as_floats(name, value)
    given_shape = array.shape
    if name == "f_at_age" and array.shape[1:] == (len(stock.fleets), *shape):
        array = array.sum(axis=1)
    array = array[:, None] if array.ndim == 2 else array
    if array.shape[1:] != shape or len(array) not in (count, count + (name == "numbers")):
        groups = f"{shape[0]} groups, then " if shape[0] > 1 else ""
        raise InputError(
            f"{name}: has shape {given_shape}, but needs {count} years, then "
            f"{groups}{shape[1]} ages"
        )
    first = min(np.argmax(~np.isnan(array).all(axis=(1, 2))), count - 1)
    checked(name, array[first:count], at_least=0)
    if not np.isnan(array[count:, :, 1:]).all():
        checked(name, array[count:, :, 1:], at_least=0)
    checked(name, array[~np.isnan(array)], at_least=0)
    if name == "numbers" and not array[first:count].any():
        raise InputError("numbers: are all 0")
    return array
