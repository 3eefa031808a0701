"""Turning what a user gives for a series, as arrays or as pandas tables, into checked arrays."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool

from operating_models.checks import InputError, Values, checked
from operating_models.engine.compiling import numpy_for
from operating_models.labels import by_labels


def placed_by_year(
    label: str, first_year: int, values: Values, *beside: Values | None
) -> list[Values | None]:
    """Return yearly `values` and what goes `beside` them, with each Series as an array by year."""
    if not any(isinstance(given, pd.Series) for given in (values, *beside)):
        return [values, *beside]
    years = years_of(label, first_year, values)
    return [
        by_labels(label, with_gaps(given, years), {"year": years})
        if isinstance(given, pd.Series)
        else given
        for given in (values, *beside)
    ]


def years_of(label: str, first_year: int, values: pd.Series | pd.DataFrame) -> range:
    """Return the years that yearly values cover, by their labels or else by their number."""
    if not _has_year_labels(values):
        return range(first_year, first_year + len(values))
    if values.index.min() < first_year or values.index.has_duplicates:
        raise InputError(
            f"{label}: its labels must be years from {first_year} on, each given once. Relabel it, "
            "or give its `.to_numpy()` to place the values by their order"
        )
    return range(first_year, values.index.max() + 1)


def with_gaps(table: pd.Series | pd.DataFrame, years: Sequence[object]) -> pd.Series | pd.DataFrame:
    """Return a table with NaN, or for flags false, in those of the `years` that it lacks."""
    if not _has_year_labels(table):
        return table
    return table.reindex(years, fill_value=False if np.all(table.dtypes == "bool") else np.nan)


def floats(values: Values | None) -> Array:
    """Return the values as an array of 64-bit numbers."""
    return numpy_for(values).asarray(values, dtype=float)


def alongside(label: str, values: Values | None, needed: Bool[Array, "..."]) -> Array | None:
    """Return errors or sample sizes, checked and spread to the shape of their data.

    Entries that are not `needed`, as they have no data, become 1.
    """
    if values is None:
        return None
    module = numpy_for(values, needed)
    try:
        values = module.broadcast_to(floats(values), needed.shape)
    except ValueError:
        raise InputError(f"{label} must be one number, or have shape {needed.shape}") from None
    return checked(label, module.where(needed, values, 1.0), above=0)


def mask_of(label: str, observed: Values | None, present: Bool[Array, "..."]) -> Array:
    """Return which entries have data: the user's flags `observed`, or without any, `present`."""
    if observed is None:
        return present
    flags = numpy_for(observed).asarray(observed)
    mask = flags.astype(bool) & (flags == flags)  # a year that a table of flags lacks is NaN
    if mask.shape != present.shape:
        raise InputError(f"{label}: observed has shape {mask.shape}, but must be {present.shape}")
    return mask


def _has_year_labels(table: object) -> bool:
    """Return whether a pandas table's rows are labelled by whole numbers other than 0, 1, 2..."""
    if not isinstance(table, pd.Series | pd.DataFrame):
        return False
    return table.index.dtype.kind in "iu" and not table.index.equals(pd.RangeIndex(len(table)))
