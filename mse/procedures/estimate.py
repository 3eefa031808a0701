"""A stock as its managers believe it to be."""

import contextlib
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from mse.harvest import Harvest, take
from mse.procedures.short_term import Columns, ShortTermProjection
from operating_models import FutureRecruitment, InputError, OperatingModel, State, Year
from operating_models.benchmarks.yields import highest_peak, spawning_ratio, steady_year
from operating_models.checks import position_of
from operating_models.dynamics.interface import Dynamics
from operating_models.engine.roots import crossing
from operating_models.engine.vectorised_batches import in_lanes, widened
from operating_models.quantities import TABLE_NAMES, at_msy, depletion_of, group_sizes, mean_f
from operating_models.schedule import Schedule

# What `estimate[name]` can work out.
QUANTITIES = "ssb", "unfished_ssb", "depletion", "fmsy", "msy", "bmsy"


class Asked:
    """The names that a rule asks for while it is traced. It passes through `jit` as a constant."""

    def __init__(self) -> None:
        self.estimates, self.memories = set[str](), set[str]()


class Estimate(eqx.Module):
    """The stock at the start of the first year that a decision is for.

    F is the sum of the directed fleets' F. Those keep their recent proportions, bycatch keeps its
    F, and recruitment is its mean, given the last deviation. Equilibria, the unfished one too, have
    that year's biology. If the procedure has a short-term forecast, that gives `ssb`, `ssb_after`
    and `catch_at`. A benchmark that does not exist is NaN.

    Whatever a user's own estimator returns is here too, as `estimate["name"]` or `estimate.name`.
    It is as the function gave it, and takes the place of any value of that name below.
    """

    _dynamics: Dynamics
    _cohort: Dynamics | None
    _schedule: Schedule
    _state: State
    _pattern: Float[Array, " fleet"]
    _held: Float[Array, " fleet"]
    _recent_f: Scalar
    _cap: Scalar
    _recruitment: FutureRecruitment
    _ahead: Scalar  # years from that last deviation
    _unfished_ssb: Scalar
    _stated: dict[str, Scalar] = eqx.field(default_factory=dict)
    _projection: ShortTermProjection | None = None
    _catch_sd: Scalar | None = None
    _recruits: Float[Array, " group"] | None = None  # of this year, or NaN if not estimated
    _columns: Columns | None = eqx.field(default=None, static=True)
    _asked: Asked | None = eqx.field(default=None, static=True)

    def __getitem__(self, name: str) -> Scalar:
        name = {table: own for own, table in TABLE_NAMES.items()}.get(name, name)
        position_of("estimate", name, [*QUANTITIES, *self._stated])
        return getattr(self, name) if name in QUANTITIES else self._stated[name]

    def __getattr__(self, name: str) -> Scalar:
        if name not in vars(self).get("_stated", ()):
            raise AttributeError(f"an estimate has no {name!r}")
        return self[name]

    @property
    def ssb(self) -> Scalar:
        """If spawning is later in the year, this is at the recent F."""
        if self._projection is not None:
            return self._projection.ssb(self._recent_f * self._mean_f(self._pattern))
        return self._stated_or("ssb", self._step(self._state, self._recent_f)[1].ssb)

    @property
    def unfished_ssb(self) -> Scalar:
        """With no fishing and no bycatch."""
        return self._stated_or("unfished_ssb", self._unfished_ssb)

    @property
    def depletion(self) -> Scalar:
        """`ssb` over `unfished_ssb`."""
        return self._stated_or("depletion", depletion_of(self.ssb, self.unfished_ssb))

    @property
    def fmsy(self) -> Scalar:
        """The F with the most landings at equilibrium. NaN if they have no peak."""
        return self._at_msy("fmsy")

    @property
    def msy(self) -> Scalar:
        """The landings at equilibrium at `fmsy`."""
        return self._at_msy("msy")

    @property
    def bmsy(self) -> Scalar:
        """The SSB of that equilibrium."""
        return self._at_msy("bmsy")

    @property
    def catch_sd(self) -> Scalar:
        """The standard error of the log of the catch at FMSY, which a production model gives."""
        if self._catch_sd is None:
            raise InputError("needs an sd, since only a production model gives that of its catch")
        return self._catch_sd

    def f_for_mean(self, mean: Any) -> Scalar:
        """The F at which the mean F over the loop's `mean_f_ages`, bycatch included, is this."""
        held = self._mean_f(self._held)
        if self._projection is not None and self._columns is not None:
            held = self._projection.mean_bycatch(self._columns)
        return jnp.maximum(mean - held, 0.0) / self._mean_f(self._pattern)

    def ssb_after(self, f: Any) -> Scalar:
        """The SSB of the following year, with this F in both."""
        if self._projection is not None:
            return self._projection.ssb_after(f * self._mean_f(self._pattern))
        return self._step(self._step(self._state, f)[0], f, 1)[1].ssb

    def catch_at(self, f: Any) -> Scalar:
        """Return the directed fleets' catch in that year, as a TAC counts it."""
        if self._projection is not None:
            return self._projection.catch_at(f * self._mean_f(self._pattern))
        if not self._dynamics.steps_in_lanes:
            return self._step(self._state, f)[1].directed_catch
        schedule, multiplier = self._conditions(0)
        parts = self._dynamics, self._state, schedule, self._fishing(f), multiplier
        return in_lanes(_catch_in_lanes, parts)

    def equilibrium(self, f: Any) -> Year:
        """The year that repeats for ever at this F."""
        dynamics = self._dynamics.with_mean_recruitment(self._recruitment.mean)
        return steady_year(dynamics, self._schedule, self._fishing(f))

    def f_at_spr(self, spr: Any) -> Scalar:
        """The F with this spawning potential ratio. It is 0 if bycatch alone leaves less.

        It is NaN if even the largest F allowed leaves more.
        """
        if (cohort := self._cohort) is None:
            raise InputError("needs a spawning potential ratio, which this kind of model lacks")
        found = crossing(
            lambda f: spawning_ratio(cohort, self._schedule, self._fishing(f)) - spr,
            jnp.zeros(()),
            self._cap,
        )
        return jnp.where(found < self._cap, found, jnp.nan)

    def rebuilding_f(self, ssb: Any, years: Any) -> Scalar:
        """The largest constant F that leaves `ssb` so many `years` later. It is 0 if none does."""

        def excess(f: Scalar) -> Scalar:
            state = jax.lax.fori_loop(
                0, years, lambda later, old: self._step(old, f, later)[0], self._state
            )
            return self._step(state, f, years)[1].ssb - ssb

        return crossing(excess, jnp.zeros(()), self._cap)

    def _at_msy(self, name: str) -> Scalar:
        if self._asked is not None:
            self._asked.estimates.add(name)
        best = highest_peak(lambda f: self.equilibrium(f).directed_yield, self._cap)
        best = self._stated_or("fmsy", best)
        return self._stated_or(name, at_msy(best, self.equilibrium(best), self._cap)[name])

    def _stated_or(self, name: str, derived: Scalar) -> Scalar:
        stated = self._stated.get(name)
        return derived if stated is None else jnp.where(jnp.isnan(stated), derived, stated)

    def _mean_f(self, fishing: Array) -> Scalar:
        if self._columns is None:
            raise InputError("needs the loop's mean_f_ages")
        if self._cohort is None:
            raise InputError("needs F at age, which this kind of model lacks")
        sizes = group_sizes(self._state, self._conditions(0)[0])
        return mean_f(fishing[:, None, None] * self._schedule.killed, sizes, self._columns)

    def _fishing(self, f: Any) -> Array:
        return f * self._pattern + self._held

    def _conditions(self, later: Any) -> tuple[Schedule, Scalar]:
        """The schedule and the multiplier of the curve's recruits, so many years later."""
        schedule = self._schedule
        expected = self._recruitment.expected(self._ahead + jnp.asarray(later, float))
        if self._recruits is None:
            return schedule, expected
        total, fishing = self._recruits.sum(), self._fishing(self._recent_f)
        on_curve = self._dynamics.step(self._state, schedule, fishing, 1.0)[1].recruits
        is_known = (later == 0) & jnp.isfinite(total) & (on_curve > 0)
        shares = jnp.where(
            is_known & (total > 0), self._recruits / total, schedule.recruitment_share
        )
        multiplier = jnp.where(is_known, total / on_curve, expected)
        return dataclasses.replace(schedule, recruitment_share=shares), multiplier

    def _step(self, state: State, f: Any, later: Any = 0) -> tuple[State, Year]:
        schedule, multiplier = self._conditions(later)
        return self._dynamics.step(state, schedule, self._fishing(f), multiplier)


