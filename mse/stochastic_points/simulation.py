"""Running a stock for a long time at each F of a grid, with the same random draws at every F."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from operating_models import State
from operating_models.engine.batching import map_replicates
from operating_models.engine.vectorised_batches import widened
from operating_models.quantities import group_sizes, mean_f
from operating_models.schedule import Schedule


class AnyCurve(eqx.Module):
    """Recruits `min(alpha S exp(-ricker S) / (1 + crowding S), plateau)`, which is every curve."""

    alpha: Any
    ricker: Any
    crowding: Any
    plateau: Any

    def __call__(self, ssb: Array) -> Array:
        rising = self.alpha * ssb * jnp.exp(-self.ricker * ssb) / (1 + self.crowding * ssb)
        return jnp.minimum(rising, self.plateau)


class Scan(NamedTuple):
    """What all replicates share.

    Attributes:
        schedules: For each pair of a year of biology and one of selectivity, at a mean F of 1.
        trigger: The SSB below which F falls in proportion. Zero for none.
        recruits: With which each F's starting equilibrium is found.
        kept: How many of the last years count.
        columns: Those of mean F.
        has_discards: If not, none are worked out.
    """

    dynamics: Any
    schedules: Schedule
    f: Float[Array | np.ndarray, " f"]
    trigger: Float[np.ndarray, ""]
    recruits: Float[np.ndarray, ""]
    kept: int
    columns: tuple[int, int]
    has_discards: bool


class Draws(NamedTuple):
    """Of one replicate, or of several along a first axis. All but the curve are by year.

    Attributes:
        picks: Positions among the schedules.
        multipliers: Of the curve. `f_errors` multiply the F, and `ssb_errors` the SSB that is seen.
    """

    curve: AnyCurve
    picks: Any
    multipliers: Any
    f_errors: Any
    ssb_errors: Any


class Outcomes(NamedTuple):
    """`[replicate, kept year, f]`."""

    ssb: Any
    landings: Any
    recruits: Any
    discards: Any


def scanned(scan: Scan, draws: Draws) -> Outcomes:
    """For a batch of replicates."""
    return map_replicates(_one_replicate, scan, draws, purpose="grid")


def _one_replicate(scan: Scan, draws: Draws) -> Outcomes:
    """Every array of the year's step has a last axis of the grid's F, or of length 1."""
    fleets, first = scan.schedules.killed.shape[1], scan.schedules.at(draws.picks[0])
    state = jax.vmap(
        lambda f: scan.dynamics.steady_stock(first, jnp.full(fleets, f), scan.recruits)[0],
        out_axes=-1,
    )(scan.f)
    dynamics, schedules = jax.tree.map(
        lambda own: jnp.asarray(own)[..., None],
        (dataclasses.replace(scan.dynamics, curve=draws.curve), scan.schedules),
    )

    def one_year(carried: tuple[State, Array], inputs: list[Any]) -> tuple[Any, Outcomes]:
        (state, last_f), (pick, multiplier, f_error, ssb_error) = carried, inputs
        schedule, unit = schedules.at(pick), _mean_f_of(scan, pick, state)

        def at(f: Array) -> Any:
            f = f if unit is None else f / unit
            return dynamics.step(state, schedule, jnp.tile(f[None], (fleets, 1)), multiplier[None])

        seen = at(last_f)[1].ssb * ssb_error
        f = scan.f * f_error * jnp.where(seen < scan.trigger, seen / scan.trigger, 1.0)
        following, year = at(f)
        discards = year.discards.sum(axis=0) if scan.has_discards else None
        recruits = year.numbers[:, 0].sum(0)
        return (following, f), Outcomes(year.ssb, year.directed_yield, recruits, discards)

    # The years that do not count have their own loop, which then works out no catches.
    early, kept = [own[: -scan.kept] for own in draws[1:]], [own[-scan.kept :] for own in draws[1:]]
    start = widened(state, scan.f), jnp.asarray(scan.f)
    settled = jax.lax.scan(lambda *year: (one_year(*year)[0], None), start, early)[0]
    return jax.lax.scan(one_year, settled, kept)[1]


def _mean_f_of(scan: Scan, pick: Array, state: State) -> Float[Array, " f"] | None:
    """That of a schedule, which varies as fishing thins some groups. None if there is one group."""
    if len(state.survivors) == 1:
        return None
    schedule = jax.tree.map(lambda part: jnp.asarray(part)[pick], scan.schedules)
    return jax.vmap(
        lambda lane: mean_f(schedule.killed, group_sizes(lane, schedule), scan.columns), -1
    )(state)


def autoregression(normals: np.ndarray, correlation: Any) -> np.ndarray:
    """`[replicate, year]` series with a variance of 1 in every year."""
    series, rest = normals.copy(), np.sqrt(1 - np.square(correlation))
    for year in range(1, series.shape[1]):
        series[:, year] = correlation * series[:, year - 1] + rest * normals[:, year]
    return series
