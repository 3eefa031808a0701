"""What given states lead one to expect of the data and of the next year.

These are the equations of `density.py` for all years at once, in NumPy, for use after a fit.
States are `[..., year, state]`: a year's log numbers at each age, and then its log F states.
"""

import numpy as np
from jaxtyping import Float

from estimators.state_space.cohorts import Cohort, recruits_after, recruits_from
from estimators.state_space.design import Values
from estimators.state_space.effects import Effects
from estimators.state_space.errors import correlations
from operating_models.engine.compiling import numpy_for


def cohorts_of(effects: Effects, states: Values) -> Cohort:
    """Return the biology, log numbers and log F of every year and age, in NumPy or JAX."""
    design = effects.design
    return Cohort(
        biology=effects.biology_at_all_ages(np.arange(design.year_count)),
        log_numbers=states[..., : design.age_count],
        log_f=states[..., design.age_count + design.f_state],
    )


def survivors_of(log_alive: Values, has_plus_group: bool) -> Values:
    """Return next year's log numbers from the second age on, given those alive as a year ends."""
    module = numpy_for(log_alive)
    oldest = module.logaddexp(log_alive[..., -2], log_alive[..., -1] if has_plus_group else -np.inf)
    return module.concatenate([log_alive[..., :-2], oldest[..., None]], axis=-1)


def ssb_of(effects: Effects, states: Values) -> Float[np.ndarray, "... year"]:
    """Return the spawning stock biomass of each year."""
    design = effects.design
    spawners = cohorts_of(effects, states).spawners(design.spawning_time, design.spawning_shift)
    return np.sum(spawners * design.fecundity, axis=-1)


def expected_logs(effects: Effects, states: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the sd of each log observation, as `[..., year, column]`."""
    design, columns = effects.design, effects.design.columns
    cohorts, totals = cohorts_of(effects, states), np.empty((*states.shape[:-1], len(columns.age)))
    # Columns that see the same fish at the same time are predicted together.
    views = np.column_stack([columns.measure, columns.timing, columns.is_spawning])
    for measure, timing, is_spawning in np.unique(views, axis=0):
        alike = (views == (measure, timing, is_spawning)).all(axis=1)
        at_age = cohorts.measured(measure, timing, is_spawning * design.spawning_shift)
        totals[..., alike] = np.einsum("...ya,yca->...yc", at_age, columns.weights[:, alike])
    error = effects.observation_error(*np.indices(totals.shape[-2:]))
    mean, log_sd = error.around(np.log(np.where(totals > 0, totals, 1)))
    return np.asarray(mean), np.broadcast_to(np.exp(log_sd), mean.shape)


def correlation_of(effects: Effects) -> Float[np.ndarray, "column column"]:
    """Return the correlation among one year's observation errors. Series are independent."""
    matrix, correlated = np.eye(len(effects.design.columns.age)), effects.design.correlated
    if correlated is not None:
        for series, block in enumerate(correlations(correlated, effects.vector)):
            is_used = correlated.is_used[series]
            columns = correlated.columns[series, is_used]
            matrix[np.ix_(columns, columns)] = block[np.ix_(is_used, is_used)]
    return matrix


def expected_numbers(effects: Effects, states: np.ndarray, parent_ssb: np.ndarray) -> np.ndarray:
    """Return the expected log numbers of each year but the first, given the year before.

    Args:
        parent_ssb: For each year, the SSB that spawned its recruits.
    """
    design, model = effects.design, effects.design.recruitment_model
    first, second = effects.vector[design.recruitment_keys[1:]].T
    if design.uses_ssb:
        recruits = recruits_from(model, first, second, parent_ssb[..., 1:])
    else:
        recruits = recruits_after(model, first, second, states[..., :-1, 0])
    alive = cohorts_of(effects, states).log_alive()[..., :-1, :]
    recruits = np.broadcast_to(recruits, alive.shape[:-1])[..., None]
    numbers = np.concatenate([recruits, survivors_of(alive, design.has_plus_group)], axis=-1)
    return numbers + np.asarray(effects.process_error().level)
