"""The statistics that ICES reports for each period of a projection."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mse.evaluation.comparison import summary, worst_year
from mse.evaluation.metrics import RISKS
from mse.loop.trajectories import Trajectories
from operating_models.expected_data import window

_WIDTH = 0.1  # of probability, over which the density at a median is measured


def usual_periods(years: range, short: int = 5, long: int = 10) -> dict[str, range]:
    """The first years, the last, and any between."""
    periods = {"short": years[:short], "medium": years[short:-long], "long": years[-long:]}
    return {name: own for name, own in periods.items() if own}


def period_table(
    run: Trajectories, periods: Mapping[str, range] | None = None, limit: float = 0.2
) -> pd.DataFrame:
    """A row for each period, with medians over its years and replicates together, and its risks.

    `iav` is the median of the catch's yearly change, as a share. F is mean F if the loop has it.
    Every value is NaN if any decision was faulty.

    Args:
        limit: The share of unfished SSB for the risks, if the loop has no Blim.
    """
    catch, rows = np.asarray(run.catch), []
    before, change = catch[:, :-1], np.abs(np.diff(catch, axis=1))
    change = np.where(
        before > 0, change / np.where(before > 0, before, 1), np.where(change, np.inf, 0)
    )
    series: dict[str, Any] = {
        "catch": catch,
        "ssb": run.ssb,
        "f": run.f if run.mean_f is None else run.mean_f,
    }
    for name, years in (periods or usual_periods(run.years)).items():
        own = window(f"period {name!r}:", years, run.years)
        row: dict[str, Any] = {}
        for label, values in series.items():
            row[f"{label}_median"], row[f"{label}_median_mc_se"] = pooled_median(values[:, own])
        for label, risk in RISKS.items():
            found = summary(worst_year(risk(1.0 * run.is_below(limit)[:, own])))
            row[label], row[f"{label}_mc_se"] = found["value"], found["mc_se"]
        changes = change[:, max(own.start - 1, 0) : own.stop - 1]
        row["iav"] = np.median(changes) if changes.size else np.nan
        row = dict.fromkeys(row, np.nan) if np.any(run.faulty) else row
        ends = {"period": name, "first_year": years[0], "last_year": years[-1]}
        rows.append(ends | row | {"n": len(catch)})
    return pd.DataFrame(rows)


def pooled_median(values: Any) -> tuple[float, float]:
    """Of `[replicate, year]` values, with an error that allows for like years in each."""
    low, median, high = np.quantile(values, [0.5 - _WIDTH / 2, 0.5, 0.5 + _WIDTH / 2])
    error = summary(np.mean(values <= median, axis=1))["mc_se"]
    return float(median), float(error * (high - low) / _WIDTH)
