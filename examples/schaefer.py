"""An assessment of your own, in plain Python."""

import numpy as np
from scipy.optimize import least_squares


def assess(stock, data, first_depletion=1.0):
    """Fit Schaefer's model to the catches and the first index, with a prior on r."""
    catch, index = data.catch.sum(axis=1), data.indices[0]
    rows = np.array(index.years)[index.observed] - stock.years[0]

    def biomass(r, k):
        values = [first_depletion * k]
        for taken in catch:
            values.append(max(values[-1] * (1 + r * (1 - values[-1] / k)) - taken, 0.001 * k))
        return np.array(values)

    def residuals(logs):
        ratios = np.log(index.values[index.observed] / biomass(*np.exp(logs))[rows])
        return np.append((ratios - ratios.mean()) / 0.3, (logs[0] - np.log(0.3)) / 0.5)

    starts = [np.log([0.3, size * catch.max()]) for size in np.geomspace(2, 50, 30)]
    search = least_squares(residuals, min(starts, key=lambda logs: np.sum(residuals(logs) ** 2)))
    r, k = np.exp(search.x)
    *_, last, now = biomass(r, k)
    estimates = {"depletion": last / k, "msy": r * k / 4, "ofl": now * r / 2}
    return estimates | {"converged": search.success and k < 100 * catch.max()}
