"""A Stock Synthesis run's spawning output, and its unfished recruits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.synthesis.annual import SLIGHT, AnnualModel, tidy
from operating_models.readers.synthesis.population import ROUNDING, RunArray, RunPopulation, ratio
from operating_models.readers.synthesis.selectivity import SelectivityReader

_CLOSE = 1e-3  # a relative difference, or a share, that counts as none


class Spawning(NamedTuple):
    """When the run counts its spawning output, and what each fish then adds.

    Attributes:
        season: The position of the spawning season, from 0.
        share: The share of that season that has gone by then.
    """

    season: int
    share: float
    fecundity: RunArray


def spawning_of(annual: AnnualModel, tables: SelectivityReader, warnings: list[str]) -> Spawning:
    """Return the run's time of spawning and its fecundity, using its SSB for what is unstated."""
    population, report = annual.population, annual.population.report
    ssb = population.series_total("spawnbio")
    season, ssb = int(ssb.any(axis=0).argmax()), ssb.sum(axis=1)[: population.past_years]
    if (fecundity := tables.factor("fecund", "NA")) is None or not (ssb > 0).all():
        raise InputError("a run needs Fecund rows in AGE_SELEX, and an SSB above 0 in every year")
    stated = Spawning(season, 0.0, fecundity * _is_female(population))
    if timing := report.setting("spawning_time"):
        time = report.number(timing[-1], "the time of spawning")
        share = float(np.clip(time / population.durations[season], 0, 1))
    else:
        share = matching_share(lambda share: _ssb(annual, stated._replace(share=share)), ssb)
    spawning = _with_counted_sexes(annual, stated._replace(share=share), ssb)
    spawning = _with_last_year_mended(annual, spawning, ssb)
    return _without_age_zero(annual, spawning, ssb, warnings)


def _is_female(population: RunPopulation) -> np.ndarray:
    return (population.subpopulations.sex == "1").to_numpy()[None, None, :, None]


def _ssb(annual: AnnualModel, spawning: Spawning) -> np.ndarray:
    """Return the SSB that this `spawning` gives in each year before the forecast."""
    alive = annual.alive(spawning.season, spawning.share)
    by_group = annual.summed(alive * spawning.fecundity) * annual.numbers
    return by_group.sum(axis=(1, 2))[: annual.population.past_years]


def _with_counted_sexes(annual: AnnualModel, spawning: Spawning, ssb: np.ndarray) -> Spawning:
    """Scale fecundity to the females of a one-sex run, or add males, as the run's `ssb` shows."""
    population, fecundity = annual.population, spawning.fecundity
    is_female, counted = _is_female(population), _ssb(annual, spawning)
    # A model of one sex may count only the female share of its fish.
    females = population.report.parameters().get("FracFemale_GP_1", 1.0)
    if is_female.all() and ssb[0] < counted[0] * (1 + females) / 2:
        fecundity = fecundity * females
    if "sex" in annual.merged and population.weight is not None:
        males = population.weight * ~is_female
        male_ssb = _ssb(annual, spawning._replace(fecundity=males))
        share_of_males = float(np.median(ratio(ssb - counted, male_ssb, 0.0)))
        if share_of_males > _CLOSE:  # a stock that changes sex may count its males too
            fecundity = fecundity + round(share_of_males, 3) * males
    return spawning._replace(fecundity=fecundity)


def _with_last_year_mended(annual: AnnualModel, spawning: Spawning, ssb: np.ndarray) -> Spawning:
    """Give the last year the fecundity of the year before, if only that gives the run's `ssb`.

    Some versions print the forecast's fecundity in the last year's row.
    """
    last, fecundity = len(ssb) - 1, spawning.fecundity.copy()
    earlier = spawning._replace(fecundity=np.roll(fecundity, 1, axis=0))
    printed_gap, earlier_gap = (
        abs(_ssb(annual, choice)[last] / ssb[last] - 1) for choice in (spawning, earlier)
    )
    if earlier_gap < ROUNDING < printed_gap:
        fecundity[last] = earlier.fecundity[last]
    return spawning._replace(fecundity=fecundity)


