"""The short-term forecast of ICES advice, from an assessment's last year to the advice year."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators import Estimator, Fit
from mse.harvest import newton_step
from mse.unweighed import with_weights_filled
from operating_models import InputError, State, Year
from operating_models.checks import checked_count, position_of
from operating_models.dynamics.recruitment import Constant
from operating_models.engine.copying import with_fields
from operating_models.engine.vectorised_batches import in_lanes, widened
from operating_models.quantities import group_sizes, mean_f
from operating_models.schedule import BY_FLEET, Schedule

_NEWTON_STEPS, _MOST_DRAWS = 8, 100_000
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
        schedules: That year's and the later ones', for an F of 1 at every age.
        root: Turns independent normals into the errors of log numbers and then log F at age.
        recruits: By year. Those from the position `first` to `last` stand for the future's.
    """

    dynamics: Any
    schedules: tuple[Schedule, Schedule]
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
        cls, forecast: ShortTermForecast, estimator: Estimator, fitted: Fit, rows: tuple[Any, Any]
    ) -> "ForecastStart":
        """`rows` are the positions of the last year with a catch, and of the last estimated."""
        (caught, last), history = rows, fitted.history
        stock = fitted.model.applied_to(estimator.stock)
        before = last - np.arange(len(stock.years))
        stock = with_weights_filled(stock, (before >= 0) & (before < forecast.biology_years))
        every = stock.with_selectivity(dict.fromkeys(stock.fleet_names, 1.0)).schedule()
        dying = jnp.where(every.killed > 0, every.killed, 1.0)
        every = _fished(dataclasses.replace(every, survival_multipliers=None), 1 / dying)

        def mean(values: Array, end: Any, count: int) -> Array:
            return values[end - np.arange(count)].mean(axis=0)

        later = jax.tree.map(lambda own: mean(own, last, forecast.biology_years), every)
        first = jnp.argmax(jnp.isfinite(history.recruits))
        if forecast.recruits_since is not None:
            first = jnp.maximum(first, forecast.recruits_since - stock.years[0])
        dynamics: Any = fitted.model.dynamics(every.at(0))
        return cls(
            dataclasses.replace(dynamics, curve=Constant(jnp.ones(()))),
            (every.at(last), later),
            history.numbers[last],
            history.f_at_age[last],
            mean(history.f_at_age, caught, forecast.selectivity_years),
            *estimator.last_uncertainty(fitted),
            history.recruits,
            first,
            last,
        )


class ShortTermProjection(eqx.Module):
    """Draws of the stock on 1 January of the advice year. An F here is the directed fleets' mean F.

    Attributes:
        directed: Each draw's F at age when their median F is 1.
        recruits: `[year, draw]` for that year and the next.
        survival: Multiplies the survivors of that year.
    """

    dynamics: Any
    schedule: Schedule
    state: State
    directed: Float[Array, "draw fleet group age"]
    bycatch: Float[Array, "fleet group age"]
    recruits: Float[Array, "two draw"]
    survival: Float[Array, "draw older_age"]

    def mean_bycatch(self, columns: Columns) -> Scalar:
        """The mean F of the bycatch fleets."""
        return mean_f(self.bycatch, _group_sizes(self.state, self.schedule), columns)

    def ssb(self, f: Any) -> Scalar:
        """Of the median numbers at age."""
        return self._ssb(self.state, self.recruits[0], f)

    def catch_at(self, f: Any) -> Scalar:
        """Return the median directed catch."""
        return _median(self._step(f)[1].directed_catch)

    def ssb_after(self, f: Any) -> Scalar:
        """In the next year, with this F in both."""
        return self._ssb(_varied(self._step(f)[0], self.survival), self.recruits[1], f)

    def _step(self, f: Any) -> tuple[State, Year]:
        fishing = f * self.directed + self.bycatch[None]
        return _steps(self.dynamics, self.schedule, self.state, fishing, self.recruits[0])

    def _ssb(self, state: State, recruits: Array, f: Any) -> Scalar:
        middle = State(_median(state.survivors), state.past_ssb[0])
        schedule = _fished(self.schedule, f * self.directed.mean(axis=0) + self.bycatch)
        fleets = jnp.ones(len(self.bycatch))
        return self.dynamics.step(middle, schedule, fleets, _median(recruits))[1].ssb


