"""For models that work age by age: their tables of ages."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Array

from operating_models import (
    AgeComposition,
    Fleet,
    Index,
    InputError,
    Monitoring,
    Observations,
    Stock,
)
from operating_models.checks import is_traced, listing
from operating_models.engine.compiling import numpy_for
from operating_models.gears import ByAge
from operating_models.observation.ages import is_pooled
from operating_models.observation.windows import window
from operating_models.stock import span

SLIGHT = 0.005  # a share of the fish, which is far below the error of any catch or index


def in_all_years(
    stock: Stock, series: Index | AgeComposition, values: Array | np.ndarray, blank: float
) -> np.ndarray:
    """Return a series' `[..., year, age]` values in all the stock's years, `blank` if unsampled."""
    module, rows = numpy_for(values, series), window("years", series.years, stock.years)
    margins = [(0, 0)] * (values.ndim - 2) + [(rows.start, len(stock.years) - rows.stop), (0, 0)]
    known = module.where(series.observed[..., None], values, blank)
    return module.pad(known, margins, constant_values=blank)


def check_all_ages_sampled(
    stock: Stock, data: Observations | Monitoring, sources: Collection[str], model: str
) -> None:
    """Refuse to divide a total among the ages of a sample that leaves out many of its fish.

    Args:
        sources: The fleets and surveys whose catch or index is to be divided.
        model: What the message calls the model.
    """
    for ages in data.compositions:
        gear = stock.gear(ages.source)
        if ages.source not in sources or is_traced(gear):
            continue
        covered = ages.ages
        if is_pooled(stock, ages.source, ages.ages):
            if isinstance(gear, Fleet) or gear.unit != "numbers":
                raise InputError(
                    f"{model} cannot divide the fish of {ages.source!r} that are pooled at "
                    f"{ages.ages[-1]}+ among their ages. Lower last_age to {ages.ages[-1]}, with "
                    "the biology of that plus group; or use the conventional model"
                )
            covered = range(ages.ages[0], stock.ages.stop)
        taken = gear.fates().caught if isinstance(gear, Fleet) else gear.selectivity
        is_lacking = np.any(taken, axis=(0, 1)) & ~np.isin(stock.ages, covered)
        if share_of_ages(stock, taken, is_lacking) > SLIGHT:
            lacking = listing([str(age) for age in np.array(stock.ages)[is_lacking]])
            raise InputError(
                f"{model} needs every age that {ages.source!r} selects, but its ages cover only "
                f"{span(ages.ages)} and lack {lacking}. Add those ages, with zeros if none were "
                "found; or lower last_age to pool them; or use the conventional model"
            )


def share_of_ages(stock: Stock, selectivity: ByAge, is_counted: np.ndarray) -> float:
    """Return the share of some ages in the fish that a gear would take from an unfished stock.

    It is a rough guide, from mean M and the gear's highest selectivity at each age.

    Args:
        is_counted: Flags those ages, among the stock's.
    """
    mortality = np.asarray(stock.natural_mortality).mean(axis=(0, 1))
    alive = np.exp(mortality - mortality.cumsum())
    alive[-1] /= max(-np.expm1(-mortality[-1]), SLIGHT)  # as a plus group
    taken = alive * np.max(selectivity, axis=(0, 1))
    return float(taken[is_counted].sum() / taken.sum()) if is_counted.any() else 0.0
