"""A stock as its managers believe it to be."""

import contextlib
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from mse.harvest import Harvest, take
from mse.procedures.short_term import Columns, ShortTermProjection
from operating_models import FutureRecruitment, InputError, OperatingModel, State, Year
from operating_models.benchmarks.yields import highest_peak, spawning_ratio, steady_year
from operating_models.checks import position_of
from operating_models.dynamics.interface import Dynamics
from operating_models.engine.roots import crossing
from operating_models.engine.vectorised_batches import broadcast_to_batch, in_lanes
from operating_models.quantities import TABLE_NAMES, at_msy, depletion_of, group_sizes, mean_f
from operating_models.schedule import Schedule

# What `estimate[name]` can work out.
QUANTITIES = "ssb", "unfished_ssb", "depletion", "fmsy", "msy", "bmsy"


class Asked:
    """A note of the benchmarks and memories that a rule reads, made while JAX traces the rule.

    The loop then knows what to check and what to store. It passes through `jit` as a constant.
    """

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
    _cohort: Dynamics | None  # with one recruit a year, for SPR. None if the model has no ages
    _schedule: Schedule
    _state: State
    _pattern: Float[Array, " fleet"]  # the directed fleets' proportions of F
    _held: Float[Array, " fleet"]  # the F of bycatch fleets, which no rule's F scales
    _recent_f: Scalar
    _cap: Scalar  # the largest directed F allowed
    _recruitment: FutureRecruitment
    _ahead: Scalar  # years since the last estimated recruitment deviation
    _unfished_ssb: Scalar
    # What a user's estimator returned by name. NaN where it is to be derived instead.
    _stated: dict[str, Scalar] = eqx.field(default_factory=dict)
    _projection: ShortTermProjection | None = None
    _catch_sd: Scalar | None = None
    _recruits: Float[Array, " group"] | None = None  # of this year, or NaN if not estimated
    _columns: Columns | None = eqx.field(default=None, static=True)  # the ages of mean F
    _asked: Asked | None = eqx.field(default=None, static=True)

    def __getitem__(self, name: str) -> Scalar:
        """Return one of `QUANTITIES`, or any quantity that a user's estimator returned."""
        name = {table: attribute for attribute, table in TABLE_NAMES.items()}.get(name, name)
        position_of("estimate", name, [*QUANTITIES, *self._stated])
        return getattr(self, name) if name in QUANTITIES else self._stated[name]

    def __getattr__(self, name: str) -> Scalar:
        """Return a quantity that a user's estimator returned, where no property has its name."""
        if name not in vars(self).get("_stated", ()):
            raise AttributeError(f"an estimate has no {name!r}")
        return self[name]

    @property
    def ssb(self) -> Scalar:
        """The SSB of that year. If fish spawn after 1 January, the recent F acts until then."""
        if self._projection is not None:
            return self._projection.ssb(self._recent_f * self._mean_f(self._pattern))
        return self._stated_or("ssb", self._step(self._state, self._recent_f)[1].ssb)

    @property
    def unfished_ssb(self) -> Scalar:
        """The SSB at equilibrium with no fishing and no bycatch."""
        return self._stated_or("unfished_ssb", self._unfished_ssb)

    @property
    def depletion(self) -> Scalar:
        """The SSB as a share of the unfished SSB."""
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
        """The SSB at equilibrium at `fmsy`."""
        return self._at_msy("bmsy")

    @property
    def catch_sd(self) -> Scalar:
        """The standard error of the log of the catch at FMSY, which a production model gives."""
        if self._catch_sd is None:
            raise InputError("needs an sd, since only a production model gives that of its catch")
        return self._catch_sd

    def f_for_mean(self, mean: ArrayLike) -> Scalar:
        """Return the F that gives this mean F over the loop's `mean_f_ages`, bycatch included."""
        held = self._mean_f(self._held)
        if self._projection is not None and self._columns is not None:
            held = self._projection.mean_bycatch(self._columns)
        return jnp.maximum(mean - held, 0.0) / self._mean_f(self._pattern)

    def ssb_after(self, f: ArrayLike) -> Scalar:
        """Return the SSB of the following year, with this F in both years."""
        if self._projection is not None:
            return self._projection.ssb_after(f * self._mean_f(self._pattern))
        return self._step(self._step(self._state, f)[0], f, 1)[1].ssb

    def catch_at(self, f: ArrayLike) -> Scalar:
        """Return the directed fleets' catch at this F, as a TAC counts it."""
        if self._projection is not None:
            return self._projection.catch_at(f * self._mean_f(self._pattern))
        if not self._dynamics.steps_in_lanes:  # it cannot step many replicates side by side
            return self._step(self._state, f)[1].directed_catch
        schedule, multiplier = self._conditions(0)
        arguments = self._dynamics, self._state, schedule, self._fishing(f), multiplier
        return in_lanes(_catch_in_lanes, arguments)

    def equilibrium(self, f: ArrayLike) -> Year:
        """Return the year that repeats for ever at this F."""
        dynamics = self._dynamics.with_mean_recruitment(self._recruitment.mean)
        return steady_year(dynamics, self._schedule, self._fishing(f))

    def f_at_spr(self, spr: ArrayLike) -> Scalar:
        """Return the F with this spawning potential ratio, or 0 if bycatch alone leaves less.

        It is NaN if even the largest F allowed leaves more.
        """
        if (cohort := self._cohort) is None:
            raise InputError("needs a spawning potential ratio, which this kind of model lacks")
        root = crossing(
            lambda f: spawning_ratio(cohort, self._schedule, self._fishing(f)) - spr,
            jnp.zeros(()),
            self._cap,
        )
        return jnp.where(root < self._cap, root, jnp.nan)

    def rebuilding_f(self, ssb: ArrayLike, years: int | Array) -> Scalar:
        """Return the largest constant F that leaves `ssb` after so many `years`, or else 0."""

        def excess(f: Scalar) -> Scalar:
            state = jax.lax.fori_loop(
                0, years, lambda later, old: self._step(old, f, later)[0], self._state
            )
            return self._step(state, f, years)[1].ssb - ssb

        return crossing(excess, jnp.zeros(()), self._cap)

    def _at_msy(self, name: str) -> Scalar:
        """Return "fmsy", "msy" or "bmsy". A value that the estimator stated comes first."""
        if self._asked is not None:
            self._asked.estimates.add(name)
        fmsy = highest_peak(lambda f: self.equilibrium(f).directed_yield, self._cap)
        fmsy = self._stated_or("fmsy", fmsy)
        return self._stated_or(name, at_msy(fmsy, self.equilibrium(fmsy), self._cap)[name])

    def _stated_or(self, name: str, derived: Scalar) -> Scalar:
        """Return the estimator's value of this name, or the `derived` one if it stated none."""
        stated = self._stated.get(name)
        return derived if stated is None else jnp.where(jnp.isnan(stated), derived, stated)

    def _mean_f(self, fishing: Array) -> Scalar:
        """Return the mean F over the loop's `mean_f_ages`, given each fleet's F."""
        if self._columns is None:
            raise InputError("needs the loop's mean_f_ages")
        if self._cohort is None:
            raise InputError("needs F at age, which this kind of model lacks")
        sizes = group_sizes(self._state, self._conditions(0)[0])
        return mean_f(fishing[:, None, None] * self._schedule.killed, sizes, self._columns)

    def _fishing(self, f: ArrayLike) -> Array:
        """Return each fleet's F, bycatch included, when the directed fleets' F sums to `f`."""
        return f * self._pattern + self._held

    def _conditions(self, later: ArrayLike) -> tuple[Schedule, Scalar]:
        """Return the schedule, and the multiplier of the curve's recruits, so many years later.

        In the first year, recruits that the assessment has estimated replace the expected ones.
        """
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

    def _step(self, state: State, f: ArrayLike, later: ArrayLike = 0) -> tuple[State, Year]:
        """Return the next state and the year's record, after fishing `state` at a directed `f`.

        Args:
            later: How many years after the estimate's own this year is.
        """
        schedule, multiplier = self._conditions(later)
        return self._dynamics.step(state, schedule, self._fishing(f), multiplier)


