"""Finding the line of any unusual value in an ASAP3 file.

An unusual value is one that is legal, but is probably in the wrong unit.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from operating_models.assessed.stock_data import StockData
from operating_models.readers.asap.fields import AsapFile
from operating_models.readers.unusual import (
    Unusual,
    unusual_errors,
    unusual_values,
    unusual_weights,
)

# ASAP lets maturity pass 1, which some use to weight the spawning of older fish.
_LARGEST_MATURITY = 5.0
_Lines = np.ndarray  # `[year]` or `[year, age]`


def refuse_unusual(path: Path, file: AsapFile, data: StockData) -> None:
    """Refuse the first unusual value in `data`, naming its line in the `file` it came from."""
    if file.accepts_unusual:
        return
    lines = _lines_by_key(file)
    spawning = file.pointers[-2]
    suspects = [
        *_in_fields(file),
        *((value, lines.get(value.key)) for value in unusual_values(data)),
    ]
    suspects += [
        (value, file.lines["weights"][spawning])
        for value in unusual_weights("", data.stock, file.weights[spawning][:, None])
        if not file.maturity_is_fecundity
    ]
    if not suspects:
        return
    unusual, by_year = suspects[0]
    if by_year is None:
        raise unusual.in_file(f"{path}: {unusual.key}")
    row = np.atleast_1d(by_year[0 if unusual.year is None else unusual.year - file.years[0]])
    line = row[min(unusual.age - 1, len(row) - 1) if unusual.age else 0]
    raise unusual.in_file(f"{path}, line {line}")


def _in_fields(file: AsapFile) -> Iterator[tuple[Unusual, _Lines]]:
    """Yield any unusual CVs and maturity, each with the lines of its series.

    These are checked in the file, since the stock has the CVs only as sds, and maturity capped at
    1.
    """
    years, lines = file.years, file.lines
    cvs = file.recruitment_cv * (file.recruitment_lambda > 0)
    series = [("recruitment", cvs, lines["recruitment_cv"])]
    for number, name in enumerate(file.fleets):
        for kind, amounts, strength, every_cv in (
            ("catch", file.catch, file.catch_lambda, file.catch_cv),
            ("discard", file.discards, file.discard_lambda, file.discard_cv),
        ):
            is_fitted = (amounts[number, :, -1] > 0) & (strength[number] > 0)
            cvs = every_cv[:, number] * is_fitted
            series.append((f"the {kind} of {name!r}", cvs, lines[f"{kind}_cv"][:, number]))
    for number in np.flatnonzero(file.used & (file.index_lambda > 0)).tolist():
        cvs = _by_year(file, number, file.indices[number, :, 2])
        cv_lines = _by_year(file, number, file.index_lines[number])
        series.append((f"index {file.surveys[number]!r}", cvs, cv_lines))
    for name, cvs, cv_lines in series:
        for unusual in unusual_errors("", f"the CV of {name}", years, cvs):
            first = int(np.argmax(cvs > 0))
            yield unusual._replace(year=unusual.year or years[first]), cv_lines

    if not file.maturity_is_fecundity and (is_large := file.maturity > _LARGEST_MATURITY).any():
        row, column = np.argwhere(is_large)[0].tolist()
        problem = (
            f"maturity at age {column + 1} in {years[row]} is {file.maturity[row, column]:g}. It "
            "is probably in percent: write 0.25 for 25%"
        )
        yield Unusual("", problem, years[row], column + 1), lines["maturity"]


def _by_year(file: AsapFile, number: int, values: np.ndarray) -> np.ndarray:
    """Place a value for each row of an index at the year that the row names. Other years have 0."""
    rows, placed = file.indices[number], np.zeros(len(file.years), values.dtype)
    has_value = rows[:, 1] > 0
    placed[rows[has_value, 0].astype(int) - file.years[0]] = values[has_value]
    return placed


def _lines_by_key(file: AsapFile) -> dict[str, _Lines]:
    """Return the lines of each series and schedule, by its key in a `stock.toml`."""
    weights, catch = file.lines["weights"], file.lines["catch"]
    lines = {
        "biology.weight": weights[file.pointers[-1]],
        "biology.natural_mortality": file.lines["natural_mortality"],
    }
    for number, name in enumerate(file.fleets):
        lines[f"fleets.{name}.weight"] = weights[file.pointers[2 * number]]
        lines[f"fleets.{name}.catch"] = catch[number, :, -1]
        lines[f"fleets.{name}.ages"] = catch[number]
    for number in np.flatnonzero(file.used).tolist():
        key = f"surveys.{file.surveys[number]}"
        lines[f"{key}.weight"] = weights[file.index_weights[number]]
        lines[f"{key}.index"] = lines[f"{key}.ages"] = _by_year(
            file, number, file.index_lines[number]
        )
    return lines
