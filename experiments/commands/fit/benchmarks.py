"""Which of a fit's benchmarks the data set, and so which point its status is judged by."""

import dataclasses
from typing import Any

import numpy as np

from estimators import Fit
from estimators.features import assumes_constant_recruitment, replaced_years
from experiments.commands.fit.settings import Plan
from experiments.commands.fit.status import POINTS, StockStatus, estimates_of
from mse.advice.targets import PROXY
from operating_models.benchmarks.extrapolation import extrapolation_beyond

_LEVELS: tuple[str, ...] = (
    "ssb_unfished",
    "depletion",
    "ssb_over_reference",
    "points.ssb",
    "points.yield",
)
_LEVELS += ("points.catch", "points.dead_discards")
_AT_MSY = "msy", "fmsy", "bmsy"
# The keys by which a user takes charge of the stock-recruit curve, or of the target.
_CHOSEN = {"curve", "unfished_recruits", "reference"}


@dataclasses.dataclass(frozen=True)
class Benchmarks:
    """What a fit's status rests on.

    Attributes:
        status: With the reference point that is used.
        reasons: A sentence for each benchmark that is missing or replaced.
        has_level: The data set the size of the stock when it is unfished, and so at any target.
        is_given: False if no benchmark at all can be given.
    """

    status: StockStatus
    reasons: tuple[str, ...] = ()
    has_level: bool = True
    is_given: bool = True

    @classmethod
    def of(cls, plan: Plan, fitted: Fit) -> "Benchmarks":
        """An SPR proxy stands in for an FMSY that is missing, unless the user chose the point."""
        status = status_of(plan)
        if plan.doubts:
            reason = f"There is no status and no advice. {' '.join(plan.doubts)}"
            return cls(status, (reason,), has_level=False, is_given=False)
        if not fitted.converged or plan.estimator.names_own_quantities:
            return cls(status)
        unset, is_found = why_curve_is_unset(plan, fitted), _found(estimates_of(status, fitted))
        if unset and not fitted.model.has_ages:
            reason = f"There is no status and no MSY, since {unset}. Give growth_rate a prior."
            return cls(status, (reason,), has_level=False, is_given=False)
        reasons = []
        if unset:
            reasons.append(f"There is no FMSY, unfished SSB or target for SSB, since {unset}.")
            if _has_choice_of_curve(plan):
                reasons[0] += ' With `curve = "constant"` they rest on mean recruitment instead.'
        elif not is_found[0]:
            reasons.append("There is no FMSY, since yield has no peak at any possible F.")
        has_proxy = fitted.model.has_ages and is_found[POINTS.index(PROXY)]
        if reasons and has_proxy and status.reference == "Fmsy" and not plan.reporting.reference:
            status = dataclasses.replace(status, reference=PROXY)
            reasons[0] += f" Status is judged by {PROXY}."
        return cls(status, tuple(reasons), has_level=not unset)

    def missing(self, estimates: dict[str, Any]) -> dict[str, Any]:
        """By name, which of the `estimates` were not found, and so are not to be given."""
        lacks = ~_found(estimates) | (not self.is_given)
        lacks[0] |= not self.has_level
        flags = {name: lacks for name in estimates if name.startswith("points.")}
        flags |= dict.fromkeys(_AT_MSY, lacks[0])
        chosen = lacks[POINTS.index(self.status.reference)]
        flags |= dict.fromkeys(("f_over_reference", "ssb_over_reference"), chosen)
        return flags | ({} if self.has_level else dict.fromkeys(_LEVELS, True))


def status_of(plan: Plan) -> StockStatus:
    """By the point that the user chose, or else FMSY, or for constant recruitment its proxy."""
    estimator, reporting = plan.estimator, plan.reporting
    is_constant = assumes_constant_recruitment(estimator)
    return StockStatus(
        plan.data.stock,
        tuple(reporting.mean_f_ages) if reporting.mean_f_ages else None,
        reporting.reference or (PROXY if is_constant else "Fmsy"),
        estimator.averages_selectivity,
        replaced_years(estimator),
    )


def why_curve_is_unset(plan: Plan, fitted: Fit) -> str | None:
    """The end of a sentence, if the data do not set the productivity that MSY rests on."""
    bounds = (plan.given.get(key, {}) for key in ("unfished_recruits", "growth_rate"))
    if fitted.is_unset and not any(table.keys() & {"lower", "upper"} for table in bounds):
        if fitted.model.has_ages:
            return "the stock-recruit curve ends on a bound"
        return "r ends on a bound"
    if not _has_choice_of_curve(plan) or _is_curve_fixed(plan):
        return None
    bmsy = estimates_of(status_of(plan), fitted)["points.ssb"][0]
    return extrapolation_beyond(plan.data.stock, fitted.model, fitted.history, bmsy)


def may_drop_curve(plan: Plan) -> bool:
    """Whether mean recruitment may take the place of a curve that was only our default."""
    if not _has_choice_of_curve(plan):
        return False
    is_ours = not plan.stated & _CHOSEN and not _is_curve_fixed(plan)
    # A curve that is fitted afterwards can change without changing the estimates.
    is_apart = plan.estimator.averages_selectivity or "compensation_ratio" not in plan.stated
    return is_ours and is_apart


def _has_choice_of_curve(plan: Plan) -> bool:
    return "choice of curve" in plan.estimator.offers


def _is_curve_fixed(plan: Plan) -> bool:
    tables = (plan.given.get(key) or {} for key in ("compensation_ratio", "unfished_recruits"))
    return any("fixed" in table for table in tables)


def _found(estimates: dict[str, Any]) -> np.ndarray:
    return np.asarray((estimates["points.reached"] > 0) & np.isfinite(estimates["points.ssb"]))
