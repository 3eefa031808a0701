"""The short-term forecast of ICES advice, from an assessment's last year to the advice year."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from estimators import Estimator, Fit
from estimators.features import last_uncertainty
from mse.harvest import newton_step
from mse.unweighed import with_weights_filled
from operating_models import InputError, State, Year
from operating_models.checks import checked_count, position_of
from operating_models.dynamics.interface import Dynamics
from operating_models.dynamics.recruitment import Constant
from operating_models.engine.copying import with_fields
from operating_models.engine.vectorised_batches import broadcast_to_batch, in_lanes
from operating_models.quantities import group_sizes, mean_f
from operating_models.schedule import BY_FLEET, Schedule

_NEWTON_STEPS, _MOST_DRAWS = 8, 100_000
FAtAge = Float[Array, "draw fleet group age"]
Columns = tuple[int, int]  # the first age of mean F and one past its last, as positions


class ShortTermForecast(eqx.Module):
    """How a procedure carries an assessment forward to the year of the TAC.

    A shortcut or perfect information knows the true model, and takes only `intermediate` from this.

    Args:
        intermediate: Until that year, F stays as last estimated ("f"), or takes the standing "tac".
        biology_years: Weights, maturity and M are the mean of so many of the last years.
        selectivity_years: F at age has the mean pattern of so many of the last years with a catch.
        recruits_since: Recruits are like those estimated from this year on. By default, in all.
        draws: With more than 1, the forecast is the median of so many. They resample those
            recruits, and have any uncertainty in numbers, F and survival that the estimator gives.
            With 1, recruits are the geometric mean.
    """

    intermediate: str = eqx.field(static=True)
    biology_years: int = eqx.field(static=True)
    selectivity_years: int = eqx.field(static=True)
    recruits_since: int | None = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    def __init__(
        self,
        intermediate: Literal["f", "tac"] = "f",
        *,
        biology_years: int = 3,
        selectivity_years: int = 3,
        recruits_since: int | None = None,
        draws: int = 1,
    ) -> None:
        position_of("intermediate", intermediate, ("f", "tac"))
        self.intermediate, self.recruits_since = intermediate, recruits_since
        self.biology_years = checked_count("biology_years", biology_years)
        self.selectivity_years = checked_count("selectivity_years", selectivity_years)
        if checked_count("draws", draws) > _MOST_DRAWS:
            raise InputError(f"draws: must be at most {_MOST_DRAWS:,}")
        self.draws = draws

    def check(self, known: range) -> None:
        """Refuse years that the first assessment, of the `known` years, does not have."""
        if max(self.biology_years, self.selectivity_years) > len(known):
            raise InputError(f"forecast: the first assessment has only {len(known)} years")
        if self.recruits_since is not None and self.recruits_since not in known:
            raise InputError(f"forecast: recruits_since must be within {known[0]}-{known[-1]}")


class ForecastStart(NamedTuple):
    """The last year that an assessment estimates, and what it assumes of later ones.

    Attributes:
        dynamics: With a curve of one recruit, so that a step's multiplier is its recruits.
        last_schedule: The biology of that year, with an F of 1 at every age.
        later_schedule: The same for later years, from the mean of the last few.
        numbers: On 1 January of that year.
        f_at_age: In that year.
        recent_f: The mean F at age of the last few years with a catch.
        root: A square root of the covariance of the errors in log numbers and then log F at age.
            None if the estimator gives none.
        survival_sd: The sd of the yearly log errors in survival, if the model has any.
        recruits: By year. Those from the position `first` to `last` stand for the future's.
    """

    dynamics: Dynamics
    last_schedule: Schedule
    later_schedule: Schedule
    numbers: Float[Array, "group age"]
    f_at_age: Float[Array, "fleet group age"]
    recent_f: Float[Array, "fleet group age"]
    root: Float[Array, "two_ages normal"] | None
    survival_sd: Float[Array, " older_age"] | None
    recruits: Float[Array, " year"]
    first: Array
    last: Array

    @classmethod
    def of(
        cls,
        forecast: ShortTermForecast,
        estimator: Estimator,
        fitted: Fit,
        rows: tuple[Array, Array],
    ) -> "ForecastStart":
        """Return the start that a fit gives.

        `rows` are the positions of the last year with a catch, and of the last year estimated.
        """
        (last_catch, last), history = rows, fitted.history
        stock = fitted.model.applied_to(estimator.stock)
        before = last - np.arange(len(stock.years))
        stock = with_weights_filled(stock, (before >= 0) & (before < forecast.biology_years))
        schedules = stock.with_selectivity(dict.fromkeys(stock.fleet_names, 1.0)).schedule()
        # Rescale so that an F of 1 kills at a rate of 1 at every age, whatever is released alive.
        dying = jnp.where(schedules.killed > 0, schedules.killed, 1.0)
        schedules = _with_scaled_selectivity(
            dataclasses.replace(schedules, survival_multipliers=None), 1 / dying
        )

        def mean(values: Array, end: Array, count: int) -> Array:
            """Return the mean of the `count` years that end with the row `end`."""
            return values[end - np.arange(count)].mean(axis=0)

        later = jax.tree.map(lambda values: mean(values, last, forecast.biology_years), schedules)
        first = jnp.argmax(jnp.isfinite(history.recruits))
        if forecast.recruits_since is not None:
            first = jnp.maximum(first, forecast.recruits_since - stock.years[0])
        return cls(
            with_fields(fitted.model.dynamics(schedules.at(0)), curve=Constant(jnp.ones(()))),
            schedules.at(last),
            later,
            history.numbers[last],
            history.f_at_age[last],
            mean(history.f_at_age, last_catch, forecast.selectivity_years),
            *last_uncertainty(estimator, fitted),
            history.recruits,
            first,
            last,
        )


class ShortTermProjection(eqx.Module):
    """Draws of the stock on 1 January of the advice year. An F here is the directed fleets' mean F.

    Attributes:
        directed: Each draw's F at age when their median F is 1.
        bycatch: The F at age of the bycatch fleets, which is the same in every draw.
        recruits: `[year, draw]` for that year and the next.
        survival: Multiplies the survivors of that year.
    """

    dynamics: Dynamics
    schedule: Schedule
    state: State
    directed: FAtAge
    bycatch: Float[Array, "fleet group age"]
    recruits: Float[Array, "two draw"]
    survival: Float[Array, "draw older_age"]

    def mean_bycatch(self, columns: Columns) -> Scalar:
        """Return the mean F of the bycatch fleets over the ages in `columns`."""
        return mean_f(self.bycatch, _group_sizes(self.state, self.schedule), columns)

    def ssb(self, f: ArrayLike) -> Scalar:
        """Return the SSB of the median numbers at age in the advice year, at this F."""
        return self._ssb(self.state, self.recruits[0], f)

    def catch_at(self, f: ArrayLike) -> Scalar:
        """Return the median directed catch in the advice year, at this F."""
        return _median(self._step(f)[1].directed_catch)

    def ssb_after(self, f: ArrayLike) -> Scalar:
        """Return the SSB of the year after the advice year, with this F in both."""
        return self._ssb(
            _with_survival_errors(self._step(f)[0], self.survival), self.recruits[1], f
        )

    def _step(self, f: ArrayLike) -> tuple[State, Year]:
        """Fish every draw through the advice year."""
        fishing = f * self.directed + self.bycatch[None]
        return _steps(self.dynamics, self.schedule, self.state, fishing, self.recruits[0])

    def _ssb(self, state: State, recruits: Array, f: ArrayLike) -> Scalar:
        """Return the SSB of the median of these draws, with this F until they spawn."""
        middle = State(_median(state.survivors), state.past_ssb[0])
        schedule = _with_scaled_selectivity(
            self.schedule, f * self.directed.mean(axis=0) + self.bycatch
        )
        fleets = jnp.ones(len(self.bycatch))
        return self.dynamics.step(middle, schedule, fleets, _median(recruits))[1].ssb


def short_term_projection(
    forecast: ShortTermForecast,
    start: ForecastStart,
    plan: Float[Array, "year two"],
    ahead: int,
    columns: Columns,
    cap: Scalar,
) -> ShortTermProjection:
    """Return draws of the stock at the start of the last year of a `plan`.

    Args:
        plan: The TAC and the multiplier of bycatch F of each year after the last catch.
        ahead: How many years after that catch the `start` is.
        columns: The ages of mean F.
        cap: The largest mean F that may be used to take a TAC.
    """
    years = len(plan) - ahead
    numbers, last_f, survival, recruits = _forecast_draws(start, forecast.draws, years)
    state = State(numbers[..., 1:], jnp.zeros((forecast.draws, start.last_schedule.first_age)))
    is_bycatch = np.array(start.last_schedule.bycatch, float)[:, None, None]
    last_directed, last_bycatch = last_f * (1 - is_bycatch)[None], last_f * is_bycatch[None]
    pattern, bycatch = start.recent_f * (1 - is_bycatch), start.recent_f * is_bycatch
    # Each draw keeps the ratio of its last mean F to the median's.
    level = mean_f(last_directed, numbers, columns)
    spread = jnp.where(level > 0, level / jnp.maximum(_median(level), 1e-300), 1.0)

    def unit_f(state: State) -> FAtAge:
        """Return each draw's F at age when their median mean F is 1, in a year that starts so."""
        mean = mean_f(pattern, _group_sizes(state, start.later_schedule), columns)
        return spread[:, None, None, None] * (pattern / jnp.where(mean > 0, mean, 1.0))[None]

    # `row` is the year's place in the plan, and -1 is the last year of catch. `held` is bycatch F.
    for step, row in enumerate(range(ahead - 1, len(plan) - 1)):
        if step == 0:  # the assessment's last year, as it was estimated
            schedule, arriving = start.last_schedule, numbers[..., 0].sum(axis=1)
            unit, directed, held = unit_f(state), last_directed, last_bycatch
        else:
            schedule, arriving, unit = start.later_schedule, recruits[step - 1], unit_f(state)
            directed, held = unit * _median(level), bycatch[None] * plan[row, 1]
        year_at = functools.partial(_steps, start.dynamics, schedule, state, recruits=arriving)
        if forecast.intermediate == "tac" and row >= 0:
            directed = unit * _f_that_takes(year_at, unit, held, plan[row, 0], cap)
        state = _with_survival_errors(year_at(directed + held)[0], survival[step])
    return ShortTermProjection(
        dynamics=start.dynamics,
        schedule=start.later_schedule,
        state=state,
        directed=unit_f(state),
        bycatch=bycatch * plan[-1, 1],
        recruits=recruits[years - 1 : years + 1],
        survival=survival[years],
    )


