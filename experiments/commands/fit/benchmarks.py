"""Which of a fit's benchmarks the data set, and so which point its status is judged by."""

import dataclasses

import numpy as np

from estimators import Fit
from estimators.features import assumes_constant_recruitment, replaced_years
from experiments.commands.fit.settings import FitPlan
from experiments.commands.fit.status import POINTS, StockStatus, estimates_of
from mse.advice.targets import PROXY
from operating_models.benchmarks.extrapolation import extrapolation_beyond

# The quantities that need the size of the unfished stock.
_LEVELS = (
    *("ssb_unfished", "depletion", "ssb_over_reference"),
    *("points.ssb", "points.yield", "points.catch", "points.dead_discards"),
)
_FMSY = POINTS.index("Fmsy")
_AT_MSY = "msy", "fmsy", "bmsy"
# The keys by which a user takes charge of the target, or of the curve of any `WithCurve`.
_CHOSEN = {"curve", "unfished_recruits", "reference"}


@dataclasses.dataclass(frozen=True)
class Benchmarks:
    """What a fit's status rests on.

    Attributes:
        status: Works out status, against the reference point that is used.
        reasons: A sentence for each benchmark that is missing or replaced.
        has_level: The data set the size of the stock when it is unfished, and so at any target.
        is_given: False if no benchmark at all can be given.
    """

    status: StockStatus
    reasons: tuple[str, ...] = ()
    has_level: bool = True
    is_given: bool = True

    @classmethod
    def of(cls, plan: FitPlan, fitted: Fit) -> "Benchmarks":
        """Return which benchmarks this fit sets, and the point that its status is judged by.

        An SPR proxy stands in for an FMSY that is missing, unless the user chose the point.
        """
        status = status_of(plan)
        if plan.doubts:
            reason = f"There is no status and no advice. {' '.join(plan.doubts)}"
            return cls(status, (reason,), has_level=False, is_given=False)
        if not fitted.converged or plan.estimator.names_own_quantities:
            return cls(status)
        unset, is_found = (
            why_curve_is_unset(plan, fitted),
            _points_found(estimates_of(status, fitted)),
        )
        if unset and not fitted.model.has_ages:
            key = plan.settings.productivity.key
            reason = f"There is no status and no MSY, since {unset}. Give {key} a prior."
            return cls(status, (reason,), has_level=False, is_given=False)
        reasons = []
        if unset:
            reasons.append(f"There is no FMSY, unfished SSB or target for SSB, since {unset}.")
            if _has_choice_of_curve(plan):
                reasons[0] += ' With `curve = "constant"` they rest on mean recruitment instead.'
        elif not is_found[_FMSY]:
            reasons.append("There is no FMSY, since yield has no peak at any possible F.")
        has_proxy = fitted.model.has_ages and is_found[POINTS.index(PROXY)]
        if reasons and has_proxy and status.reference == "Fmsy" and not plan.reporting.reference:
            status = dataclasses.replace(status, reference=PROXY)
            reasons[0] += f" Status is judged by {PROXY}."
        return cls(status, tuple(reasons), has_level=not unset)

    def missing(self, estimates: dict[str, np.ndarray]) -> dict[str, np.ndarray | bool]:
        """Return, by name, flags on the `estimates` that were not found and must not be given.

        A name such as `points.ssb` has a flag for each of `POINTS`, or one for them all. A name
        that is left out is never missing.
        """
        is_lacking = ~_points_found(estimates) | (not self.is_given)
        is_lacking[_FMSY] |= not self.has_level
        flags = {name: is_lacking for name in estimates if name.startswith("points.")}
        flags |= dict.fromkeys(_AT_MSY, is_lacking[_FMSY])
        chosen = is_lacking[POINTS.index(self.status.reference)]
        flags |= dict.fromkeys(("f_over_reference", "ssb_over_reference"), chosen)
        return flags | ({} if self.has_level else dict.fromkeys(_LEVELS, True))


def status_of(plan: FitPlan) -> StockStatus:
    """Return what works out a fit's status, against the user's reference point or else FMSY.

    Where recruitment is taken as constant, an SPR proxy takes the place of FMSY.
    """
    estimator, reporting = plan.estimator, plan.reporting
    is_constant = assumes_constant_recruitment(estimator)
    return StockStatus(
        plan.data.stock,
        tuple(reporting.mean_f_ages) if reporting.mean_f_ages else None,
        reporting.reference or (PROXY if is_constant else "Fmsy"),
        estimator.averages_selectivity,
        replaced_years(estimator),
    )


def why_curve_is_unset(plan: FitPlan, fitted: Fit) -> str | None:
    """Return why the data do not set the productivity that MSY rests on, or None if they do.

    The reason is a clause, to follow "since". A bound that the user gave is no reason.
    """
    name, key = plan.settings.productivity
    if fitted.is_unset and not plan.given.get(key, {}).keys() & {"lower", "upper"}:
        return f"{name} ends on a bound"
    if not _has_choice_of_curve(plan) or _is_curve_fixed(plan):
        return None
    bmsy = estimates_of(status_of(plan), fitted)["points.ssb"][_FMSY]
    return extrapolation_beyond(plan.data.stock, fitted.model, fitted.history, bmsy)


def may_drop_curve(plan: FitPlan) -> bool:
    """Return whether mean recruitment may take the place of a curve that was only the default."""
    if not _has_choice_of_curve(plan):
        return False
    is_default = not plan.stated & _CHOSEN and not _is_curve_fixed(plan)
    # A curve that is fitted afterwards, as by an estimator that averages selectivity, can change
    # without changing the estimates. Any other stays if the user set its compensation ratio.
    is_separable = plan.estimator.averages_selectivity or "compensation_ratio" not in plan.stated
    return is_default and is_separable


def _has_choice_of_curve(plan: FitPlan) -> bool:
    """Return whether the estimator has a `curve` setting, by which recruitment can be constant."""
    return "choice of curve" in plan.estimator.offers


def _is_curve_fixed(plan: FitPlan) -> bool:
    """Return whether the settings fix R0 or the compensation ratio."""
    tables = plan.settings.assumed().parameters
    return any(tables[name].fixed is not None for name in tables.keys() & {"R0", "CR"})


def _points_found(estimates: dict[str, np.ndarray]) -> np.ndarray:
    """Flag each of `POINTS` whose definition is met at a finite SSB."""
    return np.asarray((estimates["points.reached"] > 0) & np.isfinite(estimates["points.ssb"]))
