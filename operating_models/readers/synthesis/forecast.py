"""What a Stock Synthesis run assumes of the years after its data."""

import dataclasses
import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError
from operating_models.readers.files.text import read_text
from operating_models.readers.files.tokens import words
from operating_models.readers.synthesis.agreement import miss_warnings
from operating_models.readers.synthesis.model import RunImporter, naming_report
from operating_models.readers.synthesis.report import SynthesisReport
from operating_models.readers.synthesis.targets import ForecastFile, f_at_spr_target, forecast_file

# The codes in forecast.ss for the basis of a fixed removal: dead catch, retained catch, F, or
# whichever each row says.
_DEAD, _RETAINED, _F, _BY_ROW = 2, 3, 99, -1
_UNUSABLE = 0.1  # the relative difference from the report's SSB beyond which a forecast is not used
# Rows of DERIVED_QUANTITIES whose relative error stands for that of the yield, best first.
_YIELDS = ("ForeCatchret", "OFLCatch", "ForeCatch")
# The same where the catch may have been fixed, which leaves it almost no error.
_FIXED_YIELDS = ("OFLCatch",)


class UnusableForecastError(InputError):
    """A report whose past can be read, but not its forecast, as when that crashed the stock."""


@dataclass(frozen=True)
class RunForecast:
    """The forecast of a run.

    Attributes:
        data: The run through its forecast years, with its own F and recruits.
        catch: By year and fleet, the catches that `forecast.ss` fixes.
        fishing: By year and fleet, the F that `forecast.ss` fixes.
        yield_cv: By year, the standard error of the forecast yield over its value.
        benchmark_pattern: `[fleet]` relative F in the run's benchmarks, if it states them.
        benchmark_shares: `[group]` shares of recruits in the run's benchmarks.
        harvest_rate: Whether the run reports F as a harvest rate in numbers.
        f_at_spr: The run's F at its SPR target. None if the report lacks it, or if bycatch or
            conversion to an annual model gives F another meaning here.
    """

    data: StockData
    yield_cv: pd.Series
    benchmark_pattern: np.ndarray | None
    benchmark_shares: np.ndarray
    harvest_rate: bool
    f_at_spr: float | None
    catch: dict[int, dict[str, float]] = field(default_factory=dict)
    fishing: dict[int, dict[str, float]] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_forecast(path: Path, last_year: int) -> RunForecast | None:
    """Read a run's forecast from `Report.sso` and the files beside it.

    The result is None if the run ends at `last_year`, the last of its data.

    Raises:
        UnusableForecastError: If the report's forecast years cannot be read.
    """
    report = SynthesisReport(path)
    try:
        with naming_report(path):
            run = RunImporter(report, ("TIME", "FORE"))
            if run.years[-1] == last_year:
                return None
            data = run.read()
        if (worst := run.gaps[0]).size > _UNUSABLE:
            raise InputError(f"its tables miss its own SSB by {worst.size:.0%} in {worst.year}")
    except InputError as error:
        raise UnusableForecastError(str(error)) from None
    settings = forecast_file(report)
    benchmarks = report.beside("Forecast-report.sso")
    basis = itertools.islice(report.section("derived_quantities"), 8)
    is_same_f = not (run.annual.is_converted or data.stock.is_bycatch.any())
    with naming_report(path):
        shares = np.reshape(data.stock.recruitment_share, (-1, len(data.stock.groups)))
        forecast = RunForecast(
            data,
            _yield_cv(report, _FIXED_YIELDS),
            None if run.annual.is_converted else _benchmark_pattern(benchmarks, data),
            _benchmark_shares(run, shares),
            any("Exploit(num)" in " ".join(fields) for _, fields in basis),
            f_at_spr_target(report) if is_same_f else None,
            files=list(filter(None, [settings, benchmarks])),
            warnings=miss_warnings(run.gaps),
        )
        if settings is None:
            forecast.warnings.append(
                "The run has no forecast.ss, so its interim years are unknown."
            )
            return forecast
        if ForecastFile.of(settings, report.version).has_forecast:
            _add_fixed_removals(forecast, run, settings, range(last_year + 1, run.years.stop))
        unfixed_cv = _yield_cv(report, _YIELDS).drop([*forecast.catch], errors="ignore")
    return dataclasses.replace(forecast, yield_cv=unfixed_cv.combine_first(forecast.yield_cv))


