"""One-step-ahead residuals: each observation against its prediction from all earlier ones.

Ordinary residuals of a state-space model are correlated even when it is right, and these are not
(Thygesen et al. 2017). They come from a Kalman filter on the model made linear about its estimated
states, with observations in the order year, series, age. Tags come last in their year of release.
"""

from typing import Any

import numpy as np
import pandas as pd

from estimators.state_space.density import Effects
from estimators.state_space.design import Data
from estimators.state_space.errors import f_process
from estimators.state_space.expected import (
    correlation_of,
    expected_logs,
    expected_numbers,
    ssb_of,
)
from estimators.state_space.layout import Layout
from estimators.state_space.tag_residuals import TagResiduals

_FIRST_SD = 10.0  # of SAM's prior on the first year's states, which has a mean of zero
_STEP = 1e-5
TAGS = "tags"


def one_step_ahead(layout: Layout, data: Data, vector: Any, states: np.ndarray) -> pd.DataFrame:
    """A row for each observation of one data set."""
    design = layout.design
    effects, size = Effects.of(design, vector, data), design.size
    fitted, sds = expected_logs(effects, states)
    seen = _slopes(lambda own: expected_logs(effects, own)[0], states)
    slopes, offsets, noise = _transitions(effects, states)
    correlation, width = correlation_of(effects), slopes.shape[2]

    # The filter's states are departures from the estimates: this year's, and then earlier years'.
    mean, covariance = -states[0], _FIRST_SD**2 * np.eye(size)
    if design.initial_keys is not None:
        mean, covariance = effects.vector[design.initial_keys] - states[0], noise
    mean, covariance = np.tile(mean, width // size), np.tile(covariance, (width // size,) * 2)
    errors, spreads = np.zeros_like(fitted), np.ones_like(fitted)
    recaptures = TagResiduals(effects, states)
    for year in range(int(data.years)):
        if year:
            step = np.vstack([slopes[year - 1], np.eye(width - size, width)])
            mean, covariance = step @ mean, step @ covariance @ step.T
            mean[:size] += offsets[year - 1]
            covariance[:size, :size] += noise
        used = data.is_observed[year]
        view, sd = seen[year, used], sds[year, used]
        shared = view @ covariance[:size]
        root = np.linalg.cholesky(
            shared[:, :size] @ view.T + correlation[used][:, used] * np.outer(sd, sd)
        )
        gaps = (data.logs[year] - fitted[year])[used] - view @ mean[:size]
        standardised, gain = np.linalg.solve(root, gaps), np.linalg.solve(root, shared)
        errors[year, used], spreads[year, used] = standardised * np.diag(root), np.diag(root)
        mean, covariance = mean + standardised @ gain, covariance - gain.T @ gain
        mean, covariance = recaptures.update(year, mean, covariance)

    columns, rows = np.nonzero(data.is_observed.T)
    labels = pd.DataFrame(layout.labels, columns=["source", "age"]).astype({"age": float})
    values = {
        "observed": data.amounts,
        "fitted": np.exp(expected_logs(effects._replace(counts=None), states)[0]),
        "residual": errors,
        "sd": spreads,
    }
    table = (
        labels.iloc[columns]
        .reset_index(drop=True)
        .assign(
            year=layout.stock.years[0] + rows,
            **{name: own[rows, columns] for name, own in values.items()},
        )
    )
    if design.tags is None:
        return table
    tags = recaptures.table(layout.stock).assign(source=TAGS)
    return pd.concat([table, tags], ignore_index=True)


def _slopes(function: Any, states: np.ndarray) -> np.ndarray:
    """`[year, output, state]`, of a function whose years each depend on one year's states."""
    steps = _STEP * np.eye(states.shape[1])[:, None]
    return np.moveaxis(function(states + steps) - function(states - steps), 0, -1) / (2 * _STEP)


def _transitions(effects: Effects, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the second year on: slopes on the earlier years' states, offsets, and the covariance."""
    design = effects.design
    ages, size, later = design.ages, design.size, np.arange(1, design.years)
    born = np.maximum(np.arange(design.years) - design.lag, 0)
    parents = ssb_of(effects, states)[born]
    numbers = expected_numbers(effects, states, parents)
    now, before, level, _ = f_process(design, effects.vector)
    root = np.linalg.inv(now)

    slopes = np.zeros((len(later), size, size * design.span))
    slopes[:, :ages, :size] = _slopes(lambda own: expected_numbers(effects, own, parents), states)
    slopes[:, ages:, ages:size] = root @ before
    means = np.hstack([numbers, (states[:-1, ages:] @ before.T + level) @ root.T])
    errors = np.eye(size)
    errors[:ages, :ages], errors[ages:, ages:] = (
        np.diag(np.exp(effects.process_error(slice(None)).log_sd)),
        root,
    )
    offsets = means - states[1:]
    if design.uses_ssb:
        more = expected_numbers(effects, states, parents * np.exp(_STEP))
        by_ssb = _slopes(lambda own: np.log(ssb_of(effects, own))[..., None], states)[born[1:], 0]
        by_ssb *= (more - numbers)[:, :1] / _STEP
        if design.lag:
            slopes[:, 0, -size:] += by_ssb
        else:  # the parents are that same year's older fish
            slopes[:, 0] += np.einsum("ys,ysr->yr", by_ssb, slopes)
            offsets[:, 0] += np.sum(by_ssb * offsets, axis=1)
    return slopes, offsets, errors @ errors.T