class _ForecastDraws(NamedTuple):
    """Draws of the last estimated year, and of later survival multipliers and recruits."""

    numbers: Float[Array, "draw group age"]
    f_at_age: FAtAge
    survival: Float[Array, "year draw older_age"]
    recruits: Float[Array, "year draw"]


def _forecast_draws(start: ForecastStart, draws: int, years: int) -> _ForecastDraws:
    """Return all that is random in a forecast that steps so many `years` to the advice year."""
    ages = start.numbers.shape[1]
    width = 0 if start.root is None else start.root.shape[1]
    normals, picks = _sobol_points(draws, width + (years + 1) * (ages - 1), years + 2)
    errors = np.zeros((draws, 2 * ages))
    if start.root is not None:
        errors = normals[:, :width] @ start.root.T
    of_survival = normals[:, width:].reshape(draws, years + 1, -1).swapaxes(0, 1)
    survival_sd = 0.0 if start.survival_sd is None else start.survival_sd[None, None]
    return _ForecastDraws(
        numbers=start.numbers[None] * jnp.exp(errors[:, None, :ages]),
        f_at_age=start.f_at_age[None] * jnp.exp(errors[:, None, None, ages:]),
        survival=jnp.exp(of_survival * survival_sd),
        recruits=_recruits(start, picks),
    )


