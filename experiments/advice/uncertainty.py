"""What parameter and recruitment uncertainty do to advice."""

from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np

from experiments.advice.settings import Advising
from experiments.advice.sources import Assumptions, Source
from experiments.stocks.draws import population_of
from mse import Forecast, Target, f_at_spr, f_msy, rebuilding_f, recruitment_draws
from operating_models import select
from operating_models.batching import map_replicates


def limit_of(forecast: Forecast, spr: Any) -> Target:
    """F at the SPR, or without one FMSY."""
    return f_msy(forecast) if spr is None else f_at_spr(forecast, spr)


def spread(source: Source, settings: Advising, years: range) -> tuple[np.ndarray, str]:
    """The P*, 2.5% and 97.5% quantiles of each year's yield over its median, and their origin."""
    levels = settings.p_star, 0.025, 0.975
    if source.draws is not None and not settings.yield_cv:
        yields = map_replicates(_limit_yield, (source.assumptions, settings.spr), source.draws)
        middle, *ends = np.quantile(yields, [0.5, *levels], axis=0)
        ratios = np.array(ends) / np.where(middle == 0, 1.0, middle)
        return ratios, f"the OFL in {len(yields):,} draws of the fit's parameters"
    if settings.yield_cv:
        cv, origin = np.full(len(years), settings.yield_cv), "the CV given"
    else:
        known = source.yield_cv.reindex(range(years[0], max(years.stop, *source.yield_cv.index, 0)))
        cv, origin = known.ffill().bfill().loc[list(years)].to_numpy(), "the run's standard errors"
    return np.maximum(1 + np.outer([*map(NormalDist().inv_cdf, levels)], cv), 0), origin


def rebuilding_draws(
    source: Source, settings: Advising, target: float, seed: int, solve: Any = rebuilding_f
) -> np.ndarray:
    """In each future, the largest F that rebuilds (or what else `solve` finds), or -1 if none does.

    Futures have random recruitment, and take any parameter draws in turn. Each has the same target
    as a share of its own unfished SSB, which is `target`.
    """
    known, first = source.data.conditioned, source.data.stock.years.stop
    assert known is not None
    years = range(first, first + settings.years)
    multipliers = recruitment_draws(known.variation, years, settings.draws, seed)
    if source.draws is None:
        own, draws = (known.model, source.data.history()), None
    else:
        own, draws = None, select(source.draws, np.arange(settings.draws) % len(source.draws[1]))
    shared = source.assumptions, solve, jnp.asarray(target), settings.rebuild_by, own
    return np.asarray(map_replicates(_rebuilding, shared, (multipliers, draws)))


def _limit_yield(shared: tuple[Assumptions, Any], draw: Any) -> Any:
    forecast = shared[0].forecast(*population_of(shared[0].stock, draw))
    return forecast.at_f(limit_of(forecast, shared[1]).level).directed_yield


def _rebuilding(shared: Any, item: Any) -> Any:
    (assumptions, solve, target, year, own), (multipliers, draw) = shared, item
    model, history = own or population_of(assumptions.stock, draw)
    forecast = assumptions.forecast(model, history, recruitment_multipliers=multipliers)
    found = solve(forecast, target * history.unfished_ssb, year)
    return jnp.where(found.reached, found.level, -1.0)
