"""What a Stock Synthesis run assumes of the years after its data."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.data import StockData
from operating_models.readers.synthesis.model import Run, naming_damage
from operating_models.readers.synthesis.report import Report
from operating_models.readers.text import read_text
from operating_models.readers.tokens import words

_DEAD, _RETAINED, _F, _BY_ROW = 2, 3, 99, -1
# Rows of DERIVED_QUANTITIES whose relative error stands for that of the yield, best first.
_YIELDS = ("ForeCatchret", "OFLCatch", "ForeCatch")


@dataclass(frozen=True)
class RunForecast:
    """The forecast of a run.

    Attributes:
        data: The run through its forecast years, with its own F and recruits.
        catch: By year and fleet, the catches that `forecast.ss` fixes. `fishing` is likewise.
        yield_cv: By year, the standard error of the forecast yield over its value.
        benchmark_pattern: `[fleet]` relative F in the run's benchmarks, if it states them.
        benchmark_shares: `[group]` shares of recruits in those.
        harvest_rate: Whether the run reports F as a harvest rate in numbers.
    """

    data: StockData
    yield_cv: pd.Series
    benchmark_pattern: np.ndarray | None
    benchmark_shares: np.ndarray
    harvest_rate: bool
    catch: dict[int, dict[str, float]] = field(default_factory=dict)
    fishing: dict[int, dict[str, float]] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_forecast(path: Path, last_year: int) -> RunForecast | None:
    """From `Report.sso` and the files beside it. None if the run has no forecast."""
    report = Report(path)
    beside = {file.name.lower(): file for file in sorted(path.parent.iterdir())}
    with naming_damage(path):
        run = Run(report, ("TIME", "FORE"))
        if run.years[-1] == last_year:
            return None
        data, settings = run.read(), beside.get("forecast.ss") or beside.get("forecast.ss_new")
        benchmarks = beside.get("forecast-report.sso")
        basis = " ".join(report.lines[report.start("DERIVED_QUANTITIES") :][:8])
        found = RunForecast(
            data,
            _yield_cv(report),
            _benchmark_pattern(benchmarks, len(data.stock.fleets)),
            _benchmark_shares(run, np.reshape(data.stock.recruitment_share, (-1, len(run.groups)))),
            "Exploit(num)" in basis,
            files=list(filter(None, [settings, benchmarks])),
        )
        if settings is None:
            found.warnings.append("The run has no forecast.ss, so its interim years are unknown.")
        else:
            _add_inputs(found, run, settings, range(last_year + 1, run.years.stop))
    return found


def _add_inputs(found: RunForecast, run: Run, path: Path, years: range) -> None:
    fleets = {int(gear.number): gear for gear in run.gears if gear.kind != "survey"}
    for line, (year, _, number, value, basis) in _input_rows(path).items():
        if number not in fleets or value < 0 or basis not in (_DEAD, _RETAINED, _F):
            raise InputError(f"{path}, line {line}: has an unknown fleet or basis, or is negative")
        if year not in years:
            continue
        gear, row = fleets[int(number)], run.years.index(int(year))
        if basis == _DEAD and gear.kind != "bycatch":
            unit = f"({'b' if gear.by_weight else 'n'}):_{gear.number}"
            dead, kept = (run.total(fate + unit)[row] for fate in ("dead", "retain"))
            value *= kept / dead if dead > 0 else 1.0
        given = found.fishing if basis == _F else found.catch
        given.setdefault(int(year), {})[gear.name] = value


def _input_rows(path: Path) -> dict[int, list[float]]:
    """The table that ends the file, by line. Its place is the same in every version."""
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
            for line in (line for line, row in rows.items() if len(row) < width):
                raise InputError(f"{path}, line {line}: needs {width} numbers")
            return {line: [*row[:width], values[0]][:5] for line, row in sorted(rows.items())}
        if values and values[0] != -9999:
            rows[number] = values
    raise InputError(f"{path}: has no basis for its forecast catches")


def _yield_cv(report: Report) -> pd.Series:
    table = report.table("DERIVED_QUANTITIES", "label")
    for name in _YIELDS:
        rows = table[table.label.str.fullmatch(rf"{name}_\d+")]
        value, sd = (pd.to_numeric(rows[key], errors="coerce") for key in ("value", "stddev"))
        if (known := (value > 0) & (sd > 0)).any():
            return (sd / value)[known].set_axis(rows.label[known].str[len(name) + 1 :].astype(int))
    return pd.Series([], dtype=float)


def _benchmark_pattern(path: Path | None, fleets: int) -> np.ndarray | None:
    match = path and re.search(r"^Bmark_relF.*\n(.*)", read_text(path), re.M)
    values = np.array(words(match[1]) if match else [], float)
    return values if len(values) == fleets and values.any() else None


def _benchmark_shares(run: Run, shares: np.ndarray) -> np.ndarray:
    """The forecast's shares, with each area's total as in the benchmarks."""
    report, areas, last = run.report, run.groups.area, shares[-1]
    titles = ("RECRUITMENT_DIST_BENCHMARK_from_years", "RECRUITMENT_DIST_Bmark")
    if areas.nunique() == 1 or not (title := next(filter(report.has, titles), None)):
        return last
    table = report.table(title, "g_pattern", "settle#")
    columns = [key for key in ("value", "frac/sex", "recr_dist_f", "recr_dist_m") if key in table]
    wanted = table[columns].apply(pd.to_numeric).sum(axis=1).groupby(table.area).sum()
    scaled = last * areas.map(wanted / pd.Series(last).groupby(areas).sum()).to_numpy()
    return np.asarray(scaled / scaled.sum()) if (scaled > 0).all() else last
