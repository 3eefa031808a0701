"""The result tables of advice. `docs/how-to/catch-advice.md` describes their columns."""

from typing import Any

import numpy as np
import pandas as pd

from mse import Forecast, Target
from mse.advice.measures import deaths, fishing_measures, ssb_by_group
from operating_models import History
from operating_models.quantities import depletion_of
from operating_models.stock import Schedule


def yearly(history: History, schedule: Schedule, mean_columns: slice) -> pd.DataFrame:
    """A row for each year."""
    directed = ~np.array(schedule.bycatch)
    columns = {
        "year": history.years,
        "recruits": history.recruits,
        "ssb": history.ssb,
        "depletion": depletion_of(history.ssb, history.unfished_ssb),
        "yield": history.directed_yield,
        "killed": deaths(history, schedule).sum(axis=(1, 2)),
        "directed_f": np.asarray(history.fishing_mortality)[:, directed].sum(axis=1),
        **fishing_measures(history, schedule, mean_columns),
    }
    return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})


def benchmark(forecast: Forecast, target: Target, mean_columns: slice) -> dict[str, Any]:
    """The equilibrium at a target's F. It is missing where the search ended at its limit."""
    year = forecast.equilibrium(target.level)
    values: dict[str, Any] = {
        "directed_f": target.level,
        **fishing_measures(year, forecast.schedule.at(-1), mean_columns),
        "spr": forecast.spr(target.level),
        "ssb": year.ssb,
        "yield": year.directed_yield,
    }
    reached = bool(target.reached) and not target.at_limit
    found = {name: np.nan if target.at_limit else float(value) for name, value in values.items()}
    return found | {"reached": reached}


def by_group(forecast: Forecast, parts: list[tuple[History, Schedule]]) -> pd.DataFrame:
    """Each group's SSB, alone and over its unfished SSB at the last projected share of recruits."""
    schedule = forecast.schedule.at(-1)
    numbers = forecast.model.per_recruit().dynamics(schedule).unfished.survivors
    early = np.exp(-schedule.spawning_time * schedule.natural_mortality) * schedule.fecundity
    unfished = np.sum(np.column_stack([schedule.recruitment_share, numbers]) * early, axis=1)
    unfished = unfished / unfished.sum() * float(parts[0][0].unfished_ssb)
    ssb = np.concatenate([ssb_by_group(*part) for part in parts])
    years = [year for history, _ in parts for year in history.years]
    rows = pd.MultiIndex.from_product([years, forecast.stock.groups], names=["year", "group"])
    ratio = ssb / np.where(unfished > 0, unfished, np.nan)
    return pd.DataFrame({"ssb": ssb.ravel(), "depletion": ratio.ravel()}, rows).reset_index()


def by_fleet(history: History) -> pd.DataFrame:
    """Each fleet's F, and its catch and shortfall in its own unit."""
    rows = pd.MultiIndex.from_product([history.years, history.fleets], names=["year", "fleet"])
    parts = {"f": history.fishing_mortality, "catch": history.catch, "shortfall": history.shortfall}
    return pd.DataFrame({name: np.ravel(part) for name, part in parts.items()}, rows).reset_index()
