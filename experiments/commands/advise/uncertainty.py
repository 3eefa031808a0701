"""What parameter and recruitment uncertainty do to advice."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from experiments.commands.advise.settings import Advising
from experiments.commands.advise.sources import Source
from mse import Forecast, Target, rebuilding_f
from mse.advice.targets import f_at
from mse.conditioned import ForecastAssumptions
from operating_models import History, OperatingModel, select
from operating_models.assessed.conditioned import Draws
from operating_models.engine.batching import map_replicates
from operating_models.engine.randomness import process_key, seed_key, yearly_normals


class Spread(NamedTuple):
    """The uncertainty of each year's yield.

    Attributes:
        buffered: The P* quantile of the yield that is advised.
        lower: The ends of the OFL's 95% interval, and so is `upper`.
        origin: What all are from, in words.
    """

    buffered: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    origin: str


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

    def forecast(self, number: Array, draw: Draws | None) -> Forecast:
        """Its recruitment goes on from the last deviation of its own history."""
        population = self.estimate if draw is None else self.assumptions.population(draw)
        assert population is not None
        model, history = population
        years = range(history.years.stop, history.years.stop + self.assumptions.options["years"])
        key, sign = jax.random.fold_in(self.key, number // 2), jnp.where(number % 2 == 0, 1.0, -1.0)
        normals = sign * yearly_normals(process_key(key, "recruitment"), years)
        multipliers = history.recruitment.following(normals)
        if (stated := self.assumptions.options["recruitment_multipliers"]) is not None:
            multipliers *= stated / history.recruitment.expected(1 + np.arange(len(years)))
        forecast = self.assumptions.forecast(model, history, recruitment_multipliers=multipliers)
        if (sd := self.survival_sd) is None:
            return forecast
        entered = range(years.start, years.stop + 1)
        normals = sign * yearly_normals(process_key(key, "survival"), entered, sd.shape)
        return forecast.with_survival(jnp.exp(sd[None] * (normals - sd[None] / 2)))


def spread(
    source: Source,
    settings: Advising,
    seed: int,
    years: range,
    yields: tuple[np.ndarray, np.ndarray],
    plan: np.ndarray | None,
) -> Spread:
    """From random futures, or else from a CV about the estimates.

    Args:
        yields: The OFL and the advised yield in each of `years`, at the estimates.
        plan: The F of each managed year, if that is not the MFMT.
    """
    if source.conditioned.draws is not None and not settings.yield_cv:
        limits, planned = _in_futures(_yields, source, settings, seed, (settings.aim, plan))
        buffered = np.quantile(planned, settings.p_star, axis=0)
        lower, upper = np.quantile(limits, (0.025, 0.975), axis=0)
        origin = (
            f"{settings.draws:,} futures, each with a draw of the fit's parameters and random "
            "recruitment"
        )
        return Spread(buffered, lower, upper, origin)
    if settings.yield_cv:
        cv, origin = np.full(len(years), settings.yield_cv), "the CV given"
    else:
        stated = source.conditioned.future.yield_cv
        known = stated.reindex(range(years[0], max(years.stop, *stated.index, 0)))
        cv, origin = known.ffill().bfill().loc[list(years)].to_numpy(), "the run's standard errors"
    normals = [NormalDist().inv_cdf(level) for level in (settings.p_star, 0.025, 0.975)]
    (buffer, lower, upper), (ofl, advised) = np.maximum(1 + np.outer(normals, cv), 0), yields
    return Spread(buffer * advised, lower * ofl, upper * ofl, origin)


def rebuilding_draws(
    source: Source,
    settings: Advising,
    target: float,
    seed: int,
    solve: Callable[[Forecast, Any, int], Target] = rebuilding_f,
) -> np.ndarray:
    """In each future, the largest F that rebuilds (or what else `solve` finds), or -1 if none does.

    Each has the same `target`, as a share of its own unfished SSB.
    """
    goal = solve, jnp.asarray(target), settings.rebuild_by
    return np.asarray(_in_futures(_rebuilding, source, settings, seed, goal))


def _in_futures(
    function: Callable[[Any, Any], Any], source: Source, settings: Advising, seed: int, goal: Any
) -> Any:
    """Futures take any parameter draws in turn."""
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
    return map_replicates(function, (futures, goal), (numbers, draws))


def _yields(shared: tuple[_Futures, Any], item: tuple[Array, Draws | None]) -> tuple[Array, Array]:
    """At the future's own MFMT, and under any plan."""
    futures, (aim, plan) = shared
    forecast = futures.forecast(*item)
    limits = forecast.at_f(f_at(forecast, aim).level).directed_catch
    return limits, limits if plan is None else forecast.at_f(plan).directed_catch


def _rebuilding(shared: tuple[_Futures, Any], item: tuple[Array, Draws | None]) -> Array:
    futures, (solve, target, year) = shared
    forecast = futures.forecast(*item)
    found = solve(forecast, target * forecast.unfished_ssb(), year)
    return jnp.where(found.reached, found.level, -1.0)
