"""What limits a converged fit. Its report says so, and so does all later work on its stock."""

import numpy as np
import pandas as pd

from estimators import CatchAtAge, Fit
from experiments.commands.fit.settings import Plan
from experiments.commands.fit.uncertainty import own_draw
from experiments.reports.parts import listing
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY

CONSTANT_CURVE = (
    "Mean recruitment is taken as constant, so Fmsy is Fmax and allows for no loss of recruits."
)
_MOST_NAMED, _PATTERN = 6, 0.05
_SD_MISMATCH, _MEAN_MISMATCH = 1.5, 1.15


def residual_cautions(runs: pd.DataFrame) -> list[str]:
    """The series that fail the runs test."""
    if not (names := runs.series[runs.p_value < _PATTERN].tolist()):
        return []
    named = listing(names) if len(names) <= _MOST_NAMED else f"{len(names)} of {len(runs)} series"
    return [f"Residuals run on one side for longer than chance would give in {named}."]


def scatter_cautions(plan: Plan, residuals: pd.DataFrame) -> list[str]:
    """The indices that scatter more than their own stated errors allow."""
    stated = [f"index {index.survey}" for index in plan.data.indices if index.sd is not None]
    squares = (residuals.standardised**2).groupby(residuals.series, sort=False).mean()
    ratios = np.sqrt(squares[squares.index.isin(stated)])
    if plan.settings.model == "sra" or (ratios := ratios[ratios > _SD_MISMATCH]).empty:
        return []
    named = [f"{name} ({ratio:.1f} times)" for name, ratio in ratios.items()]
    return [
        f"Residuals are larger than the stated errors in {listing(named)}. Intervals, and data "
        "that are simulated from this fit, use the stated errors, so are too precise."
    ]


def fit_alarms(fitted: Fit) -> list[str]:
    """A stock that has no unfished level to judge its status by."""
    text = (
        "With the last year's biology the stock would die out even without fishing. It has no "
        "unfished SSB or MSY, and its depletion is given as 0."
    )
    return [text] * bool(fitted.history.unfished_ssb == 0)


def fit_cautions(plan: Plan, fitted: Fit) -> list[str]:
    """Parameters on bounds, and assumptions that the fit contradicts or rests on."""
    estimator, sentences = plan.estimator, []
    if bounded := [str(name) for name in np.array(fitted.names)[fitted.on_bound]]:
        more = f" and {len(bounded) - _MOST_NAMED} more" * (len(bounded) > _MOST_NAMED)
        sentences.append(
            "These estimates are on a bound, so intervals may be too narrow: "
            f"{', '.join(bounded[:_MOST_NAMED])}{more}."
        )
    if plan.settings.model == "sra":
        sentences.append(
            "A stock reduction analysis starts from an unfished stock, has no recruitment "
            f"variation, uses no ages, and assumes a steepness, here {plan.settings.steepness:g}."
        )
    if plan.settings.model == "vpa":
        sentences.append(
            "The bootstrap leaves out the scatter of recruits about their curve, so its intervals "
            "for R0, CR and the reference points are too narrow."
        )
        if (largest := fitted.history.fishing_mortality.max()) > MAX_FISHING_MORTALITY:
            sentences.append(
                f"F reaches {largest:.1f}. In a VPA, a cohort with no catch at the last true age "
                "is taken to have died out; a younger plus group avoids that."
            )
    if not isinstance(estimator, CatchAtAge):
        return sentences
    if estimator.curve == "constant":
        sentences.append(CONSTANT_CURVE)
    found, assumed = float(np.std(fitted.recruitment_deviations)), float(estimator.recruitment.sd)
    if estimator.method == "mode" and found > _SD_MISMATCH * assumed > 0:
        sentences.append(
            f"Recruitment deviations have a standard deviation of {found:.2f}, but {assumed:.2f} "
            "was assumed. Set recruitment.sd, or estimate it with method = 'laplace'."
        )
    ratio = float(np.mean(own_draw(estimator, plan.data.observations, fitted)[2]))
    ratio /= float(fitted.history.recruitment.mean)
    if abs(np.log(ratio)) > np.log(_MEAN_MISMATCH):
        sentences.append(
            f"Estimated recruitment averages {ratio:.2f} times the curve's mean. SSB and yield at "
            f"the reference points follow that, so may be too {'low' if ratio > 1 else 'high'}."
        )
    if (
        limit := estimator.max_fishing_mortality
    ) is not None and fitted.history.fishing_mortality.max() > 0.8 * limit:
        sentences.append(
            f"Some F is near or above its soft limit of {limit:g}, which so affects the fit."
        )
    return sentences
