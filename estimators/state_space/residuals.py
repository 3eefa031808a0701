"""One-step-ahead residuals: each observation against its prediction from all earlier ones.

Ordinary residuals of a state-space model are correlated even when it is right, and these are not
(Thygesen et al. 2017). They come from a Kalman filter on the model made linear about its estimated
states, with observations in the order year, series, age. Tags come last in their year of release.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from estimators.state_space.design import Data, Values
from estimators.state_space.effects import Effects
from estimators.state_space.errors import f_process
from estimators.state_space.expected import (
    correlation_of,
    expected_logs,
    expected_numbers,
    ssb_of,
)
from estimators.state_space.layout import StateSpaceLayout
from estimators.state_space.series import CATCH, UNAGED
from estimators.state_space.tag_residuals import TagResiduals

_FIRST_SD = 10.0  # of SAM's prior on the first year's states, which has a mean of zero
_STEP = 1e-5  # of the finite differences, on the log scale
_TAGS = "tags"


def one_step_ahead(
    layout: StateSpaceLayout, data: Data, vector: Values, states: np.ndarray
) -> pd.DataFrame:
    """Return a table of one data set's one-step-ahead residuals, with a row for each observation.

    A `residual` is on the log scale, and has the predicted `sd`. That of tags is already standard
    normal. `fitted` is the amount at the estimated states, and `series` names the source and age.
    """
    effects = Effects.of(layout.design, vector, data, data.counts)
    recaptures = TagResiduals(effects, states, data.recaptures)
    residuals, sds = _kalman_residuals(effects, data, states, recaptures)
    fitted = np.exp(expected_logs(Effects.of(layout.design, vector, data), states)[0])

    columns, years = np.nonzero(data.is_observed.T)
    labels = pd.DataFrame(layout.labels, columns=["source", "age"]).astype({"age": float})
    table = labels.iloc[columns].reset_index(drop=True)
    table = table.assign(
        year=layout.stock.years[0] + years,
        observed=data.amounts[years, columns],
        fitted=fitted[years, columns],
        residual=residuals[years, columns],
        sd=sds[years, columns],
    )
    if layout.design.tags is not None:
        tags = recaptures.table(layout.stock).assign(source=_TAGS)
        table = pd.concat([table, tags], ignore_index=True)
    names = table.source.where(table.source.isin([CATCH, UNAGED, _TAGS]), "index " + table.source)
    names += table.age.map(" age {:.0f}".format).where(table.age.notna(), "")
    return table.assign(series=names)


def _kalman_residuals(
    effects: Effects, data: Data, states: np.ndarray, recaptures: TagResiduals
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `[year, column]` residuals of the logs and their sds, from the Kalman filter.

    The filter's states are departures from the estimates: this year's, and then those of any
    earlier years that recruitment depends on. `recaptures` keeps the residuals of any tags. Where
    nothing was observed, the residual is 0 and its sd is 1.
    """
    design, size = effects.design, effects.design.state_count
    fitted, observation_sds = expected_logs(effects, states)
    observation_slopes = _slopes(lambda moved: expected_logs(effects, moved)[0], states)
    correlation, transitions = correlation_of(effects), _transitions(effects, states)

    mean, covariance = -states[0], _FIRST_SD**2 * np.eye(size)
    if design.initial_keys is not None:
        mean = np.asarray(effects.vector)[design.initial_keys] - states[0]
        covariance = transitions.covariance
    held_years = design.years_per_step
    mean, covariance = np.tile(mean, held_years), np.tile(covariance, (held_years, held_years))
    residuals, sds = np.zeros_like(fitted), np.ones_like(fitted)
    for year in range(int(data.year_count)):
        if year:  # predict this year's states from the last
            step = np.vstack([transitions.slopes[year - 1], np.eye(len(mean) - size, len(mean))])
            mean, covariance = step @ mean, step @ covariance @ step.T
            mean[:size] += transitions.offsets[year - 1]
            covariance[:size, :size] += transitions.covariance

        # The Cholesky factor takes the year's observations one after another.
        used = data.is_observed[year]
        slopes, sd = observation_slopes[year, used], observation_sds[year, used]
        with_states = slopes @ covariance[:size]
        root = np.linalg.cholesky(
            with_states[:, :size] @ slopes.T + correlation[used][:, used] * np.outer(sd, sd)
        )
        gaps = (data.logs[year] - fitted[year])[used] - slopes @ mean[:size]
        standardised, gain = np.linalg.solve(root, gaps), np.linalg.solve(root, with_states)
        residuals[year, used], sds[year, used] = standardised * np.diag(root), np.diag(root)
        mean, covariance = mean + standardised @ gain, covariance - gain.T @ gain
        mean, covariance = recaptures.update(year, mean, covariance)
    return residuals, sds


def _slopes(
    function: Callable[[np.ndarray], np.ndarray], states: np.ndarray
) -> Float[np.ndarray, "year output state"]:
    """Return a function's derivatives in each state, by central differences.

    Each year of its output must depend on only one year's states, since all years move at once.
    """
    steps = _STEP * np.eye(states.shape[1])[:, None]
    return np.moveaxis(function(states + steps) - function(states - steps), 0, -1) / (2 * _STEP)


class _Transitions(NamedTuple):
    """From the second year on, `departures = slopes @ earlier departures + offsets + errors`."""

    slopes: Float[np.ndarray, "year state earlier_state"]
    offsets: Float[np.ndarray, "year state"]
    covariance: Float[np.ndarray, "state state"]


def _transitions(effects: Effects, states: np.ndarray) -> _Transitions:
    """Return the processes of numbers and F, made linear about the estimated states."""
    design, ages, size = effects.design, effects.design.age_count, effects.design.state_count
    spawned = np.maximum(np.arange(design.year_count) - design.lag, 0)
    parent_ssb = ssb_of(effects, states)[spawned]
    numbers = expected_numbers(effects, states, parent_ssb)
    process = f_process(design, effects.vector)
    f_root = np.linalg.inv(process.now)

    slopes = np.zeros((design.year_count - 1, size, size * design.years_per_step))
    slopes[:, :ages, :size] = _slopes(
        lambda moved: expected_numbers(effects, moved, parent_ssb), states
    )
    slopes[:, ages:, ages:size] = f_root @ process.before
    f_states = (states[:-1, ages:] @ process.before.T + process.level) @ f_root.T
    offsets = np.hstack([numbers, f_states]) - states[1:]
    root = np.eye(size)
    root[:ages, :ages] = np.diag(np.exp(effects.process_error().log_sd))
    root[ages:, ages:] = f_root
    if design.uses_ssb:
        # Recruits depend on their parents' states through log SSB.
        with_more_ssb = expected_numbers(effects, states, parent_ssb * np.exp(_STEP))
        ssb_slopes = _slopes(lambda moved: np.log(ssb_of(effects, moved))[..., None], states)
        on_parents = ssb_slopes[spawned[1:], 0] * ((with_more_ssb - numbers)[:, :1] / _STEP)
        if design.lag:
            slopes[:, 0, -size:] += on_parents
        else:  # the parents are that same year's older fish
            slopes[:, 0] += np.einsum("ys,ysr->yr", on_parents, slopes)
            offsets[:, 0] += np.sum(on_parents * offsets, axis=1)
    return _Transitions(slopes, offsets, root @ root.T)
