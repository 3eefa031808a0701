"""The proportions in a Stock Synthesis run's age samples, from the files beside its report.

Each reader gives a table with the `KEYS` of a sample, its `lbin_lo` and `lbin_hi`, and a column for
each age bin. The sexes are added together.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.files.text import parse_number, read_text
from operating_models.readers.files.tokens import words
from operating_models.readers.synthesis.report import SynthesisReport

# As Stock Synthesis heads them: fleet, year, code for the sexes, partition and ageing error.
KEYS = ["fleet", "yr", "sexes", "part", "ageerr"]
LENGTHS = ["lbin_lo", "lbin_hi"]  # the range of lengths that a sample is from
_LEADING = 9  # year, month, fleet, sexes, partition, ageing error, two lengths and the size
_END_OF_TABLE = -9999
_OLDEST_BIN = 1000


def from_composition_report(path: Path) -> pd.DataFrame | None:
    """Read the age samples of `CompReport.sso`, or return None if it has none.

    That file has a row for each sample, sex and bin.
    """
    report = SynthesisReport(path)
    if (table := report.optional_table("compositions")) is None:
        return None
    report.require(table, "kind", "bin", "obs")
    # A row without a proportion closes each sample.
    table = table[(table.kind == "AGE") & ~table.bin.isin(["", "NA"]) & (table.obs != "")]
    columns = [*KEYS, *LENGTHS, "seas", "sex", "bin", "obs"]
    rows = pd.DataFrame(report.numbers(table, columns), columns=columns)
    if len(odd := rows.bin[~rows.bin.isin(range(_OLDEST_BIN + 1))]):
        raise InputError(f"{path}: has an age bin of {odd.iloc[0]:g}, which is not a fish's age")
    # A sample's rows run through its bins, for one sex and then the other.
    is_new = rows[columns[:-3]].diff().ne(0).any(axis=1)
    is_new |= (rows.sex.diff() < 0) | ((rows.sex.diff() == 0) & (rows.bin.diff() <= 0))
    rows = rows.assign(sample=is_new.cumsum(), bin=rows.bin.astype(int))
    values = rows.pivot_table("obs", "sample", "bin", "sum", fill_value=0.0)
    # The run added a small constant to every bin. If the smallest value is small enough to be that,
    # a bin with little more than it for each sex is empty.
    values = values.where(values > 2.5 * rows.obs[rows.obs > 0].min() * (rows.obs.min() < 2e-3), 0)
    labels = rows.groupby("sample")[[*KEYS, *LENGTHS]].first()
    return labels.join(values) if len(rows) else None


def from_data_file(
    path: Path, age_count: int, sex_count: int, wanted: pd.DataFrame
) -> pd.DataFrame | None:
    """Read the age samples of the run's data file, or return None if none are found.

    They follow a count of bins, the list of bins, and the ageing errors. Lengths are listed in much
    the same way, so the table must hold one of the samples `wanted`.
    """
    lines = [numbers for numbers in map(_leading_numbers, read_text(path).split("\n")) if numbers]
    for place in range(1, len(lines) - 2):
        bins, ageing_errors = lines[place], lines[place + 1][0]
        is_list = lines[place - 1][0] == len(bins) > 1 and np.all(np.diff(bins) > 0)
        if not is_list or any(age not in range(_OLDEST_BIN + 1) for age in bins):
            continue
        # Each kind of ageing error has a mean and an sd for every age.
        start, left = place + 2, 2 * ageing_errors * age_count
        while left > 0 and start < len(lines):
            start, left = start + 1, left - len(lines[start])
        table = None if left else _samples(lines[start:], [*map(int, bins)], sex_count)
        if table is not None and len(table[KEYS].merge(wanted[KEYS])):
            return table
    return None


def _leading_numbers(line: str) -> list[float]:
    """Return the numbers with which a line starts, up to any other word."""
    values = [*map(parse_number, words(line)), math.nan]
    return values[: np.isnan(values).argmax()]


def _samples(lines: list[list[float]], bins: list[int], sex_count: int) -> pd.DataFrame | None:
    """Read the first table in these `lines` that is wide enough to be samples of the `bins`."""
    width, rows = _LEADING + len(bins) * sex_count, []
    for line in lines:
        if len(line) >= width and line[0] != _END_OF_TABLE:
            rows.append(line[:width])
        elif rows or len(line) > _LEADING:
            break
    if not rows:
        return None
    values = np.array(rows)
    year, _, fleet, sex, partition, ageing_error, low, high, _ = values[:, :_LEADING].T
    counts = values[:, _LEADING:].reshape(len(rows), sex_count, -1)
    # Code 2 is for males, and 3 for both. The others have their fish in the place of the females.
    is_read = np.stack([(sex != 2) | (sex_count == 1), sex >= 2], axis=1)[:, :sex_count]
    labels = (
        np.abs(fleet),
        year,
        sex * (sex_count > 1),
        partition,
        ageing_error,
        low,
        np.where(high > 0, high, np.inf),
    )
    table = pd.DataFrame(dict(zip([*KEYS, *LENGTHS], labels, strict=True)))
    return table.join(pd.DataFrame((counts * is_read[:, :, None]).sum(axis=1), columns=bins))
