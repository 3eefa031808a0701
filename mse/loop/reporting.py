"""Which data the procedures of a closed loop are given, and how late."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from mse.loop.recorded_data import Recorded, sd_ratios
from operating_models import InputError, LengthSampling, Monitoring, Observations, Simulator, Stock
from operating_models.checks import checked_count, position_of
from operating_models.engine.copying import with_fields
from operating_models.future_stock import extended
from operating_models.observation.observations import LastYears

ByName = int | Mapping[str, int]


class Reporting(eqx.Module):
    """The simulator's monitoring, continued into the projected years, with its lags.

    Lags are in years. With a lag of 1, a decision has the data of the year before it. A survey's
    lag can be 0, for a state-space model with a management lag. Rules treat that as a lag of 1, and
    other estimators wait for the catches.

    Args:
        catch_lag: That of the catches, of discards, and of any data that have no lag of their own.
        index_lags: One for all indices, or by survey; those left out have 1. "NAME" stands for
            "NAME age 1" and its other ages.
        age_lags: The same for age compositions. A fleet's also serves the ages of its discards.
        lengths: For rules that read the mean length of the catch.
        recorded: Real data, which every replicate's procedures see in place of simulated ones.
            Each replicate's surveys go on at the catchability with which its history fits them.
        sd_draws: For each of the simulator's alternatives, its own sds of errors. It has columns
            `draw`, `source` (a survey, a fleet or "survival"), `age` (or none) and `sd`. A draw
            whose sd is twice the median of all the draws doubles that error in its replicates.

    Attributes:
        sd_ratios: By source, those ratios to the median.
    """

    monitoring: Monitoring
    recorded: Recorded | None
    sd_ratios: dict[str, np.ndarray]
    catch_lag: int = eqx.field(static=True)
    index_lags: tuple[int, ...] = eqx.field(static=True)
    age_lags: tuple[int, ...] = eqx.field(static=True)
    least_lag: int = eqx.field(static=True)  # the shortest of the catch's and any survey's
    first_year: int = eqx.field(static=True)  # the first that is projected
    fleets: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        simulator: Simulator,
        years: range,
        *,
        catch_lag: int = 1,
        index_lags: ByName = 1,
        age_lags: ByName = 1,
        lengths: LengthSampling | None = None,
        recorded: Observations | None = None,
        sd_draws: pd.DataFrame | None = None,
    ) -> None:
        stock, monitoring = simulator.stock, simulator.monitoring
        self.first_year, self.fleets = years[0], stock.fleet_names
        sampled = [ages.source for ages in monitoring.compositions]
        self.catch_lag = checked_count("catch_lag", catch_lag)
        self.index_lags = _lags(
            "index_lags", index_lags, [i.survey for i in monitoring.indices], stock
        )
        self.age_lags = _lags("age_lags", age_lags, sampled, stock)
        survey_lags = [*self.index_lags]
        for source, lag in zip(sampled, self.age_lags, strict=True):
            if source not in stock.fleet_names:
                survey_lags.append(lag)
            elif lag == 0:
                raise InputError(f"age_lags: that of the fleet {source!r} must be 1 or more")
        self.least_lag = min([self.catch_lag, *survey_lags])
        if max(self.catch_lag, *self.index_lags, *self.age_lags, 1) > len(stock.years) // 2:
            raise InputError("a lag must leave at least half of the historical years")
        last_known = years[0] - self.catch_lag
        if monitoring.outside_f and monitoring.outside_f.years[-1] > last_known:
            raise InputError("outside F: has years whose catches the first decision does not know")

        monitoring = monitoring.continued(years)
        if lengths is not None:
            measured = lengths.in_years(extended(stock, years), last_known)
            monitoring = with_fields(monitoring, records=(*monitoring.records, measured))
        self.monitoring = monitoring
        self.recorded = None if recorded is None else Recorded.of(recorded, monitoring, stock.years)
        draws = 1 if simulator.alternatives is None else len(simulator.alternatives[1])
        self.sd_ratios = {} if sd_draws is None else sd_ratios(sd_draws, stock, draws)

    def last_years(self, time: ArrayLike, uses_later_samples: bool) -> LastYears:
        """Return the last year of each source that an assessment has, so many years into the loop.

        Most assessments end with the catches, and so leave out any sample that is more recent.
        One that `uses_later_samples` has each survey as soon as it is reported.
        """

        def last(source: str, lag: int) -> Array:
            waits_for_catch = source in self.fleets or not uses_later_samples
            return now - max(lag, self.catch_lag * waits_for_catch)

        now, monitoring = self.first_year + np.zeros((), int) + time, self.monitoring
        indices = zip(monitoring.indices, self.index_lags, strict=True)
        samples = zip(monitoring.compositions, self.age_lags, strict=True)
        return LastYears(
            catch=now - self.catch_lag,
            others=now - self.catch_lag,
            indices={index.survey: last(index.survey, lag) for index, lag in indices},
            samples={ages.source: last(ages.source, lag) for ages, lag in samples},
        )


def ended_series(monitoring: Monitoring, years: range) -> tuple[str, bool]:
    """Describe the series of data that have no sample in the projected `years`.

    Returns:
        A sentence that lists them, which is empty if there are none. Then a flag, which is True if
        every series has ended, or every index has.
    """
    named = monitoring.named_series
    ended = {name: series for name, series in named.items() if not series.future_samples(years)}
    if not ended:
        return "", False
    listed = ", ".join(f"{name} (last in {s.sampled_years[-1]})" for name, s in ended.items())
    goes_on = [bool(index.future_samples(years)) for index in monitoring.indices]
    if len(ended) < len(named) and (any(goes_on) or not goes_on):
        return f"These series do not continue into the future: {listed}.", False
    kind = "series" if len(ended) == len(named) else "index"
    return (
        f"No {kind} continues into the future, so no decision gets a new index. These have ended: "
        f"{listed}. To continue one, set its `every` to the years between samples.",
        True,
    )


def _lags(name: str, given: ByName, sources: list[str], stock: Stock) -> tuple[int, ...]:
    """Return the lag of each of the `sources`, from the setting called `name`.

    A source such as "NAME age 1" that is not `given` takes the lag of "NAME", or else 1.
    """
    by_source = given if isinstance(given, Mapping) else dict.fromkeys(sources, given)
    surveys = [(stock.survey_and_age(source) or [source])[0] for source in sources]
    for source in by_source:
        position_of(f"source in {name}:", source, list(dict.fromkeys([*surveys, *sources])))
    pairs = zip(sources, surveys, strict=True)
    lags = tuple(by_source.get(source, by_source.get(survey, 1)) for source, survey in pairs)
    if bad := [lag for lag in lags if not isinstance(lag, int | np.integer) or lag < 0]:
        raise InputError(f"{name}: must be a whole number, 0 or more, but is {bad[0]!r}")
    return tuple(map(int, lags))
