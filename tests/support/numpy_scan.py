"""The long-run scan of F in vectorised NumPy, for one fleet and spawning on 1 January."""

import numpy as np

from mse.stochastic_points.simulation import LongRunDraws, Outcomes, Scan


def numpy_scan(scan: Scan, draws: LongRunDraws, batch: int) -> Outcomes:
    """So many replicates at a time, with ages first so that each step is a few long loops."""
    count, schedules = len(draws.picks), scan.schedules
    mortality, fecundity = schedules.natural_mortality[:, 0].T, schedules.fecundity[:, 0].T
    killed, worth = schedules.killed[:, 0, 0].T, schedules.landed_weight[:, 0, 0].T
    found = Outcomes(*np.empty((3, count, scan.kept, len(scan.f))), discards=None)
    years, grid = draws.picks.shape[1], np.asarray(scan.f)
    for first in range(0, count, batch):
        rows = slice(first, first + batch)
        curve, picks = draws.curve, draws.picks[rows]
        alpha, ricker, crowding, plateau = (
            own[rows, None] for own in (curve.alpha, curve.ricker, curve.crowding, curve.plateau)
        )
        total = mortality[:, picks[:, 0], None] + killed[:, picks[:, 0], None] * grid
        numbers = scan.recruits * np.exp(total - np.cumsum(total, axis=0))
        numbers[-1] /= -np.expm1(-total[-1])
        parents = [
            np.einsum("arf,ar->rf", numbers, fecundity[:, picks[:, 0]])
        ] * schedules.first_age
        survival = np.empty_like(total)
        for year, own in enumerate(picks.T):
            ssb = parents.pop(0)
            rising = alpha * ssb * np.exp(-ricker * ssb) / (1 + crowding * ssb)
            numbers[0] = np.minimum(rising, plateau) * draws.multipliers[rows, year, None]
            parents.append(ssb := np.einsum("arf,ar->rf", numbers, fecundity[:, own]))
            f = grid * draws.f_errors[rows, year, None]
            if scan.trigger:
                f *= np.minimum(ssb * (draws.ssb_errors[rows, year, None] / scan.trigger), 1.0)
            np.multiply(-killed[:, own, None], f, out=total)
            total -= mortality[:, own, None]
            np.exp(total, out=survival)
            if (row := year - years + scan.kept) >= 0:
                mean = numbers * (survival - 1) / total
                found.ssb[rows, row], found.recruits[rows, row] = ssb, numbers[0]
                found.landings[rows, row] = f * np.einsum("arf,ar->rf", mean, worth[:, own])
            survival *= numbers
            numbers[1:] = survival[:-1]
            numbers[-1] += survival[-1]
    return found
