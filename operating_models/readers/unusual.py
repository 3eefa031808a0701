"""Values that are legal, but far likelier to be in the wrong unit than to be true.

Each limit lies well beyond the real stocks that it was tried on, and short of the factor of 100 or
1,000 that a slip of units brings. `docs/reference/file-formats.md` lists them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError
from operating_models.readers.files.settings import value_at
from operating_models.stock import Stock

ACCEPT = "accept_unusual"
SETTING_SDS = "assessment.catch_sd", "assessment.index_sd", "assessment.recruitment.sd"
_LARGEST_ERROR, _LARGEST_USUAL_ERROR = 5.0, 2.0  # a CV or a log-scale sd; and a series' median
_LARGEST_M, _LARGEST_M_AT_0 = 5.0, 15.0
_LARGEST_SELECTIVITY = 20.0
# The largest credible ratios: between neighbouring ages or years of a schedule, between successive
# years of a series, and between a series' highest value and its next highest.
_WEIGHT_FALL, _WEIGHT_CHANGE, _M_CHANGE = 20.0, 150.0, 50.0
_STEP, _SPIKE = 300.0, 100.0
_NEXT_TO_NOTHING = 10_000.0  # a value this far below its neighbour stands for zero
_SHORTEST_SERIES = 6  # years with data. A shorter series is not checked
_PERCENT = "It is probably in percent: write 0.25 for 25%"
_UNITS = "One of them is probably in another unit, such as grams for kilograms"


class Unusual(NamedTuple):
    """A value that is probably in the wrong unit.

    Attributes:
        key: Its key in `stock.toml`, whatever the format, such as "biology.weight".
        problem: What is odd about it, and the likely cause.
        year: Where it stands, with `age` and `group`. Each is None if the value is the same
            along that axis.
    """

    key: str
    problem: str
    year: int | None = None
    age: int | None = None
    group: str | None = None

    def in_settings(self, place: str) -> InputError:
        """Return the error for this value at a `place` in a stock folder, with how to accept it."""
        return InputError(
            f"{place}: {self.problem}. If it is really meant, write "
            f'{ACCEPT} = ["{self.key}"] at the top of the stock\'s settings'
        )

    def in_file(self, place: str) -> InputError:
        """Return the error for this value in another program's file, with how to accept it."""
        return InputError(
            f"{place}: {self.problem}. If it is really meant, add `# {ACCEPT}` to the end of that "
            "file's first line"
        )


def is_accepted(text: str) -> bool:
    """Return whether a file of another program's says that its unusual values are meant."""
    return ACCEPT in text


def unusual_values(data: StockData) -> Iterator[Unusual]:
    """Yield the unusual values among a stock's weights, M, selectivity, catch, indices and ages."""
    stock = data.stock
    yield from unusual_weights("biology.weight", stock, np.asarray(stock.weight))
    yield from _unusual_mortality(stock)
    for fleet in stock.fleets:
        key = f"fleets.{fleet.name}"
        if not np.array_equal(fleet.weight, stock.weight):
            yield from unusual_weights(f"{key}.weight", stock, fleet.weight)
            yield from _unlike_the_stock(f"{key}.weight", stock, fleet.weight)
        yield from _too_large(
            f"{key}.selectivity", "selectivity", stock, fleet.selectivity, _LARGEST_SELECTIVITY
        )
    for survey in stock.surveys:
        if survey.weight is not None and survey.unit == "weight":
            yield from unusual_weights(f"surveys.{survey.name}.weight", stock, survey.weight)
    for ages in data.compositions:
        table = "fleets" if ages.source in stock.fleet_names else "surveys"
        amounts = np.where(np.asarray(ages.observed)[:, None], ages.proportions, 0.0)
        yield from _spike_at_age(f"{table}.{ages.source}.ages", ages.years, ages.ages, amounts)
    is_partial = np.isin(stock.years, data.tables.get("missing_catch", {}).get("year", []))
    for name in stock.fleet_names:
        catch = np.where(is_partial, np.nan, data.catch[name])
        yield from _spike_or_step(f"fleets.{name}.catch", "the catch", stock.years, catch)
    for index in data.indices:
        values = np.where(index.observed, index.values, np.nan)
        label = f"index {index.survey!r}"
        yield from _spike_or_step(f"surveys.{index.survey}.index", label, index.years, values)


