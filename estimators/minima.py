"""The minima that searches from several stock sizes find in one data set."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators.results import SAME_SIZE, Fit, is_better
from operating_models.quantities import final_state

# A likelihood-ratio test at the 5% level cannot choose between minima that are closer than this.
_RIVAL = 1.92
# Searches along a flat ridge stop at heights that differ by up to this, with the same stock. So
# it is looser than `SAME_MINIMUM`, and counts only where the stock's size agrees too.
SAME_RIDGE = 0.1


@dataclass(frozen=True)
class Minima:
    """Where each of several searches of one objective ended. The usual search is the first."""

    searches: tuple[Fit, ...]

    @property
    def best(self) -> Fit:
        """The fit with the lowest objective. It may not have converged, so check its status."""
        best = self.searches[0]
        for other in self.searches[1:]:
            best = other if is_better(other, best) else best
        return best

    def table(self) -> pd.DataFrame:
        """Return a row for the best fit, and then for each other minimum.

        `rise` is its objective above the best. `searches` counts those that ended there, and `of`
        all that were made.
        """
        best = self.best
        distinct, counts = [best], [int(not best.converged)]
        converged = [search for search in self.searches if search.converged]
        for ended in sorted(converged, key=lambda search: float(search.objective)):
            alike = [_is_alike(ended, known) for known in distinct]
            if any(alike):
                counts[alike.index(True)] += 1
            else:
                distinct.append(ended)
                counts.append(1)
        rows = [
            {
                "status": minimum.table().status[0],
                "objective": float(minimum.objective),
                "rise": float(minimum.objective - best.objective),
                "searches": count,
                **_sizes(minimum),
            }
            for minimum, count in zip(distinct, counts, strict=True)
        ]
        return pd.DataFrame(rows).assign(of=len(self.searches))

    def alarms(self) -> list[str]:
        """Return a sentence for each other minimum that fits about as well as the best."""
        return [
            f"Two minima fit about equally well, so the data do not settle the estimates, and "
            f"intervals are too narrow. The one reported has {best}. The other has {other}."
            for best, other, rise in self._others()
            if rise < _RIVAL
        ]

    def cautions(self) -> list[str]:
        """Return a sentence for each other minimum that fits clearly worse."""
        return [
            f"The objective has another minimum, which fits worse, with {other}. The one reported "
            f"has {best}."
            for best, other, rise in self._others()
            if rise >= _RIVAL
        ]

    def _others(self) -> list[tuple[str, str, float]]:
        """Describe each minimum but the best, for warnings, unless the best did not converge.

        Returns:
            For each: a phrase with the best fit's estimates, one with its own, and how much higher
            its objective is.
        """
        table, size = self.table(), next(iter(_sizes(self.best)))
        words = [
            f"an objective of {row.objective:,.2f}, {size} {_rounded(row[size])}, a last SSB of "
            f"{_rounded(row.ssb_final)} and depletion {row.depletion:.2g}"
            for _, row in table.iterrows()
        ]
        others = zip(words[1:], table.rise[1:], strict=True)
        return [(words[0], *other) for other in others if table.status[0] == "converged"]


def _is_alike(one: Fit, other: Fit) -> bool:
    """Return whether two searches ended with nearly the same objective and size of stock."""
    sizes = [list(_sizes(fitted).values())[:-1] for fitted in (one, other)]
    is_level = abs(one.objective - other.objective) < SAME_RIDGE
    return bool(
        is_level and np.allclose(sizes[0], sizes[1], rtol=SAME_SIZE, atol=0, equal_nan=True)
    )


def _sizes(fitted: Fit) -> dict[str, float]:
    """Return the parameter that sizes the stock, then the fit's `ssb_final` and `depletion`."""
    ssb = np.asarray(fitted.history.ssb)
    covered = ssb[: np.flatnonzero(np.isfinite(ssb)).max(initial=0) + 1]
    first = dict(list(fitted.model.parameters().items())[:1])
    values = first | final_state(covered, fitted.history.unfished_ssb)
    return {name: float(value) for name, value in values.items()}


def _rounded(value: float) -> str:
    """Return a number as text: whole if it is large, and otherwise to three figures."""
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"
