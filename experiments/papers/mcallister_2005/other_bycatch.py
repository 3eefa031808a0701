"""What the report says of fits to a series of bycatch that the paper prints but does not use."""

import pandas as pd

from experiments.reports.parts import Section, TextTable, number, percent
from operating_models.checks import listing

_SHOWN = ["R0", "eggs04_ratio", "F3_87_89"]


def findings(table: pd.DataFrame) -> list[str]:
    """State how each series of bycatch moves depletion, by the age of density dependence."""
    sentences = []
    for series, rows in _beside_own_fit(table).groupby("bycatch", sort=False):
        good = rows[(rows.status == "converged") & (rows.status_own == "converged")]
        spans = [
            f"{_span(fits.eggs04_ratio)} in place of {_span(fits.eggs04_ratio_own)} at age {age}"
            for age, fits in good.groupby("density_dependence_age")
        ]
        if spans:
            sentences.append(
                f"With the {series} series of bycatch and R0 estimated, that share is "
                f"{listing(spans)}."
            )
    return sentences


def section(table: pd.DataFrame, labels: dict[str, str]) -> Section:
    """Return a table of every fit to another series of bycatch."""
    rows = [
        [
            fit["name"],
            fit.bycatch,
            f"{fit.hardest_year:.0f}" if fit.at_edge else "no",
            *(f"{number(fit[key])} ({number(fit[f'{key}_own'])})" for key in _SHOWN),
            fit.status,
        ]
        for _, fit in _beside_own_fit(table).iterrows()
    ]
    caption = (
        "Fits with R0 free, and in brackets those to the row's own bycatch. The paper has no "
        "results to compare them with. The edge is in the year whose catch sets the least R0."
    )
    names = [labels["R0_millions"], *(labels[key] for key in _SHOWN[1:])]
    header = ["Row", "Bycatch", "On the edge", *names, "Status"]
    return Section("Other series of bycatch", [TextTable(caption, header, rows, labels=3)])


def _beside_own_fit(table: pd.DataFrame) -> pd.DataFrame:
    """Return each fit to another series of bycatch, beside the same row's fit to its own series.

    A row of the paper has that own fit first in `table`. Its columns gain the suffix `_own`.
    """
    is_other = table.name.duplicated()
    return table[is_other].merge(table[~is_other], on="name", suffixes=("", "_own"))


def _span(values: pd.Series) -> str:
    """Write the least and the greatest share as percentages, or one if they read the same."""
    return " to ".join(dict.fromkeys(map(percent, (values.min(), values.max()))))
