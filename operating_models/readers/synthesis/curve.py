"""The stock-recruit curve that a Stock Synthesis run uses for its forecast and benchmarks."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.readers.synthesis.report import SynthesisReport
from operating_models.readers.synthesis.targets import derived_value

_CLOSE = 1e-3  # a relative difference that counts as none
_PARAMETER = re.compile(r"SR_(LN\(R0\)|BH_steep|BH_flat_steep|Ricker(?:_beta)?)(_.+)?")
_FUNCTION = re.compile(r"Function: *(\d+)|(\d+) # SR_Function")
_OPENING_LINES = 9  # of SPAWN_RECRUIT, among which is the number of the curve's form
_RICKER, _BEVERTON_HOLT, _CONSTANT = (2,), (1, 3, 6), (4,)  # Stock Synthesis's own numbers


class RunCurve(NamedTuple):
    """A run's stock-recruit curve.

    Attributes:
        shape: Its form and its steepness or compensation ratio, as arguments of
            `InstantaneousModel`.
        size: The R0 of the run's benchmarks over its base R0.
        problem: Why it cannot stand for the run's future, as a clause. Empty if it can.
    """

    shape: dict[str, Any]
    size: float
    problem: str


def curve_of(report: SynthesisReport, warnings: list[str]) -> RunCurve:
    """Return the run's stock-recruit curve. If R0 or steepness varies, it is the benchmarks'."""
    values, varying = {}, set()
    for label, value in report.parameters().items():
        if (match := _PARAMETER.fullmatch(label)) and "Power" not in label:
            if not match[2]:
                values[match[1].removesuffix("_beta")] = value
            elif value and not re.search("dev_se|dev_autocorr", label):
                varying.add("R0" if "R0" in label else "steepness")
    table, size, problems = _recruitment_table(report), 1.0, []
    if (shape := _shape(report, values, table)) is None:
        shape = {"curve": "constant"}
        problems.append("its stock-recruit curve is neither Beverton-Holt, Ricker nor constant")
    if "R0" in varying:
        size = float(derived_value(report, "recr_unfished") / derived_value(report, "recr_virgin"))
    if "steepness" in varying and shape.get("curve") != "constant":
        compensation = _benchmark_compensation(report, shape.get("curve") == "ricker")
        shape = {"curve": shape.get("curve", "beverton-holt"), "compensation_ratio": compensation}
        if not compensation > 1:
            shape, size = {"curve": "constant"}, np.nan
    if not 0 < size < np.inf:
        size = 1.0
        problems.append("its stock-recruit curve varies with time, and it has no benchmarks")
    elif varying:
        warnings.append(
            f"The run's {' and '.join(sorted(varying))} changes with time. That is part of each "
            "year's recruitment multiplier, and the curve is that of the run's own benchmarks."
        )
    if "BH_flat_steep" in values:
        warnings.append(
            "The run's Beverton-Holt curve is flat above the unfished SSB. Here it goes on rising, "
            "which changes no benchmark."
        )
    return RunCurve(shape, size, ", and ".join(problems))


def _recruitment_table(report: SynthesisReport) -> pd.DataFrame:
    """Return by year the SSB, and the recruits expected of it without and with any regime."""
    table = report.optional_table("recruitment")
    if table is None or table.shape[1] < 4:
        return pd.DataFrame(columns=["ssb", "expected", "in_regime"], dtype=float)
    numbers = table.iloc[:, :4].apply(pd.to_numeric, errors="coerce").dropna()
    numbers.columns = ["year", "ssb", "expected", "in_regime"]
    return numbers[(numbers > 0).all(axis=1)].set_index("year")


def _shape(
    report: SynthesisReport, values: dict[str, float], table: pd.DataFrame
) -> dict[str, Any] | None:
    """Return the model's arguments for the curve's form and slope, or None for another form.

    Args:
        values: The run's stock-recruit parameters, by their labels without "SR_".
        table: From `_recruitment_table`. It shows whether an unknown form is in fact Beverton-Holt.
    """
    lines = zip(range(_OPENING_LINES), report.section("spawn_recruit"), strict=False)
    match = _FUNCTION.search(" ".join(" ".join(fields) for _, (_, fields) in lines))
    function = int(match[1] or match[2]) if match else None
    steepness = values.get("BH_steep", values.get("BH_flat_steep"))
    if function in _CONSTANT:
        return {"curve": "constant"}
    if steepness is not None and function in (None, *_BEVERTON_HOLT):
        return {"steepness": min(steepness, 1)}
    if "Ricker" in values and function in (None, *_RICKER):
        return {"curve": "ricker", "compensation_ratio": np.exp(min(values["Ricker"], 25))}
    return _beverton_holt_through(table, derived_value(report, "ssb_virgin", "spb_virgin"))


def _beverton_holt_through(table: pd.DataFrame, virgin: float) -> dict[str, Any] | None:
    """Return the `compensation_ratio` of a Beverton-Holt curve through the expected recruits.

    On such a curve, SSB per recruit is a straight line in SSB. The result is None if it is not.
    `virgin` is the unfished SSB.
    """
    if table.ssb.nunique() < 3 or not virgin > 0:
        return None
    depletion, per_recruit = table.ssb / virgin, table.ssb / virgin / table.expected
    slope, level = np.polyfit(depletion, per_recruit, 1)
    if (
        level <= 0
        or slope <= 0
        or np.abs((level + slope * depletion) / per_recruit - 1).max() > _CLOSE
    ):
        return None
    return {"compensation_ratio": 1 + slope / level}


def _benchmark_compensation(report: SynthesisReport, is_ricker: bool) -> float:
    """Return the compensation ratio K at which the run's SPR gives its biomass target.

    SSB over unfished is (K SPR - 1) / (K - 1), or for a Ricker curve 1 + log(SPR) / log(K).
    """
    spr = derived_value(report, "spr_btgt")
    share = derived_value(report, "ssb_btgt") / derived_value(report, "ssb_unfished")
    if is_ricker:
        return float(np.exp(np.log(spr) / (share - 1)))
    return float((1 - share) / (spr - share))


def regime_in(report: SynthesisReport, year: int) -> float:
    """Return the multiplier on recruits of that year's regime, or 1 for a run without any."""
    table = _recruitment_table(report)
    return float((table.in_regime / table.expected).get(year, 1.0))


def restated_curve(
    model: InstantaneousModel, first_ssb: float, virgin_ssb: float
) -> dict[str, Any]:
    """Return the R0 and compensation ratio of the same curve, for the first year's biology.

    The result is empty if they need no change.

    Args:
        first_ssb: The SSB of the model's R0 without fishing, with the first year's biology.
        virgin_ssb: The SSB through which the run's curve passes at that R0.
    """
    recruits, compensation = float(model.unfished_recruits), float(model.compensation_ratio)
    change = first_ssb / virgin_ssb
    if model.curve == "constant" or abs(change - 1) < _CLOSE or change * compensation <= 1:
        return {}
    grown = (change * compensation - 1) / (compensation - 1)
    if model.curve == "ricker":
        grown = np.log(change * compensation) / np.log(compensation)
    return {
        "unfished_recruits": recruits * grown / change,
        "compensation_ratio": change * compensation,
    }
