"""Where a search begins. Everything here is for a batch."""

import numpy as np
from jaxtyping import Float

from estimators.markov.search import MOST_EVALUATIONS, TOLERANCE, Start
from estimators.optimisers.interface import Box
from estimators.state_space.design import Data, Design
from estimators.state_space.effects import Effects
from estimators.state_space.expected import expected_logs, ssb_of
from estimators.state_space.layout import ByParameter, StateSpaceLayout
from estimators.state_space.parameters import NONE

ByState = Float[np.ndarray, "replicate year state"]

_TYPICAL_F = 0.3  # at the two oldest ages, from which the cohort analysis works back
_RECRUITS_SD = 0.7  # the starting sd of log recruits


def start_of(
    layout: StateSpaceLayout,
    data: Data,
    vectors: ByParameter,
    states: ByState,
    curvature: np.ndarray | None,
) -> tuple[Box, Start]:
    """Return the bounds and the start of a search from these parameters and states.

    Without a `curvature`, that along each parameter is guessed from how many values it acts on.
    """
    uses, count = layout.uses(data), len(vectors)
    box = layout.box(data, vectors, uses)
    if curvature is None:
        diagonal = np.maximum(uses, 1.0) * layout.parameters.column("information")
        curvature = diagonal[:, :, None] * np.eye(diagonal.shape[1])
    return box, Start(
        parameters=np.clip(vectors, box.lower, box.upper),
        states=layout.design.in_steps(states),
        curvature=curvature,
        tolerance=np.full(count, TOLERANCE),
        budget=np.full(count, MOST_EVALUATIONS),
    )


def as_sam_does(layout: StateSpaceLayout, data: Data) -> tuple[ByParameter, ByState]:
    """Return SAM's starting parameters and states, which do not depend on the data."""
    design, count = layout.design, len(data.logs)
    vectors = np.tile(layout.parameters.column("start"), (count, 1))
    return vectors, np.zeros((count, design.year_count, design.state_count))


@np.errstate(all="ignore")
def from_the_catches(layout: StateSpaceLayout, data: Data) -> tuple[ByParameter, ByState]:
    """Return starting parameters and states, from a rough cohort analysis of the catches."""
    design, guess = layout.design, np.append(layout.parameters.column("guess"), 0.0)
    if data.counts is not None:
        is_found = data.amounts > 0
        data = data._replace(logs=np.where(is_found, np.log(data.amounts), 0), is_observed=is_found)
    states, vectors = _cohort_analysis(design, data), np.tile(guess, (len(data.logs), 1))
    effects = Effects(design, guess, strength_unit=0.0, is_open=np.ones(design.year_count))
    has_data = np.arange(design.year_count) < data.year_count[:, None]

    # Each log catchability is the mean gap between its log indices and the log numbers.
    gaps = data.logs - expected_logs(effects, states)[0]
    for key in np.flatnonzero(np.array(layout.parameters.kinds) == "q"):
        vectors[:, key] = _mean(gaps, data.is_observed & (design.columns.level_key == key), (1, 2))
    _set_recruitment(vectors, effects, states, has_data)
    if design.f_correlation == "separable":  # the levels that keep each state at its mean
        log_f = _mean(states[..., design.age_count :], has_data[..., None], 1)
        means = np.column_stack([(log_f - log_f.mean(1, keepdims=True))[:, :-1], -log_f.mean(1)])
        rho = np.tanh(guess[design.f_keys[-4]])
        vectors[:, design.f_keys[: design.f_state_count]] = means * (1 - rho)
    if design.initial_keys is not None:
        vectors[:, design.initial_keys] = states[:, 0]
    for age, treatment in layout.options.density_dependence.items():
        vectors[:, layout.names.index(f"Md{age}")] = (treatment.start or 0.0) / data.strength_unit
    return vectors[:, :NONE], states


def _set_recruitment(
    vectors: ByParameter, effects: Effects, states: ByState, has_data: np.ndarray
) -> None:
    """Set the starting parameters of recruitment in `vectors`, in place.

    Any curve then passes through the geometric means of recruits and SSB, over the years with data.
    """
    design, log_recruits = effects.design, _mean(states[..., 0], has_data, 1)
    levels, log_beta = design.recruitment_keys[:, 0], design.recruitment_keys[0, 1]
    vectors[:, design.process_keys[0]] = np.log(_RECRUITS_SD)
    vectors[:, levels] = log_recruits[:, None]
    if not design.uses_ssb:
        return
    log_ssb = _mean(np.log(ssb_of(effects, states)), has_data, 1)
    if design.recruitment_model == "hockey-stick":
        vectors[:, log_beta] = log_ssb
    else:
        # With beta at 1 / SSB, density dependence divides recruits by e (Ricker) or by 2.
        log_compensation = 1.0 if design.recruitment_model == "ricker" else np.log(2)
        vectors[:, log_beta] = -log_ssb
        vectors[:, levels[0]] = log_recruits - log_ssb + log_compensation


def _mean(values: np.ndarray, is_used: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Return the mean of the values that are used, or zero if none is."""
    is_used = np.broadcast_to(is_used, values.shape)
    return np.where(is_used, values, 0.0).sum(axis) / np.maximum(is_used.sum(axis), 1)


def _cohort_analysis(design: Design, data: Data) -> ByState:
    """Return the states from Pope's cohort analysis, with a typical F at the two oldest ages.

    The last year has each age's mean F, and a missing catch is that age's geometric mean.
    """
    ages = design.age_count
    is_known, logs = data.is_observed[..., :ages], data.logs[..., :ages]
    # An age that is never caught has exp(-5), or under 1%, of the geometric mean of all catches.
    very_few = _mean(logs, is_known, (1, 2))[:, None] - 5
    usual = np.where(is_known.any(1), _mean(logs, is_known, 1), very_few)
    catch, half_m = np.exp(np.where(is_known, logs, usual[:, None])), np.exp(design.mortality / 2)
    is_earlier = np.arange(design.year_count) < data.year_count[:, None] - 1
    numbers, fishing = np.empty_like(catch), np.full_like(catch, _TYPICAL_F)
    for age in reversed(range(ages)):
        # N = C exp(M / 2) + N[next year, next age] exp(M)
        for_catch = catch[..., age] * half_m[:, age]
        if age < ages - 2:
            for_survivors = np.roll(numbers[..., age + 1], -1, axis=1) * half_m[:, age] ** 2
            by_year = np.log1p(for_catch / for_survivors)
            mean = np.exp(_mean(np.log(by_year), is_earlier, 1))
            fishing[..., age] = np.where(is_earlier, by_year, mean[:, None])
        numbers[..., age] = for_catch / -np.expm1(-fishing[..., age])
    in_state = design.f_state[:, None] == np.arange(design.f_state_count)
    in_state &= design.is_fished[:, None]
    return np.concatenate([np.log(numbers), np.log(fishing) @ (in_state / in_state.sum(0))], axis=2)
