"""One trial of a tuning: each replicate's yield and risk, at one set of a rule's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mse.evaluation.comparison import summary, weighted
from mse.evaluation.metrics import RISKS, in_quadrant
from mse.evaluation.worst_year import worst_year
from mse.loop.assessments import Starts
from mse.loop.closed_loop import ClosedLoop
from mse.loop.draws import ReplicateDraws
from mse.loop.running import follow, follow_traced, needed
from mse.procedures.procedure import Procedure
from operating_models import InputError
from operating_models.engine.batching import map_replicates

if TYPE_CHECKING:
    from mse.evaluation.tuning import Tuning

_SMOOTHING = 0.03  # the width, in log SSB, over which being below the limit is smoothed


class Trial(NamedTuple):
    """What is to be run in every operating model.

    Attributes:
        values: Of the tuned parameters, in the order of their bounds.
        stream: "tuning" for the draws that the search uses, or another name for independent ones.
        is_smoothed: Risk is smoothed, and it and the yield come with their derivatives.
    """

    values: tuple[float, ...]
    stream: str = "tuning"
    is_smoothed: bool = False

    def procedure(self, untuned: Procedure, tuning: Tuning) -> Procedure:
        """Return the procedure with these values."""
        return untuned.with_parameters(dict(zip(tuning.bounds, self.values, strict=True)))


class Outcomes(NamedTuple):
    """What a trial gives in each replicate. Risk 3 keeps an axis of years.

    If it is smoothed, yield and risk have a last axis of the value and then its derivatives.
    """

    yields: Float[np.ndarray, "replicate *derivative"]
    risks: Float[np.ndarray, "replicate ..."]
    lacks_msy: Bool[np.ndarray, " replicate"]


def run_trial(
    loop: ClosedLoop,
    procedure: Procedure,
    tuning: Tuning,
    draws: ReplicateDraws,
    starts: Starts | None,
) -> Outcomes:
    """Run a procedure in a batch of replicates.

    Args:
        starts: Those of its assessments, from `pilot_starts`. None for a smoothed trial.
    """
    first = loop.years[0]
    last = None if tuning.last_year is None else tuning.last_year + 1 - first
    counted = (tuning.first_year or first) - first, last
    if starts is None:
        problem = _Smoothed(
            loop, procedure, tuple(tuning.bounds), tuning.risk, tuning.limit, counted
        )
        both = map_replicates(_smoothed_outcomes, problem, needed(procedure, draws))
        return Outcomes(both[:, 0], both[:, 1:], np.zeros(len(both), bool))
    run, is_green = follow(loop, procedure, draws, starts), tuning.green is not None
    is_bad = ~in_quadrant(run) if is_green else run.is_below(tuning.limit)
    marks = np.where(np.isnan(run.ssb), np.nan, is_bad)[:, slice(*counted)]
    risks = np.asarray(RISKS["risk1" if is_green else tuning.risk](marks))
    return Outcomes(np.mean(run.landings, axis=1), risks, run.lacks_msy & is_green)


def yield_and_risk(
    by_model: Mapping[str, Outcomes], weights: Mapping[str, float]
) -> dict[str, float]:
    """Return a trial's mean `yield` and its `risk`, each with its `_mc_se`."""
    if any(outcomes.lacks_msy.all() for outcomes in by_model.values()):
        raise InputError("green: the true yield has no peak, so there is no Kobe plot")
    yields = {model: outcomes.yields for model, outcomes in by_model.items()}
    risks = {
        model: np.ma.masked_where(lacks_msy, risks) if lacks_msy.any() else risks
        for model, (_, risks, lacks_msy) in by_model.items()
    }
    results: dict[str, float] = {}
    for label, values in (("yield", yields), ("risk", risks)):
        mean = summary(worst_year(weighted(values, weights)))
        results |= {label: mean["value"], f"{label}_mc_se": mean["mc_se"]}
    return results


def smoothed_means(
    by_model: Mapping[str, Outcomes], weights: Mapping[str, float]
) -> Float[np.ndarray, "outcome column"]:
    """Return a smoothed trial's mean yield and then its risks, as values and their derivatives."""
    means = {
        model: np.vstack([outcomes.yields.mean(axis=0), outcomes.risks.mean(axis=0)])
        for model, outcomes in by_model.items()
    }
    return weighted(means, weights)


class _Smoothed(NamedTuple):
    """What every replicate shares when yield and risk are differentiated.

    Attributes:
        parameters: The names of those of the rule that are tuned.
        counted: The start and stop of the slice of years that count for risk.
    """

    loop: ClosedLoop
    procedure: Procedure
    parameters: tuple[str, ...]
    risk: str
    limit: float
    counted: tuple[int, int | None]


def _smoothed_outcomes(problem: _Smoothed, draws: ReplicateDraws) -> Float[Array, "outcome column"]:
    """Return one replicate's mean yield and then its risks, each as a value and its derivatives.

    Being below the limit is smoothed to 1 / (1 + (SSB / limit)^(1 / _SMOOTHING)).
    """
    loop, procedure, names, risk, limit, counted = problem

    def outcome(values: Array) -> tuple[Array, Array]:
        def places(old: Procedure) -> list[Array]:
            return [old.rule.parameters[name] for name in names]

        run = follow_traced((loop, eqx.tree_at(places, procedure, list(values))), draws)
        status = run.depletion / limit if run.blim is None else run.ssb / run.blim
        below = jax.nn.sigmoid(-jnp.log(jnp.maximum(status, 1e-12)) / _SMOOTHING)
        both = jnp.append(run.landings.mean(), RISKS[risk](below[None, slice(*counted)]))
        return both, both

    start = jnp.stack([procedure.rule.parameters[name] for name in names])
    slopes, values = jax.jacfwd(outcome, has_aux=True)(start)
    return jnp.column_stack([values, slopes])
