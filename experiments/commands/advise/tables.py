"""The result tables of advice. `docs/how-to/catch-advice.md` describes their columns."""

import numpy as np
import pandas as pd

from mse import Forecast, Target
from mse.advice.measures import fishing_measures, unfished_cohort
from operating_models import History
from operating_models.quantities import depletion_of, removals, removals_by_fleet
from operating_models.schedule import Schedule


def yearly(history: History, schedule: Schedule, mean_f_columns: slice) -> pd.DataFrame:
    """Return a row for each year: the stock, its removals and the measures of fishing.

    `mean_f_columns` are the positions of the ages over which mean F is taken.
    """
    directed = ~np.array(schedule.bycatch)
    columns = {
        "year": history.years,
        "recruits": history.recruits,
        "ssb": history.ssb,
        "depletion": depletion_of(history.ssb, history.unfished_ssb),
        "yield": history.directed_yield,
        "catch": history.directed_catch,
        **removals(history),
        "killed": np.sum(history.deaths_at_age(schedule), axis=(1, 2, 3)),
        "directed_f": np.asarray(history.fishing_mortality)[:, directed].sum(axis=1),
        **fishing_measures(history, schedule, mean_f_columns),
    }
    return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})


def benchmark(forecast: Forecast, target: Target, mean_f_columns: slice) -> dict[str, float]:
    """Return the measures of fishing, SPR, SSB and removals at equilibrium at a target's F.

    They are NaN if the search for that F ended at the largest F allowed. `reached` says whether the
    target was met. `mean_f_columns` are the positions of the ages of mean F.
    """
    year = forecast.equilibrium(target.level)
    values = {
        "directed_f": target.level,
        **fishing_measures(year, forecast.schedule.at(-1), mean_f_columns),
        "spr": forecast.spr(target.level),
        "ssb": year.ssb,
        "yield": year.directed_yield,
        "catch": year.directed_catch,
        **removals(year),
    }
    reached = bool(target.reached) and not target.at_limit
    equilibrium = {
        name: np.nan if target.at_limit else float(value) for name, value in values.items()
    }
    return equilibrium | {"reached": reached}


def by_group(forecast: Forecast, past: History, future: History) -> pd.DataFrame:
    """Return each group's SSB and depletion, in the past and the future years.

    Depletion is relative to the group's own unfished SSB, at its share of recruits in the last
    projected year. It is NaN for a group that has none.
    """
    schedule = forecast.schedule.at(-1)
    unfished = np.asarray(unfished_cohort(forecast.model, schedule).ssb_by_group)
    unfished = unfished / unfished.sum() * float(past.unfished_ssb)
    ssb = np.concatenate([past.ssb_by_group, future.ssb_by_group])
    years = [*past.years, *future.years]
    rows = pd.MultiIndex.from_product([years, forecast.stock.groups], names=["year", "group"])
    ratio = ssb / np.where(unfished > 0, unfished, np.nan)
    return pd.DataFrame({"ssb": ssb.ravel(), "depletion": ratio.ravel()}, rows).reset_index()


def by_fleet(history: History) -> pd.DataFrame:
    """Return each fleet's F, catch, shortfall, landings and discards, by year.

    The shortfall is the catch that could not be taken. It and the catch are in the fleet's own
    unit, and the landings and discards are by weight.
    """
    rows = pd.MultiIndex.from_product([history.years, history.fleets], names=["year", "fleet"])
    columns = {
        "f": history.fishing_mortality,
        "catch": history.catch,
        "shortfall": history.shortfall,
    }
    columns |= removals_by_fleet(history)
    return pd.DataFrame(
        {name: np.ravel(values) for name, values in columns.items()}, rows
    ).reset_index()
