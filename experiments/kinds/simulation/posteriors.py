"""A posterior for each replicate, reduced to an estimate and an interval."""

from collections.abc import Iterable

import jax
import numpy as np

from estimators import Chains
from experiments.studies.evaluation import Evaluation, Outcome, existing_draws, outcomes_of


def posterior_outcomes(
    posteriors: Iterable[Chains | None], evaluation: Evaluation, at_mode: Outcome
) -> tuple[Outcome, dict[str, np.ndarray], np.ndarray]:
    """Summarise each replicate's posterior by its medians and intervals.

    A yes-or-no outcome is set if most draws have it. A benchmark is summarised over the draws that
    have one, and is NaN unless most do.

    Args:
        posteriors: Each replicate's chains, or None if it has none.
        at_mode: The outcomes at each replicate's mode, which one without chains keeps.

    Returns:
        The outcomes at their posterior medians; by quantity, the `[replicate, 3]` sd and ends of
        the 95% interval; and a flag for each replicate whose chains have problems, such as not
        mixing.
    """
    medians, count = jax.tree.map(np.array, at_mode), len(at_mode.ssb)
    ranges = {name: np.full((count, 3), np.nan) for name in at_mode.quantities}
    unmixed = np.zeros(count, bool)
    for position, chains in enumerate(posteriors):
        if chains is None:
            continue
        drawn, unmixed[position] = outcomes_of(chains, evaluation), bool(chains.problems())
        for stored, values in zip(jax.tree.leaves(medians), jax.tree.leaves(drawn), strict=True):
            stored[position] = (
                values.mean() > 0.5 if values.dtype == bool else np.median(values, axis=(0, 1))
            )
        for name, values in drawn.quantities.items():
            known = existing_draws(values)
            medians.quantities[name][position] = np.median(known)
            ranges[name][position] = known.std(), *np.quantile(known, [0.025, 0.975])
    return medians, ranges, unmixed
