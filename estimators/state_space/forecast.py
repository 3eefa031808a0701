"""SAM's deterministic short-term forecast."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from estimators.state_space.cohorts import Cohort
from estimators.state_space.columns import mean_f_ages
from estimators.state_space.density import Effects
from estimators.state_space.expected import cohorts_of, survivors_of
from estimators.state_space.layout import Layout
from estimators.state_space.options import ForecastYear
from estimators.state_space.recorded_data import AVERAGED_YEARS
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY

_RECRUIT_YEARS = 10  # the last ones, whose mean recruitment is projected
_BASIS = "SAM's forecast: mean recruits of the last 10 years and mean biology of the last 5"


def forecast_table(
    layout: Layout, effects: Effects, states: np.ndarray, shares: Any
) -> pd.DataFrame:
    """A row for each of the options' forecast years, from the last of `states`.

    `is_met` is false where even the highest F allowed would not take the catch.
    """
    design, stock, last = layout.design, layout.stock, len(states) - 1
    padded = np.pad(states, ((0, design.years - len(states)), (0, 0)))
    past, (first_age, last_age) = cohorts_of(effects, padded), mean_f_ages(stock, layout.options)
    is_averaged = np.isin(stock.ages, range(first_age, last_age + 1))
    weights = np.sum(shares * np.stack([own.weight[:, 0] for own in stock.fleets], 1), axis=1)
    yearly = design.mortality, design.fecundity, design.spawning_shift, weights
    recent = slice(max(last + 1 - AVERAGED_YEARS, 0), last + 1)
    usual = [own[recent].mean(axis=0) for own in yearly]
    # Weight and maturity are averaged apart, and so is M's part in spawning output.
    plain = (stock.weight * stock.maturity)[recent, 0]
    rest = np.divide(design.fecundity[recent], plain, out=np.ones_like(plain), where=plain > 0)
    apart = stock.weight[recent, 0].mean(0) * stock.maturity[recent, 0].mean(0) * rest.mean(0)
    usual[1] = np.where(plain.any(axis=0), apart, usual[1])
    recruits = np.log(np.exp(states[-_RECRUIT_YEARS:, 0]).mean())

    biology, pattern = effects.biology(last, np.arange(design.ages)), past.log_f[last]
    cohort, rows = Cohort(biology, past.log_numbers[last], pattern), []
    for ahead, target in enumerate(layout.options.forecast):
        mortality, fecundity, shift, weight = usual if ahead else [own[last] for own in yearly]
        cohort = cohort._replace(biology=cohort.biology._replace(mortality=mortality))
        if ahead:  # SAM takes M from the year that is entered
            older = survivors_of(cohort.log_alive(), design.has_plus_group)
            cohort = cohort._replace(log_numbers=np.append(recruits, older))
        cohort, is_met = _meeting(target, cohort, design.is_fished, weight, is_averaged)
        rows.append(
            {
                "year": stock.years[0] + last + ahead,
                **dict(zip(("constraint", "target"), _constraint(target), strict=True)),
                "f": cohort.fishing[is_averaged].mean(),
                "recruits": np.exp(cohort.log_numbers[0]),
                "ssb": fecundity @ cohort.spawners(design.spawning_time, shift),
                "catch": _catch(cohort, weight),
                "is_met": is_met,
                "basis": _BASIS if ahead else "the fit's last year",
            }
        )
    return pd.DataFrame(rows)


def _constraint(target: ForecastYear) -> tuple[str, float]:
    return next((name, value) for name, value in target if value is not None)


def _catch(cohort: Cohort, weight: np.ndarray) -> float:
    return float(weight @ (cohort.biology.is_fished * np.exp(cohort.log_caught())))


def _meeting(
    target: ForecastYear,
    cohort: Cohort,
    is_fished: np.ndarray,
    weight: np.ndarray,
    is_averaged: np.ndarray,
) -> tuple[Cohort, bool]:
    """With its F scaled. The pattern of F at age outlasts any closure, since `log_f` keeps it."""

    def at(level: float) -> Cohort:
        return cohort._replace(biology=cohort.biology._replace(is_fished=level * is_fished))

    name, value = _constraint(target)
    if name == "f_multiplier":
        return at(value * cohort.biology.is_fished.max()), True
    if name == "f":
        return at(value / at(1.0).fishing[is_averaged].mean()), True
    most = MAX_FISHING_MORTALITY / at(1.0).fishing.max()
    if _catch(at(most), weight) <= value:
        return at(most), False
    return at(brentq(lambda level: _catch(at(level), weight) - value, 0, most, xtol=1e-14)), True
