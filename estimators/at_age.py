"""For models that work age by age: the deaths that they fit."""

import dataclasses
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from operating_models import Fleet, InputError, Observations, Stock
from operating_models.checks import is_traced, listing
from operating_models.engine.compiling import numpy_for
from operating_models.observation.expected_data import is_pooled, window
from operating_models.stock import span

_AT_AGE = re.compile(r"(.*) age (\d+)")
_SLIGHT = 0.005  # a share of the fish, which is far below the error of any catch or index


def in_all_years(stock: Stock, series: Any, values: Any, blank: float) -> Any:
    """A series' `[..., year, age]` values over the stock's years, `blank` where not observed."""
    module, rows = numpy_for(values, series), window("years", series.years, stock.years)
    margins = [(0, 0)] * (values.ndim - 2) + [(rows.start, len(stock.years) - rows.stop), (0, 0)]
    known = module.where(series.observed[..., None], values, blank)
    return module.pad(known, margins, constant_values=blank)


def survey_and_age(stock: Stock, name: str) -> tuple[str, int] | None:
    """Of an index named like "autumn age 2" that starts to select at that age, or else None."""
    selected = np.any(stock.gear(name).selectivity, axis=(0, 1))
    youngest, match = stock.ages[int(np.argmax(selected))], _AT_AGE.fullmatch(name)
    return (match[1], youngest) if match and int(match[2]) == youngest else None


def check_all_ages_sampled(stock: Stock, data: Any, sources: Collection[str], model: str) -> None:
    """Refuse to divide a total among the ages of a sample that leaves out many of its fish.

    Args:
        data: `Observations`, or their `Monitoring`.
        sources: The fleets and surveys whose catch or index is to be divided.
        model: What the message calls the model.
    """
    for ages in data.compositions:
        gear = stock.gear(ages.source)
        if ages.source not in sources or is_traced(gear):
            continue
        covered = ages.ages
        if is_pooled(stock, ages.source, ages.ages):
            if isinstance(gear, Fleet) or gear.unit != "numbers":
                raise InputError(
                    f"{model} cannot divide the fish of {ages.source!r} that are pooled at "
                    f"{ages.ages[-1]}+ among their ages. Lower last_age to {ages.ages[-1]}, with "
                    "the biology of that plus group; or use the conventional model"
                )
            covered = range(ages.ages[0], stock.ages.stop)
        taken = gear.caught_and_discarded()[0] if isinstance(gear, Fleet) else gear.selectivity
        is_lacking = np.any(taken, axis=(0, 1)) & ~np.isin(stock.ages, covered)
        if _share_of(stock, taken, is_lacking) > _SLIGHT:
            lacking = listing([str(age) for age in np.array(stock.ages)[is_lacking]])
            raise InputError(
                f"{model} needs every age that {ages.source!r} selects, but its ages cover only "
                f"{span(ages.ages)} and lack {lacking}. Add those ages, with zeros if none were "
                "found; or lower last_age to pool them; or use the conventional model"
            )


def _share_of(stock: Stock, selectivity: Any, is_counted: np.ndarray) -> float:
    """That of some ages among the fish that a gear would take from an unfished stock."""
    mortality = np.asarray(stock.natural_mortality).mean(axis=(0, 1))
    alive = np.exp(mortality - mortality.cumsum())
    alive[-1] /= max(-np.expm1(-mortality[-1]), _SLIGHT)
    taken = alive * np.max(selectivity, axis=(0, 1))
    return float(taken[is_counted].sum() / taken.sum()) if is_counted.any() else 0.0


def deaths_by_fleet(stock: Stock, observations: Observations) -> Any:
    """Fish killed, `[..., year, fleet, age]`. NaN where a fleet fished without being sampled.

    Dead discards are added in the proportion that the stock's retention implies.
    """
    samples, parts = {ages.source: ages for ages in observations.compositions}, []
    module = numpy_for(stock, observations)
    for number, fleet in enumerate(stock.fleets):
        ages, catch = samples[fleet.name], observations.catch[..., number]
        columns = window("ages", ages.ages, stock.ages)
        margins = [(0, 0)] * catch.ndim + [(columns.start, len(stock.ages) - columns.stop)]
        shares = module.pad(in_all_years(stock, ages, ages.proportions, 0.0), margins)
        value = fleet.weight[:, 0] if fleet.catch_unit == "weight" else 1.0
        counted, discarded = dataclasses.replace(fleet, selectivity=1.0).caught_and_discarded()
        raised = 1 + discarded / module.where(counted > 0, counted, np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = module.where(catch == 0, 0.0, catch / module.sum(shares * value, axis=-1))
            deaths = scale[..., None] * shares * raised[:, 0]
        parts.append(module.where(deaths < 0, np.nan, deaths))
    return module.stack(parts, axis=-2)
