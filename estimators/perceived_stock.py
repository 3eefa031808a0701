"""What an assessment tells a harvest rule."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from estimators.results import Fit
from operating_models import FutureRecruitment, OperatingModel, State, Stock
from operating_models.benchmarks.recent_fishery import RECENT_YEARS, recent_f
from operating_models.schedule import Schedule


class PerceivedStock(NamedTuple):
    """A stock on 1 January after the last year of data, as one fit has it.

    Attributes:
        schedules: The biology and selectivity of the first year, which anchors the stock-recruit
            curve, and of the last year with data.
        pattern: The directed fleets' proportions of F.
        recent_f: Each fleet's mean F in the last `RECENT_YEARS`. Bycatch fleets go on at it.
        recruitment: How the fit expects recruitment to vary from here on.
        failed: The fit is not to be used, so a fallback decides.
    """

    model: OperatingModel
    schedules: tuple[Schedule, Schedule]
    state: State
    pattern: Float[Array, " fleet"]
    recent_f: Float[Array, " fleet"]
    recruitment: FutureRecruitment
    failed: Bool[Array, ""]

    @classmethod
    def after(cls, stock: Stock, fitted: Fit, last: Array) -> "PerceivedStock":
        """Return the stock that a fit has after the year at position `last` of its history."""
        history, lag, directed = fitted.history, stock.ages[0], ~stock.is_bycatch
        schedule, fishing = fitted.model.applied_to(stock).schedule(), history.fishing_mortality
        pattern = directed.astype(float) * recent_f(fishing, directed, last)
        return cls(
            fitted.model,
            (schedule.at(0), schedule.at(last)),
            State(history.numbers[last + 1, :, 1:], history.ssb[last + 1 - lag + np.arange(lag)]),
            pattern / pattern.sum(),
            fishing[last - np.arange(RECENT_YEARS)].mean(axis=0),
            history.recruitment,
            ~fitted.converged,
        )
