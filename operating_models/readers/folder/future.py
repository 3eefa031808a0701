"""`[operating_model.future]` of a stock folder, to and from a `StatedFuture`."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
import pandas as pd

from operating_models.assessed.stated_future import StatedFuture
from operating_models.checks import InputError, Values, listing, position_of
from operating_models.readers.folder import schema
from operating_models.stock import Stock

Value = TypeVar("Value")
SCHEDULES = "future"  # the name of the folder that is written


def read_future(given: schema.Future, stock: Stock, later: Stock | None) -> StatedFuture:
    """Return what the assessment assumes of the years after its data, from the keys `given`.

    `later` is the stock in the folder that `schedules` names, or None if it names none.
    """
    for name in given.bycatch_f:
        position_of("bycatch fleet", name, [fleet.name for fleet in stock.fleets if fleet.bycatch])
    benchmark_stock = None
    if (shares := _in_order("benchmark_shares", given.benchmark_shares, stock.groups)) is not None:
        if later is None:
            raise InputError("benchmark_shares needs schedules")
        benchmark_stock = eqx.tree_at(lambda old: old.recruitment_share, later, shares)
    return StatedFuture(
        stock=later,
        fleet_pattern=_in_order("fleet_pattern", given.fleet_pattern, stock.fleet_names),
        bycatch_f={name: np.array(rates) for name, rates in given.bycatch_f.items()},
        interim_catch=_by_year(given.interim_catch),
        interim_f=_by_year(given.interim_f),
        benchmark_stock=benchmark_stock,
        benchmark_pattern=_in_order(
            "benchmark_pattern", given.benchmark_pattern, stock.fleet_names
        ),
        yield_cv=pd.Series(_by_year(given.yield_cv), dtype=float),
        harvest_rate=given.harvest_rate,
        spr=given.spr,
        f_at_spr=given.f_at_spr,
        current_years=given.current_years,
        recruitment=np.array(given.recruitment) if given.recruitment else None,
        unusable=given.unusable,
    )


def future_settings(future: StatedFuture, stock: Stock) -> dict[str, Any]:
    """Return the keys that save a stated future, leaving out those at their defaults."""
    benchmark = future.benchmark_stock
    settings = schema.Future(
        schedules=None if future.stock is None else SCHEDULES,
        spr=future.spr,
        f_at_spr=future.f_at_spr,
        current_years=future.current_years,
        harvest_rate=bool(future.harvest_rate),
        recruitment=[] if future.recruitment is None else future.recruitment.tolist(),
        fleet_pattern=_by_name(stock.fleet_names, future.fleet_pattern),
        bycatch_f={name: rates.tolist() for name, rates in future.bycatch_f.items()},
        interim_catch=_as_text(future.interim_catch),
        interim_f=_as_text(future.interim_f),
        benchmark_pattern=_by_name(stock.fleet_names, future.benchmark_pattern),
        benchmark_shares=_by_name(stock.groups, benchmark and benchmark.recruitment_share),
        yield_cv=_as_text(future.yield_cv.dropna().to_dict()),
        unusable=future.unusable,
    )
    return settings.model_dump(exclude_defaults=True)


def _in_order(key: str, values: dict[str, float], names: Sequence[str]) -> np.ndarray | None:
    """Return the `values` in the order of `names`, or None if there are none."""
    if values and sorted(values) != sorted(names):
        raise InputError(f"{key} needs a value for each of {listing(list(names))}")
    return np.array([values[name] for name in names]) if values else None


def _by_name(names: Sequence[str], values: Values | None) -> dict[str, float]:
    """Return the `values` keyed by their `names`, or an empty dict for None."""
    return {} if values is None else dict(zip(names, np.asarray(values).tolist(), strict=True))


def _by_year(table: dict[str, Value]) -> dict[int, Value]:
    """Return the table with its years as numbers, and not as the text of TOML's keys."""
    return {int(year): values for year, values in table.items()}


def _as_text(table: dict[int, Value]) -> dict[str, Value]:
    """Return the table with its years as text, as TOML's keys must be."""
    return {str(year): values for year, values in table.items()}
