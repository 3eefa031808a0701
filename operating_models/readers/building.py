"""The steps that every reader shares in building a stock and its data from arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from operating_models.checks import InputError, Values
from operating_models.observation.ages import AgeComposition
from operating_models.observation.index import Index
from operating_models.stock import Stock

_LIMITS = {"years": 1000, "ages": 200, "groups": 100, "fleets": 200, "surveys": 500}
_MOST_VALUES = 20_000_000  # of seasons x years x ages x groups x fleets and surveys


def check_dimensions(origin: str | Path, seasons: int = 1, **counts: int) -> None:
    """Refuse a stock too large to be real, before anything of that size is made."""
    for name, count in counts.items():
        if count > _LIMITS[name]:
            raise InputError(f"{origin}: has {count:,} {name}, but the limit is {_LIMITS[name]:,}")
    gears = counts.get("fleets", 1) + counts.get("surveys", 0)
    if seasons * counts["years"] * counts["ages"] * counts.get("groups", 1) * gears > _MOST_VALUES:
        raise InputError(
            f"{origin}: years x ages x groups x fleets and surveys is above the limit of "
            f"{_MOST_VALUES:,}"
        )


def first_year_of(years: range, *activity: np.ndarray) -> int:
    """Return the first year with any catch or F in `activity`, or the first of all if none has."""
    return years[int(np.argmax(np.any([amounts > 0 for amounts in activity], axis=0)))]


def catch_table(stock: Stock, catch: Sequence[np.ndarray]) -> pd.DataFrame:
    """Return the catches as a table, with a row for each year and a column for each fleet."""
    index = pd.Index(stock.years, name="year")
    return pd.DataFrame(np.column_stack(catch), index, list(stock.fleet_names))


def index_of(survey: str, years: range, values: np.ndarray, sd: Values | None = None) -> Index:
    """Return an index over the years from its first value to its last. NaN marks a gap."""
    rows = _first_to_last(~np.isnan(values))
    sd = None if sd is None else np.broadcast_to(sd, values.shape)[rows]
    return Index(survey, years[rows.start], values[rows], sd=sd)


def composition_of(
    source: str, years: range, first_age: int, amounts: np.ndarray, size: Values | None = None
) -> AgeComposition:
    """Return a fleet's or survey's age composition, from `[year, age]` amounts.

    A row of zeros or NaN is a year with no sample. `size` is the sample size, in all years or in
    each.
    """
    sampled = np.nansum(amounts, axis=1) > 0
    rows = _first_to_last(sampled)
    size = None if size is None else np.broadcast_to(size, sampled.shape)[rows]
    amounts = np.where(sampled[:, None], amounts, np.nan)[rows]
    return AgeComposition(source, years[rows.start], first_age, amounts, sample_size=size)


def sd_from_cv(cv: float | np.ndarray) -> np.ndarray:
    """Return the log-scale sd of a lognormal with this CV: `sqrt(log(1 + CV^2))`."""
    return np.sqrt(np.log1p(np.square(cv)))


def distinct(names: Sequence[str]) -> list[str]:
    """Return the names, with a number after any that repeats."""
    result: list[str] = []
    for name in names:
        choices = (f"{name} {count}" if count > 1 else name for count in range(1, len(names) + 2))
        result.append(next(choice for choice in choices if choice not in result))
    return result


def _first_to_last(flags: np.ndarray) -> slice:
    """Return the rows from the first true flag to the last."""
    present = np.flatnonzero(flags)
    return slice(int(present[0]), int(present[-1]) + 1)
