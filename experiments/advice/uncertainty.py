"""What parameter and recruitment uncertainty do to advice."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.advice.settings import Advising
from experiments.advice.sources import Assumptions, Source
from mse import Forecast, Target, f_at_spr, f_msy, rebuilding_f
from operating_models import RecruitmentVariation, select, simulate
from operating_models.batching import map_replicates
from operating_models.randomness import seed_key


def limit_of(forecast: Forecast, spr: Any) -> Target:
    """F at the SPR, or without one FMSY."""
    return f_msy(forecast) if spr is None else f_at_spr(forecast, spr)


def buffer(source: Source, settings: Advising, years: range) -> tuple[np.ndarray, str]:
    """By year, the P* quantile of yield over its median, and where that spread comes from."""
    z = NormalDist().inv_cdf(settings.p_star)
    if settings.yield_cv:
        return np.full(len(years), max(1 + z * settings.yield_cv, 0)), "the CV given"
    if source.draws is not None:
        yields = map_replicates(_limit_yield, (source.assumptions, settings.spr), source.draws)
        low, middle = np.quantile(yields, [settings.p_star, 0.5], axis=0)
        ratio = low / np.where(middle == 0, 1.0, middle)
        return ratio, f"the OFL in {len(yields):,} draws of the fit's parameters"
    cv = source.yield_cv.reindex(range(years[0], max(years.stop, *source.yield_cv.index, 0)))
    cv = cv.ffill().bfill().loc[list(years)].to_numpy()
    return np.maximum(1 + z * cv, 0), "the run's standard errors"


def rebuilding_draws(source: Source, settings: Advising, target: float, seed: int) -> np.ndarray:
    """In each future, the largest F that rebuilds, or -1 if none does.

    Futures have random recruitment, and take any parameter draws in turn. Each has the same target
    as a share of its own unfished SSB, which is `target`.
    """
    known, numbers = source.data.conditioned, np.arange(settings.draws)
    assert known is not None
    corrected = source.data.assessment.get("recruitment", {}).get("bias_correction", True)
    variation = RecruitmentVariation(known.recruitment_sd, bias_correction=corrected)
    shared = source.assumptions, variation, seed_key(seed, "advice"), jnp.asarray(target)
    if source.draws is None:
        own, draws = (known.model, source.data.history()), None
    else:
        own, draws = None, select(source.draws, numbers % len(source.draws[1]))
    return np.asarray(
        map_replicates(_rebuilding_f, (*shared, settings.rebuild_by, own), (numbers, draws))
    )


def _population(assumptions: Assumptions, draw: Any) -> tuple[Any, Any]:
    model, fishing, multipliers = draw
    stock = assumptions.stock
    return model, simulate(
        stock, model, fishing_mortality=fishing, recruitment_multipliers=multipliers
    )


def _limit_yield(shared: tuple[Assumptions, Any], draw: Any) -> Any:
    forecast = shared[0].forecast(*_population(shared[0], draw))
    return forecast.at_f(limit_of(forecast, shared[1]).level).directed_yield


def _rebuilding_f(shared: Any, item: Any) -> Any:
    (assumptions, variation, key, target, year, own), (number, draw) = shared, item
    model, history = own or _population(assumptions, draw)
    years = range(history.years.stop, history.years.stop + assumptions.options["years"])
    multipliers = variation.draw(jax.random.fold_in(key, number), years)
    forecast = assumptions.forecast(model, history, recruitment_multipliers=multipliers)
    found = rebuilding_f(forecast, target * history.unfished_ssb, year)
    return jnp.where(found.reached, found.level, -1.0)