def short_term_projection(
    forecast: ShortTermForecast,
    start: ForecastStart,
    plan: Array,
    ahead: int,
    columns: Columns,
    cap: Any,
) -> ShortTermProjection:
    """In the last year of a `plan` of TACs and multipliers of bycatch F.

    The plan begins with the year after the last catch, and the `start` is so many years `ahead`
    of that catch.
    """
    count, ages = len(plan) - ahead, start.numbers.shape[1]
    width = 0 if start.root is None else start.root.shape[1]
    normals, picks = _draws(forecast.draws, width + (count + 1) * (ages - 1), count + 2)
    errors = np.zeros((forecast.draws, 2 * ages))
    if start.root is not None:
        errors = normals[:, :width] @ start.root.T
    survival: Any = normals[:, width:].reshape(forecast.draws, count + 1, -1).swapaxes(0, 1)
    survival = jnp.exp(
        survival * (0.0 if start.survival_sd is None else start.survival_sd[None, None])
    )
    recruits = _recruits(start, picks)

    numbers = start.numbers[None] * jnp.exp(errors[:, None, :ages])
    own = start.f_at_age[None] * jnp.exp(errors[:, None, None, ages:])
    state = State(numbers[..., 1:], jnp.zeros((forecast.draws, start.schedules[0].first_age)))
    is_bycatch = np.array(start.schedules[0].bycatch, float)[:, None, None]
    level = mean_f(own * (1 - is_bycatch)[None], numbers, columns)
    pattern, bycatch = start.recent_f * (1 - is_bycatch), start.recent_f * is_bycatch
    spread = jnp.where(level > 0, level / jnp.maximum(_median(level), 1e-300), 1.0)

    def unit_f(state: State) -> Array:
        """Each draw's F at age when their median mean F is 1, in the year that starts so."""
        mean = mean_f(pattern, _group_sizes(state, start.schedules[1]), columns)
        return spread[:, None, None, None] * (pattern / jnp.where(mean > 0, mean, 1.0))[None]

    for step, row in enumerate(range(ahead - 1, len(plan) - 1)):
        later = unit_f(state)
        directed, held = later * _median(level), bycatch[None] * plan[row, 1]
        if step == 0:
            directed, held = own * (1 - is_bycatch)[None], own * is_bycatch[None]
        arriving = recruits[step - 1] if step else numbers[..., 0].sum(axis=1)
        year = functools.partial(_steps, start.dynamics, start.schedules[bool(step)], state)
        if forecast.intermediate == "tac" and row >= 0:
            directed = later * _taking(year, (later, held, arriving), plan[row, 0], cap)
        state = _varied(year(directed + held, arriving)[0], survival[step])
    ending = bycatch * plan[-1, 1], recruits[count - 1 : count + 1], survival[count]
    return ShortTermProjection(start.dynamics, start.schedules[1], state, unit_f(state), *ending)


def _taking(year: Any, inputs: tuple[Array, Array, Array], catch: Scalar, cap: Any) -> Scalar:
    """The mean F at which the median draw takes this catch."""
    directed, held, recruits = inputs

    def taken(f: Scalar) -> Scalar:
        return _median(year(f * directed + held, recruits)[1].directed_catch)

    return jax.lax.fori_loop(
        0, _NEWTON_STEPS, lambda _, f: newton_step(taken, f, catch, cap), jnp.zeros(())
    )


def _recruits(start: ForecastStart, picks: np.ndarray) -> Float[Array, "year draw"]:
    count = (start.last - start.first + 1).astype(float)
    if picks.shape[1] > 1:
        return start.recruits[start.first + jnp.floor(picks * count).astype(int)]
    rows = np.arange(len(start.recruits))
    logs = jnp.where((rows >= start.first) & (rows <= start.last), jnp.log(start.recruits), 0.0)
    return jnp.full(picks.shape, jnp.exp(logs.sum() / count))


@functools.lru_cache(maxsize=8)
def _draws(count: int, normals: int, picks: int) -> tuple[np.ndarray, np.ndarray]:
    """`[draw, normal]` and uniform `[pick, draw]`. They are evenly spread, and never change."""
    if count == 1:
        return np.zeros((1, normals)), np.zeros((picks, 1))
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = qmc.Sobol(normals + picks, seed=0).random_base2(int(np.ceil(np.log2(count))))[:count]
    return ndtri(points[:, picks:].clip(1e-9, 1 - 1e-9)), points[:, :picks].T


def _steps(
    dynamics: Any, schedule: Schedule, state: State, fishing: Array, recruits: Array
) -> tuple[State, Year]:
    """One year of every draw, each with its own F at age."""

    def one(state: State, f_at_age: Array, recruits: Scalar) -> tuple[State, Year]:
        parts = dynamics, state, _fished(schedule, f_at_age), jnp.ones(len(f_at_age)), recruits
        return in_lanes(lambda own: own[0].step(widened(own[1], own), *own[2:]), parts)

    return jax.vmap(one)(state, fishing, recruits)


def _fished(schedule: Schedule, factors: Array) -> Schedule:
    """Return the schedule with each fleet's selectivity multiplied by `factors`."""
    return with_fields(schedule, **{name: vars(schedule)[name] * factors for name in BY_FLEET})


def _group_sizes(draws: State, schedule: Schedule) -> Array:
    return group_sizes(State(draws.survivors.mean(axis=0), draws.past_ssb[0]), schedule)


def _varied(state: State, survival: Array) -> State:
    return State(state.survivors * survival[:, None], state.past_ssb)


def _median(values: Array) -> Array:
    return values[0] if len(values) == 1 else jnp.median(values, axis=0)