def _catch_in_lanes(arguments: tuple[Dynamics, State, Schedule, Array, Array]) -> Array:
    """Return one year's directed catch, where every array has a last axis of replicates (lanes)."""
    dynamics, state, schedule, fishing, multiplier = arguments
    _, year = dynamics.step(broadcast_to_batch(state, arguments), schedule, fishing, multiplier)
    return year.directed_catch


def estimate_of(
    model: OperatingModel,
    schedules: tuple[Schedule, Schedule],
    state: State,
    fishing: tuple[Array, Scalar, Array],
    cap: Scalar,
    recruitment: FutureRecruitment,
    unfished_ssb: Scalar | None = None,
) -> Estimate:
    """Return the `Estimate` of a population that follows `model` and is now in this `state`.

    Args:
        schedules: The biology that anchors the stock-recruit curve, and that of the present.
        fishing: The directed fleets' proportions of F, their recent total F, and bycatch F.
        cap: The largest directed F allowed.
        unfished_ssb: Giving it, where it is already known, only saves time.
    """
    (unfished, present), (pattern, recent_f, bycatch_f) = schedules, fishing
    dynamics, cohort = model.dynamics(unfished), None
    with contextlib.suppress(InputError):  # only a rule that asks for SPR is refused
        cohort = model.per_recruit().dynamics(present)
    if unfished_ssb is None:
        unfished_ssb = dynamics.unfished_ssb_under(present, recruitment.mean)
    return Estimate(
        _dynamics=dynamics,
        _cohort=cohort,
        _schedule=present,
        _state=state,
        _pattern=pattern,
        _held=bycatch_f,
        _recent_f=recent_f,
        _cap=jnp.asarray(cap),
        _recruitment=recruitment,
        _ahead=jnp.ones(()),
        _unfished_ssb=unfished_ssb,
    )


