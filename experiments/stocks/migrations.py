"""Completing the stock that an earlier release saved, from the results of the fit around it."""

import dataclasses
import re

from estimators.models import settings_class
from experiments.storage.results import Results
from operating_models import Conditioned, StockData
from operating_models.benchmarks.extrapolation import extrapolation_beyond
from operating_models.readers.folder.migrations import unmarked_curve_cautions

_CURVE_KEYS = "compensation_ratio", "unfished_recruits"


def brought_up_to_date(data: StockData, results: Results) -> StockData:
    """Return a fit's stock, with anything that an earlier release left out of it filled in.

    What is missing comes from that fit's `results`. A complete stock is returned as it is.
    """
    if (known := data.conditioned) is None:
        return data
    if known.errors is None:  # from a release that kept the rest in the fit's own files
        known = _with_assumptions_and_checks(known, results)
        data = dataclasses.replace(data, conditioned=known)
    if known.reference is None:  # from a release that gave a status against any curve
        known = dataclasses.replace(
            known,
            reference=results.manifest["settings"]["fit"]["reporting"]["reference"],
            has_level=not _is_curve_unset(data, known, results),
        )
        data = dataclasses.replace(data, conditioned=known)
    return data


def _with_assumptions_and_checks(known: Conditioned, results: Results) -> Conditioned:
    """Return the operating model with the fit's assumptions about the future, and its checks."""
    saved, checks = results.manifest["settings"]["fit"]["estimator"], results.checks
    assumed = saved.get("recruitment", {}).get("autocorrelation", 0.0)
    cautions = known.cautions or tuple(checks.message[checks.level == "caution"])
    return dataclasses.replace(
        known,
        autocorrelation=known.autocorrelation or assumed,
        averaged_selectivity=known.averaged_selectivity
        or settings_class(saved["model"]).estimator.averages_selectivity,
        unreliable_years=known.unreliable_years or saved.get("unreliable_years", 0),
        cautions=cautions,
        curve_cautions=known.curve_cautions or unmarked_curve_cautions(cautions),
        alarms=known.alarms or tuple(checks.message[checks.level == "alarm"]),
    )


def _is_curve_unset(data: StockData, known: Conditioned, results: Results) -> bool:
    """Return whether the data fail to set the stock-recruit curve, and so the unfished size.

    That is so if R0 ended on a bound, or if BMSY lies far along an estimated curve beyond the data.
    """
    saved, ended = results.manifest["settings"]["fit"]["estimator"], results.fits.iloc[0]
    if "R0" in re.findall(r"\w+", str(ended.on_bound)) and not ended.get("at_edge"):
        return True
    has_curve = "choice of curve" in settings_class(saved["model"]).estimator.offers
    if not has_curve or any((saved.get(key) or {}).get("fixed") for key in _CURVE_KEYS):
        return False
    points = results.reference_points
    bmsy = points.ssb[points.point == "Fmsy"].max()
    return bool(extrapolation_beyond(data.stock, known.model, data.history(), bmsy))
