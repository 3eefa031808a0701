"""What parameter and recruitment uncertainty do to advice."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.commands.advise.settings import Advising
from experiments.commands.advise.sources import Source
from mse import Forecast, Target, f_at_spr, f_msy, rebuilding_f
from mse.conditioned import Assumptions
from operating_models import select
from operating_models.batching import map_replicates
from operating_models.randomness import seed_key


def limit_of(forecast: Forecast, spr: Any) -> Target:
    """F at the SPR, or without one FMSY."""
    return f_msy(forecast) if spr is None else f_at_spr(forecast, spr)


class Spread(NamedTuple):
    """The uncertainty of each year's OFL.

    Attributes:
        buffer: Its P* quantile over its median.
        lower: The ends of its 95% interval, and so is `upper`.
        origin: What all are from, in words.
    """

    buffer: np.ndarray
    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    origin: str


def spread(source: Source, settings: Advising, years: range, ofl: np.ndarray) -> Spread:
    """From the OFL in each draw of the parameters, or else from a CV about the estimate, `ofl`."""
    levels, draws = (settings.p_star, 0.025, 0.5, 0.975), source.conditioned.draws
    if draws is not None and not settings.yield_cv:
        yields = map_replicates(_limit_yield, (source.assumptions, settings.spr), draws)
        buffered, lower, median, upper = np.quantile(yields, levels, axis=0)
        origin = f"the OFL in {len(yields):,} draws of the fit's parameters"
        return Spread(buffered / np.where(median == 0, 1.0, median), lower, median, upper, origin)
    if settings.yield_cv:
        cv, origin = np.full(len(years), settings.yield_cv), "the CV given"
    else:
        stated = source.conditioned.future.yield_cv
        known = stated.reindex(range(years[0], max(years.stop, *stated.index, 0)))
        cv, origin = known.ffill().bfill().loc[list(years)].to_numpy(), "the run's standard errors"
    ratios = np.maximum(1 + np.outer([*map(NormalDist().inv_cdf, levels)], cv), 0)
    return Spread(ratios[0], ratios[1] * ofl, ofl, ratios[3] * ofl, origin)


def rebuilding_draws(
    source: Source, settings: Advising, target: float, seed: int, solve: Any = rebuilding_f
) -> np.ndarray:
    """In each future, the largest F that rebuilds (or what else `solve` finds), or -1 if none does.

    Futures take any parameter draws in turn, and have random recruitment that goes on from each
    one's last deviation. Each has the same `target`, as a share of its own unfished SSB.
    """
    conditioned, numbers = source.conditioned, np.arange(settings.draws)
    if conditioned.draws is None:
        own, draws = (conditioned.model, conditioned.history()), None
    else:
        own, draws = None, select(conditioned.draws, numbers % len(conditioned.draws[1]))
    goal = solve, jnp.asarray(target), settings.rebuild_by
    shared = source.assumptions, goal, own, seed_key(seed, "futures")
    return np.asarray(map_replicates(_rebuilding, shared, (numbers, draws)))


def _limit_yield(shared: tuple[Assumptions, Any], draw: Any) -> Any:
    forecast = shared[0].forecast(*shared[0].population(draw))
    return forecast.at_f(limit_of(forecast, shared[1]).level).directed_yield


def _rebuilding(shared: Any, item: Any) -> Any:
    (assumptions, (solve, target, year), own, key), (number, draw) = shared, item
    model, history = own or assumptions.population(draw)
    years = range(history.years.stop, history.years.stop + assumptions.options["years"])
    multipliers = history.recruitment.draw(jax.random.fold_in(key, number), years)
    forecast = assumptions.forecast(model, history, recruitment_multipliers=multipliers)
    found = solve(forecast, target * forecast.unfished_ssb(), year)
    return jnp.where(found.reached, found.level, -1.0)
