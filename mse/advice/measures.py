"""Ways of stating how hard a population is fished, and how much is left."""

import jax
import numpy as np
import pandas as pd

from operating_models import Year
from operating_models.dynamics.interface import OperatingModel
from operating_models.quantities import f_by_age
from operating_models.stock import Schedule


def deaths(years: Year, schedule: Schedule) -> np.ndarray:
    """`[..., group, age]` fish killed by all fleets, dead discards included."""
    years, schedule = jax.device_get((years, schedule))
    fishing, caught = years.f_at_age, schedule.caught
    total = fishing.sum(axis=-3) + schedule.natural_mortality
    # The catch equation serves only where a fleet keeps none, so that its catch says nothing.
    mean = years.numbers * -np.expm1(-total) / total
    raised = years.catch_at_age * schedule.killed / np.where(caught > 0, caught, 1.0)
    return np.where(caught > 0, raised, fishing * mean[..., None, :, :]).sum(axis=-3)


def fishing_measures(years: Year, schedule: Schedule, mean_columns: slice) -> dict[str, np.ndarray]:
    """Three measures. F at age is over all fleets, weighting groups by their numbers."""
    years = jax.device_get(years)
    numbers = np.maximum(years.numbers, 1e-300)
    by_age = f_by_age(years.f_at_age, years.numbers)
    return {
        "apical_f": np.asarray(by_age.max(axis=-1)),
        "mean_f": np.asarray(by_age[..., mean_columns].mean(axis=-1)),
        "harvest_rate": deaths(years, schedule).sum(axis=(-2, -1)) / numbers.sum(axis=(-2, -1)),
    }


def ssb_by_group(years: Year, schedule: Schedule) -> np.ndarray:
    """`[..., group]`. The total is exact, and is divided as continuous mortality would."""
    years, schedule = jax.device_get((years, schedule))
    fishing = np.sum(years.f_at_age, axis=-3)
    early = schedule.spawning_time * (fishing + schedule.natural_mortality)
    early += 0.0 if schedule.spawning_shift is None else schedule.spawning_shift * fishing
    parts = np.sum(years.numbers * schedule.fecundity * np.exp(-early), axis=-1)
    whole = np.maximum(parts.sum(axis=-1, keepdims=True), 1e-300)
    return np.asarray(parts / whole * np.asarray(years.ssb)[..., None])


def knife_edge(model: OperatingModel, schedule: Schedule) -> pd.DataFrame:
    """Yield per recruit and SPR when one fleet takes every fish on 1 January of each age.

    The best row is the global Fmax. Fish that spawn on 1 January do so before they are taken.
    """
    dynamics = model.per_recruit().dynamics(schedule)
    none = np.zeros(len(schedule.killed))
    year = dynamics.step(dynamics.unfished, schedule, none, 1.0)[1]  # type: ignore[arg-type]
    numbers, schedule = jax.device_get((year.numbers, schedule))
    mortality = schedule.natural_mortality
    output = np.sum(numbers * schedule.fecundity * np.exp(-schedule.spawning_time * mortality), 0)
    spawned = np.cumsum(output) - output * (schedule.spawning_time > 0)
    table = {
        "age": schedule.first_age + np.arange(len(output)),
        "yield_per_recruit": np.sum(numbers * schedule.weight, axis=0),
        "spr": spawned / output.sum(),
    }
    return pd.DataFrame(table).iloc[:-1]  # the plus group is of many ages
