"""A small stock whose fleet throws back its young fish."""

import numpy as np

from operating_models import Fleet, Stock, Survey

YEARS, AGES = range(2001, 2017), range(1, 6)
M, WEIGHT = 0.25, np.array([0.2, 0.5, 0.9, 1.4, 2.0])
SELECTIVITY, RETENTION = np.array([0.6, 0.9, 1, 1, 1]), np.array([0, 0.4, 0.8, 0.95, 1])
DISCARD_WEIGHT, DYING = 0.6 * WEIGHT, 0.7
FISHING = np.interp(YEARS, [2001, 2009, 2016], [0.1, 0.6, 0.2])[:, None]


def discarding_stock(includes=False, years=YEARS, retention=RETENTION, **changes):
    """A landed fish weighs `WEIGHT`, whether or not the recorded catch includes the discards."""
    dead = (1 - retention) * DYING
    mean = (retention * WEIGHT + dead * DISCARD_WEIGHT) / (retention + dead)
    fleet = {
        "retention": retention,
        "discard_mortality": DYING,
        "weight": mean if includes else WEIGHT,
        "discard_weight": DISCARD_WEIGHT,
        "catch_includes_discards": includes,
    }
    return Stock(
        years=years,
        ages=AGES,
        natural_mortality=M,
        weight=WEIGHT,
        maturity=[0, 0.3, 0.8, 1, 1],
        fleets=[Fleet("net", SELECTIVITY, **fleet | changes)],
        surveys=[Survey("spring", unit="weight", timing=0.25), Survey("young", [1, 0, 0, 0, 0])],
    )


def fates_by_baranov(numbers, f):
    """Landings, discards and dead discards by weight, from `[..., age]` numbers and an F."""
    z = M + f * SELECTIVITY * (RETENTION + (1 - RETENTION) * DYING)
    met = f * SELECTIVITY * numbers * (1 - np.exp(-z)) / z
    discards = (met * (1 - RETENTION)) @ DISCARD_WEIGHT
    return (met * RETENTION) @ WEIGHT, discards, DYING * discards


def landings_per_recruit(f):
    z = M + f * SELECTIVITY * (RETENTION + (1 - RETENTION) * DYING)
    numbers = np.exp(z - z.cumsum())
    numbers[-1] /= 1 - np.exp(-z[-1])
    return fates_by_baranov(numbers, f)[0]
