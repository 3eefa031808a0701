"""Stock reduction analysis in NumPy, vectorised over replicates: the peer of `sra.py`.

It is written for speed on one stock of one group. Replicates lie along the last axis, sums over
ages are matrix products, natural mortality is worked out once, and each fleet touches only the
ages that it selects. The search takes the same steps as jaxmse's, except the last ones,
which need derivatives.
"""

import numpy as np

from estimators import StockReduction
from estimators.stock_reduction.search import EDGE_HALVINGS, GOLDEN_STEPS, GRID, SEARCH_RANGE
from operating_models import Observations
from operating_models.observation.index import survey_weights

_GOLDEN = (np.sqrt(5) - 1) / 2


class NumpySra:
    """The model of an `estimator` whose directed fleets harvest before spawning."""

    def __init__(self, estimator: StockReduction) -> None:
        self.stock = stock = estimator.stock
        self.estimator, self.limit = estimator, -np.expm1(-estimator.max_fishing_mortality)
        self.ratio = float(estimator.model.compensation_ratio)
        self.age = int(estimator.model.density_dependence_age)
        assert self.age > 0
        mortality = stock.natural_mortality[0, 0]
        self.survival = np.exp(-mortality)[:, None]
        self.spawning = stock.fecundity[0, 0] * np.exp(-mortality * stock.spawning_time)
        reaching = np.r_[1, np.cumprod(self.survival)[:-1]]
        reaching[-1] /= 1 - self.survival[-1, 0]
        self.per_egg, self.entering = self.ratio / (reaching @ self.spawning), reaching[self.age]
        self.unfished = reaching / np.where(np.arange(reaching.size) < self.age, 1, self.ratio)
        self.pulses = [[] for _ in stock.years]
        for fleet in stock.fleets:
            fates = fleet.fates()
            caught, discarded = fates.caught[:, 0], (fates.killed - fates.caught)[:, 0]
            unit = fleet.weight[0, 0] if fleet.catch_unit == "weight" else 1
            for year, pulses in enumerate(self.pulses):
                value = caught[year] * unit * np.exp(-mortality * fleet.timing)
                pulses.append((value, _rows(caught[year]), _rows(discarded[year])))

    def run(self, recruits: np.ndarray, catch: np.ndarray, keep_from: int) -> dict[str, np.ndarray]:
        """SSB, harvest rates, and numbers from `keep_from`. `catch` is `[year, fleet, n]`."""
        years, fleets = catch.shape[:2]
        numbers = self.unfished[:, None] * recruits
        thinning = (self.ratio - 1) / (recruits * self.entering)
        ssb, rates = np.empty((years, recruits.size)), np.zeros((years, fleets, recruits.size))
        kept = np.empty((years - keep_from, *numbers.shape))
        fished, following = catch.any(axis=2), np.empty_like(numbers)
        for year, pulses in enumerate(self.pulses):
            if year >= keep_from:
                kept[year - keep_from] = numbers
            for fleet, (value, *removals) in enumerate(pulses):
                if fleet == fleets - 1:
                    ssb[year] = self.spawning @ numbers
                    numbers[0] = ssb[year] * (
                        self.per_egg * self.estimator.recruitment_multipliers[year]
                    )
                    if year >= keep_from:
                        kept[year - keep_from, 0] = numbers[0]
                if fished[year, fleet]:
                    rate = np.minimum(
                        catch[year, fleet] / (value @ numbers), self.limit, out=rates[year, fleet]
                    )
                    for ages, selectivity in filter(None, removals):
                        numbers[ages] *= 1 - selectivity * rate
            np.multiply(numbers[:-1], self.survival[:-1], out=following[1:])
            following[-1] += numbers[-1] * self.survival[-1]
            following[self.age] /= 1 + thinning * following[self.age]
            following[0] = 0
            numbers, following = following, numbers
        return {"ssb": ssb, "rates": rates, "numbers": kept}

    def fit(self, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The estimate of R0, and the objective there, for each data set of a batch."""
        stock, count = self.stock, len(data.catch)
        catch, years = np.ascontiguousarray(data.catch.transpose(1, 2, 0)), len(stock.years)
        first = min(stock.year_position(index.first_year) for index in data.indices)
        logs = [np.log(index.values.T) for index in data.indices]
        outside = data.outside_f
        assert outside is not None

        def objective(x: np.ndarray) -> np.ndarray:
            run, total = self.run(np.exp(x), catch, first), np.zeros(count)
            for index, observed in zip(data.indices, logs, strict=True):
                weights = survey_weights(stock, index.survey, index.years)
                expected = (weights @ run["numbers"][-len(observed) :])[:, 0]
                total += (
                    len(observed)
                    * (observed - np.log(expected)).var(axis=0)
                    / self.estimator.index_sd[index.survey] ** 2
                )
            f = np.zeros(count)
            for year in map(stock.year_position, outside.years):
                for fleet, (_, *removals) in enumerate(self.pulses[year][:-1]):
                    for ages, selectivity in filter(None, removals):
                        if ages.start <= outside.age < ages.stop:
                            f -= np.log1p(
                                -selectivity[outside.age - ages.start] * run["rates"][year, fleet]
                            )
            return (total + ((outside.value - f / len(outside.years)) / outside.spread) ** 2) / 2

        huge = 1e12
        size = np.log(huge * self.run(np.full(count, huge), catch, years)["rates"].max(axis=(0, 1)))
        lower, edge = size + SEARCH_RANGE[0], size + SEARCH_RANGE[1]
        for _ in range(EDGE_HALVINGS):
            middle = (lower + edge) / 2
            short = self.run(np.exp(middle), catch, years)["rates"].max(axis=(0, 1)) >= self.limit
            lower, edge = np.where(short, middle, lower), np.where(short, edge, middle)
        grid = edge + (size + SEARCH_RANGE[1] - edge) * GRID[:, None]
        best = np.argmin([objective(x) for x in grid], axis=0)
        a, b = (grid[np.clip(best + side, 0, GRID.size - 1), np.arange(count)] for side in (-1, 1))
        x = b - _GOLDEN * (b - a)
        value = objective(x)
        for _ in range(GOLDEN_STEPS):
            trial = np.where(
                b - x > x - a, x + (1 - _GOLDEN) * (b - x), x - (1 - _GOLDEN) * (x - a)
            )
            new = objective(trial)
            worse = np.where(new < value, x, trial)
            x, value = np.where(new < value, trial, x), np.minimum(new, value)
            a, b = np.where(worse < x, worse, a), np.where(worse > x, worse, b)
        return np.exp(x), value


def _rows(selectivity: np.ndarray) -> tuple[slice, np.ndarray] | None:
    selected = np.flatnonzero(selectivity)
    if not selected.size:
        return None
    ages = slice(selected[0], selected[-1] + 1)
    return ages, selectivity[ages, None]
