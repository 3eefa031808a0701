"""The world in which procedures are tried."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Scalar

from mse.advice.allocation import Allocation
from mse.errors import YearlyError
from mse.loop.future_years import continued, projected
from mse.loop.lengths import LengthSampling
from mse.loop.recorded_data import Recorded, sd_ratios
from mse.loop.resampling import ResampledYears
from mse.projection import checked_yearly
from operating_models import (
    InputError,
    InstantaneousModel,
    Monitoring,
    Observations,
    Predation,
    RecruitmentVariation,
    Simulator,
    Stock,
)
from operating_models.assessed.conditioned import LaterYears
from operating_models.benchmarks.recent_fishery import recent_f
from operating_models.benchmarks.yields import check_fleets_for_yield, per_fleet
from operating_models.checks import checked, checked_count, checked_number, position_of
from operating_models.engine.copying import with_fields
from operating_models.stock import span

ByName = int | Mapping[str, int]


class ClosedLoop(eqx.Module):
    """An operating model with its history, monitoring and fishery, ready for any procedure.

    Lags are in years. With a lag of 1, a decision has the data of the year before it. A survey's
    can be 0, for a state-space model with a management lag. Anything else then has a lag of 1.

    Args:
        simulator: Each replicate's history is the simulator's. Series continue as their `every`
            says, which by default is if they reach its last year.
        years: How many to project.
        implementation: Each sector's catch over its share of the limit.
        bycatch_effort: Each bycatch fleet's F over its `bycatch_f`.
        recruitment: In the projected years, which go on from each history's last deviation. The
            simulator's if None.
        index_lags: One for all indices, or by survey; those left out have 1. "NAME" stands for
            "NAME age 1" and its other ages.
        age_lags: Likewise for age compositions.
        initial_catch: The limit in force until the first decision applies. By default, the
            directed yield of the last historical year: the `recorded` one, if there is any.
        future: As for a `Forecast`, and so are `fleet_pattern`, `bycatch_f`, `allocation` and
            `sectors`. Surveys stay as in the last historical year.
        averaged_selectivity: Fleets go on with their mean F at age of the last three years, and not
            the last year's selectivity. It suits a truth from a VPA.
        survival_sd: Of lognormal errors in each year's survivors, which average 1 and are
            independent by age. One number, or one for each age but the first.
        survival_bias_correction: If false, those errors have a median of 1, as in SAM.
        survival_after_catch: A year's F and catch are worked out before its survival errors, and
            its SSB, surveys and survivors after them. It repeats the order of ICES (2019).
        blim: Risk is of SSB below this, in its own unit, and not below a share of unfished.
        mean_f_ages: The first and last age of mean F, for rules and for the results.
        max_mean_f: The most that the directed fleets exert, as such a mean.
        resampling: Of biology, selectivity or recruitment, from years of the history.
        predation: M in the projected years, from their numbers at age. Benchmarks, assessments
            and shortcuts keep the stock's M.
        lengths: For rules that read the mean length of the catch.
        recorded: Real data, which every replicate's procedures see in place of simulated ones.
            Each replicate's surveys go on at the catchability with which its history fits them.
        sd_draws: For each of the simulator's alternatives, its own sds of errors. It has columns
            `draw`, `source` (a survey, a fleet or "survival"), `age` (or none) and `sd`. Each is
            divided by its median over the draws, and multiplies the sd that the loop has.
        later: From `ConditionedModel.until`.
        recruitment_multipliers: On the random recruits of every projected year, or of each, as in
            a poor regime. Benchmarks do not have them.

    Attributes:
        stock: Over the historical and the projected years. Make estimators with it.
        years: The projected ones.
        yardstick: From `judged_by`.
    """

    simulator: Simulator
    stock: Stock
    monitoring: Monitoring
    implementation: YearlyError
    bycatch_effort: YearlyError
    recruitment: RecruitmentVariation
    initial_catch: Scalar | None
    fleet_pattern: Float[Array, " fleet"] | None
    bycatch_f: dict[str, Any]
    allocation: Allocation | None
    survival_sd: Float[Array, " older_age"] | None
    blim: Scalar | None
    max_mean_f: Scalar | None
    resampling: ResampledYears
    predation: Predation | None
    lengths: LengthSampling | None
    recorded: Recorded | None
    sd_ratios: dict[str, Any]
    known_multipliers: Float[np.ndarray, "draw later_year"] | None
    recruitment_multipliers: Float[Array, " year"]
    yardstick: "ClosedLoop | None"
    years: range = eqx.field(static=True)
    mean_f_ages: tuple[int, ...] | None = eqx.field(static=True)
    survival_bias_correction: bool = eqx.field(static=True)
    survival_after_catch: bool = eqx.field(static=True)
    has_future: bool = eqx.field(static=True)
    averaged_selectivity: bool = eqx.field(static=True)
    sectors: tuple[str, ...] = eqx.field(static=True)
    catch_lag: int = eqx.field(static=True)
    index_lags: tuple[int, ...] = eqx.field(static=True)
    age_lags: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        simulator: Simulator,
        years: int,
        *,
        implementation: YearlyError | None = None,
        bycatch_effort: YearlyError | None = None,
        recruitment: RecruitmentVariation | None = None,
        catch_lag: int = 1,
        index_lags: ByName = 1,
        age_lags: ByName = 1,
        initial_catch: Any = None,
        future: Stock | None = None,
        fleet_pattern: Any = None,
        allocation: Mapping[str, float] | None = None,
        sectors: Mapping[str, Sequence[str]] | None = None,
        bycatch_f: Mapping[str, Any] | None = None,
        averaged_selectivity: bool = False,
        survival_sd: Any = 0.0,
        survival_bias_correction: bool = True,
        survival_after_catch: bool = False,
        blim: Any = None,
        mean_f_ages: Sequence[int] | None = None,
        max_mean_f: Any = None,
        resampling: ResampledYears | None = None,
        predation: Predation | None = None,
        lengths: LengthSampling | None = None,
        recorded: Observations | None = None,
        sd_draws: pd.DataFrame | None = None,
        later: LaterYears | None = None,
        recruitment_multipliers: Any = 1.0,
    ) -> None:
        past, monitoring = simulator.stock, simulator.monitoring
        check_fleets_for_yield(past, 0)
        if simulator.draws_per_history != 1:
            raise InputError("draws_per_history must be 1 in a closed loop")
        if bycatch_effort is not None and not past.is_bycatch.any():
            raise InputError("bycatch_effort would change nothing, since there is no bycatch fleet")
        self.simulator, self.has_future, self.yardstick = simulator, future is not None, None
        self.years = range(past.years.stop, past.years.stop + checked_count("years", years))
        assessed = past if later is None else later.data.stock
        self.resampling = resampling or ResampledYears()
        self.resampling.check(past, assessed.years)
        if self.resampling.recruitment is not None and recruitment is not None:
            raise InputError("give recruitment or resampled recruitment, not both")
        self.stock = projected(assessed, self.years, future, self.resampling)
        self.monitoring = continued(monitoring, self.years)
        self.known_multipliers = None if later is None else later.multipliers
        self.recorded = (
            None if recorded is None else Recorded.of(recorded, self.monitoring, past.years)
        )
        count = 1 if simulator.alternatives is None else len(simulator.alternatives[1])
        self.sd_ratios = {} if sd_draws is None else sd_ratios(sd_draws, past, count)
        self.predation, self.lengths = predation, lengths
        self.survival_bias_correction = survival_bias_correction
        self.survival_after_catch = survival_after_catch
        self.blim, self.max_mean_f = (
            None if value is None else checked_number(name, value, above=0)
            for name, value in (("blim", blim), ("max_mean_f", max_mean_f))
        )
        self.mean_f_ages = None if mean_f_ages is None else tuple(mean_f_ages)
        if max_mean_f is not None and self.mean_f_columns is None:
            raise InputError("max_mean_f needs mean_f_ages")
        _ = self.mean_f_columns
        self.implementation = implementation or YearlyError()
        self.bycatch_effort = bycatch_effort or YearlyError()
        self.implementation.check("implementation", self.years)
        self.bycatch_effort.check("bycatch_effort", self.years)
        self.recruitment = recruitment or simulator.future_recruitment
        self.recruitment_multipliers = np.ones(len(self.years)) * checked_yearly(
            "recruitment_multipliers", recruitment_multipliers, self.years
        )
        self.averaged_selectivity, self.bycatch_f = averaged_selectivity, {}
        is_continuous = isinstance(simulator.model, InstantaneousModel)
        if averaged_selectivity and not (is_continuous and simulator.catch is None):
            raise InputError("averaged_selectivity needs an instantaneous model with a given F")
        if predation is not None and not (
            is_continuous and predation.prey.shape[1] == len(past.ages)
        ):
            raise InputError("predation needs an instantaneous model, and the ages of its stock")
        for name, rates in (bycatch_f or {}).items():
            position_of("bycatch fleet", name, [own.name for own in past.fleets if own.bycatch])
            self.bycatch_f[name] = checked_yearly(f"bycatch_f of {name!r}", rates, self.years)
        sds = checked("survival_sd", survival_sd, at_least=0)
        if sds.shape not in ((), (len(past.ages) - 1,)):
            raise InputError("survival_sd must be one number, or one for each age but the first")
        self.survival_sd = sds * np.ones(len(past.ages) - 1) if sds.any() else None
        self.initial_catch = initial_catch
        if initial_catch is not None:
            self.initial_catch = checked_number("initial_catch", initial_catch, at_least=0)

        self.catch_lag = checked_count("catch_lag", catch_lag)
        self.index_lags = _lags("index_lags", index_lags, [i.survey for i in monitoring.indices])
        self.age_lags = _lags("age_lags", age_lags, [a.source for a in monitoring.compositions])
        for ages, lag in zip(monitoring.compositions, self.age_lags, strict=True):
            if lag == 0 and ages.source in past.fleet_names:
                raise InputError(f"age_lags: that of the fleet {ages.source!r} must be 1 or more")
        if max(self.catch_lag, *self.index_lags, *self.age_lags, 1) > len(past.years) // 2:
            raise InputError("a lag must leave at least half of the historical years")
        if monitoring.outside_f and monitoring.outside_f.years[-1] > self.years[0] - self.catch_lag:
            raise InputError("outside F: has years whose catches the first decision does not know")

        self.fleet_pattern = fleet_pattern
        if fleet_pattern is not None:
            self.fleet_pattern = per_fleet(past, "fleet_pattern", fleet_pattern)
        given: Any = simulator.fishing_mortality if simulator.catch is None else simulator.catch
        recent = recent_f(given, ~past.is_bycatch) if fleet_pattern is None else self.fleet_pattern
        if not np.any(recent * ~past.is_bycatch):
            raise InputError("no directed fleet has fished, so give a fleet_pattern")
        self.allocation = Allocation.of(past, allocation, sectors, recent)
        self.sectors = tuple(allocation or ["directed"])

    def judged_by(self, other: "ClosedLoop") -> "ClosedLoop":
        """With the benchmarks of another loop, which has the same history but another future.

        A poorer future then counts as a risk to the stock, and does not lower the limit with it.
        """
        if (other.years, other.stock.ages) != (self.years, self.stock.ages):
            raise InputError("a loop can be judged only by one with the same years and ages")
        return with_fields(self, yardstick=other.yardstick or other)

    def without_yardstick(self) -> "ClosedLoop":
        """For compiled code, which then serves loops with and without one."""
        return with_fields(self, yardstick=None)

    @property
    def mean_f_columns(self) -> tuple[int, int] | None:
        """The positions of the first age of mean F, and of the one after its last."""
        ages, given = self.stock.ages, self.mean_f_ages
        if given is None:
            return None
        if len(given) != 2 or not ages[0] <= given[0] <= given[1] <= ages[-1]:
            raise InputError(f"mean_f_ages must be a first and a last age within {span(ages)}")
        return given[0] - ages[0], given[1] + 1 - ages[0]

    @property
    def least_lag(self) -> int:
        """The shortest reporting lag of any data, in years."""
        samples = zip(self.monitoring.compositions, self.age_lags, strict=True)
        surveys = (lag for own, lag in samples if own.source not in self.stock.fleet_names)
        return min([self.catch_lag, *self.index_lags, *surveys])


def _lags(name: str, given: ByName, sources: list[str]) -> tuple[int, ...]:
    by_source = given if isinstance(given, Mapping) else dict.fromkeys(sources, given)
    surveys = [source.rpartition(" age ")[0] or source for source in sources]
    for source in by_source:
        position_of(f"source in {name}:", source, list(dict.fromkeys([*surveys, *sources])))
    pairs = zip(sources, surveys, strict=True)
    lags = tuple(by_source.get(source, by_source.get(survey, 1)) for source, survey in pairs)
    if bad := [lag for lag in lags if not isinstance(lag, int | np.integer) or lag < 0]:
        raise InputError(f"{name}: must be a whole number, 0 or more, but is {bad[0]!r}")
    return tuple(map(int, lags))
