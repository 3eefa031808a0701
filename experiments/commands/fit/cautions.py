"""What limits a converged fit. Its report says so, and so does all later work on its stock."""

import numpy as np
import pandas as pd

from estimators import Fit
from estimators.features import Predicting, offering
from estimators.results import extra_sd_name
from experiments.commands.fit.settings import FitPlan
from operating_models.checks import listing

_MOST_NAMED = 6  # series or parameters in one sentence
_PATTERN = 0.05  # a runs test fails below this p
_SD_MISMATCH = 1.5  # the root mean square of standardised residuals that earns a caution


def residual_cautions(runs: pd.DataFrame) -> list[str]:
    """Return a sentence that names the series which fail the runs test, if any do."""
    if not (names := runs.series[runs.p_value < _PATTERN].tolist()):
        return []
    named = listing(names) if len(names) <= _MOST_NAMED else f"{len(names)} of {len(runs)} series"
    return [f"Residuals run on one side for longer than chance would give in {named}."]


def scatter_cautions(plan: FitPlan, fitted: Fit, residuals: pd.DataFrame) -> list[str]:
    """Return a sentence that names any indices which scatter more than their stated errors."""
    weighted_as_stated = [
        f"index {index.survey}"
        for index in plan.data.indices
        if index.sd is not None
        and np.all(
            offering(plan.estimator, Predicting, "residuals").index_fit(fitted, index).sd
            == index.sd
        )
    ]
    squares = (residuals.standardised**2).groupby(residuals.series, sort=False).mean()
    ratios = np.sqrt(squares[squares.index.isin(weighted_as_stated)])
    if (ratios := ratios[ratios > _SD_MISMATCH]).empty:
        return []
    named = [f"{name} ({ratio:.1f} times)" for name, ratio in ratios.items()]
    return [
        f"Residuals are larger than the stated errors in {listing(named)}, by which this fit "
        "weights those data."
    ]


def fit_alarms(fitted: Fit) -> list[str]:
    """Return an alarm if the stock has no unfished level to judge its status by."""
    if fitted.history.unfished_ssb != 0:
        return []
    return [
        "With the last year's biology the stock would die out even without fishing. It has no "
        "unfished SSB or MSY, and its depletion is given as 0."
    ]


def bound_cautions(plan: FitPlan, fitted: Fit) -> list[str]:
    """Return a sentence that names any parameters which ended on a bound.

    An index's extra sd is left out, since it is on its bound whenever none is needed.
    """
    extra = {extra_sd_name(index.survey) for index in plan.data.indices}
    bounded = [name for name in np.array(fitted.names, str)[fitted.on_bound] if name not in extra]
    if not bounded:
        return []
    named = ", ".join(bounded[:_MOST_NAMED])
    if len(bounded) > _MOST_NAMED:
        named += f" and {len(bounded) - _MOST_NAMED} more"
    return [
        f"These estimates are on a bound or at a limit, so intervals may be too narrow: {named}."
    ]
