"""An assessed population, with the future that the settings of advice give it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.commands.advise.settings import Advising
from experiments.stocks.conditioned import load_conditioned
from mse.conditioned import ForecastAssumptions
from operating_models import ConditionedModel, InputError, StockData


@dataclass(frozen=True)
class Source:
    """Everything that advice needs beside its targets."""

    conditioned: ConditionedModel
    assumptions: ForecastAssumptions

    @property
    def data(self) -> StockData:
        """The stock as it was read."""
        return self.conditioned.data

    @property
    def linked(self) -> dict[str, Any]:
        """Changes to the options for the benchmark in which all fleets scale."""
        future = self.conditioned.future
        stated = {"future": future.benchmark_stock, "fleet_pattern": future.benchmark_pattern}
        return {"linked": True} | (stated if future.benchmark_stock else {})


def load_source(path: Path, settings: Advising) -> Source:
    """A fit's folder, a Stock Synthesis run, or any stock with an operating model."""
    conditioned = load_conditioned(path)
    if settings.bycatch_multiplier != 1 and not conditioned.stock.is_bycatch.any():
        raise InputError("bycatch_multiplier would change nothing, since there is no bycatch fleet")
    catch, fishing = (
        {year: dict(fleets) for year, fleets in settled.items()}
        for settled in (conditioned.future.interim_catch, conditioned.future.interim_f)
    )
    for text, given in settings.interim.items():
        for settled, values in ((catch, given.catch), (fishing, given.f)):
            stated = settled.get(int(text), {}).items()
            kept = {name: own for name, own in stated if name not in {*given.catch, *given.f}}
            settled[int(text)] = kept | values
    assumptions = ForecastAssumptions.of(
        conditioned,
        settings.years,
        settings.bycatch_multiplier,
        interim_catch=catch,
        interim_f=fishing,
        allocation=settings.allocation,
        sectors=settings.sectors,
    )
    return Source(conditioned, assumptions)
