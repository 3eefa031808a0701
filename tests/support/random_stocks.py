"""Assessed stocks with random biology, fishing and recruitment. All share their compiled code."""

import numpy as np
import pandas as pd

from operating_models import Conditioned, Fleet, Index, InstantaneousModel, Stock, StockData, Survey
from operating_models.assessed.stock_data import SamplingErrors

YEARS = range(2001, 2013)
FLEETS = ["net", "line", "dredge"]


def random_stock(seed, curve="beverton-holt"):
    """Its biology drifts by up to a factor of two. Some years are closed, the last ones often."""
    random = np.random.default_rng(seed)

    def drifting(values, most=0.5):
        return np.outer(np.exp(np.linspace(0, random.uniform(-most, most), len(YEARS))), values)

    stock = Stock(
        years=YEARS,
        ages=range(1, 7),
        natural_mortality=drifting([0.6, 0.45, 0.4, 0.35, 0.35, 0.35], 0.2),
        weight=drifting([0.2, 0.7, 1.4, 2.2, 3, 4], 0.7),
        maturity=[0, 0.4, 0.9, 1, 1, 1],
        fleets=[
            Fleet("net", [0.2, 0.8, 1, 0.8, 0.5, 0.3]),
            Fleet("line", [0, 0, 0.3, 0.7, 1, 1]),
            Fleet("dredge", [1, 0.4, 0, 0, 0, 0], "numbers", bycatch=True),
        ],
        surveys=[Survey("trawl", unit="weight")],
    )
    fishing = random.uniform(0.02, 0.3, (len(YEARS), 3))
    fishing[random.choice(len(YEARS), 2), :2] = 0
    fishing[len(YEARS) - random.integers(0, 5) :, :2] = 0
    steepness = None if curve == "constant" else random.uniform(0.7, 0.95)
    strength = random.uniform(0, 0.003) * (curve != "constant")
    conditioned = Conditioned(
        InstantaneousModel(100, steepness=steepness, density_dependence={1: strength}, curve=curve),
        fishing,
        np.exp(random.normal(0, 0.6, len(YEARS))),
        recruitment_sd=random.uniform(0.2, 0.8),
        bias_correction=bool(random.integers(2)),
        autocorrelation=random.uniform(-0.3, 0.8),
        errors=SamplingErrors(random.uniform(0, 0.1), {"trawl": random.uniform(0.1, 0.5)}),
        cautions=(f"Caution {seed}.",),
        alarms=(f"Alarm {seed}.",),
    )
    index = Index("trawl", 2002, np.where(np.arange(11) % 2, np.nan, random.uniform(1, 2, 11)))
    catch = pd.DataFrame(1.0 * (fishing > 0), pd.Index(YEARS, name="year"), FLEETS)
    return StockData(stock, catch, (index,), "", (), conditioned=conditioned)
