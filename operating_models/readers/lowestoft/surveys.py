"""A Lowestoft stock's tuning fleets as surveys: one for each age."""

from pathlib import Path

import numpy as np

from operating_models.checks import InputError
from operating_models.gears import Survey
from operating_models.readers.lowestoft.files import Tuning
from operating_models.stock import span


def within_ages(path: Path, fleet: Tuning, ages: range, warnings: list[str]) -> Tuning:
    """Return a tuning fleet whose ages fit the stock's `ages`, or refuse it.

    Ages above the plus group are added to it, with a warning. A fleet is refused if it saw fish
    younger than the stock's first age, or only part of the plus group. An index without ages, which
    the file marks by a negative one, keeps its first column, as age -1.
    """
    if fleet.ages[0] < 0:  # it has no ages
        return fleet._replace(ages=range(-1, 0), values=fleet.values[:, :1])
    fleet_ages, is_seen = np.array(fleet.ages), (fleet.values > 0).any(axis=0)
    start = f"{path}, line {fleet.lines[0]}: tuning fleet {fleet.name!r} has the ages"
    if (is_seen & (fleet_ages < ages[0])).any():
        raise InputError(
            f"{start} {span(fleet.ages)}, but the catch starts at {ages[0]}. Give the other tables "
            "those ages too, with catches of 0, or delete the fleet's younger columns"
        )
    if not (is_seen & (fleet_ages > ages[-1])).any():
        return fleet
    if ages[-1] not in fleet.ages:
        raise InputError(
            f"{start} {span(fleet.ages)}, which are only part of the catch's plus group, "
            f"{ages[-1]}+. Delete the fleet, or give the other tables those ages"
        )
    pooled = fleet.values[:, (fleet_ages == ages[-1]) | (is_seen & (fleet_ages > ages[-1]))]
    is_whole = (pooled >= 0).all(axis=1)
    values = np.column_stack(
        [fleet.values[:, fleet_ages < ages[-1]], np.where(is_whole, pooled.sum(axis=1), np.nan)]
    )
    text = (
        f"Ages {ages[-1]}-{fleet_ages[-1]} of tuning fleet {fleet.name!r} are added, as a plus "
        "group."
    )
    if partial := np.sum(~is_whole & (pooled > 0).any(axis=1)):
        text += f" Their sum is unknown in {partial} years that lack one of them."
    warnings.append(text)
    return fleet._replace(ages=range(fleet.ages[0], ages.stop), values=values)


def series_of(
    fleet: Tuning, catch_years: range, years: range, ages: range, warnings: list[str]
) -> list[tuple[Survey, np.ndarray]]:
    """Return a survey for each age of a tuning fleet, with its values in the stock's `years`.

    Values are NaN where there are none, and an age with none at all is left out. An age of -1 gives
    one index of SSB. Values that will go unused, such as those outside the `catch_years`, are
    remarked on in `warnings`.
    """
    inside, has_values = np.isin(fleet.years, years), np.sum(fleet.values > 0, axis=1) > 0
    is_outer = inside & ~np.isin(fleet.years, catch_years)
    remarks = {
        "no values": not has_values.any(),
        "values outside the years of the catch. Only the state-space model uses them": (
            has_values[is_outer].any()
        ),
        "values from before the first year of the catch and biology, where every model starts": (
            has_values[~inside].any()
        ),
        "numbers beyond its last age. As in SAM, they are not read": fleet.has_more,
        "zeros, which have no log. As in SAM, they count as missing": (
            (fleet.values[inside] == 0).any()
        ),
    }
    warnings += [f"Tuning fleet {fleet.name!r} has {text}." for text in remarks if remarks[text]]
    timing, duration = float(fleet.start), float(fleet.end - fleet.start)
    series = []
    for age, column in zip(fleet.ages, fleet.values.T, strict=True):
        values = np.full(len(years), np.nan)
        values[np.isin(years, fleet.years)] = np.where(column > 0, column, np.nan)[inside]
        if np.isnan(values).all():
            continue
        if age == -1:
            survey = Survey(fleet.name, 1.0, "ssb", timing, duration)
        else:
            selectivity = (np.array(ages) == age).astype(float)
            survey = Survey(f"{fleet.name} age {age}", selectivity, "numbers", timing, duration)
        series.append((survey, values))
    return series
