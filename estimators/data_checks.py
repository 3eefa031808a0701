"""Checks of a data set against the stock that it is to be fitted with."""

import numpy as np

from operating_models import InputError, Observations, Stock
from operating_models.history import checked_removals
from operating_models.observation.ages import composition_window, in_columns
from operating_models.observation.index import survey_weights
from operating_models.observation.outside_f import outside_f_window


def check_structure(stock: Stock, observations: Observations, *, batched: bool) -> None:
    """Refuse shapes, names, years or ages that do not suit `stock`. No values are read."""
    shape, leading = observations.catch.shape, int(batched)
    expected = (len(stock.years), len(stock.fleets))
    if shape[leading:] != expected:
        axes = "[replicate, year, fleet]" if batched else "[year, fleet]"
        raise InputError(
            f"catch has shape {shape}, but must be {axes} with {expected[0]} years and "
            f"{expected[1]} fleets. `fit` takes one data set, and `fit_many` a batch"
        )
    for index in observations.indices:
        if index.values.ndim != 1 + leading:
            raise InputError(f"index {index.survey!r} must have one value for each year")
        survey_weights(stock, index.survey, index.years)
    for ages in observations.compositions:
        if ages.proportions.ndim != 2 + leading:
            raise InputError(f"ages of {ages.source!r} must have one row for each year")
        composition_window(stock, ages.source, ages.years, ages.ages)
    for table in observations.records:
        if table.observed.ndim != 1 + leading:
            raise InputError(f"{table.label}: must have one table for each data set")
        table.check(stock)
    if (estimate := observations.outside_f) is not None:
        if estimate.value.ndim != leading:
            raise InputError("outside F must have one value for each data set")
        outside_f_window(stock, estimate.age, estimate.years)


def check_values(stock: Stock, observations: Observations) -> None:
    """Refuse a value in one data set that no parameters could explain."""
    catch = checked_removals(stock, observations.catch, None)
    for index in observations.indices:
        visible = np.any(survey_weights(stock, index.survey, index.years), axis=(1, 2))
        for problem, bad in (
            ("is not a positive number", ~(np.isfinite(index.values) & (index.values > 0))),
            ("has a value, but the survey selects no fish", ~visible),
        ):
            if (rows := np.flatnonzero(bad & index.observed)).size:
                raise InputError(f"index {index.survey!r} in {index.years[rows[0]]} {problem}")

    for ages in observations.compositions:
        years, _ = composition_window(stock, ages.source, ages.years, ages.ages)
        if ages.source in stock.fleet_names:
            fleet = stock.fleet_names.index(ages.source)
            selected = np.asarray(stock.schedule().caught)[:, fleet] * catch[:, fleet, None, None]
        else:
            selected = stock.surveys[stock.survey_names.index(ages.source)].selectivity
        values = np.asarray(ages.proportions)
        selected = in_columns(stock, ages.source, ages.ages, np.sum(selected[years], axis=1))
        for problem, bad in (
            ("is negative or not a number", ~(np.isfinite(values) & (values >= 0))),
            (
                "is above zero, but the source has no catch or no selectivity there",
                (values > 0) & (selected == 0),
            ),
        ):
            if len(cells := np.argwhere(bad & np.asarray(ages.observed)[:, None])):
                row, column = cells[0]
                raise InputError(
                    f"ages of {ages.source!r}: the proportion at age {ages.ages[column]} in "
                    f"{ages.years[row]} {problem}"
                )
