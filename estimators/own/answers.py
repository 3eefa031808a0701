"""Calling a user's function on one data set, and reading the dictionary that it returns."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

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
        numbers: On 1 January, with one more row for the year after the last.
        f_at_age: Of all fleets together.
    """

    status: Status
    message: str
    quantities: dict[str, float]
    ssb: Float[np.ndarray, " year"]
    numbers: Float[np.ndarray, "year_and_next group age"]
    f_at_age: Float[np.ndarray, "year group age"]


def answer_of(function: UserFunction, stock: Stock, data: Observations, count: int) -> Answer:
    """The function sees only the first `count` years, in copies that it is free to change."""
    shape = stock.natural_mortality.shape
    empty = Answer(
        Status.ERROR,
        "",
        {},
        *(np.full(own, np.nan) for own in (shape[0], (shape[0] + 1, *shape[1:]), shape)),
    )
    if not (np.isfinite(data.catch[:count]) & (data.catch[:count] >= 0)).all():
        return empty._replace(status=Status.NOT_FINITE, message="a catch is negative or NaN")
    seen = _first_years(stock, count)
    try:
        result = function(_first_years(stock, count), _reported(stock, data, seen.years[-1]))
    except (Exception, SystemExit) as error:  # a user's own code can raise anything
        answer = empty._replace(message=f"{type(error).__name__}: {error}")
    else:
        try:
            answer = _read(result, seen, copy.deepcopy(empty))
        except InputError as error:
            answer = empty._replace(message=str(error))
    message = without_paths(answer.message, function.function)
    return answer._replace(message=message[:_LONGEST_MESSAGE])


def _first_years(stock: Stock, count: int) -> Stock:
    shorter = jax.tree.map(
        lambda part: np.array(part[:count]) if np.ndim(part) > 1 else copy.copy(part), stock
    )
    object.__setattr__(shorter, "years", stock.years[:count])
    return shorter


def _reported(stock: Stock, data: Observations, last_year: int) -> Observations:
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


def _read(result: Any, stock: Stock, answer: Answer) -> Answer:
    """Fill in an empty `answer`."""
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
    """A catchability is named `q_SURVEY`, and a benchmark may end in `_at_` and a bycatch F."""
    return {"above": 0} if name.startswith("q_") else _LIMITS.get(name.partition("_at_")[0], {})


def _floats(name: str, value: Any) -> np.ndarray:
    if isinstance(value, bool | np.bool_) and _limits_of(TABLE_NAMES.get(name, name)):
        raise InputError(f"{name}: must be numbers, not {value}")
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be numbers, not {value!r:.60}") from None


def _yearly(name: str, value: Any, stock: Stock) -> np.ndarray:
    if isinstance(value, pd.Series) and len(value) > 1:
        value = by_labels(name, _from_first_year(value, stock), {"year": stock.years})
    array = _floats(name, value)
    if array.shape == (1,):
        return array[0]
    if array.shape not in ((), (len(stock.years),)):
        raise InputError(
            f"{name}: has shape {array.shape}, but must be one number, or one for each year of "
            f"{span(stock.years)}"
        )
    return array


def _from_first_year(table: Any, stock: Stock) -> Any:
    """With empty rows for any years before its own, if its rows are labelled by year."""
    if stock.years[-1] in table.index and table.index.is_unique and table.index.nlevels == 1:
        return table.reindex(range(stock.years[0], int(max(table.index)) + 1))
    return table


def _by_age(name: str, value: Any, stock: Stock) -> np.ndarray:
    """As `[year, group, age]`. Only the first years can be NaN."""
    count, shape = len(stock.years), stock.natural_mortality.shape[1:]
    if isinstance(value, pd.DataFrame):
        value = _from_first_year(value, stock)
        has_next = name == "numbers" and len(value) == count + 1
        years = range(stock.years[0], stock.years.stop + has_next)
        axes: Axes = {"year": years, "group": stock.groups, "age": stock.ages}
        value = by_labels(name, value, axes)
    array = _floats(name, value)
    if name == "f_at_age" and array.shape[1:] == (len(stock.fleets), *shape):
        array = array.sum(axis=1)
    array = array[:, None] if array.ndim == 2 else array
    if array.shape[1:] != shape or len(array) not in (count, count + (name == "numbers")):
        raise InputError(
            f"{name}: has shape {np.shape(value)}, but needs {count} years, then "
            + f"{shape[0]} groups, then " * (shape[0] > 1)
            + f"{shape[1]} ages"
        )
    first = min(np.argmax(~np.isnan(array).all(axis=(1, 2))), count - 1)
    checked(name, array[first:count], at_least=0)
    if not np.isnan(array[count:, :, 1:]).all():
        checked(name, array[count:, :, 1:], at_least=0)
    checked(name, array[~np.isnan(array)], at_least=0)
    if name == "numbers" and not array[first:count].any():
        raise InputError("numbers: are all 0")
    return array