def unusual_errors(
    key: str, what: str, years: Sequence[int], values: np.ndarray
) -> Iterator[Unusual]:
    """Yield the first yearly CV or log-scale sd that looks like a percentage.

    Values of zero or NaN are skipped. `key` is their key in `stock.toml`, and `what` is what the
    message calls them, such as "the CV".
    """
    if not (used := values[values > 0]).size:
        return
    limit = _LARGEST_USUAL_ERROR if np.median(used) >= _LARGEST_USUAL_ERROR else _LARGEST_ERROR
    for row in np.flatnonzero(values >= limit)[:1]:
        year = years[row] if np.ptp(used) else None
        problem = f"{what}{_at(year)} is {values[row]:g}, an error of {values[row]:,.0%}"
        yield Unusual(key, f"{problem}. {_PERCENT}", year)


def unusual_settings(
    assessment: dict[str, Any], tables: Mapping[str, pd.DataFrame]
) -> Iterator[Unusual]:
    """Yield the sds, of a stock's `[assessment]` and its discards, that look like percentages."""
    for key in SETTING_SDS:
        if type(sd := value_at(assessment, key.split(".")[1:])) in (int, float):
            yield from unusual_errors(key, "the sd", range(1), np.array([sd]))
    if (discards := tables.get("discards")) is not None:
        sds = discards.sd.where(discards.amount > 0).to_numpy(float)
        yield from unusual_errors("tables.discards", "the sd", discards.year.tolist(), sds)


def unusual_weights(key: str, stock: Stock, weight: np.ndarray) -> Iterator[Unusual]:
    """Yield the `[year, group, age]` weights that are far from those of the next age or year."""
    yield from _unlike_neighbours(
        key, "the weight", stock, weight, _WEIGHT_FALL, _WEIGHT_CHANGE, _UNITS
    )


def _unusual_mortality(stock: Stock) -> Iterator[Unusual]:
    """Yield the values of M that are too large, or far from those of the next age or year."""
    key, mortality = "biology.natural_mortality", np.asarray(stock.natural_mortality)
    limits = np.where(np.array(stock.ages) == 0, _LARGEST_M_AT_0, _LARGEST_M)
    yield from _too_large(key, "M", stock, mortality, limits)
    cause = "One of them is probably in percent, or has lost its decimal mark"
    yield from _unlike_neighbours(key, "M", stock, mortality, _M_CHANGE, _M_CHANGE, cause)


def _too_large(
    key: str, what: str, stock: Stock, values: np.ndarray, limits: np.ndarray | float
) -> Iterator[Unusual]:
    """Yield the first value of a schedule that reaches its limit."""
    for cell in map(tuple, np.argwhere(np.asarray(values) >= limits)[:1]):
        labels = _labels(stock, values, cell)
        yield Unusual(key, f"{what}{_at(*labels)} is {values[cell]:g}. {_PERCENT}", *labels)


def _unlike_neighbours(
    key: str, what: str, stock: Stock, values: np.ndarray, fall: float, change: float, cause: str
) -> Iterator[Unusual]:
    """Yield a schedule's first incredible jump between ages, and its first between years.

    Args:
        what: What the message calls the values.
        fall: The largest credible factor by which a value falls from one age to the next.
        change: The largest by which it rises with age, or changes either way between years.
        cause: The likely mistake, as a sentence for the message.
    """
    logs = np.log(np.where(values > 0, values, np.nan))
    with_age, with_year = np.diff(logs, axis=2), np.diff(logs, axis=0)
    # Fish of age 0 can be as small as eggs, and often have a token value.
    is_older = np.array(stock.ages) > 0
    pairs = (
        ((with_age < -np.log(fall)) | ((with_age > np.log(change)) & is_older[:-1]), (0, 0, 1)),
        ((np.abs(with_year) > np.log(change)) & is_older, (1, 0, 0)),
    )
    for is_odd, step in pairs:
        for first in np.argwhere(is_odd)[:1]:
            cells = tuple(first), tuple(first + step)
            other, odd = sorted(cells, key=lambda cell: _oddness(logs, cell))
            labels, beside = _labels(stock, values, odd), _at(*_labels(stock, values, other))
            problem = f"{what}{_at(*labels)} is {values[odd]:g}, but{beside} is {values[other]:g}"
            yield Unusual(key, f"{problem}. {cause}", *labels)


def _oddness(logs: np.ndarray, cell: tuple[int, ...]) -> tuple[bool, float]:
    """Return a key that sorts the odder of two cells last.

    It is whether the cell is far from its age's other years, and then how far it is from its
    year's other ages.
    """
    year, group, age = cell
    in_column = abs(logs[cell] - np.nanmedian(logs[:, group, age]))
    return in_column > np.log(10), abs(logs[cell] - np.nanmedian(logs[year, group]))


