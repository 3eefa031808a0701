"""A Stock Synthesis run's SPR target and its F, from `forecast.ss` or else from the report."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.files.text import read_text
from operating_models.readers.files.tokens import words
from operating_models.readers.synthesis.report import SynthesisReport

_WITH_LIMIT, _ECONOMIC = 3, 5  # the kinds of benchmark and of MSY that add lines to the file
# An economic MSY adds a list of fleets' costs: the value that ends it, and the numbers in a row.
_END_OF_LIST, _COSTS_WIDTH = -9999, 4
_NAMED_SPR = re.compile(r"SPR_(\d+(?:\.\d+)?)%")
_F_AT_SPR = re.compile(r"#value \d is Fspr: *(\d+\.?\d*(?:e[-+]\d+)?)")


class ForecastFile(NamedTuple):
    """What the first lines of `forecast.ss` say.

    Attributes:
        spr: The SPR target.
        has_forecast: Whether it asks for a forecast. If not, Stock Synthesis reads no further.
    """

    spr: float
    has_forecast: bool

    @classmethod
    def of(cls, path: Path, version: str) -> "ForecastFile":
        """Read the SPR target and the kind of forecast, as this `version` lays them out."""
        fields = (word for line in read_text(path).split("\n") for word in words(line))
        numbers = map(float, fields)
        try:
            benchmarks, msy = next(numbers), next(numbers)
            if msy == _ECONOMIC:
                next(numbers)  # its unit
                rows = zip(*[numbers] * _COSTS_WIDTH, strict=False)
                next(row for row in rows if row[0] == _END_OF_LIST)
            spr = next(numbers)
            years = 6 if version < "3.30" else 10
            # The biomass target, any limit, the benchmarks' years and their basis of relative F.
            skipped = 1 + int(benchmarks == _WITH_LIMIT) + years + 1
            return cls(spr, next(itertools.islice(numbers, skipped, None)) > 0)
        except (IndexError, StopIteration, ValueError):
            raise InputError(
                f"{path}: has text where a number should be, or ends before its kind of forecast"
            ) from None


def forecast_file(report: SynthesisReport) -> Path | None:
    """Return the path of the `forecast.ss` beside the report, if there is one."""
    return report.beside("forecast.ss", "forecast.ss_new")


def derived_value(report: SynthesisReport, *labels: str) -> np.float64:
    """Return the value of the first row of DERIVED_QUANTITIES with one of these labels, or NaN.

    Give the `labels` in lower case.
    """
    if (table := report.optional_table("derived")) is None:
        return np.float64(np.nan)
    report.require(table, "value")
    values = pd.to_numeric(table.value[table.label.str.lower().isin(labels)], errors="coerce")
    return np.float64(values.iloc[0] if len(values) else np.nan)


def spr_target(report: SynthesisReport) -> float | None:
    """Return the SPR that sets the run's benchmarks, or None if it worked out none."""
    if (path := forecast_file(report)) is not None:
        spr = ForecastFile.of(path, report.version).spr
    elif named := _NAMED_SPR.search(" ".join(report.fields("spr_report_basis", "spr_ratio_basis"))):
        spr = float(named[1]) / 100
    else:
        spr = round(_spr_from_benchmarks(report), 3)
    return spr if 0 < spr < 1 else None


def f_at_spr_target(report: SynthesisReport) -> float | None:
    """Return the sum of the fleets' F at the SPR target, if the report's SPR profile gives it."""
    match = next(filter(None, map(_F_AT_SPR.fullmatch, map(str.strip, report.lines))), None)
    return float(match[1]) if match and float(match[1]) > 0 else None


@np.errstate(all="ignore")
def _spr_from_benchmarks(report: SynthesisReport) -> float:
    """Return the SPR target that the report's benchmarks imply, or NaN if they are absent.

    Equilibrium SSB is a straight line in SPR, or for a Ricker curve in its log. The report gives
    both at the unfished level and at MSY or the biomass target, but only SSB at the SPR target.
    """
    unfished = derived_value(report, "ssb_unfished", "spb_unfished")
    wanted = derived_value(report, "ssb_spr", "ssb_sprtgt") / unfished
    is_ricker = any(label.startswith("SR_Ricker") for label in report.parameters())
    for point in ("btgt", "msy"):
        spr, share = derived_value(report, f"spr_{point}"), derived_value(report, f"ssb_{point}")
        if 0 < spr < 1 and 0 < (share := share / unfished) < 1:
            # The SPR target's fall in SSB from unfished, as a multiple of this point's.
            relative_fall = (1 - wanted) / (1 - share)
            return float(spr**relative_fall if is_ricker else 1 - relative_fall * (1 - spr))
    return np.nan