def _catch_in_lanes(arguments: tuple[Dynamics, State, Schedule, Array, Array]) -> Array:
    dynamics, state, schedule, fishing, multiplier = arguments
    return dynamics.step(widened(state, arguments), schedule, fishing, multiplier)[1].directed_catch


def estimate_of(
    model: OperatingModel,
    schedules: tuple[Schedule, Schedule],
    state: State,
    fishing: tuple[Array, Scalar, Array],
    cap: Scalar,
    recruitment: FutureRecruitment,
    unfished_ssb: Scalar | None = None,
) -> Estimate:
    """`schedules` are unfished and present. `fishing` is the pattern, its F and the held F.

    Giving the `unfished_ssb`, where it is already known, only saves time.
    """
    pattern, recent_f, held = fishing
    dynamics, cohort = model.dynamics(schedules[0]), None
    with contextlib.suppress(InputError):  # only a rule that asks for SPR is refused
        cohort = model.per_recruit().dynamics(schedules[1])
    if unfished_ssb is None:
        unfished_ssb = dynamics.unfished_ssb_under(schedules[1], recruitment.mean)
    future = jnp.asarray(cap), recruitment, jnp.ones(()), unfished_ssb
    return Estimate(dynamics, cohort, schedules[1], state, pattern, held, recent_f, *future)


