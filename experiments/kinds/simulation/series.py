"""The yearly tables of one scenario, gathered chunk by chunk so that memory stays flat."""

import itertools
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.kinds.simulation.replicates import Chunk
from experiments.studies.evaluation import reference_name
from operating_models import InputError

BANDS = {"lower": 0.025, "median": 0.5, "upper": 0.975}
SERIES = ("ssb", "directed_f")
_YEARS_AT_ONCE = 16  # in each temporary file, which is read whole


class YearlyTables:
    """Gathers a scenario's bands of SSB and F, and its verdicts on status, chunk by chunk.

    A chunk is the results of some replicates. Exact quantiles need all the values, so those wait on
    disk until `finish`.
    """

    def __init__(self, first_year: int, reference_points: dict[str, Any]) -> None:
        self._first_year, self._settings = first_year, reference_points
        self._folder = tempfile.TemporaryDirectory(prefix="jaxmse-")
        self._count = self._converged = 0  # replicates
        self._length = 0  # years, of the history and the projection
        self._compared: dict[float, int] = defaultdict(int)  # replicates, by bycatch F
        # By bycatch F and measure, `[event, year]` counts: true, missed, false alarm, misjudged.
        self._events: dict[tuple[float, str], np.ndarray] = defaultdict(lambda: np.zeros(()))

    def add(self, chunk: Chunk) -> None:
        """Add the series and verdicts of a chunk's converged fits."""
        good = (chunk.fits.status == "converged").to_numpy()
        self._count, self._converged = self._count + len(good), self._converged + good.sum()
        self._length = chunk.true.ssb.shape[1]
        try:
            for (series, source), first in itertools.product(_sources(chunk), self._blocks()):
                values = _sources(chunk)[series, source][good, first : first + _YEARS_AT_ONCE]
                with self._path(series, source, first).open("ab") as file:
                    file.write(values.tobytes())
        except OSError as error:
            raise InputError(f"{self._folder.name}: cannot be written: {error.strerror}") from None
        self._count_status(chunk, good)

    def finish(self) -> dict[str, pd.DataFrame]:
        """Return the median and central 95% of each series, and how often status is misjudged."""
        years, bands, shares = self._first_year + np.arange(self._length), [], []
        with self._folder:
            for series, source in itertools.product(SERIES, ("true", "estimate")):
                ends = np.hstack(
                    [self._quantiles(series, source, first) for first in self._blocks()]
                )
                labels = {"series": series, "source": source, "year": years}
                counts = {"n": self._count, "n_converged": self._converged}
                bands.append(pd.DataFrame(labels | counts | dict(zip(BANDS, ends, strict=True))))
        for (bycatch_f, measure), events in self._events.items():
            used = self._compared[bycatch_f]
            names = "true_share", "missed", "false_alarm", "misjudged"
            case = {"bycatch_f": bycatch_f, "measure": measure, "year": years}
            counts = {"n": self._count, "n_compared": used}
            shares.append(
                pd.DataFrame(
                    case | counts | dict(zip(names, events / (used or np.nan), strict=True))
                )
            )
        return {
            "trajectories.csv": pd.concat(bands, ignore_index=True),
            "status.csv": pd.concat(shares, ignore_index=True),
        }

    def _count_status(self, chunk: Chunk, good: np.ndarray) -> None:
        """Count each year's right and wrong verdicts. Truth and estimate each use their own MSY."""
        cases, both = self._settings["bycatch_f"], (chunk.true, chunk.estimated)
        for case, bycatch_f in enumerate(cases):
            bmsy, fmsy = (reference_name(name, cases, case) for name in ("bmsy", "fmsy"))
            used = good & np.all([side.quantities[bmsy] > 0 for side in both], axis=0)
            share = self._settings["overfished_below"]
            verdicts = {
                "overfished": [side.ssb < share * side.quantities[bmsy][:, None] for side in both],
                "overfishing": [side.directed_f > side.quantities[fmsy][:, None] for side in both],
            }
            self._compared[bycatch_f] += used.sum()
            for measure, (true, believed) in verdicts.items():
                events = np.stack([true, true & ~believed, ~true & believed, true != believed])
                # A VPA starts late, and a user's estimator may give only some of these.
                series, level = (chunk.estimated.ssb, bmsy)
                if measure == "overfishing":
                    # Adding 0 times SSB makes F unknown wherever SSB is.
                    series, level = chunk.estimated.directed_f + 0 * series, fmsy
                known = np.isfinite(series + chunk.estimated.quantities[level][:, None])
                known = known[used].all(axis=0)
                counts = np.where(known, events[:, used].sum(axis=1), np.nan)
                self._events[bycatch_f, measure] = self._events[bycatch_f, measure] + counts

    def _quantiles(self, series: str, source: str, first: int) -> np.ndarray:
        """Return the `[band, year]` quantiles of one series, in the block of years from `first`."""
        if not self._converged:
            return np.full((len(BANDS), min(_YEARS_AT_ONCE, self._length - first)), np.nan)
        values = np.fromfile(self._path(series, source, first)).reshape(self._converged, -1)
        return np.quantile(values, [*BANDS.values()], axis=0, overwrite_input=True)

    def _blocks(self) -> range:
        """Return the position of the first year of each block of years that has its own file."""
        return range(0, self._length, _YEARS_AT_ONCE)

    def _path(self, *key: str | int) -> Path:
        """Return the temporary file of one series, source and block of years."""
        return Path(self._folder.name, "-".join(map(str, key)))


def series_table(chunk: Chunk, first_year: int, kept: list[str]) -> pd.DataFrame:
    """Return a row for each replicate and year, with its true and estimated SSB and directed F.

    A series that is not among those `kept` is NaN.
    """
    years = first_year + np.arange(chunk.true.ssb.shape[1])
    rows = pd.MultiIndex.from_product([chunk.fits.index, years], names=["replicate", "year"])
    columns = {
        f"{series}_{source}": values.ravel() if series in kept else np.nan
        for (series, source), values in _sources(chunk).items()
    }
    return pd.DataFrame(
        {"status": chunk.fits.status.repeat(len(years)).array} | columns, rows
    ).reset_index()


def _sources(chunk: Chunk) -> dict[tuple[str, str], np.ndarray]:
    """Return `[replicate, year]` values by series and by source, "true" or "estimate"."""
    return {
        (series, source): getattr(outcome, series)
        for series in SERIES
        for source, outcome in (("true", chunk.true), ("estimate", chunk.estimated))
    }
