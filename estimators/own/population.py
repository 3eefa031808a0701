"""The model and history that follow from a user's numbers and F at age. All NaN without those."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from operating_models import FutureRecruitment, History, InstantaneousModel, State, Stock
from operating_models.assessed.at_age_history import years_from
from operating_models.dynamics.recruitment import CONSTANT_RECRUITMENT
from operating_models.dynamics.within_year import decline
from operating_models.schedule import Schedule


class StatedModel(InstantaneousModel):
    """It only carries the population forward. The parameters reported are the function's own."""

    __init__ = InstantaneousModel.__init__

    def parameters(self) -> dict[str, Scalar]:
        return {}


def population_of(shared: tuple[Stock, Any], item: dict[str, Array]) -> tuple[StatedModel, History]:
    """From an answer's arrays, with data up to the position `last`."""
    (stock, last), numbers, lag = shared, item["numbers"], shared[0].ages[0]
    by_fleet = _by_fleet(stock.schedule(), numbers[:-1], item["f_at_age"], item["catch"])
    # So that a fleet's F has the same meaning as in a truth with the stock's selectivity.
    peak = stock.schedule().killed.max(axis=(2, 3))
    peak = jnp.where(peak > 0, peak, 1.0)
    following, record, selectivity = years_from(stock, slice(None), numbers[:-1], by_fleet, peak)
    stated = numbers[last + 1, :, 1:]
    state = State(
        jnp.where(jnp.isnan(stated), following.survivors[last], stated),
        # Parents from before the first year that was estimated are taken to be like that year's.
        jnp.nan_to_num(record.ssb, nan=record.ssb[jnp.argmax(jnp.isfinite(record.ssb))])[
            jnp.maximum(last + 1 - lag + np.arange(lag), 0)
        ],
    )
    has_curve, mean = (item["R0"] > 0) & (item["CR"] > 1), jnp.nanmean(record.recruits)
    model = StatedModel(
        jnp.where(has_curve & jnp.isfinite(mean), item["R0"], mean),
        jnp.where(has_curve, item["CR"], CONSTANT_RECRUITMENT),
        selectivity=selectivity,
    )
    history = History.of(stock, stock.years, (state, record, jnp.zeros_like(record.catch)))
    schedule = stock.schedule()
    history = history.with_future_recruitment(
        model.dynamics(schedule.at(0)), schedule.at(last), FutureRecruitment.on_curve()
    )
    ssb = jnp.where(jnp.isnan(item["ssb"]), history.ssb, item["ssb"])
    return model, dataclasses.replace(
        history,
        ssb=ssb.at[last].set(_or(item["ssb_final"], ssb[last])),
        unfished_ssb=_or(item["ssb_unfished"], history.unfished_ssb),
    )


def _or(stated: Array, derived: Array) -> Array:
    return jnp.where(jnp.isnan(stated), derived, stated)


def _by_fleet(schedule: Schedule, numbers: Array, total: Array, catch: Array) -> Array:
    """Share F among fleets by the effort that each needs for its catch, times its selectivity."""
    mean = numbers * decline(total + schedule.natural_mortality)[1]
    available = jnp.sum(mean[:, None] * schedule.catch_value, axis=(2, 3))
    effort = catch / jnp.where(available > 0, available, jnp.inf)
    # The small additions share out any F at an age, or in a year, that no fleet accounts for.
    weights = (effort[..., None, None] + 1e-30) * (schedule.killed + 1e-12)
    return total[:, None] * weights / weights.sum(axis=1, keepdims=True)
