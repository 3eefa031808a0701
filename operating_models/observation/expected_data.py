"""What each kind of data measures, given a population's history.

For indices and ages, a record need hold only the stock's last years, back to the first sampled.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from operating_models.checks import InputError, position_of
from operating_models.dynamics.instantaneous import log1p_ratio
from operating_models.dynamics.interface import Year
from operating_models.engine.compiling import numpy_for
from operating_models.stock import Stock, Survey, span


def window(label: str, part: range, whole: range) -> slice:
    """Where some years or ages lie among the stock's."""
    if not part or part[0] < whole[0] or part[-1] > whole[-1]:
        raise InputError(f"{label} {part.start}-{part.stop - 1} must lie within {span(whole)}")
    return slice(part.start - whole.start, part.stop - whole.start)


def rows_of(label: str, years: range, stock: Stock) -> slice:
    """Counted from the end, so that they suit a record that starts later than the stock."""
    rows, count = window(label, years, stock.years), len(stock.years)
    return slice(rows.start - count, rows.stop - count or None)


def survey_weights(stock: Stock, survey: str, years: range) -> Float[Array, "year group age"]:
    """What one fish of each age adds to a survey's index."""
    gear = stock.surveys[position_of("survey", survey, stock.survey_names)]
    rows = rows_of(f"index {survey!r}: years", years, stock)
    if gear.unit == "numbers":
        return gear.selectivity[rows]
    weight = stock.weight if gear.weight is None else gear.weight
    return gear.selectivity[rows] * (weight if gear.unit == "weight" else stock.fecundity)[rows]


def numbers_seen(stock: Stock, record: Year, gears: Sequence[Survey], rows: slice) -> Array:
    """Numbers `[survey, year, group, age]` at the time of each survey, or over its duration.

    The first axis has length 1 if all are on 1 January. The discrete model's harvests count as if
    spread over the year.
    """
    numbers, module = record.numbers[rows][None], numpy_for(stock, record)
    timing, duration = np.array([[gear.timing, gear.duration] for gear in gears]).T.reshape(
        2, -1, 1, 1, 1
    )
    if not (timing.any() or duration.any()):
        return numbers
    natural: Any = stock if record.natural_mortality is None else record
    total = (natural.natural_mortality[rows] + record.f_at_age[rows].sum(axis=1))[None]
    survival, crowding = module.exp(-timing * total), None
    if record.crowding is not None:
        older = numbers.shape[-1] - record.crowding.shape[-1]
        crowding = module.pad(record.crowding[rows], ((0, 0), (0, 0), (0, older)))[None]
        survival /= 1 + crowding * -module.expm1(-timing * total) / total
    if not duration.any():
        return numbers * survival
    exposure = -module.expm1(-duration * total) / total
    thinning = 1.0 if crowding is None else log1p_ratio(crowding * survival * exposure)
    mean = module.where(duration > 0, exposure / np.where(duration > 0, duration, 1.0), 1.0)
    return numbers * survival * mean * thinning


def expected_index(stock: Stock, record: Year, survey: str, years: range) -> Float[Array, " year"]:
    """The abundance that an index is proportional to (Forrest et al. 2013, eq. 18)."""
    weights, gear = (
        survey_weights(stock, survey, years),
        stock.surveys[stock.survey_names.index(survey)],
    )
    numbers = numbers_seen(stock, record, [gear], rows_of("years", years, stock))[0]
    return (numbers * weights).sum(axis=(1, 2))


def composition_window(stock: Stock, source: str, years: range, ages: range) -> tuple[slice, slice]:
    """The rows and columns that an age composition covers, once checked against `stock`."""
    position_of("fleet or survey", source, stock.fleet_names + stock.survey_names)
    if len(ages) < 2:
        raise InputError(f"ages of {source!r}: a composition needs at least two ages")
    return (
        rows_of(f"ages of {source!r}: years", years, stock),
        window(f"ages of {source!r}: ages", ages, stock.ages),
    )


def expected_at_age(
    stock: Stock, record: Year, source: str, years: range, ages: range
) -> Float[Array, "year age"]:
    """The numbers that an age composition samples, summed over groups."""
    rows, _ = composition_window(stock, source, years, ages)
    if source in stock.fleet_names:
        seen = record.catch_at_age[rows, stock.fleet_names.index(source)]
    else:
        gear = stock.surveys[stock.survey_names.index(source)]
        seen = numbers_seen(stock, record, [gear], rows)[0] * gear.selectivity[rows]
    return in_columns(stock, source, ages, seen.sum(axis=1))


def is_pooled(stock: Stock, source: str, ages: range) -> bool:
    """Whether the last of these ages of a sample holds the stock's older ages too."""
    return stock.gear(source).plus_age == ages[-1]


def in_columns(stock: Stock, source: str, ages: range, amounts: Any) -> Any:
    """From `[..., age]` amounts at all the stock's ages to those at the `ages` of a sample."""
    columns = window(f"ages of {source!r}: ages", ages, stock.ages)
    if not is_pooled(stock, source, ages):
        return amounts[..., columns]
    oldest = amounts[..., columns.stop - 1 :].sum(axis=-1, keepdims=True)
    younger = amounts[..., columns.start : columns.stop - 1]
    return numpy_for(amounts).concatenate([younger, oldest], axis=-1)


def outside_f_window(stock: Stock, age: int, years: range) -> tuple[slice, slice]:
    """The rows and the column that an outside F covers, once checked against `stock`."""
    if stock.is_bycatch.all():
        raise InputError("outside F: the stock has no directed fleet")
    return (
        window("outside F: years", years, stock.years),
        window("outside F: age", range(age, age + 1), stock.ages),
    )


def directed_f_at_age(stock: Stock, record: Year, age: int, years: range) -> Float[Array, ""]:
    """The mean over `years` of `directed_f_by_year`."""
    return jnp.mean(directed_f_by_year(stock, record, age, years))


def directed_f_by_year(stock: Stock, record: Year, age: int, years: range) -> Float[Array, " year"]:
    """The directed fleets' F at one age, weighting groups by numbers."""
    rows, column = outside_f_window(stock, age, years)
    directed = (~stock.is_bycatch)[None, :, None, None]
    fishing = jnp.where(directed, record.f_at_age[rows, :, :, column], 0.0).sum(axis=1)
    numbers = record.numbers[rows, :, column]
    return jnp.sum(fishing * numbers, axis=(1, 2)) / jnp.sum(numbers, axis=(1, 2))
