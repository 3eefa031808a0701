"""The recent fishery, which benchmarks and projections take to continue."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from operating_models.checks import checked_count
from operating_models.dynamics.interface import OperatingModel
from operating_models.engine.compiling import numpy_for
from operating_models.stock import Stock

RECENT_YEARS = 3  # whose mean F stands for the present
# Fishing below this share of its usual level says little of how the fishery works when it is open.
_SLIGHT = 0.1


class RecentFishery(NamedTuple):
    """The selectivity and F that are taken to continue after a history.

    Attributes:
        model: The operating model, with the future's selectivity in its last year.
        pattern: Each fleet's F, of which only the proportions matter.
        bycatch_f: The F that bycatch fleets keep, and zero for the directed ones.
    """

    model: OperatingModel
    pattern: Float[Array, " fleet"]
    bycatch_f: Float[Array, " fleet"]


def recent_fishery(
    stock: Stock, model: OperatingModel, fishing: Array, averaged: bool = False
) -> RecentFishery:
    """Return the fishery that is taken to continue after a history of `[year, fleet]` F.

    By default it has the last year's selectivity and bycatch F, and the pattern of `recent_f`. If
    `averaged`, all three come from the geometric mean F at age of the last three years, which suits
    a selectivity that is estimated year by year.
    """
    bycatch = stock.is_bycatch.astype(float)
    if averaged:
        model, pattern = averaged_selectivity(stock, model, fishing)
        is_open = jnp.any(fishing[-RECENT_YEARS:] > 0)
        return RecentFishery(model, pattern, jnp.where(is_open, pattern * bycatch, 0.0))
    return RecentFishery(model, recent_f(fishing, ~stock.is_bycatch), fishing[-1] * bycatch)


def recent_f(
    fishing: Array, members: np.ndarray, last: Array | int | None = None
) -> Float[Array, " fleet"]:
    """Return each fleet's mean F over the last three years, or earlier ones after a closure.

    If the `members`' mean in those years is under a tenth of their long-term mean, earlier years
    make up the difference, latest first. So the result changes smoothly as catches fall to zero.

    Args:
        fishing: `[year, fleet]` F.
        members: Flags the fleets whose F shows whether the fishery was open.
        last: The position of the last year to count. By default, the last of `fishing`.
    """
    module = numpy_for(fishing, last)
    years_ago = (len(fishing) - 1 if last is None else last) - np.arange(len(fishing))
    fishing = module.where((years_ago >= 0)[:, None], fishing, 0.0)
    effort = fishing @ members.astype(float)
    needed = _SLIGHT * RECENT_YEARS * effort.sum() / (years_ago >= 0).astype(float).sum()
    # `later` is the members' F in all later years, and `share` the part of a year that is needed.
    later = module.cumsum(effort[::-1])[::-1] - effort
    share = module.clip(needed - later, 0.0, effort) / module.where(effort > 0, effort, 1.0)
    return module.where(years_ago < RECENT_YEARS, 1.0, share) @ fishing / RECENT_YEARS


def averaged_selectivity(
    stock: Stock,
    model: OperatingModel,
    fishing: Array,
    years: int = RECENT_YEARS,
    rows: Array | np.ndarray | None = None,
) -> tuple[OperatingModel, Float[Array, " fleet"]]:
    """Return a model, and each fleet's F, with the geometric mean F at age of the last `years`.

    A year with under a tenth of an age's mean F counts for less, and one with none for nothing.
    If the fishery was closed in all of them, the years before the closure are used. `rows` gives
    the positions of other years to use.
    """
    last, applied = checked_count("years", years), model.applied_to(stock)
    positions, fishing = np.arange(len(fishing)), jnp.asarray(fishing)
    rows = positions[-last:] if rows is None else rows
    is_open = jnp.any(fishing > 0, axis=1) & (positions <= rows[-1])
    latest = jnp.max(jnp.where(is_open, positions, 0))
    rows = jnp.where(latest < rows[0], jnp.maximum(rows - rows[-1] + latest, 0), rows)
    at_age = jnp.stack([applied.gear(name).selectivity for name in stock.fleet_names], 1)[rows]
    at_age = at_age * fishing[rows][:, :, None, None]
    usual = _SLIGHT * at_age.mean(axis=0, keepdims=True)
    weights = jnp.minimum(at_age / jnp.where(usual == 0, 1.0, usual), 1.0)
    total = weights.sum(axis=0)
    logs = jnp.sum(weights * jnp.log(jnp.where(at_age == 0, 1.0, at_age)), axis=0)
    mean = jnp.where(total == 0, 0.0, jnp.exp(logs / jnp.maximum(total, 1.0)))
    apical = mean.max(axis=(1, 2))
    shapes = mean / jnp.where(apical > 0, apical, 1.0)[:, None, None]
    selectivity = {
        name: jnp.broadcast_to(shape, stock.natural_mortality.shape)
        for name, shape in zip(stock.fleet_names, shapes, strict=True)
    }
    return model.with_selectivity(selectivity), apical
