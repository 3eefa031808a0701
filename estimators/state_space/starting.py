"""Where a search begins. Everything here is for a batch."""

import numpy as np

from estimators.markov.search import MOST_EVALUATIONS, TOLERANCE, Start
from estimators.optimisers.interface import Box
from estimators.state_space.density import Effects
from estimators.state_space.design import Data, Design
from estimators.state_space.expected import expected_logs, ssb_of
from estimators.state_space.layout import Layout
from estimators.state_space.parameters import NONE

_TYPICAL_F = 0.3
_RECRUITS_SD = 0.7


def start_of(
    layout: Layout,
    data: Data,
    vectors: np.ndarray,
    states: np.ndarray,
    curvature: np.ndarray | None,
) -> tuple[Box, Start]:
    """From `[year, state]` states. Without a `curvature`, each parameter's own is guessed."""
    uses, count = layout.uses(data), len(vectors)
    box = layout.box(data, vectors, uses)
    if curvature is None:
        own = np.maximum(uses, 1.0) * layout.parameters.column("information")
        curvature = own[:, :, None] * np.eye(own.shape[1])
    limits = np.full(count, TOLERANCE), np.full(count, MOST_EVALUATIONS)
    vectors = np.clip(vectors, box.lower, box.upper)
    return box, Start(vectors, layout.design.in_steps(states), curvature, *limits)  # type: ignore[arg-type]


def as_sam_does(layout: Layout, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Its parameters and states, which do not depend on the data."""
    design, count = layout.design, len(data.logs)
    vectors = np.tile(layout.parameters.column("start"), (count, 1))
    return vectors, np.zeros((count, design.years, design.size))


@np.errstate(all="ignore")
def from_the_catches(layout: Layout, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """States from a rough cohort analysis, and the parameters that those suggest."""
    design, guess = layout.design, layout.parameters.column("guess")
    if data.counts is not None:
        is_found = data.amounts > 0
        data = data._replace(logs=np.where(is_found, np.log(data.amounts), 0), is_observed=is_found)
    states, vectors = (
        _cohort_analysis(design, data),
        np.tile(np.append(guess, 0.0), (len(data.logs), 1)),
    )
    effects = Effects(design, np.append(guess, 0.0), 0.0, np.ones(design.years))
    gaps = data.logs - expected_logs(effects, states)[0]
    for place in np.flatnonzero(np.array(layout.parameters.kinds) == "q"):
        vectors[:, place] = _mean(
            gaps, data.is_observed & (design.columns.level_key == place), (1, 2)
        )

    is_past, recruits = np.arange(design.years) < data.years[:, None], states[..., 0]
    level, (first, second) = _mean(recruits, is_past, 1), design.recruitment_keys.T
    vectors[:, design.process_keys[0]] = np.log(_RECRUITS_SD)
    vectors[:, first] = level[:, None]
    if design.uses_ssb:
        ssb = _mean(np.log(ssb_of(effects, states)), is_past, 1)
        vectors[:, second[0]] = ssb if design.recruitment_model == "hockey-stick" else -ssb
        if design.recruitment_model != "hockey-stick":
            vectors[:, first[0]] = (
                level - ssb + (1.0 if design.recruitment_model == "ricker" else np.log(2))
            )
    if design.f_correlation == "separable":
        log_f = _mean(states[..., design.ages :], is_past[..., None], 1)
        levels = np.column_stack([(log_f - log_f.mean(1, keepdims=True))[:, :-1], -log_f.mean(1)])
        vectors[:, design.f_keys[: design.f_states]] = levels * (
            1 - np.tanh(guess[design.f_keys[-4]])
        )
    if design.initial_keys is not None:
        vectors[:, design.initial_keys] = states[:, 0]
    for age, own in layout.options.density_dependence.items():
        vectors[:, layout.names.index(f"Md{age}")] = (own.start or 0.0) / data.strength_unit
    return vectors[:, :NONE], states


def _mean(values: np.ndarray, is_used: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Zero if none is used."""
    is_used = np.broadcast_to(is_used, values.shape)
    return np.where(is_used, values, 0.0).sum(axis) / np.maximum(is_used.sum(axis), 1)


def _cohort_analysis(design: Design, data: Data) -> np.ndarray:
    """Pope's, from a typical F at the last age. The last year has each age's mean F."""
    is_known, logs = data.is_observed[..., : design.ages], data.logs[..., : design.ages]
    usual = np.where(
        is_known.any(1), _mean(logs, is_known, 1), _mean(logs, is_known, (1, 2))[:, None] - 5
    )
    catch, half = np.exp(np.where(is_known, logs, usual[:, None])), np.exp(design.mortality / 2)
    is_earlier = np.arange(design.years) < data.years[:, None] - 1
    numbers, fishing = np.empty_like(catch), np.full_like(catch, _TYPICAL_F)
    for age in reversed(range(design.ages)):
        taken = catch[..., age] * half[:, age]
        if age < design.ages - 2:
            left = np.roll(numbers[..., age + 1], -1, axis=1) * half[:, age] ** 2
            rates = np.log1p(taken / left)
            mean = np.exp(_mean(np.log(rates), is_earlier, 1))
            fishing[..., age] = np.where(is_earlier, rates, mean[:, None])
        numbers[..., age] = taken / -np.expm1(-fishing[..., age])
    shares = design.is_fished[:, None] * (design.f_state[:, None] == np.arange(design.f_states))
    return np.concatenate([np.log(numbers), np.log(fishing) @ (shares / shares.sum(0))], axis=2)
