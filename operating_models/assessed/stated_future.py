"""The future that an assessment brings with it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from operating_models.stock import Stock


@dataclass(frozen=True)
class StatedFuture:
    """What an assessment itself assumes of the years after its data. By default, nothing.

    Attributes:
        stock: With the schedules of those years.
        fleet_pattern: The directed fleets' proportions of F.
        bycatch_f: By fleet, its F in each of those years. The last repeats.
        interim_catch: By year and fleet, what is already settled. So is `interim_f`.
        benchmark_stock: For the benchmark in which all fleets scale, with `benchmark_pattern`.
        yield_cv: By year, the standard error of the forecast yield over its value.
        harvest_rate: Whether the assessment reports F as a harvest rate in numbers.
        spr: The spawning potential ratio of its target.
        f_at_spr: The directed F that gives it with the schedules of the assessment's benchmarks.
        current_years: How many last years' mean F it judges status by.
        recruitment: Mean recruits over the curve's in each of those years. The last repeats.
        unusable: Why the operating model cannot stand for those years, if it cannot.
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
        """Return each bycatch fleet's F in so many future years."""
        return {name: _lasting(rates, years) for name, rates in self.bycatch_f.items()}

    def recruitment_for(self, years: int) -> np.ndarray | None:
        """Return the recruitment multipliers of so many future years, or None if it has none."""
        return None if self.recruitment is None else _lasting(self.recruitment, years)


def _lasting(values: np.ndarray, years: int) -> np.ndarray:
    """Return so many `years` of `values`, repeating the last as needed."""
    return values[np.minimum(np.arange(years), len(values) - 1)]