def carried_forward(
    estimate: Estimate,
    plan: Float[Array, "year two"],
    between: tuple[Schedule, Array] | None,
    keeps_f: bool = False,
) -> Estimate:
    """In the last year of a `plan` of catch limits and multipliers of bycatch F.

    The years before it have the schedules and bycatch F of `between`, or else the estimate's.
    If it `keeps_f`, they have the recent F in place of those limits.
    """

    def one_year(state: State, inputs: Any) -> tuple[State, None]:
        (catch, reduction), known, later = inputs
        schedule, multiplier = estimate._conditions(later)
        schedule, held = known or (schedule, estimate._held)
        if keeps_f:
            fishing = estimate._recent_f * estimate._pattern + reduction * held
            return estimate._dynamics.step(state, schedule, fishing, multiplier)[0], None
        rest = reduction * held, estimate._cap, estimate._recent_f
        harvest = Harvest(estimate._pattern[None], catch[None], *rest)
        return take(estimate._dynamics, state, schedule, harvest, multiplier)[0], None

    if count := len(plan) - 1:
        state = jax.lax.scan(one_year, estimate._state, (plan[:-1], between, jnp.arange(count)))[0]
        ahead = estimate._ahead + count
        estimate = dataclasses.replace(estimate, _state=state, _ahead=ahead, _recruits=None)
    return dataclasses.replace(estimate, _held=plan[-1, 1] * estimate._held)


def without_fishing(estimate: Estimate) -> Estimate:
    """With no recent F and no bycatch, so that no catch before spawning lowers its SSB."""
    projection = estimate._projection
    if projection is not None:
        projection = dataclasses.replace(projection, bycatch=0 * projection.bycatch)
    return dataclasses.replace(
        estimate, _recent_f=0 * estimate._recent_f, _held=0 * estimate._held, _projection=projection
    )