def _add_fixed_removals(forecast: RunForecast, run: RunImporter, path: Path, years: range) -> None:
    """Add to the `forecast` the catches and F that `forecast.ss` fixes in these `years`.

    Each is restated as the annual model counts it: for a whole year, and as the retained catch.
    """
    population = run.population
    fleets = {int(gear.number): gear for gear in population.fleets}
    for line, (year, _, number, value, basis) in _input_rows(path).items():
        if number not in fleets or value < 0 or basis not in (_DEAD, _RETAINED, _F):
            raise InputError(f"{path}, line {line}: has an unknown fleet or basis, or is negative")
        if year not in years:
            continue
        gear, row = fleets[int(number)], run.years.index(int(year))
        if basis == _F and run.annual.is_converted:
            value = run.annual.fleet(gear)[1][row]
        elif len(population.durations) > 1:  # each row is one season's, and some may have none
            value = population.catch(gear)[row]
        elif basis == _DEAD and gear.kind != "bycatch":
            dead, kept = (population.catch(gear, fate)[row] for fate in ("dead", "retain"))
            value *= kept / dead if dead > 0 else 1.0
        given = forecast.fishing if basis == _F else forecast.catch
        given.setdefault(int(year), {})[gear.name] = float(value)


def _input_rows(path: Path) -> dict[int, list[float]]:
    """Read the table that ends `forecast.ss`: year, season, fleet, value and basis, by line.

    Its place is the same in every version. The line before it gives the basis of all its rows, or
    says that each has its own.
    """
    lines = {n: words(line) for n, line in enumerate(read_text(path).split("\n"), start=1)}
    rows: dict[int, list[float]] = {}
    ends = [number for number, fields in lines.items() if fields[:1] == ["999"]]
    if not ends:
        raise InputError(f"{path}: does not end with 999, so it may be cut short")
    for number in range(ends[-1] - 1, 0, -1):
        try:
            values = [float(word) for word in lines[number]]
        except ValueError:
            raise InputError(f"{path}, line {number}: is not a row of numbers") from None
        if len(values) == 1:
            width = 5 if values[0] == _BY_ROW else 4
            if short := [line for line, row in rows.items() if len(row) < width]:
                raise InputError(f"{path}, line {short[0]}: needs {width} numbers")
            return {line: [*row[:width], values[0]][:5] for line, row in sorted(rows.items())}
        if values and values[0] != -9999:
            rows[number] = values
    raise InputError(f"{path}: has no basis for its forecast catches")


def _yield_cv(report: SynthesisReport, names: tuple[str, ...]) -> pd.Series:
    """Return by year the CV of the first of these derived quantities that has standard errors.

    The series is empty if none has.
    """
    table = report.optional_table("derived")
    if table is None or "stddev" not in table:
        return pd.Series([], dtype=float)
    report.require(table, "value")
    for name in names:
        rows = table[table.label.str.fullmatch(rf"{name}_\d+")]
        value, sd = (pd.to_numeric(rows[key], errors="coerce") for key in ("value", "stddev"))
        if (known := (value > 0) & (sd > 0)).any():
            return (sd / value)[known].set_axis(rows.label[known].str[len(name) + 1 :].astype(int))
    return pd.Series([], dtype=float)


def _benchmark_pattern(path: Path | None, data: StockData) -> np.ndarray | None:
    """Return the fleets' relative F in the benchmarks, if `Forecast-report.sso` gives it."""
    match = path and re.search(r"^Bmark_relF.*\n(.*)", read_text(path), re.M)
    try:
        values = np.array(words(match[1]) if match else [], float)
    except ValueError:
        raise InputError(f"{path}: the line after Bmark_relF is not a row of numbers") from None
    return values if len(values) == len(data.stock.fleets) and values.any() else None


def _benchmark_shares(run: RunImporter, shares: np.ndarray) -> np.ndarray:
    """Return the last year's `shares` of recruits, with each area's total as in the benchmarks."""
    areas, last = run.annual.groups.get("area"), shares[-1]
    table = run.report.optional_table("benchmark_shares")
    if areas is None or areas.nunique() == 1 or table is None:
        return last
    run.report.require(table, "area")
    columns = [key for key in ("value", "frac/sex", "recr_dist_f", "recr_dist_m") if key in table]
    by_row = table[columns].apply(pd.to_numeric, errors="coerce").sum(axis=1)  # a sex may be NA
    wanted = by_row.groupby(table.area).sum()
    scaled = last * areas.map(wanted / pd.Series(last).groupby(areas).sum()).to_numpy()
    return np.asarray(scaled / scaled.sum()) if (scaled > 0).all() else last
