"""The catches, ages, advice and memory that a rule can read, for one replicate.

Catches and ages are drawn exactly as they are for an assessment, and arrive after the same lags.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mse.advice.allocation import yield_by_fleet
from mse.loop.closed_loop import ClosedLoop
from mse.loop.past import Past, observed, realised_stock
from mse.procedures.information import Records, Series
from operating_models import Year


class Logbook(NamedTuple):
    """Its arrays have a row for every year of the loop's stock, with zeros in those to come.

    Attributes:
        record: The truth, which a rule sees only through its monitoring.
        advice: The TAC. It goes on for the years of the management lag.
    """

    record: Year
    advice: Float[Array, " year"]
    memory: dict[str, tuple[Array, Array]]


def opened(loop: ClosedLoop, lag: int, past: Past, memory: dict[str, Any]) -> Logbook:
    """Before the first decision, with room for values of the shapes in `memory`."""
    return Logbook(
        jax.tree.map(
            lambda part: jnp.pad(part, [(0, len(loop.years))] + [(0, 0)] * (part.ndim - 1)),
            past.record,
        ),
        jnp.full(len(loop.stock.years) + lag, past.initial_catch),
        {name: (jnp.array(False), jnp.zeros(own.shape)) for name, own in memory.items()},
    )


def records_at(shared: tuple[ClosedLoop, int, Any], item: tuple[Past, Logbook]) -> Records:
    """What has been reported by a decision at some time, given the management lag."""
    loop, (past, logbook) = shared[0], item
    stock, record = realised_stock(loop, past), logbook.record
    data, lengths = observed(loop, past, record), None
    if loop.lengths is not None:
        known = len(stock.years) - len(loop.years) + 1 - loop.catch_lag
        lengths = loop.lengths.observe(stock, record, past.key_for("lengths"), known)
    error = data.catch / jnp.where(record.catch > 0, record.catch, 1.0)
    yields = jnp.sum(jax.vmap(yield_by_fleet)(record, stock.schedule()) * error, axis=1)
    ages = [composition.proportions for composition in data.compositions]
    return records_of(shared, (yields, data.catch, logbook.advice, ages, lengths), logbook.memory)


def records_of(
    shared: tuple[ClosedLoop, int, Any], values: tuple[Any, ...], memory: Any
) -> Records:
    """From every year's directed yield, catch by fleet, TAC, proportions at age, and lengths."""
    (loop, lag, time), (yields, catch, advice, proportions, lengths) = shared, values
    before, ages = len(loop.stock.years) - len(loop.years), {}

    def series(values: Array, at_first: int) -> Series:
        return Series(values, at_first + time, at_first, first_year=loop.stock.years[0])

    every = loop.monitoring.compositions
    for sampling, own, late in zip(every, proportions, loop.age_lags, strict=True):
        rows = np.flatnonzero(sampling.is_sampled)
        known = loop.years[0] - max(late, 1) + 1 - sampling.years[0]
        count = jnp.sum(rows < known + time, dtype=int)
        ages[sampling.source] = Series(own[rows], count, int(np.sum(rows < known)))
    catches = {"": yields} | dict(zip(loop.stock.fleet_names, catch.T, strict=True))
    return Records(
        {name: series(own, before + 1 - loop.catch_lag) for name, own in catches.items()},
        series(advice, before + lag),
        ages,
        memory,
        tuple((sampling.source, sampling.ages[0]) for sampling in every),
        lengths=lengths and (series(lengths[0], before + 1 - loop.catch_lag), lengths[1]),
    )


def noted(shared: tuple[ClosedLoop, int, Any], item: tuple[Logbook, Year, Array, Any]) -> Logbook:
    """With the years from a time on, and the plan and the memory of the decision then."""
    (loop, lag, time), (logbook, years, plan, memory) = shared, item
    first = len(loop.stock.years) - len(loop.years) + time
    rows = first + jnp.arange(len(years.ssb))
    return Logbook(
        jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), logbook.record, years),
        jnp.where(jnp.arange(len(logbook.advice)) >= first + lag, plan[-1, 0], logbook.advice),
        memory,
    )