def carried_forward(
    estimate: Estimate,
    plan: Float[Array, "year two"],
    between: tuple[Schedule, Array] | None,
    keeps_f: bool = False,
) -> Estimate:
    """Return the estimate as it will be at the start of the last year of a `plan`.

    Args:
        plan: For each year, the catch limit and the multiplier of bycatch F.
        between: The schedules and bycatch F of the years before the last. If None, they are
            the estimate's.
        keeps_f: Those years are fished at the recent F, and not at their catch limits.
    """

    def one_year(
        state: State, inputs: tuple[Array, tuple[Schedule, Array] | None, Array]
    ) -> tuple[State, None]:
        """Step the estimate through one year, at its standing TAC or its recent F."""
        (catch, reduction), known, later = inputs
        schedule, multiplier = estimate._conditions(later)
        schedule, held = known or (schedule, estimate._held)
        if keeps_f:
            fishing = estimate._recent_f * estimate._pattern + reduction * held
            return estimate._dynamics.step(state, schedule, fishing, multiplier)[0], None
        harvest = Harvest(
            patterns=estimate._pattern[None],
            wanted=catch[None],
            held=reduction * held,
            cap=estimate._cap,
            guess=estimate._recent_f,
        )
        return take(estimate._dynamics, state, schedule, harvest, multiplier)[0], None

    if count := len(plan) - 1:
        state = jax.lax.scan(one_year, estimate._state, (plan[:-1], between, jnp.arange(count)))[0]
        ahead = estimate._ahead + count
        estimate = dataclasses.replace(estimate, _state=state, _ahead=ahead, _recruits=None)
    return dataclasses.replace(estimate, _held=plan[-1, 1] * estimate._held)


def without_fishing(estimate: Estimate) -> Estimate:
    """Return the estimate with no recent F or bycatch, so that no catch lowers its SSB."""
    projection = estimate._projection
    if projection is not None:
        projection = dataclasses.replace(projection, bycatch=0 * projection.bycatch)
    return dataclasses.replace(
        estimate, _recent_f=0 * estimate._recent_f, _held=0 * estimate._held, _projection=projection
    )
