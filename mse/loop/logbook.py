"""The catches, ages, advice and memory that a rule can read, for one replicate.

Catches and ages are drawn exactly as they are for an assessment, and arrive after the same lags.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from mse.loop.closed_loop import ClosedLoop
from mse.loop.draws import ReplicateDraws, observed, realised_stock
from mse.loop.state import Moment
from mse.procedures.information import ReportedData, Series
from operating_models import LengthSampling, Year
from operating_models.observation.lengths import MeanLengths, MeanLengthSampling

Memory = dict[str, tuple[Array, Array]]  # by name, whether a rule has stored it, and its value


class Logbook(NamedTuple):
    """The running record from which a rule's catches, ages, past advice and memory are read.

    Its arrays have a row for every year of the loop's stock.

    Attributes:
        record: The truth, which a rule sees only through its monitoring. Years to come are zero.
        advice: The TAC, with extra rows for the management lag. Years to come have the latest.
    """

    record: Year
    advice: Float[Array, " year"]
    memory: Memory


class YearlyData(NamedTuple):
    """Every year's values of what a rule can read, whether or not they have been reported.

    Attributes:
        directed_catch: By weight, as a TAC counts it.
        catch: In each fleet's own unit.
        proportions: At age, for each composition of the monitoring.
        lengths: The mean lengths, and the length at first capture. None if none are measured.
    """

    directed_catch: Float[Array, " year"]
    catch: Float[Array, "year fleet"]
    advice: Float[Array, " advice_year"]
    proportions: list[Float[Array, "sampled_year age"]]
    lengths: tuple[Float[Array, " year"], Scalar] | None


class Entry(NamedTuple):
    """A logbook, with what one decision adds to it.

    Attributes:
        years: The true stock's record from that decision to the next.
        plan: By year, the TAC and the multiplier of bycatch F. Its last row is the new decision.
    """

    logbook: Logbook
    years: Year
    plan: Float[Array, "planned_year two"]
    memory: Memory


def new_logbook(
    loop: ClosedLoop, lag: int, draws: ReplicateDraws, memory: dict[str, jax.ShapeDtypeStruct]
) -> Logbook:
    """Return the logbook before the first decision, with room for a `memory` of these shapes.

    Args:
        lag: The procedure's management lag, in years.
    """
    return Logbook(
        jax.tree.map(
            lambda values: jnp.pad(values, [(0, len(loop.years))] + [(0, 0)] * (values.ndim - 1)),
            draws.record,
        ),
        jnp.full(len(loop.stock.years) + lag, draws.initial_catch),
        {name: (jnp.array(False), jnp.zeros(value.shape)) for name, value in memory.items()},
    )


def with_entry(now: Moment, entry: Entry) -> Logbook:
    """Return the logbook with the years from this moment on, and the decision that began them."""
    logbook = entry.logbook
    first = len(now.loop.stock.years) - len(now.loop.years) + now.time
    rows = first + jnp.arange(len(entry.years.ssb))
    is_decided = jnp.arange(len(logbook.advice)) >= first + now.management_lag
    return Logbook(
        jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop"), logbook.record, entry.years
        ),
        jnp.where(is_decided, entry.plan[-1, 0], logbook.advice),
        entry.memory,
    )


def records_at(now: Moment, replicate: tuple[ReplicateDraws, Logbook]) -> ReportedData:
    """Return what has been reported to a replicate's rule by this moment."""
    loop, (draws, logbook) = now.loop, replicate
    record = logbook.record
    data, schedule = observed(loop, draws, record), realised_stock(loop, draws).schedule()
    # Each fleet's error of observation, as its reported catch over its true catch.
    error, lengths = data.catch / jnp.where(record.catch > 0, record.catch, 1.0), None
    if (measured := data.of_kind(MeanLengths)) is not None:
        lengths = measured.mean, measured.first_capture[0]
    values = YearlyData(
        directed_catch=jnp.sum(record.limited_catch(schedule) * error, axis=1),
        catch=data.catch,
        advice=logbook.advice,
        proportions=[ages.proportions for ages in data.compositions],
        lengths=lengths,
    )
    return records_of(now, values, logbook.memory)


def records_of(now: Moment, values: YearlyData, memory: Memory) -> ReportedData:
    """Return those `values` as series, each of which knows how much of it has been reported."""
    loop, reporting = now.loop, now.loop.reporting
    past_years, compositions = len(loop.stock.years) - len(loop.years), loop.monitoring.compositions

    def series(yearly: Array, known_at_first: int = past_years + 1 - reporting.catch_lag) -> Series:
        known = jnp.asarray(known_at_first + now.time)
        return Series(yearly, known, known_at_first, first_year=loop.stock.years[0])

    ages = {}
    for sampling, proportions, lag in zip(
        compositions, values.proportions, reporting.age_lags, strict=True
    ):
        rows = np.flatnonzero(sampling.is_sampled)
        known = loop.years[0] - max(lag, 1) + 1 - sampling.years[0]
        count = jnp.sum(rows < known + now.time, dtype=int)
        ages[sampling.source] = Series(proportions[rows], count, int(np.sum(rows < known)))
    by_fleet = dict(zip(loop.stock.fleet_names, values.catch.T, strict=True))
    return ReportedData(
        {name: series(catch) for name, catch in ({"": values.directed_catch} | by_fleet).items()},
        series(values.advice, past_years + now.management_lag),
        ages,
        memory,
        tuple((sampling.source, sampling.ages[0]) for sampling in compositions),
        lengths=values.lengths and (series(values.lengths[0]), values.lengths[1]),
    )


def length_sampling(loop: ClosedLoop) -> LengthSampling | None:
    """Return how the loop measures the lengths of its catch, or None if it does not."""
    measured = (s for s in loop.monitoring.records if isinstance(s, MeanLengthSampling))
    return next((sampling.lengths for sampling in measured), None)
