"""Each scenario against its control, which shares its random draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.kinds.simulation.monte_carlo_error import median_influence, share_error

_COLUMNS = [
    *("scenario", "control", "quantity", "n_compared", "error", "control_error"),
    *("added_error", "mc_se", "absolute_error", "control_absolute_error"),
    *("error_ratio", "ratio_mc_se"),
]


class Errors(NamedTuple):
    """A scenario's relative errors, by replicate and quantity."""

    table: pd.DataFrame
    draws_per_history: int


def contrasts_table(errors: dict[str, Errors], controls: dict[str, str]) -> pd.DataFrame:
    """Over the replicates that have an error in both, so that the Monte Carlo errors are paired."""
    rows = []
    for name, control in controls.items():
        own, other = errors[name], errors[control]
        draws = np.lcm(own.draws_per_history, other.draws_per_history)
        for quantity in own.table.columns.intersection(other.table.columns, sort=False):
            both = pd.concat([own.table[quantity], other.table[quantity]], axis=1).dropna()
            found = _compared(both.to_numpy(), both.index.to_numpy() // draws) if len(both) else ()
            rows.append(dict(zip(_COLUMNS, (name, control, quantity, len(both), *found))))  # noqa: B905
    return pd.DataFrame(rows, columns=_COLUMNS)


def _compared(pairs: np.ndarray, histories: np.ndarray) -> tuple[float, ...]:
    def difference_error(values: np.ndarray, scales: np.ndarray) -> float:
        own, other = (median_influence(part, histories) for part in values.T)
        return share_error(own / scales[0] - other / scales[1], histories)

    medians, sizes = np.median(pairs, axis=0), np.median(np.abs(pairs), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = sizes[0] / sizes[1]
        added = medians[0] - medians[1], difference_error(pairs, np.ones(2))
        return *medians, *added, *sizes, ratio, ratio * difference_error(np.abs(pairs), sizes)
