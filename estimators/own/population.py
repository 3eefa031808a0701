"""The model and history that follow from a user's numbers and F at age. All NaN without those."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from operating_models import FutureRecruitment, History, InstantaneousModel, State, Stock
from operating_models.assessed.at_age_history import years_from
from operating_models.dynamics.recruitment import CONSTANT_RECRUITMENT
from operating_models.dynamics.within_year import decline
from operating_models.schedule import Schedule


class StatedModel(InstantaneousModel):
    """The operating model of a user's own fit, which only carries its population forward.

    It reports no parameters, since the user's function states its own estimates.
    """

    __init__ = InstantaneousModel.__init__

    def parameters(self) -> dict[str, Scalar]:
        return {}


def population_of(
    assessed: tuple[Stock, Array], estimates: dict[str, Array]
) -> tuple[StatedModel, History]:
    """Return the model and the history that agree with one fit by a user's function.

    Recruitment is constant at its mean, unless the function also gave R0 and CR.

    Args:
        assessed: The stock, and the position of its last year with data.
        estimates: The recorded `catch`, and what the function gave for `numbers`, `f_at_age`,
            `ssb`, `R0`, `CR`, `ssb_final` and `ssb_unfished`. Any that it did not give is NaN.
    """
    stock, last = assessed
    numbers, lag = estimates["numbers"], stock.ages[0]
    by_fleet = _f_by_fleet(
        stock.schedule(), numbers[:-1], estimates["f_at_age"], estimates["catch"]
    )
    # So that a fleet's F has the same meaning as in a truth with the stock's selectivity.
    peak = stock.schedule().killed.max(axis=(2, 3))
    peak = jnp.where(peak > 0, peak, 1.0)
    following, record, selectivity = years_from(stock, slice(None), numbers[:-1], by_fleet, peak)
    stated_survivors = numbers[last + 1, :, 1:]
    state = State(
        _stated_or(stated_survivors, following.survivors[last]),
        # Parents from before the first year that was estimated are taken to be like that year's.
        jnp.nan_to_num(record.ssb, nan=record.ssb[jnp.argmax(jnp.isfinite(record.ssb))])[
            jnp.maximum(last + 1 - lag + np.arange(lag), 0)
        ],
    )
    has_curve = (estimates["R0"] > 0) & (estimates["CR"] > 1)
    mean_recruits = jnp.nanmean(record.recruits)
    model = StatedModel(
        jnp.where(has_curve & jnp.isfinite(mean_recruits), estimates["R0"], mean_recruits),
        jnp.where(has_curve, estimates["CR"], CONSTANT_RECRUITMENT),
        selectivity=selectivity,
    )
    history = History.of(stock, stock.years, (state, record, jnp.zeros_like(record.catch)))
    schedule = stock.schedule()
    history = history.with_future_recruitment(
        model.dynamics(schedule.at(0)), schedule.at(last), FutureRecruitment.on_curve()
    )
    ssb = _stated_or(estimates["ssb"], history.ssb)
    return model, dataclasses.replace(
        history,
        ssb=ssb.at[last].set(_stated_or(estimates["ssb_final"], ssb[last])),
        unfished_ssb=_stated_or(estimates["ssb_unfished"], history.unfished_ssb),
    )


def _stated_or(stated: Array, derived: Array) -> Array:
    """Return the values that the user's function stated, or the `derived` ones where it did not."""
    return jnp.where(jnp.isnan(stated), derived, stated)


def _f_by_fleet(schedule: Schedule, numbers: Array, total: Array, catch: Array) -> Array:
    """Divide the `total` F at age among the fleets, as `[year, fleet, group, age]`.

    A fleet's part is in proportion to its selectivity, times the effort that it needs to take its
    `catch` from the year's mean numbers.
    """
    mean = numbers * decline(total + schedule.natural_mortality)[1]
    available = jnp.sum(mean[:, None] * schedule.catch_value, axis=(2, 3))
    effort = catch / jnp.where(available > 0, available, jnp.inf)
    # The small additions share out any F at an age, or in a year, that no fleet accounts for.
    weights = (effort[..., None, None] + 1e-30) * (schedule.killed + 1e-12)
    return total[:, None] * weights / weights.sum(axis=1, keepdims=True)
