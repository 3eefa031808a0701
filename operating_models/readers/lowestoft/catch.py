"""A Lowestoft stock's catch at age, and how it divides between landings and discards.

The files say that in one of three ways: by the share landed (SAM's `lf.dat`), by tables of landings
and of discards, or by a total and one of its parts.

Each file goes by a key. "cn" and "cw" are the numbers and weights of the catch, "ln" and "lw" those
of the landings, and "lf" is the share landed. "dw" is the weights of discards. Their numbers are
"dn" if they come on top of "cn", and "total dn" if "cn" includes them.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.further_tables import NO_CATCH
from operating_models.readers.lowestoft.files import YearByAge, read_table
from operating_models.readers.lowestoft.folder import is_catch_file

# The files that only this module reads.
PARTS = "lf", "lw", "dw", "ln", "dn", "total dn"
_ROUNDING = 0.01  # a share, by which numbers that should agree may differ in a file


class Catch(NamedTuple):
    """The total of landings and discards, by year and age.

    Attributes:
        numbers: Fish caught. Zero in the cells that `is_missing` flags.
        weight: The mean weight of landed and discarded fish together.
        retention: The share of the numbers that is landed.
    """

    numbers: np.ndarray
    is_missing: np.ndarray
    weight: np.ndarray
    retention: np.ndarray
    discard_weight: np.ndarray


class CatchReader:
    """Reads a stock's catch from its `files`, which are by key.

    `catch` is the table "cn", which sets the years and ages. Remarks are appended to `warnings`.
    """

    def __init__(self, files: Mapping[str, Path], catch: YearByAge, warnings: list[str]) -> None:
        self.files, self.catch, self.warnings = files, catch, warnings

    def read(self, catch_weights: YearByAge, stock_weight: np.ndarray) -> Catch:
        """Return the catch. Any weight that is missing altogether is the `stock_weight`."""
        numbers = self.catch.values
        weight = catch_weights.within(self.catch.years, self.catch.ages, gaps=True)
        weight = self._fill_weights("cw", weight, stock_weight)
        if (discarded := self._table("dn")) is not None:
            # "cn" and "cw" are then of the landings alone.
            landed, numbers, landed_weight = numbers, numbers + discarded, weight
            retention, total_weight = self._retention(_share(landed, numbers), numbers), None
        else:
            retention, total_weight = self._retention(self._share_landed(), numbers), weight
            has_own = (retention < 1).any() and "lw" in self.files
            landed_weight = self._weights("lw") if has_own else np.full(weight.shape, np.nan)
            if self.files["cw"] == self.files.get("lw"):
                landed_weight, total_weight = weight, None
        if np.isnan(numbers).any():
            self.warnings.append(NO_CATCH)
        numbers, is_missing = np.nan_to_num(numbers), np.isnan(numbers)
        if (retention == 1).all():
            return Catch(numbers, is_missing, weight, retention, weight)
        discard_weight = self._weights("dw")
        if total_weight is None:
            if "dw" in self.files and np.isnan(discard_weight[retention < 1]).any():
                discard_weight = self._fill_weights("dw", discard_weight, landed_weight)
            discard_weight = np.where(np.isnan(discard_weight), landed_weight, discard_weight)
            weight = retention * landed_weight + (1 - retention) * discard_weight
        else:
            weight, discard_weight = _reconcile_weights(
                retention, weight, landed_weight, discard_weight
            )
            self._note_disagreement(numbers, total_weight, weight)
        return Catch(numbers, is_missing, weight, retention, discard_weight)

    def _table(self, key: str, at_most: float = np.inf) -> np.ndarray | None:
        """Return a file's values in the cells of the catch, or None if there are none.

        Numbers of fish must cover every year and age of the catch. Others are NaN where they stop.
        """
        if (path := self.files.get(key)) is None:
            return None
        is_numbers = key.endswith("n")
        any_negative = not is_numbers and is_catch_file(self.catch.path)  # SAM's mark for missing
        table = read_table(path, self.warnings, at_most, any_negative=any_negative)
        if is_numbers:
            values = table.within(self.catch.years, self.catch.ages, gaps=True)
        else:
            frame = pd.DataFrame(table.values, table.years, table.ages)
            values = frame.reindex(index=self.catch.years, columns=self.catch.ages).to_numpy()
        if np.isnan(values).all():
            self.warnings.append(f"{path.name} holds no values for the years of the catch.")
            return None
        return values

    def _weights(self, key: str) -> np.ndarray:
        """Return the weights of one part of the catch. NaN marks those missing or zero."""
        values = self._table(key)
        if values is None:
            return np.full(self.catch.values.shape, np.nan)
        return np.where(values > 0, values, np.nan)

    def _share_landed(self) -> np.ndarray:
        """Return the share of a total catch that is landed. NaN where the files do not say."""
        total = self.catch.values
        for key in ("ln", "total dn"):
            if (numbers := self._table(key)) is not None:
                if np.any(numbers > total * (1 + _ROUNDING) + 1):
                    raise InputError(
                        f"{self.files[key]}: has more fish than the total catch in "
                        f"{self.catch.path.name}. Check that both are in one unit"
                    )
                return _share(numbers, total) if key == "ln" else 1 - _share(numbers, total)
        shares = self._table("lf", at_most=1 + _ROUNDING)
        return np.ones(total.shape) if shares is None else shares.clip(max=1)

    def _retention(self, shares: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the shares landed, with each gap filled from that age's last year that has one.

        A share of zero says nothing where no fish were caught, so it counts as a gap.
        """
        has_catch = numbers > 0
        shares = np.where((shares == 0) & ~has_catch, np.nan, shares)
        if not (shares < 1).any():
            return np.ones(shares.shape)
        if (count := int(np.sum(np.isnan(shares) & has_catch))) > 0:
            self.warnings.append(
                f"The share landed is missing for {count} catches at age. Each has that of its age "
                "in the last year with one, or else in the next, or else of the nearest age."
            )
        filled = pd.DataFrame(shares).ffill().bfill()
        return filled.ffill(axis=1).bfill(axis=1).to_numpy()

    def _fill_weights(self, key: str, weight: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Return weights with each gap filled from the nearest year, or else from `otherwise`."""
        if not (missing := np.isnan(weight)).any():
            return weight
        self.warnings.append(
            f"{missing.sum()} weights in {self.files[key].name} are missing. Each is that of its "
            "age in the last year that has one, or else in the next, or else the stock's."
        )
        nearest = pd.DataFrame(weight).ffill().bfill().to_numpy()
        return np.where(np.isnan(nearest), otherwise, nearest)

    def _note_disagreement(self, numbers: np.ndarray, stated: np.ndarray, used: np.ndarray) -> None:
        """Warn if a year's catch differs between the `stated` mean weights and those `used`."""
        before, after = (np.sum(numbers * weight, axis=1) for weight in (stated, used))
        gaps = np.abs(after - before) / np.where(before > 0, before, np.inf)
        if gaps.max() > _ROUNDING:
            self.warnings.append(
                "Landings and discards, at their own weights, do not add up to the catch at those "
                f"of {self.files['cw'].name}. They differ by {gaps.max():.1%} in "
                f"{self.catch.years[gaps.argmax()]}. The weight of the catch is taken as their sum."
            )


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return `part / whole`, capped at 1. It is NaN where the whole is zero or missing."""
    return (part / np.where(whole > 0, whole, np.nan)).clip(max=1)


def _reconcile_weights(
    retention: np.ndarray, mean: np.ndarray, landed: np.ndarray, discarded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean weight of the catch and that of discards, such that the parts add up.

    `mean`, `landed` and `discarded` are the files' weights of one fish, with NaN where the last two
    are missing. A missing weight follows from the other two, or else is the mean. Where the three
    agree but for rounding, the mean is kept. Otherwise it is worked out from the parts.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        implied_landed = (mean - (1 - retention) * discarded) / retention
        implied_discarded = (mean - retention * landed) / (1 - retention)

    def known(weight: np.ndarray, implied: np.ndarray) -> np.ndarray:
        """Fill each missing weight with the `implied` one if that is possible, or the mean."""
        is_possible = np.isfinite(implied) & (implied > 0)
        return np.where(np.isnan(weight), np.where(is_possible, implied, mean), weight)

    landed, discarded = known(landed, implied_landed), known(discarded, implied_discarded)
    total = retention * landed + (1 - retention) * discarded
    agrees = (np.abs(total - mean) <= _ROUNDING * mean) & (total > 0)
    scale = np.where(agrees, mean / np.where(agrees, total, 1.0), 1.0)
    return np.where(agrees, mean, total), discarded * scale