def _without_age_zero(
    annual: AnnualModel, spawning: Spawning, ssb: np.ndarray, warnings: list[str]
) -> Spawning:
    """Pass to the older fish what age 0 adds to the run's `ssb`, since it cannot spawn here."""
    past_years, fecundity = len(ssb), spawning.fecundity.copy()
    youngest = fecundity[:past_years, spawning.season, :, 0].max(axis=1)
    # A generous bound on what age 0 could add, so that no other gap is put down to it.
    most = 2 * youngest * annual.numbers[:, :, 0].sum(axis=1).max()
    fecundity[..., 0] = 0
    counted = _ssb(annual, spawning._replace(fecundity=fecundity))
    added = ratio(np.clip(ssb - counted, 0, most), counted, 0.0)
    if (added > ROUNDING).any():
        fecundity[:past_years] *= (1 + added * (added > ROUNDING))[:, None, None, None]
        warnings.append(
            f"Fish of age 0 give up to {added.max():.2%} of the run's SSB. They cannot spawn "
            "here, so the older fish have that much more fecundity in those years."
        )
    return spawning._replace(fecundity=fecundity)


def matching_share(seen: Callable[[float], np.ndarray], wanted: np.ndarray) -> float:
    """Return the time in a season, as a share of it, at which a series matches the report's.

    A round number, such as a whole month, is preferred if it fits as well. The result is 0 or 1 if
    no time within the season matches.

    Args:
        seen: Gives the yearly series, such as SSB, at a share of the season. It falls as fish die.
        wanted: The report's values of that series.
    """
    from scipy.optimize import brentq

    def excess(share: float) -> float:
        """Return the median share by which the series at this time exceeds the report's."""
        return float(np.median(ratio(seen(share), wanted, 1.0))) - 1

    if not excess(0) > 1e-5 or not excess(1) < 0:
        return float(excess(0) > 1e-5)
    share = brentq(excess, 0, 1)
    round_numbers = np.r_[np.arange(25) / 24, round(share, 2), round(share, 3)]
    return float(
        next(
            (candidate for candidate in round_numbers if abs(excess(candidate)) < 1e-5),
            round(share, 4),
        )
    )


def spawning_schedules(annual: AnnualModel, spawning: Spawning) -> dict[str, Any]:
    """Return the arguments of `Stock` that describe spawning, over all the run's ages.

    Fecundity is the run's output for each fish on 1 January, over the annual model's survival until
    spawning: exp(-time M - share F), with the share of F that comes before it.
    """
    durations, (season, share, per_fish) = annual.population.durations, spawning
    time = float((durations[:season].sum() + share * durations[season]) / durations.sum())
    f_share_before = np.full(annual.fishing.shape, time)
    if is_seasonal := len(durations) > 1 and time > 0:
        f_share_before = tidy(
            ratio(annual.fishing_before(season, share), annual.fishing, time)
        ).clip(0, 1)
    output = annual.summed(annual.alive(season, share) * per_fish)
    fecundity = tidy(output * np.exp(time * annual.mortality + f_share_before * annual.fishing), 8)
    return {
        "fecundity": fecundity,
        "maturity": annual.at_start(_maturity(annual.population) * (per_fish > 0)).clip(0, 1),
        "spawning_time": min(time, 1.0),
        "fishing_before_spawning": f_share_before if is_seasonal else None,
    }


def _maturity(population: RunPopulation) -> np.ndarray:
    """Return the last year's maturity. Where the report does not give it, it is 1."""
    mature, table = np.ones(population.shape[2:]), population.report.optional_table("age_biology")
    if table is not None and {"morph", "len_mat", "age_mat"} <= set(table):
        for place, morph in enumerate(population.subpopulations.morph):
            rows = table[table.morph == morph][: len(population.ages)][["len_mat", "age_mat"]]
            both = rows.apply(pd.to_numeric, errors="coerce")
            mature[place, : len(both)] = both.where(both >= 0).prod(axis=1).clip(upper=1)
    return mature[None, None]


def virgin_recruits(annual: AnnualModel) -> float:
    """Return R0 as NUMBERS_AT_AGE counts recruits: at the start of their first season."""
    population, report = annual.population, annual.population.report
    table = report.table("numbers")
    rows = table[(table.era == "VIRG") & (table["beg/mid"] == "B")]
    rows = rows.assign(yr=str(population.years[0]))
    by_time = population.is_present.transpose(1, 2, 0).reshape(len(population.subpopulations), -1)
    is_first = (by_time.cumsum(axis=1) == 1).reshape(len(by_time), len(population.ages), -1)
    settling = np.sum(population.from_every_row(rows)[0] * is_first.transpose(2, 0, 1))
    # Some versions print zero here, or a multiple of the right number.
    listed = np.sum(pd.to_numeric(population.virgin.get("recruit_0", []), errors="coerce"))
    with np.errstate(over="ignore"):
        stated = np.exp(report.parameters().get("SR_LN(R0)", float(np.log(max(listed, SLIGHT)))))
    stated = listed if abs(listed / stated - 1) < _CLOSE else stated
    return float(settling if settling > 0 and abs(settling / stated - 1) > _CLOSE else stated)
