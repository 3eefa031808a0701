"""One-step-ahead residuals of tag recaptures, which are counts and so are far from normal."""

import numpy as np
import pandas as pd
import scipy  # which loads each of its parts when that is first used

from estimators.state_space.design import Recaptures
from estimators.state_space.effects import Effects
from operating_models import Stock

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)  # for averaging over a standard normal
_LEAST_TAIL = 1e-12  # the smallest tail probability, which keeps a residual finite


class TagResiduals:
    """Takes the tags into a Kalman filter, one row at a time, and keeps their residuals.

    A residual is the normal quantile of a count's place in its predicted distribution. That place
    is drawn at random within the count's own step, so that a right model gives standard normals.

    Args:
        states: The estimated log numbers and log F, from which the filter's states are departures.
        seen: The recaptures, or None for data without tags, which leave the filter as it is.
    """

    def __init__(self, effects: Effects, states: np.ndarray, seen: Recaptures | None) -> None:
        self._seen = seen
        self._tags, self._shares = effects.design.tags, scipy.special.expit(effects.vector)
        self._states, self._generator = states, np.random.default_rng(0)
        self._rows: list[tuple[float, ...]] = []

    def update(
        self, year: int, mean: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the filter's mean and covariance once it has seen the releases of one year."""
        if (tags := self._tags) is None or (seen := self._seen) is None:
            return mean, covariance
        for row in np.flatnonzero(seen.is_used & (tags.year == year)):
            age, count = tags.age[row], seen.number[row]
            precision, sd = self._shares[tags.precision_key[row]], np.sqrt(covariance[age, age])
            effort = seen.effort[row] * self._shares[tags.survival_key[row]]
            fitted = effort * np.exp(-self._states[year, age])
            # The negative binomial is averaged over the filter's log numbers, by quadrature.
            sizes = fitted * np.exp(-mean[age] - sd * _NODES) * precision / (1 - precision)
            prior = _WEIGHTS / _WEIGHTS.sum()
            below = prior @ scipy.stats.nbinom.cdf(count - 1, sizes, precision)
            chances = prior * (scipy.stats.nbinom.pmf(count, sizes, precision) + 1e-300)
            place = below + self._generator.random() * chances.sum()
            residual = scipy.special.ndtri(np.clip(place, _LEAST_TAIL, 1 - _LEAST_TAIL))
            self._rows.append((year, age, count, fitted, residual))

            # The filter takes on the mean and variance of log numbers, given these recaptures.
            shift = np.average(_NODES, weights=chances)
            variance = np.average((_NODES - shift) ** 2, weights=chances)
            gain = covariance[age] / sd
            mean = mean + shift * gain
            covariance = covariance - (1 - variance) * np.outer(gain, gain)
        return mean, covariance

    def table(self, stock: Stock) -> pd.DataFrame:
        """Return a row for each release and year of recapture, by the year and age at release."""
        table = pd.DataFrame(self._rows, columns=["year", "age", "observed", "fitted", "residual"])
        return table.assign(
            year=table.year + stock.years[0], age=table.age + float(stock.ages[0]), sd=1.0
        )
