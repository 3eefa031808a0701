"""What given states lead one to expect of the data and of the next year, in NumPy."""

from typing import Any

import numpy as np

from estimators.state_space.cohorts import Cohort, expected_recruits
from estimators.state_space.density import Effects
from estimators.state_space.errors import correlations
from operating_models.engine.compiling import numpy_for


def cohorts_of(effects: Effects, states: Any) -> Cohort:
    """From `[..., year, state]` states."""
    design = effects.design
    biology = effects.biology(np.arange(design.years)[:, None], np.arange(design.ages)[None])
    return Cohort(biology, states[..., : design.ages], states[..., design.ages + design.f_state])


def survivors_of(log_alive: Any, has_plus_group: bool) -> Any:
    """Log numbers from the second age on, from those alive at the end of the year before."""
    module = numpy_for(log_alive)
    oldest = module.logaddexp(log_alive[..., -2], log_alive[..., -1] if has_plus_group else -np.inf)
    return module.concatenate([log_alive[..., :-2], oldest[..., None]], axis=-1)


def ssb_of(effects: Effects, states: np.ndarray) -> np.ndarray:
    """`[..., year]`."""
    design = effects.design
    spawners = cohorts_of(effects, states).spawners(design.spawning_time, design.spawning_shift)
    return np.sum(spawners * design.fecundity, axis=-1)


def expected_logs(effects: Effects, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd of each `[..., year, column]` log observation."""
    design, own = effects.design, effects.design.columns
    cohorts, totals = cohorts_of(effects, states), np.empty((*states.shape[:-1], len(own.age)))
    views = np.column_stack([own.measure, own.timing, own.is_spawning])
    for measure, timing, is_spawning in np.unique(views, axis=0):
        alike = (views == (measure, timing, is_spawning)).all(axis=1)
        amounts = cohorts.measured(measure, timing, is_spawning * design.spawning_shift)
        totals[..., alike] = np.einsum("...ya,yca->...yc", amounts, own.weights[:, alike])
    cells = np.broadcast_arrays(np.arange(design.years)[:, None], np.arange(len(own.age))[None])
    mean, log_sd = effects.observation_error(*cells).around(np.log(np.where(totals > 0, totals, 1)))
    return mean, np.broadcast_to(np.exp(log_sd), mean.shape)


def correlation_of(effects: Effects) -> np.ndarray:
    """`[column, column]`, of one year's errors."""
    whole, correlated = np.eye(len(effects.design.columns.age)), effects.design.correlated
    if correlated is not None:
        matrices = correlations(correlated, effects.vector)
        for columns, is_used, own in zip(*correlated[:2], matrices, strict=True):
            whole[np.ix_(columns[is_used], columns[is_used])] = own[np.ix_(is_used, is_used)]
    return whole


def expected_numbers(effects: Effects, states: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Log numbers from the second year on, given the year before and each year's `parents`."""
    design, values = effects.design, effects.vector[effects.design.recruitment_keys[1:]]
    recruits = expected_recruits(
        design.recruitment_model, values[:, 0], values[:, 1], states[..., :-1, 0], parents[..., 1:]
    )
    alive = cohorts_of(effects, states).log_alive()[..., :-1, :]
    recruits = np.broadcast_to(recruits, alive.shape[:-1])[..., None]
    numbers = np.concatenate([recruits, survivors_of(alive, design.has_plus_group)], axis=-1)
    return numbers + effects.process_error(slice(None)).level
