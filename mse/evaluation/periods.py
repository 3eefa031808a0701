"""The statistics that ICES reports for each period of a projection."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mse.evaluation.comparison import summary
from mse.evaluation.metrics import RISKS
from mse.evaluation.pieces import InPieces
from mse.evaluation.worst_year import worst_year
from mse.loop.trajectories import Trajectories
from operating_models.observation.windows import window

_WIDTH = 0.1  # of probability, over which the density at a median is measured


def usual_periods(years: range, short: int = 5, long: int = 10) -> dict[str, range]:
    """Return the "short" first years, the "long" last ones, and any "medium" years between."""
    periods = {"short": years[:short], "medium": years[short:-long], "long": years[-long:]}
    return {name: period for name, period in periods.items() if period}


def period_table(
    run: Trajectories | InPieces, periods: Mapping[str, range] | None = None, limit: float = 0.2
) -> pd.DataFrame:
    """Return a row for each period, with its risks and its medians over years and replicates.

    `iav` is the median change in catch from one decision to the next, as a share. F is mean F if
    the loop has it. Every value is NaN if any decision was faulty.

    Args:
        limit: The share of unfished SSB for the risks, if the loop has no Blim.
    """
    pieces, rows = InPieces.of(run), []
    faulty = pieces.gathered(lambda piece: piece.faulty.any(axis=1))
    for name, years in (periods or usual_periods(pieces.first.years)).items():
        row = _statistics(pieces, window(f"period {name!r}:", years, pieces.first.years), limit)
        ends = {"period": name, "first_year": years[0], "last_year": years[-1]}
        rows.append(
            ends | (dict.fromkeys(row, np.nan) if faulty.any() else row) | {"n": len(faulty)}
        )
    return pd.DataFrame(rows)


def _statistics(run: InPieces, columns: slice, limit: float) -> dict[str, float]:
    """Return the medians and risks of the years in these `columns`, one series at a time."""

    def series(name: str) -> np.ndarray:
        return run.gathered(lambda piece: getattr(piece, name)[:, columns])

    def changes(piece: Trajectories) -> np.ndarray:
        decided, change = _catch_changes(piece)
        return change[:, (decided >= columns.start) & (decided < columns.stop)]

    row, f = dict[str, float](), "f" if run.first.mean_f is None else "mean_f"
    for label, name in {"catch": "catch", "landings": "landings", "ssb": "ssb", "f": f}.items():
        row[f"{label}_median"], row[f"{label}_median_mc_se"] = pooled_median(series(name))
    below = run.gathered(lambda piece: piece.is_below(limit)[:, columns])
    for label, risk in RISKS.items():
        estimate = summary(worst_year(1.0 * risk(below)))
        row[label], row[f"{label}_mc_se"] = estimate["value"], estimate["mc_se"]
    pooled = run.gathered(changes)
    return row | {"iav": float(np.median(pooled, overwrite_input=True)) if pooled.size else np.nan}


def _catch_changes(run: Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the years in which a decision applies, and the changes in catch.

    A change is |C - C'| / C', where C' is the catch in the first year of the decision before, or
    for the first decision in the year before it.
    """
    catch = np.asarray(run.catch)
    rows = np.arange(len(run.years)) if run.decided is None else np.flatnonzero(run.decided[0])
    rows = np.append(rows[0] - 1, rows) if rows[0] else rows
    before, change = catch[:, rows[:-1]], np.abs(np.diff(catch[:, rows], axis=1))
    change = np.where(change < 1e-8 * before, 0.0, change)  # as closely as a catch is taken
    from_nothing = np.where(change, np.inf, 0)
    return rows[1:], np.where(before > 0, change / np.where(before > 0, before, 1), from_nothing)


def pooled_median(values: np.ndarray) -> tuple[float, float]:
    """Return the median of `[replicate, year]` values, and its Monte Carlo error.

    The error is that of the share of values below the median, over their density there. It takes
    each replicate as one sample, since its years are alike.
    """
    low, median, high = np.quantile(values, [0.5 - _WIDTH / 2, 0.5, 0.5 + _WIDTH / 2])
    error = summary(np.mean(values <= median, axis=1))["mc_se"]
    return float(median), float(error * (high - low) / _WIDTH)