def _unlike_the_stock(key: str, stock: Stock, weight: np.ndarray) -> Iterator[Unusual]:
    """Yield a fleet's weights if as a whole they are far from the stock's."""
    if not (both := (weight > 0) & (stock.weight > 0)).any():
        return
    ratio = np.median(weight[both] / stock.weight[both])
    if not 1 / _WEIGHT_CHANGE < ratio < _WEIGHT_CHANGE:
        problem = f"the weights of the catch are {ratio:.3g} times those of the stock"
        yield Unusual(key, f"{problem}. {_UNITS}")


def _spike_or_step(key: str, what: str, years: range, values: np.ndarray) -> Iterator[Unusual]:
    """Yield a value far above all others, or a step far larger than the series' usual noise."""
    rows = np.flatnonzero(values > 0)
    if len(rows) < _SHORTEST_SERIES:
        return
    logs = np.log(values[rows])
    steps = np.abs(np.diff(logs))
    second, largest = rows[np.argsort(logs)[-2:]]
    pairs = [(largest, second)] if values[largest] > _SPIKE * values[second] else []
    # Of the two values on either side of a step, the odd one is that further from the median.
    for place in np.flatnonzero(steps > max(np.log(_STEP), 4 * np.quantile(steps, 0.75))):
        low, high = sorted(rows[place : place + 2], key=values.__getitem__)
        if np.log(values[high] * values[low]) / 2 > np.median(logs):
            pairs.append((high, low))
        elif not _stands_for_zero(values, low, high):
            pairs.append((low, high))
    for odd, other in pairs[:1]:
        problem = f"{what} in {years[odd]} is {values[odd]:g}, but in {years[other]} is"
        cause = "One of them is probably in another unit, such as kilograms for tonnes"
        yield Unusual(key, f"{problem} {values[other]:g}. {cause}", years[odd])


def _stands_for_zero(values: np.ndarray, low: int, high: int) -> bool:
    """Return whether a small value is a token for zero, or starts or ends a spell of fishing.

    `low` is its position in the series, and `high` that of the much larger value next to it.
    """
    around = values[max(low - 1, 0) : low + 2]
    is_token = np.sum(values == values[low]) > 1 or values[high] > _NEXT_TO_NOTHING * values[low]
    return bool(is_token or (around == 0).any())


def _spike_at_age(key: str, years: range, ages: range, amounts: np.ndarray) -> Iterator[Unusual]:
    """Yield a number at age that dwarfs both its year and its age, outside a strong year class."""
    rest = amounts.sum(axis=1, keepdims=True) - amounts
    if np.sum(amounts.any(axis=1)) < _SHORTEST_SERIES:
        return
    odds = np.divide(amounts, rest, out=np.zeros(amounts.shape), where=rest > 0)
    strongest = odds.argmax(axis=0)
    for column, row in enumerate(strongest):
        usual, usual_odds = (np.delete(values[:, column], row).max() for values in (amounts, odds))
        is_strong_class = any(
            0 <= column + step < len(ages) and strongest[column + step] == row + step
            for step in (-1, 1)
        )
        if (
            amounts[row, column] > _SPIKE * usual > 0
            and odds[row, column] > max(_SPIKE * usual_odds, 1)
            and not is_strong_class
        ):
            problem = (
                f"the number{_at(years[row], ages[column])} is {amounts[row, column]:g}, but no "
                f"other year has more than {usual:g} at that age. It is probably in another unit, "
                "or has lost its decimal mark"
            )
            yield Unusual(key, problem, years[row], ages[column])
            return


def _labels(
    stock: Stock, values: np.ndarray, cell: tuple[int, ...]
) -> tuple[int | None, int | None, str | None]:
    """Return a cell's year, age and group, or None along an axis where the values are constant."""
    by_year, by_group, by_age = (np.ptp(values, axis=axis).any() for axis in range(3))
    return (
        stock.years[cell[0]] if by_year else None,
        stock.ages[cell[2]] if by_age else None,
        stock.groups[cell[1]] if by_group else None,
    )


def _at(year: int | None, age: int | None = None, group: str | None = None) -> str:
    """Return words such as " at age 3 in 1990", from those labels that are not None."""
    phrases = (f" of {group!r}", group), (f" at age {age}", age), (f" in {year}", year)
    return "".join(text for text, label in phrases if label is not None)
