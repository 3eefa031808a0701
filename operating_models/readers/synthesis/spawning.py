"""A run's spawning output, and its unfished recruits."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.synthesis.annual import SLIGHT, Annual, tidy
from operating_models.readers.synthesis.population import ROUNDING, Population, ratio
from operating_models.readers.synthesis.selectivity import Selectivities

_CLOSE = 1e-3


class Spawning(NamedTuple):
    """When the run counts its spawning output, and what each fish then adds.

    Attributes:
        share: Of the `season` that has gone.
        fecundity: `[year, season, part, age]`.
    """

    season: int
    share: float
    fecundity: np.ndarray


def spawning_of(annual: Annual, tables: Selectivities, warnings: list[str]) -> Spawning:
    """What the report does not state is found from its SSB."""
    population, report = annual.population, annual.population.report
    ssb = population.total("spawnbio")
    season, ssb = int(ssb.any(axis=0).argmax()), ssb.sum(axis=1)[: population.past]
    if (fecundity := tables.factor("fecund", "NA")) is None or not (ssb > 0).all():
        raise InputError("a run needs Fecund rows in AGE_SELEX, and an SSB above 0 in every year")
    is_female = (population.parts.sex == "1").to_numpy()[None, None, :, None]
    fecundity = fecundity * is_female

    def output(each: np.ndarray, share: float) -> np.ndarray:
        by_group = annual.summed(annual.alive(season, share) * each) * annual.numbers
        return by_group.sum(axis=(1, 2))[: population.past]

    if stated := report.setting("spawning_time"):
        time = report.number(stated[-1], "the time of spawning")
        share = float(np.clip(time / population.durations[season], 0, 1))
    else:
        share = matching_share(lambda own: output(fecundity, own), ssb)
    counted, values = output(fecundity, share), report.parameters()
    # A model of one sex may count only the female share of its fish.
    females = values.get("FracFemale_GP_1", 1.0)
    if is_female.all() and ssb[0] < counted[0] * (1 + females) / 2:
        fecundity = fecundity * females
    if "sex" in annual.merged and population.weight is not None:
        males = population.weight * ~is_female
        part = float(np.median(ratio(ssb - counted, output(males, share), 0.0)))
        if part > _CLOSE:  # a stock that changes sex may count its males too
            fecundity = fecundity + round(part, 3) * males
    # Some versions print the forecast's fecundity in the last year's row.
    last, earlier = population.past - 1, np.roll(fecundity, 1, axis=0)
    own, before = (abs(output(each, share)[last] / ssb[last] - 1) for each in (fecundity, earlier))
    if before < ROUNDING < own:
        fecundity[last] = earlier[last]

    # Fish of age 0 cannot spawn here, so what they add in the run goes to the older ones.
    youngest = fecundity[: population.past, season, :, 0].max(axis=1)
    most = 2 * youngest * annual.numbers[:, :, 0].sum(axis=1).max()
    fecundity[..., 0] = 0
    counted = output(fecundity, share)
    added = ratio(np.clip(ssb - counted, 0, most), counted, 0.0)
    if (added > ROUNDING).any():
        fecundity[: population.past] *= (1 + added * (added > ROUNDING))[:, None, None, None]
        warnings.append(
            f"Fish of age 0 give up to {added.max():.2%} of the run's SSB. They cannot spawn "
            "here, so the older fish have that much more fecundity in those years."
        )
    return Spawning(season, share, fecundity)


def matching_share(seen: Any, wanted: np.ndarray) -> float:
    """The share of a season at which what is `seen`, which falls through it, is as `wanted`."""
    from scipy.optimize import brentq

    def excess(share: float) -> float:
        return float(np.median(ratio(seen(share), wanted, 1.0))) - 1

    if not excess(0) > 1e-5 or not excess(1) < 0:
        return float(excess(0) > 1e-5)
    share = brentq(excess, 0, 1)
    usual = np.r_[np.arange(25) / 24, round(share, 2), round(share, 3)]
    return float(next((own for own in usual if abs(excess(own)) < 1e-5), round(share, 4)))


def spawning_schedules(annual: Annual, spawning: Spawning) -> dict[str, Any]:
    """Arguments of `Stock`, over all the run's ages."""
    durations, (season, share, each) = annual.population.durations, spawning
    time = float((durations[:season].sum() + share * durations[season]) / durations.sum())
    early = np.full(annual.fishing.shape, time)
    if is_seasonal := len(durations) > 1 and time > 0:
        early = tidy(ratio(annual.fishing_before(season, share), annual.fishing, time)).clip(0, 1)
    output = annual.summed(annual.alive(season, share) * each)
    fecundity = tidy(output * np.exp(time * annual.mortality + early * annual.fishing), 8)
    return {
        "fecundity": fecundity,
        "maturity": annual.at_start(_maturity(annual.population) * (each > 0)).clip(0, 1),
        "spawning_time": min(time, 1.0),
        "fishing_before_spawning": early if is_seasonal else None,
    }


def _maturity(population: Population) -> np.ndarray:
    """In the last year. Where the report does not give it, all that spawn count as mature."""
    mature, table = np.ones(population.shape[2:]), population.report.optional("age_biology")
    if table is not None and {"morph", "len_mat", "age_mat"} <= set(table):
        for place, morph in enumerate(population.parts.morph):
            rows = table[table.morph == morph][: len(population.ages)][["len_mat", "age_mat"]]
            both = rows.apply(pd.to_numeric, errors="coerce")
            mature[place, : len(both)] = both.where(both >= 0).prod(axis=1).clip(upper=1)
    return mature[None, None]


def virgin_recruits(annual: Annual, first_age: int) -> float:
    """R0 as the report's numbers at age count recruits: at the start of their first season."""
    population, report = annual.population, annual.population.report
    table = report.table("numbers")
    rows = table[(table.era == "VIRG") & (table["beg/mid"] == "B")]
    rows = rows.assign(yr=str(population.years[0]))
    by_time = population.is_present.transpose(1, 2, 0).reshape(len(population.parts), -1)
    is_first = (by_time.cumsum(axis=1) == 1).reshape(len(by_time), len(population.ages), -1)
    settling = np.sum(population.exactly(rows)[0] * is_first.transpose(2, 0, 1))
    # Some versions print zero here, or a multiple of the right number.
    listed = np.sum(pd.to_numeric(population.virgin.get("recruit_0", []), errors="coerce"))
    with np.errstate(over="ignore"):
        stated = np.exp(report.parameters().get("SR_LN(R0)", float(np.log(max(listed, SLIGHT)))))
    stated = listed if abs(listed / stated - 1) < _CLOSE else stated
    return float(settling if settling > 0 and abs(settling / stated - 1) > _CLOSE else stated)
