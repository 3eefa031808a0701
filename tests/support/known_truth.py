"""Ordinary stocks with a known truth, simulated in plain NumPy and written as a user's files.

Nothing here comes from jaxmse, so its defaults can be judged against it.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

YEARS, EARLIER_YEARS = np.arange(1990, 2025), 50
R0, CATCH_SD, INDEX_CV, CATCH_AGED, SURVEY_AGED, SURVEY_TIME = 10_000.0, 0.05, 0.25, 200, 100, 0.5
RECRUITMENT_SDS = {"steady": 0.25, "erratic": 1.0}
F_OVER_FMSY = {"light": 0.5, "heavy": 1.8}
# Each year's F over that level, which an earlier fishery also had a fifth of.
EFFORT = np.interp(YEARS, [1990, 2005, 2014, 2024], [0.2, 1.1, 1.1, 0.8])


def _logistic(ages, middle, width):
    return 1 / (1 + np.exp((middle - ages) / width))


class Life:
    def __init__(self, last_age, mortality, growth, age_at_maturity):
        self.ages, self.mortality = np.arange(1, last_age + 1), mortality
        self.weight = 4 * (1 - np.exp(-growth * (self.ages + 0.5))) ** 3
        width = age_at_maturity / 6
        self.maturity = _logistic(self.ages, age_at_maturity, width)
        self.fishery = _logistic(self.ages, 0.9 * age_at_maturity, width)
        self.survey = _logistic(self.ages, 0.5 * age_at_maturity, width)

    def per_recruit(self, f):
        """Numbers at age, from one recruit a year."""
        survival = np.exp(-self.mortality - f * self.fishery)
        numbers = np.append(1.0, np.cumprod(survival[:-1]))
        numbers[-1] /= 1 - survival[-1]
        return numbers

    def caught(self, numbers, f):
        total = self.mortality + f * self.fishery
        return numbers * f * self.fishery / total * (1 - np.exp(-total))

    def ssb(self, numbers):
        return numbers @ (self.weight * self.maturity)


LIVES = {"short": Life(6, 0.55, 0.55, 2.2), "long": Life(14, 0.14, 0.2, 5.0)}
CELLS = list(itertools.product(LIVES, RECRUITMENT_SDS, F_OVER_FMSY))


@dataclass
class Truth:
    """`ofl` is the catch at FMSY in the year after the data."""

    ssb: float
    bmsy: float
    msy: float
    fmsy: float
    ofl: float
    ssb_at_f40: float
    ofl_at_f40: float


def write_stock(folder, cell, seed, *, gives_selectivity=False, index_unit="numbers"):
    """One stock of a cell, with a steepness between 0.6 and 0.9. Returns its `Truth`."""
    life, sd = LIVES[cell[0]], RECRUITMENT_SDS[cell[1]]
    random = np.random.default_rng([seed, CELLS.index(cell)])
    steepness = random.uniform(0.6, 0.9)
    ratio, unfished = 4 * steepness / (1 - steepness), life.ssb(life.per_recruit(0.0))
    alpha, beta = ratio / unfished, (ratio - 1) / (R0 * unfished)

    def equilibrium(f):
        numbers = life.per_recruit(f)
        return numbers * max(alpha - 1 / life.ssb(numbers), 0) / beta

    grid = np.geomspace(0.01, 5, 2000)
    yields = [life.caught(equilibrium(f), f) @ life.weight for f in grid]
    fmsy = grid[np.argmax(yields)]
    f40 = grid[np.argmin([abs(life.ssb(life.per_recruit(f)) / unfished - 0.4) for f in grid])]

    effort = np.append(np.full(EARLIER_YEARS, EFFORT[0]), EFFORT)
    fishing = F_OVER_FMSY[cell[2]] * fmsy * effort * random.lognormal(0, 0.1, len(effort))
    numbers, rows = equilibrium(fishing[0]), []
    for f in fishing:
        total, ssb = life.mortality + f * life.fishery, life.ssb(numbers)
        seen = numbers * np.exp(-SURVEY_TIME * total) * life.survey
        rows.append((ssb, life.caught(numbers, f), seen))
        alive = numbers * np.exp(-total)
        recruits = alpha * ssb / (1 + beta * ssb) * random.lognormal(-(sd**2) / 2, sd)
        numbers = np.concatenate([[recruits], alive[:-2], [alive[-2:].sum()]])
    ssb, caught, seen = map(np.array, zip(*rows[EARLIER_YEARS:], strict=True))

    folder.mkdir(parents=True, exist_ok=True)
    index = seen @ life.weight if index_unit == "weight" else seen.sum(axis=1)
    index_sd = np.sqrt(np.log1p(INDEX_CV**2))
    yearly = {
        "tonnes": caught @ life.weight * random.lognormal(0, CATCH_SD, len(YEARS)),
        "per_tow": 0.001 * index * random.lognormal(0, index_sd, len(YEARS)),
    }
    by_year = pd.Index(YEARS, name="year")
    pd.DataFrame(yearly, by_year).to_csv(folder / "years.csv")
    for name, fish, aged in (("trawl", caught, CATCH_AGED), ("survey", seen, SURVEY_AGED)):
        counts = [random.multinomial(aged, row / row.sum()) for row in fish]
        pd.DataFrame(counts, by_year, life.ages).to_csv(folder / f"{name}_ages.csv")
    fishery, survey = (
        f"selectivity = {values.tolist()}" if gives_selectivity else ""
        for values in (life.fishery, life.survey)
    )
    (folder / "stock.toml").write_text(f"""
format_version = 1
name = "Simulated {" ".join(cell)}"
first_year = {YEARS[0]}
last_year = {YEARS[-1]}
first_age = 1
last_age = {life.ages[-1]}

[biology]
natural_mortality = {life.mortality}
weight = {life.weight.tolist()}
maturity = {life.maturity.tolist()}

[fleets.trawl]
catch = "years.csv:tonnes"
catch_unit = "weight"
ages = "trawl_ages.csv"
sample_size = {CATCH_AGED}
{fishery}

[surveys.summer]
timing = {SURVEY_TIME}
unit = "{index_unit}"
index = "years.csv:per_tow"
index_cv = {INDEX_CV}
ages = "survey_ages.csv"
sample_size = {SURVEY_AGED}
{survey}
""")
    return Truth(
        ssb=ssb[-1],
        bmsy=life.ssb(equilibrium(fmsy)),
        msy=max(yields),
        fmsy=fmsy,
        ofl=life.caught(numbers, fmsy) @ life.weight,
        ssb_at_f40=life.ssb(equilibrium(f40)),
        ofl_at_f40=life.caught(numbers, f40) @ life.weight,
    )
