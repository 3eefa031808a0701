"""Small stocks. Tests reuse their shapes, and so their compiled code."""

from pathlib import Path

import numpy as np
import pytest

from operating_models import (
    AgeSampling,
    Fleet,
    IndexSampling,
    InstantaneousModel,
    Monitoring,
    Stock,
    Survey,
)

SHARED = Path(__file__).parents[3] / "shared" / "data"
YEARS = range(1991, 2011)


def shared(path):
    """A file of the reference data kept beside the checkout."""
    if not (SHARED / path).exists():
        pytest.skip(f"the reference data ../shared/data/{path} are not beside this checkout")
    return SHARED / path


def simple_stock(**changes):
    """Ages 0-5, with a directed fleet, and a bycatch fleet that starts in the fourth year."""
    settings = {
        "years": YEARS,
        "ages": range(6),
        "natural_mortality": [0.9, 0.5, 0.3, 0.25, 0.25, 0.25],
        "weight": [0.02, 0.2, 0.9, 1.8, 2.6, 3.5],
        "maturity": [0, 0, 0.4, 0.9, 1, 1],
        "fleets": [
            Fleet("line", [0, 0.1, 0.6, 1, 0.9, 0.7]),
            Fleet("trawl", [1, 0.7, 0.1, 0, 0, 0], "numbers", bycatch=True, first_year=1994),
        ],
        "surveys": [
            Survey("young", [1, 0, 0, 0, 0, 0]),
            Survey("yearlings", [0, 1, 0, 0, 0, 0]),
            Survey("eggs", unit="ssb"),
        ],
    }
    return Stock(**settings | changes)


def simple_model(strength=0.01):
    return InstantaneousModel(100, 12, density_dependence={0: strength})


def simple_fishing():
    """Rising and then falling effort, which gives an estimator contrast."""
    line = np.interp(YEARS, [1991, 2003, 2010], [0.05, 0.7, 0.15])
    trawl = np.interp(YEARS, [1993, 1999, 2010], [0, 0.8, 0.2])
    return np.column_stack([line, trawl])


def simple_monitoring(sd=0.15, variance=0.05):
    return Monitoring(
        [IndexSampling(name, YEARS, sd) for name in ("young", "yearlings", "eggs")],
        [
            AgeSampling("line", YEARS, range(1, 6), variance),
            AgeSampling("trawl", YEARS[3:], range(3), variance),
        ],
    )


def intricate_stock(spawning_time=0.3, youngest_maturity=0.1):
    """Ages 2-7 in two groups, with discarding, three fleets, and schedules that change yearly."""
    generator = np.random.default_rng(3)

    def varying(values):
        return np.array(values) * generator.uniform(0.8, 1, (12, 2, 6))

    return Stock(
        years=range(2001, 2013),
        ages=range(2, 8),
        groups=["east", "west"],
        recruitment_share=[0.3, 0.7],
        spawning_time=spawning_time,
        natural_mortality=varying([0.6, 0.4, 0.3, 0.2, 0.2, 0.2]),
        weight=varying([0.3, 0.8, 1.5, 2.2, 3, 4]),
        maturity=varying([youngest_maturity, 0.5, 0.9, 1, 1, 1]),
        fleets=[
            Fleet(
                "net",
                varying([0.3, 0.7, 1, 1, 1, 1]),
                retention=[0.1, 0.6, 1, 1, 1, 1],
                discard_mortality=0.4,
                weight=varying([0.5, 1, 1.7, 2.4, 3.1, 4]),
            ),
            Fleet("sport", varying([0, 0.5, 1, 0.8, 0.5, 0.2]), "numbers", timing=0.1),
            Fleet("dredge", varying([1, 0.5, 0, 0, 0, 0]), "numbers", True, 0.2, 0.7),
        ],
        surveys=[Survey("acoustic", varying([0.2, 0.6, 1, 1, 1, 1]), "weight")],
    )


def intricate_model():
    return InstantaneousModel(50, steepness=0.7, density_dependence={2: 0.02, 4: 0.05})


def intricate_fishing():
    return np.random.default_rng(4).uniform(0.02, 0.4, (12, 3))
