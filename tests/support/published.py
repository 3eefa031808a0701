"""How closely Tables 6 and 7 of McAllister (2005) reproduce under the readings in the docs."""

import numpy as np

# For Tables 6 and 7: the largest difference, as a percentage if it ends in %, and rows excepted.
AGREEMENT = {
    "eggs04_ratio": ("0.007", "0.014", []),
    "eggs04_over_msy": ("2.1%", "8%", []),
    "F3_87_89": ("0.0005", "3%", []),
    "N0_1972_ratio": ("1.3%", "3.6%", []),
    "MSY_mlb": ("1.8%", "2.3%", []),
    "Fmsy": ("0.001", "0.001", [(6, 5)]),
    "F01": ("0.002", "0.004", []),
    "eggs_msy_ratio": ("0.003", "0.01", [(7, 15)]),
    "R0_millions": ("0.6%", "0.7%", [(6, 17)]),
    "AIC": ("3%", None, [(6, 15), (6, 16)]),
}


def disagreements(comparison):
    """The entries that differ by more than the limit, at the precision to which it is stated."""
    found = []
    for entry in comparison[comparison.quantity.isin(list(AGREEMENT))].itertuples():
        *limits, excepted = AGREEMENT[entry.quantity]
        limit = limits[entry.table - 6]
        if limit is None or (entry.table, entry.row) in excepted:
            continue
        gap = abs(entry.computed - entry.published) * (100 / entry.published if "%" in limit else 1)
        limit = limit.rstrip("%")
        if not np.round(gap, len(limit.partition(".")[2])) <= float(limit):
            found.append(entry)
    return found
