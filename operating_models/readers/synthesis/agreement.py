"""How closely an imported model repeats the Stock Synthesis report that it came from."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from operating_models.assessed.stock_data import StockData
from operating_models.observation.index import expected_index
from operating_models.readers.synthesis.annual import AnnualModel

# The relative differences that pass without a warning: in SSB, biomass or catch, and in a survey.
_AGREEMENT, _INDEX_AGREEMENT = 0.001, 0.01
_MOST_SSB_GAP = 0.05  # beyond which the model is not used for projections


class Gap(NamedTuple):
    """The largest relative difference between the imported model and the report, in one series.

    Attributes:
        name: The series, as a message names it.
        year: When that difference occurs.
        allowed: The largest `size` that needs no warning.
    """

    name: str
    size: float
    year: int
    allowed: float


def miss_warnings(gaps: list[Gap]) -> list[str]:
    """Return a warning for each gap that is larger than allowed."""
    return [
        f"The imported model misses {gap.name} by {gap.size:.1%} in {gap.year}."
        for gap in gaps
        if not gap.size <= gap.allowed
    ]


def why_unusable(gaps: list[Gap]) -> str:
    """Return why the model cannot be used, as a clause, if it is too far from the run's SSB.

    Otherwise return "". The first of the `gaps` must be that in SSB.
    """
    if (ssb := gaps[0]).size <= _MOST_SSB_GAP:
        return ""
    return f"it misses the run's SSB by {ssb.size:.0%} in {ssb.year}"


def gaps_of(
    data: StockData, annual: AnnualModel, abundance: dict[str, pd.Series], years: range
) -> list[Gap]:
    """Return the gaps in SSB, total biomass, each catch and each survey, over some `years`.

    That in SSB is the first. `abundance` has, by survey, the report's yearly Vuln_bio: the numbers
    or biomass that are open to it.
    """
    population, stock, history = annual.population, data.stock, data.history()
    pairs = {"SSB": (history.ssb, population.series_total("spawnbio").sum(axis=1))}
    if "bio_all" in population.series:
        biomass = np.sum(np.asarray(history.numbers) * stock.weight, axis=(1, 2))
        pairs["total biomass"] = biomass, population.series_total("bio_all")[:, 0]
    for place, name in enumerate(stock.fleet_names):
        pairs[f"the catch of {name}"] = history.catch[:, place], data.catch[name].to_numpy()
    gaps = [
        _gap(name, ours, pd.Series(theirs, stock.years), years, _AGREEMENT)
        for name, (ours, theirs) in pairs.items()
    ]
    for name, theirs in abundance.items():
        ours = expected_index(stock, history, name, stock.years)
        label = f"the Vuln_bio of {name}"
        gaps.append(_gap(label, ours, theirs.reindex(stock.years), years, _INDEX_AGREEMENT))
    return gaps


def _gap(name: str, ours: ArrayLike, theirs: pd.Series, years: range, allowed: float) -> Gap:
    """Return the largest relative difference of our series from the report's, in some `years`."""
    least = 1e-6 * theirs.max() + 1e-300
    sizes = np.abs(np.nan_to_num(np.asarray(ours)) - theirs) / theirs.clip(lower=least)
    sizes = sizes.reindex(years).fillna(0.0)
    return Gap(name, float(sizes.max()), int(sizes.idxmax()), allowed)


def conversion_warnings(annual: AnnualModel, gaps: list[Gap]) -> list[str]:
    """Return a warning of what the annual model merged, and of the difference that it makes."""
    population, changes = annual.population, []
    if population.is_pope:
        changes.append("Pope's mid-year harvest becomes continuous fishing")
    if (seasons := len(population.durations)) > 1:
        changes.append(f"its {seasons} seasons are merged into one year")
    if "area" in annual.merged:
        areas = population.subpopulations.area.nunique()
        changes.append(
            f"its {areas} areas are merged because of movement between them, "
            "and each fleet's selectivity includes the share of the fish in its area"
        )
    if "sex" in annual.merged:
        changes.append(
            "its sexes are merged because of sex change, and fecundity allows for the sex ratio"
        )
    if not changes:
        return []
    catch = max(gap.size for gap in gaps if gap.name.startswith("the catch"))
    text = (
        f"The run is converted to an annual model: {'; '.join(changes)}. Its SSB is then within "
        f"{_rounded_up(gaps[0].size)} of the report's in every year, and each fleet's catch within "
        f"{_rounded_up(catch)}."
    )
    if annual.merged or seasons > 1:
        text += (
            " Projections keep the last pattern of what was merged, so they differ more from the "
            "run's own as fishing departs from the recent."
        )
    return [text]


def _rounded_up(share: float) -> str:
    """Write a share as a percentage, rounded up to a hundredth of a point."""
    return f"{max(np.ceil(share * 1e4), 1) / 100:g}%"
