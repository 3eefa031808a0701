"""Tagged fish that are recaptured in later years, as SAM models them."""

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from operating_models.checks import InputError
from operating_models.observation.records import Records
from operating_models.stock import Stock

_COLUMNS = "ReleaseY", "RecaptureY", "Yearclass", "Nscan", "R", "r", "Type"


class Tags(Records):
    """A record for each release of a year class, and each `year` in which some could be recaptured.

    Attributes:
        tag_type: Each type of tag has its own survival and precision.
        released: The number of fish that were tagged.
        scanned: The number of that year class that were examined for tags in the `year`.
        recaptured: The number of those that had one.
    """

    release_year: tuple[int, ...] = eqx.field(static=True)
    year_class: tuple[int, ...] = eqx.field(static=True)
    tag_type: tuple[int, ...] = eqx.field(static=True)
    released: Float[Array, "*replicate record"]
    scanned: Float[Array, "*replicate record"]
    recaptured: Float[Array, "*replicate record"]

    label = "tags"

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> "Tags":
        """Return the tags of a table with the columns of SAM's `tags.csv`."""
        if lacking := [column for column in _COLUMNS if column not in table]:
            raise InputError(f"tags: has no column {lacking[0]!r}")
        year, release_year, year_class, tag_type = (
            tuple(table[column].astype(int).tolist())
            for column in ("RecaptureY", "ReleaseY", "Yearclass", "Type")
        )
        released, scanned, recaptured = table[["R", "Nscan", "r"]].to_numpy(float).T
        labels = year, (cls.label,) * len(table)
        return cls(
            *labels,
            ~np.isnan(recaptured),
            release_year,
            year_class,
            tag_type,
            released,
            scanned,
            recaptured,
        )

    def check(self, stock: Stock) -> None:
        """Refuse a release outside the stock's years or ages. Recaptures may be later."""
        for year, year_class in zip(self.release_year, self.year_class, strict=True):
            if year not in stock.years or year - year_class < stock.ages[0]:
                raise InputError(
                    f"tags: those of year class {year_class} released in {year} are outside the "
                    "stock's years or ages"
                )
