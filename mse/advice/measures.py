"""Ways of stating how hard a population is fished, and how much is left."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from operating_models import Year
from operating_models.dynamics.interface import OperatingModel
from operating_models.engine.compiling import compiled
from operating_models.quantities import f_by_age
from operating_models.schedule import Schedule


def fishing_measures(years: Year, schedule: Schedule, mean_columns: slice) -> dict[str, np.ndarray]:
    """Return `apical_f`, `mean_f` and `harvest_rate`, over all fleets together.

    The harvest rate is the share of all fish, by number, that fishing kills.

    Args:
        mean_columns: The positions of the ages of mean F.
    """
    years = jax.device_get(years)
    numbers = np.maximum(years.numbers, 1e-300)
    deaths = years.deaths_at_age(schedule).sum(axis=(-3, -2, -1))
    by_age = f_by_age(years.f_at_age, years.numbers)
    return {
        "apical_f": np.asarray(by_age.max(axis=-1)),
        "mean_f": np.asarray(by_age[..., mean_columns].mean(axis=-1)),
        "harvest_rate": deaths / numbers.sum(axis=(-2, -1)),
    }


@compiled
def unfished_cohort(model: OperatingModel, schedule: Schedule) -> Year:
    """Return the year that repeats without fishing, for one recruit a year."""
    dynamics, no_fishing = model.per_recruit().dynamics(schedule), jnp.zeros(len(schedule.killed))
    return dynamics.step(dynamics.unfished, schedule, no_fishing, 1.0)[1]


def knife_edge(model: OperatingModel, schedule: Schedule) -> pd.DataFrame:
    """Return yield per recruit and SPR when one fleet takes every fish on 1 January of each age.

    The best row is the global Fmax. Fish that spawn on 1 January do so before they are taken.
    """
    numbers, schedule = jax.device_get((unfished_cohort(model, schedule).numbers, schedule))
    mortality = schedule.natural_mortality
    output = np.sum(numbers * schedule.fecundity * np.exp(-schedule.spawning_time * mortality), 0)
    spawned = np.cumsum(output) - output * (schedule.spawning_time > 0)
    table = {
        "age": schedule.first_age + np.arange(len(output)),
        "yield_per_recruit": np.sum(numbers * schedule.weight, axis=0),
        "spr": spawned / output.sum(),
    }
    return pd.DataFrame(table).iloc[:-1]  # the plus group is of many ages
