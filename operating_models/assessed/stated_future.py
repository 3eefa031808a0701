"""The future that an assessment brings with it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from operating_models.stock import Stock


@dataclass(frozen=True)
class StatedFuture:
    """What an assessment itself assumes of the years after its data. By default, nothing.

    Attributes:
        stock: The stock with the biology and selectivity of the future years.
        fleet_pattern: The directed fleets' proportions of F.
        bycatch_f: By bycatch fleet, its F in each future year. The last repeats.
        interim_catch: By year and fleet, the catches that are settled before advice applies.
        interim_f: By year and fleet, the F that is settled in those interim years.
        benchmark_stock: The stock for a benchmark in which bycatch F scales with directed F.
        benchmark_pattern: All the fleets' proportions of F in that benchmark.
        yield_cv: By year, the standard error of the forecast yield over its value.
        harvest_rate: Whether the assessment reports F as a harvest rate in numbers.
        spr: The spawning potential ratio of the assessment's target.
        f_at_spr: The directed F that gives that SPR with the schedules of its own benchmarks.
        current_years: The number of last years whose mean F it judges status by.
        recruitment: Mean recruits over the curve's in each future year. The last repeats.
        unusable: Why the operating model cannot stand for the future. Empty if it can.
    """

    stock: Stock | None = None
    fleet_pattern: np.ndarray | None = None
    bycatch_f: dict[str, np.ndarray] = field(default_factory=dict)
    interim_catch: dict[int, dict[str, float]] = field(default_factory=dict)
    interim_f: dict[int, dict[str, float]] = field(default_factory=dict)
    benchmark_stock: Stock | None = None
    benchmark_pattern: np.ndarray | None = None
    yield_cv: pd.Series = field(default_factory=lambda: pd.Series([], dtype=float))
    harvest_rate: bool = False
    spr: float | None = None
    f_at_spr: float | None = None
    current_years: int = 1
    recruitment: np.ndarray | None = None
    unusable: str = ""

    def bycatch_for(self, years: int) -> dict[str, np.ndarray]:
        """Return each bycatch fleet's F over a future that is `years` long."""
        return {name: _to_length(rates, years) for name, rates in self.bycatch_f.items()}

    def recruitment_for(self, years: int) -> np.ndarray | None:
        """Return the recruitment multipliers of a future `years` long, or None if unstated."""
        return None if self.recruitment is None else _to_length(self.recruitment, years)


def _to_length(values: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` of the `values`, repeating the last as needed."""
    return values[np.minimum(np.arange(count), len(values) - 1)]
