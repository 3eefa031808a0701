"""The simulated stock, fishery and monitoring on which management procedures are tried."""

import inspect
from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, Scalar

from mse.loop.fishery import Fishery
from mse.loop.process import Process
from mse.loop.reporting import Reporting
from operating_models import InputError, Monitoring, Simulator, Stock
from operating_models.checks import checked_count, checked_number, position_of
from operating_models.engine.copying import with_fields
from operating_models.stock import span


class ClosedLoop(eqx.Module):
    """An operating model with its history, monitoring and fishery, ready for any procedure.

    Args:
        simulator: Gives each replicate's history. A series of data goes on into the projected years
            as its `every` says, and by default if it reaches the last historical year.
        years: How many to project.
        blim: Risk is of SSB below this, in its own unit, and not below a share of unfished.
        mean_f_ages: The first and last age of mean F, for rules and for the results.
        settings: Those of its three parts, such as `recruitment` of its `Process`, `implementation`
            of its `Fishery` and `catch_lag` of its `Reporting`. `help` on each lists them.

    Attributes:
        years: The projected ones.
        process: How the true stock behaves in them.
        fishery: How the fleets take the catch limit.
        reporting: Which data a procedure is given, and when.
        yardstick: Another loop whose benchmarks, such as unfished SSB and MSY, replace this one's.
            None unless `judged_by` has set it.
    """

    simulator: Simulator
    process: Process
    fishery: Fishery
    reporting: Reporting
    blim: Scalar | None
    yardstick: "ClosedLoop | None"
    years: range = eqx.field(static=True)
    mean_f_ages: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        simulator: Simulator,
        years: int,
        *,
        blim: ArrayLike | None = None,
        mean_f_ages: Sequence[int] | None = None,
        **settings: Any,
    ) -> None:
        if simulator.draws_per_history != 1:
            raise InputError("draws_per_history must be 1 in a closed loop")
        first_year, ages = simulator.stock.years.stop, simulator.stock.ages
        self.simulator, self.yardstick = simulator, None
        self.years = range(first_year, first_year + checked_count("years", years))
        self.blim = None if blim is None else checked_number("blim", blim, above=0)
        self.mean_f_ages = given = None if mean_f_ages is None else tuple(mean_f_ages)
        if given is not None and not (
            len(given) == 2 and ages[0] <= given[0] <= given[1] <= ages[-1]
        ):
            raise InputError(f"mean_f_ages must be a first and a last age within {span(ages)}")

        process, fishery, reporting = _by_part(settings, (Process, Fishery, Reporting))
        self.fishery = Fishery(simulator, self.years, **fishery)
        self.process = Process(simulator, self.years, **process)
        self.reporting = Reporting(simulator, self.years, **reporting)
        if self.fishery.max_mean_f is not None and given is None:
            raise InputError("max_mean_f needs mean_f_ages")

    @property
    def stock(self) -> Stock:
        """The stock over the historical and the projected years. Make estimators with it."""
        return self.process.stock

    @property
    def monitoring(self) -> Monitoring:
        """The sampling of every series, over the historical and the projected years."""
        return self.reporting.monitoring

    @property
    def mean_f_columns(self) -> tuple[int, int] | None:
        """The positions of the first age of mean F, and of the one after its last."""
        if self.mean_f_ages is None:
            return None
        first, last = (self.stock.ages.index(age) for age in self.mean_f_ages)
        return first, last + 1

    def judged_by(self, other: "ClosedLoop") -> "ClosedLoop":
        """Return this loop with the benchmarks of one that has the same history but another future.

        A poorer future then counts as a risk to the stock, and does not lower the limit with it.
        """
        if (other.years, other.stock.ages) != (self.years, self.stock.ages):
            raise InputError("a loop can be judged only by one with the same years and ages")
        return with_fields(self, yardstick=other.yardstick or other)

    def without_yardstick(self) -> "ClosedLoop":
        """Return this loop with no `yardstick`, so that it compiles as any other loop does."""
        return with_fields(self, yardstick=None)


def _by_part(settings: dict[str, Any], parts: Sequence[type]) -> list[dict[str, Any]]:
    """Divide the settings among the classes in `parts`, refusing any that none of them takes."""
    keys = [inspect.getfullargspec(vars(part)["__init__"]).kwonlyargs for part in parts]
    for key in settings:
        position_of("setting of a closed loop:", key, [name for names in keys for name in names])
    return [{key: settings[key] for key in names if key in settings} for names in keys]
