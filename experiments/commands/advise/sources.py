"""An assessed population, with the future that the settings of advice give it."""

from dataclasses import dataclass
from pathlib import Path

from experiments.commands.advise.settings import AdviceSettings
from experiments.stocks.conditioned import load_conditioned
from mse.conditioned import ForecastAssumptions
from operating_models import ConditionedModel, InputError, StockData


@dataclass(frozen=True)
class AdviceInputs:
    """Everything that advice needs beside its targets.

    Attributes:
        conditioned: The assessed stock, with its estimates and any draws of them.
        assumptions: What the projections assume, such as bycatch and catches already settled.
    """

    conditioned: ConditionedModel
    assumptions: ForecastAssumptions

    @property
    def data(self) -> StockData:
        """The stock as it was read."""
        return self.conditioned.data

    @property
    def all_fleets_scaling(self) -> dict[str, object]:
        """The forecast's options for a benchmark in which bycatch rises and falls with directed F.

        A Stock Synthesis run defines its own benchmarks in that way, so any biology and fleet
        pattern that it gives for them are used too.
        """
        future = self.conditioned.future
        changes: dict[str, object] = {"linked": True}
        if future.benchmark_stock:
            changes |= {"future": future.benchmark_stock, "fleet_pattern": future.benchmark_pattern}
        return changes


def load_source(path: Path, settings: AdviceSettings) -> AdviceInputs:
    """Read a fit's folder, a Stock Synthesis run, or any stock with an operating model.

    An interim catch or F in the settings replaces any that the assessment has for that fleet and
    year.
    """
    conditioned = load_conditioned(path)
    if settings.bycatch_multiplier != 1 and not conditioned.stock.is_bycatch.any():
        raise InputError("bycatch_multiplier would change nothing, since there is no bycatch fleet")
    catch, fishing = (
        {year: dict(fleets) for year, fleets in settled.items()}
        for settled in (conditioned.future.interim_catch, conditioned.future.interim_f)
    )
    for year_name, given in settings.interim.items():
        for settled, values in ((catch, given.catch), (fishing, given.f)):
            earlier = settled.get(int(year_name), {}).items()
            kept = {name: value for name, value in earlier if name not in {*given.catch, *given.f}}
            settled[int(year_name)] = kept | values
    assumptions = ForecastAssumptions.of(
        conditioned,
        settings.years,
        settings.bycatch_multiplier,
        interim_catch=catch,
        interim_f=fishing,
        allocation=settings.allocation,
        sectors=settings.sectors,
    )
    return AdviceInputs(conditioned, assumptions)
