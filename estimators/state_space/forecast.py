"""SAM's deterministic short-term forecast."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float

from estimators.state_space.cohorts import Cohort
from estimators.state_space.columns import mean_f_ages
from estimators.state_space.effects import Effects
from estimators.state_space.expected import cohorts_of, survivors_of
from estimators.state_space.fitting import Batch
from estimators.state_space.options import ForecastYear
from estimators.state_space.recorded_data import AVERAGED_YEARS
from estimators.state_space.results import StateSpaceFit
from operating_models import select
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY

_RECRUIT_YEARS = 10  # the last ones, whose mean recruitment is projected
_BASIS = "SAM's forecast: mean recruits of the last 10 years and mean biology of the last 5"


class _YearAtAge(NamedTuple):
    """The biology at age in one year of a forecast.

    Attributes:
        mortality: Natural mortality, M.
        fecundity: What one fish that is alive at spawning adds to SSB.
        spawning_shift: The share of F that comes before spawning, less the time of spawning.
        catch_weight: What each fish that is killed adds to the directed fleets' catch.
        landed_weight: What it adds to the landings.
        discarded_weight: What it adds to the discards.
    """

    mortality: Float[np.ndarray, " age"]
    fecundity: Float[np.ndarray, " age"]
    spawning_shift: Float[np.ndarray, " age"]
    catch_weight: Float[np.ndarray, " age"]
    landed_weight: Float[np.ndarray, " age"]
    discarded_weight: Float[np.ndarray, " age"]


def forecast_table(batch: Batch, fitted: StateSpaceFit) -> pd.DataFrame:
    """Return a row for each of the options' forecast years, from the last year with data.

    A row has the year's `constraint` and its `target`, and the mean F, recruits, SSB, catch,
    landings and discards that follow. `is_met` is false where even the highest F allowed would not
    take the catch.
    """
    layout, data = batch.layout, select(batch.data, 0)
    design, stock, last = layout.design, layout.stock, int(data.year_count) - 1
    effects = Effects.of(design, fitted.vector, data)
    past = cohorts_of(effects, fitted.states)
    first_age, last_age = mean_f_ages(stock, layout.options)
    is_in_mean_f = np.isin(stock.ages, range(first_age, last_age + 1))
    last_year, later_years = _biology(batch, last)
    log_recruits = np.log(np.exp(past.log_numbers[: last + 1, 0][-_RECRUIT_YEARS:]).mean())

    biology, rows = effects.biology(last, np.arange(design.age_count)), []
    cohorts = Cohort(biology, past.log_numbers[last], past.log_f[last])
    for ahead, target in enumerate(layout.options.forecast):
        year = later_years if ahead else last_year
        cohorts = cohorts._replace(biology=cohorts.biology._replace(mortality=year.mortality))
        if ahead:  # SAM takes M from the year that is entered
            older = survivors_of(cohorts.log_alive(), design.has_plus_group)
            cohorts = cohorts._replace(log_numbers=np.append(log_recruits, older))
        cohorts, is_met = _with_f_for_target(
            target, cohorts, design.f_scale[last], year.catch_weight, is_in_mean_f
        )
        constraint, value = _constraint(target)
        rows.append(
            {
                "year": stock.years[last] + ahead,
                "constraint": constraint,
                "target": value,
                "f": cohorts.fishing[is_in_mean_f].mean(),
                "recruits": np.exp(cohorts.log_numbers[0]),
                "ssb": year.fecundity @ cohorts.spawners(design.spawning_time, year.spawning_shift),
                "catch": _catch(cohorts, year.catch_weight),
                "landings": _catch(cohorts, year.landed_weight),
                "discards": _catch(cohorts, year.discarded_weight),
                "is_met": is_met,
                "basis": _BASIS if ahead else "the fit's last year",
            }
        )
    return pd.DataFrame(rows)


def _biology(batch: Batch, last: int) -> tuple[_YearAtAge, _YearAtAge]:
    """Return the biology of the year at position `last`, and the mean of the five up to it."""
    design, stock = batch.layout.design, batch.layout.stock
    per_death = batch.weights_per_death()
    tables = [*map(np.asarray, (design.mortality, design.fecundity, design.spawning_shift))]
    tables += [per_death[name][0] for name in ("catch", "landings", "discards")]
    recent = slice(max(last + 1 - AVERAGED_YEARS, 0), last + 1)
    mean = _YearAtAge(*(np.asarray(table[recent]).mean(axis=0) for table in tables))
    # SAM averages weight, maturity and the rest of spawning output apart, and then multiplies.
    weight, maturity = stock.weight[recent, 0], stock.maturity[recent, 0]
    mature = weight * maturity
    rest = np.divide(design.fecundity[recent], mature, out=np.ones_like(mature), where=mature > 0)
    product = weight.mean(axis=0) * maturity.mean(axis=0) * rest.mean(axis=0)
    mean = mean._replace(fecundity=np.where(mature.any(axis=0), product, mean.fecundity))
    return _YearAtAge(*(np.asarray(table[last]) for table in tables)), mean


def _constraint(target: ForecastYear) -> tuple[str, float]:
    """Return the name and the value of the one setting that a forecast year has."""
    return next((name, value) for name, value in target if value is not None)


def _catch(cohorts: Cohort, weight: np.ndarray) -> float:
    """Return the weight of the year's catch, given what each fish that is killed adds to it."""
    return float(weight @ (cohorts.biology.f_multiplier * np.exp(cohorts.log_caught())))


def _with_f_for_target(
    target: ForecastYear,
    cohorts: Cohort,
    f_scale: Float[np.ndarray, " age"],
    weight: Float[np.ndarray, " age"],
    is_in_mean_f: Bool[np.ndarray, " age"],
) -> tuple[Cohort, bool]:
    """Return the cohorts with F scaled to meet a year's target, and whether it can be met.

    Only the biology's multiplier of F changes, so the pattern of F at age in `log_f` outlasts any
    closure. A target given as an `f_multiplier` multiplies the F that `cohorts` have.

    Args:
        f_scale: Each age's F over that of its F state, when the multiplier is 1.
        weight: What each fish that is killed adds to the catch.
    """

    def at(multiplier: float) -> Cohort:
        return cohorts._replace(biology=cohorts.biology._replace(f_multiplier=multiplier * f_scale))

    constraint, value = _constraint(target)
    if constraint == "f_multiplier":
        return at(value * float(cohorts.biology.f_multiplier.max() / f_scale.max())), True
    if constraint == "f":
        return at(value / float(at(1.0).fishing[is_in_mean_f].mean())), True
    most = MAX_FISHING_MORTALITY / float(at(1.0).fishing.max())
    if _catch(at(most), weight) <= value:
        return at(most), False
    return at(
        scipy.optimize.brentq(lambda trial: _catch(at(trial), weight) - value, 0, most, xtol=1e-14)
    ), True
