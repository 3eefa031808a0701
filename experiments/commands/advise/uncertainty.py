"""What parameter and recruitment uncertainty do to advice.

The overfishing limit (OFL) is the catch at the MFMT, the F above which there is overfishing. P* is
the quantile of the advised catch that is taken as acceptable. A future is one random projection.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from experiments.commands.advise.settings import AdviceSettings
from experiments.commands.advise.sources import AdviceInputs
from mse import Forecast, Target, rebuilding_f
from mse.advice.targets import f_at
from mse.conditioned import ForecastAssumptions
from operating_models import History, OperatingModel, select
from operating_models.assessed.conditioned import Draws
from operating_models.engine.batching import map_replicates
from operating_models.engine.randomness import process_key, seed_key, yearly_normals


class CatchUncertainty(NamedTuple):
    """The uncertainty of each year's yield.

    Attributes:
        buffered: The P* quantile of the yield that is advised.
        lower: The lower end of the OFL's 95% interval.
        upper: Its upper end.
        origin: Where the uncertainty comes from, in words.
    """

    buffered: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    origin: str


class _Future(NamedTuple):
    """One random future: its number, and its draw of the parameters if the fit has any."""

    number: Array | np.ndarray
    draw: Draws | None


class _Policy(NamedTuple):
    """How each future is fished.

    Attributes:
        aim: The SPR, or the name of the reference point, that sets the MFMT.
        plan: The F of each managed year under a rebuilding plan, or None if there is none.
    """

    aim: float | str
    plan: np.ndarray | None


class _RebuildingGoal(NamedTuple):
    """A goal that SSB reaches `depletion`, a share of its unfished level, by the `year`.

    `solve` finds the largest constant F, or the largest constant catch, that meets it.
    """

    solve: Callable[[Forecast, Array, int], Target]
    depletion: Array
    year: int


_Goal = TypeVar("_Goal", _Policy, _RebuildingGoal)


class _Futures(eqx.Module):
    """Makes the forecast of each random future, by its number.

    Futures come in pairs with opposite errors, which makes their medians several times as precise.

    Attributes:
        estimate: The population of a future that has no parameter draw.
        survival_sd: Of the log errors in survival to each age but the first, if there are any.
    """

    assumptions: ForecastAssumptions
    estimate: tuple[OperatingModel, History] | None
    survival_sd: np.ndarray | None
    key: PRNGKeyArray

    def forecast(self, future: _Future) -> Forecast:
        """Return one future's forecast. Its recruitment goes on from its own last deviation."""
        number, draw = future
        population = self.estimate if draw is None else self.assumptions.population(draw)
        assert population is not None
        model, history = population
        years = range(history.years.stop, history.years.stop + self.assumptions.options["years"])
        # Futures 0 and 1 share their random numbers with opposite signs, and so do 2 and 3.
        key, sign = jax.random.fold_in(self.key, number // 2), jnp.where(number % 2 == 0, 1.0, -1.0)
        normals = sign * yearly_normals(process_key(key, "recruitment"), years)
        multipliers = history.recruitment.following(normals)
        if (prescribed := self.assumptions.options["recruitment_multipliers"]) is not None:
            # These take the place of the expected recruitment, and the errors vary about them.
            multipliers *= prescribed / history.recruitment.expected(1 + np.arange(len(years)))
        forecast = self.assumptions.forecast(model, history, recruitment_multipliers=multipliers)
        if (sd := self.survival_sd) is None:
            return forecast
        entered = range(years.start, years.stop + 1)
        normals = sign * yearly_normals(process_key(key, "survival"), entered, sd.shape)
        # Lognormal errors with a mean of 1.
        return forecast.with_survival(jnp.exp(sd[None] * (normals - sd[None] / 2)))


def catch_uncertainty(
    source: AdviceInputs,
    settings: AdviceSettings,
    seed: int,
    years: range,
    ofl: np.ndarray,
    advised: np.ndarray,
    plan: np.ndarray | None,
) -> CatchUncertainty:
    """Return each year's P* quantile of the advised catch, and the 95% interval of the OFL.

    They come from random futures if the fit has draws and the user gives no CV. Otherwise the catch
    is normal about its estimate, so a quantile is `catch * (1 + z * CV)`.

    Args:
        ofl: The catch at the MFMT in each of `years`, at the estimates.
        advised: The catch under any `plan` in those years, or else the same as `ofl`.
        plan: The F of each managed year, if that is not the MFMT.
    """
    if source.conditioned.draws is not None and not settings.yield_cv:
        limits, planned = _in_futures(
            _catches_in_future, source, settings, seed, _Policy(settings.aim, plan)
        )
        buffered = np.quantile(planned, settings.p_star, axis=0)
        lower, upper = np.quantile(limits, (0.025, 0.975), axis=0)
        origin = (
            f"{settings.draws:,} futures, each with a draw of the fit's parameters and random "
            "recruitment"
        )
        return CatchUncertainty(buffered, lower, upper, origin)
    if settings.yield_cv:
        cv, origin = np.full(len(years), settings.yield_cv), "the CV given"
    else:
        # A year without a CV takes the last one since `years[0]`, or else the next.
        assessed = source.conditioned.future.yield_cv
        known = assessed.reindex(range(years[0], max(years.stop, *assessed.index, 0)))
        cv, origin = known.ffill().bfill().loc[list(years)].to_numpy(), "the run's standard errors"
    normals = [NormalDist().inv_cdf(level) for level in (settings.p_star, 0.025, 0.975)]
    buffer, lower, upper = np.maximum(1 + np.outer(normals, cv), 0)
    return CatchUncertainty(buffer * advised, lower * ofl, upper * ofl, origin)


def rebuilding_draws(
    source: AdviceInputs,
    settings: AdviceSettings,
    target: float,
    seed: int,
    solve: Callable[[Forecast, Array, int], Target] = rebuilding_f,
) -> np.ndarray:
    """Return the largest constant F that rebuilds the stock in each future, or -1 if none does.

    Args:
        target: The SSB to reach, as a share of each future's own unfished SSB.
        solve: Finds that F in one future. With `rebuilding_catch`, the results are catches.
    """
    assert settings.rebuild_by is not None
    goal = _RebuildingGoal(solve, jnp.asarray(target), settings.rebuild_by)
    return np.asarray(_in_futures(_rebuilding_in_future, source, settings, seed, goal))


def _in_futures(
    function: Callable[[tuple[_Futures, _Goal], _Future], PyTree],
    source: AdviceInputs,
    settings: AdviceSettings,
    seed: int,
    goal: _Goal,
) -> PyTree:
    """Return `function`'s result for the `goal` in each random future, along a new first axis.

    The futures take the fit's draws of parameters in turn, or its estimates if it has no draws.
    """
    conditioned, numbers = source.conditioned, np.arange(settings.draws)
    estimate, draws = None, None
    if conditioned.draws is None:
        estimate = conditioned.model, conditioned.history()
    else:
        draws = select(conditioned.draws, numbers % len(conditioned.draws[1]))
    sds = None
    if np.any(conditioned.survival_sd):
        sds = np.asarray(conditioned.survival_sd) * np.ones(len(conditioned.stock.ages) - 1)
    futures = _Futures(source.assumptions, estimate, sds, seed_key(seed, "futures"))
    return map_replicates(function, (futures, goal), _Future(numbers, draws))


def _catches_in_future(shared: tuple[_Futures, _Policy], future: _Future) -> tuple[Array, Array]:
    """Return one future's yearly catch at its own MFMT, and its yearly catch under the plan.

    Without a plan, the two are the same.
    """
    futures, policy = shared
    forecast = futures.forecast(future)
    ofl = forecast.at_f(f_at(forecast, policy.aim).level).directed_catch
    return ofl, ofl if policy.plan is None else forecast.at_f(policy.plan).directed_catch


def _rebuilding_in_future(shared: tuple[_Futures, _RebuildingGoal], future: _Future) -> Array:
    """Return the largest F or catch that meets the goal in one future, or -1 if none does."""
    futures, goal = shared
    forecast = futures.forecast(future)
    largest = goal.solve(forecast, goal.depletion * forecast.unfished_ssb(), goal.year)
    return jnp.where(largest.reached, largest.level, -1.0)