def _f_that_takes(
    year_at: Callable[[FAtAge], tuple[State, Year]],
    unit: FAtAge,
    held: FAtAge,
    catch: Scalar,
    cap: Scalar,
) -> Scalar:
    """Return the f at which the median draw takes `catch`, when F at age is `f * unit + held`."""

    def taken(f: Scalar) -> Scalar:
        return _median(year_at(f * unit + held)[1].directed_catch)

    return jax.lax.fori_loop(
        0, _NEWTON_STEPS, lambda _, f: newton_step(taken, f, catch, cap), jnp.zeros(())
    )


def _recruits(start: ForecastStart, picks: np.ndarray) -> Float[Array, "year draw"]:
    """Return past recruits resampled by uniform `picks`, or for one draw their geometric mean."""
    count = (start.last - start.first + 1).astype(float)
    if picks.shape[1] > 1:
        return start.recruits[start.first + jnp.floor(picks * count).astype(int)]
    rows = np.arange(len(start.recruits))
    logs = jnp.where((rows >= start.first) & (rows <= start.last), jnp.log(start.recruits), 0.0)
    return jnp.full(picks.shape, jnp.exp(logs.sum() / count))


@functools.lru_cache(maxsize=8)
def _sobol_points(count: int, normals: int, picks: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `[draw, normal]` standard normals and `[pick, draw]` uniforms, for `count` draws.

    They are evenly spread, and the same at every call. A single draw is all zeros.
    """
    if count == 1:
        return np.zeros((1, normals)), np.zeros((picks, 1))
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = qmc.Sobol(normals + picks, seed=0).random_base2(int(np.ceil(np.log2(count))))[:count]
    return ndtri(points[:, picks:].clip(1e-9, 1 - 1e-9)), points[:, :picks].T


def _steps(
    dynamics: Dynamics, schedule: Schedule, state: State, fishing: FAtAge, recruits: Array
) -> tuple[State, Year]:
    """Step every draw through one year, each with its own F at age and recruits.

    Returns:
        Each draw's next state, and its record of the year.
    """

    def one_draw(state: State, f_at_age: Array, recruits: Scalar) -> tuple[State, Year]:
        fleets = jnp.ones(len(f_at_age))
        return in_lanes(
            _step_in_lanes,
            (dynamics, state, _with_scaled_selectivity(schedule, f_at_age), fleets, recruits),
        )

    return jax.vmap(one_draw)(state, fishing, recruits)


def _step_in_lanes(arguments: tuple[Dynamics, State, Schedule, Array, Array]) -> tuple[State, Year]:
    """Step one year, where every array has a last axis of draws (lanes)."""
    dynamics, state, schedule, fishing, recruits = arguments
    return dynamics.step(broadcast_to_batch(state, arguments), schedule, fishing, recruits)


def _with_scaled_selectivity(schedule: Schedule, factors: Array) -> Schedule:
    """Return the schedule with each fleet's selectivity multiplied by `factors`."""
    return with_fields(schedule, **{name: vars(schedule)[name] * factors for name in BY_FLEET})


def _group_sizes(draws: State, schedule: Schedule) -> Array:
    """Return the weight of each group in mean F, from the mean numbers of the draws."""
    return group_sizes(State(draws.survivors.mean(axis=0), draws.past_ssb[0]), schedule)


def _with_survival_errors(state: State, survival: Array) -> State:
    """Return the draws with their survivors multiplied by the errors in `survival`."""
    return State(state.survivors * survival[:, None], state.past_ssb)


def _median(values: Array) -> Array:
    """Return the median over draws, which are the first axis."""
    return values[0] if len(values) == 1 else jnp.median(values, axis=0)
