"""For models that work age by age: the deaths that they fit, and the record of what they find."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from operating_models import InstantaneousModel, Observations, State, Stock, Year
from operating_models.compiling import numpy_for
from operating_models.expected_data import window


def in_all_years(stock: Stock, series: Any, values: Any, blank: float) -> Any:
    """A series' `[..., year, age]` values over the stock's years, `blank` where not observed."""
    module, rows = numpy_for(values, series), window("years", series.years, stock.years)
    margins = [(0, 0)] * (values.ndim - 2) + [(rows.start, len(stock.years) - rows.stop), (0, 0)]
    known = module.where(series.observed[..., None], values, blank)
    return module.pad(known, margins, constant_values=blank)


def deaths_by_fleet(stock: Stock, observations: Observations) -> Any:
    """Fish killed, `[..., year, fleet, age]`. NaN where a fleet fished without being sampled.

    Dead discards are added in the proportion that the stock's retention implies.
    """
    samples, parts = {ages.source: ages for ages in observations.compositions}, []
    module = numpy_for(stock, observations)
    for number, fleet in enumerate(stock.fleets):
        ages, catch = samples[fleet.name], observations.catch[..., number]
        columns = window("ages", ages.ages, stock.ages)
        margins = [(0, 0)] * catch.ndim + [(columns.start, len(stock.ages) - columns.stop)]
        shares = module.pad(in_all_years(stock, ages, ages.proportions, 0.0), margins)
        value = fleet.weight[:, 0] if fleet.catch_unit == "weight" else 1.0
        counted, discarded = dataclasses.replace(fleet, selectivity=1.0).caught_and_discarded()
        raised = 1 + discarded / module.where(counted > 0, counted, np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = module.where(catch == 0, 0.0, catch / module.sum(shares * value, axis=-1))
            deaths = scale[..., None] * shares * raised[:, 0]
        parts.append(module.where(deaths < 0, np.nan, deaths))
    return module.stack(parts, axis=-2)


def years_from(
    stock: Stock,
    rows: slice,
    numbers: Float[Array, "year group age"],
    f_at_age: Float[Array, "year fleet group age"],
    peak: Any = 1.0,
    density_dependence: dict[int, Any] | None = None,
) -> tuple[State, Year, dict[str, Array]]:
    """Step each year in `rows` from its own numbers.

    Returns each year's survivors, the record, and by fleet the selectivity that gives that F.
    Each fleet's own F is its highest at any age, over `peak`.
    """
    apical, selectivity = f_at_age.max(axis=(2, 3)) / peak, {}
    for number, fleet in enumerate(stock.fleets):
        dying = (fleet.retention + (1 - fleet.retention) * fleet.discard_mortality)[rows]
        scale = dying * apical[:, number, None, None]
        own = jnp.where(
            scale > 0,
            f_at_age[:, number] / jnp.where(scale > 0, scale, 1.0),
            fleet.selectivity[rows],
        )
        selectivity[fleet.name] = jnp.asarray(fleet.selectivity).at[rows].set(own)

    schedule = stock.with_selectivity(selectivity).schedule().at(rows)
    model = InstantaneousModel(1.0, curve="constant", density_dependence=density_dependence)
    dynamics = model.dynamics(schedule.at(0))
    recruits = numbers[..., 0].sum(axis=1, keepdims=True)
    shares = jnp.where(recruits > 0, numbers[..., 0] / recruits, schedule.recruitment_share)
    following, record = jax.vmap(lambda *year: dynamics.step(*year))(
        State(numbers[..., 1:], jnp.zeros((len(numbers), stock.ages[0]))),
        dataclasses.replace(schedule, recruitment_share=shares),
        apical,
        recruits[:, 0],
    )
    return following, record, selectivity
