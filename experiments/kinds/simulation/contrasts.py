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


class RelativeErrors(NamedTuple):
    """A scenario's relative errors.

    Attributes:
        table: A row for each replicate, and a column for each quantity.
        draws_per_history: How many successive replicates share one true population.
    """

    table: pd.DataFrame
    draws_per_history: int


def contrasts_table(errors: dict[str, RelativeErrors], controls: dict[str, str]) -> pd.DataFrame:
    """Return a row for each quantity of each scenario that has a control.

    Only replicates with an error in both count, so that the Monte Carlo errors are paired.
    `controls` gives the name of each such scenario's control.
    """
    rows = []
    for name, control in controls.items():
        changed, baseline = errors[name], errors[control]
        draws = np.lcm(changed.draws_per_history, baseline.draws_per_history)
        for quantity in changed.table.columns.intersection(baseline.table.columns, sort=False):
            both = pd.concat([changed.table[quantity], baseline.table[quantity]], axis=1).dropna()
            statistics = (
                _contrast_statistics(both.to_numpy(), both.index.to_numpy() // draws)
                if len(both)
                else ()
            )
            rows.append(dict(zip(_COLUMNS, (name, control, quantity, len(both), *statistics))))  # noqa: B905
    return pd.DataFrame(rows, columns=_COLUMNS)


def _contrast_statistics(pairs: np.ndarray, histories: np.ndarray) -> tuple[float, ...]:
    """Compare a scenario's relative errors in one quantity with those of its control.

    Args:
        pairs: `[replicate, 2]` errors, of the scenario and then of the control.
        histories: The number of each replicate's true population, which replicates may share.

    Returns:
        The values of `_COLUMNS` from `error` on: both median errors, their difference and its Monte
        Carlo error, then both median absolute errors, their ratio and its Monte Carlo error.
    """

    def difference_error(values: np.ndarray, scales: np.ndarray) -> float:
        """Return the Monte Carlo error of the difference between two scaled medians."""
        changed, baseline = (median_influence(column, histories) for column in values.T)
        return share_error(changed / scales[0] - baseline / scales[1], histories)

    medians, sizes = np.median(pairs, axis=0), np.median(np.abs(pairs), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = sizes[0] / sizes[1]
        added = medians[0] - medians[1], difference_error(pairs, np.ones(2))
        return *medians, *added, *sizes, ratio, ratio * difference_error(np.abs(pairs), sizes)
