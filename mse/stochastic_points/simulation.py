"""Running a stock for a long time at each F of a grid, with the same random draws at every F."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from operating_models import State
from operating_models.dynamics.instantaneous_step import InstantaneousDynamics
from operating_models.dynamics.interface import Year
from operating_models.dynamics.recruitment import GeneralCurve
from operating_models.engine.batching import map_replicates
from operating_models.engine.copying import with_fields
from operating_models.engine.vectorised_batches import broadcast_to_batch
from operating_models.quantities import group_sizes, mean_f
from operating_models.schedule import Schedule


class Scan(NamedTuple):
    """The stock and the grid of mean F, which are the same in every replicate.

    Attributes:
        schedules: For each pair of a year of biology and one of selectivity, at a mean F of 1.
        trigger: The SSB below which F falls in proportion. Zero for none.
        recruits: Each run starts at the equilibrium of its F with so many recruits a year.
        kept: How many of the last years count.
        columns: The position of the first age of mean F, and one past that of the last.
        has_discards: If not, none are worked out.
    """

    dynamics: InstantaneousDynamics
    schedules: Schedule
    f: Float[Array | np.ndarray, " f"]
    trigger: Float[np.ndarray, ""]
    recruits: Float[Array | np.ndarray, ""]
    kept: int
    columns: tuple[int, int]
    has_discards: bool


class LongRunDraws(NamedTuple):
    """All that is random in one replicate, or in several along a first axis.

    Attributes:
        picks: Which of the scan's schedules each year has.
        multipliers: Multiply the curve's recruits.
        f_errors: Multiply the intended F.
        ssb_errors: Multiply the SSB that the advice rule sees.
    """

    curve: GeneralCurve
    picks: Int[np.ndarray, "*replicate year"]
    multipliers: Float[np.ndarray, "*replicate year"]
    f_errors: Float[np.ndarray, "*replicate year"]
    ssb_errors: Float[np.ndarray, "*replicate year"]


class Outcomes(NamedTuple):
    """What the years that count gave at each F. `discards` is None if the stock has none."""

    ssb: Float[Array, "replicate year f"]
    landings: Float[Array, "replicate year f"]
    recruits: Float[Array, "replicate year f"]
    discards: Float[Array, "replicate year f"] | None


def scanned(scan: Scan, draws: LongRunDraws) -> Outcomes:
    """Run a batch of replicates at every F of the scan."""
    return map_replicates(_one_replicate, scan, draws, purpose="grid")


def _one_replicate(scan: Scan, draws: LongRunDraws) -> Outcomes:
    """Run one replicate at every F at once, and return the years that count.

    Every array of the year's step has a last axis of the grid's F, or of length 1.
    """
    fleets, first = scan.schedules.killed.shape[1], scan.schedules.at(draws.picks[0])
    recruits = jnp.asarray(scan.recruits)
    state = jax.vmap(
        lambda f: scan.dynamics.steady_stock(first, jnp.full(fleets, f), recruits)[0],
        out_axes=-1,
    )(scan.f)
    dynamics, schedules = jax.tree.map(
        lambda values: jnp.asarray(values)[..., None],
        (with_fields(scan.dynamics, curve=draws.curve), scan.schedules),
    )

    def one_year(
        carried: tuple[State, Array], inputs: list[Array]
    ) -> tuple[tuple[State, Array], Outcomes]:
        """Fish for a year at each F of the grid, carrying the stock and the F that was applied."""
        (state, last_f), (pick, multiplier, f_error, ssb_error) = carried, inputs
        schedule, unit = schedules.at(pick), _mean_f_of(scan, pick, state)

        def at(f: Array) -> tuple[State, Year]:
            f = f if unit is None else f / unit
            return dynamics.step(state, schedule, jnp.tile(f[None], (fleets, 1)), multiplier[None])

        # The rule sees the SSB at last year's F, and cuts F in proportion below the trigger.
        seen = at(last_f)[1].ssb * ssb_error
        f = scan.f * f_error * jnp.where(seen < scan.trigger, seen / scan.trigger, 1.0)
        following, year = at(f)
        discards = year.discards.sum(axis=0) if scan.has_discards else None
        recruits = year.numbers[:, 0].sum(0)
        return (following, f), Outcomes(year.ssb, year.directed_yield, recruits, discards)

    # The years that do not count have their own loop, which then works out no catches.
    yearly = [jnp.asarray(values) for values in draws[1:]]
    early = [values[: -scan.kept] for values in yearly]
    kept = [values[-scan.kept :] for values in yearly]
    start = broadcast_to_batch(state, scan.f), jnp.asarray(scan.f)
    settled = jax.lax.scan(lambda *year: (one_year(*year)[0], None), start, early)[0]
    return jax.lax.scan(one_year, settled, kept)[1]


def _mean_f_of(scan: Scan, pick: Array, state: State) -> Float[Array, " f"] | None:
    """Return the mean F of a schedule in each run, which varies as fishing thins some groups.

    With one group it is always 1, and the result is None.
    """
    if len(state.survivors) == 1:
        return None
    schedule = jax.tree.map(lambda values: jnp.asarray(values)[pick], scan.schedules)
    return jax.vmap(
        lambda at_one_f: mean_f(schedule.killed, group_sizes(at_one_f, schedule), scan.columns), -1
    )(state)


def autoregression(normals: np.ndarray, correlation: float | np.ndarray) -> np.ndarray:
    """Turn `[replicate, year]` normals into first-order autoregressions with a variance of 1."""
    series, rest = normals.copy(), np.sqrt(1 - np.square(correlation))
    for year in range(1, series.shape[1]):
        series[:, year] = correlation * series[:, year - 1] + rest * normals[:, year]
    return series
